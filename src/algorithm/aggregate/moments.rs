//! The partial state of a variance, as a monoid.
//!
//! Two states merge by the pairwise formula of Chan, Golub and LeVeque, the parallel form of Welford's algorithm:
//!
//! ```text
//! values      count   mean   squared deviations
//! 1, 3          2       2       2
//! 8             1       8       0
//! 1, 3, 8       3       4      26 = 2 + 0 + (8 - 2)² * 2 * 1 / 3
//! ```

use super::segment_tree::Monoid;

/// The count, the mean and the sum of squared deviations from it. Unlike a sum of squares, that sum loses no precision
/// to a large mean.
#[derive(Debug, Clone, Copy)]
pub struct Moments {
    pub count: u64,
    /// The mean is `pivot + offset`, where the pivot is one of the values. As one float, a mean near 1e9 would be
    /// rounded by more than the gaps between two means can bear.
    pivot: f64,
    offset: f64,
    pub squared_deviations: f64,
}

impl Moments {
    pub fn new(count: u64, mean: f64, squared_deviations: f64) -> Self {
        Self { count, pivot: mean, offset: 0.0, squared_deviations }
    }

    /// The state of `count` copies of `value`.
    pub fn of(value: f64, count: u64) -> Self {
        Self::new(count, value, if value.is_finite() { 0.0 } else { f64::NAN })
    }

    pub fn mean(&self) -> f64 {
        self.pivot + self.offset
    }
}

impl Monoid for Moments {
    const IDENTITY: Self = Self { count: 0, pivot: 0.0, offset: 0.0, squared_deviations: 0.0 };

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        if self.count == 0 || other.count == 0 {
            return if self.count == 0 { other } else { self };
        }
        let (count, gap) = (self.count + other.count, (other.pivot - self.pivot) + (other.offset - self.offset));
        let shift = gap * (other.count as f64 / count as f64);
        let squared_deviations = self.squared_deviations + other.squared_deviations + gap * shift * self.count as f64;
        Self { count, pivot: self.pivot, offset: self.offset + shift, squared_deviations }
    }
}
