//! Aggregates over the matches of each left row, for Arrow batches.
//!
//! The plan is an aggregate by left row number over an inner join, which the optimizer turns into a group join. Its
//! rows are then put in the order of the left input. One that is missing gets the aggregates of no rows:
//!
//! ```text
//! the group join emits           the result
//! row  count  sum                count  sum
//! 2    1      7                  2      9
//! 0    2      9                  0      NULL
//!                                1      7
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array};
use arrow::compute::interleave;
use arrow::datatypes::{Int64Type, Schema, UInt64Type};
use datafusion::common::{DFSchema, JoinType, Result, plan_err};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::aggregate::{LoweredAggregate, LoweredAggregateBuilder};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};

use super::arrow_join::ArrowJoin;
use super::input::source;
use crate::output::kernels::detach;
use crate::plan::Plan;

impl ArrowJoin {
    /// For each left row, the given `aggregates` of the right rows that it matches, whatever the join type.
    ///
    /// The result has a column for each aggregate, and its rows are in the order of the left input. A left row without
    /// a match has a count of 0, and NULL for most others. An aggregate is any of DataFusion's or your own, and may
    /// read both inputs. They are called `left` and `right`, which is needed only for a name that both have.
    ///
    /// ```
    /// use datafusion::arrow::array::record_batch;
    /// use datafusion::functions_aggregate::expr_fn::{max, sum};
    /// use datafusion::prelude::col;
    /// use datafusion_prefap::{ArrowJoin, JoinCondition, JoinType};
    /// # use datafusion::arrow::{self, datatypes as arrow_schema};
    ///
    /// let trades = [record_batch!(("t", Int64, [10, 50]), ("price", Int64, [100, 200]))?];
    /// let quotes = [record_batch!(("t", Int64, [7, 9]), ("price", Int64, [101, 103]), ("size", Int64, [5, 2]))?];
    /// let slippage = sum((col("right.price") - col("left.price")) * col("size"));
    ///
    /// let join = ArrowJoin::new(JoinCondition::within("t", "t", 5, 0), JoinType::Left);
    /// let found = join.aggregates(&trades, &quotes, &[slippage.alias("slippage"), max(col("size")).alias("most")])?;
    /// assert_eq!(found, record_batch!(("slippage", Int64, [Some(11), None]), ("most", Int64, [Some(5), None]))?);
    /// # Ok::<(), datafusion::error::DataFusionError>(())
    /// ```
    pub fn aggregates(&self, left: &[RecordBatch], right: &[RecordBatch], aggregates: &[Expr]) -> Result<RecordBatch> {
        if aggregates.is_empty() {
            return plan_err!("at least one aggregate is needed");
        }
        let (pairs, numbers) = self.numbered_join(left, right, JoinType::Inner)?;
        let lower_all = |join: &Plan| -> Result<Vec<_>> {
            let named = |side: usize, name| DFSchema::try_from_qualified_schema(name, &join.children()[side].schema());
            let names = Arc::new(named(0, "left")?.join(&named(1, "right")?)?);
            aggregates.iter().map(|aggregate| self.lower(aggregate, &names, &join.schema())).collect()
        };
        // Checked without the row numbers first, so that an error lists the caller's columns only.
        lower_all(&self.join(source(left, "left")?, source(right, "right")?, JoinType::Inner)?)?;
        self.by_left_row(left, (Arc::clone(&pairs), &numbers[0]), lower_all(&pairs)?)
    }

    /// For each left row, the number of right rows that it matches, whatever the join type.
    ///
    /// No pairs are produced, so the time follows the inputs and not the counts.
    pub fn match_counts(&self, left: &[RecordBatch], right: &[RecordBatch]) -> Result<UInt64Array> {
        let (pairs, numbers) = self.numbered_join(left, right, JoinType::Inner)?;
        let count = self.lower(&count_all(), &Arc::new(DFSchema::empty()), &pairs.schema())?;
        let counts = self.by_left_row(left, (pairs, &numbers[0]), vec![count])?;
        Ok(counts.column(0).as_primitive::<Int64Type>().unary(i64::cast_unsigned))
    }

    /// Does for one `aggregate` what DataFusion's analyzer, simplifier and physical planner would.
    fn lower(&self, aggregate: &Expr, names: &Arc<DFSchema>, pairs: &Schema) -> Result<LoweredAggregate> {
        let (name, call) = (aggregate.schema_name().to_string(), aggregate.clone().unalias_nested().data);
        if !matches!(call, Expr::AggregateFunction(_)) {
            return plan_err!("{call} is not a call of an aggregate function");
        }
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(names))
            .with_config_options(Arc::clone(self.config.options()))
            .with_current_time();
        let simplifier = ExprSimplifier::new(context.build());
        let call = simplifier.simplify(simplifier.coerce(call, names)?)?.alias(name);
        LoweredAggregateBuilder::new(&call, names, pairs, &ExecutionProps::new(), &PhysicalPlanningContext::default())
            .build()
    }

    /// Aggregates `pairs` by the left `row` number, and returns a row for each of `left`.
    fn by_left_row(
        &self,
        left: &[RecordBatch],
        (pairs, row): (Plan, &PhysicalExprRef),
        aggregates: Vec<LoweredAggregate>,
    ) -> Result<RecordBatch> {
        let (functions, filters): (Vec<_>, Vec<_>) =
            aggregates.into_iter().map(|lowered| (lowered.aggregate, lowered.filter)).unzip();
        let (keys, schema) = (PhysicalGroupBy::new_single(vec![(Arc::clone(row), "row".to_owned())]), pairs.schema());
        let phase = |mode, keys, input| {
            AggregateExec::try_new(mode, keys, functions.clone(), filters.clone(), input, Arc::clone(&schema))
        };
        let partial = Arc::new(phase(AggregateMode::Partial, keys.clone(), pairs)?);
        let batches = self.run(Arc::new(phase(AggregateMode::FinalPartitioned, keys.as_final(), partial)?))?;
        let (fields, batches) = (batches.schema().fields()[1..].to_vec(), batches.collect::<Result<Vec<_>>>()?);

        // As (batch, row in it). An extra batch holds the aggregates of no rows.
        let unmatched = (batches.len(), 0);
        let mut places = vec![unmatched; left.iter().map(RecordBatch::num_rows).sum()];
        for (position, batch) in batches.iter().enumerate() {
            for (offset, &row) in batch.column(0).as_primitive::<UInt64Type>().values().iter().enumerate() {
                places[row as usize] = (position, offset);
            }
        }
        let needs_extra = batches.is_empty() || places.contains(&unmatched);
        let column = |position: usize| -> Result<ArrayRef> {
            let of_no_rows =
                || functions[position].create_accumulator()?.evaluate()?.cast_to(fields[position].data_type());
            let extra = needs_extra.then(|| of_no_rows()?.to_array()).transpose()?;
            let parts = batches.iter().map(|batch| batch.column(position + 1)).chain(&extra);
            Ok(detach(interleave(&Vec::from_iter(parts.map(AsRef::<dyn Array>::as_ref)), &places)?))
        };
        let columns = (0..fields.len()).map(column).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
    }
}
