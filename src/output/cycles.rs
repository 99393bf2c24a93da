//! Emits the cross product of a [`Rectangle`] as slices of a few arrays, with no copy for each batch.
//!
//! Take `p` probes and `r` indexed rows, where `p` and `r` are coprime. By the Chinese remainder theorem, as `n` counts
//! up to `p * r`, probe `n % p` and row `n % r` go through every pair once:
//!
//! ```text
//! n       0 1 2 3 4 5
//! probe   A B A B A B      p = 2
//! row     x y z x y z      r = 3
//! ```
//!
//! In this order every output column is periodic. So it is written once, for the length of a batch plus one period, and
//! that array is called a *cycle*. The batch that starts at pair `n` is the slice of it from `n % period`.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::common::Result;

use super::assemble::Sources;
use super::kernels;
use super::rectangles::Rectangle;
use crate::algorithm::probe::matches::Run;
use crate::column_mapping::ColumnMapping;

/// The output columns of a rectangle, from which the batches of each of its strips are sliced.
pub struct Cycles<'a> {
    mapping: &'a ColumnMapping,
    batch_size: usize,
    probes: usize,
    columns: Vec<Cycle>,
}

enum Cycle {
    /// The probes' values, repeated. All strips share this cycle.
    Probing(ArrayRef),
    /// The whole column, from which a cycle is copied for each strip.
    Indexed(ArrayRef),
}

impl<'a> Cycles<'a> {
    pub fn new(mapping: &'a ColumnMapping, sources: &Sources, rectangle: &Rectangle) -> Result<Self> {
        let (probes, batch_size) = (rectangle.probes.len(), sources.batch_size);
        let rows = UInt32Array::from(rectangle.probes.repeat(batch_size.div_ceil(probes) + 1));
        let rows = rows.slice(0, batch_size + probes);
        let cycle = |position| {
            let (side, index) = mapping.source_of(position)?;
            let column = sources.columns[side].get(index)?;
            Ok(match side == sources.indexed {
                true => Cycle::Indexed(Arc::clone(column)),
                false => Cycle::Probing(kernels::take_detached(column, &rows)?),
            })
        };
        Ok(Self { mapping, batch_size, probes, columns: (0..mapping.columns.len()).map(cycle).collect::<Result<_>>()? })
    }

    /// The batches for all pairs of a probe and a row of `strip`, which must be one of [`Rectangle::strips`].
    pub fn batches(&self, strip: &Range<u32>) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<'_, 'a>> {
        let (rows, pairs) = (strip.len(), self.probes * strip.len());
        let len = pairs.min(self.batch_size + rows);
        let period_at = |first: usize| Run { probe: 0, start: strip.start, len: rows.min(len - first) as u32 };
        let periods = Vec::from_iter((0..len).step_by(rows).map(period_at));
        let with_period = |cycle: &Cycle| match cycle {
            Cycle::Probing(values) => Ok((Arc::clone(values), self.probes)),
            Cycle::Indexed(column) => Ok((kernels::copy_runs(column, &periods, len)?, rows)),
        };
        let cycles = self.columns.iter().map(with_period).collect::<Result<Vec<_>>>()?;
        Ok((0..pairs).step_by(self.batch_size).map(move |first| {
            let len = self.batch_size.min(pairs - first);
            self.mapping.batch(cycles.iter().map(|(values, period)| values.slice(first % period, len)).collect(), len)
        }))
    }
}
