//! Packs the first bytes of a text into one number, with a digit for each byte that occurs.
//!
//! Hex or decimal digits use few of a byte's values. As raw bytes, their numbers would lie in clumps, and tell fewer texts apart.

use std::iter::successors;

use crate::algorithm::Key;

const MAX_HEAD_BYTES: usize = 16;

/// Whether each byte occurs.
pub type Seen = [bool; 256];

#[derive(Debug)]
pub struct Alphabet {
    /// For each place of a head, what each byte adds there. The digit 0 is for the end of a text.
    ///
    /// A byte that does not occur ends the head, after all that go on with a lesser byte. Its amount is inverted, so negative.
    amounts: Vec<[Key; 256]>,
}

impl Alphabet {
    /// Adds the bytes that may go into the head of `text`.
    #[inline]
    pub fn note(seen: &mut Seen, text: &[u8]) {
        text[..text.len().min(MAX_HEAD_BYTES)].iter().for_each(|&byte| seen[usize::from(byte)] = true);
    }

    pub fn new(seen: &Seen) -> Self {
        let radix = 1 + seen.iter().filter(|&&occurs| occurs).count() as Key;
        let mut weights =
            Vec::from_iter(successors(Some(1), |power| radix.checked_mul(*power)).take(MAX_HEAD_BYTES + 1));
        weights.pop();
        let amounts = |weight: Key| {
            let mut digit = 0;
            seen.map(|occurs| {
                digit += Key::from(occurs);
                if occurs { digit * weight } else { !((digit + 1) * weight - 1) }
            })
        };
        Self { amounts: weights.into_iter().rev().map(amounts).collect() }
    }

    /// A number from 0 to below `Key::MAX`, which is never less for a later text.
    #[inline]
    pub fn head(&self, text: &[u8]) -> Key {
        let mut head = 0;
        for (&byte, amounts) in text.iter().zip(&self.amounts) {
            match amounts[usize::from(byte)] {
                inverted @ ..0 => return head + !inverted,
                amount => head += amount,
            }
        }
        head
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.amounts[..])
    }
}
