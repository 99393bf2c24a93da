//! Wrappers that replace `abs` and `coalesce` while a statement is planned, and accept more types.
//!
//! `abs` also takes a duration or an interval, and `coalesce` takes a string beside a date or a timestamp. The SQL
//! planner would refuse both before any rule could rewrite them. They end up as:
//!
//! ```text
//! coalesce(t, '9999-12-31')    coalesce(t, CAST('9999-12-31' AS Timestamp))
//! abs(duration)                CAST(abs(CAST(duration AS Int64)) AS Duration)
//! abs(interval)                CASE WHEN ns(interval) < 0 THEN -interval ELSE interval END
//! ```

use std::sync::{Arc, LazyLock};

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions::core::coalesce;
use datafusion::functions::math::abs;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, cast, lit, when,
};

use super::conversions::to_nanoseconds;

/// Wraps one of DataFusion's functions under the same name.
///
/// The `abs` of a duration or an interval stays in the plan until the simplifier expands it. Any other call gets its
/// original function back from [`restore_function`].
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct StandIn(pub Arc<ScalarUDF>);

impl StandIn {
    pub fn all() -> [Self; 2] {
        [abs(), coalesce()].map(Self)
    }

    /// The function that `expression` calls through a stand-in.
    pub fn called_by(expression: &Expr) -> Option<&Arc<ScalarUDF>> {
        let Expr::ScalarFunction(call) = expression else { return None };
        call.func.inner().downcast_ref::<Self>().map(|stand_in| &stand_in.0)
    }
}

/// Replaces a call of a stand-in by one of the original function, with casts for its string arguments. Returns whether
/// it did.
pub fn restore_function(expression: &mut Expr, schema: &DFSchema) -> bool {
    let Some(original) = StandIn::called_by(expression).cloned() else { return false };
    let Expr::ScalarFunction(call) = expression else { return false };
    let types: Vec<_> = call.args.iter().map(|argument| argument.get_type(schema).unwrap_or(DataType::Null)).collect();
    if original == abs() && matches!(types[..], [DataType::Duration(_) | DataType::Interval(_)]) {
        return false;
    }
    for ((argument, actual), wanted) in call.args.iter_mut().zip(&types).zip(strings_as_times(&types)) {
        if *actual != wanted {
            *argument = cast(std::mem::take(argument), wanted);
        }
    }
    call.func = original;
    true
}

/// `types` with each string type replaced by the finest date or timestamp type among them, so that the string keeps its
/// time of day.
fn strings_as_times(types: &[DataType]) -> Vec<DataType> {
    let times = types
        .iter()
        .filter(|data_type| matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)));
    let time =
        times.max_by_key(|data_type| if let DataType::Timestamp(unit, _) = data_type { Some(*unit) } else { None });
    types.iter().map(|data_type| time.filter(|_| data_type.is_string()).unwrap_or(data_type).clone()).collect()
}

impl ScalarUDFImpl for StandIn {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        static SIGNATURE: LazyLock<Signature> = LazyLock::new(|| Signature::user_defined(Volatility::Immutable));
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let types = strings_as_times(types);
        let fields: Vec<_> = types.iter().map(|data_type| Arc::new(Field::new("", data_type.clone(), true))).collect();
        match fields_with_udf(&fields, self.0.as_ref()) {
            Ok(fields) => Ok(fields.iter().map(|field| field.data_type().clone()).collect()),
            Err(error) if types.is_empty() => Err(error),
            // Unless this is the `abs` of a duration or an interval, the original function will refuse these types
            // later, with its own message.
            Err(_) => Ok(types),
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        self.0.return_field_from_args(arguments)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        self.0.invoke_with_args(arguments)
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let only = arguments.first().filter(|_| self.0 == abs()).cloned();
        Ok(ExprSimplifyResult::Simplified(
            match (only.as_ref().map(|argument| context.get_data_type(argument)), only) {
                (Some(Ok(data_type @ DataType::Duration(_))), Some(duration)) => {
                    cast(abs().call(vec![cast(duration, DataType::Int64)]), data_type)
                }
                (Some(Ok(DataType::Interval(_))), Some(duration)) => {
                    let is_negative = to_nanoseconds(duration.clone()).lt(lit(ScalarValue::Decimal128(Some(0), 38, 0)));
                    when(is_negative, -duration.clone()).otherwise(duration)?
                }
                _ => self.0.call(arguments),
            },
        ))
    }
}
