//! What a shortcut has found out about the matches of some outer rows, ready to be added to their accumulators.

use arrow::array::{ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use datafusion::common::Result;

pub struct Contribution {
    /// The outer rows that `content` has a row for.
    pub rows: BooleanBuffer,
    pub content: Content,
    /// The outer rows on which the shortcut might not give what DataFusion does. Their matches have to be listed.
    pub declined: BooleanBuffer,
}

pub enum Content {
    /// The columns of the function's partial state.
    States(Vec<ArrayRef>),
    /// Arguments of the function that stand for all the matches, such as the greatest one for `max`.
    Values(Vec<ArrayRef>),
}

impl Contribution {
    /// One that declines no row.
    pub fn new(rows: BooleanBuffer, content: Content) -> Self {
        Self { declined: BooleanBuffer::new_unset(rows.len()), rows, content }
    }

    /// Drops the content for the rows that are set in `dropped`.
    pub fn without(mut self, dropped: &BooleanBuffer) -> Result<Self> {
        if (&self.rows & dropped).count_set_bits() > 0 {
            let kept = BooleanArray::from_iter(self.rows.set_indices().map(|row| !dropped.value(row)));
            let (Content::States(columns) | Content::Values(columns)) = &mut self.content;
            *columns = columns.iter().map(|column| filter(column, &kept)).collect::<Result<_, _>>()?;
            self.rows = &self.rows & &!dropped;
        }
        Ok(self)
    }
}
