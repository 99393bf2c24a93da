//! Brings the outer rows of a merge by row groups into an order in which neighbours need the same row groups.
//!
//! | The outer side | Order |
//! |---|---|
//! | has a declared order | That one. |
//! | is a Parquet scan whose row groups cover small ranges | Its row groups, by their min. |
//! | is much smaller than the inner side | It is sorted, as much at a time as fits in memory. |
//!
//! A group join whose keys are not known to be unique has to see all of them first.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::{SortColumn, SortOptions, concat_batches, lexsort_to_indices, take_record_batch};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};

use super::cut::Cutting;
use super::ordered_input::open_in_order;
use crate::algorithm::keys::inequality::Axis;
use crate::algorithm::keys::range::KeyRange;
use crate::operators::batches::source::{boxed, estimated_rows, sliced_size};
use crate::operators::join::budget::Budget;
use crate::operators::join::group::unique_keys::{Keys, check_keys};
use crate::operators::join::plan::group::Uniqueness;
use crate::operators::join::plan::merge_plan::Merge;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::read::ahead::ReadAhead;
use crate::operators::partitions::shared::spawn;
use crate::operators::zones::row_groups::{RowGroup, RowGroupScan, coalesced};
use crate::operators::zones::zone_keys::{ZoneKeys, are_clustered};
use crate::output::kernels::can_always_concat;

/// An outer side is sorted only if the inner one has this many times as many rows.
const INNER_ROWS_PER_SORTED_ROW: usize = 8;

const MAX_PREFETCHED_ROW_GROUPS: usize = 4;
const SAMPLED_ROW_GROUPS: usize = 32;

pub enum OuterOrder {
    Declared,
    RowGroups(Box<RowGroupScan>, Vec<RowGroup>),
    Sorted,
}

/// The outer rows, as far as they have been read.
pub enum OuterRows {
    InOrder(SendableRecordBatchStream),
    /// The keys of a group join may repeat, so that its rows cannot be joined in parts. The batches are all of them.
    Repeating(SendableRecordBatchStream, Option<Vec<RecordBatch>>),
}

impl OuterOrder {
    /// `None` if the outer side has no order that is cheap to get. It reads no row.
    pub async fn of(spec: &JoinSpec, merge: &Merge, inner_rows: usize, budget: &Budget) -> Option<Self> {
        let (outer, side, keys) = (spec.input(merge.outer()), merge.outer(), &merge.keys);
        if merge.declared.is_some() {
            return Some(Self::Declared);
        }
        let is_small = |rows: usize| rows.saturating_mul(INNER_ROWS_PER_SORTED_ROW) <= inner_rows;
        let may_sort = estimated_rows(outer).is_some_and(is_small) && can_always_concat(&outer.schema());
        let by_row_groups = async {
            let scan = RowGroupScan::of(outer)?;
            let mut groups = coalesced(
                scan.row_groups((&keys.keys[side], side), None, &budget.task).await?,
                4 * budget.batch_size(),
            );
            groups.sort_by_cached_key(|group| keys.place(|column| group.column_ranges[column].min));
            let is_clustered =
                |column: usize| are_clustered(&sampled_ranges(&groups, |group| group.column_ranges[column]));
            (0..keys.keys[side].len()).all(is_clustered).then(|| Self::RowGroups(Box::new(scan), groups))
        };
        by_row_groups.await.or(may_sort.then_some(Self::Sorted))
    }

    pub async fn open(self, Cutting { spec, merge, budget, .. }: &Cutting) -> Result<OuterRows> {
        let (outer, task, is_sorted) = (spec.input(merge.outer()), &budget.task, matches!(self, Self::Sorted));
        let rows = match (self, &merge.declared) {
            (Self::RowGroups(scan, groups), _) => {
                let (task, merge) = (Arc::clone(task), Arc::clone(merge));
                let read = move |group: RowGroup| read_in_order(&scan, &group, Arc::clone(&merge), &task);
                let batches = stream::iter(groups).map(read).buffered(budget.partitions.min(MAX_PREFETCHED_ROW_GROUPS));
                boxed(outer.schema(), batches.map_ok(|batches| stream::iter(batches.into_iter().map(Ok))).try_flatten())
            }
            (_, Some(declared)) => {
                open_in_order(outer, &declared.orders[merge.outer()], budget.input_batch_rows(), task)?
            }
            (_, None) => execute_stream(Arc::clone(outer), Arc::clone(task))?,
        };
        let in_order = |rows| {
            OuterRows::InOrder(if is_sorted { sorted_in_parts(rows, merge.keys.clone(), budget.clone()) } else { rows })
        };
        let Some(group) = spec.mode.group().filter(|group| group.uniqueness == Uniqueness::Unknown) else {
            return Ok(in_order(rows));
        };
        let mut ahead = ReadAhead::new(vec![rows], budget.outer_memory());
        let whole = ahead.read_up_to(usize::MAX).await?.then(|| ahead.batches());
        let are_unique = match &whole {
            Some(batches) => check_keys(&group.keys, batches.clone(), budget).await? == Keys::Unique,
            None => false,
        };
        Ok(match are_unique {
            true => in_order(ahead.into_partitions().remove(0)),
            false => OuterRows::Repeating(ahead.into_stream(task)?, whole),
        })
    }
}

/// The ranges of a few `groups` from all over the scan.
pub fn sampled_ranges(groups: &[RowGroup], range_of: impl Fn(&RowGroup) -> KeyRange) -> Vec<KeyRange> {
    groups.iter().step_by(groups.len().div_ceil(SAMPLED_ROW_GROUPS).max(1)).map(range_of).collect()
}

/// Starts to read an outer row group on a task of its own. For an as-of join, no batch may go back.
fn read_in_order(
    scan: &RowGroupScan,
    group: &RowGroup,
    merge: Arc<Merge>,
    task: &Arc<TaskContext>,
) -> impl Future<Output = Result<Vec<RecordBatch>>> + use<> {
    let rows = scan.read(group, task);
    spawn(async move {
        let mut batches: Vec<_> = rows?.try_collect().await?;
        merge.keys.sort_batches(&mut batches);
        match merge.latest {
            Some(_) => batches.into_iter().map(|batch| by_locality(&merge.keys, batch)).collect(),
            None => Ok(batches),
        }
    })
}

fn sorted_in_parts(mut rows: SendableRecordBatchStream, keys: ZoneKeys, budget: Budget) -> SendableRecordBatchStream {
    let schema = rows.schema();
    let parts = async_try_stream(|mut emitter| async move {
        let mut has_more = true;
        while has_more {
            // Sorting takes two more copies of the rows.
            let (memory, mut batches) = (budget.outer_memory(), Vec::new());
            loop {
                let batch = rows.try_next().await?;
                has_more = batch.is_some();
                let fits = batch.as_ref().is_some_and(|batch| memory.try_grow(3 * sliced_size(batch)));
                batches.extend(batch);
                if !fits {
                    break;
                }
            }
            emitter.emit(by_locality(&keys, concat_batches(&rows.schema(), &std::mem::take(&mut batches))?)?).await;
        }
        Ok(())
    });
    boxed(schema, parts)
}

/// Sorts outer rows so that neighbours have much the same matches.
pub fn by_locality(keys: &ZoneKeys, batch: RecordBatch) -> Result<RecordBatch> {
    let Some(columns) = keys.columns(keys.inner.other(), &batch) else { return Ok(batch) };
    if let [axis] = Vec::from_iter(keys.locality())[..]
        && columns[axis.column].order.is_some_and(|order| order.descending == axis.descending)
    {
        return Ok(batch);
    }
    let sort_column = |axis: Axis| {
        let column = &columns[axis.column];
        let values: ArrayRef = Arc::new(Int64Array::new(column.keys.clone(), column.nulls.clone()));
        SortColumn { values, options: Some(SortOptions { descending: axis.descending, nulls_first: true }) }
    };
    Ok(take_record_batch(&batch, &lexsort_to_indices(&Vec::from_iter(keys.locality().map(sort_column)), None)?)?)
}
