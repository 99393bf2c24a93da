//! Tables in the orders that recorded data has, and queries along their time.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray};
use datafusion::logical_expr::{SortExpr, col};
use rand::prelude::*;

use crate::harness::{JOIN_KINDS, Outcome, Setup, Table, assert_same_rows, join_query, pick};
use crate::tables::batch;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Layout {
    Ascending,
    Descending,
    /// By `g`, and then by `t`.
    ByGroup,
    /// Three sorted runs, each of which covers the whole time.
    Runs,
    /// Some rows are a little late.
    Jittered,
    /// A few rows are anywhere.
    Strays,
    Shuffled,
}

impl Layout {
    pub const SORTED: [Self; 3] = [Self::Ascending, Self::Descending, Self::ByGroup];
    pub const OTHERS: [Self; 4] = [Self::Runs, Self::Jittered, Self::Strays, Self::Shuffled];

    /// The order of one of the sorted layouts.
    pub fn order(self, nulls_first: bool) -> Vec<SortExpr> {
        let group = (self == Self::ByGroup).then(|| col("g").sort(true, nulls_first));
        group.into_iter().chain([col("t").sort(self != Self::Descending, nulls_first)]).collect()
    }
}

/// Rows with a time `t` below `span`, an end `hi`, a group as a number `g` and as a `name`, and a value `w`.
pub fn series(rng: &mut StdRng, rows: usize, span: i64, (layout, nulls_first): (Layout, bool)) -> RecordBatch {
    let (null_share, first_group) = (pick(rng, &[0.0, 0.0, 0.05]), pick(rng, &[0, 0, -3]));
    let mut row = |_| {
        let group = first_group + rng.random_range(0..100u32).leading_zeros() as i32 - 25;
        let time = rng.random_range(0..span);
        (Some(group).filter(|_| !rng.random_bool(null_share)), Some(time).filter(|_| !rng.random_bool(null_share)))
    };
    let mut keys = Vec::from_iter((0..rows).map(&mut row));
    let place = |value: Option<i64>| (value.is_some() == nulls_first, value);
    keys.sort_by_key(|&(group, time)| {
        let time = if layout == Layout::Descending { time.map(|time| -time) } else { time };
        ((layout == Layout::ByGroup).then(|| place(group.map(i64::from))), place(time))
    });
    for row in 0..rows {
        let other = match layout {
            Layout::Jittered if rng.random_bool(0.05) => row.saturating_sub(rng.random_range(0..9)),
            Layout::Strays if rng.random_bool(0.005) => rng.random_range(0..rows),
            Layout::Shuffled => rng.random_range(0..=row),
            _ => row,
        };
        keys.swap(row, other);
    }
    if layout == Layout::Runs {
        keys = (0..3).flat_map(|run| keys.iter().copied().skip(run).step_by(3)).collect();
    }

    let longest = pick(rng, &[9, 9, span]);
    let mut length = || if rng.random_bool(0.01) { rng.random_range(0..longest) } else { rng.random_range(0..9) };
    let ends: Int64Array = keys.iter().map(|&(_, time)| Some(time? + length())).collect();
    let values: Int64Array =
        (0..rows).map(|_| Some(rng.random_range(-9..90)).filter(|_| !rng.random_bool(null_share))).collect();
    batch(vec![
        ("g", Arc::new(Int32Array::from_iter(keys.iter().map(|&(group, _)| group))) as ArrayRef),
        ("name", Arc::new(StringArray::from_iter(keys.iter().map(|&(group, _)| Some(format!("chr{}", group?)))))),
        ("t", Arc::new(Int64Array::from_iter(keys.iter().map(|&(_, time)| time)))),
        ("hi", Arc::new(ends)),
        ("w", Arc::new(values)),
    ])
}

/// The rows in batches of one size, of which a few at a time go to each partition in turn.
pub fn dealt(rng: &mut StdRng, name: &'static str, whole: &RecordBatch) -> Table {
    let (rows, turn) = (pick(rng, &[1, 7, 20, 20, 50]), pick(rng, &[1, 3]));
    let mut partitions = vec![Vec::new(); rng.random_range(1..=3)];
    partitions[0].push(whole.slice(0, 0));
    for (number, start) in (0..whole.num_rows()).step_by(rows).enumerate() {
        let partition = number / turn % partitions.len();
        partitions[partition].push(whole.slice(start, rows.min(whole.num_rows() - start)));
    }
    Table { name, partitions }
}

/// A query of `r` and `s`, and one with the same result that DataFusion can run by itself.
#[derive(Debug)]
pub struct Query {
    pub sql: String,
    pub plain: String,
    /// Whether it gives each row of `r` something about its matches, and its first column is `r.t`.
    pub is_per_row: bool,
}

impl Query {
    pub fn random(rng: &mut StdRng, is_keyed: bool) -> Self {
        let key =
            if is_keyed { "s.g = r.g AND " } else { pick(rng, &["", "", "s.g = r.g AND ", "s.name = r.name AND "]) };
        let bands = [
            "s.t BETWEEN r.t - 9 AND r.t + 2",
            "s.t > r.t - 30 AND s.t <= r.t",
            "r.t BETWEEN s.t - 4 AND s.t + 4",
            "s.t < r.hi AND r.t < s.hi",
            "abs(r.t - s.t) <= 5",
            "s.t BETWEEN r.t - 9 AND r.t AND r.w <> s.w",
            "s.t BETWEEN r.t AND r.t + 9 AND (r.w > s.w OR r.w < 3)",
        ];
        let band = format!("{key}{}", pick(rng, &bands));
        let same = |sql: String| Self { plain: sql.clone(), sql, is_per_row: false };
        let totals = pick(rng, &["sum(s.w) a, min(s.w) b, max(s.t) c, count(s.w) d", "median(s.w) a, count(s.id) b"]);
        match rng.random_range(0..8) {
            0 | 1 => same(join_query(rng.random_range(0..JOIN_KINDS), &band, &["id"])),
            2 => same(format!("SELECT count(*), sum(s.w), max(r.w) FROM r JOIN s ON {band}")),
            3 => {
                let (group, join) = (pick(rng, &["r.id", "r.id", "r.w"]), pick(rng, &["", "LEFT"]));
                same(format!("SELECT {group}, {totals} FROM r {join} JOIN s ON {band} GROUP BY {group}"))
            }
            4 => Self {
                sql: format!("SELECT r.t, r.id, x.* FROM r, LATERAL (SELECT {totals} FROM s WHERE {band}) x"),
                plain: format!("SELECT r.t, r.id, {totals} FROM r LEFT JOIN s ON {band} GROUP BY r.t, r.id"),
                is_per_row: true,
            },
            _ => Self::nearest_in_time(rng, key),
        }
    }

    fn nearest_in_time(rng: &mut StdRng, key: &str) -> Self {
        let (operator, direction) =
            pick(rng, &[("<=", "DESC"), ("<=", "DESC"), ("<", "DESC"), (">=", "ASC"), (">", "ASC")]);
        let extra = pick(rng, &["", "", "", " AND s.w > 60", " AND s.t BETWEEN r.t - 6 AND r.t + 6"]);
        let (condition, count) = (format!("{key}s.t {operator} r.t{extra}"), pick(rng, &[1, 1, 1, 3]));
        // Without a second sort key, any of the rows that tie may be taken.
        let (columns, tie_breaker) =
            pick(rng, &[("s.t AS u", ""), ("s.t AS u", ""), ("s.name AS n, s.id AS u", ", s.id")]);
        let (order, join) = (format!("ORDER BY s.t {direction}{tie_breaker}"), pick(rng, &["", "LEFT"]));
        let lateral = format!("(SELECT {columns} FROM s WHERE {condition} {order} LIMIT {count})");
        let rank = format!("row_number() OVER (PARTITION BY r.id {order}) AS place");
        let ranked = format!("SELECT r.t, r.id, {columns}, {rank} FROM r {join} JOIN s ON {condition}");
        let plain = format!("SELECT * EXCLUDE (place) FROM ({ranked}) WHERE place <= {count}");
        match rng.random_bool(0.2) {
            true => Self { sql: plain.clone(), plain, is_per_row: false },
            false => Self {
                sql: format!("SELECT r.t, r.id, x.* FROM r {join} JOIN LATERAL {lateral} x ON true"),
                plain,
                is_per_row: true,
            },
        }
    }

    pub async fn check(&self, outcome: &Outcome, tables: &[Table], context: &str) {
        let expected = Setup::stock().run(tables, &self.plain).await;
        assert_same_rows(
            &outcome.batches,
            &expected.batches,
            &format!("{context}\n{}\n{}", self.sql, outcome.explain()),
        );
    }
}

/// A setup whose batches are small enough that a few hundred rows make many morsels.
pub fn small_batches(rng: &mut StdRng) -> Setup {
    let setup = Setup { batch_size: pick(rng, &[1, 2, 4, 16]), partitions: pick(rng, &[1, 2, 3]), ..Setup::default() };
    setup.with("datafusion.optimizer.join_reordering", rng.random::<bool>())
}
