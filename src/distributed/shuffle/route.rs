//! Gives each row its bucket, and copies it for each further one.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array, UInt64Array, new_empty_array};
use arrow::compute::take_arrays;
use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::enclosure::{Reach, Zones};
use super::routing::{Routing, stretch_of};
use super::step::{Batches, Site, Step};
use crate::condition::key_expr::KeyExpr;
use crate::operators::details::Details;
use crate::side::Side;

#[derive(Debug, Clone)]
pub struct Route {
    pub side: Side,
    pub routing: Arc<Routing>,
    /// Whether the rows get `Label::Home`.
    pub flags_guests: bool,
    /// Whether they get `Label::Id` and `Label::Copies`.
    pub numbers_copies: bool,
}

/// A column that is added to the rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Label {
    Bucket,
    /// A row is at home in its first stretch, and a guest in the others. Two guests have met in an earlier one.
    Home,
    /// An even number that only the copies of one row share; NULL if there is no other copy.
    Id,
    Copies,
}

impl Route {
    pub fn labels(&self) -> Vec<Label> {
        let numbers = [Label::Id, Label::Copies].into_iter().filter(|_| self.numbers_copies);
        [Label::Bucket].into_iter().chain(self.flags_guests.then_some(Label::Home)).chain(numbers).collect()
    }
}

impl Step for Route {
    const NAME: &'static str = "PrefapRouteExec";

    fn fields(&self, mut input: Vec<Field>) -> Vec<Field> {
        input.extend(self.labels().into_iter().map(|label| {
            let data_type = match label {
                Label::Bucket | Label::Copies => DataType::UInt32,
                Label::Home => DataType::Boolean,
                Label::Id => DataType::UInt64,
            };
            Field::new(format!("__prefap_{:?}_{label:?}", self.side).to_lowercase(), data_type, label == Label::Id)
        }));
        input
    }

    fn describe(&self, details: &mut Details) {
        let Some(enclosure) = &self.routing.enclosure else {
            return details.add("mode", if self.routing.may_copy(self.side) { "Copy" } else { "Deal" });
        };
        let [low, high] = enclosure.ends[self.side].each_ref().map(|end: &KeyExpr| details.value(&end.value));
        details.add("mode", "Range");
        details.add("from", low);
        details.add("to", high);
        details.add_list("cuts", self.routing.cuts.iter().map(ToString::to_string).collect());
    }

    fn run(&self, input: SendableRecordBatchStream, site: Site) -> Result<Batches> {
        let cuts = match (&self.routing.enclosure, &self.routing.cuts[..]) {
            (Some(enclosure), []) => new_empty_array(&enclosure.data_type),
            (None, _) => new_empty_array(&DataType::Int64),
            (_, cuts) => ScalarValue::iter_to_array(cuts.iter().cloned())?,
        };
        let zones = Zones::new(&cuts)?;
        let mut dispatcher = Dispatcher {
            stretches: (0..=zones.beyond()).map(|zone| stretch_of(&self.routing.stretches, zone)).collect(),
            turns: vec![0; self.routing.stretches.len()],
            next_id: site.number << 44 | (self.side as u64) << 1,
            route: self.clone(),
            zones,
        };
        let route = self.clone();
        let batches = input.map_ok(move |batch| {
            let (copies, route, output) = (dispatcher.copies(&batch), route.clone(), Arc::clone(&site.output));
            let (total, rows) = (copies.len(), batch.num_rows().max(1));
            let part = move |start: usize| routed(&route, &batch, &copies[start..total.min(start + rows)], &output);
            stream::iter((0..total).step_by(rows).map(part))
        });
        Ok(batches.try_flatten().boxed())
    }
}

#[derive(Clone, Copy)]
struct RowCopy {
    row: u32,
    bucket: u32,
    is_guest: bool,
    id: u64,
    copies: u32,
}

struct Dispatcher {
    route: Route,
    zones: Zones,
    /// That of each zone.
    stretches: Vec<usize>,
    /// For each stretch, the share that its next dealt row goes to.
    turns: Vec<usize>,
    next_id: u64,
}

impl Dispatcher {
    fn copies(&mut self, batch: &RecordBatch) -> Vec<RowCopy> {
        let mut all = Vec::with_capacity(batch.num_rows());
        for (row, (first, last)) in (0..).zip(self.reaches(batch)) {
            let (start, home) = (all.len(), self.stretches[first as usize]);
            for position in home..=self.stretches[last as usize] {
                let (stretch, turn) = (&self.route.routing.stretches[position], &mut self.turns[position]);
                let copy = |bucket| RowCopy { row, bucket, is_guest: position > home, id: 0, copies: 1 };
                if stretch.dealt == self.route.side || stretch.shares.len() == 1 {
                    all.push(copy(stretch.shares[*turn]));
                    *turn = if *turn + 1 == stretch.shares.len() { 0 } else { *turn + 1 };
                } else {
                    all.extend(stretch.buckets().map(copy));
                }
            }
            if let copies @ 2.. = (all.len() - start) as u32 {
                all[start..].iter_mut().for_each(|copy| (copy.id, copy.copies) = (self.next_id, copies));
                self.next_id += 4;
            }
        }
        all
    }

    /// If an end raises an error, the rows go everywhere, and the join raises it where DataFusion's would.
    fn reaches(&self, batch: &RecordBatch) -> Vec<Reach> {
        let ends = self.route.routing.enclosure.as_ref().map(|enclosure| enclosure.ends_of(self.route.side, batch));
        let known = ends.and_then(|ends| self.zones.reaches(&ends.ok()?).ok());
        known.unwrap_or_else(|| vec![(0, self.zones.beyond()); batch.num_rows()])
    }
}

fn routed(route: &Route, batch: &RecordBatch, copies: &[RowCopy], output: &SchemaRef) -> Result<RecordBatch> {
    let each = || copies.iter();
    let mut columns = match each().map(|copy| copy.row).eq(0..batch.num_rows() as u32) {
        true => batch.columns().to_vec(),
        false => take_arrays(batch.columns(), &UInt32Array::from_iter_values(each().map(|copy| copy.row)), None)?,
    };
    columns.extend(route.labels().into_iter().map(|label| -> ArrayRef {
        match label {
            Label::Bucket => Arc::new(UInt32Array::from_iter_values(each().map(|copy| copy.bucket))),
            Label::Home => Arc::new(BooleanArray::from_iter(each().map(|copy| !copy.is_guest))),
            Label::Id => Arc::new(UInt64Array::from_iter(each().map(|copy| (copy.copies > 1).then_some(copy.id)))),
            Label::Copies => Arc::new(UInt32Array::from_iter_values(each().map(|copy| copy.copies))),
        }
    }));
    Ok(RecordBatch::try_new(Arc::clone(output), columns)?)
}
