//! Splits a sweep by what its indexed rows are grouped by.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};

use super::sweep::Sweep;
use crate::algorithm::Result;
use crate::algorithm::encode::equality_groups::EqualityGroups;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::threads::Threads;

/// A number for each row, which is the same where all of some columns are. NULL is a value like any other.
#[derive(Debug)]
pub struct GroupByIds {
    pub numbers: Vec<u32>,
    pub count: usize,
}

impl GroupByIds {
    /// `None` if there are more than `limit`.
    pub fn new(columns: &[ArrayRef], rows: usize, limit: usize, threads: &Threads) -> Result<Option<Self>> {
        if columns.is_empty() {
            return Ok(Some(Self { numbers: vec![0; rows], count: 1 }));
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
        // Too many classes mostly show in the first rows already.
        if parts.len() > 1 && limit < JOB_ROWS && number(&parts[..1])?.is_none() {
            return Ok(None);
        }
        let Some(known) = number(&parts)? else { return Ok(None) };
        let encode = |part: &Vec<ArrayRef>| Ok(Vec::from_iter(known.encode(part)?.0.iter().map(|&own| own as u32)));
        Ok(Some(Self { numbers: threads.try_map(&parts, encode)?.concat(), count: known.len() }))
    }

    /// As `new`, without a limit.
    pub fn of_all(columns: &[ArrayRef], rows: usize, threads: &Threads) -> Result<Self> {
        let classes = Self::new(columns, rows, usize::MAX, threads)?;
        Ok(classes.unwrap_or_else(|| Self { numbers: (0..rows as u32).collect(), count: rows }))
    }

    /// The matches of each class that has any. Halving the classes reads each row just once for each halving.
    pub fn split(self, sweep: Sweep) -> impl Iterator<Item = Sweep> {
        let mut open: Vec<(Sweep, Range<u32>)> = vec![(sweep, 0..self.count as u32)];
        std::iter::from_fn(move || {
            loop {
                match open.pop()? {
                    (sweep, _) if sweep.queries.is_empty() || sweep.rows.is_empty() => {}
                    (sweep, classes) if classes.len() == 1 => return Some(sweep),
                    (sweep, Range { start, end }) => {
                        let halves = [start..start.midpoint(end), start.midpoint(end)..end];
                        open.extend(
                            halves.map(|half| (sweep.select(|row| half.contains(&self.numbers[row]), |_| true), half)),
                        );
                    }
                }
            }
        })
    }
}
