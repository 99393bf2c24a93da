//! The nearest rows by any distance, for Arrow batches.
//!
//! The distance and the condition are DataFusion expressions, so this plans them as a `NEAREST` join of SQL is planned.
//! Each input gets a column of row numbers, which break ties and put the result in order.

use std::num::NonZeroUsize;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{Column, JoinType, Result};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::expr_rewriter::normalize_col_with_schemas_and_ambiguity_check;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::SessionConfig;

use super::arrow_join::{ArrowJoin, ROW_NUMBER, with_row_numbers};
use super::input::with_one_schema;
use super::results::{JoinBatches, JoinIndices};
use crate::functions::haversine::Haversine;
use crate::session::PrefapSessionStateBuilderExt;
use crate::sql::best_matches::BestMatches;

/// Gives each left row the right rows that are nearest to it, by any expression of both.
///
/// The inputs are as for [`ArrowJoin`]. They are called `left` and `right`, which is needed only for a name that both
/// have. The result is in the order of the left rows, each with its nearest row first. Of equally near rows, the
/// earlier one wins. A pair whose distance is NULL is no match.
///
/// ```
/// use datafusion::arrow::array::record_batch;
/// use datafusion::prelude::{abs, col};
/// use datafusion_prefap::NearestJoin;
/// # use datafusion::arrow::{self, datatypes as arrow_schema};
///
/// let homes = [record_batch!(("x", Int64, [0, 9]), ("y", Int64, [0, 9]))?];
/// let shops = [record_batch!(("x", Int64, [8, 1, 4]), ("y", Int64, [7, 2, 4]))?];
/// let blocks = abs(col("left.x") - col("right.x")) + abs(col("left.y") - col("right.y"));
///
/// let join = NearestJoin::new(blocks).with_count(2.try_into().unwrap());
/// let pairs = join.indices(&homes, &shops)?.next().unwrap()?;
/// assert_eq!(pairs.left().values(), &[0, 0, 1, 1]);
/// assert_eq!(pairs.right().values(), &[1, 2, 0, 2]);
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
#[derive(Debug, Clone)]
pub struct NearestJoin {
    distance: Expr,
    count: NonZeroUsize,
    condition: Option<Expr>,
    join_type: JoinType,
    config: SessionConfig,
}

/// The great-circle distance in metres between two places, which are given in degrees.
pub fn haversine(lat1: Expr, lon1: Expr, lat2: Expr, lon2: Expr) -> Expr {
    Haversine::udf().call(vec![lat1, lon1, lat2, lon2])
}

impl NearestJoin {
    /// A left join with the one row that has the least `distance`. For the greatest score, negate it.
    pub fn new(distance: Expr) -> Self {
        Self {
            distance,
            count: NonZeroUsize::MIN,
            condition: None,
            join_type: JoinType::Left,
            config: ArrowJoin::default_config(),
        }
    }

    /// Sets how many rows each left row gets at most.
    #[must_use]
    pub fn with_count(self, count: NonZeroUsize) -> Self {
        Self { count, ..self }
    }

    /// Sets what a pair must satisfy, such as equal keys or a greatest distance.
    #[must_use]
    pub fn with_condition(self, condition: Expr) -> Self {
        Self { condition: Some(condition), ..self }
    }

    /// Sets whether left rows without a match are kept, as in a left join, or dropped, as in an inner one.
    #[must_use]
    pub fn with_unmatched_rows(self, unmatched_rows: bool) -> Self {
        Self { join_type: if unmatched_rows { JoinType::Left } else { JoinType::Inner }, ..self }
    }

    /// Sets the most rows in a batch of the result.
    #[must_use]
    pub fn with_batch_size(self, rows: NonZeroUsize) -> Self {
        Self { config: self.config.with_batch_size(rows.get()), ..self }
    }

    /// Sets the most threads that work on this join at once.
    #[must_use]
    pub fn with_threads(self, threads: NonZeroUsize) -> Self {
        Self { config: self.config.with_target_partitions(threads.get()), ..self }
    }

    /// The joined rows: the left columns and then the right ones.
    pub fn batches(&self, left: &[RecordBatch], right: &[RecordBatch]) -> Result<JoinBatches> {
        self.run(left, right, |column| column.name != ROW_NUMBER)
    }

    /// The row numbers of the joined rows.
    pub fn indices(&self, left: &[RecordBatch], right: &[RecordBatch]) -> Result<JoinIndices> {
        Ok(JoinIndices {
            batches: self.run(left, right, |column| column.name == ROW_NUMBER)?,
            columns: [Some(0), Some(1)],
        })
    }

    fn run(&self, left: &[RecordBatch], right: &[RecordBatch], is_wanted: fn(&Column) -> bool) -> Result<JoinBatches> {
        // Resolved without the row numbers, so that an error lists the caller's columns only.
        let inputs = [table("left", left)?, table("right", right)?];
        let schemas = inputs.each_ref().map(|input| input.schema().as_ref());
        let resolve =
            |expression: &Expr| normalize_col_with_schemas_and_ambiguity_check(expression.clone(), &[&schemas], &[]);
        let [left_row, right_row] =
            ["left", "right"].map(|side| Expr::Column(Column::new(Some(side), ROW_NUMBER)).sort(true, false));

        let count = self.count.get().min(u32::MAX as usize) as u64;
        let mut join = BestMatches::by_score(self.join_type, resolve(&self.distance)?.sort(true, false), count);
        if let Some(condition) = &self.condition {
            join.filter = resolve(condition)?.and(join.filter);
        }
        join.order.push(right_row);
        let order = [vec![left_row], join.order.clone()].concat();
        let numbered = |name, batches| table(name, &with_row_numbers(batches, ROW_NUMBER)?);
        let joined = join.plan(numbered("left", left)?, numbered("right", right)?)?;
        let columns = joined.schema().columns().into_iter().filter(is_wanted).map(Expr::Column);
        let plan = LogicalPlanBuilder::from(joined).sort(order)?.project(columns)?.build()?;

        let state = SessionStateBuilder::new().with_config(self.config.clone()).with_prefap().build();
        // Planning waits for nothing, as long as Tokio's budget for the caller's task does not interrupt it.
        let plan = futures::executor::block_on(tokio::task::unconstrained(state.create_physical_plan(&plan)))?;
        Ok(JoinBatches::new(plan, state.task_ctx()))
    }
}

fn table(name: &str, batches: &[RecordBatch]) -> Result<LogicalPlan> {
    let (schema, batches) = with_one_schema(batches, name)?;
    LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(MemTable::try_new(schema, vec![batches])?)), None)?
        .build()
}
