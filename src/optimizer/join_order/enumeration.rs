//! Chooses the order of joins by greedy operator ordering (Fegaras, 1998), and places the semi and anti joins.
//!
//! The estimates are rough, so the order as written is trusted wherever it looks sound. Such subtrees stay whole. Of
//! those, the two with the smallest result are joined, again and again:
//!
//! ```text
//! (r × s) ⋈ u, with 1,000 rows each, and ranges between r and u and between s and u
//!
//! round 1     r × s 1,000,000     r ⋈ u 1,000     s ⋈ u 1,000
//! round 2     (r ⋈ u) ⋈ s
//! ```

use super::cardinality::{Connection, Estimator, is_searchable};
use super::query_graph::{QueryGraph, Relations, SemiJoin, Tree, is_subset};
use crate::condition::atoms::as_comparison;

/// A new order is taken only if its intermediate results are estimated to be this many times smaller.
const MIN_GAIN: f64 = 4.0;

/// A subtree with its estimates.
#[derive(Clone)]
struct Costed {
    tree: Tree,
    rows: f64,
    /// The rows of all joins below its root.
    cost: f64,
}

/// A better order than the `written` one, if there is one.
pub fn better_order(graph: &QueryGraph, written: &Tree) -> Option<Tree> {
    let parts = Some(sound_subtrees(graph, written)).filter(|parts| parts.len() > 2)?;
    let planner = Planner { graph, estimator: Estimator::new(graph) };
    let mut parts = Vec::from_iter(parts.into_iter().map(|part| planner.costed(part)));
    while parts.len() > 1 {
        let pairs = (0..parts.len()).flat_map(|first| (first + 1..parts.len()).map(move |second| (first, second)));
        let scored = pairs.map(|(first, second)| (planner.score(&parts[first], &parts[second]), first, second));
        let (_, first, second) = scored.min_by(|a, b| a.0.total_cmp(&b.0))?;
        let second = parts.remove(second);
        // DataFusion collects the first input, and swaps the two only if it knows their sizes.
        let mut inputs = [parts[first].clone(), second];
        inputs.sort_by(|a, b| a.rows.total_cmp(&b.rows));
        parts[first] = planner.join(inputs);
    }
    let best = parts.pop().filter(|best| best.cost * MIN_GAIN <= planner.costed(written).cost)?.tree;
    // A chain such as `a < b AND b < c` is served by dynamic filters, in any order.
    let is_cross = |join: &Connection| !join.has_inequality && join.equalities.is_empty();
    (has_join(graph, &best, &|join| join.has_range) || has_join(graph, written, &is_cross)).then_some(best)
}

fn has_join(graph: &QueryGraph, tree: &Tree, test: &dyn Fn(&Connection) -> bool) -> bool {
    let Tree::Join(inputs) = tree else { return false };
    test(&Connection::between(graph, inputs[0].relations(), inputs[1].relations()))
        || inputs.iter().any(|input| has_join(graph, input, test))
}

/// The largest subtrees in which no join looks as if it could be far larger than it has to be.
fn sound_subtrees<'a>(graph: &QueryGraph, tree: &'a Tree) -> Vec<&'a Tree> {
    let Tree::Join(inputs) = tree else { return vec![tree] };
    let parts = Vec::from_iter(inputs.iter().flat_map(|input| sound_subtrees(graph, input)));
    let [a, b] = inputs.each_ref().map(Tree::relations);
    // An equality on a key with few values is far too weak, if inequalities tie its inputs through a third relation.
    let reached_from = |side: Relations| {
        let inequalities = graph
            .predicates
            .iter()
            .filter(|predicate| predicate.needs & side != 0 && is_searchable(&predicate.expression));
        inequalities.fold(0, |reached, predicate| reached | predicate.needs) & !(a | b)
    };
    let connection = Connection::between(graph, a, b);
    let is_sound =
        connection.has_range || (!connection.equalities.is_empty() && reached_from(a) & reached_from(b) == 0);
    if is_sound && parts.len() == 2 { vec![tree] } else { parts }
}

struct Planner<'a> {
    graph: &'a QueryGraph,
    estimator: Estimator<'a>,
}

impl Planner<'_> {
    fn costed(&self, tree: &Tree) -> Costed {
        match tree {
            Tree::Relation(position) => {
                Costed { tree: tree.clone(), rows: self.estimator.rows_of(*position), cost: 0.0 }
            }
            Tree::Join(inputs) => self.join(inputs.each_ref().map(|input| self.costed(input))),
        }
    }

    fn join(&self, inputs: [Costed; 2]) -> Costed {
        let joins = inputs.iter().filter(|input| matches!(input.tree, Tree::Join(_)));
        let (rows, cost) = (self.rows(&inputs[0], &inputs[1]), joins.map(|input| input.cost + input.rows).sum());
        Costed { tree: Tree::Join(Box::new(inputs.map(|input| input.tree))), rows, cost }
    }

    fn rows(&self, a: &Costed, b: &Costed) -> f64 {
        self.estimator
            .joined_rows(&Connection::between(self.graph, a.tree.relations(), b.tree.relations()), [a.rows, b.rows])
    }

    /// Lower is better. It favours a join that completes an operand such as `a + c`, which then needs no solving.
    fn score(&self, a: &Costed, b: &Costed) -> f64 {
        let [first, second] = [a, b].map(|input| input.tree.relations());
        let pending = self.graph.predicates.iter().filter(|predicate| !is_subset(predicate.needs, first | second));
        let mut operands = pending
            .filter_map(|predicate| as_comparison(&predicate.expression))
            .flat_map(|(left, _, right)| [left, right]);
        let completes = operands.any(|operand| {
            let read = self.graph.read_by(operand);
            is_subset(read, first | second) && read & first != 0 && read & second != 0
        });
        self.rows(a, b) / if completes { MIN_GAIN } else { 1.0 }
    }
}

/// The relations of the subtree that `semi_join` should filter.
///
/// It moves below joins on an inequality and cross joins, which may multiply the rows. A join on equalities alone is as
/// likely to drop rows, so it passes one only on its way further down.
pub fn place_of(graph: &QueryGraph, tree: &Tree, semi_join: &SemiJoin) -> Relations {
    let (mut place, mut node) = (tree.relations(), tree);
    while let Some(input) = node.input_with(semi_join.needs) {
        let connection = Connection::between(graph, input.relations(), node.relations() & !input.relations());
        if connection.has_inequality || connection.equalities.is_empty() || !is_subset(place, semi_join.written_above) {
            place = input.relations();
        }
        node = input;
    }
    place
}
