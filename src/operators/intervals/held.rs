//! The rows of one stream that the other has yet to pass.

use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::Accumulator;

use super::clock::Clock;
use crate::operators::batches::source::{should_merge, sliced_size};
use crate::operators::join::emit::marks::to_bits;
use crate::output::kernels::detach_all;

#[derive(Default)]
pub struct Held {
    /// None is empty.
    pub batches: Vec<RecordBatch>,
    /// One for each row.
    pub marks: Vec<bool>,
}

impl Held {
    pub fn of(batches: Vec<RecordBatch>) -> Result<Self> {
        let mut held = Self::default();
        held.append(Self { marks: vec![false; batches.iter().map(RecordBatch::num_rows).sum()], batches })?;
        Ok(held)
    }

    pub fn rows(&self) -> usize {
        self.marks.len()
    }

    pub fn append(&mut self, mut later: Self) -> Result<()> {
        self.marks.append(&mut later.marks);
        for batch in later.batches {
            let mut parts = vec![batch];
            while let Some(earlier) = self.batches.pop_if(|earlier| should_merge(earlier, &parts)) {
                parts.insert(0, earlier);
            }
            self.batches.push(concat_batches(parts[0].schema_ref(), &parts)?);
        }
        Ok(())
    }

    /// Takes out the rows that `is_done` picks, given a batch and its marks. Returns them with their marks.
    pub fn remove(
        &mut self,
        is_done: impl Fn(&RecordBatch, &BooleanBuffer) -> Result<BooleanBuffer>,
    ) -> Result<Vec<(RecordBatch, BooleanBuffer)>> {
        let (Self { batches, marks }, mut removed) = (std::mem::take(self), Vec::new());
        let mut marks = &marks[..];
        for batch in batches {
            let own = marks.split_off(..batch.num_rows()).unwrap_or_default();
            let done = is_done(&batch, &to_bits(own))?;
            let part = |rows: BooleanBuffer| -> Result<_> {
                let marks: Vec<_> = rows.set_indices().map(|row| own[row]).collect();
                Ok((filter_record_batch(&batch, &BooleanArray::new(rows, None))?, marks))
            };
            let (kept, kept_marks) = part(!&done)?;
            if kept.num_rows() < batch.num_rows() {
                removed.push(part(done).map(|(rows, marks)| (rows, to_bits(&marks)))?);
            }
            if kept.num_rows() > 0 {
                self.append(Self { batches: vec![detach_all(kept)?], marks: kept_marks })?;
            }
        }
        Ok(removed)
    }

    /// The earliest of `floor` and these rows' values in the clock's column.
    pub fn earliest(&self, clock: &Clock, floor: &ScalarValue) -> Result<ScalarValue> {
        let mut earliest: Box<dyn Accumulator> = match clock.descending {
            true => Box::new(MaxAccumulator::try_new(&floor.data_type())?),
            false => Box::new(MinAccumulator::try_new(&floor.data_type())?),
        };
        earliest.update_batch(&[floor.to_array()?])?;
        self.batches
            .iter()
            .try_for_each(|batch| earliest.update_batch(&[batch.column(clock.column.index()).clone()]))?;
        earliest.evaluate()
    }

    pub fn memory_size(&self) -> usize {
        self.batches.iter().map(sliced_size).sum::<usize>() + self.marks.len()
    }
}
