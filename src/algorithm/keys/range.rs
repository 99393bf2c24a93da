//! The minimum and maximum of some keys.

use arrow::buffer::NullBuffer;

use crate::algorithm::Key;
use crate::algorithm::parallel::simd::vectorized;

/// The keys from `min` to `max`, both included.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyRange {
    pub min: Key,
    pub max: Key,
}

impl KeyRange {
    pub const EMPTY: Self = Self { min: Key::MAX, max: Key::MIN };
    pub const FULL: Self = Self { min: Key::MIN, max: Key::MAX };

    #[inline(always)]
    pub fn of(keys: impl Iterator<Item = Key>) -> Self {
        keys.fold(Self::EMPTY, |range, key| range.union(Self { min: key, max: key }))
    }

    /// The range of a slice, computed with vector instructions.
    pub fn of_all(keys: &[Key]) -> Self {
        min_max(keys)
    }

    /// The range of the keys that are not NULL.
    pub fn of_valid(keys: &[Key], nulls: Option<&NullBuffer>) -> Self {
        nulls.map_or_else(|| Self::of_all(keys), |nulls| Self::of(nulls.valid_indices().map(|row| keys[row])))
    }

    pub fn is_empty(self) -> bool {
        self.min > self.max
    }

    #[inline(always)]
    pub fn union(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }

    pub fn intersection(self, other: Self) -> Self {
        Self { min: self.min.max(other.min), max: self.max.min(other.max) }
    }
}

vectorized! {
    fn min_max(keys: &[Key]) -> KeyRange {
        KeyRange::of(keys.iter().copied())
    }
}
