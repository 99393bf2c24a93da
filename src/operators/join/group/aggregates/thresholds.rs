//! Turns a comparison that keys cannot decide into a bound on its one inner term, for each outer row.
//!
//! Float arithmetic cannot be rearranged without changing how it rounds. But if it is monotone in the term, the values
//! that pass are a prefix or a suffix of the term's sorted values. A binary search finds the boundary, and evaluates
//! the comparison as it is written, for all outer rows at once:
//!
//! ```text
//! s.price - r.price > 0.2      sorted s.price    0.1  0.3  0.4  0.9
//!                              r.price = 0.1     no   no   yes  yes      so s.price >= 0.4
//! ```
//!
//! An infinity, a NaN or an overflow can break that order, so the matches that have one are left undecided.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::Float64Type;
use datafusion::common::Result;

use super::restriction::{Restriction, Role};
use crate::algorithm::Key;
use crate::algorithm::aggregate::range_queries::Limit;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::radix_sort::sort_rows;
use crate::expressions::{RowExpr, where_true};
use crate::operators::join::plan::group_aggregates::Threshold;
use crate::output::aggregates::polynomial::ring::LARGEST_REGULAR;
use crate::output::columns::Columns;

/// The term of a [`Threshold`] on the indexed rows.
pub struct IndexedThreshold {
    /// The values of the `regular` rows in ascending order, and their keys.
    sorted: (ArrayRef, Vec<Key>),
    /// The key of each row, and its bitwise NOT, which reverses the order.
    sort_keys: [(ScalarBuffer<Key>, Role); 2],
    regular: BooleanBuffer,
    nulls: BooleanBuffer,
}

impl IndexedThreshold {
    pub fn new(threshold: &Threshold, rows: &Columns, index: &RangeIndex, threads: &Threads) -> Result<Self> {
        let values = rows.evaluate(&threshold.term)?;
        let keys = KeyEncoder::fit(&[&values], threads)?.encode(&values)?;
        let floats = values.as_primitive_opt::<Float64Type>();
        let nulls = values.nulls().map_or_else(|| BooleanBuffer::new_unset(values.len()), |valid| !valid.inner());
        let is_regular =
            |row| !nulls.value(row) && floats.is_none_or(|floats| floats.value(row).abs() <= LARGEST_REGULAR);
        let regular = BooleanBuffer::collect_bool(values.len(), is_regular);

        let rows = Vec::from_iter(regular.set_indices_u32());
        let (sorted_keys, order) = sort_rows(rows.len(), |position| keys[rows[position] as usize], threads)?;
        let order = UInt32Array::from_iter_values(order.iter().map(|&position| rows[position as usize]));
        let sort_keys = [keys.clone(), keys.iter().map(|key| !key).collect()];
        let sort_keys = sort_keys.map(|keys| (keys.clone(), Role::of(&keys, index)));
        Ok(Self { sorted: (take(&values, &order, None)?, sorted_keys), sort_keys, regular, nulls })
    }

    /// The restrictions whose matches together pass the comparison. Those with undecided matches are added to `doubts`.
    pub fn restrictions<'a>(
        &'a self,
        threshold: &Threshold,
        outer: &Columns,
        doubts: &mut Vec<Restriction<'a>>,
    ) -> Result<Vec<Restriction<'a>>> {
        let ((values, keys), rows) = (&self.sorted, outer.rows());
        doubts.extend(Restriction::to_inner_rows(&!&(&self.regular | &self.nulls)));
        let mut restrictions =
            Vec::from_iter(Restriction::to_inner_rows(&self.nulls).filter(|_| threshold.passes_null));
        let (Some(last), Some(regular)) = (keys.len().checked_sub(1), Restriction::to_inner_rows(&self.regular)) else {
            return Ok(restrictions);
        };
        let at = |positions: &[u32]| take(values, &UInt32Array::from(positions.to_vec()), None);
        let passes_at = |positions: &[u32]| {
            let RowExpr { expression, mapping } = &threshold.predicate;
            where_true(expression, &mapping.batch_with_left_term(&at(positions)?, |column| outer.get(column).cloned())?)
        };

        // For a row whose ends differ, `low` always gives the result of the first value, and `high` that of the last.
        let (mut low, mut high) = (vec![0; rows], vec![last as u32; rows]);
        let ends = RecordBatch::try_from_iter([("least", at(&low)?), ("greatest", at(&high)?)])?;
        let unsure = threshold.operand.contributions(&ends, &BooleanBuffer::new_set(rows), outer)?.remove(0).declined;
        doubts.extend(Restriction::to_outer_rows(&unsure));
        let (is_prefix, last_passes) = (passes_at(&low)?, passes_at(&high)?);
        for _ in 0..keys.len().next_power_of_two().ilog2() {
            let middle = Vec::from_iter(low.iter().zip(&high).map(|(low, &high)| low.midpoint(high)));
            for (row, differs) in (&passes_at(&middle)? ^ &is_prefix).iter().enumerate() {
                (low[row], high[row]) = if differs { (low[row], middle[row]) } else { (middle[row], high[row]) };
            }
        }

        let of_prefix = |row: usize| if last_passes.value(row) { Key::MAX } else { keys[low[row] as usize] };
        let of_suffix = |row: usize| !keys[high[row] as usize];
        let kinds: [(_, &dyn Fn(usize) -> Key); 2] =
            [(is_prefix.clone(), &of_prefix), (&!&is_prefix & &last_passes, &of_suffix)];
        for ((passing, bound_of), (sort_keys, role)) in kinds.into_iter().zip(&self.sort_keys) {
            let limit = || Limit { sort_keys, upper_bounds: (0..rows).map(bound_of).collect() };
            let restriction = Restriction::to_outer_rows(&passing).and_then(|passing| passing.and(&regular));
            restrictions.extend(restriction.map(|restriction| restriction.with_limit(limit(), *role)));
        }
        Ok(restrictions)
    }

    pub fn memory_size(&self) -> usize {
        self.sorted.0.get_array_memory_size() + 3 * self.regular.len() * size_of::<Key>()
    }
}
