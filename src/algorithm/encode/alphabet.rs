//! Packs the first bytes of a text into one number, with a digit for each byte that occurs.
//!
//! Hex or decimal digits use few of a byte's values. As raw bytes, their numbers would lie in clumps, and tell fewer texts apart.

use crate::algorithm::Key;

const MAX_HEAD_BYTES: usize = 16;

/// Whether each byte occurs.
pub type Seen = [bool; 256];

#[derive(Debug)]
pub struct Alphabet {
    seen: Seen,
    /// For each byte, how many of those that occur are at most as large. The digit 0 is for the end of a text.
    digits: [u16; 256],
    /// What a digit counts at each place.
    weights: Vec<Key>,
}

impl Alphabet {
    /// The bytes that may go into the heads of `texts`.
    pub fn bytes_of<'a>(texts: impl Iterator<Item = &'a [u8]>) -> Seen {
        let mut seen = [false; 256];
        texts.for_each(|text| text.iter().take(MAX_HEAD_BYTES).for_each(|&byte| seen[usize::from(byte)] = true));
        seen
    }

    pub fn new(parts: &[Seen]) -> Self {
        let (seen, mut count): (Seen, u16) = (std::array::from_fn(|byte| parts.iter().any(|part| part[byte])), 0);
        let digits = seen.map(|occurs| {
            count += u16::from(occurs);
            count
        });
        let powers = std::iter::successors(Some(1), |power: &Key| power.checked_mul(Key::from(count) + 1));
        let mut weights = Vec::from_iter(powers.take(MAX_HEAD_BYTES + 1));
        weights.pop();
        weights.reverse();
        Self { seen, digits, weights }
    }

    pub fn head_bytes(&self) -> usize {
        self.weights.len()
    }

    /// Whether all bytes of the head of `text` occur. Only then do equal heads mean equal bytes.
    pub fn spells(&self, text: &[u8]) -> bool {
        text.iter().take(self.head_bytes()).all(|&byte| self.seen[usize::from(byte)])
    }

    /// A number from 0 up, which is never less for a later text.
    #[inline]
    pub fn head(&self, text: &[u8]) -> Key {
        let mut head = 0;
        for (&byte, weight) in text.iter().zip(&self.weights) {
            head += Key::from(self.digits[usize::from(byte)]) * weight;
            if !self.seen[usize::from(byte)] {
                return head + weight - 1;
            }
        }
        head
    }
}
