//! Floats of twice the precision, which also keep a bound on their own error.
//!
//! A number is the unevaluated sum of two `f64`s, as in Dekker's double-double arithmetic. What an operation rounds off
//! beyond those two is computed exactly, and added to the bound. So a calculation that loses nothing is known to be
//! exact, even if its result is zero:
//!
//! ```text
//!                              high    low     error
//! 1e20 + 1                     1e20    1       0
//! 1e20 + 1 + 1e-20             1e20    1       1e-20
//! 1e20 + 1 + 1e-20 - 1e20      1       0       1e-20
//! ```

use super::segment_tree::Monoid;

#[derive(Debug, Clone, Copy)]
pub struct DoubleDouble {
    pub high: f64,
    /// What `high` has rounded off.
    pub low: f64,
    /// A bound on the distance from the exact result.
    pub error: f64,
}

impl DoubleDouble {
    pub const fn of(value: f64) -> Self {
        Self { high: value, low: 0.0, error: 0.0 }
    }

    pub fn of_integer(value: i128) -> Self {
        // Converting a narrow integer takes one instruction, and a wide one a function call.
        if let Ok(narrow) = i32::try_from(value) {
            return Self::of(narrow.into());
        }
        let high = value as f64;
        let rest = value.wrapping_sub(high as i128);
        Self { high, low: rest as f64, error: rest.abs_diff(rest as f64 as i128) as f64 }
    }

    #[inline(always)]
    pub fn negated(self) -> Self {
        Self { high: -self.high, low: -self.low, ..self }
    }

    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        let inherited = self.error * (other.high.abs() + other.error) + other.error * self.high.abs();
        let product = Self { error: inherited + (self.low * other.low).abs(), ..two_product(self.high, other.high) };
        if self.low == 0.0 && other.low == 0.0 {
            return product;
        }
        product.combine(two_product(self.high, other.low)).combine(two_product(self.low, other.high))
    }

    /// One step of Newton's method, from the `f64` reciprocal. The number must be exact.
    pub fn reciprocal(self) -> Self {
        let first = 1.0 / self.high;
        let (high, low) = two_sum(first, first * (first.mul_add(-self.high, 1.0) - first * self.low));
        Self { high, low, error: low.abs() * 8.0 * f64::EPSILON }
    }
}

/// They combine by addition.
impl Monoid for DoubleDouble {
    const IDENTITY: Self = Self::of(0.0);

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        let ((highs, carried), (lows, first_lost)) = (two_sum(self.high, other.high), two_sum(self.low, other.low));
        let (lows, second_lost) = two_sum(carried, lows);
        let (high, low) = two_sum(highs, lows);
        Self { high, low, error: self.error + other.error + (first_lost.abs() + second_lost.abs()) }
    }
}

/// The sum, and exactly what it has rounded off (Knuth).
#[inline(always)]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let share = sum - a;
    (sum, (a - (sum - share)) + (b - share))
}

#[inline(always)]
fn two_product(a: f64, b: f64) -> DoubleDouble {
    DoubleDouble { high: a * b, low: a.mul_add(b, -(a * b)), error: 0.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_error_is_what_has_been_lost() {
        let sum = |terms: &[f64]| terms.iter().copied().map(DoubleDouble::of).reduce(Monoid::combine).unwrap();
        let parts = |number: DoubleDouble| [number.high, number.low, number.error];
        assert_eq!(parts(sum(&[1e20, 1.0])), [1e20, 1.0, 0.0]);
        assert_eq!(parts(sum(&[1e20, 1.0, 1e-20, -1e20])), [1.0, 0.0, 1e-20]);
        let (price, thrice) = (1e9 + 0.01, sum(&[1e9 + 0.01; 3]));
        assert_eq!(parts(thrice.combine(DoubleDouble::of(price).times(DoubleDouble::of(-3.0)))), [0.0; 3]);
    }
}
