//! Handles comparisons whose operands read both sides, such as `abs(r.k - s.k) <= 2`.
//!
//! Neither operand of such a comparison can be computed from one row, so there is nothing to sort by. It is first
//! translated into a [`Formula`](formula::Formula) over *terms*: its largest subexpressions that read one side only,
//! here `r.k` and `s.k`. The formula is then used in two ways:
//!
//! - **Solving** isolates one term, as in `r.k - 2 <= s.k <= r.k + 2`, which gives ordinary inequalities to search by.
//! - **Interval evaluation** runs the formula on the min and max of each term in a bucket of rows, to skip the bucket.
//!   It also works where no term can be isolated.
//!
//! Both must lose no pair that DataFusion's own evaluation accepts, with its rounding, wrapping integers, NULLs and
//! NaNs. A solution therefore holds only for rows whose terms are *in range*. Any other row is *overflowing*: it is a
//! candidate for every row of the other side, and the comparison is checked on those pairs. An exact solution avoids
//! that where it can, by splitting into two [pieces](constraint::Piece).
//!
//! Start reading at [`solver`] or [`evaluator`].
//!
//! | File | Job |
//! |---|---|
//! | [`translation`], [`formula`] | Build a formula from a physical expression, and evaluate it on intervals. |
//! | [`solver`], [`constraint`] | Choose the term to solve for and the method; the input and output of the methods. |
//! | [`exact`] | The exact method, for sums and differences of integers, decimals and times. |
//! | [`bisection`] | Strips casts, roundings and arithmetic with constants, so that the exact method applies. |
//! | [`float_difference`] | The exact method for a sum or a difference of two floats. |
//! | [`inversion`] | The approximate method, for all else. |
//! | [`evaluator`] | Interval evaluation of residuals. |
//! | [`identities`], [`roots`] | Rewrite an expression so that its bounds are tighter, or cheaper. |
//! | [`interval`], [`interval_array`], [`trigonometry`] | Interval arithmetic, on one value and on a column. |
//! | [`program`], [`registers`] | The same much faster, for operands that are ordinary numbers. |
//! | [`affine`] | Tighter bounds for terms that vary together. |
//! | [`numbers`] | Reads Arrow arrays as integers or intervals. |
//!
//! To support another function that never decreases, such as `exp`, add it to the table in `src/monotonicity.rs`.

pub mod affine;
pub mod bisection;
pub mod constraint;
pub mod evaluator;
pub mod exact;
pub mod float_difference;
pub mod formula;
pub mod identities;
pub mod interval;
pub mod interval_array;
pub mod inversion;
pub mod numbers;
pub mod program;
pub mod registers;
pub mod roots;
pub mod solver;
pub mod translation;
pub mod trigonometry;
