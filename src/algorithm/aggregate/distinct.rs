//! Counts the distinct values in runs of indexed rows.
//!
//! A row is the first of its value in a run if the one before it with that value lies before the run.
//! That is one more inequality, so a sweep counts such rows.

use arrow::buffer::BooleanBuffer;

use super::group_by_ids::GroupByIds;
use super::sweep::Sweep;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::sort::radix_sort::sort;
use crate::algorithm::{Key, Result};

/// Beside the sweep, for each indexed row: its class and its point.
pub const BYTES_PER_ROW: usize = Sweep::BYTES_PER_ROW + size_of::<u32>() + size_of::<Key>();

/// The rows that the probes of each class match between them. Each class has its runs in a row, under one of its probes.
pub fn unite(mut runs: Vec<Run>, probes: &GroupByIds, threads: &Threads) -> Result<Vec<Run>> {
    let class = |run: &Run| probes.numbers[run.probe as usize];
    let mut keys: Vec<_> = runs.iter().map(|run| Key::from(class(run)) << 32 | Key::from(run.start)).collect();
    let mut order = Vec::from_iter(0..runs.len() as u32);
    sort(&mut keys, &mut order, threads)?;
    runs = order.into_iter().map(|position| runs[position as usize]).collect();
    runs.dedup_by(|next, last| {
        if class(next) != class(last) {
            return false;
        }
        next.probe = last.probe;
        let touches = next.start <= last.start + last.len;
        if touches {
            last.len = last.len.max(next.start + next.len - last.start);
        }
        touches
    });
    Ok(runs)
}

/// For each probing row, the number of `values` among the `counted` rows of its `united` runs.
pub fn count_distinct(
    values: &GroupByIds,
    counted: &BooleanBuffer,
    united: &[Run],
    probing_rows: usize,
    threads: &Threads,
) -> Result<Vec<u64>> {
    let (mut counts, mut probes) = (vec![0; probing_rows], Probes::default());
    let mut last_seen_by = vec![u32::MAX; values.count];
    for runs in united.chunk_by(|a, b| a.probe == b.probe) {
        let Run { probe, start, len } = runs[0];
        if runs.len() == 1 {
            probes.rows.push(probe);
            probes.ranges.push(start..start + len);
            probes.upper_bounds.push(Key::from(start) - 1);
            continue;
        }
        // With gaps, the row before says nothing.
        threads.check()?;
        let rows = runs.iter().flat_map(|run| run.rows()).filter(|&row| counted.value(row));
        let is_new = |&row: &usize| std::mem::replace(&mut last_seen_by[values.numbers[row] as usize], probe) != probe;
        counts[probe as usize] = rows.filter(is_new).count() as u64;
    }

    let (mut sort_keys, mut last_rows) = (vec![Key::from(u32::MAX); values.numbers.len()], vec![-1; values.count]);
    for row in counted.set_indices() {
        sort_keys[row] = std::mem::replace(&mut last_rows[values.numbers[row] as usize], row as Key);
    }
    Sweep::of_sort_keys(&sort_keys, &probes, threads)?.fold(|_| 1, &mut counts, threads)?;
    Ok(counts)
}
