//! The ways in which inequality joins have gone wrong in other engines.
//!
//! NULL keys, NaN, signed zeros, extremes, empty sides, tiny batches and unmatched rows
//! across partitions are in every property test.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::common::collect;
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream};
use futures::TryStreamExt;

use crate::harness::*;
use crate::tables::*;

fn counting(rows: [i64; 2]) -> [Table; 2] {
    [("r", rows[0]), ("s", rows[1])].map(|(name, rows)| table(name, vec![("a", integers(0..rows))]))
}

#[tokio::test]
async fn floats_follow_total_order_with_one_zero() {
    let values = [-f64::NAN, f64::NEG_INFINITY, -0.0, 0.0, f64::INFINITY, f64::NAN];
    let tables = ["r", "s"].map(|name| table(name, vec![("a", Arc::new(Float64Array::from(values.to_vec())))]));
    let sql = "SELECT r.id, count(s.id) FROM r LEFT JOIN s ON r.a > s.a GROUP BY r.id ORDER BY r.id";
    assert_eq!(Setup::default().check_prefap(&tables, sql).await.rows(), ["0 0", "1 1", "2 2", "3 2", "4 4", "5 5"]);
}

#[tokio::test]
async fn null_keys_match_nothing_and_spoil_no_other_key() {
    let b: Int64Array = (0..100).map(|row| (row % 2 == 0).then_some(row)).collect();
    let columns =
        vec![("a", integers(0..100)), ("b", Arc::new(b) as _), ("n", Arc::new(Int64Array::new_null(100)) as _)];
    let tables = ["r", "s"].map(|name| table(name, columns.clone()));
    let count = async |on| Setup::default().check_prefap(&tables, &join_query(3, on, &["id"])).await.rows().len();
    assert_eq!(count("r.n <= s.n").await, 200);
    assert_eq!(count("r.a <= s.a AND r.b >= s.b").await, 150);
}

#[tokio::test]
async fn thousands_of_equal_keys_all_match() {
    let tables = [("r", 3000), ("s", 40)].map(|(name, rows)| table(name, vec![("a", integers(vec![1 << 40; rows]))]));
    for (operator, expected) in [("<=", 120_000), ("<", 0)] {
        let sql = format!("SELECT r.id, s.id FROM r JOIN s ON r.a {operator} s.a");
        assert_eq!(Setup::default().run(&tables, &sql).await.metric("output_rows"), expected);
    }
}

#[tokio::test]
async fn keys_that_raise_do_so_only_where_the_stock_join_does() {
    let divisors = || integers((0..200).map(|row| if row == 150 { 0 } else { row + 1 }));
    let with_zero =
        |name| table(name, vec![("a", divisors()), ("g", integers((0..200).map(|row| i64::from(row == 150))))]);
    let without = |name| table(name, vec![("a", integers(1..100)), ("g", integers([0; 99]))]);
    for (tables, on) in [
        ([with_zero("r"), without("s")], "r.g = s.g AND 1000 / r.a < s.a AND r.id > s.id"),
        ([without("r"), with_zero("s")], "r.g = s.g AND r.a < 1000 / s.a"),
    ] {
        for kind in 0..JOIN_KINDS {
            let setup =
                Setup { batch_size: 32, ..Setup::default() }.with("datafusion.optimizer.join_reordering", false);
            setup.check_prefap(&tables, &join_query(kind, on, &["id"])).await;
        }
    }

    let sql = "SELECT r.id FROM r WHERE r.id = 0 OR EXISTS (SELECT 1 FROM s WHERE 1000 / r.a < s.a)";
    let empty = table("s", vec![("a", integers([]))]);
    assert_eq!(Setup::default().run(&[with_zero("r"), empty], sql).await.rows(), ["0"]);
    let error = run(&Setup::default().context(&[with_zero("r"), without("s")]), sql).await.err().unwrap();
    assert!(error.to_string().contains("Divide by zero"), "{error}");
}

#[tokio::test]
async fn a_sort_above_the_join_stays() {
    let tables = ["r", "s"].map(|name| table(name, vec![("a", integers((0..200).rev())), ("g", integers([0; 200]))]));
    for rule in [Rule::Early, Rule::Appended] {
        for on in ["r.a < s.a", "r.g = s.g AND r.a < s.a"] {
            let sql =
                format!("SELECT s.id FROM r JOIN (SELECT * FROM s ORDER BY id LIMIT 199) s ON {on} ORDER BY s.id");
            let setup =
                Setup { rule, partitions: 1, ..Setup::default() }.with("datafusion.optimizer.join_reordering", false);
            let (ours, stock) = (setup.run(&tables, &sql).await, Setup::stock().run(&tables, &sql).await);
            assert!(ours.rows() == stock.rows(), "{}", ours.explain());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn limit_stops_a_huge_join() {
    for rule in [Rule::Early, Rule::Appended] {
        let setup = Setup { rule, ..Setup::default() };
        let outcome = setup.run(&counting([200_000; 2]), "SELECT * FROM r JOIN s ON r.a <= s.a LIMIT 10").await;
        assert_eq!(outcome.rows().len(), 10);
        assert!(outcome.metric("candidate_pairs") < 10_000_000, "{}", outcome.metric("candidate_pairs"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn output_batches_are_full_and_pin_no_more_than_their_share() {
    let dictionary = DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8));
    let text = |rows: i64| -> ArrayRef {
        Arc::new(StringViewArray::from_iter_values((0..rows).map(|row| format!("a string too long to inline {row}"))))
    };
    let tables = [("r", 20_000), ("s", 300)].map(|(name, rows)| {
        table(name, vec![("a", integers(0..rows)), ("p", text(rows)), ("d", cast(&text(rows), &dictionary).unwrap())])
    });
    let runtime = RuntimeEnvBuilder::new().build_arc().unwrap();
    let setup = Setup { batch_size: 256, runtime: Some(Arc::clone(&runtime)), ..Setup::default() };
    let ctx = setup.with("datafusion.optimizer.join_reordering", false).context(&tables);
    for on in ["r.a > s.a * 600", "r.a BETWEEN s.a * 50 AND s.a * 50 + 3"] {
        let plan = plan(&ctx, &format!("SELECT * FROM r JOIN s ON {on}")).await.unwrap();
        let mut batches = execute_stream(Arc::clone(&plan), ctx.task_ctx()).unwrap();
        let mut small = 0;
        while let Some(batch) = batches.try_next().await.unwrap() {
            assert!(batch.get_array_memory_size() < 256 * 600, "{on}: {}", batch.get_array_memory_size());
            let same = |plain: usize| {
                cast(batch.column(plain + 1), &DataType::Utf8View).unwrap() == Arc::clone(batch.column(plain))
            };
            assert!(same(2) && same(6));
            small += usize::from(batch.num_rows() < 128);
        }
        assert!(small <= 2, "{on}: {small}");
        assert!(metric(&plan, "Prefap", "build_mem_used") > 20_000 * 50);
        assert_eq!(runtime.memory_pool.reserved(), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn partitions_can_run_one_after_another_in_any_order() {
    let ctx = Setup { partitions: 3, ..Setup::default() }.context(&counting([1200, 1200]));
    let plan = plan(&ctx, "SELECT * FROM r FULL JOIN s ON r.a > s.a + 1100").await.unwrap();
    assert_eq!(plan.output_partitioning().partition_count(), 3);
    // The second round shows that a plan can run again.
    for order in [[2, 0, 1], [1, 2, 0]] {
        let mut rows = 0;
        for partition in order {
            let batches = collect(plan.execute(partition, ctx.task_ctx()).unwrap()).await.unwrap();
            rows += batches.iter().map(|batch| batch.num_rows()).sum::<usize>();
        }
        assert_eq!(rows, 99 * 100 / 2 + 2 * 1101);
    }
}

#[tokio::test]
async fn a_recursive_query_builds_afresh_each_round() {
    let sql = "WITH RECURSIVE walk(at) AS (
                   SELECT 0 UNION ALL SELECT s.a FROM walk JOIN s ON s.a > walk.at + 8 AND s.a <= walk.at + 10)
               SELECT * FROM walk";
    assert_eq!(Setup::default().check_prefap(&counting([0, 60]), sql).await.rows().len(), 126);
}
