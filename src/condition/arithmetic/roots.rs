//! Removes the square root from the top of a distance, along with an `asin` and constant factors above that.
//!
//! These keep the order of their operand, and are slow to bound. So an order or a comparison is bounded without them:
//!
//! ```text
//! ORDER BY 12742 * asin(sqrt(h))      ORDER BY h
//! 2 * sqrt(h) <= 6                    h <= 9
//! ```
//!
//! Rounding can give two close values of `h` the same result, so their bounds are widened until they overlap.

use super::formula::{Formula, Operation};
use super::interval::{Interval, Kind};
use super::trigonometry::Trigonometric;

/// A formula of the form `factor * sqrt(radicand)`, or `factor * asin(sqrt(radicand))`.
struct Root<'a> {
    factor: f64,
    has_arcsine: bool,
    radicand: &'a Formula,
}

impl<'a> Root<'a> {
    fn of(formula: &'a Formula) -> Option<Self> {
        let (factor, mut root) = formula.without_factors();
        let has_arcsine = matches!(root.operation, Operation::Trigonometric(Trigonometric::Asin));
        if has_arcsine {
            root = Some(&root.operands[0]).filter(|_| Trigonometric::Asin.nan() == Interval::HIGH_NAN)?;
        }
        let is_root = matches!(root.operation, Operation::Sqrt) && root.kind == Kind::Double;
        is_root.then(|| Self { factor, has_arcsine, radicand: &root.operands[0] })
    }

    fn radicand(&self, max: f64) -> Formula {
        Formula {
            operation: Operation::Radicand { max },
            operands: vec![self.radicand.clone()],
            ..self.radicand.clone()
        }
    }
}

/// A formula whose bounds order two rows only if `score` orders them in the same way.
pub fn order_without_root(score: Formula) -> Formula {
    Root::of(&score).map(|root| root.radicand(if root.has_arcsine { 1.0 } else { f64::INFINITY })).unwrap_or(score)
}

/// A formula whose bounds hold for `condition`.
pub fn comparison_without_root(condition: Formula) -> Formula {
    let solved_for = |position: usize| {
        let (root, limit) = (Root::of(&condition.operands[position])?, &condition.operands[1 - position]);
        let root_limit = limit.ordinary_constant()? / root.factor;
        let usual = if root.has_arcsine { 1e-100..1.5 } else { 1e-100..1e100 };
        let square = if root.has_arcsine { root_limit.sin() } else { root_limit }.powi(2);
        let mut operands = vec![root.radicand(f64::INFINITY); 2];
        operands[1 - position] =
            Formula { operation: Operation::Constant(Interval::of_float(square)), ..limit.clone() };
        usual.contains(&root_limit).then(|| Formula { operands, ..condition.clone() })
    };
    let is_comparison = matches!(condition.operation, Operation::Less);
    is_comparison.then(|| solved_for(0).or_else(|| solved_for(1))).flatten().unwrap_or(condition)
}
