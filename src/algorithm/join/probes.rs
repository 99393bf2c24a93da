//! The probing side, cut on the boundaries of the index.

use std::ops::Range;

use super::matches::Run;
use crate::algorithm::cut::boundaries::Boundaries;
use crate::algorithm::cut::deal::{Source, points_of};
use crate::algorithm::cut::permutation::{Groups, Permutation, sampled_boundaries};
use crate::algorithm::filter::directory::LOOKUPS;
use crate::algorithm::filter::effort::Effort;
use crate::algorithm::filter::index::{Index, Lead};
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::vectorized;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Fewer probes in a bucket would make the scatter slower than the lookups get faster.
const BUCKET_PROBES: usize = 1 << 11;
/// In a larger index, even the part that one coarse bucket visits outgrows the cache.
const MAX_COARSE_ROWS: usize = 1 << 23;
/// Probes that are in order keep their place in so many groups in the cache.
const CACHED_GROUPS: usize = 1 << 10;
const ORDER_SAMPLE_ROWS: usize = 16;
/// A stripe of probes is about as wide as a square tile of this many rows, and has up to 2 to the `STEP_BITS` steps.
const STRIPE_TILE_ROWS: usize = 8;
const STEP_BITS: usize = 10;

/// Probing rows, each with the range of indexed rows that its group, the lead and the ramps leave it.
#[derive(Debug, Default)]
pub struct Probes {
    pub rows: Vec<u32>,
    pub ranges: Vec<Range<u32>>,
    /// For each probe, a cap for each inequality that the tree decides.
    pub caps: Vec<Key>,
}

impl Probes {
    /// `rows` are the rows of `batch` that passed the pre-filter, in ascending order.
    pub fn new(index: &Index, batch: &BatchKeys, rows: Vec<u32>, effort: &mut Effort) -> Self {
        let ranges = match &index.lead {
            Some(lead) => locate(index, lead, batch, &rows, effort),
            None => {
                let ends = |group: usize| index.group_starts[group]..index.group_starts[group + 1];
                rows.iter()
                    .map(|&row| ends(batch.groups.as_ref().map_or(0, |groups| groups[row as usize] as usize)))
                    .collect()
            }
        };
        let caps = match &index.checked[..] {
            [only] => caps_of(*only, batch, &rows),
            checked => {
                let mut caps = vec![0; rows.len() * checked.len()];
                for (offset, inequality) in checked.iter().enumerate() {
                    caps.chunks_exact_mut(checked.len())
                        .zip(caps_of(*inequality, batch, &rows))
                        .for_each(|(own, cap)| own[offset] = cap);
                }
                caps
            }
        };
        Self { rows, ranges, caps }
    }

    pub fn caps_of(&self, probe: usize) -> &[Key] {
        let stride = self.caps.len() / self.rows.len();
        &self.caps[probe * stride..][..stride]
    }

    /// The matches of each probe that has any. `None` if the tree has a say in them.
    pub fn into_runs(self, index: &Index) -> Option<Vec<Run>> {
        let matched = self.rows.into_iter().zip(self.ranges).filter(|(_, rows)| !rows.is_empty());
        let runs = matched.map(|(probe, rows)| Run { probe, start: rows.start, len: rows.end - rows.start });
        index.tree.is_none().then(|| runs.collect())
    }

    /// Whether the rows of `batch` go through the index from one end to the other, as those of a log do.
    pub fn come_in_order(index: &Index, batch: &BatchKeys) -> bool {
        let Some(lead) = index.lead.as_ref().filter(|_| index.group_starts.len() <= CACHED_GROUPS) else {
            return false;
        };
        let keys =
            || batch.columns[lead.inequality.probing].iter().step_by(batch.rows.div_ceil(ORDER_SAMPLE_ROWS).max(1));
        batch.rows >= LOOKUPS && (keys().is_sorted() || keys().is_sorted_by(|a, b| a >= b))
    }

    /// Orders one or more rows of some batches by the part of the index that they will visit, so
    /// that each part of an index larger than the cache is fetched once. Also returns their keys.
    pub fn in_visiting_order(
        index: &Index,
        batches: &[&BatchKeys],
        rows: Vec<Vec<u32>>,
        threads: &Threads,
    ) -> Result<(Permutation, BatchKeys)> {
        let (numbers, count) = (BatchKeys::groups_of(batches), index.group_starts.len() - 1);
        let groups = (!numbers.is_empty()).then_some(Groups { numbers: &numbers, count });
        // Without a lead, any one inequality keeps a bucket's probes to a stripe.
        let lead = index.lead.as_ref().map(|lead| lead.inequality).or(index.checked.first().copied());
        let keys_for = |inequality: Inequality| points_of(batches, inequality.mirrored().axis());
        let order = match (lead.map(keys_for), &index.tiled_by[..]) {
            (_, &[first, second, ..]) => {
                let keys = along_stripes(&rows, keys_for(first), keys_for(second), index.rows() / count.max(1));
                Permutation::sort(rows, groups, &keys, threads)?.order
            }
            (Some(keys), _) if index.rows() > MAX_COARSE_ROWS => Permutation::sort(rows, groups, &keys, threads)?.order,
            (Some(keys), _) => Permutation::coarse(rows, groups, &keys, BUCKET_PROBES, threads)?,
            (None, _) => Permutation::coarse(rows, groups, &|_| |_| 0, BUCKET_PROBES, threads)?,
        };
        let keys = order.arrange_keys(batches, threads)?;
        Ok((order, keys))
    }
}

/// Keys that go along narrow stripes of the tiles, so that each probe finds those of the one before it in the cache.
fn along_stripes<S: Source<Key>>(
    rows: &[Vec<u32>],
    first: S,
    second: S,
    tiled_rows: usize,
) -> impl Source<Key> + use<S> {
    let stripes = sampled_boundaries(rows, &first, (tiled_rows / STRIPE_TILE_ROWS).isqrt());
    Stripes { steps: sampled_boundaries(rows, &second, 1 << STEP_BITS), stripes, first, second }
}

struct Stripes<S> {
    first: S,
    second: S,
    stripes: Boundaries,
    steps: Boundaries,
}

impl<S: Source<Key>> Source<Key> for Stripes<S> {
    fn batch(&self, batch: usize) -> impl Fn(usize) -> Key {
        let (first, second, stripes, steps) =
            (self.first.batch(batch), self.second.batch(batch), self.stripes, self.steps);
        move |row| (stripes.bucket_of(first(row)) << STEP_BITS | steps.bucket_of(second(row))) as Key
    }
}

vectorized! {
    // `rows` ascend.
    fn caps_of(inequality: Inequality, batch: &BatchKeys, rows: &[u32]) -> Vec<Key> {
        let (keys, mut caps) = (&batch.columns[inequality.probing][..], vec![0; rows.len()]);
        match rows {
            &[first, .., last] if (last - first) as usize == rows.len() - 1 => {
                caps.iter_mut().zip(&keys[first as usize..]).for_each(|(cap, &key)| *cap = inequality.cap(key));
            }
            _ => caps.iter_mut().zip(rows).for_each(|(cap, &row)| *cap = inequality.cap(keys[row as usize])),
        }
        caps
    }
}

fn locate(index: &Index, lead: &Lead, batch: &BatchKeys, rows: &[u32], effort: &mut Effort) -> Vec<Range<u32>> {
    let mut ranges = Vec::with_capacity(rows.len());
    for rows in rows.chunks(LOOKUPS) {
        let groups: Option<Vec<u32>> =
            batch.groups.as_ref().map(|groups| rows.iter().map(|&row| groups[row as usize] as u32).collect());
        let caps = |inequality: Inequality| caps_of(inequality, batch, rows);
        let mut positions = |caps: &[Key]| lead.directory.locate_all(groups.as_deref(), caps, effort);
        let (first, ends) = (ranges.len(), positions(&caps(lead.inequality)));
        let group_start = |probe: usize| groups.as_ref().map_or(0, |groups| index.group_starts[groups[probe] as usize]);
        if let Some(floor) = lead.floor {
            // The floor's points are the lead's, negated: it rejects those below its negated cap.
            let floors = caps(floor);
            let starts = positions(&Vec::from_iter(floors.iter().map(|cap| (!cap).saturating_sub(1))));
            ranges.extend(starts.into_iter().zip(ends).zip(floors).enumerate().map(|(probe, ((start, end), cap))| {
                let start = if cap == Key::MAX { group_start(probe) } else { start };
                start..end.max(start)
            }));
        } else if groups.is_none() {
            ranges.extend(ends.into_iter().map(|end| 0..end));
        } else {
            ranges.extend(ends.into_iter().enumerate().map(|(probe, end)| group_start(probe)..end));
        }
        for ramp in &index.ramps {
            ramp.narrow(&mut ranges[first..], &caps(ramp.inequality), effort);
        }
    }
    ranges
}
