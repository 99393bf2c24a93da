//! Accumulates one measure over the matches of each probe, behind traits that hide its monoid's type.
//!
//! There is one dynamic call for each buffer of matches, and the loop inside is monomorphic. A scattered pair adds one
//! value, and a run adds the result of one range query on a segment tree:
//!
//! ```text
//! sum over the indexed values 10 20 50 5
//!
//! pair (probe 0, row 3)      results[0] += 5
//! run  (probe 1, rows 0..3)  results[1] += tree.range(0..3), which is 80
//! ```

use arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::algorithm;
use crate::algorithm::aggregate::segment_tree::{Monoid, SegmentTree};
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;

/// A measure's value for each indexed row. It is built once, and shared by all batches of probes.
pub trait Values: Send + Sync {
    /// An accumulator for `probing_rows` probes, each of which starts at the monoid's identity.
    fn start(&self, probing_rows: usize) -> Box<dyn Accumulator + '_>;
    fn memory_size(&self) -> usize;
}

/// The running result of one measure for each probe of a batch.
pub trait Accumulator: Send {
    /// Adds matches, given as scattered pairs (probes, indexed rows) and as runs.
    fn add(&mut self, pairs: (&[u32], &[u32]), runs: &[Run]);
    /// Adds the matches of a sweep, which aggregates them for many probes in one pass over the indexed rows.
    fn sweep(&mut self, sweep: &Sweep, threads: &Threads) -> algorithm::Result<()>;
    /// The result of each probe.
    fn finish(self: Box<Self>) -> Result<ArrayRef>;
}

/// Builds the segment tree over `values`, and erases their type. `to_array` converts the probes' results to Arrow.
pub fn erase<T: Monoid>(
    values: Vec<T>,
    to_array: impl Fn(Vec<T>) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Box<dyn Values> {
    Box::new(TypedValues { tree: SegmentTree::new(values), to_array: Box::new(to_array) })
}

struct TypedValues<T> {
    tree: SegmentTree<T>,
    to_array: Box<dyn Fn(Vec<T>) -> Result<ArrayRef> + Send + Sync>,
}

impl<T: Monoid> Values for TypedValues<T> {
    fn start(&self, probing_rows: usize) -> Box<dyn Accumulator + '_> {
        Box::new(TypedAccumulator { values: self, results: vec![T::IDENTITY; probing_rows] })
    }

    fn memory_size(&self) -> usize {
        self.tree.memory_size()
    }
}

struct TypedAccumulator<'a, T> {
    values: &'a TypedValues<T>,
    results: Vec<T>,
}

impl<T: Monoid> Accumulator for TypedAccumulator<'_, T> {
    fn add(&mut self, (probing, indexed): (&[u32], &[u32]), runs: &[Run]) {
        let tree = &self.values.tree;
        let mut add = |probe: u32, value: T| self.results[probe as usize] = self.results[probe as usize].combine(value);
        let values = tree.values();
        probing.iter().zip(indexed).for_each(|(&probe, &row)| add(probe, values[row as usize]));
        runs.iter().for_each(|run| add(run.probe, tree.range(run.rows())));
    }

    fn sweep(&mut self, sweep: &Sweep, threads: &Threads) -> algorithm::Result<()> {
        let values = self.values.tree.values();
        sweep.fold(|row| values[row], &mut self.results, threads)
    }

    fn finish(self: Box<Self>) -> Result<ArrayRef> {
        (self.values.to_array)(self.results)
    }
}
