//! Outer rows that are reduced together, and the output rows that their groups give.

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{CastOptions, FilterBuilder, cast_with_options, concat_batches, take, take_record_batch};
use arrow::datatypes::{Field, Schema};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::aggregates::group_values::new_group_values;
use datafusion::physical_plan::aggregates::order::GroupOrdering;

use crate::expressions::evaluate_all;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::to_bits;
use crate::operators::join::group::unique_keys::values_of;
use crate::operators::join::plan::group_aggregates::{GroupAggregates, Way};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::resources::memory::Memory;
use crate::output::aggregates::group_states::AggregateCall;
use crate::output::columns::Columns;
use crate::output::kernels::can_always_concat;
use crate::side::Side;

/// What every step of one partition works with.
#[derive(Clone)]
pub struct Job {
    pub context: Arc<JoinContext>,
    pub plan: Arc<GroupAggregates>,
}

/// Whole groups of outer rows. The rows of a group are adjacent, and groups are numbered in that order.
pub struct Block {
    pub batch: RecordBatch,
    pub columns: Columns,
    /// The group of each row, and the first row of each group followed by the end. `None` if each row is a group.
    groups: Option<(Vec<u32>, Vec<u32>)>,
}

impl Block {
    /// A block in which each row is a group.
    pub fn of_rows(batch: RecordBatch) -> Self {
        Self { columns: Columns::of(&batch), batch, groups: None }
    }

    /// Groups the rows by `keys`. Without any they are one group, even if there are no rows.
    pub fn grouped(batch: &RecordBatch, keys: &[PhysicalExprRef]) -> Result<Self> {
        let (mut ids, mut count) = (vec![0; batch.num_rows()], 1);
        if !keys.is_empty() {
            let values = values_of(keys, batch)?;
            let fields = values.iter().map(|values| Field::new("", values.data_type().clone(), true));
            let mut known = new_group_values(Arc::new(Schema::new(Vec::from_iter(fields))), &GroupOrdering::None)?;
            known.intern(&values, &mut ids)?;
            count = known.len();
        }
        let mut order = Vec::from_iter(0..batch.num_rows() as u32);
        order.sort_by_key(|&row| ids[row as usize]);
        let groups = Vec::from_iter(order.iter().map(|&row| ids[row as usize] as u32));
        let starts = (0..=count as u32).map(|group| groups.partition_point(|&other| other < group) as u32).collect();
        Ok(Self { groups: Some((groups, starts)), ..Self::of_rows(take_rows(batch, order)?) })
    }

    pub fn has_repeated_keys(&self) -> bool {
        self.groups.is_some()
    }

    pub fn all_groups(&self) -> Range<usize> {
        0..self.groups.as_ref().map_or(self.batch.num_rows(), |(_, starts)| starts.len() - 1)
    }

    pub fn group_of(&self, row: usize) -> usize {
        self.groups.as_ref().map_or(row, |(groups, _)| groups[row] as usize)
    }

    pub fn rows_of(&self, groups: Range<usize>) -> Range<usize> {
        self.groups
            .as_ref()
            .map_or(groups.clone(), |(_, starts)| starts[groups.start] as usize..starts[groups.end] as usize)
    }

    /// The columns of `call` for the given rows, with NULL in those of the inner side.
    pub fn padded(&self, call: &AggregateCall, rows: &UInt32Array) -> Result<RecordBatch> {
        let column = |position: usize| {
            Ok(match call.mapping.source_of(position)? {
                (Side::Right, column) => take(self.batch.column(column), rows, None)?,
                (Side::Left, _) => new_null_array(call.mapping.schema.field(position).data_type(), rows.len()),
            })
        };
        call.mapping.batch((0..call.mapping.columns.len()).map(column).collect::<Result<_>>()?, rows.len())
    }

    /// The output for `groups`. `matched` has a flag for each of their rows, and `results` has the columns of each
    /// aggregate that is not carried.
    pub fn output(
        &self,
        job: &Job,
        groups: Range<usize>,
        matched: &[bool],
        results: Vec<Vec<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let (plan, first_row) = (&job.plan, self.rows_of(groups.clone()).start);
        let keeps_all = plan.keeps_unmatched || (job.plan.keys.is_empty() && !plan.is_partial);
        let is_matched = |group: usize| self.rows_of(group..group + 1).any(|row| matched[row - first_row]);
        let kept = match &self.groups {
            _ if keeps_all => BooleanBuffer::new_set(groups.len()),
            None => to_bits(&matched[..groups.len()]),
            Some(_) => BooleanBuffer::collect_bool(groups.len(), |offset| is_matched(groups.start + offset)),
        };
        let filter = FilterBuilder::new(&BooleanArray::new(kept.clone(), None)).optimize().build();
        if filter.count() == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&plan.schema)));
        }
        let first_row_of = |offset: usize| self.rows_of(groups.start + offset..groups.end).start as u32;
        let firsts = LazyCell::new(|| UInt32Array::from(Vec::from_iter(kept.set_indices().map(first_row_of))));

        let mut columns = match &self.groups {
            _ if job.plan.keys.is_empty() => Vec::new(),
            None => {
                values_of(&job.plan.keys, &filter.filter_record_batch(&self.batch.slice(groups.start, groups.len()))?)?
            }
            Some(_) => values_of(&job.plan.keys, &take_record_batch(&self.batch, &*firsts)?)?,
        };
        for (aggregate, results) in plan.shortcuts.aggregates.iter().zip(results) {
            if matches!(aggregate.way, Way::Carried) {
                columns.extend(evaluate_all(&aggregate.call.inputs, &self.padded(&aggregate.call, &firsts)?)?);
            }
            for column in results {
                columns.push(filter.filter(&column)?);
            }
        }
        // Where two nested aggregates have become one, the upper one may have had a wider type.
        let checked = CastOptions { safe: false, ..CastOptions::default() };
        let cast = |(column, field): (&ArrayRef, &Arc<Field>)| cast_with_options(column, field.data_type(), &checked);
        let columns = columns.iter().zip(plan.schema.fields()).map(cast).collect::<Result<_, _>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(filter.count()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&plan.schema), columns, &options)?)
    }
}

/// The given `rows` of a batch, which may have no columns.
pub fn take_rows(batch: &RecordBatch, rows: Vec<u32>) -> Result<RecordBatch> {
    Ok(if batch.num_columns() == 0 {
        batch.slice(0, rows.len())
    } else {
        take_record_batch(batch, &UInt32Array::from(rows))?
    })
}

/// Reads about `most_rows` outer rows from `unread`, or as many as fit. They come as one batch if they can be
/// concatenated, and with their reservation. `None` at the end of the input.
pub async fn read_blocks(
    job: &Job,
    unread: &mut Option<SendableRecordBatchStream>,
    most_rows: usize,
) -> Result<Option<(Vec<RecordBatch>, Memory)>> {
    let (context, schema) = (&job.context, &job.context.join.inputs.right);
    let Some(rows) = unread.take() else { return Ok(None) };
    let rows_to_read = if context.join.probe_is_unbounded || !can_always_concat(schema) { 1 } else { most_rows };
    let chunk;
    (chunk, *unread) =
        Chunk::empty(context.budget.probe_memory()).read_on(context, Side::Right, rows, 0..rows_to_read).await?;
    Ok(Some((as_blocks(job, chunk.batches)?, chunk.memory)))
}

/// Outer `batches` as one, if they can be concatenated.
pub fn as_blocks(job: &Job, batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
    let schema = &job.context.join.inputs.right;
    Ok(if batches.len() > 1 && can_always_concat(schema) { vec![concat_batches(schema, &batches)?] } else { batches })
}
