//! What DataFusion's SQL planner refuses to do with a gap between two times, before any rule could see it.
//!
//! That is `-(a - b)`, and comparing a gap with a text or a difference of dates with an interval.

use std::ops::ControlFlow;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DataFusionError, Result, ScalarValue};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, cast, lit};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, UnaryOperator, VisitorMut};

/// Whether `error` is the SQL planner's refusal of `-(a - b)`.
pub fn refuses_negated_gap(error: &DataFusionError) -> bool {
    error.iter().filter_map(DataFusionError::diagnostic).any(|own| own.message.starts_with("- cannot be used with Dur"))
}

/// Spells each negation as a binary operator, since only those are shown to an [`ExprPlanner`].
pub struct Negations;

fn negation() -> BinaryOperator {
    BinaryOperator::Custom("-".to_owned())
}

impl VisitorMut for Negations {
    type Break = ();

    fn post_visit_expr(&mut self, expression: &mut ast::Expr) -> ControlFlow<()> {
        if let ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } = expression
            && !matches!(**expr, ast::Expr::Value(_) | ast::Expr::Interval(_))
        {
            let zero = Box::new(ast::Expr::value(ast::Value::Number("0".to_owned(), false)));
            let negated = ast::Expr::BinaryOp { left: zero, op: negation(), right: expr.clone() };
            *expression = ast::Expr::Nested(Box::new(negated));
        }
        ControlFlow::Continue(())
    }
}

/// Plans the [`Negations`], and the comparisons that [`make_gaps_comparable`] mends.
#[derive(Debug)]
pub struct GapPlanner;

impl ExprPlanner for GapPlanner {
    fn plan_binary_op(&self, mut binary: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::*;
        if binary.op == negation() {
            return Ok(PlannerResult::Planned(match binary.right.get_type(schema)? {
                own @ DataType::Duration(_) => lit(ScalarValue::new_zero(&own)?) - binary.right,
                _ => -binary.right,
            }));
        }
        if matches!(binary.op, Eq | NotEq | Lt | LtEq | Gt | GtEq) {
            make_gaps_comparable(vec![&mut binary.left, &mut binary.right], schema)?;
        }
        Ok(PlannerResult::Original(binary))
    }
}

/// If one of `operands` is a gap, makes gaps of those that are texts or numbers of days between two dates.
pub fn make_gaps_comparable(operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<bool> {
    let type_of = |operand: &Expr| operand.get_type(schema).unwrap_or(DataType::Null);
    if !operands.iter().any(|operand| matches!(type_of(operand), DataType::Duration(_) | DataType::Interval(_))) {
        return Ok(false);
    }
    let days_as_gap = |part: Expr| match part {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right })
            if [&left, &right].into_iter().all(|date| matches!(type_of(date), DataType::Date32 | DataType::Date64)) =>
        {
            let [left, right] = [left, right].map(|date| cast(*date, DataType::Timestamp(TimeUnit::Second, None)));
            Ok(Transformed::yes(left - right))
        }
        other => Ok(Transformed::no(other)),
    };
    let mut has_changed = false;
    for operand in operands {
        let gap = match type_of(operand) {
            DataType::Int64 => std::mem::take(operand).transform_up(days_as_gap)?,
            own if own.is_string() => {
                Transformed::yes(cast(std::mem::take(operand), DataType::Interval(IntervalUnit::MonthDayNano)))
            }
            _ => continue,
        };
        has_changed |= gap.transformed;
        *operand = gap.data;
    }
    Ok(has_changed)
}
