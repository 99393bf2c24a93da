//! Decides which paths below a folder belong to a table: those that match its pattern, and are not hidden.
//!
//! A pattern is matched one path segment at a time. A folder that matches brings all that is below it.
//!
//! ```text
//!                  top.csv   jan/a.csv   jan/x/b.csv   _temporary/c.csv
//! no pattern       yes       yes         yes           no
//! *.csv            yes       no          no            no
//! */*.csv          no        yes         no            no
//! **/*.csv         yes       yes         yes           no
//! j*               no        yes         yes           no
//! ```

use datafusion::common::{Result, plan_datafusion_err};
use glob::Pattern;

use super::file_types::named_type;
use crate::files::given_options::quoted;

/// How the names start of the files that Hadoop, Spark and Parquet's writers leave beside the data.
const MARKERS: [&str; 5] = ["_success", "_committed_", "_started_", "_metadata", "_common_metadata"];

/// The segments of a pattern. Without any, it selects all that is not hidden.
#[derive(Debug, Clone, Default)]
pub struct Selection {
    segments: Vec<Pattern>,
    /// Whether folders such as `year=2024` are passed over, so that `*.csv` finds the files within them.
    skips_partitions: bool,
}

impl Selection {
    /// The part of `location` before its first segment with a wildcard.
    pub fn folder_of(location: &str) -> &str {
        let Some(wildcard) = location.find(['*', '?', '[']) else { return location };
        &location[..location[..wildcard].rfind(std::path::is_separator).map_or(0, |at| at + 1)]
    }

    /// Splits `location` into that folder and what is selected below it.
    pub fn split(location: &str) -> Result<(&str, Self)> {
        let (folder, pattern) = location.split_at(Self::folder_of(location).len());
        let mut segments = Vec::from_iter(pattern.split(std::path::is_separator).filter(|segment| !segment.is_empty()));
        segments.dedup_by(|segment, before| *segment == "**" && *before == "**");
        let segments = segments.into_iter().map(Pattern::new).collect::<Result<_, _>>();
        let segments =
            segments.map_err(|error| plan_datafusion_err!("{} is not a pattern: {}", quoted(location), error.msg))?;
        Ok((folder, Self { segments, skips_partitions: false }))
    }

    pub fn is_pattern(&self) -> bool {
        !self.segments.is_empty()
    }

    /// The same pattern as DataFusion reads it, which passes over partition folders.
    pub fn skipping_partitions(&self) -> Self {
        Self { skips_partitions: true, ..self.clone() }
    }

    /// Whether the file at `path` is selected, or for a folder, whether some file below it may be.
    pub fn selects(&self, path: &[String], is_folder: bool) -> bool {
        let is_file = |position: usize| !is_folder && position + 1 == path.len();
        let is_named =
            |name: &str| self.segments.iter().any(|own| own.as_str().starts_with(['.', '_']) && own.matches(name));
        // The segments of the pattern that can come next, as the states of a nondeterministic automaton.
        let mut states = vec![0];
        for (position, name) in path.iter().enumerate() {
            if is_hidden(name, is_file(position)) && !is_named(name) {
                return false;
            }
            if !(self.skips_partitions && name.contains('=') && !is_file(position)) {
                states = states.into_iter().flat_map(|state| self.advance(state, name)).flatten().collect();
                states.sort_unstable();
                states.dedup();
            }
        }
        let is_complete = |&state: &usize| self.segments[state..].iter().all(|segment| segment.as_str() == "**");
        if is_folder { !states.is_empty() } else { states.iter().any(is_complete) }
    }

    /// The states that follow `state` after a file or folder of this name.
    fn advance(&self, state: usize, name: &str) -> [Option<usize>; 2] {
        let after = |state: usize| self.segments.get(state).filter(|segment| segment.matches(name)).map(|_| state + 1);
        match self.segments.get(state).map(Pattern::as_str) {
            None => [Some(state), None],
            Some("**") => [Some(state), after(state + 1)],
            Some(_) => [after(state), None],
        }
    }
}

/// Whether this is a name that tools give to what is not data, such as `.DS_Store`, `_SUCCESS` or `_temporary/`.
///
/// `_success_rates.csv` and the partition folder `_day=1` are data.
fn is_hidden(name: &str, is_file: bool) -> bool {
    let lower = name.to_lowercase();
    let is_marker = MARKERS.iter().any(|marker| lower.starts_with(marker));
    name.starts_with('.')
        || match is_file {
            true => lower.ends_with(".crc") || (is_marker && named_type(name).is_none()),
            false => name.starts_with('_') && !name.contains('='),
        }
}
