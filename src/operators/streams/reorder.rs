//! Finds the late rows of a stream that is ordered up to a delay, and puts the others in order.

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

/// That no row comes more than `delay` after one that is later in `column`.
#[derive(Debug, Clone)]
pub struct Watermark {
    pub column: usize,
    /// It can be taken from the column.
    pub delay: ScalarValue,
    pub drops_late_rows: bool,
}

pub struct LateRows {
    watermark: Watermark,
    /// The greatest value so far.
    latest: Option<ArrayRef>,
}

impl LateRows {
    pub fn new(watermark: Watermark) -> Self {
        Self { watermark, latest: None }
    }

    /// The rows that are in time. Unless the others are dropped, these end before the first, for which there is an error.
    pub fn screen(&mut self, batch: &RecordBatch) -> Result<(RecordBatch, Option<DataFusionError>)> {
        let Watermark { column, delay, drops_late_rows } = &self.watermark;
        let own = normalize_float_zero(batch.column(*column));
        let values = concat(&Vec::from_iter(self.latest.iter().chain([&own]).map(AsRef::as_ref)))?;
        let (first, floors) = (values.len() - own.len(), floors_of(&values, delay)?);
        let [by_value, by_floor] =
            [&values, &floors].map(|other| make_comparator(&values, other, SortOptions::default()));
        let (by_value, by_floor) = (by_value?, by_floor?);
        let floats = values.data_type().is_floating().then(|| cast(&values, &DataType::Float64)).transpose()?;
        let is_nan = |row| floats.as_ref().is_some_and(|own| own.as_primitive::<Float64Type>().value(row).is_nan());

        let (mut latest, mut in_time, mut error) = ((first > 0).then_some(0), vec![false; own.len()], None);
        for row in first..values.len() {
            if values.is_valid(row) && !is_nan(row) && latest.is_none_or(|latest| by_floor(row, latest).is_ge()) {
                in_time[row - first] = true;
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
        Ok((filter_record_batch(batch, &BooleanArray::from(in_time))?, error))
    }

    /// The least value that a row may still have; `None` if that is any of its type.
    pub fn floor(&self) -> Option<ScalarValue> {
        let floor = floors_of(self.latest.as_ref()?, &self.watermark.delay).ok()?;
        ScalarValue::try_from_array(&floor, 0).ok().filter(|floor| !floor.is_null())
    }
}

/// Each value less the delay; NULL where that is below its type's range.
fn floors_of(values: &ArrayRef, delay: &ScalarValue) -> Result<ArrayRef> {
    let delay = delay.to_scalar()?;
    let floors = |values: &ArrayRef| cast(&sub(values, &delay)?, values.data_type());
    floors(values).or_else(|_| {
        let floor = |row| floors(&values.slice(row, 1)).unwrap_or_else(|_| new_null_array(values.data_type(), 1));
        let each = Vec::from_iter((0..values.len()).map(floor));
        Ok(concat(&Vec::from_iter(each.iter().map(AsRef::as_ref)))?)
    })
}

/// Rows that wait for the floor to reach them.
pub struct Reorder {
    column: usize,
    /// Each is sorted, and not empty.
    batches: Vec<RecordBatch>,
}

impl Reorder {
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

    /// The rows up to `floor` in order, or without one, all.
    pub fn take(&mut self, floor: Option<&ScalarValue>) -> Result<Option<RecordBatch>> {
        let (floor, mut parts) = (floor.map(ScalarValue::to_scalar).transpose()?, Vec::new());
        for batch in &mut self.batches {
            let due = |rows| {
                floor.as_ref().map_or(Ok(rows), |floor| {
                    lt_eq(&batch.column(self.column).slice(0, rows), floor).map(|due| due.true_count())
                })
            };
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
