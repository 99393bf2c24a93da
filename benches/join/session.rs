//! Seeded tables, and a way to drain a query.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringViewArray};
use datafusion::datasource::MemTable;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use datafusion::prelude::SessionContext;
use datafusion_prefap::PrefapSessionContextExt;
use futures::TryStreamExt;
use futures::future::{join_all, ok};
use rand::prelude::*;
use tokio::runtime::Runtime;

pub struct Session {
    pub runtime: Runtime,
    pub context: SessionContext,
}

impl Session {
    /// With tables `r` and `s`: a float `x`, an interval from `lo` to `hi`, a number `w`, and two strings.
    pub fn new(rows: usize, with_prefap: bool) -> Self {
        let context = SessionContext::new();
        if with_prefap {
            context.enable_prefap();
        }
        let mut rng = StdRng::seed_from_u64(1);
        for name in ["r", "s"] {
            let mut partitions = vec![Vec::new(); context.state().config().target_partitions()];
            for (number, start) in (0..rows).step_by(8192).enumerate() {
                let partition = number % partitions.len();
                partitions[partition].push(batch(&mut rng, 8192.min(rows - start), rows as i64 * 100));
            }
            let table = MemTable::try_new(partitions[0][0].schema(), partitions).unwrap();
            context.register_table(name, Arc::new(table)).unwrap();
        }
        Self { runtime: Runtime::new().unwrap(), context }
    }

    /// Plans the query and reads every row, each partition in its own task. Returns the plan and the row count.
    pub fn drain(&self, sql: &str) -> (Arc<dyn ExecutionPlan>, usize) {
        self.runtime.block_on(async {
            let plan = self.context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
            let partitions = execute_stream_partitioned(Arc::clone(&plan), self.context.task_ctx()).unwrap();
            let counts = partitions
                .into_iter()
                .map(|batches| tokio::spawn(batches.try_fold(0, |rows, batch| ok(rows + batch.num_rows()))));
            (plan, join_all(counts).await.into_iter().map(|count| count.unwrap().unwrap()).sum())
        })
    }
}

fn batch(rng: &mut StdRng, rows: usize, domain: i64) -> RecordBatch {
    let lo: Int64Array = (0..rows).map(|_| rng.random_range(0..domain)).collect();
    let mut text = |prefix: &str| {
        Arc::new(StringViewArray::from_iter_values((0..rows).map(|_| format!("{prefix}{:010}", rng.random::<u32>()))))
            as ArrayRef
    };
    let (name, note) = (text("customer/"), text(&"a note of some length ".repeat(3)));
    RecordBatch::try_from_iter([
        ("x", Arc::new((0..rows).map(|_| rng.random::<f64>()).collect::<Float64Array>()) as ArrayRef),
        ("hi", Arc::new(lo.values().iter().map(|lo| lo + rng.random_range(0..500)).collect::<Int64Array>())),
        ("lo", Arc::new(lo)),
        ("w", Arc::new((0..rows).map(|_| rng.random_range(0..1024)).collect::<Int64Array>())),
        ("name", name),
        ("note", note),
    ])
    .unwrap()
}
