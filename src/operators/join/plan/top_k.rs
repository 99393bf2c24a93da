//! Describes a top-k join, in which each right row needs only its first `k` matches in some order.
//!
//! An as-of join is the common case: `ON l.t <= r.t`, with the order `l.t DESC` and a count of 1. The order may
//! also start with a *score*, a key that reads both sides, such as `abs(l.t - r.t)`.

use arrow::compute::SortOptions;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::CaseExpr;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use crate::condition::arithmetic::evaluator::can_bound;
use crate::condition::disjunct::Disjunct;
use crate::condition::scope::Scope;
use crate::expressions::RowExpr;
use crate::monotonicity::is_sorted_by;
use crate::side::Side;

/// The `ORDER BY … LIMIT` that applies to the matches of each right row.
#[derive(Debug, Clone)]
pub struct TopK {
    pub score: Option<Score>,
    /// Sort expressions over the left input, which follow the score. Without a score there is at least one.
    pub order: Vec<PhysicalSortExpr>,
    /// The `k`.
    pub count: u32,
    /// Whether the matches that tie with the last one are needed too.
    pub keeps_ties: bool,
    /// Whether the join must emit exactly the top k. Otherwise it may emit more, and a later step drops those.
    pub is_final: bool,
}

#[derive(Debug, Clone)]
pub struct Score {
    pub key: RowExpr,
    pub options: SortOptions,
    /// Whether interval arithmetic says anything about it. Otherwise it is evaluated on all matches.
    pub is_bounded: bool,
    /// Whether only the top k of the whole join are needed, so that the right rows can share one bound.
    pub is_shared: bool,
}

impl Score {
    /// `key` is over the schema of `scope`.
    pub fn new(key: &PhysicalSortExpr, scope: &Scope) -> Result<Self> {
        Ok(Self {
            key: scope.over_pairs(&key.expr)?,
            options: key.options,
            is_bounded: can_bound(scope, &key.expr),
            is_shared: false,
        })
    }
}

impl TopK {
    /// Whether an index in the top-k order prunes as well for `disjunct` as one in any other order.
    ///
    /// One order serves two inequalities: one that follows it, and any other. The left terms of a residual under
    /// interval evaluation have to follow it too.
    pub fn suits(&self, disjunct: &Disjunct) -> bool {
        let mut terms =
            disjunct.evaluator.iter().flat_map(|evaluator| &evaluator.terms).filter(|term| term.side == Side::Left);
        self.score.is_none()
            && self.other_inequalities(disjunct) <= 1
            && terms.all(|term| self.follows(&term.over_input))
    }

    /// Whether `disjunct` has inequalities, and the top-k order serves all of them.
    pub fn is_as_of(&self, disjunct: &Disjunct) -> bool {
        self.score.is_none() && !disjunct.inequalities.is_empty() && self.other_inequalities(disjunct) == 0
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
        let key = &self.order[0].expr;
        // Such a `CASE` only moves the rows that an aggregate's filter drops.
        let guarded = key
            .downcast_ref::<CaseExpr>()
            .filter(|case| case.when_then_expr().len() == 1 && case.else_expr().is_none());
        is_sorted_by(expression, guarded.map_or(key, |case| &case.when_then_expr()[0].1))
    }
}
