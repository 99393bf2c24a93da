//! Uses the matches between two tables: filters them, marks their rows, and emits or aggregates them.

use datafusion::common::Result;

use super::task::{KeptOrder, Task};
use crate::algorithm::matches::{Effort, Matches, Run};
use crate::operators::condition::Condition;
use crate::operators::support::metrics::Phase;
use crate::operators::support::outlet::Outlet;
use crate::output::assemble::{Assembler, Sources};
use crate::output::in_order::{OrderedCutter, Padding};
use crate::output::pieces::Cutter;
use crate::output::residual::ResidualFilter;
use crate::output::side::{Side, Sides};
use crate::output::summary::{Prepared, Totals};
use crate::output::table::Table;

/// A table, and a mark for each of its rows that is set when it matches; no marks if none are needed.
pub struct Party<'a> {
    pub table: &'a Table,
    pub marks: &'a mut [bool],
}

pub struct Pairing<'a> {
    task: &'a Task,
    probing: (Side, &'a Table),
    records: Records<'a>,
    /// `None` if the matches are used as they are, with no batch built for them.
    batches: Option<Batches<'a>>,
    /// The number of matches so far.
    found: usize,
}

struct Batches<'a> {
    cutter: Cutter,
    /// In place of `cutter`, if the order of the probes is kept.
    ordered: Option<OrderedCutter<'a>>,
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

impl<'a> Pairing<'a> {
    /// `indexed` is on `side`, and `measures` are its values for a fused aggregate.
    pub fn new(
        task: &'a Task,
        condition: &'a Condition,
        side: Side,
        indexed: Party<'a>,
        measures: &'a Prepared,
        probing: Party<'a>,
    ) -> Self {
        let batch_size = task.batch_size();
        let sources = Sources { tables: Sides::with(side, indexed.table, probing.table), indexed: side, batch_size };
        let batches = (task.emits_pairs() || !condition.residuals.is_empty()).then(|| Batches {
            cutter: Cutter::new(batch_size),
            ordered: None,
            padding: None,
            residuals: ResidualFilter::new(&condition.residuals, &sources),
            output: task.emits_pairs().then(|| Assembler::new(&task.output, sources)),
        });
        let totals = task.summary.is_some().then(|| measures.totals(probing.table.rows()));
        let records = Records { indexed: indexed.marks, probing: probing.marks, totals };
        Self { task, probing: (side.other(), probing.table), records, batches, found: 0 }
    }

    /// Emits the pairs in the order of their probes, which are right rows. `origins` are those of the left rows.
    pub fn in_probe_order(mut self, origins: &'a [u32]) -> Self {
        if let Some(batches) = &mut self.batches {
            let origins = (self.task.kept_order == KeptOrder::RightThenLeft).then_some(origins);
            batches.ordered = Some(OrderedCutter::new(self.task.batch_size(), origins));
            batches.padding = self.task.leftovers(Side::Right).map(|_| Padding::default());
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
        loop {
            let more = self.task.metrics.search(|effort| step(matches, effort));
            self.consume(matches, !more, outlet).await?;
            outlet.yield_if_due().await;
            if !more {
                break;
            }
        }
        if let Some(totals) = self.records.totals {
            let (side, table) = self.probing;
            self.task.send_summary(side, table, totals.finish()?, outlet).await?;
        }
        Ok(self.found)
    }

    async fn consume(&mut self, matches: &mut Matches, last: bool, outlet: &mut Outlet) -> Result<()> {
        let Some(Batches { cutter, ordered, padding, residuals, output }) = &mut self.batches else {
            self.task.metrics.time(Phase::Output, || self.records.add(matches.pairs(), matches.runs()));
            matches.clear(0);
            return Ok(());
        };
        let pieces = match ordered {
            Some(ordered) => self.task.metrics.time(Phase::Output, || ordered.cut(matches, last)),
            None => cutter.cut(matches, last),
        };
        for piece in pieces {
            self.found += piece.len();
            let batch = self.task.metrics.time(Phase::Output, || {
                let mut piece = residuals.apply(piece)?;
                let (pairs, runs) = piece.parts();
                self.records.add(pairs, runs);
                if let Some(padding) = padding {
                    piece = padding.fill_gaps(&piece, self.records.probing);
                }
                output.as_mut().filter(|_| piece.len() > 0).map(|output| output.assemble(&piece)).transpose()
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
