//! Step 1: every key becomes an order-preserving integer, so one kernel serves all types.

mod groups;
mod narrow;
mod ranks;

use std::ops::Range;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::DataType;

pub use self::groups::GroupTable;
pub use self::narrow::raw_values;
use self::ranks::RankTable;
use super::inequality::Inequality;
use super::order::{Order, Source, values_of};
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
    pub fn take(&self, rows: &[u32]) -> Self {
        let nulls = self.nulls.as_ref().map(|nulls| rows.iter().map(|&row| nulls.is_valid(row as usize)).collect());
        self.map(rows.len(), nulls, |keys| rows.iter().map(|&row| keys[row as usize]).collect())
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        let nulls = self.nulls.as_ref().map(|nulls| nulls.slice(rows.start, rows.len()));
        self.map(rows.len(), nulls, |keys| keys.slice(rows.start, rows.len()))
    }

    fn map(
        &self,
        rows: usize,
        nulls: Option<NullBuffer>,
        change: impl Fn(&ScalarBuffer<Key>) -> ScalarBuffer<Key>,
    ) -> Self {
        Self {
            rows,
            columns: self.columns.iter().map(&change).collect(),
            groups: self.groups.as_ref().map(change),
            nulls,
        }
    }

    /// The keys of one or more blocks in `order`, which has no row with a NULL key.
    pub fn arranged(blocks: &[&Self], order: &Order, workers: &Workers) -> Result<Self> {
        let arrange = |keys: Vec<&[Key]>| order.arrange(&values_of(&keys), workers).map(ScalarBuffer::from);
        let columns = (0..blocks[0].columns.len()).map(|column| arrange(Self::column_of(blocks, column)));
        let groups = blocks[0].groups.is_some().then(|| arrange(Self::groups_of(blocks))).transpose()?;
        Ok(Self { rows: order.len(), columns: columns.collect::<Result<_>>()?, groups, nulls: None })
    }

    /// The points of an inequality's indexed column.
    pub fn points_of<'a>(blocks: &[&'a Self], inequality: Inequality) -> impl Source<Key> + use<'a> {
        let columns = Self::column_of(blocks, inequality.indexed);
        move |block: usize| {
            let keys = columns[block];
            move |row: usize| inequality.point(keys[row])
        }
    }

    fn column_of<'a>(blocks: &[&'a Self], column: usize) -> Vec<&'a [Key]> {
        blocks.iter().map(|block| &block.columns[column][..]).collect()
    }

    /// Empty without equality keys.
    pub fn groups_of<'a>(blocks: &[&'a Self]) -> Vec<&'a [Key]> {
        blocks.iter().filter_map(|block| block.groups.as_deref()).collect()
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
