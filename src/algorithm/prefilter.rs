//! Drops the rows that cannot match any row of the other side, judging by that side's min and max.
//!
//! This is step 1 of the Prefap paper, and works as a zone map does. Each side has a bounding box: the min and max of
//! each key column. The inequalities turn it into the box that matching rows of the other side must lie in, and one
//! vectorized pass selects the rows inside that.
//!
//! ```text
//! condition             l.a < r.b
//! bounding box of l     a in 3..=8
//! matching box for r    b in 4..=MAX
//! r.b                   2  9  3  4  NULL
//! selection             0  1  0  1  0
//! ```

use super::Key;
use super::keys::batch::BatchKeys;
use super::keys::inequality::Inequality;
use super::keys::range::KeyRange;
use super::parallel::simd::{LANES, Mask, first_lanes, lanes_where, spread, vectorized};

/// A range of keys for each key column of one side.
#[derive(Debug, Clone)]
pub struct BoundingBox(pub Vec<KeyRange>);

impl BoundingBox {
    pub fn empty(columns: usize) -> Self {
        Self(vec![KeyRange::EMPTY; columns])
    }

    pub fn full(columns: usize) -> Self {
        Self(vec![KeyRange::FULL; columns])
    }

    /// The min and max of the rows that have no NULL key.
    pub fn of(batch: &BatchKeys) -> Self {
        Self(batch.columns.iter().map(|keys| KeyRange::of_valid(keys, batch.nulls.as_ref())).collect())
    }

    pub fn union(mut self, other: &Self) -> Self {
        for (range, other) in self.0.iter_mut().zip(&other.0) {
            *range = range.union(*other);
        }
        self
    }

    /// The box that a probe's keys must lie in to match any row of this box, which is the indexed side's.
    pub fn matching_box(&self, inequalities: &[Inequality], probing_columns: usize) -> Self {
        let mut matching = Self::full(probing_columns);
        for inequality in inequalities {
            let range = &mut matching.0[inequality.probing];
            *range = range.intersection(inequality.matching_range(self.0[inequality.indexed]));
        }
        matching
    }

    /// Whether the two boxes overlap in every column.
    pub fn intersects(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(a, b)| !a.intersection(*b).is_empty())
    }
}

/// A subset of the rows of a batch, as a bitmap in masks of `LANES` rows.
#[derive(Debug, Clone)]
pub struct Selection {
    masks: Vec<Mask>,
}

impl Selection {
    pub fn all(rows: usize) -> Self {
        let mut masks = vec![Mask::MAX; rows / LANES];
        masks.extend(Some(first_lanes(rows % LANES)).filter(|&mask| mask != 0));
        Self { masks }
    }

    pub fn none(rows: usize) -> Self {
        Self { masks: vec![0; rows.div_ceil(LANES)] }
    }

    /// The rows of `batch` whose keys are not NULL and all lie within `bounding_box`.
    pub fn within(batch: &BatchKeys, bounding_box: &BoundingBox) -> Self {
        let mut selection = Self::all(batch.rows);
        if let Some(nulls) = &batch.nulls {
            let words = nulls.inner().bit_chunks();
            let valid = words.iter_padded().flat_map(|word| [0, 16, 32, 48].map(|shift| (word >> shift) as Mask));
            selection.masks.iter_mut().zip(valid).for_each(|(mask, valid)| *mask &= valid);
        }
        for (keys, &range) in batch.columns.iter().zip(&bounding_box.0) {
            selection.retain(keys, range);
        }
        selection
    }

    /// Keeps the rows whose key lies in `range`.
    pub fn retain(&mut self, keys: &[Key], range: KeyRange) {
        if range.is_empty() {
            self.masks.fill(0);
        } else if range != KeyRange::FULL {
            retain_range(&mut self.masks, keys, range);
        }
    }

    /// Drops the rows whose flag is set.
    pub fn remove(&mut self, flags: &[bool]) {
        for (mask, flags) in self.masks.iter_mut().zip(flags.chunks(LANES)) {
            *mask &= !flags.iter().rev().fold(0, |bits, &flag| bits << 1 | Mask::from(flag));
        }
    }

    /// Adds the rows of `other`.
    pub fn add(&mut self, other: &Self) {
        self.masks.iter_mut().zip(&other.masks).for_each(|(mask, other)| *mask |= other);
    }

    /// The selection for a new batch that consists of the given `rows`, as `BatchKeys::take` makes one.
    pub fn take(&self, rows: &[u32]) -> Self {
        let has = |row: &u32| self.masks[*row as usize / LANES] >> (*row as usize % LANES) & 1;
        Self {
            masks: rows.chunks(LANES).map(|rows| rows.iter().rev().fold(0, |mask, row| mask << 1 | has(row))).collect(),
        }
    }

    /// Sets the flag of each selected row, and leaves the other flags as they are.
    pub fn write_flags(&self, flags: &mut [bool]) {
        write_flags(&self.masks, flags);
    }

    pub fn masks(&self) -> &[Mask] {
        &self.masks
    }

    pub fn count(&self) -> usize {
        count_rows(&self.masks)
    }

    /// The selected rows, in ascending order.
    pub fn rows(&self) -> Vec<u32> {
        list_rows(&self.masks, self.count())
    }
}

vectorized! {
    fn retain_range(masks: &mut [Mask], keys: &[Key], range: KeyRange) {
        // Keys below the range wrap around to large offsets, so one comparison checks both ends.
        let width = range.max.abs_diff(range.min);
        let inside = |key: Key| key.wrapping_sub(range.min) as u64 <= width;
        let (vectors, rest) = keys.as_chunks::<LANES>();
        for (mask, lanes) in masks.iter_mut().zip(vectors) {
            *mask &= lanes_where(lanes, inside);
        }
        if let Some(mask) = masks.get_mut(vectors.len()) {
            let mut lanes = [0; LANES];
            lanes[..rest.len()].copy_from_slice(rest);
            *mask &= lanes_where(&lanes, inside);
        }
    }
}

vectorized! {
    fn count_rows(masks: &[Mask]) -> usize {
        let mut count = 0;
        for mask in masks {
            count += mask.count_ones();
        }
        count as usize
    }
}

vectorized! {
    fn list_rows(masks: &[Mask], count: usize) -> Vec<u32> {
        let mut rows = vec![0; count + LANES];
        let mut found = 0;
        for (vector, &mask) in masks.iter().enumerate() {
            if let Some(out) = rows[found..].first_chunk_mut().filter(|_| found < count) {
                found += spread(mask, (vector * LANES) as u32, out);
            }
        }
        rows.truncate(count);
        rows
    }
}

vectorized! {
    fn write_flags(masks: &[Mask], flags: &mut [bool]) {
        let unpack = |mask: Mask| -> [bool; LANES] { std::array::from_fn(|lane| mask & 1 << lane != 0) };
        let (whole, rest) = flags.as_chunks_mut::<LANES>();
        for (flags, &mask) in whole.iter_mut().zip(masks) {
            flags.iter_mut().zip(unpack(mask)).for_each(|(flag, is_selected)| *flag |= is_selected);
        }
        if let Some(&mask) = masks.get(whole.len()) {
            rest.iter_mut().zip(unpack(mask)).for_each(|(flag, is_selected)| *flag |= is_selected);
        }
    }
}
