//! Restricts a sweep to the matches that also satisfy a `<>` between the two sides.
//!
//! Subtracting the equal pairs would not work for `min` or `max`, and would cost a float sum its accuracy. So they are
//! left out instead. If few indexed rows have a probe's `<>` operand, its range query is split around them:
//!
//! ```text
//! slot       0  1  2  3  4
//! operand    7  3  7  5  9        a probe with operand 7 queries 1..2 and 3..5 in place of 0..5
//! ```
//!
//! Operands that many rows have are handled by divide and conquer. Rows and probes are split into those below, at and
//! above the median of these operands. The probes of each part sweep the rows of the other two parts, which all differ
//! from them, and the lower and the upper part are split again.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{NullBuffer, ScalarBuffer};

use super::sweep::{Query, Sweep};
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::sort::radix_sort::sort_rows;
use crate::algorithm::{Key, Result};

/// Splitting a query around this many rows costs about as much as the sweeps of divide and conquer.
const MAX_RARE_ROWS: usize = 48;

/// The two operands of a `<>`, as keys with their NULLs.
pub struct NotEqualKeys {
    indexed: (ScalarBuffer<Key>, Option<NullBuffer>),
    probing: (ScalarBuffer<Key>, Option<NullBuffer>),
}

type Visit<'a> = &'a mut dyn FnMut(&Sweep) -> Result<()>;

impl NotEqualKeys {
    pub fn new(indexed: &ArrayRef, probing: &ArrayRef, threads: &Threads) -> Result<Self> {
        let encoder = KeyEncoder::fit(&[indexed], threads)?;
        let encode = |values: &ArrayRef| {
            encoder.encode(values).map(|keys| (keys, values.logical_nulls().filter(|nulls| nulls.null_count() > 0)))
        };
        Ok(Self { indexed: encode(indexed)?, probing: encode(probing)? })
    }

    /// Calls `visit` with sweeps that together have each match of `sweep` whose operands differ exactly once. A NULL
    /// operand matches nothing.
    pub fn for_differing(&self, mut sweep: Sweep, threads: &Threads, visit: Visit) -> Result<()> {
        let ((indexed, indexed_nulls), (probing, probing_nulls)) = (&self.indexed, &self.probing);
        if indexed_nulls.is_some() || probing_nulls.is_some() {
            let is_valid = |nulls: &Option<NullBuffer>, row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            sweep = sweep.select(|row| is_valid(indexed_nulls, row), |probe| is_valid(probing_nulls, probe));
        }
        let queries = std::mem::take(&mut sweep.queries);
        let (operands, slots) = sort_rows(sweep.rows.len(), |slot| indexed[sweep.rows[slot] as usize], threads)?;
        let (probing_operands, order) =
            sort_rows(queries.len(), |query| probing[queries[query].probe as usize], threads)?;

        // For each query, find the part of `slots` that has its operand, by merging the two sorted lists.
        let (mut equal, mut common, mut rows) = (vec![0..0; queries.len()], Vec::new(), 0..0);
        for (position, (operand, &query)) in probing_operands.iter().zip(&order).enumerate() {
            if position == 0 || probing_operands[position - 1] != *operand {
                let start = rows.end + operands[rows.end..].iter().take_while(|&other| other < operand).count();
                rows = start..start + operands[start..].iter().take_while(|&other| other == operand).count();
                common.extend((rows.len() > MAX_RARE_ROWS).then_some(*operand));
            }
            equal[query as usize] = rows.start as u32..rows.end as u32;
        }

        // Splitting multiplies the queries. To bound their memory, they are run whenever there are more than
        // `max_queries`.
        let (mut with_common_operands, max_queries) = (Vec::new(), 2 * (queries.len() + slots.len()));
        for (query, equal) in queries.into_iter().zip(equal) {
            match &slots[equal.start as usize..equal.end as usize] {
                equal if equal.len() > MAX_RARE_ROWS => with_common_operands.push(query),
                equal => step_around(query, equal, &mut sweep.queries),
            }
            if sweep.queries.len() > max_queries {
                visit(&sweep)?;
                sweep.queries.clear();
            }
        }
        visit(&sweep)?;
        sweep.queries = with_common_operands;
        self.by_halves(&sweep, &common, visit)
    }

    /// Splits each of `runs` around the rows that do not differ from its probe. `None` if that gives too many parts.
    pub fn split_runs(&self, runs: &[Run], threads: &Threads) -> Result<Option<Vec<Run>>> {
        let ((indexed, indexed_nulls), (probing, probing_nulls)) = (&self.indexed, &self.probing);
        let nulls = indexed_nulls.as_ref().map_or(Vec::new(), |nulls| (!nulls.inner()).set_indices_u32().collect());
        let (operands, rows) = sort_rows(indexed.len(), |row| indexed[row], threads)?;
        let (mut parts, mut stops, mut steps) = (Vec::new(), Vec::new(), 0);
        for &Run { probe, mut start, len } in
            runs.iter().filter(|run| probing_nulls.as_ref().is_none_or(|nulls| nulls.is_valid(run.probe as usize)))
        {
            let (operand, end) = (probing[probe as usize], start + len);
            let first = operands.partition_point(|&other| other < operand);
            let equal = &rows[first..][..operands[first..].partition_point(|&other| other == operand)];
            stops.clear();
            for skipped in [equal, &nulls] {
                stops.extend(
                    &skipped[skipped.partition_point(|&row| row < start)..skipped.partition_point(|&row| row < end)],
                );
            }
            stops.sort_unstable();
            steps += stops.len();
            for &stop in stops.iter().chain([&end]) {
                parts.extend((start < stop).then(|| Run { probe, start, len: stop - start }));
                start = stop + 1;
            }
            if steps > MAX_RARE_ROWS * runs.len() {
                return Ok(None);
            }
        }
        Ok(Some(parts))
    }

    /// The divide and conquer. The operand of each probe of `sweep` is one of `common`, which ascend.
    fn by_halves(&self, sweep: &Sweep, common: &[Key], visit: Visit) -> Result<()> {
        let (lower, [middle, higher @ ..]) = common.split_at(common.len() / 2) else { return Ok(()) };
        for (part, common) in [(Ordering::Less, lower), (Ordering::Equal, &[]), (Ordering::Greater, higher)] {
            let is_in_part = |row: usize| self.indexed.0[row].cmp(middle) == part;
            let has_probe = |probe: usize| self.probing.0[probe].cmp(middle) == part;
            visit(&sweep.select(|row| !is_in_part(row), has_probe))?;
            if !common.is_empty() {
                self.by_halves(&sweep.select(is_in_part, has_probe), common, visit)?;
            }
        }
        Ok(())
    }
}

/// Splits `query` around the `skipped` slots, which ascend, and adds the parts to `queries`.
fn step_around(mut query: Query, skipped: &[u32], queries: &mut Vec<Query>) {
    for &slot in skipped {
        if query.slots.contains(&slot) {
            queries.push(Query { slots: query.slots.start..slot, ..query });
            query.slots.start = slot + 1;
        }
    }
    queries.push(query);
}
