//! Tells from how far one stream has come which rows of the other it has passed.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{Array, ArrayRef, BooleanArray, Datum, RecordBatch, Scalar, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::{gt, gt_eq, lt, lt_eq};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, ScalarValue, exec_err};
use datafusion::physical_expr::expressions::Column;

use crate::compat::version::normalize_float_zero;
use crate::condition::key_expr::{KeyColumn, KeyExpr, evaluate_keys};
use crate::expressions::true_rows;
use crate::side::Side;

/// The column by which the stream on `side` moves on. "Before" and "past" are in its direction.
#[derive(Debug, Clone)]
pub struct Clock {
    pub side: Side,
    pub column: Column,
    pub descending: bool,
    /// There is at least one.
    pub horizons: Vec<Horizon>,
}

/// An inequality by which a row of the other side matches only until `front` is past its `reach`.
#[derive(Debug, Clone)]
pub struct Horizon {
    /// It rises with the clock's column, up to the `slack`.
    pub front: KeyExpr,
    pub slack: Duration,
    pub reach: KeyExpr,
    pub is_strict: bool,
}

/// For each horizon, a value that the front of no row still to come lies before.
pub type Fronts = Vec<Option<Scalar<ArrayRef>>>;

impl Clock {
    /// Moves `fronts` on to those of rows that are not before `floor`.
    pub fn advance(&self, fronts: &mut Fronts, floor: &ScalarValue, schema: &SchemaRef) -> Result<()> {
        let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
        for (horizon, front) in self.horizons.iter().zip(fronts) {
            let slack = horizon.slack.as_nanos() as i64 * if self.descending { -1 } else { 1 };
            let mut columns: Vec<_> =
                schema.fields().iter().map(|field| new_null_array(field.data_type(), 1)).collect();
            columns[self.column.index()] = match slack {
                0 => floor.to_array()?,
                _ => floor.sub(ScalarValue::new_interval_mdn(0, 0, slack))?.to_array()?,
            };
            // A floor that no row has may be out of the key's range. The fronts then stay where they are.
            let key = key_of(&horizon.front, self.side, &RecordBatch::try_new(Arc::clone(&schema), columns)?).ok();
            if let Some(key) = key.filter(|key| key.always.is_none() && key.values.logical_null_count() == 0) {
                *front = Some(Scalar::new(key.values));
            }
        }
        Ok(())
    }

    /// Fails if a new row of this stream could have matched one that it has passed.
    pub fn check(&self, fronts: &Fronts, batch: &RecordBatch) -> Result<()> {
        for (horizon, front) in self.horizons.iter().zip(fronts) {
            let Some(front) = front else { continue };
            let key = key_of(&horizon.front, self.side, batch)?;
            if key.always.is_some() || self.is_before(&key.values, front, false)?.true_count() > 0 {
                let name = self.column.name();
                return exec_err!(
                    "the band of an interval join moves back as {name} moves on, or its arithmetic overflows"
                );
            }
        }
        Ok(())
    }

    /// The rows of the other side that no row still to come can match.
    pub fn passed(&self, fronts: &Fronts, batch: &RecordBatch) -> Result<BooleanBuffer> {
        let mut passed = BooleanBuffer::new_unset(batch.num_rows());
        for (horizon, front) in self.horizons.iter().zip(fronts) {
            let Some(front) = front else { continue };
            let KeyColumn { values, always, .. } = key_of(&horizon.reach, self.side.other(), batch)?;
            let mut own = true_rows(&self.is_before(&values, front, horizon.is_strict)?);
            own = values.logical_nulls().iter().fold(own, |own, nulls| &own | &!nulls.inner());
            passed = &passed | &always.iter().fold(own, |own, always| &own & &!always);
        }
        Ok(passed)
    }

    fn is_before(&self, values: &dyn Datum, front: &dyn Datum, or_equal: bool) -> Result<BooleanArray> {
        let compare = match (self.descending, or_equal) {
            (false, false) => lt,
            (false, true) => lt_eq,
            (true, false) => gt,
            (true, true) => gt_eq,
        };
        Ok(compare(values, front)?)
    }
}

fn key_of(key: &KeyExpr, side: Side, batch: &RecordBatch) -> Result<KeyColumn> {
    let key = evaluate_keys(std::slice::from_ref(key), side, batch)?.remove(0);
    Ok(KeyColumn { values: normalize_float_zero(&key.values), ..key })
}
