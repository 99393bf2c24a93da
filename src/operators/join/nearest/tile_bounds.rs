//! Bounds the score and the residuals for the children of a node and a packet of probes.
//!
//! The terms are loaded into registers with an interval for each child and probe, and a compiled [`Program`] runs on
//! those. If a term is NULL or NaN, or the program fails a check, the formulas are evaluated in the general way.
//!
//! ```text
//!                child 0               child 1               …
//! s.x            [3, 5] [3, 5] …       [6, 9] [6, 9] …
//! r.x            4      7      …       4      7      …           one for each probe
//! abs(r.x-s.x)   [0, 1] [2, 4] …       [2, 5] [0, 2] …
//! ```

use arrow::compute::SortOptions;

use super::formulas::sort_positions;
use super::sorted_rows::{STRIDE, SortedRows};
use super::term_values::{IndexedTerm, TermValues};
use super::tree_index::TreeIndex;
use crate::algorithm::kd_tree::nodes::FAN_OUT;
use crate::algorithm::kd_tree::tile::{Bounds, PairMask, Scores, Tile, compare, greatest_of, least_of, pair_mask};
use crate::algorithm::parallel::simd::{LANES, fast_min, lanes_where, prefetch};
use crate::condition::arithmetic::affine::Affine;
use crate::condition::arithmetic::formula::Formula;
use crate::condition::arithmetic::interval::Interval;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::condition::arithmetic::program::{ORDINARY, Program, may_be_negative_zero};
use crate::condition::arithmetic::registers::Register;

/// The intervals of a tile, with one for each probe and with one for the box around them all.
const FINE: usize = FAN_OUT * LANES;
const COARSE: usize = FAN_OUT;
/// Those of the rows before and after the window of each probe.
const SIDES: usize = 2 * LANES;
/// Bounds along the lines of the nodes are slow, so they are used only once a packet has needed this many tiles.
const MAX_PLAIN_TILES: usize = 80;
/// The windows move on through the rows, so those this far ahead will soon be needed.
const PREFETCHED_STRIDES: usize = 48;

pub struct TileBounds<'a> {
    fine: Vec<Register<FINE>>,
    coarse: Vec<Register<COARSE>>,
    sides: Vec<Register<SIDES>>,
    plan: Evaluation<'a>,
    /// The tiles of this packet so far. It is no longer reset once it has reached [`MAX_PLAIN_TILES`].
    tiles: usize,
    affine_terms: Vec<[Affine; FAN_OUT]>,
}

struct Evaluation<'a> {
    index: &'a TreeIndex,
    /// The terms of the indexed side, and those of the probes with their values.
    indexed_terms: Vec<usize>,
    probe_terms: Vec<(usize, &'a TermValues)>,
    score: Option<(&'a Formula, SortOptions)>,
    conditions: &'a [Formula],
    has_all_conditions: bool,
    /// Whether a score of zero may be either of two values.
    has_two_zeros: bool,
    /// With the registers of the score and of the conjunction of the conditions.
    program: Option<(Program, Option<usize>, Option<usize>)>,
    packet: [u32; LANES],
    is_packet_ordinary: bool,
}

impl<'a> TileBounds<'a> {
    /// Without the terms of the `probes`, nothing is bounded.
    pub fn new(index: &'a TreeIndex, probes: Option<&'a [TermValues]>, needs_score: bool, has_residuals: bool) -> Self {
        let (formulas, terms) = (&index.formulas, probes.unwrap_or_default());
        let score = formulas
            .score
            .as_ref()
            .filter(|_| needs_score && probes.is_some())
            .map(|(score, options)| (score, *options));
        let conditions = if probes.is_some() { &formulas.conditions[..] } else { &[] };
        let (indexed_terms, probe_terms): (Vec<_>, Vec<_>) =
            (0..terms.len()).partition(|&term| formulas.terms[term].side == index.side);
        let summary =
            |term: usize| if indexed_terms.contains(&term) { index.terms[term].summary } else { terms[term].summary() };
        let (ranges, negative_zeros): (Vec<_>, Vec<_>) = (0..terms.len()).map(summary).unzip();
        let program = compile(&ranges, score.map(|(formula, _)| formula), conditions);
        let (fine, coarse, sides) = match &program {
            Some((program, ..)) => (program.registers(), program.registers(), program.registers()),
            None => Default::default(),
        };
        let plan = Evaluation {
            index,
            indexed_terms,
            probe_terms: probe_terms.into_iter().map(|term| (term, &terms[term])).collect(),
            score,
            conditions,
            has_all_conditions: !has_residuals || (formulas.has_all_conditions && probes.is_some()),
            has_two_zeros: score.is_some_and(|(formula, _)| may_be_negative_zero(formula, &negative_zeros)),
            program,
            packet: [0; LANES],
            is_packet_ordinary: false,
        };
        Self { fine, coarse, sides, plan, tiles: 0, affine_terms: Vec::new() }
    }

    /// If not, every score is given as zero.
    pub fn bounds_score(&self) -> bool {
        self.plan.score.is_some()
    }

    /// Like [`Bounds::fill`], where each probe has its own rows, from its place in `windows` on. Returns a lower bound on
    /// its score with all other rows of its group, or `None` if some value is not an ordinary number.
    #[inline(always)]
    pub fn fill_windows(&mut self, windows: &[u32; LANES], sorted: &SortedRows, tile: &mut Tile) -> Option<Scores> {
        let (program, score, _) = self.plan.program.as_ref()?;
        let mut is_ordinary = self.plan.is_packet_ordinary && !self.plan.has_two_zeros;
        for &term in &self.plan.indexed_terms {
            let (rows, sides) = (&mut self.fine[term], &mut self.sides[term]);
            let IndexedTerm { rows: values, summary: (range, _), .. } = &self.plan.index.terms[term];
            let (needs_checks, [before, after]) = (!ORDINARY.contains(*range), &sorted.sides[term]);
            for (lane, first) in windows.iter().map(|&first| first as usize).enumerate() {
                let stride = first / STRIDE;
                prefetch(before, stride + PREFETCHED_STRIDES);
                prefetch(after, stride + PREFETCHED_STRIDES);
                for (place, side) in [(lane, before[stride]), (LANES + lane, after[stride + FAN_OUT / STRIDE])] {
                    (sides.lows[place], sides.highs[place]) = (side.low, side.high);
                    is_ordinary &= !needs_checks || ORDINARY.contains(side);
                }
                match values {
                    TermValues::Points(points) => {
                        prefetch(points, first + PREFETCHED_STRIDES * STRIDE);
                        for (child, &point) in points[first..first + FAN_OUT].iter().enumerate() {
                            rows.lows[child * LANES + lane] = point;
                        }
                    }
                    TermValues::Intervals(intervals) => {
                        for (child, &value) in intervals[first..first + FAN_OUT].iter().enumerate() {
                            (rows.lows[child * LANES + lane], rows.highs[child * LANES + lane]) =
                                (value.low, value.high);
                            is_ordinary &= ORDINARY.contains(value);
                        }
                    }
                }
            }
            (rows.is_point, sides.is_point) = (matches!(values, TermValues::Points(_)), false);
        }
        for &(term, _) in &self.plan.probe_terms {
            let (probes, sides) = (&self.fine[term], &mut self.sides[term]);
            sides.lows.copy_from_slice(&probes.lows[..SIDES]);
            sides.highs.copy_from_slice(&probes.highs()[..SIDES]);
            sides.is_point = probes.is_point;
        }
        if !(is_ordinary && program.run(&mut self.sides) && program.run(&mut self.fine)) {
            return None;
        }
        self.plan.copy_scores::<FINE, LANES>(&self.fine, tile);
        tile.may_match = PairMask::MAX;
        let (lows, _, sign) = self.plan.ends_of(&self.sides[(*score)?]);
        let mut outside = [0.0; LANES];
        for (lane, least) in outside.iter_mut().enumerate() {
            *least = fast_min(lows[lane] * sign, lows[LANES + lane] * sign);
        }
        Some(outside)
    }
}

fn compile(
    ranges: &[Interval],
    score: Option<&Formula>,
    conditions: &[Formula],
) -> Option<(Program, Option<usize>, Option<usize>)> {
    let mut program = Program::new(ranges);
    let score = match score {
        Some(score) => Some(program.add(score)?.register),
        None => None,
    };
    let mut all = None;
    for condition in conditions {
        let next = program.add(condition)?;
        all = Some(all.map_or(next, |earlier| program.and(earlier, next)));
    }
    Some((program, score, all.map(|all| all.register)))
}

impl Bounds for TileBounds<'_> {
    #[inline(always)]
    fn start_packet(&mut self, probes: &[u32; LANES]) {
        (self.plan.packet, self.plan.is_packet_ordinary) = (*probes, self.plan.program.is_some());
        self.tiles = if self.tiles < MAX_PLAIN_TILES { 0 } else { self.tiles };
        if self.plan.program.is_none() {
            return;
        }
        for &(term, values) in &self.plan.probe_terms {
            let (mut lows, mut highs, register) = ([0.0; LANES], [0.0; LANES], &mut self.fine[term]);
            if let TermValues::Points(points) = values {
                for lane in 0..LANES {
                    lows[lane] = points[probes[lane] as usize];
                }
                (highs, register.is_point) = (lows, true);
            } else {
                for lane in 0..LANES {
                    let value = values.get(probes[lane] as usize);
                    (lows[lane], highs[lane]) = (value.low, value.high);
                    self.plan.is_packet_ordinary &= ORDINARY.contains(value);
                }
                register.is_point = lows == highs;
                register.highs.as_chunks_mut().0.fill(highs);
            }
            register.lows.as_chunks_mut().0.fill(lows);
            self.coarse[term] = Register::filled(Interval::between(least_of(&lows), greatest_of(&highs)));
        }
    }

    #[inline(always)]
    fn fill(&mut self, tile: &mut Tile) {
        self.tiles += 1;
        let lines =
            self.plan.index.lines.as_ref().filter(|_| self.tiles >= MAX_PLAIN_TILES && tile.children.height > 0);
        tile.is_coarse &= lines.is_none();
        let is_done = self.plan.is_packet_ordinary
            && match tile.is_coarse {
                true => self.plan.run::<COARSE, 1>(&mut self.coarse, tile),
                false => self.plan.run::<FINE, LANES>(&mut self.fine, tile),
            };
        if !is_done {
            self.plan.evaluate(tile, if tile.is_coarse { COARSE } else { FINE });
        } else if let Some((lines, (score, options))) = lines.zip(self.plan.score) {
            let probes = (&self.plan.probe_terms[..], &self.plan.packet);
            lines.refine((score, options.descending), probes, &mut self.affine_terms, tile);
        }
        if self.plan.has_two_zeros {
            tile.lows
                .as_flattened_mut()
                .iter_mut()
                .for_each(|low| *low = if *low == 0.0 { -f64::MIN_POSITIVE } else { *low });
            tile.highs
                .as_flattened_mut()
                .iter_mut()
                .for_each(|high| *high = if *high == 0.0 { f64::MIN_POSITIVE } else { *high });
        }
        if !self.plan.has_all_conditions {
            tile.must_match = 0;
        }
    }
}

/// The `values` of a child, of which a register has `WIDTH`, for each lane and times `sign`.
#[inline(always)]
fn lanes<const N: usize, const WIDTH: usize>(values: &[f64; N], child: usize, sign: f64) -> Scores {
    let mut lanes = [0.0; LANES];
    for (lane, value) in lanes.iter_mut().enumerate() {
        *value = values[child * WIDTH + lane % WIDTH] * sign;
    }
    lanes
}

#[inline(always)]
fn true_in<const N: usize, const WIDTH: usize>(truths: &[f64; N]) -> PairMask {
    pair_mask(
        #[inline(always)]
        |child| compare(&lanes::<N, WIDTH>(truths, child, 1.0), &[1.0; LANES], |a, b| a >= b),
    )
}

impl Evaluation<'_> {
    /// The values of a term for the children of `tile` and their like.
    #[inline(always)]
    fn values(&self, term: usize, tile: &Tile) -> &TermValues {
        let term = &self.index.terms[term];
        if tile.children.height == 0 { &term.rows } else { &term.nodes }
    }

    /// Fills in `tile` by the program, with `WIDTH` intervals for each child. Returns whether that has worked.
    #[inline(always)]
    fn run<const N: usize, const WIDTH: usize>(&self, registers: &mut [Register<N>], tile: &mut Tile) -> bool {
        let Some((program, _, condition)) = &self.program else { return false };
        let first = tile.children.first as usize;
        for &term in &self.indexed_terms {
            let Register { lows, highs, is_point } = &mut registers[term];
            let (lows, highs) = (lows.as_chunks_mut::<WIDTH>().0, highs.as_chunks_mut::<WIDTH>().0);
            match self.values(term, tile) {
                TermValues::Points(points) => {
                    let points = &points[first..first + FAN_OUT];
                    for child in 0..FAN_OUT {
                        lows[child] = [points[child]; WIDTH];
                    }
                    *is_point = true;
                }
                TermValues::Intervals(intervals) => {
                    let intervals = &intervals[first..first + FAN_OUT];
                    for child in 0..FAN_OUT {
                        (lows[child], highs[child]) = ([intervals[child].low; WIDTH], [intervals[child].high; WIDTH]);
                    }
                    *is_point = tile.children.height == 0 && intervals.iter().all(|value| value.low == value.high);
                    if !ORDINARY.contains(self.index.terms[term].summary.0)
                        && !intervals.iter().all(|&value| ORDINARY.contains(value))
                    {
                        return false;
                    }
                }
            }
        }
        if !program.run(registers) {
            return false;
        }

        self.copy_scores::<N, WIDTH>(registers, tile);
        (tile.may_match, tile.must_match) = (PairMask::MAX, PairMask::MAX);
        if let Some(register) = *condition {
            let truths = &registers[register];
            (tile.may_match, tile.must_match) =
                (true_in::<N, WIDTH>(truths.highs()), true_in::<N, WIDTH>(&truths.lows));
        }
        true
    }

    /// The ends of the `scores` that sort first and last, and the sign that makes the first ones lower.
    #[inline(always)]
    fn ends_of<'r, const N: usize>(&self, scores: &'r Register<N>) -> (&'r [f64; N], &'r [f64; N], f64) {
        let is_descending = self.score.is_some_and(|(_, options)| options.descending);
        if is_descending { (scores.highs(), &scores.lows, -1.0) } else { (&scores.lows, scores.highs(), 1.0) }
    }

    #[inline(always)]
    fn copy_scores<const N: usize, const WIDTH: usize>(&self, registers: &[Register<N>], tile: &mut Tile) {
        let Some((_, Some(score), _)) = self.program else { return };
        let (lows, highs, sign) = self.ends_of(&registers[score]);
        for child in 0..FAN_OUT {
            tile.lows[child] = lanes::<N, WIDTH>(lows, child, sign);
        }
        if tile.children.height == 0 {
            for child in 0..FAN_OUT {
                tile.highs[child] = lanes::<N, WIDTH>(highs, child, sign);
            }
        }
    }

    /// Fills in `tile` from `count` intervals for each term, whatever values they hold.
    fn evaluate(&self, tile: &mut Tile, count: usize) {
        let (width, mut terms) = (count / FAN_OUT, vec![IntervalArray::default(); self.index.terms.len()]);
        for &term in &self.indexed_terms {
            let (values, first) = (self.values(term, tile), tile.children.first as usize);
            terms[term] = IntervalArray::gather((0..count).map(|at| values.get(first + at / width)));
        }
        for &(term, values) in &self.probe_terms {
            let probes = self.packet.map(|probe| values.get(probe as usize));
            terms[term] = match count {
                COARSE => IntervalArray::one(probes.into_iter().fold(Interval::only(0), Interval::union)),
                _ => IntervalArray::gather((0..count).map(|at| probes[at % LANES])),
            };
        }
        let lanes = |results: &IntervalArray, child: usize| -> [Interval; LANES] {
            std::array::from_fn(|lane| results.get(child * width + lane % width))
        };
        if let Some((score, options)) = self.score {
            let positions = score.evaluate(&terms).map(|values| sort_positions(values, options));
            for child in 0..FAN_OUT {
                let positions = lanes(&positions, child);
                (tile.lows[child], tile.highs[child]) = (positions.map(|at| at.low), positions.map(|at| at.high));
            }
        }
        (tile.may_match, tile.must_match) = (PairMask::MAX, PairMask::MAX);
        for truths in self.conditions.iter().map(|condition| condition.evaluate(&terms)) {
            let is_sure = |truth: Interval| !truth.may_be_false() && truth.others == 0;
            tile.may_match &= pair_mask(|child| lanes_where(&lanes(&truths, child), Interval::may_be_true));
            tile.must_match &= pair_mask(|child| lanes_where(&lanes(&truths, child), is_sure));
        }
    }
}
