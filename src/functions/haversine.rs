//! `haversine(lat1, lon1, lat2, lon2)`: the great-circle distance in metres between two places, given in degrees.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, AsArray, Float64Array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Result;
use datafusion::common::types::{NativeType, logical_float64};
use datafusion::common::utils::take_function_args;
use datafusion::logical_expr::{
    Coercion, ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignatureClass, Volatility,
};

/// The mean radius of the WGS 84 ellipsoid, in metres.
pub const EARTH_RADIUS: f64 = 6_371_008.8;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Haversine(Signature);

impl Haversine {
    pub fn udf() -> Arc<ScalarUDF> {
        static UDF: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
            let (float, numbers) = (TypeSignatureClass::Native(logical_float64()), vec![TypeSignatureClass::Numeric]);
            let degrees = Coercion::new_implicit(float, numbers, NativeType::Float64);
            Arc::new(Haversine(Signature::coercible(vec![degrees; 4], Volatility::Immutable)).into())
        });
        Arc::clone(&UDF)
    }
}

impl ScalarUDFImpl for Haversine {
    fn name(&self) -> &str {
        "haversine"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays =
            call.args.iter().map(|argument| argument.cast_to(&DataType::Float64, None)?.into_array(call.number_rows));
        let arrays: [_; 4] = take_function_args(self.name(), arrays.collect::<Result<Vec<_>>>()?)?;
        let nulls = arrays.iter().fold(None, |nulls, array| NullBuffer::union(nulls.as_ref(), array.nulls()));
        let [lat1, lon1, lat2, lon2] = arrays.each_ref().map(|array| array.as_primitive::<Float64Type>().values());
        let metres = (0..call.number_rows).map(|row| metres(lat1[row], lon1[row], lat2[row], lon2[row]));
        Ok(ColumnarValue::Array(Arc::new(Float64Array::new(metres.collect(), nulls))))
    }
}

/// `crate::condition::arithmetic::identities` repeats these operations to bound the result, so both must change together.
fn metres(lat1: f64, lon1: f64, lat2: f64, lon2: f64) -> f64 {
    let haversine = |from: f64, to: f64| {
        let sine = ((to - from) * 0.5f64.to_radians()).sin();
        sine * sine
    };
    let across = lat1.to_radians().cos() * lat2.to_radians().cos() * haversine(lon1, lon2);
    // At opposite places, rounding may take the sum past 1.
    (haversine(lat1, lat2) + across).clamp(0.0, 1.0).sqrt().asin() * (2.0 * EARTH_RADIUS)
}
