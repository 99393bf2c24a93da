//! Translates arithmetic over both sides into a [`Formula`], if it is a polynomial in their terms.
//!
//! It takes `+`, `-`, `*` and numeric casts, and for floats also small powers and division by a term. Decimals are
//! their stored integers, so a change of scale is a multiplication:
//!
//! ```text
//! s.a - r.b, of Decimal(10, 2) and Decimal(10, 1)      Add(s.a, Negate(Multiply(r.b, 10)))
//! ```
//!
//! Each operation gets the limits of its type, so that the join can tell where DataFusion's would overflow.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::math::power;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, NegativeExpr, lit};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::branches::{Branch, Splitter, Test};
use crate::expressions::RowExpr;
use crate::monotonicity::constant_number;
use crate::output::aggregates::polynomial::expression_tree::{Formula, Operation, Term};
use crate::output::aggregates::polynomial::ring::is_number;
use crate::output::aggregates::polynomial::span::Span;

const MAX_EXPONENT: f64 = 4.0;

pub struct PolynomialTranslator<'a> {
    splitter: Splitter<'a>,
    /// Whether the result is a float. Otherwise no part of it may be.
    is_float: bool,
    /// The terms so far, each with its expression over the join's output.
    pub terms: Vec<(PhysicalExprRef, Term)>,
    /// For each conditional so far, the tests of each of its branches.
    pub conditionals: Vec<Vec<Vec<Test>>>,
}

impl<'a> PolynomialTranslator<'a> {
    pub fn new(splitter: Splitter<'a>, is_float: bool) -> Self {
        Self { splitter, is_float, terms: Vec::new(), conditionals: Vec::new() }
    }

    /// `may_wrap` says that the value goes only into wrapping operations of its own 64-bit type.
    pub fn translate(&mut self, expression: &PhysicalExprRef, may_wrap: bool) -> Option<Formula> {
        let data_type = self.splitter.type_of(expression);
        if !is_number(&data_type) || (data_type.is_floating() && !self.is_float) {
            return None;
        }
        if !self.splitter.reads_both(expression) {
            return self.term(expression, false);
        }
        let may_wrap = may_wrap && matches!(data_type, DataType::Int64 | DataType::UInt64);
        let (operation, wraps) = if self.splitter.is_conditional(expression) {
            (self.conditional(expression, may_wrap)?, true)
        } else if let Some(binary) = expression.downcast_ref::<BinaryExpr>() {
            // `BinaryExpr::new` wraps on overflow, and `==` compares the `fail_on_overflow` flag too.
            let wraps = may_wrap
                && *binary == BinaryExpr::new(Arc::clone(binary.left()), *binary.op(), Arc::clone(binary.right()))
                && self.splitter.type_of(binary.left()) == data_type;
            (self.arithmetic(binary, &data_type, wraps)?, wraps)
        } else if let Some(negative) = expression.downcast_ref::<NegativeExpr>() {
            (Operation::Negate(Box::new(self.translate(negative.arg(), may_wrap)?)), may_wrap)
        } else if let Some(cast) = expression.downcast_ref::<CastExpr>() {
            return self.cast(cast.expr(), &data_type);
        } else {
            (self.power(expression.downcast_ref()?).filter(|_| data_type.is_floating())?, false)
        };
        Some(Formula { operation, limits: (!wraps).then(|| limits_of(&data_type)) })
    }

    fn term(&mut self, expression: &PhysicalExprRef, is_reciprocal: bool) -> Option<Formula> {
        let known =
            self.terms.iter().position(|(known, term)| known.eq(expression) && term.is_reciprocal == is_reciprocal);
        if known.is_none() {
            let row = RowExpr::new(expression, self.splitter.mapping).ok()?;
            self.terms.push((Arc::clone(expression), Term { row, is_reciprocal, is_centered: false }));
        }
        Some(Operation::Term(known.unwrap_or(self.terms.len() - 1)).into())
    }

    fn conditional(&mut self, expression: &PhysicalExprRef, may_wrap: bool) -> Option<Operation> {
        let whole = Branch { tests: Vec::new(), values: vec![Arc::clone(expression)], may_wrap };
        let branches = self.splitter.split(whole, |_| true)?;
        let formulas =
            branches.iter().map(|branch| self.translate(&branch.values[0], branch.may_wrap)).collect::<Option<_>>()?;
        self.conditionals.push(branches.into_iter().map(|branch| branch.tests).collect());
        Some(Operation::Conditional(formulas))
    }

    fn arithmetic(&mut self, binary: &BinaryExpr, result: &DataType, may_wrap: bool) -> Option<Operation> {
        use DataType::*;
        let (left, right, operator) = (binary.left(), binary.right(), *binary.op());
        let types = [left, right].map(|operand| self.splitter.type_of(operand));
        // These say that the result is the sum or the product of the stored numbers, in the same unit.
        let is_plain = match (&types, result) {
            ([Decimal128(_, a), Decimal128(_, b)], Decimal128(_, scale)) => {
                *scale == if operator == Operator::Multiply { a + b } else { *a.max(b) }
            }
            ([Timestamp(a, _), Timestamp(b, _)], Duration(unit)) => {
                operator == Operator::Minus && a == unit && b == unit
            }
            ([Date32, Date32], Int64) => operator == Operator::Minus,
            ([a, b], _) => a == result && b == result && (result.is_numeric() || operator != Operator::Multiply),
        };
        let first = self.translate(left, may_wrap).filter(|_| is_plain)?;
        if operator == Operator::Divide && *result == Float64 && !self.splitter.reads_both(right) {
            return Some(Operation::Multiply(Box::new([first, self.term(right, true)?])));
        }
        let second = self.translate(right, may_wrap)?;
        if operator == Operator::Multiply {
            return Some(Operation::Multiply(Box::new([first, second])));
        }
        let (first, second) = (self.rescaled(first, &types[0], result)?, self.rescaled(second, &types[1], result)?);
        let mut inner_floats =
            [&first, &second].into_iter().filter(|_| self.is_float).filter_map(as_term).collect::<Vec<_>>();
        inner_floats.retain(|&term| self.terms[term].1.is_inner());
        inner_floats.into_iter().for_each(|term| self.terms[term].1.is_centered = true);
        match operator {
            Operator::Plus => Some(Operation::Add(Box::new([first, second]))),
            Operator::Minus => Some(Operation::Add(Box::new([first, Operation::Negate(Box::new(second)).into()]))),
            _ => None,
        }
    }

    /// `formula`, which has the scale of the type `from`, in that of `to`. `None` if that would round it.
    fn rescaled(&mut self, formula: Formula, from: &DataType, to: &DataType) -> Option<Formula> {
        let scale =
            |data_type: &DataType| if let DataType::Decimal128(_, scale) = data_type { i32::from(*scale) } else { 0 };
        let digits = scale(to) - scale(from);
        if digits == 0 {
            return Some(formula);
        }
        let factor = ScalarValue::Decimal128(Some(10i128.checked_pow(digits.unsigned_abs())?), 38, 0);
        let factor = self.term(&lit(factor), digits < 0).filter(|_| digits > 0 || to.is_floating())?;
        Some(Formula { operation: Operation::Multiply(Box::new([formula, factor])), limits: Some(limits_of(to)) })
    }

    fn cast(&mut self, operand: &PhysicalExprRef, to: &DataType) -> Option<Formula> {
        let from = self.splitter.type_of(operand);
        let keeps_value = match from {
            DataType::Duration(_) => *to == DataType::Int64,
            _ => from.is_numeric() && to.is_numeric() && (!from.is_floating() || to.is_floating()),
        };
        let operand = self.translate(operand, false).filter(|_| keeps_value)?;
        let mut formula = self.rescaled(operand, &from, to)?;
        // A cast to a decimal also checks the number of digits.
        let digits = |digits: u8| Span { low: 1.0 - 10f64.powi(digits.into()), high: 10f64.powi(digits.into()) - 1.0 };
        let (new, old) = (
            if let DataType::Decimal128(precision, _) = *to { digits(precision) } else { limits_of(to) },
            formula.limits,
        );
        formula.limits = Some(old.map_or(new, |old| Span { low: old.low.max(new.low), high: old.high.min(new.high) }));
        Some(formula)
    }

    fn power(&mut self, call: &ScalarFunctionExpr) -> Option<Operation> {
        let [base, exponent] = call.args() else { return None };
        let exponent = constant_number(exponent)
            .filter(|exponent| exponent.fract() == 0.0 && (2.0..=MAX_EXPONENT).contains(exponent))?;
        let base = self.translate(base, false).filter(|base| {
            *call.fun() == *power() && self.splitter.type_of(&call.args()[0]).is_floating() && !has_conditional(base)
        })?;
        let times_base = |product: Formula, _| Operation::Multiply(Box::new([product, base.clone()])).into();
        Some((1..exponent as usize).fold(base.clone(), times_base).operation)
    }
}

fn as_term(formula: &Formula) -> Option<usize> {
    if let Operation::Term(term) = formula.operation { Some(term) } else { None }
}

/// The stored numbers that a type can hold.
fn limits_of(data_type: &DataType) -> Span {
    let bits = 8 * data_type.primitive_width().unwrap_or(1) as i32;
    match data_type {
        DataType::Float64 => Span { low: f64::MIN, high: f64::MAX },
        _ if data_type.is_unsigned_integer() => Span { low: 0.0, high: 2f64.powi(bits) - 1.0 },
        _ => Span { low: -(2f64.powi(bits - 1)), high: 2f64.powi(bits - 1) - 1.0 },
    }
}

fn has_conditional(formula: &Formula) -> bool {
    matches!(formula.operation, Operation::Conditional(_)) || formula.operands().iter().any(has_conditional)
}

/// Whether no two conditionals of `formula` are multiplied, so that it is a sum with one summand for each.
pub fn is_separable(formula: &Formula) -> bool {
    let is_product = matches!(formula.operation, Operation::Multiply(_));
    !(is_product && formula.operands().iter().all(has_conditional)) && formula.operands().iter().all(is_separable)
}

/// One summand of a separable `formula`, or `None` if that is zero.
///
/// With `wanted`, it is the one that has the conditional at that position, at that branch. Without, it is the one that
/// has no conditional. `seen` counts the conditionals that have been passed.
pub fn summand(formula: &Formula, wanted: Option<(usize, usize)>, seen: &mut usize) -> Option<Formula> {
    let operation = match &formula.operation {
        Operation::Conditional(branches) => {
            *seen += 1;
            return wanted
                .filter(|&(conditional, _)| conditional + 1 == *seen)
                .map(|(_, branch)| branches[branch].clone());
        }
        Operation::Add(operands) if has_conditional(formula) => {
            match operands.each_ref().map(|operand| summand(operand, wanted, seen)) {
                [Some(first), Some(second)] => Operation::Add(Box::new([first, second])),
                [first, second] => return first.or(second),
            }
        }
        Operation::Multiply(operands) if has_conditional(formula) => {
            let mut factor = |operand: &Formula| {
                if has_conditional(operand) { summand(operand, wanted, seen) } else { Some(operand.clone()) }
            };
            Operation::Multiply(Box::new([factor(&operands[0])?, factor(&operands[1])?]))
        }
        Operation::Negate(operand) => Operation::Negate(Box::new(summand(operand, wanted, seen)?)),
        _ => return wanted.is_none().then(|| formula.clone()),
    };
    Some(operation.into())
}
