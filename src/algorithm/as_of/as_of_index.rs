//! Merges sorted probes with levels of sorted runs, to find the latest row of each probe's group.
//!
//! The merge gives each probe the number of rows that are at most its upper bound. Without groups, the last of those is
//! the answer. With groups, a sweep over the rows keeps a table of the last row of each group:
//!
//! ```text
//! row       0    1    2    3    4
//! key      10   12   15   19   23        a probe (b, 20) reaches the rows 0..4
//! group     a    b    a    a    b        the table is then a: 3, b: 1
//! ```
//!
//! A copy of that table is stored every few runs as a *checkpoint*. So a sweep can start anywhere, and threads need not
//! wait for each other.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::runs::{KeyRun, have_distinct_keys, into_levels};
use crate::algorithm::index::merge::count_at_most;
use crate::algorithm::parallel::simd::{prefetch, vectorized};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// The position that a probe without a match gets.
pub const NO_ROW: u32 = u32::MAX;
/// The sweep stores the rows just before a probe whether or not it has seen them, since a loop over only the new ones
/// would end at an unpredictable branch.
const STORED_ROWS: usize = 8;
const PREFETCHED_ROWS: usize = 256;
/// Between two checkpoints lie this many rows for each of the first entries of the table, which are fast to sweep.
const ROWS_PER_CACHED_ENTRY: usize = 16;
const CACHED_TABLE: usize = 1 << 10;
/// The work of finding a run, and that of a binary search in it, counted in swept rows.
const RUN_WORK: usize = 256;
const SEARCH_WORK: usize = 128;

/// Rows are known by their *address*, which is the number of their run followed by `offset_bits` bits for their offset
/// in it. The runs are numbered from 1, so that addresses rise along a level and 0 stands for no row.
pub struct AsOfIndex {
    runs: Vec<KeyRun>,
    levels: Vec<Level>,
    offset_bits: u32,
    /// The size of a table of last rows. It is a power of two above the number of groups, or 0 if nothing is swept.
    table_size: usize,
    /// If all runs have their rows in input order, what to add to the addresses of each to get their origins.
    shifts: Option<Vec<u32>>,
    pub has_distinct_keys: bool,
}

struct Level {
    /// The place of its first run in `runs`, and the first key of each of them.
    first_run: usize,
    starts: Vec<Key>,
    /// The place of a run, and the last row of each group before that run.
    checkpoints: Vec<(usize, Vec<u32>)>,
}

/// How far one thread has swept each level.
pub struct Sweeper {
    cursors: Vec<Cursor>,
    /// The work so far, in swept rows.
    pub work: usize,
}

struct Cursor {
    run: usize,
    row: usize,
    /// The last row of each group. Only entries between the last checkpoint and the cursor are current.
    last_rows: Vec<u32>,
}

impl AsOfIndex {
    /// `None` if the `runs` are too far from sorted. None of them has more than `1 << offset_bits` rows.
    pub fn new(runs: Vec<KeyRun>, group_count: u32, offset_bits: u32, threads: &Threads) -> Result<Option<Self>> {
        let Some(mut levels) = into_levels(runs, group_count, 1 << offset_bits, threads)? else { return Ok(None) };
        let (has_distinct_keys, sweeps) =
            (have_distinct_keys(&levels), levels.iter().flatten().any(|run| run.groups.is_some()));
        for run in levels.iter_mut().flatten().filter(|_| sweeps) {
            run.groups.get_or_insert_with(|| vec![0; run.sort_keys.len()].into());
        }
        let table_size = if sweeps { (group_count as usize + 1).next_power_of_two() } else { 0 };
        let mut index =
            Self { runs: Vec::new(), levels: Vec::new(), offset_bits, table_size, shifts: None, has_distinct_keys };
        for runs in levels {
            let (first_run, starts) = (index.runs.len(), runs.iter().map(|run| run.sort_keys[0]).collect());
            index.runs.extend(runs);
            if (index.runs.len() + 1) >> (u32::BITS - offset_bits) > 0 {
                return Ok(None);
            }
            let checkpoints = index.checkpoints(first_run..index.runs.len(), threads)?;
            index.levels.push(Level { first_run, starts, checkpoints });
        }
        let shift = |(place, run): (usize, &KeyRun)| Some(run.first_in_order()?.wrapping_sub(index.address_of(place)));
        index.shifts = [Some(NO_ROW)].into_iter().chain(index.runs.iter().enumerate().map(shift)).collect();
        Ok(Some(index))
    }

    /// The checkpoints of a level. They are far enough apart to take less memory than the groups of its rows.
    fn checkpoints(&self, runs: Range<usize>, threads: &Threads) -> Result<Vec<(usize, Vec<u32>)>> {
        let (mut segments, mut rows) = (Vec::from_iter(Some(runs.start..runs.start)), 0);
        for run in runs.filter(|_| self.table_size > 0) {
            if rows >= (2 * self.table_size).max(self.table_size.min(CACHED_TABLE) * ROWS_PER_CACHED_ENTRY) {
                segments.push(segments[segments.len() - 1].end..run);
                rows = 0;
            }
            rows += self.runs[run].sort_keys.len();
        }
        let mut checkpoints = threads.map(segments, |segment| {
            let mut cursor = Cursor { run: segment.start, row: 0, last_rows: vec![0; self.table_size] };
            self.sweep_to(segment.end, &mut cursor);
            (segment.end, cursor.last_rows)
        })?;
        for later in 1..checkpoints.len() {
            if let [(_, earlier), (_, table)] = &mut checkpoints[later - 1..=later] {
                keep_later(table, earlier);
            }
        }
        Ok(checkpoints)
    }

    pub fn sweeper(&self) -> Sweeper {
        let start = |level: &Level| Cursor { run: level.first_run, row: 0, last_rows: vec![0; self.table_size] };
        Sweeper { cursors: self.levels.iter().map(start).collect(), work: 0 }
    }

    /// The address of the latest row for each probe. The `upper_bounds` ascend. Without `groups`, all are in group 0.
    pub fn search(&self, sweeper: &mut Sweeper, upper_bounds: &[Key], groups: Option<&[u32]>) -> Vec<u32> {
        let zeros = vec![0; if groups.is_none() && self.table_size > 0 { upper_bounds.len() } else { 0 }];
        let Sweeper { cursors, work } = sweeper;
        let levels = self.levels.iter().zip(cursors);
        let found = levels
            .map(|(level, cursor)| self.search_level(level, cursor, upper_bounds, groups.unwrap_or(&zeros), work));
        let later_of = |mut latest: Vec<u32>, other: Vec<u32>| {
            for (latest, other) in latest.iter_mut().zip(other) {
                *latest = if self.sort_key(other) > self.sort_key(*latest) { other } else { *latest };
            }
            latest
        };
        found.reduce(later_of).unwrap_or_else(|| vec![0; upper_bounds.len()])
    }

    /// The sort key of the row at `address`, if there is one.
    #[inline(always)]
    pub fn sort_key(&self, address: u32) -> Option<Key> {
        self.row_at(address).map(|(run, offset)| run.sort_keys[offset as usize])
    }

    /// Replaces each address by the position in the input of its row, or by [`NO_ROW`].
    pub fn to_origins(&self, addresses: &mut [u32]) {
        let offset_bits = self.offset_bits;
        match &self.shifts {
            Some(shifts) => {
                addresses.iter_mut().for_each(|row| *row = row.wrapping_add(shifts[(*row >> offset_bits) as usize]))
            }
            None => addresses
                .iter_mut()
                .for_each(|row| *row = self.row_at(*row).map_or(NO_ROW, |(run, offset)| run.origin(offset))),
        }
    }

    #[inline(always)]
    fn row_at(&self, address: u32) -> Option<(&KeyRun, u32)> {
        let run = self.runs.get(((address >> self.offset_bits) as usize).wrapping_sub(1))?;
        Some((run, address & ((1 << self.offset_bits) - 1)))
    }

    fn address_of(&self, run: usize) -> u32 {
        (run as u32 + 1) << self.offset_bits
    }

    fn search_level(
        &self,
        level: &Level,
        cursor: &mut Cursor,
        upper_bounds: &[Key],
        groups: &[u32],
        work: &mut usize,
    ) -> Vec<u32> {
        let (mut found, mut next) = (vec![0; upper_bounds.len()], 0);
        while let Some(&upper_bound) = upper_bounds.get(next) {
            let reached = level.starts.partition_point(|&start| start <= upper_bound);
            let is_in_run = |&bound: &Key| level.starts.get(reached).is_none_or(|&next_start| bound < next_start);
            let probes = next..next + upper_bounds[next..].partition_point(is_in_run);
            next = probes.end;
            let Some(run) = reached.checked_sub(1).map(|run| level.first_run + run) else { continue };

            let (keys, found) = (&self.runs[run].sort_keys, &mut found[probes.clone()]);
            *work += RUN_WORK + (SEARCH_WORK * probes.len()).min(keys.len());
            if self.table_size == 0 {
                count_at_most(keys, &upper_bounds[probes], self.address_of(run) - 1, found);
                continue;
            }
            count_at_most(keys, &upper_bounds[probes.clone()], 0, found);
            let checkpoint = &level.checkpoints[level.checkpoints.partition_point(|&(first, _)| first <= run) - 1];
            if !((checkpoint.0, 0)..=(run, found[0] as usize)).contains(&(cursor.run, cursor.row)) {
                (cursor.run, cursor.row) = (checkpoint.0, 0);
            }
            *work += self.sweep_to(run, cursor) + found[found.len() - 1] as usize - cursor.row;
            self.sweep_run(cursor, checkpoint, &groups[probes], found);
        }
        found
    }

    /// Moves `cursor` on to `run`, and returns how many rows it has passed.
    fn sweep_to(&self, run: usize, cursor: &mut Cursor) -> usize {
        let mut passed = 0;
        while cursor.run < run {
            let groups = &self.runs[cursor.run].groups.as_deref().unwrap_or_default()[cursor.row..];
            store(&mut cursor.last_rows, groups, self.address_of(cursor.run) + cursor.row as u32);
            (cursor.run, cursor.row, passed) = (cursor.run + 1, 0, passed + groups.len());
        }
        passed
    }

    /// Sweeps the run at `cursor`. `found` has the number of its rows that each probe reaches, and gets the result.
    fn sweep_run(&self, cursor: &mut Cursor, checkpoint: &(usize, Vec<u32>), probe_groups: &[u32], found: &mut [u32]) {
        let groups = self.runs[cursor.run].groups.as_deref().unwrap_or_default();
        let (first, since) = (self.address_of(cursor.run), self.address_of(checkpoint.0));
        let (last_rows, earlier_rows, mut swept) = (&mut cursor.last_rows[..], &checkpoint.1[..], cursor.row);
        for (found, &group) in found.iter_mut().zip(probe_groups) {
            let end = *found as usize;
            prefetch(groups, end + PREFETCHED_ROWS);
            match groups[..end].last_chunk::<STORED_ROWS>().filter(|_| end - swept <= STORED_ROWS) {
                Some(recent) => store(last_rows, recent, first + (end - STORED_ROWS) as u32),
                None => store(last_rows, &groups[swept..end], first + swept as u32),
            }
            swept = end;
            let last = last_rows[group as usize];
            let is_current = last.wrapping_sub(since) < (first - since) + end as u32;
            *found = select_unpredictable(is_current, last, earlier_rows[group as usize]);
        }
        cursor.row = swept;
    }
}

vectorized! {
    // Sets each of `addresses` to the later of itself and its counterpart in `others`.
    fn keep_later(addresses: &mut [u32], others: &[u32]) {
        addresses.iter_mut().zip(others).for_each(|(address, &other)| *address = (*address).max(other));
    }
}

/// Records rows that have these `groups`, and addresses from `first` on, as the last of their groups.
#[inline(always)]
fn store(last_rows: &mut [u32], groups: &[u32], first: u32) {
    // The mask changes no group, but spares the bounds check.
    let mask = last_rows.len() - 1;
    let last_rows = &mut last_rows[..=mask];
    for (offset, &group) in groups.iter().enumerate() {
        last_rows[group as usize & mask] = first + offset as u32;
    }
}
