//! The best matches of each row, as `ASOF JOIN`, `LATERAL`, a window or an ordered aggregate.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use datafusion_prefap::PrefapSessionContextExt;
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

/// Any sizes, and now and then so little memory that the join spills.
pub fn random_setup(rng: &mut StdRng) -> Setup {
    let setup = Setup { rule: Rule::Early, ..Setup::random(rng) };
    match setup.batch_size > 4 && rng.random_bool(0.4) {
        true => Setup { runtime: Some(nominal_limit(pick(rng, &[1, 12_000, 60_000]))), ..setup },
        false => setup,
    }
}

/// Asserts that `sql` skips the pairs, and gives what `plain` gives in stock DataFusion.
async fn check_as(setup: &Setup, tables: &[Table], sql: &str, plain: &str) -> Outcome {
    let (ours, stock) = (setup.run(tables, sql).await, Setup::stock().run(tables, plain).await);
    assert_same_rows(&ours.batches, &stock.batches, &format!("{sql}\n{setup:?}\n{}", ours.explain()));
    assert!(ours.has("best="), "{sql}\n{}", ours.explain());
    ours
}

/// A row's `a` and `g`.
pub type Row = (Option<i64>, Option<i64>);

/// Rows with ties, NULLs, and groups that the other side may lack.
pub fn random_rows(rng: &mut StdRng) -> Vec<Row> {
    let (rows, spread, groups) = (pick(rng, &[0, 1, 7, 60, 300]), pick(rng, &[2, 30, 1000]), pick(rng, &[1, 3, 40]));
    let mut value = |end: i64| rng.random_bool(0.9).then(|| rng.random_range(0..end));
    (0..rows).map(|_| (value(spread), value(groups))).collect()
}

pub fn columns_of(rows: &[Row]) -> Vec<(&'static str, ArrayRef)> {
    let (keys, groups): (Vec<_>, Vec<_>) = rows.iter().copied().unzip();
    vec![("a", Arc::new(Int64Array::from(keys))), ("g", Arc::new(Int64Array::from(groups)))]
}

pub fn text(value: Option<i64>) -> String {
    value.map_or("NULL".to_owned(), |value| value.to_string())
}

#[tokio::test(flavor = "multi_thread")]
async fn as_of_joins_equal_brute_force() {
    for (case, mut rng) in seeds(120) {
        let (setup, r, s) = (random_setup(&mut rng), random_rows(&mut rng), random_rows(&mut rng));
        let tables = [("r", &r), ("s", &s)].map(|(name, rows)| ragged(&mut rng, name, &batch(columns_of(rows))));
        let (operator, on) = (OPERATORS[case % 4], pick(&mut rng, &["", "ON s.g = r.g", "USING (g)"]));
        let sql = format!("SELECT r.id, s.id FROM r ASOF JOIN s MATCH_CONDITION (r.a {operator} s.a) {on}");
        let outcome = setup.run(&tables, &sql).await;
        assert!(outcome.has("best=1") && !outcome.has("Window") && !outcome.has("Rank"), "{}", outcome.explain());

        let mut found = vec![Vec::new(); r.len()];
        for row in outcome.rows() {
            let (own, other) = row.split_once(' ').unwrap();
            found[own.parse::<usize>().unwrap()].push(other.parse::<usize>().ok().map(|other| s[other]));
        }
        for (&(key, group), found) in r.iter().zip(found) {
            let matches = |&(other, other_group): &Row| {
                let holds = key.zip(other).is_some_and(|(a, b)| [a < b, a <= b, a > b, a >= b][case % 4]);
                holds && (on.is_empty() || (group.is_some() && group == other_group))
            };
            let keys = s.iter().filter(|row| matches(row)).filter_map(|row| row.0);
            let best = if case % 4 < 2 { keys.min() } else { keys.max() };
            assert!(matches!(found[..], [only] if only.is_none_or(|row| matches(&row))), "{sql}\n{setup:?}");
            assert_eq!(found[0].and_then(|row| row.0), best, "{sql}\n{setup:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn as_of_joins_take_every_key_type() {
    let types = key_types();
    for (case, mut rng) in seeds(2 * types.len()) {
        let setup = random_setup(&mut rng);
        let tables = random_pair(&mut rng, &types[case % types.len()], setup.batch_size);
        let (operator, on) = (pick(&mut rng, &OPERATORS), pick(&mut rng, &["r.g = s.g", "r.g * 0 = s.g * 0"]));
        let direction = if operator.starts_with('>') { "DESC" } else { "ASC" };
        let sql = format!("SELECT r.id, r.p, s.a FROM r ASOF JOIN s MATCH_CONDITION (r.a {operator} s.a) ON {on}");
        let plain = format!(
            "SELECT r.id, r.p, s.a FROM r LEFT JOIN s ON r.a {operator} s.a AND {on} \
             QUALIFY row_number() OVER (PARTITION BY r.id ORDER BY s.a {direction} ROWS 1 PRECEDING) = 1"
        );
        check_as(&setup, &tables, &sql, &plain).await;
    }
}

fn random_condition(rng: &mut StdRng, is_integer: bool) -> String {
    let [first, second] = [(); 2].map(|()| pick(rng, &OPERATORS));
    let mut conditions = vec![
        format!("s.a {first} r.a"),
        format!("s.a {first} r.a"),
        "s.a BETWEEN r.a AND r.b".to_owned(),
        format!("s.a {first} r.b AND s.b {second} r.a"),
        format!("s.a {first} r.a AND s.b {second} r.b AND s.id > r.id - 30"),
        format!("(s.a {first} r.a OR s.a IS NULL)"),
        format!("(s.a {first} r.a OR s.b {second} r.b)"),
    ];
    conditions.extend(is_integer.then(|| "r.a - s.a BETWEEN -20 AND 20".to_owned()));
    let residual = pick(rng, &["", "", " AND r.id <> s.id", " AND (r.id + s.id) % 7 = 0", " AND s.id % 2 = 0"]);
    format!("{}{}{residual}", pick(rng, &["", "r.g = s.g AND "]), pick(rng, &conditions))
}

fn random_order(rng: &mut StdRng) -> String {
    let direction = pick(rng, &["", "DESC", "DESC NULLS LAST", "NULLS FIRST"]);
    format!("{} {direction}", pick(rng, &["s.a", "s.a", "s.a", "s.b", "r.id & 1, s.a"]))
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_spellings_equal_stock() {
    let types = [vec![DataType::Int64; 12], key_types()].concat();
    for (case, mut rng) in seeds(260) {
        let (setup, key_type) = (random_setup(&mut rng), pick(&mut rng, &types));
        let tables = random_pair(&mut rng, &key_type, setup.batch_size);
        let (on, order) = (random_condition(&mut rng, key_type == DataType::Int64), random_order(&mut rng));
        let (first, second) = pick(&mut rng, &[("r", "s"), ("s", "r")]);
        let from = format!("{first} {} JOIN {second} ON {on}", pick(&mut rng, &["", "", "LEFT", "RIGHT", "FULL"]));
        let group = pick(&mut rng, &["r.id", "r.id", "r.g", "r.id % 9, r.g", "r.b"]);
        // Without the ids, rows tie.
        let strict = format!(
            "{order}, {}",
            pick(&mut rng, &["s.id DESC, -r.id", "-r.id, s.g, s.id", "r.id - s.id, s.id, -r.id"])
        );
        let kept = pick(&mut rng, &["= 1", "= 1", "<= 3", "< 3", "= 2", "BETWEEN 2 AND 40", "IN (1, 2)"]);
        let over = |order: &str| format!("OVER (PARTITION BY {group} ORDER BY {order} ROWS 1 PRECEDING)");
        let sql = match case % 5 {
            0 => format!("SELECT r.id, s.id, s.p FROM {from} QUALIFY row_number() {} {kept}", over(&strict)),
            1 => format!(
                "SELECT * FROM (SELECT r.id, s.id AS other, rank() {} n FROM {from}) WHERE n {kept}",
                over(&order)
            ),
            2 => format!("SELECT DISTINCT ON ({group}) r.id, s.id, r.id - s.id FROM {from} ORDER BY {group}, {strict}"),
            3 => format!(
                "SELECT last_value(s.id ORDER BY {strict}), last_value(r.id ORDER BY {strict}) FROM {from} GROUP BY {group}"
            ),
            _ => format!("SELECT {group}, first_value(s.id + r.id ORDER BY {strict}) FROM {from} GROUP BY {group}"),
        };
        let outcome = setup.check(&tables, &sql).await;
        assert!(outcome.has("best="), "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn first_and_last_values_beside_other_aggregates_equal_stock() {
    let types = key_types();
    for (_, mut rng) in seeds(50) {
        let (setup, key_type) = (random_setup(&mut rng), pick(&mut rng, &types));
        let tables = ["r", "s"].map(|name| random_table(&mut rng, name, &key_type, 6, 50));
        let order = format!("{}, s.id, r.id", random_order(&mut rng));
        let sql = format!(
            "SELECT first_value(s.id ORDER BY {order}), last_value(s.p ORDER BY {order}), \
             last_value(r.id ORDER BY {order}), count(*) FROM r {} JOIN s ON {} {}",
            pick(&mut rng, &["", "LEFT"]),
            pick(&mut rng, &["s.a <= r.a", "r.g = s.g AND s.a BETWEEN r.a AND r.b", "s.a < r.b AND s.b > r.a"]),
            pick(&mut rng, &["GROUP BY r.id", "GROUP BY r.g", ""])
        );
        let outcome = setup.check(&tables, &sql).await;
        assert!(outcome.skips_pairs(), "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn lateral_limits_equal_brute_force() {
    for (_, mut rng) in seeds(100) {
        let (setup, r, s) = (random_setup(&mut rng), random_rows(&mut rng), random_rows(&mut rng));
        let tables = [("r", &r), ("s", &s)].map(|(name, rows)| ragged(&mut rng, name, &batch(columns_of(rows))));
        let (limit, offset) = (pick(&mut rng, &[0, 1, 1, 3, 20]), pick(&mut rng, &[0, 0, 0, 2]));
        let (is_left, only_even, is_descending) = (rng.random(), rng.random_bool(0.3), rng.random_bool(0.8));
        // No id comes from `r`, so its rows repeat.
        let sql = format!(
            "SELECT r.a, q.* FROM (SELECT a, g FROM r) r {} JOIN LATERAL (SELECT id, r.a - s.a AS gap, 7 AS seven FROM s \
             WHERE s.g = r.g AND s.a <= r.a ORDER BY s.a {}, s.id LIMIT {limit} OFFSET {offset}) q ON {}",
            if is_left { "LEFT" } else { "" },
            if is_descending { "DESC" } else { "" },
            if only_even { "q.id % 2 = 0" } else { "true" },
        );
        let mut expected = Vec::new();
        for &(key, group) in &r {
            let gap = |(&(other, own), id): (&Row, i64)| {
                Some((key? - other?, id)).filter(|_| group.is_some() && own == group)
            };
            let mut matches: Vec<_> = s.iter().zip(0..).filter_map(gap).filter(|&(gap, _)| gap >= 0).collect();
            matches.sort_by_key(|&(gap, id)| (if is_descending { gap } else { -gap }, id));
            let kept = matches.iter().skip(offset).take(limit).filter(|(_, id)| !only_even || id % 2 == 0);
            let rows: Vec<_> = kept.map(|(gap, id)| format!("{} {id} {gap} 7", text(key))).collect();
            expected.extend((is_left && rows.is_empty()).then(|| format!("{} NULL NULL NULL", text(key))));
            expected.extend(rows);
        }
        expected.sort_unstable();
        let outcome = setup.run(&tables, &sql).await;
        assert_eq!(sorted_rows(&outcome.batches), expected, "{sql}\n{setup:?}\n{}", outcome.explain());
        assert!(limit == 0 || outcome.has("best="), "{sql}\n{}", outcome.explain());
    }
}

fn events(name: &'static str, rows: i64) -> Table {
    let column = |value: &dyn Fn(i64) -> i64| integers((0..rows).map(value));
    table(name, vec![("a", column(&|row| row * 7919 % rows * (1_200_000 / rows))), ("g", column(&|row| row % 3))])
}

const LATEST: &str =
    "SELECT count(*), count(s.a), sum(r.a - s.a) FROM r ASOF JOIN s MATCH_CONDITION (r.a >= s.a) USING (g)";

#[tokio::test(flavor = "multi_thread")]
async fn either_side_may_be_huge_and_both_spill() {
    for (r, s, spills) in [(300, 120_000, false), (120_000, 300, false), (60_000, 120_000, true)] {
        let tables = [events("r", r), events("s", s)];
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(2 << 20, 1.0).build_arc().unwrap();
        let limited = Setup { runtime: Some(runtime), batch_size: 1024, ..Setup::default() }.run(&tables, LATEST).await;
        let folded = "SELECT count(*), count(b), sum(a - b) FROM \
            (SELECT r.a, max(s.a) AS b FROM r LEFT JOIN s ON r.a >= s.a AND r.g = s.g GROUP BY r.id, r.a)";
        assert_eq!(limited.rows(), Setup::default().run(&tables, folded).await.rows());
        assert_eq!(limited.metric("spill_count") > 0, spills, "{r} and {s} rows");
        // The right rows do not meet every left file before them.
        assert!(!spills || limited.metric("input_rows") < 8 * r as usize, "{}", limited.metric("input_rows"));
    }
    let disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(1 << 20, 1.0).with_disk_manager_builder(disk);
    let setup = Setup { runtime: Some(runtime.build_arc().unwrap()), ..Setup::default() };
    let error = run(&setup.context(&[events("r", 60_000), events("s", 60_000)]), LATEST).await.err().unwrap();
    assert!(error.to_string().contains("out of memory and cannot spill"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_work_follows_the_rows_and_not_the_pairs() {
    let tables = [events("r", 20_000), events("s", 30_000)];
    let place = "row_number() OVER (PARTITION BY r.id ORDER BY s.a DESC)";
    for sql in [
        LATEST.to_owned(),
        format!("SELECT r.id, s.id FROM r JOIN s ON s.a <= r.a AND r.id <> s.id QUALIFY {place} <= 2"),
        format!("SELECT r.id, s.id FROM r FULL JOIN s ON s.a::int <= r.a AND s.id < r.a QUALIFY {place} = 1"),
        format!("SELECT r.id, s.id FROM r, s WHERE s.a <= r.a AND s.id BETWEEN r.id AND r.id + 3 QUALIFY {place} = 1"),
        format!(
            "SELECT r.id, s.id FROM r, s WHERE s.a <= r.a AND s.id BETWEEN r.id AND r.id + 9000 QUALIFY {place} = 1"
        ),
        "SELECT DISTINCT ON (s.id) s.id, r.id FROM r JOIN s ON s.a < r.a ORDER BY s.id, r.a DESC".to_owned(),
        "SELECT r.id, q.id FROM r, LATERAL (SELECT id FROM s WHERE s.a <= r.a LIMIT 2) q".to_owned(),
        // All rows tie in the rounded key, so its order is of no use to the band.
        "SELECT r.id, q.id FROM r, LATERAL (SELECT id FROM (SELECT id, a % 30011 / 30011.0 AS x FROM s) s \
         WHERE s.x BETWEEN r.id / 30011.0 AND (r.id + 3) / 30011.0 ORDER BY floor(x) DESC LIMIT 1) q"
            .to_owned(),
    ] {
        let outcome = Setup::default().run(&tables, &sql).await;
        let (best, compared) = (outcome.has("best="), outcome.metric("compared_pairs"));
        assert!(best && outcome.metric("candidate_pairs") + compared < 8_000_000, "{compared} for {sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_change_the_plan_and_not_the_answer() {
    let tables = [events("r", 200), events("s", 300)];
    let expected = Setup::default().run(&tables, LATEST).await.rows();
    for (setting, value, skips_pairs) in [
        ("prefap.enabled", "false", false),
        ("prefap.fuse_aggregates", "false", true),
        ("prefap.strategy", "paper", true),
        ("datafusion.optimizer.prefer_hash_join", "false", true),
        ("datafusion.optimizer.enable_piecewise_merge_join", "true", true),
        ("datafusion.optimizer.enable_window_topn", "true", true),
        ("datafusion.optimizer.max_passes", "0", true),
    ] {
        let outcome = Setup::default().with(setting, value).run(&tables, LATEST).await;
        assert_eq!((outcome.rows(), outcome.has("best=")), (expected.clone(), skips_pairs), "{setting}");
    }
    let distinct = "SELECT DISTINCT ON (r.id) r.id, s.a FROM r JOIN s ON s.a <= r.a ORDER BY r.id, s.a DESC";
    assert!(!Setup::default().with("prefap.fuse_aggregates", false).check(&tables, distinct).await.has("best="));
}

#[tokio::test(flavor = "multi_thread")]
async fn as_of_joins_stand_anywhere_in_a_query() {
    let ctx = Setup::default().context(&[]);
    for statement in [
        "CREATE TABLE t(sym TEXT, at INT) AS VALUES ('a', 5), ('a', 5), ('b', 9), (NULL, 9), ('a', 0)",
        "CREATE TABLE q(sym TEXT, at BIGINT, price INT) AS VALUES ('a', 1, 10), ('a', 4, 40), ('b', 2, 20), ('b', 10, 90)",
        "CREATE VIEW priced AS SELECT t.*, q.price FROM t ASOF JOIN q MATCH_CONDITION (t.at >= q.at) ON t.sym = q.sym",
        "PREPARE within(INT) AS SELECT count(q.at) FROM t ASOF JOIN q MATCH_CONDITION (t.at - $1 >= q.at)",
    ] {
        ctx.prefap_sql(statement).await.unwrap().collect().await.unwrap();
    }
    let latest = "ASOF JOIN q MATCH_CONDITION (t.at >= q.at)";
    for (sql, expected) in [
        (
            "SELECT * FROM t a ASOF JOIN q MATCH_CONDITION (a.at >= q.at) USING (sym) WHERE a.at = 9".to_owned(),
            "NULL 9 NULL NULL|b 9 2 20",
        ),
        (format!("SELECT sym, price FROM t {latest} USING (sym) WHERE t.at = 0"), "a NULL"),
        // A filter on the right side does not make an older row the match.
        (format!("SELECT t.at, price FROM t {latest} USING (sym) WHERE price < 30"), "9 20"),
        (
            format!(
                "SELECT q.price, n.price FROM t {latest} USING (sym) ASOF JOIN q n MATCH_CONDITION (t.at < n.at) WHERE t.sym = 'a'"
            ),
            "40 90|40 90|NULL 10",
        ),
        (format!("SELECT count(*) FROM q z JOIN t ON z.sym = t.sym {latest} CROSS JOIN range(2)"), "16"),
        (format!("WITH c AS (SELECT price FROM t {latest}) SELECT (SELECT sum(price) FROM c)"), "160"),
        ("SELECT sum(price) FROM priced WHERE sym = 'a'".to_owned(), "80"),
        ("EXECUTE within(5)".to_owned(), "2"),
    ] {
        assert_eq!(sorted_rows(&run(&ctx, &sql).await.unwrap().batches).join("|"), expected, "{sql}");
    }
    let chain = format!("SELECT * FROM t {latest} ASOF JOIN q n MATCH_CONDITION (t.at < n.at) WHERE t.sym = 'a'");
    let plan = run(&ctx, &chain).await.unwrap().explain();
    assert!(plan.find("FilterExec") > plan.rfind("PrefapJoinExec"), "{plan}");
}

#[tokio::test]
async fn malformed_as_of_joins_show_the_right_form() {
    let ctx = Setup::default().context(&[events("r", 3), events("s", 3)]);
    for join in [
        "ASOF JOIN s",
        "ASOF JOIN s ON r.a = s.a",
        "ASOF RIGHT JOIN s ON r.a >= s.a",
        "ASOF INNER JOIN s MATCH_CONDITION (r.a >= s.a)",
        "ASOF JOIN s MATCH_CONDITION r.a >= s.a",
        "ASOF JOIN s MATCH_CONDITION (r.a = s.a)",
        "ASOF JOIN s MATCH_CONDITION (r.g = s.g) ON r.a >= s.a",
        "ASOF JOIN s MATCH_CONDITION (r.a >= 3)",
        "ASOF JOIN s MATCH_CONDITION (r.a + random() >= s.a)",
        "ASOF JOIN s MATCH_CONDITION (r.a >= s.a) USING (r.g)",
    ] {
        let error = ctx.prefap_sql(&format!("SELECT * FROM r {join}")).await.unwrap_err().to_string();
        assert!(error.contains("l ASOF JOIN r MATCH_CONDITION (l.t >= r.t)"), "{join}: {error}");
    }
    let error = SessionContext::new().prefap_sql(LATEST).await.unwrap_err();
    assert!(error.to_string().contains("enable_prefap"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_order_is_that_of_the_comparison_and_runs_only_on_matches() {
    let ctx = Setup { partitions: 4, ..Setup::default() }.context(&[]);
    for (sql, expected) in [
        ("(VALUES (10)) l(t) ASOF JOIN (VALUES ('9'), ('10'), ('2')) r(t) MATCH_CONDITION (l.t >= r.t)", "10 10"),
        (
            "(VALUES (1, 9)) l(k, t) ASOF JOIN (VALUES (1, '5'), (1, '7'), (2, 'x')) r(k, s) \
             MATCH_CONDITION (l.t >= r.s::int) ON l.k = r.k",
            "1 9 1 7",
        ),
        (
            "(VALUES (1)) l(v), LATERAL (SELECT * FROM (VALUES (0), (5)) r(w) WHERE w > l.v ORDER BY 100 / w LIMIT 1) x",
            "1 5",
        ),
        // A constant is none once it is padded.
        (
            "(VALUES (1, 9), (2, 1), (3, 8)) l(id, t) ASOF JOIN (SELECT t, 1 AS c FROM (VALUES (5)) v(t)) r \
             MATCH_CONDITION (l.t >= r.t) ORDER BY c NULLS FIRST, id",
            "2 1 NULL NULL|1 9 5 1|3 8 5 1",
        ),
    ] {
        assert_eq!(run(&ctx, &format!("SELECT * FROM {sql}")).await.unwrap().rows().join("|"), expected, "{sql}");
    }
}

#[tokio::test]
async fn a_correlated_right_table_is_refused() {
    let sql = "SELECT (SELECT max(s.a) FROM r ASOF JOIN (SELECT * FROM s WHERE s.g = o.g) s MATCH_CONDITION (r.a >= s.a)) FROM r o";
    let error = run(&Setup::default().context(&[events("r", 3), events("s", 3)]), sql).await.err().unwrap();
    assert!(error.to_string().contains("cannot read the row of an outer query"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn ranks_fit_in_a_pool_that_the_aggregate_fits_in() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(4 << 20, 1.0).build_arc().unwrap();
    let sql = "SELECT count(v) FROM (SELECT last_value(r.value ORDER BY r.value) v FROM range(300) l \
        JOIN range(150000) r ON r.value < l.value * 500 AND r.value % 50 = l.value % 50 GROUP BY l.value)";
    assert_eq!(Setup { runtime: Some(runtime), partitions: 8, ..Setup::default() }.run(&[], sql).await.rows(), ["299"]);
}
