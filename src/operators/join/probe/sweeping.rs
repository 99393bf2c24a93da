//! Computes a fused aggregate by sweeps, where a search would spend time on each match.
//!
//! Under two unrelated inequalities, a probe's matches are scattered over the index. A sweep-line algorithm
//! (`crate::algorithm::aggregate::sweep`) aggregates them all the same with one range query on a segment tree for each
//! probe. This file decides whether that applies and pays, runs it off the async threads, and emits the states.
//!
//! If the aggregate also groups by columns of the indexed side, each distinct value of those gets its own sweep:
//!
//! ```text
//! count(*) ON l.x < r.x AND l.y < r.y GROUP BY l.g, r.id         probe: id = 7, x = 4, y = 3
//!
//! sweep for l.g = 'a'   indexed (x, y): (1, 5) (3, 2)     emits ('a', 7, count 1)
//! sweep for l.g = 'b'   indexed (x, y): (2, 1) (2, 2)     emits ('b', 7, count 2)
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use datafusion::common::Result;

use crate::algorithm::aggregate::group_by_ids::GroupByIds;
use crate::algorithm::aggregate::not_equal::NotEqualKeys;
use crate::algorithm::aggregate::range_queries::MatchSet;
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::probes::Probes;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::affordable_sweeps;
use crate::operators::join::emit::per_row::send_aggregates;
use crate::operators::join::emit::sink::MarkedColumns;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::output::aggregates::totals::ProbeResults;
use crate::output::columns::Columns;
use crate::side::Sides;

/// A sweep spends as long on a row as other steps do on this many.
const ROW_WEIGHT: usize = 8;

/// The sweeps for one set of probes: one for each distinct `GROUP BY` value of the indexed rows.
pub struct Sweeps {
    context: Arc<JoinContext>,
    indexed: Arc<IndexedRows>,
    /// The `GROUP BY` expressions that read the indexed side, evaluated on its rows.
    group_by_values: Vec<ArrayRef>,
    /// The operands of the residual, if that is a single `<>`.
    not_equal: Option<NotEqualKeys>,
    /// The sweeps that have yet to run.
    open: Box<dyn Iterator<Item = Sweep> + Send>,
}

impl Sweeps {
    /// Prepares the sweeps for the probes `rows`. `None` if sweeps do not apply, or a search would be faster.
    pub async fn new(
        context: &Arc<JoinContext>,
        disjunct: &Disjunct,
        indexed: &Arc<IndexedRows>,
        probing: &Columns,
        (keys, rows): (&BatchKeys, &[u32]),
    ) -> Result<Option<Self>> {
        let (side, not_equal) = (indexed.side, disjunct.not_equal_operands());
        let may_sweep = context.join.may_sweep()
            && context.join.unpaired_rows(side).is_none()
            && (disjunct.residuals.is_empty() || not_equal.is_some());
        let Some(aggregate) = context.join.mode.aggregate().filter(|_| may_sweep) else { return Ok(None) };
        let lists_matches = aggregate.groups_by_both_sides || not_equal.is_some();
        let most_sweeps =
            context.metrics().time(Phase::Probe, || affordable_sweeps(&indexed.index, keys, rows, lists_matches));
        if most_sweeps == 0 {
            return Ok(None);
        }
        // These expressions run on all rows here. If one fails, a search takes over, and runs them on just the matches.
        let columns = Sides::with(side, &indexed.rows.columns, probing);
        let operands = not_equal.map(|not_equal| {
            Sides::try_from_fn(|operand_side| columns[operand_side].evaluate(&not_equal[operand_side]))
        });
        let (Ok(operands), Ok(group_by_values)) = (operands.transpose(), aggregate.groups_of(side, columns[side]))
        else {
            return Ok(None);
        };

        let (context, indexed, keys, rows) = (Arc::clone(context), Arc::clone(indexed), keys.clone(), rows.to_vec());
        let work =
            offload(ROW_WEIGHT * (indexed.index.rows() + rows.len()), context.budget.threads_for(1), move |threads| {
                let (index, metrics) = (&indexed.index, context.metrics());
                let ids = metrics
                    .time(Phase::Partition, || GroupByIds::new(&group_by_values, index.rows(), most_sweeps, threads))?;
                let Some(ids) = ids else { return Ok(None) };
                let not_equal =
                    operands.map(|operands| NotEqualKeys::new(&operands[side], &operands[side.other()], threads));
                let sweep =
                    metrics.search(|stats| Sweep::new(index, &Probes::new(index, &keys, rows, stats), threads))?;
                Ok(Some(Self {
                    context,
                    indexed,
                    group_by_values,
                    not_equal: not_equal.transpose()?,
                    open: Box::new(ids.split(sweep)),
                }))
            });
        work.await
    }

    /// Runs each sweep, emits its aggregate states, and sets the match flags of the probes.
    pub async fn run(mut self, probing: MarkedColumns<'_>, sender: &mut BatchSender) -> Result<()> {
        let (context, side, rows) = (Arc::clone(&self.context), self.indexed.side.other(), probing.columns.rows());
        loop {
            let work = offload(
                ROW_WEIGHT * (self.indexed.index.rows() + rows),
                context.budget.threads_for(1),
                move |threads| {
                    Ok((self.context.metrics().clone().time(Phase::Probe, || self.run_next(rows, threads))?, self))
                },
            );
            let next;
            (next, self) = work.await?;
            let Some((group_values, folded)) = next else { return Ok(()) };
            probing.marks.iter_mut().zip(&folded.counts).for_each(|(mark, &count)| *mark |= count > 0);
            send_aggregates(&context, side, probing.columns, folded, &group_values, sender).await?;
            sender.yield_if_due().await;
        }
    }

    /// Runs the next sweep. Returns the `GROUP BY` values of its indexed rows, and each probe's aggregates over them.
    fn run_next(&mut self, probing_rows: usize, threads: &Threads) -> Result<Option<(Vec<ArrayRef>, ProbeResults)>> {
        let Some(sweep) = self.open.next() else { return Ok(None) };
        let group_values = self.group_by_values.iter().map(|values| values.slice(sweep.rows[0] as usize, 1)).collect();
        let mut totals = self.indexed.measures.totals(probing_rows);
        match &self.not_equal {
            Some(not_equal) => {
                not_equal.for_differing(sweep, threads, &mut |part| totals.add(MatchSet::Swept(part), threads))?
            }
            None => totals.add(MatchSet::Swept(&sweep), threads)?,
        }
        Ok(Some((group_values, totals.finish()?)))
    }
}
