//! Equal-width boundaries, which give each key its bucket.

use crate::algorithm::Key;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::simd::vectorized;

/// Equal-width buckets over a range of keys. Keys outside it go to the first or last one.
#[derive(Debug, Clone, Copy)]
pub struct Boundaries {
    min: Key,
    shift: u32,
    last: u32,
}

impl Boundaries {
    /// At most `limit` buckets, and about half as many at least if `range` has that many keys.
    pub fn new(range: KeyRange, limit: usize) -> Self {
        let width = range.max.abs_diff(range.min);
        let shift = u64::BITS - (width / limit.max(2) as u64).leading_zeros();
        Self { min: range.min, shift, last: (width >> shift) as u32 }
    }

    pub fn buckets(self) -> usize {
        self.last as usize + 1
    }

    /// Whether each bucket inside the range is a single key.
    pub fn tell_all_keys_apart(self) -> bool {
        self.shift == 0
    }

    /// `bucket_of` each key, for boundaries of at most 2¹⁶ buckets.
    pub fn buckets_of(self, keys: &[Key]) -> Vec<u16> {
        buckets_of(keys, self)
    }

    #[inline(always)]
    pub fn bucket_of(self, key: Key) -> usize {
        let offset = key.max(self.min).wrapping_sub(self.min) as u64;
        (offset >> self.shift).min(self.last.into()) as usize
    }
}

/// The range of `len` ordered keys without their outliers, unless that leaves a single value.
pub fn central_range(len: usize, key_at: impl Fn(usize) -> Key) -> KeyRange {
    let trimmed = |by: usize| KeyRange { min: key_at(by), max: key_at(len - 1 - by) };
    Some(trimmed(len / 128)).filter(|range| range.min < range.max).unwrap_or_else(|| trimmed(0))
}

vectorized! {
    fn buckets_of(keys: &[Key], boundaries: Boundaries) -> Vec<u16> {
        let mut buckets = vec![0; keys.len()];
        for (bucket, &key) in buckets.iter_mut().zip(keys) {
            *bucket = boundaries.bucket_of(key) as u16;
        }
        buckets
    }
}
