//! Detects where the data of a CSV file starts and what its columns are called, from its first rows.

use std::collections::HashSet;

use super::csv_delimiter::Candidate;
use super::csv_header::Row;
use crate::files::columns::evidence::InferenceRules;
use crate::files::columns::numerals::is_number;
use crate::files::text::dialect::Dialect;

/// Where the data of a CSV file starts, how it is delimited, and what its columns are called.
#[derive(Debug, Clone)]
pub struct CsvLayout {
    pub dialect: Dialect,
    pub has_header: bool,
    /// Whether the first row can be a header or data, so that the user has to say.
    pub is_header_ambiguous: bool,
    pub has_title: bool,
    /// Whether the file's ending is that of BED, GTF or VCF.
    pub is_genomic: bool,
    /// Whether there are rows with a word such as `Total` in a first column of numbers or dates.
    pub has_totals: bool,
    /// The bytes before the first row of data.
    pub skipped: usize,
    pub names: Vec<String>,
    /// The number of columns up to the last that has a name. A delimiter at the end of each line adds one without.
    pub named: usize,
}

impl CsvLayout {
    /// `None` for a file without rows. `is_whole` says whether `first_bytes` is all of it.
    ///
    /// `dialect` has what is known beforehand. Its delimiter is replaced unless that was given. `position` is the
    /// column that has a number in each row of data, for a format of genomics.
    pub fn of(
        (first_bytes, is_whole): (&[u8], bool),
        dialect: Dialect,
        position: Option<usize>,
        rules: &InferenceRules,
        declared_names: &[&str],
    ) -> Option<Self> {
        let (given, is_genomic) = (&rules.given, position.is_some());
        let first_end = memchr::memchr2(b'\n', b'\r', first_bytes).map(|end| &first_bytes[end..]);
        let line_end =
            if first_end.is_some_and(|end| end[0] == b'\r' && !end.starts_with(b"\r\n")) { b'\r' } else { b'\n' };
        let lines = first_bytes.split_inclusive(|&byte| byte == line_end);
        let mut start = lines.clone().take(given.skip_rows.unwrap_or(0)).map(<[u8]>::len).sum();
        let mut declared = None;
        if let Some(line) = lines.take(1).find(|_| start == 0)
            && let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, rest @ ..] =
                line.strip_prefix(b"\"").unwrap_or(line)
            && !rest.iter().any(u8::is_ascii_alphanumeric)
        {
            (start, declared) = (line.len(), Some(*delimiter));
        }
        let has_tabs = is_genomic && first_bytes.contains(&b'\t');
        let delimiter = given.delimiter.or(declared).or(has_tabs.then_some(b'\t'));
        let best = Candidate::best(&first_bytes[start..], is_whole, delimiter, dialect, position, rules)?;
        let start = start + best.comments;

        let row = best.sample.rows.get(best.first)?;
        let is_declared =
            row.cells.iter().any(|cell| declared_names.iter().any(|name| name.eq_ignore_ascii_case(cell)));
        let header = match (given.csv.has_header, position) {
            (None, Some(position)) => Some(!row.cells.get(position).is_some_and(|cell| is_number(cell))),
            (header, _) => header.or(is_declared.then_some(true)).or_else(|| best.sample.is_header(best.first)),
        };
        let has_header = header.unwrap_or(true);
        let body = &best.sample.rows[best.first..];
        let later_cells: usize = body.iter().map(|row| row.filled().saturating_sub(1)).sum();
        let is_padded = (has_header && row.padded_cells > 0 && row.padded_cells + 1 >= row.filled())
            || 2 * body.iter().map(|row| row.padded_cells).sum::<usize>() > later_cells.max(body.len());
        let comment = best.dialect.comment.or(is_genomic.then_some(b'#'));
        let names = if has_header { row.cells.clone() } else { vec![String::new(); row.cells.len()] };
        Some(Self {
            dialect: Dialect { is_padded, comment, ..best.dialect },
            is_genomic,
            has_header,
            is_header_ambiguous: header.is_none(),
            has_totals: false,
            has_title: start + row.bytes.start > 0 || (is_genomic && row.cells[0].starts_with('#')),
            skipped: start + if has_header { row.bytes.end } else { row.bytes.start },
            names: distinct(names, has_header),
            named: if has_header {
                row.filled_width()
            } else {
                body.iter().map(Row::filled_width).max().unwrap_or(0).min(row.cells.len())
            },
        })
    }
}

/// Makes the names unique. As in DataFusion, columns without a header are numbered, and an empty header stays empty.
fn distinct(names: Vec<String>, has_header: bool) -> Vec<String> {
    let mut taken = HashSet::new();
    let name = |(position, name): (usize, String)| {
        let numbered = format!("{}_{}", if name.is_empty() { "column" } else { &name }, position + 1);
        let mut name = if has_header && !taken.contains(&name) { name } else { numbered };
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        name
    };
    names.into_iter().enumerate().map(name).collect()
}
