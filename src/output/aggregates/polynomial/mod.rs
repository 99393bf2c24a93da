//! Aggregates an argument that is a polynomial in terms of both sides, without visiting the pairs.
//!
//! A *term* is a largest subexpression that reads one side only. Multiplied out, the argument is a sum of *monomials*,
//! products of the inner side's terms, each with a coefficient from the outer row. The monomials are summed over the
//! matches like any column, and the coefficients are applied afterwards:
//!
//! ```text
//! sum((s.price - r.price) * s.size)  =  1 × sum(s.price * s.size)  +  -r.price × sum(s.size)
//! ```
//!
//! The result has to be that of evaluating each pair. An outer row for which that is not certain is *declined*, and its
//! pairs are evaluated after all. These are the rows with
//!
//! - a match on which a term is infinite or raises an error;
//! - values so large that an operation may overflow, unless it just wraps as the sum does;
//! - a float result in which more has cancelled than 106 bits can bear.
//!
//! The inner side is `Side::Left` here. Start at [`summation`].
//!
//! | File | Job |
//! |---|---|
//! | [`summation`] | Turns the sums into the state of a count, sum, average, variance or covariance. |
//! | [`piece`] | Sums the monomials of one branch of the argument, and applies the coefficients. |
//! | [`expression_tree`] | The argument as a tree: multiplies it out, and checks its [`span`] for overflow. |
//! | [`ring`] | The numbers that all this is computed in. |

pub mod expression_tree;
pub mod piece;
pub mod ring;
pub mod span;
pub mod summation;
