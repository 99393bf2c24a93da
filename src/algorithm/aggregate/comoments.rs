//! The partial state of a covariance, a correlation or a linear regression, as a monoid.
//!
//! It is the textbook algorithm for shifted data. The sums are of differences from a *pivot*, which is one of the
//! state's own points, so a large mean costs no precision. Two states merge by moving one to the other's pivot:
//!
//! ```text
//! x               pivot   Σ(x - pivot)   Σ(x - pivot)²
//! 1001, 1003      1001    2              4
//! 1008            1008    0              0
//! all three       1001    2 + 7          4 + 7²
//! ```

use super::segment_tree::Monoid;

/// The moments of some points `(x, y)`. Each pair of fields has that of `x` first.
#[derive(Debug, Clone, Copy)]
pub struct CoMoments {
    pub count: f64,
    pub pivot: [f64; 2],
    pub sums: [f64; 2],
    pub squares: [f64; 2],
    pub products: f64,
}

impl CoMoments {
    #[inline(always)]
    pub fn of(point: [f64; 2]) -> Self {
        // An infinity or a NaN cannot be a pivot. It goes into its sum, and makes the higher moments NaN.
        let pivot = both(|axis| if point[axis].is_finite() { point[axis] } else { 0.0 });
        let sums = [point[0] - pivot[0], point[1] - pivot[1]];
        let squares = both(|axis| sums[axis] * 0.0);
        Self { count: 1.0, pivot, sums, squares, products: squares[0] + squares[1] }
    }

    pub fn mean(&self, axis: usize) -> f64 {
        self.pivot[axis] + self.sums[axis] / self.count.max(1.0)
    }

    /// The sum of squared deviations from the mean.
    pub fn squared_deviations(&self, axis: usize) -> f64 {
        let deviations = self.squares[axis] - self.sums[axis] * self.sums[axis] / self.count.max(1.0);
        if deviations < 0.0 { 0.0 } else { deviations }
    }

    /// The sum of the products of both deviations from the mean.
    pub fn codeviations(&self) -> f64 {
        self.products - self.sums[0] * self.sums[1] / self.count.max(1.0)
    }

    pub fn to_floats(self) -> [f64; 8] {
        let Self { count, pivot, sums, squares, products } = self;
        [count, pivot[0], pivot[1], sums[0], sums[1], squares[0], squares[1], products]
    }

    pub fn from_floats([count, pivot_x, pivot_y, x, y, xx, yy, products]: [f64; 8]) -> Self {
        Self { count, pivot: [pivot_x, pivot_y], sums: [x, y], squares: [xx, yy], products }
    }
}

/// A value for each axis. Unlike `array::map`, it is sure to be inlined.
#[inline(always)]
fn both(value: impl Fn(usize) -> f64) -> [f64; 2] {
    [value(0), value(1)]
}

impl Monoid for CoMoments {
    const IDENTITY: Self = Self { count: 0.0, pivot: [0.0; 2], sums: [0.0; 2], squares: [0.0; 2], products: 0.0 };

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        if self.count == 0.0 || other.count == 0.0 {
            return if self.count == 0.0 { other } else { self };
        }
        let shift = both(|axis| other.pivot[axis] - self.pivot[axis]);
        let moved = both(|axis| other.sums[axis] + other.count * shift[axis]);
        let square = |axis: usize| other.squares[axis] + shift[axis] * (other.sums[axis] + moved[axis]);
        Self {
            count: self.count + other.count,
            pivot: self.pivot,
            sums: both(|axis| self.sums[axis] + moved[axis]),
            squares: both(|axis| self.squares[axis] + square(axis)),
            products: self.products + (other.products + shift[0] * other.sums[1] + shift[1] * moved[0]),
        }
    }
}
