//! Aggregates one side of a join before the join, as in Yan and Larson's eager aggregation.
//!
//! Rows that match the same rows of the other side can be replaced by one of them, with their partial state in
//! further columns. The join then merges those states where it would have aggregated the rows.
//!
//! ```text
//! over the rows of s     columns of state         over the pre-aggregated rows
//! sum(s.x)               sum(x) AS a              sum(a)
//! count(*)               count(*) AS n            a count of matches, each of weight n
//! sum(r.y)               count(*) AS n            r.y times that count
//! first(s.x BY s.t)      x, t, count(*) AS n      first(x BY t) FILTER (n > 0)
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::joins::utils::ColumnIndex;

use super::measure::{Function, Measure};
use super::monoids::moments_array;
use super::totals::IndexedMeasures;
use crate::algorithm::aggregate::group_by_ids::GroupByIds;
use crate::algorithm::aggregate::range_queries::MatchSet;
use crate::algorithm::parallel::threads::Threads;
use crate::column_mapping::ColumnMapping;
use crate::expressions::{RowExpr, binary, column_at};
use crate::output::columns::Columns;
use crate::output::kernels::detach_all;
use crate::side::Side;

/// The pre-aggregation of one side, and the measures that the join computes over its result.
pub struct Preaggregation {
    side: Side,
    /// The measure that each column of state holds, over the rows before pre-aggregation.
    states: Vec<Measure>,
    /// The input's columns, and then those of state.
    pub schema: SchemaRef,
    /// The measures that give the same results over the pre-aggregated rows.
    pub merging: Vec<Measure>,
}

impl Preaggregation {
    /// Plans the pre-aggregation of `side`, whose rows have the schema `input`.
    ///
    /// Given its own `merging` measures and the same `input`, it combines pre-aggregated rows further.
    pub fn new(measures: &[Measure], side: Side, input: &Schema) -> Result<Self> {
        let (mut states, mut fields, mut merging) = (Vec::new(), input.fields().to_vec(), Vec::new());
        let mut add_state = |state: Measure| -> Result<RowExpr> {
            let field = Arc::new(Field::new(format!("state_{}", fields.len()), state_type(&state)?, true));
            let columns = vec![ColumnIndex { index: fields.len(), side: side.into() }];
            let schema = Arc::new(Schema::new([Arc::clone(&field)]));
            states.push(state);
            fields.push(field);
            Ok(RowExpr { expression: column_at(&schema, 0), mapping: ColumnMapping { schema, columns } })
        };
        for measure in measures {
            let count =
                |argument| Measure { function: Function::Count, argument, order: Vec::new(), ..measure.clone() };
            let count_rows = count(RowExpr::new(&lit(true), &measure.argument.mapping)?);
            let mut merged = measure.clone();
            merged.filters[side] = None;
            match measure.function {
                _ if !measure.argument.reads(side) => merged.weight = Some(add_state(count_rows)?),
                Function::Count | Function::Divisor => {
                    merged.argument = add_state(count(measure.argument.clone()))?;
                    merged.weight = Some(merged.argument.clone());
                }
                Function::First => {
                    merged.argument = add_state(measure.clone())?;
                    for (key, _) in merged.order.iter_mut().filter(|(key, _)| key.reads(side)) {
                        *key = add_state(Measure { argument: key.clone(), ..measure.clone() })?;
                    }
                    let RowExpr { expression, mapping } = add_state(count_rows)?;
                    let expression = binary(&expression, Operator::Gt, &lit(0u64));
                    merged.filters[side] = Some(RowExpr { expression, mapping });
                }
                _ => merged.argument = add_state(measure.clone())?,
            }
            merging.push(merged);
        }
        Ok(Self { side, states, schema: Arc::new(Schema::new(fields)), merging })
    }

    /// Reduces `batch` to one row for each distinct value of `keys`. No measure may raise an error on any of its rows.
    pub fn apply(&self, batch: &RecordBatch, keys: &[ArrayRef]) -> Result<RecordBatch> {
        let threads = Threads::new(1);
        let GroupByIds { ids, count } = GroupByIds::of_all(keys, batch.num_rows(), &threads)?;
        let rows = Vec::from_iter(0..batch.num_rows() as u32);
        let measures = IndexedMeasures::new(&self.states, self.side, &Columns::of(batch), &threads)?;
        // Each group acts as a probe that matches just its own rows.
        let mut totals = measures.totals(count);
        totals.add(MatchSet::Listed((&ids, &rows), &[]), &threads)?;
        let results = totals.finish()?;

        let mut representatives = vec![0; count];
        ids.iter().zip(rows).for_each(|(&id, row)| representatives[id as usize] = row);
        let (representatives, width) =
            (UInt32Array::from(representatives), self.schema.fields().len() - self.states.len());
        let columns = batch.columns()[..width].iter().map(|column| take(column, &representatives, None));
        let mut columns = columns.collect::<Result<Vec<_>, _>>()?;
        // A count of all rows has no column of its own.
        columns.resize(self.schema.fields().len(), Arc::new(UInt64Array::from(results.counts)));
        results.columns.into_iter().for_each(|(position, _, state)| columns[width + position] = state);
        Ok(detach_all(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)?)
    }
}

fn state_type(measure: &Measure) -> Result<DataType> {
    Ok(match measure.function {
        Function::Count | Function::Divisor => DataType::UInt64,
        Function::Sum | Function::CoMoments | Function::Bitwise(_) | Function::Min | Function::Max => {
            measure.state_type.clone()
        }
        Function::Moments => moments_array(Vec::new())?.data_type().clone(),
        Function::First => measure.argument.expression.data_type(&measure.argument.mapping.schema)?,
    })
}
