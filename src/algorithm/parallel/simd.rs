//! SIMD and prefetch helpers, built around comparing sixteen keys with one bound.
//!
//! The loops are plain Rust that the compiler vectorizes, and `vectorized!` compiles them for several instruction sets.
//! A comparison gives a bit mask, which `spread` turns into row numbers (a selection vector) without a branch:
//!
//! ```text
//! keys                           4  9  2  7  1  8 ...
//! lanes_where(key <= 4)          1  0  1  0  1  0 ...     lowest bit first
//! spread(mask, first = 32)       32 34 36 ...
//! ```

use std::ops::Range;

use crate::algorithm::Key;

/// The number of keys that are compared at once.
pub const LANES: usize = 16;
/// The size of a cache line.
pub const LINE_BYTES: usize = 64;

/// Keys that are compared at once.
pub type Lanes = [Key; LANES];

/// One bit per lane, lowest lane first.
pub type Mask = u16;

/// Compiles a function once per vector width and picks one at run time.
/// ARM needs no variants, as NEON is part of its baseline.
macro_rules! vectorized {
    ($($function:tt)*) => {
        #[multiversion::multiversion(targets(
            "x86_64+avx512f+avx512bw+avx512dq+avx512vl+avx2+bmi1+bmi2+lzcnt+popcnt",
            "x86_64+avx2+bmi1+bmi2+lzcnt+popcnt",
        ))]
        $($function)*
    };
}
pub(crate) use vectorized;

/// The mask of the `keys` for which `test` holds. `N` is at most `LANES`.
#[inline(always)]
pub fn lanes_where<T: Copy, const N: usize>(keys: &[T; N], test: impl Fn(T) -> bool) -> Mask {
    let mut flags = [0u8; LANES];
    for (flag, &key) in flags.iter_mut().zip(keys) {
        *flag = if test(key) { 0xFF } else { 0 };
    }
    pack(flags)
}

/// The mask of the lanes whose key is at most its column's upper bound in every column. Packing the flags once is
/// faster than packing them for each column.
#[inline(always)]
pub fn all_at_most<'a>(columns: impl Iterator<Item = (&'a Lanes, Key)>) -> Mask {
    let mut above = [0; LANES];
    for (keys, upper_bound) in columns {
        above.iter_mut().zip(keys).for_each(|(above, &key)| *above |= -Key::from(key > upper_bound));
    }
    !lanes_where(&above, |above| above < 0)
}

/// `f64::min` without its handling of NaN, for numbers that are none. It compiles to one instruction.
#[inline(always)]
pub fn fast_min(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

/// `f64::max` without its handling of NaN.
#[inline(always)]
pub fn fast_max(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// Prefetches all of `values`, unless they take more cache lines than there are `lookups`. Returns whether it did.
///
/// Memory is read from front to back many times faster than line by line in random order.
#[inline(always)]
pub fn warm<T>(values: &[T], lookups: usize) -> bool {
    let pays = size_of_val(values) <= LINE_BYTES * lookups;
    if pays {
        (0..values.len()).step_by(LINE_BYTES / size_of::<T>()).for_each(|position| prefetch(values, position));
    }
    pays
}

/// The positions from the least end of `ranges` to the greatest.
#[inline(always)]
pub fn between_ends(ranges: &[Range<u32>]) -> Range<usize> {
    let (first, last) =
        ranges.iter().fold((u32::MAX, 0), |(first, last), range| (first.min(range.end), last.max(range.end)));
    first.min(last) as usize..last as usize
}

/// The prefetch distance: a loop over scattered values asks for the one that it will need this many steps later.
pub const AHEAD: usize = 16;

/// Starts to fetch a value into the cache, without waiting for it. `position` may be past the end.
#[inline(always)]
pub fn prefetch<T>(values: &[T], position: usize) {
    let _address = values.as_ptr().wrapping_add(position);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch is only a hint, which never faults.
    unsafe {
        std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
}

/// The lanes of `mask`, lowest first.
#[inline(always)]
pub fn lanes_of(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| mask.trailing_zeros() as usize % LANES)?;
        mask &= mask - 1;
        Some(lane)
    })
}

/// The mask of the first `count` lanes, for `count <= LANES`.
#[inline(always)]
pub fn first_lanes(count: usize) -> Mask {
    ((1u32 << count) - 1) as Mask
}

/// Packs sixteen flags, each 0 or 0xFF, into a mask.
///
/// With this intrinsic, a comparison compiles to 5 AVX-512 instructions; with `pack_portable`, to more than 30.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn pack(flags: [u8; LANES]) -> Mask {
    use std::arch::x86_64::{_mm_loadu_si128, _mm_movemask_epi8};
    // SAFETY: every x86-64 processor has SSE2, and the load reads the 16 bytes of `flags`.
    unsafe { _mm_movemask_epi8(_mm_loadu_si128(flags.as_ptr().cast())) as Mask }
}

#[cfg(not(target_arch = "x86_64"))]
use pack_portable as pack;

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn pack_portable(flags: [u8; LANES]) -> Mask {
    // Each byte keeps the bit of its own lane, and the product adds all bytes into the top one.
    let pack_half = |bytes: u64| (bytes & 0x8040_2010_0804_0201).wrapping_mul(0x0101_0101_0101_0101) >> 56;
    let bytes = u128::from_le_bytes(flags);
    (pack_half(bytes as u64) | pack_half((bytes >> 64) as u64) << 8) as Mask
}

/// For each byte, the positions of its set bits.
static SET_BITS: [[u32; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut byte = 0;
    while byte < 256 {
        let (mut bit, mut found) = (0, 0);
        while bit < 8 {
            if byte >> bit & 1 == 1 {
                table[byte][found] = bit;
                found += 1;
            }
            bit += 1;
        }
        byte += 1;
    }
    table
};

/// Writes `first + lane` for each lane of `mask` to the front of `out`, without a
/// branch, and returns how many there are. The rest of `out` is left undefined.
#[inline(always)]
pub fn spread(mask: Mask, first: u32, out: &mut [u32; LANES]) -> usize {
    let [low, high] = mask.to_le_bytes();
    let rows = |byte: u8, first: u32| SET_BITS[byte as usize].map(|lane| first + lane);
    let low_count = low.count_ones() as usize;
    out[..8].copy_from_slice(&rows(low, first));
    out[low_count..low_count + 8].copy_from_slice(&rows(high, first + 8));
    mask.count_ones() as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_mask_packs_and_spreads() {
        for mask in 0..=Mask::MAX {
            let flags = std::array::from_fn(|lane| if mask >> lane & 1 == 1 { 0xFF } else { 0 });
            assert_eq!((pack(flags), pack_portable(flags)), (mask, mask));

            let mut out = [0; LANES];
            let count = spread(mask, 100, &mut out);
            let expected = (0..16).filter(|lane| mask >> lane & 1 == 1).map(|lane| 100 + lane);
            assert!(out[..count].iter().copied().eq(expected));
        }
    }
}
