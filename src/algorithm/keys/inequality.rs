//! One inequality between a key column of each side, in the single form the kernels know.

use super::range::KeyRange;
use crate::algorithm::Key;

/// `indexed <= probing` or `<`, or with `descending`, `indexed >= probing` or `>`.
///
/// A bitwise NOT reverses the order of keys, so every operator comes down to
/// `sort_key(indexed key) <= upper_bound(probing key)`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Inequality {
    /// The key column of the indexed side.
    pub indexed: usize,
    /// The key column of the probing side.
    pub probing: usize,
    pub descending: bool,
    pub strict: bool,
}

/// A key column of the indexed side, and the direction that its rows are put in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Axis {
    pub column: usize,
    pub descending: bool,
}

impl Axis {
    #[inline(always)]
    pub fn sort_key(self, key: Key) -> Key {
        key ^ -Key::from(self.descending)
    }
}

impl Inequality {
    pub fn axis(self) -> Axis {
        Axis { column: self.indexed, descending: self.descending }
    }

    /// The same condition with the roles of the sides exchanged.
    pub fn mirrored(self) -> Self {
        Self { indexed: self.probing, probing: self.indexed, descending: !self.descending, strict: self.strict }
    }

    #[inline(always)]
    pub fn sort_key(self, indexed_key: Key) -> Key {
        self.axis().sort_key(indexed_key)
    }

    /// The largest point that matches. A key that nothing can match has no such
    /// point; the pre-filter drops it before it gets here.
    #[inline(always)]
    pub fn upper_bound(self, probing_key: Key) -> Key {
        self.sort_key(probing_key).saturating_sub(Key::from(self.strict))
    }

    /// Whether some key of one range matches some key of the other.
    pub fn can_hold(self, indexed: KeyRange, probing: KeyRange) -> bool {
        !self.matching_range(indexed).intersection(probing).is_empty()
    }

    /// The probing keys that match at least one key of `indexed`.
    pub fn matching_range(self, indexed: KeyRange) -> KeyRange {
        let gap = Key::from(self.strict);
        let matching = match self.descending {
            _ if indexed.is_empty() => None,
            false => indexed.min.checked_add(gap).map(|min| KeyRange { min, max: Key::MAX }),
            true => indexed.max.checked_sub(gap).map(|max| KeyRange { min: Key::MIN, max }),
        };
        matching.unwrap_or(KeyRange::EMPTY)
    }

    /// Whether the two limit the same indexed column from opposite ends, as a band does.
    pub fn opposes(self, other: Self) -> bool {
        self.indexed == other.indexed && self.descending != other.descending
    }
}
