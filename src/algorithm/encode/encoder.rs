//! Turns values of any key type into order-preserving integers, so that one kernel serves all types.

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::take;
use arrow::datatypes::DataType;

use super::narrow;
use super::ranks::Ranks;
use super::types::value_type;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Turns the values of one type into keys.
///
/// It is fitted to *reference* values, those of the collected side. Comparing a
/// reference value with any other value gives the same answer as comparing their
/// keys. Two other values may share a key, but never swap places.
#[derive(Debug)]
pub struct KeyEncoder {
    ranks: Option<Ranks>,
}

impl KeyEncoder {
    pub fn fit(reference: &[&ArrayRef], threads: &Threads) -> Result<Self> {
        if reference.iter().all(|array| narrow::fits(array.as_ref())) {
            return Ok(Self { ranks: None });
        }
        let values = threads.try_map(reference, |array| unpack(array))?;
        Ok(Self { ranks: Some(Ranks::new(&values, threads)?) })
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
        self.ranks.as_ref().map_or(0, Ranks::memory_size)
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
