//! Steps 2 and 3: cuts rows on boundaries, and again where a bucket is too large.

pub mod boundaries;
pub mod counting;
pub mod deal;
pub mod layout;
pub mod outliers;
pub mod permutation;
pub mod presorted;
pub mod ranking;
pub mod sample;
pub mod sort;
