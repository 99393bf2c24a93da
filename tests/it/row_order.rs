//! Joins that keep the order that a hash join would.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion::datasource::MemTable;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionContext, col};
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

/// `r` and `s`, each in one partition and declared to be in the order of `id`.
fn sorted_tables(setup: &Setup, batches: &[RecordBatch; 2]) -> SessionContext {
    let ctx = setup.clone().with("datafusion.optimizer.join_reordering", false).context(&[]);
    for (name, whole) in ["r", "s"].into_iter().zip(batches) {
        let parts = (0..whole.num_rows()).step_by(50).map(|row| whole.slice(row, 50.min(whole.num_rows() - row)));
        let table = MemTable::try_new(whole.schema(), vec![parts.collect()]).unwrap();
        ctx.register_table(name, Arc::new(table.with_sort_order(vec![vec![col("id").sort(true, false)]]))).unwrap();
    }
    ctx
}

fn random_batches(rng: &mut StdRng) -> [RecordBatch; 2] {
    [220, 130].map(|rows| {
        let mut column = |values| integers((0..rows).map(|_| rng.random_range(0..values)).collect::<Vec<_>>());
        batch(vec![("g", column(2)), ("a", column(100)), ("b", column(100)), ("p", column(1 << 40))])
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_that_stock_needs_no_sort_for_is_kept() {
    let (mut kept, mut spilled) = (0, 0);
    for (case, mut rng) in seeds(120) {
        let on = pick(&mut rng, &["r.a < s.a", "r.a BETWEEN s.a - 1 AND s.a", "r.a < s.a AND r.b > s.b + 60"]);
        let on = format!("r.g = s.g AND {on}{}", pick(&mut rng, &["", " AND (r.p + s.p) % 3 = 0"]));
        // The columns that give the order are not selected, so the finished plan may not show it.
        let sql = match case % 4 {
            0 => format!("SELECT r.p, s.p FROM r JOIN s ON {on} ORDER BY s.id, r.id"),
            1 => format!("SELECT r.p, s.p FROM r RIGHT JOIN s ON {on} ORDER BY s.id, r.id"),
            2 => format!("SELECT s.p FROM r RIGHT SEMI JOIN s ON {on} ORDER BY s.id"),
            _ => format!("SELECT s.p FROM r RIGHT ANTI JOIN s ON {on} ORDER BY s.id"),
        } + pick(&mut rng, &["", " LIMIT 70", " LIMIT 20 OFFSET 9"]);
        let limit = pick(&mut rng, &[1 << 30, 1 << 30, 2_000]);
        let runtime = Some(RuntimeEnvBuilder::new().with_memory_limit(limit, 1.0).build_arc().unwrap());
        let setup = Setup { partitions: 1, runtime, ..Setup::random(&mut rng) };

        let batches = random_batches(&mut rng);
        let ours = run(&sorted_tables(&setup, &batches), &sql).await.unwrap();
        let unsorted =
            [0, 1].map(|side| Table { name: ["r", "s"][side], partitions: vec![vec![batches[side].clone()]] });
        assert!(
            ours.rows() == Setup::stock().run(&unsorted, &sql).await.rows(),
            "{sql}\n{setup:?}\n{}",
            ours.explain()
        );
        assert!(ours.has("keeps_order") && !ours.has("SortExec"), "{}", ours.explain());
        kept += usize::from(ours.metric("candidate_pairs") > 0);
        spilled += usize::from(ours.metric("spill_count") > 0);
    }
    assert!(kept > 60 && spilled > 20, "{kept} {spilled}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sort_stays_where_stock_has_it() {
    let batches = random_batches(&mut StdRng::seed_from_u64(1));
    for partitions in [1, 3] {
        for kind in ["", "RIGHT", "RIGHT SEMI", "RIGHT ANTI"] {
            let sql = format!("SELECT s.b FROM r {kind} JOIN s ON r.g = s.g AND r.a > s.a + 80 ORDER BY s.b");
            let with = async |rule| {
                let setup = Setup { rule, partitions, batch_size: 16, ..Setup::default() };
                run(&sorted_tables(&setup, &batches), &sql).await.unwrap()
            };
            let (ours, stock) = (with(Rule::Early).await, with(Rule::Absent).await);
            let nodes = |outcome: &Outcome| -> Vec<String> {
                let plan = outcome.explain().replace("HashJoinExec", "PrefapJoinExec");
                plan.lines().map(|line| line.split(':').next().unwrap().to_owned()).collect()
            };
            assert!(
                ours.has("PrefapJoinExec") && ours.explain().find("SortExec") > ours.explain().find("PrefapJoinExec")
            );
            assert_eq!(nodes(&ours), nodes(&stock));
            assert_eq!(ours.rows(), stock.rows());
        }
    }
}

#[tokio::test]
async fn an_order_that_nothing_uses_is_not_kept() {
    let ctx = sorted_tables(&Setup::default(), &random_batches(&mut StdRng::seed_from_u64(1)));
    let from = "FROM r JOIN s ON r.g = s.g AND r.a < s.a";
    let outcome = run(&ctx, &format!("SELECT sum(r.p & s.p) {from}")).await.unwrap();
    assert!(outcome.has("PrefapJoinExec") && !outcome.has("keeps_order"), "{}", outcome.explain());
    let outcome = run(&ctx, &format!("SELECT s.id, count(*) {from} GROUP BY s.id")).await.unwrap();
    assert!(outcome.skips_pairs(), "{}", outcome.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spilled_join_sorts_little_for_a_limit_and_sorts_wide_rows() {
    let text = StringArray::from_iter_values((0..700).map(|row| format!("{row:04000}")));
    let batches = [
        batch(vec![("g", integers([0; 20_000])), ("a", integers(0..20_000))]),
        batch(vec![("g", integers([0; 700])), ("a", integers([200; 700])), ("p", Arc::new(text))]),
    ];
    let runtime = Some(RuntimeEnvBuilder::new().with_memory_limit(100_000, 1.0).build_arc().unwrap());
    let ctx = sorted_tables(&Setup { partitions: 1, runtime, ..Setup::default() }, &batches);
    let sql = "SELECT s.id, s.p FROM r JOIN s ON r.g = s.g AND r.a < s.a ORDER BY s.id LIMIT 1";
    let outcome = run(&ctx, sql).await.unwrap();
    assert_eq!(outcome.rows(), [format!("0 {:04000}", 0)]);
    assert!(outcome.metric("spill_count") > 0 && outcome.metric("candidate_pairs") < 20_000);

    // The states of all groups do not fit, so they have to be finished a few at a time.
    let outcome =
        run(&ctx, "SELECT s.id, min(s.p) FROM r JOIN s ON r.g = s.g AND r.a < s.a GROUP BY s.id").await.unwrap();
    assert_eq!((outcome.rows().len(), outcome.metric("two_phase_plans")), (700, 0));
}
