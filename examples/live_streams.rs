//! Joins two live streams of prices, five ticks at a time: `cargo run --example live_streams`.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{Float64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::util::pretty::print_batches;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::SessionContext;
use datafusion_prefap::PrefapSessionContextExt;
use futures::{StreamExt, TryStreamExt, stream};

/// Sends a price that swings around 100, one tick at a time.
#[derive(Debug)]
struct Ticker {
    schema: SchemaRef,
    pause: Duration,
    swing: f64,
}

impl PartitionStream for Ticker {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (schema, pause, swing) = (Arc::clone(&self.schema), self.pause, self.swing);
        let ticks = stream::iter(0..20).then(move |tick| {
            let price = Float64Array::from(vec![(100.0 + swing * f64::from(tick).sin()).round()]);
            let batch = RecordBatch::try_new(Arc::clone(&schema), vec![Arc::new(price)]);
            async move {
                tokio::time::sleep(pause).await;
                Ok(batch?)
            }
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), ticks))
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let ctx = SessionContext::new();
    ctx.enable_prefap();
    let schema = Arc::new(Schema::new(vec![Field::new("price", DataType::Float64, false)]));
    for (name, milliseconds, swing) in [("bids", 40, 5.0), ("asks", 100, -3.0)] {
        let ticker = Ticker { schema: Arc::clone(&schema), pause: Duration::from_millis(milliseconds), swing };
        let table = StreamingTable::try_new(Arc::clone(&schema), vec![Arc::new(ticker)])?.with_infinite_table(true);
        ctx.register_table(name, Arc::new(table))?;
    }

    let sql = "SELECT b.window_id, b.price AS bid, a.price AS ask
               FROM count_window(bids, 5) b JOIN count_window(asks, 5) a
                 ON b.window_id = a.window_id AND b.price > a.price + 5";
    let mut results = ctx.sql(sql).await?.execute_stream().await?;
    while let Some(window) = results.try_next().await? {
        print_batches(&[window])?;
    }
    Ok(())
}
