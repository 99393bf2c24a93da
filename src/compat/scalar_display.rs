//! Keeps a value that DataFusion panics on printing out of the plan.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/24892>.

use datafusion::common::ScalarValue;

/// `Display` for `ScalarValue` panics on the lowest `Date64`, and so would `EXPLAIN ANALYZE` on a filter with it.
pub fn can_be_displayed(value: &ScalarValue) -> bool {
    *value != ScalarValue::Date64(Some(i64::MIN))
}
