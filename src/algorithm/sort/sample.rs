//! Deterministic pseudo-random sampling, so that a join makes the same choices in every run.

/// Hashes `index` to a pseudo-random number below `limit`.
pub fn pseudo_random_below(index: usize, limit: usize) -> usize {
    let mixed = (index as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let mixed = (mixed ^ mixed >> 29).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    // The high half of the product scales the hash to `0..limit` without a division.
    ((u128::from(mixed) * limit as u128) >> 64) as usize
}

/// Up to `count` distinct positions, as batch and row in ascending order, among batches of the given sizes.
///
/// The positions are scrambled, since even steps would never hit neighbours in sorted data.
pub fn sample_positions(sizes: &[usize], count: usize) -> Vec<(usize, usize)> {
    let total: usize = sizes.iter().sum();
    let mut positions: Vec<usize> = if total <= count {
        (0..total).collect()
    } else {
        (0..count).map(|index| pseudo_random_below(index, total)).collect()
    };
    positions.sort_unstable();
    positions.dedup();

    let (mut batch, mut first) = (0, 0);
    let locate = |position: usize| {
        while position >= first + sizes[batch] {
            first += sizes[batch];
            batch += 1;
        }
        (batch, position - first)
    };
    positions.into_iter().map(locate).collect()
}
