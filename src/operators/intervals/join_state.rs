//! The state of one side of an interval join: its rows that may still find a match.

use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::Accumulator;

use super::event_time::EventTime;
use crate::operators::batches::source::{should_merge, sliced_size};
use crate::operators::join::emit::marks::to_bits;
use crate::output::kernels::detach_all;

/// Buffered rows, in arrival order.
#[derive(Default)]
pub struct JoinState {
    /// No batch is empty.
    pub batches: Vec<RecordBatch>,
    /// For each row, whether it has matched so far.
    pub match_flags: Vec<bool>,
}

impl JoinState {
    /// The state for newly arrived rows, none of which has matched.
    pub fn of(batches: Vec<RecordBatch>) -> Result<Self> {
        let mut state = Self::default();
        state.append(Self { match_flags: vec![false; batches.iter().map(RecordBatch::num_rows).sum()], batches })?;
        Ok(state)
    }

    pub fn rows(&self) -> usize {
        self.match_flags.len()
    }

    /// Adds rows at the end, and merges small batches.
    pub fn append(&mut self, mut later: Self) -> Result<()> {
        self.match_flags.append(&mut later.match_flags);
        for batch in later.batches {
            let mut parts = vec![batch];
            while let Some(earlier) = self.batches.pop_if(|earlier| should_merge(earlier, &parts)) {
                parts.insert(0, earlier);
            }
            self.batches.push(concat_batches(parts[0].schema_ref(), &parts)?);
        }
        Ok(())
    }

    /// Removes the rows that `is_done` picks, given a batch and its match flags. Returns them with their flags.
    pub fn remove(
        &mut self,
        is_done: impl Fn(&RecordBatch, &BooleanBuffer) -> Result<BooleanBuffer>,
    ) -> Result<Vec<(RecordBatch, BooleanBuffer)>> {
        let (Self { batches, match_flags }, mut removed) = (std::mem::take(self), Vec::new());
        let mut match_flags = &match_flags[..];
        for batch in batches {
            let batch_flags = match_flags.split_off(..batch.num_rows()).unwrap_or_default();
            let done = is_done(&batch, &to_bits(batch_flags))?;
            let part = |rows: BooleanBuffer| -> Result<_> {
                let match_flags: Vec<_> = rows.set_indices().map(|row| batch_flags[row]).collect();
                Ok((filter_record_batch(&batch, &BooleanArray::new(rows, None))?, match_flags))
            };
            let (kept, kept_flags) = part(!&done)?;
            if kept.num_rows() < batch.num_rows() {
                removed.push(part(done).map(|(rows, match_flags)| (rows, to_bits(&match_flags)))?);
            }
            if kept.num_rows() > 0 {
                self.append(Self { batches: vec![detach_all(kept)?], match_flags: kept_flags })?;
            }
        }
        Ok(removed)
    }

    /// The earliest of `watermark` and the event times of these rows. This is the watermark of the join's output, in
    /// which any buffered row may still appear.
    pub fn earliest(&self, event_time: &EventTime, watermark: &ScalarValue) -> Result<ScalarValue> {
        let mut earliest: Box<dyn Accumulator> = match event_time.descending {
            true => Box::new(MaxAccumulator::try_new(&watermark.data_type())?),
            false => Box::new(MinAccumulator::try_new(&watermark.data_type())?),
        };
        earliest.update_batch(&[watermark.to_array()?])?;
        self.batches
            .iter()
            .try_for_each(|batch| earliest.update_batch(&[batch.column(event_time.column.index()).clone()]))?;
        earliest.evaluate()
    }

    pub fn memory_size(&self) -> usize {
        self.batches.iter().map(sliced_size).sum::<usize>() + self.match_flags.len()
    }
}
