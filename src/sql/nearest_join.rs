//! Parses and plans `JOIN … NEAREST k BY DISTANCE`, with the meaning that DuckDB gives it.
//!
//! DataFusion's parser does not know the clause. So its keywords are first replaced with the start of an `ON` clause,
//! and the parser itself finds where the expression ends:
//!
//! ```text
//! JOIN s APPROX NEAREST 3 BY DISTANCE abs(r.x - s.x)      ──►      JOIN s ON marker(3, false) OR abs(r.x - s.x)
//! ```

use std::fmt::Display;

use datafusion::common::{DataFusionError, JoinType, Result, not_impl_err};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::utils::{find_aggregate_exprs, find_window_exprs};
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, JoinConstraint, JoinOperator, TableFactor, TableWithJoins,
};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::asof::parenthesized;
use super::best_matches::BestMatches;
use super::tokens::Tokens;
use crate::compat::outer_references::is_correlated;

/// The syntax of the join, for error messages.
const USAGE: &str =
    "Write: l [INNER | LEFT] JOIN r [APPROX | EXACT] NEAREST [k] BY {DISTANCE | SIMILARITY} expression, without ON";

/// The name of the call that stands for the keywords. Its arguments are k, and whether greater values are better.
const MARKER: &str = "prefap_nearest_by";

pub fn malformed(fault: impl Display) -> DataFusionError {
    DataFusionError::Plan(format!("{fault}. {USAGE}"))
}

/// Puts each `NEAREST` clause into a form that can be parsed. Returns whether there is one.
pub fn mark_nearest_joins(tokens: &mut Tokens) -> Result<bool> {
    let mut has_any = false;
    for nearest in tokens.positions_of("NEAREST") {
        let (count, by) = match tokens.get(nearest + 1) {
            Some(Token::Number(count, _)) => (count.as_str(), nearest + 2),
            _ => ("1", nearest + 1),
        };
        if !tokens.is(by, "BY") {
            continue;
        }
        let Some(count) = count.parse::<u32>().ok().filter(|&count| count > 0) else {
            return Err(malformed(format_args!("NEAREST takes a whole number from 1 to {}, not {count}", u32::MAX)));
        };
        if !tokens.is(by + 1, "DISTANCE") && !tokens.is(by + 1, "SIMILARITY") {
            return Err(malformed("NEAREST … BY must be followed by DISTANCE or SIMILARITY"));
        }
        let first =
            if tokens.is(nearest - 1, "APPROX") || tokens.is(nearest - 1, "EXACT") { nearest - 1 } else { nearest };
        tokens.replace(first, by + 1, format!("ON {MARKER}({count}, {}) OR", tokens.is(by + 1, "SIMILARITY")));
        has_any = true;
    }
    Ok(has_any)
}

/// The arguments of the marker at the start of `condition`.
fn marker_of(condition: &ast::Expr) -> Option<(u64, bool)> {
    match condition {
        ast::Expr::BinaryOp { left, op: BinaryOperator::Or, .. } => marker_of(left),
        ast::Expr::Function(call) if call.name.to_string() == MARKER => {
            let arguments = call.args.to_string();
            let (count, is_descending) = arguments.trim_matches(['(', ')']).split_once(", ")?;
            Some((count.parse().ok()?, is_descending.parse().ok()?))
        }
        _ => None,
    }
}

/// The `ON` clause of `join`, with the type of the join if `NEAREST` allows that.
fn condition_of(join: &ast::Join) -> Option<(&ast::Expr, Option<JoinType>)> {
    use JoinOperator::*;
    let (constraint, join_type) = match &join.join_operator {
        Join(on) | Inner(on) => (on, Some(JoinType::Inner)),
        Left(on) | LeftOuter(on) => (on, Some(JoinType::Left)),
        Right(on)
        | RightOuter(on)
        | FullOuter(on)
        | CrossJoin(on)
        | Semi(on)
        | LeftSemi(on)
        | RightSemi(on)
        | Anti(on)
        | LeftAnti(on)
        | RightAnti(on)
        | StraightJoin(on)
        | AsOf { constraint: on, .. } => (on, None),
        _ => return None,
    };
    if let JoinConstraint::On(condition) = constraint { Some((condition, join_type)) } else { None }
}

pub fn is_nearest(join: &ast::Join) -> bool {
    condition_of(join).is_some_and(|(condition, _)| marker_of(condition).is_some())
}

/// Plans a parenthesized chain of joins whose last one has a `NEAREST` clause. [`super::statement`] adds the parentheses.
#[derive(Debug)]
pub struct NearestPlanner;

impl RelationPlanner for NearestPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let TableFactor::NestedJoin { table_with_joins: joins, alias } = &mut relation else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let Some(join) = joins.joins.pop_if(|join| is_nearest(join)) else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let Some((ast::Expr::BinaryOp { left: marker, right: score, .. }, Some(join_type))) = condition_of(&join)
        else {
            return Err(malformed("only an inner or a left join can be NEAREST"));
        };
        let Some((count, is_descending)) = marker_of(marker).filter(|_| matches!(**marker, ast::Expr::Function(_)))
        else {
            return Err(malformed("an expression with OR must be in parentheses after NEAREST"));
        };
        let left = context.plan(parenthesized(TableWithJoins::clone(joins)))?;
        let right = context.plan(join.relation.clone())?;
        if is_correlated(&right) {
            return not_impl_err!(
                "the right table of a NEAREST join cannot read the row of an outer query; use LATERAL"
            );
        }
        let score = context.sql_to_expr(ast::Expr::clone(score), &left.schema().join(right.schema())?)?;
        if !find_aggregate_exprs([&score]).is_empty() || !find_window_exprs([&score]).is_empty() {
            return Err(malformed("the expression of NEAREST cannot have an aggregate or a window function"));
        }
        let plan = BestMatches::by_score(join_type, score.sort(!is_descending, false), count).plan(left, right)?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.take()))))
    }
}
