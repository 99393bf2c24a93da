//! Lets a search for a row's first matches skip the indexed rows that fail a `<>` with it.
//!
//! "The next change of state" is the first later row with another state. Trying the rows one by one would take as long
//! as the state lasts. So the runs of equal values are noted, and a probe jumps over the one at the end of its range:
//!
//! ```text
//! position   0  1  2  3  4  5
//! state      a  a  b  b  b  b      a probe with state b and the range 0..5 is left with 0..2
//! ```

use std::ops::Range;

use arrow::array::{ArrayRef, make_comparator};
use arrow::compute::SortOptions;
use datafusion::logical_expr::Operator;

use crate::algorithm::probe::probes::Probes;
use crate::condition::disjunct::Disjunct;
use crate::expressions::{RowExpr, valid_rows};
use crate::output::columns::Columns;
use crate::side::Side;

/// Shorter runs are searched faster than they are skipped.
const MIN_RUN_ROWS: usize = 16;

pub struct EqualRuns {
    /// The indexed rows' operand.
    values: ArrayRef,
    /// In ascending order. Only NULLs lie between them.
    runs: Vec<Range<u32>>,
    probing: RowExpr,
    /// True for `IS DISTINCT FROM`. Under `<>`, NULL matches nothing, and so does not end a run.
    compares_nulls: bool,
}

impl EqualRuns {
    /// `None` if no residual is a `<>` or an `IS DISTINCT FROM`, if its runs are short, or if it raises an error.
    pub fn new(disjunct: &Disjunct, side: Side, indexed: &Columns) -> Option<Self> {
        let (operands, compares_nulls) = disjunct.residuals.iter().find_map(|residual| {
            let operands =
                |operator| Some((Disjunct::operands_of(&residual.row, operator)?, operator != Operator::NotEq));
            operands(Operator::NotEq).or_else(|| operands(Operator::IsDistinctFrom))
        })?;
        let values = indexed.evaluate(&operands[side]).ok()?;
        let (compare, valid) = (make_comparator(&values, &values, SortOptions::default()).ok()?, valid_rows(&values));
        let mut runs: Vec<Range<u32>> = Vec::new();
        for row in (0..values.len()).filter(|&row| compares_nulls || valid.value(row)) {
            match runs.last_mut().filter(|run| compare(run.start as usize, row).is_eq()) {
                Some(run) => run.end = row as u32 + 1,
                None => runs.push(row as u32..row as u32 + 1),
            }
        }
        let pays = values.logical_null_count() >= MIN_RUN_ROWS || runs.iter().any(|run| run.len() >= MIN_RUN_ROWS);
        pays.then(|| Self { values, runs, probing: operands[side.other()].clone(), compares_nulls })
    }

    /// Moves the end of each probe's range back past the rows that equal the probe.
    pub fn skip(&self, probes: &mut Probes, probing: &Columns) -> Option<()> {
        let operands = probing.evaluate(&self.probing).ok()?;
        let (compare, valid) =
            (make_comparator(&self.values, &operands, SortOptions::default()).ok()?, valid_rows(&operands));
        for (&probe, range) in probes.rows.iter().zip(&mut probes.ranges) {
            let end = match &self.runs[..self.runs.partition_point(|run| run.start < range.end)] {
                _ if !self.compares_nulls && !valid.value(probe as usize) => None,
                [earlier @ .., last] if compare(last.start as usize, probe as usize).is_eq() => earlier.last(),
                runs => runs.last(),
            };
            range.end = end.map_or(0, |run| run.end).clamp(range.start, range.end.max(range.start));
        }
        Some(())
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.runs[..])
    }
}
