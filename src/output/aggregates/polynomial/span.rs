//! A closed interval of floats, with which an operation is checked for overflow.

/// From this magnitude on, an `f64` may have rounded an integer.
const INEXACT_INTEGERS: f64 = (1u64 << 52) as f64;

/// The numbers from `low` to `high`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Span {
    pub low: f64,
    pub high: f64,
}

impl Span {
    pub const ZERO: Self = Self::of(0.0);

    pub const fn of(value: f64) -> Self {
        Self { low: value, high: value }
    }

    /// The span of `values`, or of zero if there are none.
    pub fn covering(values: impl Iterator<Item = f64>) -> Self {
        values.map(Self::of).reduce(Self::union).unwrap_or(Self::ZERO)
    }

    pub fn union(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    pub fn magnitude(self) -> f64 {
        self.low.abs().max(self.high.abs())
    }

    /// Widened by what rounding may have cost in numbers of this `magnitude`.
    pub fn padded(self, magnitude: f64) -> Self {
        let padding = if magnitude < INEXACT_INTEGERS { 0.0 } else { magnitude * 16.0 * f64::EPSILON };
        Self { low: self.low - padding, high: self.high + padding }
    }
}
