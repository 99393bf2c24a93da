//! Encodes Arrow values as keys: 64-bit integers that sort as the values do.
//!
//! This is key normalisation, as in Arrow's row format, but to a fixed width, so that one set of kernels serves all
//! types. An encoder is fitted to *reference values*, usually those of the build side, and then encodes both sides.
//! Start with [`encoder`], which chooses between the first two rows of this table:
//!
//! | Values | Keys | Files |
//! |---|---|---|
//! | *narrow*: fit in 64 bits | their bits, adjusted to sort | [`narrow`] |
//! | *wide*: strings, large decimals, tuples | their rank among the reference values | [`ranks`] |
//! | equality keys | a dense group number, in no order | [`equality_groups`] |
//! | `ORDER BY` expressions | keys that also place NULLs | [`order`] |
//!
//! [`ranks`] holds its values in [`wide_values`], abbreviates them with an [`alphabet`] and sorts them with
//! [`wide_order`]. [`sentinels`] reserves keys for rows that always or never match, and [`types`] says which types can
//! be encoded.

pub mod alphabet;
pub mod encoder;
pub mod equality_groups;
pub mod narrow;
pub mod order;
pub mod ranks;
pub mod sentinels;
pub mod types;
pub mod wide_order;
pub mod wide_values;
