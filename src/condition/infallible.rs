//! Tells which expressions can never raise an error.
//!
//! In `a <> 0 AND 100 / a < b`, the first conjunct guards the second. A rewrite that evaluates an expression earlier,
//! or on more rows, than DataFusion's plan would is safe only if the expression needs no such guard.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::CaseExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, IsNotNullExpr, IsNullExpr, Literal, NotExpr,
};

use crate::expressions::is_inequality;
use crate::times::conversions::{Conversion, is_interval, resolution};

/// Whether `expression` is known never to raise an error. Any operation that is not listed here counts as fallible.
pub fn is_infallible(expression: &PhysicalExprRef, schema: &Schema) -> bool {
    let type_of = |expression: &PhysicalExprRef| expression.data_type(schema).unwrap_or(DataType::Null);
    let is_plain_number = |data_type: DataType| data_type.is_integer() || data_type.is_floating();
    let root_is_infallible = if let Some(cast) = expression.downcast_ref::<CastExpr>() {
        let source = type_of(cast.expr());
        cast.is_bigger_cast(&source) || (*cast.cast_type() == DataType::Float64 && is_plain_number(source))
    } else if let Some(binary) = expression.downcast_ref::<BinaryExpr>() {
        use Operator::*;
        // `BinaryExpr::new` wraps on overflow, and `==` compares the `fail_on_overflow` flag too.
        let wraps = *binary == BinaryExpr::new(Arc::clone(binary.left()), *binary.op(), Arc::clone(binary.right()));
        let compares = (is_inequality(*binary.op())
            || matches!(binary.op(), Eq | NotEq | IsDistinctFrom | IsNotDistinctFrom))
            && type_of(binary.left()) == type_of(binary.right());
        compares
            || binary.op().is_logic_operator()
            || wraps
                && matches!(binary.op(), Plus | Minus | Multiply | BitwiseAnd | BitwiseOr | BitwiseXor)
                && is_plain_number(type_of(binary.left()))
                && is_plain_number(type_of(binary.right()))
    } else if let Some((Conversion::ToNanoseconds, time)) = Conversion::of_physical(expression) {
        resolution(&type_of(time)).is_some() || is_interval(&type_of(time))
    } else {
        expression.is::<Column>()
            || expression.is::<Literal>()
            || expression.is::<NotExpr>()
            || expression.downcast_ref::<CaseExpr>().is_some_and(|case| case.expr().is_none())
            || expression.is::<IsNullExpr>()
            || expression.is::<IsNotNullExpr>()
    };
    root_is_infallible && expression.children().into_iter().all(|child| is_infallible(child, schema))
}
