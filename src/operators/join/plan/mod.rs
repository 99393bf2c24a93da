//! A join as the optimizer sees it.

pub mod bounds;
pub mod display;
pub mod fusion;
pub mod kept_order;
pub mod mode;
pub mod pushdown;
pub mod spec;
pub mod stock;
pub mod top_k;
