//! Runs a subquery for each outer row, as one join with a window or an aggregate on top.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, JoinType, Result, ScalarValue, internal_err};
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::{Count, count_udaf};
use datafusion::functions_aggregate::expr_fn::{count, first_value, min};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Aggregate, Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, lit, when};

use super::correlated::{Correlated, Limit, Summed};
use super::per_row::{first_matches, with_row_ids, with_window};
use crate::helper_columns::Helper;

/// A plan that has the outer columns, and the subquery's columns as expressions over it.
type Joined = (LogicalPlan, Vec<Expr>);

/// Joins each `outer` row with its rows of the subquery that satisfy `on`. `None` if that is left to DataFusion.
pub fn for_each_row(
    outer: &Arc<LogicalPlan>,
    mut parts: Correlated,
    join_type: JoinType,
    on: Option<Expr>,
) -> Result<Option<Joined>> {
    match (parts.summed.take(), parts.limit) {
        (Some(summed), _) => summed_rows(outer, parts, summed, join_type, on),
        (None, Some(limit)) => first_rows(outer, parts, limit, join_type, on).map(Some),
        (None, None) => Ok(None),
    }
}

fn summed_rows(
    outer: &Arc<LogicalPlan>,
    mut parts: Correlated,
    Summed { groups, mut functions, having }: Summed,
    join_type: JoinType,
    on: Option<Expr>,
) -> Result<Option<Joined>> {
    let (is_padded, mut is_kept) = (join_type == JoinType::Left, conjunction(having.into_iter().chain(on)));
    if is_padded && !groups.is_empty() && is_kept.is_some() {
        return Ok(None);
    }
    // Without groups there is a result even for no rows at all.
    let pairing = if groups.is_empty() { JoinType::Left } else { join_type };
    let columns = std::mem::replace(&mut parts.columns, vec![parts.marker.clone()]);
    let inner = Arc::clone(parts.rows.schema());
    let (numbered, row_id) = with_row_ids(Arc::clone(outer), &inner)?;
    let (pairs, is_match) = match parts.limit {
        Some(limit) => first_rows(&Arc::new(numbered), parts, limit, pairing, None)?,
        None => (paired(numbered, parts.rows, pairing, parts.conditions)?, parts.columns),
    };
    let is_match = conjunction(is_match).unwrap_or(lit(true));

    if is_padded && !groups.is_empty() {
        let name = Helper::Other.name_beside(&[pairs.schema()]);
        is_kept = Some(Expr::Column(Column::new_unqualified(&name)).gt(lit(0i64)));
        functions.push((count(lit(1)), name));
    }
    let keys = [row_id.clone()].into_iter().chain(groups.into_iter().map(|(group, name)| group.alias(name))).collect();
    // An aggregate's results would lose their tables where DataFusion finds two of its functions equal.
    let own = outer.schema().iter().enumerate();
    let own = Vec::from_iter(own.map(|(number, own)| (Helper::Carried.numbered(number), Column::from(own), own.1)));
    let carried = own.iter().map(|(name, column, field)| Ok(carried(column.clone(), field, &row_id).alias(name)));
    let functions =
        functions.into_iter().map(|(function, name)| Ok(only_over(function, &is_match, &inner)?.alias(name)));
    let results = Aggregate::try_new(Arc::new(pairs), keys, carried.chain(functions).collect::<Result<_>>()?)?;

    let restored =
        results.schema.columns().into_iter().map(|result| match own.iter().find(|own| own.0 == result.name) {
            Some((_, column, field)) => {
                as_nullable_as(field, result).alias_qualified(column.relation.clone(), &column.name)
            }
            None => Expr::Column(result),
        });
    let restored: Vec<_> = restored.collect();
    let plan = LogicalPlanBuilder::from(LogicalPlan::Aggregate(results)).project(restored)?;
    Ok(Some(match is_kept {
        Some(is_kept) if is_padded => {
            (plan.build()?, columns.into_iter().map(|value| when(is_kept.clone(), value).end()).collect::<Result<_>>()?)
        }
        Some(is_kept) => (plan.filter(is_kept)?.build()?, columns),
        None => (plan.build()?, columns),
    }))
}

/// An aggregate of an outer column, which is the same in all of a row's pairs.
///
/// As a key it would lose its -0.0, and could not be pruned when nothing reads it.
fn carried(column: Column, field: &Field, row_id: &Expr) -> Expr {
    let own = field.data_type();
    let is_time = own.is_temporal() && !matches!(own, DataType::Interval(_));
    match (own.is_integer() || own.is_decimal() || own.is_string() || is_time) && field.metadata().is_empty() {
        // It takes a fraction of the time.
        true => min(Expr::Column(column)),
        false => first_value(Expr::Column(column), vec![row_id.clone().sort(true, false)]),
    }
}

/// The nodes above expect no NULL in a column that had none.
fn as_nullable_as(field: &Field, column: Column) -> Expr {
    let value = Expr::Column(column);
    let filler = ScalarValue::new_default(field.data_type()).ok().filter(|_| !field.is_nullable());
    let filled = filler.and_then(|filler| when(value.clone().is_not_null(), value.clone()).otherwise(lit(filler)).ok());
    filled.unwrap_or(value)
}

/// Keeps the padded pair of a row without a match from `function`, and from the `inner` values in its arguments.
fn only_over(function: Expr, is_match: &Expr, inner: &DFSchema) -> Result<Expr> {
    let Expr::AggregateFunction(mut function) = function else { return internal_err!("{function} is no aggregate") };
    let (own, params) = (function.func.inner(), &mut function.params);
    let reads = |value: &Expr, is_inner| value.column_refs().iter().any(|own| inner.has_column(own) == is_inner);
    // NULL arguments are enough for these, and leave a written filter to one side.
    let skips_nulls = (own.is::<Count>() || own.is::<Sum>() || own.is::<Avg>() || own.is::<Min>() || own.is::<Max>())
        && !params.args.iter().any(|argument| reads(argument, false));
    for argument in &mut params.args {
        let is_null_anyway = matches!((&*argument, is_match), (Expr::Column(_), Expr::Column(_)));
        if (skips_nulls || reads(argument, true)) && !is_null_anyway {
            *argument = when(is_match.clone(), argument.clone()).end()?;
        }
    }
    let written = params.filter.take().map(|filter| *filter);
    params.filter = conjunction((!skips_nulls).then(|| is_match.clone()).into_iter().chain(written)).map(Box::new);
    Ok(Expr::AggregateFunction(function))
}

fn paired(outer: LogicalPlan, rows: LogicalPlan, join_type: JoinType, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    LogicalPlanBuilder::from(outer).join_on(rows, join_type, [conjunction(conditions).unwrap_or(lit(true))])?.build()
}

fn first_rows(
    outer: &Arc<LogicalPlan>,
    Correlated { rows, marker, conditions, order, columns, .. }: Correlated,
    Limit { skip, fetch }: Limit,
    join_type: JoinType,
    on: Option<Expr>,
) -> Result<Joined> {
    let inner = Arc::clone(rows.schema());
    let (outer, row_id) = with_row_ids(Arc::clone(outer), &inner)?;
    let pairs = paired(outer, rows, join_type, conditions)?;
    let (last, is_padded) = (skip.saturating_add(fetch), join_type == JoinType::Left);
    let is_final = skip == 0 && fetch > 0 && !(is_padded && fetch > 1 && on.is_some());
    let helper = if is_final { Helper::FinalRank } else { Helper::Rank };
    let (mut plan, rank) = first_matches(pairs, &row_id, order, last.max(1), helper)?;
    let in_limit = (!is_final).then(|| rank.clone().gt(lit(skip)).and(rank.clone().lt_eq(lit(last))));
    let mut tests = in_limit.into_iter().chain(on);
    if !is_padded {
        let plan = tests.try_fold(LogicalPlanBuilder::from(plan), LogicalPlanBuilder::filter)?;
        return Ok((plan.build()?, columns));
    }

    let is_kept = tests.fold(marker.clone(), Expr::and);
    if !is_final {
        // An outer row that would lose all its matches keeps the first, for its NULLs.
        let kept = WindowFunction::new(count_udaf(), vec![when(is_kept.clone(), lit(1)).end()?]);
        let name = Helper::Other.name_beside(&[plan.schema()]);
        let (counted, kept) = with_window(plan, Expr::from(kept).partition_by(vec![row_id]).build()?, name)?;
        let stands_alone = rank.eq(lit(1u64)).and(kept.eq(lit(0i64)));
        plan = LogicalPlanBuilder::from(counted).filter(is_kept.clone().or(stands_alone))?.build()?;
    }
    let or_null = |value: Expr| match &value {
        Expr::Column(column) if is_kept == marker && inner.has_column(column) => Ok(value),
        _ => when(is_kept.clone(), value).end(),
    };
    Ok((plan, columns.into_iter().map(or_null).collect::<Result<_>>()?))
}
