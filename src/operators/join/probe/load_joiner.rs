//! Joins one load of right rows after another with the left side.

use std::sync::Arc;

use datafusion::common::Result;

use super::prober::{Prober, SelectedRows};
use crate::algorithm::join::matches::Matches;
use crate::algorithm::join::search::Wanted;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::operators::batches::outlet::Outlet;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::marks_of;
use crate::operators::join::method::{Chooser, Method};
use crate::operators::join::read::right::{KeyedLoad, Next, RightReader};
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::side::Side;

/// One partition's work on one `BuildSide`.
pub struct LoadJoiner {
    context: Arc<JoinContext>,
    build: Arc<BuildSide>,
    /// Which left rows matched; empty if the join type does not ask.
    left_marks: Vec<bool>,
    /// The shared index once it is used, and marks in its order.
    left_index: Option<(Arc<IndexedRows>, Vec<bool>)>,
    /// Matches for each surviving right row, as last seen.
    density: Option<f64>,
    matches: Matches,
}

/// A load, and which of its rows matched; no marks if the join type does not ask.
pub struct Joined {
    pub load: KeyedLoad,
    pub marks: Vec<bool>,
}

impl LoadJoiner {
    pub fn new(context: Arc<JoinContext>, build: Arc<BuildSide>) -> Self {
        let left_marks = vec![false; if context.leftovers(Side::Left).is_some() { build.keyed.rows } else { 0 }];
        let matches = Matches::new(context.batch_size());
        Self { context, build, left_marks, left_index: None, density: None, matches }
    }

    /// Emits the pairs of the next load. Returns `None` at the end of the input.
    pub async fn join_next(&mut self, reader: &mut RightReader, outlet: &mut Outlet) -> Result<Option<Joined>> {
        let load = match reader.next(&self.context, &self.build.keyed, self.chooser().load_rows(), outlet).await? {
            Next::Load(load) => load,
            Next::End => return Ok(None),
            Next::KeyError(error) if !Arc::ptr_eq(&self.build.keyed.condition, &self.context.condition) => {
                return Err(error);
            }
            Next::KeyError(_) => {
                self.release_index().await;
                self.build = Arc::new(self.build.cautious(&self.context).await?);
                return Box::pin(self.join_next(reader, outlet)).await;
            }
        };
        let mut marks = vec![false; if self.context.leftovers(Side::Right).is_some() { load.rows } else { 0 }];
        if self.chooser().prefilter_decides() {
            for (keyed, selection) in load.batches.iter().zip(&load.selections) {
                selection.write_flags(&mut marks[keyed.rows()]);
            }
        } else if load.survivors > 0 {
            self.context.metrics.input_rows.add(load.survivors);
            let found = self.join(&load, &mut marks, &reader.memory, outlet).await?;
            self.density = Some(found as f64 / load.survivors as f64);
        }
        Ok(Some(Joined { load, marks }))
    }

    /// Which left rows matched; empty if the join type does not ask.
    pub async fn finish(mut self) -> Vec<bool> {
        self.release_index().await;
        self.left_marks
    }

    async fn release_index(&mut self) {
        if let Some((indexed, marks)) = self.left_index.take() {
            indexed.rows.restore_marks(&marks, &mut self.left_marks).await;
        }
    }

    fn chooser(&self) -> Chooser<'_> {
        Chooser { context: &self.context, left: &self.build.keyed, sharing: self.build.sharing, density: self.density }
    }

    /// Returns the number of matches, where it is known.
    async fn join(
        &mut self,
        load: &KeyedLoad,
        right_marks: &mut [bool],
        right_memory: &Memory,
        outlet: &mut Outlet,
    ) -> Result<usize> {
        let (context, build, method) =
            (Arc::clone(&self.context), Arc::clone(&self.build), self.chooser().method(load));
        let selections = match method {
            Method::Index(Side::Left) => Vec::new(),
            _ => self.prefilter_left(load, outlet).await,
        };
        let left = SelectedRows { batches: &build.keyed.batches, selections: &selections, marks: &mut self.left_marks };
        let right = SelectedRows { batches: &load.batches, selections: &load.selections, marks: right_marks };
        let mut prober = Prober {
            context: &context,
            condition: &build.keyed.condition,
            matches: &mut self.matches,
            outlet,
            found: 0,
        };
        match method {
            Method::Index(Side::Left) => {
                let (indexed, marks) = match &mut self.left_index {
                    Some(known) => known,
                    unknown => {
                        let indexed = build.index(&context, load).await?;
                        unknown.insert((Arc::clone(&indexed), indexed.rows.new_marks()))
                    }
                };
                prober.probe(indexed, marks, right).await?;
            }
            _ if selections.iter().all(|selection| selection.count() == 0) => {}
            Method::Index(Side::Right) => {
                let indexed = Arc::new(build.index_right(&context, load, right_memory).await?);
                let mut marks = indexed.rows.new_marks();
                prober.probe(&indexed, &mut marks, left).await?;
                indexed.rows.restore_marks(&marks, right.marks).await;
            }
            Method::Scan(Side::Left) => prober.scan(Side::Left, left, right).await?,
            Method::Scan(Side::Right) => prober.scan(Side::Right, right, left).await?,
        }
        Ok(prober.found)
    }

    /// The left rows that can match in this load, and still need to.
    async fn prefilter_left(&mut self, load: &KeyedLoad, outlet: &mut Outlet) -> Vec<Selection> {
        let (context, build, condition) = (&self.context, &self.build, &self.build.keyed.condition);
        // A few left rows are compared at less cost than that of the load's min and max.
        let reach = if self.chooser().scans(build.keyed.rows) {
            Extent::full(condition.keys.left.len())
        } else {
            load.reach(condition)
        };
        let answered =
            if context.wanted(condition, Side::Left) == Wanted::Any { &mut self.left_marks[..] } else { &mut [] };
        let mut selections = Vec::with_capacity(build.keyed.batches.len());
        for keyed in build.keyed.batches.iter() {
            let mut selection = context.metrics.time(Phase::Prefilter, || Selection::within(&keyed.keys, &reach));
            if load.is_whole_input {
                context.metrics.prefiltered_rows.add((keyed.keys.rows - selection.count()) / build.sharing);
            }
            selection.remove(marks_of(answered, keyed.rows()));
            selections.push(selection);
            outlet.yield_if_due().await;
        }
        selections
    }
}
