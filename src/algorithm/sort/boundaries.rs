//! Maps keys to buckets of equal width, with a subtraction and a shift.
//!
//! The bucket is the digit of the radix sort, and the slot of the index's directory. The width is a power of two, and
//! is taken from the range of the keys at hand, so no pass is wasted on high bits that all keys share.
//!
//! ```text
//! range 100..=199, limit 8      7 buckets of width 16
//! key       90   100   115   116   199   500
//! bucket     0     0     0     1     6     6
//! ```

use crate::algorithm::Key;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::simd::vectorized;

/// Equal-width buckets over a range of keys. Keys outside it go to the first or last one.
#[derive(Debug, Clone, Copy)]
pub struct Boundaries {
    min: Key,
    /// The base-2 logarithm of a bucket's width.
    shift: u32,
    /// The number of the last bucket.
    last: u32,
}

impl Boundaries {
    /// Divides `range` into at most `limit` buckets, and at least about half as many if it has that many keys.
    pub fn new(range: KeyRange, limit: usize) -> Self {
        let width = range.max.abs_diff(range.min);
        // This is the least shift for which `width >> shift` is below the limit.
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

    /// The bucket of each key. There must be at most 2¹⁶ buckets.
    pub fn buckets_of(self, keys: &[Key]) -> Vec<u16> {
        buckets_of(keys, self)
    }

    #[inline(always)]
    pub fn bucket_of(self, key: Key) -> usize {
        let offset = key.max(self.min).wrapping_sub(self.min) as u64;
        (offset >> self.shift).min(self.last.into()) as usize
    }
}

/// The range of `len` sorted keys without the lowest and highest 1/128, so that outliers do not widen the buckets. If
/// that leaves a single value, it is the whole range.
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
