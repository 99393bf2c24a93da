//! Finds the few rows of each group that an as-of join still needs, among all those behind a block of outer rows.
//!
//! Every row of the block matches all inner rows of its group that lie before the whole block. Only the latest `k` of
//! those can be among its top `k`. They are *carried* along, and the others are dropped:
//!
//! ```text
//! ON s.g = r.g AND s.t <= r.t, top 1 by s.t DESC, for a block that starts at r.t = 20
//!
//! s.t       11  12  15  19  23
//! s.g        a   b   a   a   b
//! carried        12      19           the k-th key of b is 12, and that of a is 19
//! ```
//!
//! Rows that tie with a group's k-th are kept too, so that a later sort key can choose among them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::compute::{concat_batches, filter_record_batch};
use datafusion::common::{Result, internal_datafusion_err};

use crate::algorithm::Key;
use crate::algorithm::as_of::group_numbers::GroupNumbers;
use crate::algorithm::parallel::threads::Threads;
use crate::compat::version::normalize_float_zero;
use crate::expressions::{evaluate_all, where_true};
use crate::operators::join::plan::merge_plan::{Latest, Merge};
use crate::operators::zones::zone::Zone;
use crate::output::kernels::detach_all;
use crate::side::Side;

/// The rows of a zone as the as-of inequality sees them.
pub struct Rows {
    /// For inner rows their sort keys are these XOR `flip`, and for outer rows their upper bounds.
    keys: ScalarBuffer<Key>,
    flip: Key,
    groups: Option<ScalarBuffer<u32>>,
    /// The rows that can match nothing.
    nulls: Option<NullBuffer>,
}

impl Rows {
    /// The group and the key of a row that can match.
    #[inline(always)]
    pub fn get(&self, row: usize) -> Option<(usize, Key)> {
        let group = || self.groups.as_ref().map_or(0, |groups| groups[row] as usize);
        self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| (group(), self.keys[row] ^ self.flip))
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (usize, Key)> {
        (0..self.keys.len()).filter_map(|row| self.get(row))
    }
}

/// The `k` greatest keys of each group, among those that have been added.
pub struct GreatestKeys<'a> {
    merge: &'a Merge,
    latest: &'a Latest,
    groups: GroupNumbers,
    /// The k-th greatest key of each group that has so many.
    kth: Vec<Option<Key>>,
    /// All of them, if `k` is above 1.
    heaps: Vec<BinaryHeap<Reverse<Key>>>,
}

impl<'a> GreatestKeys<'a> {
    /// For the groups of some `zones` of `side`, of which there is at least one.
    pub fn new(merge: &'a Merge, latest: &'a Latest, side: Side, zones: &[Zone]) -> Result<Self> {
        let values = zones.iter().map(|zone| equalities(latest, side, zone)).collect::<Result<Vec<_>>>()?;
        let groups =
            GroupNumbers::new(&Vec::from_iter(values.iter().map(Vec::as_slice)), latest.nulls_match, &Threads::new(1))?;
        let count = groups.count() as usize;
        Ok(Self {
            merge,
            latest,
            groups,
            kth: vec![None; count],
            heaps: vec![BinaryHeap::new(); if latest.count > 1 { count } else { 0 }],
        })
    }

    pub fn rows_of(&self, side: Side, zone: &Zone) -> Result<Rows> {
        let limit = self.merge.inequality();
        let columns = zone.columns.as_ref().ok_or_else(|| internal_datafusion_err!("an as-of key has failed"))?;
        let column = &columns[self.merge.keys.column_of(side, limit)];
        let (groups, nulls) = self.groups.of(&equalities(self.latest, side, zone)?, false)?;
        let mut nulls = NullBuffer::union(nulls.as_ref(), column.nulls.as_ref());
        for filter in self.latest.filters.iter().filter(|_| side == self.merge.inner()) {
            nulls = NullBuffer::union(nulls.as_ref(), Some(&where_true(filter, &zone.batch)?.into()));
        }
        Ok(Rows { keys: column.keys.clone(), flip: limit.sort_key(0), groups, nulls })
    }

    #[inline(always)]
    pub fn add(&mut self, group: usize, key: Key) {
        if Some(key) <= self.kth[group] {
            return;
        }
        let Some(heap) = self.heaps.get_mut(group) else { return self.kth[group] = Some(key) };
        heap.push(Reverse(key));
        if heap.len() > self.latest.count {
            heap.pop();
        }
        self.kth[group] = heap.peek().filter(|_| heap.len() == self.latest.count).map(|least| least.0);
    }

    pub fn kth(&self, group: usize) -> Option<Key> {
        self.kth[group]
    }
}

fn equalities(latest: &Latest, side: Side, zone: &Zone) -> Result<Vec<ArrayRef>> {
    Ok(evaluate_all(&latest.equalities[side], &zone.batch)?.iter().map(normalize_float_zero).collect())
}

/// The greatest sort key in the as-of inequality of inner rows with this extent.
pub fn greatest_key(extent: &[Key]) -> Key {
    !extent[1]
}

/// The rows of inner `zones` that are among the latest of their group, as one zone. `None` if there are none.
pub fn latest_rows(merge: &Merge, latest: &Latest, mut zones: Vec<Zone>) -> Result<Option<Zone>> {
    if zones.is_empty() {
        return Ok(None);
    }
    zones.sort_by_key(|zone| greatest_key(&zone.extent));
    let (mut keys, mut relevant) = (GreatestKeys::new(merge, latest, merge.inner(), &zones)?, Vec::new());
    // Going backwards, few rows are among the greatest so far. Without groups, the last zones settle it.
    for zone in zones.iter().rev() {
        if keys.kth.len() == 1 && keys.kth(0) > Some(greatest_key(&zone.extent)) {
            break;
        }
        let rows = keys.rows_of(merge.inner(), zone)?;
        rows.iter().rev().for_each(|(group, key)| keys.add(group, key));
        relevant.push((zone, rows));
    }
    let mut kept = Vec::new();
    for (zone, rows) in relevant.into_iter().rev() {
        let is_kept = |row| rows.get(row).is_some_and(|(group, key)| Some(key) >= keys.kth(group));
        let kept_rows = BooleanArray::new(BooleanBuffer::collect_bool(zone.rows(), is_kept), None);
        kept.push(detach_all(filter_record_batch(&zone.batch, &kept_rows)?)?);
    }
    let batch = concat_batches(zones[0].batch.schema_ref(), &kept)?;
    Ok((batch.num_rows() > 0).then(|| Zone::new(&merge.keys, merge.inner(), batch)))
}
