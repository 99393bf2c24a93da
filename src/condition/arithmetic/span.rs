//! The values that an expression may take, and the arithmetic on them.
//!
//! Rounding is monotone, so an operation on the ends of its operands gives safe ends for floats.
//! All other numbers are only approximated by floats, and their ends are moved outward.

/// More than the rounding error of a few operations on `f64`, relative to the result.
pub const ROUNDING: f64 = 1.0 / (1u64 << 50) as f64;

/// How the numbers of a type behave.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Double,
    Single,
    /// Multiples of `step`. With `wraps`, a result beyond those ends wraps around; without, it raises an error.
    Fixed {
        step: f64,
        wraps: Option<(f64, f64)>,
    },
    /// 0 for false and 1 for true.
    Truth,
}

impl Kind {
    /// More than the relative error of a library function, such as `power`.
    pub fn function_error(self) -> f64 {
        if self == Self::Single { 1e-6 } else { 1e-12 }
    }
}

/// The numbers from `low` to `high`, if there are any, and the values that are not numbers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Span {
    pub low: f64,
    pub high: f64,
    pub others: u8,
}

impl Span {
    pub const NULL: u8 = 1;
    /// SQL puts a NaN above or below all numbers, by its sign. Arithmetic keeps a positive one positive.
    pub const HIGH_NAN: u8 = 2;
    pub const LOW_NAN: u8 = 4;
    pub const NAN: u8 = Self::HIGH_NAN | Self::LOW_NAN;

    /// Also stands for a result that may have wrapped around.
    pub const ANYTHING: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, others: Self::NULL | Self::NAN };
    pub const ANY_TRUTH: Self = Self { low: 0.0, high: 1.0, others: Self::NULL };

    pub const fn only(others: u8) -> Self {
        Self { low: f64::INFINITY, high: f64::NEG_INFINITY, others }
    }

    pub const fn between(low: f64, high: f64) -> Self {
        Self { low, high, others: 0 }
    }

    pub fn of_float(value: f64) -> Self {
        match value.is_nan() {
            true => Self::only(if value.is_sign_positive() { Self::HIGH_NAN } else { Self::LOW_NAN }),
            false => Self::between(value, value),
        }
    }

    pub fn truth(may_be_false: bool, may_be_true: bool, may_be_null: bool) -> Self {
        Self { low: f64::from(!may_be_false), high: f64::from(may_be_true), others: u8::from(may_be_null) }
    }

    pub fn has_numbers(self) -> bool {
        self.low <= self.high
    }

    pub fn may_be(self, others: u8) -> bool {
        self.others & others != 0
    }

    pub fn may_be_true(self) -> bool {
        self.high >= 1.0
    }

    pub fn may_be_false(self) -> bool {
        self.low <= 0.0
    }

    pub fn is_null(self) -> bool {
        !self.has_numbers() && !self.may_be(Self::NAN)
    }

    pub fn has_zero(self) -> bool {
        self.low <= 0.0 && self.high >= 0.0
    }

    pub fn or(self, others: u8) -> Self {
        Self { others: self.others | others, ..self }
    }

    pub fn union(self, other: Self) -> Self {
        Self { low: least(self.low, other.low), high: most(self.high, other.high), others: self.others | other.others }
    }

    /// Moves each end outward by `relative` times its size, and by `absolute`.
    #[inline(always)]
    pub fn widened(self, relative: f64, absolute: f64) -> Self {
        let margin = |end: f64| least(end.abs(), f64::MAX) * relative + absolute;
        Self { low: self.low - margin(self.low), high: self.high + margin(self.high), ..self }
    }

    pub fn negated(self) -> Self {
        let nans = (self.others & Self::HIGH_NAN) << 1 | (self.others & Self::LOW_NAN) >> 1;
        Self { low: -self.high, high: -self.low, others: self.others & Self::NULL | nans }
    }

    /// The numbers of `abs`.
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

    /// The result, of `kind`, of an operation that passes NULL and NaN on. `numbers` gets finite operands only.
    #[inline(always)]
    pub fn combine(self, other: Self, kind: Kind, numbers: impl Fn(Self, Self) -> Self) -> Self {
        let others = self.others | other.others;
        let others = others | (others & Self::LOW_NAN) >> 1;
        if !(self.has_numbers() & other.has_numbers()) {
            return Self::only(if self.is_null() || other.is_null() { Self::NULL } else { others });
        }
        if least(self.low, other.low) == f64::NEG_INFINITY || most(self.high, other.high) == f64::INFINITY {
            return Self::ANYTHING;
        }
        let result = numbers(Self { others: 0, ..self }, Self { others: 0, ..other }).or(others);
        match kind {
            Kind::Double | Kind::Truth => result,
            Kind::Single => Self { low: (result.low as f32).into(), high: (result.high as f32).into(), ..result },
            Kind::Fixed { wraps, .. } => {
                let result = result.widened(ROUNDING, 0.0);
                if wraps.is_some_and(|(min, max)| result.low < min || result.high > max) {
                    Self::ANYTHING
                } else {
                    result
                }
            }
        }
    }

    /// `combine` for one operand.
    #[inline(always)]
    pub fn map(self, kind: Kind, numbers: impl Fn(Self) -> Self) -> Self {
        self.combine(self, kind, |own, _| numbers(own))
    }

    /// SQL's `greatest`, which passes over NULLs.
    pub fn greatest(self, other: Self) -> Self {
        let mut result = Self::only((self.others | other.others) & Self::NAN | self.others & other.others);
        if self.has_numbers() && other.has_numbers() {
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
    pub fn below(self, other: Self) -> Self {
        let (own, other) = (self.with_nans_as_infinities(), other.with_nans_as_infinities());
        let has_values = own.has_numbers() && other.has_numbers();
        let may_be_null = own.may_be(Self::NULL) || other.may_be(Self::NULL);
        Self::truth(has_values && own.high >= other.low, has_values && own.low <= other.high, may_be_null)
    }

    fn with_nans_as_infinities(mut self) -> Self {
        for (nan, infinity) in [(Self::HIGH_NAN, f64::INFINITY), (Self::LOW_NAN, f64::NEG_INFINITY)] {
            if self.may_be(nan) {
                self = self.union(Self::between(infinity, infinity));
            }
        }
        self
    }

    /// SQL's `AND` of two truths.
    pub fn and(self, other: Self) -> Self {
        let may_be_null = self.may_be(Self::NULL) || other.may_be(Self::NULL);
        Self::truth(self.may_be_false() || other.may_be_false(), self.may_be_true() && other.may_be_true(), may_be_null)
    }

    /// SQL's `NOT` of a truth.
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

/// `operation` on each row of two columns. A column of one value has that value in every row.
#[inline(always)]
pub fn each_row<A: Copy, B: Copy, R>(a: &[A], b: &[B], operation: impl Fn(A, B) -> R) -> Vec<R> {
    match (a, b) {
        (&[a], b) => b.iter().map(|&b| operation(a, b)).collect(),
        (a, &[b]) => a.iter().map(|&a| operation(a, b)).collect(),
        (a, b) => a.iter().zip(b).map(|(&a, &b)| operation(a, b)).collect(),
    }
}

/// The value of each row of such a column, without end.
pub fn rows_of<T: Copy>(column: &[T]) -> impl Iterator<Item = T> {
    column.iter().copied().cycle()
}
