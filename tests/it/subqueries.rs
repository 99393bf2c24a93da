//! Correlated subqueries, and outer joins that only ask which rows have no match.

use datafusion::arrow::datatypes::DataType;
use datafusion_prefap::PrefapSessionContextExt;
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
        let skips_pairs = outcome.skips_pairs() || outcome.has("best=");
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
async fn outer_columns_keep_their_fields_under_every_operator() {
    let ctx = Setup { batch_size: 64, ..Setup::default() }.context(&[]);
    let columns = "value AS k, map(['a'], [value]) AS tags, arrow_cast('c' || (value % 3), 'Dictionary(Int8, Utf8)') AS kind, \
        named_struct('list', [arrow_cast('c' || (value % 3), 'Dictionary(Int8, Utf8)')]) AS nested, -0.0 AS zero";
    run(&ctx, &format!("CREATE TABLE r AS SELECT {columns} FROM range(300)")).await.unwrap();
    let expected = run(&ctx, "SELECT * FROM r").await.unwrap();
    let near = "FROM r s WHERE s.k BETWEEN r.k - 2 AND r.k";
    for test in [
        format!("(SELECT count(*) {near}) > 0"),
        format!("(SELECT median(k) {near}) >= 0"),
        format!("(SELECT kind {near} ORDER BY k DESC LIMIT 1) = kind"),
        format!("(SELECT kind {near} AND s.k >= r.k) = kind"),
        format!("k IN (SELECT max(k) OVER () {near} UNION SELECT -1 {near})"),
    ] {
        let outcome = run(&ctx, &format!("SELECT * FROM r WHERE {test}")).await.unwrap();
        assert_eq!(outcome.plan.schema(), expected.plan.schema(), "{test}");
        assert_same_rows(&outcome.batches, &expected.batches, &test);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_aggregate_gives_what_it_gives_on_its_own_also_for_no_rows() {
    let ctx = Setup { partitions: 1, ..Setup::default() }.context(&[]);
    run(&ctx, "CREATE TABLE s(g INT, v INT) AS VALUES (1, 3), (1, NULL), (2, 8)").await.unwrap();
    let mut checked = 0;
    for name in ctx.state().aggregate_functions().keys().filter(|name| *name != "grouping") {
        for arguments in ["v", "v > 0", "v, g", "v, 0.5", "v::text, '-'", "v, 1"] {
            let call = format!("{name}({arguments}) FROM s WHERE");
            let alone =
                [run(&ctx, &format!("SELECT {call} g = 0")).await, run(&ctx, &format!("SELECT {call} g = 1")).await];
            let [Ok(none), Ok(some)] = alone else { continue };
            for correlation in ["g = r.value", "g <= r.value"] {
                let sql =
                    format!("SELECT q.* FROM range(2) r, LATERAL (SELECT {call} {correlation}) q ORDER BY r.value");
                let outcome = run(&ctx, &sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
                assert_eq!(outcome.rows(), [none.rows(), some.rows()].concat(), "{sql}");
            }
            checked += 1;
            break;
        }
    }
    assert!(checked > 30, "{checked}");
}

fn numbers() -> [Table; 2] {
    ["r", "s"].map(|name| table(name, vec![("a", integers(0..2000)), ("g", integers((0..2000).map(|row| row % 2)))]))
}

#[tokio::test(flavor = "multi_thread")]
async fn subqueries_of_one_table_produce_no_pairs() {
    for subquery in [
        "(SELECT sum(a) FROM s WHERE s.a < r.a)",
        "CASE WHEN g = 1 THEN (SELECT count(*) FROM s WHERE s.a < r.a) END",
        "(SELECT count(DISTINCT g) FROM s WHERE s.a < r.a)",
        "(SELECT a FROM s WHERE s.a < r.a ORDER BY a DESC LIMIT 1 OFFSET 1)",
        "(SELECT a FROM s WHERE s.a < r.a + 1 AND s.a > r.a - 1)",
        "(SELECT max(s.a) FROM s JOIN s t ON s.id = t.id WHERE t.a < r.a)",
        "EXISTS (SELECT DISTINCT g FROM s WHERE s.a < r.a LIMIT 1)",
        "EXISTS (SELECT 1 FROM s WHERE s.a < r.a UNION SELECT 1 FROM s WHERE s.id > r.a)",
        "a > ALL (SELECT a FROM s WHERE s.id < r.id)",
        // With equalities alone, each group is reduced before the join.
        "(SELECT a FROM s WHERE s.g = r.g ORDER BY a LIMIT 1)",
        "(SELECT coalesce(median(a), 0) FROM s WHERE s.g = r.g)",
        "EXISTS (SELECT 1 FROM s WHERE s.g = r.g)",
        "(SELECT count(*) FROM (SELECT 1 FROM s WHERE s.g = r.g GROUP BY ROLLUP (a % 2)) z)",
        "nullif(a, 7) NOT IN (SELECT nullif(a, 9) FROM s WHERE s.g = r.g)",
    ] {
        let outcome = Setup::default().run(&numbers(), &format!("SELECT {subquery} FROM r")).await;
        let rows = metric(&outcome.plan, "", "output_rows");
        assert!(rows < 100_000 && !outcome.has("NestedLoop"), "{rows} rows for {subquery}\n{}", outcome.explain());
    }
}

#[tokio::test]
async fn what_datafusion_plans_correctly_keeps_its_plan() {
    for test in [
        "a < (SELECT 0.2 * avg(a) FROM s WHERE s.g = r.g)",
        "a > (SELECT min(a) FROM s)",
        "NOT EXISTS (SELECT * FROM s WHERE s.g = r.g AND s.a <> r.a)",
        "a NOT IN (SELECT a FROM s WHERE g = 1)",
        "a IN (SELECT a FROM s WHERE s.g = r.g)",
    ] {
        let sql = format!("SELECT id FROM r WHERE {test}");
        let mut plans = Vec::new();
        for setup in [Setup::default(), Setup::stock()] {
            plans.push(setup.context(&numbers()).sql(&sql).await.unwrap().into_optimized_plan().unwrap().to_string());
        }
        assert_eq!(plans[0], plans[1]);
    }
}

#[tokio::test]
async fn each_subquery_adds_one_scan_and_no_copy_of_the_outer_query() {
    let ctx = Setup::default().context(&numbers());
    let step = |i: usize| {
        let branch = |operator| format!("SELECT a FROM s WHERE s.a {operator} c{i}.a + n");
        let rows = format!("{} UNION ALL {}", branch("<"), branch(">"));
        format!("c{} AS (SELECT a, (SELECT count(*) FROM ({rows}) u) AS n FROM c{i})", i + 1)
    };
    let steps = Vec::from_iter((0..3).map(step)).join(", ");
    let sql = format!("WITH c0 AS (SELECT a, g AS n FROM r), {steps} SELECT * FROM c3 WHERE a > 7");
    let plan = ctx.sql(&sql).await.unwrap().into_optimized_plan().unwrap().to_string();
    assert_eq!((plan.matches("TableScan: r").count(), plan.matches("TableScan: s").count()), (1, 6), "{plan}");
    // The filter reaches the scan as it was written.
    let lines = Vec::from_iter(plan.lines().map(str::trim));
    assert!(
        lines.windows(2).any(|two| two[0] == "Filter: r.a > Int64(7)" && two[1].starts_with("TableScan")),
        "{plan}"
    );
}

#[cfg(feature = "distributed")]
#[tokio::test]
async fn a_session_without_prefap_decodes_and_runs_the_logical_plan() {
    use datafusion_proto::bytes::{logical_plan_from_bytes, logical_plan_to_bytes};

    let sql = "WITH r(k) AS (VALUES (1), (5), (5)), s(k) AS (VALUES (2), (3)) \
        SELECT k, (SELECT count(*) FROM s WHERE s.k < r.k) AS n, (SELECT k FROM s WHERE s.k < r.k ORDER BY k LIMIT 1) AS m FROM r";
    let plan = Setup::default().context(&[]).sql(sql).await.unwrap().into_optimized_plan().unwrap();
    let stock = Setup::stock().context(&[]);
    let plan = logical_plan_from_bytes(&logical_plan_to_bytes(&plan).unwrap(), &stock.task_ctx()).unwrap();
    let batches = stock.execute_logical_plan(plan).await.unwrap().collect().await.unwrap();
    assert_eq!(sorted_rows(&batches), ["1 0 NULL", "5 2 2", "5 2 2"]);
}

#[tokio::test]
async fn prefap_sql_takes_clashing_names_and_prepares_any_subquery() {
    let ctx = Setup::default().context(&numbers());
    let lookup = "SELECT a, (SELECT a FROM s WHERE s.id = r.a + $1) FROM r WHERE id = 3";
    ctx.prefap_sql(&format!("PREPARE lookup(BIGINT) AS {lookup}")).await.unwrap();
    let outcome = run(&ctx, "EXECUTE lookup(4)").await.unwrap();
    assert_eq!(outcome.rows(), ["3 7"]);
    assert_eq!(outcome.plan.schema().field(1).name(), "(SELECT a FROM s WHERE s.id = r.a + $1)");

    let [below, above] = ["<", ">"].map(|operator| format!("sum((SELECT count(*) FROM s WHERE s.a {operator} r.a))"));
    let sums = ctx.prefap_sql(&format!("SELECT {below}, {above} FROM r WHERE a < 2")).await.unwrap();
    assert_eq!(rows(&sums.collect().await.unwrap()), ["1 3997"]);
}

#[tokio::test]
async fn prefap_sql_resolves_the_names_that_datafusion_confuses() {
    let ctx = Setup::default().context(&[]);
    run(&ctx, "CREATE TABLE r(g INT, k INT) AS VALUES (0, 1), (0, 2), (5, 3)").await.unwrap();
    run(&ctx, "CREATE TABLE s(g INT, v INT) AS VALUES (1, 1), (5, 2), (5, 3)").await.unwrap();
    let count_below = |rows| format!("(SELECT count(*) FROM range({rows}) x(v) WHERE v < r.k)");
    for (sql, expected) in [
        ("SELECT (SELECT sum(g - r.g) FROM s JOIN s u USING (g)) FROM r ORDER BY k", "21|21|-4"),
        ("SELECT (SELECT max(g) + r.k FROM s NATURAL JOIN s u) FROM r ORDER BY k", "6|7|8"),
        ("SELECT (SELECT s.g FROM s, s u WHERE s.v <= r.k ORDER BY g DESC LIMIT 1) FROM r ORDER BY k", "1|5|5"),
        ("SELECT (SELECT count(*) FROM s, s u WHERE g = 1) FROM r", "Ambiguous"),
        ("SELECT g, count(*) FROM r GROUP BY g ORDER BY (SELECT count(*) FROM s WHERE s.g = r.g)", "0 2|5 1"),
        ("SELECT k AS g FROM r ORDER BY (SELECT count(*) FROM s WHERE s.g > r.g), g DESC", "3|2|1"),
        (&format!("SELECT sum({}) a, sum({}) b FROM r", count_below(2), count_below(9)), "5 6"),
        (&format!("SELECT k FROM r ORDER BY {}, {} DESC", count_below(1), count_below(9)), "3|2|1"),
        (
            "SELECT (WITH d AS (SELECT r.k) SELECT (SELECT * FROM d) FROM r LIMIT 1) FROM r",
            "give one of the two an alias",
        ),
    ] {
        let outcome = async { ctx.prefap_sql(sql).await?.collect().await }.await;
        match outcome {
            Ok(batches) => assert_eq!(rows(&batches).join("|"), expected, "{sql}"),
            Err(error) => assert!(error.to_string().contains(expected), "{error}\n{sql}"),
        }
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
