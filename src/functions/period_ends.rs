//! The first and the last value of a period, by which `OVERLAPS` becomes two inequalities.
//!
//! | Ends, in either order | First | Last | |
//! |---|---|---|---|
//! | 3, 7 | 3 | 6 | A period does not include its end. |
//! | 3, 3 | 3 | 3 | It is one instant. |
//! | 3, NULL | 3 | 2 | It is known to overlap only those that start before 3 and include it. |
//!
//! The results are integers that sort as the values do, so that each has one just before it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Int64Array, PrimitiveArray};

use arrow::datatypes::{DataType, Decimal128Type};
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

use crate::algorithm::encode::narrow;

/// The functions for the first and for the last value. Each takes the two ends, which have one type.
pub fn period_ends() -> [Arc<ScalarUDF>; 2] {
    [false, true]
        .map(|is_last| Arc::new(PeriodEnd { is_last, signature: Signature::any(2, Volatility::Immutable) }.into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct PeriodEnd {
    is_last: bool,
    signature: Signature,
}

impl ScalarUDFImpl for PeriodEnd {
    fn name(&self) -> &str {
        if self.is_last { "prefap_period_last" } else { "prefap_period_first" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        match types {
            [a, b] if a == b && narrow::always_fits(a) => Ok(DataType::Int64),
            [a @ DataType::Decimal128(..), b] if a == b => Ok(DataType::Decimal128(38, 0)),
            _ => plan_err!("the ends of a period must be times or numbers of one type, not {types:?}"),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [a, b] = take_function_args(self.name(), call.args)?.map(|end| end.into_array(call.number_rows));
        let (a, b) = (a?, b?);
        let ends: ArrayRef = if narrow::always_fits(a.data_type()) {
            let keys =
                |end: &ArrayRef| narrow::encode(end, true).map(|keys| Int64Array::new(keys, end.nulls().cloned()));
            Arc::new(self.of(&keys(&a)?, &keys(&b)?))
        } else {
            Arc::new(self.of::<Decimal128Type>(a.as_primitive(), b.as_primitive()).with_precision_and_scale(38, 0)?)
        };
        Ok(ColumnarValue::Array(ends))
    }
}

impl PeriodEnd {
    fn of<T: ArrowPrimitiveType<Native: Ord>>(
        &self,
        a: &PrimitiveArray<T>,
        b: &PrimitiveArray<T>,
    ) -> PrimitiveArray<T> {
        let one = T::Native::ONE;
        let of_both = |a: T::Native, b: T::Native| match self.is_last && a != b {
            true => a.max(b).sub_wrapping(one),
            false => a.min(b),
        };
        if a.null_count() + b.null_count() == 0 {
            return PrimitiveArray::from_iter_values(a.values().iter().zip(b.values()).map(|(&a, &b)| of_both(a, b)));
        }
        let end = |ends| match ends {
            (Some(a), Some(b)) => Some(of_both(a, b)),
            (a, b) => a.or(b).and_then(|known| if self.is_last { known.sub_checked(one).ok() } else { Some(known) }),
        };
        a.iter().zip(b).map(end).collect()
    }
}
