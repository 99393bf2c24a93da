//! Turns the text of complete rows into batches.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::{csv, json};

use super::framing::Format;

type Result<T> = std::result::Result<T, ArrowError>;

pub struct Rows {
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

impl Rows {
    /// `is_at_start` says whether the text will be the first of its stream.
    pub fn new(schema: &SchemaRef, format: Format, batch_size: usize, is_at_start: bool) -> Result<Self> {
        let expects_header = is_at_start && matches!(format, Format::Csv { has_header: true, .. });
        let decoder = match format {
            Format::Csv { delimiter, .. } => {
                let builder = csv::ReaderBuilder::new(Arc::clone(schema)).with_delimiter(delimiter);
                Decoder::Csv(Box::new(builder.with_header(expects_header).with_batch_size(batch_size).build_decoder()))
            }
            Format::Json => {
                let builder = json::ReaderBuilder::new(Arc::clone(schema)).with_batch_size(batch_size);
                Decoder::Json(Box::new(builder.build_decoder()?))
            }
        };
        Ok(Self { schema: Arc::clone(schema), format, decoder, expects_header })
    }

    /// With an error, `batches` gets the rows before the one that is malformed.
    pub fn decode(&mut self, text: &[u8], batches: &mut Vec<RecordBatch>) -> Result<()> {
        let has_header = std::mem::take(&mut self.expects_header);
        // The JSON decoder gives out no rows while it is within one, as it may be after the last line.
        let last_line =
            matches!(self.format, Format::Json).then(|| text.trim_ascii_end().iter().rposition(|&byte| byte == b'\n'));
        let (most, last) = text.split_at(last_line.flatten().unwrap_or(0));
        [most, last].into_iter().try_for_each(|part| self.decode_all(part, batches)).inspect_err(|_| {
            batches.clear();
            drop(
                Self::new(&self.schema, self.format, 1, has_header).map(|mut singly| singly.decode_all(text, batches)),
            );
        })
    }

    /// Fails if the stream has ended within a row.
    pub fn finish(self) -> Result<()> {
        match self.decoder {
            Decoder::Csv(_) => Ok(()),
            Decoder::Json(mut decoder) => decoder.flush().map(drop),
        }
    }

    fn decode_all(&mut self, mut text: &[u8], batches: &mut Vec<RecordBatch>) -> Result<()> {
        while !text.is_empty() {
            let (read, batch) = match &mut self.decoder {
                Decoder::Csv(decoder) => (decoder.decode(text)?, decoder.flush()?),
                Decoder::Json(decoder) => {
                    (decoder.decode(text)?, if decoder.has_partial_record() { None } else { decoder.flush()? })
                }
            };
            text = &text[read..];
            batches.extend(batch);
        }
        Ok(())
    }
}
