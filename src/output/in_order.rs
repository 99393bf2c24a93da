//! Batches matches in the order of their probes, for a join that keeps the order of its right input.
//!
//! A hash join keeps the order of its probe side, and the plan above may rely on that. A search lists scattered pairs
//! and runs separately, each in probe order, so the two lists are merged:
//!
//! ```text
//! pairs    (0, 7) (2, 3)                  as (probe, indexed row)
//! runs     probe 1 with rows 4..6
//! merged   (0, 7) (1, 4) (1, 5) (2, 3)
//! ```

use arrow::array::UInt32Builder;

use super::batcher::MatchBatch;
use crate::algorithm::probe::matches::Matches;

/// Forms batches of pairs that ascend by probe. The probes must have been searched in that order.
#[derive(Debug)]
pub struct OrderedBatcher<'a> {
    batch_size: usize,
    /// For each indexed row, its position in its input. Given only if each probe's matches must be in that order.
    origins: Option<&'a [u32]>,
    probing: Vec<u32>,
    indexed: Vec<u32>,
    /// The pairs before this one are in their final order.
    sorted: usize,
}

impl<'a> OrderedBatcher<'a> {
    pub fn new(batch_size: usize, origins: Option<&'a [u32]>) -> Self {
        Self { batch_size, origins, probing: Vec::new(), indexed: Vec::new(), sorted: 0 }
    }

    /// Empties the buffer, and returns the batches that are complete. Unless these are the `last` matches, the last
    /// probe may get more, so its pairs are held back.
    pub fn take_batches(&mut self, matches: &mut Matches, last: bool) -> Vec<MatchBatch> {
        self.merge(matches);
        matches.clear();
        let open_probe = self.probing.last().filter(|_| !last);
        let complete = open_probe.map_or(self.probing.len(), |open| self.probing.partition_point(|probe| probe < open));
        self.sort_by_origin(complete);

        let ready = if last { complete } else { complete - complete % self.batch_size };
        let batches = self.probing[..ready].chunks(self.batch_size).zip(self.indexed[..ready].chunks(self.batch_size));
        let batches = batches.map(|(probing, indexed)| MatchBatch::pairs(probing, indexed)).collect();
        self.probing.drain(..ready);
        self.indexed.drain(..ready);
        self.sorted = complete - ready;
        batches
    }

    /// Appends the pairs and the runs of `matches`, merged by probe.
    fn merge(&mut self, matches: &Matches) {
        let ((probing, indexed), mut taken) = (matches.pairs(), 0);
        for run in matches.runs() {
            let before = taken + probing[taken..].iter().take_while(|&&probe| probe <= run.probe).count();
            self.probing.extend(&probing[taken..before]);
            self.indexed.extend(&indexed[taken..before]);
            self.indexed.extend(run.start..run.start + run.len);
            self.probing.resize(self.indexed.len(), run.probe);
            taken = before;
        }
        self.probing.extend(&probing[taken..]);
        self.indexed.extend(&indexed[taken..]);
    }

    /// Sorts each probe's matches by `origins`, up to the pair at `end`.
    fn sort_by_origin(&mut self, end: usize) {
        let Some(origins) = self.origins else { return };
        let mut start = self.sorted;
        for same in self.probing[start..end].chunk_by(|a, b| a == b) {
            self.indexed[start..start + same.len()].sort_unstable_by_key(|&row| origins[row as usize]);
            start += same.len();
        }
    }
}

/// Inserts the unmatched probes of an outer join at their places among the ordered pairs.
#[derive(Debug, Default)]
pub struct Padding {
    next_probe: u32,
}

impl Padding {
    /// Adds a pair with a NULL indexed row for each probe that `batch` skips. It sets the match flag of such a probe,
    /// so that it is not emitted again with the unmatched rows.
    pub fn fill_gaps(&mut self, batch: &MatchBatch, match_flags: &mut [bool]) -> MatchBatch {
        let ((probing, indexed), _) = batch.parts();
        let (mut all_probing, mut all_indexed) = (Vec::new(), UInt32Builder::with_capacity(batch.len()));
        for (&probe, &row) in probing.iter().zip(indexed) {
            for unmatched in self.next_probe..probe {
                match_flags[unmatched as usize] = true;
                all_probing.push(unmatched);
                all_indexed.append_null();
            }
            all_probing.push(probe);
            all_indexed.append_value(row);
            self.next_probe = probe + 1;
        }
        MatchBatch::Pairs { probing: all_probing.into(), indexed: all_indexed.finish() }
    }
}
