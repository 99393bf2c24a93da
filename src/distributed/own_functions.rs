//! Lets workers decode the functions that Prefap's subquery plans call.
//!
//! A serialized plan refers to functions by name, and `datafusion-distributed` asks no user codec about them. Prefap's
//! have the names of built-in ones, so a worker would look up the wrong function. The coordinator therefore plans with
//! copies under unique names, which every session of the cluster registers:
//!
//! ```text
//! first_value(v) AS x    =>    prefap_any_value(v) AS x       (only where the function is an `AnyValue`)
//! ```

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::compat::opaque_zero::OpaqueZero;
use crate::functions::any_value::AnyValue;
use crate::functions::require::require_udf;
use crate::functions::tagged_row_number::Numbering;

/// Registers Prefap's functions under their unique names.
pub fn with_own_functions(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    builder.aggregate_functions().get_or_insert_default().extend([false, true].map(AnyValue::for_workers));
    let numberings = [Numbering::RowId, Numbering::Rank, Numbering::TopK];
    builder.window_functions().get_or_insert_default().extend(numberings.map(Numbering::for_workers));
    builder.scalar_functions().get_or_insert_default().extend([require_udf(), OpaqueZero::for_workers()]);
    builder
}

/// Makes `plan` call the registered copies. Every such call has an alias, so no column changes its name.
pub fn with_registered_names(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rename = |mut part: Expr| {
        match (Numbering::of(&part), &mut part) {
            (Some(numbering), Expr::WindowFunction(call)) => call.fun = numbering.for_workers().into(),
            (_, Expr::AggregateFunction(call))
                if let Some(any_value) = call.func.inner().downcast_ref::<AnyValue>() =>
            {
                call.func = AnyValue::for_workers(any_value.is_constant_in_group());
            }
            (_, Expr::ScalarFunction(call)) if call.func.inner().is::<OpaqueZero>() => {
                call.func = OpaqueZero::for_workers()
            }
            _ => return Ok(Transformed::no(part)),
        }
        Ok(Transformed::yes(part))
    };
    plan.transform_up_with_subqueries(|node| node.map_expressions(|expression| expression.transform_up(rename))).data()
}
