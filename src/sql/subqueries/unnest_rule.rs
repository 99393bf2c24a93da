//! Decorrelates `UNNEST`.
//!
//! It works row by row, so it needs no row ids and simply runs above the join. Where unmatched outer rows have to stay,
//! a row with an empty list becomes a placeholder (see [`super::dependent_join`]), and is unnested to one NULL:
//!
//! ```text
//! SELECT (SELECT count(*) FROM (SELECT unnest(range(2, r.k)))) FROM r
//!
//! r.k   list        present   unnested
//!   1   []          false     NULL         count = 0
//!   5   [2, 3, 4]   true      2, 3, 4      count = 3
//! ```

use std::sync::Arc;

use arrow::array::new_empty_array;
use arrow::datatypes::DataType;
use datafusion::common::{
    Column, NullHandling, RecursionUnnestOption, Result, ScalarValue, UnnestOptions, not_impl_err,
};
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Unnest, cast, lit};

use super::decorrelator::Decorrelator;
use super::dependent_join::{Joined, Unmatched};
use super::query::{Dependent, Operator, Query, as_expressions, columns_of};
use super::scopes::Scope;
use super::translation_rules::Duplicates;
use crate::compat::unnest_keys::without_unique_keys;

impl Decorrelator {
    pub fn translate_unnest(&mut self, node: &Unnest, scope: &Scope) -> Result<Query> {
        let (mut input, _) = self.translate_input(&node.input, scope, Duplicates::Count)?;
        input.order.clear();
        // The input gets one column for each output: a list to unnest, a field of a struct, or a value that passes
        // through.
        let (mut lists, mut columns) = (Vec::new(), Vec::new());
        for (position, &source) in node.dependency_indices.iter().enumerate() {
            let earlier = node.dependency_indices[..position].iter().filter(|&&other| other == source).count();
            let mut value = input.columns[source].clone();
            if let Some((_, list)) = node.list_type_columns.iter().filter(|(input, _)| *input == source).nth(earlier) {
                lists.push((position, list.depth));
            } else if node.struct_type_columns.contains(&source)
                && let DataType::Struct(fields) = value.get_type(self)?
            {
                value = datafusion::functions::core::expr_fn::get_field(value, fields[earlier].name().as_str());
            }
            columns.push(value);
        }
        input.columns = columns;
        if lists.is_empty() {
            return Ok(input);
        }
        let outputs: Vec<_> = node.schema.fields().iter().map(|field| self.new_column(Arc::clone(field))).collect();
        let columns = as_expressions(&outputs);
        let sources = vec![Dependent::source(Operator::Unnest(lists, node.options.clone()), input, outputs)];
        Ok(Query { sources, columns, may_have_many_rows: true, ..Query::default() })
    }

    /// Joins `input` to the `outer` rows and unnests its `lists`, each given by its position and its depth.
    pub fn unnest_each(
        &mut self,
        outer: LogicalPlan,
        input: Query,
        lists: &[(usize, usize)],
        mut options: UnnestOptions,
        outputs: &[Column],
        unmatched: Unmatched,
    ) -> Result<Joined> {
        let (kept, names) = (columns_of(&outer), self.new_columns(&input.columns)?);
        let mut rows = self.project_each(outer, input, &names, unmatched)?;
        if unmatched == Unmatched::Keep {
            if lists.iter().any(|&(_, depth)| depth > 1) {
                return not_impl_err!("UNNEST of UNNEST in a subquery or a LEFT JOIN LATERAL");
            }
            let mut gives_rows = Vec::new();
            for &(position, _) in lists {
                gives_rows.push(self.gives_rows(Expr::Column(names[position].clone()), &options)?);
            }
            rows = self.restrict(rows, Vec::from_iter(disjunction(gives_rows)), unmatched)?;
            options = options.with_null_handling(NullHandling::PreserveAndExpandEmpty);
        }
        let recursion = |&(position, depth): &(usize, usize)| RecursionUnnestOption {
            input_column: names[position].clone(),
            output_column: names[position].clone(),
            depth,
        };
        options.recursions = lists.iter().map(recursion).collect();
        let unnested = options.recursions.iter().map(|list| list.input_column.clone()).collect();
        let plan = LogicalPlan::Unnest(Unnest::try_new(Arc::new(without_unique_keys(rows.plan)?), unnested, options)?);
        Joined { plan, repeats_outer_rows: true, ..rows }.select(kept, as_expressions(&names), outputs)
    }

    /// An expression for whether unnesting `list` under `options` gives any row.
    fn gives_rows(&self, list: Expr, options: &UnnestOptions) -> Result<Expr> {
        let list_type = list.get_type(self)?;
        let has_items = match &list_type {
            _ if options.expand_empty_as_null() => return Ok(lit(true)),
            DataType::FixedSizeList(_, length) => list.clone().is_not_null().and(lit(*length > 0)),
            DataType::List(item)
            | DataType::LargeList(item)
            | DataType::ListView(item)
            | DataType::LargeListView(item) => {
                let empty =
                    datafusion::common::utils::SingleRowListArrayBuilder::new(new_empty_array(item.data_type()));
                let empty: ScalarValue = empty.build_list_scalar();
                list.clone().not_eq(cast(lit(empty), list_type.clone()))
            }
            _ => lit(false),
        };
        Ok(if options.preserve_nulls() { has_items.or(list.is_null()) } else { has_items })
    }
}
