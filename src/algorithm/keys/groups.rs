//! Equality keys become dense group numbers.

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use hashbrown::{HashMap, HashSet};

use crate::algorithm::workers::Workers;
use crate::algorithm::{Key, Result};

/// The distinct equality keys of the collected side. It holds the keys themselves,
/// so keys with the same hash stay apart.
#[derive(Debug)]
pub struct GroupTable {
    converter: RowConverter,
    numbers: HashMap<Box<[u8]>, u32>,
    nulls_match: bool,
}

impl GroupTable {
    /// `reference` holds the key columns of each batch.
    pub fn new(types: &[DataType], reference: &[&[ArrayRef]], nulls_match: bool, workers: &Workers) -> Result<Self> {
        let converter = RowConverter::new(types.iter().cloned().map(SortField::new).collect())?;
        let mut numbers = HashMap::new();
        // A few batches at a time, as their keys may all be distinct and are held twice.
        for batches in reference.chunks(64) {
            let new_keys = workers.try_map(batches, |columns| {
                let rows = converter.convert_columns(columns)?;
                let keys = rows.iter().map(|row| row.data());
                let unseen: HashSet<&[u8]> = keys.filter(|key| !numbers.contains_key(*key)).collect();
                Ok(unseen.into_iter().map(Box::from).collect::<Vec<Box<[u8]>>>())
            })?;
            for key in new_keys.into_iter().flatten() {
                let number = numbers.len() as u32;
                numbers.entry(key).or_insert(number);
            }
        }
        Ok(Self { converter, numbers, nulls_match })
    }

    pub fn len(&self) -> usize {
        self.numbers.len()
    }

    /// Each row's group, and which rows have none.
    pub fn encode(&self, columns: &[ArrayRef]) -> Result<(ScalarBuffer<Key>, Option<NullBuffer>)> {
        let rows = self.converter.convert_columns(columns)?;
        let number = |key: &[u8]| self.numbers.get(key).map_or(-1, |&number| Key::from(number));
        let groups: ScalarBuffer<Key> = rows.iter().map(|row| number(row.data())).collect();
        let known = NullBuffer::new(BooleanBuffer::collect_bool(groups.len(), |row| groups[row] >= 0));
        let mut nulls = Some(known).filter(|known| known.null_count() > 0);
        if !self.nulls_match {
            for column in columns {
                nulls = NullBuffer::union(nulls.as_ref(), column.logical_nulls().as_ref());
            }
        }
        Ok((groups, nulls))
    }

    pub fn memory_size(&self) -> usize {
        self.numbers.allocation_size() + self.numbers.keys().map(|key| key.len()).sum::<usize>()
    }
}
