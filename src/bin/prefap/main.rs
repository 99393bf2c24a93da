//! `prefap`: runs SQL on DataFusion with Prefap turned on.

mod args;
mod csv_check;
mod pipes;
mod print;
mod script;
mod shell;
mod spill_folders;
#[cfg(feature = "distributed")]
mod worker;

use std::process::ExitCode;

use clap::Parser;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;

use crate::args::Args;
use crate::shell::Shell;
use crate::spill_folders::SpillFolders;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let args = Args::parse();
    let spill_folders = SpillFolders::removed_at_exit();
    let outcome = tokio::runtime::Runtime::new().map_err(DataFusionError::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(args, &spill_folders));
        // A source may be blocked reading a pipe that nobody will write to again.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has seen enough, as with `prefap ... | head`.
        Err(error) if print::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            print::error(&error);
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args, spill_folders: &SpillFolders) -> Result<()> {
    let mut runtime = RuntimeEnvBuilder::new();
    if let Some(limit) = args.memory_limit {
        runtime = runtime.with_memory_limit(limit, 1.0);
    }
    let runtime = runtime.build_arc()?;
    spill_folders.watch(&runtime);
    #[cfg(feature = "distributed")]
    if let Some(args::Role::Worker { listen }) = args.role {
        return worker::serve(listen, runtime).await;
    }
    let shell = Shell::new(&args, runtime, spill_folders)?;
    if args.command.is_empty() && args.file.is_empty() {
        return shell.run_standard_input().await;
    }
    for path in &args.file {
        shell.run_script(&script::read(path)?).await?;
    }
    for sql in &args.command {
        shell.run_script(sql).await?;
    }
    Ok(())
}
