//! Decides whether a grid can compute a fused aggregate, and which side it pre-aggregates.

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use futures::TryStreamExt;
use hashbrown::HashSet;

use super::cells::MAX_DIMENSIONS;
use super::grid_input::GridInput;
use super::ranges::{MIN_GAPS_PER_DIMENSION, dimensions_of};
use crate::algorithm::parallel::threads::Threads;
use crate::condition::decomposed::KeyUse;
use crate::condition::disjunct::Disjunct;
use crate::expressions::has_lambda;
use crate::operators::join::cost_model::MAX_INDEXED_GROUPS;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::read::encoders::KeyValues;
use crate::operators::join::spill::range_partitioner::RangePartitioner;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::columns::Columns;
use crate::side::{Side, Sides};

const SAMPLE_ROWS: usize = 1024;

/// The side that is pre-aggregated into cells.
#[derive(Debug, Clone, Copy)]
pub struct AggregatedSide {
    pub side: Side,
    /// The number of distinct `GROUP BY` values on that side, or 1 if it is not grouped by.
    pub group_count: usize,
}

/// The side to pre-aggregate, or `None` if no grid can run and the files have to be joined pair by pair.
///
/// A grid evaluates keys and arguments on all rows, also on those that have no match, and relies on the keys alone. It
/// cannot turn back once it has emitted a state, so this reads both inputs to see that nothing will go wrong.
pub async fn side_to_aggregate(
    join: &JoinDefinition,
    aggregate: &FusedAggregate,
    partitioner: &RangePartitioner,
    inputs: &Sides<GridInput>,
    chunk_rows: usize,
) -> Result<Option<AggregatedSide>> {
    let disjuncts = join.condition.disjuncts(KeyUse::Exact).iter();
    let disjuncts = disjuncts.map(|disjunct| dimensions_of(disjunct, &join.inputs)).collect::<Result<Vec<_>>>()?;
    // A lambda's variables are numbered on from the input's columns, to which the grid adds some.
    if join.condition.expressions().any(has_lambda)
        || disjuncts.iter().any(|disjunct| disjunct.only_sets_marks || disjunct.inequalities.len() > MAX_DIMENSIONS)
    {
        return Ok(None);
    }

    let mut candidates = Vec::new();
    for side in Side::BOTH {
        let may_aggregate = aggregate.probing != Some(side) && join.unpaired_rows(side).is_none();
        let (mut batches, mut groups) = (inputs[side].read(), may_aggregate.then(HashSet::new));
        while let Some(batch) = batches.try_next().await? {
            if !disjuncts.iter().all(|disjunct| keys_are_exact(join, disjunct, side, &batch)) {
                return Ok(None);
            }
            groups = groups.and_then(|known| with_groups_of(known, aggregate, side, &batch));
        }
        candidates.extend(groups.map(|known| AggregatedSide { side, group_count: known.len().max(1) }));
    }
    let Some(fewest) = candidates.into_iter().min_by_key(|candidate| candidate.group_count) else { return Ok(None) };
    if fewest.group_count > 1 {
        // Each `GROUP BY` value has cells of its own, and even those of the coarsest grid may be too many for a chunk.
        let dimensions = disjuncts.iter().map(|disjunct| disjunct.inequalities.len()).max().unwrap_or(1);
        if (MIN_GAPS_PER_DIMENSION * dimensions).saturating_pow(dimensions as u32) > chunk_rows / fewest.group_count {
            return Ok(None);
        }
        // Each row of the other side probes once for each value, which only pays if it has more matches than that.
        let samples =
            Sides { left: inputs.left.sample(SAMPLE_ROWS).await?, right: inputs.right.sample(SAMPLE_ROWS).await? };
        if partitioner.match_rate(&samples) * (inputs[fewest.side].rows as f64) < fewest.group_count as f64 {
            return Ok(None);
        }
    }
    Ok(Some(fewest))
}

/// Whether the keys of `batch` can be computed without an error, and without an overflow that matters.
fn keys_are_exact(join: &JoinDefinition, disjunct: &Disjunct, side: Side, batch: &RecordBatch) -> bool {
    KeyValues::new(&join.condition, disjunct, side, batch)
        .is_ok_and(|values| !disjunct.needs_exact_keys || !values.has_inexact_keys())
}

/// Adds the hashes of the `GROUP BY` values of `batch`. `None` if they are too many, or a row raises an error.
fn with_groups_of(
    mut known: HashSet<u64>,
    aggregate: &FusedAggregate,
    side: Side,
    batch: &RecordBatch,
) -> Option<HashSet<u64>> {
    let columns = Columns::of(batch);
    for measure in &aggregate.measures {
        if !measure.inputs(side, &columns, &Threads::new(1)).ok()?.failures.is_empty() {
            return None;
        }
    }
    if aggregate.groups_by_both_sides {
        let mut hashes = vec![0; batch.num_rows()];
        create_hashes(&aggregate.groups_of(side, &columns).ok()?, &RandomState::default(), &mut hashes).ok()?;
        known.extend(hashes);
    }
    (known.len() <= MAX_INDEXED_GROUPS).then_some(known)
}
