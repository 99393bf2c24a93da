//! Indexes one side.

pub mod arranged;
pub mod build_side;
pub mod indexed;
pub mod ranked;
pub mod zone_map;
