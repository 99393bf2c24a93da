//! A function that returns 0, and that DataFusion does not recognize as a constant.
//!
//! DataFusion takes a constant column for constant even after an outer join has padded it with NULLs, and then drops
//! sorts by it. The decorrelator needs just such a column, to tell matched rows from padded ones. A flag that is
//! computed from `random()` is safe, but drawing real random numbers would take a third as long as an as-of join. This
//! `random()` always gives 0.
//!
//! Upstream: none found. [`super::padded_constants`] mends the same fault for Prefap's own joins.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use datafusion::physical_expr::expressions::BinaryExpr;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use crate::monotonicity::constant_number;

/// A scalar function without arguments that is declared volatile, and returns 0.0.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct OpaqueZero {
    name: &'static str,
    signature: Signature,
}

impl OpaqueZero {
    fn named(name: &'static str) -> Arc<ScalarUDF> {
        Arc::new(Self { name, signature: Signature::nullary(Volatility::Volatile) }.into())
    }

    /// `random() >= 0`, which is also true in a process that decodes the plan and finds the built-in `random`.
    pub fn always_true() -> Expr {
        Self::named("random").call(Vec::new()).gt_eq(lit(0.0))
    }

    /// The function under a name of its own, by which a worker can look it up.
    #[cfg(feature = "distributed")]
    pub fn for_workers() -> Arc<ScalarUDF> {
        Self::named("prefap_zero")
    }
}

impl ScalarUDFImpl for OpaqueZero {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ColumnarValue::Scalar(ScalarValue::Float64(Some(0.0))))
    }
}

/// Whether `expression` is `random() >= 0`.
pub fn is_opaque_true(expression: &PhysicalExprRef) -> bool {
    expression.downcast_ref::<BinaryExpr>().is_some_and(|test| {
        let is_random = test.left().downcast_ref::<ScalarFunctionExpr>().is_some_and(|call| call.name() == "random");
        is_random && *test.op() == Operator::GtEq && constant_number(test.right()) == Some(0.0)
    })
}
