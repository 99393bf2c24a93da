//! Parses CSV rows: into columns of text for a scan, and into evidence for type inference.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringBuilder};
use csv::StringRecord;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::csv_comments::is_track_line;
use super::csv_layout::CsvLayout;
use super::inference_pass::RowObserver;
use crate::files::columns::evidence::{InferenceRules, TypeEvidence};
use crate::files::given_options::GivenOptions;
use crate::files::text::dialect::Spacing;
use crate::files::text::text_file::{Block, TextFile};

/// Calls `visit` with up to `rows` records from the offset `from`, each with a function that names its line.
///
/// Returns the offset after them, and their number. A row with too few or too many fields is an error.
fn read(
    (file, layout, given): (&TextFile, &CsvLayout, &GivenOptions),
    block: &Block,
    from: usize,
    rows: usize,
    mut visit: impl FnMut(&StringRecord, &dyn Fn() -> String),
) -> Result<(usize, usize)> {
    let (mut reader, mut record, width) =
        (layout.dialect.reader(&block.text[from..]), StringRecord::new(), layout.names.len());
    for count in 0..rows {
        let start = from + reader.position().byte() as usize;
        let place =
            || file.place(block, start + block.text[start..].iter().take_while(|byte| b"\r\n".contains(byte)).count());
        if !reader.read_record(&mut record).map_err(|_| exec_datafusion_err!("{} is not UTF-8", place()))? {
            return Ok((block.text.len(), count));
        }
        if layout.dialect.spacing != Spacing::One {
            record = layout.dialect.aligned(&record).into();
        }
        if layout.is_genomic && record.len() == 1 && is_track_line(record[0].as_bytes()) {
            record.clear();
        }
        if swallows_rows(&record, layout) {
            return exec_err!(
                "{} is ambiguous: it can start a value of several lines, or have a quote that is ordinary text.\n\
                 Set 'format.quote' to '\"' or ''",
                place()
            );
        }
        let is_short = record.len() < layout.named && given.csv.truncated_rows != Some(true);
        if (is_short && !is_empty(&record, width)) || record.iter().skip(width).any(|cell| !cell.trim().is_empty()) {
            let advice = match is_short {
                true => "To fill such rows with NULL, set 'format.truncated_rows' 'true'",
                false => {
                    "Put quotes around a value that holds the separator, or set 'format.delimiter' or 'format.skip_rows'"
                }
            };
            let (text, cells) =
                (Vec::from_iter(&record).join(&char::from(layout.dialect.delimiter).to_string()), record.len());
            return exec_err!("{} has {cells} fields instead of {}: {text:.60}\n{advice}", place(), layout.named);
        }
        visit(&record, &place);
    }
    Ok((from + reader.position().byte() as usize, rows))
}

/// Whether a quoted value between tabs has line breaks, and each of its lines would also be a complete row.
fn swallows_rows(record: &StringRecord, layout: &CsvLayout) -> bool {
    let has_rows = || {
        let text = Vec::from_iter(record).join("\t");
        text.lines().all(|line| line.split('\t').count() == layout.names.len())
    };
    layout.dialect.may_have_bare_quotes() && record.len() > 1 && record.as_slice().contains('\n') && has_rows()
}

/// Whether a row has no value, and is left out. In a file of one column, such a row counts as data.
fn is_empty(record: &StringRecord, width: usize) -> bool {
    width > 1 && record.iter().all(|cell| cell.trim().is_empty())
}

fn is_total(record: &StringRecord) -> bool {
    let label = record.get(0).unwrap_or_default().trim().trim_end_matches(':');
    record.len() > 1
        && ["total", "totals", "grand total", "subtotal", "sum"].iter().any(|word| word.eq_ignore_ascii_case(label))
}

/// Parses `block`. Returns the text of `columns`, with NULL for an empty field, and the number of rows.
pub fn csv_columns(
    source: (&TextFile, &CsvLayout, &GivenOptions),
    block: &Block,
    columns: &[usize],
) -> Result<(Vec<ArrayRef>, usize)> {
    let (mut texts, mut rows) = (Vec::from_iter(columns.iter().map(|_| StringBuilder::new())), 0);
    read(source, block, 0, usize::MAX, |record, _| {
        if !(is_empty(record, source.1.names.len()) || (source.1.has_totals && is_total(record))) {
            for (texts, &column) in texts.iter_mut().zip(columns) {
                texts.append_option(record.get(column).filter(|cell| !cell.is_empty()));
            }
            rows += 1;
        }
    })?;
    Ok((texts.iter_mut().map(|texts| Arc::new(texts.finish()) as ArrayRef).collect(), rows))
}

/// Accumulates the evidence of all CSV files of a table, and the irregularities that DataFusion's reader has to know
/// of.
#[derive(Clone)]
pub struct CsvObserver<'a> {
    pub rules: &'a InferenceRules,
    /// The layout of the file that is being read.
    pub layout: CsvLayout,
    pub columns: Vec<TypeEvidence>,
    pub has_empty_rows: bool,
    /// Whether a row has more or fewer delimiters at its end than the header.
    pub has_ragged_rows: bool,
    /// Whether a quoted value holds a line break.
    pub has_line_breaks: bool,
    pub has_totals: bool,
    /// Whether rows such as `Total,5` are left out, on the assumption that the first column has numbers or dates.
    expects_totals: bool,
}

impl<'a> CsvObserver<'a> {
    pub fn new(rules: &'a InferenceRules, layout: CsvLayout, expects_totals: bool) -> Self {
        let columns = vec![TypeEvidence::new(rules); layout.names.len()];
        Self {
            rules,
            layout,
            columns,
            has_empty_rows: false,
            has_ragged_rows: false,
            has_line_breaks: false,
            has_totals: false,
            expects_totals,
        }
    }
}

impl RowObserver for CsvObserver<'_> {
    fn pattern(&self) -> Option<String> {
        let dialect = Some(self.layout.dialect)
            .filter(|dialect| dialect.terminator.is_none() && dialect.spacing == Spacing::One)?;
        let [delimiter, quote, escape] = [dialect.delimiter, dialect.quote, dialect.escape.unwrap_or(dialect.quote)]
            .map(|byte| format!(r"\x{byte:02x}"));
        let breaks = if self.has_line_breaks { "" } else { r"\r\n" };
        let field = |(position, column): (usize, &TypeEvidence)| {
            // Until an empty row has been seen, one must not match. So a row with a blank first value is parsed.
            let must_be_filled = position == 0 && !self.has_empty_rows && self.columns.len() > 1;
            let (blank, count) = if must_be_filled { (r" \t", "") } else { ("", "?") };
            let patterns = match column.patterns() {
                Some(mut patterns) => {
                    patterns.retain(|pattern| !must_be_filled || !matches!(pattern.as_str(), "" | " *(?:) *"));
                    // UTF-8 never has the byte 0xff, so this matches no value.
                    let values = if patterns.is_empty() { r"\xff".to_owned() } else { patterns.join("|") };
                    format!("{values}|{quote}(?:{values}){count}{quote}")
                }
                None => format!(
                    r"[^{quote}{delimiter}\r\n{blank}][^{delimiter}\r\n]*|{quote}(?:[^{quote}{escape}{breaks}{blank}]|{quote}{quote}){count}(?:[^{quote}{escape}{breaks}]|{quote}{quote})*{quote}"
                ),
            };
            format!("(?:{patterns}){count}")
        };
        let fields = Vec::from_iter(self.columns.iter().enumerate().map(field)).join(&delimiter);
        Some(format!(r"{fields}{}[\r\n]+", if self.has_ragged_rows { format!("{delimiter}*") } else { String::new() }))
    }

    fn observe(&mut self, file: &TextFile, block: &Block, from: usize, rows: usize) -> Result<(usize, usize)> {
        let Self {
            rules,
            layout,
            columns,
            has_empty_rows,
            has_ragged_rows,
            has_line_breaks,
            has_totals,
            expects_totals,
        } = self;
        let (end, rows) = read((file, layout, &rules.given), block, from, rows, |record, place| {
            if is_empty(record, columns.len()) {
                *has_empty_rows = true;
                return;
            }
            if *expects_totals && columns[0].first_text.is_none() && columns[0].seen > 0 && is_total(record) {
                *has_totals = true;
                return;
            }
            *has_ragged_rows |= record.len() != columns.len();
            *has_line_breaks |= memchr::memchr2(b'\n', b'\r', record.as_slice().as_bytes()).is_some();
            for (column, cell) in columns.iter_mut().zip(record).filter(|(_, cell)| !cell.is_empty()) {
                column.observe(cell, rules, place);
            }
        })?;
        Ok((end + block.text[end..].iter().take_while(|&&byte| layout.dialect.ends_row(byte)).count(), rows))
    }
}
