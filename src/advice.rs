//! Tells from a running plan's metrics which join condition makes it slow, and what would help.

use std::time::Duration;

use datafusion::physical_expr::{PhysicalExprRef, split_conjunction};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::metrics::{MetricValue, MetricsSet};

use crate::condition::decomposed::KeyUse;
use crate::operators::join::exec::PrefapJoinExec;

/// A join is worth a word once it has computed for this long, on all its threads together.
const MIN_COMPUTE: Duration = Duration::from_secs(3);
/// By then, it must have rejected this many pairs for each one that matched, and at least [`MIN_REJECTED`].
const MIN_REJECTED_PER_MATCH: usize = 100;
const MIN_REJECTED: usize = 1_000_000;
/// A generous guess at a nested loop's time for one pair.
const PAIR_NANOSECONDS: usize = 100;

/// Advice on a join in `plan` that has compared far more pairs of rows than it has matched, for some seconds.
///
/// It names the condition that rejects them, and says what would help. Call it from time to time while `plan` runs.
/// It returns `None` as long as there is no such join. The text is meant for people, and may change.
///
/// ```
/// use datafusion::prelude::SessionContext;
/// use datafusion_prefap::slow_join_advice;
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let frame = SessionContext::new().sql("SELECT * FROM range(9) r JOIN range(9) s ON r.value < s.value").await?;
/// let plan = frame.create_physical_plan().await?;
/// assert_eq!(slow_join_advice(plan.as_ref()), None);
/// # Ok(())
/// # }
/// ```
pub fn slow_join_advice(plan: &dyn ExecutionPlan) -> Option<String> {
    let below = plan.children().into_iter().find_map(|input| slow_join_advice(input.as_ref()));
    below.or_else(|| {
        let metrics = plan.metrics()?;
// DataFusion's joins add their `join_time` to `elapsed_compute` only when they end.
let nanoseconds = metrics.elapsed_compute().max(metrics.sum_by_name("join_time").map(|time| time.as_usize()))?;
let Work { conditions, compared, matched, has_keys } = work_of(plan, &metrics, nanoseconds)?;
let is_wasteful = compared.saturating_sub(matched) >= MIN_REJECTED.max(matched.saturating_mul(MIN_REJECTED_PER_MATCH));
if conditions.is_empty() || !is_wasteful || Duration::from_nanos(nanoseconds as u64) < MIN_COMPUTE {
return None;
}
let condition = Vec::from_iter(conditions.iter().map(|condition| fmt_sql(condition.as_ref()).to_string())).join(" AND ");
let reason = match has_keys {
true => "The rest of its condition admits too many pairs",
false => "Nothing in its condition can be searched for",
};
Some(format!(
"A join is slow because it checks {condition} on far more pairs of rows than match. {reason}. It would help \
             to add an equality or a narrow range that all matches satisfy, such as a.x BETWEEN b.low AND b.high, \
             in which each operand reads one table."
))
})
}

/// What a node has done with pairs of rows.
struct Work<'a> {
    /// What it evaluates on each.
    conditions: Vec<&'a PhysicalExprRef>,
    compared: usize,
    matched: usize,
    /// Whether other conditions have narrowed the pairs down before.
    has_keys: bool,
}

fn work_of<'a>(plan: &'a dyn ExecutionPlan, metrics: &MetricsSet, nanoseconds: usize) -> Option<Work<'a>> {
    let conjuncts =
        |filter: Option<&'a JoinFilter>| filter.map_or(Vec::new(), |filter| split_conjunction(filter.expression()));
    let (count, matched) =
        (|name| metrics.sum_by_name(name).map_or(0, |value| value.as_usize()), metrics.output_rows().unwrap_or(0));
    let ratio = |name| match metrics.sum_by_name(name) {
        Some(MetricValue::Ratio { ratio_metrics, .. }) => Some((ratio_metrics.part(), ratio_metrics.total())),
        _ => None,
    };
    if let Some(join) = plan.downcast_ref::<PrefapJoinExec>() {
        let condition = join.condition();
        let disjuncts = condition.disjuncts(KeyUse::Exact);
        let mut conditions = Vec::from_iter(
            disjuncts.iter().flat_map(|disjunct| &disjunct.residuals).map(|residual| &residual.row.expression),
        );
        // Without a residual, some rows have kept the join from relying on its keys.
        if conditions.is_empty() || disjuncts.len() > 1 {
            conditions = condition.conjuncts.iter().map(|conjunct| &conjunct.expression).collect();
        }
        let has_keys = condition.has_equalities() || disjuncts.iter().all(|disjunct| !disjunct.inequalities.is_empty());
        let compared = count("checked_pairs");
        return Some(Work {
            conditions,
            compared,
            matched: matched.max(compared.saturating_sub(count("rejected_pairs"))),
            has_keys,
        });
    }
    if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
        // It counts its pairs only when a whole batch has met every row, which may take minutes.
        let compared = ratio("selectivity")
            .map(|(_, pairs)| pairs)
            .filter(|&pairs| pairs > 0)
            .unwrap_or(nanoseconds / PAIR_NANOSECONDS);
        return Some(Work { conditions: conjuncts(join.filter()), compared, matched, has_keys: false });
    }
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        return Some(Work {
            conditions: conjuncts(join.filter()),
            compared: ratio("avg_fanout")?.0,
            matched,
            has_keys: true,
        });
    }
    let filter = plan.downcast_ref::<FilterExec>()?;
    let mut below = filter.input();
    while let [input] = below.children()[..] {
        below = input;
    }
    let is_join = below.is::<HashJoinExec>() || below.is::<NestedLoopJoinExec>() || below.is::<PrefapJoinExec>();
    let (conditions, compared) = (split_conjunction(filter.predicate()), ratio("selectivity")?.1);
    (is_join || below.is::<CrossJoinExec>()).then_some(Work { conditions, compared, matched, has_keys: is_join })
}
