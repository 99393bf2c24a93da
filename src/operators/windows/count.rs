//! The plan node for `count_window(input, rows)`, which assigns rows to tumbling windows by their count.

use std::fmt::Formatter;
use std::num::NonZeroU64;
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use futures::StreamExt;

use crate::operators::batches::source::boxed;
use crate::operators::details::Details;
use crate::operators::streams::arrival_order::ArrivalOrderInput;
use crate::operators::streams::progress::{Progress, ProgressReport};

/// Adds a last column `window_id`: 0 for the first `rows` rows, 1 for the next, and so on.
#[derive(Debug)]
pub struct CountWindowExec {
    input: ArrivalOrderInput,
    rows: NonZeroU64,
    properties: Arc<PlanProperties>,
    /// The last full window, so that a join can close it without waiting for the next row.
    progress: Progress,
}

impl CountWindowExec {
    pub const COLUMN: &str = "window_id";

    pub fn schema_for(input: &Schema) -> Result<SchemaRef> {
        if input.column_with_name(Self::COLUMN).is_some() {
            return plan_err!("count_window adds a column {}, and its input already has one", Self::COLUMN);
        }
        let window_id = Arc::new(Field::new(Self::COLUMN, DataType::Int64, false));
        Ok(Arc::new(Schema::new_with_metadata([&input.fields()[..], &[window_id]].concat(), input.metadata().clone())))
    }

    pub fn new(input: Arc<dyn ExecutionPlan>, rows: NonZeroU64) -> Result<Self> {
        let schema = Self::schema_for(&input.schema())?;
        let window_id = Arc::new(Column::new(Self::COLUMN, schema.fields().len() - 1));
        let equivalences =
            EquivalenceProperties::new_with_orderings(schema, [[PhysicalSortExpr::new_default(window_id)]]);
        let properties = PlanProperties::new(
            equivalences,
            Partitioning::UnknownPartitioning(1),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Ok(Self {
            input: ArrivalOrderInput(input),
            rows,
            properties: Arc::new(properties),
            progress: Progress::default(),
        })
    }

    pub fn progress_report(&self) -> ProgressReport {
        let window_id = Arc::new(Column::new(Self::COLUMN, self.schema().fields().len() - 1));
        ProgressReport::CompletedWindow { keys: vec![window_id], progress: self.progress.clone() }
    }
}

impl DisplayAs for CountWindowExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        details.add("rows", self.rows);
        details.add_nodes("input", &self.input.0);
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for CountWindowExec {
    fn name(&self) -> &str {
        "CountWindowExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(self.input.reset()?.0, self.rows)?))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.input.with_late_rows(MetricsSet::new())).filter(|metrics| metrics.iter().next().is_some())
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (schema, window_rows, progress) = (self.schema(), self.rows.get(), self.progress.clone());
        progress.set(None);
        let mut seen = 0;
        let number = move |batch: Result<RecordBatch>| {
            let (_, mut columns, rows) = batch?.into_parts();
            let mut window_ids = Vec::with_capacity(rows);
            while window_ids.len() < rows {
                let in_window = ((rows - window_ids.len()) as u64).min(window_rows - seen % window_rows);
                window_ids.resize(window_ids.len() + in_window as usize, (seen / window_rows) as i64);
                seen += in_window;
            }
            progress.set((seen / window_rows).checked_sub(1).map(|full| ScalarValue::Int64(Some(full as i64))));
            columns.push(Arc::new(Int64Array::from(window_ids)));
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        };
        Ok(boxed(self.schema(), self.input.open(context)?.map(number)))
    }
}
