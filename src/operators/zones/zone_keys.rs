//! Summarizes rows by their min and max, so that it is quick to tell whether two sets of rows may match.
//!
//! Each *limit* is an inequality that all matches satisfy, written as `inner sort key <= outer upper bound`. An equality
//! gives two. The *extent* of some inner rows is their least sort key for each limit, and that of outer rows is their
//! greatest upper bound. With `s` as the inner side, and `!` for the bitwise NOT that reverses an order:
//!
//! ```text
//! ON s.t BETWEEN r.t - 5 AND r.t       s.t <= r.t     !s.t <= !(r.t - 5)
//!
//! s.t in 10..=20                       10             !20
//! r.t in 23..=40                       40             !18         may match: 10 <= 40 and !20 <= !18
//! ```
//!
//! These keys depend on no other rows, and are approximate: a string has only its first eight bytes. So every limit
//! counts as "or equal".

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};

use crate::algorithm::Key;
use crate::algorithm::encode::narrow;
use crate::algorithm::encode::types::value_type;
use crate::algorithm::keys::inequality::{Axis, Inequality};
use crate::algorithm::keys::key_order::KeyOrder;
use crate::algorithm::keys::range::KeyRange;
use crate::condition::decomposed::Condition;
use crate::condition::key_expr::{KeyExpr, evaluate_keys};
use crate::side::{Side, Sides};

/// This many batches are sampled to see whether each covers only a small part of a key's range.
const SAMPLED_BATCHES: usize = 8;
/// A batch's range is judged by this many of its rows, without the least and the greatest, which may be late.
const SAMPLED_ROWS: usize = 16;

#[derive(Debug, Clone)]
pub struct ZoneKeys {
    /// Which side of the condition is the inner one.
    pub inner: Side,
    pub keys: Sides<Vec<KeyExpr>>,
    /// They refer to `keys`, with the inner side as the indexed one.
    pub limits: Vec<Inequality>,
    /// Whether the join wants the next rows after each outer row. It then best goes from the end to the start.
    looks_ahead: bool,
}

/// The keys of one operand on a batch.
#[derive(Debug, Clone)]
pub struct ZoneColumn {
    pub keys: ScalarBuffer<Key>,
    pub nulls: Option<NullBuffer>,
    /// `None` if the keys are unsorted, or some are NULL.
    pub order: Option<KeyOrder>,
}

/// One key for each limit. Inner rows may match outer ones if none of their keys is greater.
pub type Extent = Vec<Key>;

pub fn may_match(inner: &Extent, outer: &Extent) -> bool {
    inner.iter().zip(outer).all(|(sort_key, upper_bound)| sort_key <= upper_bound)
}

/// Makes the `extent` of some outer rows cover those of `other` too.
pub fn widen(extent: &mut Extent, other: &Extent) {
    extent.iter_mut().zip(other).for_each(|(upper_bound, other)| *upper_bound = (*upper_bound).max(*other));
}

impl ZoneKeys {
    /// All limits of `condition` whose type has such keys. `left` is the schema of its left side.
    pub fn new(condition: &Condition, inner: Side, left: &Schema) -> Self {
        let mut zone_keys = Self { inner, keys: Sides::default(), limits: Vec::new(), looks_ahead: false };
        let common = &condition.common;
        let inequalities = common.inequalities.iter().map(|inequality| {
            let (left, right) = (&common.keys.left[inequality.indexed], &common.keys.right[inequality.probing]);
            (Sides { left: left.clone(), right: right.clone() }, inequality.descending)
        });
        let equalities = condition.equalities.left.iter().zip(&condition.equalities.right);
        let equalities = equalities.filter(|_| !condition.nulls_match).flat_map(|(left, right)| {
            [false, true]
                .map(|descending| (Sides { left: KeyExpr::plain(left), right: KeyExpr::plain(right) }, descending))
        });
        for (keys, descending) in inequalities.chain(equalities) {
            let has_flags = keys.left.always.is_some() || keys.right.always.is_some();
            if !has_flags && keys.left.data_type(left).is_ok_and(|data_type| has_zone_keys(&data_type)) {
                zone_keys.add(&keys, descending == (inner == Side::Left));
            }
        }
        zone_keys
    }

    fn add(&mut self, operands: &Sides<KeyExpr>, descending: bool) {
        let [indexed, probing] = [self.inner, self.inner.other()].map(|side| {
            let keys = &mut self.keys[side];
            keys.iter().position(|known| *known == operands[side]).unwrap_or_else(|| {
                keys.push(operands[side].clone());
                keys.len() - 1
            })
        });
        self.limits.push(Inequality { indexed, probing, descending, strict: false });
    }

    /// Adds the opposite of the first limit as the second one, for a join that looks for the nearest rows before it.
    pub fn close_band(&mut self) {
        self.limits.insert(1, Inequality { descending: !self.limits[0].descending, ..self.limits[0] });
        self.looks_ahead = self.limits[0].descending;
    }

    /// Puts outer `batches`, none of which is empty, in about the order of [`Self::place`].
    pub fn sort_batches(&self, batches: &mut [RecordBatch]) {
        batches.sort_by_cached_key(|batch| {
            let columns = self.columns(self.inner.other(), &batch.slice(batch.num_rows() / 2, 1));
            columns.map(|columns| self.place(|column| columns[column].keys[0]))
        });
    }

    /// Keys that order outer rows so that neighbours have much the same matches, given their key in each column.
    pub fn place(&self, key_of: impl Fn(usize) -> Key) -> Vec<Key> {
        let axes = self.locality();
        axes.map(|axis| axis.sort_key(key_of(axis.column))).collect()
    }

    /// The outer columns of that order. The equalities come last among the keys, and are the more significant.
    pub fn locality(&self) -> impl Iterator<Item = Axis> {
        let axis = |column| Axis { column, descending: column == 0 && self.looks_ahead };
        (0..self.keys[self.inner.other()].len()).rev().map(axis)
    }

    /// The position among the keys of `side` of its operand in `limit`.
    pub fn column_of(&self, side: Side, limit: Inequality) -> usize {
        if side == self.inner { limit.indexed } else { limit.probing }
    }

    /// A copy with only the limits that `is_kept` accepts.
    pub fn retaining(&self, is_kept: impl Fn(Inequality) -> bool) -> Self {
        let mut kept = Self { keys: Sides::default(), limits: Vec::new(), ..*self };
        for &limit in self.limits.iter().filter(|&&limit| is_kept(limit)) {
            kept.add(&Sides::from_fn(|side| self.keys[side][self.column_of(side, limit)].clone()), limit.descending);
        }
        kept
    }

    /// Whether the inner rows are limited both from above and from below.
    pub fn is_two_sided(&self) -> bool {
        self.limits.iter().any(|limit| limit.descending) && self.limits.iter().any(|limit| !limit.descending)
    }

    /// A copy with only the limits in whose inner key the `batches` are clustered, judging by a sample.
    pub fn clustered_in(&self, batches: &[RecordBatch]) -> Self {
        let sampled = batches.iter().step_by(batches.len().div_ceil(SAMPLED_BATCHES).max(1));
        let sampled = Vec::from_iter(sampled.filter_map(|batch| self.columns(self.inner, batch)));
        self.retaining(|limit| {
            are_clustered(&Vec::from_iter(sampled.iter().map(|columns| columns[limit.indexed].typical_range())))
        })
    }

    /// The keys of a batch of `side`. `None` if some row may match anything, as one does that overflows.
    pub fn columns(&self, side: Side, batch: &RecordBatch) -> Option<Vec<ZoneColumn>> {
        let columns = evaluate_keys(&self.keys[side], side, batch).ok()?;
        columns.iter().map(|column| ZoneColumn::new(&column.values).filter(|_| column.always.is_none())).collect()
    }

    /// The extent of rows of `side` that have these `columns`.
    pub fn extent(&self, side: Side, columns: Option<&[ZoneColumn]>) -> Extent {
        let ranges = columns.map(|columns| Vec::from_iter(columns.iter().map(ZoneColumn::range)));
        self.extent_of_ranges(side, |column| ranges.as_ref().map_or(KeyRange::FULL, |ranges| ranges[column]))
    }

    /// The extent of rows of `side`, given the range of each of their keys.
    pub fn extent_of_ranges(&self, side: Side, range_of: impl Fn(usize) -> KeyRange) -> Extent {
        let end = |&limit: &Inequality| {
            let KeyRange { min, max } = range_of(self.column_of(side, limit));
            limit.sort_key(if limit.descending == (side == self.inner) { max } else { min })
        };
        self.limits.iter().map(end).collect()
    }

    /// The part of some inner `rows` that may match `outer` rows, as far as their `columns` are sorted.
    pub fn trimmed(&self, columns: &[ZoneColumn], rows: usize, outer: &Extent) -> std::ops::Range<usize> {
        let (mut start, mut end) = (0, rows);
        for (limit, &upper_bound) in self.limits.iter().zip(outer) {
            let ZoneColumn { keys, order: Some(order), .. } = &columns[limit.indexed] else { continue };
            match order.descending == limit.descending {
                true => end = end.min(keys.partition_point(|&key| limit.sort_key(key) <= upper_bound)),
                false => start = start.max(keys.partition_point(|&key| limit.sort_key(key) > upper_bound)),
            }
        }
        start..end.max(start)
    }
}

/// Whether a good share of the pairs of `ranges` do not overlap.
pub fn are_clustered(ranges: &[KeyRange]) -> bool {
    let ranges = Vec::from_iter(ranges.iter().filter(|range| !range.is_empty()));
    let apart = ranges.iter().flat_map(|a| ranges.iter().filter(|b| a.max < b.min)).count();
    apart > 0 && 8 * apart >= ranges.len() * (ranges.len() - 1)
}

fn has_zone_keys(data_type: &DataType) -> bool {
    let data_type = value_type(data_type);
    narrow::always_fits(data_type) || matches!(data_type, DataType::Decimal128(..)) || is_bytes(data_type)
}

fn is_bytes(data_type: &DataType) -> bool {
    data_type.is_string() || matches!(data_type, DataType::Binary | DataType::LargeBinary | DataType::BinaryView)
}

impl ZoneColumn {
    /// `None` if the type has no such keys.
    pub fn new(values: &ArrayRef) -> Option<Self> {
        let values = cast(values, value_type(values.data_type())).ok()?;
        let keys = match is_bytes(values.data_type()) {
            true => cast(&values, &DataType::BinaryView).ok()?.as_binary_view().bytes_iter().map(prefix_key).collect(),
            false => narrow::encode(&values, true).ok()?,
        };
        Some(Self::of_keys(keys, values.logical_nulls()))
    }

    fn of_keys(keys: ScalarBuffer<Key>, nulls: Option<NullBuffer>) -> Self {
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        Self { order: nulls.is_none().then(|| KeyOrder::of(&keys)).flatten(), keys, nulls }
    }

    pub fn slice(&self, first: usize, rows: usize) -> Self {
        let (keys, nulls) = (self.keys.slice(first, rows), self.nulls.as_ref().map(|nulls| nulls.slice(first, rows)));
        if self.order.is_some() { Self { keys, nulls, order: self.order } } else { Self::of_keys(keys, nulls) }
    }

    pub fn range(&self) -> KeyRange {
        match self.order {
            Some(_) => KeyRange::of(self.keys.first().into_iter().chain(self.keys.last()).copied()),
            None => KeyRange::of_valid(&self.keys, self.nulls.as_ref()),
        }
    }

    fn typical_range(&self) -> KeyRange {
        let rows = (0..self.keys.len()).step_by(self.keys.len().div_ceil(SAMPLED_ROWS).max(1));
        let rows = rows.filter(|&row| self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)));
        let mut keys = Vec::from_iter(rows.map(|row| self.keys[row]));
        keys.sort_unstable();
        let outliers = usize::from(keys.len() > SAMPLED_ROWS / 2);
        KeyRange::of(keys[outliers..keys.len() - outliers].iter().copied())
    }
}

/// A key that sorts as the first eight of `bytes` do.
fn prefix_key(bytes: &[u8]) -> Key {
    let mut prefix = [0; size_of::<Key>()];
    prefix.iter_mut().zip(bytes).for_each(|(place, &byte)| *place = byte);
    Key::from_be_bytes(prefix) ^ Key::MIN
}
