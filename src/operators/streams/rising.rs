//! Tells which expressions keep the order of a column.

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

/// Up to four days at the end of a month fall on one day of the next.
const MONTH_SLACK: Duration = Duration::from_secs(5 * 24 * 3600);
/// Clocks are set back by less.
const DAY_SLACK: Duration = Duration::from_secs(3 * 3600);

/// An expression is never lower for a row than for one that is at least `slack` earlier in `column`.
#[derive(Debug, Clone)]
pub struct Rising {
    pub column: Column,
    pub slack: Duration,
}

/// Unlike DataFusion, it assumes that nothing overflows. Whoever relies on it checks the values.
pub fn rising(expression: &PhysicalExprRef, schema: &SchemaRef) -> Option<Rising> {
    let [column] = <[_; 1]>::try_from(Vec::from_iter(collect_columns(expression))).ok()?;
    if expression.is::<Column>() {
        return Some(Rising { column, slack: Duration::ZERO });
    }
    let is_counted = |own: &PhysicalExprRef| {
        own.data_type(schema).is_ok_and(|own| value_type(&own).is_numeric() || value_type(&own).is_temporal())
    };
    match monotone_step(expression) {
        Some(MonotoneStep { step: Step::Cast, operand, .. }) => {
            let is_time_of_day = matches!(expression.data_type(schema), Ok(DataType::Time32(_) | DataType::Time64(_)));
            rising(operand, schema).filter(|_| is_counted(expression) && is_counted(operand) && !is_time_of_day)
        }
        Some(MonotoneStep { step: Step::TimeConversion, operand, .. }) => {
            rising(operand, schema).filter(|_| operand.data_type(schema).is_ok_and(|own| !is_interval(&own)))
        }
        Some(MonotoneStep { step: Step::Shift(constant), operand, falls: false }) => {
            let below = rising(operand, schema)?;
            let slack = below.slack + calendar_slack(&operand.data_type(schema).ok()?, constant);
            let is_time = value_type(schema.field(column.index()).data_type()).is_temporal();
            (is_time || slack.is_zero()).then_some(Rising { slack, ..below })
        }
        Some(MonotoneStep { step: Step::Multiply | Step::Divide, operand, falls: false }) => rising(operand, schema),
        _ if expression.is::<BinaryExpr>() => None,
        _ => rising_by_datafusion(expression, column, schema),
    }
}

/// Asks a function such as `date_bin` itself, through its `output_ordering`.
fn rising_by_datafusion(expression: &PhysicalExprRef, column: Column, schema: &SchemaRef) -> Option<Rising> {
    let order = PhysicalSortExpr::new_default(Arc::new(column.clone()));
    let known = EquivalenceProperties::new_with_orderings(Arc::clone(schema), [[order]]);
    match known.get_expr_properties(Arc::clone(expression)).sort_properties {
        SortProperties::Ordered(options) if !options.descending => Some(Rising { column, slack: Duration::ZERO }),
        _ => None,
    }
}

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
