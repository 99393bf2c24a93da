//! The top-k reducer of the group join: emits the first k matches of each group, as joined rows.
//!
//! The join's top-k search does most of the work, and usually all of it. Its rows are only candidates if
//!
//! - it is not final, because it has several disjuncts, keeps ties or knows only the start of the order;
//! - the keys repeat, so that a group has the top k of several rows;
//! - or the ranks themselves are needed.
//!
//! The candidates are then ranked within their groups. If the keys repeat, the outer rows are first repartitioned by
//! them, so that each partition has whole groups.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::{Partitioning, execute_stream};

use super::first_rows::TopKPerGroup;
use super::rank_partition::RankPartition;
use super::unique_keys::{Keys, check_keys, with_row_ids};
use crate::column_mapping::ColumnMapping;
use crate::condition::infallible::is_infallible;
use crate::expressions::{RowExpr, column_at, map_columns};
use crate::operators::batches::parts::StreamParts;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::{plan_of_partitions, repartitioned};
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::rows_to_rank;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::plan::group::{GroupJoin, GroupTopK};
use crate::operators::join::read::ahead::ReadAhead;
use crate::side::Side;

/// Checks the keys of the `outer` rows, and returns a stream of whole groups for each partition that gets any.
pub async fn in_whole_groups(
    group: &GroupJoin,
    mut outer: ReadAhead,
    budget: &Budget,
) -> Result<(Keys, Vec<SendableRecordBatchStream>)> {
    let keys = match outer.read_up_to(usize::MAX).await? {
        true => check_keys(&group.keys, outer.batches(), budget).await?,
        false if group.keys.iter().all(|key| is_infallible(key, outer.schema())) => Keys::Repeating,
        false => Keys::Failing,
    };
    let by_keys = Partitioning::Hash(group.keys.clone(), budget.partitions);
    let streams = match keys {
        Keys::Unique => outer.into_shares(budget.partitions, budget.partitions, &budget.task)?,
        Keys::Repeating | Keys::WithinBatches => repartitioned(outer.into_partitions(), by_keys, &budget.task)?,
        Keys::Failing => vec![execute_stream(plan_of_partitions(outer.into_partitions())?, Arc::clone(&budget.task))?],
    };
    Ok((keys, streams))
}

/// The step that ranks the candidates of one partition.
pub struct CandidateRanking {
    /// The join that finds the candidates. Its output also has the columns that the keys and the order read.
    pub context: Arc<JoinContext>,
    partition: RankPartition,
    row_ids: Vec<usize>,
}

impl CandidateRanking {
    /// `None` if the search emits exactly the wanted rows. `schema` is that of the output.
    pub fn new(
        context: &JoinContext,
        group: &GroupJoin,
        top_k: &GroupTopK,
        keys: Keys,
        schema: SchemaRef,
    ) -> Result<Option<Self>> {
        if top_k.search.is_final && keys == Keys::Unique && top_k.rank.is_none() {
            return Ok(None);
        }
        let output = &context.join.output;
        let (mut fields, mut columns) = (output.schema.fields().to_vec(), output.columns.clone());
        let mut append = |RowExpr { expression, mapping }: &RowExpr| -> Result<PhysicalExprRef> {
            let first = columns.len();
            fields.extend(mapping.schema.fields().iter().cloned());
            columns.extend(mapping.columns.iter().cloned());
            map_columns(expression, |column| Arc::new(Column::new(column.name(), first + column.index())))
        };
        let outer = ColumnMapping::of_side(Side::Right, &context.join.inputs.right);
        let groups = group.keys.iter().map(|key| append(&RowExpr::new(key, &outer)?)).collect::<Result<Vec<_>>>()?;
        let order = top_k.order.iter().map(|(key, options)| Ok(PhysicalSortExpr::new(append(key)?, *options)));
        let mut order = order.collect::<Result<Vec<_>>>()?;
        // Without an order any row may come first, so a key stands in as the sort key.
        order.extend(groups.first().filter(|_| order.is_empty()).cloned().map(PhysicalSortExpr::new_default));

        let spec = TopKPerGroup {
            groups,
            order,
            count: top_k.search.count,
            ties_share_ranks: top_k.ties_share_ranks,
            columns: (0..output.columns.len()).map(|column| column_at(&output.schema, column)).collect(),
            schema,
        };
        let output = ColumnMapping { schema: Arc::new(Schema::new(fields)), columns };
        Ok(Some(Self {
            context: Arc::new(context.with_join(JoinDefinition { output, ..context.join.clone() })),
            partition: RankPartition::new(spec, &context.budget),
            row_ids: group.uniqueness.row_ids().to_vec(),
        }))
    }

    /// Ranks what `candidates_of` finds for the `outer` rows. If those can be `joined_in_parts`, only the candidates of
    /// one part are held at a time.
    pub async fn run(
        &self,
        outer: SendableRecordBatchStream,
        joined_in_parts: bool,
        candidates_of: impl Fn(SendableRecordBatchStream) -> SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let parts = StreamParts::new(with_row_ids(outer, &self.row_ids, 0), self.context.join.probe_is_unbounded);
        let rows = if joined_in_parts { rows_to_rank(self.partition.spec.count) } else { usize::MAX };
        while let Some(part) = parts.next(rows).await? {
            self.partition.run(candidates_of(part), sender).await?;
        }
        Ok(())
    }
}
