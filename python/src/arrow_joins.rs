//! Wraps the as-of join, match counts and row pairs as tables that run when they are read.
//!
//! These depend on row numbers, which SQL does not have, so they use the crate's Arrow API. As tables, their results
//! are lazy and can be the input of another query. Both inputs are collected in memory.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::session_state::SessionStateBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::{RecordBatchReceiverStreamBuilder, RecordBatchStreamAdapter};
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::DataFrame;
use datafusion_prefap::{ArrowJoin, AsOfJoin};
use futures::TryFutureExt;

/// A call of the Arrow API that has yet to get its inputs.
#[derive(Debug, Clone)]
pub enum Operation {
    /// An as-of join, with the position and the name of each column that is kept.
    AsOf(AsOfJoin, Vec<(usize, String)>),
    /// The left rows with their match counts, in a column of this name.
    Counts(ArrowJoin, String),
    /// The left and the right row number of each match.
    Pairs(ArrowJoin),
}

type Columns<'a> = Box<dyn Iterator<Item = Result<Vec<ArrayRef>>> + 'a>;

impl Operation {
    pub fn into_table(self, inputs: [DataFrame; 2]) -> Result<Arc<dyn TableProvider>> {
        let [left, right] = inputs.each_ref().map(|input| [RecordBatch::new_empty(Arc::clone(input.schema().inner()))]);
        let count = |name: &str| Field::new(name, DataType::Int64, true);
        // Planning on no rows finds a wrong column now, rather than when the result is read.
        let fields = match &self {
            Self::AsOf(join, columns) => {
                let all = Arc::clone(join.batches(&left, &right)?.schema());
                columns
                    .iter()
                    .map(|(index, name)| all.field(*index).clone().with_name(name).with_nullable(true))
                    .collect()
            }
            Self::Counts(join, name) => {
                join.indices(&left, &right)?;
                let left_fields = left[0].schema_ref().fields().iter().map(|field| field.as_ref().clone());
                left_fields.chain([count(name)]).collect()
            }
            Self::Pairs(join) => join.indices(&left, &right).map(|_| vec![count("left"), count("right")])?,
        };
        let schema = Arc::new(Schema::new(fields));
        let source = Source { operation: self, inputs, schema: Arc::clone(&schema) };
        Ok(Arc::new(StreamingTable::try_new(schema, vec![Arc::new(source)])?))
    }

    fn run<'a>(&'a self, left: &'a [RecordBatch], right: &[RecordBatch]) -> Result<Columns<'a>> {
        Ok(match self {
            Self::AsOf(join, columns) => Box::new(join.batches(left, right)?.map(|batch| {
                batch.map(|batch| columns.iter().map(|(index, _)| Arc::clone(batch.column(*index))).collect())
            })),
            Self::Counts(join, _) => {
                let (counts, mut end) = (signed(&join.match_counts(left, right)?), 0);
                Box::new(left.iter().map(move |batch| {
                    end += batch.num_rows();
                    Ok([batch.columns(), &[counts.slice(end - batch.num_rows(), batch.num_rows())]].concat())
                }))
            }
            Self::Pairs(join) => Box::new(
                join.indices(left, right)?
                    .map(|pairs| pairs.map(|pairs| vec![signed(pairs.left()), signed(pairs.right())])),
            ),
        })
    }
}

/// Reinterprets as `Int64`, since NumPy turns a mix of signed and unsigned integers into floats. No count or row number
/// has its top bit set.
fn signed(numbers: &UInt64Array) -> ArrayRef {
    Arc::new(Int64Array::new(numbers.values().inner().clone().into(), numbers.nulls().cloned()))
}

#[derive(Debug)]
struct Source {
    operation: Operation,
    inputs: [DataFrame; 2],
    schema: SchemaRef,
}

/// Collects `input` in one partition, so that the rows keep their order. Returns at least one batch.
async fn rows_of(input: DataFrame) -> Result<Vec<RecordBatch>> {
    let (empty, (state, plan)) = (RecordBatch::new_empty(Arc::clone(input.schema().inner())), input.into_parts());
    let config = state.config().clone().with_target_partitions(1).with_batch_size(1 << 16);
    let batches = DataFrame::new(SessionStateBuilder::from(state).with_config(config).build(), plan).collect().await?;
    Ok(if batches.is_empty() { vec![empty] } else { batches })
}

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (operation, [left, right], schema) =
            (self.operation.clone(), self.inputs.clone(), Arc::clone(&self.schema));
        let start = async move {
            let (left, right) = futures::try_join!(rows_of(left), rows_of(right))?;
            let mut builder = RecordBatchReceiverStreamBuilder::new(Arc::clone(&schema), 2);
            let sender = builder.tx();
            builder.spawn_blocking(move || {
                for columns in operation.run(&left, &right)? {
                    if sender.blocking_send(Ok(RecordBatch::try_new(Arc::clone(&schema), columns?)?)).is_err() {
                        break;
                    }
                }
                Ok(())
            });
            Ok::<_, DataFusionError>(builder.build())
        };
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), start.try_flatten_stream()))
    }
}
