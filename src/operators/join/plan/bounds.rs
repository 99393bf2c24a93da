//! Dynamic filters on the probe side, made from the build side's min and max.
//!
//! This is the join's pre-filter pushed upstream (sideways information passing), as DataFusion's hash join does it for
//! equality keys. A scan can then skip the rows that could not match before it reads them.
//!
//! ```text
//! ON l.a < r.b AND l.k = r.k     build side: a in [3, 9], k in [10, 20]
//!
//! Bound on r.b     r.b > 3
//! Bound on r.k     r.k >= 10 AND r.k <= 20
//! ```
//!
//! The optimizer creates each [`Bound`] and places its filter in the right input. At run time a [`BoundsAccumulator`]
//! observes the build rows, and [`SharedBounds`] updates the filters once all have been seen.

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

/// A comparison `left <operator> right` that every matching pair satisfies.
#[derive(Debug, Clone)]
struct Comparison {
    left: KeyExpr,
    operator: Operator,
    right: PhysicalExprRef,
    data_type: DataType,
}

impl Comparison {
    /// The left operand on `batch`. `None` if a row raises an error, or satisfies the comparison with any right value.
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

    /// The filter on the right operand, given the accumulator's result. If that is NULL, no row can match.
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

/// A dynamic filter on one operand of the probe side. It passes every row until the build side has been read.
///
/// Each operand has its own, since DataFusion would remap a filter on several wrongly where one contains another.
#[derive(Debug, Clone)]
pub struct Bound {
    filter: Arc<DynamicFilterPhysicalExpr>,
    /// The comparisons that have this right operand. There is at least one.
    comparisons: Vec<Comparison>,
}

impl Bound {
    /// A bound for each right operand of `condition` that is infallible and can be compared with a constant.
    pub fn all_of(condition: &Condition, schemas: &Sides<SchemaRef>) -> Vec<Self> {
        let equalities =
            condition.equalities.left.iter().zip(&condition.equalities.right).filter(|_| !condition.nulls_match);
        let equalities = equalities
            .flat_map(|(left, right)| [Operator::LtEq, Operator::GtEq].map(|op| (KeyExpr::plain(left), op, right)));
        let inequalities = condition.common.comparisons().filter(|(left, ..)| left.always.is_none());
        let inequalities = inequalities
            .filter_map(|(left, operator, right)| Some((left.clone(), operator, right.filterable_expression()?)));
        let mut bounds: Vec<Self> = Vec::new();
        for (left, operator, right) in inequalities.chain(equalities) {
            let Ok(data_type) = left.data_type(&schemas.left) else { continue };
            if !is_infallible(right, &schemas.right)
                || right.data_type(&schemas.right).ok().as_ref() != Some(&data_type)
                || matches!(data_type, DataType::Dictionary(..) | DataType::Struct(_))
            {
                continue;
            }
            let comparison = Comparison { left, operator, right: Arc::clone(right), data_type };
            match bounds.iter_mut().find(|bound| &bound.comparisons[0].right == right) {
                Some(bound) => bound.comparisons.push(comparison),
                None => {
                    let filter = Arc::new(DynamicFilterPhysicalExpr::new(vec![Arc::clone(right)], lit(true)));
                    bounds.push(Self { filter, comparisons: vec![comparison] });
                }
            }
        }
        bounds
    }

    pub fn data_type(&self) -> &DataType {
        &self.comparisons[0].data_type
    }

    pub fn expression(&self) -> PhysicalExprRef {
        Arc::clone(&self.filter) as _
    }
}

/// The min or max that each comparison of a join's bounds needs, over the build rows seen so far.
pub struct BoundsAccumulator {
    /// `None` after an error or a row that may match anything, such as an overflowing one. The filters then keep
    /// passing every row.
    comparisons: Option<Vec<(Comparison, Box<dyn Accumulator>)>>,
}

impl BoundsAccumulator {
    pub fn observe(&mut self, batch: &RecordBatch) {
        let mut comparisons = self.comparisons.iter_mut().flatten();
        if comparisons
            .try_for_each(|(comparison, accumulator)| accumulator.update_batch(&[comparison.left_values(batch)?]).ok())
            .is_none()
        {
            self.comparisons = None;
        }
    }

    fn merge(&mut self, other: Self) -> Result<()> {
        let (Some(comparisons), Some(others)) = (&mut self.comparisons, other.comparisons) else {
            self.comparisons = None;
            return Ok(());
        };
        let mut pairs = comparisons.iter_mut().zip(others);
        pairs.try_for_each(|((_, accumulator), (_, mut other))| {
            accumulator.update_batch(&[other.evaluate()?.to_array()?])
        })
    }
}

/// Updates the dynamic filters of one execution when the last partition of the build side has been read.
pub struct SharedBounds {
    bounds: Vec<Bound>,
    /// The merged min and max so far, and the number of build partitions that have yet to report.
    state: Mutex<(BoundsAccumulator, usize)>,
}

impl SharedBounds {
    pub fn new(bounds: Vec<Bound>, parts: usize) -> Result<Self> {
        // A recursive query runs the same plan again, with other rows.
        bounds.iter().try_for_each(|bound| bound.filter.update(lit(true)))?;
        Ok(Self { state: Mutex::new((accumulator_for(&bounds), parts)), bounds })
    }

    pub fn new_accumulator(&self) -> BoundsAccumulator {
        accumulator_for(&self.bounds)
    }

    /// Merges the min and max of one build partition. The last call updates the filters and marks them complete.
    pub fn report(&self, part: BoundsAccumulator) -> Result<()> {
        let (merged, parts) = &mut *self.state.lock();
        merged.merge(part)?;
        *parts -= 1;
        if *parts > 0 {
            return Ok(());
        }
        let mut values = merged.comparisons.iter_mut().flatten().map(|(_, accumulator)| accumulator.evaluate());
        for Bound { filter, comparisons } in &self.bounds {
            let predicates =
                comparisons.iter().zip(&mut values).map(|(comparison, value)| Ok(comparison.predicate(value?)));
            let predicate = conjunction(predicates.collect::<Result<Vec<_>>>()?);
            filter.update(predicate)?;
            filter.mark_complete();
        }
        Ok(())
    }
}

fn accumulator_for(bounds: &[Bound]) -> BoundsAccumulator {
    let comparisons = bounds.iter().flat_map(|bound| &bound.comparisons);
    BoundsAccumulator {
        comparisons: comparisons.map(|comparison| Some((comparison.clone(), comparison.accumulator().ok()?))).collect(),
    }
}
