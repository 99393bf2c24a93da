//! Computes an aggregate with distinct counts over two inputs that are wholly in memory.
//!
//! The side with the counted values is indexed, and each row of the other side probes it. A probe's matches are *runs*,
//! ranges of consecutive indexed rows. The runs of a group's probes are merged, as in a union of intervals, and
//! `algorithm/aggregate/distinct.rs` counts the distinct values in each union.
//!
//! ```text
//! indexed row   0  1  2  3
//! value         x  y  x  x
//!
//! probe   group   run     union   distinct count
//! p       A       0..2    0..3    2
//! q       A       1..3            0     (group A is counted under p)
//! r       B       2..4    2..4    1
//! ```
//!
//! Each probe emits its count as the state of a plain `count`, and the final aggregate adds those up by group.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use crate::algorithm::aggregate::distinct::{count_distinct, unite};
use crate::algorithm::aggregate::group_by_ids::GroupByIds;
use crate::algorithm::encode::types::value_type;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::probe::probes::Probes;
use crate::condition::decomposed::KeyUse;
use crate::operators::join::build::indexed::IndexRequest;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::operators::join::read::encoders::KeyValues;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::measure::Function;
use crate::output::aggregates::totals::ColumnRole;
use crate::output::columns::Columns;
use crate::side::{Side, Sides};

/// The aggregate state of each row of the side that is not `counted`. One row of each group carries that group's
/// distinct counts.
///
/// Returns `None` if these rows must be aggregated from their pairs. The caller does the same on an error, which may
/// come from a row that has no match and so must not fail the query.
pub fn aggregate_whole_inputs(
    context: &Arc<JoinContext>,
    aggregate: &FusedAggregate,
    counted: Side,
    mut batches: Sides<Vec<RecordBatch>>,
    cache: MemoryReservation,
    threads: &Threads,
) -> Result<Option<Vec<RecordBatch>>> {
    let (probing, metrics) = (counted.other(), context.metrics());
    batches[probing] = vec![concat_batches(&context.join.inputs[probing], &batches[probing])?];
    let request = metrics.time(Phase::Prefilter, || index_request(context, counted, &batches, cache, threads))?;
    let Some(request) = request else { return Ok(None) };
    let (KeyedBatch { batch, keys, .. }, disjunct) = (request.probing[0].clone(), &request.disjunct);
    let matching = request.bounding_box.matching_box(&disjunct.indexing(counted), disjunct.keys[probing].len());
    let indexed = request.run(threads)?;
    let rows = Selection::within(&keys, &matching).rows();
    let runs = metrics.search(|stats| Probes::new(&indexed.index, &keys, rows, stats).into_runs(&indexed.index));

    metrics.time(Phase::Probe, || {
        let (probe_columns, counted_columns) = (Columns::of(&batch), &indexed.rows.columns);
        let groups = ids_of(&aggregate.groups_of(probing, &probe_columns)?, probe_columns.rows(), threads)?;
        let Some((runs, groups)) = runs.zip(groups) else { return Ok(None) };
        let mut totals = indexed.measures.totals(probe_columns.rows());
        totals.add((&[], &[]), &runs);
        let (mut folded, united) = (totals.finish()?, unite(runs, &groups, threads)?);
        for (position, measure) in aggregate.measures.iter().enumerate() {
            if measure.function == Function::Distinct {
                let values = Vec::from_iter(measure.inputs(counted, counted_columns, threads)?.argument);
                let Some(value_ids) = ids_of(&values, counted_columns.rows(), threads)? else { return Ok(None) };
                let nulls = values.first().and_then(|values| values.logical_nulls());
                let valid =
                    nulls.map_or_else(|| BooleanBuffer::new_set(counted_columns.rows()), |nulls| nulls.into_inner());
                let counts = count_distinct(&value_ids, &valid, &united, probe_columns.rows(), threads)?;
                folded.columns.push((position, ColumnRole::State, Arc::new(UInt64Array::from(counts))));
            }
        }
        let matched = BooleanBuffer::collect_bool(probe_columns.rows(), |row| folded.counts[row] > 0);
        let padded =
            context.join.unpaired_rows(probing).map(|_| aggregate.unmatched(probing, &batch, &matched)).transpose()?;
        Ok(Some([aggregate.matched(probing, &probe_columns, folded, &[])?].into_iter().chain(padded).collect()))
    })
}

/// Encodes the keys of both inputs, and prepares to index `side`. `None` if a key is inexact, as it is for a row whose
/// arithmetic overflows, or if no row of `side` can match.
fn index_request(
    context: &Arc<JoinContext>,
    side: Side,
    batches: &Sides<Vec<RecordBatch>>,
    cache: MemoryReservation,
    threads: &Threads,
) -> Result<Option<IndexRequest>> {
    let condition = &context.join.condition;
    let left = BuildChunk::new(condition, &condition.disjuncts(KeyUse::Exact)[0], &batches.left, threads)?;
    let Some(BuildChunk { disjunct, batches: left, encoders, .. }) = left else { return Ok(None) };
    let with_keys = |batch: &RecordBatch| -> Result<_> {
        let values = KeyValues::new(condition, &disjunct, Side::Right, batch)?;
        let keyed = KeyedBatch { batch: batch.clone(), keys: encoders.encode(&values)?, first_row: 0 };
        Ok((!disjunct.needs_exact_keys || !values.has_inexact_keys()).then_some(keyed))
    };
    let Some(right) = threads.map(&batches.right, with_keys)?.into_iter().collect::<Result<Option<Arc<[_]>>>>()? else {
        return Ok(None);
    };
    let keyed = Sides { left, right };
    let (batches, probing) = (Arc::clone(&keyed[side]), Arc::clone(&keyed[side.other()]));
    let empty = BoundingBox::empty(disjunct.keys[side].len());
    let bounding_box =
        batches.iter().fold(empty, |bounding_box, keyed| bounding_box.union(&BoundingBox::of(&keyed.keys)));
    let has_rows = batches.iter().any(|keyed| Selection::within(&keyed.keys, &bounding_box).count() > 0);
    let (context, groups) = (Arc::clone(context), encoders.groups());
    Ok(has_rows.then_some(IndexRequest { context, disjunct, side, batches, probing, groups, bounding_box, cache }))
}

/// Gives equal rows of `columns` the same id. `None` if there is a -0.0 or a NaN, which DataFusion tells apart in some
/// plans and not in others.
fn ids_of(columns: &[ArrayRef], rows: usize, threads: &Threads) -> Result<Option<GroupByIds>> {
    for floats in columns.iter().filter(|column| value_type(column.data_type()).is_floating()) {
        let is_ambiguous = |value: f64| value.is_nan() || (value == 0.0 && value.is_sign_negative());
        if cast(floats, &DataType::Float64)?.as_primitive::<Float64Type>().iter().flatten().any(is_ambiguous) {
            return Ok(None);
        }
    }
    Ok(GroupByIds::new(columns, rows, usize::MAX, threads)?)
}
