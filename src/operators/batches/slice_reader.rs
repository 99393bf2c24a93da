//! Reads a stream in batches of a bounded size, and takes back those that turn out not to be wanted yet.

use std::collections::VecDeque;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::source::{replay, slices};

pub struct SliceReader {
    schema: SchemaRef,
    /// `None` once it has ended.
    input: Option<SendableRecordBatchStream>,
    unread: VecDeque<RecordBatch>,
    most_rows: usize,
}

impl SliceReader {
    pub fn new(input: SendableRecordBatchStream, most_rows: usize) -> Self {
        Self { schema: input.schema(), input: Some(input), unread: VecDeque::new(), most_rows }
    }

    /// The next batch, which is not empty. No row is lost if the future is dropped.
    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        while let (true, Some(input)) = (self.unread.is_empty(), &mut self.input) {
            match input.try_next().await? {
                Some(batch) if (1..=self.most_rows).contains(&batch.num_rows()) => return Ok(Some(batch)),
                Some(batch) => self.unread.extend(slices(batch, self.most_rows)),
                None => self.input = None,
            }
        }
        Ok(self.unread.pop_front())
    }

    /// Makes `batches` the next to be read.
    pub fn put_back(&mut self, batches: impl IntoIterator<Item = RecordBatch, IntoIter: DoubleEndedIterator>) {
        batches.into_iter().rev().for_each(|batch| self.unread.push_front(batch));
    }

    /// Whether it is known that no rows are left.
    pub fn has_ended(&self) -> bool {
        self.input.is_none() && self.unread.is_empty()
    }

    /// The rows that are left, unless it is known that there are none.
    pub fn into_rest(self) -> Option<SendableRecordBatchStream> {
        (!self.has_ended()).then(|| replay(&self.schema, self.unread.into(), self.input))
    }
}
