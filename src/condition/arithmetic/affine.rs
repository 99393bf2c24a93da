//! Affine arithmetic with one parameter (Comba and Stolfi, 1993), for terms that vary together.
//!
//! Intervals forget that two terms rise in step. Here each is a linear function of one unknown `t` in `[-1, 1]`:
//!
//! ```text
//!              x          y          x - y
//! intervals    [0, 4]     [1, 5]     [-5, 3]
//! affine       2 + 2t     3 + 2t     -1
//! ```
//!
//! It knows nothing of NULL, NaN or overflow, which the caller has to rule out.

use super::formula::{Formula, Operation, ROOT_MARGIN, Scaling};
use super::interval::{Interval, ROUNDING};
use super::trigonometry::Trigonometric;

/// `center + slope * t`, give or take `error`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Affine {
    pub center: f64,
    pub slope: f64,
    pub error: f64,
}

impl Affine {
    #[inline]
    pub fn of(Interval { low, high, .. }: Interval) -> Self {
        Self { center: (low + high) / 2.0, slope: 0.0, error: (high - low) / 2.0 }.widened(ROUNDING, 0.0)
    }

    /// After an overflow its ends are infinite or NaN.
    #[inline]
    pub fn interval(self) -> Interval {
        Interval::between(self.center - self.radius(), self.center + self.radius())
    }

    /// Adds `relative` times the greatest magnitude, and `absolute`, to the error.
    #[inline]
    pub fn widened(self, relative: f64, absolute: f64) -> Self {
        Self { error: self.error + (self.center.abs() + self.radius()) * relative + absolute, ..self }
    }

    #[inline]
    fn radius(self) -> f64 {
        self.slope.abs() + self.error
    }

    #[inline]
    fn plus(self, other: Self) -> Self {
        Self { center: self.center + other.center, slope: self.slope + other.slope, error: self.error + other.error }
    }

    #[inline]
    fn scaled(self, factor: f64) -> Self {
        Self { center: self.center * factor, slope: self.slope * factor, error: self.error * factor.abs() }
    }

    /// A function with this `value` and `derivative` at the center, which strays from its tangent by at most `bend`.
    #[inline]
    fn tangent(self, value: f64, derivative: f64, bend: f64) -> Self {
        let linear = self.scaled(derivative);
        Self { center: value, error: linear.error + bend, ..linear }
    }

    #[inline]
    fn times(self, other: Self) -> Self {
        let first = self.tangent(self.center * other.center, other.center, self.radius() * other.radius());
        first.plus(other.tangent(0.0, self.center, 0.0))
    }

    /// A square lies above its tangent, so the line is moved up by half of what it may stray.
    #[inline]
    fn squared(self) -> Self {
        let bend = self.radius() * self.radius() / 2.0;
        self.tangent(self.center * self.center + bend, 2.0 * self.center, bend)
    }
}

/// Evaluates `formula` on `N` values of each term. `None` if it has an operation that is not smooth, or is rare.
pub fn evaluate<const N: usize>(formula: &Formula, terms: &[[Affine; N]]) -> Option<[Affine; N]> {
    let operand = |position: usize| evaluate(&formula.operands[position], terms);
    let mut results = match formula.operation {
        Operation::Term(term) => return Some(terms[term]),
        Operation::Constant(value) if value.others == 0 => return Some([Affine::of(value); N]),
        Operation::Add => zip(operand(0)?, &operand(1)?, Affine::plus),
        Operation::Subtract => zip(operand(0)?, &operand(1)?, |a, b| a.plus(b.scaled(-1.0))),
        Operation::Multiply => zip(operand(0)?, &operand(1)?, Affine::times),
        Operation::Divide => {
            let factor = formula.operands[1].ordinary_constant()?.recip();
            operand(0)?.map(|a| a.scaled(factor))
        }
        Operation::Negate => operand(0)?.map(|a| a.scaled(-1.0)),
        Operation::Scale { factor, slack: 0.0, scaling: Scaling::Cast } => operand(0)?.map(|a| a.scaled(factor)),
        Operation::Power(2.0) => operand(0)?.map(Affine::squared),
        Operation::Abs => operand(0)?.map(|a| match a.center.abs() > a.radius() {
            true => a.scaled(a.center.signum()),
            false => Affine::of(a.interval().magnitudes()),
        }),
        Operation::Trigonometric(Trigonometric::Sin) => {
            operand(0)?.map(|a| a.tangent(a.center.sin(), a.center.cos(), a.radius() * a.radius() / 2.0))
        }
        Operation::Widen { relative, absolute } => operand(0)?.map(|a| a.widened(relative, absolute)),
        Operation::Radicand { max } => {
            operand(0)?.map(|a| a.widened(ROOT_MARGIN, if a.interval().high < max { 0.0 } else { f64::INFINITY }))
        }
        _ => return None,
    };
    let precision = formula.kind.precision();
    let error = if precision.is_single { precision.function_error } else { 4.0 * ROUNDING };
    results.iter_mut().for_each(|result| *result = result.widened(error, precision.underflow));
    Some(results)
}

fn zip<const N: usize>(
    mut a: [Affine; N],
    b: &[Affine; N],
    operation: impl Fn(Affine, Affine) -> Affine,
) -> [Affine; N] {
    a.iter_mut().zip(b).for_each(|(a, &b)| *a = operation(*a, b));
    a
}
