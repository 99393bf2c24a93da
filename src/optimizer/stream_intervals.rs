//! Plans an interval join, if the condition bounds each stream's event time by the other's.
//!
//! Each side needs a column that has a watermark, and an inequality by which that watermark expires the other side's
//! rows. Otherwise the join's state would grow without limit. A *watermark* is a value that the stream has passed: no
//! later row is before it.
//!
//! ```text
//! NestedLoopJoinExec: filter=s.ts >= r.ts - 5 AND s.ts <= r.ts
//!   WatermarkExec: column=ts, delay=2, sorts=true
//!   StreamingTableExec: s, ordered by ts
//!                                │
//!                                ▼
//! PrefapIntervalJoinExec: along=[r.ts, s.ts], on=[r.ts - 5 <= s.ts, r.ts >= s.ts]
//!   WatermarkExec: column=ts, delay=2, sorts=false
//!   StreamingTableExec: s, ordered by ts
//! ```
//!
//! Here `r.ts - 5 <= s.ts` expires rows of `s` as `r` advances, and `r.ts >= s.ts` expires rows of `r` as `s` does.

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::operators::intervals::event_time::{EventTime, ExpiryRule};
use crate::operators::intervals::interval_join::{IntervalJoin, IntervalJoinExec};
use crate::operators::intervals::stream_reader::WatermarkSource;
use crate::operators::progress_reporters::progress_report;
use crate::operators::streams::monotone_column::{MonotoneColumn, monotone_column_of_key};
use crate::operators::streams::origin::{origin_of, with_origin};
use crate::operators::streams::watermark_exec::WatermarkExec;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The interval join of `inputs`, or `None` unless each of them expires the other's rows as it advances.
pub fn interval_join(
    inputs: Sides<Plan>,
    condition: Condition,
    join_type: JoinType,
    mapping: ColumnMapping,
) -> Result<Option<Plan>> {
    let Ok(event_times) = Sides::try_from_fn(|side| event_time_of(&inputs[side], side, &condition).ok_or(())) else {
        return Ok(None);
    };
    let inputs = Sides::try_from_fn(|side| without_sorting(&inputs[side], &event_times[side]))?;
    let spec = IntervalJoin {
        event_times,
        condition: Arc::new(condition),
        join_type,
        mapping,
        progress_lookup: progress_report,
    };
    Ok(Some(Arc::new(IntervalJoinExec::new(inputs, Arc::new(spec)))))
}

/// Picks the event-time column of `side`: the first that an inequality qualifies, with all expiry rules on it.
fn event_time_of(input: &Plan, side: Side, condition: &Condition) -> Option<EventTime> {
    let candidates = condition.common.comparisons().filter_map(|(left, operator, right)| {
        let keys = Sides { left, right };
        let (stream_key, other_key) = (keys[side], keys[side.other()]);
        let MonotoneColumn { column, slack } = monotone_column_of_key(stream_key, side, &input.schema())?;
        let (_, descending) =
            WatermarkSource::of(input, &(Arc::new(column.clone()) as PhysicalExprRef), progress_report)?;
        let is_low = matches!(operator, Operator::Lt | Operator::LtEq) == (side == Side::Left);
        let is_strict = matches!(operator, Operator::Lt | Operator::Gt);
        let expiry_rules =
            vec![ExpiryRule { stream_key: stream_key.clone(), slack, other_key: other_key.clone(), is_strict }];
        // On an ascending stream, this side's key must be the lower operand: only then does advancing end matches.
        (is_low != descending && stream_key.can_expire_rows() && other_key.can_expire_rows()).then_some(EventTime {
            side,
            column,
            descending,
            expiry_rules,
        })
    });
    candidates.reduce(|mut first, other| {
        first.expiry_rules.extend(other.expiry_rules.into_iter().filter(|_| other.column == first.column));
        first
    })
}

/// Turns off the sorting of a `WatermarkExec` that supplies the event time. The join needs only its watermark, so
/// matches need not wait out the delay.
fn without_sorting(input: &Plan, event_time: &EventTime) -> Result<Plan> {
    let origin = origin_of(input, &(Arc::new(event_time.column.clone()) as PhysicalExprRef));
    let reporter = origin.and_then(|(origin, formula)| {
        let watermark = origin.downcast_ref::<WatermarkExec>()?;
        watermark.progress_report().watermark_of(&formula, &origin.schema()).map(|_| (origin, watermark))
    });
    match reporter {
        Some((origin, watermark)) => with_origin(input, origin, Arc::new(watermark.without_sorting())),
        None => Ok(Arc::clone(input)),
    }
}
