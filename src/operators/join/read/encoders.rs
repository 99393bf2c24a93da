//! Evaluates the operands of a join condition on a batch, and encodes them as keys.
//!
//! A *key* is a 64-bit integer that sorts as its value does, so that one search kernel serves all types. There are two
//! steps, because the encoding may depend on the data: a string, for one, can become its rank among the build side's
//! strings.
//!
//! ```text
//! RecordBatch ──KeyValues::new──► Arrow arrays ──Encoders::encode──► BatchKeys
//! ```
//!
//! The equality operands of a row together become one dense group number. A row that has a NULL operand, or fails a
//! filter on its own side, is NULL in the `BatchKeys` if that keeps it from matching.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use datafusion::common::{Result, internal_datafusion_err};

use crate::algorithm::Key;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::encode::equality_groups::EqualityGroups;
use crate::algorithm::encode::types::value_type;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::compat::version::normalize_float_zero;
use crate::condition::decomposed::Condition;
use crate::condition::disjunct::Disjunct;
use crate::condition::key_expr::{KeyColumn, evaluate_guarded_key, evaluate_keys};
use crate::expressions::{evaluate_all, where_true, where_true_among};
use crate::side::Side;

/// The operands of one disjunct on one batch, evaluated but not yet encoded.
#[derive(Debug)]
pub struct KeyValues {
    pub rows: usize,
    pub equalities: Vec<ArrayRef>,
    pub inequalities: Vec<KeyColumn>,
    /// The rows that pass their side's filters, if it has any.
    passing: Option<NullBuffer>,
}

impl KeyValues {
    pub fn new(condition: &Condition, disjunct: &Disjunct, side: Side, batch: &RecordBatch) -> Result<Self> {
        let (filters, keys) = (&disjunct.filters[side], &disjunct.keys[side]);
        let on_all_rows = || -> Result<_> {
            let mut passing = None;
            for filter in filters {
                passing = NullBuffer::union(passing.as_ref(), Some(&NullBuffer::new(where_true(filter, batch)?)));
            }
            Ok((passing, evaluate_keys(keys, side, batch)?))
        };
        // An error may come from a row that an earlier part of the condition rules out.
        let with_guards = |_| -> Result<_> {
            let all = BooleanBuffer::new_set(batch.num_rows());
            let passing = filters.iter().try_fold(all, |passing, filter| where_true_among(filter, batch, &passing))?;
            let columns =
                keys.iter().map(|key| evaluate_guarded_key(key, side, batch, &passing)).collect::<Result<_>>()?;
            Ok((Some(NullBuffer::new(passing)), columns))
        };
        let (passing, inequalities) = on_all_rows().or_else(with_guards)?;
        let equalities = evaluate_all(&condition.equalities[side], batch)?.iter().map(normalize_float_zero).collect();
        Ok(Self { rows: batch.num_rows(), equalities, inequalities, passing })
    }

    /// Whether some row overflows, so that its keys admit more pairs than the condition does.
    pub fn has_inexact_keys(&self) -> bool {
        self.inequalities.iter().any(|column| column.has_inexact_keys)
    }
}

/// Encodes the values of both sides, so that a left and a right key compare as their values do.
#[derive(Debug)]
pub struct Encoders {
    /// One for each type, so that a key expression has one encoding whatever it is compared with.
    by_type: Vec<(DataType, KeyEncoder)>,
    groups: Option<EqualityGroups>,
}

impl Encoders {
    /// Fits the encoders to the build side's values, and numbers its equality groups.
    pub fn fit(condition: &Condition, left: &[KeyValues], threads: &Threads) -> Result<Self> {
        let mut encoders = Self::without_groups(left, threads)?;
        if let Some(first) = left.first().filter(|_| condition.has_equalities()) {
            let types: Vec<_> = first.equalities.iter().map(|column| column.data_type().clone()).collect();
            let columns: Vec<_> = left.iter().map(|values| &values.equalities[..]).collect();
            encoders.groups = Some(EqualityGroups::new(&types, &columns, condition.nulls_match, threads)?);
        }
        Ok(encoders)
    }

    /// Like [`Self::fit`], for the inequalities only.
    pub fn without_groups(left: &[KeyValues], threads: &Threads) -> Result<Self> {
        let mut by_type: Vec<(DataType, KeyEncoder)> = Vec::new();
        for column in left.first().into_iter().flat_map(|values| &values.inequalities) {
            let data_type = value_type(column.values.data_type());
            if by_type.iter().all(|(known, _)| known != data_type) {
                let columns = left.iter().flat_map(|values| &values.inequalities);
                let columns: Vec<_> =
                    columns.filter(|column| value_type(column.values.data_type()) == data_type).collect();
                let has_sentinels = columns.iter().any(|column| column.sentinels.is_some());
                let fit = if has_sentinels { KeyEncoder::fit_between_sentinels } else { KeyEncoder::fit };
                by_type.push((
                    data_type.clone(),
                    fit(&Vec::from_iter(columns.iter().map(|column| &column.values)), threads)?,
                ));
            }
        }
        Ok(Self { by_type, groups: None })
    }

    pub fn encode(&self, values: &KeyValues) -> Result<BatchKeys> {
        let mut keys =
            BatchKeys { rows: values.rows, columns: Vec::new(), groups: None, nulls: values.passing.clone() };
        if let Some(numbers) = &self.groups {
            let (groups, nulls) = numbers.encode(&values.equalities)?;
            (keys.groups, keys.nulls) = (Some(groups), NullBuffer::union(keys.nulls.as_ref(), nulls.as_ref()));
        }
        let mut last: Option<(&ArrayRef, ScalarBuffer<Key>)> = None;
        for column in &values.inequalities {
            let data_type = value_type(column.values.data_type());
            let (_, encoder) = self.by_type.iter().find(|(known, _)| known == data_type).ok_or_else(|| {
                internal_datafusion_err!("a join key is {data_type}, but no key of the other side is")
            })?;
            // Both ends of a band may have the same values and differ only in their sentinels, the extreme keys that
            // some rows get in place of a value. Such values are encoded once.
            let reusable = last.filter(|(values, _)| Arc::ptr_eq(values, &column.values));
            let (encoded, nulls) = (
                reusable.map_or_else(|| encoder.encode(&column.values), |(_, encoded)| Ok(encoded))?,
                column.values.logical_nulls(),
            );
            last = Some((&column.values, encoded.clone()));
            let (encoded, nulls) = match column.sentinels {
                Some(sentinels) => sentinels.apply(encoded, nulls, column.always.as_ref()),
                None => (encoded, nulls),
            };
            keys.columns.push(encoded);
            keys.nulls = NullBuffer::union(keys.nulls.as_ref(), nulls.as_ref());
        }
        keys.nulls = keys.nulls.filter(|nulls| nulls.null_count() > 0);
        Ok(keys)
    }

    /// The number of equality groups, if the condition has equalities.
    pub fn groups(&self) -> Option<usize> {
        self.groups.as_ref().map(EqualityGroups::len)
    }

    pub fn memory_size(&self) -> usize {
        let ranks: usize = self.by_type.iter().map(|(_, encoder)| encoder.memory_size()).sum();
        ranks + self.groups.as_ref().map_or(0, EqualityGroups::memory_size)
    }
}
