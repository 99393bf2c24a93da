//! The score and the residuals of one disjunct, as formulas over one list of terms.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, lit};
use datafusion::physical_expr_common::physical_expr::is_volatile;

use crate::column_mapping::ColumnMapping;
use crate::condition::arithmetic::formula::{Formula, Operation, Term};
use crate::condition::arithmetic::interval::Interval;
use crate::condition::arithmetic::program::ORDINARY;
use crate::condition::arithmetic::roots::{comparison_without_root, order_without_root};
use crate::condition::arithmetic::translation::Translator;
use crate::condition::disjunct::Disjunct;
use crate::condition::scope::Scope;
use crate::expressions::{RowExpr, binary, evaluate, has_lambda};
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::read::keyed_batch::{KeyedBatch, sampled_rows};
use crate::side::Side;

/// The origin of a [`centered`] difference is the median of this many values.
const ORIGIN_SAMPLE_ROWS: usize = 9;

/// The default has none.
#[derive(Debug, Default)]
pub struct Formulas {
    pub terms: Vec<Term>,
    /// `None` if there is no score, or intervals say nothing about it.
    pub score: Option<(Formula, SortOptions)>,
    /// The residuals that intervals say something about.
    pub conditions: Vec<Formula>,
    /// Whether those are all the residuals.
    pub has_all_conditions: bool,
}

impl Formulas {
    /// `sample` has some rows of one side.
    pub fn new(join: &JoinDefinition, disjunct: &Disjunct, sample: (Side, &[KeyedBatch])) -> Self {
        let whole = ColumnMapping::of_join(&join.inputs.left, &join.inputs.right, JoinType::Inner);
        let scope = Scope::of(whole.clone(), join.inputs.clone());
        let mut translator = Translator::new(&scope);
        let mut translate = |row: &RowExpr| {
            let expression = row.over(&whole).ok().filter(|whole| !is_volatile(whole) && !has_lambda(whole))?;
            let centered = |part| Ok(centered(&part, &scope, sample).map_or(Transformed::no(part), Transformed::yes));
            let expression = expression.transform_up(centered).ok()?.data;
            translator.translate(&expression).filter(|formula| !matches!(formula.operation, Operation::Unknown))
        };
        let score = join.mode.top_k().and_then(|top_k| top_k.score.as_ref()).filter(|score| score.is_bounded);
        let score = score.and_then(|score| {
            // A shared bound is a value of the score itself.
            let formula = translate(&score.key)?;
            Some((if score.is_shared { formula } else { order_without_root(formula) }, score.options))
        });
        let conditions = disjunct.residuals.iter().filter_map(|residual| translate(&residual.row));
        let conditions = Vec::from_iter(conditions.map(comparison_without_root));
        Self {
            terms: translator.terms,
            score,
            has_all_conditions: conditions.len() == disjunct.residuals.len(),
            conditions,
        }
    }
}

/// Rewrites a `difference` of two large integers, one of each side, as `(a - origin) - (b - origin)`.
///
/// Floats hold a timestamp in nanoseconds only to about a microsecond, but its distance from a nearby one exactly.
fn centered(
    difference: &PhysicalExprRef,
    scope: &Scope,
    (side, batches): (Side, &[KeyedBatch]),
) -> Option<PhysicalExprRef> {
    let minus = difference.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == Operator::Minus)?;
    let (a, b, data_type) = (minus.left(), minus.right(), scope.type_of(minus.left()));
    let is_integer = matches!(data_type, DataType::Int64 | DataType::Timestamp(..)) && data_type == scope.type_of(b);
    if !is_integer || scope.side_of(a)? == scope.side_of(b)? {
        return None;
    }
    let cast = |value: &PhysicalExprRef, to| Arc::new(CastExpr::new(Arc::clone(value), to, None)) as PhysicalExprRef;
    let sampled = scope.over_input(if scope.side_of(a)? == side { a } else { b }, side)?;
    let value_at = |(batch, row): (usize, usize)| {
        let values = evaluate(&cast(&sampled, DataType::Int64), &batches[batch].batch.slice(row, 1)).ok()?;
        values.as_primitive::<Int64Type>().iter().next()?
    };
    let mut values = Vec::from_iter(sampled_rows(batches, ORIGIN_SAMPLE_ROWS).into_iter().filter_map(value_at));
    values.sort_unstable();
    let origin = *values.get(values.len() / 2)?;
    let [a, b] = [a, b].map(|operand| binary(&cast(operand, DataType::Int64), Operator::Minus, &lit(origin)));
    (origin.unsigned_abs() >> (f64::MANTISSA_DIGITS - 1) > 0)
        .then(|| cast(&binary(&a, Operator::Minus, &b), scope.type_of(difference)))
}

/// Maps the `values` of a score to numbers that sort as DataFusion sorts them under `options`, best first.
///
/// Beyond the ordinary numbers on either side come the huge and infinite ones, then NaN, and then NULL.
#[inline(always)]
pub fn sort_positions(values: Interval, options: SortOptions) -> Interval {
    let [huge, nan, null] = [2.0, 3.0, 4.0].map(|place| place * ORDINARY.high);
    let mut positions = Interval::only(0);
    if values.has_numbers() {
        let low = if values.low < ORDINARY.low { -huge } else { values.low.min(ORDINARY.high) };
        positions =
            Interval::between(low, if values.high > ORDINARY.high { huge } else { values.high.max(ORDINARY.low) });
    }
    let with = |positions: Interval, special, at: f64| {
        if values.may_be(special) { positions.union(Interval::between(at, at)) } else { positions }
    };
    positions = with(with(positions, Interval::LOW_NAN, -nan), Interval::HIGH_NAN, nan);
    positions = if options.descending { positions.negated() } else { positions };
    positions = with(positions, Interval::NULL, if options.nulls_first { -null } else { null });
    if positions.has_numbers() { positions } else { Interval::between(-null, null) }
}
