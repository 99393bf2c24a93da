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

use crate::operators::condition::Condition;
use crate::output::expressions::{evaluate, is_harmless};
use crate::output::side::Sides;

/// `left <operator> right`, which every pair of the result satisfies.
#[derive(Debug, Clone)]
pub struct Term {
    left: PhysicalExprRef,
    operator: Operator,
    pub right: PhysicalExprRef,
    pub data_type: DataType,
}

impl Term {
    pub fn of_inequalities(condition: &Condition, schemas: &Sides<SchemaRef>) -> Vec<Self> {
        condition.comparisons().filter_map(|comparison| Self::new(comparison, schemas)).collect()
    }

    pub fn of_equalities(condition: &Condition, schemas: &Sides<SchemaRef>) -> Vec<Self> {
        let pairs =
            condition.equalities.left.iter().zip(&condition.equalities.right).filter(|_| !condition.nulls_match);
        let comparisons = pairs.flat_map(|(left, right)| [Operator::LtEq, Operator::GtEq].map(|op| (left, op, right)));
        comparisons.filter_map(|comparison| Self::new(comparison, schemas)).collect()
    }

    fn new(
        (left, operator, right): (&PhysicalExprRef, Operator, &PhysicalExprRef),
        schemas: &Sides<SchemaRef>,
    ) -> Option<Self> {
        let data_type = left.data_type(&schemas.left).ok()?;
        let usable = is_harmless(right, &schemas.right)
            && right.data_type(&schemas.right).ok()? == data_type
            && !matches!(data_type, DataType::Dictionary(..));
        usable.then(|| Self { left: Arc::clone(left), operator, right: Arc::clone(right), data_type })
    }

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

/// A filter that passes every row until the left side is known.
#[derive(Debug, Clone)]
pub struct Bound {
    pub filter: Arc<DynamicFilterPhysicalExpr>,
    terms: Vec<Term>,
}

impl Bound {
    pub fn new(terms: Vec<Term>, operands: Vec<PhysicalExprRef>) -> Self {
        Self::with_filter(terms, Arc::new(DynamicFilterPhysicalExpr::new(operands, lit(true))))
    }

    pub fn with_filter(terms: Vec<Term>, filter: Arc<DynamicFilterPhysicalExpr>) -> Self {
        Self { filter, terms }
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

    /// Takes the extremes of one part. The `ceded` filter is left for a hash join to fill in.
    pub fn report(&self, part: Extremes, ceded: Option<&Arc<DynamicFilterPhysicalExpr>>) -> Result<()> {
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
            if !ceded.is_some_and(|ceded| Arc::ptr_eq(ceded, filter)) {
                filter.update(predicate)?;
                filter.mark_complete();
            }
        }
        Ok(())
    }
}

fn extremes(bounds: &[Bound]) -> Extremes {
    let terms = bounds.iter().flat_map(|bound| &bound.terms);
    Extremes { terms: terms.map(|term| Some((Arc::clone(&term.left), term.accumulator().ok()?))).collect() }
}
