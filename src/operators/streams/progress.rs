//! Tells a join how far its input has advanced, where the rows alone do not show that.
//!
//! A reporting node writes to a [`Progress`] cell as it runs, and describes its cells in a [`ProgressReport`]. A join
//! above it reads the cell each time it has polled its input.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use parking_lot::Mutex;

use super::monotone_column::monotone_column;
use crate::expressions::{evaluate, map_columns};
use crate::plan::Plan;

/// A shared cell that holds a column's watermark, or the last window of which a node has emitted every row.
///
/// The value holds for a consumer's input only if no node in between buffers rows. A completed window may be set before
/// its last batch has been read, so it holds only while that input is pending.
#[derive(Debug, Clone, Default)]
pub struct Progress(Arc<Mutex<Option<ScalarValue>>>);

impl Progress {
    pub fn set(&self, value: Option<ScalarValue>) {
        *self.0.lock() = value;
    }

    pub fn get(&self) -> Option<ScalarValue> {
        self.0.lock().clone()
    }
}

/// What a node publishes about the progress of its output.
pub enum ProgressReport {
    /// The watermarks of some output columns.
    Watermarks(Vec<ColumnWatermark>),
    /// The last window of which every row has been emitted. Each of `keys` is that window's key, over the output.
    CompletedWindow { keys: Vec<PhysicalExprRef>, progress: Progress },
}

/// The watermark of the output column at index `column`.
pub struct ColumnWatermark {
    pub column: usize,
    pub descending: bool,
    pub progress: Progress,
}

/// The type of [`progress_report`](crate::operators::progress_reporters::progress_report).
///
/// That function names the stream joins, and they call it. They get it as a value, to avoid an import cycle.
pub type ProgressLookup = fn(&Plan) -> Option<ProgressReport>;

impl ProgressReport {
    /// The watermark of `expression` over the node's `schema`, if it is non-decreasing in a reported column.
    pub fn watermark_of(&self, expression: &PhysicalExprRef, schema: &SchemaRef) -> Option<ReportedWatermark> {
        let Self::Watermarks(columns) = self else { return None };
        let source = monotone_column(expression, schema).filter(|monotone| monotone.slack.is_zero())?.column;
        let reported = columns.iter().find(|watermark| watermark.column == source.index())?;
        Some(ReportedWatermark {
            descending: reported.descending,
            column: reported.progress.clone(),
            formula: map_columns(expression, |_| Arc::new(Column::new("watermark", 0))).ok()?,
        })
    }

    /// The last completed window, if the node reports one and `key` is its window key.
    pub fn completed_window_of(&self, key: &PhysicalExprRef) -> Option<Progress> {
        let Self::CompletedWindow { keys, progress } = self else { return None };
        let is_key =
            |window_key: &PhysicalExprRef| match (window_key.downcast_ref::<Column>(), key.downcast_ref::<Column>()) {
                (Some(window_key), Some(key)) => window_key.index() == key.index(),
                _ => window_key.eq(key),
            };
        keys.iter().any(is_key).then(|| progress.clone())
    }
}

/// The watermark of an expression, computed from the one that a node reports for the expression's only column.
///
/// If `ts` has the watermark 10:07:30, then `date_bin(INTERVAL '1 minute', ts)` has the watermark 10:07:00.
#[derive(Debug, Clone)]
pub struct ReportedWatermark {
    pub descending: bool,
    column: Progress,
    /// The expression, over a batch that has only that column.
    formula: PhysicalExprRef,
}

impl ReportedWatermark {
    /// The current value; `None` while the node has reported none.
    pub fn get(&self) -> Result<Option<ScalarValue>> {
        let Some(column) = self.column.get() else { return Ok(None) };
        let value = evaluate(&self.formula, &RecordBatch::try_from_iter([("watermark", column.to_array()?)])?)?;
        ScalarValue::try_from_array(&value, 0).map(Some)
    }
}
