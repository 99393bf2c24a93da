//! Turns constant limits on `f(x)` into limits on `x` by bisection, where `f` is monotone and `x` an integer.
//!
//! The exact solver cannot undo a division, a rounding or a cast to float. It does not need to if the limit is a
//! constant: a binary search at planning time finds the last `x` that passes.
//!
//! ```text
//! (r.a - s.b) / 10 <= 3      x = r.a - s.b, and f(x) = x / 10
//! f(39) = 3 passes, f(40) = 4 does not
//! r.a - s.b <= 39            which the exact solver can solve
//! ```
//!
//! The search runs DataFusion's own expression on one-row batches, so the new limits are exact however that rounds.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;

use super::constraint::{Constraint, Ends};
use super::formula::{Formula, Operation, Scaling};
use super::numbers::integer_range;
use crate::expressions::{binary, evaluate, inequalities_in};
use crate::monotonicity::{MonotoneStep, Step, monotone_step};
use crate::time_units::nanoseconds_in;

/// The innermost integer subformula that the formula is a monotone function of, and the range of its values that
/// satisfy the limits. `None` if there is none, or if a limit is not constant.
pub fn move_limits_inward(constraint: &Constraint) -> Option<(&Formula, Ends<i128>)> {
    if !constraint.limits.iter().all(|(_, limit)| matches!(limit.operation, Operation::Constant(_))) {
        return None;
    }
    let mut chain = vec![&constraint.formula];
    let mut is_epoch = false;
    while !is_epoch && let Some(operand) = monotone_operand(chain[chain.len() - 1]) {
        is_epoch = matches!(chain[chain.len() - 1].operation, Operation::Scale { scaling: Scaling::Epoch, .. });
        chain.push(operand);
    }
    let is_integer = |formula: &&Formula| {
        integer_range(&formula.data_type).is_some() && !matches!(formula.data_type, DataType::Interval(_))
    };
    let inner = chain.iter().copied().skip(1).rfind(is_integer)?;
    let outer = substitute(&constraint.formula.source, &inner.source)?;
    let run = |expression: &PhysicalExprRef, value: i128| {
        evaluate(expression, &one_row(&inner.data_type, value)?).ok().filter(|result| result.is_valid(0))
    };

    // Far from zero, the function may overflow or be NULL.
    let (min, max) = match inner.data_type {
        // Arrow's casts trust a decimal to have no more digits than its type says.
        DataType::Decimal128(digits, _) => (1 - 10i128.pow(digits.into()), 10i128.pow(digits.into()) - 1),
        _ => integer_range(&inner.data_type)?,
    };
    let is_defined = |value| run(&outer, value).is_some();
    let defined =
        is_defined(0).then(|| Ends { low: last_where(0, min, is_defined), high: last_where(0, max, is_defined) })?;
    let mut passing = defined;
    for (operator, limit) in &constraint.limits {
        for operator in inequalities_in(*operator) {
            let test = binary(&outer, operator, &limit.source);
            let holds = |value| run(&test, value).is_some_and(|result| result.as_boolean().value(0));
            match (holds(defined.low), holds(defined.high)) {
                (true, true) => {}
                (true, false) => passing.high = passing.high.min(last_where(defined.low, defined.high, holds)),
                (false, true) => passing.low = passing.low.max(last_where(defined.high, defined.low, holds)),
                (false, false) => return Some((inner, Ends::EMPTY)),
            }
        }
    }
    // DataFusion's `epoch` of a duration is not monotone between two and three seconds: it falls once there, where it
    // starts to drop the fraction.
    let is_monotone_at = |end: i128| match inner.data_type {
        DataType::Duration(unit) if is_epoch => {
            !(1_999_000_000..=3_000_000_000).contains(&(end.abs() * i128::from(nanoseconds_in(unit))))
        }
        _ => true,
    };
    (is_monotone_at(passing.low) && is_monotone_at(passing.high)).then_some((inner, passing))
}

/// The one operand that is not constant, if the formula is monotone in it.
fn monotone_operand(formula: &Formula) -> Option<&Formula> {
    let MonotoneStep { step, operand, .. } = monotone_step(&formula.source)?;
    let is_monotone_in_its_type = match step {
        Step::Cast | Step::TimeConversion | Step::Epoch | Step::Divide => true,
        // Integers wrap around.
        Step::Shift(_) | Step::Multiply | Step::Round { .. } => !formula.data_type.is_integer(),
        Step::Negate | Step::Function(_) => false,
    };
    let is_plain_constant = |other: &Formula| match other.operation {
        Operation::Constant(value) => value.others == 0 && value.low.is_finite() && !value.has_zero(),
        _ => false,
    };
    let is_operand = |candidate: &&Formula| &candidate.source == operand;
    let others_are_plain =
        formula.operands.iter().all(|candidate| is_operand(&candidate) || is_plain_constant(candidate));
    formula.operands.iter().find(is_operand).filter(|_| is_monotone_in_its_type && others_are_plain)
}

/// `outer` with column 0 in place of `inner`.
fn substitute(outer: &PhysicalExprRef, inner: &PhysicalExprRef) -> Option<PhysicalExprRef> {
    let replace = |node: PhysicalExprRef| {
        Ok(match &node == inner {
            true => {
                Transformed::new(Arc::new(Column::new("value", 0)) as PhysicalExprRef, true, TreeNodeRecursion::Jump)
            }
            false => Transformed::no(node),
        })
    };
    Arc::clone(outer).transform_down(replace).ok().map(|replaced| replaced.data)
}

/// A batch of one row and one column, whose stored integer is `value`.
fn one_row(data_type: &DataType, value: i128) -> Option<RecordBatch> {
    let scalar = match *data_type {
        DataType::Decimal128(precision, scale) => ScalarValue::Decimal128(Some(value), precision, scale),
        DataType::UInt64 => ScalarValue::UInt64(value.try_into().ok()),
        DataType::Decimal32(..) | DataType::Decimal64(..) => return None,
        _ => ScalarValue::Int64(value.try_into().ok()).cast_to(data_type).ok()?,
    };
    let schema = Schema::new(vec![Field::new("value", data_type.clone(), true)]);
    RecordBatch::try_new(Arc::new(schema), vec![scalar.to_array().ok()?]).ok()
}

/// Bisects for the value nearest to `to` that satisfies `holds`. `from` must satisfy it, and may be above `to`.
fn last_where(mut from: i128, mut to: i128, holds: impl Fn(i128) -> bool) -> i128 {
    if holds(to) {
        return to;
    }
    while from.abs_diff(to) > 1 {
        let middle = from.midpoint(to);
        *if holds(middle) { &mut from } else { &mut to } = middle;
    }
    from
}
