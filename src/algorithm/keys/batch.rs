//! The encoded join keys of one record batch.

use std::ops::Range;

use arrow::buffer::{NullBuffer, ScalarBuffer};

use crate::algorithm::Key;

/// The keys of one batch of one side. A key is a value encoded as a 64-bit integer that sorts alike.
#[derive(Debug, Clone)]
pub struct BatchKeys {
    pub rows: usize,
    /// The key columns that the inequalities refer to by position.
    pub columns: Vec<ScalarBuffer<Key>>,
    /// The number of each row's equality group, if the join has equality keys.
    pub groups: Option<ScalarBuffer<Key>>,
    /// Rows that can match nothing, because a key is NULL or the other side lacks their group.
    pub nulls: Option<NullBuffer>,
}

impl BatchKeys {
    pub fn take(&self, rows: &[u32]) -> Self {
        let nulls = self.nulls.as_ref().map(|nulls| rows.iter().map(|&row| nulls.is_valid(row as usize)).collect());
        self.map(rows.len(), nulls, |keys| rows.iter().map(|&row| keys[row as usize]).collect())
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        let nulls = self.nulls.as_ref().map(|nulls| nulls.slice(rows.start, rows.len()));
        self.map(rows.len(), nulls, |keys| keys.slice(rows.start, rows.len()))
    }

    fn map(
        &self,
        rows: usize,
        nulls: Option<NullBuffer>,
        change: impl Fn(&ScalarBuffer<Key>) -> ScalarBuffer<Key>,
    ) -> Self {
        Self {
            rows,
            columns: self.columns.iter().map(&change).collect(),
            groups: self.groups.as_ref().map(change),
            nulls,
        }
    }

    /// The first column that has the same keys as `column` in all `batches`, which may be `column` itself.
    pub fn first_equal_column(batches: &[&Self], column: usize) -> usize {
        let is_equal = |other: usize| {
            batches.iter().all(|Self { columns, .. }| {
                columns[other].ptr_eq(&columns[column]) || columns[other] == columns[column]
            })
        };
        (0..column).find(|&other| is_equal(other)).unwrap_or(column)
    }

    /// One key column of each of `batches`.
    pub fn column_of<'a>(batches: &[&'a Self], column: usize) -> Vec<&'a [Key]> {
        batches.iter().map(|batch| &batch.columns[column][..]).collect()
    }

    /// The group numbers of each of `batches`. Empty if the join has no equality keys.
    pub fn groups_of<'a>(batches: &[&'a Self]) -> Vec<&'a [Key]> {
        batches.iter().filter_map(|batch| batch.groups.as_deref()).collect()
    }
}
