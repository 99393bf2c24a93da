//! Step 1: every key becomes an order-preserving integer, so one kernel serves all types.

mod groups;
mod narrow;
mod ranks;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::DataType;

pub use self::groups::GroupTable;
pub use self::narrow::raw_values;
use self::ranks::RankTable;
use super::partition::Entry;
use super::workers::Workers;
use super::{Key, Result};

/// The keys of one batch of rows.
#[derive(Debug, Clone)]
pub struct KeyBlock {
    pub rows: usize,
    pub columns: Vec<ScalarBuffer<Key>>,
    /// With equality keys, the number of each row's group.
    pub groups: Option<ScalarBuffer<Key>>,
    /// Rows that can match nothing, because a key is NULL or the other side lacks their group.
    pub nulls: Option<NullBuffer>,
}

impl KeyBlock {
    /// The keys of `rows`, none of which may be NULL.
    pub fn take(&self, rows: &[u32]) -> Self {
        self.map(rows.len(), |keys| rows.iter().map(|&row| keys[row as usize]).collect())
    }

    /// The keys of consecutive rows, none of which may be NULL.
    pub fn slice(&self, rows: std::ops::Range<usize>) -> Self {
        self.map(rows.len(), |keys| keys.slice(rows.start, rows.len()))
    }

    fn map(&self, rows: usize, change: impl Fn(&ScalarBuffer<Key>) -> ScalarBuffer<Key>) -> Self {
        Self {
            rows,
            columns: self.columns.iter().map(&change).collect(),
            groups: self.groups.as_ref().map(change),
            nulls: None,
        }
    }

    /// The keys of `entries`, none of which may be NULL, from one or more blocks.
    pub fn arranged(blocks: &[&Self], entries: &[Entry], workers: &Workers) -> Result<Self> {
        let arrange = |keys: Vec<&[Key]>| {
            workers.collect(entries, |entry| keys[entry.block as usize][entry.row as usize]).map(ScalarBuffer::from)
        };
        let column = |column: usize| arrange(blocks.iter().map(|block| &block.columns[column][..]).collect());
        let groups: Option<Vec<_>> = blocks.iter().map(|block| block.groups.as_deref()).collect();
        Ok(Self {
            rows: entries.len(),
            columns: (0..blocks[0].columns.len()).map(column).collect::<Result<_>>()?,
            groups: groups.map(arrange).transpose()?,
            nulls: None,
        })
    }
}

/// The type that values of `data_type` are compared as: dictionaries compare by value.
pub fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

pub fn is_key_type(data_type: &DataType) -> bool {
    use DataType::*;
    let values = value_type(data_type);
    values.is_primitive()
        || matches!(
            values,
            Boolean | Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_)
        )
}

/// Turns the values of one type into keys.
///
/// It is fitted to *reference* values, those of the collected side. Comparing a
/// reference value with any other value gives the same answer as comparing their
/// keys. Two other values may share a key, but never swap places.
#[derive(Debug)]
pub struct KeyEncoder {
    ranks: Option<RankTable>,
}

impl KeyEncoder {
    pub fn fit(reference: &[&ArrayRef], workers: &Workers) -> Result<Self> {
        if reference.iter().all(|array| narrow::fits(array.as_ref())) {
            return Ok(Self { ranks: None });
        }
        let values = workers.try_map(reference, |array| unpack(array))?;
        Ok(Self { ranks: Some(RankTable::new(&values, workers)?) })
    }

    /// The keys of NULL values are arbitrary.
    pub fn encode(&self, array: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        // DataFusion treats -0.0 as +0.0, except inside a dictionary.
        self.keys(array, array.as_any_dictionary_opt().is_none())
    }

    /// As `encode`, with -0.0 below +0.0, which is how `min` and `max` see them.
    pub fn encode_with_signed_zeros(&self, array: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        self.keys(array, false)
    }

    fn keys(&self, array: &ArrayRef, merge_zeros: bool) -> Result<ScalarBuffer<Key>> {
        let values = unpack(array)?;
        match &self.ranks {
            Some(ranks) => ranks.encode(&values),
            None => narrow::encode(values.as_ref(), merge_zeros),
        }
    }

    pub fn memory_size(&self) -> usize {
        self.ranks.as_ref().map_or(0, RankTable::memory_size)
    }

    /// Whether values of this type are their own keys, so that encoding copies nothing.
    pub fn borrows(data_type: &DataType) -> bool {
        narrow::is_own_key(data_type)
    }

    /// Whether fitting an encoder for this type may have to sort the values.
    pub fn may_rank(data_type: &DataType) -> bool {
        !narrow::always_fits(value_type(data_type))
    }
}

fn unpack(array: &ArrayRef) -> Result<ArrayRef> {
    match array.as_any_dictionary_opt() {
        Some(dictionary) => take(dictionary.values(), dictionary.keys(), None),
        None => Ok(ArrayRef::clone(array)),
    }
}
