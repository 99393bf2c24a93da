//! Finds the band along which two streams can forget their rows.

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::condition::key_expr::{KeyExpr, Value};
use crate::operators::intervals::clock::{Clock, Horizon};
use crate::operators::intervals::interval_join::{IntervalJoin, IntervalJoinExec, timing_of};
use crate::operators::streams::origin::{origin_of, with_origin};
use crate::operators::streams::rising::{Rising, rising};
use crate::operators::streams::watermark_exec::WatermarkExec;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// `None` unless each of the `inputs` passes the rows of the other as it moves on.
pub fn interval_join(
    inputs: Sides<Plan>,
    condition: Condition,
    join_type: JoinType,
    mapping: ColumnMapping,
) -> Result<Option<Plan>> {
    let Ok(clocks) = Sides::try_from_fn(|side| clock_of(&inputs[side], side, &condition).ok_or(())) else {
        return Ok(None);
    };
    let inputs = Sides::try_from_fn(|side| without_sorting(&inputs[side], &clocks[side]))?;
    let spec = IntervalJoin { clocks, condition: Arc::new(condition), join_type, mapping };
    Ok(Some(Arc::new(IntervalJoinExec::new(inputs, Arc::new(spec)))))
}

fn clock_of(input: &Plan, side: Side, condition: &Condition) -> Option<Clock> {
    let candidates = condition.common.comparisons().filter_map(|(left, operator, right)| {
        let keys = Sides { left, right };
        let (front, reach) = (keys[side], keys[side.other()]);
        let Rising { column, slack } = rising_key(front, side, input)?;
        let (_, descending) = timing_of(input, &(Arc::new(column.clone()) as PhysicalExprRef))?;
        let is_low = matches!(operator, Operator::Lt | Operator::LtEq) == (side == Side::Left);
        let is_strict = matches!(operator, Operator::Lt | Operator::Gt);
        let horizons = vec![Horizon { front: front.clone(), slack, reach: reach.clone(), is_strict }];
        (is_low != descending && is_a_limit(front) && is_a_limit(reach)).then_some(Clock {
            side,
            column,
            descending,
            horizons,
        })
    });
    candidates.reduce(|mut first, other| {
        first.horizons.extend(other.horizons.into_iter().filter(|_| other.column == first.column));
        first
    })
}

fn rising_key(key: &KeyExpr, side: Side, input: &Plan) -> Option<Rising> {
    let terms = key.value.inputs(side);
    let first = terms.first().filter(|first| key.always.is_none() && terms.iter().all(|term| term == *first))?;
    rising(first, &input.schema())
}

/// A solved key may also be the far end of a half that wraps around, which no stream gets past.
fn is_a_limit(key: &KeyExpr) -> bool {
    match &key.value {
        Value::Plain(_) => true,
        Value::Solved(solution, role) => role.is_among(solution.written_ends()),
        Value::Absent | Value::Text(..) => false,
    }
}

/// The join can do with a watermark's floor, and so need not wait out its delay.
fn without_sorting(input: &Plan, clock: &Clock) -> Result<Plan> {
    let origin = origin_of(input, &(Arc::new(clock.column.clone()) as PhysicalExprRef));
    let reporter = origin.and_then(|(origin, formula)| {
        Some((origin, origin.downcast_ref::<WatermarkExec>().filter(|own| own.floor_of(&formula).is_some())?))
    });
    match reporter {
        Some((origin, watermark)) => with_origin(input, origin, Arc::new(watermark.without_sorting())),
        None => Ok(Arc::clone(input)),
    }
}
