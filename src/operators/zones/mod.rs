//! Zone maps: the min and max of some rows, by which a join tells which other rows they may match.
//!
//! | File | Job |
//! |---|---|
//! | `zone_keys.rs` | The keys to compare, and the *extent* of some rows in them. Start here. |
//! | `zone.rs` | Rows in memory with their extent, and how many of them to join at a time. |
//! | `row_groups.rs` | The extents of the row groups of a Parquet scan, and plans that read just some of those. |
//! | `footers.rs` | Reads the min and max from the files. |

pub mod footers;
pub mod row_groups;
pub mod zone;
pub mod zone_keys;
