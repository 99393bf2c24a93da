//! Folds a fused aggregate by sweeps, where a search would take time for each match.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use datafusion::common::Result;

use crate::algorithm::aggregate::group_by_ids::GroupByIds;
use crate::algorithm::aggregate::not_equal::NotEqualKeys;
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::probes::Probes;
use crate::condition::disjunct::Disjunct;
use crate::expressions::evaluate;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::affordable_sweeps;
use crate::operators::join::emit::per_row::send_aggregates;
use crate::operators::join::emit::sink::MarkedColumns;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::output::aggregates::totals::Folded;
use crate::output::columns::Columns;
use crate::side::Sides;

/// A sweep spends as long on a row as other steps do on this many.
const ROW_WEIGHT: usize = 8;

/// The sweeps of some probes, one for each class of indexed rows.
pub struct Sweeps {
    context: Arc<JoinContext>,
    indexed: Arc<IndexedRows>,
    /// The values that the indexed rows are grouped by.
    groups: Vec<ArrayRef>,
    tags: Option<NotEqualKeys>,
    open: Box<dyn Iterator<Item = Sweep> + Send>,
}

impl Sweeps {
    /// `None` if a search is the better way, or the only one.
    pub async fn new(
        context: &Arc<JoinContext>,
        disjunct: &Disjunct,
        indexed: &Arc<IndexedRows>,
        probing: &Columns,
        (keys, rows): (&BatchKeys, &[u32]),
    ) -> Result<Option<Self>> {
        let (side, tags) = (indexed.side, disjunct.not_equal_operands());
        let may_sweep = context.join.may_sweep()
            && context.join.unpaired_rows(side).is_none()
            && (disjunct.residuals.is_empty() || tags.is_some());
        let Some(aggregate) = context.join.mode.aggregate().filter(|_| may_sweep) else { return Ok(None) };
        let lists_matches = aggregate.groups_by_both_sides || tags.is_some();
        let most_classes =
            context.metrics().time(Phase::Probe, || affordable_sweeps(&indexed.index, keys, rows, lists_matches));
        if most_classes == 0 {
            return Ok(None);
        }
        // These run on all rows here. After an error a search runs them on just the matches.
        let columns = Sides::with(side, &indexed.rows.columns, probing);
        let operands = tags.map(|tags| {
            Sides::try_from_fn(|own| evaluate(&tags[own].expression, &columns[own].batch_for(&tags[own].mapping)?))
        });
        let (Ok(operands), Ok(groups)) = (operands.transpose(), aggregate.groups_of(side, columns[side])) else {
            return Ok(None);
        };

        let (context, indexed, keys, rows) = (Arc::clone(context), Arc::clone(indexed), keys.clone(), rows.to_vec());
        let work =
            offload(ROW_WEIGHT * (indexed.index.rows() + rows.len()), context.budget.threads_for(1), move |threads| {
                let (index, metrics) = (&indexed.index, context.metrics());
                let classes =
                    metrics.time(Phase::Partition, || GroupByIds::new(&groups, index.rows(), most_classes, threads))?;
                let Some(classes) = classes else { return Ok(None) };
                let tags =
                    operands.map(|operands| NotEqualKeys::new(&operands[side], &operands[side.other()], threads));
                let sweep =
                    metrics.search(|stats| Sweep::new(index, &Probes::new(index, &keys, rows, stats), threads))?;
                Ok(Some(Self {
                    context,
                    indexed,
                    groups,
                    tags: tags.transpose()?,
                    open: Box::new(classes.split(sweep)),
                }))
            });
        work.await
    }

    pub async fn run(mut self, probing: MarkedColumns<'_>, sender: &mut BatchSender) -> Result<()> {
        let (context, side, rows) = (Arc::clone(&self.context), self.indexed.side.other(), probing.columns.rows());
        loop {
            let work = offload(
                ROW_WEIGHT * (self.indexed.index.rows() + rows),
                context.budget.threads_for(1),
                move |threads| {
                    Ok((self.context.metrics().clone().time(Phase::Probe, || self.fold_next(rows, threads))?, self))
                },
            );
            let next;
            (next, self) = work.await?;
            let Some((class, folded)) = next else { return Ok(()) };
            probing.marks.iter_mut().zip(&folded.counts).for_each(|(mark, &count)| *mark |= count > 0);
            send_aggregates(&context, side, probing.columns, folded, &class, sender).await?;
            sender.yield_if_due().await;
        }
    }

    /// The groups of the next class, and what the matches in it come to.
    fn fold_next(&mut self, probing_rows: usize, threads: &Threads) -> Result<Option<(Vec<ArrayRef>, Folded)>> {
        let Some(sweep) = self.open.next() else { return Ok(None) };
        let class = self.groups.iter().map(|values| values.slice(sweep.rows[0] as usize, 1)).collect();
        let mut totals = self.indexed.measures.totals(probing_rows);
        match &self.tags {
            Some(tags) => tags.for_differing(sweep, threads, &mut |part| totals.sweep(part, threads))?,
            None => totals.sweep(&sweep, threads)?,
        }
        Ok(Some((class, totals.finish()?)))
    }
}
