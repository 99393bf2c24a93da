//! The two inequalities of a band, a range or an overlap, which give each row a low and a high end.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::DataType;
use datafusion::common::Result;

use crate::algorithm::Key;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::encode::types::value_type;
use crate::algorithm::parallel::threads::Threads;
use crate::condition::infallible::is_infallible;
use crate::condition::key_expr::{KeyColumn, KeyExpr, Value, evaluate_keys};
use crate::distributed::recipe::without_inputs;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::stock::StockJoin;
use crate::optimizer::eligibility::condition_of;
use crate::side::{Side, Sides};

/// In each match, the low end of either row is at most the high end of the other.
#[derive(Debug, Clone)]
pub struct Enclosure {
    /// Without its inputs.
    pub join: StockJoin,
    /// Among all of that join.
    pub position: usize,
    /// The low end and the high end.
    pub ends: Sides<[KeyExpr; 2]>,
    pub data_type: DataType,
    /// Whether the ends of each row are sure to be the same.
    pub is_point: Sides<bool>,
}

impl Enclosure {
    pub fn all_of(join: &StockJoin) -> Result<Vec<Self>> {
        let join = without_inputs(join)?;
        let Some(condition) = condition_of(&join.to_plan(), &join, KeptOrder::None)? else { return Ok(Vec::new()) };
        let (keys, schemas) = (&condition.common.keys, Sides::from_fn(|side| join.input(side).schema()));
        let with_direction = |descending: bool| {
            let all = condition.common.inequalities.iter();
            all.filter(move |own| own.descending == descending && keys.left[own.indexed].value != Value::Absent)
        };
        let mut all = Vec::new();
        for (rising, falling) in
            with_direction(false).flat_map(|own| with_direction(true).map(move |other| (own, other)))
        {
            let ends = Sides {
                left: [rising.indexed, falling.indexed].map(|key| keys.left[key].clone()),
                right: [falling.probing, rising.probing].map(|key| keys.right[key].clone()),
            };
            let [low, high] = ends.left.each_ref().map(|end| end.data_type(&schemas.left));
            let data_type = value_type(&low?).clone();
            let is_point = Sides::from_fn(|side| {
                let [low, high] = &ends[side];
                let is_sure = matches!(&low.value, Value::Plain(own) if is_infallible(own, &schemas[side]));
                is_sure && low.value == high.value && low.always.is_none() && high.always.is_none()
            });
            if data_type == *value_type(&high?) {
                all.push(Self { join: join.clone(), position: all.len(), ends, data_type, is_point });
            }
        }
        Ok(all)
    }

    pub fn ends_of(&self, side: Side, batch: &RecordBatch) -> Result<Vec<KeyColumn>> {
        evaluate_keys(&self.ends[side], side, batch)
    }
}

/// Numbers the values in order: each cut is a zone, and so is each gap around one. One more lies beyond all values.
pub struct Zones {
    encoder: KeyEncoder,
    cuts: ScalarBuffer<Key>,
}

/// The first and the last zone of a row. Those of a match have the later of their first zones in common.
pub type Reach = (u32, u32);

impl Zones {
    /// `cuts` ascend.
    pub fn new(cuts: &ArrayRef) -> Result<Self> {
        let encoder = KeyEncoder::fit(&[cuts], &Threads::new(1))?;
        Ok(Self { cuts: encoder.encode(cuts)?, encoder })
    }

    pub fn beyond(&self) -> u32 {
        2 * self.cuts.len() as u32 + 1
    }

    /// An end that holds against anything is the outermost zone. One that is NULL holds only against such an end.
    pub fn reaches(&self, ends: &[KeyColumn]) -> Result<Vec<Reach>> {
        let (lows, highs) = (self.of(&ends[0], 0, self.beyond())?, self.of(&ends[1], self.beyond(), 0)?);
        Ok(lows.into_iter().zip(highs).map(|(low, high)| (low, high.max(low))).collect())
    }

    fn of(&self, end: &KeyColumn, if_always: u32, if_null: u32) -> Result<Vec<u32>> {
        let zone = |key: &Key| match self.cuts.binary_search(key) {
            Ok(cut) => 2 * cut as u32 + 1,
            Err(gap) => 2 * gap as u32,
        };
        let mut zones: Vec<u32> = self.encoder.encode(&end.values)?.iter().map(zone).collect();
        if let Some(nulls) = end.values.logical_nulls() {
            (!nulls.inner()).set_indices().for_each(|row| zones[row] = if_null);
        }
        end.always.iter().flat_map(|always| always.set_indices()).for_each(|row| zones[row] = if_always);
        Ok(zones)
    }
}
