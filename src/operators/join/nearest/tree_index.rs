//! Builds the k-d tree over one side, and orders the probes for it.

use arrow::array::{RecordBatch, make_comparator};
use arrow::compute::SortOptions;
use datafusion::common::Result;

use super::axes::{Clustered, Unordered, Weights};
use super::formulas::{Formulas, sort_positions};
use super::node_lines::NodeLines;
use super::shared_bound::SharedBound;
use super::sorted_rows::{MAX_COUNT, SortedRows};
use super::term_values::{IndexedTerm, TermValues};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::kd_tree::nodes::{FAN_OUT, KdTree};
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::LANES;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::permutation::Permutation;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::condition::disjunct::Disjunct;
use crate::expressions::RowExpr;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};
use crate::output::columns::Columns;
use crate::side::Side;

pub struct TreeIndex {
    pub side: Side,
    pub tree: KdTree,
    pub formulas: Formulas,
    /// For each term. Those of the probing side are empty.
    pub terms: Vec<IndexedTerm>,
    /// Whether the tree's ranks follow all sort keys after the score. If one raises an error, it has none.
    pub has_all_ranks: bool,
    /// If the rows are sorted by one term, and the join needs just the best few by their score.
    pub sorted: Option<SortedRows>,
    pub lines: Option<NodeLines>,
    /// For a top-k over the whole join.
    pub shared_bound: Option<SharedBound>,
    weights: Weights,
}

pub struct ProbeTerms {
    /// For each term. Those of the indexed side are empty.
    pub values: Vec<TermValues>,
    /// The term that most probes are sorted by within their group, if there is one.
    pub sorted_by: Option<usize>,
}

/// The rows to index, and what there is to know about them.
pub struct TreeInput<'a> {
    pub side: Side,
    pub batches: &'a [KeyedBatch],
    /// Of each batch, those that have passed the pre-filter.
    pub rows: Vec<Vec<u32>>,
    /// The place of each row in the order of the top-k, apart from its score, if there is such an order.
    pub ranks: Option<Vec<u32>>,
    /// The number of equality groups, if there are equalities.
    pub groups: Option<usize>,
    pub inequalities: &'a [Inequality],
    /// Some rows of the other side.
    pub probing: &'a [KeyedBatch],
}

impl TreeIndex {
    /// Also returns the order of the rows, and a range index in that order, which has the keys of the inequalities.
    pub fn new(
        join: &JoinDefinition,
        disjunct: &Disjunct,
        TreeInput { side, batches, rows, ranks, groups, inequalities, probing }: TreeInput,
        threads: &Threads,
    ) -> Result<(Self, RangeIndex, Permutation)> {
        let mut formulas = Formulas::new(join, disjunct, (side, batches));
        let unordered = Unordered::new(&formulas, side, batches, threads).or_else(|_| {
            formulas = Formulas::default();
            Unordered::new(&formulas, side, batches, threads)
        })?;
        let unordered = Unordered { ranks: ranks.as_deref(), ..unordered };
        let rows_per_group = rows.iter().map(Vec::len).sum::<usize>() / groups.unwrap_or(1).max(1);
        let weights = Weights::new(&formulas, inequalities, &unordered, probing, rows_per_group);
        let Clustered { order, group_starts, terms, sorted_by } =
            weights.cluster(&formulas, &unordered, rows, (groups, FAN_OUT), threads)?;
        drop(unordered);

        let index = RangeIndex::in_order(&keys_of_all(batches), &order, group_starts, inequalities, threads)?;
        let arrange =
            |ranks: &[u32]| order.arrange(&|batch: usize| move |row| ranks[batches[batch].first_row + row], threads);
        let ranks = ranks.as_deref().map(arrange).transpose()?;
        let shared = join.mode.top_k().zip(join.score()).filter(|(_, score)| score.is_shared);
        let shared_bound = shared.map(|(top_k, score)| SharedBound::new(top_k.count as usize, score.options));
        let needs_few =
            join.mode.top_k().is_some_and(|top_k| top_k.count as usize <= MAX_COUNT) && shared_bound.is_none();
        let sorted = sorted_by.filter(|_| needs_few && inequalities.is_empty() && disjunct.residuals.is_empty());
        let build_tree = |threads: &Threads| -> Result<_> {
            let tree = KdTree::new(&index, ranks, threads)?;
            Ok((threads.map(&terms, |rows| (rows.of_nodes(&tree), rows.summary()))?, tree))
        };
        let (tree, sorted) = match sorted {
            Some(term) => threads
                .both(build_tree, |threads| SortedRows::new(term, &terms, &index.group_starts, threads).map(Some)),
            None => (build_tree(threads), Ok(None)),
        };
        let ((summaries, tree), sorted) = (tree?, sorted?);
        let indexed = |(rows, (nodes, summary)): (TermValues, (TermValues, _))| IndexedTerm {
            summary,
            nodes: nodes.padded(),
            rows: rows.padded(),
        };
        let terms = Vec::from_iter(terms.into_iter().zip(summaries).map(indexed));
        let has_all_ranks = tree.ranks.is_some() || join.mode.top_k().is_none_or(|top_k| top_k.order.is_empty());
        let lines =
            formulas.score.as_ref().map(|(score, _)| NodeLines::new(score, &terms, &weights.terms, &tree, threads));
        let lines = lines.transpose()?.flatten();
        Ok((Self { side, tree, formulas, terms, has_all_ranks, sorted, lines, shared_bound, weights }, index, order))
    }

    /// Marks the consecutive rows that agree in all that `score` reads. `columns` are in the order of the tree.
    pub fn find_duplicates(&mut self, score: &RowExpr, columns: &Columns) -> Result<()> {
        let Some(first) = self
            .formulas
            .score
            .iter()
            .flat_map(|(formula, _)| formula.terms())
            .map(|term| &self.terms[term].rows)
            .find(|rows| rows.len() > 0)
        else {
            return Ok(());
        };
        // A search gains only from many leaves of duplicates, so a sample of the nodes will show one.
        let is_flat = |node: usize| {
            self.tree.nodes[node].rows.len() >= FAN_OUT && {
                let rows = &self.tree.nodes[node].rows;
                first.get(rows.start as usize) == first.get(rows.end as usize - 1)
            }
        };
        if !(0..self.tree.nodes.len()).step_by(FAN_OUT).any(is_flat) {
            return Ok(());
        }
        let comparator =
            |column| Ok(make_comparator(columns.get(column)?, columns.get(column)?, SortOptions::default())?);
        let comparators = score.mapping.columns_of(self.side).map(comparator).collect::<Result<Vec<_>>>()?;
        let mut originals = vec![0; columns.rows()];
        for row in 1..columns.rows() {
            let is_duplicate =
                first.get(row - 1) == first.get(row) && comparators.iter().all(|compare| compare(row - 1, row).is_eq());
            originals[row] = if is_duplicate { originals[row - 1] } else { row as u32 };
        }
        self.tree.originals = Some(originals);
        Ok(())
    }

    /// Orders the given `rows` of the probing side, so that each packet has close neighbours. Also returns their terms in
    /// that order, unless one raises an error.
    pub fn order_probes(
        &self,
        batches: &[KeyedBatch],
        rows: Vec<Vec<u32>>,
        threads: &Threads,
    ) -> Result<(Permutation, Option<ProbeTerms>)> {
        let Ok(unordered) = Unordered::new(&self.formulas, self.side.other(), batches, threads) else {
            return Ok((Permutation::listed(rows), None));
        };
        let groups = batches[0].keys.groups.as_ref().map(|_| self.tree.roots.len());
        let Clustered { order, terms, sorted_by, .. } =
            self.weights.cluster(&self.formulas, &unordered, rows, (groups, LANES), threads)?;
        Ok((order, Some(ProbeTerms { values: terms, sorted_by })))
    }

    /// For each row of a batch of the probing side, a lower bound on the sort position of its score with any indexed row.
    pub fn least_scores(&self, batch: &RecordBatch) -> Vec<f64> {
        let (rows, probes) = (batch.num_rows(), self.terms_of_probes(&Columns::of(batch)));
        let Some(((score, options), probes)) = self.formulas.score.as_ref().zip(probes) else {
            return vec![f64::NEG_INFINITY; rows];
        };
        let intervals = |(term, of_probes): (&IndexedTerm, TermValues)| match of_probes.len() {
            0 => IntervalArray::one(term.summary.0),
            _ => of_probes.into_intervals(),
        };
        let scores = score.evaluate(&Vec::from_iter(self.terms.iter().zip(probes.values).map(intervals)));
        let options = *options;
        scores
            .map(
                #[inline(always)]
                move |scores| sort_positions(scores, options),
            )
            .for_rows(rows)
            .lows
    }

    /// The terms of probes that keep their order. `None` if one raises an error.
    pub fn terms_of_probes(&self, columns: &Columns) -> Option<ProbeTerms> {
        let values = TermValues::of_all(&self.formulas.terms, self.side.other(), columns.rows(), |column| {
            columns.get(column).cloned()
        });
        Some(ProbeTerms { values: values.ok()?, sorted_by: None })
    }

    pub fn memory_size(&self) -> usize {
        self.tree.memory_size()
            + self.lines.as_ref().map_or(0, NodeLines::memory_size)
            + self.sorted.as_ref().map_or(0, SortedRows::memory_size)
            + self.terms.iter().map(|term| term.rows.memory_size() + term.nodes.memory_size()).sum::<usize>()
    }
}
