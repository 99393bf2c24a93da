//! Encodes `ORDER BY` expressions as keys, for top-k joins and ordered aggregates.
//!
//! Unlike a comparison, an ordering has a place for NULL and tells -0.0 from +0.0. The row that sorts first gets the
//! greatest key, because a search walks the index from the end.
//!
//! ```text
//! ASC NULLS LAST     5    NULL    2
//! key for NULLs      1     0      1      compared first, and made only if there are NULLs
//! key for values    -6     0     -3      bitwise NOT, as the order ascends
//! ```

use arrow::array::{Array, ArrayRef};
use arrow::buffer::ScalarBuffer;
use arrow::compute::SortOptions;

use super::encoder::KeyEncoder;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::ranking::Ranking;
use crate::algorithm::sort::scatter::ValueSource;
use crate::algorithm::{Key, Result};

/// One key column, batch by batch. The key is greatest for the rows that sort first.
pub struct OrderKeys(Vec<ScalarBuffer<Key>>);

impl OrderKeys {
    /// The key columns for one expression, given its values in one or more batches: one column for the values, preceded
    /// by one for the NULLs if there are any.
    pub fn of(batches: &[ArrayRef], options: SortOptions, threads: &Threads) -> Result<Vec<Self>> {
        let encoder = KeyEncoder::fit(&Vec::from_iter(batches), threads)?;
        let keys = threads.try_map(batches, |values| {
            let (keys, nulls) = (encoder.encode_with_signed_zeros(values)?, values.logical_nulls());
            let key = |(row, &key): (usize, &Key)| match nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                true if options.descending => key,
                true => !key,
                false => 0,
            };
            Ok(keys.iter().enumerate().map(key).collect())
        })?;
        if batches.iter().all(|values| values.logical_null_count() == 0) {
            return Ok(vec![Self(keys)]);
        }
        let by_nulls = |values: &ArrayRef| match values.logical_nulls() {
            Some(nulls) => nulls.iter().map(|is_valid| Key::from(is_valid != options.nulls_first)).collect(),
            None => vec![Key::from(!options.nulls_first); values.len()].into(),
        };
        Ok(vec![Self(batches.iter().map(by_nulls).collect()), Self(keys)])
    }

    /// Merges `keys` into one key that sorts as they do lexicographically. They have a single batch, of `rows` rows.
    pub fn combine(keys: &[Self], rows: usize, threads: &Threads) -> Result<ScalarBuffer<Key>> {
        let (first, later) = match keys {
            [] => return Ok(vec![0; rows].into()),
            [only] => return Ok(only.0[0].clone()),
            [first, later @ ..] => (first, later),
        };
        let mut ranking = Ranking::new(vec![(0..rows as u32).collect()], None, first, threads)?;
        ranking.find_ties();
        later.iter().try_for_each(|keys| ranking.break_ties(keys, threads))?;
        let mut places = vec![0; rows];
        ranking
            .order
            .arrange(&|_| |row| row, threads)?
            .into_iter()
            .zip(0..)
            .for_each(|(row, place)| places[row] = place);
        Ok(places.into())
    }
}

impl ValueSource<Key> for OrderKeys {
    fn batch(&self, batch: usize) -> impl Fn(usize) -> Key {
        let keys = &self.0[batch][..];
        move |row| keys[row]
    }
}
