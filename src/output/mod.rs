//! Turns matches into record batches.

pub mod assemble;
pub mod columns;
pub mod expressions;
pub mod in_order;
pub mod leftovers;
pub mod pieces;
pub mod residual;
pub mod side;
pub mod summary;
pub mod table;
