//! A wavelet matrix, which finds the k-th smallest value in any ranges of rows in logarithmic time.
//!
//! The structure is that of Claude, Navarro and Ordóñez, "The wavelet matrix" (2015). Each level holds one bit of every
//! value, from the highest down. The next level has the rows with a 0 first and those with a 1 after them, both in
//! their old order, so a range of rows stays a range on either side.
//!
//! ```text
//! values     2 0 3 1 2     the second smallest in rows 1..5, which are 0 3 1 2
//! high bit   1 0 1 0 1     two of those have a 0, so it is one of them: go on in rows 0..2
//! values     0 1 2 3 2
//! low bit    0 1 0 1 0     one of these two has a 0, so it is the other: binary 01
//! ```

use std::ops::Range;

use crate::algorithm::Result;
use crate::algorithm::parallel::threads::Threads;

const WORD_BITS: usize = u64::BITS as usize;

/// A sequence of bits that counts the ones before any position in constant time.
#[derive(Debug)]
pub struct RankedBits {
    /// Each word of bits, and the number of ones before it.
    words: Vec<(u64, u32)>,
}

impl RankedBits {
    pub fn new<T>(items: &[T], bit_of: impl Fn(&T) -> bool) -> Self {
        let word_of =
            |items: &[T]| items.iter().enumerate().fold(0, |word, (bit, item)| word | u64::from(bit_of(item)) << bit);
        // The extra word is for the position at the very end.
        let words = items.chunks(WORD_BITS).map(word_of).chain([0]);
        let with_count = |ones: &mut u32, word: u64| Some((word, std::mem::replace(ones, *ones + word.count_ones())));
        Self { words: words.scan(0, with_count).collect() }
    }

    #[inline(always)]
    pub fn ones_before(&self, position: u32) -> u32 {
        let (word, before) = self.words[position as usize / WORD_BITS];
        before + (word & !(u64::MAX << (position as usize % WORD_BITS))).count_ones()
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.words[..])
    }
}

#[derive(Debug)]
pub struct WaveletMatrix {
    /// For each bit of the values, from the highest down: that bit of every row, and how many of them are 0.
    levels: Vec<(RankedBits, u32)>,
}

impl WaveletMatrix {
    pub fn new(mut values: Vec<u32>, threads: &Threads) -> Result<Self> {
        let bits = values.iter().max().and_then(|max| max.checked_ilog2()).map_or(0, |highest| highest + 1);
        let (mut levels, mut next) = (Vec::new(), vec![0; values.len()]);
        for bit in (0..bits).rev() {
            threads.check()?;
            let level = RankedBits::new(&values, |value| value >> bit & 1 == 1);
            let zeros = values.len() as u32 - level.ones_before(values.len() as u32);
            let (mut next_zero, mut next_one) = (0, zeros as usize);
            for &value in &values {
                let is_one = (value >> bit & 1) as usize;
                next[std::hint::select_unpredictable(is_one == 1, next_one, next_zero)] = value;
                (next_zero, next_one) = (next_zero + 1 - is_one, next_one + is_one);
            }
            std::mem::swap(&mut values, &mut next);
            levels.push((level, zeros));
        }
        Ok(Self { levels })
    }

    /// The value at `position` in the sorted values of all `ranges` together, which have more rows than that. The
    /// ranges may overlap, and are overwritten.
    #[inline(always)]
    pub fn select(&self, ranges: &mut [Range<u32>], mut position: u64) -> u32 {
        let mut value = 0;
        for (level, all_zeros) in &self.levels {
            let ones = |rows: &Range<u32>| level.ones_before(rows.start)..level.ones_before(rows.end);
            let mut zeros = 0;
            for rows in ranges.iter() {
                zeros += (rows.len() - ones(rows).len()) as u64;
            }
            let is_one = position >= zeros;
            position -= zeros * u64::from(is_one);
            value = value << 1 | u32::from(is_one);
            for rows in ranges.iter_mut() {
                let Range { start, end } = ones(rows);
                let (among_ones, among_zeros) =
                    ((all_zeros + start, all_zeros + end), (rows.start - start, rows.end - end));
                (rows.start, rows.end) = std::hint::select_unpredictable(is_one, among_ones, among_zeros);
            }
        }
        value
    }

    pub fn memory_size(&self) -> usize {
        self.levels.iter().map(|(level, _)| level.memory_size()).sum()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn selects_as_sorting_does() {
        let mut rng = StdRng::seed_from_u64(1);
        for (rows, distinct) in [(1, 1), (64, 2), (200, 7), (300, 100_000)] {
            let values = Vec::from_iter((0..rows).map(|_| rng.random_range(0..distinct)));
            let matrix = WaveletMatrix::new(values.clone(), &Threads::new(1)).unwrap();
            for _ in 0..50 {
                let ranges =
                    [(); 2].map(|()| rng.random_range(0..rows)).map(|start| start..rng.random_range(start..=rows));
                let mut sorted = Vec::from_iter(ranges.iter().cloned().flatten().map(|row| values[row as usize]));
                sorted.sort_unstable();
                let selected = (0..sorted.len() as u64).map(|position| matrix.select(&mut ranges.clone(), position));
                assert_eq!(Vec::from_iter(selected), sorted);
            }
        }
    }
}
