//! How a CSV file marks its fields.

use datafusion::config::CsvOptions;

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
}

impl Dialect {
    pub fn new(options: &CsvOptions) -> Self {
        let CsvOptions { delimiter, quote, escape, comment, terminator, .. } = *options;
        Self { delimiter, quote, escape, comment, terminator, is_padded: false }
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
}
