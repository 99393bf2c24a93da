//! Plans `ASOF JOIN`, with the meaning that DataFusion 56 gives it.
//!
//! Each left row gets its nearest match on the right, or NULLs. [`super::best_matches`] shows the plan.

use std::fmt::Display;

use datafusion::common::{Column, DFSchema, DataFusionError, JoinConstraint, JoinType, Result, not_impl_err};
use datafusion::logical_expr::binary::BinaryTypeCoercer;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::sql::sqlparser::ast::{self, JoinOperator, TableFactor, TableWithJoins};

use super::best_matches::BestMatches;
use crate::algorithm::encode::types::value_type;
use crate::compat::outer_references::is_correlated;
use crate::expressions::is_inequality;

/// The syntax of the join, for error messages.
pub const USAGE: &str = "Write: l ASOF JOIN r MATCH_CONDITION (l.t >= r.t) [ON l.k = r.k AND ... | USING (k, ...)], \
    with >=, >, <= or <. It keeps every left row";

/// Plans a parenthesized chain of joins whose last one is an as-of join.
///
/// DataFusion shows a `RelationPlanner` only table factors, and a join is one only in parentheses. [`super::statement`]
/// adds them.
#[derive(Debug)]
pub struct AsOfPlanner;

impl RelationPlanner for AsOfPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let TableFactor::NestedJoin { table_with_joins: joins, alias } = &mut relation
            && let Some(ast::Join {
                relation: right,
                join_operator: JoinOperator::AsOf { match_condition, constraint },
                ..
            }) = joins.joins.pop_if(|join| is_as_of(join))
        {
            let left = context.plan(parenthesized(TableWithJoins::clone(joins)))?;
            let right = context.plan(right)?;
            let plan = plan_join([left, right], match_condition, constraint, context)?;
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.take()))));
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

pub fn is_as_of(join: &ast::Join) -> bool {
    matches!(join.join_operator, JoinOperator::AsOf { .. })
}

pub fn parenthesized(joins: TableWithJoins) -> TableFactor {
    TableFactor::NestedJoin { table_with_joins: Box::new(joins), alias: None }
}

fn malformed(fault: impl Display) -> DataFusionError {
    DataFusionError::Plan(format!("{fault}. {USAGE}"))
}

fn plan_join(
    [left, right]: [LogicalPlan; 2],
    condition: ast::Expr,
    constraint: ast::JoinConstraint,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    let (inputs, both) = ([left.schema().as_ref(), right.schema()], left.schema().join(right.schema())?);
    if is_correlated(&right) {
        // With Prefap switched off, DataFusion would pull its filter up to where the match is already chosen.
        return not_impl_err!("the right table of an ASOF JOIN cannot read the row of an outer query; use LATERAL");
    }
    let written = condition.to_string();
    let condition = context.sql_to_expr(condition, &both)?;
    let order = match &condition {
        Expr::BinaryExpr(BinaryExpr { left, op, right })
            if is_inequality(*op) && has_a_side_each(left, right, inputs) =>
        {
            as_compared(left, *op, right, &both)?.sort(matches!(op, Operator::Lt | Operator::LtEq), false)
        }
        _ => {
            let wanted = "one comparison of a value of the left table with a value of the right table, in that order";
            return Err(malformed(format_args!("MATCH_CONDITION must be {wanted}, not {written}")));
        }
    };
    let (on, kind) = match constraint {
        ast::JoinConstraint::None => (Vec::new(), JoinConstraint::On),
        ast::JoinConstraint::On(on) => (equalities(context.sql_to_expr(on, &both)?, inputs)?, JoinConstraint::On),
        ast::JoinConstraint::Using(names) => {
            let keys = names.iter().map(|name| shared_column(name, [&left, &right], context));
            (keys.collect::<Result<_>>()?, JoinConstraint::Using)
        }
        ast::JoinConstraint::Natural => return Err(malformed("an ASOF JOIN cannot be NATURAL")),
    };

    // `IS TRUE` keeps the condition from the piecewise merge join, which loses rows with a NULL key.
    let filter = condition.is_true();
    BestMatches { join_type: JoinType::Left, equalities: (on, kind), filter, order: vec![order], count: 1 }
        .plan(left, right)
}

/// The sort key that orders `right` as the comparison with `left` does. Of the casts that coercion may add, only one to
/// or from a string changes the order.
fn as_compared(left: &Expr, operator: Operator, right: &Expr, schema: &DFSchema) -> Result<Expr> {
    let (left_type, right_type) = (left.get_type(schema)?, right.get_type(schema)?);
    match BinaryTypeCoercer::new(&left_type, &operator, &right_type).get_input_types() {
        Ok((_, common)) if value_type(&common).is_string() != value_type(&right_type).is_string() => {
            right.clone().cast_to(&common, schema)
        }
        _ => Ok(right.clone()),
    }
}

/// Whether `first` reads only the left input and `second` only the right. Neither may be constant or volatile.
fn has_a_side_each(first: &Expr, second: &Expr, inputs: [&DFSchema; 2]) -> bool {
    [first, second].into_iter().zip(inputs).all(|(value, input)| {
        let columns = value.column_refs();
        !columns.is_empty() && columns.iter().all(|column| input.has_column(column)) && !value.is_volatile()
    })
}

/// The equijoin keys of an `ON` clause, as pairs of left and right. Any other conjunct is an error.
fn equalities(on: Expr, inputs: [&DFSchema; 2]) -> Result<Vec<(Expr, Expr)>> {
    let equality = |test: Expr| match test {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if has_a_side_each(&left, &right, inputs) => {
            Ok((*left, *right))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if has_a_side_each(&right, &left, inputs) => {
            Ok((*right, *left))
        }
        other => {
            let other = other.human_display();
            Err(malformed(format_args!("the ON of an ASOF JOIN takes equalities between its two tables, not {other}")))
        }
    };
    split_conjunction_owned(on).into_iter().map(equality).collect()
}

/// The left and the right column for one name in `USING`.
fn shared_column(
    name: &ast::ObjectName,
    inputs: [&LogicalPlan; 2],
    context: &dyn RelationPlannerContext,
) -> Result<(Expr, Expr)> {
    let [ast::ObjectNamePart::Identifier(column)] = &name.0[..] else {
        return Err(malformed(format_args!("USING takes the names of columns without their table, not {name}")));
    };
    let column = Column::from_name(context.normalize_ident(column.clone()));
    // After an earlier `USING`, an input has the name twice, and the bare name means the first.
    let [left, right] = inputs.map(|input| normalize_col(Expr::Column(column.clone()), input));
    Ok((left?, right?))
}
