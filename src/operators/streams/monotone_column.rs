//! Finds the column in which an expression is non-decreasing, so that the column's watermark carries over to it.
//!
//! This is monotonicity analysis, like DataFusion's `SortProperties`, with a tolerance for calendar arithmetic:
//!
//! ```text
//! ts - INTERVAL '5 seconds'           ts
//! date_bin(INTERVAL '1 minute', ts)   ts
//! ts + INTERVAL '1 month'             ts, with a slack of 5 days
//! a + b                               none: it has two columns
//! ```
//!
//! Adding a month is not quite monotone: January 30 at 23:00 and January 31 at 01:00 both land on the last day of
//! February, in the opposite order.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::sort_properties::SortProperties;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExprRef, PhysicalSortExpr};

use crate::algorithm::encode::types::value_type;
use crate::monotonicity::{MonotoneStep, Step, monotone_step};
use crate::times::conversions::is_interval;

/// Adding months maps up to four days at the end of one month to the same day of another.
const MONTH_SLACK: Duration = Duration::from_secs(5 * 24 * 3600);
/// Adding days follows local time, which daylight saving sets back by less than this.
const DAY_SLACK: Duration = Duration::from_secs(3 * 3600);

/// Says that an expression is never lower for a row than for one that is at least `slack` earlier in `column`.
#[derive(Debug, Clone)]
pub struct MonotoneColumn {
    pub column: Column,
    pub slack: Duration,
}

/// The only column of `expression`, if the expression is non-decreasing in it.
///
/// Unlike DataFusion's analysis, this assumes that nothing overflows. The caller must check the values as they arrive.
pub fn monotone_column(expression: &PhysicalExprRef, schema: &SchemaRef) -> Option<MonotoneColumn> {
    let [column] = <[_; 1]>::try_from(Vec::from_iter(collect_columns(expression))).ok()?;
    if expression.is::<Column>() {
        return Some(MonotoneColumn { column, slack: Duration::ZERO });
    }
    let is_number_or_time = |value: &PhysicalExprRef| {
        value
            .data_type(schema)
            .is_ok_and(|data_type| value_type(&data_type).is_numeric() || value_type(&data_type).is_temporal())
    };
    match monotone_step(expression) {
        Some(MonotoneStep { step: Step::Cast, operand, .. }) => {
            let is_time_of_day = matches!(expression.data_type(schema), Ok(DataType::Time32(_) | DataType::Time64(_)));
            monotone_column(operand, schema)
                .filter(|_| is_number_or_time(expression) && is_number_or_time(operand) && !is_time_of_day)
        }
        Some(MonotoneStep { step: Step::TimeConversion, operand, .. }) => monotone_column(operand, schema)
            .filter(|_| operand.data_type(schema).is_ok_and(|data_type| !is_interval(&data_type))),
        Some(MonotoneStep { step: Step::Shift(constant), operand, falls: false }) => {
            let below = monotone_column(operand, schema)?;
            let slack = below.slack + calendar_slack(&operand.data_type(schema).ok()?, constant);
            let is_time = value_type(schema.field(column.index()).data_type()).is_temporal();
            (is_time || slack.is_zero()).then_some(MonotoneColumn { slack, ..below })
        }
        Some(MonotoneStep { step: Step::Multiply | Step::Divide, operand, falls: false }) => {
            monotone_column(operand, schema)
        }
        _ if expression.is::<BinaryExpr>() => None,
        _ => monotone_by_datafusion(expression, column, schema),
    }
}

/// Asks a function such as `date_bin` itself, through its `output_ordering`.
fn monotone_by_datafusion(expression: &PhysicalExprRef, column: Column, schema: &SchemaRef) -> Option<MonotoneColumn> {
    let order = PhysicalSortExpr::new_default(Arc::new(column.clone()));
    let known = EquivalenceProperties::new_with_orderings(Arc::clone(schema), [[order]]);
    match known.get_expr_properties(Arc::clone(expression)).sort_properties {
        SortProperties::Ordered(options) if !options.descending => {
            Some(MonotoneColumn { column, slack: Duration::ZERO })
        }
        _ => None,
    }
}

/// How far apart two values of type `moved` can be, and still change their order when `amount` is added to both.
fn calendar_slack(moved: &DataType, amount: &ScalarValue) -> Duration {
    let (months, days) = match amount {
        ScalarValue::IntervalMonthDayNano(Some(interval)) => (interval.months, interval.days),
        ScalarValue::IntervalYearMonth(Some(months)) => (*months, 0),
        ScalarValue::IntervalDayTime(Some(interval)) => (0, interval.days),
        _ => (0, 0),
    };
    match moved {
        DataType::Timestamp(..) if months != 0 => MONTH_SLACK,
        DataType::Timestamp(_, Some(_)) if days != 0 => DAY_SLACK,
        _ => Duration::ZERO,
    }
}
