//! Finds the column in which an expression is non-decreasing, so that the column's watermark carries over to it.
//!
//! This is monotonicity analysis, like DataFusion's `SortProperties`, with a tolerance for calendar arithmetic:
//!
//! ```text
//! ts - INTERVAL '5 seconds'           ts
//! date_bin(INTERVAL '1 minute', ts)   ts
//! to_timestamp_millis(ms)             ms
//! ts + INTERVAL '1 month'             ts, with a slack of 5 days
//! a + b                               none: it has two columns
//! ```
//!
//! Adding a month is not quite monotone: January 30 at 23:00 and January 31 at 01:00 both land on the last day of
//! February, in the opposite order.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::datetime::from_unixtime::FromUnixtimeFunc;
use datafusion::functions::datetime::to_timestamp::{
    ToTimestampFunc, ToTimestampMicrosFunc, ToTimestampMillisFunc, ToTimestampNanosFunc, ToTimestampSecondsFunc,
};
use datafusion::logical_expr::ScalarUDFImpl;
use datafusion::logical_expr::sort_properties::SortProperties;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExprRef, PhysicalSortExpr, ScalarFunctionExpr};

use crate::algorithm::encode::types::value_type;
use crate::condition::key_expr::{KeyExpr, evaluate_keys};
use crate::expressions::{batch_with_column, substitute};
use crate::monotonicity::{MonotoneStep, Step, monotone_step};
use crate::side::Side;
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

impl MonotoneColumn {
    /// A value that `key`, which follows this column on `side`, never falls below once the column has reached
    /// `watermark`. `None` if the key overflows there, as it may since the watermark need not be the value of any row.
    pub fn key_watermark(
        &self,
        (key, side): (&KeyExpr, Side),
        (watermark, descending): (&ScalarValue, bool),
        schema: &Schema,
    ) -> Result<Option<ArrayRef>> {
        let value = match self.slack.as_nanos() as i64 * if descending { -1 } else { 1 } {
            0 => watermark.to_array()?,
            slack => watermark.sub(ScalarValue::new_interval_mdn(0, 0, slack))?.to_array()?,
        };
        let keys =
            evaluate_keys(std::slice::from_ref(key), side, &batch_with_column(schema, self.column.index(), value)?);
        let key = keys.ok().and_then(|mut keys| keys.pop());
        Ok(key.filter(|key| key.always.is_none() && key.values.logical_null_count() == 0).map(|key| key.values))
    }
}

/// The column in which `key`, an operand of an inequality on `side`, is non-decreasing.
pub fn monotone_column_of_key(key: &KeyExpr, side: Side, schema: &SchemaRef) -> Option<MonotoneColumn> {
    let terms = key.value.inputs(side);
    let first = terms.first().filter(|first| key.always.is_none() && terms.iter().all(|term| term == *first))?;
    monotone_column(first, schema)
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
        _ => monotone_column(rising_argument(expression, schema)?, schema).filter(|below| below.slack.is_zero()),
    }
}

/// The one argument of a function that is not constant, if the function never falls as that rises.
fn rising_argument<'a>(call: &'a PhysicalExprRef, schema: &SchemaRef) -> Option<&'a PhysicalExprRef> {
    let mut arguments = call.children().into_iter().filter(|argument| !collect_columns(argument).is_empty());
    let argument = arguments.next().filter(|_| arguments.next().is_none())?;
    let data_type = argument.data_type(schema).ok()?;
    let function = call.downcast_ref::<ScalarFunctionExpr>().map(|call| call.fun().inner());
    let is_from_epoch = |function: &Arc<dyn ScalarUDFImpl>| {
        function.is::<ToTimestampFunc>()
            || function.is::<ToTimestampSecondsFunc>()
            || function.is::<ToTimestampMillisFunc>()
            || function.is::<ToTimestampMicrosFunc>()
            || function.is::<ToTimestampNanosFunc>()
            || function.is::<FromUnixtimeFunc>()
    };
    if data_type.is_numeric() && function.is_some_and(is_from_epoch) {
        return Some(argument);
    }

    // Any other function, such as `date_bin`, is asked through its `output_ordering`.
    let column: PhysicalExprRef = Arc::new(Column::new("argument", 0));
    let schema = Arc::new(Schema::new(vec![Field::new("argument", data_type, true)]));
    let known =
        EquivalenceProperties::new_with_orderings(schema, [[PhysicalSortExpr::new_default(Arc::clone(&column))]]);
    let order = known.get_expr_properties(substitute(call, argument, &column).ok()?).sort_properties;
    matches!(order, SortProperties::Ordered(options) if !options.descending).then_some(argument)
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
