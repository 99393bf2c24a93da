//! The values that an expression may take, and the arithmetic on them.
//!
//! Rounding is monotone, so an operation on the ends of its operands gives safe ends for floats.
//! All other numbers are only approximated by floats, and their ends are moved outward.

use std::hint::select_unpredictable;

/// More than the rounding error of a few operations on `f64`, relative to the result.
pub const ROUNDING: f64 = 1.0 / (1u64 << 50) as f64;

/// How the numbers of a type behave.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Double,
    Single,
    /// Multiples of `step`. A result beyond `min` or `max` wraps around. They are infinite if overflow is an error.
    Fixed {
        step: f64,
        min: f64,
        max: f64,
    },
    /// 0 for false and 1 for true.
    Truth,
}

/// What a kind does to the results of arithmetic, as numbers, since a loop that branches on the kind is not vectorized.
#[derive(Debug, Clone, Copy)]
pub struct Precision {
    pub is_single: bool,
    /// The relative error of the ends.
    pub error: f64,
    /// More than the relative error of a library function, such as `power`, and than what it loses to underflow.
    pub function_error: f64,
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
            Self::Double | Self::Truth => double,
            Self::Single => Precision { is_single: true, function_error: 1e-6, underflow: 1e-37, ..double },
            Self::Fixed { min, max, .. } => Precision { error: ROUNDING, min, max, ..double },
        }
    }
}

/// A set of `Interval::NULL` and the like, as wide as an end so that the two share vectors.
pub type SpecialValues = u64;

/// The numbers from `low` to `high`, if there are any, and the values that are not numbers.
#[derive(Debug, Clone, Copy, PartialEq)]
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

    /// Also stands for a result that may have wrapped around.
    pub const ANYTHING: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, others: Self::NULL | Self::NAN };
    pub const ANY_TRUTH: Self = Self { low: 0.0, high: 1.0, others: Self::NULL };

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

    #[inline(always)]
    pub fn is_null(self) -> bool {
        !self.has_numbers() & !self.may_be(Self::NAN)
    }

    #[inline(always)]
    pub fn has_zero(self) -> bool {
        (self.low <= 0.0) & (self.high >= 0.0)
    }

    #[inline(always)]
    pub fn or(self, others: SpecialValues) -> Self {
        Self { others: self.others | others, ..self }
    }

    #[inline(always)]
    pub fn union(self, other: Self) -> Self {
        Self { low: least(self.low, other.low), high: most(self.high, other.high), others: self.others | other.others }
    }

    /// Moves each end outward by `relative` times its size, and by `absolute`.
    #[inline(always)]
    pub fn widened(self, relative: f64, absolute: f64) -> Self {
        let margin = |end: f64| least(end.abs(), f64::MAX) * relative + absolute;
        Self { low: self.low - margin(self.low), high: self.high + margin(self.high), ..self }
    }

    #[inline(always)]
    pub fn negated(self) -> Self {
        let nans = (self.others & Self::HIGH_NAN) << 1 | (self.others & Self::LOW_NAN) >> 1;
        Self { low: -self.high, high: -self.low, others: self.others & Self::NULL | nans }
    }

    /// The numbers of `abs`.
    #[inline(always)]
    pub fn magnitudes(self) -> Self {
        Self::between(most(most(self.low, -self.high), 0.0), most(self.high, -self.low))
    }

    /// The least and the greatest result of `operation` on the ends.
    #[inline(always)]
    pub fn corners(self, other: Self, operation: impl Fn(f64, f64) -> f64) -> Self {
        let [a, b] = [other.low, other.high].map(|end| operation(self.low, end));
        let [c, d] = [other.low, other.high].map(|end| operation(self.high, end));
        Self::between(least(least(a, b), least(c, d)), most(most(a, b), most(c, d)))
    }

    /// The result of an operation that passes NULL and NaN on. `numbers` counts only for finite operands.
    #[inline(always)]
    pub fn combine(self, other: Self, precision: Precision, numbers: impl Fn(Self, Self) -> Self) -> Self {
        let others = self.others | other.others;
        let others = others | (others & Self::LOW_NAN) >> 1;
        let result =
            numbers(Self { others: 0, ..self }, Self { others: 0, ..other }).or(others).widened(precision.error, 0.0);
        let single = Self { low: (result.low as f32).into(), high: (result.high as f32).into(), ..result };
        let result = Self::select(precision.is_single, single, result);
        let is_open = (least(self.low, other.low) == f64::NEG_INFINITY)
            | (most(self.high, other.high) == f64::INFINITY)
            | (result.low < precision.min)
            | (result.high > precision.max);
        let without_numbers = Self::only(if self.is_null() | other.is_null() { Self::NULL } else { others });
        Self::select(
            self.has_numbers() & other.has_numbers(),
            Self::select(is_open, Self::ANYTHING, result),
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

    /// SQL's `greatest`, which passes over NULLs.
    #[inline(always)]
    pub fn greatest(self, other: Self) -> Self {
        let mut result = Self::only((self.others | other.others) & Self::NAN | self.others & other.others);
        if self.has_numbers() & other.has_numbers() {
            result = result.union(Self::between(most(self.low, other.low), most(self.high, other.high)));
        }
        for (own, rival) in [(self, other), (other, self)] {
            if rival.may_be(Self::NULL | Self::LOW_NAN) {
                result = result.union(Self { others: 0, ..own });
            }
        }
        result
    }

    /// The truth of `self <= other`, and of `self < other`: a tie may go either way.
    #[inline(always)]
    pub fn below(self, other: Self) -> Self {
        let (own, other) = (self.with_nans_as_infinities(), other.with_nans_as_infinities());
        let has_values = own.has_numbers() & other.has_numbers();
        let may_be_null = own.may_be(Self::NULL) | other.may_be(Self::NULL);
        Self::truth(has_values & (own.high >= other.low), has_values & (own.low <= other.high), may_be_null)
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

    /// SQL's `AND` of two truths.
    #[inline(always)]
    pub fn and(self, other: Self) -> Self {
        let may_be_null = self.may_be(Self::NULL) | other.may_be(Self::NULL);
        Self::truth(self.may_be_false() | other.may_be_false(), self.may_be_true() & other.may_be_true(), may_be_null)
    }

    /// SQL's `NOT` of a truth.
    #[inline(always)]
    pub fn denied(self) -> Self {
        Self::truth(self.may_be_true(), self.may_be_false(), self.may_be(Self::NULL))
    }
}

/// One instruction, as no end is NaN.
#[inline(always)]
pub fn least(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
pub fn most(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}
