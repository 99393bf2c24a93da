//! Rows in memory with their extent, and the rule for how many of them to join at a time.

use arrow::array::RecordBatch;

use super::zone_keys::{Extent, ZoneColumn, ZoneKeys};
use crate::algorithm::Key;
use crate::side::Side;

/// A batch is cut into sorted zones if its keys fall at most this often, as they do where a new group starts.
const MAX_DESCENTS: usize = 4;
/// A morsel has at least this many times as many inner rows as it shares with the next one.
const ROWS_PER_SHARED_ROW: usize = 4;

/// Consecutive rows of one batch.
#[derive(Clone)]
pub struct Zone {
    pub batch: RecordBatch,
    /// `None` if they may match anything.
    pub columns: Option<Vec<ZoneColumn>>,
    pub extent: Extent,
}

impl Zone {
    pub fn new(keys: &ZoneKeys, side: Side, batch: RecordBatch) -> Self {
        let columns = keys.columns(side, &batch);
        Self { extent: keys.extent(side, columns.as_deref()), batch, columns }
    }

    pub fn rows(&self) -> usize {
        self.batch.num_rows()
    }

    pub fn slice(&self, keys: &ZoneKeys, side: Side, first: usize, rows: usize) -> Self {
        let columns = self.columns.as_ref().map(|all| Vec::from_iter(all.iter().map(|one| one.slice(first, rows))));
        Self { extent: keys.extent(side, columns.as_deref()), batch: self.batch.slice(first, rows), columns }
    }

    /// Its first `rows` rows, and the others.
    pub fn split(&self, keys: &ZoneKeys, side: Side, rows: usize) -> [Self; 2] {
        [self.slice(keys, side, 0, rows), self.slice(keys, side, rows, self.rows() - rows)]
    }

    /// Cuts it around the few places at which a key is out of order, if that makes all parts sorted in that key.
    pub fn into_sorted_parts(self, keys: &ZoneKeys, side: Side) -> Vec<Self> {
        let mut unsorted = self.columns.iter().flatten().filter(|column| column.order.is_none());
        match unsorted.find_map(|column| cuts_around_descents(&column.keys)) {
            Some(cuts) => cuts.windows(2).map(|ends| self.slice(keys, side, ends[0], ends[1] - ends[0])).collect(),
            None => vec![self],
        }
    }
}

/// The ends of the parts of `keys`. Either row of a descent may be the one that is out of place, so each is a part.
fn cuts_around_descents(keys: &[Key]) -> Option<Vec<usize>> {
    let descents = Vec::from_iter((1..keys.len()).filter(|&row| keys[row - 1] > keys[row]).take(MAX_DESCENTS + 1));
    let mut cuts = Vec::from_iter(descents.iter().flat_map(|&row| row - 1..=row + 1).chain([0, keys.len()]));
    cuts.sort_unstable();
    cuts.dedup();
    (descents.len() <= MAX_DESCENTS).then_some(cuts)
}

/// The size so far of a *morsel*: a block of outer rows, and the inner rows that they may match.
#[derive(Debug, Default, Clone, Copy)]
pub struct MorselSize {
    pub outer_rows: usize,
    pub inner_rows: usize,
    /// An estimate of the inner rows that the next morsel will need too, which are those within the band's width.
    pub shared_rows: usize,
}

impl MorselSize {
    /// Whether it has the `usual` number of rows, and enough to repay indexing the shared ones once more.
    pub fn is_large(self, usual: usize) -> bool {
        self.outer_rows >= usual.max(self.inner_rows)
            || self.inner_rows >= usual.max(ROWS_PER_SHARED_ROW * self.shared_rows)
    }
}
