//! The plan node for `watermark(input, column, delay)`, a stream whose rows may be out of order by up to a delay.
//!
//! `late_rows.rs` has the algorithm and an example.

use std::fmt::Formatter;
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Field, IntervalMonthDayNano};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, MetricValue, MetricsSet,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use futures::TryStreamExt;

use super::arrival_order::{ArrivalOrderInput, LATE_ROWS};
use super::late_rows::{ReorderBuffer, WatermarkGenerator, WatermarkSpec};
use super::order_check::show;
use super::progress::{ColumnWatermark, Progress, ProgressReport};
use crate::expressions::column_at;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::details::Details;
use crate::plan::Plan;
use crate::time_units::DAY;

/// Rejects late rows and reports the watermark. If it sorts, it emits each row once the watermark has reached it.
#[derive(Debug)]
pub struct WatermarkExec {
    input: ArrivalOrderInput,
    watermark: WatermarkSpec,
    /// False below an interval join, which needs only the watermark, and so gets each row at once.
    sorts: bool,
    late_rows: Count,
    progress: Progress,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl WatermarkExec {
    /// The delay must be an interval for a column of dates or timestamps, and otherwise a number. `late_rows` counts
    /// the rows that are dropped.
    pub fn new(input: Plan, watermark: WatermarkSpec, late_rows: Count) -> Result<Self> {
        let delay = checked_delay(input.schema().field(watermark.column), &watermark.delay)?;
        Ok(Self::with(ArrivalOrderInput(input), WatermarkSpec { delay, ..watermark }, true, late_rows))
    }

    fn with(input: ArrivalOrderInput, watermark: WatermarkSpec, sorts: bool, late_rows: Count) -> Self {
        let (plan, options) = (&input.0, SortOptions { descending: false, nulls_first: false });
        let order = sorts.then(|| [PhysicalSortExpr::new(column_at(&plan.schema(), watermark.column), options)]);
        let equivalences = EquivalenceProperties::new_with_orderings(plan.schema(), order);
        let properties = PlanProperties::new(
            equivalences,
            Partitioning::UnknownPartitioning(1),
            plan.pipeline_behavior(),
            plan.boundedness(),
        );
        let (progress, metrics) = Default::default();
        Self { input, watermark, sorts, late_rows, progress, properties: Arc::new(properties), metrics }
    }

    pub fn without_sorting(&self) -> Self {
        Self::with(self.input.clone(), self.watermark.clone(), false, self.late_rows.clone())
    }

    pub fn progress_report(&self) -> ProgressReport {
        let (column, progress) = (self.watermark.column, self.progress.clone());
        ProgressReport::Watermarks(vec![ColumnWatermark { column, descending: false, progress }])
    }
}

/// Validates the delay, and converts it to a type that can be subtracted from the values of `field`.
fn checked_delay(field: &Field, delay: &ScalarValue) -> Result<ScalarValue> {
    let (name, data_type) = (field.name(), field.data_type());
    let is_time = matches!(data_type, DataType::Timestamp(..) | DataType::Date32 | DataType::Date64);
    let wrong = |wanted: &str| plan_datafusion_err!("the delay of {name}, which is {data_type}, must be {wanted}");
    match delay {
        _ if !is_time && !data_type.is_numeric() => {
            plan_err!("a delay needs a column of numbers, dates or timestamps, and {name} is {data_type}")
        }
        // A day is 24 hours here, so that the delay is the same for every row.
        ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano { months: 0, days, nanoseconds })) if is_time => {
            let total = i64::from(*days).checked_mul(DAY).and_then(|days| days.checked_add(*nanoseconds));
            let total = total.filter(|&total| total >= 0).ok_or_else(|| wrong("from 0 to 290 years"))?;
            Ok(ScalarValue::new_interval_mdn(0, 0, total))
        }
        _ if is_time => Err(wrong("an interval without months, such as INTERVAL '5 seconds'")),
        _ => {
            let number = delay.cast_to(data_type).ok().filter(|_| delay.data_type().is_numeric());
            let zero = ScalarValue::new_zero(data_type)?;
            number.filter(|number| *number >= zero).ok_or_else(|| wrong("a number of that type, and 0 or more"))
        }
    }
}

impl DisplayAs for WatermarkExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let (mut details, WatermarkSpec { column, delay, drops_late_rows }) = (Details::new(format), &self.watermark);
        details.add("column", self.schema().field(*column).name());
        details.add("delay", delay.to_array().and_then(|delay| show(&delay, 0)).unwrap_or_default());
        details.add("late", if *drops_late_rows { "drop" } else { "error" });
        details.add("sorts", self.sorts);
        details.add_nodes("input", &self.input.0);
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for WatermarkExec {
    fn name(&self) -> &str {
        "WatermarkExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(Arc::new(Self::with(self.input.reset()?, self.watermark.clone(), self.sorts, self.late_rows.clone())))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (mut generator, late_rows, progress) =
            (WatermarkGenerator::new(self.watermark.clone()), self.late_rows.clone(), self.progress.clone());
        let metric = MetricValue::Count { name: LATE_ROWS.into(), count: late_rows.clone() };
        MetricBuilder::new(&self.metrics).with_type(MetricType::Summary).with_partition(0).build(metric);
        let mut buffer = self.sorts.then(|| ReorderBuffer::new(self.watermark.column));
        let reservation = MemoryConsumer::new("PrefapWatermark").register(task.memory_pool());
        let (batch_size, mut input) = (task.session_config().batch_size(), self.input.open(task)?);
        progress.set(None);
        let batches = BatchSender::stream(self.schema(), batch_size, move |mut sender| async move {
            while let Some(batch) = input.try_next().await? {
                let (on_time, error) = generator.remove_late_rows(&batch)?;
                late_rows.add(if error.is_some() { 0 } else { batch.num_rows() - on_time.num_rows() });
                let due = match &mut buffer {
                    Some(buffer) => {
                        buffer.add(on_time)?;
                        let due = generator.watermark().map(|up_to| buffer.take(Some(&up_to))).transpose()?.flatten();
                        let fits = reservation.try_resize(buffer.memory_size());
                        fits.map_err(|error| error.context("the rows within a stream's delay do not fit in memory"))?;
                        due
                    }
                    None => Some(on_time),
                };
                sender.send_now(due).await?;
                progress.set(generator.watermark());
                error.map_or(Ok(()), Err)?;
                sender.yield_if_due().await;
            }
            sender.send_now(buffer.map(|mut buffer| buffer.take(None)).transpose()?.flatten()).await
        });
        Ok(finish(batches, None, BaselineMetrics::new(&self.metrics, 0)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.input.with_late_rows(self.metrics.clone_inner()))
    }
}
