//! Compiles formulas into instructions that assume ordinary numbers, and check that assumption only where they must.
//!
//! [`Formula::evaluate`] allows for NULL, NaN and overflow in every operation. A [`Program`] is compiled for the range
//! that each term has in the rows at hand. Evaluating the formula once on those ranges shows that most operations are
//! safe. Each of the others gets a check, and if that fails the caller falls back to `Formula::evaluate`.
//!
//! ```text
//! sqrt(r.x - s.x)     r.x in [0, 9], s.x in [0, 5]
//!
//! 2 = Subtract 0, 1       in [-5, 9], so it cannot overflow
//!     Require 2 >= 0      DataFusion raises an error otherwise
//! 3 = Sqrt 2
//! ```
//!
//! Where DataFusion's arithmetic is exact, so are the bounds, and a search can tell that two rows tie. Elsewhere they are
//! widened as late as possible: the errors of a sum of squares are added up at compile time, and applied once.

use std::f64::consts::FRAC_1_PI;

use datafusion::physical_expr::expressions::BinaryExpr;

use super::formula::{Formula, Operation, ROOT_MARGIN, Scaling};
use super::interval::{Interval, Kind, ROUNDING};
use super::interval_array::IntervalArray;
use super::registers::{Error, Instruction, Kernel, Register, execute};
use super::trigonometry::{SQUARED_SINE_ERROR, Trigonometric};

/// The numbers that a program takes and computes.
pub const ORDINARY: Interval = Interval::between(-1e300, 1e300);
/// The integers that floats hold exactly.
const EXACT: Interval = Interval::between(-9e15, 9e15);
/// The error of a product or a sum, or of `pow`, beyond that of its operands.
const ROUNDED: Error = Error { relative: ROUNDING, absolute: 1e-280 };

/// The first registers are for the terms.
#[derive(Debug)]
pub struct Program {
    instructions: Vec<Instruction>,
    /// What each register holds before a run, and whether it is for intermediate results.
    registers: Vec<(Interval, bool)>,
    /// Those of the latter that are not in use.
    free: Vec<usize>,
}

/// The register of a result, and an interval around all that it can be.
#[derive(Debug, Clone, Copy)]
pub struct Value {
    pub register: usize,
    range: Interval,
    /// What the register is yet to be widened by.
    error: Error,
}

impl Value {
    fn exact(register: usize, range: Interval) -> Self {
        Self { register, range, error: Error::default() }
    }

    fn is_exact(&self) -> bool {
        self.error == Error::default()
    }

    fn widened(self, relative: f64, absolute: f64) -> Self {
        Self { error: sum_of([self.error, Error { relative, absolute }]), ..self }
    }
}

/// The extra percent covers the products of the errors.
fn sum_of<const N: usize>(errors: [Error; N]) -> Error {
    let sum = |part: fn(&Error) -> f64| errors.iter().map(part).sum::<f64>() * 1.01;
    Error { relative: sum(|error| error.relative), absolute: sum(|error| error.absolute) }
}

impl Program {
    /// An empty program, for terms that lie in the given `ranges` whenever they are [`ORDINARY`].
    pub fn new(ranges: &[Interval]) -> Self {
        let registers = ranges.iter().map(|&range| (within(range, ORDINARY), false)).collect();
        Self { instructions: Vec::new(), registers, free: Vec::new() }
    }

    pub fn registers<const N: usize>(&self) -> Vec<Register<N>> {
        self.registers.iter().map(|&(interval, _)| Register::filled(interval)).collect()
    }

    /// Returns whether all checks have passed.
    #[inline(always)]
    pub fn run<const N: usize>(&self, registers: &mut [Register<N>]) -> bool {
        execute(&self.instructions, registers)
    }

    /// Appends the instructions for `formula`. `None` if they would always fail.
    ///
    /// The high end of the result may be infinite, for a NaN. A boolean that may be NULL may be true or false instead.
    pub fn add(&mut self, formula: &Formula) -> Option<Value> {
        self.compile(formula, true).map(|value| self.settle(value))
    }

    pub fn and(&mut self, a: Value, b: Value) -> Value {
        self.emit(Kernel::Least, &[a, b], Interval::between(0.0, 1.0))
    }

    /// If it `takes_infinity`, all operations above `formula` treat a positive NaN as they would infinity.
    fn compile(&mut self, formula: &Formula, takes_infinity: bool) -> Option<Value> {
        match (formula.operation, formula.kind) {
            (Operation::Term(register), _) => return Some(Value::exact(register, self.registers[register].0)),
            (Operation::Constant(_), _) if let Some(value) = constant_of(formula) => return Some(self.constant(value)),
            (Operation::Constant(_) | Operation::Unknown, Kind::Boolean) => {
                return Some(self.constant(Interval::between(0.0, 1.0)));
            }
            (Operation::Constant(_) | Operation::Unknown, _) => return None,
            (Operation::IfElse, _) => return self.choice(&formula.operands, takes_infinity),
            (Operation::IsNotNull, _) => return self.is_not_null(&formula.operands[0]),
            (Operation::Power(2.0), Kind::Double) if let Some(value) = self.squared_sine(formula) => {
                return Some(value);
            }
            _ => {}
        }
        let operands = formula.operands.iter().enumerate();
        let operands =
            operands.map(|(position, operand)| self.compile(operand, takes_infinity && rises_with(formula, position)));
        let operands = operands.collect::<Option<Vec<_>>>()?;
        let range = formula.apply(operands.iter().map(|operand| IntervalArray::one(operand.range)).collect()).get(0);
        let (mut value, range) = self.operation(formula, &operands, range, takes_infinity);

        let is_exact = matches!(formula.operation, Operation::Abs | Operation::Greatest | Operation::Least);
        let limits = match formula.kind {
            Kind::Boolean => return Some(Value { range: Interval::between(0.0, 1.0), ..value }),
            Kind::Double => ORDINARY,
            Kind::Single => {
                value = self.emit(Kernel::ToSingle, &[value], range);
                Interval::between(f32::MIN.into(), f32::MAX.into())
            }
            Kind::Fixed { step, min, max } => {
                if !(is_exact || (step == 1.0 && EXACT.contains(range))) {
                    value = value.widened(ROUNDING, 0.0);
                }
                within(Interval::between(min, max), ORDINARY)
            }
        };
        Some(self.require(Value { range, ..value }, limits))
    }

    /// Emits the operation of `formula`, before it is rounded to its type. Also returns a better `range` if it has one.
    fn operation(
        &mut self,
        formula: &Formula,
        operands: &[Value],
        range: Interval,
        takes_infinity: bool,
    ) -> (Value, Interval) {
        let (a, b, precision) = (operands[0], operands[operands.len() - 1], formula.kind.precision());
        let constant = |value: Value| {
            (!self.registers[value.register].1 && value.is_exact() && value.range.low == value.range.high)
                .then_some(value.range.low)
        };
        let (first, last) = (constant(a), constant(b));
        let are_positive = a.range.low >= 0.0 && b.range.low >= 0.0;
        let value = match (formula.operation, formula.kind) {
            (Operation::Add, Kind::Double) if are_positive => {
                self.emit_scaling(Kernel::Add, [(a, 1.0), (b, 1.0)], range)
            }
            (Operation::Multiply, _) if let Some(factor) = first => self.times(b, factor, range),
            (Operation::Multiply, _) if let Some(factor) = last => self.times(a, factor, range),
            (Operation::Multiply, _) if are_positive => {
                self.emit_scaling(Kernel::MultiplyPositive, [(a, b.range.high), (b, a.range.high)], range)
            }
            (Operation::Divide, Kind::Double | Kind::Single) if let Some(divisor) = last.filter(is_power_of_two) => {
                self.times(a, divisor.recip(), range)
            }
            (Operation::Negate, _) => self.times(a, -1.0, range),
            (Operation::Abs, _) => self.emit_fused([Kernel::Abs, Kernel::Distance], a, range),
            (Operation::Power(2.0), kind) if kind == Kind::Double || formula.source.is::<BinaryExpr>() => {
                let square = self.emit_fused([Kernel::Square, Kernel::SquaredDistance], a, range);
                if formula.source.is::<BinaryExpr>() { square } else { Value { error: ROUNDED, ..square } }
            }
            (Operation::Less, _) => {
                let operands = match (first, last) {
                    (Some(_), _) => [self.constant_for(a, b.error), Value::exact(b.register, b.range)],
                    (_, Some(_)) => [Value::exact(a.register, a.range), self.constant_for(b, a.error)],
                    _ => [a, b],
                };
                self.emit(Kernel::Less, &operands, range)
            }
            (Operation::Widen { relative, absolute }, _) => a.widened(relative, absolute),
            (Operation::Sqrt | Operation::Radicand { .. }, _) => {
                let a = self.require(a, Interval::between(0.0, ORDINARY.high));
                let range = Interval { others: 0, ..formula.apply(vec![IntervalArray::one(a.range)]).get(0) };
                let value = match (formula.operation, a.widened(ROOT_MARGIN, 0.0)) {
                    (Operation::Radicand { max }, a) if range.high < max => a,
                    (Operation::Radicand { max }, a) => {
                        self.push(Kernel::Widen { error: a.error, min: 0.0, max }, &[a], range)
                    }
                    _ => self.emit(Kernel::Sqrt, &[a], range),
                };
                return (value, range);
            }
            (Operation::Trigonometric(function), _) => {
                let allows_nan = takes_infinity && function.nan() == Interval::HIGH_NAN;
                let a = if allows_nan { a } else { self.require(a, function.domain()) };
                let value = self.emit(Kernel::Trigonometric(function), &[a], range);
                let error = if precision.is_single { precision.function_error } else { 0.0 };
                return (value.widened(error, 0.0), Interval { others: 0, ..range });
            }
            (Operation::Scale { factor, slack: 0.0, scaling: Scaling::Cast }, kind) => {
                let scaled = if factor == 1.0 { a } else { self.times(a, factor, range) };
                let has_fraction = matches!(formula.operands[0].kind, Kind::Fixed { step, .. } if step != 1.0);
                let is_exact = !has_fraction && (factor == 1.0 || matches!(kind, Kind::Fixed { .. }));
                scaled.widened(if is_exact { 0.0 } else { ROUNDING }, 0.0)
            }
            _ => self.emit(kernel_of(formula), operands, range),
        };
        (value, range)
    }

    /// Compiles the square of a sine as one operation, which needs no sign and so is much simpler than a sine.
    fn squared_sine(&mut self, square: &Formula) -> Option<Value> {
        let sine = &square.operands[0];
        let Operation::Trigonometric(Trigonometric::Sin) = sine.operation else { return None };
        let (factor, angle) = sine.operands[0].without_factors();
        let ranges = Vec::from_iter(self.registers.iter().map(|&(range, _)| IntervalArray::one(range)));
        let greatest = Some(angle.evaluate(&ranges).get(0).magnitudes().high * factor);
        let greatest = greatest.filter(|&greatest| greatest < 1e3 && (1e-30..1e30).contains(&factor))?;
        let angle = self.compile(angle, false)?;
        let value = self.emit(Kernel::SquaredSine(factor * FRAC_1_PI), &[angle], Interval::between(0.0, 1.0));
        // The sine s is off by up to d, as the angle is. For any r, (s + d)² ≤ s² (1 + r) + d² (1 + 1/r).
        let (d, r) = (2e-14 * greatest, SQUARED_SINE_ERROR);
        Some(value.widened(SQUARED_SINE_ERROR + r, d * d * (1.0 + r.recip()) + ROUNDED.absolute))
    }

    /// A branch that is NULL, as where `ELSE` is missing, becomes a check that the other one is taken.
    fn choice(&mut self, operands: &[Formula], takes_infinity: bool) -> Option<Value> {
        let test = self.compile(&operands[0], true)?;
        let is_null = |branch: &Formula| matches!(branch.operation, Operation::Constant(value) if value.is_null());
        for (taken, skipped, truth) in [(1, 2, 1.0), (2, 1, 0.0)] {
            let truth = Interval::between(truth, truth);
            if test.range == truth || is_null(&operands[skipped]) {
                let test = self.require(test, truth);
                self.release(test);
                return self.compile(&operands[taken], takes_infinity);
            }
        }
        let (then, otherwise) =
            (self.compile(&operands[1], takes_infinity)?, self.compile(&operands[2], takes_infinity)?);
        Some(self.emit(Kernel::IfElse, &[test, then, otherwise], then.range.union(otherwise.range)))
    }

    /// No register holds a NULL, so the operand is computed only if it has checks.
    fn is_not_null(&mut self, operand: &Formula) -> Option<Value> {
        let known = self.instructions.len();
        let value = self.compile(operand, true)?;
        self.release(value);
        let may_fail =
            |step: &Instruction| matches!(step.kernel, Kernel::Require(_) | Kernel::Divide | Kernel::Apply(_));
        if !self.instructions[known..].iter().any(may_fail) {
            self.instructions.truncate(known);
        }
        Some(self.constant(Interval::between(1.0, 1.0)))
    }

    fn constant(&mut self, range: Interval) -> Value {
        self.registers.push((range, false));
        Value::exact(self.registers.len() - 1, range)
    }

    /// The `constant` to compare a value with, in place of widening that value by its `error`.
    fn constant_for(&mut self, constant: Value, error: Error) -> Value {
        self.constant(constant.range.widened(2.0 * error.relative, 2.0 * error.absolute))
    }

    /// Applies the error of `value`.
    fn settle(&mut self, value: Value) -> Value {
        let Value { range, error, .. } = value;
        if value.is_exact() {
            value
        } else {
            self.push(Kernel::Widen { error, min: range.low, max: f64::INFINITY }, &[value], range)
        }
    }

    fn require(&mut self, mut value: Value, limits: Interval) -> Value {
        if !limits.contains(value.range) {
            value = self.settle(value);
            let (kernel, result) = (Kernel::Require(limits), self.allocate());
            self.instructions.push(Instruction { kernel, operands: [value.register; 3], result });
            self.free.push(result);
        }
        Value { range: within(value.range, limits), ..value }
    }

    fn times(&mut self, value: Value, factor: f64, range: Interval) -> Value {
        self.emit_scaling(Kernel::Times(factor), [(value, factor.abs())], range)
    }

    /// Emits a product, or a sum without cancellation, and passes on the errors of its operands. Each comes with the most
    /// that it is multiplied by.
    fn emit_scaling<const N: usize>(&mut self, kernel: Kernel, operands: [(Value, f64); N], range: Interval) -> Value {
        let values = operands.map(|(value, _)| value);
        if values.iter().all(Value::is_exact) || operands.iter().any(|&(_, factor)| factor > 1e6) {
            return self.emit(kernel, &values, range);
        }
        let errors = operands.map(|(Value { error, .. }, factor)| Error { absolute: error.absolute * factor, ..error });
        Value { error: sum_of([sum_of(errors), ROUNDED]), ..self.push(kernel, &values, range) }
    }

    /// Emits the `plain` kernel, or turns the subtraction that has just computed `operand` into the `fused` one.
    fn emit_fused(&mut self, [plain, fused]: [Kernel; 2], operand: Value, range: Interval) -> Value {
        let operand = self.settle(operand);
        match self.instructions.last_mut() {
            Some(Instruction { kernel: kernel @ Kernel::Subtract, result, .. }) if *result == operand.register => {
                *kernel = fused;
                Value { range, ..operand }
            }
            _ => self.push(plain, &[operand], range),
        }
    }

    fn emit(&mut self, kernel: Kernel, operands: &[Value], range: Interval) -> Value {
        let operands = Vec::from_iter(operands.iter().map(|&operand| self.settle(operand)));
        self.push(kernel, &operands, range)
    }

    /// Appends an instruction, whatever errors the `operands` have. Each intermediate result is read once, so their
    /// registers are free afterwards.
    fn push(&mut self, kernel: Kernel, operands: &[Value], range: Interval) -> Value {
        let (result, read) =
            (self.allocate(), std::array::from_fn(|position| operands[position.min(operands.len() - 1)].register));
        self.instructions.push(Instruction { kernel, operands: read, result });
        operands.iter().for_each(|&operand| self.release(operand));
        Value::exact(result, range)
    }

    fn allocate(&mut self) -> usize {
        self.free.pop().unwrap_or_else(|| {
            self.registers.push((Interval::default(), true));
            self.registers.len() - 1
        })
    }

    fn release(&mut self, Value { register, .. }: Value) {
        self.free.extend(self.registers[register].1.then_some(register));
    }
}

/// The numbers of `interval` that are within `limits`.
fn within(interval: Interval, limits: Interval) -> Interval {
    Interval::between(interval.low.max(limits.low), interval.high.min(limits.high))
}

/// The kernel for an operation that has no shortcuts.
fn kernel_of(formula: &Formula) -> Kernel {
    match (formula.operation, formula.kind) {
        (Operation::Add, _) => Kernel::Add,
        (Operation::Subtract, _) => Kernel::Subtract,
        (Operation::Multiply, _) => Kernel::Multiply,
        (Operation::Divide, Kind::Double | Kind::Single) => Kernel::Divide,
        (Operation::Greatest | Operation::Or, _) => Kernel::Greatest,
        (Operation::Least | Operation::And, _) => Kernel::Least,
        (Operation::Equal, _) if matches!(formula.operands[0].kind, Kind::Fixed { step: 1.0, .. }) => Kernel::Equal,
        _ => Kernel::Apply(Box::new(formula.clone())),
    }
}

fn is_power_of_two(&number: &f64) -> bool {
    number.is_normal() && number.recip().is_normal() && number.to_bits().trailing_zeros() >= f64::MANTISSA_DIGITS - 1
}

/// The value of a constant that is an ordinary number. That of a small integer is exact.
fn constant_of(formula: &Formula) -> Option<Interval> {
    let Operation::Constant(value) = formula.operation else { return None };
    let whole = Interval::between(value.low.ceil(), value.high.floor());
    let is_whole = matches!(formula.kind, Kind::Fixed { step: 1.0, .. }) && whole.low == whole.high;
    (value.has_numbers() && ORDINARY.contains(value)).then_some(if is_whole { whole } else { value })
}

/// Whether `formula` treats a positive NaN in the operand at `position` as it would infinity.
fn rises_with(formula: &Formula, position: usize) -> bool {
    let is_positive = |other: usize| constant_of(&formula.operands[other]).is_some_and(|factor| factor.low > 0.0);
    match formula.operation {
        Operation::Multiply => is_positive(1 - position),
        Operation::Divide => position == 0 && is_positive(1),
        Operation::Subtract => position == 0,
        Operation::Add | Operation::Widen { .. } | Operation::Greatest | Operation::Least | Operation::Less => true,
        Operation::And | Operation::Or | Operation::Not => true,
        _ => false,
    }
}

/// Of a formula of floats.
fn is_never_negative(formula: &Formula) -> bool {
    match formula.operation {
        Operation::Abs | Operation::Power(2.0) | Operation::Sqrt => true,
        Operation::Constant(value) => value.low > 0.0,
        Operation::Add | Operation::Multiply | Operation::Divide => formula.operands.iter().all(is_never_negative),
        _ => false,
    }
}

/// Whether `formula` may give -0.0, which sorts before 0.0 though intervals do not tell them apart. `terms` says so for
/// each term.
pub fn may_be_negative_zero(formula: &Formula, terms: &[bool]) -> bool {
    let of = |position: usize| may_be_negative_zero(&formula.operands[position], terms);
    match formula.operation {
        _ if !matches!(formula.kind, Kind::Double | Kind::Single) => false,
        Operation::Term(term) => terms[term],
        Operation::Constant(value) => value.low == 0.0 && value.low.is_sign_negative(),
        Operation::Abs | Operation::Power(2.0) | Operation::Trigonometric(Trigonometric::Acos) => false,
        Operation::Add => of(0) && of(1),
        Operation::Subtract | Operation::Sqrt | Operation::Radicand { .. } | Operation::Scale { slack: 0.0, .. } => {
            of(0)
        }
        Operation::Scale { scaling: Scaling::Whole(_), .. } => of(0) || !is_never_negative(&formula.operands[0]),
        Operation::Greatest | Operation::Least => of(0) || of(1),
        Operation::IfElse => of(1) || of(2),
        Operation::Multiply | Operation::Divide => {
            !(0..2).any(|position| rises_with(formula, position) && !of(position))
        }
        _ => true,
    }
}
