//! Best matches that are written with `max`, `NOT EXISTS`, `LEFT JOIN … IS NULL` or a window of extremes.

use crate::harness::{Rule, Setup, Table, assert_same_rows, seeds, table_of};

/// With NULLs in every column but `id`, and ties in `k`. `tag` is NULL only if `has_null_tags`.
async fn tables(rows: usize, has_null_tags: bool) -> Vec<Table> {
    let columns = |factor: usize| {
        let k = format!("nullif(value * {factor} % {rows} / 2 * 3, 6)");
        format!(
            "SELECT value AS id, nullif(value % 3, value % 17 + 2) AS g, {k} AS k, to_timestamp_seconds({k}) AS t,
                    CASE value % 50 WHEN 1 THEN -0.0 WHEN 2 THEN 0.0 ELSE {k} / 4.0 END AS x,
                    nullif(value % 5, {}) AS tag FROM range({rows})",
            if has_null_tags { 0 } else { 9 }
        )
    };
    vec![table_of("r", &columns(7)).await, table_of("s", &columns(11)).await]
}

const EARLIER: &str = "s ON r.g = s.g AND s.k <= r.k";
const LATER: &str = "c.g = s.g AND c.k > s.k AND c.k <= r.k";

/// Queries that stock DataFusion can run.
fn plain_queries() -> Vec<String> {
    let mut queries = Vec::new();
    for join in ["JOIN", "LEFT JOIN"] {
        let from = format!("SELECT r.id, s.id FROM r {join} {EARLIER}");
        queries.extend([
            format!("{from} WHERE NOT EXISTS (SELECT 1 FROM s c WHERE {LATER})"),
            format!("{from} WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.g = r.g AND c.k <= r.k AND (c.k > s.k OR (c.k = s.k AND c.id > s.id)))"),
            format!("{from} LEFT JOIN s c ON {LATER} WHERE c.id IS NULL"),
            format!("{from} LEFT JOIN s c ON {LATER} WHERE c.tag IS NULL"),
            format!("{from} LEFT JOIN s c ON {LATER} WHERE c.k IS NULL"),
            format!("WITH p AS (SELECT r.id, s.id AS other, r.g, r.k AS a, s.k AS b, r.k - s.k AS gap FROM r {join} {EARLIER} WHERE r.id > 2)
                     SELECT id, other, gap FROM p WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.g = p.g AND c.k > p.b AND c.k <= p.a) AND gap < 9"),
            format!("SELECT * FROM (SELECT r.id AS i, r.g AS h, r.k AS a, s.k AS b FROM r {join} {EARLIER})
                     WHERE NOT EXISTS (SELECT 1 FROM s WHERE g = h AND k > b AND k <= a)"),
            format!("SELECT id, tag FROM (SELECT r.k AS a, s.k AS b, r.k - s.k AS gap, s.tag, r.id, r.g, r.k FROM r {join} {EARLIER}) r
                     WHERE gap >= 0 AND NOT EXISTS (SELECT 1 FROM s c WHERE c.g = r.g AND c.k > r.b AND c.k <= r.a)"),
            format!("SELECT r.id, s.id FROM r {join} s ON s.g IN (r.g, r.tag) AND s.k <= r.k QUALIFY rank() OVER (PARTITION BY r.id ORDER BY s.k DESC) = 1"),
            format!("{from} QUALIFY s.k = max(s.k) OVER (PARTITION BY r.id)"),
            format!("{from} QUALIFY max(s.x) OVER (PARTITION BY r.id) = s.x"),
            format!("{from} QUALIFY r.k - s.k <= min(r.k - s.k) OVER (PARTITION BY r.id)"),
            format!("SELECT r.id, s.id FROM r {join} s ON s.t <= r.t QUALIFY rank() OVER (PARTITION BY r.id ORDER BY r.t - s.t ROWS CURRENT ROW) <= 2"),
            format!("SELECT r.id, s.id FROM r {join} s ON r.g = s.g QUALIFY row_number() OVER (PARTITION BY r.id ORDER BY s.k, s.id) <= 2"),
            format!("SELECT r.id, max(s.k) FROM r {join} {EARLIER} GROUP BY r.id"),
            format!("SELECT r.id, s.id FROM r {join} s ON r.g = s.g WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.g = r.g AND abs(c.k - r.k) < abs(s.k - r.k)) AND r.k + s.k IS NOT NULL"),
        ]);
    }
    queries
}

/// Queries that need decorrelation, each with the answer of the first of [`plain_queries`].
fn correlated_queries() -> Vec<String> {
    let rivals = "FROM s c WHERE c.g = s.g AND c.k <= r.k";
    [
        format!("r JOIN s ON r.g = s.g WHERE s.k = (SELECT max(c.k) {rivals})"),
        format!("r, s WHERE (SELECT c.k {rivals} ORDER BY c.k DESC LIMIT 1) = s.k AND s.g = r.g"),
        format!("r JOIN s ON r.g = s.g AND s.k IN (SELECT max(c.k) {rivals})"),
        format!("r JOIN {EARLIER} WHERE s.k >= ALL (SELECT c.k {rivals})"),
        format!("r JOIN {EARLIER} AND s.k >= ALL (SELECT c.k {rivals})"),
format!("r JOIN {EARLIER} WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.g = s.g AND c.k BETWEEN s.k + 1 AND r.k)"),
format!("r JOIN s ON r.g = s.g WHERE s.k = (SELECT max(c.k) {rivals} AND c.t > TIMESTAMP '1960-01-01' AND c.k >= (SELECT min(k) FROM s))"),
format!("r JOIN {EARLIER} AND NOT EXISTS (SELECT 1 FROM s c WHERE {LATER})"),
    ]
    .map(|from| format!("SELECT r.id, s.id FROM {from}"))
    .into_iter()
    .chain(["SELECT id, other FROM (SELECT r.id, s.id AS other, s.g, r.k AS a, s.k AS b FROM r, s WHERE r.g = s.g) s
             WHERE b = (SELECT max(c.k) FROM s c WHERE c.g = s.g AND c.k <= s.a)".to_owned()])
    .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn they_give_datafusions_rows() {
    // These look alike, but a row may lose all its matches, or the extreme is not that of the whole partition.
    let lookalikes = [
        format!("LEFT JOIN {EARLIER} WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.k > s.k AND c.k <= r.k)"),
        format!(
            "LEFT JOIN {EARLIER} WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.g = s.g AND c.k >= s.k AND c.k <= r.k)"
        ),
        format!("LEFT JOIN {EARLIER} AND s.tag = 1 LEFT JOIN s c ON {LATER} WHERE c.k IS NULL"),
        format!("LEFT JOIN {EARLIER} WHERE NOT EXISTS (SELECT 1 FROM r c WHERE {LATER})"),
        format!(
            "LEFT JOIN {EARLIER} WHERE NOT EXISTS (SELECT 1 FROM s c WHERE {LATER}) AND NOT EXISTS (SELECT 1 FROM s c WHERE c.g = s.g AND c.k <= r.k AND c.id > s.id)"
        ),
        format!("JOIN {EARLIER} WHERE EXISTS (SELECT 1 FROM r c WHERE {LATER})"),
        "JOIN s ON r.g = s.g WHERE NOT EXISTS (SELECT 1 FROM r c WHERE c.x > s.x AND c.k <= r.k)".to_owned(),
        format!("JOIN {EARLIER} QUALIFY s.k = max(s.k) FILTER (WHERE s.tag = 1) OVER (PARTITION BY r.id)"),
        format!("JOIN {EARLIER} QUALIFY s.k = max(s.k) OVER (PARTITION BY r.id ORDER BY s.id)"),
        format!("JOIN {EARLIER} QUALIFY s.k <= max(s.k) OVER (PARTITION BY r.id)"),
        format!("JOIN {EARLIER} QUALIFY s.k = max(s.k) OVER (PARTITION BY r.g)"),
        "JOIN s ON r.g = s.g QUALIFY rank() OVER (PARTITION BY r.id ORDER BY r.t - s.t ROWS CURRENT ROW) = 1"
            .to_owned(),
    ];
    let lookalikes = lookalikes.map(|rest| format!("SELECT r.id, s.id FROM r {rest}"));
    for (case, mut rng) in seeds(4) {
        let (tables, setup) = (tables(60, case % 2 == 0).await, Setup { rule: Rule::Early, ..Setup::random(&mut rng) });
        for sql in plain_queries().iter().chain(&lookalikes) {
            setup.check(&tables, sql).await;
        }
        let expected = Setup::stock().run(&tables, &plain_queries()[0]).await;
        for sql in correlated_queries() {
            assert_same_rows(&setup.run(&tables, &sql).await.batches, &expected.batches, &sql);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn they_look_at_few_pairs() {
    let tables = tables(4000, false).await;
    let by_equality = "SELECT (SELECT s.id FROM s WHERE s.g = r.g ORDER BY s.k LIMIT 1) FROM r".to_owned();
    for sql in plain_queries().into_iter().chain(correlated_queries()).chain([by_equality]) {
        let outcome = Setup::default().run(&tables, &sql).await;
        assert!(outcome.pairs_seen() < 100 * 4000, "{} pairs: {sql}\n{}", outcome.pairs_seen(), outcome.explain());
    }
}

#[tokio::test]
async fn a_subquery_that_can_fail_runs_only_for_the_pairs() {
    let sql = "SELECT count(*) FROM r JOIN s ON r.tag > s.tag WHERE s.k = (SELECT max(c.k) FROM s c WHERE c.k <= {})";
    let (tables, setup) = (tables(60, false).await, Setup::default());
    for limit in ["r.k / r.tag", "r.k * sqrt(r.tag - 1)", "(500 / (r.tag * 9 + 1.0))::tinyint"] {
        let [plain, guarded] =
            [limit.to_owned(), limit.replace("r.tag", "nullif(r.tag, 0)")].map(|limit| sql.replace("{}", &limit));
        assert_eq!(setup.run(&tables, &plain).await.rows(), setup.run(&tables, &guarded).await.rows());
    }
}
