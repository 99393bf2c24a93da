//! Turns the values of key expressions into keys.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, internal_datafusion_err};

use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::encode::groups::GroupNumbers;
use crate::algorithm::encode::types::value_type;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::condition::parts::Condition;
use crate::expressions::evaluate_all;
use crate::side::Side;

/// The values of a batch's key expressions.
#[derive(Debug)]
pub struct KeyValues {
    pub rows: usize,
    pub equalities: Vec<ArrayRef>,
    pub inequalities: Vec<ArrayRef>,
}

impl KeyValues {
    pub fn new(condition: &Condition, side: Side, batch: &RecordBatch) -> Result<Self> {
        Ok(Self {
            rows: batch.num_rows(),
            equalities: evaluate_all(&condition.equalities[side], batch)?.iter().map(normalize_float_zero).collect(),
            inequalities: evaluate_all(&condition.keys[side], batch)?,
        })
    }
}

/// Gives the values of both sides keys that can be compared with each other.
#[derive(Debug)]
pub struct Encoders {
    /// One for each type, so that a key expression has one encoding whatever it is compared with.
    by_type: Vec<(DataType, KeyEncoder)>,
    groups: Option<GroupNumbers>,
}

impl Encoders {
    pub fn fit(condition: &Condition, left: &[KeyValues], threads: &Threads) -> Result<Self> {
        let mut encoders = Self::without_groups(left, threads)?;
        if let Some(first) = left.first().filter(|_| condition.has_equalities()) {
            let types: Vec<_> = first.equalities.iter().map(|column| column.data_type().clone()).collect();
            let columns: Vec<_> = left.iter().map(|values| &values.equalities[..]).collect();
            encoders.groups = Some(GroupNumbers::new(&types, &columns, condition.nulls_match, threads)?);
        }
        Ok(encoders)
    }

    pub fn without_groups(left: &[KeyValues], threads: &Threads) -> Result<Self> {
        let mut by_type: Vec<(DataType, KeyEncoder)> = Vec::new();
        for column in left.first().into_iter().flat_map(|values| &values.inequalities) {
            let data_type = value_type(column.data_type());
            if by_type.iter().all(|(known, _)| known != data_type) {
                let columns = left.iter().flat_map(|values| &values.inequalities);
                let reference: Vec<_> = columns.filter(|column| value_type(column.data_type()) == data_type).collect();
                by_type.push((data_type.clone(), KeyEncoder::fit(&reference, threads)?));
            }
        }
        Ok(Self { by_type, groups: None })
    }

    pub fn encode(&self, values: &KeyValues) -> Result<BatchKeys> {
        let mut keys = BatchKeys { rows: values.rows, columns: Vec::new(), groups: None, nulls: None };
        if let Some(numbers) = &self.groups {
            let (groups, nulls) = numbers.encode(&values.equalities)?;
            (keys.groups, keys.nulls) = (Some(groups), nulls);
        }
        for column in &values.inequalities {
            let data_type = value_type(column.data_type());
            let (_, encoder) = self.by_type.iter().find(|(known, _)| known == data_type).ok_or_else(|| {
                internal_datafusion_err!("a join key is {data_type}, but no key of the other side is")
            })?;
            keys.columns.push(encoder.encode(column)?);
            keys.nulls = NullBuffer::union(keys.nulls.as_ref(), column.logical_nulls().as_ref());
        }
        keys.nulls = keys.nulls.filter(|nulls| nulls.null_count() > 0);
        Ok(keys)
    }

    pub fn groups(&self) -> Option<usize> {
        self.groups.as_ref().map(GroupNumbers::len)
    }

    pub fn memory_size(&self) -> usize {
        let ranks: usize = self.by_type.iter().map(|(_, encoder)| encoder.memory_size()).sum();
        ranks + self.groups.as_ref().map_or(0, GroupNumbers::memory_size)
    }
}
