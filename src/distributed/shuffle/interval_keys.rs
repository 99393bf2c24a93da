//! Reads the condition of a band, range or overlap join as an overlap of two intervals.
//!
//! Range partitioning needs to know which values a row can match. Any two inequalities of opposite direction tell that:
//!
//! ```text
//! condition                              left interval      right interval
//! l.lo <= r.hi AND l.hi >= r.lo          [l.lo, l.hi]       [r.lo, r.hi]
//! l.t BETWEEN r.lo AND r.hi              [l.t, l.t]         [r.lo, r.hi]
//! l.t BETWEEN r.t - 5 AND r.t + 5        [l.t, l.t]         [r.t - 5, r.t + 5]
//! ```
//!
//! `Cells` then locates those intervals among the split points.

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
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::stock::StockJoin;
use crate::optimizer::eligibility::condition_of;
use crate::side::{Side, Sides};

/// The expressions that give each row of a join an interval.
///
/// In each match, the low end of either row is at most the high end of the other.
#[derive(Debug, Clone)]
pub struct IntervalKeys {
    /// The join that these come from, with placeholder inputs.
    pub join: StockJoin,
    /// The index of `self` in `all_of(join)`. The codec sends only this and the join.
    pub position: usize,
    /// The low end and the high end, for each side.
    pub ends: Sides<[KeyExpr; 2]>,
    /// The type of the ends, and so of the split points.
    pub data_type: DataType,
    /// Whether both ends are sure to be equal in each row of a side, so that no row crosses a split point.
    pub is_point: Sides<bool>,
}

impl IntervalKeys {
    /// One candidate for each pair of opposite inequalities over the same type that all matches must satisfy.
    pub fn all_of(join: &StockJoin) -> Result<Vec<Self>> {
        let join = join.with_placeholders()?;
        let Some(condition) = condition_of(&join.to_plan(), &join, KeptOrder::None)? else { return Ok(Vec::new()) };
        let (keys, schemas) = (&condition.common.keys, Sides::from_fn(|side| join.input(side).schema()));
        let with_direction = |descending: bool| {
            let all = condition.common.inequalities.iter();
            all.filter(move |inequality| {
                inequality.descending == descending && keys.left[inequality.indexed].value != Value::Absent
            })
        };
        let mut all = Vec::new();
        for (rising, falling) in
            with_direction(false).flat_map(|rising| with_direction(true).map(move |falling| (rising, falling)))
        {
            let ends = Sides {
                left: [rising.indexed, falling.indexed].map(|key| keys.left[key].clone()),
                right: [falling.probing, rising.probing].map(|key| keys.right[key].clone()),
            };
            let [low, high] = ends.left.each_ref().map(|end| end.data_type(&schemas.left));
            let data_type = value_type(&low?).clone();
            let is_point = Sides::from_fn(|side| {
                let [low, high] = &ends[side];
                let is_sure =
                    matches!(&low.value, Value::Plain(expression) if is_infallible(expression, &schemas[side]));
                is_sure && low.value == high.value && low.always.is_none() && high.always.is_none()
            });
            if data_type == *value_type(&high?) {
                all.push(Self { join: join.clone(), position: all.len(), ends, data_type, is_point });
            }
        }
        Ok(all)
    }

    /// Evaluates the low and the high ends for a batch of `side`.
    pub fn ends_of(&self, side: Side, batch: &RecordBatch) -> Result<Vec<KeyColumn>> {
        evaluate_keys(&self.ends[side], side, batch)
    }
}

/// Divides the values into numbered *cells*: one for each split point, and one for each gap around them.
///
/// These are the elementary intervals of a segment tree. A split point has a cell of its own so that a single skewed
/// value can be a range partition. Split point `p` is cell `2p + 1`. One last cell lies beyond all values.
///
/// ```text
/// values   < 10   10   10 < v < 20   20   > 20   beyond
/// cell      0      1        2         3     4      5
///
/// [8, 12] covers cells 0 to 2, [10, 10] cell 1, and [NULL, 12] cell 5.
/// ```
pub struct Cells {
    encoder: KeyEncoder,
    /// The split points as keys: 64-bit integers that sort as the values do.
    split_points: ScalarBuffer<Key>,
}

/// The first and the last cell of a row's interval. Two rows that match both cover the later of their first cells.
pub type CellRange = (u32, u32);

impl Cells {
    /// `split_points` must be in ascending order.
    pub fn new(split_points: &ArrayRef) -> Result<Self> {
        let encoder = KeyEncoder::fit(&[split_points], &Threads::new(1))?;
        Ok(Self { split_points: encoder.encode(split_points)?, encoder })
    }

    /// The number of the cell beyond all values.
    pub fn last_cell(&self) -> u32 {
        2 * self.split_points.len() as u32 + 1
    }

    /// The cells that each row covers, given its low and high `ends`.
    ///
    /// An end whose inequality always holds (`KeyColumn::always`) extends to the outermost cell. A NULL end can match
    /// only such an end, so it goes to the opposite extreme. Each row covers at least the cell of its low end.
    pub fn cell_ranges(&self, ends: &[KeyColumn]) -> Result<Vec<CellRange>> {
        let (lows, highs) = (self.of(&ends[0], 0, self.last_cell())?, self.of(&ends[1], self.last_cell(), 0)?);
        Ok(lows.into_iter().zip(highs).map(|(low, high)| (low, high.max(low))).collect())
    }

    /// The cell of each value of `end`.
    fn of(&self, end: &KeyColumn, if_always: u32, if_null: u32) -> Result<Vec<u32>> {
        let cell = |key: &Key| match self.split_points.binary_search(key) {
            Ok(point) => 2 * point as u32 + 1,
            Err(gap) => 2 * gap as u32,
        };
        let mut cells: Vec<u32> = self.encoder.encode(&end.values)?.iter().map(cell).collect();
        if let Some(nulls) = end.values.logical_nulls() {
            (!nulls.inner()).set_indices().for_each(|row| cells[row] = if_null);
        }
        end.always.iter().flat_map(|always| always.set_indices()).for_each(|row| cells[row] = if_always);
        Ok(cells)
    }
}
