//! Detects rows that are sorted already, even if their batches arrived out of order.
//!
//! The batches of a sorted file are interleaved when several partitions read it. Each batch is then a sorted *run*, or
//! has one for each of its equality groups. If the key ranges of a group's runs do not overlap, concatenating them in
//! the right order replaces the sort. Runs that all descend are reversed, as those of a natural merge sort are.
//!
//! ```text
//! batch 0: 40 41 45     batch 1: 10 12 12     batch 2: 20 33      order of the runs: 1, 2, 0
//! ```

use super::scatter::{Portion, ValueSource};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Runs that are shorter than this on average are not worth ordering one by one.
const MIN_RUN_ROWS: usize = 16;

/// Runs in an order that sorts their rows by group and key, and keeps equal keys in their input order.
pub struct SortedRuns {
    runs: Vec<SortedRun>,
    /// Whether the rows of each run descend, and have to be reversed.
    is_backwards: bool,
}

struct SortedRun {
    group: Key,
    first_key: Key,
    last_key: Key,
    portion: Portion,
}

impl SortedRuns {
    /// Finds such runs among the given rows of each batch. Without `groups`, all rows are in group 0.
    pub fn find(
        rows: &[Vec<u32>],
        groups: Option<&[&[Key]]>,
        key_of: &impl ValueSource<Key>,
        threads: &Threads,
    ) -> Result<Option<Self>> {
        let runs_of = |batch: usize| runs_of(batch, &rows[batch], groups.map(|groups| groups[batch]), key_of);
        if rows.is_empty() || runs_of(0).is_none() {
            return Ok(None);
        }
        let threads_to_cut = if groups.is_some() { threads } else { &threads.serial() };
        let runs = threads_to_cut.map(0..rows.len(), runs_of)?.into_iter().collect::<Option<Vec<_>>>();
        let Some(mut runs) = runs.map(|runs| Vec::from_iter(runs.into_iter().flatten())) else { return Ok(None) };

        let is_backwards = runs.iter().any(|run| run.first_key > run.last_key);
        let start = |run: &SortedRun| (run.group, run.first_key.min(run.last_key), run.portion.batch);
        let end = |run: &SortedRun| (run.group, run.first_key.max(run.last_key), run.portion.batch);
        runs.sort_by_key(start);
        // Two runs may share a key only if they are in their input order, which keeps the sort stable.
        if !runs
            .is_sorted_by(|run, next| (end(run), run.portion.listed.start) < (start(next), next.portion.listed.start))
        {
            return Ok(None);
        }
        let is_sorted = |SortedRun { portion, .. }: &SortedRun| {
            let key_of = key_of.batch(portion.batch);
            let keys = rows[portion.batch][portion.listed.clone()].iter().map(|&row| key_of(row as usize));
            if is_backwards { keys.is_sorted_by(|a, b| a >= b) } else { keys.is_sorted() }
        };
        let jobs = runs.chunks(runs.len().div_ceil(rows.len()).max(1));
        let are_sorted = !threads.map(jobs, |runs| runs.iter().all(is_sorted))?.contains(&false);
        Ok(are_sorted.then_some(Self { runs, is_backwards }))
    }

    /// The number of rows in each of `count` groups.
    pub fn group_sizes(&self, count: usize) -> Vec<usize> {
        let mut sizes = vec![0; count];
        self.runs.iter().for_each(|run| sizes[run.group as usize] += run.portion.listed.len());
        sizes
    }

    /// The portions of `rows` in their sorted order. This reverses those that descend.
    pub fn into_portions(self, rows: &mut [Vec<u32>], key_of: &impl ValueSource<Key>) -> Vec<Portion> {
        for SortedRun { portion, .. } in self.runs.iter().filter(|_| self.is_backwards) {
            let (rows, key_of) = (&mut rows[portion.batch][portion.listed.clone()], key_of.batch(portion.batch));
            rows.reverse();
            rows.chunk_by_mut(|&a, &b| key_of(a as usize) == key_of(b as usize)).for_each(<[u32]>::reverse);
        }
        self.runs.into_iter().map(|run| run.portion).collect()
    }
}

/// Cuts the `rows` of one batch where their group changes. `None` if that is too often.
fn runs_of(
    batch: usize,
    rows: &[u32],
    groups: Option<&[Key]>,
    key_of: &impl ValueSource<Key>,
) -> Option<Vec<SortedRun>> {
    let (mut runs, mut start, key_of) = (Vec::new(), 0, key_of.batch(batch));
    while let Some(&first) = rows.get(start) {
        if runs.len() > 1 + start / MIN_RUN_ROWS {
            return None;
        }
        let group = groups.map_or(0, |groups| groups[first as usize]);
        let other = groups.and_then(|groups| rows[start..].iter().position(|&row| groups[row as usize] != group));
        let end = other.map_or(rows.len(), |length| start + length);
        let (first_key, last_key) = (key_of(first as usize), key_of(rows[end - 1] as usize));
        runs.push(SortedRun { group, first_key, last_key, portion: Portion { batch, listed: start..end } });
        start = end;
    }
    Some(runs)
}
