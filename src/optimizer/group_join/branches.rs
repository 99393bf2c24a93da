//! Splits an aggregate at the conditionals that read both sides, so that what remains is plain arithmetic.
//!
//! Each *branch* is some tests, and the arguments as they are for the pairs that pass those. No pair is in two
//! branches.
//!
//! ```text
//! sum(CASE WHEN s.t >= r.t THEN s.v * 2 ELSE least(s.v, r.v) END)
//!
//! s.t >= r.t                                                    s.v * 2
//! not so,    s.v <= r.v OR r.v IS NULL                          s.v
//! not so,    not so                                             r.v
//! ```
//!
//! The conditionals are `CASE`, `least`, `greatest`, `abs`, and an inequality that is used as a value. The inner side
//! is `Side::Left` here.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::core::{greatest, least};
use datafusion::functions::math::abs;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CaseExpr, NegativeExpr, cast, lit};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr, split_conjunction};

use crate::algorithm::encode::types::{is_key_type, value_type};
use crate::column_mapping::ColumnMapping;
use crate::condition::atoms::as_comparison;
use crate::condition::decomposed::Condition;
use crate::expressions::{RowExpr, binary, evaluate, is_inequality, is_null, substitute, true_rows};
use crate::side::{Side, Sides};

/// Each branch may cost a sweep. With more, the matches are listed.
const MAX_BRANCHES: usize = 16;
/// Bounds the work on an expression whose branches are nearly all dropped.
const MAX_STEPS: usize = 16 * MAX_BRANCHES;

/// A predicate, and whether it has to be true or anything else.
#[derive(Debug, Clone)]
pub struct Test {
    pub predicate: PhysicalExprRef,
    pub holds: bool,
    /// Whether it stands for the sign of a difference, as `a >= b` does only where `a - b` does not overflow.
    pub is_sign: bool,
}

impl Test {
    pub fn new(predicate: PhysicalExprRef, holds: bool) -> Self {
        Self { predicate, holds, is_sign: false }
    }

    pub fn to_predicate(&self) -> PhysicalExprRef {
        if self.holds {
            Arc::clone(&self.predicate)
        } else {
            binary(&self.predicate, Operator::IsDistinctFrom, &lit(true))
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Branch {
    pub tests: Vec<Test>,
    pub values: Vec<PhysicalExprRef>,
    /// Whether the values may wrap as the sum does. Not so below an `abs`, whose test assumes that they do not.
    pub may_wrap: bool,
}

/// What a conditional can turn out to be: the tests for that, and its value.
type Outcomes = Vec<(Vec<Test>, PhysicalExprRef)>;

/// Splits expressions over the columns of `mapping`.
#[derive(Clone, Copy)]
pub struct Splitter<'a> {
    pub mapping: &'a ColumnMapping,
    /// The join's condition.
    pub condition: &'a Condition,
}

impl Splitter<'_> {
    pub fn reads(&self, expression: &PhysicalExprRef) -> Sides<bool> {
        let row = RowExpr::new(expression, self.mapping).ok();
        Sides::from_fn(|side| row.as_ref().is_none_or(|row| row.reads(side)))
    }

    pub fn reads_both(&self, expression: &PhysicalExprRef) -> bool {
        self.reads(expression) == Sides { left: true, right: true }
    }

    pub fn type_of(&self, expression: &PhysicalExprRef) -> DataType {
        expression.data_type(&self.mapping.schema).unwrap_or(DataType::Null)
    }

    /// The value of an expression that reads no column.
    fn constant(&self, expression: &PhysicalExprRef) -> Option<ArrayRef> {
        let row = RowExpr::new(expression, self.mapping).ok().filter(|row| row.mapping.columns.is_empty())?;
        evaluate(&row.expression, &row.mapping.batch(Vec::new(), 1).ok()?).ok()
    }

    /// Whether a value of `branch` is NULL on every pair.
    pub fn is_null(&self, branch: &Branch) -> bool {
        branch.values.iter().filter_map(|value| self.constant(value)).any(|value| value.logical_null_count() > 0)
    }

    /// Splits `branch` until its tests have no conditional, and its values have none that `is_wanted` accepts. `None`
    /// if that gives too many branches.
    pub fn split(&self, branch: Branch, is_wanted: impl Fn(&PhysicalExprRef) -> bool) -> Option<Vec<Branch>> {
        let (mut open, mut done) = (vec![branch], Vec::new());
        for _ in 0..MAX_STEPS {
            let Some(branch) = open.pop() else { return Some(done).filter(|done| done.len() <= MAX_BRANCHES) };
            let Some(branch) = self.simplified(branch) else { continue };
            let mut in_tests = branch
                .tests
                .iter()
                .filter(|test| !self.is_band(test))
                .filter_map(|test| self.first_conditional(&test.predicate, true));
            let mut in_values = branch
                .values
                .iter()
                .filter(|value| is_wanted(value))
                .filter_map(|value| self.first_conditional(value, false));
            let Some((conditional, outcomes)) = in_tests.next().or_else(|| in_values.next()) else {
                done.push(branch);
                continue;
            };
            for (tests, value) in outcomes.into_iter().rev() {
                let value = cast(value, &self.mapping.schema, self.type_of(&conditional)).ok()?;
                let replace = |expression: &PhysicalExprRef| substitute(expression, &conditional, &value).ok();
                let known =
                    branch.tests.iter().map(|test| Some(Test { predicate: replace(&test.predicate)?, ..*test }));
                open.push(Branch {
                    tests: known
                        .chain(tests.into_iter().map(|test| Some(Test { is_sign: is_abs(&conditional), ..test })))
                        .collect::<Option<_>>()?,
                    values: branch.values.iter().map(replace).collect::<Option<_>>()?,
                    may_wrap: branch.may_wrap && !is_abs(&conditional),
                });
            }
        }
        None
    }

    /// Whether `test` is `abs(a - b) < constant` on a float of each side, which keys decide as it stands.
    fn is_band(&self, test: &Test) -> bool {
        let Some((distance, Operator::Lt | Operator::LtEq, limit)) = as_comparison(&test.predicate) else {
            return false;
        };
        let is_plain_difference = |operand: &PhysicalExprRef| {
            operand.downcast_ref::<BinaryExpr>().is_some_and(|difference| {
                *difference.op() == Operator::Minus
                    && !self.reads_both(difference.left())
                    && !self.reads_both(difference.right())
            })
        };
        test.holds
            && is_abs(distance)
            && is_plain_difference(distance.children()[0])
            && self.type_of(distance).is_floating()
            && self.constant(limit).is_some()
    }

    /// Splits conjunctions, and drops the tests that every pair passes. `None` if no pair passes one.
    fn simplified(&self, branch: Branch) -> Option<Branch> {
        let mut tests = Vec::new();
        for test @ Test { predicate, holds, .. } in &branch.tests {
            for predicate in if *holds { split_conjunction(predicate) } else { vec![predicate] } {
                match self.constant(predicate).and_then(|value| Some(true_rows(value.as_boolean_opt()?).value(0))) {
                    Some(is_true) if is_true == *holds => {}
                    Some(_) => return None,
                    None => tests.push(Test { predicate: Arc::clone(predicate), ..*test }),
                }
            }
        }
        Some(Branch { tests, ..branch })
    }

    /// Whether `expression` itself is a `CASE`, `least`, `greatest` or `abs` that reads both sides.
    pub fn is_conditional(&self, expression: &PhysicalExprRef) -> bool {
        self.reads_both(expression) && self.outcomes(expression, true).is_some()
    }

    /// A conditional in `expression` whose own test has none, and its outcomes.
    fn first_conditional(&self, expression: &PhysicalExprRef, is_in_test: bool) -> Option<(PhysicalExprRef, Outcomes)> {
        if !self.reads_both(expression) {
            return None;
        }
        let below = match expression.downcast_ref::<CaseExpr>() {
            Some(case) => case
                .expr()
                .into_iter()
                .chain([&case.when_then_expr()[0].0])
                .find_map(|test| self.first_conditional(test, true)),
            None => expression.children().into_iter().find_map(|child| self.first_conditional(child, is_in_test)),
        };
        below.or_else(|| Some((Arc::clone(expression), self.outcomes(expression, is_in_test)?)))
    }

    fn outcomes(&self, expression: &PhysicalExprRef, is_in_test: bool) -> Option<Outcomes> {
        let null = || ScalarValue::try_from(self.type_of(expression)).ok().map(lit);
        if let Some(case) = expression.downcast_ref::<CaseExpr>() {
            // `CASE x WHEN y` tells -0.0 from 0.0, and `x = y` does not.
            if case.expr().is_some_and(|operand| value_type(&self.type_of(operand)).is_floating()) {
                return None;
            }
            let [(when, then), later @ ..] = case.when_then_expr() else { return None };
            let otherwise = match later {
                [] => case.else_expr().cloned().or_else(null)?,
                _ => Arc::new(CaseExpr::try_new(case.expr().cloned(), later.to_vec(), case.else_expr().cloned()).ok()?),
            };
            let test = case.expr().map_or_else(|| Arc::clone(when), |operand| binary(operand, Operator::Eq, when));
            return Some(either(test, Arc::clone(then), otherwise));
        }
        if let Some(comparison) =
            expression.downcast_ref::<BinaryExpr>().filter(|binary| is_inequality(*binary.op()) && !is_in_test)
        {
            let (left, right) = (comparison.left(), comparison.right());
            let opposite = binary(left, comparison.op().negate()?, right);
            let unknown = binary(&is_null(left), Operator::Or, &is_null(right));
            let outcomes = [(Arc::clone(expression), lit(true)), (opposite, lit(false)), (unknown, null()?)];
            let outcomes = outcomes.map(|(predicate, value)| (vec![Test::new(predicate, true)], value));
            return is_key_type(&self.type_of(left)).then(|| outcomes.into());
        }
        let (call, data_type) = (expression.downcast_ref::<ScalarFunctionExpr>()?, self.type_of(expression));
        match call.args() {
            [operand] if is_abs(expression) && !data_type.is_unsigned_integer() => Some(self.outcomes_of_abs(operand)?),
            [_, _, ..] if is_key_type(&data_type) && (*call.fun() == *least() || *call.fun() == *greatest()) => {
                self.outcomes_of_extreme(expression, call)
            }
            _ => None,
        }
    }

    fn outcomes_of_abs(&self, operand: &PhysicalExprRef) -> Option<Outcomes> {
        let difference = operand.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == Operator::Minus);
        let test =
            match difference.filter(|difference| self.type_of(difference.left()) == self.type_of(difference.right())) {
                Some(difference) => binary(difference.left(), Operator::GtEq, difference.right()),
                None => binary(operand, Operator::GtEq, &lit(ScalarValue::new_zero(&self.type_of(operand)).ok()?)),
            };
        Some(either(test, Arc::clone(operand), Arc::new(NegativeExpr::new(Arc::clone(operand)))))
    }

    /// The outcomes of a call of `least` or `greatest`, which both skip NULLs.
    fn outcomes_of_extreme(&self, expression: &PhysicalExprRef, call: &ScalarFunctionExpr) -> Option<Outcomes> {
        let mut operands = call.args().to_vec();
        operands.sort_by_key(|operand| !self.reads(operand).left);
        if operands.len() > 2 {
            // They are nested into calls of two, with the operands of one side together.
            let call_of = |operands: &[PhysicalExprRef]| match operands {
                [only] => Some(Arc::clone(only)),
                _ => Arc::clone(expression).with_new_children(operands.to_vec()).ok(),
            };
            let inner = operands.iter().filter(|operand| self.reads(operand).left).count().clamp(1, operands.len() - 1);
            return Some(vec![(Vec::new(), call_of(&[call_of(&operands[..inner])?, call_of(&operands[inner..])?])?)]);
        }
        // Either operand could be tested for. If the test bounds the inner one from the same end as the join's
        // condition does, the two inequalities merge into one.
        let is_least = *call.fun() == *least();
        if !self.reads_both(&operands[0]) && self.is_bounded_below(&operands[0]) == is_least {
            operands.reverse();
        }
        let [first, second] = <[_; 2]>::try_from(operands).ok()?;
        let wins = binary(&first, if is_least { Operator::LtEq } else { Operator::GtEq }, &second);
        let may_be_null = second.nullable(&self.mapping.schema).unwrap_or(true);
        Some(either(if may_be_null { binary(&wins, Operator::Or, &is_null(&second)) } else { wins }, first, second))
    }

    /// Whether the join's condition says that `inner` is at least some value of the outer row.
    fn is_bounded_below(&self, inner: &PhysicalExprRef) -> bool {
        let Ok(inner) = RowExpr::new(inner, self.mapping).map(|row| row.over_inputs()) else { return false };
        let mut comparisons = self.condition.common.comparisons();
        comparisons.any(|(key, operator, _)| {
            matches!(operator, Operator::Gt | Operator::GtEq) && key.value.inputs(Side::Left) == [&inner]
        })
    }
}

fn either(predicate: PhysicalExprRef, then: PhysicalExprRef, otherwise: PhysicalExprRef) -> Outcomes {
    [(true, then), (false, otherwise)]
        .map(|(holds, value)| (vec![Test::new(Arc::clone(&predicate), holds)], value))
        .into()
}

fn is_abs(expression: &PhysicalExprRef) -> bool {
    expression.downcast_ref::<ScalarFunctionExpr>().is_some_and(|call| *call.fun() == *abs())
}
