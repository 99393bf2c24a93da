//! Estimates the memory that a batch will need once it is indexed, so that it can be reserved while reading.
//!
//! The join has to choose between memory and disk before it builds an index. So each batch is charged up front for
//! itself, its keys and match flags, its share of the sort and the index, and the copy of its columns in index order.

use arrow::array::RecordBatch;
use arrow::datatypes::DataType::{BinaryView, LargeBinary, LargeUtf8, Utf8View};
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::physical_expr::expressions::Column;

use crate::algorithm::Key;
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::encode::ranks::Ranks;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::sort::permutation::Permutation;
use crate::condition::decomposed::KeyUse;
use crate::operators::join::context::JoinContext;
use crate::output::aggregates::measure::Measure;
use crate::side::Side;

/// An allowance for each row and each term of a k-d tree: its value in input order and in the tree's, a key while the rows
/// are ordered, and the intervals of the nodes.
const TERM_BYTES: usize = 32;

/// An allowance for each row in the segment tree of a sweep.
const SWEEP_TREE_BYTES: usize = 10;

/// The limits of one chunk. They are half of what 32-bit positions and offsets reach, to leave room for one more batch.
const MAX_ROWS: usize = 1 << 31;
const MAX_COLUMN_BYTES: usize = 1 << 30;

/// What a top-k ranking takes for each row: the ties, and one sort key in input order, in index order, and sorted with
/// its row numbers.
const RANKING_BYTES: usize = 4 * size_of::<Key>() + size_of::<u32>();

/// Estimates the peak memory of holding and indexing the batches of one side.
pub struct MemoryEstimate {
    /// Counts a buffer once, however many batches share it.
    batches: RecordBatchMemoryCounter,
    /// The columns that an index copies, and the bytes so far of those that have 32-bit offsets.
    carried: Vec<(usize, usize)>,
    /// The bytes for each row that are needed as long as the batches are: keys, match flags and sweeps.
    kept_bytes: usize,
    /// The bytes for each row in the indexes of all disjuncts.
    index_bytes: usize,
    /// How many times values may have to be sorted to encode them as ranks: for disjuncts, and for a top-k order.
    ranked: usize,
    rows: usize,
}

impl MemoryEstimate {
    pub fn new(context: &JoinContext, side: Side) -> Self {
        let (mut copied_keys, mut ranked, mut index_bytes, mut carried) = (0, 0, 0, Vec::new());
        // Of all uses of the keys, rechecking overflowing rows reads the most columns.
        let disjuncts = context.join.condition.disjuncts(KeyUse::Recheck);
        for disjunct in disjuncts {
            let mut is_ranked = false;
            for key in &disjunct.keys[side] {
                let Ok(data_type) = key.data_type(&context.join.inputs[side]) else { continue };
                copied_keys += usize::from(
                    !(key.as_plain().is_some_and(|key| key.is::<Column>()) && KeyEncoder::borrows(&data_type)),
                );
                is_ranked |= side == Side::Left && KeyEncoder::may_rank(&data_type);
            }
            copied_keys += usize::from(context.join.condition.has_equalities());
            ranked += usize::from(is_ranked);
            let terms =
                disjunct.evaluator.iter().flat_map(|evaluator| &evaluator.terms).filter(|term| term.side == side);
            // A score has about one term for each column.
            let terms =
                terms.count() + context.join.score().map_or(0, |score| score.key.mapping.columns_of(side).count());
            index_bytes += RangeIndex::bytes_per_row(&disjunct.indexing(side)) + terms * TERM_BYTES;
            carried.extend(context.join.carried_columns(disjunct, side).into_iter().map(|column| (column, 0)));
        }
        if let Some(top_k) = context.join.mode.top_k().filter(|top_k| side == Side::Left && !top_k.order.is_empty()) {
            let types = top_k.order.iter().filter_map(|key| key.expr.data_type(&context.join.inputs.left).ok());
            let is_join_key = matches!(&top_k.order[..], [only] if context.join.condition.common.keys.left.iter().any(|key| key.as_plain() == Some(&only.expr)));
            ranked += usize::from(!is_join_key && types.into_iter().any(|data_type| KeyEncoder::may_rank(&data_type)));
            index_bytes += disjuncts.len() * if is_join_key && !top_k.keeps_ties { 0 } else { RANKING_BYTES };
        }
        let needs_marks = usize::from(context.join.unpaired_rows(side).is_some());
        // Each partition that shares the build side has its own match flags and sweeps.
        let copies = if side == Side::Left { context.budget.sharing } else { 1 };
        // A sweep sorts the rows again and has a tree of its own.
        let measures = context.join.mode.aggregate().into_iter().flat_map(|aggregate| &aggregate.measures);
        let measures: usize = measures.map(Measure::bytes_per_row).sum();
        let sweeps = if context.join.may_sweep() { (Sweep::BYTES_PER_ROW + SWEEP_TREE_BYTES) * copies } else { 0 };
        let origins = usize::from(context.join.needs_origins(side)) * size_of::<u32>();
        Self {
            batches: RecordBatchMemoryCounter::new(),
            carried,
            // A row has two match flags: one in input order, and one in index order.
            kept_bytes: copied_keys * size_of::<Key>() + needs_marks * 2 * copies + sweeps,
            index_bytes: index_bytes + (origins + measures + context.join.reducer_bytes) * disjuncts.len(),
            ranked,
            rows: 0,
        }
    }

    /// The bytes that `batch` adds to the peak.
    pub fn add(&mut self, batch: &RecordBatch) -> usize {
        let rows = batch.num_rows();
        self.rows += rows;
        let held = self.batches.count_batch(batch);
        let mut indexed = rows * self.index_bytes;
        for (column, offset_bytes) in &mut self.carried {
            let column = batch.column(*column);
            let bytes = match column.data_type().primitive_width() {
                Some(width) if column.nulls().is_none() => rows * width,
                _ => column.to_data().get_slice_memory_size().unwrap_or(0),
            };
            let is_unlimited = column.data_type().is_primitive()
                || matches!(column.data_type(), LargeUtf8 | LargeBinary | Utf8View | BinaryView);
            *offset_bytes += if is_unlimited { 0 } else { bytes };
            indexed += bytes;
        }
        let ranks = self.ranked * (held + rows * Ranks::BYTES_PER_ROW);
        held + rows * (self.kept_bytes + Permutation::BYTES_PER_ROW) + ranks + indexed
    }

    /// Whether one index could not hold more rows, however much memory there is.
    pub fn is_at_limit(&self) -> bool {
        self.rows >= MAX_ROWS || self.carried.iter().any(|&(_, bytes)| bytes >= MAX_COLUMN_BYTES)
    }

    /// What the batches so far take with their keys and marks, but without an index.
    pub fn kept(&self) -> usize {
        self.batches.memory_usage() + self.rows * self.kept_bytes
    }
}
