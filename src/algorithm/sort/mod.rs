//! Sorts rows by equality group and key, with a parallel radix sort.
//!
//! The keys of many batches go in, and a `Permutation` comes out, which can put any column of those batches in the
//! sorted order. This stands for steps 2 and 3 of the Prefap paper: divide rows into buckets on equal-width boundaries,
//! and divide large buckets again. Start with [`permutation`].
//!
//! ```text
//! permutation             sorts many batches, and reorders their columns
//! ├── presorted           skips the sort if the rows are in order already
//! ├── scatter             first pass: moves rows into buckets that fit in the cache
//! └── radix_sort          sorts each bucket
//!     ├── boundaries      maps a key to its bucket, for both passes
//!     └── histogram       counting sort by bucket, for both passes
//! ```
//!
//! [`layout`] chooses the key to sort by, with the help of [`sample`] and [`outliers`]. [`ranking`] sorts by the
//! `ORDER BY` of a top-k join instead.

pub mod boundaries;
pub mod histogram;
pub mod layout;
pub mod outliers;
pub mod permutation;
pub mod presorted;
pub mod radix_sort;
pub mod ranking;
pub mod sample;
pub mod scatter;
