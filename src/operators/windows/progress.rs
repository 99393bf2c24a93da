//! Tells a window join that a window is complete, before the next one has a row.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use parking_lot::Mutex;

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
}
