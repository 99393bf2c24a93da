//! Encodes values of any key type as order-preserving integers, directly or by rank.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::take;
use arrow::datatypes::DataType;

use super::narrow;
use super::ranks::Ranks;
use super::sentinels::VALUE_KEYS;
use super::types::value_type;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Encodes the values of one type as keys.
///
/// It is fitted to *reference* values, usually those of the build side. Comparing a reference value with any other
/// value gives the same answer as comparing their keys. Two values that are not reference values may share a key, but
/// never swap places.
#[derive(Debug)]
pub struct KeyEncoder {
    /// `None` if all reference values fit in 64 bits.
    ranks: Option<Ranks>,
}

impl KeyEncoder {
    /// Fits an encoder to `reference`. This sorts the values only if some of them do not fit in 64 bits.
    pub fn fit(reference: &[&ArrayRef], threads: &Threads) -> Result<Self> {
        if reference.iter().all(|array| narrow::fits(array.as_ref())) {
            return Ok(Self { ranks: None });
        }
        Self::ranking(reference, threads)
    }

    /// Like `fit`, but keeps the reference keys clear of the extreme keys that `Sentinels` uses, by ranking if need be.
    pub fn fit_between_sentinels(reference: &[&ArrayRef], threads: &Threads) -> Result<Self> {
        let encoder = Self::fit(reference, threads)?;
        let leaves_room = |array: &&ArrayRef| {
            let range = KeyRange::of_all(&encoder.encode(array)?);
            Ok(VALUE_KEYS.min < range.min && range.max < VALUE_KEYS.max)
        };
        match encoder.ranks.is_some() || !threads.try_map(reference, leaves_room)?.contains(&false) {
            true => Ok(encoder),
            false => Self::ranking(reference, threads),
        }
    }

    fn ranking(reference: &[&ArrayRef], threads: &Threads) -> Result<Self> {
        let values = threads.try_map(reference, |array| unpack(array, array.as_any_dictionary_opt().is_none()))?;
        let ranks = Ranks::new(&values, threads)?;
        drop(values);
        Ok(Self { ranks: Some(ranks.without_orphans()) })
    }

    /// The key of each value. The keys of NULL values are arbitrary.
    pub fn encode(&self, array: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        // DataFusion treats -0.0 as +0.0, except inside a dictionary.
        self.keys(array, array.as_any_dictionary_opt().is_none())
    }

    /// Like `encode`, but with -0.0 below +0.0, which is how `min` and `max` see them.
    pub fn encode_with_signed_zeros(&self, array: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        self.keys(array, false)
    }

    fn keys(&self, array: &ArrayRef, merge_zeros: bool) -> Result<ScalarBuffer<Key>> {
        let values = unpack(array, merge_zeros)?;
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

/// Unpacks a dictionary, and turns floats into integers that sort alike.
fn unpack(array: &ArrayRef, merge_zeros: bool) -> Result<ArrayRef> {
    let values = match array.as_any_dictionary_opt() {
        Some(dictionary) => take(dictionary.values(), dictionary.keys(), None)?,
        None => ArrayRef::clone(array),
    };
    if !values.data_type().is_floating() {
        return Ok(values);
    }
    // Floats are replaced by their keys here, so that ranks too can treat -0.0 and +0.0 as equal.
    Ok(Arc::new(Int64Array::new(narrow::encode(&values, merge_zeros)?, values.nulls().cloned())))
}
