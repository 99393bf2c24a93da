//! A request for only the best matches of each right row.

use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use crate::condition::disjunct::Disjunct;
use crate::monotonicity::without_monotone_steps;
use crate::side::Side;

#[derive(Debug, Clone)]
pub struct TopK {
    /// Over the left input, best first. Not empty.
    pub order: Vec<PhysicalSortExpr>,
    pub count: u32,
    /// Whether the matches that tie with the last one are needed too.
    pub keeps_ties: bool,
    /// Whether no further match may be emitted. If not, a node above drops those.
    pub is_final: bool,
}

impl TopK {
    /// Whether an index in this order prunes as well as any. One order serves two inequalities.
    pub fn suits(&self, disjunct: &Disjunct) -> bool {
        let mut judged =
            disjunct.evaluator.iter().flat_map(|evaluator| &evaluator.terms).filter(|term| term.side == Side::Left);
        self.other_inequalities(disjunct) <= 1 && judged.all(|term| self.follows(&term.over_input))
    }

    fn other_inequalities(&self, disjunct: &Disjunct) -> usize {
        let follows = |inputs: Vec<&PhysicalExprRef>| !inputs.is_empty() && inputs.iter().all(|own| self.follows(own));
        disjunct.comparisons().filter(|(key, ..)| !follows(key.value.inputs(Side::Left))).count()
    }

    /// A guess, on which only speed depends: the index checks which keys are in order.
    fn follows(&self, expression: &PhysicalExprRef) -> bool {
        without_monotone_steps(expression) == without_monotone_steps(&self.order[0].expr)
    }
}
