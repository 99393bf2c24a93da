//! Decorrelates window functions and `DISTINCT ON`, by partitioning them by the outer row as well.
//!
//! ```text
//! Window: sum(w) ORDER BY s.t                 Window: sum(w) PARTITION BY id ORDER BY s.t
//!   Filter: s.k < outer_ref(r.k)       ──►      Join: s.k < r.k
//!     TableScan: s                                Window: row_number() AS id
//!                                                   TableScan: r
//!                                                 TableScan: s
//! ```
//!
//! `DISTINCT ON (x)` is first restated as a filter on `row_number() OVER (PARTITION BY x ORDER BY …) = 1`.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::functions_window::cume_dist::CumeDist;
use datafusion::functions_window::rank::Rank;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    DistinctOn, Expr, ExprSchemable, LogicalPlan, SortExpr, Window, WindowFrameUnits, WindowFunctionDefinition, lit,
};

use super::decorrelator::{Decorrelator, case};
use super::dependent_join::{Joined, Unmatched};
use super::equalities::{Grouping, Uncorrelated};
use super::query::{Operator, Query, Source, as_expressions, columns_of};
use super::scopes::Scope;
use super::translation_rules::Duplicates;
use crate::functions::tagged_row_number::{Numbering, numbered};

impl Decorrelator {
    pub fn translate_window(&mut self, node: &Window, scope: &Scope) -> Result<Query> {
        let (mut input, row) = self.translate_input(&node.input, scope, Duplicates::Count)?;
        let mut functions = self.resolve_all(&node.window_expr, &mut input, &row, scope)?;
        // Row ids from an ASOF JOIN are no longer unique once they start over for each outer row.
        for function in functions.iter_mut().filter(|function| Numbering::of(function).is_some()) {
            calls(std::slice::from_mut(function)).for_each(|call| call.fun = row_number_udwf().into());
        }
        inherit_order(&mut functions, &input.order);
        self.window(input, functions)
    }

    pub fn translate_distinct_on(&mut self, node: &DistinctOn, scope: &Scope) -> Result<Query> {
        let (mut input, row) = self.translate_input(&node.input, scope, Duplicates::Count)?;
        let partition = self.resolve_all(&node.on_expr, &mut input, &row, scope)?;
        input.columns = self.resolve_all(&node.select_expr, &mut input, &row, scope)?;
        input.order = self.resolve_order(node.sort_expr.as_deref().unwrap_or_default(), &mut input, &row, scope)?;
        let rank = self.duplicate_number(partition, input.order.clone())?;
        let mut ranked = self.window(input, vec![rank])?;
        ranked.conditions.extend(ranked.columns.pop().map(|rank| rank.eq(lit(1u64))));
        Ok(ranked)
    }

    /// A `row_number()` within each set of rows that `DISTINCT` would take for the same `values`. Floats are normalized
    /// first, since `PARTITION BY` tells -0.0 from 0.0.
    pub fn duplicate_number(&self, mut values: Vec<Expr>, order: Vec<SortExpr>) -> Result<Expr> {
        for value in &mut values {
            let data_type = value.get_type(self)?;
            if data_type.is_floating() {
                let zero = lit(ScalarValue::new_zero(&data_type)?);
                *value = case(value.clone().eq(zero.clone()), zero, Some(value.clone()));
            }
        }
        Ok(numbered(row_number_udwf(), values, order))
    }

    /// `input` with one more column for each of the window `functions`.
    pub fn window(&mut self, mut input: Query, mut functions: Vec<Expr>) -> Result<Query> {
        let outputs = self.new_columns(&functions)?;
        let Some(Uncorrelated { table, keys }) = self.take_uncorrelated(&mut input, &functions, Grouping::Window)?
        else {
            return self.passing_through(Operator::Window(functions), input, &outputs);
        };
        partition_by(&mut functions, &keys);
        input.sources.push(Source::Table(self.window_node(functions, &outputs, table)?));
        input.columns.extend(as_expressions(&outputs));
        Ok(input)
    }

    /// Joins `input` to the `outer` rows, and partitions `functions` by the outer row. Placeholders that share an outer
    /// row with real rows get a partition of their own.
    pub fn window_each(
        &mut self,
        outer: LogicalPlan,
        mut input: Query,
        functions: Vec<Expr>,
        outputs: &[Column],
        unmatched: Unmatched,
    ) -> Result<Joined> {
        let kept = columns_of(&outer);
        let (outer, row_id) = self.with_row_ids(outer)?;
        let pairs = self.dependent_join(outer, &mut input, unmatched)?;
        // Constants stay as they are, since some arguments have to be literals.
        let guard = |part: Expr| Ok(Transformed::yes(if part.any_column_refs() { pairs.or_null(part) } else { part }));
        let functions = functions.into_iter().map(|function| Ok(function.map_children(guard)?.data));
        let mut functions = functions.collect::<Result<Vec<_>>>()?;
        let apart = pairs.present.clone().filter(|_| pairs.has_extra_placeholders);
        partition_by(&mut functions, &Vec::from_iter([row_id].into_iter().chain(apart)));

        let results = &outputs[input.columns.len()..];
        let values =
            input.columns.into_iter().map(|value| pairs.or_null(value)).chain(as_expressions(results)).collect();
        Joined { plan: self.window_node(functions, results, pairs.plan)?, ..pairs }.select(kept, values, outputs)
    }
}

fn calls(functions: &mut [Expr]) -> impl Iterator<Item = &mut WindowFunction> {
    functions.iter_mut().filter_map(|function| match function {
        Expr::WindowFunction(call) => Some(call.as_mut()),
        _ => None,
    })
}

/// Makes `keys` the leading `PARTITION BY` keys of each function.
fn partition_by(functions: &mut [Expr], keys: &[Expr]) {
    for call in calls(functions) {
        call.params.partition_by.retain(|key| !keys.contains(key));
        call.params.partition_by.splice(..0, keys.iter().cloned());
    }
}

/// Gives functions without an `ORDER BY` the order of their input. `row_number() OVER ()` above `ORDER BY t LIMIT 3` is
/// expected to follow that order, which joins do not keep.
///
/// The order must not change which rows are peers. The functions of one node share their sort, so all get it or none.
fn inherit_order(functions: &mut [Expr], order: &[SortExpr]) {
    let ignores_peers = |call: &mut WindowFunction| {
        let ranks = matches!(&call.fun, WindowFunctionDefinition::WindowUDF(udf)
            if udf.inner().is::<Rank>() || udf.inner().is::<CumeDist>());
        !ranks && call.params.order_by.is_empty() && call.params.window_frame.units == WindowFrameUnits::Rows
    };
    if calls(functions).all(ignores_peers) {
        calls(functions).for_each(|call| call.params.order_by = order.to_vec());
    }
}
