//! Prints an error in a few lines.

use std::io::{ErrorKind, Write};

use datafusion::error::DataFusionError;

const MAX_LINES: usize = 8;
const MAX_LINE_CHARS: usize = 500;

pub fn is_closed_pipe(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == ErrorKind::BrokenPipe)
}

pub fn print(error: &DataFusionError) {
    // If standard error is closed too, the exit code is all that is left to say it.
    let _ = writeln!(std::io::stderr(), "error: {}", brief(error));
}

/// The message without its backtrace. DataFusion's errors that print a whole plan are reworded, and others cut short.
fn brief(error: &DataFusionError) -> String {
    let message = match error {
        // A context of one word is the name of the optimizer rule that failed, and is left out.
        DataFusionError::Context(rule, cause) if !rule.contains(' ') => return brief(cause),
        error => error.strip_backtrace(),
    };
    let name_after = |text: &str| {
        let (_, rest) = message.split_once(text)?;
        rest.split(|c: char| !c.is_alphanumeric()).find(|word| !word.is_empty())
    };
    if let Some(node) = name_after("Cannot execute pipeline breaking queries, operator: ") {
        return format!(
            "{node} would have to wait for the end of a stream that has none.\n\
             Sort or group only by a column that the stream is ordered by, or declare the table without UNBOUNDED."
        );
    }
    if let Some(node) = name_after("Plan: [").filter(|_| message.contains("does not satisfy")) {
        let needed = message.split("does not satisfy").nth(1).and_then(|rest| rest.split(". Child").next());
        return shortened(&format!("the input of {node} does not satisfy its{}", needed.unwrap_or_default()));
    }
    let mut lines = Vec::from_iter(message.lines().take(MAX_LINES).map(shortened));
    lines.extend((message.lines().count() > MAX_LINES).then(|| "...".to_owned()));
    lines.join("\n")
}

/// Cuts a long line, at the latest where the `Debug` form of a plan or expression starts: `Filter { predicate: ...`.
fn shortened(line: &str) -> String {
    let starts_dump = |&(position, _): &(usize, &str)| {
        let field = line[position + 3..].split_once(": ").map_or("", |(field, _)| field);
        !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
    };
    let dump = line.match_indices(" { ").find(starts_dump).map(|(position, _)| position).filter(|_| line.len() > 200);
    let excess = line.char_indices().nth(MAX_LINE_CHARS).map(|(position, _)| position);
    dump.into_iter().chain(excess).min().map_or(line.to_owned(), |end| format!("{} ...", &line[..end]))
}
