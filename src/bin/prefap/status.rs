//! Shows on a terminal how far a long statement has come.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

const INITIAL_DELAY: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_millis(200);
const ERASE_LINE: &str = "\r\x1b[K";

/// A progress line on standard error, which is erased when this is dropped.
pub struct Status {
    line: Arc<Mutex<Line>>,
    /// Dropping this ends the thread that redraws the line.
    _running: Sender<()>,
}

#[derive(Default)]
struct Line {
    plan: Option<Arc<dyn ExecutionPlan>>,
    rows: usize,
    is_shown: bool,
    is_silenced: bool,
}

impl Status {
    pub fn start() -> Self {
        let (line, (running, ended), start) = (Arc::<Mutex<Line>>::default(), channel(), Instant::now());
        let shared = Arc::clone(&line);
        let show = move || {
            let mut pause = INITIAL_DELAY;
            while ended.recv_timeout(std::mem::replace(&mut pause, PERIOD)) == Err(RecvTimeoutError::Timeout) {
                shared.lock().show(start.elapsed());
            }
        };
        if std::io::stderr().is_terminal() {
            // Without a thread, the statement runs just as well.
            let _ = std::thread::Builder::new().name("status".into()).spawn(show);
        }
        Self { line, _running: running }
    }

    pub fn watch(&self, plan: &Arc<dyn ExecutionPlan>) {
        self.line.lock().plan = Some(Arc::clone(plan));
    }

    pub fn add_rows(&self, rows: usize) {
        self.line.lock().rows += rows;
    }

    /// Erases the line and stops redrawing it, as the result is about to be printed.
    pub fn silence(&self) {
        let mut line = self.line.lock();
        line.is_silenced = true;
        if std::mem::take(&mut line.is_shown) {
            let _ = write!(std::io::stderr(), "{ERASE_LINE}");
        }
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.silence();
    }
}

impl Line {
    fn show(&mut self, elapsed: Duration) {
        if self.is_silenced {
            return;
        }
        let stage = match self.plan.as_deref().map(rows_read) {
            None => "reading and planning".to_owned(),
            Some(0) => format!("{} rows in the result", self.rows),
            Some(read) => format!("{read} rows read, {} in the result", self.rows),
        };
        self.is_shown = write!(std::io::stderr(), "{ERASE_LINE}Running for {} s: {stage}", elapsed.as_secs()).is_ok();
    }
}

fn rows_read(plan: &dyn ExecutionPlan) -> usize {
    match &plan.children()[..] {
        [] => plan.metrics().and_then(|metrics| metrics.output_rows()).unwrap_or(0),
        inputs => inputs.iter().map(|input| rows_read(input.as_ref())).sum(),
    }
}
