//! What Prefap adds to SQL.

pub mod asof;
pub mod bare_names;
pub mod column_names;
pub mod count_window;
pub mod cte_scopes;
pub mod logical_rules;
pub mod row_filters;
pub mod sort_key_names;
pub mod statement;
pub mod subqueries;
pub mod table_call;
pub mod watermark;
