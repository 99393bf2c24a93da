//! Arranges nearly sorted batches as a few levels of sorted runs, as in an LSM tree.
//!
//! Each batch becomes a *run*, whose sort keys ascend. The runs of one *level* do not overlap. Sorted batches go to the
//! first level that has room for them, so a table needs one level, or one for each of a few overlapping files.
//!
//! Otherwise all batches go to one level, and their *late* rows to a second one, as in drop-merge sort. A late row
//! stays in its batch too, with the key of the row before it and in no group:
//!
//! ```text
//! batches    10 12  3 15 | 20 14 22
//! level 0    10 12 (12) 15 | 20 (20) 22
//! level 1     3 14
//! ```

use arrow::buffer::ScalarBuffer;

use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Axis;
use crate::algorithm::keys::key_order::KeyOrder;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::radix_sort::sort;
use crate::algorithm::{Key, Result};

/// Each probe searches every level. With more than these, one index over all rows is faster.
const MAX_LEVELS: usize = 8;
/// The same holds if more than one row in this many is late.
const ROWS_PER_LATE_ROW: usize = 8;
/// The median of this many rows tells where an unsorted batch starts or ends.
const EDGE_ROWS: usize = 9;

/// The rows of one batch in ascending order, or some late rows.
pub struct KeyRun {
    pub sort_keys: ScalarBuffer<Key>,
    /// The group of each row, in which the number of groups stands for none. `None` if all rows are in group 0.
    pub groups: Option<ScalarBuffer<u32>>,
    origins: Origins,
    /// `None` while the keys are not known to ascend.
    has_ties: Option<bool>,
    /// The first key, or while they do not ascend, that of a typical row near the start.
    start: Key,
}

/// Where the rows of a run are in the input.
enum Origins {
    /// From this position on.
    Forward(u32),
    /// From this position back.
    Backward(u32),
    Listed(Vec<u32>),
}

impl KeyRun {
    /// The run of a batch whose first row has the given `position`. `None` if no row of it can match.
    pub fn new(
        batch: &BatchKeys,
        (mut groups, group_count): (Option<ScalarBuffer<u32>>, u32),
        position: u32,
        axis: Axis,
    ) -> Option<Self> {
        let (keys, rows) = (&batch.columns[axis.column], batch.rows);
        let is_valid = |row: &usize| batch.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
        let order = (is_valid(&0) && is_valid(&(rows - 1))).then(|| KeyOrder::of(keys)).flatten();
        let median = |rows: &mut dyn Iterator<Item = usize>| {
            let mut edge = Vec::from_iter(rows.filter(is_valid).take(EDGE_ROWS).map(|row| keys[row]));
            edge.sort_unstable();
            edge.get(edge.len() / 2).copied()
        };
        let [first, last] = match order {
            Some(_) => [keys[0], keys[rows - 1]],
            None => [median(&mut (0..rows))?, median(&mut (0..rows).rev())?],
        }
        .map(|key| axis.sort_key(key));

        if let Some(nulls) = &batch.nulls {
            let mut numbers = groups.map_or_else(|| vec![0; rows], Vec::from);
            (!nulls.inner()).set_indices().for_each(|row| numbers[row] = group_count);
            groups = Some(numbers.into());
        }
        let (sort_keys, origins) = if first > last {
            groups = groups.map(|groups| groups.iter().rev().copied().collect());
            (keys.iter().rev().map(|&key| axis.sort_key(key)).collect(), Origins::Backward(position + rows as u32 - 1))
        } else if axis.descending {
            (keys.iter().map(|&key| axis.sort_key(key)).collect(), Origins::Forward(position))
        } else {
            (keys.clone(), Origins::Forward(position))
        };
        Some(Self { sort_keys, groups, origins, has_ties: order.map(|order| order.has_ties), start: first.min(last) })
    }

    /// The position in the input of its row at `offset`.
    #[inline(always)]
    pub fn origin(&self, offset: u32) -> u32 {
        match &self.origins {
            Origins::Forward(first) => first + offset,
            Origins::Backward(last) => last - offset,
            Origins::Listed(positions) => positions[offset as usize],
        }
    }

    /// The position in the input of its first row, if the others follow that there.
    pub fn first_in_order(&self) -> Option<u32> {
        if let Origins::Forward(first) = self.origins { Some(first) } else { None }
    }

    fn end(&self) -> Key {
        self.sort_keys[self.sort_keys.len() - 1]
    }

    /// Makes the keys ascend from `floor` to `ceiling`, and returns the key, group and origin of each late row.
    fn remove_late_rows(&mut self, mut floor: Key, ceiling: Key, group_count: u32) -> Vec<(Key, (u32, u32))> {
        if self.has_ties.is_some() && self.end() <= ceiling {
            return Vec::new();
        }
        let (mut keys, mut late) = (self.sort_keys.to_vec(), Vec::new());
        let mut groups = self.groups.take().map_or_else(|| vec![0; keys.len()], Vec::from);
        for (offset, (key, group)) in (0..).zip(keys.iter_mut().zip(&mut groups)) {
            if *group != group_count && (floor..=ceiling).contains(key) {
                floor = *key;
                continue;
            }
            if *group != group_count {
                late.push((*key, (*group, self.origin(offset))));
            }
            (*key, *group) = (floor, group_count);
        }
        (self.sort_keys, self.groups, self.has_ties) = (keys.into(), Some(groups.into()), Some(true));
        late
    }
}

/// Whether no two rows of `levels` have the same key.
pub fn have_distinct_keys(levels: &[Vec<KeyRun>]) -> bool {
    let is_distinct = |runs: &Vec<KeyRun>| {
        runs.iter().all(|run| run.has_ties == Some(false)) && runs.is_sorted_by(|run, next| run.end() < next.start)
    };
    levels.len() <= 1 && levels.iter().all(is_distinct)
}

/// Sorts `runs` into levels. `None` if they are too far from sorted. No run gets more than `most_rows` rows.
pub fn into_levels(
    mut runs: Vec<KeyRun>,
    group_count: u32,
    most_rows: usize,
    threads: &Threads,
) -> Result<Option<Vec<Vec<KeyRun>>>> {
    runs.sort_by_key(|run| (run.start, run.end()));
    if let Some(numbers) = level_of_each(&runs) {
        let mut levels: Vec<Vec<KeyRun>> = Vec::new();
        for (run, level) in runs.into_iter().zip(numbers) {
            levels.resize_with(levels.len().max(level + 1), Vec::new);
            levels[level].push(run);
        }
        return Ok(Some(levels));
    }

    let ceilings = Vec::from_iter(runs.iter().skip(1).map(|next| next.start).chain([Key::MAX]));
    let rows: usize = runs.iter().map(|run| run.sort_keys.len()).sum();
    let remove = |(run, ceiling): (&mut KeyRun, Key)| run.remove_late_rows(run.start, ceiling, group_count);
    let late = threads.map(runs.iter_mut().zip(ceilings), remove)?;
    if late.iter().map(Vec::len).sum::<usize>() * ROWS_PER_LATE_ROW > rows {
        return Ok(None);
    }
    let (mut keys, mut rows): (Vec<_>, Vec<_>) = late.into_iter().flatten().unzip();
    sort(&mut keys, &mut rows, threads)?;
    let late_runs = keys.chunks(most_rows).zip(rows.chunks(most_rows)).map(|(keys, rows)| {
        let (groups, origins): (Vec<_>, _) = rows.iter().copied().unzip();
        let (sort_keys, origins) = (keys.to_vec().into(), Origins::Listed(origins));
        KeyRun { sort_keys, groups: Some(groups.into()), origins, has_ties: Some(true), start: keys[0] }
    });
    Ok(Some(vec![runs, late_runs.collect()]))
}

/// The first level in which each of `runs`, taken in their order, overlaps no other. `None` if one is unsorted.
fn level_of_each(runs: &[KeyRun]) -> Option<Vec<usize>> {
    let mut ends = [Key::MIN; MAX_LEVELS];
    let place = |run: &KeyRun| {
        let level = ends.iter().position(|&end| end <= run.start).filter(|_| run.has_ties.is_some())?;
        ends[level] = run.end();
        Some(level)
    };
    runs.iter().map(place).collect()
}
