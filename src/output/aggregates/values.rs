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
use crate::algorithm::aggregate::prefix_sums::PrefixSums;
use crate::algorithm::aggregate::range_queries::MatchSet;
use crate::algorithm::aggregate::segment_tree::{LeaflessTree, Monoid};
use crate::algorithm::parallel::threads::Threads;

/// A measure's value for each indexed row. It is built once, and shared by all batches of probes.
pub trait Values: Send + Sync {
    /// An accumulator for `probing_rows` probes, each of which starts at the monoid's identity.
    fn start(&self, probing_rows: usize) -> Box<dyn Accumulator + '_>;
    fn memory_size(&self) -> usize;
}

/// The running result of one measure for each probe of a batch.
pub trait Accumulator: Send {
    fn add(&mut self, matches: MatchSet, threads: &Threads) -> algorithm::Result<()>;
    /// The result of each probe.
    fn finish(self: Box<Self>) -> Result<ArrayRef>;
}

/// Builds the segment tree or the prefix sums over `value_of` each of the `rows`, and erases its type. `to_array`
/// converts the probes' results to Arrow.
pub fn erase<T: Monoid>(
    rows: usize,
    value_of: impl Fn(usize) -> T + Send + Sync + 'static,
    to_array: impl Fn(Vec<T>) -> Result<ArrayRef> + Send + Sync + 'static,
    threads: &Threads,
) -> Result<Box<dyn Values>> {
    let ranges = match T::SUBTRACT {
        Some(_) => Ranges::Prefixes(PrefixSums::new(rows, &value_of, threads)?, value_of),
        None => Ranges::Tree(LeaflessTree::new(rows, value_of, threads)?),
    };
    Ok(Box::new(TypedValues { ranges, to_array: Box::new(to_array), rows }))
}

struct TypedValues<T, F> {
    ranges: Ranges<T, F>,
    to_array: Box<dyn Fn(Vec<T>) -> Result<ArrayRef> + Send + Sync>,
    rows: usize,
}

/// What answers the range queries.
enum Ranges<T, F> {
    Prefixes(PrefixSums<T>, F),
    Tree(LeaflessTree<T, F>),
}

impl<T: Monoid, F: Fn(usize) -> T + Send + Sync> Values for TypedValues<T, F> {
    fn start(&self, probing_rows: usize) -> Box<dyn Accumulator + '_> {
        Box::new(TypedAccumulator { values: self, results: vec![T::IDENTITY; probing_rows] })
    }

    /// The arrays that a tree computes its values from are taken to be no larger than the values.
    fn memory_size(&self) -> usize {
        match &self.ranges {
            Ranges::Prefixes(sums, _) => sums.memory_size(),
            Ranges::Tree(tree) => tree.memory_size() + self.rows * size_of::<T>(),
        }
    }
}

struct TypedAccumulator<'a, T, F> {
    values: &'a TypedValues<T, F>,
    results: Vec<T>,
}

impl<T: Monoid, F: Fn(usize) -> T + Send + Sync> Accumulator for TypedAccumulator<'_, T, F> {
    fn add(&mut self, matches: MatchSet, threads: &Threads) -> algorithm::Result<()> {
        let (ranges, results) = (&self.values.ranges, &mut self.results[..]);
        let value_of = match ranges {
            Ranges::Prefixes(_, value_of) => value_of,
            Ranges::Tree(tree) => &tree.value_of,
        };
        let ((probing, indexed), runs) = match matches {
            MatchSet::Swept(sweep) => return sweep.fold(value_of, results, threads),
            MatchSet::Listed(pairs, runs) => (pairs, runs),
        };
        let mut add = |probe: u32, value: T| results[probe as usize] = results[probe as usize].combine(value);
        probing.iter().zip(indexed).for_each(|(&probe, &row)| add(probe, value_of(row as usize)));
        match (ranges, T::SUBTRACT) {
            (Ranges::Prefixes(sums, _), Some(subtract)) if let Some(before) = sums.as_slice() => {
                runs.iter().for_each(|run| add(run.probe, subtract(before[run.rows().end], before[run.rows().start])));
            }
            (Ranges::Prefixes(sums, _), Some(subtract)) => {
                for run in runs {
                    add(run.probe, subtract(sums.before(run.rows().end), sums.before(run.rows().start)));
                }
            }
            (Ranges::Tree(tree), None) => tree.ranges(runs, add),
            _ => unreachable!("`erase` chooses by `SUBTRACT`"),
        }
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<ArrayRef> {
        (self.values.to_array)(self.results)
    }
}
