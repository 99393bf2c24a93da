//! Tells in one vectorized pass whether keys are sorted.

use crate::algorithm::Key;
use crate::algorithm::parallel::simd::vectorized;

/// This many keys are compared before the pass looks whether it can stop.
const STRIDE: usize = 512;

/// The order of keys that only rise or only fall.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KeyOrder {
    pub descending: bool,
    /// Whether two keys are equal.
    pub has_ties: bool,
}

impl KeyOrder {
    /// `None` if `keys` are in neither order. Keys that are all equal count as ascending.
    pub fn of(keys: &[Key]) -> Option<Self> {
        let descending = keys.first() > keys.last();
        let (later, mut has_ties) = (keys.get(1..).unwrap_or_default(), false);
        let (lower, higher) = if descending { (later, keys) } else { (keys, later) };
        // Unsorted keys mostly show it at once.
        if lower.iter().zip(higher).take(4).any(|(lower, higher)| lower > higher) {
            return None;
        }
        for (lower, higher) in lower.chunks(STRIDE).zip(higher.chunks(STRIDE)) {
            let (is_unsorted, has_tie) = compare(lower, higher);
            if is_unsorted {
                return None;
            }
            has_ties |= has_tie;
        }
        Some(Self { descending, has_ties })
    }
}

vectorized! {
    // Whether any of `lower` is above its counterpart in `higher`, and whether any is equal to it.
    fn compare(lower: &[Key], higher: &[Key]) -> (bool, bool) {
        let (mut above, mut equal) = (0, 0);
        for (lower, higher) in lower.iter().zip(higher) {
            above |= -Key::from(lower > higher);
            equal |= -Key::from(lower == higher);
        }
        (above != 0, equal != 0)
    }
}
