//! `row_number()`, tagged with what a plan uses the numbers for.
//!
//! The function computes just what the built-in one does. The tag survives logical and physical planning, and lets a
//! rule do what would be wrong for a user's `row_number()`. For example, a filter may go below a window that only makes
//! row ids, and a join under a top-k rank need not produce the matches that rank lower.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::FieldRef;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_window::row_number::RowNumber;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    Expr, LimitEffect, PartitionEvaluator, Signature, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits,
    WindowFunctionDefinition, WindowUDF, WindowUDFImpl,
};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::window::{StandardWindowExpr, WindowExpr};
use datafusion::physical_plan::windows::WindowUDFExpr;

/// What the numbers are for, which tells a rule what it may do with them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Numbering {
    /// The numbers only tell the rows of an outer query apart, so any distinct values would do.
    RowId,
    /// The numbers rank the matches of each outer row.
    Rank,
    /// The numbers rank the matches of each outer row, and nothing reads the rank and the row id but one filter
    /// `rank <= k`.
    TopK,
}

impl Numbering {
    /// `row_number() OVER ()`, as a [`Self::RowId`].
    ///
    /// DataFusion cannot plan two equal windows in a row. The frame, which `row_number` ignores,
    /// therefore starts `distinguisher` rows back.
    pub fn row_id(distinguisher: u64) -> Expr {
        let start = WindowFrameBound::Preceding(ScalarValue::UInt64(Some(distinguisher)));
        let mut call = WindowFunction::new(Self::RowId.function(), Vec::new());
        call.params.window_frame = WindowFrame::new_bounds(WindowFrameUnits::Rows, start, WindowFrameBound::CurrentRow);
        call.into()
    }

    /// The window function with this tag, under the name `row_number`.
    pub fn function(self) -> Arc<WindowUDF> {
        self.named("row_number")
    }

    /// The function under a name of its own, by which a worker can look it up.
    #[cfg(feature = "distributed")]
    pub fn for_workers(self) -> Arc<WindowUDF> {
        self.named(match self {
            Self::RowId => "prefap_row_id",
            Self::Rank => "prefap_rank",
            Self::TopK => "prefap_top_k",
        })
    }

    fn named(self, name: &'static str) -> Arc<WindowUDF> {
        Arc::new(TaggedRowNumber { name, numbering: self, builtin: RowNumber::new() }.into())
    }

    /// The tag of `function`. `None` for any other function, including the built-in `row_number`.
    pub fn of_function(function: &WindowUDF) -> Option<Self> {
        function.inner().downcast_ref::<TaggedRowNumber>().map(|tagged| tagged.numbering)
    }

    /// The tag of one of a logical window's expressions.
    pub fn of(expression: &Expr) -> Option<Self> {
        match expression {
            Expr::Alias(alias) => Self::of(&alias.expr),
            Expr::WindowFunction(call) => match &call.fun {
                WindowFunctionDefinition::WindowUDF(function) => Self::of_function(function),
                WindowFunctionDefinition::AggregateUDF(_) => None,
            },
            _ => None,
        }
    }
}

/// `function() OVER (PARTITION BY partition ORDER BY order)`, for `row_number` with or without a tag.
pub fn numbered(function: Arc<WindowUDF>, partition: Vec<Expr>, order: Vec<SortExpr>) -> Expr {
    let mut call = WindowFunction::new(function, Vec::new());
    call.params.partition_by = partition;
    call.params.order_by = order;
    // A ROWS frame, since the default RANGE frame is not allowed for every type of sort key.
    call.params.window_frame = WindowFrame::new(Some(true));
    call.into()
}

/// The function that a physical window expression calls, unless that is an aggregate.
pub fn window_function_of(expression: &dyn WindowExpr) -> Option<&Arc<WindowUDF>> {
    let standard = expression.as_any().downcast_ref::<StandardWindowExpr>()?;
    standard.get_standard_func_expr().as_any().downcast_ref::<WindowUDFExpr>().map(WindowUDFExpr::fun)
}

/// Delegates everything to the built-in `row_number`.
#[derive(Debug, PartialEq, Eq, Hash)]
struct TaggedRowNumber {
    name: &'static str,
    numbering: Numbering,
    builtin: RowNumber,
}

impl WindowUDFImpl for TaggedRowNumber {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        self.builtin.signature()
    }

    fn partition_evaluator(&self, arguments: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        self.builtin.partition_evaluator(arguments)
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        self.builtin.field(arguments)
    }

    fn sort_options(&self) -> Option<SortOptions> {
        self.builtin.sort_options()
    }

    fn limit_effect(&self, arguments: &[Arc<dyn PhysicalExpr>]) -> LimitEffect {
        self.builtin.limit_effect(arguments)
    }
}
