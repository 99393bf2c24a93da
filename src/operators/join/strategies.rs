//! Runs one of the published theta-join algorithms that `prefap.strategy` can select in place of `tuned`.
//!
//! These are Prefap as its paper describes it, and the four algorithms that the paper compares it with; see
//! `crate::algorithm::published`. Each collects both inputs and partitions them into buckets by one inequality's
//! operand. The pairs of buckets that it does not rule out are shared among the output partitions, which join each pair
//! by a nested loop. Nothing spills.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, resources_err};
use datafusion::execution::SendableRecordBatchStream;

use super::context::JoinContext;
use super::emit::sink::{MarkedColumns, MatchSink};
use super::read::chunk::Chunk;
use super::read::encoders::{Encoders, KeyValues};
use crate::algorithm::encode::types::value_type;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::Selection;
use crate::algorithm::probe::matches::Matches;
use crate::algorithm::probe::scan::Scan;
use crate::algorithm::probe::search::Wanted;
use crate::algorithm::published::{Bucket, Input, Parameters, PartitionedSide};
use crate::algorithm::sort::permutation::Permutation;
use crate::condition::decomposed::KeyUse;
use crate::operators::batches::sender::BatchSender;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::output::aggregates::totals::IndexedMeasures;
use crate::output::columns::Columns;
use crate::side::{Side, Sides};

/// Both sides in bucket order. Each output partition is one of the paper's workers.
pub struct PartitionedInputs {
    parameters: Parameters,
    /// `None` if an input is empty.
    sides: Option<Sides<PartitionedInput>>,
    _memory: [Memory; 2],
}

/// One input, with its rows in bucket order.
struct PartitionedInput {
    columns: Columns,
    keys: BatchKeys,
    buckets: Vec<Bucket>,
}

impl PartitionedInputs {
    /// Collects and partitions both inputs. Fails if they do not fit in memory.
    pub async fn new(
        context: &Arc<JoinContext>,
        parameters: Parameters,
        inputs: Sides<SendableRecordBatchStream>,
    ) -> Result<Self> {
        let read = async |side, input| match Chunk::read(
            context,
            side,
            input,
            context.budget.build_memory(context.budget.sharing).without_headroom(),
        )
        .await?
        {
            (chunk, None) => Ok(chunk),
            _ => {
                resources_err!("this prefap.strategy holds both inputs in memory, and they do not fit; 'tuned' spills")
            }
        };
        let (left, right) = (read(Side::Left, inputs.left).await?, read(Side::Right, inputs.right).await?);
        let (moved_context, batches) = (Arc::clone(context), Sides { left: left.batches, right: right.batches });
        let sides =
            offload(left.rows + right.rows, context.budget.threads_for(context.budget.sharing), move |threads| {
                let has_pairs = !batches.left.is_empty() && !batches.right.is_empty();
                moved_context.metrics().time(Phase::Partition, || {
                    has_pairs.then(|| partition_inputs(&moved_context, parameters, &batches, threads)).transpose()
                })
            });
        Ok(Self { parameters, sides: sides.await?, _memory: [left.memory, right.memory] })
    }

    /// Joins the pairs of buckets that fall to `worker`.
    pub async fn join(&self, context: &JoinContext, worker: usize, sender: &mut BatchSender) -> Result<()> {
        let Some(Sides { left, right }) = &self.sides else { return Ok(()) };
        let disjunct = &context.join.condition.disjuncts(KeyUse::Exact)[0];
        let inequalities = &disjunct.inequalities;
        let pairs = self.parameters.bucket_pairs_of(
            inequalities[0],
            [&left.buckets, &right.buckets],
            (worker, context.budget.partitions),
        );
        let mut pairs = pairs.map(|(indexed, probing)| {
            context.metrics().input_rows.add(indexed.rows.len() + probing.rows.len());
            (left.keys.slice(indexed.rows.clone()), indexed.rows.start as u32, probing.rows.clone())
        });

        let no_measures = IndexedMeasures::default();
        let [indexed, probing] = [left, right].map(|side| MarkedColumns { columns: &side.columns, marks: &mut [] });
        let sink = MatchSink::new(context, disjunct, Side::Left, indexed, &no_measures, probing);
        let (mut matches, mut current) = (Matches::new(context.budget.batch_size()), pairs.next());
        let mut step = |matches: &mut Matches, stats: &mut ProbeStats| {
            let Some((keys, offset, probes)) = &mut current else { return false };
            let everything = Selection::all(keys.rows);
            let scan = Scan::new(inequalities, keys, &everything, *offset);
            while let Some(probe) = if matches.is_full() || stats.is_due_to_pause() { None } else { probes.next() } {
                scan.probe(&right.keys, probe as u32, Wanted::Every, matches, stats);
            }
            if probes.start == probes.end {
                current = pairs.next();
            }
            current.is_some()
        };
        sink.run(&mut matches, sender, |matches| Ok(context.metrics().search(|stats| step(matches, stats))))
            .await
            .map(drop)
    }
}

/// Encodes the keys of both sides, lets the algorithm choose the buckets, and reorders the rows by bucket.
fn partition_inputs(
    context: &JoinContext,
    parameters: Parameters,
    batches: &Sides<Vec<RecordBatch>>,
    threads: &Threads,
) -> Result<Sides<PartitionedInput>> {
    let (condition, disjunct) = (&context.join.condition, &context.join.condition.disjuncts(KeyUse::Exact)[0]);
    let batches = Sides::try_from_fn(|side| concat_batches(&context.join.inputs[side], &batches[side]))?;
    let values = Sides::try_from_fn(|side| KeyValues::new(condition, disjunct, side, &batches[side]))?;
    let encoders = Encoders::fit(condition, std::slice::from_ref(&values.left), threads)?;
    let keys = Sides::try_from_fn(|side| encoders.encode(&values[side]))?;
    let numbers = Sides::try_from_fn(|side| as_numbers(&values[side], &keys[side]))?;

    let inputs = Side::BOTH.map(|side| Input { keys: &keys[side], values: &numbers[side] });
    let [left, right] = parameters.partition(disjunct.inequalities[0], inputs, threads)?;
    let partitioned = Sides { left, right };
    Sides::try_from_fn(|side| {
        let PartitionedSide { rows, buckets } = &partitioned[side];
        context.metrics().prefiltered_rows.add(keys[side].rows - rows.len());
        context.metrics().buckets.add(buckets.len());
        let order = Permutation::listed(vec![rows.clone()]);
        Ok(PartitionedInput {
            columns: Columns::arranged(
                &[&batches[side]],
                &context.join.carried_columns(disjunct, side),
                &order,
                threads,
            )?,
            keys: order.arrange_keys(&[&keys[side]], threads)?,
            buckets: buckets.clone(),
        })
    })
}

/// The inequality's operand as floats, for buckets of equal width: numbers as they are, and times as their ticks.
fn as_numbers(values: &KeyValues, keys: &BatchKeys) -> Result<ScalarBuffer<f64>> {
    let column = &values.inequalities[0].values;
    Ok(match value_type(column.data_type()).is_numeric() {
        true => cast(column, &DataType::Float64)?.as_primitive::<Float64Type>().values().clone(),
        false => keys.columns[0].iter().map(|&key| key as f64).collect(),
    })
}
