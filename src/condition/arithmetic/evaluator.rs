//! Gives a probe and a whole bucket a verdict on a residual, from the spans of its terms.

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
use crate::algorithm::sort::sample::scatter_over;
use crate::condition::scope::Scope;
use crate::expressions::{RowExpr, evaluate};
use crate::side::Side;

/// Values from which the terms draw, to see whether a residual can ever be ruled out.
const TRIAL_VALUES: [f64; 8] = [1.0, 3.0, 0.01, 40.0, -5.0, 3e4, 1e9, -1e7];
const TRIALS: usize = 64;

#[derive(Debug)]
pub struct IntervalEvaluator {
    formulas: Vec<Formula>,
    pub terms: Vec<Term>,
}

impl IntervalEvaluator {
    /// `None` unless spans can rule out one of `predicates`, which must all hold.
    pub fn new(scope: &Scope, predicates: &[PhysicalExprRef]) -> Option<Self> {
        let of = |predicates: &[&PhysicalExprRef]| {
            let mut translator = Translator::new(scope);
            let formulas = predicates.iter().filter_map(|predicate| translator.translate(predicate)).collect();
            Self { formulas, terms: translator.terms }
        };
        let useful: Vec<_> = predicates.iter().filter(|predicate| of(&[predicate]).can_rule_out()).collect();
        (!useful.is_empty()).then(|| of(&useful))
    }

    /// One for `predicate`, if its verdicts on pairs take less time than the predicate: it squares where DataFusion calls `pow`.
    pub fn as_shortcut(scope: &Scope, predicate: &PhysicalExprRef) -> Option<Self> {
        let calls_power = predicate
            .exists(|node| Ok(node.downcast_ref::<ScalarFunctionExpr>().is_some_and(|call| *call.fun() == *power())));
        if !calls_power.ok()? {
            return None;
        }
        let evaluator = Self::new(scope, std::slice::from_ref(predicate))?;
        let operations = || evaluator.formulas.iter().flat_map(Formula::parts).map(|part| part.operation);
        let is_slow = |operation| matches!(operation, Operation::Unknown | Operation::Rising(_));
        let pays =
            operations().any(|operation| matches!(operation, Operation::Power(2.0))) && !operations().any(is_slow);
        pays.then_some(evaluator)
    }

    fn can_rule_out(&self) -> bool {
        let has_numbers = |side| self.terms.iter().any(|term| term.side == side && term.kind != Kind::Truth);
        let draws = self.terms.iter().enumerate().map(|(position, term)| {
            let draw = |trial: usize| match (term.kind, scatter_over(position * TRIALS + trial, TRIAL_VALUES.len())) {
                (Kind::Truth, drawn) => Interval::of_float((drawn % 2) as f64),
                (_, drawn) => Interval::of_float(TRIAL_VALUES[drawn]),
            };
            (0..TRIALS).map(draw).collect()
        });
        Side::BOTH.into_iter().all(has_numbers)
            && !self.evaluate(&draws.collect::<Vec<_>>()).iter().all(|truth| truth.may_be_true())
    }

    /// For each term, its spans on `rows` rows if it is of `side`. `column` gives a column of that side's input.
    pub fn intervals(
        &self,
        side: Side,
        rows: usize,
        column: impl Fn(usize) -> Result<ArrayRef>,
    ) -> Result<Vec<IntervalArray>> {
        let intervals = |term: &Term| {
            let RowExpr { expression, mapping } = &term.row;
            let columns = mapping.columns_of(side).map(&column).collect::<Result<_>>()?;
            term.intervals(&evaluate(expression, &mapping.batch(columns, rows)?)?)
        };
        self.terms
            .iter()
            .map(|term| if term.side == side { intervals(term) } else { Ok(IntervalArray::default()) })
            .collect()
    }

    /// The truth for each row of `terms`. There is a single one if it is the same for all.
    pub fn evaluate(&self, terms: &[IntervalArray]) -> IntervalArray {
        let truths = self.formulas.iter().map(|formula| formula.evaluate(terms));
        truths
            .reduce(|all, next| all.zip(&next, Interval::and))
            .unwrap_or_else(|| IntervalArray::one(Interval::ANY_TRUTH))
    }

    /// For pairs of a row of `own`, which are the spans of `side`, and a row of `other`, whether each may match.
    pub fn may_match(&self, side: Side, own: &[IntervalArray], other: &[IntervalArray], pairs: &[Pair]) -> Vec<bool> {
        let gather = |(position, term): (usize, &Term)| match term.side == side {
            true => pairs.iter().map(|&(row, _)| own[position].get(row)).collect(),
            false => pairs.iter().map(|&(_, row)| other[position].get(row)).collect(),
        };
        let verdicts = self.evaluate(&self.terms.iter().enumerate().map(gather).collect::<Vec<_>>());
        verdicts.for_rows(pairs.len()).iter().map(|truth| truth.may_be_true()).collect()
    }

    /// How many of `pairs` `may_match`.
    pub fn survivors(&self, side: Side, own: &[IntervalArray], other: &[IntervalArray], pairs: &[Pair]) -> usize {
        self.may_match(side, own, other, pairs).into_iter().filter(|&may| may).count()
    }
}
