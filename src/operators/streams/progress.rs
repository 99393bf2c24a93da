//! Tells a join how far its input has come, where that is further than its rows show.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use parking_lot::Mutex;

use crate::expressions::{evaluate, map_columns};

/// The last window of which a node has emitted every row, or the floor of one of its columns.
///
/// It is true of a consumer's input only if no node in between holds rows back. For a window, that input must be pending.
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

/// A value that no row still to come lies before.
#[derive(Debug, Clone)]
pub struct Floor {
    column: Progress,
    formula: PhysicalExprRef,
}

impl Floor {
    /// For a `formula` that rises with its only column.
    pub fn new(column: &Progress, formula: &PhysicalExprRef) -> Option<Self> {
        Some(Self {
            column: column.clone(),
            formula: map_columns(formula, |_| Arc::new(Column::new("floor", 0))).ok()?,
        })
    }

    pub fn get(&self) -> Result<Option<ScalarValue>> {
        let Some(column) = self.column.get() else { return Ok(None) };
        let value = evaluate(&self.formula, &RecordBatch::try_from_iter([("floor", column.to_array()?)])?)?;
        ScalarValue::try_from_array(&value, 0).map(Some)
    }
}
