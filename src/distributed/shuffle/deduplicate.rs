//! `PrefapSettleExec`, which eliminates the duplicates that replication causes in outer, semi, anti and mark joins.
//!
//! Each task sees only some of the matches of a replicated row, so an unmatched, semi or mark row that it emits is only
//! a *vote*. The votes on one row share a *ticket*, and are shuffled to one partition, which counts them. The vote that
//! brings the count to the *quorum* is emitted, and all others are dropped.
//!
//! | Join | A copy votes if | Ticket | Quorum |
//! |---|---|---|---|
//! | Outer, anti | it has no match | the row's id | all copies |
//! | Semi | it has a match | the row's id | 1 |
//! | Mark, for `false` | it has no match | the row's id | all copies |
//! | Mark, for `true` | it has a match | the row's id + 1 | 1 |
//!
//! ```text
//! left join output   ticket   quorum   count   result
//! (a, x)             NULL                      emitted: a pair is no vote
//! (c, NULL)          4        2        1       dropped
//! (d, NULL)          8        2        1       dropped, and d's other copy has matched, so it never votes
//! (c, NULL)          4        2        2       emitted
//! ```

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

use super::map_partitions::{Batches, MapPartitionsExec, PartitionContext, PartitionMapper};
use crate::distributed::exchanges::{round_robin, shuffle};
use crate::expressions::{binary, column_at};
use crate::plan::Plan;

/// The name of the column that the rows are shuffled by, between the join and duplicate elimination.
pub const DESTINATION: &str = "__prefap_destination";
/// The number of columns added for that shuffle: the ticket, the quorum and the destination.
const HELPER_COLUMNS: usize = 3;

/// Describes the rows of a join's output that are votes of one side's copies. All expressions are over that output.
pub struct Votes {
    /// Whether a row is such a vote.
    pub applies: PhysicalExprRef,
    /// Equal for all copies of a row that vote alike. NULL for a row that is not replicated.
    pub ticket: PhysicalExprRef,
    /// How many votes with this ticket it takes for one of them to be emitted.
    pub quorum: PhysicalExprRef,
}

/// The `columns` of `input`, with the votes on each row reduced to at most one row.
///
/// Votes are shuffled by their ticket. Any other row is shuffled by the first of `buckets` that is not NULL in it,
/// which takes it to the task with the number of the one that it is on.
///
/// ```text
/// input    =>    RepartitionExec: RoundRobinBatch
///                  PrefapSettleExec
///                    RepartitionExec: Hash(destination)
///                      ProjectionExec: columns, ticket, quorum, destination
///                        input
/// ```
pub fn deduplicated(input: Plan, columns: Vec<usize>, votes: &[Votes], buckets: &[PhysicalExprRef]) -> Result<Plan> {
    let (schema, partitions) = (input.schema(), input.output_partitioning().partition_count());
    let case = |branches: Vec<_>| CaseExpr::try_new(None, branches, None).map(|case| Arc::new(case) as PhysicalExprRef);
    let if_given = |value: &PhysicalExprRef| (Arc::new(IsNotNullExpr::new(Arc::clone(value))) as _, Arc::clone(value));
    let ticket = case(votes.iter().map(|vote| (Arc::clone(&vote.applies), Arc::clone(&vote.ticket))).collect())?;
    let quorum = case(votes.iter().map(|vote| (Arc::clone(&vote.applies), Arc::clone(&vote.quorum))).collect())?;
    // The destination is a `UInt32`, as buckets are. Ids step by 4, so a prime modulus keeps them spread out.
    let scattered: PhysicalExprRef =
        Arc::new(CastExpr::new(binary(&ticket, Operator::Modulo, &lit(65_521u64)), DataType::UInt32, None));
    let destination = case([&scattered].into_iter().chain(buckets).map(if_given).collect())?;

    let helpers: [_; HELPER_COLUMNS] =
        [(ticket, "__prefap_ticket"), (quorum, "__prefap_quorum"), (destination, DESTINATION)];
    let kept = columns.iter().map(|&column| (column_at(&schema, column), schema.field(column).name().as_str()));
    let with_helpers: Plan = Arc::new(ProjectionExec::try_new(
        kept.chain(helpers).map(|(expression, name)| (expression, name.to_owned())),
        input,
    )?);
    let destination = column_at(&with_helpers.schema(), columns.len() + HELPER_COLUMNS - 1);
    round_robin(
        MapPartitionsExec::plan(Deduplicate, shuffle(with_helpers, vec![destination], partitions)?)?,
        partitions,
    )
}

/// Counts the votes for each ticket in a hash table, filters the rows, and drops the helper columns.
#[derive(Debug, Clone, Copy)]
pub struct Deduplicate;

impl PartitionMapper for Deduplicate {
    const NAME: &'static str = "PrefapSettleExec";

    fn fields(&self, mut input: Vec<Field>) -> Vec<Field> {
        input.truncate(input.len().saturating_sub(HELPER_COLUMNS));
        input
    }

    fn run(
        &self,
        input: SendableRecordBatchStream,
        PartitionContext { output, task_ctx, .. }: PartitionContext,
    ) -> Result<Batches> {
        let (mut seen, memory) =
            (HashMap::<u64, u32>::new(), MemoryConsumer::new("PrefapSettle").register(task_ctx.memory_pool()));
        let mut deduplicate = move |batch: RecordBatch| {
            let (columns, helpers) = batch.columns().split_at(output.fields().len());
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            let rows = RecordBatch::try_new_with_options(Arc::clone(&output), columns.to_vec(), &options)?;
            if helpers[0].null_count() == batch.num_rows() {
                return Ok(rows);
            }
            let (tickets, quorums) = (helpers[0].as_primitive::<UInt64Type>(), helpers[1].as_primitive::<UInt32Type>());
            let passes = |(ticket, &quorum): (Option<u64>, &u32)| {
                ticket.is_none_or(|ticket| *seen.entry(ticket).and_modify(|count| *count += 1).or_insert(1) == quorum)
            };
            let passing = BooleanArray::from_iter(tickets.iter().zip(quorums.values()).map(passes));
            memory.try_resize(seen.allocation_size())?;
            Ok(filter_record_batch(&rows, &passing)?)
        };
        Ok(input.map(move |batch| batch.and_then(&mut deduplicate)).boxed())
    }
}
