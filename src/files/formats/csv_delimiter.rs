//! Detects the delimiter of a CSV file from its first rows.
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

use super::csv_comments::comment_bytes;
use super::csv_header::{FirstRows, Row};
use crate::files::columns::evidence::{InferenceRules, is_placeholder};
use crate::files::columns::numerals::is_number;
use crate::files::text::dialect::{Dialect, NO_QUOTE, Spacing};
use crate::files::text::framing::{Framing, Syntax};

/// The candidates. Of two with the same score, the earlier wins.
const DELIMITERS: [(u8, Spacing); 7] = [
    (b',', Spacing::One),
    (b'\t', Spacing::One),
    (b';', Spacing::One),
    (b'|', Spacing::One),
    (b' ', Spacing::One),
    (b' ', Spacing::TwoOrMore),
    (b' ', Spacing::OneOrMore),
];
const SAMPLE_ROWS: usize = 100;

/// The rows of the sample under one delimiter.
pub struct Candidate<'a> {
    pub dialect: Dialect,
    pub sample: FirstRows<'a>,
    /// The bytes of comments above the sample.
    pub comments: usize,
    /// Whether a field of the first row ends with another delimiter, so that spaces are only its padding.
    has_other_delimiter: bool,
    /// The index of the first row below any title.
    pub first: usize,
}

impl<'a> Candidate<'a> {
    /// The likeliest way to split `text`, with this `delimiter` if one is known. `CsvLayout::of` describes the rest.
    pub fn best(
        text: &[u8],
        is_whole: bool,
        delimiter: Option<u8>,
        dialect: Dialect,
        position: Option<usize>,
        rules: &'a InferenceRules,
    ) -> Option<Self> {
        // A delimiter that the text lacks gives a single column, as a comma or a tab would.
        let occurs = |candidate: &u8| b",\t".contains(candidate) || text.contains(candidate);
        let candidates = match delimiter {
            None => DELIMITERS.into_iter().filter(|(candidate, _)| occurs(candidate)).collect(),
            Some(b' ') => DELIMITERS[4..].to_vec(),
            Some(delimiter) => vec![(delimiter, Spacing::One)],
        };
        let candidate = |(delimiter, spacing)| {
            Self::new(text, is_whole, Dialect { delimiter, spacing, ..dialect }, position, rules)
        };
        candidates.into_iter().map(candidate).min_by_key(|candidate| Reverse(candidate.score()))
    }

    fn new(
        first_bytes: &[u8],
        is_whole: bool,
        dialect: Dialect,
        position: Option<usize>,
        rules: &'a InferenceRules,
    ) -> Self {
        let is_genomic = position.is_some();
        let is_detected = rules.given.skip_rows.is_none() && rules.given.csv.truncated_rows != Some(true);
        let comments = match is_detected || is_genomic {
            true => comment_bytes(first_bytes, &dialect, position, |cell| {
                rules.is_typed(cell) || (!cell.is_empty() && is_placeholder(cell))
            }),
            false => 0,
        };
        let (rest, mut framing) =
            (&first_bytes[comments..], Framing::new(Syntax::Csv(Dialect { is_padded: true, ..dialect })));
        let (mut text, last) = (framing.push(rest), framing.finish());
        let first_end = memchr::memchr2(b'\n', b'\r', &text).unwrap_or(0);
        let stray =
            framing.stray_quote().map(|quote| quote.offset).or((is_whole && last.is_none()).then_some(text.len()));
        let is_quoted = text.first() == Some(&dialect.quote) && stray.is_none_or(|offset| offset > first_end);
        let dialect = Dialect { has_quoting: rules.given.has_quote || is_quoted, ..dialect };
        if stray.is_some() && dialect.may_have_bare_quotes() {
            return Self::new(first_bytes, is_whole, Dialect { quote: NO_QUOTE, ..dialect }, position, rules);
        }
        text.extend(last.filter(|_| is_whole).unwrap_or_default());
        let (mut reader, mut record, mut rows) = (dialect.reader(&text), csv::ByteRecord::new(), Vec::new());
        let (mut end, mut follows_gap) = (0, false);
        while rows.len() < SAMPLE_ROWS && reader.read_byte_record(&mut record).unwrap_or(false) {
            let bytes = end..(reader.position().byte() as usize).min(rest.len());
            let before = &text[end.saturating_sub(1)..];
            follows_gap |= end > 0 && [&b"\n\n"[..], b"\r\n\r", b"\r\r"].iter().any(|gap| before.starts_with(gap));
            end = bytes.end;
            let (cells, line) = (dialect.cells(&record), String::from_utf8_lossy(text[bytes.clone()].trim_ascii_end()));
            let line = line.trim_start_matches(['\r', '\n']);
            let row = Row {
                last_offset: line.chars().count().saturating_sub(cells.last().map_or(0, |cell| cell.chars().count())),
                cells,
                has_runs: record.iter().any(<[u8]>::is_empty),
                padded_cells: record.iter().filter(|cell| (1..cell.len()).contains(&cell.trim_ascii().len())).count(),
                bytes,
                follows_gap,
            };
            follows_gap = row.filled() == 0 && (row.cells.len() != 1 || rows.is_empty());
            rows.extend((!follows_gap).then_some(row));
        }
        let first_row = dialect.reader(&text).into_byte_records().next().and_then(Result::ok).unwrap_or_default();
        let ends_with_delimiter = |cell: &[u8]| DELIMITERS[..4].iter().any(|(other, _)| cell.last() == Some(other));
        let has_other_delimiter = first_row.iter().any(ends_with_delimiter);
        let sample = FirstRows { rules, rows };
        let first = sample
            .title_rows(dialect.delimiter == b',')
            .filter(|_| rules.given.skip_rows.is_none() && !is_genomic)
            .unwrap_or(0);
        Self { dialect, sample, comments, has_other_delimiter, first }
    }

    /// Ranks the delimiters; greater is likelier. In order: it is credible, it gives several columns, the share of rows
    /// that fit, few title rows, no alignment, the share and the number of typed columns.
    fn score(&self) -> impl Ord + use<> {
        let body = self.sample.rows.get(self.first..).unwrap_or_default();
        let width = body.first().map_or(0, |row| row.cells.len());
        let fitting =
            body.iter().filter(|row| row.filled_width() <= width && row.cells.len() >= body[0].filled_width()).count();
        let typed = if body.is_empty() { 0 } else { self.sample.typed_columns(self.first).count() };
        let is_credible =
            self.dialect.delimiter != b' ' || (fitting == body.len() && self.are_spaces_credible(width, typed));
        let shares = [(fitting, body.len()), (typed, width)].map(|(part, whole)| 1000 * part / whole.max(1));
        (is_credible, width > 1, shares[0], Reverse(self.first), self.dialect.spacing == Spacing::One, shares[1], typed)
    }

    /// Any text has spaces, so they are credible only for a table of mostly typed columns, or one that is aligned.
    fn are_spaces_credible(&self, width: usize, typed: usize) -> bool {
        let (rows, rules) = (&self.sample.rows, self.sample.rules);
        // `3 Jan 2024` is one value. So is `3 120 450`, but only if all rows with digits can be read as such a number.
        let values = Vec::from_iter(rows.iter().map(|row| row.cells.join(" ")));
        let mut with_digits = values.iter().filter(|value| value.contains(|c: char| c.is_ascii_digit())).peekable();
        let is_one_column = values.iter().any(|value| rules.is_typed(value) && !is_number(value))
            || (with_digits.peek().is_some() && with_digits.all(|value| is_number(value)));
        let is_table = width > 2 && 2 * typed > width && !is_one_column;
        let is_aligned = rows.iter().all(|row| row.last_offset == rows[0].last_offset);
        self.first == 0
            && !self.has_other_delimiter
            && match self.dialect.spacing {
                // Two spaces in a row leave a field empty, as in a first row only the name of an index is.
                Spacing::One => {
                    is_table && rows[0].cells[..rows[0].filled_width()].iter().skip(1).all(|cell| !cell.is_empty())
                }
                _ if rows.iter().any(|row| row.cells.len() != width) => false,
                Spacing::TwoOrMore => width > 1 && (typed > 0 || (rows.len() > 2 && is_aligned)),
                Spacing::OneOrMore => is_table || (width > 1 && typed > 0 && rows[0].has_runs && !is_one_column),
            }
    }
}
