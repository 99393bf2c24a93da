//! Random conditions over awkward values, against stock DataFusion.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

const NUMBER_TYPES: [DataType; 12] = [
    DataType::Int8,
    DataType::Int16,
    DataType::Int32,
    DataType::Int64,
    DataType::Int64,
    DataType::UInt8,
    DataType::UInt32,
    DataType::UInt64,
    DataType::Float32,
    DataType::Float64,
    DataType::Float64,
    DataType::Decimal128(12, 2),
];

/// Small numbers, with some NULLs and some values from the ends of the type.
fn numbers(rng: &mut StdRng, data_type: &DataType, other_nan: f64, rows: usize) -> ArrayRef {
    let (awkward, nulls) = (pick(rng, &[0.0, 0.0, 0.02, 0.2]), pick(rng, &[0.0, 0.0, 0.1]));
    let (low, high) = pick(rng, &[(0, 12), (1, 100), (-20, 20), (-120, 120)]);
    if data_type.is_floating() {
        let odd =
            [f64::NAN, other_nan, f64::INFINITY, f64::MAX, f32::MAX.into(), 1e200, 1e19, 1e-320, 1e-42, 0.0, 0.1 + 0.2];
        let mut value = || match rng.random_bool(awkward) {
            true => pick(rng, &odd) * pick(rng, &[1.0, -1.0]),
            false => f64::from(rng.random_range(low..high)) / pick(rng, &[1.0, 10.0]),
        };
        let values: Vec<f64> = (0..rows).map(|_| value()).collect();
        let values: Float64Array = values.into_iter().map(|value| (!rng.random_bool(nulls)).then_some(value)).collect();
        return cast(&values, data_type).unwrap();
    }
    let bits = data_type.primitive_width().filter(|_| data_type.is_integer()).map_or(30, |bytes| 8 * bytes as u32);
    let (min, max) = if data_type.is_unsigned_integer() {
        (0, (1i128 << bits) - 1)
    } else {
        (-(1i128 << (bits - 1)), (1 << (bits - 1)) - 1)
    };
    let mut value = || match rng.random_bool(awkward) {
        true => pick(rng, &[min, max, max / 2, min / 2, max - max / 16, max.isqrt()]) + rng.random_range(-3..=3),
        false => rng.random_range(low..high).into(),
    };
    let texts: Vec<String> = (0..rows).map(|_| value().clamp(min, max).to_string()).collect();
    let cents = |text: String, rng: &mut StdRng| {
        if data_type.is_decimal() { text + pick(rng, &["", ".25", ".01"]) } else { text }
    };
    let texts: StringArray =
        texts.into_iter().map(|text| Some(cents(text, rng)).filter(|_| !rng.random_bool(nulls))).collect();
    cast(&texts, data_type).unwrap()
}

fn random_rows(rng: &mut StdRng, name: &'static str, data_type: &DataType, other_nan: f64, unit: TimeUnit) -> Table {
    let rows = pick(rng, &[0, 3, 40, 40, 90, 90, 260]);
    let per_second = [1, 1_000, 1_000_000, 1_000_000_000][unit as usize];
    let mut tick =
        || rng.random_range(-90..90) * per_second / 10 + pick(rng, &[0, 0, 0, 0, 0, 0, 1, 3_000_000_000 * per_second]);
    let ticks: Int64Array = (0..rows).map(|row| Some(tick()).filter(|_| row % 17 != 5)).collect();
    let mut text = || {
        (0..rng.random_range(0..4))
            .map(|_| pick(rng, &["a", "a", "a", "b", "b", "b", "é", "\u{10FFFF}"]))
            .collect::<String>()
    };
    let mut texts: Vec<_> = (0..rows).map(|row| Some(text()).filter(|_| row % 13 != 4)).collect();
    texts
        .iter_mut()
        .take(pick(rng, &[0, 4]))
        .zip(["a_", "%b", "a\\", "a\\%"])
        .for_each(|(text, odd)| *text = Some(odd.into()));
    let groups = integers((0..rows).map(|_| rng.random_range(0..2)));
    let mut columns = vec![
        ("g", groups),
        ("t", cast(&ticks, &DataType::Timestamp(unit, None)).unwrap()),
        ("n", Arc::new(StringArray::from(texts))),
    ];
    columns.extend(["a", "b", "c"].map(|column| (column, numbers(rng, data_type, other_nan, rows))));
    ragged(rng, name, &batch(columns))
}

struct Trees<'a> {
    rng: &'a mut StdRng,
    data_type: &'a DataType,
}

impl Trees<'_> {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        pick(self.rng, choices)
    }

    fn column(&mut self, table: &str) -> String {
        format!("{table}.{}", self.pick(&["a", "a", "b", "c"]))
    }

    /// Mostly of the columns' type, so that the arithmetic stays in it.
    fn constant(&mut self) -> String {
        match self.rng.random_range(0..6) {
            0 => self.pick(&["2.5", "-3", "0.3", "1000000", "NULL"]).to_owned(),
            _ => format!("arrow_cast({}, '{}')", self.pick(&[0, 1, 2, 3, 7, 30]), self.data_type),
        }
    }

    fn leaf(&mut self) -> String {
        let table = self.pick(&["r", "s"]);
        if self.rng.random_bool(0.5) { self.constant() } else { self.column(table) }
    }

    /// An expression with columns of both sides.
    fn mixed(&mut self, depth: usize) -> String {
        let (a, b) = match depth {
            0 => (self.column("r"), self.column("s")),
            _ => (self.mixed(depth - 1), if self.rng.random_bool(0.3) { self.mixed(depth - 1) } else { self.leaf() }),
        };
        let kind = if depth == 0 { self.pick(&[0, 0, 0, 0, 0, 1, 2, 3, 4, 5]) } else { self.rng.random_range(0..14) };
        let (a, b) = if kind < 6 && self.rng.random() { (b, a) } else { (a, b) };
        match kind {
            0 => format!("({a} - {b})"),
            1 => format!("({a} + {b})"),
            2 => format!("({a} * {b})"),
            3 => format!("({a} / {b})"),
            4 | 5 => format!("{}({a}, {b})", self.pick(&["greatest", "least", "greatest", "least", "coalesce"])),
            6..=8 => format!("abs({a})"),
            9 => format!("power({a}, {})", self.pick(&["2", "2", "3", "0.5"])),
            10 => format!("{}({a})", self.pick(&["sqrt", "ln", "exp", "cbrt", "floor", "round", "sin", "-"])),
            11 => format!(
                "{}({a} AS {})",
                self.pick(&["CAST", "TRY_CAST"]),
                self.pick(&["DOUBLE", "REAL", "BIGINT", "INT", "DECIMAL(30, 1)"])
            ),
            12 => format!("({a} * {a})"),
            _ => format!("CASE WHEN {} THEN {a} ELSE {b} END", self.predicate(0)),
        }
    }

    /// An aggregate that reads both sides, and whose result does not depend on the order of the rows.
    fn aggregate(&mut self) -> String {
        let (depth, function) = (self.pick(&[0, 1, 1, 2]), self.pick(&["sum", "sum", "min", "max", "count"]));
        // A sum of floats rounds by the order of its rows, and DataFusion's extremes treat a NaN by that order too.
        let function = if self.data_type.is_floating() { "count" } else { function };
        let is_exact = |argument: &String| {
            !["2.5", "0.3", "power", "sqrt", "ln", "exp", "cbrt", "floor", "round", "sin", "DOUBLE", "REAL", "epoch"]
                .iter()
                .any(|float| argument.contains(float))
        };
        let argument =
            std::iter::repeat_with(|| self.mixed(depth)).find(|argument| function != "sum" || is_exact(argument));
        let filter = if self.rng.random_bool(0.4) {
            format!("FILTER (WHERE {})", self.predicate(depth / 2))
        } else {
            String::new()
        };
        format!("{function}({}) {filter}", argument.unwrap())
    }

    fn predicate(&mut self, depth: usize) -> String {
        if depth > 0 {
            let (deeper, other) = (self.predicate(depth - 1), self.rng.random_range(0..depth));
            let other = self.predicate(other);
            let (a, b) = if self.rng.random() { (deeper, other) } else { (other, deeper) };
            return match self.rng.random_range(0..10) {
                0..4 => format!("({a} OR {b})"),
                4..8 => format!("({a} AND {b})"),
                8 => format!("NOT ({a} OR {b})"),
                _ => format!("(({a} AND {b}) IS {})", self.pick(&["TRUE", "NOT TRUE", "FALSE", "NOT FALSE"])),
            };
        }
        let (x, y) = self.pick(&[("r", "s"), ("s", "r")]);
        let (operator, depth) = (self.pick(&["<", "<=", "<", "<=", ">", ">=", "="]), self.pick(&[0, 1, 1, 2, 3]));
        let (a, b, c, d) = (self.column(x), self.column(y), self.column(x), self.column(y));
        match self.rng.random_range(0..20) {
            0..5 => format!("{} {operator} {}", self.mixed(depth), self.leaf()),
            5 | 6 => format!("{} BETWEEN {} AND {}", self.mixed(depth), self.leaf(), self.leaf()),
            7 => format!("{} {operator} {}", self.mixed(depth.min(1)), self.mixed(0)),
            8 => format!("abs({a} - {b}) {operator} {}", self.leaf()),
            9 | 10 => format!("{a} {operator} {b}"),
            11 => format!("{a} {}", self.pick(&["IS NULL", "IS NOT NULL", "> 5"])),
            12 => format!("({a} BETWEEN {b} AND {d} OR {b} BETWEEN {a} AND {c})"),
            13 => format!("({a}, {x}.n, {c}) {} ({b}, {y}.n, {d})", self.pick(&OPERATORS)),
            14 => format!("({a} > {b} OR {a} = {b} AND {c} {operator} {d})"),
            15 => self.pick(&[
                format!("starts_with({x}.n, {y}.n)"),
                format!("{x}.n LIKE {y}.n || '%'"),
                format!("{x}.n LIKE {y}.n"),
            ]),
            16 => self.pick(&[
                format!("({a} IS NOT DISTINCT FROM {b})"),
                format!("{a} IN ({b}, {d}, 3, 4)"),
                format!("{a} <> {b}"),
            ]),
            17 => format!("r.t - s.t {operator} INTERVAL '{}'", self.pick(&["1.5 seconds", "-2 seconds", "1 day"])),
            _ => {
                let seconds = format!("extract(epoch FROM {x}.t - {y}.t){}", self.pick(&["", "", " / 2", " + 1"]));
                format!("{seconds} {operator} {}", self.pick(&["0", "1.5", "2", "2.1", "-2.05", "3", "4.5", "-5", &a]))
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_conditions_agree_with_stock() {
    let mut counts = BTreeMap::new();
    for (case, mut rng) in seeds(600) {
        let data_type = pick(&mut rng, &NUMBER_TYPES);
        let unit = pick(&mut rng, &[TimeUnit::Second, TimeUnit::Microsecond, TimeUnit::Nanosecond]);
        let mut setup = Setup { batch_size: pick(&mut rng, &[64, 8192]), ..Setup::random(&mut rng) };
        if case % 9 == 0 {
            setup.runtime = Some(RuntimeEnvBuilder::new().with_memory_limit(40_000, 1.0).build_arc().unwrap());
        }
        let depth = pick(&mut rng, &[0, 0, 0, 1, 1, 2, 3]);
        let condition = Trees { rng: &mut rng, data_type: &data_type }.predicate(depth);
        let condition = format!("{}{condition}", pick(&mut rng, &["", "", "", "r.g = s.g AND "]));
        // The sum or product of a NaN and a -NaN has no fixed sign.
        let other_nan = if condition.contains(['+', '*']) { f64::NAN } else { -f64::NAN };
        let tables = ["r", "s"].map(|name| random_rows(&mut rng, name, &data_type, other_nan, unit));
        let sql = match case % 4 {
            0 => format!("SELECT r.id, count(s.id), sum(s.g) FROM r LEFT JOIN s ON {condition} GROUP BY r.id"),
            1 => {
                let mut trees = Trees { rng: &mut rng, data_type: &data_type };
                let (call, on) =
                    (trees.aggregate(), trees.pick(&["s.id < r.id", "s.a BETWEEN r.a AND r.b", &condition]));
                format!("SELECT r.id, {call} FROM r LEFT JOIN s ON {on} GROUP BY r.id")
            }
            _ => join_query(rng.random_range(0..JOIN_KINDS), &condition, &["id"]),
        };
        let Ok(stock) = run(&Setup::stock().context(&tables), &sql).await else { continue };
        let context = format!("case {case}: {sql}\n{data_type} {unit:?} {setup:?}");
        let ours = match run(&setup.context(&tables), &sql).await {
            Ok(ours) => ours,
            // Whether a guard keeps a pair from an error depends on the batches, and other operators need memory too.
            Err(_) if run(&Setup { rule: Rule::Absent, ..setup.clone() }.context(&tables), &sql).await.is_err() => {
                continue;
            }
            Err(error)
                if error.to_string().contains("Resources exhausted") && !error.to_string().contains("for Prefap") =>
            {
                continue;
            }
            Err(error) => panic!("{error}\n{context}"),
        };
        // Arithmetic can also make the -NaN. Then stock DataFusion's own answer depends on its batches.
        if data_type.is_floating() && sorted_rows(&ours.batches) != sorted_rows(&stock.batches) {
            let row_by_row = Setup { batch_size: 1, ..Setup::stock() }.run(&tables, &sql).await;
            if sorted_rows(&row_by_row.batches) != sorted_rows(&stock.batches) {
                continue;
            }
        }
        if setup.runtime.is_none() || ours.has("Prefap") {
            assert_same_rows(&ours.batches, &stock.batches, &format!("{context}\n{}", ours.explain()));
        }
        for feature in [
            "Prefap",
            "by segment_tree",
            "by polynomial",
            "by extremes",
            "by slices",
            "lowest(",
            "on_2=",
            "pruned_by=",
            "quadratic=",
        ] {
            *counts.entry(feature).or_insert(0) += usize::from(ours.has(feature));
        }
        *counts.entry("spilled").or_insert(0) += usize::from(ours.metric("spill_count") > 0);
    }
    println!("{counts:?}");
    assert!(counts.values().all(|&count| count >= 5), "{counts:?}");
}
