//! Compares two values by their `Debug` text, which is the only view of DataFusion's private fields.
//!
//! `equality.rs` compares a node with its decoded copy this way. Every field counts unless it is listed here. So a
//! field that a later DataFusion adds, and does not serialize, keeps its node on the coordinator instead of changing
//! an answer.

use std::fmt::Debug;

/// The fields that do not affect a node's rows, as (part of the line that opens the enclosing value, field name).
const IGNORED_FIELDS: &[(&str, &str)] = &[
    // Derived from the inputs, of which a worker knows less.
    ("Exec {", "cache"),
    ("Exec {", "properties"),
    ("Exec {", "ordered_partition_by_indices"),
    ("AggregateExec {", "input_order_mode"),
    ("AggregateExec {", "required_input_ordering"),
    ("SortExec {", "common_sort_prefix"),
    ("AggregateFunctionExpr {", "schema"),
    // An aggregate that loses this flag sorts its arguments itself.
    ("inner: ", "is_input_pre_ordered"),
    // These show only in the node's schema, which is compared too.
    ("CastExpr {", "explicit_target"),
    ("target_field: Field {", "name"),
    ("target_field: Field {", "nullable"),
    // Execution state.
    ("DynamicFilterPhysicalExpr {", "state_watch"),
    ("DynamicFilterPhysicalExpr {", "data_type"),
    ("DynamicFilterPhysicalExpr {", "nullable"),
    // Decoding sets it to the filter's own columns where it was empty.
    ("DynamicFilterPhysicalExpr {", "remapped_children"),
    // Identifiers and display text.
    ("Field {", "dict_id"),
    ("AggregateFunctionExpr {", "human_display"),
];

/// Whether `a` and `b` print alike, apart from `IGNORED_FIELDS` and the order of metadata.
pub fn have_same_fields(a: &dyn Debug, b: &dyn Debug) -> bool {
    // The text on one line is much cheaper to make.
    if format!("{a:?}") == format!("{b:?}") {
        return true;
    }
    let (a, b) = (format!("{a:#?}"), format!("{b:#?}"));
    relevant_lines(&a) == relevant_lines(&b)
}

/// The lines of `{:#?}` without the ignored fields, and with the entries of each `metadata` map in order.
///
/// Nesting is read from the indentation. Brackets would not do, since string literals are printed without escapes.
fn relevant_lines(text: &str) -> Vec<&str> {
    let depth = |line: &str| line.len() - line.trim_start().len();
    let (mut kept, mut enclosing) = (Vec::new(), Vec::<&str>::new());
    let mut lines = text.lines().peekable();
    while let Some(line) = lines.next() {
        enclosing.truncate(enclosing.partition_point(|outer| depth(outer) < depth(line)));
        let field = line.trim_start().split_once(": ").map(|(field, _)| field);
        let names_field = |&(owner, name): &(&str, &str)| {
            field == Some(name) && enclosing.last().is_some_and(|outer| outer.contains(owner))
        };
        let is_ignored = IGNORED_FIELDS.iter().any(names_field);
        if !is_ignored && field != Some("metadata") {
            kept.push(line);
            enclosing.push(line);
            continue;
        }
        let closes = |next: &str| depth(next) == depth(line) && next.trim_start().starts_with(['}', ']', ')']);
        let mut value = vec![line];
        value.extend(std::iter::from_fn(|| lines.next_if(|next| depth(next) > depth(line) || closes(next))));
        if !is_ignored {
            value.sort_unstable();
            kept.extend(value);
        }
    }
    kept
}
