//! Numbers the distinct values of `GROUP BY` columns, and splits a sweep by those numbers.
//!
//! An aggregate that groups by columns of the indexed side needs a result for each probe and each group, and so one
//! sweep for each group. They are made by divide and conquer:
//!
//! ```text
//! column     "x" "y" "x" NULL "z"
//! id          0   1   0   2    3         dense, in no particular order
//! split      ids 0..4  ->  0..2 and 2..4  ->  one sweep for each id
//! ```

use std::ops::Range;

use arrow::array::{Array, ArrayRef};

use super::sweep::Sweep;
use crate::algorithm::Result;
use crate::algorithm::encode::equality_groups::EqualityGroups;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::threads::Threads;

/// An id for each row, which is equal for rows that agree in all of some columns. NULL is a value like any other.
#[derive(Debug)]
pub struct GroupByIds {
    /// The id of each row.
    pub ids: Vec<u32>,
    /// The number of distinct ids. All ids are below it.
    pub count: usize,
}

impl GroupByIds {
    /// Numbers the `rows` rows of `columns`. `None` if there are more than `limit` distinct ids.
    pub fn new(columns: &[ArrayRef], rows: usize, limit: usize, threads: &Threads) -> Result<Option<Self>> {
        if columns.is_empty() {
            return Ok(Some(Self { ids: vec![0; rows], count: 1 }));
        }
        let part = |start| columns.iter().map(|column| column.slice(start, JOB_ROWS.min(rows - start))).collect();
        let parts: Vec<Vec<ArrayRef>> = (0..rows).step_by(JOB_ROWS).map(part).collect();
        let types: Vec<_> = columns.iter().map(|column| column.data_type().clone()).collect();
        let has_nulls = columns.iter().any(|column| column.logical_null_count() > 0);
        let number = |parts: &[Vec<ArrayRef>]| {
            let known =
                EqualityGroups::new(&types, &Vec::from_iter(parts.iter().map(Vec::as_slice)), has_nulls, threads);
            known.map(|known| (known.len() <= limit).then_some(known))
        };
        // If there are too many ids, the first rows mostly show it already.
        if parts.len() > 1 && limit < JOB_ROWS && number(&parts[..1])?.is_none() {
            return Ok(None);
        }
        let Some(known) = number(&parts)? else { return Ok(None) };
        let encode = |part: &Vec<ArrayRef>| Ok(Vec::from_iter(known.encode(part)?.0.iter().map(|&id| id as u32)));
        Ok(Some(Self { ids: threads.try_map(&parts, encode)?.concat(), count: known.len() }))
    }

    /// Like `new`, without a limit.
    pub fn of_all(columns: &[ArrayRef], rows: usize, threads: &Threads) -> Result<Self> {
        let ids = Self::new(columns, rows, usize::MAX, threads)?;
        Ok(ids.unwrap_or_else(|| Self { ids: (0..rows as u32).collect(), count: rows }))
    }

    /// Splits `sweep` into one sweep for each id of the indexed rows that may have matches. Halving the range of ids
    /// reads each row once for each halving, and not once for each id.
    pub fn split(self, sweep: Sweep) -> impl Iterator<Item = Sweep> {
        let mut open: Vec<(Sweep, Range<u32>)> = vec![(sweep, 0..self.count as u32)];
        std::iter::from_fn(move || {
            loop {
                match open.pop()? {
                    (sweep, _) if sweep.queries.is_empty() || sweep.rows.is_empty() => {}
                    (sweep, ids) if ids.len() == 1 => return Some(sweep),
                    (sweep, Range { start, end }) => {
                        let halves = [start..start.midpoint(end), start.midpoint(end)..end];
                        open.extend(
                            halves.map(|half| (sweep.select(|row| half.contains(&self.ids[row]), |_| true), half)),
                        );
                    }
                }
            }
        })
    }
}
