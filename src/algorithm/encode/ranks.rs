//! Keys for wide values (strings, large decimals): their rank among the reference values.

use std::cmp::Ordering;
use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use arrow::row::{RowConverter, Rows, SortField};

use crate::algorithm::cut::sort::{equal_key_ranges, sort_segments};
use crate::algorithm::filter::directory::Directory;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// A batch, and a row of it.
type Place = (u32, u32);

/// The distinct reference values in order, as bytes that compare like the values.
///
/// The `i`-th of them has key `2i + 1`; the even keys are the gaps between them.
#[derive(Debug)]
pub struct Ranks {
    converter: RowConverter,
    batches: Vec<Rows>,
    distinct: Vec<Place>,
    /// The bytes that all reference values start with, and that so tell none apart.
    common_prefix: Vec<u8>,
    /// The eight bytes after the common prefix, which settle most searches.
    heads: Directory,
}

impl Ranks {
    /// While they are made, beside the bytes of the values.
    pub const BYTES_PER_ROW: usize = 3 * (size_of::<Key>() + size_of::<Place>());

    /// `reference` holds at least one array.
    pub fn new(reference: &[ArrayRef], threads: &Threads) -> Result<Self> {
        let converter = RowConverter::new(vec![SortField::new(reference[0].data_type().clone())])?;
        let batches = threads.try_map(reference, |array| converter.convert_columns(std::slice::from_ref(array)))?;
        let bytes = |place: Place| value_at(&batches, place);

        let places = threads.map(reference.iter().zip(0..), |(array, batch)| -> Vec<Place> {
            match array.nulls() {
                Some(nulls) => nulls.valid_indices().map(|row| (batch, row as u32)).collect(),
                None => (0..array.len() as u32).map(|row| (batch, row)).collect(),
            }
        });
        let mut places = places?.concat();
        let first = places.first().copied().map_or(&[][..], bytes);
        let shared = |&place: &Place| first.iter().zip(bytes(place)).take_while(|(a, b)| a == b).count();
        let lengths = threads.map(places.chunks(JOB_ROWS), |part| part.iter().map(shared).min())?;
        let common_prefix = first[..lengths.into_iter().flatten().min().unwrap_or(0)].to_vec();

        let keys = sort_by_bytes(&mut places, common_prefix.len(), bytes, threads)?;
        let is_new = |&at: &usize| at == 0 || keys[at - 1] != keys[at] || bytes(places[at - 1]) != bytes(places[at]);
        let mut distinct: Vec<Place> = (0..places.len()).filter(is_new).map(|at| places[at]).collect();
        distinct.shrink_to_fit();
        let heads = distinct.iter().map(|&place| head(bytes(place), common_prefix.len())).collect();
        let heads = Directory::new(heads, &[0, distinct.len() as u32], threads)?;
        Ok(Self { converter, batches, distinct, common_prefix, heads })
    }

    pub fn encode(&self, values: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        let rows = self.converter.convert_columns(std::slice::from_ref(values))?;
        Ok(rows.iter().map(|row| self.key(row.data())).collect())
    }

    pub fn memory_size(&self) -> usize {
        let values: usize = self.batches.iter().map(Rows::size).sum();
        values + size_of_val(&self.distinct[..]) + self.heads.memory_size()
    }

    fn key(&self, value: &[u8]) -> Key {
        let skipped = self.common_prefix.len();
        let same_head = match value[..skipped.min(value.len())].cmp(&self.common_prefix) {
            Ordering::Less => 0..0,
            Ordering::Greater => self.distinct.len()..self.distinct.len(),
            Ordering::Equal => {
                let head = head(value, skipped);
                let position = |cap| self.heads.locate(0, cap) as usize;
                head.checked_sub(1).map_or(0, position)..position(head)
            }
        };
        let first = same_head.start;
        match self.distinct[same_head].binary_search_by(|&place| value_at(&self.batches, place).cmp(value)) {
            Ok(rank) => 2 * (first + rank) as Key + 1,
            Err(gap) => 2 * (first + gap) as Key,
        }
    }
}

fn value_at(batches: &[Rows], (batch, row): Place) -> &[u8] {
    batches[batch as usize].row(row as usize).data()
}

/// Eight bytes from `offset` as a key. Padding is safe: no encoded value is a prefix of another.
fn head(value: &[u8], offset: usize) -> Key {
    let rest = value.get(offset..).unwrap_or_default();
    let bytes = rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; 8];
        padded[..rest.len()].copy_from_slice(rest);
        padded
    });
    Key::from_be_bytes(bytes) ^ Key::MIN
}

/// Sorts eight bytes at a time, going on only where different values still tie. Returns keys that equal values share.
fn sort_by_bytes<'a>(
    places: &mut [Place],
    mut offset: usize,
    bytes: impl Fn(Place) -> &'a [u8] + Sync,
    threads: &Threads,
) -> Result<Vec<Key>> {
    let mut keys = vec![0; places.len()];
    let mut ties: Vec<Range<usize>> = std::iter::once(0..places.len()).collect();
    while !ties.is_empty() {
        sort_segments(&mut keys, places, &ties, |place| head(bytes(place), offset), threads)?;
        ties = ties
            .into_iter()
            .flat_map(|tie| equal_key_ranges(&keys, tie))
            .filter(|tie| places[tie.clone()].windows(2).any(|pair| bytes(pair[0]) != bytes(pair[1])))
            .collect();
        offset += size_of::<Key>();
    }
    Ok(keys)
}
