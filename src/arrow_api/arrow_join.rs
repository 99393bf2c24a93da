//! Joins of Arrow batches, for callers that have no session and no async runtime.
//!
//! `batches` plans a `NestedLoopJoinExec`, or a `HashJoinExec` if there are equalities, for the optimizer to replace.
//! `indices` adds a column of row numbers to each input, and projects only those.

use std::num::NonZeroUsize;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{JoinType, Result, plan_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::joins::{HashJoinExecBuilder, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::SessionConfig;

use super::input::source;
use super::join_condition::JoinCondition;
use super::results::{JoinBatches, JoinIndices};
use crate::expressions::column_at;
use crate::optimizer::rule::PrefapRule;
use crate::options::PrefapOptions;
use crate::plan::Plan;

/// An inequality join of Arrow batches. It needs no session and no async runtime.
///
/// Each input is one or more batches with the same schema; for an input without rows,
/// pass [`RecordBatch::new_empty`]. The work is done on a pool of background threads,
/// as the results are read.
///
/// ```
/// use datafusion::arrow::array::record_batch;
/// use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType};
/// # use datafusion::arrow::{self, datatypes as arrow_schema};
///
/// let readings = [record_batch!(("value", Int32, [5, 12, 30]))?];
/// let bands = [record_batch!(("low", Int32, [0, 10]), ("high", Int32, [10, 20]))?];
/// let within = JoinCondition::new("value", Comparison::GtEq, "low").and("value", Comparison::Lt, "high");
/// let join = ArrowJoin::new(within, JoinType::Inner);
///
/// let mut rows = 0;
/// for batch in join.batches(&readings, &bands)? {
///     rows += batch?.num_rows();
/// }
/// assert_eq!(rows, 2);
///
/// for pairs in join.indices(&readings, &bands)? {
///     let pairs = pairs?;
///     assert_eq!(pairs.left(), pairs.right());
/// }
///
/// assert_eq!(join.match_counts(&readings, &bands)?.values(), &[1, 1, 0]);
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
///
/// # Errors
///
/// A join fails before it starts if an input has no batches or batches of different
/// types, if a column of the condition is missing, or if two columns cannot be compared.
#[derive(Debug, Clone)]
pub struct ArrowJoin {
    pub(super) condition: JoinCondition,
    pub(super) join_type: JoinType,
    pub(super) config: SessionConfig,
}

impl ArrowJoin {
    /// A join on `condition`, on all cores and with batches of up to 8,192 rows.
    pub fn new(condition: JoinCondition, join_type: JoinType) -> Self {
        Self { condition, join_type, config: Self::default_config() }
    }

    pub(super) fn default_config() -> SessionConfig {
        SessionConfig::new().with_option_extension(PrefapOptions::default())
    }

    /// Sets the most rows in a batch of the result.
    #[must_use]
    pub fn with_batch_size(mut self, rows: NonZeroUsize) -> Self {
        self.config = self.config.with_batch_size(rows.get());
        self
    }

    /// Sets the most threads that work on this join at once.
    #[must_use]
    pub fn with_threads(mut self, threads: NonZeroUsize) -> Self {
        self.config = self.config.with_target_partitions(threads.get());
        self
    }

    /// Changes a setting, with the name and the values that `SET` takes.
    ///
    /// ```
    /// # use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType};
    /// let join = ArrowJoin::new(JoinCondition::new("a", Comparison::LtEq, "b"), JoinType::Inner)
    ///     .with_setting("prefap.strategy", "paper")?
    ///     .with_setting("prefap.partitions", "5")?;
    /// assert!(join.with_setting("prefap.strategy", "fastest").is_err());
    /// # Ok::<(), datafusion::error::DataFusionError>(())
    /// ```
    pub fn with_setting(mut self, name: &str, value: &str) -> Result<Self> {
        self.config.options_mut().set(name, value)?;
        Ok(self)
    }

    /// The joined rows: the left columns and then the right ones, as far as the join type has them.
    pub fn batches(&self, left: &[RecordBatch], right: &[RecordBatch]) -> Result<JoinBatches> {
        self.run(self.join(source(left, "left")?, source(right, "right")?, self.join_type)?)
    }

    /// The row numbers of the joined rows. A mark join has none, and gives an error.
    pub fn indices(&self, left: &[RecordBatch], right: &[RecordBatch]) -> Result<JoinIndices> {
        use JoinType::*;
        let columns = match self.join_type {
            Inner | Left | Right | Full => [Some(0), Some(1)],
            LeftSemi | LeftAnti => [Some(0), None],
            RightSemi | RightAnti => [None, Some(0)],
            LeftMark | RightMark => return plan_err!("a mark join has no pairs of rows; use a semi or an anti join"),
        };
        let numbers = self.join_row_numbers(left, right, self.join_type)?;
        Ok(JoinIndices { batches: self.run(numbers)?, columns })
    }

    /// A join whose columns are the row numbers of each side that the join type gives.
    fn join_row_numbers(&self, left: &[RecordBatch], right: &[RecordBatch], join_type: JoinType) -> Result<Plan> {
        let (join, numbers) = self.numbered_join(left, right, join_type)?;
        let columns = numbers.into_iter().enumerate().map(|(side, column)| (column, format!("{ROW_NUMBER}{side}")));
        Ok(Arc::new(ProjectionExec::try_new(columns, join)?))
    }

    /// Joins the inputs with a last column of row numbers each. Also returns those of the two that are in the output.
    pub(super) fn numbered_join(
        &self,
        left: &[RecordBatch],
        right: &[RecordBatch],
        join_type: JoinType,
    ) -> Result<(Plan, Vec<PhysicalExprRef>)> {
        // Checked first, so that an error lists the caller's columns only.
        self.join(source(left, "left")?, source(right, "right")?, join_type)?;
        let numbered = |batches, side| source(&with_row_numbers(batches, &format!("{ROW_NUMBER}{side}"))?, side);
        let join = self.join(numbered(left, "left")?, numbered(right, "right")?, join_type)?;
        let schema = join.schema();
        let numbers = schema.fields().iter().enumerate().filter(|(_, field)| field.name().starts_with(ROW_NUMBER));
        let numbers = numbers.map(|(index, _)| column_at(&schema, index)).collect();
        Ok((join, numbers))
    }

    /// The join as DataFusion would plan it, for the optimizer to work on.
    pub(super) fn join(&self, left: Plan, right: Plan, join_type: JoinType) -> Result<Plan> {
        let (on, filter) = self.condition.resolve(&left.schema(), &right.schema())?;
        if on.is_empty() {
            return Ok(Arc::new(NestedLoopJoinExec::try_new(left, right, Some(filter), &join_type, None)?));
        }
        let builder = HashJoinExecBuilder::new(left, right, on, join_type).with_filter(Some(filter));
        builder.with_partition_mode(PartitionMode::Auto).build_exec()
    }

    /// Runs DataFusion's physical optimizer with Prefap's rules. Also returns the context to execute the plan in.
    pub(super) fn optimize(&self, plan: Plan) -> Result<(Plan, Arc<TaskContext>)> {
        let mut rules = PhysicalOptimizer::new().rules;
        PrefapRule::install(&mut rules);
        let plan = rules.iter().try_fold(plan, |plan, rule| rule.optimize(plan, self.config.options()))?;
        Ok((plan, Arc::new(TaskContext::default().with_session_config(self.config.clone()))))
    }

    pub(super) fn run(&self, plan: Plan) -> Result<JoinBatches> {
        let (plan, context) = self.optimize(plan)?;
        Ok(JoinBatches::new(plan, context))
    }
}

pub(super) const ROW_NUMBER: &str = "__prefap_row_";

pub(super) fn with_row_numbers(batches: &[RecordBatch], name: &str) -> Result<Vec<RecordBatch>> {
    let mut next = 0;
    let number = |batch: &RecordBatch| {
        let (schema, mut columns, rows) = batch.clone().into_parts();
        columns.push(Arc::new(UInt64Array::from_iter_values(next..next + rows as u64)));
        next += rows as u64;
        let fields = [&schema.fields()[..], &[Arc::new(Field::new(name, DataType::UInt64, false))]].concat();
        Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
    };
    batches.iter().map(number).collect()
}
