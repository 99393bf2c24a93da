//! Runs one of the published algorithms, with both inputs as a single window.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, resources_err};
use datafusion::execution::SendableRecordBatchStream;

use super::chunk::{Encoders, KeyValues};
use super::collect::Collected;
use super::pairing::{Pairing, Party};
use super::task::Task;
use crate::algorithm::keys::{KeyBlock, value_type};
use crate::algorithm::matches::Matches;
use crate::algorithm::order::Order;
use crate::algorithm::prefilter::Selection;
use crate::algorithm::published::{Cut, Input, Parameters, Partition};
use crate::algorithm::scan::Scan;
use crate::algorithm::search::Wanted;
use crate::algorithm::workers::Workers;
use crate::operators::support::memory::Memory;
use crate::operators::support::metrics::Phase;
use crate::operators::support::offload::offload;
use crate::operators::support::outlet::Outlet;
use crate::output::side::{Side, Sides};
use crate::output::summary::Prepared;
use crate::output::table::Table;

/// Both sides in partition order. Each output partition is one of the paper's workers.
pub struct PartitionedWindow {
    parameters: Parameters,
    /// `None` if an input is empty.
    sides: Option<Sides<PartitionedSide>>,
    _memory: [Memory; 2],
}

struct PartitionedSide {
    table: Table,
    keys: KeyBlock,
    partitions: Vec<Partition>,
}

impl PartitionedWindow {
    pub async fn new(
        task: &Arc<Task>,
        parameters: Parameters,
        inputs: Sides<SendableRecordBatchStream>,
    ) -> Result<Self> {
        let read =
            async |side, input| match Collected::read(task, side, input, task.build_memory(task.sharing).insisting())
                .await?
            {
                (collected, None) => Ok(collected),
                _ => {
                    resources_err!(
                        "this prefap.strategy holds both inputs in memory, and they do not fit; 'tuned' spills"
                    )
                }
            };
        let (left, right) = (read(Side::Left, inputs.left).await?, read(Side::Right, inputs.right).await?);
        let (owner, batches) = (Arc::clone(task), Sides { left: left.batches, right: right.batches });
        let sides = offload(left.rows + right.rows, task.threads_for(task.sharing), move |workers| {
            let has_pairs = !batches.left.is_empty() && !batches.right.is_empty();
            owner.metrics.time(Phase::Partition, || {
                has_pairs.then(|| partition(&owner, parameters, &batches, workers)).transpose()
            })
        });
        Ok(Self { parameters, sides: sides.await?, _memory: [left.memory, right.memory] })
    }

    /// Joins the partition pairs that fall to `worker`.
    pub async fn join(&self, task: &Task, worker: usize, outlet: &mut Outlet) -> Result<()> {
        let Some(Sides { left, right }) = &self.sides else { return Ok(()) };
        let inequalities = &task.condition.inequalities;
        let pairs =
            self.parameters.share(inequalities[0], [&left.partitions, &right.partitions], (worker, task.partitions));
        let mut pairs = pairs.map(|(indexed, probing)| {
            task.metrics.input_rows.add(indexed.rows.len() + probing.rows.len());
            (left.keys.slice(indexed.rows.clone()), indexed.rows.start as u32, probing.rows.clone())
        });

        let no_measures = Prepared::default();
        let [indexed, probing] = [left, right].map(|side| Party { table: &side.table, marks: &mut [] });
        let pairing = Pairing::new(task, &task.condition, Side::Left, indexed, &no_measures, probing);
        let (mut matches, mut current) = (Matches::new(task.batch_size()), pairs.next());
        let done = pairing.run(&mut matches, outlet, |matches, effort| {
            let Some((block, offset, probes)) = &mut current else { return false };
            let everything = Selection::all(block.rows);
            let scan = Scan::new(inequalities, block, &everything, *offset);
            while let Some(probe) = if matches.is_full() || effort.is_due_to_pause() { None } else { probes.next() } {
                scan.probe(&right.keys, probe as u32, Wanted::Every, matches, effort);
            }
            if probes.start == probes.end {
                current = pairs.next();
            }
            current.is_some()
        });
        done.await.map(drop)
    }
}

fn partition(
    task: &Task,
    parameters: Parameters,
    batches: &Sides<Vec<RecordBatch>>,
    workers: &Workers,
) -> Result<Sides<PartitionedSide>> {
    let condition = &task.condition;
    let batches = Sides::try_from_fn(|side| concat_batches(&task.inputs[side], &batches[side]))?;
    let values = Sides::try_from_fn(|side| KeyValues::new(condition, side, &batches[side]))?;
    let encoders = Encoders::fit(condition, std::slice::from_ref(&values.left), workers)?;
    let keys = Sides::try_from_fn(|side| encoders.encode(&values[side]))?;
    let numbers = Sides::try_from_fn(|side| as_numbers(&values[side], &keys[side]))?;

    let inputs = Side::BOTH.map(|side| Input { keys: &keys[side], values: &numbers[side] });
    let [left, right] = parameters.cut(condition.inequalities[0], inputs, workers)?;
    let cuts = Sides { left, right };
    Sides::try_from_fn(|side| {
        let Cut { entries, partitions } = &cuts[side];
        task.metrics.prefiltered_rows.add(keys[side].rows - entries.len());
        task.metrics.partitions.add(partitions.len());
        let order = Order::listed(vec![entries.iter().map(|entry| entry.row).collect()]);
        Ok(PartitionedSide {
            table: Table::arranged(&[&batches[side]], &task.carried_columns(condition, side), &order, workers)?,
            keys: KeyBlock::arranged(&[&keys[side]], &order, workers)?,
            partitions: partitions.clone(),
        })
    })
}

/// Numbers as they are, and times as their count of ticks.
fn as_numbers(values: &KeyValues, keys: &KeyBlock) -> Result<ScalarBuffer<f64>> {
    let column = &values.inequalities[0];
    Ok(match value_type(column.data_type()).is_numeric() {
        true => cast(column, &DataType::Float64)?.as_primitive::<Float64Type>().values().clone(),
        false => keys.columns[0].iter().map(|&key| key as f64).collect(),
    })
}
