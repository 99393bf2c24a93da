//! Bounds the score more tightly where the rows lie along a slanted line or a curve, such as a road.
//!
//! The box around a piece of a diagonal has a corner that is closer to a distant probe than any of its rows. Such a probe
//! would visit about √n nodes. So each node also gets a line through its rows, on which the score is bounded by
//! [affine arithmetic](crate::condition::arithmetic::affine):
//!
//! ```text
//! rows (0, 0) … (2, 2), probe (-9, 11), score = dx² + dy²
//!
//! box     x in [0, 2], y in [0, 2]     at least 162
//! line    x = 1 + t, y = 1 + t         at least 200, which is the score of (1, 1)
//! ```

use datafusion::common::Result;

use super::term_values::{IndexedTerm, TermValues};
use crate::algorithm::kd_tree::nodes::{FAN_OUT, KdTree, Node};
use crate::algorithm::kd_tree::tile::Tile;
use crate::algorithm::parallel::simd::{LANES, fast_max, lanes_of};
use crate::algorithm::parallel::threads::Threads;
use crate::condition::arithmetic::affine::{Affine, evaluate};
use crate::condition::arithmetic::formula::Formula;
use crate::condition::arithmetic::interval::ROUNDING;

const SAMPLED_NODES: usize = 64;
/// A node is thin if each term strays from the line by at most this share of what it changes along it.
const THIN: f64 = 0.25;

/// For each term, its value along the line of each node. Those of the probing side are empty.
pub struct NodeLines(Vec<Vec<Affine>>);

impl NodeLines {
    /// `None` unless many nodes are thin and slanted. `weights` say how much each term matters.
    pub fn new(
        score: &Formula,
        terms: &[IndexedTerm],
        weights: &[f64],
        tree: &KdTree,
        threads: &Threads,
    ) -> Result<Option<Self>> {
        let points =
            terms.iter().map(|term| if let TermValues::Points(points) = &term.rows { Some(&points[..]) } else { None });
        let is_smooth = evaluate(score, &vec![[Affine::default()]; terms.len()]).is_some();
        let Some(points) = points.collect::<Option<Vec<_>>>().filter(|_| is_smooth) else { return Ok(None) };
        let indexed = Vec::from_iter((0..terms.len()).filter(|&term| !points[term].is_empty()));
        // The line follows the term that is the widest in its node.
        let line = |node: usize, term: usize| {
            let width =
                |term: usize| (terms[term].nodes.get(node).high - terms[term].nodes.get(node).low) * weights[term];
            let guide = indexed.iter().copied().max_by(|&a, &b| width(a).total_cmp(&width(b))).unwrap_or(term);
            fit(&tree.nodes[node], points[guide], points[term])
        };
        let is_thin = |node: usize| {
            let lines = Vec::from_iter(
                indexed
                    .iter()
                    .map(|&term| line(node, term))
                    .filter(|line| line.slope != 0.0 || line.error > 2.0 * ROUNDING * line.center.abs()),
            );
            lines.len() > 1 && lines.iter().all(|line| line.error <= THIN * line.slope.abs())
        };
        let sample = (0..tree.nodes.len()).step_by(tree.nodes.len() / SAMPLED_NODES + 1);
        if indexed.len() < 2 || 4 * sample.clone().filter(|&node| is_thin(node)).count() <= sample.len() {
            return Ok(None);
        }
        let lines = threads.map(0..terms.len(), |term| match indexed.contains(&term) {
            true => (0..tree.nodes.len()).map(|node| line(node, term)).collect(),
            false => Vec::new(),
        });
        Ok(Some(Self(lines?)))
    }

    /// Raises the lows of a `tile` of nodes, whose terms and scores must all be ordinary numbers. `terms` is a buffer.
    pub fn refine(
        &self,
        (score, is_descending): (&Formula, bool),
        (probe_terms, packet): (&[(usize, &TermValues)], &[u32; LANES]),
        terms: &mut Vec<[Affine; FAN_OUT]>,
        tile: &mut Tile,
    ) {
        terms.resize(self.0.len(), Default::default());
        for (values, lines) in terms.iter_mut().zip(&self.0).filter(|(_, lines)| !lines.is_empty()) {
            values[..tile.children.count as usize].copy_from_slice(&lines[tile.children.positions()]);
        }
        for lane in lanes_of(tile.lanes) {
            for &(term, values) in probe_terms {
                terms[term] = [Affine::of(values.get(packet[lane] as usize)); FAN_OUT];
            }
            for (lows, scores) in tile.lows.iter_mut().zip(evaluate(score, terms).iter().flatten()) {
                let low = if is_descending { -scores.interval().high } else { scores.interval().low };
                lows[lane] = fast_max(low, lows[lane]);
            }
        }
    }

    pub fn memory_size(&self) -> usize {
        self.0.iter().map(|lines| size_of_val(&lines[..])).sum()
    }
}

/// The `values` of the rows of `node`, as a function of a parameter that goes from -1 to 1 as their `guides` rise.
fn fit(node: &Node, guides: &[f64], values: &[f64]) -> Affine {
    let rows = node.rows.start as usize..node.rows.end as usize;
    let pairs = || guides[rows.clone()].iter().copied().zip(values[rows.clone()].iter().copied());
    let (mut first, mut last) = ((f64::INFINITY, 0.0), (f64::NEG_INFINITY, 0.0));
    for pair in pairs() {
        (first, last) = (if pair.0 < first.0 { pair } else { first }, if pair.0 > last.0 { pair } else { last });
    }
    let (center, slope) = ((first.1 + last.1) / 2.0, (last.1 - first.1) / 2.0);
    let scale = (2.0 / (last.0 - first.0)).min(f64::MAX);
    let distance =
        |(guide, value): (f64, f64)| (value - center - slope * ((guide - first.0) * scale - 1.0).min(1.0)).abs();
    Affine { center, slope, error: pairs().map(distance).fold(0.0, fast_max) }.widened(ROUNDING, 0.0)
}
