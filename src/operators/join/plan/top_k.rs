//! Describes a top-k join, in which each right row needs only its first `k` matches in some order of the left rows.
//!
//! An as-of join is the common case: `ON l.t <= r.t`, with the order `l.t DESC` and a count of 1.

use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use crate::condition::disjunct::Disjunct;
use crate::monotonicity::is_sorted_by;
use crate::side::Side;

/// The `ORDER BY … LIMIT` that applies to the matches of each right row.
#[derive(Debug, Clone)]
pub struct TopK {
    /// Sort expressions over the left input. There is at least one.
    pub order: Vec<PhysicalSortExpr>,
    /// The `k`.
    pub count: u32,
    /// Whether the matches that tie with the last one are needed too.
    pub keeps_ties: bool,
    /// Whether the join must emit exactly the top k. Otherwise it may emit more, and a later step drops those.
    pub is_final: bool,
}

impl TopK {
    /// Whether an index in the top-k order prunes as well for `disjunct` as one in any other order.
    ///
    /// One order serves two inequalities: one that follows it, and any other. The left terms of a residual under
    /// interval evaluation have to follow it too.
    pub fn suits(&self, disjunct: &Disjunct) -> bool {
        let mut terms =
            disjunct.evaluator.iter().flat_map(|evaluator| &evaluator.terms).filter(|term| term.side == Side::Left);
        self.other_inequalities(disjunct) <= 1 && terms.all(|term| self.follows(&term.over_input))
    }

    /// The number of inequalities whose left operand does not follow the top-k order.
    fn other_inequalities(&self, disjunct: &Disjunct) -> usize {
        let follows =
            |inputs: Vec<&PhysicalExprRef>| !inputs.is_empty() && inputs.iter().all(|input| self.follows(input));
        disjunct.comparisons().filter(|(key, ..)| !follows(key.value.inputs(Side::Left))).count()
    }

    /// Whether `expression` looks monotone in the first sort expression. This is a guess on which only speed depends:
    /// the index checks which keys are in order.
    fn follows(&self, expression: &PhysicalExprRef) -> bool {
        is_sorted_by(expression, &self.order[0].expr)
    }
}
