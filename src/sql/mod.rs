//! What Prefap adds to SQL.

pub mod asof;
pub mod count_window;
pub mod logical_rules;
pub mod row_filters;
pub mod statement;
pub mod subqueries;
pub mod table_call;
pub mod watermark;
