//! Moves an aggregate that reads only outer columns to the query that those belong to, as SQL defines it.
//!
//! ```text
//! SELECT g, (SELECT count(*) FROM s WHERE s.k > max(r.k)) FROM r GROUP BY g
//!
//! Projection: g, (… s.k > max(outer_ref(r.k)))          Projection: g, (… s.k > outer_ref(max#1))
//!   Aggregate: groupBy=[g], aggr=[]               ──►     Aggregate: groupBy=[g], aggr=[max(r.k) AS max#1]
//! ```
//!
//! DataFusion would take `max` for an aggregate of the subquery. [`OuterAggregatePlanner`] hides it in a scalar
//! function until the outer query has been planned.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, DataFusionError, Result};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawAggregateExpr};
use datafusion::logical_expr::utils::find_out_reference_exprs;
use datafusion::logical_expr::{
    Aggregate, ColumnarValue, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility,
};

use super::decorrelator::Decorrelator;
use super::scopes::has_subquery;
use crate::compat::outer_references::{position_of, subquery_references};

/// Plans an aggregate that reads only outer columns as a call of an [`OuterAggregate`].
#[derive(Debug)]
pub struct OuterAggregatePlanner;

impl ExprPlanner for OuterAggregatePlanner {
    fn plan_aggregate(&self, written: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        let RawAggregateExpr { func, args, distinct, filter, order_by, null_treatment } = written.clone();
        let call = AggregateFunction::new_udf(func, args, distinct, filter, order_by, null_treatment);
        let call = Expr::AggregateFunction(call);
        if !call.contains_outer() || call.any_column_refs() || has_subquery(&call) {
            return Ok(PlannerResult::Original(written));
        }
        let mut operands = Vec::new();
        call.apply_children(|operand| {
            operands.push(operand.clone());
            Ok(TreeNodeRecursion::Continue)
        })?;
        let (field, signature) = (call.to_field(&DFSchema::empty())?.1, Signature::variadic_any(Volatility::Immutable));
        Ok(PlannerResult::Planned(ScalarUDF::from(OuterAggregate { call, field, signature }).call(operands)))
    }
}

/// The scalar function that hides the aggregate `call`. Its arguments are the operands of `call`, so that outer
/// references and parameters in them stay visible.
#[derive(Debug, PartialEq, Eq, Hash)]
struct OuterAggregate {
    call: Expr,
    field: FieldRef,
    signature: Signature,
}

impl OuterAggregate {
    fn of(expression: &Expr) -> Option<(&Self, &[Expr])> {
        let Expr::ScalarFunction(call) = expression else { return None };
        Some((call.func.inner().downcast_ref()?, &call.args))
    }

    fn misplaced(&self) -> DataFusionError {
        DataFusionError::Plan(format!(
            "{} reads only outer columns, and so is an aggregate of the outer query. It can stand only in a subquery \
             in the select list or HAVING, and the other outer columns there must appear in GROUP BY",
            self.field.name()
        ))
    }
}

impl ScalarUDFImpl for OuterAggregate {
    fn name(&self) -> &str {
        self.field.name()
    }

    fn schema_name(&self, _: &[Expr]) -> Result<String> {
        Ok(self.field.name().clone())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.field.data_type().clone())
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::clone(&self.field))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Err(self.misplaced())
    }
}

/// Fails if `plan` still has an [`OuterAggregate`], which is then in a place where SQL does not allow it.
pub fn check_outer_aggregates(plan: &LogicalPlan) -> Result<()> {
    let check = |part: &Expr| {
        OuterAggregate::of(part).map_or(Ok(TreeNodeRecursion::Continue), |(aggregate, _)| Err(aggregate.misplaced()))
    };
    plan.apply_with_subqueries(|node| node.apply_expressions(|expression| expression.apply(check))).map(drop)
}

impl Decorrelator {
    /// If `plan` is the select list of a query, moves the aggregates of that query's columns out of its subqueries and
    /// into its own `Aggregate`. The queries nested in it must have been rewritten first.
    pub fn hoist_outer_aggregates(&mut self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Projection(projection) = &plan else { return Ok(Transformed::no(plan)) };
        // The select list, and any windows, `HAVING` and `QUALIFY` between it and the `GROUP BY`.
        let (mut clauses, mut below) = (vec![&plan], projection.input.as_ref());
        while let LogicalPlan::Filter(_) | LogicalPlan::Window(_) = below {
            clauses.push(below);
            below = below.inputs()[0];
        }
        let (input, groups, written) = match below {
            LogicalPlan::Aggregate(aggregate) => {
                (&aggregate.input, &aggregate.group_expr[..], &aggregate.aggr_expr[..])
            }
            _ => {
                clauses.truncate(1);
                (&projection.input, &[][..], &[][..])
            }
        };
        let (mut taken, mut rewritten) = (Vec::new(), Vec::new());
        for clause in clauses {
            let mut take = |node| self.take_outer_aggregates(node, input.schema(), &mut taken);
            rewritten
                .push(clause.clone().map_subqueries(|subquery| subquery.transform_up_with_subqueries(&mut take))?.data);
        }
        let is_of_input = |column: &Column| position_of(input.schema(), column).is_some();
        let reads_input = |value: &Expr| value.any_column_refs() || subquery_references(value).iter().any(is_of_input);
        let is_grouped = matches!(below, LogicalPlan::Aggregate(_));
        if taken.is_empty() || (!is_grouped && rewritten[0].expressions().iter().any(reads_input)) {
            return Ok(Transformed::no(plan));
        }
        let grouped = Aggregate::try_new(Arc::clone(input), groups.to_vec(), [written, &taken].concat())?;
        let on_top = |below, clause: LogicalPlan| clause.with_new_exprs(clause.expressions(), vec![below]);
        rewritten.into_iter().rev().try_fold(LogicalPlan::Aggregate(grouped), on_top).map(Transformed::yes)
    }

    /// Moves the aggregates of `outer` columns from the expressions of `node` to `taken`, and refers to their results.
    fn take_outer_aggregates(
        &mut self,
        node: LogicalPlan,
        outer: &DFSchema,
        taken: &mut Vec<Expr>,
    ) -> Result<Transformed<LogicalPlan>> {
        let as_column = |part: Expr| match part {
            Expr::OuterReferenceColumn(_, column) if position_of(outer, &column).is_some() => {
                Ok(Transformed::yes(column.into()))
            }
            other => Ok(Transformed::no(other)),
        };
        let mut take = |part: Expr| {
            let Some((aggregate, operands)) = OuterAggregate::of(&part) else { return Ok(Transformed::no(part)) };
            let mut operands = operands.iter().cloned();
            let call = aggregate
                .call
                .clone()
                .map_children(|original| Ok(Transformed::yes(operands.next().unwrap_or(original))));
            let call = call.data()?.transform_up(as_column)?;
            if !call.transformed {
                return Ok(Transformed::no(part));
            }
            let name = self.new_name(aggregate.field.name());
            taken.push(call.data.alias(&name));
            Ok(Transformed::yes(Expr::OuterReferenceColumn(
                Arc::clone(&aggregate.field),
                Column::new_unqualified(name),
            )))
        };
        let names = NamePreserver::new(&node);
        node.map_expressions(|expression| {
            if find_out_reference_exprs(&expression).is_empty() {
                return Ok(Transformed::no(expression));
            }
            let name = names.save(&expression);
            Ok(expression.transform_up(&mut take)?.update_data(|hoisted| name.restore(hoisted)))
        })
    }
}
