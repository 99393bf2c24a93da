//! Chooses at run time how a join runs: the method, the indexed side, the chunk size, and when to fall back.
//!
//! The choices rest on the rows at hand, on samples of them and on earlier chunks, rather than on plan statistics. They
//! affect speed and memory, not the result.
//!
//! | Question | Answered by |
//! |---|---|
//! | Index or nested loop, and over which side? | [`MethodChooser::method`] |
//! | How many probe rows make a chunk? | [`MethodChooser::chunk_rows`], [`rows_to_coalesce`] |
//! | Are the probes sorted first? | [`probes_to_sort`] |
//! | Sweep or search, for a fused aggregate? | [`affordable_sweeps`] |
//! | Range queries or search, and how many rows at once, for a group join? | [`range_queries_pay`], [`rows_per_block`] |
//! | In which order are the indexed rows put? | [`kd_tree_pays`], [`trie_pays`] |
//! | Would DataFusion's hash join be faster? | [`hash_join_beats_index`], [`hash_join_beats_spill`] |
//!
//! Most thresholds come with the measurement behind them: the milliseconds of one query with either choice forced, on
//! two cores.

use std::sync::Arc;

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
use super::read::group_sizes::has_heavy_hitter;
use super::read::group_sizes::{rows_per_group, sampled_group_count};
use super::read::keyed_batch::{KeyedBatch, keys_of_all};
use super::read::probe_reader::ProbeChunk;
use super::read::terms::sampled_intervals;
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::probe::matches::{Matches, Run};
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::probe::search::{Search, Wanted};
use crate::algorithm::sort::layout::{CHEAP_CANDIDATES, PairSample};
use crate::algorithm::sort::outliers::without_outliers;
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::decomposed::KeyUse;
use crate::condition::disjunct::Disjunct;
use crate::side::{Side, Sides};

/// Up to this many probes are compared with every row, and nothing is indexed.
///
/// | 4M points in this many ranges | 8 | 32 | 128 |
/// |---|---|---|---|
/// | scan, ms | 16 | 33 | 127 |
/// | index, ms | 59 | 47 | 61 |
pub const MAX_SCAN_PROBES: usize = 32;
/// From this many matches for each right row, the right side is indexed, because that gives longer runs. The gain is
/// small with fewer matches, and about 40% from here on.
///
/// | Matches for each row, in a band of 2k × 1M | 6 | 24 | 96 |
/// |---|---|---|---|
/// | right index, ms | 22 | 36 | 91 |
/// | left index, ms | 28 | 61 | 155 |
const DENSE_MATCHES: f64 = 24.0;
/// The probes of an index of this many rows are sorted first. From here on sorting costs about nothing, and it wins
/// clearly once the index has outgrown the cache.
///
/// | Indexed rows, for 2M probes | 16k | 64k | 256k | 1M |
/// |---|---|---|---|---|
/// | sorted probes, ms | 53 | 46 | 69 | 80 |
/// | unsorted probes, ms | 44 | 47 | 65 | 200 |
const UNCACHED_ROWS: usize = 1 << 16;
/// The threshold in place of [`UNCACHED_ROWS`] for an index that needs no min/max tree.
///
/// 5M probes of 200k ranges that do not nest: sorted they take 82 ms, unsorted 70 ms.
const UNCACHED_ROWS_WITHOUT_TREE: usize = 1 << 18;
/// The size to aim for in a chunk that is indexed or sorted.
///
/// The densest band of [`DENSE_MATCHES`] takes 86 to 92 ms with chunks of 4k to 256k rows.
const CHUNK_ROWS: usize = 1 << 16;

/// What a sweep spends on each indexed row and each probe, in compared pairs of a search. A sweep aggregates the
/// matches of many probes in one pass over the index (`algorithm::aggregate::sweep`).
///
/// | Matches for each row, in a sum over overlaps of 300k × 300k | 16 | 64 | 256 | 1,024 |
/// |---|---|---|---|---|
/// | sweep, ms | 37 | 38 | 36 | 44 |
/// | search, ms | 18 | 35 | 67 | 193 |
/// | the choice by these costs, ms | 22 | 36 | 41 | 39 |
const SWEEP_ROW_COST: usize = 24;
const SWEEP_PROBE_COST: usize = 96;
/// What a search spends on a match that it has to list, for a residual or as a pair, in compared pairs.
const LISTED_MATCH_COST: u64 = 8;
/// Each inequality beyond those of one sweep makes range queries about this many times as slow.
const DIVISION_COST: usize = 8;
/// From this many matches on, an outer row's own `Accumulator` repays the cost of making it.
pub const LONG_SEGMENT_ROWS: usize = 128;
/// A trial search estimates the cost of the real one. It takes about this many probes, or one in [`TRIAL_STEP`] if that
/// is more.
const TRIAL_PROBES: usize = 32;
const TRIAL_STEP: usize = 512;
/// The most distinct `GROUP BY` values on the indexed side, each of which takes a sweep. With more, the matches are
/// emitted as pairs.
pub const MAX_INDEXED_GROUPS: usize = 1024;

/// Up to this many matches beyond the k of a top-k are ranked faster than a k-d tree finds the best.
const CHEAP_RANKED_CANDIDATES: f64 = 8.0;

/// The hash join takes over if a typical equality group has fewer rows. This includes a margin for sampling error.
///
/// | Rows in a group, of 500k × 500k | 6 | 24 | 96 |
/// |---|---|---|---|
/// | hash join, ms | 55 | 177 | 637 |
/// | index, ms | 66 | 57 | 56 |
/// | hash join under a limit of 50 MB, ms |  | 222 | 665 |
/// | spill under that limit, ms |  | 131 | 87 |
const MIN_GROUP_ROWS: f64 = 24.0;
/// The threshold in place of [`MIN_GROUP_ROWS`] where Prefap would spill, and then sort its result to keep an order.
///
/// 200k × 200k in groups of 384, under a limit of 20 MB: the hash join takes 1,888 ms, a spill 1,274 ms.
const MIN_SORTED_GROUP_ROWS: f64 = 384.0;
/// One group of this many times the threshold keeps the join from the hash join.
const HEAVY_HITTER_FACTOR: usize = 8;
/// The least build rows that are held for the hash join rather than spilled. Fewer spill within milliseconds, and a
/// pool that cannot index them is better left to the other operators.
const MIN_HELD_ROWS: usize = 4096;

/// A shorter range is aggregated faster than it is sorted.
const SLIDING_ROWS: usize = 32;

/// An as-of join reads this many build rows before it prunes them, if they are sorted. Pruning then only saves memory.
pub const SORTED_ROWS_BEFORE_PRUNING: usize = 1 << 24;

/// How one chunk is joined.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JoinMethod {
    /// This side is indexed, and the rows of the other are looked up in it.
    RangeIndex(Side),
    /// A nested loop: each of the other side's few rows is compared with every row of this side.
    Scan(Side),
}

/// Makes the choices for one disjunct, for the chunks of one partition.
pub struct MethodChooser<'a> {
    pub context: &'a JoinContext,
    pub left: &'a BuildChunk,
    /// The number of partitions that share `left`.
    pub sharing: usize,
    /// The mean number of matches of a right row that passed the pre-filter, in the last chunk.
    pub density: Option<f64>,
}

impl MethodChooser<'_> {
    /// How many rows the next chunk of the probe side should hold. One means a single batch.
    pub fn chunk_rows(&self) -> usize {
        let (context, left_rows) = (self.context, self.left.rows);
        let rows = match context.join.side_needing_one_answer(&self.left.disjunct) {
            _ if context.join.probe_is_unbounded
                || context.join.emits_pairs_in_order()
                || self.uses_nested_loop(left_rows)
                || self.prefilter_decides() =>
            {
                1
            }
            Some(Side::Left) => rows_per_pass(&context.budget, left_rows),
            _ if left_rows >= CHUNK_ROWS || context.join.may_sweep() || context.join.score().is_some() => {
                probes_at_once(context, left_rows)
            }
            _ if self.is_dense(|| self.density.unwrap_or(0.0)) => CHUNK_ROWS,
            // The more probes a k-d tree gets at once, the closer those of a packet are.
            _ if self.left.disjunct.evaluator.is_some() => CHUNK_ROWS,
            // Just over an eighth of a batch is enough to notice that the whole input is tiny.
            _ => context.budget.batch_size() / 8 + 1,
        };
        rows.min(context.budget.chunk_limit.saturating_mul(context.budget.sharing / context.budget.active))
    }

    /// Whether a right row needs only one match, and is sure to have one if it passes the pre-filter.
    ///
    /// With `EXISTS (… l.a < r.b)`, any `r.b` above `min(l.a)` matches. With several inequalities that holds only if
    /// one left row has the most favourable key for all of them.
    pub fn prefilter_decides(&self) -> bool {
        let disjunct = &self.left.disjunct;
        self.context.join.wanted(disjunct, Side::Right) == Wanted::Any
            && !self.context.join.condition.has_equalities()
            && (disjunct.inequalities.len() <= 1 || self.left.rows == 1)
    }

    /// Whether this many probes are joined by a nested loop, without an index.
    pub fn uses_nested_loop(&self, probes: usize) -> bool {
        probes <= MAX_SCAN_PROBES && !self.context.join.condition.has_equalities()
    }

    /// Whether a left index would give many runs, yet each too short to be emitted as a slice.
    fn is_dense(&self, density: impl FnOnce() -> f64) -> bool {
        self.context.join.aggregate_of_all_matches().is_none()
            && self.left.rows < self.context.budget.batch_size()
            && density() >= DENSE_MATCHES
    }

    /// The method for `chunk`. A top-k, or pairs in the order of the right input, need the left side indexed.
    pub fn method(&self, chunk: &ProbeChunk) -> JoinMethod {
        if self.context.join.emits_pairs_in_order() || self.context.join.mode.top_k().is_some() {
            return JoinMethod::RangeIndex(Side::Left);
        }
        let scanned = match self.uses_nested_loop(self.left.rows) {
            true => Some(Side::Right),
            false => (chunk.is_whole_input && self.uses_nested_loop(chunk.survivors)).then_some(Side::Left),
        };
        let must_probe = self.context.join.aggregate_of_all_matches().and_then(|aggregate| aggregate.probing);
        scanned
            .filter(|&side| Some(side) != must_probe)
            .map_or_else(|| JoinMethod::RangeIndex(self.side_to_index(chunk)), JoinMethod::Scan)
    }

    fn side_to_index(&self, chunk: &ProbeChunk) -> Side {
        let (left, disjunct) = (self.left, &self.left.disjunct);
        if let Some(side) = self.context.join.side_needing_one_answer(disjunct) {
            return side.other();
        }
        if let Some(side) = self.side_with_few_groups(chunk) {
            return side;
        }
        let right_is_longer = chunk.survivors >= 2 * left.rows;
        // All partitions together have at most a quarter of the left side's rows, if the others are like this one.
        let right_is_small = chunk.is_whole_input && chunk.survivors * 4 * self.sharing <= left.rows;
        let surviving_share = |bounding_box: BoundingBox| {
            // The share is estimated from up to four evenly spaced batches.
            let step = left.batches.len().div_ceil(4);
            let batches = || left.batches.iter().step_by(step).map(|keyed| &keyed.keys);
            let survivors: usize = batches().map(|keys| Selection::within(keys, &bounding_box).count()).sum();
            survivors as f64 / batches().map(|keys| keys.rows).sum::<usize>() as f64
        };
        // With right indexes, each partition passes over the whole left side, whereas a left index is sorted once for
        // all. So the rows that survive the pre-filter in all those passes may add up to at most twice the left side.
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

    /// For an aggregate that groups by both sides, the side whose index would give the fewest rows of state. Each probe
    /// gets one for each `GROUP BY` value of the indexed side.
    fn side_with_few_groups(&self, chunk: &ProbeChunk) -> Option<Side> {
        let aggregate = self.context.join.mode.aggregate().filter(|aggregate| aggregate.groups_by_both_sides)?;
        let sides = Sides { left: (&self.left.batches, self.left.rows), right: (&chunk.batches, chunk.rows) };
        let states = |side: Side| {
            let groups = sampled_group_count(aggregate, side, sides[side].0, 2 * MAX_INDEXED_GROUPS).ok()?;
            let may_sweep = groups <= MAX_INDEXED_GROUPS && self.context.join.unpaired_rows(side).is_none();
            may_sweep.then(|| (side, groups * sides[side.other()].1))
        };
        Side::BOTH.into_iter().filter_map(states).min_by_key(|&(_, states)| states).map(|(side, _)| side)
    }
}

/// How many probes of `index` to sort at once, from the batch `next` on. Zero if they should probe in input order.
pub fn probes_to_sort(context: &JoinContext, index: &RangeIndex, next: &BatchKeys) -> usize {
    let uncached_rows = if index.tree.is_some() { UNCACHED_ROWS } else { UNCACHED_ROWS_WITHOUT_TREE };
    let would_miss_the_cache = index.rows() >= uncached_rows && !Probes::come_in_order(index, next);
    if would_miss_the_cache || context.join.may_sweep() { probes_at_once(context, index.rows()) } else { 0 }
}

/// How many probe rows the `ProbeCoalescer` collects for one partition. `None` if each partition keeps its own rows.
pub fn rows_to_coalesce(context: &JoinContext, left_rows: usize) -> Option<usize> {
    (context.budget.active < context.budget.sharing && left_rows >= UNCACHED_ROWS)
        .then(|| probes_at_once(context, left_rows))
}

/// How many probes to sort or sweep together, for an index of `indexed_rows`. A sweep passes over the whole index, and
/// takes enough probes to repay that. A sort takes half as many, within fixed limits.
fn probes_at_once(context: &JoinContext, indexed_rows: usize) -> usize {
    let rows = rows_per_pass(&context.budget, indexed_rows);
    if context.join.may_sweep() { rows } else { (rows / 2).clamp(4 * CHUNK_ROWS, 128 * CHUNK_ROWS) }
}

/// The chunk size that repays one pass over `other_rows` rows of the other side. With fewer rows the join would be
/// quadratic; with more, the partitions together would hold far more than that side. This size lets them hold about
/// twice as much.
fn rows_per_pass(budget: &Budget, other_rows: usize) -> usize {
    (other_rows / budget.active.div_ceil(2)).max(CHUNK_ROWS)
}

/// How many sweeps would together take less time than a search for `probes`, which must not be empty.
///
/// The search's cost is measured by running it on a sample of the probes.
pub fn affordable_sweeps(index: &RangeIndex, keys: &BatchKeys, probes: &[u32], lists_matches: bool) -> usize {
    if !Sweep::serves(index) {
        return 0;
    }
    let step = probes.len().div_ceil(TRIAL_PROBES).min(TRIAL_STEP);
    let trial: Vec<u32> = probes.iter().copied().step_by(step).collect();
    // This is the part of one sweep's cost that falls on the trial's probes.
    let sweep_cost = ((SWEEP_ROW_COST * index.rows() / probes.len() + SWEEP_PROBE_COST) * trial.len()) as u64;
    let (match_cost, max_sweeps) = if lists_matches { (LISTED_MATCH_COST, MAX_INDEXED_GROUPS) } else { (0, 1) };
    let sweeps =
        |stats: &ProbeStats| ((stats.compared_pairs + match_cost * stats.candidate_pairs) / sweep_cost) as usize;
    let mut search = Search::new(index, keys, &trial, Wanted::Every);
    let (mut matches, mut stats) = (Matches::new(1024), ProbeStats::default());
    while search.step(&mut matches, &mut stats) && sweeps(&stats) < max_sweeps {
        matches.clear();
    }
    sweeps(&stats).min(max_sweeps)
}

/// Whether range queries would take less time than a search for `probes`, whose cost is measured on a sample.
pub fn range_queries_pay(index: &RangeIndex, keys: &BatchKeys, probes: &Probes, lists_matches: bool) -> bool {
    let count = probes.rows.len();
    let trial = probes.take((0..count).step_by(count.div_ceil(TRIAL_PROBES).clamp(1, TRIAL_STEP)));
    let rows_in_range = |probe: usize| {
        let rows = trial.ranges[probe].clone();
        rows.end
            - index.tree.as_ref().map_or(rows.start, |tree| tree.earliest_match(rows, trial.upper_bounds_of(probe)))
    };
    // The sweeps cover the rows in the probes' ranges, and at most the whole index. This is the trial's share of those.
    let in_ranges: usize = (0..trial.rows.len()).map(|probe| rows_in_range(probe) as usize).sum();
    let covered = in_ranges.min(index.rows() * trial.rows.len() / count.max(1));
    let divisions = index.tree_inequalities.len().saturating_sub(1) as u32;
    let cost = (SWEEP_ROW_COST * covered + SWEEP_PROBE_COST * trial.rows.len())
        .saturating_mul(DIVISION_COST.saturating_pow(divisions));

    let match_cost = if lists_matches { LISTED_MATCH_COST } else { 0 };
    let costs_more = |stats: &ProbeStats| stats.compared_pairs + match_cost * stats.candidate_pairs > cost as u64;
    let (mut search, mut matches, mut stats) =
        (Search::within(index, keys, trial), Matches::new(1024), ProbeStats::default());
    while count > 0 && search.step(&mut matches, &mut stats) && !costs_more(&stats) {
        matches.clear();
    }
    costs_more(&stats)
}

/// Whether range queries should be sorted, so that those of one equality group slide along it and share their work.
pub fn runs_are_worth_sorting(index: &RangeIndex, runs: &[Run]) -> bool {
    let mean_rows = || runs.iter().map(|run| run.len as usize).sum::<usize>() / runs.len().max(1);
    index.group_starts.len() > 2 && index.tree.is_none() && mean_rows() >= SLIDING_ROWS
}

/// Whether an index of this many rows is large enough that its probes may be worth sorting.
pub fn may_miss_the_cache(indexed_rows: usize) -> bool {
    indexed_rows >= UNCACHED_ROWS
}

/// How many outer rows a group join reduces together. Under two inequalities, or a guard, they may cost a sweep.
pub fn rows_per_block(context: &JoinContext, inner_rows: usize, has_guards: bool) -> usize {
    let is_range = |disjunct: &Arc<Disjunct>| match disjunct.inequalities[..] {
        [a, b] => a.opposes(b),
        _ => disjunct.inequalities.len() < 2,
    };
    let may_sweep = has_guards || !context.join.condition.disjuncts(KeyUse::Exact).iter().all(is_range);
    let rows = rows_per_pass(&context.budget, inner_rows);
    (if may_sweep { rows } else { rows.min(4 * CHUNK_ROWS) }).min(context.budget.chunk_limit)
}

/// The work of reducing a block, as the rows that `offload` judges it by. It may take time for each pair.
pub fn work_of_block(outer_rows: usize, inner_rows: usize) -> usize {
    outer_rows.saturating_mul(inner_rows)
}

/// From this many inner rows on, a group join streams them past its outer rows, and does not index them all at once.
pub fn inner_rows_to_stream(outer_rows: usize) -> usize {
    outer_rows.saturating_mul(8).max(16 * CHUNK_ROWS)
}

/// The size of a chunk of streamed inner rows, which has to repay a lookup of every outer row.
pub fn inner_rows_per_chunk(outer_rows: usize) -> usize {
    outer_rows.saturating_mul(2).max(CHUNK_ROWS)
}

/// The candidates of this many outer rows are ranked together, for a top `count`.
pub fn rows_to_rank(count: u32) -> usize {
    (8 * CHUNK_ROWS / count as usize).max(CHUNK_ROWS / 8)
}

/// Whether to search a k-d tree, where the keys alone would leave many candidates for a residual or for a top-k.
///
/// For a residual, intervals must rule out at least half of the candidates in a sample.
pub fn kd_tree_pays(
    top_k: Option<&TopK>,
    disjunct: &Disjunct,
    side: Side,
    [indexed, probing]: [&[KeyedBatch]; 2],
    rows_per_group: usize,
) -> bool {
    let evaluator = disjunct.evaluator.as_deref();
    match top_k {
        // Nothing else can find just the top k by a score, or keep the candidates from piling up.
        Some(TopK { score: Some(score), is_final, .. }) if *is_final || !score.is_bounded => return true,
        Some(top_k) if top_k.is_final || top_k.suits(disjunct) => return false,
        None if evaluator.is_none() => return false,
        _ => {}
    }
    if disjunct.inequalities.is_empty() && top_k.is_some() {
        return true;
    }
    let sample = PairSample::of_distinct_rows(&disjunct.indexing(side), &keys_of_all(indexed), &keys_of_all(probing));
    let cheap = top_k.map_or(CHEAP_CANDIDATES, |top_k| CHEAP_RANKED_CANDIDATES + f64::from(top_k.count));
    let (candidates, is_cheap) =
        (sample.matches(), |pairs: usize| (pairs * rows_per_group) as f64 <= cheap * sample.pairs as f64);
    let prunes = |evaluator: &IntervalEvaluator| {
        let indexed_terms = sampled_intervals(evaluator, side, indexed, &sample.indexed).ok()?;
        let probing_terms = sampled_intervals(evaluator, side.other(), probing, &sample.probing).ok()?;
        let (typical, remaining) =
            without_outliers(&candidates, &evaluator.may_match(side, &indexed_terms, &probing_terms, &candidates));
        Some(!is_cheap(typical.len()) && 2 * remaining <= typical.len())
    };
    !is_cheap(candidates.len()) && (top_k.is_some() || evaluator.and_then(prunes) == Some(true))
}

/// Whether to search a trie for a `LIKE`, since the other `inequalities` would leave it many candidates.
pub fn trie_pays(inequalities: &[Inequality], [indexed, probing]: [&[&BatchKeys]; 2], rows_per_group: usize) -> bool {
    inequalities.is_empty()
        || PairSample::new(inequalities, indexed, probing).match_rate() * rows_per_group as f64 > CHEAP_CANDIDATES
}

/// How many build rows a top-k join reads before it tries top-k pruning, given an estimate of its output rows. It reads
/// eight times as many, so that pruning drops most of them, and at least eight chunks.
pub fn rows_before_top_k_pruning(top_k_rows: Option<usize>) -> usize {
    top_k_rows.map_or(usize::MAX, |rows| rows.saturating_mul(8).max(8 * CHUNK_ROWS))
}

/// Whether dense output may be emitted as slices of repeating arrays (`crate::output::cycles`), instead of being
/// copied.
///
/// Not under a memory limit, because a slice reports the memory of its whole array. Nor with nested or run-end encoded
/// columns: a cycle is longer than a batch, and Arrow panics where their offsets or run ends overflow.
pub fn may_slice_cycles(context: &JoinContext) -> bool {
    let may_panic = |data_type: &DataType| data_type.is_nested() || matches!(data_type, DataType::RunEndEncoded(..));
    !matches!(context.budget.task.memory_pool().memory_limit(), MemoryLimit::Finite(_))
        && !context.join.output.schema.fields().iter().any(|field| may_panic(field.data_type()))
}

/// Whether the equality groups of a build side that fits are so small that DataFusion's hash join is faster.
pub fn hash_join_beats_index(join: &JoinDefinition, left: &Chunk) -> Result<bool> {
    has_only_small_groups(join, left, MIN_GROUP_ROWS)
}

/// Whether DataFusion's hash join in memory would be faster than a spill, judging by the rows in `left`.
pub fn hash_join_beats_spill(join: &JoinDefinition, left: &Chunk) -> Result<bool> {
    let threshold = if join.kept_order == KeptOrder::None { MIN_GROUP_ROWS } else { MIN_SORTED_GROUP_ROWS };
    has_only_small_groups(join, left, threshold)
}

/// The typical group is not enough to go by, since most rows of the probe side may ask for the one that is large.
fn has_only_small_groups(join: &JoinDefinition, left: &Chunk, typical_rows: f64) -> Result<bool> {
    Ok(join.may_use_hash_join()
        && rows_per_group(join, left)? < typical_rows
        && !has_heavy_hitter(join, left, HEAVY_HITTER_FACTOR * typical_rows as usize)?)
}

/// Whether the whole left side, which is too large to index, is held for the hash join.
pub fn is_worth_holding(left: &Chunk) -> bool {
    left.rows >= MIN_HELD_ROWS
}
