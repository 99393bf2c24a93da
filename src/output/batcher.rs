//! Divides a buffer of matches into batches of at most `batch_size` rows.
//!
//! Scattered pairs and short runs are collected until they fill a batch. A long run is split at *page* boundaries,
//! which are the multiples of `batch_size` among the indexed rows. A part of at least half a page becomes a batch of
//! its own, whose columns can be sliced instead of copied.
//!
//! ```text
//! batch_size 8, and a run of the indexed rows 6..19
//!
//! 6..8     held back, to be copied into a `Runs` batch
//! 8..16    a `Slice` batch
//! 16..19   held back too
//! ```

use arrow::array::UInt32Array;
use arrow::buffer::BooleanBuffer;

use crate::algorithm::probe::matches::{Matches, Run};

/// Once one call of [`Batcher::take_batches`] has this many batches, it leaves the remaining runs for the next.
const MAX_BATCHES_PER_CALL: usize = 256;

/// The matches for one record batch, as positions of probes and indexed rows.
#[derive(Debug)]
pub enum MatchBatch {
    /// Scattered matches, whose columns are gathered.
    Pairs { probing: UInt32Array, indexed: UInt32Array },
    /// Runs whose indexed rows are copied, `len` in all.
    Runs { runs: Vec<Run>, len: usize },
    /// A run that fills at least half a page, whose indexed rows are sliced.
    Slice(Run),
}

impl MatchBatch {
    pub fn pairs(probing: &[u32], indexed: &[u32]) -> Self {
        Self::Pairs { probing: probing.to_vec().into(), indexed: indexed.to_vec().into() }
    }

    /// From pairs of a probe and an indexed row.
    pub fn of_pairs(pairs: &[(u32, u32)]) -> Self {
        let (probing, indexed): (Vec<_>, Vec<_>) = pairs.iter().copied().unzip();
        Self::Pairs { probing: probing.into(), indexed: indexed.into() }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Pairs { probing, .. } => probing.len(),
            Self::Runs { len, .. } => *len,
            Self::Slice(run) => run.len as usize,
        }
    }

    /// The matches as scattered pairs (probing rows, indexed rows) and runs; one of the two is empty.
    pub fn parts(&self) -> ((&[u32], &[u32]), &[Run]) {
        match self {
            Self::Pairs { probing, indexed } => ((probing.values(), indexed.values()), &[]),
            Self::Runs { runs, .. } => ((&[], &[]), runs),
            Self::Slice(run) => ((&[], &[]), std::slice::from_ref(run)),
        }
    }

    /// Keeps the matches whose bit is set. Unless that is all of them, the result is `Pairs`.
    pub fn filter(self, keep: &BooleanBuffer) -> Self {
        let kept = keep.count_set_bits();
        if kept == self.len() {
            return self;
        }
        let ((all_probing, all_indexed), runs) = self.parts();
        let (mut probing, mut indexed) = (Vec::with_capacity(kept), Vec::with_capacity(kept));
        if runs.is_empty() {
            indexed.extend(keep.set_indices_u32());
            probing.extend(indexed.iter().map(|&pair| all_probing[pair as usize]));
            indexed.iter_mut().for_each(|pair| *pair = all_indexed[*pair as usize]);
        }
        let mut first = 0;
        for run in runs {
            indexed.extend(keep.slice(first, run.len as usize).set_indices_u32().map(|offset| run.start + offset));
            probing.resize(indexed.len(), run.probe);
            first += run.len as usize;
        }
        Self::Pairs { probing: probing.into(), indexed: indexed.into() }
    }
}

/// Forms batches of matches. It holds back those that do not fill a batch until more come, or no more will.
#[derive(Debug)]
pub struct Batcher {
    batch_size: usize,
    /// The runs that are held back, which have `run_rows` rows in all.
    runs: Vec<Run>,
    run_rows: usize,
}

impl Batcher {
    pub fn new(batch_size: usize) -> Self {
        Self { batch_size, runs: Vec::new(), run_rows: 0 }
    }

    /// Takes the matches that fill batches out of the buffer, or with `last`, all of them. The caller must call again
    /// while `matches` still has runs.
    pub fn take_batches(&mut self, matches: &mut Matches, last: bool) -> Vec<MatchBatch> {
        let (probing, indexed) = matches.pairs();
        let keep = if last { 0 } else { probing.len() % self.batch_size };
        let pairs = probing[..probing.len() - keep].chunks(self.batch_size).zip(indexed.chunks(self.batch_size));
        let mut batches: Vec<_> = pairs.map(|(probing, indexed)| MatchBatch::pairs(probing, indexed)).collect();

        let mut runs = matches.runs().iter();
        for &run in runs.by_ref() {
            // A run needs no splitting if it neither fills the batch that is held back nor is long enough to slice.
            if (run.len as usize) < (self.batch_size - self.run_rows).min(self.batch_size / 2) {
                self.runs.push(run);
                self.run_rows += run.len as usize;
            } else {
                self.split_run(run, &mut batches);
                if batches.len() >= MAX_BATCHES_PER_CALL {
                    break;
                }
            }
        }
        matches.forget_first_runs(matches.runs().len() - runs.len());
        matches.forget_pairs(keep);
        if last && matches.runs().is_empty() && !self.runs.is_empty() {
            batches.push(self.take_runs());
        }
        batches
    }

    /// Splits a run at page boundaries, into slices and parts to copy.
    fn split_run(&mut self, mut run: Run, batches: &mut Vec<MatchBatch>) {
        while run.len as usize * 2 >= self.batch_size {
            let to_page_end = self.batch_size - run.start as usize % self.batch_size;
            let head = split_off(&mut run, to_page_end);
            if head.len as usize * 2 >= self.batch_size {
                batches.push(MatchBatch::Slice(head));
            } else {
                self.copy(head, batches);
            }
        }
        self.copy(run, batches);
    }

    /// Adds a run to those held back, and emits each batch that they fill.
    fn copy(&mut self, mut run: Run, batches: &mut Vec<MatchBatch>) {
        while run.len > 0 {
            let head = split_off(&mut run, self.batch_size - self.run_rows);
            self.runs.push(head);
            self.run_rows += head.len as usize;
            if self.run_rows == self.batch_size {
                batches.push(self.take_runs());
            }
        }
    }

    fn take_runs(&mut self) -> MatchBatch {
        let next = Vec::with_capacity(self.runs.len());
        MatchBatch::Runs { runs: std::mem::replace(&mut self.runs, next), len: std::mem::take(&mut self.run_rows) }
    }
}

/// Removes up to `rows` rows from the front of `run`, and returns them.
fn split_off(run: &mut Run, rows: usize) -> Run {
    let head = Run { len: rows.min(run.len as usize) as u32, ..*run };
    run.start += head.len;
    run.len -= head.len;
    head
}
