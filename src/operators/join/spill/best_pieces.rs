//! Best matches among spilled rows: each load of right rows gets a shortlist from the left pieces.

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::compute::interleave_record_batch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use super::router::Router;
use super::store::{Piece, Store};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::condition::parts::Care;
use crate::operators::batches::outlet::Outlet;
use crate::operators::batches::source::{replay, stream_of};
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::build::ranked::rank;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::MatchedRows;
use crate::operators::join::plan::best::Best;
use crate::operators::join::probe::load_joiner::{Joined, LoadJoiner};
use crate::operators::join::read::left::KeyedLeft;
use crate::operators::join::read::load::Load;
use crate::operators::join::read::right::RightReader;
use crate::operators::join::shortlist::shortlist;
use crate::operators::partitions::shared::SharedWork;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::offload::offload;
use crate::output::kernels::detach_all;
use crate::side::Side;

/// The best rows of each group of a piece, unless they are too many to hold.
type Summary = Option<Vec<RecordBatch>>;

pub struct BestPieces {
    best: Arc<Best>,
    /// Beside the left pieces. A summary stands in for a piece whose keys all match. Without
    /// them, each right piece would read all the left pieces before it.
    summaries: Vec<OnceLock<SharedWork<Summary>>>,
    memory: Arc<Memory>,
}

impl BestPieces {
    /// `None` unless the best matches are all that the join needs.
    pub fn new(context: &JoinContext, left: &Store) -> Option<Self> {
        let best = context.best.clone().filter(|_| context.needs_only_the_best())?;
        let summaries = left.pieces.iter().map(|_| OnceLock::new()).collect();
        Some(Self { best, summaries, memory: Arc::new(context.shortlist_memory()) })
    }

    pub async fn join(
        &self,
        context: &JoinContext,
        router: &Router,
        [left, right]: [&Store; 2],
        outlet: &mut Outlet,
    ) -> Result<()> {
        let context = Arc::new(context.alone());
        // Their best matches take at most half of a load.
        let most_probes = left.most_rows() / (2 * self.best.count as usize);
        for piece in &right.pieces {
            let mut unread = Some(right.read(&[piece]));
            while let Some(batches) = unread {
                let probes = Load::empty(context.right_memory());
                let (probes, rest) = probes.read_on(&context, Side::Right, batches, 0..most_probes).await?;
                if probes.rows > 0 {
                    let candidates = self.candidates(&context, router, left, piece).await?;
                    join_probes(&context, candidates, &probes, outlet).await?;
                }
                unread = rest;
            }
        }
        Ok(())
    }

    /// The left rows among which the best matches of a `right` piece are.
    async fn candidates(
        &self,
        context: &Arc<JoinContext>,
        router: &Router,
        left: &Store,
        right: &Piece,
    ) -> Result<SendableRecordBatchStream> {
        let (mut summarized, mut whole) = (Vec::new(), Vec::new());
        for (piece, summary) in left.pieces.iter().zip(&self.summaries) {
            if !router.can_match(&piece.extent, &right.extent) {
                context.metrics.skipped_piece_pairs.add(1);
                continue;
            }
            let summarize = || {
                let (context, best, memory) = (Arc::clone(context), Arc::clone(&self.best), Arc::clone(&self.memory));
                SharedWork::new(summarize(context, best, left.read(&[piece]), memory))
            };
            let summary = match router.all_keys_match(&piece.extent, &right.extent) {
                true => Option::clone(&*summary.get_or_init(summarize).result().await?),
                false => None,
            };
            context.metrics.skipped_piece_pairs.add(usize::from(summary.is_some()));
            summary.map_or_else(|| whole.push(piece), |batches| summarized.extend(batches));
        }
        Ok(replay(&context.inputs.left, summarized, Some(left.read(&whole))))
    }
}

async fn join_probes(
    context: &Arc<JoinContext>,
    candidates: SendableRecordBatchStream,
    probes: &Load,
    outlet: &mut Outlet,
) -> Result<()> {
    let (mut unread, mut matched) = (Some(candidates), MatchedRows::new(probes.rows));
    while let Some(candidates) = unread {
        let first = Load::read(context, Side::Left, candidates, context.build_memory(1)).await?;
        let load;
        (load, unread) = shortlist(context, first, &probes.batches, usize::MAX).await?;
        let mut joiner = LoadJoiner::new(Arc::clone(context), Arc::new(BuildSide::new(context, load, 1).await?));
        let mut reader = RightReader::new(context, stream_of(&context.inputs.right, probes.batches.clone()));
        let mut first_row = 0;
        while let Some(Joined { marks, .. }) = joiner.join_next(&mut reader, outlet).await? {
            matched.add(first_row, &marks);
            first_row += marks.len();
        }
    }
    let batches = stream_of(&context.inputs.right, probes.batches.clone());
    context.send_all_leftovers(Side::Right, batches, &matched.finish(), outlet).await
}

async fn summarize(
    context: Arc<JoinContext>,
    best: Arc<Best>,
    rows: SendableRecordBatchStream,
    memory: Arc<Memory>,
) -> Result<Summary> {
    let (mut unread, mut summary) = (Some(rows), Vec::new());
    while let Some(rows) = unread {
        let (load, rest) = Load::read(&context, Side::Left, rows, context.build_memory(1)).await?;
        if load.rows > 0 {
            let (own, best) = (Arc::clone(&context), Arc::clone(&best));
            let work = offload(load.rows, 1, move |threads| best_of_each_group(&own, &best, &load, threads));
            // An error comes again, if it matters, when the whole piece is read.
            match work.await.ok().flatten() {
                Some(batch) if memory.try_grow(batch.get_array_memory_size()) => summary.push(batch),
                _ => return Ok(None),
            }
        }
        unread = rest;
    }
    Ok(Some(summary))
}

fn best_of_each_group(
    context: &JoinContext,
    best: &Best,
    load: &Load,
    threads: &Threads,
) -> Result<Option<RecordBatch>> {
    let alternative = &context.condition.alternatives(Care::Trusting)[0];
    let Some(left) = KeyedLeft::new(&context.condition, alternative, &load.batches, threads)? else { return Ok(None) };
    let everywhere = Extent::full(left.alternative.keys.left.len());
    let rows = left.batches.iter().map(|keyed| Selection::within(&keyed.keys, &everywhere).rows()).collect();
    let (ranking, _) = rank(best, &left.alternative, &left.batches, rows, left.encoders.groups(), threads)?;
    let origins = ranking.order.arrange(&|batch| move |row| (batch, row), threads)?;
    let kept = ranking.group_starts.windows(2).flat_map(|ends| ranking.ties.last_of(ends[0]..ends[1], best.count));
    let kept: Vec<_> = kept.map(|row| origins[row as usize]).collect();
    let batch = (2 * kept.len() <= load.rows).then(|| interleave_record_batch(&Vec::from_iter(&load.batches), &kept));
    Ok(batch.transpose()?.map(detach_all).transpose()?)
}
