//! Translates a physical expression into a [`Formula`].
//!
//! The recursion stops at a literal, and at a subexpression that reads one side only, which becomes a [`Term`] whatever
//! it contains. An operation on both sides that has no interval rule becomes [`Operation::Unknown`].
//!
//! ```text
//! abs(r.a % 7 - s.b) < 3    Less(Abs(Subtract(Term 0, Term 1)), Constant 3)    terms: r.a % 7, s.b
//! (r.a - s.b) % 7 < 3       Less(Unknown, Constant 3)                          no terms
//! ```

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions::core::{greatest, least};
use datafusion::functions::math;
use datafusion::logical_expr::{Operator, ScalarUDF};
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, IsNotNullExpr, Literal, NegativeExpr, NotExpr, TryCastExpr, not,
};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::formula::{Formula, Operation, Scaling, Term, Whole};
use super::identities::tighter_form;
use super::interval::{Interval, Kind};
use super::numbers::{intervals_of, kind_of, lengths_of, scale_of};
use super::trigonometry::Trigonometric;
use crate::condition::scope::Scope;
use crate::expressions::binary;
use crate::monotonicity::{LN, MonotoneStep, Step, constant_number, monotone_step};
use crate::side::Side;
use crate::time_units::nanoseconds_in;
use crate::times::conversions::{Conversion, resolution};

/// Deeper subexpressions count as unknown, which keeps the recursion within the stack.
const MAX_DEPTH: usize = 32;
/// Limits the arguments of a `greatest` and the branches of a `CASE`, each of which adds a level to the formula.
const MAX_CHAIN: usize = 12;

/// Translates expressions into formulas that share one list of terms.
pub struct Translator<'a> {
    scope: &'a Scope,
    pub terms: Vec<Term>,
    /// For each term, its expression over the join filter's schema, by which a repeated term is recognized.
    sources: Vec<PhysicalExprRef>,
    depth: usize,
}

/// The operation and the operands of a formula.
type Parts = (Operation, Vec<Formula>);

impl<'a> Translator<'a> {
    pub fn new(scope: &'a Scope) -> Self {
        Self { scope, terms: Vec::new(), sources: Vec::new(), depth: 0 }
    }

    /// The formula for `source`, or `None` if formulas do not support its type.
    pub fn translate(&mut self, source: &PhysicalExprRef) -> Option<Formula> {
        let data_type = self.scope.type_of(source);
        let (kind, known_terms) = (kind_of(&data_type)?, self.terms.len());
        self.depth += 1;
        let parts = if self.depth > MAX_DEPTH { None } else { self.parts(source, &data_type, kind) };
        self.depth -= 1;
        if parts.is_none() {
            self.terms.truncate(known_terms);
            self.sources.truncate(known_terms);
        }
        let (operation, operands) = parts.unwrap_or((Operation::Unknown, Vec::new()));
        Some(Formula { operation, operands, kind, data_type, source: Arc::clone(source) })
    }

    fn parts(&mut self, source: &PhysicalExprRef, data_type: &DataType, kind: Kind) -> Option<Parts> {
        if let Some(literal) = source.downcast_ref::<Literal>() {
            return Some((
                Operation::Constant(intervals_of(&literal.value().to_array().ok()?).ok()?.get(0)),
                Vec::new(),
            ));
        }
        // This is translated even if it reads one side, so that the term is the time itself, whose keys are narrower.
        if let Some((Conversion::ToNanoseconds, time)) = Conversion::of_physical(source)
            && let Some(step) = resolution(&self.scope.type_of(time))
            && let Some(parts) =
                self.of(Operation::Scale { factor: step as f64, slack: 0.0, scaling: Scaling::Cast }, [time])
        {
            return Some(parts);
        }
        if let Some(side) = self.scope.side_of(source) {
            return Some((self.term(source, side, None)?, Vec::new()));
        }
        if let Some((form, widen)) = tighter_form(source, data_type) {
            self.of(widen, [&form])
        } else if let Some(binary) = source.downcast_ref::<BinaryExpr>() {
            self.binary(binary, data_type)
        } else if let Some(call) = source.downcast_ref::<ScalarFunctionExpr>() {
            self.call(call, source)
        } else if let Some(case) = source.downcast_ref::<CaseExpr>() {
            self.case(case, source, data_type, kind)
        } else if let Some(cast) = source.downcast_ref::<CastExpr>() {
            self.cast(cast.expr(), data_type, if cast.cast_options().safe { Scaling::TryCast } else { Scaling::Cast })
        } else if let Some(cast) = source.downcast_ref::<TryCastExpr>() {
            self.cast(cast.expr(), data_type, Scaling::TryCast)
        } else if let Some(negative) = source.downcast_ref::<NegativeExpr>() {
            self.of(Operation::Negate, [negative.arg()]).filter(|_| !matches!(data_type, DataType::Interval(_)))
        } else if let Some(test) = source.downcast_ref::<IsNotNullExpr>() {
            self.of(Operation::IsNotNull, [test.arg()]).filter(|(_, operands)| operands[0].kind != Kind::Boolean)
        } else {
            self.of(Operation::Not, [source.downcast_ref::<NotExpr>()?.arg()])
        }
    }

    fn of<'e>(
        &mut self,
        operation: Operation,
        operands: impl IntoIterator<Item = &'e PhysicalExprRef>,
    ) -> Option<Parts> {
        Some((operation, operands.into_iter().map(|operand| self.translate(operand)).collect::<Option<_>>()?))
    }

    fn binary(&mut self, binary: &BinaryExpr, data_type: &DataType) -> Option<Parts> {
        use DataType::*;
        let (left, right) = (binary.left(), binary.right());
        let types = [left, right].map(|operand| self.scope.type_of(operand));
        if let (Operator::Plus | Operator::Minus, [Timestamp(..) | Date32, Interval(IntervalUnit::MonthDayNano)]) =
            (binary.op(), &types)
        {
            let operation = if *binary.op() == Operator::Plus { Operation::Add } else { Operation::Subtract };
            return Some((operation, vec![self.translate(left)?, self.length_of(right, &types[0])?]));
        }
        let are_numbers = types.iter().all(DataType::is_numeric);
        // Intervals add up field by field, and months and days vary in length.
        let have_one_unit = match &types {
            [Timestamp(a, _) | Duration(a), Timestamp(b, _) | Duration(b)] => a == b,
            [Date32, Date32] => *data_type == Int64,
            _ => are_numbers,
        };
        let are_alike = scale_of(&types[0]) == scale_of(&types[1]);
        match binary.op() {
            Operator::Plus if have_one_unit => self.of(Operation::Add, [left, right]),
            Operator::Minus if have_one_unit => self.of(Operation::Subtract, [left, right]),
            Operator::Multiply if are_numbers && left == right => self.of(Operation::Power(2.0), [left]),
            Operator::Multiply if are_numbers => self.of(Operation::Multiply, [left, right]),
            Operator::Divide if are_numbers => self.of(Operation::Divide, [left, right]),
            Operator::Lt | Operator::LtEq if are_alike => self.of(Operation::Less, [left, right]),
            Operator::Gt | Operator::GtEq if are_alike => self.of(Operation::Less, [right, left]),
            Operator::Eq if are_alike => self.of(Operation::Equal, [left, right]),
            Operator::And => self.of(Operation::And, [left, right]),
            Operator::Or => self.of(Operation::Or, [left, right]),
            _ => None,
        }
    }

    /// How far a SQL `INTERVAL` moves a value of type `added_to`, in that type's unit.
    fn length_of(&mut self, sql_interval: &PhysicalExprRef, added_to: &DataType) -> Option<Formula> {
        let (data_type, kind) = (added_to.clone(), kind_of(added_to)?);
        let operation = match sql_interval.downcast_ref::<Literal>() {
            Some(literal) => Operation::Constant(lengths_of(&literal.value().to_array().ok()?, added_to).get(0)),
            None => self.term(sql_interval, self.scope.side_of(sql_interval)?, Some(data_type.clone()))?,
        };
        // Wrapping the length in a rounding keeps the exact solver from accepting it.
        let length = Formula { operation, operands: Vec::new(), kind, data_type, source: Arc::clone(sql_interval) };
        let operation = Operation::Scale { factor: 1.0, slack: 1.0, scaling: Scaling::Rounding };
        Some(Formula { operation, operands: vec![length.clone()], ..length })
    }

    /// Adds `source` to the terms, unless it is one already, and refers to it.
    fn term(&mut self, source: &PhysicalExprRef, side: Side, added_to: Option<DataType>) -> Option<Operation> {
        let known =
            self.sources.iter().zip(&self.terms).position(|(known, term)| known == source && term.added_to == added_to);
        if known.is_none() {
            let (row, over_input) = (self.scope.over_pairs(source).ok()?, self.scope.over_input(source, side)?);
            let data_type = self.scope.type_of(source);
            self.terms.push(Term { side, row, over_input, kind: kind_of(&data_type)?, data_type, added_to });
            self.sources.push(Arc::clone(source));
        }
        Some(Operation::Term(known.unwrap_or(self.terms.len() - 1)))
    }

    fn cast(&mut self, operand: &PhysicalExprRef, target: &DataType, scaling: Scaling) -> Option<Parts> {
        let source = self.scope.type_of(operand);
        let (factor, slack) = match (&source, target, kind_of(target)?) {
            (DataType::Duration(unit), DataType::Interval(_), _) => (nanoseconds_in(*unit).into(), 0.0),
            (DataType::Duration(_) | DataType::Timestamp(..), DataType::Int64, _)
            | (DataType::Int64, DataType::Duration(_), _) => (1.0, 0.0),
            (DataType::Date32, DataType::Int32 | DataType::Int64, _)
            | (DataType::Int32 | DataType::Int64, DataType::Date32, _) => (1.0, 0.0),
            // Arrow cuts off the high bits here, without an error.
            (_, DataType::Decimal32(..) | DataType::Decimal64(..), _) if source.is_integer() => return None,
            _ if !source.is_numeric() || !target.is_numeric() => return None,
            _ if source.is_floating() && target.is_integer() && scaling == Scaling::Cast => {
                return self.whole(Whole::TowardZero, operand);
            }
            (_, _, Kind::Fixed { step, .. }) if source.is_floating() || scale_of(&source) > scale_of(target) => {
                (1.0, step)
            }
            _ => (1.0, 0.0),
        };
        self.of(Operation::Scale { factor, slack, scaling }, [operand])
    }

    fn whole(&mut self, whole: Whole, operand: &PhysicalExprRef) -> Option<Parts> {
        let operation = Operation::Scale { factor: 1.0, slack: 1.0, scaling: Scaling::Whole(whole) };
        self.of(operation, [operand])
    }

    /// Translates a function call. Functions are recognized by their implementation, since a user may have registered
    /// another under the same name.
    fn call(&mut self, call: &ScalarFunctionExpr, source: &PhysicalExprRef) -> Option<Parts> {
        let is = |function: Arc<ScalarUDF>| *call.fun() == *function;
        let roundings = [
            (math::floor(), Whole::Floor),
            (math::ceil(), Whole::Ceiling),
            (math::round(), Whole::Nearest),
            (math::trunc(), Whole::TowardZero),
        ];
        let whole = roundings.into_iter().find_map(|(function, whole)| is(function).then_some(whole));
        match call.args() {
            [operand] if let Some(whole) = whole.filter(|_| self.scope.type_of(operand).is_floating()) => {
                self.whole(whole, operand)
            }
            [first, rest @ ..] if is(greatest()) || is(least()) => {
                let operation = if is(greatest()) { Operation::Greatest } else { Operation::Least };
                let mut result = self.translate(first).filter(|_| (1..MAX_CHAIN).contains(&rest.len()))?;
                for next in rest {
                    let (kind, data_type) = (result.kind, result.data_type.clone());
                    let operands = vec![result, self.translate(next)?];
                    result = Formula { operation, operands, kind, data_type, source: Arc::clone(source) };
                }
                Some((result.operation, result.operands))
            }
            [operand] if is(math::log()) && !self.scope.type_of(operand).is_floating() => None,
            [operand] if is(math::sqrt()) => self.of(Operation::Sqrt, [operand]),
            [operand] if is(math::abs()) => self.of(Operation::Abs, [operand]),
            [operand] if is(math::sin()) => self.of(Operation::Trigonometric(Trigonometric::Sin), [operand]),
            [operand] if is(math::cos()) => self.of(Operation::Trigonometric(Trigonometric::Cos), [operand]),
            [operand] if is(math::asin()) => self.of(Operation::Trigonometric(Trigonometric::Asin), [operand]),
            [operand] if is(math::acos()) => self.of(Operation::Trigonometric(Trigonometric::Acos), [operand]),
            [base, operand] if is(math::log()) && self.scope.type_of(operand).is_floating() => {
                // `log(base, x)` is `ln(x) / ln(base)`. The limits on the base keep that factor positive and moderate.
                let factor = constant_number(base).filter(|base| (1.5..1e300).contains(base))?.ln().recip();
                let (operation, operands) = self.of(Operation::Rising(LN), [operand])?;
                let natural = Formula {
                    operation,
                    source: Arc::clone(source),
                    operands: operands.clone(),
                    ..operands[0].clone()
                };
                Some((Operation::Scale { factor, slack: 0.0, scaling: Scaling::Cast }, vec![natural]))
            }
            [base, exponent] if is(math::power()) => self.of(
                Operation::Power(constant_number(exponent).filter(|exponent| (0.01..=100.0).contains(exponent))?),
                [base],
            ),
            _ => self.monotone_function(source),
        }
    }

    fn monotone_function(&mut self, source: &PhysicalExprRef) -> Option<Parts> {
        let MonotoneStep { step, operand, .. } = monotone_step(source)?;
        let operation = match (step, self.scope.type_of(operand)) {
            (Step::Function(function), _) => Operation::Rising(function),
            (Step::Round { max_error }, _) => {
                Operation::Scale { factor: 1.0, slack: max_error, scaling: Scaling::Rounding }
            }
            // The slack is for the fraction of a second, which DataFusion drops from most durations.
            (Step::Epoch, DataType::Duration(unit) | DataType::Timestamp(unit, _)) => {
                Operation::Scale { factor: f64::from(nanoseconds_in(unit)) / 1e9, slack: 1.0, scaling: Scaling::Epoch }
            }
            _ => return None,
        };
        self.of(operation, [operand])
    }

    fn case(&mut self, case: &CaseExpr, source: &PhysicalExprRef, data_type: &DataType, kind: Kind) -> Option<Parts> {
        let formula = |operation, operands| Formula {
            operation,
            operands,
            kind,
            data_type: data_type.clone(),
            source: Arc::clone(source),
        };
        let null = || formula(Operation::Constant(Interval::only(Interval::NULL)), Vec::new());
        let value = |translator: &mut Self, value: &PhysicalExprRef| match translator.scope.type_of(value) {
            DataType::Null if value.is::<Literal>() => Some(null()),
            value_type => translator.translate(value).filter(|_| value_type == *data_type),
        };
        let mut result = case.else_expr().map_or_else(|| Some(null()), |otherwise| value(self, otherwise))?;
        let branches = Some(branches_of(case)).filter(|branches| branches.len() < MAX_CHAIN)?;
        for (test, then) in branches.iter().rev() {
            let test = self.translate(&with_negated_equalities(test)?)?;
            result = formula(Operation::IfElse, vec![test, value(self, then)?, result]);
        }
        Some((result.operation, result.operands))
    }
}

/// Writes `a <> b` as `NOT a = b`. Only a `CASE` gains from that: as a join condition, `<>` rules out too little.
fn with_negated_equalities(test: &PhysicalExprRef) -> Option<PhysicalExprRef> {
    let negate = |part: PhysicalExprRef| match part.downcast_ref::<BinaryExpr>() {
        Some(differ) if *differ.op() == Operator::NotEq => {
            not(binary(differ.left(), Operator::Eq, differ.right())).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(part)),
    };
    Some(Arc::clone(test).transform_up(negate).ok()?.data)
}

/// Each `WHEN` as a boolean condition, with its value. `CASE x WHEN a` gives `x = a`.
pub fn branches_of(case: &CaseExpr) -> Vec<(PhysicalExprRef, PhysicalExprRef)> {
    let test = |when: &PhysicalExprRef| case.expr().map_or(Arc::clone(when), |base| binary(base, Operator::Eq, when));
    case.when_then_expr().iter().map(|(when, then)| (test(when), Arc::clone(then))).collect()
}
