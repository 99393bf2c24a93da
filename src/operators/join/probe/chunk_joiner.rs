//! Joins each chunk of the probe side with the build side, by the method that the cost model picks for it.
//!
//! For each disjunct (branch of an `OR`) of the condition, a chunk is joined in one of these ways:
//!
//! | Method | What happens |
//! |---|---|
//! | the pre-filter alone | A right row needs any one match, and passing the pre-filter proves that it has one. |
//! | `RangeIndex(Left)` | The chunk's rows are looked up in the build side's shared index. |
//! | `RangeIndex(Right)` | The chunk is indexed, and the build rows are looked up in it. |
//! | `Scan(side)` | The other side has so few rows that each is compared with all rows of `side`. |
//!
//! If the keys of a right batch overflow or raise an error, the joiner switches to a build side with a weaker
//! `KeyUse` and reads that batch again. What it has emitted before stays valid.

use std::sync::Arc;

use datafusion::common::Result;

use super::prober::{Prober, SelectedRows};
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::probe::matches::Matches;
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

/// The state that one partition keeps from chunk to chunk while it probes one [`BuildSide`].
pub struct ChunkJoiner {
    context: Arc<JoinContext>,
    build: Arc<BuildSide>,
    /// A match flag for each build row, in input order. Empty if the join type does not need them.
    left_marks: Vec<bool>,
    /// One for each disjunct of `build`.
    states: Vec<DisjunctState>,
    /// The buffer that every search fills.
    matches: Matches,
    /// A second join of the same chunks that only sets the left match flags, since a top-k search skips most matches.
    left_marker: Option<Box<Self>>,
}

/// What earlier chunks have left behind for one disjunct.
#[derive(Default)]
struct DisjunctState {
    /// The build side's index once it has been used, and this partition's match flags in index order.
    left_index: Option<(Arc<IndexedRows>, Vec<bool>)>,
    /// The mean number of matches of a right row that passed the pre-filter, in the last chunk.
    density: Option<f64>,
}

impl DisjunctState {
    fn for_each(build: &BuildSide) -> Vec<Self> {
        build.by_disjunct.iter().map(|_| Self::default()).collect()
    }
}

/// A chunk of the probe side that has been joined.
pub struct Joined {
    pub batches: Arc<[KeyedBatch]>,
    /// A match flag for each row. Empty if the join type does not need them.
    pub marks: Vec<bool>,
}

impl ChunkJoiner {
    pub fn new(context: Arc<JoinContext>, build: Arc<BuildSide>) -> Self {
        let left_marks = vec![false; if context.join.unpaired_rows(Side::Left).is_some() { build.rows() } else { 0 }];
        let (matches, states) = (Matches::new(context.budget.batch_size()), DisjunctState::for_each(&build));
        let left_marker = context
            .join
            .for_left_marks()
            .map(|marking| Box::new(Self::new(Arc::new(context.with_join(marking)), Arc::clone(&build))));
        Self { context, build, left_marks, states, matches, left_marker }
    }

    /// Reads the next chunk and emits its matches. Returns `None` at the end of the input.
    pub async fn join_next(&mut self, reader: &mut ProbeReader, sender: &mut BatchSender) -> Result<Option<Joined>> {
        let chunks = loop {
            let rows = (0..self.states.len()).map(|position| self.chooser(position).chunk_rows()).max().unwrap_or(1);
            let key_use = match reader.next(&self.context, &self.build.by_disjunct, rows, sender).await? {
                Next::Chunk(chunks) => break chunks,
                Next::End => return Ok(None),
                Next::KeyFailure(failure) => failure.weaker_key_use(&self.context.join, self.build.key_use)?,
            };
            let build = self.build.fallback(&self.context, key_use).await?;
            if let Some(left_marker) = &mut self.left_marker {
                left_marker.switch_to(Arc::clone(&build)).await;
            }
            self.switch_to(build).await;
        };
        let marks = self.join_chunk(&chunks, &reader.memory, sender).await?;
        if let Some(left_marker) = &mut self.left_marker {
            left_marker.join_chunk(&chunks, &reader.memory, sender).await?;
        }
        Ok(Some(Joined { batches: Arc::clone(&chunks[0].batches), marks }))
    }

    /// Joins one chunk, which `chunks` has once for each disjunct. Returns the match flags of its rows.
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
                    selection.write_flags(&mut marks[keyed.row_range()]);
                }
            } else if chunk.survivors > 0 {
                self.context.metrics().input_rows.add(chunk.survivors);
                let found = self.join(position, chunk, &mut marks, memory, sender).await?;
                self.states[position].density = Some(found as f64 / chunk.survivors as f64);
            }
        }
        Ok(marks)
    }

    async fn switch_to(&mut self, build: Arc<BuildSide>) {
        self.release_indexes().await;
        (self.states, self.build) = (DisjunctState::for_each(&build), build);
    }

    /// Returns a match flag for each build row, or none if the join type does not need them.
    pub async fn finish(mut self) -> Vec<bool> {
        let joiner = match &mut self.left_marker {
            Some(left_marker) => left_marker,
            None => &mut self,
        };
        joiner.release_indexes().await;
        std::mem::take(&mut joiner.left_marks)
    }

    /// Lets go of the build side's indexes, after merging the flags that are in index order into `left_marks`.
    async fn release_indexes(&mut self) {
        for state in &mut self.states {
            if let Some((indexed, marks)) = state.left_index.take() {
                indexed.rows.restore_marks(&marks, &mut self.left_marks).await;
            }
        }
    }

    fn chooser(&self, position: usize) -> MethodChooser<'_> {
        let (left, density) = (&self.build.by_disjunct[position], self.states[position].density);
        MethodChooser { context: &self.context, left, sharing: self.build.sharing, density }
    }

    /// Joins `chunk` on the disjunct at `position`. Returns the number of matches, where it is known.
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
        let build_chunk = &build.by_disjunct[position];
        let selections = match method {
            JoinMethod::RangeIndex(Side::Left) => Vec::new(),
            _ => self.prefilter_left(position, chunk, sender).await,
        };
        let left = SelectedRows { batches: &build_chunk.batches, selections: &selections, marks: &mut self.left_marks };
        let right = SelectedRows { batches: &chunk.batches, selections: &chunk.selections, marks: right_marks };
        let mut prober =
            Prober { context: &context, disjunct: &build_chunk.disjunct, matches: &mut self.matches, sender, found: 0 };
        match method {
            JoinMethod::RangeIndex(Side::Left) => {
                let (indexed, marks) = match &mut self.states[position].left_index {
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
                let indexed = Arc::new(index_right(&context, build_chunk, chunk, probe_memory).await?);
                let mut marks = indexed.rows.new_marks();
                prober.probe(&indexed, &mut marks, left).await?;
                indexed.rows.restore_marks(&marks, right.marks).await;
            }
            JoinMethod::Scan(Side::Left) => prober.scan(Side::Left, left, right).await?,
            JoinMethod::Scan(Side::Right) => prober.scan(Side::Right, right, left).await?,
        }
        Ok(prober.found)
    }

    /// For each build batch, the rows that can match in `chunk`, less those that need only one match and have it.
    async fn prefilter_left(
        &mut self,
        position: usize,
        chunk: &ProbeChunk,
        sender: &mut BatchSender,
    ) -> Vec<Selection> {
        let (context, build, left) = (&self.context, &self.build, &self.build.by_disjunct[position]);
        let disjunct = &left.disjunct;
        // Comparing a few left rows costs less than computing the chunk's min and max.
        let matching = if self.chooser(position).uses_nested_loop(left.rows) {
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
            selection.remove(marks_of(answered, keyed.row_range()));
            selections.push(selection);
            sender.yield_if_due().await;
        }
        if chunk.is_whole_input {
            context.metrics().prefiltered_rows.add(build.newly_prefiltered(dropped));
        }
        selections
    }
}
