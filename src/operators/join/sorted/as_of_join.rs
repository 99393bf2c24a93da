//! Runs an as-of join as a merge, if its build side is sorted by the key or nearly so.
//!
//! It takes a top-1 join that is ordered by the key of its inequality, nearest first. A second inequality may limit the
//! same key from the other end, as a tolerance does. The build rows stay in their batches, and each probe batch keeps
//! its rows in order, so an outer join copies none of its columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::compute::FilterBuilder;
use datafusion::common::{JoinType, Result};
use datafusion::execution::SendableRecordBatchStream;

use crate::algorithm::as_of::as_of_index::{AsOfIndex, NO_ROW, Sweeper};
use crate::algorithm::as_of::group_numbers::GroupNumbers;
use crate::algorithm::as_of::runs::KeyRun;
use crate::algorithm::encode::narrow;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::keys::key_order::KeyOrder;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::probe::probes::gather_upper_bounds;
use crate::algorithm::sort::radix_sort::sort;
use crate::condition::decomposed::KeyUse;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::slice_reader::SliceReader;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::emit::marks::SharedMatchedRows;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::encoders::{Encoders, KeyValues};
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::operators::zones::zone_keys::ZoneKeys;
use crate::output::kernels::{ChunkedColumn, can_always_concat};
use crate::side::Side;

/// What one index of all build rows would cost for each of them and for each probe, in the units of [`Sweeper::work`].
const BUILD_ROW_WORK: usize = 8;
const PROBE_WORK: usize = 32;

/// A join that has the form of an as-of join.
#[derive(Clone)]
pub struct AsOf {
    disjunct: Arc<Disjunct>,
    inequality: Inequality,
    tolerance: Option<Inequality>,
    /// Whether rows with equal keys may differ in their rank.
    needs_distinct_keys: bool,
}

impl AsOf {
    /// `None` unless `join` has that form, and a sample of the `build` rows is in order.
    pub fn of(join: &JoinDefinition, build: &Chunk) -> Option<Self> {
        let top_k = join.mode.top_k().filter(|top_k| top_k.count == 1 && top_k.score.is_none())?;
        let [disjunct] = join.condition.disjuncts(KeyUse::Exact) else { return None };
        let ([key], [order, ..]) = (&disjunct.keys.left[..], &top_k.order[..]) else { return None };
        let (inequality, tolerance) = match disjunct.inequalities[..] {
            [only] => (only, None),
            [a, b] if a.opposes(b) && a.descending != order.options.descending => (a, Some(b)),
            [a, b] if a.opposes(b) => (b, Some(a)),
            _ => return None,
        };
        let data_type = key.data_type(&join.inputs.left).ok()?;
        let is_sorted = || {
            let keys = ZoneKeys::new(&join.condition, Side::Left, &join.inputs.left);
            !keys
                .retaining(|limit| keys.keys.left[limit.indexed] == *key)
                .clustered_in(&build.batches)
                .limits
                .is_empty()
        };
        let applies = matches!(join.join_type, JoinType::Inner | JoinType::Right | JoinType::LeftSemi)
            && key.as_plain() == Some(&order.expr)
            && inequality.descending != order.options.descending
            && disjunct.residuals.is_empty()
            && !disjunct.only_sets_marks
            && narrow::always_fits(&data_type)
            && can_always_concat(&join.inputs.left)
            && is_sorted();
        // -0.0 and +0.0 are equal in a join, but not in a sort.
        let needs_distinct_keys = top_k.keeps_ties || top_k.order.len() > 1 || data_type.is_floating();
        applies.then(|| Self { disjunct: Arc::clone(disjunct), inequality, tolerance, needs_distinct_keys })
    }
}

/// The build side of an as-of join, shared by the partitions that probe it.
pub struct AsOfJoin {
    form: AsOf,
    index: AsOfIndex,
    encoders: Encoders,
    groups: GroupNumbers,
    batches: Vec<RecordBatch>,
    /// For each batch, the number of rows before it, and then that of all rows.
    first_rows: Vec<usize>,
    /// A row's position is the number of its batch, followed by this many bits for its place in that.
    row_bits: u32,
}

impl AsOfJoin {
    /// `None` if the `build` rows are too far from sorted, or their keys raise an error.
    pub async fn new(context: &Arc<JoinContext>, form: AsOf, build: &Chunk) -> Result<Option<Self>> {
        let (moved, batches) = (Arc::clone(context), build.batches.clone());
        let work = offload(build.rows / 4, context.budget.threads_for(context.budget.sharing), move |threads| {
            Ok(moved.metrics().time(Phase::Partition, || Self::index(&moved.join, form, batches, threads)))
        });
        work.await
    }

    fn index(join: &JoinDefinition, form: AsOf, batches: Vec<RecordBatch>, threads: &Threads) -> Option<Self> {
        let row_bits = batches.iter().map(RecordBatch::num_rows).max()?.next_power_of_two().ilog2();
        if (batches.len() + 1) >> (u32::BITS - row_bits) > 0 {
            return None;
        }
        let values = threads.map(&batches, |batch| KeyValues::new(&join.condition, &form.disjunct, Side::Left, batch));
        let values = values.ok()?.into_iter().collect::<Result<Vec<_>>>().ok()?;
        let equalities = Vec::from_iter(values.iter().map(|values| &values.equalities[..]));
        let groups = GroupNumbers::new(&equalities, join.condition.nulls_match, threads).ok()?;
        let (encoders, group_count) = (Encoders::without_groups(&values, threads).ok()?, groups.count());
        let runs = threads.map(values.into_iter().zip(0u32..), |(values, batch)| {
            let (keys, numbers) = encode(&encoders, &groups, &values, Side::Left)?;
            Ok(KeyRun::new(&keys, (numbers, group_count), batch << row_bits, form.inequality.axis()))
        });
        let runs = runs.ok()?.into_iter().filter_map(Result::transpose).collect::<Result<_>>().ok()?;
        let index = AsOfIndex::new(runs, group_count, row_bits, threads).ok()??;
        let mut first_rows = vec![0];
        batches.iter().for_each(|batch| first_rows.push(first_rows[first_rows.len() - 1] + batch.num_rows()));
        (index.has_distinct_keys || !form.needs_distinct_keys).then_some(Self {
            form,
            index,
            encoders,
            groups,
            batches,
            first_rows,
            row_bits,
        })
    }

    /// Joins `right`, of which all partitions together have about `expected_rows`. A semi join only sets `matched_left`.
    ///
    /// Returns the rest of the rows, once their keys raise an error or they are too scattered for a merge to pay.
    pub async fn join(
        &self,
        context: &JoinContext,
        (right, expected_rows): (SendableRecordBatchStream, usize),
        matched_left: Option<&SharedMatchedRows>,
        sender: &mut BatchSender,
    ) -> Result<Option<SendableRecordBatchStream>> {
        let (join, metrics) = (&context.join, context.metrics());
        let chunked = |column: usize| {
            ChunkedColumn::new(
                self.batches.iter().map(|batch| Arc::clone(batch.column(column))).collect(),
                self.row_bits,
            )
        };
        let columns = Vec::from_iter(join.output.columns_of(Side::Left).filter(|_| join.emits_pairs()).map(chunked));
        let (mut reader, mut sweeper) =
            (SliceReader::new(right, context.budget.input_batch_rows()), self.index.sweeper());
        let (build_work, mut rows) = (BUILD_ROW_WORK * self.first_rows[self.batches.len()], 0);
        while let Some(batch) = reader.next().await? {
            // The work so far, scaled up to the expected rows, shows early whether an index would be faster.
            let excess = sweeper.work.saturating_sub(PROBE_WORK * rows);
            let pays = excess.saturating_mul(expected_rows.max(rows)) <= build_work.saturating_mul(rows);
            let values = || KeyValues::new(&join.condition, &self.form.disjunct, Side::Right, &batch);
            let keys = pays.then(|| {
                metrics.time(Phase::Prefilter, || encode(&self.encoders, &self.groups, &values()?, Side::Right))
            });
            let Some(Ok(keys)) = keys else {
                reader.put_back([batch]);
                break;
            };
            rows += batch.num_rows();
            metrics.input_rows.add(batch.num_rows());
            metrics.morsels.add(1);

            let positions = metrics.time(Phase::Probe, || self.search(&keys, &mut sweeper))?;
            if let Some(matched_left) = matched_left {
                let row = |position: &u32| {
                    self.first_rows[(position >> self.row_bits) as usize] + (position % (1 << self.row_bits)) as usize
                };
                matched_left.add_rows(positions.iter().filter(|&&position| position != NO_ROW).map(row));
            } else {
                sender.send(metrics.time(Phase::Output, || joined_rows(join, &columns, &batch, positions))?).await?;
            }
            if join.probe_is_unbounded {
                sender.flush().await?;
            }
            sender.yield_if_due().await;
        }
        Ok(reader.into_rest())
    }

    /// The position of each probe's match, or [`NO_ROW`].
    fn search(&self, (keys, groups): &Encoded, sweeper: &mut Sweeper) -> Result<Vec<u32>> {
        let (AsOf { disjunct, inequality, tolerance, .. }, index) = (&self.form, &self.index);
        let possible = BoundingBox::full(1).matching_box(&disjunct.inequalities, keys.columns.len());
        let mut rows = Selection::within(keys, &possible).rows();
        let mut upper_bounds = gather_upper_bounds(*inequality, keys, &rows);
        let order = KeyOrder::of(&upper_bounds);
        match order.map(|order| order.descending) {
            Some(false) => {}
            Some(true) => {
                upper_bounds.reverse();
                rows.reverse();
            }
            None => sort(&mut upper_bounds, &mut rows, &Threads::new(1))?,
        }
        let is_in_order = rows.len() == keys.rows && order.is_some_and(|order| !order.descending);
        let in_order = |all: &ScalarBuffer<u32>| rows.iter().map(|&row| all[row as usize]).collect();
        let groups = if is_in_order { groups.clone() } else { groups.as_ref().map(in_order) };
        let mut found = index.search(sweeper, &upper_bounds, groups.as_deref());

        if let Some(tolerance) = tolerance {
            for (address, &row) in found.iter_mut().zip(&rows) {
                // The sort key of the opposite inequality is the bitwise NOT of the index's.
                let upper_bound = tolerance.upper_bound(keys.columns[tolerance.probing][row as usize]);
                *address *= u32::from(index.sort_key(*address).is_some_and(|sort_key| !sort_key <= upper_bound));
            }
        }
        index.to_origins(&mut found);
        if is_in_order {
            return Ok(found);
        }
        let mut positions = vec![NO_ROW; keys.rows];
        rows.iter().zip(found).for_each(|(&row, position)| positions[row as usize] = position);
        Ok(positions)
    }
}

/// The keys of a batch, and its group numbers.
type Encoded = (BatchKeys, Option<ScalarBuffer<u32>>);

fn encode(encoders: &Encoders, groups: &GroupNumbers, values: &KeyValues, side: Side) -> Result<Encoded> {
    let (keys, (numbers, nulls)) = (encoders.encode(values)?, groups.of(&values.equalities, side == Side::Left)?);
    let nulls = NullBuffer::union(keys.nulls.as_ref(), nulls.as_ref()).filter(|nulls| nulls.null_count() > 0);
    Ok((BatchKeys { nulls, ..keys }, numbers))
}

/// The output for a `right` batch whose matches are at `positions`. `left` has the output's columns of that side.
fn joined_rows(
    join: &JoinDefinition,
    left: &[ChunkedColumn],
    right: &RecordBatch,
    mut positions: Vec<u32>,
) -> Result<RecordBatch> {
    let has_unmatched = positions.iter().fold(false, |any, &position| any | (position == NO_ROW));
    let mut matched =
        has_unmatched.then(|| BooleanBuffer::collect_bool(positions.len(), |row| positions[row] != NO_ROW));
    let kept = matched.take_if(|_| join.join_type == JoinType::Inner);
    let kept = kept.map(|kept| FilterBuilder::new(&BooleanArray::new(kept, None)).optimize().build());
    if kept.is_some() {
        positions.retain(|&position| position != NO_ROW);
    } else if has_unmatched {
        positions.iter_mut().for_each(|position| *position *= u32::from(*position != NO_ROW));
    }
    let (positions, mut left) = (UInt32Array::new(positions.into(), matched.map(NullBuffer::new)), left.iter());
    let column = |position: usize| -> Result<ArrayRef> {
        let (side, column) = join.output.source_of(position)?;
        Ok(match ((side == Side::Left).then(|| left.next()).flatten(), &kept) {
            (Some(left), _) => left.take(&positions)?,
            (None, Some(kept)) => kept.filter(right.column(column))?,
            (None, None) => Arc::clone(right.column(column)),
        })
    };
    join.output.batch((0..join.output.columns.len()).map(column).collect::<Result<_>>()?, positions.len())
}
