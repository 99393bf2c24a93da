//! The order of inner joins, and the place of semi and anti joins of filters with a scalar subquery, and of aggregates.

use rand::Rng;
use rand::seq::SliceRandom;

use crate::harness::{Rule, Setup, Table, assert_close_rows, pick, seeds, table_of};

async fn tables(rows: [usize; 4]) -> Vec<Table> {
    let mut tables = Vec::new();
    for (name, rows) in ["a", "b", "c", "d"].into_iter().zip(rows) {
        let columns = format!(
            "value AS id, value % 4 AS g, nullif(value * 37 % {rows}, 2) AS k, CASE WHEN value % 4 = 0 THEN 'x' ELSE value::text END AS word"
        );
        tables.push(table_of(name, &format!("SELECT {columns} FROM range({rows})")).await);
    }
    tables
}

#[tokio::test(flavor = "multi_thread")]
async fn random_trees_of_joins_keep_their_rows() {
    let tests = [
        "{0}.g = {1}.g",
        "{0}.k < {1}.k",
        "{0}.k BETWEEN {1}.k AND {1}.k + 2",
        "{0}.k BETWEEN {1}.k + {2}.g AND {1}.k + {2}.g + 1",
        "{0}.k = {1}.k + {2}.id",
        "abs({0}.k - {1}.k) <= (SELECT max(g) FROM d)",
        "({0}.k > {1}.k OR {2}.id = 0)",
        "EXISTS (SELECT 1 FROM b e WHERE e.k BETWEEN {0}.k + 1 AND {0}.k + 2)",
        "NOT EXISTS (SELECT 1 FROM c e WHERE e.g = {0}.g AND e.k > {1}.k + 5)",
        "{0}.id IN (SELECT k FROM a e)",
        "{0}.k NOT IN (SELECT id + 4 FROM d e)",
    ];
    for (_, mut rng) in seeds(150) {
        let tables = tables([(); 4].map(|()| pick(&mut rng, &[1, 3, 12, 30]))).await;
        let mut names = ["a", "b", "c", "d"];
        let conditions = Vec::from_iter((0..rng.random_range(2..6)).map(|_| {
            names.shuffle(&mut rng);
            (0..3).fold(pick(&mut rng, &tests).to_owned(), |test, position| {
                test.replace(&format!("{{{position}}}"), names[position])
            })
        }));
        let from =
            pick(&mut rng, &["a, b, c, d", "a LEFT JOIN b ON a.k <= b.k, c, d", "a, (b JOIN c ON b.g = c.g), d"]);
        let columns = pick(&mut rng, &["a.id, b.id, c.word, d.k + a.k", "count(*)", "*"]);
        let setup =
            Setup { rule: Rule::Early, ..Setup::random(&mut rng) }.with("datafusion.optimizer.join_reordering", true);
        setup.check(&tables, &format!("SELECT {columns} FROM {from} WHERE {}", conditions.join(" AND "))).await;
    }
}

#[tokio::test]
async fn a_condition_that_can_fail_stays_behind_the_joins_that_guard_it() {
    let tables = tables([40, 40, 40, 1]).await;
    for sql in [
        "SELECT count(*) FROM a JOIN b ON a.g > b.g JOIN c ON c.k BETWEEN a.word::int AND a.word::int + 1",
        "SELECT count(*) FROM a JOIN b ON a.g > b.g JOIN c ON c.k BETWEEN 40 / a.g AND 40 / a.g + 1",
        "SELECT count(*) FROM a JOIN b ON a.g > b.g WHERE EXISTS (SELECT 1 FROM c WHERE c.k > 40 / a.g)",
        "SELECT count(*) FROM a JOIN b ON a.g > b.g WHERE sqrt(a.g - 1) IN (SELECT k FROM c)",
        "SELECT count(*) FROM a JOIN b ON a.g > b.g WHERE (500 / (a.g * a.g * 9 + 1.0))::tinyint IN (SELECT k FROM c)",
    ] {
        Setup::default().check(&tables, sql).await;
    }
}

#[tokio::test]
async fn plans_with_only_equalities_are_left_alone() {
    let tables = tables([40, 40, 40, 1]).await;
    let sql = "SELECT * FROM a, b, c, d WHERE a.k = c.k AND b.id = d.id AND EXISTS (SELECT 1 FROM a e WHERE e.k = b.k)";
    let stock = Setup { rule: Rule::Absent, ..Setup::default() }.run(&tables, sql).await;
    assert_eq!(Setup::default().run(&tables, sql).await.explain(), stock.explain());
}

#[tokio::test]
async fn the_written_order_stays_if_reordering_is_off() {
    let (tables, sql) = (
        tables([500, 500, 1, 1]).await,
        "SELECT count(a.word || b.word) FROM a, b, d WHERE b.k BETWEEN a.k AND a.k + d.id",
    );
    assert!(Setup::default().check(&tables, sql).await.pairs_seen() < 5_000);
    assert!(
        Setup::default().with("datafusion.optimizer.join_reordering", false).check(&tables, sql).await.pairs_seen()
            > 100_000
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn several_joins_to_one_table_are_aggregated_one_by_one() {
    let aggregates = "count(*), count(b.k), sum(c.k), avg(b.k), min(c.word), max(b.k - a.k), sum(a.k), sum(coalesce(c.k, 5) / 2.0), count(c.id) FILTER (WHERE c.g = 1)";
    let query = |kinds: [&str; 2], rest: &str, key: &str| {
        let joins = format!(
            "a {} JOIN b ON b.g = a.g AND b.k < a.k {} JOIN c ON c.k BETWEEN a.k AND a.k + 9 {rest}",
            kinds[0], kinds[1]
        );
        if key.is_empty() {
            format!("SELECT {aggregates} FROM {joins}")
        } else {
            format!("SELECT {key}, {aggregates} FROM {joins} GROUP BY {key}")
        }
    };
    for (_, mut rng) in seeds(60) {
        let tables = tables([(); 4].map(|()| pick(&mut rng, &[1, 3, 12, 40]))).await;
        let rest = pick(
            &mut rng,
            &[
                "",
                "",
                "WHERE c.id <> 3 AND a.id > 1",
                "WHERE b.k IS NULL",
                "WHERE b.k < c.k",
                "JOIN d ON d.g = a.g",
                "JOIN d ON d.g = b.g",
            ],
        );
        let sql = query(
            [(); 2].map(|()| pick(&mut rng, &["", "LEFT"])),
            rest,
            pick(&mut rng, &["a.id", "a.g", "a.k % 3", "b.g", ""]),
        );
        let ours = Setup { rule: Rule::Early, ..Setup::random(&mut rng) }.run(&tables, &sql).await;
        assert_close_rows(&ours.batches, &Setup::stock().run(&tables, &sql).await.batches, &sql);
    }
    let tables = tables([3000, 3000, 3000, 1]).await;
    for kind in ["", "LEFT"] {
        let outcome = Setup::default().run(&tables, &query([kind; 2], "", "a.id")).await;
        assert!(outcome.metric("output_rows") <= 2 * 3000, "{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregating_joins_one_by_one_changes_no_result() {
    let readings =
        "SELECT * FROM (VALUES (1, 1, '2020-01-01', '-inf'::double), (9, 5000000000, 'n/a', -1.0)) v(t, v, d, f)";
    let tables =
        [table_of("o", "SELECT * FROM (VALUES (1, 5), (2, 100)) v(id, t)").await, table_of("s", readings).await];
    for (outputs, keys) in [
        ("o.id, count(*)", "GROUP BY 1, o.id"),
        ("max(CAST(b.v AS INT)), count(a.t)", "GROUP BY o.id"),
        ("min(to_date(b.d)), count(a.t)", "GROUP BY o.id"),
        ("max(b.f), count(a.t)", ""),
    ] {
        let sql = format!("SELECT {outputs} FROM o JOIN s b ON b.t < o.t JOIN s a ON a.t > o.t {keys}");
        assert_eq!(Setup::default().run(&tables, &sql).await.rows(), Setup::stock().run(&tables, &sql).await.rows());
    }
    // These joins have more than 2^63 rows.
    let tables = [tables[0].clone(), table_of("s", "SELECT -value AS t FROM range(2048)").await];
    let joins = String::from_iter((0..7).map(|copy| format!(" JOIN s s{copy} ON s{copy}.t < o.t")));
    let averages = Setup::default().run(&tables, &format!("SELECT avg(s0.t) FROM o {joins} GROUP BY o.id")).await;
    assert_eq!(averages.rows(), ["-1023.5", "-1023.5"]);
}
