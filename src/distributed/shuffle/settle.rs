//! Decides, from what all its copies report, whether a row stands alone in the result.

use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, UInt32Type, UInt64Type};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{CaseExpr, CastExpr, IsNotNullExpr, lit};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::StreamExt;
use hashbrown::HashMap;

use super::step::{Batches, Site, Step, StepExec};
use crate::distributed::exchanges::{deal, shuffle};
use crate::expressions::{binary, column_at};
use crate::plan::Plan;

pub const DESTINATION: &str = "__prefap_destination";
/// The ticket, the quorum and the destination.
const HELPER_COLUMNS: usize = 3;

/// Some rows of a join's output, each of which only reports on one copy. All expressions are over that output.
pub struct Report {
    pub applies: PhysicalExprRef,
    /// The same for all copies that report alike. NULL for a row without other copies.
    pub ticket: PhysicalExprRef,
    /// One row is in the result if so many have the ticket.
    pub quorum: PhysicalExprRef,
}

/// The `columns` of `input`, with the reports on each row boiled down to at most one.
///
/// The other rows are shuffled by the first of `buckets` that they have, which takes them to the task that they are on.
pub fn settled(input: Plan, columns: Vec<usize>, reports: &[Report], buckets: &[PhysicalExprRef]) -> Result<Plan> {
    let (schema, partitions) = (input.schema(), input.output_partitioning().partition_count());
    let case = |branches: Vec<_>| CaseExpr::try_new(None, branches, None).map(|own| Arc::new(own) as PhysicalExprRef);
    let if_given = |value: &PhysicalExprRef| (Arc::new(IsNotNullExpr::new(Arc::clone(value))) as _, Arc::clone(value));
    let ticket = case(reports.iter().map(|own| (Arc::clone(&own.applies), Arc::clone(&own.ticket))).collect())?;
    let quorum = case(reports.iter().map(|own| (Arc::clone(&own.applies), Arc::clone(&own.quorum))).collect())?;
    let scattered: PhysicalExprRef =
        Arc::new(CastExpr::new(binary(&ticket, Operator::Modulo, &lit(65_521u64)), DataType::UInt32, None));
    let destination = case([&scattered].into_iter().chain(buckets).map(if_given).collect())?;

    let helpers: [_; HELPER_COLUMNS] =
        [(ticket, "__prefap_ticket"), (quorum, "__prefap_quorum"), (destination, DESTINATION)];
    let kept = columns.iter().map(|&column| (column_at(&schema, column), schema.field(column).name().as_str()));
    let labelled: Plan =
        Arc::new(ProjectionExec::try_new(kept.chain(helpers).map(|(own, name)| (own, name.to_owned())), input)?);
    let destination = column_at(&labelled.schema(), columns.len() + HELPER_COLUMNS - 1);
    deal(StepExec::plan(Settle, shuffle(labelled, vec![destination], partitions)?)?, partitions)
}

#[derive(Debug, Clone, Copy)]
pub struct Settle;

impl Step for Settle {
    const NAME: &'static str = "PrefapSettleExec";

    fn fields(&self, mut input: Vec<Field>) -> Vec<Field> {
        input.truncate(input.len().saturating_sub(HELPER_COLUMNS));
        input
    }

    fn run(&self, input: SendableRecordBatchStream, Site { output, task, .. }: Site) -> Result<Batches> {
        let (mut seen, memory) =
            (HashMap::<u64, u32>::new(), MemoryConsumer::new("PrefapSettle").register(task.memory_pool()));
        let mut settle = move |batch: RecordBatch| {
            let (columns, helpers) = batch.columns().split_at(output.fields().len());
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            let rows = RecordBatch::try_new_with_options(Arc::clone(&output), columns.to_vec(), &options)?;
            if helpers[0].null_count() == batch.num_rows() {
                return Ok(rows);
            }
            let (tickets, quorums) = (helpers[0].as_primitive::<UInt64Type>(), helpers[1].as_primitive::<UInt32Type>());
            let passes = |(ticket, &quorum): (Option<u64>, &u32)| {
                ticket
                    .is_none_or(|ticket| *seen.entry(ticket).and_modify(|reports| *reports += 1).or_insert(1) == quorum)
            };
            let passing = BooleanArray::from_iter(tickets.iter().zip(quorums.values()).map(passes));
            memory.try_resize(seen.allocation_size())?;
            Ok(filter_record_batch(&rows, &passing)?)
        };
        Ok(input.map(move |batch| batch.and_then(&mut settle)).boxed())
    }
}
