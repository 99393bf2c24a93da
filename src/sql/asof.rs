//! Plans `ASOF JOIN`, with the meaning that DataFusion 56 gives it, or without `MATCH_CONDITION`, that of DuckDB.
//!
//! Each left row gets its nearest match on the right. [`super::best_matches`] shows the plan.

use std::fmt::Display;

use datafusion::common::{Column, DFSchema, DataFusionError, JoinConstraint, JoinType, Result, not_impl_err};
use datafusion::logical_expr::binary::BinaryTypeCoercer;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::lit;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::sql::sqlparser::ast::{self, JoinOperator, TableFactor, TableWithJoins};

use super::asof_syntax::marked_type;
use super::best_matches::{BestMatches, comparisons_in};
use crate::algorithm::encode::types::value_type;
use crate::compat::outer_references::is_correlated;
use crate::expressions::is_inequality;

/// The syntax of the join, for error messages.
pub const USAGE: &str = "Write: l ASOF JOIN r MATCH_CONDITION (l.t >= r.t) [ON l.k = r.k AND ... | USING (k, ...)], \
    with >=, >, <= or <, which keeps every left row. Or write: l ASOF [LEFT] JOIN r ON l.t >= r.t [AND ...]";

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
    let marked = marked_type(&condition);
    let (mut on, mut kind, mut conjuncts) = (Vec::new(), JoinConstraint::On, Vec::new());
    let mut clause = ("MATCH_CONDITION", condition.to_string());
    match constraint {
        ast::JoinConstraint::None => {}
        ast::JoinConstraint::On(written) => {
            if marked.is_some() {
                clause = ("the ON of an ASOF JOIN", written.to_string());
            }
            conjuncts = comparisons_in(context.sql_to_expr(written, &both)?);
        }
        ast::JoinConstraint::Using(names) => {
            on = names.iter().map(|name| shared_column(name, [&left, &right], context)).collect::<Result<_>>()?;
            kind = JoinConstraint::Using;
            conjuncts.extend(marked.and_then(|_| on.pop()).map(|(left, right)| left.gt_eq(right)));
        }
        ast::JoinConstraint::Natural => return Err(malformed("an ASOF JOIN cannot be NATURAL")),
    }
    let mut candidates = conjuncts.len();
    if marked.is_none() {
        let own = comparisons_in(context.sql_to_expr(condition, &both)?);
        (candidates, conjuncts) = (own.len(), [own, conjuncts].concat());
    }
    // A tolerance such as `l.t <= r.t + 5` is an inequality too, but not one between two columns.
    let inequalities = conjuncts[..candidates]
        .iter()
        .filter_map(|test| left_first(test, inputs))
        .filter(|(_, operator, _)| is_inequality(*operator));
    let computed = |(first, _, second): &(&Expr, Operator, &Expr)| {
        [first, second].iter().filter(|value| value.try_as_col().is_none()).count()
    };
    let Some((first, operator, second)) = inequalities.min_by_key(computed) else {
        let wanted = "an inequality between a value of the left table and one of the right table";
        return Err(malformed(format_args!("{} must have {wanted}, but is {}", clause.0, clause.1)));
    };
    let order =
        as_compared(first, operator, second, &both)?.sort(matches!(operator, Operator::Lt | Operator::LtEq), false);
    let mut filters = Vec::new();
    for test in &conjuncts {
        match left_first(test, inputs) {
            Some((first, Operator::Eq, second)) if kind == JoinConstraint::On => {
                on.push((first.clone(), second.clone()))
            }
            // `IS TRUE` keeps the condition from the piecewise merge join, which loses rows with a NULL key.
            Some(_) if filters.is_empty() => filters.push(test.clone().is_true()),
            _ => filters.push(test.clone()),
        }
    }
    let (join_type, filter) = (marked.unwrap_or(JoinType::Left), conjunction(filters).unwrap_or(lit(true)));
    BestMatches { join_type, equalities: (on, kind), filter, order: vec![order], count: 1 }.plan(left, right)
}

/// `test` as a comparison of a value of the left input with one of the right, if it is one.
fn left_first<'a>(test: &'a Expr, inputs: [&DFSchema; 2]) -> Option<(&'a Expr, Operator, &'a Expr)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = test else { return None };
    [(&**left, *op, &**right), (right, op.swap()?, left)]
        .into_iter()
        .find(|(first, _, second)| has_a_side_each(first, second, inputs))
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
