//! Inputs too large for a nested loop, checked against a sort and a binary search.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int16RunArray, ListArray, NullArray, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field};
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use rand::prelude::*;
use rand_distr::Zipf;

use crate::harness::*;
use crate::tables::*;

fn keyed(name: &'static str, keys: &[i64]) -> Table {
    table(name, vec![("k", integers(keys.iter().copied()))])
}

/// For each key of `r`, the sorted keys of `s` within `below` and `above` of it.
fn band<'a>(r: &'a [i64], sorted: &'a [i64], below: i64, above: i64) -> impl Iterator<Item = (i64, &'a [i64])> {
    let position = |bound: i64| sorted.partition_point(|&key| key < bound);
    r.iter().map(move |&key| (key, &sorted[position(key - below)..position(key + above + 1)]))
}

fn sorted(keys: &[i64]) -> Vec<i64> {
    let mut sorted = keys.to_vec();
    sorted.sort_unstable();
    sorted
}

#[tokio::test(flavor = "multi_thread")]
async fn bands_beyond_the_cache() {
    let mut rng = StdRng::seed_from_u64(1);
    let [r, s] = [270_000, 280_000].map(|rows| (0..rows).map(|_| rng.random_range(0..3_000_000)).collect::<Vec<i64>>());
    let (tables, s_sorted) = ([keyed("r", &r), keyed("s", &s)], sorted(&s));
    let matches = || band(&r, &s_sorted, 5, 7);
    let pairs: usize = matches().map(|(_, near)| near.len()).sum();
    let checksum: i64 = matches().flat_map(|(key, near)| near.iter().map(move |other| key ^ other)).sum();
    let alone: Vec<i64> = matches().filter(|(_, near)| near.is_empty()).map(|(key, _)| key).collect();
    let on = "s.k BETWEEN r.k - 5 AND r.k + 7";

    // With far more partitions than cores, their rows are gathered.
    let setups = [2, 200]
        .map(|partitions| Setup { partitions, ..Setup::default() }.with("datafusion.optimizer.join_reordering", false));
    for (from, setup) in
        ["r LEFT JOIN s", "s RIGHT JOIN r"].into_iter().flat_map(|from| setups.iter().map(move |setup| (from, setup)))
    {
        let sql = format!("SELECT count(*), sum(r.k ^ s.k) FROM {from} ON {on}");
        assert_eq!(setup.run(&tables, &sql).await.rows(), [format!("{} {checksum}", pairs + alone.len())]);
    }
    for (from, setup) in ["r LEFT ANTI JOIN s", "s RIGHT ANTI JOIN r"].into_iter().zip(&setups) {
        let sql = format!("SELECT count(*), sum(r.k) FROM {from} ON {on}");
        assert_eq!(setup.run(&tables, &sql).await.rows(), [format!("{} {}", alone.len(), alone.iter().sum::<i64>())]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn barely_overlapping_sides_are_prefiltered() {
    let keys = |from: i64| (0..100_000).map(|row| from + row * 7919 % 100_000).collect::<Vec<_>>();
    let tables = [keyed("r", &keys(99_900)), keyed("s", &keys(0))];
    let outcome = Setup::default().run(&tables, "SELECT r.k, s.k FROM r JOIN s ON r.k < s.k").await;

    assert_eq!(outcome.rows().len(), 99 * 100 / 2);
    assert!(outcome.metric("prefiltered_rows") > 199_700, "{}", outcome.metric("prefiltered_rows"));
}

#[tokio::test(flavor = "multi_thread")]
async fn compared_pairs_stay_linear() {
    const ROWS: usize = 20_000;
    let zipf = Zipf::new(1e15, 1.2).unwrap();
    type Keys<'a> = &'a dyn Fn(&mut StdRng, usize) -> i64;
    let distributions: [(&str, Keys); 5] = [
        ("uniform", &|rng, _| rng.random_range(0..1_000_000)),
        ("zipf", &|rng, _| rng.sample(zipf) as i64),
        ("sorted", &|_, row| row as i64),
        ("all equal", &|_, _| 7),
        ("outliers", &|rng, row| {
            if row % 30 == 0 { rng.random::<i64>() >> (row % 60 + 2) } else { rng.random_range(0..50_000) }
        }),
    ];
    let mut rng = StdRng::seed_from_u64(2);
    for (name, key) in distributions {
        let [r, s] = [(); 2].map(|()| (0..ROWS).map(|row| key(&mut rng, row)).collect::<Vec<_>>());
        let expected: usize = band(&r, &sorted(&s), 0, 1 << 62).map(|(_, above)| above.len()).sum();
        let ctx = Setup::default().context(&[keyed("r", &r), keyed("s", &s)]);
        let outcome = run(&ctx, "SELECT FROM r JOIN s ON r.k <= s.k").await.unwrap();

        assert_eq!(outcome.batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), expected, "{name}");
        assert!(outcome.metric("compared_pairs") <= 8 * ROWS, "{name}: {}", outcome.metric("compared_pairs"));
        assert!((expected..=expected + 8 * ROWS).contains(&outcome.metric("candidate_pairs")), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn effort_follows_the_result_whatever_the_shape() {
    const ROWS: usize = 30_000;
    let mut rng = StdRng::seed_from_u64(3);
    let tables = ["r", "s"].map(|name| {
        let mut column = |range: i64| (0..ROWS).map(|_| rng.random_range(0..range)).collect::<Vec<_>>();
        let (k, x, y) = (column(1 << 30), column(10_000), column(10_000));
        let ends = k.iter().enumerate().map(|(row, start)| if row % 10_000 == 0 { i64::MAX } else { start + 9_000 });
        let clustered = k.iter().map(|key| (key % 3) << 50 | key >> 8);
        let columns = [
            ("hi", integers(ends)),
            ("c", integers(clustered)),
            ("k", integers(k)),
            ("x", integers(x)),
            ("y", integers(y)),
        ];
        table(name, columns.to_vec())
    });
    for on in [
        "r.k <= s.hi AND s.k <= r.hi",
        "s.c BETWEEN r.c - 50 AND r.c + 50",
        "abs(r.k - s.k) <= 9000",
        // The weak inequalities come first.
        "r.x < s.x AND r.y < s.y AND r.k <= s.k AND r.k + 9000 > s.k",
        "r.x >= s.x AND r.x < s.x + 60 AND r.y >= s.y AND r.y < s.y + 60",
    ] {
        let outcome = Setup::default().run(&tables, &format!("SELECT r.id, s.id FROM r JOIN s ON {on}")).await;
        let (compared, results) = (outcome.metric("compared_pairs"), outcome.metric("output_rows"));
        assert!(results > 1000 && compared < 48 * ROWS + 16 * results, "{on}: {compared} for {results}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn semi_anti_and_mark_joins_do_not_enumerate_pairs() {
    const ROWS: usize = 20_000;
    let mut rng = StdRng::seed_from_u64(4);
    let mut column = || integers((0..ROWS).map(|_| rng.random_range(0..1_000_000)));
    let tables = ["r", "s"].map(|name| table(name, vec![("a", column()), ("b", column())]));
    for kind in 4..JOIN_KINDS {
        let setup = Setup::default().with("datafusion.optimizer.join_reordering", false);
        let outcome = setup.run(&tables, &join_query(kind, "r.a < s.a AND r.b > s.b", &["id"])).await;
        assert!((1..200 * ROWS).contains(&outcome.metric("compared_pairs")), "{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn narrow_dictionaries_stay_in_their_partitions() {
    let part = |prefix| {
        format!("SELECT value AS b, arrow_cast('{prefix}' || value, 'Dictionary(Int8, Utf8)') AS d FROM range(100)")
    };
    let right = ["u", "v", "x", "y", "z"].map(part).join(" UNION ALL ");
    let sql = format!(
        "SELECT count(*), sum(length(d) + value) FROM range(70000) JOIN ({right}) ON value >= b AND value < b + 1"
    );
    let setup = Setup { partitions: 200, ..Setup::default() }.with("datafusion.optimizer.join_reordering", false);
    assert_eq!(setup.run(&[], &sql).await.rows(), ["500 26200"]);
    let setup = setup.with("prefap.fuse_aggregates", false);
    for round_robin in [false, true] {
        let setup = setup.clone().with("datafusion.optimizer.enable_round_robin_repartition", round_robin);
        let outcome = setup.run(&[], &sql).await;
        assert!(outcome.has("PrefapJoinExec") && !outcome.has("PrefapSpreadExec"), "{}", outcome.explain());
        assert_eq!(outcome.rows(), ["500 26200"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ranges_that_never_nest_and_sorted_inputs() {
    let mut rng = StdRng::seed_from_u64(4);
    type Order = fn(&mut Vec<i64>, &mut StdRng);
    let orders: [Order; 3] =
        [|keys, rng| keys.shuffle(rng), |keys, _| keys.sort(), |keys, _| keys.sort_by_key(|key| -key)];
    let shapes = [(20_000, 3, 1 << 40), (20_000, 3, 400_000), (20_000, 300, 400_000), (300, 40, 9_000)];
    for (order, (ranges, length, span)) in orders.into_iter().flat_map(|order| shapes.map(|shape| (order, shape))) {
        let [mut r, mut s] = [ranges, 30_000].map(|rows| Vec::from_iter((0..rows).map(|_| rng.random_range(0..span))));
        s.extend_from_slice(&r[..ranges / 20]);
        [&mut r, &mut s].into_iter().for_each(|keys| order(keys, &mut rng));
        // Ranges with one start may differ in their ends.
        let ends = Vec::from_iter(r.iter().zip(0..).map(|(start, row)| start + length + row % 2));
        let tables = [table("r", vec![("lo", integers(r.clone())), ("hi", integers(ends.clone()))]), keyed("s", &s)];
        let s = sorted(&s);
        let within = |(&lo, &hi): (&i64, &i64)| {
            s[s.partition_point(|&k| k < lo)..s.partition_point(|&k| k < hi)].iter().map(move |k| k ^ hi)
        };
        let (pairs, checksum) =
            r.iter().zip(&ends).flat_map(within).fold((0, 0), |(pairs, sum), own| (pairs + 1, sum + own));

        let on = "FROM r JOIN s ON s.k >= r.lo AND s.k < r.hi";
        let outcome = Setup::default().run(&tables, &format!("SELECT count(*), sum(s.k ^ r.hi) {on}")).await;
        assert_eq!(outcome.rows(), [format!("{pairs} {checksum}")]);
        assert!(outcome.metric("compared_pairs") <= 12 * s.len(), "{}", outcome.metric("compared_pairs"));
        assert_eq!(Setup::default().run(&tables, &format!("SELECT count(*) {on}")).await.rows(), [pairs.to_string()]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_find_their_range_among_a_few_in_one_pass() {
    const ROWS: usize = 6000;
    let mut rng = StdRng::seed_from_u64(6);
    let starts = [70, 0, 20, 10, 40, 55, 90, 85, 500];
    let bands = table("r", vec![("lo", integers(starts)), ("hi", integers(starts.map(|lo| lo + 4)))]);
    let tables = [bands, keyed("s", &Vec::from_iter((0..ROWS).map(|_| rng.random_range(-3..100))))];
    let setup = Setup { partitions: 1, ..Setup::default() };
    for kind in 0..JOIN_KINDS {
        for on in ["nullif(s.k, 12) BETWEEN r.lo AND r.hi", "s.k >= r.lo AND s.k < r.hi AND (s.id + r.id) % 3 > 0"] {
            let outcome = setup.check_prefap(&tables, &join_query(kind, on, &["id"])).await;
            assert!(kind > 0 || outcome.metric("compared_pairs") <= ROWS, "{}", outcome.metric("compared_pairs"));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dense_joins_give_every_pair_once_in_any_type() {
    let mut rng = StdRng::seed_from_u64(5);
    for (batch_size, rows) in [(1, 20), (7, 40), (64, 130), (100, 210), (1024, 330)] {
        let tables = ["r", "s"].map(|name| keyed(name, &Vec::from_iter((0..rows).map(|_| rng.random_range(0..50)))));
        let carrying = |name: &str| {
            let text = "nullif('a text that is not inlined ' || id, 'a text that is not inlined 3')";
            format!(
                "(SELECT id, k, nullif(id % 7, 0) AS n, id % 3 = 0 AS b, arrow_cast({text}, 'Utf8View') AS v,
                  arrow_cast({text}, 'Dictionary(Int16, Utf8)') AS d, {text} AS t FROM {name}) AS {name}"
            )
        };
        let setup = Setup { batch_size, partitions: rng.random_range(1..3), ..Setup::default() };
        for (kind, on) in [("", "r.k <= s.k"), ("FULL", "s.k BETWEEN r.k + 5 AND r.k + 40")] {
            let sql = format!("SELECT * FROM {} {kind} JOIN {} ON {on}", carrying("r"), carrying("s"));
            setup.check_prefap(&tables, &sql).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_batches_of_a_dense_join_share_their_memory_and_report_little_more_than_their_rows() {
    let tables = ["r", "s"].map(|name| keyed(name, &Vec::from_iter((0..6000).map(|row| row * 7919 % 6000))));
    let (pairs, sql) = (6000 * 6001 / 2, "SELECT r.k, s.k FROM r JOIN s ON r.k <= s.k");
    let written = 2 * size_of::<i64>() * pairs;
    let reported = |outcome: &Outcome| outcome.batches.iter().map(|batch| batch.get_array_memory_size()).sum::<usize>();

    let (outcome, mut counter) = (Setup::default().run(&tables, sql).await, RecordBatchMemoryCounter::new());
    let held: usize = outcome.batches.iter().map(|batch| counter.count_batch(batch)).sum();
    assert_eq!(outcome.metric("output_rows"), pairs);
    assert!(held < written / 2 && reported(&outcome) < 3 * written / 2, "{held} and {}", reported(&outcome));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dense_join_leaves_the_nodes_above_their_memory() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(7 << 20, 1.0).build_arc().unwrap();
    let setup = Setup { partitions: 1, runtime: Some(runtime), ..Setup::default() };
    let tables = [keyed("r", &Vec::from_iter(0..100)), keyed("s", &Vec::from_iter(5000..9000))];
    let sql =
        "SELECT sum(a * value + b) FROM (SELECT r.k AS a, s.k AS b FROM r JOIN s ON r.k < s.k) CROSS JOIN range(3)";
    setup.with("datafusion.optimizer.join_reordering", false).check_prefap(&tables, sql).await;
}

/// Joins each of `values` with a whole batch of rows. `size` is positive for each of them.
async fn check_dense_join_of(values: ArrayRef, batch_size: usize, size: &str) {
    let (probes, rows) = (values.len(), batch_size.min(8192));
    let tables = [table("r", vec![("v", values)]), keyed("s", &vec![99; rows])];
    let sql = format!("SELECT count(*), min({size} * s.k) > 0 FROM r JOIN s ON r.id < s.k");
    let outcome = Setup { batch_size, partitions: 1, ..Setup::default() }
        .with("prefap.fuse_aggregates", false)
        .run(&tables, &sql)
        .await;
    assert!(outcome.has("PrefapJoinExec"), "{}", outcome.explain());
    assert_eq!(outcome.rows(), [format!("{} true", probes * rows)]);
}

/// The offsets of 64 values of this length just fit in 32 bits.
const LONG_VALUE: usize = 32_000_000;

#[tokio::test(flavor = "multi_thread")]
async fn dense_joins_carry_lists_and_runs_that_barely_fit_in_a_batch() {
    let (item, items) = (Field::new_list_field(DataType::Null, true), NullArray::new(10 * LONG_VALUE));
    let lists = ListArray::new(Arc::new(item), OffsetBuffer::from_lengths([LONG_VALUE; 10]), Arc::new(items), None);
    check_dense_join_of(Arc::new(lists), 64, "array_length(v)").await;
    let runs: Int16RunArray = ["a", "b"].into_iter().cycle().take(30).collect();
    check_dense_join_of(Arc::new(runs), 32_760, "length(v::TEXT)").await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs several GiB of memory"]
async fn dense_joins_carry_texts_that_barely_fit_in_a_batch() {
    let texts = StringArray::from_iter_values(std::iter::repeat_n("x".repeat(LONG_VALUE), 10));
    check_dense_join_of(Arc::new(texts), 64, "octet_length(v)").await;
}
