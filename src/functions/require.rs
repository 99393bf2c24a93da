//! `prefap_require(condition, message, value)`, an assertion that returns `value` or fails the query.
//!
//! Decorrelated plans use it for the errors that SQL demands at run time: a scalar subquery with several rows, and a
//! negative `LIMIT` or `OFFSET`.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::cast::as_boolean_array;
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};

/// `value`, or the error `message` on a row where `condition` is false. A NULL condition passes.
pub fn require(condition: Expr, message: &str, value: Expr) -> Expr {
    require_udf().call(vec![condition, lit(message), value])
}

/// The function itself. Sessions register it, so that they can decode a plan that calls it.
pub fn require_udf() -> Arc<ScalarUDF> {
    Arc::new(Require(Signature::any(3, Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Require(Signature);

impl ScalarUDFImpl for Require {
    fn name(&self) -> &str {
        "prefap_require"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let [_, _, value] = take_function_args(self.name(), arguments)?;
        Ok(value.clone())
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        let [condition, _, value] = take_function_args(self.name(), arguments.arg_fields)?;
        if *condition.data_type() != DataType::Boolean {
            return plan_err!("the first argument of {} is a condition, not {}", self.name(), condition.data_type());
        }
        Ok(Arc::clone(value))
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [condition, message, value] = take_function_args(self.name(), arguments.args)?;
        let has_failed = as_boolean_array(&condition.into_array(arguments.number_rows)?)?.false_count() > 0;
        match message {
            _ if !has_failed => Ok(value),
            ColumnarValue::Scalar(message) => exec_err!("{message}"),
            ColumnarValue::Array(_) => exec_err!("the condition of {} is false", self.name()),
        }
    }
}
