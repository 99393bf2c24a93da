//! Runs statements in one session, and prints their results.

use std::io::{BufRead, IsTerminal, Write};
use std::sync::Arc;
use std::time::Instant;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::Metric;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion::prelude::SessionConfig;
use datafusion_prefap::{FileSession, PrefapOptions, PrefapSessionStateBuilderExt};
use futures::TryStreamExt;

use crate::args::{Args, Format};
use crate::print::Printer;
use crate::script::{self, Script};
use crate::spill_folders::SpillFolders;
use crate::status::Status;

const TERMINAL_ROWS: usize = 40;

/// The session, and the flags that say how its results are shown.
pub struct Shell<'a> {
    session: FileSession,
    spill_folders: &'a SpillFolders,
    format: Format,
    max_rows: usize,
    timing: bool,
}

impl<'a> Shell<'a> {
    pub fn new(args: &Args, runtime: Arc<RuntimeEnv>, spill_folders: &'a SpillFolders) -> Result<Self> {
        let config = SessionConfig::from_env()?.with_option_extension(PrefapOptions::default());
        let builder = SessionStateBuilder::new()
            .with_config(config.with_information_schema(true).set_bool("prefap.sql_times", true))
            .with_runtime_env(runtime)
            .with_default_features()
            .with_prefap();
        #[cfg(feature = "distributed")]
        let builder = match &args.workers[..] {
            [] => builder,
            workers => {
                crate::connections::Connections::new(args)?.install(builder).with_prefap_coordinator(workers.to_vec())
            }
        };
        let session = FileSession::new(builder);
        let session = if args.reads_standard_input() { session.without_standard_input() } else { session };
        let max_rows = args.maxrows.unwrap_or(if std::io::stdout().is_terminal() { TERMINAL_ROWS } else { usize::MAX });
        Ok(Self { session, spill_folders, format: args.format, max_rows, timing: args.timing })
    }

    pub async fn run_script(&self, sql: &str) -> Result<()> {
        let mut script = Script::default();
        script.push(sql);
        while let Some(statement) = script.next_statement() {
            self.run_statement(&statement).await?;
        }
        self.run_rest(&script).await
    }

    pub async fn run_standard_input(&self) -> Result<()> {
        let mut script = Script::default();
        loop {
            let mut line = Vec::new();
            if std::io::stdin().lock().read_until(b'\n', &mut line)? == 0 {
                return self.run_rest(&script).await;
            }
            let line = script::decode(line, "standard input")?;
            if script::is_quit(&line) && script.rest().is_none() {
                return Ok(());
            }
            script.push(&line);
            while let Some(statement) = script.next_statement() {
                self.run_statement(&statement).await?;
            }
        }
    }

    /// Runs the last statement of `script`, if it lacks its semicolon.
    pub async fn run_rest(&self, script: &Script) -> Result<()> {
        match script.rest() {
            Some(statement) => self.run_statement(statement).await,
            None => Ok(()),
        }
    }

    pub async fn run_statement(&self, sql: &str) -> Result<()> {
        let (start, status) = (Instant::now(), Status::start());
        // A `SET` may have chosen another folder for spill files.
        self.spill_folders.register(&self.session.context().runtime_env());
        let frame = self.session.sql(sql).await?;
        let (schema, task) = (frame.schema().clone(), frame.task_ctx());
        let plan = frame.create_physical_plan().await?;
        status.watch(&plan);
        let mut printer = Printer::new(self.format, &schema, plan.boundedness().is_unbounded(), self.max_rows);
        let takes_terminal = printer.prints_as_it_goes() && std::io::stdout().is_terminal();
        let mut batches = execute_stream(Arc::clone(&plan), task.into())?;
        while let Some(batch) = batches.try_next().await? {
            if takes_terminal {
                status.silence();
            }
            status.add_rows(batch.num_rows());
            printer.print(&batch)?;
            // Ctrl-C is heeded only between two polls.
            tokio::task::yield_now().await;
        }
        status.silence();
        printer.finish()?;
        for lost in metrics_named("lost_workers", plan.as_ref()).iter().flat_map(|metric| metric.labels()) {
            writeln!(std::io::stderr(), "warning: {}. The query ran without it.", lost.value())?;
        }
        // These are the stream rows that arrived behind their watermark.
        if let late @ 1.. =
            metrics_named("late_rows", plan.as_ref()).iter().map(|rows| rows.value().as_usize()).sum::<usize>()
        {
            writeln!(std::io::stderr(), "Late rows dropped: {late}.")?;
        }
        if self.timing {
            writeln!(std::io::stderr(), "Elapsed {:.6} seconds.", start.elapsed().as_secs_f64())?;
        }
        Ok(())
    }
}

/// The metrics of this name in all nodes of `plan`.
fn metrics_named(name: &str, plan: &dyn ExecutionPlan) -> Vec<Arc<Metric>> {
    let metrics = plan.metrics().unwrap_or_default();
    let below = plan.children().into_iter().flat_map(|input| metrics_named(name, input.as_ref()));
    metrics.iter().filter(|metric| metric.value().name() == name).cloned().chain(below).collect()
}
