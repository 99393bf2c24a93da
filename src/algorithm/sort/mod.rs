//! Steps 2 and 3: cuts rows on boundaries, and again where a bucket is too large.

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
