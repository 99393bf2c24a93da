//! Takes in matches: filters them, marks their rows, and emits or aggregates them.

use datafusion::common::Result;

use super::residuals::ResidualFilter;
use crate::algorithm::filter::effort::Effort;
use crate::algorithm::join::matches::{Matches, Run, RunUse};
use crate::condition::alternative::Alternative;
use crate::operators::batches::outlet::Outlet;
use crate::operators::join::context::JoinContext;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::totals::{IndexedMeasures, Totals};
use crate::output::assemble::{Assembler, Sources};
use crate::output::batcher::Batcher;
use crate::output::columns::Columns;
use crate::output::in_order::{OrderedBatcher, Padding};
use crate::side::{Side, Sides};

/// Columns, and a mark for each of their rows that is set when it matches; no marks if none are needed.
pub struct MarkedColumns<'a> {
    pub columns: &'a Columns,
    pub marks: &'a mut [bool],
}

pub struct MatchSink<'a> {
    context: &'a JoinContext,
    probing: (Side, &'a Columns),
    records: Records<'a>,
    /// `None` if the matches are used as they are, with no batch built for them.
    batches: Option<Batches<'a>>,
    /// The number of matches so far.
    found: usize,
}

struct Batches<'a> {
    batcher: Batcher,
    /// In place of `batcher`, if the order of the probes is kept.
    ordered: Option<OrderedBatcher<'a>>,
    padding: Option<Padding>,
    residuals: ResidualFilter<'a>,
    output: Option<Assembler<'a>>,
}

/// What is remembered of the matches.
struct Records<'a> {
    indexed: &'a mut [bool],
    probing: &'a mut [bool],
    totals: Option<Totals<'a>>,
}

impl<'a> MatchSink<'a> {
    /// `indexed` is on `side`, and `measures` are its values for a fused aggregate.
    pub fn new(
        context: &'a JoinContext,
        alternative: &'a Alternative,
        side: Side,
        indexed: MarkedColumns<'a>,
        measures: &'a IndexedMeasures,
        probing: MarkedColumns<'a>,
    ) -> Self {
        let batch_size = context.batch_size();
        let sources =
            Sources { columns: Sides::with(side, indexed.columns, probing.columns), indexed: side, batch_size };
        let emits_pairs = context.emits_pairs_of(alternative);
        let batches = (emits_pairs || !alternative.residuals.is_empty()).then(|| Batches {
            batcher: Batcher::new(batch_size),
            ordered: None,
            padding: None,
            residuals: ResidualFilter::new(&alternative.residuals, &sources),
            output: emits_pairs.then(|| Assembler::new(&context.output, sources)),
        });
        let totals = context.folded().map(|_| measures.totals(probing.columns.rows()));
        let records = Records { indexed: indexed.marks, probing: probing.marks, totals };
        Self { context, probing: (side.other(), probing.columns), records, batches, found: 0 }
    }

    /// Emits the pairs in the order of their probes, which are right rows. `origins` are those of the left rows.
    pub fn in_probe_order(mut self, origins: &'a [u32]) -> Self {
        if let Some(batches) = &mut self.batches {
            let origins = (self.context.kept_order == KeptOrder::RightThenLeft).then_some(origins);
            batches.ordered = Some(OrderedBatcher::new(self.context.batch_size(), origins));
            batches.padding = self.context.leftovers(Side::Right).map(|_| Padding::default());
        }
        self
    }

    /// Calls `step`, which adds matches, until it returns false. Returns the number of matches.
    pub async fn run(
        mut self,
        matches: &mut Matches,
        outlet: &mut Outlet,
        mut step: impl FnMut(&mut Matches, &mut Effort) -> bool,
    ) -> Result<usize> {
        matches.prepare_for(match &self.batches {
            _ if !self.records.indexed.is_empty() => RunUse::Other,
            None => RunUse::Folded,
            Some(Batches { ordered: None, residuals, .. }) if residuals.is_empty() => RunUse::Copied,
            Some(_) => RunUse::Other,
        });
        loop {
            let more = self.context.metrics.search(|effort| step(matches, effort));
            self.consume(matches, !more, outlet).await?;
            outlet.yield_if_due().await;
            if !more {
                break;
            }
        }
        if let Some(totals) = self.records.totals {
            let (side, columns) = self.probing;
            self.context.send_aggregates(side, columns, totals.finish()?, &[], outlet).await?;
        }
        Ok(self.found)
    }

    async fn consume(&mut self, matches: &mut Matches, last: bool, outlet: &mut Outlet) -> Result<()> {
        let Some(Batches { batcher, ordered, padding, residuals, output }) = &mut self.batches else {
            self.context.metrics.time(Phase::Output, || self.records.add(matches.pairs(), matches.runs()));
            matches.clear(0);
            return Ok(());
        };
        let batches = match ordered {
            Some(ordered) => self.context.metrics.time(Phase::Output, || ordered.cut(matches, last)),
            None => batcher.cut(matches, last),
        };
        for candidates in batches {
            self.found += candidates.len();
            let batch = self.context.metrics.time(Phase::Output, || {
                let mut kept = residuals.apply(candidates)?;
                let (pairs, runs) = kept.parts();
                self.records.add(pairs, runs);
                if let Some(padding) = padding {
                    kept = padding.fill_gaps(&kept, self.records.probing);
                }
                output.as_mut().filter(|_| kept.len() > 0).map(|output| output.assemble(&kept)).transpose()
            })?;
            if let Some(batch) = batch {
                outlet.send(batch).await?;
            }
            outlet.yield_if_due().await;
        }
        Ok(())
    }
}

impl Records<'_> {
    fn add(&mut self, (probing, indexed): (&[u32], &[u32]), runs: &[Run]) {
        if let Some(totals) = &mut self.totals {
            totals.add((probing, indexed), runs);
        }
        if !self.probing.is_empty() {
            probing.iter().for_each(|&row| self.probing[row as usize] = true);
            runs.iter().for_each(|run| self.probing[run.probe as usize] = true);
        }
        if !self.indexed.is_empty() {
            indexed.iter().for_each(|&row| self.indexed[row as usize] = true);
            runs.iter().for_each(|run| self.indexed[run.rows()].fill(true));
        }
    }
}
