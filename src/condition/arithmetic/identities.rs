//! Rewrites an expression into a nearly equal one that interval arithmetic bounds more tightly.
//!
//! Interval arithmetic treats each occurrence of a value on its own, which is known as the dependency problem. For `d`
//! in `[-1, 1]` it puts `2 * d * d` in `[-2, 2]`, but `2 * d²` in `[0, 2]`. The rewritten expression is used only for
//! bounds, which are widened by the difference in rounding.
//!
//! | Written | Bounded as |
//! |---|---|
//! | `w * d * d` | `w * d²` |
//! | `sin a sin b + cos a cos b cos c` | `cos(a - b) - cos a cos b (1 - cos c)` |
//! | `atan2(√a, √(1 - a))` | `asin √a` |
//! | `radians(x)`, `degrees(x)`, `haversine(…)` | their definitions |

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::functions::math;
use datafusion::logical_expr::Operator::{Minus, Multiply, Plus};
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::formula::Operation;
use crate::expressions::binary;
use crate::expressions::operands_of;
use crate::functions::haversine::{EARTH_RADIUS, Haversine};
use crate::monotonicity::constant_number;

/// The replacement for `source`, which has the given type, and the [`Operation::Widen`] that makes up for it.
pub fn tighter_form(source: &PhysicalExprRef, data_type: &DataType) -> Option<(PhysicalExprRef, Operation)> {
    let (epsilon, underflow) = match data_type {
        DataType::Float64 => (f64::EPSILON, 1e-280),
        DataType::Float32 => (f32::EPSILON.into(), 1e-37),
        _ => return None,
    };
    let build = Builder(data_type);
    let (form, relative, absolute) = if let Some(form) = with_square(source) {
        (form, 4.0 * epsilon, underflow)
    } else if let Some(form) = build.with_angle_difference(source) {
        (form, 0.0, 10.0 * epsilon)
    } else if let Some(form) = build.as_arcsine(source) {
        (form, 8.0 * epsilon, 0.0)
    } else {
        (build.definition(source)?, if *data_type == DataType::Float64 { 0.0 } else { 4.0 * epsilon }, 0.0)
    };
    Some((form, Operation::Widen { relative, absolute }))
}

/// The arguments of `expression`, if it calls `function`.
fn arguments_of<const N: usize>(
    expression: &PhysicalExprRef,
    function: Arc<ScalarUDF>,
) -> Option<&[PhysicalExprRef; N]> {
    expression.downcast_ref::<ScalarFunctionExpr>().filter(|call| *call.fun() == *function)?.args().try_into().ok()
}

fn factors_of(product: &PhysicalExprRef) -> Vec<&PhysicalExprRef> {
    operands_of(product, Multiply).map_or_else(|| vec![product], |operands| operands.map(factors_of).concat())
}

/// Only neighbouring factors are paired, so that both forms overflow alike.
fn with_square(source: &PhysicalExprRef) -> Option<PhysicalExprRef> {
    let [product, last] = operands_of(source, Multiply)?;
    let [a, b] = operands_of(product, Multiply)?;
    let (other, _) = [(a, b), (b, a)].into_iter().find(|(other, repeated)| *repeated == last && *other != last)?;
    Some(binary(other, Multiply, &binary(last, Multiply, last)))
}

/// Builds expressions of one float type.
struct Builder<'a>(&'a DataType);

impl Builder<'_> {
    fn number(&self, value: f64) -> PhysicalExprRef {
        lit(if *self.0 == DataType::Float32 { ScalarValue::from(value as f32) } else { ScalarValue::from(value) })
    }

    fn call(&self, function: Arc<ScalarUDF>, argument: &PhysicalExprRef) -> PhysicalExprRef {
        let (name, field) = (function.name().to_owned(), Arc::new(Field::new("", self.0.clone(), true)));
        Arc::new(ScalarFunctionExpr::new(&name, function, vec![Arc::clone(argument)], field, Arc::default()))
    }

    fn with_angle_difference(&self, source: &PhysicalExprRef) -> Option<PhysicalExprRef> {
        let mut products = operands_of(source, Plus)?.map(factors_of);
        products.sort_by_key(Vec::len);
        let [sines, mut cosines] = products;
        let ([a, b], [_, _, _]) = (&sines[..], &cosines[..]) else { return None };
        let ([a], [b]) = (arguments_of(a, math::sin())?, arguments_of(b, math::sin())?);
        let mut take_cosine = |angle: &PhysicalExprRef| {
            let is_wanted =
                |factor: &&PhysicalExprRef| arguments_of(factor, math::cos()).is_some_and(|[of]| of == angle);
            Some(cosines.remove(cosines.iter().position(is_wanted)?))
        };
        let both = binary(take_cosine(a)?, Multiply, take_cosine(b)?);
        arguments_of::<1>(cosines[0], math::cos())?;
        let loss = binary(&both, Multiply, &binary(&self.number(1.0), Minus, cosines[0]));
        Some(binary(&self.call(math::cos(), &binary(a, Minus, b)), Minus, &loss))
    }

    fn as_arcsine(&self, source: &PhysicalExprRef) -> Option<PhysicalExprRef> {
        let [sine, cosine] = arguments_of(source, math::atan2())?;
        let ([square], [rest]) = (arguments_of(sine, math::sqrt())?, arguments_of(cosine, math::sqrt())?);
        let [one, subtracted] = operands_of(rest, Minus)?;
        (constant_number(one) == Some(1.0) && subtracted == square).then(|| self.call(math::asin(), sine))
    }

    /// The operations that the function performs, in the same order.
    fn definition(&self, source: &PhysicalExprRef) -> Option<PhysicalExprRef> {
        let times = |operand: &PhysicalExprRef, factor: f64| binary(operand, Multiply, &self.number(factor));
        for (function, factor) in [(math::radians(), 1f64.to_radians()), (math::degrees(), 1f64.to_degrees())] {
            if let Some([angle]) = arguments_of(source, function) {
                return Some(times(angle, factor));
            }
        }
        let [lat1, lon1, lat2, lon2] = arguments_of(source, Haversine::udf())?;
        let cosine = |latitude| self.call(math::cos(), &times(latitude, 1f64.to_radians()));
        let haversine = |from, to| {
            let sine = self.call(math::sin(), &times(&binary(to, Minus, from), 0.5f64.to_radians()));
            binary(&sine, Multiply, &sine)
        };
        let across = binary(&binary(&cosine(lat1), Multiply, &cosine(lat2)), Multiply, &haversine(lon1, lon2));
        let half_chord = self.call(math::sqrt(), &binary(&haversine(lat1, lat2), Plus, &across));
        Some(times(&self.call(math::asin(), &half_chord), 2.0 * EARTH_RADIUS))
    }
}
