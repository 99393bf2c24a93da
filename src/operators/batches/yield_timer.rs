//! Makes a long loop yield to the async runtime at regular intervals.

use std::time::{Duration, Instant};

/// How long a partition keeps its thread before it lets the runtime cancel it or run other tasks.
const TIME_SLICE: Duration = Duration::from_millis(2);

/// Tracks how long a task has run since it last yielded here.
pub struct YieldTimer {
    last_yield: Instant,
}

impl Default for YieldTimer {
    fn default() -> Self {
        Self { last_yield: Instant::now() }
    }
}

impl YieldTimer {
    pub async fn yield_if_due(&mut self) {
        if self.last_yield.elapsed() > TIME_SLICE {
            tokio::task::yield_now().await;
            self.last_yield = Instant::now();
        }
    }
}
