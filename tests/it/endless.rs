//! Endless sources, and reading from queries over them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use datafusion::arrow::array::{RecordBatch, TimestampSecondArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::{SessionContext, col};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

/// A source that can be read once.
struct Source(SchemaRef, Mutex<Option<SendableRecordBatchStream>>);

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Source")
    }
}

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.1.lock().unwrap().take().expect("the input is read once")
    }
}

pub fn stream_of(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

/// A table with a partition for each stream.
pub fn read_once(partitions: Vec<SendableRecordBatchStream>) -> StreamingTable {
    let schema = partitions[0].schema();
    let source = |batches| Arc::new(Source(Arc::clone(&schema), Mutex::new(Some(batches)))) as _;
    StreamingTable::try_new(Arc::clone(&schema), partitions.into_iter().map(source).collect()).unwrap()
}

/// Declared as ordered by `ts`, if it has that column.
pub fn register_endless(ctx: &SessionContext, name: &str, batches: SendableRecordBatchStream) {
    let order = batches.schema().index_of("ts").map(|_| col("ts").sort(true, false));
    let table = read_once(vec![batches]).with_infinite_table(true).with_sort_order(order.into_iter().collect());
    ctx.register_table(name, Arc::new(table)).unwrap();
}

/// Gives `batch`, and then stays open.
pub fn open(batch: RecordBatch) -> SendableRecordBatchStream {
    stream_of(batch.schema(), stream::iter([Ok(batch)]).chain(stream::pending()))
}

/// Reads until `count` rows have come, which must not need the sources to end.
pub async fn first_rows(mut results: SendableRecordBatchStream, count: usize) -> Vec<String> {
    let mut batches = Vec::new();
    while rows(&batches).len() < count {
        let next = tokio::time::timeout(Duration::from_secs(20), results.try_next());
        batches.push(next.await.expect("results were held back").unwrap().unwrap());
    }
    sorted_rows(&batches)
}

pub fn timed(seconds: impl IntoIterator<Item = i64>) -> RecordBatch {
    let seconds = TimestampSecondArray::from_iter_values(seconds);
    batch(vec![("a", integers(0..seconds.len() as i64)), ("ts", Arc::new(seconds))])
}

/// Runs `sql` with the `endless` tables as unbounded sources, and compares it with `brute_force` on bounded ones.
pub async fn check_streaming(
    setup: &Setup,
    tables: &[Table],
    endless: &[&str],
    sql: &str,
    brute_force: &str,
) -> Outcome {
    let (streams, bounded): (Vec<_>, Vec<_>) = tables.iter().cloned().partition(|table| endless.contains(&table.name));
    let ctx = setup.context(&bounded);
    for Table { name, partitions } in streams {
        let batches = partitions.concat();
        // A source that is sometimes pending lets a window close before the next row, and the other side get ahead.
        let schema = batches[0].schema();
        let batches = stream::iter(batches).then(|batch| async {
            for _ in 0..batch.num_rows() % 4 {
                tokio::task::yield_now().await;
            }
            Ok(batch)
        });
        register_endless(&ctx, name, stream_of(schema, batches));
    }
    let outcome = run(&ctx, sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
    let expected = Setup::stock().run(tables, brute_force).await;
    assert_same_rows(&outcome.batches, &expected.batches, &format!("{sql}\n{setup:?}\n{}", outcome.explain()));
    outcome
}

/// Cuts `whole` at random, with empty batches among the rest.
pub fn cut_in_order(rng: &mut StdRng, name: &'static str, whole: &RecordBatch) -> Table {
    let rows = whole.num_rows();
    let mut cuts: Vec<usize> =
        (0..rng.random_range(0..30)).map(|_| rng.random_range(0..=rows)).chain([0, rows]).collect();
    cuts.sort_unstable();
    Table { name, partitions: vec![cuts.windows(2).map(|ends| whole.slice(ends[0], ends[1] - ends[0])).collect()] }
}
