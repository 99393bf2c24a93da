//! The time for one window of 1,000 rows of the paper's uniform streams, output included.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Instant;

use criterion::Criterion;
use datafusion::arrow::array::{Float64Array, RecordBatch};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType};
use futures::{executor, stream};
use rand::prelude::*;

const ROWS: u64 = 1000;

pub fn bench(criterion: &mut Criterion) {
    let mut rng = StdRng::seed_from_u64(1);
    let [r, s] = [20.0..50.0, 10.0..40.0].map(|range| {
        let mut window = || {
            let prices: Float64Array = (0..ROWS).map(|_| rng.random_range(range.clone())).collect();
            RecordBatch::try_from_iter([("price", Arc::new(prices) as _)]).unwrap()
        };
        (0..64).map(|_| window()).collect::<Vec<_>>()
    });
    let join = ArrowJoin::new(JoinCondition::new("price", Comparison::LtEq, "price"), JoinType::Inner);
    let time = |windows: u64| {
        let source = |batches: &Vec<RecordBatch>| {
            let repeated = batches.clone().into_iter().cycle().take(windows as usize).map(Ok);
            Box::pin(RecordBatchStreamAdapter::new(batches[0].schema(), stream::iter(repeated)))
        };
        let start = Instant::now();
        let results = join.count_windows(source(&r), source(&s), NonZeroU64::new(ROWS).unwrap()).unwrap();
        let rows: usize = executor::block_on_stream(results).map(|batch| batch.unwrap().num_rows()).sum();
        assert!(rows as u64 > 180_000 * windows);
        start.elapsed()
    };
    criterion.bench_function("windows/uniform_1000", |bencher| bencher.iter_custom(time));
}
