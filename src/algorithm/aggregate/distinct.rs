//! Computes `count(DISTINCT x)` over ranges of indexed rows.
//!
//! This is the textbook reduction of distinct counting to dominance counting. A row is the first with its value in a
//! range if the previous row with that value lies before the range. That is one more inequality, so a sweep can count
//! such rows.
//!
//! ```text
//! row              0   1   2   3   4
//! x                a   b   a   c   b
//! previous row    -1  -1   0  -1   1
//!
//! rows 1..5: previous row <= 0 holds for rows 1, 2 and 3, so there are 3 distinct values
//! ```
//!
//! Distinct counts cannot be added up, so the runs (ranges of matching rows) of all probes of one `GROUP BY` group are
//! united first.

use arrow::buffer::BooleanBuffer;

use super::group_by_ids::GroupByIds;
use super::sweep::Sweep;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::sort::radix_sort::sort;
use crate::algorithm::{Key, Result};

/// The memory for each indexed row: that of the sweep, the id of its value, and its previous row as a sort key.
pub const BYTES_PER_ROW: usize = Sweep::BYTES_PER_ROW + size_of::<u32>() + size_of::<Key>();

/// The union of the runs of all `probes` with the same group-by id. In the result, the runs of one id are adjacent,
/// ascend, do not touch, and all name the same one of its probes.
pub fn unite(mut runs: Vec<Run>, probes: &GroupByIds, threads: &Threads) -> Result<Vec<Run>> {
    let group_id = |run: &Run| probes.ids[run.probe as usize];
    let mut keys: Vec<_> = runs.iter().map(|run| Key::from(group_id(run)) << 32 | Key::from(run.start)).collect();
    let mut order = Vec::from_iter(0..runs.len() as u32);
    sort(&mut keys, &mut order, threads)?;
    runs = order.into_iter().map(|position| runs[position as usize]).collect();
    runs.dedup_by(|next, last| {
        if group_id(next) != group_id(last) {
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

/// For each of the `probing_rows`, the number of distinct `values` in its runs, which come from `unite`. Only the
/// indexed rows that are set in `counted` take part.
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
        // The previous row may lie in a gap between the runs, so the sweep does not apply. Visit every row instead.
        threads.check()?;
        let rows = runs.iter().flat_map(|run| run.rows()).filter(|&row| counted.value(row));
        let is_new = |&row: &usize| std::mem::replace(&mut last_seen_by[values.ids[row] as usize], probe) != probe;
        counts[probe as usize] = rows.filter(is_new).count() as u64;
    }

    // A row's sort key is the previous row with its value, or -1. Rows that are not counted keep one above all bounds.
    let (mut sort_keys, mut last_rows) = (vec![Key::from(u32::MAX); values.ids.len()], vec![-1; values.count]);
    for row in counted.set_indices() {
        sort_keys[row] = std::mem::replace(&mut last_rows[values.ids[row] as usize], row as Key);
    }
    Sweep::of_sort_keys(&sort_keys, &probes, threads)?.fold(|_| 1, &mut counts, threads)?;
    Ok(counts)
}
