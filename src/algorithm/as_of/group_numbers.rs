//! Numbers the equality groups of an as-of join, without a lookup where the keys are small integers.

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};

use crate::algorithm::Result;
use crate::algorithm::encode::equality_groups::EqualityGroups;
use crate::algorithm::encode::narrow;
use crate::algorithm::parallel::simd::vectorized;
use crate::algorithm::parallel::threads::Threads;

/// Integers of up to this many bits are their own group numbers, as the ids of symbols or sensors often are.
const MAX_OWN_NUMBER_BITS: u32 = 16;

pub enum GroupNumbers {
    /// The join has no equalities.
    None,
    /// Each key is its own number. Those of the build side are below this count.
    Own(u32),
    Fitted(EqualityGroups),
}

/// The number of each row's group, and which rows have one.
pub type Numbered = (Option<ScalarBuffer<u32>>, Option<NullBuffer>);

impl GroupNumbers {
    /// `reference` has the equality keys of each batch of the build side, and is not empty.
    pub fn new(reference: &[&[ArrayRef]], nulls_match: bool, threads: &Threads) -> Result<Self> {
        let types = Vec::from_iter(reference[0].iter().map(|column| column.data_type().clone()));
        if types.is_empty() {
            return Ok(Self::None);
        }
        if matches!(&types[..], [only] if only.is_integer()) && !nulls_match {
            let bits = threads.try_map(reference, |columns| Ok(all_bits(&saturated(&columns[0])?)))?;
            let (bits, rows) = (all_bits(&bits), reference.iter().map(|columns| columns[0].len()).sum());
            if bits >> MAX_OWN_NUMBER_BITS == 0 && (bits as usize) < rows {
                return Ok(Self::Own(bits + 1));
            }
        }
        EqualityGroups::new(&types, reference, nulls_match, threads).map(Self::Fitted)
    }

    pub fn count(&self) -> u32 {
        match self {
            Self::None => 1,
            Self::Own(count) => *count,
            Self::Fitted(groups) => groups.len() as u32,
        }
    }

    /// Numbers the rows that have these equality `columns`. Rows of the build side are `known` to have a group.
    pub fn of(&self, columns: &[ArrayRef], known: bool) -> Result<Numbered> {
        match self {
            Self::None => Ok((None, None)),
            &Self::Own(count) => {
                let numbers = saturated(&columns[0])?;
                let present = || BooleanBuffer::collect_bool(numbers.len(), |row| numbers[row] < count).into();
                let present = (!known && all_bits(&numbers) >= count).then(present);
                Ok((Some(numbers), NullBuffer::union(present.as_ref(), columns[0].nulls())))
            }
            Self::Fitted(groups) => {
                let (numbers, nulls) = groups.encode(columns)?;
                Ok((Some(numbers.iter().map(|&number| number as u32).collect()), nulls))
            }
        }
    }
}

/// Integers as 32 bits. Those that are negative or do not fit become large.
fn saturated(integers: &ArrayRef) -> Result<ScalarBuffer<u32>> {
    if integers.data_type().primitive_width() == Some(size_of::<u32>()) {
        return Ok(narrow::raw_values(integers));
    }
    Ok(narrow::encode(integers, true)?.iter().map(|&key| u32::try_from(key).unwrap_or(u32::MAX)).collect())
}

vectorized! {
    // The bitwise OR of `numbers`, which is at least their maximum.
    fn all_bits(numbers: &[u32]) -> u32 {
        numbers.iter().fold(0, |all, number| all | number)
    }
}
