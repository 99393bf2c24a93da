//! Pushes a join's dynamic filters down its probe side, to the scans and joins that can drop rows early.
//!
//! This is sideways information passing, as in DataFusion's hash join. Once the build side is collected, its min and
//! max limit the probe-side rows that can match: under `a <= b`, only those with `b >= min(a)`. A [`Bound`] is such a
//! dynamic filter. It passes every row until the join fills it in.
//!
//! A filter has two kinds of target. A file scan prunes row groups by it, and a lower Prefap join filters its input
//! before it multiplies the rows. For `r JOIN s ON a <= b JOIN t ON b <= c`, with each filter shown as what it will
//! hold:
//!
//! ```text
//! PrefapJoinExec: on=[c >= b]            PrefapJoinExec: on=[c >= b]
//!   t                                      t
//!   PrefapJoinExec: on=[a <= b]    ──►     PrefapJoinExec: on=[a <= b], right_bounds=[b <= max(c)]
//!     r                                      r
//!     s                                      s: predicate=b >= min(a) AND b <= max(c)
//! ```
//!
//! DataFusion's filter pushdown is not used for this, because it follows columns by name, and passes limits and
//! computed columns. Here a filter follows its columns by position, and only through the nodes listed in [`routes`],
//! where dropping an input row drops just the output rows made from it.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::buffer::BufferExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};

use crate::compat::repeated_names::is_ambiguous;
use crate::condition::infallible::is_infallible;
use crate::expressions::{RowExpr, column_at, inline, map_columns, through_filter, through_join, through_projection};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::bounds::Bound;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::spread::SpreadExec;
use crate::plan::Plan;
use crate::side::Side;

/// Gives each Prefap join in `plan` those of its possible dynamic filters that some node below it can use.
pub fn push_down_dynamic_filters(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let attach = |node: Plan| {
        let Some(join) = PrefapJoinExec::spec_of(&node) else { return Ok(Transformed::no(node)) };
        let (mut right, mut used) = (Arc::clone(join.input(Side::Right)), Vec::new());
        for bound in join.possible_bounds() {
            let before = Arc::clone(&right);
            for target in targets(&bound, config) {
                right = push_down(&right, &bound.expression(), target)?.unwrap_or(right);
            }
            used.extend((!Arc::ptr_eq(&before, &right)).then_some(bound));
        }
        Ok(match used.is_empty() {
            true => Transformed::no(node),
            false => Transformed::yes(Arc::new(PrefapJoinExec::new(join.with_bounds(used, right)?)) as Plan),
        })
    };
    plan.transform_up(attach).data()
}

/// The kind of node that is to apply a dynamic filter.
#[derive(Clone, Copy)]
enum Target<'a> {
    /// An input of the deepest Prefap join, which then drops rows before it multiplies them.
    Join,
    /// A file scan, which prunes by its statistics.
    Scan(&'a ConfigOptions),
}

/// The targets to try for `bound`. Scans are among them only if their statistics can be trusted for its type.
fn targets<'a>(bound: &Bound, config: &'a ConfigOptions) -> impl Iterator<Item = Target<'a>> + use<'a> {
    use DataType::*;
    // File statistics order these types as SQL does. Those of floats leave out NaN, which does match.
    // Booleans may be stored as numbers, which are in another order.
    let has_statistics = match bound.data_type() {
        Date32 | Date64 | Time32(_) | Time64(_) | Timestamp(..) | Duration(_) => true,
        Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => true,
        other => other.is_integer() || other.is_decimal(),
    };
    let prunes = has_statistics && config.optimizer.enable_join_dynamic_filter_pushdown;
    [Target::Join].into_iter().chain(prunes.then_some(Target::Scan(config)))
}

/// Returns `plan` with `filter` applied at each `target` that a safe path leads to, or `None` if there is none.
fn push_down(plan: &Plan, filter: &PhysicalExprRef, target: Target) -> Result<Option<Plan>> {
    if plan.fetch().is_some() {
        return Ok(None);
    }
    if let (Some(scan), Target::Scan(config)) = (plan.downcast_ref::<DataSourceExec>(), target) {
        return filter_scan(scan, filter, config);
    }
    let mut inputs: Vec<Plan> = plan.children().into_iter().cloned().collect();
    let mut is_taken = false;
    for (position, filter) in routes(plan, filter)? {
        if !is_safe_on(&filter, &inputs[position].schema()) {
            continue;
        }
        if let Some(input) = push_down(&inputs[position], &filter, target)? {
            (inputs[position], is_taken) = (input, true);
        } else if let (Some(join), Target::Join) = (PrefapJoinExec::spec_of(plan), target) {
            return Ok(Some(Arc::new(PrefapJoinExec::new(join.with_input_filter(Side::BOTH[position], filter)))));
        }
    }
    is_taken.then(|| replace_children_if_necessary(Arc::clone(plan), inputs)).transpose()
}

/// The inputs of `plan` that `filter` may be pushed to: each one's position, and the filter over its columns.
fn routes(plan: &Plan, filter: &PhysicalExprRef) -> Result<Vec<(usize, PhysicalExprRef)>> {
    let keeps_columns = plan.is::<RepartitionExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<BufferExec>()
        || plan.is::<SpreadExec>()
        || plan.is::<SortExec>()
        || plan.is::<SortPreservingMergeExec>()
        || plan.is::<UnionExec>()
        || plan.is::<InterleaveExec>();
    if keeps_columns {
        // The inputs of a union may give the columns other names.
        let rename = |input: &Plan| with_names_of(&input.schema(), filter);
        return plan
            .children()
            .into_iter()
            .enumerate()
            .map(|(position, input)| Ok((position, rename(input)?)))
            .collect();
    }
    let route = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        through_projection(filter, projection).map(|filter| (0, filter))
    } else if let Some(node) = plan.downcast_ref::<FilterExec>() {
        Some((0, through_filter(filter, node)?))
    } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        through_groups(filter, aggregate).map(|filter| (0, filter))
    } else if let Some(join) = PrefapJoinExec::spec_of(plan).filter(|join| join.is_plain()) {
        into_side(filter, &join.stock)?
    } else if plan.downcast_ref::<HashJoinExec>().is_some_and(|join| !join.null_aware && !is_ambiguous(filter, join)) {
        StockJoin::of(plan).map_or(Ok(None), |join| into_side(filter, &join))?
    } else {
        None
    };
    Ok(Vec::from_iter(route))
}

/// Renames the columns of `filter` to those at the same positions in `schema`.
fn with_names_of(schema: &Schema, filter: &PhysicalExprRef) -> Result<PhysicalExprRef> {
    map_columns(filter, |column| column_at(schema, column.index()))
}

/// Whether the filter's operands are infallible. Pushed down, they run on rows that they would otherwise never see.
fn is_safe_on(filter: &PhysicalExprRef, schema: &Schema) -> bool {
    filter.children().into_iter().all(|operand| is_infallible(operand, schema))
}

/// Restates `filter` over the input of `aggregate`, if it reads only grouping keys and so drops whole groups.
///
/// Float keys are left out, as unequal floats may share a group.
fn through_groups(filter: &PhysicalExprRef, aggregate: &AggregateExec) -> Option<PhysicalExprRef> {
    let (keys, schema) = (aggregate.group_expr().expr(), aggregate.schema());
    let is_key = |position: usize| position < keys.len() && !schema.field(position).data_type().is_floating();
    let passes = !aggregate.group_expr().has_grouping_set()
        && aggregate.limit_options().is_none()
        && collect_columns(filter).iter().all(|column| is_key(column.index()));
    passes.then(|| inline(filter, |column| &keys[column].0))?
}

/// Routes `filter` to the input of `join` that has all its columns, unless the join may pad that input with NULLs.
fn into_side(filter: &PhysicalExprRef, join: &StockJoin) -> Result<Option<(usize, PhysicalExprRef)>> {
    let RowExpr { expression, mapping } = RowExpr::new(filter, &join.mapping())?;
    let takes_it = |&side: &Side| {
        mapping.columns_of(side).count() == mapping.columns.len() && !side.is_optional_in(join.join_type())
    };
    let route =
        |side: Side| Ok((side as usize, through_join(&expression, &mapping.columns, &join.input(side).schema())?));
    Side::BOTH.into_iter().find(takes_it).map(route).transpose()
}

/// Offers `filter` to a file scan, and returns the new scan if its source takes it.
fn filter_scan(scan: &DataSourceExec, filter: &PhysicalExprRef, config: &ConfigOptions) -> Result<Option<Plan>> {
    let Some(files) = scan.data_source().downcast_ref::<FileScanConfig>() else { return Ok(None) };
    let on_table = match files.file_source().projection() {
        Some(projection) => inline(filter, |column| &projection.as_ref()[column].expr),
        None => Some(Arc::clone(filter)),
    };
    if !on_table.is_some_and(|filter| is_safe_on(&filter, files.file_source().table_schema().table_schema())) {
        return Ok(None);
    }
    let filtered = scan.data_source().try_pushdown_filters(vec![Arc::clone(filter)], config)?.updated_node;
    Ok(filtered.map(|source| Arc::new(scan.clone().with_data_source(source)) as Plan))
}
