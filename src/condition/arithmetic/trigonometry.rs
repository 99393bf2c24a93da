//! Bounds the sine, the cosine and their inverses over an interval, without calls or branches.
//!
//! Each end comes from a Taylor series, and is moved outward by more than the error of that series and of the C
//! library, which DataFusion calls. Between the ends, a sine may pass a peak or a trough:
//!
//! ```text
//! sin([1, 2])    1 is nearest to 0π, and 2 to 1π, so the peak at π/2 lies between them: [sin 1, 1]
//! sin([2, 4])    both are nearest to 1π, where the sine only falls: [sin 4, sin 2]
//! ```

use std::f64::consts::{FRAC_1_PI, FRAC_PI_2, PI};
use std::hint::{black_box, select_unpredictable};

use super::interval::{Interval, SpecialValues, fast_max, fast_min};

/// Within this distance of zero, a few terms of each series are enough. Most distances on a globe are that small.
const SMALL: f64 = 0.125;
/// The relative error of a sine or cosine. It is tight, since `acos` turns an error of 1e-14 into one of 1e-7.
const SINE_ERROR: f64 = 2e-15;
const ARCSINE_ERROR: f64 = 1e-12;
/// Adding this rounds to a whole number, which then stands in the lowest bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

const SINE: [f64; 11] = alternating_factorials(1);
const COSINE: [f64; 6] = alternating_factorials(0);
const ARCSINE: [f64; 18] = {
    let (mut terms, mut n) = ([1.0; 18], 1);
    while n < terms.len() {
        let odd = (2 * n - 1) as f64;
        terms[n] = terms[n - 1] * odd * odd / ((odd + 1.0) * (odd + 2.0));
        n += 1;
    }
    terms
};

/// `1/first!, -1/(first + 2)!, 1/(first + 4)!, …`, where `first` is 0 or 1.
const fn alternating_factorials<const N: usize>(first: usize) -> [f64; N] {
    let (mut terms, mut n) = ([1.0; N], 1);
    while n < N {
        terms[n] = -terms[n - 1] / ((2 * n + first - 1) * (2 * n + first)) as f64;
        n += 1;
    }
    terms
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trigonometric {
    Sin,
    Cos,
    Asin,
    Acos,
}

impl Trigonometric {
    /// The numbers for which the result is not NaN.
    #[inline(always)]
    pub fn domain(self) -> Interval {
        let limit = if matches!(self, Self::Asin | Self::Acos) { 1.0 } else { f64::MAX };
        Interval::between(-limit, limit)
    }

    /// The kinds of NaN that it gives outside its domain. The sign depends on the C library, and decides how it sorts.
    pub fn nan(self) -> SpecialValues {
        let (double, single) = match self {
            Self::Asin => ([2f64, -2.0].map(|x| black_box(x).asin()), [2f32, -2.0].map(|x| black_box(x).asin())),
            Self::Acos => ([2f64, -2.0].map(|x| black_box(x).acos()), [2f32, -2.0].map(|x| black_box(x).acos())),
            Self::Sin | Self::Cos => return Interval::NAN,
        };
        let are_positive = double.iter().all(|x| x.is_sign_positive()) && single.iter().all(|x| x.is_sign_positive());
        if are_positive { Interval::HIGH_NAN } else { Interval::NAN }
    }

    /// The numbers that [`Self::of_small`] takes.
    #[inline(always)]
    pub fn small_operands(self) -> Interval {
        match self {
            Self::Acos => Interval::between(1.0 - 2.0 * SMALL * SMALL, f64::MAX),
            _ => Interval::between(-SMALL, SMALL),
        }
    }

    /// Like [`Self::of`], and several times as fast.
    #[inline(always)]
    pub fn of_small(self, x: Interval) -> Interval {
        let rising = |x: Interval, terms: &[f64], error: f64| {
            let (low, high) = (x.low * series(terms, x.low), x.high * series(terms, x.high));
            Interval::between(low - low.abs() * error, high + high.abs() * error)
        };
        match self {
            Self::Sin => rising(x, &SINE[..5], SINE_ERROR),
            Self::Asin => rising(x, &ARCSINE[..6], ARCSINE_ERROR),
            Self::Acos => doubled(rising(sines_of_half(x), &ARCSINE[..6], ARCSINE_ERROR)),
            Self::Cos => {
                let (low, high) = (series(&COSINE, x.magnitudes().high), series(&COSINE, x.magnitudes().low));
                Interval::between(low - SINE_ERROR, fast_min(high + SINE_ERROR, 1.0))
            }
        }
    }

    /// The results for those numbers of `x` that are in the domain.
    #[inline(always)]
    pub fn of(self, x: Interval) -> Interval {
        match self {
            Self::Sin => sines(x, 0.0),
            Self::Cos => sines(x, FRAC_PI_2),
            Self::Asin => arcsines(x),
            Self::Acos => doubled(arcsines(sines_of_half(x))),
        }
    }
}

/// The relative error of [`squared_sines`].
pub const SQUARED_SINE_ERROR: f64 = 1.2e-7;

/// Roughly the squares of the sines of `x` times π, for an `x` far below 2⁵¹. They grow with the distance from the nearest
/// whole number.
#[inline(always)]
pub fn squared_sines(x: Interval) -> Interval {
    let (middle, radius) = ((x.low + x.high) * 0.5, (x.high - x.low) * 0.5);
    let distance = fraction(middle).abs();
    Interval::between(squared_sine(fast_max(distance - radius, 0.0)), squared_sine(fast_min(distance + radius, 0.5)))
}

/// Like [`squared_sines`], for one number.
#[inline(always)]
pub fn squared_sine_of_point(x: f64) -> f64 {
    squared_sine(fraction(x))
}

/// What `x` is above the nearest whole number.
#[inline(always)]
fn fraction(x: f64) -> f64 {
    x - (x + ROUNDER - ROUNDER)
}

#[inline(always)]
fn squared_sine(fraction: f64) -> f64 {
    // The terms are paired, since Horner's rule would make each wait for the last.
    let (x, [a, b, c, d, e, f, ..]) = (fraction * PI, SINE);
    let (x2, x4) = (x * x, x * x * (x * x));
    let ratio = a + b * x2 + x4 * (c + d * x2) + x4 * x4 * (e + f * x2);
    x2 * (ratio * ratio)
}

/// The greatest square of an angle for [`squared_small_sine`].
pub const SMALL_SQUARE: f64 = 0.03;

/// Roughly the square of the sine of a small angle, from the `square` of that angle.
#[inline(always)]
pub fn squared_small_sine(square: f64) -> f64 {
    square * (1.0 + square * (square * (2.0 / 45.0) - 1.0 / 3.0))
}

/// `terms[0] + terms[1] x² + terms[2] x⁴ + …`, by Horner's rule.
#[inline(always)]
fn series(terms: &[f64], x: f64) -> f64 {
    let (square, mut sum) = (x * x, terms[terms.len() - 1]);
    for term in terms.iter().rev().skip(1) {
        sum = sum * square + term;
    }
    sum
}

/// The sine of `x`, the multiple of π that is nearest to `x`, and the cosine of that multiple, which is 1 or -1.
#[inline(always)]
fn sine(x: f64) -> (f64, f64, f64) {
    let shifted = x * FRAC_1_PI + ROUNDER;
    let (multiple, sign) = (shifted - ROUNDER, f64::from_bits(1f64.to_bits() | shifted.to_bits() << 63));
    let rest = x - multiple * PI;
    (sign * rest * series(&SINE, rest), multiple, sign)
}

/// The sines of `x + phase`.
#[inline(always)]
fn sines(x: Interval, phase: f64) -> Interval {
    let ((first, first_multiple, sign), (last, last_multiple, _)) = (sine(x.low + phase), sine(x.high + phase));
    let magnitude = fast_max(x.low.abs(), x.high.abs()) + phase;
    // Subtracting a multiple of π loses the last bits of a large operand.
    let error = (fast_max(first.abs(), last.abs()) + magnitude / 4.0) * SINE_ERROR;
    let turns = select_unpredictable(magnitude < 1e12, last_multiple - first_multiple, 2.0);
    let (has_peak, has_trough) = (turns + sign * 0.5 > 1.0, turns - sign * 0.5 > 1.0);
    Interval::between(
        select_unpredictable(has_trough, -1.0, fast_max(fast_min(first, last) - error, -1.0)),
        select_unpredictable(has_peak, 1.0, fast_min(fast_max(first, last) + error, 1.0)),
    )
}

/// The operand is widened too, since near 1 its last bit changes the eighth digit of the result.
#[inline(always)]
fn arcsines(x: Interval) -> Interval {
    let x = x.widened(2.0 * f64::EPSILON, 0.0);
    Interval::between(arcsine(x.low), arcsine(x.high)).widened(ARCSINE_ERROR, 0.0)
}

/// The series is slow beyond 1/2, so there it uses `asin x = π/2 - 2 asin √((1 - x) / 2)`.
#[inline(always)]
fn arcsine(x: f64) -> f64 {
    let magnitude = fast_min(x.abs(), 1.0);
    let reduced = fast_min(magnitude, ((1.0 - magnitude) * 0.5).sqrt());
    let angle = reduced * series(&ARCSINE, reduced);
    select_unpredictable(magnitude > 0.5, FRAC_PI_2 - 2.0 * angle, angle).copysign(x)
}

/// The sines of half the angles that have these `cosines`.
#[inline(always)]
fn sines_of_half(cosines: Interval) -> Interval {
    let sine = |cosine: f64| fast_max((1.0 - cosine) * 0.5, 0.0).sqrt();
    Interval::between(sine(cosines.high), sine(cosines.low))
}

#[inline(always)]
fn doubled(x: Interval) -> Interval {
    Interval::between(2.0 * x.low, 2.0 * x.high)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn bounds_contain_the_results_of_the_library_and_little_else() {
        use Trigonometric::*;
        let mut rng = StdRng::seed_from_u64(1);
        let library = [(Sin, f64::sin as fn(f64) -> f64), (Cos, f64::cos), (Asin, f64::asin), (Acos, f64::acos)];
        for (function, exact) in library {
            for _ in 0..100_000 {
                let centre = *[0.0, 0.0, 0.125, 0.5, 1.0, -1.0, FRAC_PI_2, PI, -3.0 * FRAC_PI_2, 1e9, 1e300]
                    .choose(&mut rng)
                    .unwrap();
                let mut points =
                    [(); 3].map(|()| centre + rng.random_range(-8.0..8.0) * 0.1f64.powi(rng.random_range(0..17)));
                points.sort_by(f64::total_cmp);
                let [low, x, high] = points;
                for operand in [Interval::between(low, high), Interval::between(x, x)] {
                    let is_small = function.small_operands().contains(operand);
                    for result in [Some(function.of(operand)), is_small.then(|| function.of_small(operand))] {
                        let Some(result) = result.filter(|_| !exact(x).is_nan()) else { continue };
                        assert!(result.low <= exact(x) && exact(x) <= result.high, "{function:?} {operand:?} {x}");
                        assert!(operand.low < operand.high || x.abs() > 9.0 || result.high - result.low < 2e-7);
                    }
                }
            }
        }
    }

    #[test]
    fn squared_sines_stay_within_their_error() {
        let is_close = |rough: f64, angle: f64| (rough / angle.sin().powi(2) - 1.0).abs() <= SQUARED_SINE_ERROR;
        for step in 1..=10_000 {
            let (turns, square) = (f64::from(step) / 20_000.0, SMALL_SQUARE * f64::from(step) / 10_000.0);
            assert!(is_close(squared_sine_of_point(3.0 - turns), turns * PI), "{turns}");
            assert!(is_close(squared_small_sine(square), square.sqrt()), "{square}");
        }
    }
}
