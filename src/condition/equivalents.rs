//! Expands `IN`, `CASE`, `greatest` and the like into `AND` and `OR` of simpler predicates.
//!
//! `logic.rs` calls [`equivalent`] on a predicate that is not a plain comparison, and splits the result further.
//!
//! ```text
//! x IN (a, b)                         x = a OR x = b
//! a IS NOT DISTINCT FROM b            a = b OR (a IS NULL AND b IS NULL)
//! CASE WHEN c THEN a ELSE b END < x   (c IS TRUE AND a < x) OR (c IS NOT TRUE AND b < x)
//! greatest(a, b) > x                  a > x OR b > x
//! greatest(a, b) < x                  (a IS NULL OR a < x) AND (b IS NULL OR b < x)
//!                                       AND (a IS NOT NULL OR b IS NOT NULL)
//! ```
//!
//! The result is true for the same pairs. It may be false where the original is NULL, so it must not be negated.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::functions::core::{greatest, least};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, InListExpr, IsNotNullExpr, NegativeExpr, lit,
};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr, conjunction};

use super::arithmetic::translation::branches_of;
use super::scope::{Reads, Scope};
use crate::algorithm::encode::types::{is_key_type, is_ordered_type, value_type};
use crate::expressions::{binary, is_inequality, is_null};

/// The most arguments of a `greatest`, or branches of a `CASE`, that are expanded.
const MAX_OPERANDS: usize = 8;
/// The longest `IN` list that is. Each item costs a search, whereas DataFusion tests a long list at once.
const MAX_LIST: usize = 128;

/// A simpler predicate that is true for the same pairs, or `None` if no rewrite applies.
pub fn equivalent(scope: &Scope, predicate: &PhysicalExprRef) -> Option<PhysicalExprRef> {
    if let Some(list) = predicate.downcast_ref::<InListExpr>() {
        let is_alike = !list.negated() && list.len() <= MAX_LIST && !tells_zeros_apart(scope, list.expr());
        let has_one_type = || list.list().iter().all(|item| scope.type_of(item) == scope.type_of(list.expr()));
        let equalities = list.list().iter().map(|item| binary(list.expr(), Operator::Eq, item));
        return (is_alike && has_one_type()).then(|| disjunction(equalities))?;
    }
    let comparison = predicate.downcast_ref::<BinaryExpr>();
    if let Some(same) = comparison.filter(|comparison| *comparison.op() == Operator::IsNotDistinctFrom) {
        let both_null = binary(&is_null(same.left()), Operator::And, &is_null(same.right()));
        let are_terms = [same.left(), same.right()].iter().all(|operand| scope.side_of(operand).is_some());
        return are_terms.then(|| binary(&binary(same.left(), Operator::Eq, same.right()), Operator::Or, &both_null));
    }
    let of_extreme = comparison.filter(|comparison| is_inequality(*comparison.op())).and_then(|comparison| {
        let (left, operator, right) = (comparison.left(), *comparison.op(), comparison.right());
        compare_extreme(scope, left, operator, right).or_else(|| compare_extreme(scope, right, operator.swap()?, left))
    });
    of_extreme.or_else(|| by_case(scope, predicate))
}

/// `a < b OR a > b` for `a <> b`, and likewise for `IS DISTINCT FROM`. With `or_null`, it also holds where the
/// comparison is NULL.
pub fn as_two_inequalities(differs: &BinaryExpr, or_null: bool) -> Option<PhysicalExprRef> {
    let (a, b) = (differs.left(), differs.right());
    let only_first_is_null =
        |a, b| binary(&is_null(a), Operator::And, &(Arc::new(IsNotNullExpr::new(Arc::clone(b))) as _));
    let nulls = match differs.op() {
        Operator::NotEq if or_null => vec![is_null(a), is_null(b)],
        Operator::NotEq => Vec::new(),
        Operator::IsDistinctFrom => vec![only_first_is_null(a, b), only_first_is_null(b, a)],
        _ => return None,
    };
    disjunction([binary(a, Operator::Lt, b), binary(a, Operator::Gt, b)].into_iter().chain(nulls))
}

/// Expands `extreme <operator> limit`, where `extreme` is a call of `greatest` or `least` that reads both sides.
///
/// `greatest` is below a limit if all its arguments are, and above it if any is. Both functions ignore NULLs.
fn compare_extreme(
    scope: &Scope,
    extreme: &PhysicalExprRef,
    operator: Operator,
    limit: &PhysicalExprRef,
) -> Option<PhysicalExprRef> {
    let call = extreme.downcast_ref::<ScalarFunctionExpr>().filter(|_| scope.reads(extreme) == Reads::Both)?;
    let is_greatest = *call.fun() == *greatest();
    let has_one_type = call.args().iter().all(|value| scope.type_of(value) == *call.return_type());
    // Inside a tuple, `greatest` puts NULL first, as `<` does, but `least` puts it last.
    let orders_like_comparison = match is_greatest {
        true => is_ordered_type(call.return_type()),
        false => *call.fun() == *least() && is_key_type(call.return_type()),
    };
    if !orders_like_comparison || !has_one_type || call.args().len() > MAX_OPERANDS {
        return None;
    }
    let compare = |value: &PhysicalExprRef| binary(value, operator, limit);
    if is_greatest != matches!(operator, Operator::Lt | Operator::LtEq) {
        return disjunction(call.args().iter().map(compare));
    }
    let each = call.args().iter().map(|value| binary(&is_null(value), Operator::Or, &compare(value)));
    let any = disjunction(call.args().iter().map(|value| Arc::new(IsNotNullExpr::new(Arc::clone(value))) as _))?;
    call.args().iter().all(|value| scope.side_of(value).is_some()).then(|| conjunction(each.chain([any])))
}

/// Splits a predicate that contains a `CASE` in two: one for its first branch, and one for the other branches.
fn by_case(scope: &Scope, predicate: &PhysicalExprRef) -> Option<PhysicalExprRef> {
    let (test, [then, otherwise]) = first_choice(scope, predicate)?;
    // A test that is NULL would not keep `AND` from running the branch.
    let holds = binary(&test, Operator::IsNotDistinctFrom, &lit(true));
    let fails = binary(&test, Operator::IsDistinctFrom, &lit(true));
    Some(binary(&binary(&holds, Operator::And, &then), Operator::Or, &binary(&fails, Operator::And, &otherwise)))
}

/// Finds a `CASE` in `expression` that is always evaluated. Returns its first `WHEN`, and what `expression` simplifies
/// to if that is true and if it is not.
fn first_choice(scope: &Scope, expression: &PhysicalExprRef) -> Option<(PhysicalExprRef, [PhysicalExprRef; 2])> {
    if scope.reads(expression) != Reads::Both {
        return None;
    }
    if let Some(case) = expression.downcast_ref::<CaseExpr>() {
        let (mut branches, data_type) = (branches_of(case), scope.type_of(expression));
        if branches.len() > MAX_OPERANDS || case.expr().is_some_and(|base| tells_zeros_apart(scope, base)) {
            return None;
        }
        let (test, then) = branches.remove(0);
        let otherwise = case.else_expr().cloned().or_else(|| ScalarValue::try_from(&data_type).ok().map(lit))?;
        let rest = if branches.is_empty() {
            otherwise
        } else {
            Arc::new(CaseExpr::try_new(None, branches, Some(otherwise)).ok()?)
        };
        return [&then, &rest].iter().all(|value| scope.type_of(value) == data_type).then_some((test, [then, rest]));
    }
    let runs_all_operands =
        expression.downcast_ref::<BinaryExpr>().is_some_and(|binary| !binary.op().is_logic_operator())
            || expression.downcast_ref::<ScalarFunctionExpr>().is_some_and(|call| !call.fun().short_circuits())
            || expression.is::<CastExpr>()
            || expression.is::<NegativeExpr>();
    let operands: Vec<_> = expression.children().into_iter().filter(|_| runs_all_operands).cloned().collect();
    let (position, (test, values)) =
        operands.iter().enumerate().find_map(|(position, operand)| Some((position, first_choice(scope, operand)?)))?;
    let [then, otherwise] = values.map(|value| {
        let mut operands = operands.clone();
        operands[position] = value;
        Arc::clone(expression).with_new_children(operands).ok()
    });
    Some((test, [then?, otherwise?]))
}

/// Whether `IN` and `CASE x WHEN` may disagree with `=` on `value`, since `=` treats -0.0 and 0.0 as equal.
fn tells_zeros_apart(scope: &Scope, value: &PhysicalExprRef) -> bool {
    let data_type = scope.type_of(value);
    value_type(&data_type).is_floating() || data_type.is_nested()
}

pub fn disjunction(predicates: impl Iterator<Item = PhysicalExprRef>) -> Option<PhysicalExprRef> {
    predicates.reduce(|any, next| binary(&any, Operator::Or, &next))
}
