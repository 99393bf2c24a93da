//! Generates the watermark of an out-of-order stream, finds its late rows, and sorts the others.
//!
//! This is a bounded-out-of-orderness watermark: the greatest value so far, minus a fixed delay. A row below the
//! watermark is *late*. The other rows can wait in a reorder buffer until the watermark reaches them. With a delay of
//! 2, and one row in each batch:
//!
//! ```text
//! arrives   watermark   emitted   buffer
//!    5          3                 5
//!    3          3          3      5
//!    8          6          5      8
//!    4          6                 8        4 is late: it is dropped, or ends the query
//!    7          6                 7 8
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, make_comparator, new_null_array};
use arrow::compute::kernels::cmp::lt_eq;
use arrow::compute::kernels::numeric::sub;
use arrow::compute::{
    SortOptions, cast, concat, concat_batches, filter_record_batch, sort_to_indices, take_record_batch,
};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err};

use super::order_check::show;
use crate::compat::version::normalize_float_zero;
use crate::operators::batches::source::should_merge;

/// The declaration of a watermark: no row lies more than `delay` behind the greatest earlier value of `column`.
#[derive(Debug, Clone)]
pub struct WatermarkSpec {
    pub column: usize,
    /// Of a type that can be subtracted from the column.
    pub delay: ScalarValue,
    /// If false, a late row is an error.
    pub drops_late_rows: bool,
}

/// Advances the watermark row by row, so that lateness does not depend on where batches end.
pub struct WatermarkGenerator {
    spec: WatermarkSpec,
    /// The greatest value so far.
    latest: Option<ArrayRef>,
}

impl WatermarkGenerator {
    pub fn new(spec: WatermarkSpec) -> Self {
        Self { spec, latest: None }
    }

    /// Returns the rows that are on time. A NULL or NaN counts as late.
    ///
    /// Unless late rows are dropped, the result ends before the first late row, and comes with the error for it.
    pub fn remove_late_rows(&mut self, batch: &RecordBatch) -> Result<(RecordBatch, Option<DataFusionError>)> {
        let WatermarkSpec { column, delay, drops_late_rows } = &self.spec;
        let arrived = normalize_float_zero(batch.column(*column));
        // The greatest value of earlier batches goes in front, so that one comparator covers it and the new rows.
        let values = concat(&Vec::from_iter(self.latest.iter().chain([&arrived]).map(AsRef::as_ref)))?;
        let (first_new, watermarks) = (values.len() - arrived.len(), minus_delay(&values, delay)?);
        let [by_value, by_watermark] =
            [&values, &watermarks].map(|other| make_comparator(&values, other, SortOptions::default()));
        let (by_value, by_watermark) = (by_value?, by_watermark?);
        let floats = values.data_type().is_floating().then(|| cast(&values, &DataType::Float64)).transpose()?;
        let is_nan =
            |row| floats.as_ref().is_some_and(|floats| floats.as_primitive::<Float64Type>().value(row).is_nan());

        let (mut latest, mut on_time, mut error) = ((first_new > 0).then_some(0), vec![false; arrived.len()], None);
        for row in first_new..values.len() {
            if values.is_valid(row) && !is_nan(row) && latest.is_none_or(|latest| by_watermark(row, latest).is_ge()) {
                on_time[row - first_new] = true;
                latest = latest.filter(|&latest| by_value(latest, row).is_ge()).or(Some(row));
            } else if !drops_late_rows {
                let (name, value) = (batch.schema_ref().field(*column).name(), show(&values, row)?);
                let after = latest.map_or(Ok("the start".to_owned()), |latest| show(&values, latest))?;
                error = Some(exec_datafusion_err!(
                    "a stream is declared to be in order of {name} up to a delay of {}, but {value} came after {after}. \
                     Declare a longer delay, or drop late rows: watermark(input, {name}, delay, 'drop')",
                    show(&delay.to_array()?, 0)?
                ));
                break;
            }
        }
        self.latest = latest.map(|row| values.slice(row, 1));
        Ok((filter_record_batch(batch, &BooleanArray::from(on_time))?, error))
    }

    /// The least value that a row may still have. `None` before the first row, or if it is below the type's range.
    pub fn watermark(&self) -> Option<ScalarValue> {
        let watermark = minus_delay(self.latest.as_ref()?, &self.spec.delay).ok()?;
        ScalarValue::try_from_array(&watermark, 0).ok().filter(|watermark| !watermark.is_null())
    }
}

/// Subtracts the delay from each value. Gives NULL where the result is below the range of the type.
fn minus_delay(values: &ArrayRef, delay: &ScalarValue) -> Result<ArrayRef> {
    let delay = delay.to_scalar()?;
    let watermarks = |values: &ArrayRef| cast(&sub(values, &delay)?, values.data_type());
    watermarks(values).or_else(|_| {
        let watermark =
            |row| watermarks(&values.slice(row, 1)).unwrap_or_else(|_| new_null_array(values.data_type(), 1));
        let each = Vec::from_iter((0..values.len()).map(watermark));
        Ok(concat(&Vec::from_iter(each.iter().map(AsRef::as_ref)))?)
    })
}

/// Rows that wait for the watermark to reach them.
pub struct ReorderBuffer {
    column: usize,
    /// Each batch is sorted by the column, and not empty.
    batches: Vec<RecordBatch>,
}

impl ReorderBuffer {
    pub fn new(column: usize) -> Self {
        Self { column, batches: Vec::new() }
    }

    pub fn add(&mut self, batch: RecordBatch) -> Result<()> {
        let mut parts = vec![batch];
        while let Some(earlier) = self.batches.pop_if(|earlier| should_merge(earlier, &parts)) {
            parts.push(earlier);
        }
        self.batches.extend(self.sorted(&parts)?);
        Ok(())
    }

    /// Removes the rows up to and including `watermark`, and returns them in order. `None` takes all rows.
    pub fn take(&mut self, watermark: Option<&ScalarValue>) -> Result<Option<RecordBatch>> {
        let (watermark, mut parts) = (watermark.map(ScalarValue::to_scalar).transpose()?, Vec::new());
        for batch in &mut self.batches {
            let due = |rows| {
                watermark.as_ref().map_or(Ok(rows), |watermark| {
                    lt_eq(&batch.column(self.column).slice(0, rows), watermark).map(|due| due.true_count())
                })
            };
            // The batch is sorted, so no row is due unless its first one is.
            if due(1)? > 0 {
                let rows = due(batch.num_rows())?;
                parts.push(batch.slice(0, rows));
                *batch = batch.slice(rows, batch.num_rows() - rows);
            }
        }
        self.batches.retain(|batch| batch.num_rows() > 0);
        self.sorted(&parts)
    }

    pub fn memory_size(&self) -> usize {
        self.batches.iter().map(get_record_batch_memory_size).sum()
    }

    fn sorted(&self, parts: &[RecordBatch]) -> Result<Option<RecordBatch>> {
        let Some(first) = parts.iter().find(|part| part.num_rows() > 0) else { return Ok(None) };
        let rows = concat_batches(&Arc::clone(first.schema_ref()), parts)?;
        Ok(Some(take_record_batch(&rows, &sort_to_indices(rows.column(self.column), None, None)?)?))
    }
}
