//! Plans joins with unbounded inputs.
//!
//! A join of two streams on an inequality becomes one of these:
//!
//! | Its condition has | Result |
//! |---|---|
//! | an equality by whose operands both inputs are ordered | a window join |
//! | else, a band of event time | an interval join, from `stream_intervals.rs` |
//! | else, some other equality | DataFusion's symmetric hash join stays |
//! | none of those | a planning error, as the state would grow without limit |
//!
//! With both inputs ordered by `w`:
//!
//! ```text
//! SymmetricHashJoinExec: on=[(r.w, s.w)], filter=r.price > s.price
//!   StreamingTableExec: r
//!   StreamingTableExec: s
//!                                │
//!                                ▼
//! PrefapWindowJoinExec: window=[r.w = s.w], on=[r.price > s.price]
//!   StreamingTableExec: r
//!   StreamingTableExec: s
//! ```

use std::sync::Arc;

use datafusion::common::{NullEquality, Result, plan_err};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::joins::{PartitionMode, SymmetricHashJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;

use super::eligibility::{condition_of, equalities_compare_alike};
use super::stream_intervals::interval_join;
use crate::column_mapping::ColumnMapping;
use crate::condition::analysis::{Needs, analyze, as_residuals};
use crate::expressions::through_projection;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::progress_reporters::progress_report;
use crate::operators::streams::monotone_column::monotone_column;
use crate::operators::streams::order_check::order_of;
use crate::operators::windows::key::WindowKey;
use crate::operators::windows::window_join::{WindowJoin, WindowJoinExec};
use crate::output::unpaired_rows::is_existence_join;
use crate::plan::Plan;
use crate::side::{Side, Sides};

const NO_INTERVAL_OR_WINDOW: &str = "a join of two unbounded inputs has to forget old rows at some point.
An interval slides with each row, and finds every match within it: s.ts BETWEEN r.ts - INTERVAL '5 seconds' AND r.ts
Without one, it needs a window. Count rows: \
    FROM count_window(r, 1000) a JOIN count_window(s, 1000) b ON a.window_id = b.window_id AND ... \
    Or cut time: date_bin(INTERVAL '1 minute', r.ts) = date_bin(INTERVAL '1 minute', s.ts)
A window finds no match across its boundaries.
To go by time, declare both inputs WITH ORDER (ts), or allow for late rows: watermark(r, ts, INTERVAL '1 second')";

/// The window join or interval join that replaces `plan`, if that joins two streams on an inequality.
pub fn stream_join(plan: &Plan) -> Result<Option<Plan>> {
    // Not only nested loops get here. DataFusion does not make a hash join symmetric if it is above a nested loop,
    // which seemed to emit only at its end.
    if plan.children().iter().all(|input| input.boundedness().is_unbounded())
        && let Some(stock) = StockJoin::of(plan)
        && !matches!(&stock, StockJoin::Hash(join) if join.null_aware || !equalities_compare_alike(join.on(), join.as_ref()))
        && let Some(condition) = condition_of(plan, &stock, KeptOrder::None)?
    {
        let join = interval_join(stock.inputs(), condition, stock.join_type(), stock.mapping())?;
        return join.map_or_else(|| plan_err!("{NO_INTERVAL_OR_WINDOW}"), |join| Ok(Some(join)));
    }
    replace_symmetric_hash_join(plan, false)
}

/// Replaces a symmetric hash join even if it has no inequality, for an aggregate that runs window by window.
///
/// Without such an aggregate that join is better left alone, as it does not wait for a window to close.
pub fn as_window_join(plan: &Plan) -> Result<Option<Plan>> {
    replace_symmetric_hash_join(plan, true)
}

/// Tries a window join, and then an interval join. Unless `takes_any_filter`, the join must have an inequality.
fn replace_symmetric_hash_join(plan: &Plan, takes_any_filter: bool) -> Result<Option<Plan>> {
    let join = plan.downcast_ref::<SymmetricHashJoinExec>().filter(|join| equalities_compare_alike(join.on(), *join));
    let Some(join) = join else { return Ok(None) };
    let needs = Needs {
        existence: is_existence_join(*join.join_type()),
        has_equalities: true,
        whole_unequal: true,
        order: false,
    };
    let mut condition = match analyze(join.filter(), plan, needs)? {
        Some(condition) => condition,
        None if takes_any_filter => as_residuals(join.filter(), plan)?,
        None => return Ok(None),
    };

    let inputs = Sides { left: Arc::clone(join.left()), right: Arc::clone(join.right()) };
    let window = join.on().iter().enumerate().find_map(|(position, (left, right))| {
        let keys = Sides { left: window_key(&inputs.left, left)?, right: window_key(&inputs.right, right)? };
        let (left_order, right_order) = (keys.left.order.options, keys.right.order.options);
        let nulls_agree =
            left_order.nulls_first == right_order.nulls_first || !right.nullable(&inputs.right.schema()).ok()?;
        (left_order.descending == right_order.descending && nulls_agree).then_some((position, keys))
    });
    let (mut others, nulls_match) = (join.on().to_vec(), join.null_equality() == NullEquality::NullEqualsNull);
    let Some((position, keys)) = window else {
        condition.set_equalities(&others, nulls_match);
        let mapping = ColumnMapping::of_join(&inputs.left.schema(), &inputs.right.schema(), *join.join_type());
        return interval_join(inputs, condition, *join.join_type(), mapping);
    };
    others.remove(position);
    condition.set_equalities(&others, nulls_match);
    Ok(Some(Arc::new(WindowJoinExec::new(
        inputs,
        Arc::new(WindowJoin::new(join, keys, condition, progress_report)?),
        None,
    ))))
}

/// Makes a hash join of a table with a stream share one build side among all partitions, so that the stream need not be
/// repartitioned by key.
///
/// ```text
/// HashJoinExec: mode=Partitioned         HashJoinExec: mode=CollectLeft
///   DataSourceExec: table          ──►     DataSourceExec: table
///   StreamingTableExec: stream             StreamingTableExec: stream
/// ```
pub fn with_shared_table(plan: Plan) -> Result<Plan> {
    match StockJoin::of(&plan) {
        Some(ref stock @ StockJoin::Hash(ref join))
            if stock.is_partitioned() && stock.input(Side::Right).boundedness().is_unbounded() =>
        {
            join.builder().recompute_properties().with_partition_mode(PartitionMode::CollectLeft).build_exec()
        }
        _ => Ok(plan),
    }
}

/// `key` as a window key, if `input` is ordered by it.
fn window_key(input: &Plan, key: &PhysicalExprRef) -> Option<WindowKey> {
    // The planner computes a key such as `date_bin(.., ts)` in a projection that keeps the other columns in place.
    let formula = input.downcast_ref::<ProjectionExec>().and_then(|projection| {
        let formula = through_projection(key, projection)?;
        let is_kept = |column: &Column| {
            projection.expr().get(column.index()).is_some_and(|kept| kept.expr.downcast_ref() == Some(column))
        };
        collect_columns(&formula).iter().all(is_kept).then_some(formula)
    });
    let formula = formula.unwrap_or_else(|| Arc::clone(key));
    if let Some(order) = order_of(input, Arc::clone(key)) {
        return Some(WindowKey { order, formula, source: None });
    }
    let column = monotone_column(&formula, &input.schema()).filter(|monotone| monotone.slack.is_zero())?.column;
    let source = order_of(input, Arc::new(column))?;
    Some(WindowKey { order: PhysicalSortExpr::new(Arc::clone(key), source.options), formula, source: Some(source) })
}
