//! Keys for wide values (strings, large decimals): their rank among the reference values.

use std::cmp::Ordering;
use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use arrow::row::{RowConverter, Rows, SortField};

use crate::algorithm::directory::Directory;
use crate::algorithm::partition::{self, Entry};
use crate::algorithm::workers::Workers;
use crate::algorithm::{Key, Result};

/// The distinct reference values in order, as bytes that compare like the values.
///
/// The `i`-th of them has key `2i + 1`; the even keys are the gaps between them.
#[derive(Debug)]
pub struct RankTable {
    converter: RowConverter,
    blocks: Vec<Rows>,
    distinct: Vec<Entry>,
    /// The bytes that all reference values start with, and that so tell none apart.
    common_prefix: Vec<u8>,
    /// The eight bytes after the common prefix, which settle most searches.
    heads: Directory,
}

impl RankTable {
    /// `reference` holds at least one array.
    pub fn new(reference: &[ArrayRef], workers: &Workers) -> Result<Self> {
        let converter = RowConverter::new(vec![SortField::new(reference[0].data_type().clone())])?;
        let blocks = workers.try_map(reference, |array| converter.convert_columns(std::slice::from_ref(array)))?;
        let bytes = |entry: &Entry| value_at(&blocks, entry);

        let valid_rows = workers.map(reference, |array| match array.nulls() {
            Some(nulls) => nulls.valid_indices().map(|row| row as u32).collect(),
            None => (0..array.len() as u32).collect(),
        })?;
        let mut entries = partition::entries(&valid_rows, |_, _| 0, workers)?;
        let first = entries.first().map_or(&[][..], bytes);
        let shared = |entry: &Entry| first.iter().zip(bytes(entry)).take_while(|(a, b)| a == b).count();
        let lengths = workers.map(entries.chunks(1 << 15), |part| part.iter().map(shared).min())?;
        let common_prefix = first[..lengths.into_iter().flatten().min().unwrap_or(0)].to_vec();

        sort_by_bytes(&mut entries, common_prefix.len(), bytes, workers)?;
        entries.dedup_by(|a, b| a.key == b.key && bytes(a) == bytes(b));
        entries.shrink_to_fit();
        let heads = entries.iter().map(|entry| head(bytes(entry), common_prefix.len())).collect();
        let heads = Directory::new(heads, &[0, entries.len() as u32], workers)?;
        Ok(Self { converter, blocks, distinct: entries, common_prefix, heads })
    }

    pub fn encode(&self, values: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        let rows = self.converter.convert_columns(std::slice::from_ref(values))?;
        Ok(rows.iter().map(|row| self.key(row.data())).collect())
    }

    pub fn memory_size(&self) -> usize {
        let values: usize = self.blocks.iter().map(Rows::size).sum();
        values + size_of_val(&self.distinct[..]) + self.heads.memory_size()
    }

    fn key(&self, value: &[u8]) -> Key {
        let skipped = self.common_prefix.len();
        let same_head = match value[..skipped.min(value.len())].cmp(&self.common_prefix) {
            Ordering::Less => 0..0,
            Ordering::Greater => self.distinct.len()..self.distinct.len(),
            Ordering::Equal => {
                let head = head(value, skipped);
                let position = |bound| self.heads.locate(0, bound) as usize;
                head.checked_sub(1).map_or(0, position)..position(head)
            }
        };
        let first = same_head.start;
        match self.distinct[same_head].binary_search_by(|entry| value_at(&self.blocks, entry).cmp(value)) {
            Ok(rank) => 2 * (first + rank) as Key + 1,
            Err(gap) => 2 * (first + gap) as Key,
        }
    }
}

fn value_at<'a>(blocks: &'a [Rows], entry: &Entry) -> &'a [u8] {
    blocks[entry.block as usize].row(entry.row as usize).data()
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

/// Sorts eight bytes at a time, going on only where different values still tie.
fn sort_by_bytes<'a>(
    entries: &mut [Entry],
    mut offset: usize,
    bytes: impl Fn(&Entry) -> &'a [u8] + Sync,
    workers: &Workers,
) -> Result<()> {
    let mut ties: Vec<Range<usize>> = std::iter::once(0..entries.len()).collect();
    while !ties.is_empty() {
        partition::sort_segments(entries, &ties, |entry| head(bytes(entry), offset), workers)?;
        ties = ties
            .into_iter()
            .flat_map(|tie| partition::equal_key_ranges(entries, tie))
            .filter(|tie| entries[tie.clone()].windows(2).any(|pair| bytes(&pair[0]) != bytes(&pair[1])))
            .collect();
        offset += size_of::<Key>();
    }
    Ok(())
}
