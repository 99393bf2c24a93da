//! Indexes one side.

pub mod arranged;
pub mod build_side;
pub mod indexed;
pub mod ranked;
pub mod span_tree;
