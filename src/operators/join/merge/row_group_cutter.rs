//! Cuts a join into morsels by the min and max of the inner side's row groups, and reads only those that may match.
//!
//! The outer rows come in an order in which neighbours need the same row groups. A batch of them is halved for as long
//! as the halves need different ones, so that a few probes skip all row groups between them:
//!
//! ```text
//! ON s.t BETWEEN r.t - 5 AND r.t
//!
//! row groups of s     0..=99    100..=199    200..=299    300..=399
//! r.t                 40 50                               320           two pieces; two row groups are never read
//! ```
//!
//! A row group is dropped when the next outer rows no longer need it, and read again if later ones do. So the result
//! depends on no order, only on the statistics. An as-of join also reads back from each morsel, until every group of
//! the outer rows has its latest matches.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::TryStreamExt;

use super::cut::{Cutting, Rest};
use super::latest_rows::{GreatestKeys, greatest_key, latest_rows};
use super::ordered_input::checked;
use super::outer_blocks::{OuterOrder, OuterRows, by_locality, sampled_ranges};
use crate::algorithm::Key;
use crate::operators::batches::slice_reader::SliceReader;
use crate::operators::batches::source::{estimated_rows, sliced_size};
use crate::operators::join::budget::Budget;
use crate::operators::join::plan::merge_plan::{Latest, Merge};
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::partitions::shared::{SharedWork, spawn};
use crate::operators::resources::memory::Memory;
use crate::operators::streams::order_check::OrderCheck;
use crate::operators::zones::row_groups::{RowGroup, RowGroupScan, coalesced};
use crate::operators::zones::zone::{MorselSize, Zone};
use crate::operators::zones::zone_keys::{Extent, are_clustered, may_match, widen};
use crate::plan::Plan;

/// With fewer row groups, there is little to skip and little memory to save.
const MIN_ROW_GROUPS: usize = 4;
/// Unless there is at most one outer row for this many row groups, small ones are read several at a time.
const ROW_GROUPS_PER_SPARSE_ROW: usize = 8;
const COALESCED_BATCHES: usize = 8;
const MAX_PIECES_AHEAD: usize = 256;
/// The rest is left to the usual join once the inner side has been read this many times over, or once a morsel needs
/// more than this share of it.
const MAX_PASSES: usize = 2;
const MAX_MORSEL_SHARE: f64 = 0.25;
/// Reading this many rows more takes too little time to matter.
const FREE_ROWS: usize = 1 << 16;
/// A read spends about as long on each row group in the footer as on this many rows.
const ROWS_PER_FOOTER_ENTRY: usize = 8;
/// An as-of join goes through its carried rows for each morsel, so they may be at most one in this many of its rows.
const ROWS_PER_CARRIED_ROW: usize = 2;

/// An inner side whose row groups each cover a small part of the band's keys.
pub struct RowGroups {
    /// With only the limits in which that is so.
    pub merge: Arc<Merge>,
    scan: RowGroupScan,
    groups: Vec<RowGroup>,
    extents: Vec<Extent>,
    outer: OuterOrder,
}

impl RowGroups {
    /// `None` unless the inner side is such a scan, and the outer side has a suitable order. It reads only footers.
    pub async fn of(spec: &JoinSpec, merge: &Merge, budget: &Budget) -> Option<Self> {
        let (inner, keys) = (merge.inner(), &merge.keys);
        let scan = RowGroupScan::of(spec.input(inner))?;
        let declared = merge.declared.as_ref().map(|declared| &declared.orders[inner][0]);
        let mut groups = scan.row_groups((&keys.keys[inner], inner), declared, &budget.task).await?;
        let outer_rows = estimated_rows(spec.input(merge.outer())).unwrap_or(usize::MAX);
        // Against a declared order that runs towards its matches, an as-of join could carry nothing along.
        let looks_ahead =
            merge.latest.is_some() && merge.declared.as_ref().is_some_and(|declared| declared.clocks[inner].limit > 0);
        if looks_ahead && outer_rows > groups.len() {
            return None;
        }
        if outer_rows > groups.len() / ROW_GROUPS_PER_SPARSE_ROW {
            let rows =
                groups.iter().map(|group| group.rows).sum::<usize>() / (MIN_ROW_GROUPS * ROW_GROUPS_PER_SPARSE_ROW);
            groups = coalesced(groups, rows.min(COALESCED_BATCHES * budget.batch_size()));
        }

        let is_clustered = |column: usize| are_clustered(&sampled_ranges(&groups, |group| group.ranges[column]));
        let clustered = Vec::from_iter((0..keys.keys[inner].len()).map(is_clustered));
        let kept = keys.retaining(|limit| clustered[limit.indexed]);
        if groups.len() < MIN_ROW_GROUPS || !kept.is_two_sided() || (merge.latest.is_some() && !clustered[0]) {
            return None;
        }
        let extent_of = |group: &RowGroup| {
            let all = keys.extent_of_ranges(inner, |column| group.ranges[column]);
            all.into_iter()
                .zip(&keys.limits)
                .filter(|(_, limit)| clustered[limit.indexed])
                .map(|(key, _)| key)
                .collect()
        };
        let (extents, merge) =
            (groups.iter().map(extent_of).collect(), Arc::new(Merge { keys: kept, ..merge.clone() }));
        let rows_in = |groups: &[RowGroup]| groups.iter().map(|group| group.rows).sum();
        let outer = OuterOrder::of(spec, &merge, rows_in(&groups), budget).await?;
        // A row group is held whole, so several of them have to fit.
        let bytes = groups.iter().map(|group| group.rows).max()? * row_bytes(spec, &merge);
        let fits = budget.band_memory().ceiling().is_none_or(|ceiling| MIN_ROW_GROUPS * bytes <= ceiling);
        fits.then_some(Self { merge, scan, groups, extents, outer })
    }

    /// Sends morsels until the outer side ends, or returns the rest.
    pub async fn run(self, cutting: &Cutting) -> Result<Option<Rest>> {
        let Self { scan, groups, extents, outer, .. } = self;
        let (outer, budget) = (outer.open(cutting).await?, &cutting.budget);
        let row_groups_in = |file: &[RowGroup]| file.iter().map(|group| group.count).sum::<usize>();
        let mut cutter = Cutter {
            cutting,
            credit: MAX_PASSES * groups.iter().map(|group| group.rows).sum::<usize>() + FREE_ROWS,
            read_cost: ROWS_PER_FOOTER_ENTRY
                * groups.chunk_by(|a, b| a.file == b.file).map(row_groups_in).max().unwrap_or(0),
            is_carried: vec![false; groups.len()],
            was_read: vec![false; groups.len()],
            scan,
            groups,
            extents,
            pieces: VecDeque::new(),
            held: BTreeMap::new(),
            row_bytes: row_bytes(&cutting.spec, &cutting.merge),
            memory: budget.band_memory(),
            carried: None,
            floor: Key::MIN,
        };
        let mut reader = match outer {
            OuterRows::InOrder(rows) => SliceReader::new(rows, budget.input_batch_rows()),
            OuterRows::Repeating(outer, whole) => {
                return Ok(Some(Rest { outer, inner: cutter.inner_side_for(whole)?, has_unique_keys: false }));
            }
        };
        cutter.run(&mut reader).await?;
        if cutter.pieces.is_empty() {
            cutter.scan.count_as_pruned(
                cutter.groups.iter().zip(&cutter.was_read).filter(|(_, read)| !**read).map(|(group, _)| group),
            );
        }
        reader.put_back(cutter.pieces.into_iter().map(|piece| piece.zone.batch));
        let inner = Arc::clone(cutting.spec.input(cutting.merge.inner()));
        Ok(reader.into_rest().map(|outer| Rest { outer, inner, has_unique_keys: true }))
    }
}

/// A first estimate of the size of an inner row, in which a value without a fixed width counts as a short string.
fn row_bytes(spec: &JoinSpec, merge: &Merge) -> usize {
    let schema = spec.input(merge.inner()).schema();
    schema.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(size_of::<u128>())).sum()
}

/// Some outer rows, and the row groups that they may match.
struct Piece {
    zone: Zone,
    near: Vec<usize>,
}

struct Cutter<'a> {
    cutting: &'a Cutting,
    scan: RowGroupScan,
    groups: Vec<RowGroup>,
    extents: Vec<Extent>,
    /// The outer rows that are in no morsel yet.
    pieces: VecDeque<Piece>,
    /// The row groups that are in memory or are being read, as a zone for each batch.
    held: BTreeMap<usize, SharedWork<Vec<Zone>>>,
    was_read: Vec<bool>,
    /// The largest mean size of a row in any of them so far.
    row_bytes: usize,
    memory: Memory,
    /// How many more rows may be read or carried.
    credit: usize,
    /// What each read costs besides its rows, as it goes through the whole footer of its file.
    read_cost: usize,
    /// For an as-of join: the latest rows of some row groups, which those are, and a key that all of them lie below.
    carried: Option<Zone>,
    is_carried: Vec<bool>,
    floor: Key,
}

/// The outer rows of a morsel, and the row groups and their batches that those may match.
#[derive(Default)]
struct Morsel {
    pieces: Vec<Piece>,
    extent: Extent,
    groups: BTreeMap<usize, Arc<Vec<Zone>>>,
    near: BTreeSet<(usize, usize)>,
    size: MorselSize,
}

impl Cutter<'_> {
    /// Sends morsels until the outer side ends, or it has to give up. Then `pieces` has rows that are in no morsel.
    async fn run(&mut self, reader: &mut SliceReader) -> Result<()> {
        loop {
            let mut morsel = Morsel::default();
            let is_cut = self.may_carry() && self.fill(&mut morsel, reader).await?;
            let inner = if is_cut && !morsel.pieces.is_empty() { self.inner_rows(&morsel).await? } else { None };
            let Some(inner) = inner else {
                morsel.pieces.into_iter().rev().for_each(|piece| self.pieces.push_front(piece));
                return Ok(());
            };
            self.cutting.send(morsel.pieces.into_iter().map(|piece| piece.zone.batch).collect(), inner).await;
            self.read_ahead(reader).await?;
            self.release().await?;
        }
    }

    /// Whether the carried rows are few enough to be gone through once more, which is then paid for.
    fn may_carry(&mut self) -> bool {
        let rows = self.carried.as_ref().map_or(0, Zone::rows);
        self.credit = self.credit.saturating_sub(rows);
        rows <= FREE_ROWS.max(self.cutting.usual_rows() / ROWS_PER_CARRIED_ROW)
    }

    /// Adds pieces to `morsel` until it is large. Returns false if the usual join would be better.
    async fn fill(&mut self, morsel: &mut Morsel, reader: &mut SliceReader) -> Result<bool> {
        let (merge, usual_rows) = (&self.cutting.merge, self.cutting.usual_rows());
        let all_rows: usize = self.groups.iter().map(|group| group.rows).sum();
        while morsel.pieces.len() < 2 || !morsel.size.is_large(usual_rows) {
            self.read_ahead(reader).await?;
            let Some(Piece { zone, near }) = self.pieces.front() else { break };
            let (near, mut extent) = (near.clone(), zone.extent.clone());
            widen(&mut extent, &morsel.extent);
            // The rows behind an as-of join's morsel are found once, so it cannot have a gap.
            let has_gap =
                || self.near(&extent).any(|group| !morsel.groups.contains_key(&group) && !near.contains(&group));
            // Few probes take only a batch or two of each row group, and must not pile those up.
            let held_rows: usize = morsel.groups.keys().map(|&group| self.groups[group].rows).sum();
            let holds_many = morsel.groups.len() >= MIN_ROW_GROUPS.max(2 * near.len()) && held_rows >= usual_rows;
            if holds_many || (merge.latest.is_some() && has_gap()) {
                break;
            }
            let rows: usize = near.iter().map(|&group| self.groups[group].rows).sum();
            let is_wide = near.len() > MIN_ROW_GROUPS && rows as f64 > MAX_MORSEL_SHARE * all_rows as f64;
            if is_wide || zone.columns.is_none() {
                return Ok(!morsel.pieces.is_empty());
            }
            let Some(groups) = self.read_all(&near).await? else { return Ok(!morsel.pieces.is_empty()) };
            let batches =
                Vec::from_iter(groups.iter().flat_map(|(group, zones)| {
                    zones.iter().enumerate().map(move |(batch, zone)| ((*group, batch), zone))
                }));
            let batches_near =
                |extent: &Extent| Vec::from_iter(batches.iter().filter(|(_, zone)| may_match(&zone.extent, extent)));
            let rows_near = |extent: &Extent| batches_near(extent).into_iter().map(|(_, zone)| zone.rows()).sum();

            let Some(Piece { zone, .. }) = self.pieces.pop_front() else { break };
            if let Some(halves) = self.halved(&zone, usual_rows, rows_near) {
                halves.into_iter().rev().for_each(|half| self.pieces.push_front(self.piece(half)));
                continue;
            }
            morsel.size.shared_rows = 0;
            for (place, inner) in batches_near(&zone.extent) {
                let is_new = morsel.near.insert(*place);
                *(if is_new { &mut morsel.size.inner_rows } else { &mut morsel.size.shared_rows }) += inner.rows();
            }
            morsel.size.shared_rows += self.carried.as_ref().map_or(0, Zone::rows);
            morsel.size.outer_rows += zone.rows();
            morsel.pieces.push(Piece { zone, near });
            morsel.extent = extent;
            morsel.groups.extend(groups);
        }
        Ok(true)
    }

    fn near(&self, extent: &Extent) -> impl Iterator<Item = usize> {
        (0..self.groups.len()).filter(move |&group| may_match(&self.extents[group], extent))
    }

    fn piece(&self, zone: Zone) -> Piece {
        Piece { near: self.near(&zone.extent).collect(), zone }
    }

    /// The halves of an outer `zone`, if it needs more than `most` of something, and they mostly need different parts.
    fn halved(&self, zone: &Zone, most: usize, needs: impl Fn(&Extent) -> usize) -> Option<[Zone; 2]> {
        let (merge, whole) = (&self.cutting.merge, needs(&zone.extent));
        let halves =
            (whole > most && zone.rows() > 1).then(|| zone.split(&merge.keys, merge.outer(), zone.rows() / 2))?;
        (2 * (needs(&halves[0].extent) + needs(&halves[1].extent)) < 3 * whole).then_some(halves)
    }

    fn add_pieces(&mut self, batch: RecordBatch) {
        let merge = &self.cutting.merge;
        let mut open = vec![Zone::new(&merge.keys, merge.outer(), batch)];
        while let Some(zone) = open.pop() {
            match self.halved(&zone, 1, |extent| self.near(extent).count()) {
                Some(halves) => open.extend(halves.into_iter().rev()),
                None => self.pieces.push_back(self.piece(zone)),
            }
        }
    }

    /// Reads on in the outer side, and starts to read the row groups that come next, one for each partition.
    async fn read_ahead(&mut self, reader: &mut SliceReader) -> Result<()> {
        let (partitions, mut upcoming, mut position) = (self.cutting.budget.partitions, BTreeSet::new(), 0);
        let (most_rows, mut rows) = (partitions * self.cutting.usual_rows(), 0);
        while rows < most_rows && position < MAX_PIECES_AHEAD {
            if position == self.pieces.len() {
                let Some(batch) = reader.next().await? else { break };
                self.add_pieces(batch);
            }
            let Piece { zone, near } = &self.pieces[position];
            upcoming.extend(near.iter().copied());
            if upcoming.len() > self.pieces[0].near.len().min(MIN_ROW_GROUPS) + partitions {
                break;
            }
            (rows, position) = (rows + zone.rows(), position + 1);
            for group in near.clone() {
                // Half of the memory is left for the row groups that cannot wait.
                let is_spare = self.memory.ceiling().is_none_or(|ceiling| self.memory.size() <= ceiling / 2);
                if is_spare {
                    self.start(group)?;
                }
            }
        }
        Ok(())
    }

    /// Starts to read a row group, unless it is held. Returns false if there is no memory or no credit for it.
    fn start(&mut self, group: usize) -> Result<bool> {
        let (Cutting { merge, budget, .. }, rows) = (self.cutting, self.groups[group].rows);
        if self.held.contains_key(&group) {
            return Ok(true);
        }
        let cost = rows + self.read_cost;
        if cost > self.credit || !self.memory.try_grow(rows * self.row_bytes) {
            return Ok(false);
        }
        self.credit -= cost;
        self.was_read[group] = true;
        let (mut batches, merge) = (self.scan.read(&self.groups[group], &budget.task)?, Arc::clone(merge));
        if let Some(declared) = &merge.declared {
            batches = checked(batches, OrderCheck::of(declared.orders[merge.inner()].clone(), false), usize::MAX);
        }
        let zones = batches.map_ok(move |batch| Zone::new(&merge.keys, merge.inner(), batch)).try_collect();
        self.held.insert(group, SharedWork::new(spawn(zones)));
        Ok(true)
    }

    /// The batches of each of `groups`. `None` if they cannot all be held, or a key fails on them.
    async fn read_all(&mut self, groups: &[usize]) -> Result<Option<Vec<(usize, Arc<Vec<Zone>>)>>> {
        let mut read = Vec::new();
        for &group in groups {
            if !self.start(group)? {
                return Ok(None);
            }
        }
        for &group in groups {
            let zones = self.held[&group].result().await?;
            if zones.iter().any(|zone| zone.columns.is_none()) {
                return Ok(None);
            }
            let row_bytes = zones.first().map_or(0, |zone| sliced_size(&zone.batch) / zone.rows());
            self.row_bytes = self.row_bytes.max(row_bytes);
            read.push((group, zones));
        }
        Ok(Some(read))
    }

    /// Drops the row groups that no piece needs. An as-of join carries the latest rows of those that it has passed.
    async fn release(&mut self) -> Result<()> {
        let needed = BTreeSet::from_iter(self.pieces.iter().flat_map(|piece| piece.near.iter().copied()));
        let floor = self.pieces.front().map_or(Key::MIN, |next| least_upper_bound(&next.zone.extent));
        let merge = &self.cutting.merge;
        let is_passed = |group: usize| merge.latest.is_some() && greatest_key(&self.extents[group]) < floor;
        let dropped = Vec::from_iter(self.held.keys().copied().filter(|group| !needed.contains(group)));
        let passed = Vec::from_iter(dropped.iter().copied().filter(|&group| is_passed(group)));
        if !passed.is_empty() {
            self.move_floor(floor);
            self.carry(&passed).await?;
        }
        self.drop_all(&dropped);
        Ok(())
    }

    fn drop_all(&mut self, groups: &[usize]) {
        groups.iter().for_each(|group| drop(self.held.remove(group)));
        self.memory.shrink_to(0);
        let carried = self.carried.as_ref().map_or(0, |zone| sliced_size(&zone.batch));
        self.memory
            .try_grow(carried + self.held.keys().map(|&group| self.groups[group].rows * self.row_bytes).sum::<usize>());
    }

    /// Sets the key that carried rows lie below. Rows that were dropped for a higher one may now be needed.
    fn move_floor(&mut self, floor: Key) {
        if floor < self.floor {
            self.carried = None;
            self.is_carried.fill(false);
        }
        self.floor = floor;
    }

    /// Adds the latest rows of some `groups` to those that are carried. Returns all their rows, if they can be read.
    async fn carry(&mut self, groups: &[usize]) -> Result<Option<Vec<Zone>>> {
        let (merge, groups) =
            (&self.cutting.merge, Vec::from_iter(groups.iter().copied().filter(|&group| !self.is_carried[group])));
        let Some((latest, read)) = merge.latest.as_ref().zip(self.read_all(&groups).await?) else { return Ok(None) };
        let zones = Vec::from_iter(read.iter().flat_map(|(_, zones)| zones.iter().cloned()));
        self.carried = latest_rows(merge, latest, zones.iter().cloned().chain(self.carried.take()).collect())?;
        groups.iter().for_each(|&group| self.is_carried[group] = true);
        Ok(Some(zones))
    }

    /// The inner rows of `morsel`. `None` if they cannot all be held.
    async fn inner_rows(&mut self, morsel: &Morsel) -> Result<Option<Vec<RecordBatch>>> {
        let merge = &self.cutting.merge;
        let Some(latest) = &merge.latest else {
            return Ok(Some(
                morsel.near.iter().map(|&(group, batch)| morsel.groups[&group][batch].batch.clone()).collect(),
            ));
        };
        self.move_floor(least_upper_bound(&morsel.extent));
        let zones = Vec::from_iter(morsel.groups.values().flat_map(|zones| zones.iter()));
        if !self.look_back(latest, morsel, &zones).await? {
            return Ok(None);
        }
        let (behind, near): (Vec<_>, _) = zones.into_iter().partition(|zone| greatest_key(&zone.extent) < self.floor);
        let behind = latest_rows(merge, latest, behind.into_iter().chain(&self.carried).cloned().collect())?;
        let near = near.into_iter().filter(|zone| may_match(&zone.extent, &morsel.extent));
        Ok(Some(behind.iter().chain(near).map(|zone| zone.batch.clone()).collect()))
    }

    /// Carries the row groups behind `morsel`, latest first, until the others cannot have a latest row for it. `zones`
    /// are the rows of its own row groups. Returns false if some cannot be read.
    async fn look_back(&mut self, latest: &Latest, morsel: &Morsel, zones: &[&Zone]) -> Result<bool> {
        let (merge, floor, mut open_ended) = (&self.cutting.merge, self.floor, morsel.extent.clone());
        open_ended[1] = Key::MAX;
        let is_behind = |&group: &usize| !self.is_carried[group] && greatest_key(&self.extents[group]) < floor;
        let mut behind = Vec::from_iter(self.near(&open_ended).filter(is_behind));
        behind.sort_by_key(|&group| greatest_key(&self.extents[group]));
        if behind.is_empty() {
            return Ok(true);
        }

        let outer = Vec::from_iter(morsel.pieces.iter().map(|piece| piece.zone.clone()));
        let (mut keys, mut wanted) = (GreatestKeys::new(merge, latest, merge.outer(), &outer)?, BTreeSet::new());
        for zone in &outer {
            wanted.extend(keys.rows_of(merge.outer(), zone)?.iter().map(|(group, _)| group));
        }
        let (mut found, mut count) = (Vec::from_iter(self.carried.iter().chain(zones.iter().copied()).cloned()), 1);
        loop {
            found.retain(|zone| zone.extent[0] < floor);
            for zone in found.iter().rev() {
                if wanted.len() > 1 || wanted.iter().any(|&group| keys.kth(group) < Some(greatest_key(&zone.extent))) {
                    let rows = keys.rows_of(merge.inner(), zone)?;
                    rows.iter().rev().filter(|&(_, key)| key < floor).for_each(|(group, key)| keys.add(group, key));
                }
            }
            let Some(needed) = wanted.iter().map(|&group| keys.kth(group)).min() else { return Ok(true) };
            behind.retain(|&group| Some(greatest_key(&self.extents[group])) >= needed);
            let next = behind.split_off(behind.len().saturating_sub(count));
            if next.is_empty() {
                return Ok(true);
            }
            let Some(zones) = self.carry(&next).await?.filter(|_| self.may_carry()) else { return Ok(false) };
            self.drop_all(&next);
            let may_double = self.memory.ceiling().is_none() && 2 * count <= self.cutting.budget.partitions;
            (found, count) = (zones, if may_double { 2 * count } else { count });
        }
    }

    /// The inner side for a join of all outer rows at once. If those are known, it has only the row groups they need.
    fn inner_side_for(&mut self, outer: Option<Vec<RecordBatch>>) -> Result<Plan> {
        let Cutting { spec, merge, budget, .. } = self.cutting;
        let Some(outer) = outer.filter(|_| merge.latest.is_none()) else {
            return Ok(Arc::clone(spec.input(merge.inner())));
        };
        for batch in outer {
            self.add_pieces(by_locality(&merge.keys, batch)?);
        }
        let needed = BTreeSet::from_iter(self.pieces.iter().flat_map(|piece| piece.near.iter().copied()));
        self.scan.count_as_pruned(
            (0..self.groups.len()).filter(|group| !needed.contains(group)).map(|group| &self.groups[group]),
        );
        let needed = Vec::from_iter(needed.into_iter().map(|group| self.groups[group].clone()));
        let start = |partition: usize| partition * needed.len() / budget.partitions;
        self.scan.plan_for((0..budget.partitions).map(|partition| &needed[start(partition)..start(partition + 1)]))
    }
}

/// The least upper bound in the as-of inequality of outer rows with this extent.
fn least_upper_bound(extent: &Extent) -> Key {
    !extent[1]
}
