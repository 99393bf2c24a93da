//! The rows that outer, semi, anti and mark joins emit without a partner, selected by their match flags.
//!
//! The match flags are what DataFusion's joins call the visited bitmap: one bit for each row, set once it has matched.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::FilterBuilder;
use datafusion::common::{JoinType, Result};

use crate::column_mapping::ColumnMapping;
use crate::side::Side;

/// Which rows of one side a join emits on their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum UnpairedRows {
    /// The rows without a match: of an anti join, or padded with NULLs, of an outer join.
    Unmatched,
    /// The rows with a match, once each, of a semi join.
    Matched,
    /// Every row, with a column that says whether it matched, of a mark join.
    Marked,
}

impl UnpairedRows {
    /// What `join_type` emits for `side`. `None` if that side's rows appear only in pairs, or not at all.
    pub fn of(join_type: JoinType, side: Side) -> Option<Self> {
        match (join_type, side) {
            (_, Side::Right) => Self::of(join_type.swap(), Side::Left),
            (JoinType::Left | JoinType::Full | JoinType::LeftAnti, _) => Some(Self::Unmatched),
            (JoinType::LeftSemi, _) => Some(Self::Matched),
            (JoinType::LeftMark, _) => Some(Self::Marked),
            _ => None,
        }
    }

    /// Whether rows of `side` that match nothing appear in the result.
    pub fn keep_unmatched(join_type: JoinType, side: Side) -> bool {
        Self::of(join_type, side).is_some_and(|unpaired_rows| unpaired_rows != Self::Matched)
    }

    /// The output for a batch of `side`, where `matched` has a bit for each of its rows.
    pub fn select(
        self,
        mapping: &ColumnMapping,
        side: Side,
        batch: &RecordBatch,
        matched: &BooleanBuffer,
    ) -> Result<RecordBatch> {
        let wanted = match self {
            Self::Unmatched => !matched,
            Self::Matched => matched.clone(),
            Self::Marked => BooleanBuffer::new_set(matched.len()),
        };
        let filter = FilterBuilder::new(&BooleanArray::new(wanted, None));
        let filter = if mapping.columns.len() > 1 { filter.optimize() } else { filter }.build();
        let columns = mapping.columns.iter().zip(mapping.schema.fields()).map(|(column, field)| -> Result<ArrayRef> {
            Ok(match Side::of(column.side) {
                Some(source) if source == side => filter.filter(batch.column(column.index))?,
                Some(_) => new_null_array(field.data_type(), filter.count()),
                None => Arc::new(BooleanArray::new(matched.clone(), None)),
            })
        });
        mapping.batch(columns.collect::<Result<_>>()?, filter.count())
    }
}

/// Whether this is a semi, anti or mark join, to which it only matters whether a row has a match.
pub fn is_existence_join(join_type: JoinType) -> bool {
    !matches!(join_type, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full)
}
