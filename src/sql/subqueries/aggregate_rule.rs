//! Decorrelates `GROUP BY`, aggregates and `DISTINCT`.
//!
//! The aggregate also groups by the outer row's id, and carries that row's columns along. Without a `GROUP BY` it has a
//! result even for no rows, and forgetting that is known as the COUNT bug. So its input keeps a placeholder row for
//! each unmatched outer row (see [`super::dependent_join`]), which the functions must not see:
//!
//! ```text
//! SELECT k, (SELECT count(*) FROM s WHERE s.k < r.k) FROM r
//!
//! Aggregate: groupBy=[id], aggr=[first_value(r.k), count(CASE WHEN matched THEN 1 END)]
//!   Left Join: s.k < r.k
//!     Window: row_number() AS id
//!       TableScan: r
//!     Projection: s.k, true AS matched
//!       TableScan: s
//! ```
//!
//! A *total* is such a result for the empty set of group keys, which a `ROLLUP` or a `CUBE` has too. Where only
//! equalities correlate the input, the aggregate runs before a left join, and a `CASE` supplies the missing totals.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result, ScalarValue, internal_err, not_impl_err};
use datafusion::functions_aggregate::array_agg::ArrayAgg;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::nth_value::NthValueAgg;
use datafusion::functions_aggregate::string_agg::StringAgg;
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::utils::{conjunction, grouping_set_to_exprlist, split_conjunction_owned};
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, GroupingSet, LogicalPlan, SortExpr, cast, lit};

use super::decorrelator::{Decorrelator, case, column, named, project};
use super::dependent_join::{Joined, Unmatched};
use super::equalities::{Grouping, Uncorrelated};
use super::failures::may_fail;
use super::query::{Dependent, GroupingSets, Operator, Query, Source, as_expressions, columns_of};
use super::scopes::Scope;
use super::translation_rules::Duplicates;
use crate::functions::any_value::AnyValue;

/// The widest `CUBE`, as in PostgreSQL. A cube of more columns has over 4,096 grouping sets.
const MAX_CUBE_COLUMNS: usize = 12;

impl Decorrelator {
    pub fn translate_aggregate(&mut self, node: &Aggregate, scope: &Scope, duplicates: Duplicates) -> Result<Query> {
        let groups = grouping_set_to_exprlist(&node.group_expr)?;
        let sets = grouping_sets(&node.group_expr, &groups)?;
        let (mut input, row) = self.translate_input(&node.input, scope, Duplicates::Count)?;
        input.columns = self.resolve_all(groups, &mut input, &row, scope)?;
        let mut functions = self.resolve_all(&node.aggr_expr, &mut input, &row, scope)?;
        let order = std::mem::take(&mut input.order);
        functions.iter_mut().for_each(|function| inherit_order(function, &order));
        let is_redundant = functions.is_empty() && sets.is_none() && duplicates == Duplicates::Ignore;
        let sets = sets.map(|sets| GroupingSets { sets, id: Arc::clone(node.schema.field(input.columns.len())) });
        if is_redundant { Ok(input) } else { self.aggregate(input, functions, sets) }
    }

    /// Groups `input` by its columns. The result has those, any grouping id, and the results of `functions`.
    pub fn aggregate(&mut self, mut input: Query, functions: Vec<Expr>, sets: Option<GroupingSets>) -> Result<Query> {
        input.order.clear();
        let groups = input.columns.clone();
        let mut outputs = Vec::new();
        for group in &groups {
            let field = group.to_field(self)?.1.as_ref().clone();
            outputs.push(self.new_column(Arc::new(field.clone().with_nullable(field.is_nullable() || sets.is_some()))));
        }
        outputs.extend(sets.as_ref().map(|sets| self.new_column(Arc::clone(&sets.id))));
        outputs.extend(self.new_columns(&functions)?);
        let may_have_many_rows = (input.may_have_many_rows && !groups.is_empty()) || sets.is_some();
        let result = Query { columns: as_expressions(&outputs), may_have_many_rows, ..Query::default() };

        // A left join can stand in for one missing total, and not for two.
        let totals = count_totals(groups.len(), sets.as_ref());
        let grouping = Grouping::Aggregate(if sets.is_none() { &groups } else { &[] });
        let uncorrelated =
            (totals <= 1).then(|| self.take_uncorrelated(&mut input, groups.iter().chain(&functions), grouping));
        let Some(Uncorrelated { table, keys }) = uncorrelated.transpose()?.flatten() else {
            let operator = Operator::Aggregate { functions, grouping_sets: sets };
            return Ok(Query { sources: vec![Dependent::source(operator, input, outputs)], ..result });
        };

        let key_names = self.new_columns(&keys)?;
        let (table, by_keys) = self.with_group_keys(table, keys.clone(), &key_names)?;
        let results = named(functions.clone(), &outputs[outputs.len() - functions.len()..]);
        let (table, values) = self.group_within(table, by_keys, groups.clone(), sets.as_ref(), results, &outputs)?;
        let names = [&key_names[..], &outputs].concat();
        let table = project(named(values, &names), table)?;
        let keys = [keys, groups].concat();
        let over_groups = |part: Expr| match keys.iter().position(|key| *key == part && part.any_column_refs()) {
            Some(key) => Ok(Transformed::new(Expr::Column(names[key].clone()), true, TreeNodeRecursion::Jump)),
            None => Ok(Transformed::no(part)),
        };
        let conditions = input.conditions.into_iter().map(|test| test.transform_down(over_groups).data());
        let rows =
            Query { sources: vec![Source::Table(table)], conditions: conditions.collect::<Result<_>>()?, ..result };
        if totals == 0 || rows.conditions.is_empty() {
            return Ok(rows);
        }
        let mut empty = vec![ScalarValue::Null; keys.len() - key_names.len()];
        if let Some(sets) = &sets {
            empty.push(ScalarValue::from(all_left_out(empty.len())).cast_to(sets.id.data_type())?);
        }
        for function in &functions {
            let Expr::AggregateFunction(call) = function else { return internal_err!("{function} is no aggregate") };
            empty.push(call.func.default_value(&function.get_type(self)?)?);
        }
        self.or_else(rows, empty)
    }

    /// `rows`, or the one row `empty` for an outer row that matches none of them.
    fn or_else(&mut self, mut rows: Query, empty: Vec<ScalarValue>) -> Result<Query> {
        let mut result = Query::default();
        rows.columns.push(lit(1));
        let values = self.left_join(&mut result, rows)?;
        let has_row = values[empty.len()].clone().is_not_null();
        for (value, empty) in values.into_iter().zip(empty) {
            result.columns.push(if empty.is_null() { value } else { case(has_row.clone(), value, Some(lit(empty))) });
        }
        Ok(result)
    }

    /// Aggregates `rows` by `groups` or their `sets`, within each group of the `outer` keys.
    ///
    /// Returns the plan, and expressions over it for the `outer` keys followed by the `outputs`.
    fn group_within(
        &mut self,
        rows: LogicalPlan,
        outer: Vec<Expr>,
        groups: Vec<Expr>,
        sets: Option<&GroupingSets>,
        results: Vec<Expr>,
        outputs: &[Column],
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        let width = groups.len();
        let (rows, groups) = self.with_group_keys(rows, groups, &outputs[..width])?;
        let Some(GroupingSets { sets, id }) = sets else {
            let outer_values = Vec::from_iter(outer.iter().map(|key| column(key.qualified_name().1)));
            return Ok((
                aggregate(rows, [outer, groups].concat(), results)?,
                [outer_values, as_expressions(outputs)].concat(),
            ));
        };
        let [outer, groups] = [outer, groups].map(|keys| Vec::from_iter(keys.into_iter().map(Expr::unalias)));
        let with_outer = |set: &Vec<usize>| outer.iter().chain(set.iter().map(|&key| &groups[key])).cloned().collect();
        let group_by = vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets.iter().map(with_outer).collect()))];
        // The grouping id has a bit for each key that a set leaves out. Those of the outer keys are above the others.
        let left_out =
            cast(column(Aggregate::INTERNAL_GROUPING_ID.to_owned()), DataType::UInt64) & lit(all_left_out(width));
        let values =
            [outer, groups, vec![cast(left_out, id.data_type().clone())], as_expressions(&outputs[width + 1..])];
        Ok((aggregate(rows, group_by, results)?, values.concat()))
    }

    /// `rows` with a column for each key, and the expressions that group by those under the given names.
    ///
    /// Keys may repeat, which DataFusion allows only as separate columns. The renaming keeps it from inferring that a
    /// key which is unique in its own table also determines all other keys and results.
    fn with_group_keys(
        &mut self,
        rows: LogicalPlan,
        keys: Vec<Expr>,
        names: &[Column],
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        if keys.is_empty() {
            return Ok((rows, keys));
        }
        let computed: Vec<_> = names.iter().map(|name| Column::new_unqualified(self.new_name(&name.name))).collect();
        let rows = project([columns_of(&rows), named(keys, &computed)].concat(), rows)?;
        Ok((rows, named(as_expressions(&computed), names)))
    }

    /// Joins `input` to the `outer` rows, and aggregates the pairs of each outer row.
    pub fn aggregate_each(
        &mut self,
        outer: LogicalPlan,
        mut input: Query,
        functions: Vec<Expr>,
        sets: Option<GroupingSets>,
        outputs: &[Column],
        unmatched: Unmatched,
    ) -> Result<Joined> {
        let (kept, width) = (columns_of(&outer), input.columns.len());
        let has_total = count_totals(width, sets.as_ref()) > 0;
        let (outer, row_id) = self.with_row_ids(outer)?;
        let mut pairs = self.dependent_join(outer, &mut input, if has_total { Unmatched::Keep } else { unmatched })?;

        let functions = functions.into_iter().map(|function| without_placeholders(function, &pairs));
        let functions = functions.collect::<Result<Vec<_>>>()?;
        let mut results = named(kept.iter().cloned().map(AnyValue::carry), &outer_names(&kept));
        let first_result = outputs.len() - functions.len();
        results.extend(named(functions, &outputs[first_result..]));
        let mut is_real = None;
        if width > 0 && pairs.present.is_some() {
            let rows = self.new_name("rows");
            results.push(without_placeholders(count(lit(1i64)), &pairs)?.alias(&rows));
            is_real = Some(column(rows).gt(lit(0i64)));
        }
        let keys = input.columns.into_iter().map(|key| pairs.or_null(key)).collect();
        let rows = std::mem::take(&mut pairs.plan);
        let (rows, mut values) = self.group_within(rows, vec![row_id], keys, sets.as_ref(), results, outputs)?;
        values.remove(0);
        if sets.is_some() {
            let is_total = cast(values[width].clone(), DataType::UInt64).eq(lit(all_left_out(width)));
            is_real = is_real.map(|is_real| is_real.or(is_total));
        }
        let grouped = self.restrict(Joined::new(rows), Vec::from_iter(is_real), unmatched)?;
        let repeats_outer_rows = width > 0 || sets.is_some();
        let has_extra_placeholders = grouped.present.is_some() && (pairs.has_extra_placeholders || sets.is_some());
        Joined { repeats_outer_rows, has_extra_placeholders, ..grouped }.select(kept, values, outputs)
    }
}

/// The number of rows that an aggregate with `width` group keys gives for no input.
fn count_totals(width: usize, sets: Option<&GroupingSets>) -> usize {
    sets.map_or(usize::from(width == 0), |grouping| grouping.sets.iter().filter(|set| set.is_empty()).count())
}

/// The grouping id of the empty set.
fn all_left_out(width: usize) -> u64 {
    u64::MAX.checked_shr(u64::BITS.saturating_sub(width as u32)).unwrap_or(0)
}

fn outer_names(columns: &[Expr]) -> Vec<Column> {
    columns.iter().filter_map(Expr::try_as_col).cloned().collect()
}

fn aggregate(input: LogicalPlan, groups: Vec<Expr>, functions: Vec<Expr>) -> Result<LogicalPlan> {
    Aggregate::try_new(Arc::new(input), groups, functions).map(LogicalPlan::Aggregate)
}

/// The sets of a `ROLLUP`, `CUBE` or `GROUPING SETS`, as positions in `keys`.
fn grouping_sets(group_by: &[Expr], keys: &[&Expr]) -> Result<Option<Vec<Vec<usize>>>> {
    let [Expr::GroupingSet(sets)] = group_by else { return Ok(None) };
    let positions =
        |set: &[Expr]| Vec::from_iter(set.iter().filter_map(|member| keys.iter().position(|&key| key == member)));
    Ok(Some(match sets {
        GroupingSet::GroupingSets(sets) => sets.iter().map(|set| positions(set)).collect(),
        GroupingSet::Rollup(all) => (0..=all.len()).rev().map(|length| positions(&all[..length])).collect(),
        GroupingSet::Cube(all) if all.len() <= MAX_CUBE_COLUMNS => {
            let all = positions(all);
            let subset =
                |bits: u32| all.iter().zip(0..).filter(|(_, bit)| bits >> bit & 1 == 1).map(|(&key, _)| key).collect();
            (0..1 << all.len()).rev().map(subset).collect()
        }
        GroupingSet::Cube(_) => {
            return not_impl_err!("a CUBE of more than {MAX_CUBE_COLUMNS} columns in a correlated subquery");
        }
    }))
}

/// Gives an order-sensitive aggregate without an `ORDER BY` the order of its input. `array_agg(x)` over
/// `ORDER BY t LIMIT 3` is expected to list its values in that order, which joins do not keep.
fn inherit_order(function: &mut Expr, order: &[SortExpr]) {
    let Expr::AggregateFunction(call) = function else { return };
    let udf = call.func.inner();
    let depends_on_order = udf.is::<ArrayAgg>()
        || udf.is::<StringAgg>()
        || udf.is::<FirstValue>()
        || udf.is::<LastValue>()
        || udf.is::<NthValueAgg>();
    if depends_on_order && call.params.order_by.is_empty() && !call.params.distinct {
        call.params.order_by = order.to_vec();
    }
}

/// Keeps the placeholders of `pairs` out of `function`, and out of arguments that could fail on them.
fn without_placeholders(function: Expr, pairs: &Joined) -> Result<Expr> {
    let Some(present) = pairs.padding.as_ref().map(|padding| &padding.marker).or(pairs.present.as_ref()) else {
        return Ok(function);
    };
    let Expr::AggregateFunction(mut call) = function else { return internal_err!("{function} is no aggregate") };
    let reads = |value: &Expr, is_padded: bool| match &pairs.padding {
        Some(padding) => value.column_refs().iter().any(|column| padding.columns.has_column(column) == is_padded),
        None => value.any_column_refs(),
    };
    // These functions skip NULLs, so a NULL argument is enough and no FILTER is added. A FILTER that the user wrote
    // then still reads just one side of the join, and can be fused with it.
    let (udf, params) = (call.func.inner(), &mut call.params);
    let skips_nulls = (udf.is::<Count>() || udf.is::<Sum>() || udf.is::<Avg>() || udf.is::<Min>() || udf.is::<Max>())
        && !params.args.iter().any(|argument| reads(argument, false));
    for value in params.args.iter_mut().chain(params.order_by.iter_mut().map(|key| &mut key.expr)) {
        if (skips_nulls || reads(value, true)) && value.try_as_col().is_none() {
            *value = case(present.clone(), std::mem::take(value), None);
        }
    }
    let guard = |test: Expr| match reads(&test, true) && may_fail(&test, pairs.plan.schema()) {
        true => case(present.clone(), case(test, lit(1), None), None).is_not_null(),
        false => test,
    };
    let written = params.filter.take().into_iter().flat_map(|filter| split_conjunction_owned(*filter)).map(guard);
    params.filter = conjunction((!skips_nulls).then(|| present.clone()).into_iter().chain(written)).map(Box::new);
    Ok(Expr::AggregateFunction(call))
}
