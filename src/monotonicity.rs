//! The table of operations whose result only rises, or only falls, with their one operand that is not constant.
//!
//! An expression is taken apart one [`MonotoneStep`] at a time:
//!
//! ```text
//! floor(100 - price)   rises with   100 - price   which falls with   price
//! ```
//!
//! The table describes arithmetic on real numbers. Integers wrap around, a cast to text reorders numbers, and adding a
//! month moves several days onto one. So each caller accepts only the [`Step`]s that are safe for its purpose.

use std::cmp::Ordering;
use std::iter::successors;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::datetime::date_part;
use datafusion::functions::math;
use datafusion::logical_expr::{Operator, ScalarUDF};
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Literal, NegativeExpr};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use crate::times::conversions::Conversion;

/// The outermost operation of an expression, and the operand that it is monotone in.
#[derive(Debug, Clone, Copy)]
pub struct MonotoneStep<'a> {
    pub step: Step<'a>,
    pub operand: &'a PhysicalExprRef,
    /// Whether the result falls as the operand rises.
    pub falls: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Step<'a> {
    Cast,
    /// One of the conversions that `prefap.sql_times` puts around times and intervals.
    TimeConversion,
    Negate,
    /// `x + c`, `c + x`, `x - c` or `c - x`, for this constant `c`.
    Shift(&'a ScalarValue),
    /// By a constant other than zero.
    Multiply,
    /// By a constant other than zero.
    Divide,
    /// `floor`, `ceil`, `round` or `trunc`, whose result is within `max_error` of the operand.
    Round {
        max_error: f64,
    },
    /// `date_part('epoch', x)`.
    Epoch,
    Function(RisingFunction),
}

/// A mathematical function that never falls where it is defined.
#[derive(Debug, Clone, Copy)]
pub struct RisingFunction {
    pub function: fn(f64) -> f64,
    /// It must never fall, and must take any number. Beyond the values that `function` gives, it returns the nearer
    /// end of the domain, as the inverse of `exp` gives minus infinity for a negative number.
    pub inverse: fn(f64) -> f64,
    pub takes_negatives: bool,
}

pub const LN: RisingFunction = RisingFunction { function: f64::ln, inverse: f64::exp, takes_negatives: false };

fn rising_functions() -> [(Arc<ScalarUDF>, RisingFunction); 7] {
    let rising = |function, inverse, takes_negatives| RisingFunction { function, inverse, takes_negatives };
    [
        (math::sqrt(), rising(f64::sqrt, |root| root.max(0.0).powi(2), false)),
        (math::cbrt(), rising(f64::cbrt, |root| root.powi(3), true)),
        (math::exp(), rising(f64::exp, |power| power.max(0.0).ln(), true)),
        (math::ln(), LN),
        (math::log(), rising(f64::log10, |logarithm| 10f64.powf(logarithm), false)),
        (math::log2(), rising(f64::log2, f64::exp2, false)),
        (math::log10(), rising(f64::log10, |logarithm| 10f64.powf(logarithm), false)),
    ]
}

/// `None` if the outermost operation of `expression` is not in the table.
pub fn monotone_step(expression: &PhysicalExprRef) -> Option<MonotoneStep<'_>> {
    let rising = |step, operand| MonotoneStep { step, operand, falls: false };
    if let Some(cast) = expression.downcast_ref::<CastExpr>() {
        // A "safe" cast gives NULL for the values that do not fit.
        (!cast.cast_options().safe).then(|| rising(Step::Cast, cast.expr()))
    } else if let Some((_, operand)) = Conversion::of_physical(expression) {
        Some(rising(Step::TimeConversion, operand))
    } else if let Some(negative) = expression.downcast_ref::<NegativeExpr>() {
        Some(MonotoneStep { step: Step::Negate, operand: negative.arg(), falls: true })
    } else if let Some(binary) = expression.downcast_ref::<BinaryExpr>() {
        arithmetic_step(binary)
    } else {
        function_step(expression.downcast_ref()?).map(|(step, operand)| rising(step, operand))
    }
}

/// Whether rows that are sorted by `order` are also sorted by `expression`, in either direction.
///
/// The order of `2 * a` is that of `a`, and so sorts `floor(a)`. The order of `floor(a)` does not sort `a`, because
/// the rows that tie in it may come in any order. Casts and divisions are taken to make no ties.
pub fn is_sorted_by(expression: &PhysicalExprRef, order: &PhysicalExprRef) -> bool {
    let makes_no_ties =
        |outer: &MonotoneStep| !matches!(outer.step, Step::Round { .. } | Step::Epoch | Step::Function(_));
    match monotone_step(order).filter(makes_no_ties) {
        Some(outer) => is_sorted_by(expression, outer.operand),
        None => successors(Some(expression), |outer| Some(monotone_step(outer)?.operand)).any(|inner| inner == order),
    }
}

fn arithmetic_step(binary: &BinaryExpr) -> Option<MonotoneStep<'_>> {
    let is_constant_first = !binary.right().is::<Literal>();
    let (operand, constant) =
        if is_constant_first { (binary.right(), binary.left()) } else { (binary.left(), binary.right()) };
    let constant = constant.downcast_ref::<Literal>()?.value();
    let is_negative = || {
        let zero = ScalarValue::new_zero(&constant.data_type()).ok().filter(|_| !constant.is_null())?;
        constant.partial_cmp(&zero).filter(|sign| sign.is_ne()).map(Ordering::is_lt)
    };
    let (step, falls) = match binary.op() {
        Operator::Plus => (Step::Shift(constant), false),
        Operator::Minus => (Step::Shift(constant), is_constant_first),
        Operator::Multiply => (Step::Multiply, is_negative()?),
        Operator::Divide if !is_constant_first => (Step::Divide, is_negative()?),
        _ => return None,
    };
    Some(MonotoneStep { step, operand, falls })
}

/// Functions are told by their implementation, since a user may have registered another under the same name.
fn function_step(call: &ScalarFunctionExpr) -> Option<(Step<'_>, &PhysicalExprRef)> {
    let is = |function: Arc<ScalarUDF>| *call.fun() == *function;
    match call.args() {
        [operand] if [math::floor(), math::ceil(), math::round(), math::trunc()].into_iter().any(is) => {
            Some((Step::Round { max_error: 1.0 }, operand))
        }
        [operand] => {
            let (_, function) = rising_functions().into_iter().find(|(udf, _)| is(Arc::clone(udf)))?;
            Some((Step::Function(function), operand))
        }
        [operand, digits] if is(math::round()) || is(math::trunc()) => {
            let digits = constant_number(digits).filter(|digits| digits.abs() <= 15.0)?;
            Some((Step::Round { max_error: 10f64.powf(-digits) }, operand))
        }
        [part, operand] if is(date_part()) => {
            let part = part.downcast_ref::<Literal>()?.value().try_as_str()??;
            part.eq_ignore_ascii_case("epoch").then_some((Step::Epoch, operand))
        }
        _ => None,
    }
}

/// The value of a literal that is a number.
pub fn constant_number(expression: &PhysicalExprRef) -> Option<f64> {
    match expression.downcast_ref::<Literal>()?.value().cast_to(&DataType::Float64) {
        Ok(ScalarValue::Float64(number)) => number,
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, Float64Array, RecordBatch};
    use arrow::datatypes::Float64Type;
    use datafusion::common::DFSchema;
    use datafusion::prelude::SessionContext;

    use super::*;
    use crate::expressions::evaluate;

    /// The expression over a column `x` of rising numbers, and its values.
    fn run(sql: &str) -> (PhysicalExprRef, Vec<f64>) {
        let x = Arc::new(Float64Array::from_iter_values((1..50).map(|tenths| f64::from(tenths) / 10.0)));
        let batch = RecordBatch::try_from_iter([("x", x as _)]).unwrap();
        let (ctx, schema) = (SessionContext::new(), DFSchema::try_from(batch.schema()).unwrap());
        let expression = ctx.create_physical_expr(ctx.parse_sql_expr(sql, &schema).unwrap(), &schema).unwrap();
        let values = evaluate(&expression, &batch).unwrap().as_primitive::<Float64Type>().values().to_vec();
        (expression, values)
    }

    #[test]
    fn each_step_moves_the_way_that_the_table_says() {
        let arithmetic = ["x + 2.0", "2.0 + x", "x - 2.0", "2.0 - x", "-x", "x * 2.0", "-2.0 * x", "x / -2.0"];
        let functions = ["floor", "ceil", "round", "trunc", "sqrt", "cbrt", "exp", "ln", "log", "log2", "log10"];
        for sql in arithmetic.map(String::from).into_iter().chain(functions.map(|name| format!("{name}(x)"))) {
            let (expression, values) = run(&sql);
            let MonotoneStep { operand, falls, .. } = monotone_step(&expression).expect(&sql);
            assert_eq!(operand.to_string(), "x@0", "{sql}");
            assert!(values.is_sorted_by(|a, b| if falls { a >= b } else { a <= b }), "{sql}");
            assert_ne!(values.first(), values.last(), "{sql}");
        }
    }

    #[test]
    fn an_order_with_ties_does_not_sort_its_operand() {
        let sorts = |order, expression| is_sorted_by(&run(expression).0, &run(order).0);
        assert!(sorts("2.0 * x", "floor(x)") && sorts("floor(x)", "1.0 - floor(x)"));
        assert!(!sorts("floor(x)", "x") && !sorts("round(x, 1) * 2.0", "x + 1.0") && !sorts("x", "abs(x)"));
    }

    #[test]
    fn operations_that_may_rise_and_fall_are_not_in_the_table() {
        for sql in ["abs(x)", "sin(x)", "x * x", "x * 0.0", "2.0 / x", "x % 2.0"] {
            assert!(monotone_step(&run(sql).0).is_none(), "{sql}");
        }
    }
}
