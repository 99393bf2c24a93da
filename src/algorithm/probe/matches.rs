//! The buffer that carries matches, as row positions, from a search to the join's output.
//!
//! Scattered matches are pairs of positions, like the index arrays of DataFusion's joins. Consecutive matches are
//! run-length encoded, so that the output can slice or copy them, or aggregate them as one range.
//!
//! ```text
//! probe 7 matches the indexed rows 3, 5 and 64..192
//! pairs    probing = [7, 7], indexed = [3, 5]
//! runs     Run { probe: 7, start: 64, len: 128 }
//! ```

use std::ops::Range;

use crate::algorithm::parallel::simd::{LANES, Mask, spread};

/// Runs up to this length are listed pair by pair, which is cheaper than a copy for each.
const MAX_ROWS_AS_PAIRS: usize = 2 * LANES;
/// A buffer takes this many rows in runs for each pair of its capacity.
const RUN_ROWS_PER_PAIR: usize = 16;

/// One probing row that matches consecutive indexed rows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Run {
    pub probe: u32,
    pub start: u32,
    pub len: u32,
}

impl Run {
    pub fn rows(self) -> Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }
}

/// What the consumer of a buffer does with runs, which decides how many and how short ones the buffer takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RunUse {
    /// They are aggregated or only set match flags, which takes no longer for a long run than for a short one.
    Aggregated,
    /// They are copied to the output, which pays even for short runs. Many long runs over the same rows make a cross
    /// product, which `output::rectangles` emits as slices.
    Copied,
    /// Any other use, whose cost grows with the rows in the runs.
    Other,
}

/// A buffer of matches: scattered ones as pairs, consecutive ones as runs.
#[derive(Debug)]
pub struct Matches {
    /// The two rows of each pair. Both vectors are longer than `pairs`, so that whole SIMD vectors can be written past
    /// the last pair.
    probing: Vec<u32>,
    indexed: Vec<u32>,
    /// The number of pairs.
    pairs: usize,
    runs: Vec<Run>,
    /// The total length of `runs`.
    run_rows: usize,
    capacity: usize,
    run_rows_capacity: usize,
    takes_short_runs: bool,
    /// Whether `take_long_runs` has returned any. Until then the buffer takes few rows to copy, as a `LIMIT` may want
    /// no more.
    has_given_runs: bool,
}

impl Matches {
    /// A buffer that counts as full at `capacity` pairs or runs, or `RUN_ROWS_PER_PAIR` times as many rows in runs.
    pub fn new(capacity: usize) -> Self {
        Self {
            probing: Vec::new(),
            indexed: Vec::new(),
            pairs: 0,
            runs: Vec::new(),
            run_rows: 0,
            capacity,
            run_rows_capacity: RUN_ROWS_PER_PAIR * capacity,
            takes_short_runs: false,
            has_given_runs: false,
        }
    }

    /// Like `new`, without a limit on the rows in runs.
    pub fn of_any_runs(capacity: usize) -> Self {
        Self { run_rows_capacity: usize::MAX, ..Self::new(capacity) }
    }

    /// Adapts the buffer's limits to what its next consumer does with runs.
    pub fn prepare_for(&mut self, runs: RunUse) {
        let takes_any_runs = runs == RunUse::Aggregated || (runs == RunUse::Copied && self.has_given_runs);
        self.run_rows_capacity = if takes_any_runs { usize::MAX } else { RUN_ROWS_PER_PAIR * self.capacity };
        self.takes_short_runs = runs == RunUse::Copied;
    }

    pub fn takes_short_runs(&self) -> bool {
        self.takes_short_runs
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.pairs >= self.capacity || self.run_rows >= self.run_rows_capacity || self.runs.len() >= self.capacity
    }

    /// Adds the indexed rows `first + lane` for each lane of `mask`.
    #[inline(always)]
    pub fn push_lanes(&mut self, probe: u32, first: u32, mask: Mask) {
        let (probing, indexed) = self.spare::<LANES>();
        *probing = [probe; LANES];
        self.pairs += spread(mask, first, indexed);
    }

    /// Does `push_lanes` for the masks of consecutive vectors of rows.
    #[inline(always)]
    pub fn push_masks(&mut self, probe: u32, first: u32, masks: &[Mask]) {
        while self.pairs + LANES * masks.len() > self.probing.len() {
            self.grow();
        }
        let (indexed, mut pairs) = (&mut self.indexed[..], self.pairs);
        for (&mask, first) in masks.iter().zip((first..).step_by(LANES)) {
            pairs += spread(mask, first, &mut indexed[pairs..pairs + LANES].as_chunks_mut().0[0]);
        }
        self.probing[self.pairs..pairs].fill(probe);
        self.pairs = pairs;
    }

    /// Adds consecutive matches: as pairs if they are few, and otherwise as a run.
    #[inline(always)]
    pub fn push_run(&mut self, probe: u32, rows: Range<u32>) {
        let len = rows.end - rows.start;
        if len as usize <= LANES {
            self.push_pairs::<LANES>(probe, rows);
        } else if len as usize <= MAX_ROWS_AS_PAIRS {
            self.push_pairs::<MAX_ROWS_AS_PAIRS>(probe, rows);
        } else {
            self.push_as_run(probe, rows);
        }
    }

    /// Adds consecutive matches as a run, however few they are.
    #[inline(always)]
    pub fn push_as_run(&mut self, probe: u32, rows: Range<u32>) {
        if !rows.is_empty() {
            self.runs.push(Run { probe, start: rows.start, len: rows.end - rows.start });
            self.run_rows += rows.len();
        }
    }

    /// Adds each `(probe, indexed row, is_match)` whose flag is set, without a branch.
    #[inline(always)]
    pub fn push_singles(&mut self, candidates: impl ExactSizeIterator<Item = (u32, u32, bool)>) {
        while self.pairs + candidates.len() > self.probing.len() {
            self.grow();
        }
        let (indexed, probing, mut pairs) =
            (&mut self.indexed[..self.probing.len()], &mut self.probing[..], self.pairs);
        for (probe, row, is_match) in candidates {
            (probing[pairs], indexed[pairs]) = (probe, row);
            pairs += usize::from(is_match);
        }
        self.pairs = pairs;
    }

    /// Writes `N` pairs, and keeps as many as there are `rows`.
    #[inline(always)]
    fn push_pairs<const N: usize>(&mut self, probe: u32, rows: Range<u32>) {
        let (probing, indexed) = self.spare::<N>();
        *probing = [probe; N];
        indexed.iter_mut().zip(0..).for_each(|(row, offset)| *row = rows.start + offset);
        self.pairs += rows.len();
    }

    #[inline(always)]
    fn spare<const N: usize>(&mut self) -> (&mut [u32; N], &mut [u32; N]) {
        if self.pairs + N > self.probing.len() {
            self.grow();
        }
        let spare = self.pairs..self.pairs + N;
        (&mut self.probing[spare.clone()].as_chunks_mut().0[0], &mut self.indexed[spare].as_chunks_mut().0[0])
    }

    #[cold]
    fn grow(&mut self) {
        let len = 2 * self.probing.len() + 4 * MAX_ROWS_AS_PAIRS;
        self.probing.resize(len, 0);
        self.indexed.resize(len, 0);
    }

    /// The probing and the indexed row of each pair.
    pub fn pairs(&self) -> (&[u32], &[u32]) {
        (&self.probing[..self.pairs], &self.indexed[..self.pairs])
    }

    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// The number of matches, in pairs and in runs.
    pub fn len(&self) -> usize {
        self.pairs + self.run_rows
    }

    /// Removes the runs of at least `len` rows, and returns them.
    pub fn take_long_runs(&mut self, len: usize) -> Vec<Run> {
        let long = Vec::from_iter(self.runs.extract_if(.., |run| run.len as usize >= len));
        self.has_given_runs |= !long.is_empty();
        self.run_rows -= long.iter().map(|run| run.len as usize).sum::<usize>();
        long
    }

    pub fn forget_first_runs(&mut self, count: usize) {
        self.runs.drain(..count);
        self.run_rows = self.runs.iter().map(|run| run.len as usize).sum();
    }

    /// Forgets all but the last `keep` pairs.
    pub fn forget_pairs(&mut self, keep: usize) {
        self.probing.copy_within(self.pairs - keep..self.pairs, 0);
        self.indexed.copy_within(self.pairs - keep..self.pairs, 0);
        self.pairs = keep;
    }

    pub fn clear(&mut self) {
        self.pairs = 0;
        self.runs.clear();
        self.run_rows = 0;
    }
}
