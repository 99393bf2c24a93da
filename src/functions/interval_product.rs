//! A number times an interval, and an interval divided by a number, which DataFusion refuses.
//!
//! As in PostgreSQL, a fraction of a month becomes days at 30 to the month, and a fraction of a day becomes hours.

use std::sync::Arc;

use arrow::array::{AsArray, IntervalMonthDayNanoArray};
use arrow::compute::try_binary;
use arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit};
use arrow::error::ArrowError;
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast, lit,
};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::time_units::DAY;

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

/// Plans `*` and `/` of an interval and a number.
#[derive(Debug)]
pub struct IntervalProductPlanner;

impl ExprPlanner for IntervalProductPlanner {
    fn plan_binary_op(&self, binary: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_length =
            |operand: &Expr| matches!(operand.get_type(schema), Ok(DataType::Interval(_) | DataType::Duration(_)));
        let is_number = |operand: &Expr| {
            operand.get_type(schema).is_ok_and(|data_type| data_type.is_numeric() || data_type.is_null())
        };
        let double = |operand: &Expr| cast(operand.clone(), DataType::Float64);
        let (length, factor) = match (&binary.op, &binary.left, &binary.right) {
            (BinaryOperator::Multiply, factor, length) | (BinaryOperator::Multiply, length, factor)
                if is_length(length) && is_number(factor) =>
            {
                (length, double(factor))
            }
            (BinaryOperator::Divide, length, divisor) if is_length(length) && is_number(divisor) => {
                (length, lit(1.0) / double(divisor))
            }
            _ => return Ok(PlannerResult::Original(binary)),
        };
        Ok(PlannerResult::Planned(interval_product().call(vec![length.clone().cast_to(&INTERVAL, schema)?, factor])))
    }
}

pub fn interval_product() -> Arc<ScalarUDF> {
    Arc::new(IntervalProduct(Signature::exact(vec![INTERVAL, DataType::Float64], Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct IntervalProduct(Signature);

impl ScalarUDFImpl for IntervalProduct {
    fn name(&self) -> &str {
        "prefap_interval_times"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(INTERVAL)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [lengths, factors] =
            take_function_args(self.name(), call.args)?.map(|argument| argument.into_array(call.number_rows));
        let (lengths, factors) = (lengths?, factors?);
        let products: IntervalMonthDayNanoArray = try_binary(
            lengths.as_primitive::<IntervalMonthDayNanoType>(),
            factors.as_primitive::<Float64Type>(),
            |length, factor| {
                product(length, factor).ok_or_else(|| {
                    ArrowError::ArithmeticOverflow(format!("an interval times {factor} is out of range"))
                })
            },
        )?;
        Ok(ColumnarValue::Array(Arc::new(products)))
    }
}

fn product(length: IntervalMonthDayNano, factor: f64) -> Option<IntervalMonthDayNano> {
    // A third of three days is one day, and not a nanosecond less.
    let split = |value: f64| {
        if (value - value.round()).abs() < 1e-14 * value.abs() {
            (value.round(), 0.0)
        } else {
            (value.trunc(), value.fract())
        }
    };
    let (months, part_of_month) = split(f64::from(length.months) * factor);
    let (days, part_of_day) = split(f64::from(length.days) * factor + 30.0 * part_of_month);
    // The whole part of the factor is applied as an integer, since a float would drop nanoseconds.
    let whole = i128::from(length.nanoseconds).checked_mul(factor as i128).filter(|_| factor.is_finite())?;
    let rest = (length.nanoseconds as f64 * factor.fract() + part_of_day * DAY as f64).round();
    let nanoseconds = whole.checked_add(rest as i128)?.try_into().ok()?;
    Some(IntervalMonthDayNano::new((months as i64).try_into().ok()?, (days as i64).try_into().ok()?, nanoseconds))
}
