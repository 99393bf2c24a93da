//! Packs the first bytes of a text into one order-preserving number, its *head*.
//!
//! A head is an abbreviated key: if two heads differ, they order their texts. The text is read as a number whose digits
//! are only the bytes that occur in the reference texts. Hex or decimal strings use few of the 256 byte values, so as
//! raw bytes their numbers would lie in clumps, and fewer of their bytes would fit in 64 bits.
//!
//! If only `a` and `c` occur, the radix is 3: 0 is the end of the text, `a` is 1 and `c` is 2. With three places, where
//! a real head has as many as fit, up to 16:
//!
//! ```text
//! text     digits   head
//! "a"      1 0 0     9
//! "ac"     1 2 0    15
//! "b"      1 2 2    17      b does not occur, so it gets the greatest head below those that start with c
//! "c"      2 0 0    18
//! "ca"     2 1 0    21
//! ```

use std::iter::successors;
use std::sync::OnceLock;

use crate::algorithm::Key;

const MAX_HEAD_BYTES: usize = 16;
/// The table has this many products for each place, so fewer texts are packed sooner than it is filled.
const TABLE_TEXTS: usize = 256;

/// For each byte value, whether it occurs.
pub type Seen = [bool; 256];

/// The bytes that occur in the reference texts, numbered as the digits of a head.
#[derive(Debug)]
pub struct Alphabet {
    /// The digit of each byte, from 1 up, as 0 stands for the end of a text. A byte that does not occur has the
    /// bitwise NOT of the last digit before it, which is negative.
    digits: Box<[i16; 256]>,
    /// The power of the radix for each place of a head, greatest first.
    weights: Vec<Key>,
    /// `digit * weight` for each place and byte. It takes up to 32 KB, so it is filled only when many texts come.
    table: OnceLock<Vec<[Key; 256]>>,
}

impl Alphabet {
    /// Records in `seen` the bytes that may go into the head of `text`.
    #[inline]
    pub fn note(seen: &mut Seen, text: &[u8]) {
        text[..text.len().min(MAX_HEAD_BYTES)].iter().for_each(|&byte| seen[usize::from(byte)] = true);
    }

    pub fn new(seen: &Seen) -> Self {
        let mut digit = 0;
        let digits = Box::new(seen.map(|occurs| {
            digit += i16::from(occurs);
            if occurs { digit } else { !digit }
        }));
        let radix = 1 + Key::from(digit);
        let mut weights =
            Vec::from_iter(successors(Some(1), |power| radix.checked_mul(*power)).take(MAX_HEAD_BYTES + 1));
        // The greatest power only proves that every head fits in a key, and is the weight of no place.
        weights.pop();
        weights.reverse();
        Self { digits, weights, table: OnceLock::new() }
    }

    /// The function from a text to its head, for a caller that is about to pack `texts` texts.
    ///
    /// A head is in `0..Key::MAX`, and a text that sorts later never has a smaller one.
    #[inline]
    pub fn packer(&self, texts: usize) -> impl Fn(&[u8]) -> Key {
        let products = |&weight: &Key| self.digits.map(|digit| Key::from(digit) * weight);
        let table =
            (texts >= TABLE_TEXTS).then(|| &self.table.get_or_init(|| self.weights.iter().map(products).collect())[..]);
        move |text| {
            let bytes = text.iter().map(|&byte| usize::from(byte));
            match table {
                Some(table) => add_up(bytes.zip(table).map(|(byte, products)| products[byte])),
                None => add_up(bytes.zip(&self.weights).map(|(byte, weight)| Key::from(self.digits[byte]) * weight)),
            }
        }
    }

    /// Counts the table even before it is filled, since any later batch may fill it.
    pub fn memory_size(&self) -> usize {
        self.weights.len() * size_of::<[Key; 256]>()
    }
}

/// Adds up `digit * weight` over the places of a head.
///
/// A byte that does not occur ends the head, at the greatest number that goes on with a lesser byte. Its product is
/// `-(last digit + 1) * weight`, whose bitwise NOT is just what has to be added for that.
#[inline(always)]
fn add_up(products: impl Iterator<Item = Key>) -> Key {
    let mut head = 0;
    for product in products {
        match product {
            ..0 => return head + !product,
            _ => head += product,
        }
    }
    head
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heads_are_the_same_with_and_without_the_table() {
        let mut seen = [false; 256];
        Alphabet::note(&mut seen, b"ac");
        let (alphabet, third) = (Alphabet::new(&seen), Key::pow(3, 13));
        let texts = ["", "A", "a", "ab", "ac", "b", "c", "ca", "z"].map(str::as_bytes);
        let expected = [
            0,
            9 * third - 1,
            9 * third,
            15 * third - 1,
            15 * third,
            18 * third - 1,
            18 * third,
            21 * third,
            27 * third - 1,
        ];
        assert_eq!(texts.map(alphabet.packer(TABLE_TEXTS - 1)), expected);
        assert!(alphabet.table.get().is_none());
        assert_eq!(texts.map(alphabet.packer(TABLE_TEXTS)), expected);
        assert!(alphabet.table.get().is_some());
    }
}
