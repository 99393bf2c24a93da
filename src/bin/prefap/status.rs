//! Shows on a terminal how far a long statement has come, and warns once of a join that makes it slow.

use std::io::{IsTerminal, Write};
use std::sync::Arc;
use std::sync::Once;
use std::time::{Duration, Instant};

use datafusion::physical_plan::ExecutionPlan;
use datafusion_prefap::slow_join_advice;
use parking_lot::Mutex;

const INITIAL_DELAY: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_millis(200);
const ERASE_LINE: &str = "\r\x1b[K";

/// The line of the statement that is running. One thread redraws it, for all statements.
static LINE: Mutex<Option<Line>> = Mutex::new(None);

/// A progress line on standard error, which is erased when this is dropped.
pub struct Status(());

struct Line {
    start: Instant,
    plan: Option<Arc<dyn ExecutionPlan>>,
    rows: usize,
    is_shown: bool,
    is_silenced: bool,
    has_warned: bool,
}

impl Status {
    pub fn start() -> Self {
        static THREAD: Once = Once::new();
        let redraw = || loop {
            std::thread::sleep(PERIOD);
            if let Some(line) = LINE.lock().as_mut().filter(|line| line.start.elapsed() >= INITIAL_DELAY) {
                line.warn();
                line.show();
            }
        };
        // Without a thread, the statements run just as well.
        THREAD.call_once(|| drop(std::thread::Builder::new().name("status".into()).spawn(redraw)));
        *LINE.lock() = Some(Line {
            start: Instant::now(),
            plan: None,
            rows: 0,
            is_shown: false,
            is_silenced: false,
            has_warned: false,
        });
        Self(())
    }

    pub fn watch(&self, plan: &Arc<dyn ExecutionPlan>) {
        LINE.lock().iter_mut().for_each(|line| line.plan = Some(Arc::clone(plan)));
    }

    pub fn add_rows(&self, rows: usize) {
        LINE.lock().iter_mut().for_each(|line| line.rows += rows);
    }

    /// Erases the line and stops redrawing it, as the result is about to be printed.
    pub fn silence(&self) {
        let Some(line) = &mut *LINE.lock() else { return };
        line.is_silenced = true;
        if std::mem::take(&mut line.is_shown) {
            let _ = write!(std::io::stderr(), "{ERASE_LINE}");
        }
    }
}

impl Drop for Status {
    fn drop(&mut self) {
        self.silence();
        LINE.lock().take();
    }
}

impl Line {
    fn warn(&mut self) {
        if let Some(advice) = self.plan.as_deref().filter(|_| !self.has_warned).and_then(slow_join_advice) {
            let erase = if std::mem::take(&mut self.is_shown) { ERASE_LINE } else { "" };
            let _ = writeln!(std::io::stderr(), "{erase}warning: {advice}");
            self.has_warned = true;
        }
    }

    fn show(&mut self) {
        if self.is_silenced || !std::io::stderr().is_terminal() {
            return;
        }
        let stage = match self.plan.as_deref().map(rows_read) {
            None => "reading and planning".to_owned(),
            Some(0) => format!("{} rows in the result", self.rows),
            Some(read) => format!("{read} rows read, {} in the result", self.rows),
        };
        self.is_shown =
            write!(std::io::stderr(), "{ERASE_LINE}Running for {} s: {stage}", self.start.elapsed().as_secs()).is_ok();
    }
}

fn rows_read(plan: &dyn ExecutionPlan) -> usize {
    match &plan.children()[..] {
        [] => plan.metrics().and_then(|metrics| metrics.output_rows()).unwrap_or(0),
        inputs => inputs.iter().map(|input| rows_read(input.as_ref())).sum(),
    }
}
