//! What Prefap adds to SQL.

pub mod asof;
pub mod correlated;
pub mod count_window;
pub mod decorrelation;
pub mod lateral;
pub mod logical_rules;
pub mod per_row;
pub mod row_filters;
pub mod statement;
pub mod table_call;
pub mod watermark;
