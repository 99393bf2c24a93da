//! The aggregates of a group join, and the way in which each is computed.
//!
//! Any aggregate can be computed by handing it the matches. The other ways are shortcuts, built from three things that
//! aggregates share where they can:
//!
//! - A *guard* is a further condition on the matches, from a `FILTER`, `CASE`, `least` or `greatest`.
//! - A *source* is something that is computed once for the indexed rows, such as a segment tree.
//! - A *tally* reduces one source over each outer row's matches, under at most one guard.
//!
//! ```text
//! sum(s.v), sum(s.v) FILTER (WHERE s.t > r.t - 5)
//!
//! guards    s.t > r.t - 5
//! sources   a segment tree of sums of s.v
//! tallies   that source over all matches, and that source under the guard
//! ```

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;

use super::top_k::TopK;
use crate::algorithm::aggregate::distinct::DistinctCounter;
use crate::algorithm::aggregate::double_double::DoubleDouble;
use crate::algorithm::aggregate::sweep::Sweep;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::expressions::RowExpr;
use crate::output::aggregates::extreme::Extreme;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::group_states::AggregateCall;
use crate::output::aggregates::measure::Measure;
use crate::output::aggregates::polynomial::summation::Summation;
use crate::output::aggregates::quantile::{Quantile, RankedValues};
use crate::plan::Plan;
use crate::side::Side;

#[derive(Debug, Clone)]
pub struct GroupAggregates {
    /// The output: the keys, and then the aggregates.
    pub schema: SchemaRef,
    /// The `GROUP BY` expressions, over the outer input.
    pub keys: Vec<PhysicalExprRef>,
    /// Whether the output is partial state, a row for each outer row, which a final aggregate above merges.
    pub is_partial: bool,
    /// The number of output partitions, unless they are those of the outer input.
    pub partitions: usize,
    /// The join's condition, with the inner side on the left.
    pub condition: Arc<Condition>,
    /// Whether an outer row without a match counts as one joined row, padded with NULLs.
    pub keeps_unmatched: bool,
    /// If only the first few matches of each outer row count, their search. It is final.
    pub limit: Option<Arc<TopK>>,
    pub shortcuts: Arc<Shortcuts>,
    /// The nodes that were removed, from the top down to the join.
    pub replaced: Vec<Plan>,
    /// Whether those can still stand in for this node, which they cannot once a cluster has changed its condition.
    pub may_replan: bool,
    /// Whether the pair join can fuse the replaced aggregate, and so has a near-linear way to spill.
    pub is_fusable: bool,
    /// Optimizes the replaced nodes, without making this group join of them again.
    pub replan: fn(Plan, &ConfigOptions) -> Result<Plan>,
}

/// The aggregates, and what their shortcuts share. These refer to each other by position.
#[derive(Debug, Default)]
pub struct Shortcuts {
    pub aggregates: Vec<GroupAggregate>,
    pub guards: Vec<Guard>,
    pub sources: Vec<Source>,
    pub tallies: Vec<Tally>,
}

#[derive(Debug)]
pub struct GroupAggregate {
    /// The name of its output column.
    pub name: String,
    pub call: Arc<AggregateCall>,
    pub way: Way,
    /// Whether a group's state takes a few bytes, however many matches there are.
    pub has_small_state: bool,
}

#[derive(Debug)]
pub enum Way {
    /// The argument is the same in all rows of a group, and is taken from its first outer row.
    Carried,
    /// The states of these parts are merged. No match is in two of them.
    Merged(Vec<Part>),
    /// By selection among the [`Source::Ranks`] of a tally.
    Quantile(Quantile, Tally),
    /// From the [`Source::Distinct`] of a tally.
    DistinctCount(Tally),
    /// The function's own accumulator gets all matches.
    Slices,
}

/// The share of an aggregate that one branch of its argument has.
#[derive(Debug)]
pub enum Part {
    /// A tally of [`Source::Measures`] that are the function's state. If those read only the outer row, all they need
    /// is the number of matches, and that of a second tally may be subtracted.
    State(Vec<usize>),
    /// A tally of [`Source::Measures`] that are the least and the greatest of a term.
    Extreme(usize, Extreme),
    /// For each piece, a tally to add and perhaps one to subtract.
    Polynomial(Arc<Summation>, Vec<Vec<usize>>),
}

/// A predicate that compares the sides. It is the conjunction of a condition and some thresholds.
#[derive(Debug)]
pub struct Guard {
    pub predicate: RowExpr,
    /// The part that keys alone decide.
    pub condition: Option<Condition>,
    pub thresholds: Vec<Threshold>,
    /// Whether it is a branch of an `abs`, and so is right only while no row overflows.
    pub forbids_overflow: bool,
}

/// A comparison whose one operand is monotone in an inner term, such as `s.price - r.price > 0.2` on floats.
#[derive(Debug)]
pub struct Threshold {
    pub term: RowExpr,
    pub operand: Extreme,
    /// The comparison or its negation, with a column of the inner side in the place of the term.
    pub predicate: RowExpr,
    /// Whether it is negated, and so holds where the term is NULL.
    pub passes_null: bool,
}

#[derive(Debug)]
pub enum Source {
    Measures(FusedAggregate),
    /// The monomials of the piece at this position.
    Piece(Arc<Summation>, usize),
    /// The ranks of the measure's argument.
    Ranks(Measure),
    /// The previous occurrence of each value of the measure's argument.
    Distinct(Measure),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tally {
    pub guard: Option<usize>,
    pub source: usize,
}

impl GroupAggregates {
    /// The column of the output that passes on a `column` of the outer input, as a key or as a carried value.
    pub fn output_column(&self, column: usize) -> Option<usize> {
        let index_of = |expression: &PhysicalExprRef| Some(expression.downcast_ref::<Column>()?.index());
        let carried = self.shortcuts.aggregates.iter().map(|GroupAggregate { call, way, .. }| {
            let argument = index_of(call.inputs.first()?).filter(|_| matches!(way, Way::Carried))?;
            call.mapping.source_of(argument).ok().filter(|&(side, _)| side == Side::Right).map(|(_, column)| column)
        });
        self.keys.iter().map(index_of).chain(carried).position(|source| source == Some(column))
    }
}

impl Way {
    /// Its name in `EXPLAIN`.
    pub fn name(&self) -> &'static str {
        let has = |parts: &[Part], is_kind: fn(&Part) -> bool| parts.iter().any(is_kind);
        match self {
            Self::Carried => "outer_row",
            Self::Merged(parts) if has(parts, |part| matches!(part, Part::Polynomial(..))) => "polynomial",
            Self::Merged(parts) if has(parts, |part| matches!(part, Part::Extreme(..))) => "extremes",
            Self::Merged(_) => "segment_tree",
            Self::Quantile(..) => "wavelet_matrix",
            Self::DistinctCount(_) => "first_occurrences",
            Self::Slices => "slices",
        }
    }
}

impl Shortcuts {
    pub fn has_small_state(&self) -> bool {
        self.aggregates.iter().all(|aggregate| aggregate.has_small_state)
    }

    /// Whether all aggregates come from unguarded tallies, so that no matches are listed unless one raises an error.
    pub fn only_merges_states(&self) -> bool {
        let is_tallied = |aggregate: &GroupAggregate| match &aggregate.way {
            Way::Merged(parts) => parts.iter().all(|part| matches!(part, Part::State(_))),
            way => matches!(way, Way::Carried),
        };
        self.guards.is_empty() && self.aggregates.iter().all(is_tallied)
    }

    /// Whether some aggregate has to see every match.
    pub fn reads_slices(&self) -> bool {
        self.aggregates.iter().any(|aggregate| matches!(aggregate.way, Way::Slices))
    }

    /// The columns that any aggregate reads. A guard or a source reads no others.
    pub fn mappings(&self) -> impl Iterator<Item = &ColumnMapping> {
        self.aggregates.iter().map(|aggregate| &aggregate.call.mapping)
    }

    /// An estimate of the memory that the guards and the sources take for each inner row, and their results for each
    /// outer row.
    pub fn bytes_per_row(&self) -> usize {
        let of_source = |source: &Source| match source {
            Source::Measures(fused) => fused.measures.iter().map(Measure::bytes_per_row).sum(),
            Source::Piece(summation, piece) => {
                (summation.pieces[*piece].monomials().len() + 1) * size_of::<DoubleDouble>()
            }
            Source::Ranks(_) => RankedValues::BYTES_PER_ROW,
            Source::Distinct(_) => DistinctCounter::BYTES_PER_ROW + Sweep::BYTES_PER_ROW,
        };
        self.sources.iter().map(of_source).sum::<usize>() + self.guards.len() * Sweep::BYTES_PER_ROW
    }
}
