//! Input batches with their keys.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, internal_datafusion_err};

use crate::algorithm::keys::{GroupTable, KeyBlock, KeyEncoder, value_type};
use crate::algorithm::workers::Workers;
use crate::operators::condition::Condition;
use crate::output::expressions::evaluate_all;
use crate::output::side::Side;

#[derive(Debug, Clone)]
pub struct Chunk {
    pub batch: RecordBatch,
    pub keys: KeyBlock,
    /// The number of its first row among those of the collected side, or of its window.
    pub first_row: usize,
}

impl Chunk {
    pub fn rows(&self) -> std::ops::Range<usize> {
        self.first_row..self.first_row + self.keys.rows
    }
}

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
    groups: Option<GroupTable>,
}

impl Encoders {
    pub fn fit(condition: &Condition, left: &[KeyValues], workers: &Workers) -> Result<Self> {
        let mut encoders = Self::without_groups(left, workers)?;
        if let Some(first) = left.first().filter(|_| condition.has_equalities()) {
            let types: Vec<_> = first.equalities.iter().map(|column| column.data_type().clone()).collect();
            let columns: Vec<_> = left.iter().map(|values| &values.equalities[..]).collect();
            encoders.groups = Some(GroupTable::new(&types, &columns, condition.nulls_match, workers)?);
        }
        Ok(encoders)
    }

    pub fn without_groups(left: &[KeyValues], workers: &Workers) -> Result<Self> {
        let mut by_type: Vec<(DataType, KeyEncoder)> = Vec::new();
        for column in left.first().into_iter().flat_map(|values| &values.inequalities) {
            let data_type = value_type(column.data_type());
            if by_type.iter().all(|(known, _)| known != data_type) {
                let columns = left.iter().flat_map(|values| &values.inequalities);
                let reference: Vec<_> = columns.filter(|column| value_type(column.data_type()) == data_type).collect();
                by_type.push((data_type.clone(), KeyEncoder::fit(&reference, workers)?));
            }
        }
        Ok(Self { by_type, groups: None })
    }

    pub fn encode(&self, values: &KeyValues) -> Result<KeyBlock> {
        let mut block = KeyBlock { rows: values.rows, columns: Vec::new(), groups: None, nulls: None };
        if let Some(table) = &self.groups {
            let (groups, nulls) = table.encode(&values.equalities)?;
            (block.groups, block.nulls) = (Some(groups), nulls);
        }
        for column in &values.inequalities {
            let data_type = value_type(column.data_type());
            let (_, encoder) = self.by_type.iter().find(|(known, _)| known == data_type).ok_or_else(|| {
                internal_datafusion_err!("a join key is {data_type}, but no key of the other side is")
            })?;
            block.columns.push(encoder.encode(column)?);
            block.nulls = NullBuffer::union(block.nulls.as_ref(), column.logical_nulls().as_ref());
        }
        block.nulls = block.nulls.filter(|nulls| nulls.null_count() > 0);
        Ok(block)
    }

    pub fn groups(&self) -> Option<usize> {
        self.groups.as_ref().map(GroupTable::len)
    }

    pub fn memory_size(&self) -> usize {
        let ranks: usize = self.by_type.iter().map(|(_, encoder)| encoder.memory_size()).sum();
        ranks + self.groups.as_ref().map_or(0, GroupTable::memory_size)
    }
}
