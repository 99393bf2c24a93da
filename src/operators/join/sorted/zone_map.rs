//! Pairs each block of probe rows with the few build rows near it, by a zone map: the min and max of each batch.
//!
//! If both sides are in about the order of a band's key, a block of probes matches only a short stretch of the build
//! side. That stretch is indexed for this block alone. Its index fits in the cache, and no partition waits for another.
//!
//! ```text
//! ON s.t BETWEEN r.t - 5 AND r.t
//!
//! zones of s     0..=99   200..=299   100..=199        in their order of arrival
//! block of r     t in 102..=180                        needs s.t in 97..=180
//! morsel         97..=99              100..=180        a sorted zone is cut by binary search
//! ```
//!
//! Neighbouring blocks share the rows within the band's width, so a block grows until those are a small part of its
//! morsel. If the morsels get too large or add up to too much, the rest of the probes is left to one index of all rows.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use crate::algorithm::Key;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::prefilter::Selection;
use crate::operators::batches::slice_reader::SliceReader;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::memory_estimate::MemoryEstimate;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::operators::zones::zone::{MorselSize, Zone};
use crate::operators::zones::zone_keys::{Extent, ZoneKeys};
use crate::side::Side;

/// The index of a build side with fewer batches' worth of rows stays in the cache anyway.
const MIN_BATCHES: usize = 16;
/// A morsel has about this many batches' worth of rows, if the band is narrow.
const MORSEL_BATCHES: usize = 2;
/// Comparing the min and max of this many zones takes as long as indexing one row.
const ZONES_PER_ROW: usize = 32;

/// The zones of a build side, shared by the partitions that probe it.
pub struct ZoneMap {
    pub keys: ZoneKeys,
    /// Each zone, and the position of its first row in the build side.
    zones: Vec<(Zone, usize)>,
    /// For each limit, that part of the extent of every zone.
    extents: Vec<Vec<Key>>,
    rows: usize,
    /// How many more rows may be indexed before one index of all would have been faster.
    credit: AtomicIsize,
}

/// A block of probe rows, and all build rows that may match them.
pub struct Morsel {
    pub probes: Vec<RecordBatch>,
    pub build: Chunk,
    /// For each batch of `build`, the positions of its rows in the build side.
    pub origins: Vec<Range<usize>>,
}

impl ZoneMap {
    /// `None` unless the build side is large, and clustered in keys that the condition limits from both ends.
    pub async fn new(context: &Arc<JoinContext>, build: &Chunk) -> Result<Option<Self>> {
        let (join, rows) = (&context.join, build.rows);
        let shares_a_bound = join.score().is_some_and(|score| score.is_shared);
        if rows < MIN_BATCHES * context.budget.batch_size() || join.probe_is_unbounded || shares_a_bound {
            return Ok(None);
        }
        let keys = Some(ZoneKeys::new(&join.condition, Side::Left, &join.inputs.left)).filter(ZoneKeys::is_two_sided);
        let keys = keys.map(|keys| context.metrics().time(Phase::Prefilter, || keys.clustered_in(&build.batches)));
        let Some(keys) = keys.filter(ZoneKeys::is_two_sided) else { return Ok(None) };

        let (batches, metrics) = (build.batches.clone(), context.metrics().clone());
        let work = offload(rows / 4, context.budget.threads_for(context.budget.sharing), move |threads| {
            let zones = metrics.time(Phase::Prefilter, || {
                threads.map(&batches, |batch| {
                    Zone::new(&keys, Side::Left, batch.clone()).into_sorted_parts(&keys, Side::Left)
                })
            })?;
            let with_position = |end: &mut usize, zone: Zone| {
                let first_row = std::mem::replace(end, *end + zone.batch.num_rows());
                Some((zone, first_row))
            };
            let zones = Vec::from_iter(zones.into_iter().flatten().scan(0, with_position));
            let of_limit = |limit: usize| zones.iter().map(|(zone, _)| zone.extent[limit]).collect();
            let extents = (0..keys.limits.len()).map(of_limit).collect();
            Ok(Self { keys, zones, extents, rows, credit: AtomicIsize::new(2 * rows as isize) })
        });
        work.await.map(Some)
    }

    /// The rows of each zone that may match probes of this `extent`.
    fn near(&self, extent: &Extent) -> impl Iterator<Item = (usize, Range<usize>)> {
        let mut selection = Selection::all(self.zones.len());
        for (sort_keys, &max) in self.extents.iter().zip(extent) {
            selection.retain(sort_keys, KeyRange { min: Key::MIN, max });
        }
        let rows_of = move |number: u32| {
            let Zone { batch, columns, .. } = &self.zones[number as usize].0;
            let trimmed = columns.as_ref().map(|columns| self.keys.trimmed(columns, batch.num_rows(), extent));
            (number as usize, trimmed.unwrap_or(0..batch.num_rows()))
        };
        selection.rows().into_iter().map(rows_of).filter(|(_, rows)| !rows.is_empty())
    }
}

/// Cuts one partition of the probe side into morsels.
pub struct MorselReader<'a> {
    map: &'a ZoneMap,
    context: &'a JoinContext,
    input: SliceReader,
    /// For the probes of the current morsel.
    memory: Memory,
}

impl<'a> MorselReader<'a> {
    pub fn new(map: &'a ZoneMap, context: &'a JoinContext, input: SendableRecordBatchStream) -> Self {
        let input = SliceReader::new(input, context.budget.input_batch_rows());
        Self { map, context, input, memory: context.budget.probe_memory() }
    }

    /// `None` at the end of the input, or if the rest of it does not suit the zone map.
    pub async fn next(&mut self) -> Result<Option<Morsel>> {
        let (map, context) = (self.map, self.context);
        let usual_rows = MORSEL_BATCHES * context.budget.batch_size();
        let most_rows = (map.rows / (2 * context.budget.active)).max(2 * usual_rows);
        let (mut probes, mut near) = (Vec::new(), BTreeMap::<usize, Range<usize>>::new());
        let (mut probe_rows, mut build_rows, mut shared_rows, mut lookups) = (0, 0, 0, 0);
        let (mut estimate, mut fits) = (MemoryEstimate::new(context, Side::Right), true);
        self.memory.shrink_to(0);
        while fits && build_rows <= most_rows && map.credit.load(Ordering::Relaxed) > 0 {
            // It takes two batches to see how many rows they share.
            let size = MorselSize { outer_rows: probe_rows, inner_rows: build_rows, shared_rows };
            let is_large = probes.len() > 1 && size.is_large(usual_rows);
            let Some(batch) = (if is_large { None } else { self.input.next().await? }) else { break };
            shared_rows = 0;
            for probe in context.metrics().time(Phase::Prefilter, || {
                Zone::new(&map.keys, Side::Right, batch.clone()).into_sorted_parts(&map.keys, Side::Right)
            }) {
                for (zone, rows) in map.near(&probe.extent) {
                    let known = near.entry(zone).or_insert(rows.start..rows.start);
                    let both = known.start.min(rows.start)..known.end.max(rows.end);
                    let added = both.len() - known.len();
                    (build_rows, shared_rows) = (build_rows + added, shared_rows + rows.len().saturating_sub(added));
                    *known = both;
                }
                lookups += 1;
            }
            fits = self.memory.try_grow(estimate.add(&batch));
            probe_rows += batch.num_rows();
            probes.push(batch);
        }
        if build_rows > most_rows {
            // The whole build side gets indexed now, so the other partitions may as well use that too.
            map.credit.store(isize::MIN / 2, Ordering::Relaxed);
            self.input.put_back(probes.drain(..));
        }
        if probes.is_empty() {
            return Ok(None);
        }
        let cost = build_rows + lookups * map.zones.len() / ZONES_PER_ROW;
        map.credit.fetch_add(2 * probe_rows as isize - cost as isize, Ordering::Relaxed);
        context.metrics().morsels.add(1);

        // The memory for indexing these rows has been reserved with the build side.
        let (mut build, mut origins) = (Chunk::empty(context.budget.build_memory(1)), Vec::new());
        for (zone, rows) in near {
            let (Zone { batch, .. }, first_row) = &map.zones[zone];
            build.batches.push(batch.slice(rows.start, rows.len()));
            origins.push(first_row + rows.start..first_row + rows.end);
        }
        Ok(Some(Morsel { probes, build: Chunk { rows: build_rows, ..build }, origins }))
    }

    /// The rows that are in no morsel, unless there are none.
    pub fn into_rest(self) -> Option<SendableRecordBatchStream> {
        self.input.into_rest()
    }
}
