//! Puts matches in the order of their probes, for a join that keeps the order of its right input.

use arrow::array::UInt32Builder;

use super::batcher::MatchBatch;
use crate::algorithm::probe::matches::Matches;

/// Cuts matches into batches of pairs that ascend by probe. The probes must have been searched in that order.
#[derive(Debug)]
pub struct OrderedBatcher<'a> {
    batch_size: usize,
    /// For each indexed row, its place in its input, if one probe's matches are to be in that order.
    origins: Option<&'a [u32]>,
    probing: Vec<u32>,
    indexed: Vec<u32>,
    /// The pairs before this one are in their final order.
    settled: usize,
}

impl<'a> OrderedBatcher<'a> {
    pub fn new(batch_size: usize, origins: Option<&'a [u32]>) -> Self {
        Self { batch_size, origins, probing: Vec::new(), indexed: Vec::new(), settled: 0 }
    }

    /// Empties the buffer. Unless these are the `last` matches, the last probe may get more, and is held back.
    pub fn cut(&mut self, matches: &mut Matches, last: bool) -> Vec<MatchBatch> {
        self.merge(matches);
        matches.clear();
        let open_probe = self.probing.last().filter(|_| !last);
        let complete = open_probe.map_or(self.probing.len(), |open| self.probing.partition_point(|probe| probe < open));
        self.settle(complete);

        let ready = if last { complete } else { complete - complete % self.batch_size };
        let batches = self.probing[..ready].chunks(self.batch_size).zip(self.indexed[..ready].chunks(self.batch_size));
        let batches = batches.map(|(probing, indexed)| MatchBatch::pairs(probing, indexed)).collect();
        self.probing.drain(..ready);
        self.indexed.drain(..ready);
        self.settled = complete - ready;
        batches
    }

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

    fn settle(&mut self, end: usize) {
        let Some(origins) = self.origins else { return };
        let mut start = self.settled;
        for same in self.probing[start..end].chunk_by(|a, b| a == b) {
            self.indexed[start..start + same.len()].sort_unstable_by_key(|&row| origins[row as usize]);
            start += same.len();
        }
    }
}

/// Gives the probes without a match their places among the pairs of an outer join.
#[derive(Debug, Default)]
pub struct Padding {
    next_probe: u32,
}

impl Padding {
    /// Adds a pair with a NULL indexed row for each probe that `batch` passes over, and marks it as dealt with.
    pub fn fill_gaps(&mut self, batch: &MatchBatch, marks: &mut [bool]) -> MatchBatch {
        let ((probing, indexed), _) = batch.parts();
        let (mut all_probing, mut all_indexed) = (Vec::new(), UInt32Builder::with_capacity(batch.len()));
        for (&probe, &row) in probing.iter().zip(indexed) {
            for unmatched in self.next_probe..probe {
                marks[unmatched as usize] = true;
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
