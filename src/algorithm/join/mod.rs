//! Step 5: lists the matches in the buckets that remain.

pub mod bins;
pub mod countdown;
pub mod matches;
pub mod probes;
pub mod rounds;
pub mod scan;
pub mod search;
