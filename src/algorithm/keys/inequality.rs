//! An inequality between a key column of each side, normalised to `sort_key <= upper_bound`.
//!
//! The kernels know only that one comparison. An indexed row has a *sort key*, a probe has an *upper bound*, and they
//! match if the first is at most the second. A bitwise NOT, written `!`, reverses the order of keys without overflow,
//! and subtracting one makes a comparison strict:
//!
//! ```text
//! condition           sort key     upper bound     with indexed = 7, probing = 5
//! indexed <= probing  indexed      probing          7 <=  5   false
//! indexed <  probing  indexed      probing - 1      7 <=  4   false
//! indexed >= probing  !indexed     !probing        -8 <= -6   true
//! indexed >  probing  !indexed     !probing - 1    -8 <= -7   true
//! ```

use super::range::KeyRange;
use crate::algorithm::Key;

/// A comparison of a key column of the indexed side with one of the probing side.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Inequality {
    /// The key column of the indexed side.
    pub indexed: usize,
    /// The key column of the probing side.
    pub probing: usize,
    /// Whether the operator is `>=` or `>`, with the indexed key on its left.
    pub descending: bool,
    /// Whether equal keys do not match.
    pub strict: bool,
}

/// A key column of the indexed side, and the direction in which rows are sorted by it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Axis {
    pub column: usize,
    pub descending: bool,
}

impl Axis {
    /// The key, or its bitwise NOT if the axis descends. Sort keys always ascend.
    #[inline(always)]
    pub fn sort_key(self, key: Key) -> Key {
        // XOR with -1 flips every bit, and XOR with 0 flips none.
        key ^ -Key::from(self.descending)
    }
}

impl Inequality {
    /// The order of the indexed rows in which each probe matches a prefix of them.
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

    /// The largest sort key that matches `probing_key`.
    ///
    /// A strict comparison with the extreme key matches nothing, and so has no such bound. The pre-filter drops those
    /// probes before they get here.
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
