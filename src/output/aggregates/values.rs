//! A measure's values over the indexed rows, with their type erased.

use arrow::array::ArrayRef;
use datafusion::common::Result;

use crate::algorithm;
use crate::algorithm::aggregate::segment_tree::{Monoid, SegmentTree};
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;

pub trait Values: Send + Sync {
    fn start(&self, probing_rows: usize) -> Box<dyn Folding + '_>;
    fn memory_size(&self) -> usize;
}

/// A result for each probing row, which grows as matches come in.
pub trait Folding: Send {
    fn add(&mut self, pairs: (&[u32], &[u32]), runs: &[Run]);
    fn sweep(&mut self, sweep: &Sweep, threads: &Threads) -> algorithm::Result<()>;
    fn finish(self: Box<Self>) -> Result<ArrayRef>;
}

/// `to_array` turns the result for each probing row into an array.
pub fn erase<T: Monoid>(
    values: Vec<T>,
    to_array: impl Fn(Vec<T>) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Box<dyn Values> {
    Box::new(Typed { tree: SegmentTree::new(values), to_array: Box::new(to_array) })
}

struct Typed<T> {
    tree: SegmentTree<T>,
    to_array: Box<dyn Fn(Vec<T>) -> Result<ArrayRef> + Send + Sync>,
}

impl<T: Monoid> Values for Typed<T> {
    fn start(&self, probing_rows: usize) -> Box<dyn Folding + '_> {
        Box::new(TypedFolding { values: self, results: vec![T::IDENTITY; probing_rows] })
    }

    fn memory_size(&self) -> usize {
        self.tree.memory_size()
    }
}

struct TypedFolding<'a, T> {
    values: &'a Typed<T>,
    results: Vec<T>,
}

impl<T: Monoid> Folding for TypedFolding<'_, T> {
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
