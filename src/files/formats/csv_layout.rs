//! Detects the delimiter, the header and any title of a CSV file from its first rows.
//!
//! This is dialect sniffing: the sample is parsed with each delimiter, and the one that gives the most regular table
//! wins. An option or a `sep=` line, as Excel reads it, overrides that.
//!
//! ```text
//! id;amount        delimiter   columns   rows that fit
//! 1;9,5            ,           1         1 of 3
//! 2;120,25         tab         1         3 of 3
//!                  ;           2         3 of 3         wins
//! ```

use std::cmp::Reverse;
use std::collections::HashSet;

use super::csv_header::{FirstRows, Row};
use crate::files::columns::evidence::InferenceRules;
use crate::files::text::dialect::Dialect;
use crate::files::text::framing::{Framing, Syntax};

/// The candidates. Of two with the same score, the earlier wins.
const DELIMITERS: [u8; 5] = *b",\t;| ";
const SAMPLE_ROWS: usize = 100;

/// Where the data of a CSV file starts, how it is delimited, and what its columns are called.
#[derive(Debug, Clone)]
pub struct CsvLayout {
    pub dialect: Dialect,
    pub has_header: bool,
    /// Whether the first row can be a header or data, so that the user has to say.
    pub is_header_ambiguous: bool,
    pub has_title: bool,
    /// Whether there are rows with a word such as `Total` in a first column of numbers or dates.
    pub has_totals: bool,
    /// The bytes before the first row of data.
    pub skipped: usize,
    pub names: Vec<String>,
    /// The number of columns up to the last that has a name. A delimiter at the end of each line adds one without.
    pub named: usize,
}

/// The rows of the sample under one delimiter.
struct Candidate<'a> {
    dialect: Dialect,
    sample: FirstRows<'a>,
    /// The index of the first row below any title.
    first: usize,
}

impl CsvLayout {
    /// `None` for a file without rows. `is_whole` says whether `first_bytes` is all of it.
    pub fn of(first_bytes: &[u8], is_whole: bool, rules: &InferenceRules, declared_names: &[&str]) -> Option<Self> {
        let given = &rules.given;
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
        let candidate = |delimiter| {
            Candidate::new(&first_bytes[start..], is_whole, Dialect { delimiter, ..Dialect::new(&given.csv) }, rules)
        };
        let best = match given.delimiter.or(declared) {
            Some(delimiter) => candidate(delimiter),
            None => DELIMITERS.map(candidate).into_iter().min_by_key(|candidate| Reverse(candidate.score()))?,
        };

        let row = best.sample.rows.get(best.first)?;
        let is_declared =
            row.cells.iter().any(|cell| declared_names.iter().any(|name| name.eq_ignore_ascii_case(cell)));
        let header = given.csv.has_header.or(is_declared.then_some(true)).or_else(|| best.sample.is_header(best.first));
        let has_header = header.unwrap_or(true);
        let body = &best.sample.rows[best.first..];
        let later_cells: usize = body.iter().map(|row| row.filled().saturating_sub(1)).sum();
        let is_padded = (has_header && row.padded_cells > 0 && row.padded_cells + 1 >= row.filled())
            || 2 * body.iter().map(|row| row.padded_cells).sum::<usize>() > later_cells.max(body.len());
        let names = if has_header { row.cells.clone() } else { vec![String::new(); row.cells.len()] };
        Some(Self {
            dialect: Dialect { is_padded, ..best.dialect },
            has_header,
            is_header_ambiguous: header.is_none(),
            has_totals: false,
            has_title: start + row.bytes.start > 0,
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

impl<'a> Candidate<'a> {
    fn new(first_bytes: &[u8], is_whole: bool, dialect: Dialect, rules: &'a InferenceRules) -> Self {
        let mut framing = Framing::new(Syntax::Csv(Dialect { is_padded: true, ..dialect }));
        let mut text = framing.push(first_bytes);
        text.extend(framing.finish().filter(|_| is_whole).unwrap_or_default());
        let (mut reader, mut record, mut rows) = (dialect.reader(&text), csv::ByteRecord::new(), Vec::new());
        let (mut end, mut follows_gap) = (0, false);
        while rows.len() < SAMPLE_ROWS && reader.read_byte_record(&mut record).unwrap_or(false) {
            let bytes = end..(reader.position().byte() as usize).min(first_bytes.len());
            let before = &text[end.saturating_sub(1)..];
            follows_gap |= end > 0 && [&b"\n\n"[..], b"\r\n\r", b"\r\r"].iter().any(|gap| before.starts_with(gap));
            end = bytes.end;
            let row = Row {
                cells: record.iter().map(|cell| String::from_utf8_lossy(cell).trim().to_owned()).collect(),
                padded_cells: record.iter().filter(|cell| (1..cell.len()).contains(&cell.trim_ascii().len())).count(),
                bytes,
                follows_gap,
            };
            follows_gap = row.filled() == 0 && (row.cells.len() > 1 || rows.is_empty());
            rows.extend((!follows_gap).then_some(row));
        }
        let sample = FirstRows { rules, rows };
        let first =
            sample.title_rows(dialect.delimiter == b',').filter(|_| rules.given.skip_rows.is_none()).unwrap_or(0);
        Self { dialect, sample, first }
    }

    /// Ranks the delimiters; greater is likelier. In order: it is credible, it gives several columns, the share of rows
    /// that fit, few title rows, many typed columns.
    fn score(&self) -> impl Ord + use<> {
        let body = self.sample.rows.get(self.first..).unwrap_or_default();
        let width = body.first().map_or(0, |row| row.cells.len());
        let fitting =
            body.iter().filter(|row| row.filled_width() <= width && row.cells.len() >= body[0].filled_width()).count();
        let typed = if body.is_empty() { 0 } else { self.sample.typed_columns(self.first).count() };
        // Any text has spaces, so a space is credible only for a regular table of mostly typed columns.
        let is_one_value = |row: &Row| self.sample.rules.is_typed(&row.cells.join(" "));
        let is_credible = self.dialect.delimiter != b' '
            || (fitting == body.len()
                && self.first == 0
                && width > 2
                && 2 * typed > width
                && !body.iter().any(is_one_value));
        (is_credible, width > 1, 1000 * fitting / body.len().max(1), Reverse(self.first), typed)
    }
}
