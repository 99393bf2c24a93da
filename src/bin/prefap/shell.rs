//! The session that statements run in.

use std::io::{BufRead, IsTerminal, Write};
use std::sync::Arc;
use std::time::Instant;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_prefap::{PrefapSessionStateBuilderExt, parse_statement};
use futures::TryStreamExt;

use crate::args::{Args, Format};
use crate::csv_check;
use crate::pipes::table::PipeFactory;
use crate::print::{self, Printer};
use crate::script::{self, Script};
use crate::spill_folders::SpillFolders;

pub struct Shell<'a> {
    context: SessionContext,
    spill_folders: &'a SpillFolders,
    format: Format,
    timing: bool,
}

impl<'a> Shell<'a> {
    pub fn new(args: &Args, runtime: Arc<RuntimeEnv>, spill_folders: &'a SpillFolders) -> Result<Self> {
        let mut builder = SessionStateBuilder::new()
            .with_config(SessionConfig::from_env()?.with_information_schema(true))
            .with_runtime_env(runtime)
            .with_default_features()
            .with_prefap();
        let pipes = Arc::new(PipeFactory::default());
        builder
            .table_factories()
            .get_or_insert_default()
            .extend(["CSV", "JSON"].map(|format| (format.to_owned(), Arc::clone(&pipes) as _)));
        #[cfg(feature = "distributed")]
        let builder =
            if args.workers.is_empty() { builder } else { builder.with_prefap_coordinator(args.workers.clone()) };
        let context = SessionContext::new_with_state(builder.build()).enable_url_table();
        Ok(Self { context, spill_folders, format: args.format, timing: args.timing })
    }

    pub async fn run_script(&self, sql: &str) -> Result<()> {
        let mut script = Script::default();
        script.push(sql);
        while let Some(statement) = script.next_statement() {
            self.run_statement(&statement).await?;
        }
        self.run_rest(&script).await
    }

    /// On a terminal, prompts for statements and goes on after an error.
    pub async fn run_standard_input(&self) -> Result<()> {
        let is_terminal = std::io::stdin().is_terminal();
        let mut script = Script::default();
        loop {
            if is_terminal {
                write!(std::io::stderr(), "{}", if script.rest().is_some() { "   ...> " } else { "prefap> " })?;
            }
            let mut line = Vec::new();
            if std::io::stdin().lock().read_until(b'\n', &mut line)? == 0 {
                return self.run_rest(&script).await;
            }
            let line = script::decode(line, "standard input")?;
            if script.rest().is_none() && matches!(line.trim().trim_end_matches(';'), "\\q" | "quit" | "exit") {
                return Ok(());
            }
            script.push(&line);
            while let Some(statement) = script.next_statement() {
                match self.run_statement(&statement).await {
                    Err(error) if is_terminal && !print::is_closed_pipe(&error) => print::error(&error),
                    outcome => outcome?,
                }
            }
        }
    }

    async fn run_rest(&self, script: &Script) -> Result<()> {
        match script.rest() {
            Some(statement) => self.run_statement(statement).await,
            None => Ok(()),
        }
    }

    async fn run_statement(&self, sql: &str) -> Result<()> {
        let start = Instant::now();
        let state = self.context.state();
        // A `SET` may have chosen another folder.
        self.spill_folders.watch(state.runtime_env());
        let statement = parse_statement(&state, sql)?;
        csv_check::check_files(&state, &statement)?;
        let frame = self.context.execute_logical_plan(state.statement_to_plan(statement).await?).await?;
        let (schema, task) = (frame.schema().clone(), frame.task_ctx());
        let plan = frame.create_physical_plan().await?;
        let mut printer = Printer::new(self.format, &schema, plan.boundedness().is_unbounded());
        let mut batches = execute_stream(Arc::clone(&plan), task.into())?;
        while let Some(batch) = batches.try_next().await? {
            printer.print(&batch)?;
        }
        printer.finish()?;
        if let late @ 1.. = late_rows(plan.as_ref()) {
            writeln!(std::io::stderr(), "Late rows dropped: {late}.")?;
        }
        if self.timing {
            writeln!(std::io::stderr(), "Elapsed {:.6} seconds.", start.elapsed().as_secs_f64())?;
        }
        Ok(())
    }
}

fn late_rows(plan: &dyn ExecutionPlan) -> usize {
    let own = plan.metrics().and_then(|metrics| metrics.sum_by_name("late_rows")).map_or(0, |rows| rows.as_usize());
    own + plan.children().into_iter().map(|input| late_rows(input.as_ref())).sum::<usize>()
}
