//! Prefix sums, which aggregate any range of rows in constant time where subtraction is exact.
//!
//! That holds for counts, for integers that wrap around and for XOR, but not for floats.
//!
//! ```text
//! values         3  1  4  1
//! sums before    0  3  4  8  9        range 1..3 = 8 - 3
//! ```

use crate::algorithm::Result;
use crate::algorithm::parallel::threads::Threads;

use super::segment_tree::Monoid;

/// Each block starts from zero, so that threads can fill them at once.
const BLOCK_ROWS: usize = 1 << 16;

pub struct PrefixSums<T> {
    /// For each block, the sum of all earlier ones, and the sum before each of its rows and after the last.
    blocks: Vec<(T, Vec<T>)>,
}

impl<T: Monoid> PrefixSums<T> {
    pub fn new(rows: usize, value_of: &(impl Fn(usize) -> T + Sync), threads: &Threads) -> Result<Self> {
        let of_block = |start: usize| {
            let (rows, mut sum) = (start..rows.min(start + BLOCK_ROWS), T::IDENTITY);
            let mut sums = Vec::with_capacity(rows.len() + 1);
            sums.push(sum);
            sums.extend(rows.map(move |row| {
                sum = sum.combine(value_of(row));
                sum
            }));
            sums
        };
        let (mut blocks, mut earlier) = (Vec::new(), T::IDENTITY);
        for sums in threads.map(Vec::from_iter((0..=rows).step_by(BLOCK_ROWS)), of_block)? {
            let total = earlier.combine(sums[sums.len() - 1]);
            blocks.push((std::mem::replace(&mut earlier, total), sums));
        }
        Ok(Self { blocks })
    }

    /// The sum of the rows `0..row`.
    #[inline(always)]
    pub fn before(&self, row: usize) -> T {
        let (earlier, sums) = &self.blocks[row / BLOCK_ROWS];
        earlier.combine(sums[row % BLOCK_ROWS])
    }

    /// Those of all rows as one slice, if they are few.
    pub fn as_slice(&self) -> Option<&[T]> {
        if let [(_, only)] = &self.blocks[..] { Some(only) } else { None }
    }

    pub fn memory_size(&self) -> usize {
        self.blocks.iter().map(|(_, sums)| size_of_val(&sums[..])).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prefix_is_the_sum_of_its_rows() {
        for rows in [0, 1, BLOCK_ROWS, 2 * BLOCK_ROWS + 5] {
            let sums = PrefixSums::new(rows, &|row| row as u64 + 1, &Threads::new(2)).unwrap();
            assert!((0..=rows).all(|row| sums.before(row) == (row * (row + 1) / 2) as u64));
        }
    }
}
