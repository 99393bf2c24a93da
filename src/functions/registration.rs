//! Adds the functions that users call to a session, without replacing any of its own.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;

use super::arg_extreme::arg_extremes;
use super::bucket_start::bucket_start;
use super::count_if::count_if;
use super::haversine::Haversine;
use super::interval_product::interval_product;
use super::period_ends::period_ends;
use super::time_macros::{DATE_DIFF, OVERLAPS, TIME_BUCKET};

pub fn register_functions(builder: &mut SessionStateBuilder) {
    let scalars =
        [Haversine::udf(), DATE_DIFF.udf(), TIME_BUCKET.udf(), OVERLAPS.udf(), interval_product(), bucket_start()];
    add_unless_taken(builder.scalar_functions(), scalars.into_iter().chain(period_ends()), |function| {
        (function.name(), function.aliases())
    });
    let aggregates = arg_extremes().into_iter().chain([count_if()]);
    add_unless_taken(builder.aggregate_functions(), aggregates, |function| (function.name(), function.aliases()));
}

/// Puts `ours` before the `known` functions, since a name or an alias goes to the last function that has it.
fn add_unless_taken<F>(
    known: &mut Option<Vec<Arc<F>>>,
    ours: impl IntoIterator<Item = Arc<F>>,
    names: fn(&F) -> (&str, &[String]),
) {
    let known = known.get_or_insert_default();
    let has_name =
        |function: &F, name: &str| names(function).0 == name || names(function).1.iter().any(|alias| alias == name);
    let free = Vec::from_iter(
        ours.into_iter().filter(|function| !known.iter().any(|other| has_name(other, names(function).0))),
    );
    known.splice(..0, free);
}
