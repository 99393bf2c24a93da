//! Functions that take the place of DataFusion's while a statement is planned, and accept more types.
//!
//! `abs` also takes a duration or an interval, and `coalesce` takes a text beside a date or a timestamp.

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

/// The `abs` of a gap stays in the plan until the simplifier spells it in DataFusion's own expressions.
/// Any other call gets its function back from [`restore_function`].
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct StandIn(pub Arc<ScalarUDF>);

impl StandIn {
    pub fn all() -> [Self; 2] {
        [abs(), coalesce()].map(Self)
    }

    /// The function that `expression` calls through a stand-in.
    pub fn called_by(expression: &Expr) -> Option<&Arc<ScalarUDF>> {
        let Expr::ScalarFunction(call) = expression else { return None };
        call.func.inner().downcast_ref::<Self>().map(|own| &own.0)
    }
}

pub fn restore_function(expression: &mut Expr, schema: &DFSchema) -> bool {
    let Some(original) = StandIn::called_by(expression).cloned() else { return false };
    let Expr::ScalarFunction(call) = expression else { return false };
    let types: Vec<_> = call.args.iter().map(|own| own.get_type(schema).unwrap_or(DataType::Null)).collect();
    if original == abs() && matches!(types[..], [DataType::Duration(_) | DataType::Interval(_)]) {
        return false;
    }
    for ((argument, own), wanted) in call.args.iter_mut().zip(&types).zip(texts_as_times(&types)) {
        if *own != wanted {
            *argument = cast(std::mem::take(argument), wanted);
        }
    }
    call.func = original;
    true
}

/// A text gets the finest of the other types, so that it keeps its time of day.
fn texts_as_times(types: &[DataType]) -> Vec<DataType> {
    let times = types.iter().filter(|own| matches!(own, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..)));
    let time = times.max_by_key(|own| if let DataType::Timestamp(unit, _) = own { Some(*unit) } else { None });
    types.iter().map(|own| time.filter(|_| own.is_string()).unwrap_or(own).clone()).collect()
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
        let types = texts_as_times(types);
        let fields: Vec<_> = types.iter().map(|own| Arc::new(Field::new("", own.clone(), true))).collect();
        match fields_with_udf(&fields, self.0.as_ref()) {
            Ok(fields) => Ok(fields.iter().map(|field| field.data_type().clone()).collect()),
            Err(error) if types.is_empty() => Err(error),
            // Unless they are a gap, the original function will refuse these types in its own words.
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
        Ok(ExprSimplifyResult::Simplified(match (only.as_ref().map(|own| context.get_data_type(own)), only) {
            (Some(Ok(own @ DataType::Duration(_))), Some(gap)) => {
                cast(abs().call(vec![cast(gap, DataType::Int64)]), own)
            }
            (Some(Ok(DataType::Interval(_))), Some(gap)) => {
                let is_negative = to_nanoseconds(gap.clone()).lt(lit(ScalarValue::Decimal128(Some(0), 38, 0)));
                when(is_negative, -gap.clone()).otherwise(gap)?
            }
            _ => self.0.call(arguments),
        }))
    }
}
