//! What a running join computes, whatever resources it has.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{JoinType, Result};
use datafusion::physical_plan::ExecutionPlanProperties;

use super::plan::kept_order::KeptOrder;
use super::plan::mode::JoinMode;
use super::plan::spec::JoinSpec;
use super::plan::top_k::Score;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::search::Wanted;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::disjunct::Disjunct;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::totals::IndexedMeasures;
use crate::output::columns::Columns;
use crate::output::unpaired_rows::{UnpairedRows, is_existence_join};
use crate::side::{Side, Sides};

/// Unlike a [`JoinSpec`], it holds no input plans. So spilling and the joins of streams can define joins of their own
/// over batches that they already have.
#[derive(Debug, Clone)]
pub struct JoinDefinition {
    pub condition: Arc<Condition>,
    pub join_type: JoinType,
    pub mode: JoinMode,
    pub inputs: Sides<SchemaRef>,
    /// The columns of a joined row.
    pub output: ColumnMapping,
    pub kept_order: KeptOrder,
    /// Whether the probe side never ends, so that no result may be held back.
    pub probe_is_unbounded: bool,
    /// The memory that a group join needs for each row of either side, beside that of the search.
    pub reducer_bytes: usize,
}

impl JoinDefinition {
    /// A plain join of bounded inputs, which emits its rows in any order.
    pub fn new(
        condition: Arc<Condition>,
        join_type: JoinType,
        inputs: Sides<SchemaRef>,
        output: ColumnMapping,
    ) -> Self {
        let mode = JoinMode::plain(join_type);
        Self {
            condition,
            join_type,
            mode,
            inputs,
            output,
            kept_order: KeptOrder::None,
            probe_is_unbounded: false,
            reducer_bytes: 0,
        }
    }

    /// The search that finds the matches of `spec`. For a group join, the inner side is on its left.
    pub fn of(spec: &JoinSpec) -> Self {
        let join = Self {
            condition: Arc::clone(&spec.condition),
            join_type: spec.join_type(),
            mode: spec.mode.top_k().cloned().map_or_else(|| spec.mode.clone(), JoinMode::TopK),
            inputs: spec.input_schemas(),
            output: spec.stock.mapping(),
            kept_order: spec.kept_order,
            probe_is_unbounded: spec.input(Side::Right).boundedness().is_unbounded(),
            reducer_bytes: 0,
        };
        let Some((group, aggregates)) = spec.mode.group().and_then(|group| Some((group, group.aggregates()?))) else {
            return join;
        };
        Self {
            condition: Arc::clone(&aggregates.condition),
            // The reducer pads the outer rows that have no match.
            join_type: JoinType::Inner,
            mode: aggregates.limit.clone().map_or(JoinMode::Pairs, JoinMode::TopK),
            inputs: Sides {
                left: Arc::clone(&join.inputs[group.outer.other()]),
                right: Arc::clone(&join.inputs[group.outer]),
            },
            output: ColumnMapping::concat(aggregates.shortcuts.mappings()),
            reducer_bytes: aggregates.shortcuts.bytes_per_row(),
            ..join
        }
    }

    /// Whether DataFusion's hash join may run instead. It emits every match, and waits to fill its batches.
    pub fn may_use_hash_join(&self) -> bool {
        (!matches!(self.mode, JoinMode::TopK(_)) || self.score().is_some_and(|score| score.is_shared))
            && !self.probe_is_unbounded
    }

    pub fn score(&self) -> Option<&Score> {
        self.mode.top_k()?.score.as_ref()
    }

    /// Which rows of `side` the join type emits without a partner, if any.
    pub fn unpaired_rows(&self, side: Side) -> Option<UnpairedRows> {
        UnpairedRows::of(self.join_type, side)
    }

    /// The fused aggregate, if every match goes into it. One that groups by columns of both sides takes only the
    /// matches that a sweep covers, and the others leave as pairs.
    pub fn aggregate_of_all_matches(&self) -> Option<&FusedAggregate> {
        self.mode.aggregate().map(Arc::as_ref).filter(|aggregate| !aggregate.groups_by_both_sides)
    }

    pub fn emits_pairs(&self) -> bool {
        match &self.mode {
            JoinMode::Pairs | JoinMode::Group(_) => true,
            JoinMode::Existence => false,
            JoinMode::Aggregates(fusion) => fusion.aggregate.groups_by_both_sides,
            // Top-k pruning runs a semi join, for the left rows that are in any right row's top k.
            JoinMode::TopK(_) => !is_existence_join(self.join_type),
        }
    }

    pub fn emits_pairs_of(&self, disjunct: &Disjunct) -> bool {
        self.emits_pairs() && !disjunct.only_sets_marks
    }

    /// Whether the right rows have to probe in their input order. Unpaired rows are emitted in that order anyway.
    pub fn emits_pairs_in_order(&self) -> bool {
        self.kept_order != KeptOrder::None && self.emits_pairs()
    }

    /// Whether one search has to find all matches of a row, to put them in order or to pick the best.
    pub fn needs_one_search(&self) -> bool {
        self.emits_pairs_in_order() || self.mode.top_k().is_some_and(|top_k| top_k.is_final || top_k.score.is_some())
    }

    /// Whether a group join with aggregates has to reduce its outer rows as they come.
    pub fn takes_rows_in_order(&self) -> bool {
        self.probe_is_unbounded || self.kept_order != KeptOrder::None
    }

    /// Whether rows of `side` that are put in index order have to remember their place in the input.
    pub fn needs_origins(&self, side: Side) -> bool {
        self.unpaired_rows(side).is_some() || (side == Side::Left && self.kept_order == KeptOrder::RightThenLeft)
    }

    /// The side whose rows each get a single answer, such as a sum or a yes or no. It is best to let that side probe,
    /// since only a probe's matches are found together.
    pub fn side_needing_one_answer(&self, disjunct: &Disjunct) -> Option<Side> {
        match (&self.mode, self.aggregate_of_all_matches()) {
            (JoinMode::TopK(_), _) => Some(Side::Right),
            (_, Some(aggregate)) => aggregate.probing,
            (_, None) => Side::BOTH.into_iter().find(|&side| self.needs_one_match(disjunct, side)),
        }
    }

    /// Whether the search for a row of `probing` can stop at its first match.
    pub fn needs_one_match(&self, disjunct: &Disjunct, probing: Side) -> bool {
        let only_flags_rows = match self.mode {
            JoinMode::Existence => true,
            JoinMode::Pairs | JoinMode::Aggregates(_) => disjunct.only_sets_marks,
            JoinMode::TopK(_) | JoinMode::Group(_) => false,
        };
        only_flags_rows && self.unpaired_rows(probing).is_some()
    }

    /// How many matches of the keys each row of `probing` needs. A residual may reject the first one.
    pub fn wanted(&self, disjunct: &Disjunct, probing: Side) -> Wanted {
        let is_enough = self.needs_one_match(disjunct, probing) && disjunct.residuals.is_empty();
        if is_enough { Wanted::Any } else { Wanted::Every }
    }

    /// A top-k search skips most matches, so it cannot tell which left rows have none. If the join type emits those
    /// rows, this is the anti join that finds them.
    pub fn for_left_marks(&self) -> Option<Self> {
        let is_needed = self.mode.top_k().is_some() && self.unpaired_rows(Side::Left) == Some(UnpairedRows::Unmatched);
        is_needed.then(|| Self { join_type: JoinType::LeftAnti, mode: JoinMode::Existence, ..self.clone() })
    }

    /// Whether a left row is of no use unless it is in some right row's top k.
    pub fn needs_only_top_k_rows(&self) -> bool {
        self.mode.top_k().is_some() && self.unpaired_rows(Side::Left).is_none()
    }

    /// Whether a fused aggregate may have to sweep, which costs a pass over the index for each chunk of probes.
    pub fn may_sweep(&self) -> bool {
        // Under one inequality alone, a probe's matches are a single run, which needs no sweep.
        let is_scattered = |disjunct: &Arc<Disjunct>| disjunct.inequalities.len() > 1 || !disjunct.residuals.is_empty();
        self.mode.aggregate().is_some_and(|aggregate| {
            aggregate.groups_by_both_sides || self.condition.disjuncts(KeyUse::Exact).iter().any(is_scattered)
        })
    }

    /// The columns of `side` that are read once a pair is found: by a residual, a score, an aggregate or the output.
    pub fn carried_columns(&self, disjunct: &Disjunct, side: Side) -> Vec<usize> {
        let fused = self.mode.aggregate().into_iter().flat_map(|aggregate| aggregate.expressions());
        let expressions = disjunct
            .residuals
            .iter()
            .map(|residual| &residual.row)
            .chain(fused)
            .chain(self.score().map(|score| &score.key));
        let mappings = expressions.map(|expression| &expression.mapping);
        let mappings = mappings.chain(Some(&self.output).filter(|_| self.emits_pairs_of(disjunct)));
        let mut columns: Vec<usize> = mappings.flat_map(|mapping| mapping.columns_of(side)).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// What a fused aggregate needs from the indexed rows.
    pub fn measures(&self, side: Side, columns: &Columns, threads: &Threads) -> Result<IndexedMeasures> {
        let measures = self.mode.aggregate().map_or(&[][..], |aggregate| &aggregate.measures);
        IndexedMeasures::new(measures, side, columns, threads)
    }
}
