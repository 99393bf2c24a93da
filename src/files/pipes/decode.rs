//! Turns the text of complete rows into batches.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::{csv, json};

use crate::files::formats::json_decoding::without_far_escapes;
use crate::files::text::dialect::Dialect;

type Result<T> = std::result::Result<T, ArrowError>;

/// The format of a pipe, as declared. Nothing is detected.
#[derive(Debug, Clone, Copy)]
pub enum Format {
    Csv { dialect: Dialect, has_header: bool },
    Json,
}

/// Arrow's push decoder for one scan, flushed after each portion of text.
pub struct RowDecoder {
    schema: SchemaRef,
    format: Format,
    decoder: Decoder,
    /// Whether the next text starts with a header.
    expects_header: bool,
}

enum Decoder {
    Csv(Box<csv::reader::Decoder>),
    Json(Box<json::reader::Decoder>),
}

impl RowDecoder {
    /// `is_at_start` says whether the text will be the first of its stream.
    pub fn new(schema: &SchemaRef, format: Format, batch_size: usize, is_at_start: bool) -> Result<Self> {
        let expects_header = is_at_start && matches!(format, Format::Csv { has_header: true, .. });
        let decoder = match format {
            Format::Csv { dialect, .. } => {
                let mut builder = csv::ReaderBuilder::new(Arc::clone(schema));
                builder = builder.with_delimiter(dialect.delimiter).with_quote(dialect.quote);
                builder = dialect.escape.into_iter().fold(builder, csv::ReaderBuilder::with_escape);
                builder = dialect.comment.into_iter().fold(builder, csv::ReaderBuilder::with_comment);
                builder = dialect.terminator.into_iter().fold(builder, csv::ReaderBuilder::with_terminator);
                Decoder::Csv(Box::new(builder.with_header(expects_header).with_batch_size(batch_size).build_decoder()))
            }
            Format::Json => {
                let builder = json::ReaderBuilder::new(Arc::clone(schema)).with_batch_size(batch_size);
                Decoder::Json(Box::new(builder.build_decoder()?))
            }
        };
        Ok(Self { schema: Arc::clone(schema), format, decoder, expects_header })
    }

    /// Appends the rows of `text` to `batches`. On an error it decodes again row by row, to keep all before the bad
    /// one.
    pub fn decode(&mut self, text: &[u8], batches: &mut Vec<RecordBatch>) -> Result<()> {
        let text = &*if matches!(self.format, Format::Json) { without_far_escapes(text) } else { text.into() };
        let has_header = std::mem::take(&mut self.expects_header);
        self.decode_all(text, batches).inspect_err(|_| {
            batches.clear();
            drop(
                Self::new(&self.schema, self.format, 1, has_header).map(|mut singly| singly.decode_all(text, batches)),
            );
        })
    }

    fn decode_all(&mut self, mut text: &[u8], batches: &mut Vec<RecordBatch>) -> Result<()> {
        while !text.is_empty() {
            let (read, batch) = match &mut self.decoder {
                Decoder::Csv(decoder) => (decoder.decode(text)?, decoder.flush()?),
                Decoder::Json(decoder) => (decoder.decode(text)?, decoder.flush()?),
            };
            text = &text[read..];
            batches.extend(batch);
        }
        Ok(())
    }
}
