//! `prefap`: runs SQL on DataFusion with Prefap turned on.
//!
//! It uses only the crate's public API. Start with `Shell::run_statement`.
//!
//! | Files | Job |
//! |---|---|
//! | `args` | The flags |
//! | `prompt`, `script` | Read SQL from a terminal or as text, and split it into statements |
//! | `shell` | Runs each statement in a `FileSession` |
//! | `print`, `grid`, `errors`, `status` | Write results, errors and progress |
//! | `signals`, `spill_folders` | Handle Ctrl-C, and remove spill files at exit |
//! | `worker`, `connections` | Serve as a worker of a cluster, and call workers with the token and TLS |

mod args;
#[cfg(feature = "distributed")]
mod connections;
mod errors;
mod grid;
mod print;
mod prompt;
mod script;
mod shell;
mod signals;
mod spill_folders;
mod status;
#[cfg(feature = "distributed")]
mod worker;

use std::io::IsTerminal;
use std::panic::resume_unwind;
use std::process::ExitCode;

use clap::Parser;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;

use crate::args::Args;
use crate::shell::Shell;
use crate::signals::Interrupts;
use crate::spill_folders::SpillFolders;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// DataFusion plans and polls recursively, and each subquery makes a plan several nodes deeper.
/// Only the pages that are used take memory.
const STACK_BYTES: usize = 64 << 20;

fn main() -> ExitCode {
    // The stack size of the process's own main thread cannot be set from here.
    let thread = std::thread::Builder::new().name("main".into()).stack_size(STACK_BYTES).spawn(run_to_end);
    thread.map_or_else(|_| run_to_end(), |thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic)))
}

fn run_to_end() -> ExitCode {
    let args = Args::parse();
    let spill_folders = SpillFolders::default();
    let interrupts = Interrupts::listen(spill_folders.remover());
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(STACK_BYTES).enable_all().build();
    let outcome = runtime.map_err(DataFusionError::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(args, &spill_folders, &interrupts));
        // A source may be blocked reading a pipe that nobody will write to again.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has seen enough, as with `prefap ... | head`.
        Err(error) if errors::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            errors::print(&error);
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args, spill_folders: &SpillFolders, interrupts: &Interrupts) -> Result<()> {
    let mut runtime = RuntimeEnvBuilder::new();
    if let Some(limit) = args.memory_limit {
        runtime = runtime.with_memory_limit(limit, 1.0);
    }
    let runtime = runtime.build_arc()?;
    spill_folders.register(&runtime);
    #[cfg(feature = "distributed")]
    if let Some(args::Role::Worker(worker)) = &args.role {
        return worker::serve(worker, connections::Connections::new(&args)?, runtime).await;
    }
    let shell = Shell::new(&args, runtime, spill_folders)?;
    if args.reads_standard_input() {
        return match std::io::stdin().is_terminal() {
            true => prompt::run(&shell, interrupts).await,
            false => shell.run_standard_input().await,
        };
    }
    for path in &args.file {
        shell.run_script(&script::read(path)?).await?;
    }
    for sql in &args.command {
        shell.run_script(sql).await?;
    }
    Ok(())
}
