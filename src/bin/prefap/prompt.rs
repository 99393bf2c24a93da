//! The interactive prompt, with line editing, history and a few commands that are not SQL.

use std::io::Write;
use std::path::PathBuf;

use datafusion::error::{DataFusionError, Result};
use datafusion_prefap::FileSession;
use rustyline::DefaultEditor;
use rustyline::config::{Behavior, Config};
use rustyline::error::ReadlineError;

use crate::errors;
use crate::script::{Script, is_quit};
use crate::shell::Shell;
use crate::signals::Interrupts;

const HISTORY_LINES: usize = 1000;
const HELP: &str = "\
End each statement with a semicolon. A file's name can stand for a table:
  SELECT * FROM 'points.csv' p JOIN 'ranges.parquet' r ON p.x BETWEEN r.lo AND r.hi;

tables, \\d     List the tables
\\d NAME        List the columns of a table, or of a 'file'
help, \\?       Show this
quit, Ctrl-D   End
Ctrl-C         Cancel the statement; the tables stay
Up, Ctrl-R     Go back to an earlier statement, or search for one";

pub async fn run(shell: &Shell<'_>, interrupts: &Interrupts) -> Result<()> {
    let failed = |error: ReadlineError| DataFusionError::External(error.into());
    // The prompt stays on the terminal while the results go to a file.
    let config = Config::builder().behavior(Behavior::PreferTerm).max_history_size(HISTORY_LINES).map_err(failed)?;
    let (mut editor, history) = (DefaultEditor::with_config(config.build()).map_err(failed)?, history_file());
    // The file does not exist at first, and the prompt works without it.
    let _ = history.as_ref().map(|path| editor.load_history(path));
    writeln!(std::io::stderr(), "Type help for help, and quit to end.")?;

    let (mut script, mut entry) = (Script::default(), String::new());
    loop {
        let is_new = script.rest().is_none();
        let line = match editor.readline(if is_new { "prefap> " } else { "   ...> " }) {
            Ok(line) if is_new && is_quit(&line) => return Ok(()),
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => {
                (script, entry) = Default::default();
                continue;
            }
            Err(ReadlineError::Eof) => return shell.run_rest(&script).await,
            Err(ReadlineError::Io(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                errors::print(&DataFusionError::Execution("that was not UTF-8 text".to_owned()));
                continue;
            }
            Err(error) => return Err(failed(error)),
        };
        let command = line.trim().trim_end_matches(';').trim_end();
        match command.to_lowercase().as_str() {
            "help" | "?" | "\\?" | "\\h" | ".help" if is_new => writeln!(std::io::stderr(), "{HELP}")?,
            "tables" | "\\d" | "\\dt" | ".tables" if is_new => script.push(&format!("{TABLES};")),
            lower if is_new && lower.starts_with("\\d ") => script.push(&format!("DESCRIBE {};", &command[3..])),
            _ => script.push(&format!("{line}\n")),
        }
        entry += &format!("{line}\n");
        let statements = Vec::from_iter(std::iter::from_fn(|| script.next_statement()));
        if script.rest().is_none()
            && editor
                .add_history_entry(FileSession::without_secrets(std::mem::take(&mut entry).trim()))
                .map_err(failed)?
        {
            let _ = history.as_ref().map(|path| editor.append_history(path));
        }
        for statement in statements {
            if !run_until_interrupted(shell, &statement, interrupts).await? {
                (script, entry) = Default::default();
                break;
            }
        }
    }
}

const TABLES: &str = "SELECT table_schema, table_name, table_type FROM information_schema.tables \
    WHERE table_schema <> 'information_schema' ORDER BY table_catalog, table_schema, table_name";

/// Runs a statement, and prints its error if it fails. Returns false if Ctrl-C cancelled it.
async fn run_until_interrupted(shell: &Shell<'_>, statement: &str, interrupts: &Interrupts) -> Result<bool> {
    let outcome = tokio::select! {
        outcome = shell.run_statement(statement) => outcome,
        () = interrupts.next() => return Ok(writeln!(std::io::stderr(), "\nCancelled.").map(|()| false)?),
    };
    match outcome {
        Err(error) if !errors::is_closed_pipe(&error) => errors::print(&error),
        outcome => outcome?,
    }
    Ok(true)
}

fn history_file() -> Option<PathBuf> {
    match std::env::var_os("PREFAP_HISTORY") {
        Some(path) => Some(path).filter(|path| !path.is_empty()).map(PathBuf::from),
        None => Some(std::env::home_dir()?.join(".prefap_history")),
    }
}
