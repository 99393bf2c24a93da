//! Plans the operations on durations that DataFusion's SQL planner refuses before any rule could see them.
//!
//! With timestamps `a` and `b`, and dates `d` and `e`:
//!
//! ```text
//! -(a - b)                     0 - (a - b), where the 0 is a duration
//! a - b < '3 days'             a - b < CAST('3 days' AS Interval)
//! d - e < INTERVAL '3 days'    CAST(d AS Timestamp(s)) - CAST(e AS Timestamp(s)) < INTERVAL '3 days'
//! ```

use std::ops::ControlFlow;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DataFusionError, Result, ScalarValue};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, cast, lit};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, UnaryOperator, VisitorMut};

/// Whether `error` is the SQL planner's refusal of `-(a - b)`.
pub fn refuses_negated_duration(error: &DataFusionError) -> bool {
    error
        .iter()
        .filter_map(DataFusionError::diagnostic)
        .any(|note| note.message.starts_with("- cannot be used with Dur"))
}

/// An AST visitor that spells each negation as a custom binary operator, since an [`ExprPlanner`] is shown binary
/// operators but not unary ones.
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

/// Plans the [`Negations`], and applies [`make_durations_comparable`] to comparison operators.
#[derive(Debug)]
pub struct DurationPlanner;

impl ExprPlanner for DurationPlanner {
    fn plan_binary_op(&self, mut binary: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::*;
        if binary.op == negation() {
            return Ok(PlannerResult::Planned(match binary.right.get_type(schema)? {
                data_type @ DataType::Duration(_) => lit(ScalarValue::new_zero(&data_type)?) - binary.right,
                _ => -binary.right,
            }));
        }
        if matches!(binary.op, Eq | NotEq | Lt | LtEq | Gt | GtEq) {
            make_durations_comparable(vec![&mut binary.left, &mut binary.right], schema)?;
        }
        Ok(PlannerResult::Original(binary))
    }
}

/// If one of `operands` is a duration or an interval, casts those that are strings to intervals, and turns differences
/// of dates from numbers of days into durations. Returns whether it changed any.
pub fn make_durations_comparable(operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<bool> {
    let type_of = |operand: &Expr| operand.get_type(schema).unwrap_or(DataType::Null);
    if !operands.iter().any(|operand| matches!(type_of(operand), DataType::Duration(_) | DataType::Interval(_))) {
        return Ok(false);
    }
    let days_as_duration = |part: Expr| match part {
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
        let duration = match type_of(operand) {
            DataType::Int64 => std::mem::take(operand).transform_up(days_as_duration)?,
            data_type if data_type.is_string() => {
                Transformed::yes(cast(std::mem::take(operand), DataType::Interval(IntervalUnit::MonthDayNano)))
            }
            _ => continue,
        };
        has_changed |= duration.transformed;
        *operand = duration.data;
    }
    Ok(has_changed)
}
