//! Correlated subqueries, and outer joins that only ask which rows have no match.

use datafusion::arrow::datatypes::DataType;
use rand::prelude::*;

use crate::best_matches::{Row, columns_of, random_rows, random_setup, text};
use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

#[tokio::test(flavor = "multi_thread")]
async fn correlated_aggregates_equal_brute_force() {
    for (case, mut rng) in seeds(140) {
        let (setup, r, s) = (random_setup(&mut rng), random_rows(&mut rng), random_rows(&mut rng));
        let tables = [("r", &r), ("s", &s)].map(|(name, rows)| ragged(&mut rng, name, &batch(columns_of(rows))));
        let is_keyed = rng.random();
        let of = format!("FROM s WHERE s.a <= r.a {}", if is_keyed { "AND s.g = r.g" } else { "" });
        // No id comes from `r`, so its rows repeat.
        let sql = "WITH r AS (SELECT a, g FROM public.r) SELECT r.a, ".to_owned()
            + &[
                format!("(SELECT count(*) {of}), (SELECT sum(id) {of}) FROM r"),
                format!("q.* FROM r, LATERAL (SELECT count(*), sum(id) {of}) q"),
                format!(
                    "q.* FROM r LEFT JOIN LATERAL (SELECT count(*) AS n, sum(id) {of} HAVING count(*) > 1) q ON n < 9"
                ),
                format!("r.g FROM r WHERE (SELECT count(id) {of}) < 3 AND r.g > 0"),
                format!("q.* FROM r LEFT JOIN LATERAL (SELECT id % 2, count(*) {of} GROUP BY 1) q ON true"),
                format!("(SELECT sum(id) FROM (SELECT id {of} ORDER BY a DESC, id DESC LIMIT 3) latest) FROM r"),
                format!("(SELECT id {of} ORDER BY a DESC, id DESC LIMIT 1) FROM r"),
            ][case % 7];

        let rest_of_rows = |&(key, group): &Row| -> Vec<String> {
            let matches = |&((other, own), _): &(Row, i64)| {
                other.zip(key).is_some_and(|(other, key)| other <= key)
                    && (!is_keyed || (group.is_some() && own == group))
            };
            let mut ids: Vec<_> = s.iter().copied().zip(0..).filter(matches).map(|((key, _), id)| (key, id)).collect();
            ids.sort_unstable();
            let latest = |count: usize| text(ids.iter().rev().take(count).map(|(_, id)| *id).reduce(|a, b| a + b));
            match case % 7 {
                2 if !(2..9).contains(&ids.len()) => vec!["NULL NULL".to_owned()],
                0..=2 => vec![format!("{} {}", ids.len(), latest(usize::MAX))],
                3 => Vec::from_iter((ids.len() < 3 && group > Some(0)).then(|| text(group))),
                4 if ids.is_empty() => vec!["NULL NULL".to_owned()],
                4 => {
                    let counts = (0..2).map(|rest| (rest, ids.iter().filter(|(_, id)| id % 2 == rest).count()));
                    counts.filter(|&(_, count)| count > 0).map(|(rest, count)| format!("{rest} {count}")).collect()
                }
                5 => vec![latest(3)],
                _ => vec![latest(1)],
            }
        };
        let rows = r.iter().flat_map(|row| rest_of_rows(row).into_iter().map(|rest| format!("{} {rest}", text(row.0))));
        let mut expected = Vec::from_iter(rows);
        expected.sort_unstable();
        let outcome = setup.run(&tables, &sql).await;
        assert_eq!(sorted_rows(&outcome.batches), expected, "{sql}\n{setup:?}\n{}", outcome.explain());
        let skips_pairs = outcome.has("PrefapAggregateExec") || outcome.has("best=");
        assert!(skips_pairs || r.len().min(s.len()) < 300, "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn outer_columns_of_any_type_come_through_unchanged() {
    let types = key_types();
    for (case, mut rng) in seeds(types.len()) {
        let tables = ["r", "s"].map(|name| random_table(&mut rng, name, &types[case % types.len()], case, 40));
        let sql = "SELECT r.*, (SELECT count(*) FROM s WHERE s.id < r.id) - r.id FROM r";
        let (ours, stock) =
            (Setup::default().run(&tables, sql).await, Setup::stock().run(&tables, "SELECT *, 0 FROM r").await);
        assert_same_rows(&ours.batches, &stock.batches, &ours.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn correlated_aggregates_stand_anywhere_in_a_query() {
    let ctx = Setup::default().context(&[]);
    run(&ctx, "CREATE TABLE t(k INT NOT NULL, w DOUBLE NOT NULL) AS VALUES (1, 0.5), (2, 1), (2, 2), (5, 4)")
        .await
        .unwrap();
    let (total, below) = ("(SELECT sum(w) FROM t s WHERE s.k <= r.k)", "(SELECT count(*) FROM t s WHERE s.k < r.k)");
    for (sql, expected) in [
        (format!("SELECT k, {total} FROM t r ORDER BY k DESC LIMIT 2"), "5 7.5|2 3.5"),
        (format!("SELECT row_number() OVER () > 0, {below} FROM t r WHERE k = 5"), "true 3"),
        ("SELECT q.k FROM t r, LATERAL (SELECT max(k) AS k FROM t s WHERE s.k < r.k) q WHERE r.k = 5".to_owned(), "2"),
        (
            "SELECT (SELECT max(concat(s.k, '999-01-01')::date) FROM t s WHERE s.k < r.k) FROM t r WHERE w < 2 ORDER BY w".to_owned(),
            "NULL|1999-01-01",
        ),
        (
            "SELECT (SELECT sum(abs(s.k - r.k)) FROM t s) a, (SELECT w FROM t s ORDER BY abs(s.k - r.k) LIMIT 1) FROM t r WHERE k = 5".to_owned(),
            "10 4.0",
        ),
        ("SELECT (SELECT count(*) FROM (SELECT w FROM t s WHERE s.k < r.k) z) FROM t r WHERE k = 5".to_owned(), "3"),
        ("SELECT count(*) FROM t r, LATERAL (SELECT DISTINCT k FROM t s WHERE s.k < r.k) q WHERE r.k = 5".to_owned(), "2"),
        (
            "SELECT r.k, q.* FROM t r, LATERAL (SELECT sum(s.k) a, sum(s.k + 0) b, sum(s.k * 1) c, count(*) d, count(1) e FROM t s WHERE s.k < r.k) q WHERE r.k = 5".to_owned(),
            "5 5 5 5 3 3",
        ),
        (format!("SELECT sum({below}), max(w) FROM t r"), "5 4.0"),
        (format!("SELECT n, max(k), min(w) FROM (SELECT k, w, {below} AS n FROM t r) GROUP BY n ORDER BY n"), "0 1 0.5|1 2 1.0|3 5 4.0"),
        (format!("SELECT k, {below} + count(*) FROM t r GROUP BY k ORDER BY k"), "1 1|2 3|5 4"),
        (format!("SELECT {below}, (SELECT count(*) FROM t s WHERE s.k = r.k) AS same, (SELECT max(k) FROM t) FROM t r WHERE k = 5"), "3 1 5"),
        ("SELECT count(*) FROM (SELECT (SELECT count(*) FROM t s WHERE s.k < r.k HAVING count(*) > 0) n FROM t r) GROUP BY n ORDER BY n".to_owned(), "2|1|1"),
        ("SELECT (SELECT sum(w * r.k) + r.w FROM t s WHERE s.k > r.k) FROM t r ORDER BY w".to_owned(), "7.5|9.0|10.0|NULL"),
        ("SELECT (SELECT array_agg(w ORDER BY w) FROM t s WHERE s.k < r.k) FROM t r WHERE w < 2 ORDER BY w".to_owned(), "NULL|[0.5]"),
    ] {
        let outcome = run(&ctx, &sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
        assert_eq!(outcome.rows().join("|"), expected, "{sql}");
    }
    // A filter on the outer row goes below the join.
    let filtered = run(&ctx, &format!("SELECT r.w, q.* FROM t r, LATERAL {total} q WHERE r.k = 5 AND r.w > 3")).await;
    let plan = filtered.unwrap().explain();
    assert!(plan.find("FilterExec") > plan.find("JoinExec").or(plan.find("PrefapAggregateExec")), "{plan}");
    // A condition on the outer tables still joins them.
    for from in [format!("t r, t u WHERE {below} > 0 AND"), format!("t r, t u, LATERAL {total} q WHERE")] {
        let outcome = run(&ctx, &format!("SELECT * FROM {from} r.w = u.w")).await.unwrap();
        assert!(!outcome.has("CrossJoin"), "{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn outer_joins_that_keep_only_nulls_equal_stock() {
    for (_, mut rng) in seeds(120) {
        let setup = Setup { rule: pick(&mut rng, &[Rule::Early, Rule::Appended]), ..random_setup(&mut rng) };
        let tables = random_pair(&mut rng, &DataType::Int64, setup.batch_size);
        let (from, tested) =
            (pick(&mut rng, &["r LEFT JOIN s", "s RIGHT JOIN r"]), pick(&mut rng, &["id", "a", "b", "g"]));
        let on = format!("{}{}", pick(&mut rng, &["", "r.g = s.g AND "]), any_condition(&mut rng));
        let rest = pick(&mut rng, &["", "", "AND r.id <> s.id", "AND (r.id + s.id) % 9 = 0"]);
        let sql = format!("SELECT r.id, s.id, s.p FROM {from} ON {on} {rest} WHERE s.{tested} IS NULL");
        let outcome = setup.check_prefap(&tables, &sql).await;
        assert!(outcome.has("anti_on="), "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rare_matches_of_a_residual_are_found_in_later_rounds() {
    let mut rng = StdRng::seed_from_u64(1);
    let tables = ["r", "s"].map(|name| {
        let [a, b] = [(); 2].map(|()| integers((0..700).map(|_| rng.random_range(0..3000))));
        table(name, vec![("a", a), ("b", b)])
    });
    for kind in 4..JOIN_KINDS {
        for on in [
            "r.a < s.a AND (r.id * s.b) % 401 = 7",
            "r.a < s.a AND r.b > s.b AND (r.id + s.id) % 90 = 0",
            "r.a < s.a + 900 AND abs(r.b - s.b) <= r.id % 3 + s.id % 3",
        ] {
            Setup::default().check_prefap(&tables, &join_query(kind, on, &["id"])).await;
        }
    }
}
