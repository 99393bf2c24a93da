//! The pre-filter, moved upstream: the left side's min and max as dynamic filters on the right.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::expressions::{BinaryExpr, DynamicFilterPhysicalExpr, lit};
use datafusion::physical_expr::{PhysicalExprRef, conjunction};
use parking_lot::Mutex;

use crate::condition::harmless::is_harmless;
use crate::condition::parts::Condition;
use crate::expressions::evaluate;
use crate::side::Sides;

/// `left <operator> right`, which every pair of the result satisfies.
#[derive(Debug, Clone)]
struct Term {
    left: PhysicalExprRef,
    operator: Operator,
    right: PhysicalExprRef,
    data_type: DataType,
}

impl Term {
    /// Finds the left value that matches the most right rows.
    fn accumulator(&self) -> Result<Box<dyn Accumulator>> {
        Ok(match self.operator {
            Operator::Lt | Operator::LtEq => Box::new(MinAccumulator::try_new(&self.data_type)?),
            _ => Box::new(MaxAccumulator::try_new(&self.data_type)?),
        })
    }

    fn predicate(&self, most_favourable: ScalarValue) -> PhysicalExprRef {
        // DataFusion panics on printing this one value, as `EXPLAIN ANALYZE` would.
        if most_favourable == ScalarValue::Date64(Some(i64::MIN)) {
            return lit(true);
        }
        match self.operator.swap().filter(|_| !most_favourable.is_null()) {
            Some(operator) => Arc::new(BinaryExpr::new(Arc::clone(&self.right), operator, lit(most_favourable))),
            None => lit(false),
        }
    }
}

/// A filter on one right operand, which passes every row until the left side is known.
///
/// DataFusion would remap a filter on several operands wrongly where one contains another.
#[derive(Debug, Clone)]
pub struct Bound {
    filter: Arc<DynamicFilterPhysicalExpr>,
    terms: Vec<Term>,
}

impl Bound {
    /// One for each right operand that can be computed on any row, and compared with a constant.
    pub fn all_of(condition: &Condition, schemas: &Sides<SchemaRef>) -> Vec<Self> {
        let equalities =
            condition.equalities.left.iter().zip(&condition.equalities.right).filter(|_| !condition.nulls_match);
        let equalities =
            equalities.flat_map(|(left, right)| [Operator::LtEq, Operator::GtEq].map(|op| (left, op, right)));
        let mut bounds: Vec<Self> = Vec::new();
        for (left, operator, right) in condition.comparisons().chain(equalities) {
            let Ok(data_type) = left.data_type(&schemas.left) else { continue };
            if !is_harmless(right, &schemas.right)
                || right.data_type(&schemas.right).ok().as_ref() != Some(&data_type)
                || matches!(data_type, DataType::Dictionary(..))
            {
                continue;
            }
            let term = Term { left: Arc::clone(left), operator, right: Arc::clone(right), data_type };
            match bounds.iter_mut().find(|bound| &bound.terms[0].right == right) {
                Some(bound) => bound.terms.push(term),
                None => {
                    let filter = Arc::new(DynamicFilterPhysicalExpr::new(vec![Arc::clone(right)], lit(true)));
                    bounds.push(Self { filter, terms: vec![term] });
                }
            }
        }
        bounds
    }

    pub fn data_type(&self) -> &DataType {
        &self.terms[0].data_type
    }

    pub fn expression(&self) -> PhysicalExprRef {
        Arc::clone(&self.filter) as _
    }
}

/// The min or max for each term of some bounds, over the left rows seen so far.
pub struct Extremes {
    /// `None` after an error, which leaves the filters as they are.
    terms: Option<Vec<(PhysicalExprRef, Box<dyn Accumulator>)>>,
}

impl Extremes {
    pub fn observe(&mut self, batch: &RecordBatch) {
        let mut terms = self.terms.iter_mut().flatten();
        if terms.try_for_each(|(left, extreme)| extreme.update_batch(&[evaluate(left, batch)?])).is_err() {
            self.terms = None;
        }
    }

    fn merge(&mut self, other: Self) -> Result<()> {
        let (Some(terms), Some(others)) = (&mut self.terms, other.terms) else {
            self.terms = None;
            return Ok(());
        };
        let mut pairs = terms.iter_mut().zip(others);
        pairs.try_for_each(|((_, extreme), (_, mut other))| extreme.update_batch(&[other.evaluate()?.to_array()?]))
    }
}

/// Fills in the filters of one execution when the last part of the left side is read.
pub struct Publisher {
    bounds: Vec<Bound>,
    state: Mutex<(Extremes, usize)>,
}

impl Publisher {
    pub fn new(bounds: Vec<Bound>, parts: usize) -> Result<Self> {
        // A recursive query runs the same plan again, with other rows.
        bounds.iter().try_for_each(|bound| bound.filter.update(lit(true)))?;
        Ok(Self { state: Mutex::new((extremes(&bounds), parts)), bounds })
    }

    pub fn extremes(&self) -> Extremes {
        extremes(&self.bounds)
    }

    /// Takes the extremes of one part.
    pub fn report(&self, part: Extremes) -> Result<()> {
        let (extremes, parts) = &mut *self.state.lock();
        extremes.merge(part)?;
        *parts -= 1;
        if *parts > 0 {
            return Ok(());
        }
        let mut values = extremes.terms.iter_mut().flatten().map(|(_, extreme)| extreme.evaluate());
        for Bound { filter, terms } in &self.bounds {
            let predicates = terms.iter().zip(&mut values).map(|(term, value)| Ok(term.predicate(value?)));
            let predicate = conjunction(predicates.collect::<Result<Vec<_>>>()?);
            filter.update(predicate)?;
            filter.mark_complete();
        }
        Ok(())
    }
}

fn extremes(bounds: &[Bound]) -> Extremes {
    let terms = bounds.iter().flat_map(|bound| &bound.terms);
    Extremes { terms: terms.map(|term| Some((Arc::clone(&term.left), term.accumulator().ok()?))).collect() }
}
