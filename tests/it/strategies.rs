//! The published algorithms.

use std::path::Path;

use datafusion::prelude::SessionContext;
use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType};
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

const STRATEGIES: [&str; 6] = ["tuned", "paper", "ftj", "cfs", "obt", "rbm"];

#[tokio::test(flavor = "multi_thread")]
async fn every_strategy_gives_stock_rows() {
    let types: Vec<_> = key_types().into_iter().filter(|key| key.is_numeric() || key.is_temporal()).collect();
    for (case, mut rng) in seeds(2 * STRATEGIES.len() * types.len()) {
        let strategy = STRATEGIES[case % STRATEGIES.len()];
        let setup = Setup::random(&mut rng)
            .with("prefap.strategy", strategy)
            .with("prefap.partitions", pick(&mut rng, &[1, 3, 10, 200]))
            .with("prefap.window_size", pick(&mut rng, &["none", "1", "50", "1000"]))
            .with("prefap.prefilter", rng.random_bool(0.7))
            .with("prefap.amalgamate", rng.random_bool(0.7));
        let tables = random_pair(&mut rng, &types[case / STRATEGIES.len() % types.len()], setup.batch_size);
        let on = format!("r.a {} s.a{}", pick(&mut rng, &OPERATORS), pick(&mut rng, &["", "", " AND r.id <> s.id"]));
        let outcome = setup.check_prefap(&tables, &join_query(0, &on, &["id", "p"])).await;

        assert!(outcome.has(&format!("strategy={strategy}")), "{}", outcome.explain());
        assert!(outcome.metric("candidate_pairs") >= outcome.metric("output_rows"));
    }
}

/// The candidate pairs of Prefap, without pre-filtering, without amalgamation, and of FTJ.
async fn ablation(ctx: &SessionContext, sql: &str, results: usize) -> [usize; 4] {
    let mut counts = [0; 4];
    let variants = [("paper", true, true), ("paper", false, true), ("paper", true, false), ("ftj", true, true)];
    for (count, (strategy, prefilter, amalgamate)) in counts.iter_mut().zip(variants) {
        for setting in
            [format!("strategy = {strategy}"), format!("prefilter = {prefilter}"), format!("amalgamate = {amalgamate}")]
        {
            ctx.sql(&format!("SET prefap.{setting}")).await.unwrap();
        }
        let outcome = run(ctx, sql).await.unwrap();
        assert_eq!(outcome.batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), results);
        *count = outcome.metric("candidate_pairs");
    }
    counts
}

fn paper_setup() -> Setup {
    Setup::default().with("prefap.partitions", 5).with("prefap.window_size", 1000)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs stock prices, which may not be shipped: see docs/study.md"]
async fn stock_prices_give_the_papers_figures() {
    let folder = std::env::var("PREFAP_STOCKS").expect("PREFAP_STOCKS must name the folder of stock prices");
    let ctx = paper_setup().context(&[]).enable_url_table();
    for ticker in ["JNJ", "MSFT", "FB", "ADBE", "IBM"] {
        let file = format!("{folder}/{ticker}.csv");
        assert!(Path::new(&file).is_file(), "{file} is missing; docs/study.md says where the prices are from");
        let days = format!("SELECT high FROM '{file}' WHERE date BETWEEN '2017-01-03' AND '2019-12-31'");
        ctx.sql(&format!("CREATE TABLE {ticker} AS {days}")).await.unwrap();
    }
    let three_way =
        run(&ctx, "SELECT FROM FB JOIN ADBE ON FB.high >= ADBE.high JOIN IBM ON ADBE.high < IBM.high").await.unwrap();
    assert_eq!(three_way.batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 72_355_085);
    assert!(three_way.metric("candidate_pairs") < 74_923_241);

    let counts = ablation(&ctx, "SELECT * FROM JNJ JOIN MSFT ON JNJ.high <= MSFT.high", 92_240).await;
    assert_eq!(counts, [104_138, 105_132, 121_647, 134_449]);
}

#[tokio::test(flavor = "multi_thread")]
async fn candidate_pairs_on_wind_data_depend_on_the_steps_alone() {
    let month = |month| {
        format!("(SELECT wind_speed_ms AS v FROM wind WHERE station = 'JFK' AND date_part('month', ts) = {month})")
    };
    let sql = format!("SELECT * FROM {} r JOIN {} s ON r.v >= s.v + 1", month(6), month(10));
    for (batch_size, partitions) in [(8192, 1), (100, 3)] {
        let ctx = Setup { batch_size, partitions, ..paper_setup() }.context(&[]);
        ctx.register_csv("wind", "data/wind.csv", Default::default()).await.unwrap();
        assert_eq!(ablation(&ctx, &sql, 235_846).await, [249_426, 253_918, 306_576, 314_184]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rivals_filter_as_published_and_share_out_their_pairs() {
    // With p = 4, each side has partitions of 25 values. The last two of r lie above all of s.
    let tables = [table("r", vec![("a", integers(50..150))]), table("s", vec![("a", integers(0..100))])];
    for (strategy, expected) in [("rbm", 10_000), ("obt", 10_000), ("cfs", 50 * 50), ("ftj", 3 * 25 * 25)] {
        let setup = Setup::default().with("prefap.strategy", strategy).with("prefap.partitions", 4);
        let outcome = setup.check_prefap(&tables, "SELECT * FROM r JOIN s ON r.a <= s.a").await;
        assert_eq!(outcome.metric("candidate_pairs"), expected, "{strategy}");

        let metrics = outcome.plan.metrics().or(outcome.plan.children()[0].metrics()).unwrap();
        let busy =
            metrics.iter().filter(|metric| metric.value().name() == "input_rows" && metric.value().as_usize() > 0);
        assert_eq!(busy.count(), 2, "{strategy}");
        if strategy == "ftj" {
            // One worker has two of the three pairs: 325 + 325 of the 1,275 results.
            let ratios =
                ["input_load_ratio", "output_load_ratio"].map(|name| metrics.sum_by_name(name).unwrap().to_string());
            assert_eq!(ratios, ["133.33%", "101.96%"]);
        }
    }
}

#[test]
fn the_arrow_api_takes_a_strategy() {
    let input = [batch(vec![("a", integers(0..100))])];
    for strategy in STRATEGIES {
        let join = ArrowJoin::new(JoinCondition::new("a", Comparison::Lt, "a"), JoinType::Inner);
        let batches = join.with_setting("prefap.strategy", strategy).unwrap().batches(&input, &input).unwrap();
        assert_eq!(batches.map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 4950);
    }
}
