//! Reads a Parquet scan one row group at a time, in any order, and knows the min and max of a join's keys in each.
//!
//! A join's input qualifies if it only projects, filters and repartitions one scan. Reading a row group runs the same
//! projections and filters on a scan of just its bytes:
//!
//! ```text
//! CoalescePartitionsExec
//!   FilterExec: w > 0                                FilterExec: w > 0
//!     RepartitionExec                       ──►        DataSourceExec: quotes.parquet:4194304..4194305
//!       DataSourceExec: quotes.parquet
//! ```

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::compute::concat;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use futures::{StreamExt, TryStreamExt, stream};

use super::footers::{Footer, read_footer};
use super::zone_keys::ZoneColumn;
use crate::algorithm::Key;
use crate::algorithm::keys::range::KeyRange;
use crate::compat::file_sources::file_scan;
use crate::compat::opaque_zero::is_opaque_true;
use crate::condition::key_expr::{KeyExpr, evaluate_keys};
use crate::expressions::{batch_with_column, evaluate, inline};
use crate::monotonicity::{Step, monotone_step};
use crate::operators::batches::source::boxed;
use crate::operators::shared_scan::SharedScanExec;
use crate::operators::spread::SpreadExec;
use crate::operators::streams::monotone_column::{monotone_column, monotone_column_of_key};
use crate::operators::streams::origin::origin_of;
use crate::plan::{Plan, stacked};
use crate::side::Side;

/// The footers of this many files are fetched at once.
const CONCURRENT_FOOTERS: usize = 32;

/// An input that can be read by row groups.
pub struct RowGroupScan {
    /// The projections and filters above the scan, from the top down.
    above: Vec<Plan>,
    /// The same nodes on the whole scan.
    plan: Plan,
    /// Without its files.
    config: FileScanConfig,
    files: Vec<PartitionedFile>,
}

/// One row group, or a few consecutive ones.
#[derive(Debug, Clone)]
pub struct RowGroup {
    pub file: usize,
    bytes: Range<i64>,
    pub count: usize,
    pub rows: usize,
    /// The range of each key, which is full where it is not known.
    pub ranges: Vec<KeyRange>,
    /// The same for the column that each key is computed from.
    pub column_ranges: Vec<KeyRange>,
}

impl RowGroupScan {
    /// `None` unless `input` qualifies, and gives the same rows each time that it is read.
    pub fn of(input: &Plan) -> Option<Self> {
        let (mut above, mut node) = (Vec::new(), input);
        while node.fetch().is_none() && !node.is::<DataSourceExec>() && !node.is::<SharedScanExec>() {
            if node.is::<ProjectionExec>() || node.is::<FilterExec>() {
                above.push(Arc::clone(node));
            } else if !only_moves_rows(node) {
                return None;
            }
            node = node.children()[0];
        }
        let node = &node.downcast_ref().map_or_else(|| Some(Arc::clone(node)), SharedScanExec::own_scan)?;
        let config = file_scan(node)?;
        let is_parquet = cfg!(feature = "parquet") && config.file_source.file_type() == "parquet";
        if !is_parquet || config.limit.is_some() || !above.iter().chain([node]).all(is_repeatable) {
            return None;
        }
        let mut config = config.clone();
        let files = std::mem::take(&mut config.file_groups).into_iter().flat_map(FileGroup::into_inner).collect();
        Some(Self { plan: stacked(&above, Arc::clone(node)).ok()?, above, config, files })
    }

    /// A plan that reads the row groups of each of `partitions`, in their order.
    pub fn plan_for<'a>(&self, partitions: impl Iterator<Item = &'a [RowGroup]>) -> Result<Plan> {
        let file_of = |group: &RowGroup| self.files[group.file].clone().with_range(group.bytes.start, group.bytes.end);
        let mut config = self.config.clone();
        config.file_groups = partitions.map(|groups| groups.iter().map(file_of).collect()).collect();
        (config.output_partitioning, config.output_ordering, config.preserve_order) = (None, Vec::new(), true);
        stacked(&self.above, DataSourceExec::from_data_source(config))
    }

    /// The rows of one `group`, in batches that are not empty.
    pub fn read(&self, group: &RowGroup, task: &Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = self.plan_for([std::slice::from_ref(group)].into_iter())?.execute(0, Arc::clone(task))?;
        Ok(boxed(rows.schema(), rows.try_filter(|batch| std::future::ready(batch.num_rows() > 0))))
    }

    /// Counts `groups` in the scan's metrics as pruned by their statistics.
    pub fn count_as_pruned<'a>(&self, groups: impl Iterator<Item = &'a RowGroup>) {
        let metric = MetricBuilder::new(self.config.file_source.metrics()).with_type(MetricType::Summary);
        metric.pruning_metrics("row_groups_pruned_statistics", 0).add_pruned(groups.map(|group| group.count).sum());
    }

    /// All row groups, with the ranges of the `keys` of `side`. `None` if a footer cannot be read, or if the min and
    /// max within a file contradict the `declared` order.
    pub async fn row_groups(
        &self,
        (keys, side): (&[KeyExpr], Side),
        declared: Option<&PhysicalSortExpr>,
        task: &TaskContext,
    ) -> Option<Vec<RowGroup>> {
        let keys = Vec::from_iter(keys.iter().cloned().chain(declared.map(|order| KeyExpr::plain(&order.expr))));
        let sources = Vec::from_iter(keys.iter().map(|key| self.source_of(key, side)));
        let columns = Vec::from_iter(sources.iter().map(|source| source.as_ref().map_or(0, |source| source.in_table)));
        let reads = Vec::from_iter(self.files.iter().map(|file| read_footer(&self.config, file, &columns, task)));
        let footers: Vec<_> = stream::iter(reads).buffered(CONCURRENT_FOOTERS).collect().await;
        let footers = footers.into_iter().collect::<Option<Vec<_>>>()?;

        let mut groups = Vec::new();
        for (file, Footer { offsets, rows, .. }) in footers.iter().enumerate() {
            let group = |(&start, &rows)| RowGroup {
                file,
                bytes: start..start + 1,
                count: 1,
                rows,
                ranges: Vec::new(),
                column_ranges: Vec::new(),
            };
            groups.extend(offsets.iter().zip(rows).map(group));
        }
        for (position, (key, source)) in keys.iter().zip(&sources).enumerate() {
            let ends =
                [0, 1].into_iter().flat_map(|end| footers.iter().map(move |one| one.ends[position][end].as_ref()));
            let ends = concat(&Vec::from_iter(ends)).ok()?;
            let raw = source.as_ref().and_then(|_| ZoneColumn::new(&ends));
            let computed =
                source.as_ref().zip(raw.as_ref()).and_then(|(source, raw)| source.keys_at(&ends, raw, key, side));
            let count = groups.len();
            for (number, group) in groups.iter_mut().enumerate() {
                group.column_ranges.push(range_between(raw.as_ref(), number, count + number));
                group.ranges.push(range_between(computed.as_ref(), number, count + number));
            }
        }
        let contradicts = |order: &PhysicalSortExpr, earlier: &RowGroup, later: &RowGroup| {
            let (low, high) = if order.options.descending { (later, earlier) } else { (earlier, later) };
            let [low, high] = [low, high].map(|group| group.column_ranges[keys.len() - 1]);
            earlier.file == later.file && ![low, high].contains(&KeyRange::FULL) && low.max > high.min
        };
        declared.is_none_or(|order| groups.is_sorted_by(|a, b| !contradicts(order, a, b))).then_some(groups)
    }

    /// The column of the table in which `key` is monotone.
    fn source_of(&self, key: &KeyExpr, side: Side) -> Option<KeySource> {
        let (input, table) = (self.plan.schema(), Arc::clone(self.config.file_source.table_schema().table_schema()));
        let key_column = monotone_column_of_key(key, side, &input)?;
        let (_, over_scan) = origin_of(&self.plan, &(Arc::new(key_column.column.clone()) as PhysicalExprRef))?;
        let formula = match self.config.file_source.projection() {
            Some(projection) => inline(&over_scan, |column| &projection.as_ref()[column].expr)?,
            None => over_scan,
        };
        let table_column = monotone_column(&formula, &table)?;
        // A product may wrap around several times between a min and a max, which those two would not show.
        let multiplies = |expression: &PhysicalExprRef| {
            let steps = std::iter::successors(monotone_step(expression), |outer| monotone_step(outer.operand));
            steps.into_iter().any(|step| matches!(step.step, Step::Multiply))
        };
        let is_exact = (key_column.slack + table_column.slack).is_zero()
            && key.is_linear()
            && !key.value.inputs(side).into_iter().chain([&formula]).any(multiplies);
        let (in_table, in_input) = (table_column.column.index(), key_column.column);
        Some(KeySource { table, in_table, formula, input, in_input, is_exact })
    }
}

/// A key is computed from one column of the input, and that by a `formula` from one column of the table.
struct KeySource {
    table: SchemaRef,
    in_table: usize,
    formula: PhysicalExprRef,
    input: SchemaRef,
    in_input: Column,
    /// Whether the key's range follows from the column's. Otherwise it only roughly has the same order.
    is_exact: bool,
}

impl KeySource {
    /// The `key` of rows that have these `values` in the table's column. `None` unless it rises with their `raw` keys,
    /// as it may not where it overflows.
    fn keys_at(&self, values: &ArrayRef, raw: &ZoneColumn, key: &KeyExpr, side: Side) -> Option<ZoneColumn> {
        let in_table = batch_with_column(&self.table, self.in_table, Arc::clone(values)).ok()?;
        let in_input = batch_with_column(&self.input, self.in_input.index(), evaluate(&self.formula, &in_table).ok()?);
        let column = evaluate_keys(std::slice::from_ref(key), side, &in_input.ok()?).ok()?.pop()?;
        let keys = ZoneColumn::new(&column.values).filter(|_| self.is_exact && column.always.is_none())?;
        let known = (0..values.len()).filter(|&row| values.is_valid(row) && column.values.is_valid(row));
        let mut pairs: Vec<(Key, Key)> = known.map(|row| (raw.keys[row], keys.keys[row])).collect();
        pairs.sort_unstable();
        pairs.is_sorted_by_key(|&(_, key)| key).then_some(keys)
    }
}

/// The range from the key in one row to that in another.
fn range_between(column: Option<&ZoneColumn>, min: usize, max: usize) -> KeyRange {
    let is_known = |column: &&ZoneColumn| column.nulls.iter().all(|nulls| nulls.is_valid(min) && nulls.is_valid(max));
    column.filter(is_known).map_or(KeyRange::FULL, |column| KeyRange { min: column.keys[min], max: column.keys[max] })
}

/// Joins consecutive row groups of a file until they have `rows` rows, since each read has a fixed cost.
pub fn coalesced(mut groups: Vec<RowGroup>, rows: usize) -> Vec<RowGroup> {
    groups.dedup_by(|next, group| {
        let joins = next.file == group.file && group.rows < rows;
        if joins {
            (group.bytes.end, group.count, group.rows) =
                (next.bytes.end, group.count + next.count, group.rows + next.rows);
            let ranges = group.ranges.iter_mut().chain(&mut group.column_ranges);
            ranges
                .zip(next.ranges.iter().chain(&next.column_ranges))
                .for_each(|(range, next)| *range = range.union(*next));
        }
        joins
    });
    groups
}

/// Whether `node` changes only which partition its rows are in.
pub fn only_moves_rows(node: &Plan) -> bool {
    let moves = node.is::<RepartitionExec>() || node.is::<CoalescePartitionsExec>() || node.is::<SpreadExec>();
    (moves || node.is::<CooperativeExec>()) && node.fetch().is_none()
}

/// Whether `node` has no volatile expression, other than the `random() >= 0` that is always true.
pub fn is_repeatable(node: &Plan) -> bool {
    let visit = |part: &PhysicalExprRef| match is_opaque_true(part) {
        true => Ok(TreeNodeRecursion::Jump),
        false => Ok(if part.is_volatile_node() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue }),
    };
    node.apply_expressions(&mut |root| root.apply(visit)).is_ok_and(|outcome| outcome != TreeNodeRecursion::Stop)
}
