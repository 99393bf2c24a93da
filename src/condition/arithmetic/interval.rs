//! Interval arithmetic on `f64`, extended with SQL's NULL and NaN.
//!
//! An [`Interval`] is a set that contains every value that an expression may take. A boolean is an interval over 0 and
//! 1, so the same type carries three-valued logic:
//!
//! ```text
//! [1, 2] + [10, 20]           = [11, 22]
//! ([1, 2] or NULL) + [10, 20] = [11, 22] or NULL
//! [1, 2] <= [10, 20]          = [1, 1]      true
//! [1, 15] <= [10, 20]         = [0, 1]      true or false
//! ```
//!
//! DataFusion's own `Interval` holds two `ScalarValue`s. This one is evaluated for each probe and bucket, so it is
//! three machine words, and its operations avoid branches in order to be vectorized.
//!
//! Rounding is monotone, so for floats an operation on the ends of its operands gives safe ends. All other numbers are
//! only approximated by floats, and their ends are moved outward.

use std::hint::select_unpredictable;

pub use crate::algorithm::parallel::simd::{fast_max, fast_min};

/// More than the rounding error of a few operations on `f64`, relative to the result.
pub const ROUNDING: f64 = 1.0 / (1u64 << 50) as f64;

/// How arithmetic on a type rounds and overflows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// `Float64`.
    Double,
    /// `Float32`.
    Single,
    /// Integers, decimals and times, which are multiples of `step`. A result beyond `min` or `max` wraps around. Those
    /// two are infinite if overflow is an error.
    Fixed { step: f64, min: f64, max: f64 },
    /// 0 for false and 1 for true.
    Boolean,
}

/// A [`Kind`] as plain numbers, since a loop that branches on the enum is not vectorized.
#[derive(Debug, Clone, Copy)]
pub struct Precision {
    pub is_single: bool,
    /// The relative error of the ends.
    pub error: f64,
    /// An upper bound on the relative error of a library function, such as `power`.
    pub function_error: f64,
    /// An upper bound on the absolute error that such a function makes by underflow.
    pub underflow: f64,
    min: f64,
    max: f64,
}

impl Kind {
    pub fn precision(self) -> Precision {
        let (min, max) = (f64::NEG_INFINITY, f64::INFINITY);
        // The underflow keeps clear of subnormal numbers, which are slow.
        let double = Precision { is_single: false, error: 0.0, function_error: 1e-12, underflow: 1e-280, min, max };
        match self {
            Self::Double | Self::Boolean => double,
            Self::Single => Precision { is_single: true, function_error: 1e-6, underflow: 1e-37, ..double },
            Self::Fixed { min, max, .. } => Precision { error: ROUNDING, min, max, ..double },
        }
    }
}

/// A bit set of [`Interval::NULL`] and the NaNs. It is as wide as an `f64`, so that both fill vector lanes alike.
pub type SpecialValues = u64;

/// The numbers from `low` to `high`, of which there are none if `low > high`, and the special values in `others`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
    pub others: SpecialValues,
}

impl Interval {
    pub const NULL: SpecialValues = 1;
    /// SQL puts a NaN above or below all numbers, by its sign. Arithmetic keeps a positive one positive.
    pub const HIGH_NAN: SpecialValues = 2;
    pub const LOW_NAN: SpecialValues = 4;
    pub const NAN: SpecialValues = Self::HIGH_NAN | Self::LOW_NAN;

    /// Every value. It also stands for an integer result that may have wrapped around.
    pub const ANYTHING: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, others: Self::NULL | Self::NAN };
    pub const ANY_BOOLEAN: Self = Self { low: 0.0, high: 1.0, others: Self::NULL };

    /// The given special values, and no numbers.
    pub const fn only(others: SpecialValues) -> Self {
        Self { low: f64::INFINITY, high: f64::NEG_INFINITY, others }
    }

    pub const fn between(low: f64, high: f64) -> Self {
        Self { low, high, others: 0 }
    }

    #[inline(always)]
    pub fn of_float(value: f64) -> Self {
        match value.is_nan() {
            true => Self::only(if value.is_sign_positive() { Self::HIGH_NAN } else { Self::LOW_NAN }),
            false => Self::between(value, value),
        }
    }

    /// The interval of a boolean with these possible values.
    #[inline(always)]
    pub fn truth(may_be_false: bool, may_be_true: bool, may_be_null: bool) -> Self {
        Self { low: f64::from(!may_be_false), high: f64::from(may_be_true), others: SpecialValues::from(may_be_null) }
    }

    #[inline(always)]
    pub fn has_numbers(self) -> bool {
        self.low <= self.high
    }

    #[inline(always)]
    pub fn may_be(self, others: SpecialValues) -> bool {
        self.others & others != 0
    }

    #[inline(always)]
    pub fn may_be_true(self) -> bool {
        self.high >= 1.0
    }

    #[inline(always)]
    pub fn may_be_false(self) -> bool {
        self.low <= 0.0
    }

    /// Whether it has no value other than NULL.
    #[inline(always)]
    pub fn is_null(self) -> bool {
        !self.has_numbers() & !self.may_be(Self::NAN)
    }

    #[inline(always)]
    pub fn has_zero(self) -> bool {
        (self.low <= 0.0) & (self.high >= 0.0)
    }

    /// Whether all values of `other` are numbers of this interval.
    #[inline(always)]
    pub fn contains(self, other: Self) -> bool {
        (other.others == 0) & (self.low <= other.low) & (other.high <= self.high)
    }

    /// Adds the special values `others`.
    #[inline(always)]
    pub fn or(self, others: SpecialValues) -> Self {
        Self { others: self.others | others, ..self }
    }

    #[inline(always)]
    pub fn union(self, other: Self) -> Self {
        Self {
            low: fast_min(self.low, other.low),
            high: fast_max(self.high, other.high),
            others: self.others | other.others,
        }
    }

    /// Moves each end outward by `relative` times its size, and by `absolute`.
    #[inline(always)]
    pub fn widened(self, relative: f64, absolute: f64) -> Self {
        let margin = |end: f64| fast_min(end.abs(), f64::MAX) * relative + absolute;
        Self { low: self.low - margin(self.low), high: self.high + margin(self.high), ..self }
    }

    #[inline(always)]
    pub fn negated(self) -> Self {
        // Negation flips the sign of a NaN, so the two NaN bits trade places.
        let nans = (self.others & Self::HIGH_NAN) << 1 | (self.others & Self::LOW_NAN) >> 1;
        Self { low: -self.high, high: -self.low, others: self.others & Self::NULL | nans }
    }

    /// The absolute values of the numbers. Special values are dropped.
    #[inline(always)]
    pub fn magnitudes(self) -> Self {
        Self::between(fast_max(fast_max(self.low, -self.high), 0.0), fast_max(self.high, -self.low))
    }

    /// The least and the greatest result of `operation` on the four pairs of ends, as for a product or a quotient.
    #[inline(always)]
    pub fn corners(self, other: Self, operation: impl Fn(f64, f64) -> f64) -> Self {
        let [a, b] = [other.low, other.high].map(|end| operation(self.low, end));
        let [c, d] = [other.low, other.high].map(|end| operation(self.high, end));
        Self::between(fast_min(fast_min(a, b), fast_min(c, d)), fast_max(fast_max(a, b), fast_max(c, d)))
    }

    /// The result of an operation that propagates NULL and NaN, rounded to `precision`.
    ///
    /// `numbers` computes it for finite operands. An infinite operand, or a result that wraps around, gives
    /// [`Self::ANYTHING`].
    #[inline(always)]
    pub fn combine(self, other: Self, precision: Precision, numbers: impl Fn(Self, Self) -> Self) -> Self {
        let others = self.others | other.others;
        // A negative NaN may come out positive, so `LOW_NAN` also sets `HIGH_NAN`.
        let others = others | (others & Self::LOW_NAN) >> 1;
        let result =
            numbers(Self { others: 0, ..self }, Self { others: 0, ..other }).or(others).widened(precision.error, 0.0);
        let single = Self { low: (result.low as f32).into(), high: (result.high as f32).into(), ..result };
        let result = Self::select(precision.is_single, single, result);
        let is_unbounded = (fast_min(self.low, other.low) == f64::NEG_INFINITY)
            | (fast_max(self.high, other.high) == f64::INFINITY)
            | (result.low < precision.min)
            | (result.high > precision.max);
        let without_numbers = Self::only(if self.is_null() | other.is_null() { Self::NULL } else { others });
        Self::select(
            self.has_numbers() & other.has_numbers(),
            Self::select(is_unbounded, Self::ANYTHING, result),
            without_numbers,
        )
    }

    /// `if`, without a branch.
    #[inline(always)]
    pub fn select(test: bool, then: Self, otherwise: Self) -> Self {
        Self {
            low: select_unpredictable(test, then.low, otherwise.low),
            high: select_unpredictable(test, then.high, otherwise.high),
            others: select_unpredictable(test, then.others, otherwise.others),
        }
    }

    /// SQL's `greatest`, which ignores NULLs.
    #[inline(always)]
    pub fn greatest(self, other: Self) -> Self {
        // The result may be a NaN if either operand may, but NULL only if both may.
        let mut result = Self::only((self.others | other.others) & Self::NAN | self.others & other.others);
        if self.has_numbers() & other.has_numbers() {
            result = result.union(Self::between(fast_max(self.low, other.low), fast_max(self.high, other.high)));
        }
        for (operand, rival) in [(self, other), (other, self)] {
            if rival.may_be(Self::NULL | Self::LOW_NAN) {
                result = result.union(Self { others: 0, ..operand });
            }
        }
        result
    }

    /// The possible truth values of `self <= other`, and also of `self < other`: equal ends count as true or false.
    #[inline(always)]
    pub fn less_than(self, other: Self) -> Self {
        let (this, other) = (self.with_nans_as_infinities(), other.with_nans_as_infinities());
        let has_values = this.has_numbers() & other.has_numbers();
        let may_be_null = this.may_be(Self::NULL) | other.may_be(Self::NULL);
        Self::truth(has_values & (this.high >= other.low), has_values & (this.low <= other.high), may_be_null)
    }

    /// The possible truth values of `self = other`.
    #[inline(always)]
    pub fn equal_to(self, other: Self) -> Self {
        let is_one_value = self.has_numbers() & (self.high <= other.low) & (other.high <= self.low);
        let is_certain = is_one_value & other.has_numbers() & (self.others | other.others == 0);
        Self::select(is_certain, Self::truth(false, true, false), self.less_than(other).and(other.less_than(self)))
    }

    #[inline(always)]
    fn with_nans_as_infinities(mut self) -> Self {
        for (nan, infinity) in [(Self::HIGH_NAN, f64::INFINITY), (Self::LOW_NAN, f64::NEG_INFINITY)] {
            if self.may_be(nan) {
                self = self.union(Self::between(infinity, infinity));
            }
        }
        self
    }

    /// SQL's `AND` of two booleans.
    #[inline(always)]
    pub fn and(self, other: Self) -> Self {
        let may_be_null = self.may_be(Self::NULL) | other.may_be(Self::NULL);
        Self::truth(self.may_be_false() | other.may_be_false(), self.may_be_true() & other.may_be_true(), may_be_null)
    }

    /// SQL's `NOT` of a boolean.
    #[inline(always)]
    pub fn logical_not(self) -> Self {
        Self::truth(self.may_be_true(), self.may_be_false(), self.may_be(Self::NULL))
    }
}
