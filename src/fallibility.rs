//! Tells which casts and functions reject ordinary inputs, so that a query may guard them by a filter or a join.
//!
//! A rewrite must not evaluate those on rows that the query as written would have dropped by then. An overflow does not
//! count here. `condition::infallible` is the strict counterpart, for rewrites that can afford to be cautious.

use std::collections::HashSet;
use std::sync::LazyLock;

use arrow::datatypes::DataType;
use datafusion::functions::all_default_functions;
use datafusion::logical_expr::ScalarUDF;

use crate::algorithm::encode::types::value_type;

/// DataFusion's functions that are not defined for all numbers.
const PARTIAL: [&str; 9] = ["sqrt", "ln", "log", "log2", "log10", "power", "factorial", "make_date", "make_time"];

/// Whether the cast parses a text, or narrows a number to an integer.
pub fn cast_may_fail(from: &DataType, to: &DataType) -> bool {
    let (from, to) = (value_type(from), value_type(to));
    let is_wider = from.is_integer()
        && to.primitive_width() > from.primitive_width()
        && (to.is_signed_integer() || from.is_unsigned_integer());
    from != to && if from.is_string() { !to.is_string() } else { from.is_numeric() && to.is_integer() && !is_wider }
}

/// Whether `function` parses a text, is not defined for all numbers, or is the user's own, which may do either.
pub fn call_may_fail(function: &ScalarUDF, takes_text: bool, result: &DataType) -> bool {
    static BUILT_IN: LazyLock<HashSet<String>> =
        LazyLock::new(|| all_default_functions().iter().map(|function| function.name().to_owned()).collect());
    let name = function.name();
    let is_known = BUILT_IN.contains(name)
        || name.starts_with("prefap_")
        || ["haversine", "date_diff", "time_bucket"].contains(&name);
    !is_known
        || PARTIAL.contains(&name)
        || (takes_text && !value_type(result).is_string() && *result != DataType::Boolean)
}
