//! One question in many equivalent spellings, which must give the same rows for about the same work.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::harness::{Rule, Setup, Table, assert_same_rows, pick, seeds, table_of};

const ROWS: usize = 1500;

/// The name of each column starts with that of its table.
async fn tables() -> Vec<Table> {
    let facts = |name: &str, factor: usize| {
        let key = format!("nullif(value * {factor} % {ROWS} * 10 + value % 7, 30)");
        format!(
            "SELECT value AS {name}_id, value % 3 AS {name}_g, {key} AS {name}_k, {key} + value % 20 AS {name}_hi FROM range({ROWS})"
        )
    };
    vec![
        table_of("r", &facts("r", 7)).await,
        table_of("s", &facts("s", 11)).await,
        table_of("u", &facts("u", 13)).await,
        table_of("p", "SELECT 25 AS p_width").await,
        table_of("h", "SELECT value * 500 AS h_lag FROM range(3)").await,
    ]
}

/// Comparisons with their operands, under `AND`.
type Comparisons = &'static [(&'static str, &'static str, &'static str)];

struct Question {
    /// In an order that stock DataFusion can afford.
    tables: &'static [&'static str],
    comparisons: Comparisons,
    /// The conditions of a row of `u` that must not exist.
    absent: Comparisons,
}

const QUESTIONS: [Question; 8] = [
    Question { tables: &["r", "s"], comparisons: &[("s_k", ">=", "r_k"), ("s_k", "<=", "r_k + 25")], absent: &[] },
    Question {
        tables: &["r", "p", "s"],
        comparisons: &[("s_k", ">=", "r_k"), ("s_k", "<=", "r_k + p_width")],
        absent: &[],
    },
    Question { tables: &["r", "p", "s"], comparisons: &[("abs(s_k - r_k)", "<", "p_width")], absent: &[] },
    Question {
        tables: &["r", "s"],
        comparisons: &[("s_k", ">=", "r_k"), ("s_k - r_k", "<=", "(SELECT max(p_width) FROM p)")],
        absent: &[],
    },
    Question {
        tables: &["r", "h", "s"],
        comparisons: &[("s_k", ">", "r_k + h_lag"), ("s_k", "<", "r_k + h_lag + 60"), ("r_g", "=", "s_g")],
        absent: &[],
    },
    Question {
        tables: &["r", "u", "s"],
        comparisons: &[("r_k", ">=", "u_k"), ("r_k", "<=", "u_hi"), ("s_k", ">=", "u_k"), ("s_k", "<=", "u_hi")],
        absent: &[],
    },
    Question {
        tables: &["r", "s"],
        comparisons: &[("r_k", "<=", "s_hi"), ("r_g", "=", "s_g")],
        absent: &[("u_k", ">", "r_k"), ("u_k", "<=", "r_k + 5")],
    },
    Question {
        tables: &["r", "s"],
        comparisons: &[("s_k", "<=", "r_k"), ("r_g", "=", "s_g")],
        absent: &[("u_g", "=", "s_g"), ("u_k", ">", "s_k"), ("u_k", "<=", "r_k")],
    },
];

/// The comparison with its operands in either order, and perhaps as the negation of its opposite.
fn spell(rng: &mut StdRng, &(mut a, operator, mut b): &(&str, &str, &str)) -> String {
    // Each operator, the same with swapped operands, and its opposite.
    const FORMS: [[&str; 3]; 5] =
        [["<", ">", ">="], ["<=", ">=", ">"], [">", "<", "<="], [">=", "<=", "<"], ["=", "=", "<>"]];
    let forms = |operator: &str| FORMS.into_iter().find(|forms| forms[0] == operator).unwrap();
    let mut operator = forms(operator);
    if rng.random_bool(0.5) {
        (a, b, operator) = (b, a, forms(operator[1]));
    }
    if rng.random_bool(0.3) { format!("NOT ({a} {} {b})", operator[2]) } else { format!("{a} {} {b}", operator[0]) }
}

impl Question {
    fn columns(&self) -> &'static str {
        if self.tables.contains(&"u") { "r_id, s_id, u_id" } else { "r_id, s_id" }
    }

    /// As the oracle gets it.
    fn plain(&self) -> String {
        let all = |comparisons: Comparisons| {
            Vec::from_iter(comparisons.iter().map(|(a, operator, b)| format!("{a} {operator} {b}"))).join(" AND ")
        };
        let absent = if self.absent.is_empty() {
            String::new()
        } else {
            format!("AND NOT EXISTS (SELECT 1 FROM u WHERE {})", all(self.absent))
        };
        format!("SELECT {} FROM {} WHERE {} {absent}", self.columns(), self.tables.join(", "), all(self.comparisons))
    }

    fn spelling(&self, rng: &mut StdRng) -> String {
        let mut tables = self.tables.to_vec();
        tables.shuffle(rng);
        let mut pending = Vec::from_iter(self.comparisons.iter().map(|comparison| spell(rng, comparison)));
        pending.shuffle(rng);
        let (mut ctes, mut from) = (Vec::new(), tables[0].to_owned());
        for (position, table) in tables.iter().enumerate().skip(1) {
            let is_ready =
                |test: &String| tables[position + 1..].iter().all(|later| !test.contains(&format!("{later}_")));
            let on = Vec::from_iter(pending.extract_if(.., |test| is_ready(test) && rng.random_bool(0.5)));
            from += &if on.is_empty() {
                format!(" CROSS JOIN {table}")
            } else {
                format!(" JOIN {table} ON {}", on.join(" AND "))
            };
            if rng.random_bool(0.3) {
                ctes.push(format!("step{position} AS (SELECT * FROM {from})"));
                from = format!("step{position}");
            }
        }
        if !self.absent.is_empty() {
            let tests = Vec::from_iter(self.absent.iter().map(|comparison| spell(rng, comparison))).join(" AND ");
            pending.push(
                pick(rng, &["NOT EXISTS (SELECT 1 FROM u WHERE {})", "NOT (EXISTS (SELECT * FROM u WHERE {}))"])
                    .replace("{}", &tests),
            );
        }
        pending.push("true".to_owned());
        let with = if ctes.is_empty() { String::new() } else { format!("WITH {} ", ctes.join(", ")) };
        format!("{with}SELECT {} FROM {from} WHERE {}", self.columns(), pending.join(" AND "))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn equivalent_spellings_give_equal_rows_for_like_work() {
    let tables = tables().await;
    for question in &QUESTIONS {
        // The oracle's nested loops are too slow for the pairs of an anti join, so the bare rule runs those as written.
        let oracle = if question.absent.is_empty() {
            Setup::stock()
        } else {
            Setup { rule: Rule::Appended, ..Setup::default() }
        };
        let (expected, mut work) = (oracle.run(&tables, &question.plain()).await.batches, Vec::new());
        for (_, mut rng) in seeds(16) {
            let sql = question.spelling(&mut rng);
            let outcome = Setup::default().run(&tables, &sql).await;
            assert_same_rows(&outcome.batches, &expected, &sql);
            work.push((outcome.pairs_seen(), sql));
        }
        let ((least, _), (most, sql)) = (work.iter().min().unwrap(), work.iter().max().unwrap());
        let rows: usize = expected.iter().map(|batch| batch.num_rows()).sum();
        assert!(
            rows > 0 && *most <= 5 * least.max(&ROWS) && *most <= 100 * ROWS + 2 * rows,
            "{most} pairs against {least}: {sql}"
        );
    }
}
