//! Tells a window join that a window is complete, before the next one has a row.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use parking_lot::Mutex;

use super::{CountWindowExec, WindowJoinExec};
use crate::output::expressions::{through_filter, through_projection};

/// The last window of which a node has emitted every row.
///
/// It is true of a consumer's input only when that input is pending, and only if no
/// node in between holds rows back.
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<Mutex<Option<ScalarValue>>>);

impl Progress {
    pub fn set(&self, window: Option<ScalarValue>) {
        *self.0.lock() = window;
    }

    pub fn get(&self) -> Option<ScalarValue> {
        self.0.lock().clone()
    }

    /// The progress of the node that the window `key` of `plan` comes from, if it reports any.
    pub fn of(plan: &Arc<dyn ExecutionPlan>, key: &PhysicalExprRef) -> Option<Self> {
        if let Some(counter) = plan.downcast_ref::<CountWindowExec>() {
            let is_window_id = key.downcast_ref::<Column>()?.index() + 1 == plan.schema().fields().len();
            is_window_id.then(|| counter.progress.clone())
        } else if let Some(join) = plan.downcast_ref::<WindowJoinExec>() {
            join.output_keys.iter().any(|own| &own.expr == key).then(|| join.progress.clone())
        } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            Self::of(projection.input(), &through_projection(key, projection).ok()?)
        } else if let Some(filter) = plan.downcast_ref::<FilterExec>().filter(|filter| filter.batch_size() == 1) {
            Self::of(filter.input(), &through_filter(key, filter).ok()?)
        } else {
            Self::of(plan.downcast_ref::<CooperativeExec>()?.input(), key)
        }
    }
}
