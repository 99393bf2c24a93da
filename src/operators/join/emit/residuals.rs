//! Evaluates the residuals, the parts of the join condition that keys do not decide, on candidate pairs.
//!
//! As for a `JoinFilter` in DataFusion, the columns that a residual reads are gathered into an intermediate batch.
//! Where interval arithmetic is cheaper than the expression itself (it squares where DataFusion calls `pow`), that runs
//! first, and the expression sees only the pairs that it leaves undecided.

use arrow::array::{BooleanBufferBuilder, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::take_record_batch;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_expr::PhysicalExprRef;

use crate::algorithm::probe::top_k_search::TopKSearch;
use crate::column_mapping::ColumnMapping;
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::arithmetic::interval::Interval;
use crate::condition::arithmetic::interval_array::CACHED_ROWS;
use crate::condition::disjunct::Residual;
use crate::condition::like::{as_plain_like, where_like};
use crate::expressions::where_true;
use crate::operators::resources::metrics::{JoinMetrics, Phase};
use crate::output::assemble::{Assembler, Sources};
use crate::output::batcher::MatchBatch;
use crate::side::Side;

/// Applies residuals in turn. Each sees only the pairs that passed those before it,
/// so a conjunct that guards a later one against an error still does.
#[derive(Debug)]
pub struct ResidualFilter<'a> {
    steps: Vec<(&'a Residual, Assembler<'a>)>,
    batch_size: usize,
    metrics: &'a JoinMetrics,
}

impl<'a> ResidualFilter<'a> {
    pub fn new(residuals: &'a [Residual], sources: &Sources<'a>, metrics: &'a JoinMetrics) -> Self {
        let step = |residual: &'a Residual| (residual, Assembler::new(&residual.row.mapping, sources.clone()));
        Self { steps: residuals.iter().map(step).collect(), batch_size: sources.batch_size, metrics }
    }

    /// Lists the next candidates of a top-k search, and tells it which of them pass.
    pub fn take_top_k_step(&mut self, search: &mut TopKSearch) -> Result<()> {
        let metrics = self.metrics;
        let (probing, indexed) = metrics.search(|stats| search.list(self.batch_size, stats));
        let candidates = MatchBatch::Pairs { probing: probing.into(), indexed: indexed.into() };
        search.accept(metrics.time(Phase::Output, || self.apply(candidates))?.parts().0);
        Ok(())
    }

    /// The pairs of `batch` that satisfy every residual.
    pub fn apply(&mut self, mut batch: MatchBatch) -> Result<MatchBatch> {
        let candidates = batch.len();
        for (residual, assembler) in &mut self.steps {
            if batch.len() == 0 {
                break;
            }
            let rows = assembler.assemble(&batch)?;
            batch = batch.filter(&match residual
                .shortcut
                .as_ref()
                .and_then(|evaluator| decide_by_intervals(evaluator, &residual.row.mapping, &rows).ok())
            {
                Some((sure, unsure)) => with_unsure(sure, unsure, &residual.row.expression, &rows)?,
                None => passing(&residual.row.expression, &rows)?,
            });
        }
        if !self.steps.is_empty() {
            self.metrics.checked_pairs.add(candidates);
            self.metrics.rejected_pairs.add(candidates - batch.len());
        }
        Ok(batch)
    }
}

/// The rows on which `predicate` is true.
///
/// DataFusion's `AND` and `OR` skip their second operand only where most rows of a batch let them, so an error can
/// depend on how rows are batched. Our batches differ from those of DataFusion's join. So after an error the rows are
/// halved, and it is returned only if a single row raises it.
fn passing(predicate: &PhysicalExprRef, rows: &RecordBatch) -> Result<BooleanBuffer> {
    let half = rows.num_rows() / 2;
    match as_plain_like(predicate).map_or_else(|| where_true(predicate, rows), |like| where_like(like, rows)) {
        Err(_) if half > 0 => {
            let first = passing(predicate, &rows.slice(0, half))?;
            Ok(first.iter().chain(&passing(predicate, &rows.slice(half, rows.num_rows() - half))?).collect())
        }
        outcome => outcome,
    }
}

/// Evaluates a residual by interval arithmetic. Returns a bitmap of the rows that are sure to pass, and a list of those
/// that it cannot decide.
fn decide_by_intervals(
    evaluator: &IntervalEvaluator,
    mapping: &ColumnMapping,
    rows: &RecordBatch,
) -> Result<(BooleanBufferBuilder, Vec<u32>)> {
    let (mut sure, mut unsure) = (BooleanBufferBuilder::new(rows.num_rows()), Vec::new());
    for first in (0..rows.num_rows()).step_by(CACHED_ROWS) {
        let count = CACHED_ROWS.min(rows.num_rows() - first);
        let [left, right] = Side::BOTH.map(|side| {
            evaluator.intervals(side, count, |index| {
                let position = mapping
                    .columns
                    .iter()
                    .position(|column| column.index == index && Side::of(column.side) == Some(side));
                let position = position.ok_or_else(|| internal_datafusion_err!("a residual lacks column {index}"))?;
                Ok(rows.column(position).slice(first, count))
            })
        });
        // Each term reads one side, and has no intervals on the other.
        let terms: Vec<_> =
            left?.into_iter().zip(right?).map(|(left, right)| if left.len() > 0 { left } else { right }).collect();
        let truths = evaluator.evaluate(&terms).for_rows(count);
        let (lows, highs, others) = (&truths.lows[..count], &truths.highs[..count], &truths.others[..count]);
        let truth = |row: usize| Interval { low: lows[row], high: highs[row], others: others[row] };
        let may_pass = BooleanBuffer::collect_bool(count, |row| truth(row).may_be_true());
        let may_fail =
            BooleanBuffer::collect_bool(count, |row| truth(row).may_be_false() | truth(row).may_be(Interval::NULL));
        sure.append_buffer(&(&may_pass & &!&may_fail));
        unsure.extend((&may_pass & &may_fail).set_indices().map(|row| (first + row) as u32));
    }
    Ok((sure, unsure))
}

/// Completes the bitmap `sure` by evaluating `predicate` on the `unsure` rows.
fn with_unsure(
    mut sure: BooleanBufferBuilder,
    unsure: Vec<u32>,
    predicate: &PhysicalExprRef,
    rows: &RecordBatch,
) -> Result<BooleanBuffer> {
    if !unsure.is_empty() {
        let unsure = UInt32Array::from(unsure);
        let passed = passing(predicate, &take_record_batch(rows, &unsure)?)?;
        passed.set_indices().for_each(|position| sure.set_bit(unsure.value(position) as usize, true));
    }
    Ok(sure.finish())
}
