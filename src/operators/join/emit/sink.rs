//! Consumes the matches of a search: applies residuals, sets match flags, and emits or aggregates the pairs.
//!
//! [`MatchSink::run`] lets the search fill a bounded buffer, empties it, and repeats. So memory does not grow with the
//! result, and the task can yield in between. Matches take the cheapest route that the join allows:
//!
//! | The join | Route |
//! |---|---|
//! | emits no pairs, and has no residual | Flags and aggregates are updated from the positions; no batch is built. |
//! | emits every match, in any order | Probes that share a run (a [`Rectangle`]) leave as slices of shared arrays. |
//! | any other, and all other matches | They are cut into batches, filtered by the residuals, and assembled. |

use datafusion::common::Result;

use super::per_row::send_aggregates;
use super::residuals::ResidualFilter;
use crate::algorithm::aggregate::range_queries::MatchSet;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::{Matches, Run, RunUse};
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::may_slice_cycles;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::totals::{IndexedMeasures, Totals};
use crate::output::assemble::{Assembler, Sources};
use crate::output::batcher::Batcher;
use crate::output::columns::Columns;
use crate::output::cycles::Cycles;
use crate::output::in_order::{OrderedBatcher, Padding};
use crate::output::rectangles::Rectangle;
use crate::side::{Side, Sides};

/// The columns of some rows, with their match flags.
pub struct MarkedColumns<'a> {
    pub columns: &'a Columns,
    /// One flag for each row, which is set when it matches. Empty if none are needed.
    pub marks: &'a mut [bool],
}

/// The destination of the matches between one set of indexed rows and one set of probes.
pub struct MatchSink<'a> {
    context: &'a JoinContext,
    probing: (Side, &'a Columns),
    accumulators: Accumulators<'a>,
    /// The columns to build rectangles from. Set only if every match is emitted as a pair, and in any order.
    plain_output: Option<Sources<'a>>,
    /// `None` if the matches are used as they are, with no batch built for them.
    pipeline: Option<BatchPipeline<'a>>,
    /// The number of matches so far.
    found: usize,
}

/// The steps from matches to batches, for the residuals or the output.
struct BatchPipeline<'a> {
    batcher: Batcher,
    /// Used in place of `batcher` if the order of the probes is kept.
    ordered: Option<OrderedBatcher<'a>>,
    /// Puts an outer join's unmatched probes in their places, if that order is kept.
    padding: Option<Padding>,
    residuals: ResidualFilter<'a>,
    /// `None` if no pairs are emitted, and batches are built only for the residuals.
    output: Option<Assembler<'a>>,
}

/// What the matches update besides the output: the match flags of both sides, and a fused aggregate's totals.
struct Accumulators<'a> {
    indexed: &'a mut [bool],
    probing: &'a mut [bool],
    totals: Option<Totals<'a>>,
    threads: Threads,
}

impl<'a> MatchSink<'a> {
    /// `indexed` is on `side`, and `measures` are its values for a fused aggregate.
    pub fn new(
        context: &'a JoinContext,
        disjunct: &'a Disjunct,
        side: Side,
        indexed: MarkedColumns<'a>,
        measures: &'a IndexedMeasures,
        probing: MarkedColumns<'a>,
    ) -> Self {
        let batch_size = context.budget.batch_size();
        let sources =
            Sources { columns: Sides::with(side, indexed.columns, probing.columns), indexed: side, batch_size };
        let emits_pairs = context.join.emits_pairs_of(disjunct);
        let plain_output = (emits_pairs && disjunct.residuals.is_empty()).then(|| sources.clone());
        let pipeline = (emits_pairs || !disjunct.residuals.is_empty()).then(|| BatchPipeline {
            batcher: Batcher::new(batch_size),
            ordered: None,
            padding: None,
            residuals: ResidualFilter::new(&disjunct.residuals, &sources, context.metrics()),
            output: emits_pairs.then(|| Assembler::new(&context.join.output, sources)),
        });
        let totals = context.join.aggregate_of_all_matches().map(|_| measures.totals(probing.columns.rows()));
        let accumulators =
            Accumulators { indexed: indexed.marks, probing: probing.marks, totals, threads: Threads::new(1) };
        Self { context, probing: (side.other(), probing.columns), accumulators, plain_output, pipeline, found: 0 }
    }

    /// Makes the sink emit pairs in the order of their probes, which are right rows. `origins` has the input position
    /// of each indexed left row.
    pub fn in_probe_order(mut self, origins: &'a [u32]) -> Self {
        self.plain_output = None;
        if let Some(pipeline) = &mut self.pipeline {
            let origins = (self.context.join.kept_order == KeptOrder::RightThenLeft).then_some(origins);
            pipeline.ordered = Some(OrderedBatcher::new(self.context.budget.batch_size(), origins));
            pipeline.padding = self.context.join.unpaired_rows(Side::Right).map(|_| Padding::default());
        }
        self
    }

    /// Calls `step`, which adds matches, until it returns false. Returns the number of matches.
    pub async fn run(
        mut self,
        matches: &mut Matches,
        sender: &mut BatchSender,
        mut step: impl FnMut(&mut Matches) -> Result<bool>,
    ) -> Result<usize> {
        let run_use = match &self.pipeline {
            None if self.accumulators.indexed.is_empty() => RunUse::Aggregated,
            Some(_) if self.plain_output.is_some() => RunUse::Copied,
            _ => RunUse::Other,
        };
        loop {
            matches.prepare_for(run_use);
            let more = step(matches)?;
            self.send_rectangles(matches, sender).await?;
            self.consume(matches, !more, sender).await?;
            while !matches.runs().is_empty() {
                self.consume(matches, !more, sender).await?;
            }
            sender.yield_if_due().await;
            if !more {
                break;
            }
        }
        if let Some(totals) = self.accumulators.totals {
            let (side, columns) = self.probing;
            send_aggregates(self.context, side, columns, totals.finish()?, &[], sender).await?;
        }
        Ok(self.found)
    }

    /// Emits the rectangles among the runs of `matches`, and leaves all other matches in the buffer.
    async fn send_rectangles(&mut self, matches: &mut Matches, sender: &mut BatchSender) -> Result<()> {
        let (metrics, batch_size) = (self.context.metrics(), self.context.budget.batch_size());
        let may_have_some = |_: &_| !matches.runs().is_empty() && may_slice_cycles(self.context);
        let Some(sources) = self.plain_output.as_ref().filter(may_have_some) else { return Ok(()) };
        for rectangle in metrics.time(Phase::Output, || Rectangle::take_all(matches, batch_size)) {
            let cycles =
                metrics.time(Phase::Output, || Cycles::new(&self.context.join.output, sources, &rectangle)).ok();
            for strip in rectangle.strips(batch_size) {
                // A cycle is longer than a batch, so the offsets of long strings may overflow in it and not in a batch.
                // The strip then goes back into the buffer as ordinary runs.
                let Some(batches) = metrics.time(Phase::Output, || cycles.as_ref()?.batches(&strip).ok()) else {
                    rectangle.probes.iter().for_each(|&probe| matches.push_as_run(probe, strip.clone()));
                    continue;
                };
                self.found += rectangle.probes.len() * strip.len();
                self.accumulators.add((&[], &[]), &rectangle.runs_in(&strip))?;
                for batch in batches {
                    sender.send(batch?).await?;
                    sender.yield_if_due().await;
                }
            }
        }
        Ok(())
    }

    /// Processes the buffered matches. Unless they are the `last`, the batcher may hold some back.
    async fn consume(&mut self, matches: &mut Matches, last: bool, sender: &mut BatchSender) -> Result<()> {
        let Some(BatchPipeline { batcher, ordered, padding, residuals, output }) = &mut self.pipeline else {
            self.context.metrics().time(Phase::Output, || self.accumulators.add(matches.pairs(), matches.runs()))?;
            matches.clear();
            return Ok(());
        };
        let batches = match ordered {
            Some(ordered) => self.context.metrics().time(Phase::Output, || ordered.take_batches(matches, last)),
            None => batcher.take_batches(matches, last),
        };
        for candidates in batches {
            self.found += candidates.len();
            let batch = self.context.metrics().time(Phase::Output, || {
                let mut kept = residuals.apply(candidates)?;
                let (pairs, runs) = kept.parts();
                self.accumulators.add(pairs, runs)?;
                if let Some(padding) = padding {
                    kept = padding.fill_gaps(&kept, self.accumulators.probing);
                }
                output.as_mut().filter(|_| kept.len() > 0).map(|output| output.assemble(&kept)).transpose()
            })?;
            if let Some(batch) = batch {
                sender.send(batch).await?;
            }
            sender.yield_if_due().await;
        }
        Ok(())
    }
}

impl Accumulators<'_> {
    fn add(&mut self, (probing, indexed): (&[u32], &[u32]), runs: &[Run]) -> Result<()> {
        if let Some(totals) = &mut self.totals {
            totals.add(MatchSet::Listed((probing, indexed), runs), &self.threads)?;
        }
        if !self.probing.is_empty() {
            probing.iter().for_each(|&row| self.probing[row as usize] = true);
            runs.iter().for_each(|run| self.probing[run.probe as usize] = true);
        }
        if !self.indexed.is_empty() {
            indexed.iter().for_each(|&row| self.indexed[row as usize] = true);
            runs.iter().for_each(|run| self.indexed[run.rows()].fill(true));
        }
        Ok(())
    }
}
