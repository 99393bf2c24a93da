//! Decorrelates `LIMIT` and `OFFSET`, as a filter on the rank of each row among those of its outer row.
//!
//! ```text
//! Limit: 3                                  Filter: rank <= 3
//!   Sort: s.t DESC                   ──►      Window: row_number() PARTITION BY id ORDER BY s.t DESC AS rank
//!     Filter: s.t <= outer_ref(r.t)             Join: s.t <= r.t
//!       TableScan: s                              Window: row_number() AS id
//!                                                   TableScan: r
//!                                                 TableScan: s
//! ```
//!
//! The physical rule makes a top-k join of this, which forms no other pairs.

use arrow::datatypes::DataType;
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, FetchType, Limit, LogicalPlan, LogicalPlanBuilder, SkipType, cast, lit};
use datafusion::logical_expr::{ExprSchemable, Operator as BinaryOperator};

use super::decorrelator::{Decorrelator, case, filter};
use super::dependent_join::{Joined, Unmatched};
use super::equalities::{Grouping, Uncorrelated};
use super::query::{Operator, Query, Slice, Source, columns_of};
use super::scopes::{Row, Scope};
use super::translation_rules::Duplicates;
use crate::algorithm::encode::types::is_key_type;
use crate::functions::require::require;
use crate::functions::tagged_row_number::{Numbering, numbered};

/// With a greater limit under equalities alone, the rows of each key are ranked once.
const MAX_SEARCHED_ROWS: u64 = 16;

impl Decorrelator {
    pub fn translate_limit(&mut self, node: &Limit, scope: &Scope) -> Result<Query> {
        let (mut input, row) = self.translate_input(&node.input, scope, Duplicates::Count)?;
        if let (SkipType::Literal(skip), FetchType::Literal(fetch)) = (node.get_skip_type()?, node.get_fetch_type()?) {
            return self.limit(input, Slice::Literal { skip: skip as u64, fetch: fetch.map(|rows| rows as u64) });
        }
        // Subqueries in the counts have one value for all rows of the input, so they are joined before the input.
        let mut counts = Query::default();
        let skip = self.count_of("OFFSET", node.skip.as_deref(), &mut counts, &row, scope)?;
        let fetch = self.count_of("LIMIT", node.fetch.as_deref(), &mut counts, &row, scope)?;
        input = self.limit(input, Slice::Computed { skip, fetch })?;
        input.sources.splice(..0, counts.sources);
        Ok(input)
    }

    /// The row count of a `LIMIT` or `OFFSET` clause as an expression that fails if it is negative. NULL if the clause
    /// is absent.
    fn count_of(
        &mut self,
        clause: &str,
        written: Option<&Expr>,
        query: &mut Query,
        row: &Row,
        scope: &Scope,
    ) -> Result<Box<Expr>> {
        let count = self.resolve_all(written, query, row, scope)?.pop().unwrap_or(lit(ScalarValue::Int64(None)));
        let count = cast(count, DataType::Int64);
        Ok(Box::new(require(count.clone().gt_eq(lit(0i64)), &format!("{clause} must not be negative"), count)))
    }

    /// Applies `slice` to `input`: as a plain limit if no correlation reaches the input's rows, as a rank within each
    /// group if only equalities do, and otherwise as an operator that runs for each outer row.
    pub fn limit(&mut self, mut input: Query, slice: Slice) -> Result<Query> {
        let keys: Vec<_> = input.order.iter().map(|key| key.expr.clone()).collect();
        let is_single = matches!(slice, Slice::Literal { fetch: Some(..=1), .. });
        // A top-k join takes less time than a window, which sorts all rows.
        let is_sortable = |key: &Expr| {
            key.any_column_refs()
                && !key.is_volatile()
                && key.get_type(self).is_ok_and(|data_type| is_key_type(&data_type))
        };
        let is_top_k = matches!(slice, Slice::Literal { skip: 0, fetch: Some(1..=MAX_SEARCHED_ROWS) })
            && !keys.is_empty()
            && keys.iter().all(is_sortable);
        self.join_inner_sources(&mut input)?;
        let for_each_row = is_top_k.then(|| input.clone());
        let mut result = match (self.take_uncorrelated(&mut input, &keys, Grouping::Window)?, slice) {
            (Some(Uncorrelated { keys, .. }), slice)
                if let Some(input) =
                    for_each_row.filter(|input| !keys.is_empty() && has_only_equi_keys(input, keys.len())) =>
            {
                self.passing_through(Operator::Limit(slice), input, &[])?
            }
            (None, slice) => self.passing_through(Operator::Limit(slice), input, &[])?,
            (Some(Uncorrelated { table, keys }), Slice::Literal { skip, fetch }) if keys.is_empty() => {
                let mut rows = LogicalPlanBuilder::from(table);
                if !input.order.is_empty() {
                    rows = rows.sort(input.order.clone())?;
                }
                let rows = rows.limit(skip as usize, fetch.map(|rows| rows as usize))?.build()?;
                Query { sources: vec![Source::Table(rows)], ..input }
            }
            (Some(Uncorrelated { table, keys }), slice) => {
                let rank = numbered(row_number_udwf(), keys, input.order.clone());
                let mut ranked = self.window(Query::of_table(table), vec![rank])?;
                input.conditions.extend(ranked.columns.pop().iter().flat_map(|rank| slice.tests(rank)).flatten());
                Query { sources: ranked.sources, ..input }
            }
        };
        result.may_have_many_rows &= !is_single;
        Ok(result)
    }

    /// Joins `input` to the `outer` rows, ranks the pairs of each outer row, and keeps the ranks within `slice`.
    pub fn limit_each(
        &mut self,
        outer: LogicalPlan,
        mut input: Query,
        slice: &Slice,
        outputs: &[Column],
        unmatched: Unmatched,
    ) -> Result<Joined> {
        let kept = columns_of(&outer);
        let (outer, row_id) = self.with_row_ids(outer)?;
        let mut pairs = self.dependent_join(outer, &mut input, unmatched)?;
        // A top-k join can search its index only by a bare sort key, so the `CASE` is left out where padding allows.
        let guard = |key: Expr| if pairs.padding.is_some() { key } else { pairs.or_null(key) };
        let placeholders_last = pairs.present.clone().filter(|_| pairs.has_extra_placeholders);
        let order = input.order.iter().map(|key| key.with_expr(guard(key.expr.clone())));
        let order = placeholders_last.into_iter().map(|present| present.sort(false, false)).chain(order).collect();

        let top_k = match *slice {
            Slice::Literal { skip: 0, fetch: Some(rows @ 1..) } => Some(rows),
            _ => None,
        };
        let numbering = if top_k.is_some() { Numbering::TopK } else { Numbering::Rank };
        let rank = numbered(numbering.function(), vec![row_id], order);
        let (ranked, rank) = self.with_window(std::mem::take(&mut pairs.plan), "rank", rank)?;
        let [after_skip, within_fetch] = slice.tests(&rank);
        let mut rows = Joined { plan: ranked, padding: None, ..pairs };
        if unmatched == Unmatched::Keep && top_k.is_none() {
            // An outer row keeps its first pair in any case, if only as a placeholder.
            let is_needed = within_fetch.clone().map(|within| within.or(rank.eq(lit(1u64))));
            rows.plan = filter(Vec::from_iter(is_needed), rows.plan)?;
            rows = self.restrict(
                rows,
                Vec::from_iter(conjunction(after_skip.into_iter().chain(within_fetch))),
                unmatched,
            )?;
        } else {
            rows.plan = filter(after_skip.into_iter().chain(within_fetch).collect(), rows.plan)?;
        }
        if top_k == Some(1) {
            (rows.repeats_outer_rows, rows.has_extra_placeholders) = (false, false);
        }
        rows.select_or_null(kept, input.columns, outputs)
    }
}

/// Whether `input` has as many conditions as `keys`, and each is an `=`, by which any planner joins with a hash table.
fn has_only_equi_keys(input: &Query, keys: usize) -> bool {
    input.conditions.len() == keys
        && input
            .conditions
            .iter()
            .all(|test| matches!(test, Expr::BinaryExpr(binary) if binary.op == BinaryOperator::Eq))
}

impl Slice {
    /// The tests that `rank`, which starts at 1, is past the skipped rows, and that it is not past the fetched ones.
    fn tests(&self, rank: &Expr) -> [Option<Expr>; 2] {
        match self {
            &Self::Literal { skip, fetch } => [
                (skip > 0).then(|| rank.clone().gt(lit(skip))),
                fetch.map(|fetch| rank.clone().lt_eq(lit(skip.saturating_add(fetch)))),
            ],
            Self::Computed { skip, fetch } => {
                let unsigned = |count: &Expr| cast(count.clone(), DataType::UInt64);
                let skip = case(skip.clone().is_null(), lit(0u64), Some(unsigned(skip)));
                let last = case(fetch.clone().is_null(), lit(u64::MAX), Some(skip.clone() + unsigned(fetch)));
                [Some(rank.clone().gt(skip)), Some(rank.clone().lt_eq(last))]
            }
        }
    }
}
