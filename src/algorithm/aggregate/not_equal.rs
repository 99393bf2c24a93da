//! Leaves out of a sweep the matches that fail a `<>`, without subtracting anything.
//!
//! A probe steps around the few rows that have its own tag. Where many have it, the rows
//! are halved by tag, and the probes of each half take the rows of the other.

use std::cmp::Ordering;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{NullBuffer, ScalarBuffer};

use super::sweep::{Query, Sweep};
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::radix_sort::sort_rows;
use crate::algorithm::{Key, Result};

/// Stepping around this many rows costs about as much as the sweeps over the halves.
const MAX_RARE_ROWS: usize = 48;

/// The operands of the `<>`, as keys.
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

    /// Visits sweeps that together have each match of `sweep` whose tags differ, once.
    pub fn for_differing(&self, mut sweep: Sweep, threads: &Threads, visit: Visit) -> Result<()> {
        let ((indexed, indexed_nulls), (probing, probing_nulls)) = (&self.indexed, &self.probing);
        if indexed_nulls.is_some() || probing_nulls.is_some() {
            let is_valid = |nulls: &Option<NullBuffer>, row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            sweep = sweep.select(|row| is_valid(indexed_nulls, row), |probe| is_valid(probing_nulls, probe));
        }
        let queries = std::mem::take(&mut sweep.queries);
        let (tags, slots) = sort_rows(sweep.rows.len(), |slot| indexed[sweep.rows[slot] as usize], threads)?;
        let (own_tags, order) = sort_rows(queries.len(), |query| probing[queries[query].probe as usize], threads)?;

        // For each stop, the part of `slots` with its tag.
        let (mut alike, mut common, mut rows) = (vec![0..0; queries.len()], Vec::new(), 0..0);
        for (position, (tag, &query)) in own_tags.iter().zip(&order).enumerate() {
            if position == 0 || own_tags[position - 1] != *tag {
                let start = rows.end + tags[rows.end..].iter().take_while(|&other| other < tag).count();
                rows = start..start + tags[start..].iter().take_while(|&other| other == tag).count();
                common.extend((rows.len() > MAX_RARE_ROWS).then_some(*tag));
            }
            alike[query as usize] = rows.start as u32..rows.end as u32;
        }

        let (mut with_common_tags, most_queries) = (Vec::new(), 2 * (queries.len() + slots.len()));
        for (query, alike) in queries.into_iter().zip(alike) {
            match &slots[alike.start as usize..alike.end as usize] {
                alike if alike.len() > MAX_RARE_ROWS => with_common_tags.push(query),
                alike => step_around(query, alike, &mut sweep.queries),
            }
            if sweep.queries.len() > most_queries {
                visit(&sweep)?;
                sweep.queries.clear();
            }
        }
        visit(&sweep)?;
        sweep.queries = with_common_tags;
        self.by_halves(&sweep, &common, visit)
    }

    /// Each probe of `sweep` has one of the `common` tags, which ascend.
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

/// Adds `query` in parts that lack the `skipped` slots, which ascend.
fn step_around(mut query: Query, skipped: &[u32], queries: &mut Vec<Query>) {
    for &slot in skipped {
        if query.slots.contains(&slot) {
            queries.push(Query { slots: query.slots.start..slot, ..query });
            query.slots.start = slot + 1;
        }
    }
    queries.push(query);
}
