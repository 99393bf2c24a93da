//! Joins one load of right rows after another with the left side.

use std::sync::Arc;

use datafusion::common::Result;

use super::prober::{Prober, SelectedRows};
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::probe::matches::Matches;
use crate::condition::decomposed::KeyUse;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::build_side::{BuildSide, index_right};
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::{JoinMethod, MethodChooser};
use crate::operators::join::emit::marks::marks_of;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::operators::join::read::probe_reader::{Next, ProbeChunk, ProbeReader};
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::side::Side;

/// One partition's work on one `BuildSide`.
pub struct ChunkJoiner {
    context: Arc<JoinContext>,
    build: Arc<BuildSide>,
    /// Which left rows matched; empty if the join type does not ask.
    left_marks: Vec<bool>,
    /// One for each alternative.
    searches: Vec<SearchState>,
    matches: Matches,
    /// Marks the left rows, where the best matches alone do not.
    marker: Option<Box<Self>>,
}

#[derive(Default)]
struct SearchState {
    /// The shared index once it is used, and marks in its order.
    left_index: Option<(Arc<IndexedRows>, Vec<bool>)>,
    /// Matches for each surviving right row, as last seen.
    density: Option<f64>,
}

impl SearchState {
    fn for_each(build: &BuildSide) -> Vec<Self> {
        build.keyed.iter().map(|_| Self::default()).collect()
    }
}

/// The batches of a load, and which of its rows matched; no marks if the join type does not ask.
pub struct Joined {
    pub batches: Arc<[KeyedBatch]>,
    pub marks: Vec<bool>,
}

impl ChunkJoiner {
    pub fn new(context: Arc<JoinContext>, build: Arc<BuildSide>) -> Self {
        let left_marks = vec![false; if context.join.unpaired_rows(Side::Left).is_some() { build.rows() } else { 0 }];
        let (matches, searches) = (Matches::new(context.budget.batch_size()), SearchState::for_each(&build));
        let marker = context
            .join
            .for_left_marks()
            .map(|marking| Box::new(Self::new(Arc::new(context.with_join(marking)), Arc::clone(&build))));
        Self { context, build, left_marks, searches, matches, marker }
    }

    /// Emits the pairs of the next load. Returns `None` at the end of the input.
    pub async fn join_next(&mut self, reader: &mut ProbeReader, sender: &mut BatchSender) -> Result<Option<Joined>> {
        let chunks = loop {
            let rows = (0..self.searches.len()).map(|position| self.chooser(position).chunk_rows()).max().unwrap_or(1);
            let key_use = match reader.next(&self.context, &self.build.keyed, rows, sender).await? {
                Next::Chunk(chunks) => break chunks,
                Next::End => return Ok(None),
                Next::KeyError(error) if self.build.key_use == KeyUse::FilterOnly => return Err(error),
                Next::KeyError(_) => KeyUse::FilterOnly,
                Next::InexactKeys => KeyUse::Recheck,
            };
            let build = self.build.fallback(&self.context, key_use).await?;
            if let Some(marker) = &mut self.marker {
                marker.switch_to(Arc::clone(&build)).await;
            }
            self.switch_to(build).await;
        };
        let marks = self.join_chunk(&chunks, &reader.memory, sender).await?;
        if let Some(marker) = &mut self.marker {
            marker.join_chunk(&chunks, &reader.memory, sender).await?;
        }
        Ok(Some(Joined { batches: Arc::clone(&chunks[0].batches), marks }))
    }

    /// Returns the right marks.
    async fn join_chunk(
        &mut self,
        chunks: &[ProbeChunk],
        memory: &Memory,
        sender: &mut BatchSender,
    ) -> Result<Vec<bool>> {
        let mut marks =
            vec![false; if self.context.join.unpaired_rows(Side::Right).is_some() { chunks[0].rows } else { 0 }];
        for (position, chunk) in chunks.iter().enumerate() {
            if self.chooser(position).prefilter_decides() {
                for (keyed, selection) in chunk.batches.iter().zip(&chunk.selections) {
                    selection.write_flags(&mut marks[keyed.rows()]);
                }
            } else if chunk.survivors > 0 {
                self.context.metrics().input_rows.add(chunk.survivors);
                let found = self.join(position, chunk, &mut marks, memory, sender).await?;
                self.searches[position].density = Some(found as f64 / chunk.survivors as f64);
            }
        }
        Ok(marks)
    }

    async fn switch_to(&mut self, build: Arc<BuildSide>) {
        self.release_indexes().await;
        (self.searches, self.build) = (SearchState::for_each(&build), build);
    }

    /// Which left rows matched; empty if the join type does not ask.
    pub async fn finish(mut self) -> Vec<bool> {
        let joiner = match &mut self.marker {
            Some(marker) => marker,
            None => &mut self,
        };
        joiner.release_indexes().await;
        std::mem::take(&mut joiner.left_marks)
    }

    async fn release_indexes(&mut self) {
        for search in &mut self.searches {
            if let Some((indexed, marks)) = search.left_index.take() {
                indexed.rows.restore_marks(&marks, &mut self.left_marks).await;
            }
        }
    }

    fn chooser(&self, position: usize) -> MethodChooser<'_> {
        let (left, density) = (&self.build.keyed[position], self.searches[position].density);
        MethodChooser { context: &self.context, left, sharing: self.build.sharing, density }
    }

    /// Joins `chunk` on the alternative at `position`. Returns the number of matches, where it is known.
    async fn join(
        &mut self,
        position: usize,
        chunk: &ProbeChunk,
        right_marks: &mut [bool],
        probe_memory: &Memory,
        sender: &mut BatchSender,
    ) -> Result<usize> {
        let (context, build, method) =
            (Arc::clone(&self.context), Arc::clone(&self.build), self.chooser(position).method(chunk));
        let keyed = &build.keyed[position];
        let selections = match method {
            JoinMethod::RangeIndex(Side::Left) => Vec::new(),
            _ => self.prefilter_left(position, chunk, sender).await,
        };
        let left = SelectedRows { batches: &keyed.batches, selections: &selections, marks: &mut self.left_marks };
        let right = SelectedRows { batches: &chunk.batches, selections: &chunk.selections, marks: right_marks };
        let mut prober =
            Prober { context: &context, disjunct: &keyed.disjunct, matches: &mut self.matches, sender, found: 0 };
        match method {
            JoinMethod::RangeIndex(Side::Left) => {
                let (indexed, marks) = match &mut self.searches[position].left_index {
                    Some(known) => known,
                    unknown => {
                        let indexed = build.index(&context, position, chunk).await?;
                        unknown.insert((Arc::clone(&indexed), indexed.rows.new_marks()))
                    }
                };
                prober.probe(indexed, marks, right).await?;
            }
            _ if selections.iter().all(|selection| selection.count() == 0) => {}
            JoinMethod::RangeIndex(Side::Right) => {
                let indexed = Arc::new(index_right(&context, keyed, chunk, probe_memory).await?);
                let mut marks = indexed.rows.new_marks();
                prober.probe(&indexed, &mut marks, left).await?;
                indexed.rows.restore_marks(&marks, right.marks).await;
            }
            JoinMethod::Scan(Side::Left) => prober.scan(Side::Left, left, right).await?,
            JoinMethod::Scan(Side::Right) => prober.scan(Side::Right, right, left).await?,
        }
        Ok(prober.found)
    }

    /// The left rows that can match in this load, and still need to.
    async fn prefilter_left(
        &mut self,
        position: usize,
        chunk: &ProbeChunk,
        sender: &mut BatchSender,
    ) -> Vec<Selection> {
        let (context, build, left) = (&self.context, &self.build, &self.build.keyed[position]);
        let disjunct = &left.disjunct;
        // A few left rows are compared at less cost than that of the load's min and max.
        let matching = if self.chooser(position).scans(left.rows) {
            BoundingBox::full(disjunct.keys.left.len())
        } else {
            chunk.matching_box(disjunct)
        };
        let answered =
            if context.join.needs_one_match(disjunct, Side::Left) { &mut self.left_marks[..] } else { &mut [] };
        let (mut selections, mut dropped) = (Vec::with_capacity(left.batches.len()), 0);
        for keyed in left.batches.iter() {
            let mut selection = context.metrics().time(Phase::Prefilter, || Selection::within(&keyed.keys, &matching));
            dropped += keyed.keys.rows - selection.count();
            selection.remove(marks_of(answered, keyed.rows()));
            selections.push(selection);
            sender.yield_if_due().await;
        }
        if chunk.is_whole_input {
            context.metrics().prefiltered_rows.add(build.newly_prefiltered(dropped));
        }
        selections
    }
}
