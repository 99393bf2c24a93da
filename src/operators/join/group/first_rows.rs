//! Ranks rows within their groups, and keeps the first ones.
//!
//! This is sort-based grouping, on hashes. A radix sort by the hash of the group brings each group's rows together. A
//! row that is alone with its hash has rank 1. Only the others are converted to Arrow's row format, and sorted by group
//! and order. To keep the first row of each group:
//!
//! ```text
//! row     0    1    2    3
//! group   a    b    a    c
//! order   7    5    3    9
//!
//! by hash   [1] [0 2] [3]      only rows 0 and 2 are compared
//! rank    -    1    1    1     row 0 has rank 2, and is dropped
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::compute::FilterBuilder;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use crate::algorithm::Key;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::radix_sort::{equal_key_ranges, sort};
use crate::expressions::{evaluate, evaluate_all};

/// Which rows of each group to keep, and what to emit for them. All expressions are over the input.
#[derive(Debug, Clone)]
pub struct TopKPerGroup {
    /// The `PARTITION BY` or `GROUP BY` expressions. Not empty, and without floats, which DataFusion's windows and
    /// aggregates group differently.
    pub groups: Vec<PhysicalExprRef>,
    pub order: Vec<PhysicalSortExpr>,
    /// The last rank that is kept.
    pub count: u32,
    /// True for `rank()`, and false for `row_number()`.
    pub ties_share_ranks: bool,
    /// The columns of the output. If `schema` has one more, that is the rank.
    pub columns: Vec<PhysicalExprRef>,
    pub schema: SchemaRef,
}

/// The rank of a row that is not kept.
const DROPPED: u32 = 0;

/// The group and the order of each row of a batch, in Arrow's row format, which compares as bytes.
pub struct SortKeys {
    groups: Rows,
    order: Rows,
}

/// Gives ranks to rows that come sorted by group and order.
pub struct Ranker<'a> {
    spec: &'a TopKPerGroup,
    /// One for the groups, and one for the order.
    converters: [RowConverter; 2],
    last_group: Vec<u8>,
    last_order: Vec<u8>,
    /// The row number of the last row within its group.
    position: u64,
    rank: u64,
}

impl TopKPerGroup {
    /// The memory that ranking needs for each row, beside its batch: a hash, a position and a rank, and a copy of the
    /// first two while they are sorted.
    pub const BYTES_PER_ROW: usize = 2 * (size_of::<Key>() + size_of::<(u32, u32)>()) + size_of::<u32>();

    /// The rank of each row of each batch, or [`DROPPED`]. Only rows that share their hash are compared, and most do
    /// not.
    pub fn ranks(&self, batches: &[RecordBatch], threads: &Threads) -> Result<Vec<Vec<u32>>> {
        let (mut hashes, mut positions) = (Vec::new(), Vec::new());
        for (batch, number) in batches.iter().zip(0u32..) {
            hashes.extend(self.group_hashes(batch)?.into_iter().map(|hash| hash as Key));
            positions.extend((0..batch.num_rows() as u32).map(|row| (number, row)));
            threads.check()?;
        }
        sort(&mut hashes, &mut positions, threads)?;

        let mut ranks: Vec<_> = batches.iter().map(|batch| vec![1; batch.num_rows()]).collect();
        let Some(first) = batches.first() else { return Ok(ranks) };
        let mut ranker = Ranker::new(self, first.schema_ref())?;
        let mut keys: Vec<Option<SortKeys>> = batches.iter().map(|_| None).collect();
        for shared in equal_key_ranges(&hashes, 0..hashes.len()).filter(|rows| rows.len() > 1) {
            let positions = &mut positions[shared];
            for &(batch, _) in positions.iter() {
                if keys[batch as usize].is_none() {
                    keys[batch as usize] = Some(ranker.keys(&batches[batch as usize])?);
                }
            }
            let key = |(batch, row): (u32, u32)| keys[batch as usize].as_ref().map(|keys| keys.of(row as usize));
            positions.sort_unstable_by_key(|&position| key(position));
            for &(batch, row) in positions.iter() {
                ranks[batch as usize][row as usize] = key((batch, row)).map_or(DROPPED, |key| ranker.next(key));
            }
            threads.check()?;
        }
        Ok(ranks)
    }

    pub fn group_hashes(&self, batch: &RecordBatch) -> Result<Vec<u64>> {
        let mut hashes = vec![0; batch.num_rows()];
        create_hashes(&evaluate_all(&self.groups, batch)?, &RandomState::default(), &mut hashes)?;
        Ok(hashes)
    }

    /// The output for the rows of `batch` that are kept.
    pub fn output(&self, batch: &RecordBatch, ranks: &[u32]) -> Result<RecordBatch> {
        let rows = kept_rows(batch, ranks)?;
        if rows.num_rows() == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&self.schema)));
        }
        let mut columns = evaluate_all(&self.columns, &rows)?;
        if columns.len() < self.schema.fields().len() {
            let kept = ranks.iter().filter(|&&rank| rank != DROPPED).map(|&rank| u64::from(rank));
            columns.push(Arc::new(UInt64Array::from(Vec::from_iter(kept))));
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}

/// The rows of `batch` that are among the first of their group.
pub fn kept_rows(batch: &RecordBatch, ranks: &[u32]) -> Result<RecordBatch> {
    let kept = BooleanArray::from_iter(ranks.iter().map(|&rank| rank != DROPPED));
    Ok(FilterBuilder::new(&kept).optimize().build().filter_record_batch(batch)?)
}

impl SortKeys {
    fn of(&self, row: usize) -> (&[u8], &[u8]) {
        (self.groups.row(row).data(), self.order.row(row).data())
    }
}

impl<'a> Ranker<'a> {
    pub fn new(spec: &'a TopKPerGroup, input: &Schema) -> Result<Self> {
        let groups = spec.groups.iter().map(|group| Ok(SortField::new(group.data_type(input)?)));
        let order =
            spec.order.iter().map(|key| Ok(SortField::new_with_options(key.expr.data_type(input)?, key.options)));
        let converters =
            [RowConverter::new(groups.collect::<Result<_>>()?)?, RowConverter::new(order.collect::<Result<_>>()?)?];
        Ok(Self { spec, converters, last_group: Vec::new(), last_order: Vec::new(), position: 0, rank: 0 })
    }

    /// Ranks the next batch of sorted rows. A group may continue from the batch before.
    pub fn ranks(&mut self, batch: &RecordBatch) -> Result<Vec<u32>> {
        let keys = self.keys(batch)?;
        Ok((0..batch.num_rows()).map(|row| self.next(keys.of(row))).collect())
    }

    fn keys(&self, batch: &RecordBatch) -> Result<SortKeys> {
        let order: Vec<ArrayRef> =
            self.spec.order.iter().map(|key| evaluate(&key.expr, batch)).collect::<Result<_>>()?;
        let groups = self.converters[0].convert_columns(&evaluate_all(&self.spec.groups, batch)?)?;
        Ok(SortKeys { groups, order: self.converters[1].convert_columns(&order)? })
    }

    fn next(&mut self, (group, order): (&[u8], &[u8])) -> u32 {
        if self.last_group != group {
            group.clone_into(&mut self.last_group);
            self.position = 0;
        }
        self.position += 1;
        if self.position == 1 || !self.spec.ties_share_ranks || self.last_order != order {
            order.clone_into(&mut self.last_order);
            self.rank = self.position;
        }
        if self.rank <= self.spec.count.into() { self.rank as u32 } else { DROPPED }
    }
}
