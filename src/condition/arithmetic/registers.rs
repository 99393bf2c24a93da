//! The instructions of a [`Program`](super::program::Program), and the fixed-size arrays of intervals that they work on.
//!
//! There are no NULLs, NaNs or overflows here, so most instructions take two or three machine instructions for each
//! vector of intervals. A boolean is an interval over 0 and 1, which makes `AND` a minimum and `OR` a maximum.

use std::f64::consts::PI;

use super::formula::Formula;
use super::interval::{Interval, fast_max, fast_min};
use super::interval_array::IntervalArray;
use super::trigonometry::{SMALL_SQUARE, Trigonometric, squared_sine_of_point, squared_sines, squared_small_sine};
use crate::algorithm::parallel::simd::{LANES, vectorized};

/// `N` intervals of numbers.
#[derive(Debug, Clone)]
#[repr(C, align(64))]
pub struct Register<const N: usize> {
    pub lows: [f64; N],
    /// Not kept up to date for points.
    pub highs: [f64; N],
    /// Whether each interval is a single number, which halves the work.
    pub is_point: bool,
}

/// How far a true value may lie beyond an end: by `relative` times the size of that end, plus `absolute`.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Error {
    pub relative: f64,
    pub absolute: f64,
}

#[derive(Debug, Clone)]
pub enum Kernel {
    Add,
    Subtract,
    Multiply,
    /// Neither operand is negative.
    MultiplyPositive,
    /// By a constant.
    Times(f64),
    /// Fails if the divisor may be zero.
    Divide,
    Abs,
    Square,
    /// `Subtract` and `Abs` in one pass.
    Distance,
    /// `Subtract` and `Square` in one pass.
    SquaredDistance,
    /// Roughly the square of the sine of the operand times π and this factor.
    SquaredSine(f64),
    Sqrt,
    /// Outside the domain, the high end is infinite and stands for NaN.
    Trigonometric(Trigonometric),
    Greatest,
    Least,
    Less,
    /// Of integers.
    Equal,
    IfElse,
    /// Moves both ends outward by `error`, but the low one not below `min`. A high end above `max` becomes infinite.
    Widen {
        error: Error,
        min: f64,
        max: f64,
    },
    /// Rounds to `Float32`.
    ToSingle,
    /// Fails unless the operand lies within this interval. It has no result.
    Require(Interval),
    /// Any other operation, by [`Formula::apply`]. Fails if the result may be NULL or NaN.
    Apply(Box<Formula>),
}

#[derive(Debug, Clone)]
pub struct Instruction {
    pub kernel: Kernel,
    /// Registers, of which the kernel reads as many as it needs.
    pub operands: [usize; 3],
    /// Another register than those.
    pub result: usize,
}

vectorized! {
    // Returns false as soon as an instruction fails.
    pub fn execute<const N: usize>(instructions: &[Instruction], registers: &mut [Register<N>]) -> bool {
        for Instruction { kernel, operands, result } in instructions {
            let (before, rest) = registers.split_at_mut(*result);
            let (out, after) = rest.split_at_mut(1);
            let register = |index: usize| if index < *result { &before[index] } else { &after[index - result - 1] };
            if !out[0].compute(kernel, [register(operands[0]), register(operands[1]), register(operands[2])]) {
                return false;
            }
        }
        true
    }
}

/// A closure that is always inlined, and so is compiled for the vector width of its caller.
macro_rules! inlined {
    ($closure:expr) => {
        std::convert::identity(
            #[inline(always)]
            $closure,
        )
    };
}

impl<const N: usize> Register<N> {
    #[inline(always)]
    pub fn filled(interval: Interval) -> Self {
        Self { lows: [interval.low; N], highs: [interval.high; N], is_point: interval.low == interval.high }
    }

    #[inline(always)]
    pub fn highs(&self) -> &[f64; N] {
        if self.is_point { &self.lows } else { &self.highs }
    }

    #[inline(always)]
    fn compute(&mut self, kernel: &Kernel, [a, b, c]: [&Self; 3]) -> bool {
        let between = Interval::between;
        match *kernel {
            Kernel::Add => self.zip(a, b, |a, b| between(a.low + b.low, a.high + b.high)),
            Kernel::Subtract => self.zip(a, b, difference),
            Kernel::Multiply => self.zip(a, b, inlined!(|a: Interval, b| a.corners(b, |a, b| a * b))),
            Kernel::MultiplyPositive => self.zip(a, b, |a, b| between(a.low * b.low, a.high * b.high)),
            Kernel::Times(factor) if factor < 0.0 => self.map(a, |a| between(a.high * factor, a.low * factor)),
            Kernel::Times(factor) => self.map(a, |a| between(a.low * factor, a.high * factor)),
            Kernel::Divide if !b.all(|b| !b.has_zero()) => return false,
            Kernel::Divide => self.zip(a, b, inlined!(|a: Interval, b| a.corners(b, |a, b| a / b))),
            Kernel::Abs => self.map(a, Interval::magnitudes),
            Kernel::Square => self.map(a, squared),
            Kernel::Distance if a.is_point && b.is_point => self.zip_points(a, b, |a, b| (a - b).abs()),
            Kernel::Distance => self.zip_intervals(a, b, |a, b| difference(a, b).magnitudes()),
            Kernel::SquaredDistance if a.is_point && b.is_point => self.zip_points(a, b, |a, b| (a - b) * (a - b)),
            Kernel::SquaredDistance => self.zip_intervals(a, b, |a, b| squared(difference(a, b))),
            Kernel::SquaredSine(factor) if N > LANES && self.squared_small_sines(a, factor * PI) => {}
            Kernel::SquaredSine(factor) if a.is_point => {
                self.zip_points(a, a, inlined!(|a: f64, _| squared_sine_of_point(a * factor)));
            }
            Kernel::SquaredSine(factor) => {
                self.zip_intervals(
                    a,
                    a,
                    inlined!(|a: Interval, _| squared_sines(between(a.low * factor, a.high * factor))),
                );
            }
            Kernel::Sqrt => self.map(a, |a| between(a.low.sqrt(), a.high.sqrt())),
            Kernel::Trigonometric(Trigonometric::Sin) => self.trigonometric(Trigonometric::Sin, a),
            Kernel::Trigonometric(Trigonometric::Cos) => self.trigonometric(Trigonometric::Cos, a),
            Kernel::Trigonometric(Trigonometric::Asin) => self.trigonometric(Trigonometric::Asin, a),
            Kernel::Trigonometric(Trigonometric::Acos) => self.trigonometric(Trigonometric::Acos, a),
            Kernel::Greatest => self.zip(a, b, |a, b| between(fast_max(a.low, b.low), fast_max(a.high, b.high))),
            Kernel::Least => self.zip(a, b, |a, b| between(fast_min(a.low, b.low), fast_min(a.high, b.high))),
            Kernel::Less => self.zip_intervals(a, b, |a, b| truth(a.high < b.low, a.low <= b.high)),
            Kernel::Equal => self.zip_intervals(a, b, |a, b| {
                truth((a.high <= b.low) & (b.high <= a.low), (a.low <= b.high) & (b.low <= a.high))
            }),
            Kernel::IfElse => self.choose(a, b, c),
            Kernel::Widen { error: Error { relative, absolute }, min, max } if min >= 0.0 => {
                let widened = inlined!(|a: Interval| {
                    let (low, high) = (a.low * (1.0 - relative) - absolute, a.high * (1.0 + relative) + absolute);
                    between(fast_min(fast_max(low, min), max), if high > max { f64::INFINITY } else { high })
                });
                self.widen(a, widened);
            }
            Kernel::Widen { error, .. } => self.widen(a, |a| a.widened(error.relative, error.absolute)),
            Kernel::ToSingle => self.map(a, |a| between((a.low as f32).into(), (a.high as f32).into())),
            Kernel::Require(range) => return a.all(|a| range.contains(a)),
            Kernel::Apply(ref formula) => return self.apply(formula, [a, b, c]),
        }
        true
    }

    #[inline(always)]
    fn all(&self, test: impl Fn(Interval) -> bool) -> bool {
        let (highs, mut failures) = (self.highs(), 0u64);
        for (&low, &high) in self.lows.iter().zip(highs) {
            failures |= u64::from(!test(Interval::between(low, high)));
        }
        failures == 0
    }

    /// Applies an operation that gives a point for points.
    #[inline(always)]
    fn zip(&mut self, a: &Self, b: &Self, operation: impl Fn(Interval, Interval) -> Interval) {
        match a.is_point && b.is_point {
            true => {
                self.zip_points(a, b, inlined!(|a, b| operation(Interval::between(a, a), Interval::between(b, b)).low))
            }
            false => self.zip_intervals(a, b, operation),
        }
    }

    #[inline(always)]
    fn zip_points(&mut self, a: &Self, b: &Self, operation: impl Fn(f64, f64) -> f64) {
        for i in 0..N {
            self.lows[i] = operation(a.lows[i], b.lows[i]);
        }
        self.is_point = true;
    }

    #[inline(always)]
    fn zip_intervals(&mut self, a: &Self, b: &Self, operation: impl Fn(Interval, Interval) -> Interval) {
        let (a_highs, b_highs) = (a.highs(), b.highs());
        for i in 0..N {
            let result = operation(Interval::between(a.lows[i], a_highs[i]), Interval::between(b.lows[i], b_highs[i]));
            (self.lows[i], self.highs[i]) = (result.low, result.high);
        }
        self.is_point = false;
    }

    #[inline(always)]
    fn map(&mut self, a: &Self, operation: impl Fn(Interval) -> Interval) {
        self.zip(a, a, inlined!(|a, _| operation(a)));
    }

    /// Applies an operation that gives an interval even for a point. There the compiler shares the work of both ends.
    #[inline(always)]
    fn widen(&mut self, a: &Self, operation: impl Fn(Interval) -> Interval) {
        if !a.is_point {
            return self.zip_intervals(a, a, inlined!(|a, _| operation(a)));
        }
        for i in 0..N {
            let result = operation(Interval::between(a.lows[i], a.lows[i]));
            (self.lows[i], self.highs[i]) = (result.low, result.high);
        }
        self.is_point = false;
    }

    #[inline(always)]
    fn trigonometric(&mut self, function: Trigonometric, a: &Self) {
        let is_partial = matches!(function, Trigonometric::Asin | Trigonometric::Acos);
        let with_nan = move |a: Interval, result: Interval| {
            let may_be_nan = is_partial & !function.domain().contains(a);
            Interval::select(may_be_nan, Interval::between(result.low, f64::INFINITY), result)
        };
        match a.all(|a| function.small_operands().contains(a)) {
            true if function != Trigonometric::Acos => self.widen(a, inlined!(|a| function.of_small(a))),
            true => self.widen(a, inlined!(|a| with_nan(a, function.of_small(a)))),
            false => self.widen(a, inlined!(|a| with_nan(a, function.of(a)))),
        }
    }

    /// Tries a short series, and returns whether all angles were small enough for it.
    #[inline(always)]
    fn squared_small_sines(&mut self, a: &Self, factor: f64) -> bool {
        let (scale, highs, mut large) = (factor * factor, a.highs(), 0u64);
        if a.is_point {
            for i in 0..N {
                let square = a.lows[i] * a.lows[i] * scale;
                (self.lows[i], large) = (squared_small_sine(square), large | u64::from(square > SMALL_SQUARE));
            }
        } else {
            for (i, (&low, &high)) in a.lows.iter().zip(highs).enumerate() {
                let Interval { low, high, .. } = squared(Interval::between(low, high));
                (self.lows[i], self.highs[i]) = (squared_small_sine(low * scale), squared_small_sine(high * scale));
                large |= u64::from(high * scale > SMALL_SQUARE);
            }
        }
        self.is_point = a.is_point;
        large == 0
    }

    #[inline(always)]
    fn choose(&mut self, test: &Self, then: &Self, otherwise: &Self) {
        let (test_highs, then_highs, otherwise_highs) = (test.highs(), then.highs(), otherwise.highs());
        for i in 0..N {
            let (truth, none) = (Interval::between(test.lows[i], test_highs[i]), Interval::only(0));
            let then = Interval::select(truth.may_be_true(), Interval::between(then.lows[i], then_highs[i]), none);
            let otherwise = Interval::between(otherwise.lows[i], otherwise_highs[i]);
            let result = then.union(Interval::select(truth.may_be_false(), otherwise, none));
            (self.lows[i], self.highs[i]) = (result.low, result.high);
        }
        self.is_point = false;
    }

    fn apply(&mut self, formula: &Formula, operands: [&Self; 3]) -> bool {
        let array = |a: &&Self| IntervalArray { lows: a.lows.to_vec(), highs: a.highs().to_vec(), others: vec![0; N] };
        let results = formula.apply(operands[..formula.operands.len()].iter().map(array).collect()).for_rows(N);
        self.lows.copy_from_slice(&results.lows);
        self.highs.copy_from_slice(&results.highs);
        self.is_point = false;
        results.others.iter().all(|&others| others == 0)
    }
}

#[inline(always)]
fn difference(a: Interval, b: Interval) -> Interval {
    Interval::between(a.low - b.high, a.high - b.low)
}

#[inline(always)]
fn squared(a: Interval) -> Interval {
    let Interval { low, high, .. } = a.magnitudes();
    Interval::between(low * low, high * high)
}

#[inline(always)]
fn truth(is_true: bool, may_be_true: bool) -> Interval {
    Interval::between(if is_true { 1.0 } else { 0.0 }, if may_be_true { 1.0 } else { 0.0 })
}
