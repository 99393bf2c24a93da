//! Lets a window be ordered by a duration, as in `row_number() OVER (ORDER BY r.t - s.t)`.
//!
//! The default frame of an ordered window is a `RANGE`, and type coercion refuses that for a duration or an interval,
//! even if it has no offset. Such a frame holds the same rows as one of `GROUPS`, which takes any type.
//!
//! Upstream: none found.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, WindowFrameBound, WindowFrameUnits};
use datafusion::optimizer::AnalyzerRule;

use crate::options::PrefapOptions;

/// It has to run before type coercion.
#[derive(Debug)]
pub struct DurationFrames;

impl AnalyzerRule for DurationFrames {
    fn name(&self) -> &str {
        "prefap_duration_frames"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if PrefapOptions::of(config).enabled { plan.transform_up_with_subqueries(with_groups).data() } else { Ok(plan) }
    }
}

fn with_groups(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Window(window) = &plan else { return Ok(Transformed::no(plan)) };
    let (schema, names) = (DFSchema::clone(window.input.schema()), NamePreserver::new(&plan));
    plan.map_expressions(|expression| {
        let name = names.save(&expression);
        let changed = expression.transform_down(|part| match part {
            Expr::WindowFunction(mut call) if is_refused(&call.params, &schema) => {
                call.params.window_frame.units = WindowFrameUnits::Groups;
                Ok(Transformed::yes(Expr::WindowFunction(call)))
            }
            other => Ok(Transformed::no(other)),
        });
        Ok(changed?.update_data(|expression| name.restore(expression)))
    })
}

fn is_refused(WindowFunctionParams { order_by, window_frame, .. }: &WindowFunctionParams, schema: &DFSchema) -> bool {
    let has_no_offset = |bound: &WindowFrameBound| bound.is_unbounded() || *bound == WindowFrameBound::CurrentRow;
    let key_type = order_by.first().and_then(|key| key.expr.get_type(schema).ok());
    window_frame.units == WindowFrameUnits::Range
        && [&window_frame.start_bound, &window_frame.end_bound].into_iter().all(has_no_offset)
        && matches!(key_type, Some(DataType::Duration(_) | DataType::Interval(_)))
}
