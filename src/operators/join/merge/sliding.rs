//! Cuts inputs of a declared order into morsels, by sliding a window along the inner side.
//!
//! An outer row is *complete* once the inner side has advanced past its band. An inner row *expires* once the first
//! outer row that is still to be joined has a band beyond it. For `s.t BETWEEN r.t - 5 AND r.t`:
//!
//! ```text
//! read             window of s     complete rows of r
//! r: 10, 13, 30
//! s: 2, 4          2 4             none; 2 and 4 expire, as they are below 10 - 5
//! s: 7, 12, 14     7 12 14         10, 13: a morsel. Then all three expire, as they are below 30 - 5
//! ```
//!
//! If the orders start with operands of equalities, the same happens within each such *group*. Rows expire by whole
//! batches. A morsel of tables waits until it is large, and one of streams leaves as soon as an input has to be waited
//! for.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Poll;

use arrow::array::BooleanArray;
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use futures::future::poll_fn;
use futures::{StreamExt, TryStreamExt};

use super::band::{Band, Past, Progress};
use super::cut::{Cutting, Rest};
use super::latest_rows::{GreatestKeys, latest_rows};
use super::ordered_input::open_in_order;
use crate::algorithm::Key;
use crate::operators::batches::source::{plan_of, replay, should_merge, sliced_size};
use crate::operators::join::plan::merge_plan::{DeclaredOrders, Latest, Merge};
use crate::operators::resources::memory::Memory;
use crate::operators::streams::origin::origin_of;
use crate::operators::streams::progress::ReportedWatermark;
use crate::operators::zones::row_groups::is_repeatable;
use crate::operators::zones::zone::{MorselSize, Zone};
use crate::operators::zones::zone_keys::{ZoneColumn, widen};
use crate::output::kernels::detach_all;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// A batch of the window is filtered once at most one of this many rows is left, as if a long interval keeps it alive.
const ROWS_PER_LIVE_ROW: usize = 4;

const FEW_BATCHES: usize = 4;

pub struct SlidingWindow<'a> {
    cutting: &'a Cutting,
    band: Band,
    /// `None` once it has ended.
    inputs: Sides<Option<SendableRecordBatchStream>>,
    is_stream: bool,
    /// The watermark of an inner stream, if a node below reports one.
    reported: Option<ReportedWatermark>,
    progress: Sides<Option<Progress>>,
    past: Past,
    /// The outer rows that are in no morsel yet: the complete ones, and then those that wait for the inner side.
    complete: Vec<Zone>,
    waiting: VecDeque<Zone>,
    window: Vec<Zone>,
    /// For an as-of join, the expired rows. They are reduced to the latest ones from time to time.
    carried: Vec<Zone>,
    /// How many zones at the start of `window` are known not to have expired by the first of those outer rows.
    live_zones: usize,
    look_ahead: LookAhead,
    size: MorselSize,
    /// The largest mean size of a row in any batch so far.
    row_bytes: Sides<usize>,
    memory: Memory,
}

/// When an as-of join that looks ahead searches for complete rows. That takes a pass over all rows that are held, so it
/// first reads half as many again, unless a stream has to be waited for.
#[derive(Default)]
struct LookAhead {
    rows_to_read: usize,
    /// Whether the last search has found all outer rows complete, so that those are the rows to read.
    reads_outer: bool,
    has_unsearched_rows: bool,
}

/// Why the merge of two tables cannot go on.
enum Stop {
    /// The band is too wide for memory, or the inner side has to be checked and can be read only once.
    NeedsAllRows,
    /// Rows that have expired may be needed after all.
    Overflow,
}

impl<'a> SlidingWindow<'a> {
    pub fn new(cutting: &'a Cutting, declared: &DeclaredOrders, outer: SendableRecordBatchStream) -> Result<Self> {
        let (spec, budget, inner) = (&cutting.spec, &cutting.budget, cutting.merge.inner());
        let rows = open_in_order(spec.input(inner), &declared.orders[inner], budget.input_batch_rows(), &budget.task)?;
        let is_stream = spec.input(inner).boundedness().is_unbounded();
        let clock: PhysicalExprRef = Arc::new(declared.clocks[inner].column.column.clone());
        let origin = origin_of(spec.input(inner), &clock).filter(|_| is_stream && declared.groups == 0);
        Ok(Self {
            cutting,
            band: Band { merge: Arc::clone(&cutting.merge), declared: declared.clone() },
            inputs: Sides::with(inner, Some(rows), Some(outer)),
            is_stream,
            reported: origin
                .and_then(|(node, time)| (declared.progress_lookup)(node)?.watermark_of(&time, &node.schema())),
            progress: Sides::default(),
            past: Past::default(),
            complete: Vec::new(),
            waiting: VecDeque::new(),
            window: Vec::new(),
            carried: Vec::new(),
            live_zones: 0,
            look_ahead: LookAhead::default(),
            size: MorselSize::default(),
            row_bytes: Sides::default(),
            memory: budget.band_memory(),
        })
    }

    /// Sends morsels until the outer side ends, or returns the rest.
    pub async fn run(mut self) -> Result<Option<Rest>> {
        let (inner, outer, usual_rows) = (self.band.merge.inner(), self.band.merge.outer(), self.cutting.usual_rows());
        if self.band.declared.may_stop_early && !self.is_stream && !self.check_inner_side().await? {
            return self.into_rest(Stop::NeedsAllRows).map(Some);
        }
        while self.inputs[outer].is_some() || !self.waiting.is_empty() {
            let reads_outer = self.look_ahead.reads_outer && self.inputs[outer].is_some();
            let side = if self.waiting.is_empty() || reads_outer { outer } else { inner };
            let read = self.read(side).await;
            // The rows before an error are still joined, as they are in any other operator of a stream.
            let stop = match read {
                Ok(stop) => stop,
                Err(error) => return self.send_morsel().await.and(Err(error)),
            };
            if let Some(stop) = stop {
                return self.into_rest(stop).map(Some);
            }
            self.find_complete_rows()?;
            self.expire()?;
            let is_full = !self.reserve();
            if !self.complete.is_empty() && (is_full || self.size.is_large(usual_rows)) {
                self.send_morsel().await?;
            }
            if is_full && !self.reserve() {
                return self.into_rest(Stop::NeedsAllRows).map(Some);
            }
        }
        self.send_morsel().await?;

        // A row that is out of order may be anywhere, and would have been a match.
        if let Some(rows) = self.inputs[inner].take().filter(|_| !self.is_stream) {
            self.guarded(inner, rows).try_for_each(|_| std::future::ready(Ok(()))).await?;
        }
        Ok(None)
    }

    /// Reads the inner side to its end and opens it again, so that a false order shows before any result has left.
    /// Returns false, and reads nothing, if a second read might fail or give other rows.
    async fn check_inner_side(&mut self) -> Result<bool> {
        let inner = self.band.merge.inner();
        let is_unrepeatable =
            |node: &Plan| Ok(!is_repeatable(node) || (node.children().is_empty() && !node.is::<DataSourceExec>()));
        if self.cutting.spec.input(inner).exists(is_unrepeatable)? {
            return Ok(false);
        }
        if let Some(rows) = self.inputs[inner].take() {
            rows.try_for_each(|_| std::future::ready(Ok(()))).await?;
        }
        self.inputs[inner] = Some(self.reopen_inner_side()?);
        Ok(true)
    }

    fn reopen_inner_side(&self) -> Result<SendableRecordBatchStream> {
        let (inner, budget) = (self.band.merge.inner(), &self.cutting.budget);
        let again = reset_plan_states(Arc::clone(self.cutting.spec.input(inner)))?;
        open_in_order(&again, &self.band.declared.orders[inner], budget.input_batch_rows(), &budget.task)
    }

    fn guarded(&self, side: Side, rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let past = self.past.clone();
        self.band.guarded(side, rows, move |band, zone| past.is_upset_by(band, side, zone))
    }

    /// Takes in the next batch of `side`, its end, or a new watermark. A stream that has to be waited for first sends
    /// the rows that are complete.
    async fn read(&mut self, side: Side) -> Result<Option<Stop>> {
        let Some(input) = &mut self.inputs[side] else { return Ok(None) };
        let (band, progress, schema) = (&self.band, &mut self.progress[side], input.schema());
        let reported = self.reported.as_ref().filter(|_| side == band.merge.inner());
        let has_morsel_waiting = self.is_stream && (!self.complete.is_empty() || self.look_ahead.has_unsearched_rows);
        let mut has_advanced = || -> Result<bool> {
            let Some(time) = reported.map(ReportedWatermark::get).transpose()?.flatten() else { return Ok(false) };
            let progress = progress.get_or_insert_with(|| Progress { group: Vec::new(), key: Key::MIN });
            let before = progress.key;
            band.advance(side, progress, &time, &schema).map(|()| progress.key > before)
        };
        let next = poll_fn(|context| match input.poll_next_unpin(context) {
            Poll::Pending if has_advanced()? || has_morsel_waiting => Poll::Ready(Ok(None)),
            next => next.map(|next| next.transpose().map(Some)),
        });
        match next.await? {
            None => {
                self.look_ahead.rows_to_read = 0;
                self.send_morsel().await.map(|()| None)
            }
            Some(None) => {
                (self.inputs[side], self.look_ahead.rows_to_read) = (None, 0);
                Ok(None)
            }
            Some(Some(batch)) => {
                self.look_ahead.rows_to_read = self.look_ahead.rows_to_read.saturating_sub(batch.num_rows());
                self.add(side, Zone::new(&self.band.merge.keys, side, batch))
            }
        }
    }

    fn add(&mut self, side: Side, zone: Zone) -> Result<Option<Stop>> {
        let (band, is_inner) = (&self.band, side == self.band.merge.inner());
        let upsets_past = self.past.is_upset_by(band, side, &zone)?;
        if upsets_past && (is_inner || self.is_stream) {
            return Err(band.error(side));
        }
        let moves_back = self.progress[side].as_ref().map(|progress| band.moves_back(side, &zone, progress));
        let stop = match () {
            _ if upsets_past => Some(Stop::Overflow),
            _ if zone.columns.is_none() || (is_inner && moves_back.transpose()? == Some(true)) => {
                Some(Stop::NeedsAllRows)
            }
            _ => None,
        };
        if stop.is_some() && self.is_stream {
            return Err(band.error(side));
        }
        self.row_bytes[side] = self.row_bytes[side].max(sliced_size(&zone.batch) / zone.rows());
        if !is_inner {
            self.waiting.push_back(zone);
            return Ok(stop);
        }
        self.progress[side] = Some(band.progress_at(side, &zone, zone.rows() - 1, self.progress[side].as_ref())?);
        self.window.push(zone);
        // A live source may send a row at a time.
        while let [.., earlier, later] = &self.window[..]
            && should_merge(&earlier.batch, std::slice::from_ref(&later.batch))
        {
            let both = concat_batches(earlier.batch.schema_ref(), [&earlier.batch, &later.batch])?;
            self.window.truncate(self.window.len() - 2);
            self.live_zones = self.live_zones.min(self.window.len());
            self.window.push(Zone::new(&band.merge.keys, side, both));
        }
        Ok(stop)
    }

    /// Moves the leading rows that are complete out of `waiting`.
    fn find_complete_rows(&mut self) -> Result<()> {
        let (merge, outer) = (Arc::clone(&self.band.merge), self.band.merge.outer());
        let next = merge.latest.as_ref().filter(|_| self.band.declared.clocks[merge.inner()].limit > 0);
        let mut furthest = None;
        if let Some(latest) = next.filter(|_| !self.waiting.is_empty() && self.inputs[merge.inner()].is_some()) {
            self.look_ahead.has_unsearched_rows = self.look_ahead.rows_to_read > 0;
            if self.look_ahead.has_unsearched_rows {
                return Ok(());
            }
            furthest = Some(self.furthest_keys(&merge, latest)?);
            self.look_ahead.rows_to_read = self.window.iter().chain(&self.waiting).map(Zone::rows).sum::<usize>() / 2;
        }
        while let Some(zone) = self.waiting.pop_front() {
            let rows = self.complete_rows(&zone, furthest.as_ref())?;
            self.size.outer_rows += rows;
            if rows == zone.rows() {
                self.complete.push(zone);
                continue;
            }
            let [complete, waiting] = zone.split(&merge.keys, outer, rows);
            self.complete.extend((rows > 0).then_some(complete));
            self.waiting.push_front(waiting);
            break;
        }
        self.look_ahead.reads_outer = next.is_some() && self.waiting.is_empty();
        self.look_ahead.has_unsearched_rows = false;
        Ok(())
    }

    /// How many leading rows of an outer `zone` are complete.
    fn complete_rows(&self, zone: &Zone, furthest: Option<&GreatestKeys>) -> Result<usize> {
        let (merge, declared) = (Arc::clone(&self.band.merge), &self.band.declared);
        let (inner, outer, clock) = (merge.inner(), merge.outer(), &declared.clocks[merge.inner()]);
        let (progress, columns) = match (&self.inputs[inner], &self.progress[inner], &zone.columns) {
            (None, _, Some(_)) => return Ok(zone.rows()),
            (_, Some(progress), Some(columns)) => (progress, columns),
            _ => return Ok(0),
        };
        let [before, reached] = self.band.rows_up_to(outer, zone, progress)?;
        if let Some((latest, furthest)) = merge.latest.as_ref().zip(furthest) {
            let rows = furthest.rows_of(outer, zone)?;
            let has_matches = |(group, upper_bound): (usize, Key)| {
                furthest
                    .kth(group)
                    .is_some_and(|key| if latest.is_strict { !key < upper_bound } else { !key <= upper_bound })
            };
            return Ok((before..reached).find(|&row| !rows.get(row).is_none_or(has_matches)).unwrap_or(reached));
        }
        let limit = merge.keys.limits[clock.limit];
        let ZoneColumn { keys, nulls, .. } = &columns[limit.probing];
        let gap = Key::from(merge.latest.as_ref().is_some_and(|latest| latest.is_strict));
        let is_passed = |upper_bound: Key| upper_bound.saturating_sub(gap) < progress.key;
        if is_passed(zone.extent[clock.limit]) {
            return Ok(reached);
        }
        let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        Ok((before..reached).find(|&row| !is_null(row) && !is_passed(limit.sort_key(keys[row]))).unwrap_or(reached))
    }

    /// For an as-of join that looks ahead: the k-th key from the end of the window in each group that is waiting, with
    /// its bits flipped. An outer row that this key matches has all its next matches in the window.
    fn furthest_keys<'m>(&mut self, merge: &'m Merge, latest: &'m Latest) -> Result<GreatestKeys<'m>> {
        let waiting = &*self.waiting.make_contiguous();
        let reach = waiting.iter().map(|zone| zone.extent[0]).max();
        let progress = self.progress[merge.inner()].as_ref().map_or(Key::MIN, |progress| progress.key);
        let mut furthest = GreatestKeys::new(merge, latest, merge.outer(), waiting)?;
        let is_final = |key: Key| key < progress || !latest.keeps_ties;
        for zone in self.window.iter().rev().filter(|zone| Some(zone.extent[0]) <= reach) {
            let rows = furthest.rows_of(merge.inner(), zone)?;
            rows.iter().rev().filter(|&(_, key)| is_final(!key)).for_each(|(group, key)| furthest.add(group, !key));
        }
        Ok(furthest)
    }

    /// Drops the new zones of the window that the first outer row in no morsel has passed, and so all later ones.
    fn expire_by(&mut self, first: &Zone) -> Result<()> {
        let (band, (inner, outer)) = (&self.band, (self.band.merge.inner(), self.band.merge.outer()));
        let (merge, position) = (&band.merge, band.declared.clocks[outer].limit);
        let before = self.progress[outer].take();
        if before
            .as_ref()
            .map(|before| band.compare(outer, first, before))
            .transpose()?
            .is_some_and(|order| order(0).is_ne())
        {
            self.carried.clear();
        }
        let progress = band.progress_at(outer, first, 0, before.as_ref())?;
        let (mut kept, mut carried, mut drops_rows) = (Vec::new(), Vec::new(), false);
        for zone in &self.window[self.live_zones..] {
            let order = band.compare(inner, zone, &progress)?(zone.rows() - 1);
            let live = match order {
                Ordering::Greater => Some(zone.clone()),
                Ordering::Equal if zone.extent[position] <= progress.key => {
                    Some(live_rows(merge, zone.clone(), position, progress.key)?)
                }
                _ => {
                    carried.extend((order.is_eq() && merge.latest.is_some() && position > 0).then(|| zone.clone()));
                    None
                }
            };
            drops_rows |= live.as_ref().is_none_or(|live| live.rows() < zone.rows());
            kept.extend(live);
        }
        if drops_rows {
            for zone in self.complete.iter().chain(&self.waiting) {
                // Where a key overflows, a row that has been read already may need earlier rows than the first one.
                if band.moves_back(outer, zone, &progress)? {
                    return Ok(());
                }
            }
            self.window.splice(self.live_zones.., kept);
            self.carried.extend(carried);
            self.past.expired_by = Some(progress.clone());
        }
        (self.progress[outer], self.live_zones) = (Some(progress), self.window.len());
        Ok(())
    }

    /// Drops the inner rows that are no longer needed, and measures those that are.
    fn expire(&mut self) -> Result<()> {
        let first = self.complete.first().or(self.waiting.front());
        if let Some(first) = first.filter(|_| self.live_zones < self.window.len()).cloned() {
            self.expire_by(&first)?;
        }
        let merge = &self.band.merge;
        let rows = |zones: &[Zone]| zones.iter().map(Zone::rows).sum::<usize>();
        if let (Some(latest), [first, later @ ..]) = (&merge.latest, &self.carried[..])
            && rows(later) >= first.rows()
        {
            self.carried = Vec::from_iter(latest_rows(merge, latest, std::mem::take(&mut self.carried))?);
        }
        self.size.inner_rows = rows(&self.window) + rows(&self.carried);
        if self.size.shared_rows == 0 && !self.complete.is_empty() {
            self.size.shared_rows = self.size.inner_rows.max(1);
        }
        Ok(())
    }

    /// Returns whether there is memory for all rows that are held. A few batches need no reservation.
    fn reserve(&self) -> bool {
        let (size, inner) = (self.size, self.band.merge.inner());
        self.memory.shrink_to(0);
        self.memory.try_grow(size.inner_rows * self.row_bytes[inner] + size.outer_rows * self.row_bytes[inner.other()])
            || (self.size.inner_rows + self.size.outer_rows <= FEW_BATCHES * self.cutting.budget.input_batch_rows())
    }

    async fn send_morsel(&mut self) -> Result<()> {
        let (inner, outer) = (self.band.merge.inner(), std::mem::take(&mut self.complete));
        let Some(first) = outer.first() else { return Ok(()) };
        let mut extent = self.past.joined.take().map_or_else(|| first.extent.clone(), |(_, extent)| extent);
        outer.iter().for_each(|zone| widen(&mut extent, &zone.extent));
        self.past.joined = self.progress[inner].clone().map(|progress| (progress, extent));

        let inner = self.carried.iter().chain(&self.window).map(|zone| zone.batch.clone()).collect();
        self.cutting.send(outer.into_iter().map(|zone| zone.batch).collect(), inner).await;
        (self.size, self.live_zones) = (MorselSize::default(), 0);
        self.expire()
    }

    fn into_rest(mut self, stop: Stop) -> Result<Rest> {
        let (inner, outer, cutting) = (self.band.merge.inner(), self.band.merge.outer(), self.cutting);
        if self.is_stream {
            let error = "the rows within the band of a join of two streams do not fit in memory";
            return Err(DataFusionError::ResourcesExhausted(error.to_owned()));
        }
        let mut unread = std::mem::take(&mut self.inputs);
        let mut held = Sides::with(
            outer,
            self.complete.iter().chain(&self.waiting).collect(),
            Vec::from_iter(self.carried.iter().chain(&self.window)),
        );
        if let Stop::Overflow = stop {
            (held[inner], unread[inner]) = (Vec::new(), Some(self.reopen_inner_side()?));
        }
        let mut rest_of = |side: Side| {
            let unread =
                unread[side].take().map(|rows| if let Stop::Overflow = stop { rows } else { self.guarded(side, rows) });
            replay(
                &cutting.spec.input(side).schema(),
                held[side].iter().map(|zone| zone.batch.clone()).collect(),
                unread,
            )
        };
        Ok(Rest { outer: rest_of(outer), inner: plan_of(rest_of(inner))?, has_unique_keys: true })
    }
}

/// An inner `zone` without the rows whose sort key in the limit at `position` is above `upper_bound`, if those are
/// most of its rows and are scattered among the others.
fn live_rows(merge: &Merge, zone: Zone, position: usize, upper_bound: Key) -> Result<Zone> {
    let limit = merge.keys.limits[position];
    let column = zone.columns.as_ref().map(|columns| &columns[limit.indexed]);
    let Some(ZoneColumn { keys, order: None, .. }) = column.filter(|_| merge.latest.is_none()) else { return Ok(zone) };
    let live = BooleanBuffer::collect_bool(keys.len(), |row| limit.sort_key(keys[row]) <= upper_bound);
    if !(1..=keys.len() / ROWS_PER_LIVE_ROW).contains(&live.count_set_bits()) {
        return Ok(zone);
    }
    let batch = detach_all(filter_record_batch(&zone.batch, &BooleanArray::new(live, None))?)?;
    Ok(Zone::new(&merge.keys, merge.inner(), batch))
}
