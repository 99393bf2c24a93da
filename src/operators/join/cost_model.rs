//! Chooses how a join runs: scan, search or sweep, which side is indexed, and when the hash join takes over.
//!
//! Most thresholds come with the measurement behind them: the milliseconds of one query with either
//! choice forced, on two cores.

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryLimit;

use super::budget::Budget;
use super::context::JoinContext;
use super::definition::JoinDefinition;
use super::plan::kept_order::KeptOrder;
use super::plan::top_k::TopK;
use super::read::build_chunk::BuildChunk;
use super::read::chunk::Chunk;
use super::read::group_sizes::{rows_per_group, sampled_classes};
use super::read::keyed_batch::{KeyedBatch, keys_of_all};
use super::read::probe_reader::ProbeChunk;
use super::read::terms::{sampled_intervals, usual_interval};
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::simd::LANES;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::probe::matches::Matches;
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::probe::search::{Search, Wanted};
use crate::algorithm::sort::layout::{CHEAP_CANDIDATES, PairSample};
use crate::algorithm::sort::outliers::without_outliers;
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::condition::disjunct::Disjunct;
use crate::side::{Side, Sides};

/// Up to this many probes are compared with every row, and nothing is indexed.
///
/// 4M points in 8, 32 and 128 ranges: a scan takes 16, 33 and 127, a search 59, 47 and 61.
pub const MAX_SCAN_PROBES: usize = 32;
/// With so many matches for each right row, longer runs repay indexing the right side.
///
/// A band of 2k × 1M with 6, 24 and 96 matches: a right index takes 22, 36 and 91, a left one 28, 61 and 155.
const DENSE_MATCHES: f64 = 24.0;
/// An index of this many rows has outgrown the cache, so its probes are put in order first.
///
/// 2M probes of 16k, 64k, 256k and 1M rows: in order they take 53, 46, 69 and 80, as they come 44, 47, 65 and 200.
const UNCACHED_ROWS: usize = 1 << 16;
/// 5M probes of 200k ranges that do not nest: in order they take 82, as they come 70.
const UNCACHED_ROWS_WITHOUT_TREE: usize = 1 << 18;
/// The least rows in a load that is indexed or put in order.
///
/// The densest band above takes 86 to 92 with loads of 4k to 256k rows.
const CHUNK_ROWS: usize = 1 << 16;

/// What a sweep spends on each indexed row and each probe, in compared pairs of a search.
///
/// A sum over overlaps of 300k × 300k with 16, 64, 256 and 1,024 matches for each row: a sweep takes
/// 37, 38, 36 and 44, a search 18, 35, 67 and 193, and the choice by these costs 22, 36, 41 and 39.
const SWEEP_ROW_COST: usize = 24;
const SWEEP_PROBE_COST: usize = 96;
/// The same for a match that has to be listed, for a residual or as a pair.
const LISTED_MATCH_COST: u64 = 8;
/// The least number of probes that try a search, and one in how many do otherwise.
const TRIAL_PROBES: usize = 32;
const TRIAL_STEP: usize = 512;
/// With more classes than this, the matches leave as pairs.
pub const MAX_INDEXED_GROUPS: usize = 1024;

/// The hash join gets equality groups of fewer rows. The margin is for the error of the sample.
///
/// 500k × 500k in groups of 6, 24 and 96: the hash join takes 55, 177 and 637, an index 66, 57 and 56.
/// Under a limit of 50 MB, in groups of 24 and 96: the hash join takes 222 and 665, a spill 131 and 87.
const MIN_GROUP_ROWS: f64 = 24.0;
/// The same where Prefap would spill, and sort its result to keep an order.
///
/// 200k × 200k in groups of 384, under a limit of 20 MB: the hash join takes 1,888, a spill 1,274.
const MIN_SORTED_GROUP_ROWS: f64 = 384.0;
/// Fewer rows spill within milliseconds, and a pool that cannot index them is better left to the other operators.
const MIN_HELD_ROWS: usize = 4096;

/// The side that the other one probes, and whether it is put in order first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinMethod {
    RangeIndex(Side),
    Scan(Side),
}

/// Makes the choices for the loads of one partition.
pub struct MethodChooser<'a> {
    pub context: &'a JoinContext,
    pub left: &'a BuildChunk,
    /// The number of partitions that share `left`.
    pub sharing: usize,
    /// Matches for each surviving right row, as last seen.
    pub density: Option<f64>,
}

impl MethodChooser<'_> {
    /// How many rows the next load should hold. One means a single batch.
    pub fn chunk_rows(&self) -> usize {
        let (context, left_rows) = (self.context, self.left.rows);
        let rows = match context.join.asking_side(&self.left.disjunct) {
            _ if context.join.probe_is_unbounded
                || context.join.emits_pairs_in_order()
                || self.scans(left_rows)
                || self.prefilter_decides() =>
            {
                1
            }
            Some(Side::Left) => rows_per_pass(&context.budget, left_rows),
            _ if left_rows >= CHUNK_ROWS || context.join.may_sweep() => probes_at_once(context, left_rows),
            _ if self.is_dense(|| self.density.unwrap_or(0.0)) => CHUNK_ROWS,
            // Enough to notice that the whole input is tiny.
            _ => context.budget.batch_size() / 8 + 1,
        };
        rows.min(context.budget.chunk_limit.saturating_mul(context.budget.sharing / context.budget.busy))
    }

    /// Whether a right row only needs some match, and has one if it passes the pre-filter:
    /// the left row with the most favourable key is then the same for every inequality.
    pub fn prefilter_decides(&self) -> bool {
        let disjunct = &self.left.disjunct;
        self.context.join.wanted(disjunct, Side::Right) == Wanted::Any
            && !self.context.join.condition.has_equalities()
            && (disjunct.inequalities.len() <= 1 || self.left.rows == 1)
    }

    pub fn scans(&self, probes: usize) -> bool {
        probes <= MAX_SCAN_PROBES && !self.context.join.condition.has_equalities()
    }

    /// Whether runs over the left side would be many, yet too short to be sliced.
    fn is_dense(&self, density: impl FnOnce() -> f64) -> bool {
        self.context.join.aggregate_of_all_matches().is_none()
            && self.left.rows < self.context.budget.batch_size()
            && density() >= DENSE_MATCHES
    }

    pub fn method(&self, chunk: &ProbeChunk) -> JoinMethod {
        if self.context.join.emits_pairs_in_order() || self.context.join.mode.top_k().is_some() {
            return JoinMethod::RangeIndex(Side::Left);
        }
        let scanned = match self.scans(self.left.rows) {
            true => Some(Side::Right),
            false => (chunk.is_whole_input && self.scans(chunk.survivors)).then_some(Side::Left),
        };
        let must_probe = self.context.join.aggregate_of_all_matches().and_then(|aggregate| aggregate.probing);
        scanned
            .filter(|&side| Some(side) != must_probe)
            .map_or_else(|| JoinMethod::RangeIndex(self.side_to_index(chunk)), JoinMethod::Scan)
    }

    fn side_to_index(&self, chunk: &ProbeChunk) -> Side {
        let (left, disjunct) = (self.left, &self.left.disjunct);
        if let Some(side) = self.context.join.asking_side(disjunct) {
            return side.other();
        }
        if let Some(side) = self.side_with_few_classes(chunk) {
            return side;
        }
        let right_is_longer = chunk.survivors >= 2 * left.rows;
        let right_is_small = chunk.is_whole_input && chunk.survivors * 4 * self.sharing <= left.rows;
        let surviving_share = |bounding_box: BoundingBox| {
            let step = left.batches.len().div_ceil(4);
            let batches = || left.batches.iter().step_by(step).map(|keyed| &keyed.keys);
            let survivors: usize = batches().map(|keys| Selection::within(keys, &bounding_box).count()).sum();
            survivors as f64 / batches().map(|keys| keys.rows).sum::<usize>() as f64
        };
        // Each partition would pass over all the left side, where together they sort it just once.
        if right_is_small && surviving_share(chunk.matching_box(disjunct)) * self.sharing as f64 <= 2.0 {
            return Side::Right;
        }
        let sampled_density = || {
            let keys = Sides { left: keys_of_all(&left.batches), right: keys_of_all(&chunk.batches) };
            let rate = PairSample::new(&disjunct.inequalities, &keys.left, &keys.right).match_rate();
            rate * left.rows as f64 / left.encoders.groups().unwrap_or(1) as f64
        };
        if right_is_longer && self.is_dense(|| self.density.unwrap_or_else(sampled_density)) {
            Side::Right
        } else {
            Side::Left
        }
    }

    /// For an aggregate with classes, the side whose index would give the fewest states.
    fn side_with_few_classes(&self, chunk: &ProbeChunk) -> Option<Side> {
        let aggregate = self.context.join.mode.aggregate().filter(|aggregate| aggregate.groups_by_both_sides)?;
        let sides = Sides { left: (&self.left.batches, self.left.rows), right: (&chunk.batches, chunk.rows) };
        let states = |side: Side| {
            let classes = sampled_classes(aggregate, side, sides[side].0, 2 * MAX_INDEXED_GROUPS).ok()?;
            let may_sweep = classes <= MAX_INDEXED_GROUPS && self.context.join.unpaired_rows(side).is_none();
            may_sweep.then(|| (side, classes * sides[side.other()].1))
        };
        Side::BOTH.into_iter().filter_map(states).min_by_key(|&(_, states)| states).map(|(side, _)| side)
    }
}

/// How many probes of `index` are put in order at once, from the batch `next` on; none if they probe as they come.
pub fn probes_to_order(context: &JoinContext, index: &RangeIndex, next: &BatchKeys) -> usize {
    let uncached_rows = if index.tree.is_some() { UNCACHED_ROWS } else { UNCACHED_ROWS_WITHOUT_TREE };
    let would_miss_the_cache = index.rows() >= uncached_rows && !Probes::come_in_order(index, next);
    if would_miss_the_cache || context.join.may_sweep() { probes_at_once(context, index.rows()) } else { 0 }
}

/// How many right rows are gathered for one partition, if any are.
pub fn rows_to_gather(context: &JoinContext, left_rows: usize) -> Option<usize> {
    (context.budget.busy < context.budget.sharing && left_rows >= UNCACHED_ROWS)
        .then(|| probes_at_once(context, left_rows))
}

fn probes_at_once(context: &JoinContext, indexed_rows: usize) -> usize {
    let rows = rows_per_pass(&context.budget, indexed_rows);
    if context.join.may_sweep() { rows } else { (rows / 2).clamp(4 * CHUNK_ROWS, 128 * CHUNK_ROWS) }
}

/// The rows that repay one pass over `other_rows` rows of the other side. With fewer the join
/// would be quadratic; with more, the partitions together would hold far more than that side.
fn rows_per_pass(budget: &Budget, other_rows: usize) -> usize {
    (other_rows / budget.busy.div_ceil(2)).max(CHUNK_ROWS)
}

/// How many sweeps take less time than a search does, for one or more probes. A few of them try one.
pub fn affordable_sweeps(index: &RangeIndex, keys: &BatchKeys, probes: &[u32], lists_matches: bool) -> usize {
    if !Sweep::serves(index) {
        return 0;
    }
    let step = probes.len().div_ceil(TRIAL_PROBES).min(TRIAL_STEP);
    let trial: Vec<u32> = probes.iter().copied().step_by(step).collect();
    let sweep_cost = ((SWEEP_ROW_COST * index.rows() / probes.len() + SWEEP_PROBE_COST) * trial.len()) as u64;
    let (match_cost, most) = if lists_matches { (LISTED_MATCH_COST, MAX_INDEXED_GROUPS) } else { (0, 1) };
    let sweeps =
        |stats: &ProbeStats| ((stats.compared_pairs + match_cost * stats.candidate_pairs) / sweep_cost) as usize;
    let mut search = Search::new(index, keys, &trial, Wanted::Every);
    let (mut matches, mut stats) = (Matches::new(1024), ProbeStats::default());
    while search.step(&mut matches, &mut stats) && sweeps(&stats) < most {
        matches.clear();
    }
    sweeps(&stats).min(most)
}

/// The terms of the indexed `side` to tile its rows by, if the keys leave many candidates that `evaluator` can rule out.
pub fn terms_to_tile(
    evaluator: &IntervalEvaluator,
    side: Side,
    [indexed, probing]: [&[KeyedBatch]; 2],
    sample: &PairSample,
    rows_per_group: usize,
) -> Result<Option<Vec<usize>>> {
    let (candidates, is_cheap) =
        (sample.matches(), |pairs: usize| (pairs * rows_per_group) as f64 <= CHEAP_CANDIDATES * sample.pairs as f64);
    if is_cheap(candidates.len()) {
        return Ok(None);
    }
    let mut own = sampled_intervals(evaluator, side, indexed, &sample.indexed)?;
    let other = sampled_intervals(evaluator, side.other(), probing, &sample.probing)?;
    let (candidates, fewest) = without_outliers(&candidates, &evaluator.may_match(side, &own, &other, &candidates));
    if is_cheap(candidates.len()) || 2 * fewest > candidates.len() {
        return Ok(None);
    }
    // Each axis makes the tiles wider along the others. So a term is left out if knowing just its usual span does as well.
    let mut terms: Vec<usize> = (0..evaluator.terms.len()).filter(|&term| evaluator.terms[term].side == side).collect();
    for term in terms.clone().into_iter().rev() {
        let vague = IntervalArray::one(usual_interval(&own[term]));
        let known = std::mem::replace(&mut own[term], vague);
        let left = evaluator.survivors(side, &own, &other, &candidates);
        if terms.len() > 1 && (is_cheap(left) || left <= (3 * fewest).min(candidates.len() / 2)) {
            terms.retain(|&other| other != term);
        } else {
            own[term] = known;
        }
    }
    Ok(Some(terms))
}

/// Whether to put the left rows in the order of `top_k`, rather than find all matches and leave the choice to a later node.
///
/// With `m` matches among `n` rows, a probe passes over `n / m` rows in that order, sixteen at a time.
pub fn ranking_pays(
    top_k: &TopK,
    disjunct: &Disjunct,
    [left, right]: [&[KeyedBatch]; 2],
    rows_per_group: usize,
) -> bool {
    if top_k.is_final || top_k.suits(disjunct) {
        return true;
    }
    let sample = PairSample::of_distinct_rows(&disjunct.inequalities, &keys_of_all(left), &keys_of_all(right));
    let candidates = sample.matches();
    let judged = disjunct.evaluator.as_deref().and_then(|evaluator| {
        let own = sampled_intervals(evaluator, Side::Left, left, &sample.indexed).ok()?;
        let other = sampled_intervals(evaluator, Side::Right, right, &sample.probing).ok()?;
        Some(evaluator.survivors(Side::Left, &own, &other, &candidates))
    });
    let matches = (judged.unwrap_or(candidates.len()) * rows_per_group) as f64 / sample.pairs.max(1) as f64;
    matches * matches * LANES as f64 > rows_per_group as f64
}

/// How many left rows are read before the right side is tried as the smaller one, for best matches.
pub fn rows_before_top_k_pruning(right_rows: Option<usize>) -> usize {
    right_rows.map_or(usize::MAX, |rows| rows.saturating_mul(8).max(8 * CHUNK_ROWS))
}

/// A slice reports more memory than its rows take, which a limit would count.
/// And a cycle is longer than a batch, and Arrow panics where the offsets of lists or run ends overflow.
pub fn may_slice_cycles(context: &JoinContext) -> bool {
    let may_panic = |own: &DataType| own.is_nested() || matches!(own, DataType::RunEndEncoded(..));
    !matches!(context.budget.task.memory_pool().memory_limit(), MemoryLimit::Finite(_))
        && !context.join.output.schema.fields().iter().any(|field| may_panic(field.data_type()))
}

/// Whether rows that are tiled by terms are also tiled by their keys.
pub fn keys_are_worth_tiling(sample: &PairSample) -> bool {
    sample.match_rate() < 0.25
}

pub fn hash_join_beats_index(join: &JoinDefinition, left: &Chunk) -> Result<bool> {
    Ok(join.may_use_hash_join() && rows_per_group(join, left)? < MIN_GROUP_ROWS)
}

pub fn hash_join_beats_spill(join: &JoinDefinition, left: &Chunk) -> Result<bool> {
    let threshold = if join.kept_order == KeptOrder::None { MIN_GROUP_ROWS } else { MIN_SORTED_GROUP_ROWS };
    Ok(join.may_use_hash_join() && rows_per_group(join, left)? < threshold)
}

/// Whether the whole left side, which is too large to index, is held for the hash join.
pub fn is_worth_holding(left: &Chunk) -> bool {
    left.rows >= MIN_HELD_ROWS
}
