//! Tells how far each side of a merge has advanced along its band, and whether a new row lies behind that.
//!
//! A side in its declared order moves back only if the arithmetic of its key overflows.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::Schema;
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err};
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use super::ordered_input::count_leading;
use crate::algorithm::Key;
use crate::operators::batches::source::boxed;
use crate::operators::join::plan::merge_plan::{DeclaredOrders, Merge};
use crate::operators::streams::order_check::{comparator, sort_values};
use crate::operators::zones::zone::Zone;
use crate::operators::zones::zone_keys::{Extent, ZoneColumn, may_match};
use crate::side::Side;

/// How far one side has advanced: no later row is in an earlier group, or in this group with a key beyond `key`.
///
/// For the inner side, `key` is the least sort key to come in its clock's limit. For the outer side, it is the greatest
/// upper bound to come in its own.
#[derive(Clone)]
pub struct Progress {
    /// One row of each sort key before the clock.
    pub group: Vec<ArrayRef>,
    pub key: Key,
}

/// What does not change while the window slides.
#[derive(Clone)]
pub struct Band {
    pub merge: Arc<Merge>,
    pub declared: DeclaredOrders,
}

impl Band {
    /// Compares the group of each row of a zone of `side` with that of `progress`.
    pub fn compare(&self, side: Side, zone: &Zone, progress: &Progress) -> Result<impl Fn(usize) -> Ordering + use<>> {
        let order = &self.declared.orders[side][..self.declared.groups];
        let compare = comparator(order, &sort_values(order, &zone.batch)?, &progress.group)?;
        Ok(move |row| compare(row, 0))
    }

    /// The number of rows of a zone that are in groups before that of `progress`, and that of those which are not after.
    pub fn rows_up_to(&self, side: Side, zone: &Zone, progress: &Progress) -> Result<[usize; 2]> {
        let compare = self.compare(side, zone, progress)?;
        Ok([Ordering::is_lt, Ordering::is_le].map(|test| count_leading(zone.rows(), |row| test(compare(row)))))
    }

    /// The progress of `side` once it has got to a `row` of `zone`, given that `before`.
    pub fn progress_at(&self, side: Side, zone: &Zone, row: usize, before: Option<&Progress>) -> Result<Progress> {
        let order = &self.declared.orders[side][..=self.declared.groups];
        let mut group = sort_values(order, &zone.batch.slice(row, 1))?;
        let time = ScalarValue::try_from_array(&group.remove(self.declared.groups), 0)?;
        let is_same_group =
            |before: &&Progress| self.compare(side, zone, before).is_ok_and(|compare| compare(row).is_eq());
        let mut progress =
            Progress { group, key: before.filter(is_same_group).map_or(self.start(side), |before| before.key) };
        if time.is_null() && !order[self.declared.groups].options.nulls_first {
            // Only NULLs follow in this group, which match nothing.
            progress.key = !self.start(side);
        }
        self.advance(side, &mut progress, &time, zone.batch.schema_ref())?;
        Ok(progress)
    }

    /// The key of a side that has not advanced yet.
    fn start(&self, side: Side) -> Key {
        if side == self.merge.inner() { Key::MIN } else { Key::MAX }
    }

    pub fn advance(&self, side: Side, progress: &mut Progress, time: &ScalarValue, schema: &Schema) -> Result<()> {
        let (clock, keys) = (&self.declared.clocks[side], &self.merge.keys);
        let (limit, descending) =
            (keys.limits[clock.limit], self.declared.orders[side][self.declared.groups].options.descending);
        let key = clock.column.key_watermark(
            (&keys.keys[side][keys.column_of(side, limit)], side),
            (time, descending),
            schema,
        )?;
        if let Some(key) = key.as_ref().and_then(ZoneColumn::new).map(|column| limit.sort_key(column.keys[0])) {
            progress.key = if side == keys.inner { progress.key.max(key) } else { progress.key.min(key) };
        }
        Ok(())
    }

    /// Whether some row of a new zone lies behind the `progress` of its side, which happens if a key overflows.
    pub fn moves_back(&self, side: Side, zone: &Zone, progress: &Progress) -> Result<bool> {
        let [_, rows] = self.rows_up_to(side, zone, progress)?;
        let key = zone.slice(&self.merge.keys, side, 0, rows).extent[self.declared.clocks[side].limit];
        Ok(rows > 0 && if side == self.merge.inner() { key < progress.key } else { key > progress.key })
    }

    pub fn error(&self, side: Side) -> DataFusionError {
        let name = self.declared.clocks[side].column.column.name();
        exec_datafusion_err!(
            "the band of a join of ordered inputs moves back as {name} moves on, or its arithmetic overflows"
        )
    }

    /// The `rows` of `side`, up to the first zone that `is_refused`, and then the error.
    pub fn guarded(
        &self,
        side: Side,
        rows: SendableRecordBatchStream,
        is_refused: impl Fn(&Self, &Zone) -> Result<bool> + Send + 'static,
    ) -> SendableRecordBatchStream {
        let band = self.clone();
        let check = move |batch: Result<_>| {
            let zone = Zone::new(&band.merge.keys, side, batch?);
            if is_refused(&band, &zone)? { Err(band.error(side)) } else { Ok(zone.batch) }
        };
        boxed(rows.schema(), rows.map(check))
    }
}

/// What has been joined so far, which rows that are still to come must not have needed.
#[derive(Clone, Default)]
pub struct Past {
    /// The progress of the inner side, and the extent of all outer rows, when the last morsel was cut.
    pub joined: Option<(Progress, Extent)>,
    /// The progress of the outer side when inner rows last expired.
    pub expired_by: Option<Progress>,
}

impl Past {
    pub fn is_upset_by(&self, band: &Band, side: Side, zone: &Zone) -> Result<bool> {
        match (side == band.merge.inner(), &self.joined, &self.expired_by) {
            (true, Some((progress, extent)), _) => Ok((band.merge.latest.is_some() || may_match(&zone.extent, extent))
                && band.moves_back(side, zone, progress)?),
            (false, _, Some(progress)) => band.moves_back(side, zone, progress),
            _ => Ok(false),
        }
    }
}
