//! What Prefap adds to SQL.

pub mod count_window;
