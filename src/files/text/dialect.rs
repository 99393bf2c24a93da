//! How a CSV file marks its fields.

use datafusion::config::CsvOptions;

/// The quote of a file in which quotation marks are ordinary characters. No text has this byte.
pub const NO_QUOTE: u8 = 0;

/// How many delimiters in a row separate two fields. More than one are for columns that are aligned with spaces.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Spacing {
    One,
    OneOrMore,
    /// A value may then have single spaces, as `New York` does.
    TwoOrMore,
}

/// The special characters of a CSV file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Dialect {
    pub delimiter: u8,
    pub quote: u8,
    pub escape: Option<u8>,
    pub comment: Option<u8>,
    /// The byte that ends a row. `None` accepts CR, LF and CRLF.
    pub terminator: Option<u8>,
    /// Whether spaces around a value are no part of it.
    pub is_padded: bool,
    pub spacing: Spacing,
    /// Whether fields are known to be quoted: the user has said so, or the file starts with one that is.
    pub has_quoting: bool,
}

impl Dialect {
    pub fn new(options: &CsvOptions) -> Self {
        let CsvOptions { delimiter, quote, escape, comment, terminator, .. } = *options;
        Self {
            delimiter,
            quote,
            escape,
            comment,
            terminator,
            is_padded: false,
            spacing: Spacing::One,
            has_quoting: false,
        }
    }

    /// Whether a quote may yet turn out to be ordinary text, as it is for most programs that write tabs.
    pub fn may_have_bare_quotes(&self) -> bool {
        self.delimiter == b'\t' && self.quote != NO_QUOTE && !self.has_quoting
    }

    pub fn ends_row(&self, byte: u8) -> bool {
        self.terminator.map_or(matches!(byte, b'\n' | b'\r'), |terminator| terminator == byte)
    }

    /// A parser for `text`, which must be complete rows from `Framing`.
    pub fn reader<'a>(&self, text: &'a [u8]) -> csv::Reader<&'a [u8]> {
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(self.delimiter).quote(self.quote);
        builder.escape(self.escape).comment(self.comment);
        builder.terminator(self.terminator.map_or(csv::Terminator::CRLF, csv::Terminator::Any)).from_reader(text)
    }

    /// The fields of a row of aligned columns, from the `pieces` between each two delimiters.
    pub fn aligned<'a>(&self, pieces: impl IntoIterator<Item = &'a str>) -> Vec<String> {
        let (mut fields, mut is_open) = (Vec::<String>::new(), false);
        for piece in pieces {
            match fields.last_mut().filter(|_| is_open) {
                _ if piece.is_empty() => {}
                Some(field) => field.extend([" ", piece]),
                None => fields.push(piece.to_owned()),
            }
            is_open = self.spacing == Spacing::TwoOrMore && !piece.is_empty();
        }
        fields
    }

    /// The fields of a parsed row, trimmed.
    pub fn cells(&self, record: &csv::ByteRecord) -> Vec<String> {
        let pieces = Vec::from_iter(record.iter().map(|cell| String::from_utf8_lossy(cell).trim().to_owned()));
        if self.spacing == Spacing::One { pieces } else { self.aligned(pieces.iter().map(String::as_str)) }
    }

    /// The `cells` of up to `count` rows at the start of `text`. No line counts as a comment.
    pub fn first_rows(&self, text: &[u8], count: usize) -> Vec<Vec<String>> {
        let records = Self { comment: None, ..*self }.reader(text).into_byte_records().map_while(Result::ok);
        records.map(|record| self.cells(&record)).filter(|cells| !cells.is_empty()).take(count).collect()
    }
}
