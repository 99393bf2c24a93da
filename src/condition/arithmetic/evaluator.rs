//! Evaluates residuals by interval arithmetic, so that a probe can skip whole nodes of indexed rows.
//!
//! This is zone map pruning, as `PruningPredicate` does for row groups, with a probe's values in place of literals. The
//! join keeps the min and max of each term (a largest subexpression that reads one side only) for each node. If the
//! residual cannot be true on those intervals, no row of the node matches.
//!
//! ```text
//! abs(r.x - s.x) <= r.tol + s.tol
//!
//! node     r.x in [10, 20], r.tol in [0, 5]
//! probe    s.x = 50, s.tol = 1
//!          [30, 40] <= [1, 6] cannot be true, so the node is skipped
//! ```
//!
//! `EXPLAIN` lists the terms as `pruned_by`.

use arrow::array::ArrayRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::functions::math::power;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::formula::{Formula, Operation, Term};
use super::interval::{Interval, Kind};
use super::interval_array::IntervalArray;
use super::translation::Translator;
use crate::algorithm::sort::outliers::Pair;
use crate::algorithm::sort::sample::pseudo_random_below;
use crate::condition::scope::Scope;
use crate::side::Side;

/// Sample values for the terms, to test at planning time whether intervals can ever rule a residual out.
const TRIAL_VALUES: [f64; 8] = [1.0, 3.0, 0.01, 40.0, -5.0, 3e4, 1e9, -1e7];
const TRIALS: usize = 64;

/// A conjunction of predicates that can be evaluated on intervals.
#[derive(Debug)]
pub struct IntervalEvaluator {
    formulas: Vec<Formula>,
    /// The terms of all predicates. The methods take and return one [`IntervalArray`] for each, in this order.
    pub terms: Vec<Term>,
}

impl IntervalEvaluator {
    /// An evaluator for the conjunction of those `predicates` that intervals can rule out. `None` if there are none.
    pub fn new(scope: &Scope, predicates: &[PhysicalExprRef]) -> Option<Self> {
        let of = |predicates: &[&PhysicalExprRef]| {
            let mut translator = Translator::new(scope);
            let formulas = predicates.iter().filter_map(|predicate| translator.translate(predicate)).collect();
            Self { formulas, terms: translator.terms }
        };
        let useful: Vec<_> = predicates.iter().filter(|predicate| of(&[predicate]).can_rule_out()).collect();
        (!useful.is_empty()).then(|| of(&useful))
    }

    /// An evaluator for `predicate`, if it is faster on single pairs than the predicate itself. That is so where it
    /// squares by a multiplication and DataFusion calls `pow`.
    pub fn as_shortcut(scope: &Scope, predicate: &PhysicalExprRef) -> Option<Self> {
        let calls_power = predicate
            .exists(|node| Ok(node.downcast_ref::<ScalarFunctionExpr>().is_some_and(|call| *call.fun() == *power())));
        if !calls_power.ok()? {
            return None;
        }
        let evaluator = Self::new(scope, std::slice::from_ref(predicate))?;
        let operations = || evaluator.formulas.iter().flat_map(Formula::parts).map(|part| part.operation);
        let is_slow =
            |operation| matches!(operation, Operation::Unknown | Operation::Rising(_) | Operation::Trigonometric(_));
        let pays =
            operations().any(|operation| matches!(operation, Operation::Power(2.0))) && !operations().any(is_slow);
        pays.then_some(evaluator)
    }

    /// Whether both sides have a numeric term, and some sample of [`TRIAL_VALUES`] cannot satisfy the predicates.
    fn can_rule_out(&self) -> bool {
        let has_numbers = |side| self.terms.iter().any(|term| term.side == side && term.kind != Kind::Boolean);
        Side::BOTH.into_iter().all(has_numbers)
            && !self.evaluate(&trials(&self.terms)).iter().all(|truth| truth.may_be_true())
    }

    /// Evaluates the terms of `side` on `rows` rows. Those of the other side get empty arrays. `column` returns a
    /// column of the side's input by its index.
    pub fn intervals(
        &self,
        side: Side,
        rows: usize,
        column: impl Fn(usize) -> Result<ArrayRef>,
    ) -> Result<Vec<IntervalArray>> {
        let intervals = |term: &Term| term.intervals(&term.values(rows, &column)?);
        self.terms
            .iter()
            .map(|term| if term.side == side { intervals(term) } else { Ok(IntervalArray::default()) })
            .collect()
    }

    /// The possible truth values of the conjunction for each row of `terms`. The result may be a scalar.
    pub fn evaluate(&self, terms: &[IntervalArray]) -> IntervalArray {
        let truths = self.formulas.iter().map(|formula| formula.evaluate(terms));
        truths
            .reduce(|all, next| all.zip(&next, Interval::and))
            .unwrap_or_else(|| IntervalArray::one(Interval::ANY_BOOLEAN))
    }

    /// Whether each of `pairs` may match. A pair is a row of `intervals`, which are of `side`, and a row of `other`.
    pub fn may_match(
        &self,
        side: Side,
        intervals: &[IntervalArray],
        other: &[IntervalArray],
        pairs: &[Pair],
    ) -> Vec<bool> {
        let gather = |(position, term): (usize, &Term)| match term.side == side {
            true => pairs.iter().map(|&(row, _)| intervals[position].get(row)).collect(),
            false => pairs.iter().map(|&(_, row)| other[position].get(row)).collect(),
        };
        let truths = self.evaluate(&self.terms.iter().enumerate().map(gather).collect::<Vec<_>>());
        truths.for_rows(pairs.len()).iter().map(|truth| truth.may_be_true()).collect()
    }
}

/// Whether intervals can say anything about the value of `expression`.
pub fn can_bound(scope: &Scope, expression: &PhysicalExprRef) -> bool {
    let mut translator = Translator::new(scope);
    let Some(formula) = translator.translate(expression) else { return false };
    let results = formula.evaluate(&trials(&translator.terms));
    results.iter().any(|result| result.low.is_finite() && result.high.is_finite() && result.low != results.get(0).low)
}

/// For each term, [`TRIALS`] draws from the [`TRIAL_VALUES`].
fn trials(terms: &[Term]) -> Vec<IntervalArray> {
    let draws = terms.iter().enumerate().map(|(position, term)| {
        let draw = |trial: usize| match (term.kind, pseudo_random_below(position * TRIALS + trial, TRIAL_VALUES.len()))
        {
            (Kind::Boolean, drawn) => Interval::of_float((drawn % 2) as f64),
            (_, drawn) => Interval::of_float(TRIAL_VALUES[drawn]),
        };
        (0..TRIALS).map(draw).collect()
    });
    draws.collect()
}
