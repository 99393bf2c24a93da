//! The pre-filter, moved upstream: the left side's min and max as dynamic filters on the right.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::expressions::{BinaryExpr, DynamicFilterPhysicalExpr, lit};
use datafusion::physical_expr::{PhysicalExprRef, conjunction};
use parking_lot::Mutex;

use crate::compat::scalar_display::can_be_displayed;
use crate::condition::decomposed::Condition;
use crate::condition::infallible::is_infallible;
use crate::condition::key_expr::{KeyExpr, evaluate_keys};
use crate::side::{Side, Sides};

/// `left <operator> right`, which every pair of the result satisfies.
#[derive(Debug, Clone)]
struct Limit {
    left: KeyExpr,
    operator: Operator,
    right: PhysicalExprRef,
    data_type: DataType,
}

impl Limit {
    /// `None` if a row raises an error, or may match anything.
    fn left_values(&self, batch: &RecordBatch) -> Option<ArrayRef> {
        let column = evaluate_keys(std::slice::from_ref(&self.left), Side::Left, batch).ok()?.pop()?;
        cast(&column.values, &self.data_type).ok().filter(|_| column.always.is_none())
    }

    /// Finds the left value that matches the most right rows.
    fn accumulator(&self) -> Result<Box<dyn Accumulator>> {
        Ok(match self.operator {
            Operator::Lt | Operator::LtEq => Box::new(MinAccumulator::try_new(&self.data_type)?),
            _ => Box::new(MaxAccumulator::try_new(&self.data_type)?),
        })
    }

    fn predicate(&self, most_favourable: ScalarValue) -> PhysicalExprRef {
        if !can_be_displayed(&most_favourable) {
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
    limits: Vec<Limit>,
}

impl Bound {
    /// One for each right operand that can be computed on any row, and compared with a constant.
    pub fn all_of(condition: &Condition, schemas: &Sides<SchemaRef>) -> Vec<Self> {
        let equalities =
            condition.equalities.left.iter().zip(&condition.equalities.right).filter(|_| !condition.nulls_match);
        let equalities = equalities
            .flat_map(|(left, right)| [Operator::LtEq, Operator::GtEq].map(|op| (KeyExpr::plain(left), op, right)));
        let comparisons = condition.common.comparisons().filter(|(left, ..)| left.always.is_none());
        let comparisons =
            comparisons.filter_map(|(left, operator, right)| Some((left.clone(), operator, right.own_values()?)));
        let mut bounds: Vec<Self> = Vec::new();
        for (left, operator, right) in comparisons.chain(equalities) {
            let Ok(data_type) = left.data_type(&schemas.left) else { continue };
            if !is_infallible(right, &schemas.right)
                || right.data_type(&schemas.right).ok().as_ref() != Some(&data_type)
                || matches!(data_type, DataType::Dictionary(..) | DataType::Struct(_))
            {
                continue;
            }
            let limit = Limit { left, operator, right: Arc::clone(right), data_type };
            match bounds.iter_mut().find(|bound| &bound.limits[0].right == right) {
                Some(bound) => bound.limits.push(limit),
                None => {
                    let filter = Arc::new(DynamicFilterPhysicalExpr::new(vec![Arc::clone(right)], lit(true)));
                    bounds.push(Self { filter, limits: vec![limit] });
                }
            }
        }
        bounds
    }

    pub fn data_type(&self) -> &DataType {
        &self.limits[0].data_type
    }

    pub fn expression(&self) -> PhysicalExprRef {
        Arc::clone(&self.filter) as _
    }
}

/// The min or max for each limit of some bounds, over the left rows seen so far.
pub struct BoundsAccumulator {
    /// `None` after an error or a wild row, which leaves the filters as they are.
    limits: Option<Vec<(Limit, Box<dyn Accumulator>)>>,
}

impl BoundsAccumulator {
    pub fn observe(&mut self, batch: &RecordBatch) {
        let mut limits = self.limits.iter_mut().flatten();
        if limits.try_for_each(|(limit, extreme)| extreme.update_batch(&[limit.left_values(batch)?]).ok()).is_none() {
            self.limits = None;
        }
    }

    fn merge(&mut self, other: Self) -> Result<()> {
        let (Some(limits), Some(others)) = (&mut self.limits, other.limits) else {
            self.limits = None;
            return Ok(());
        };
        let mut pairs = limits.iter_mut().zip(others);
        pairs.try_for_each(|((_, extreme), (_, mut other))| extreme.update_batch(&[other.evaluate()?.to_array()?]))
    }
}

/// Fills in the filters of one execution when the last part of the left side is read.
pub struct SharedBounds {
    bounds: Vec<Bound>,
    state: Mutex<(BoundsAccumulator, usize)>,
}

impl SharedBounds {
    pub fn new(bounds: Vec<Bound>, parts: usize) -> Result<Self> {
        // A recursive query runs the same plan again, with other rows.
        bounds.iter().try_for_each(|bound| bound.filter.update(lit(true)))?;
        Ok(Self { state: Mutex::new((extremes(&bounds), parts)), bounds })
    }

    pub fn extremes(&self) -> BoundsAccumulator {
        extremes(&self.bounds)
    }

    /// Takes the extremes of one part.
    pub fn report(&self, part: BoundsAccumulator) -> Result<()> {
        let (extremes, parts) = &mut *self.state.lock();
        extremes.merge(part)?;
        *parts -= 1;
        if *parts > 0 {
            return Ok(());
        }
        let mut values = extremes.limits.iter_mut().flatten().map(|(_, extreme)| extreme.evaluate());
        for Bound { filter, limits } in &self.bounds {
            let predicates = limits.iter().zip(&mut values).map(|(limit, value)| Ok(limit.predicate(value?)));
            let predicate = conjunction(predicates.collect::<Result<Vec<_>>>()?);
            filter.update(predicate)?;
            filter.mark_complete();
        }
        Ok(())
    }
}

fn extremes(bounds: &[Bound]) -> BoundsAccumulator {
    let limits = bounds.iter().flat_map(|bound| &bound.limits);
    BoundsAccumulator { limits: limits.map(|limit| Some((limit.clone(), limit.accumulator().ok()?))).collect() }
}
