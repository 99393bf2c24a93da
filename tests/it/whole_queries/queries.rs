//! Seeded queries, nested around inequality joins. Each has a single right answer.

use rand::prelude::*;

use super::sources::{SPAN, Source};
use crate::harness::{OPERATORS, pick};

const INTEGERS: [&str; 4] = ["id", "k", "a", "b"];
const COLUMNS: [&str; 6] = ["id", "k", "a", "b", "f", "v"];
/// The oracle compares all pairs, so the inputs of a join are cut down to this.
const MAX_INPUT_ROWS: usize = 250;

#[derive(Debug)]
pub struct Query {
    /// Has `«a¦b»` where `a` is SQL that needs Prefap, and `b` says the same without.
    sql: String,
    /// The result is in the order of this many first columns.
    pub sort_columns: usize,
    /// A limit with no order, which any rows of the whole result satisfy. It is not part of `sql`.
    pub any_rows: Option<usize>,
}

impl Query {
    pub fn text(&self, with_added_sql: bool) -> String {
        let mut text = self.sql.clone();
        while let Some((before, after)) = text.split_once('»') {
            let (before, spellings) = before.rsplit_once('«').unwrap();
            let (added, plain) = spellings.split_once('¦').unwrap();
            text = [before, if with_added_sql { added } else { plain }, after].concat();
        }
        text
    }
}

/// A table or a subquery. All have the same columns, so any can stand anywhere.
struct Relation {
    sql: String,
    /// A rough upper estimate.
    rows: usize,
}

/// What follows `FROM`, and the aliases whose columns can be selected.
struct Joined {
    sql: String,
    aliases: Vec<String>,
    rows: usize,
}

pub struct Generator<'a> {
    rng: &'a mut StdRng,
    sources: &'a [Source],
    aliases: usize,
    /// Whether to keep to inner joins on plain columns, through which the most filters travel.
    is_plain: bool,
}

impl<'a> Generator<'a> {
    pub fn new(rng: &'a mut StdRng, sources: &'a [Source]) -> Self {
        Self { is_plain: rng.random_bool(0.5), rng, sources, aliases: 0 }
    }

    pub fn query(mut self) -> Query {
        let depth = if self.is_plain { self.pick(&[1, 1, 2, 2, 3]) } else { self.pick(&[2, 3, 3, 4]) };
        let from = match self.chance(0.6) {
            true => self.inequality_join(depth - 1),
            false => {
                let relation = self.around_join(depth);
                self.aliased(relation)
            }
        };
        let [x, y, z] = [(); 3].map(|()| self.integer(&from.aliases));
        let (any, float) = (self.column(&from.aliases), format!("{}.f", self.pick(&from.aliases)));
        let (from, rows) = (from.sql, self.rng.random_range(1..30));
        let columns = format!("{x} AS x, {y} AS y, {any} AS z");
        let (sql, sort_columns) = match self.rng.random_range(0..12) {
            0 => (format!("SELECT count(*), sum({x}) AS x, count({any}) AS y FROM {from}"), 0),
            1 => (format!("SELECT min({x}) AS x, max({y} - {z}) AS y FROM {from}"), 0),
            2 => (format!("SELECT {}({x}) FROM {from}", self.pick(&["min", "max"])), 0),
            3 => (format!("SELECT {x} AS x, count(*), max({y}) AS y FROM {from} GROUP BY 1 ORDER BY 1"), 1),
            4 | 5 => (format!("SELECT {columns} FROM {from} ORDER BY x"), 1),
            6 => {
                (format!("SELECT {columns} FROM {from} ORDER BY x {}, y, z LIMIT {rows}", self.pick(&["", "DESC"])), 3)
            }
            7 => (
                format!("SELECT {float} FROM {from} ORDER BY 1 {} LIMIT {rows}", self.pick(&["", "DESC NULLS LAST"])),
                1,
            ),
            8 => return Query { sql: format!("SELECT {columns} FROM {from}"), sort_columns: 0, any_rows: Some(rows) },
            _ => (format!("SELECT {columns} FROM {from}"), 0),
        };
        Query { sql, sort_columns, any_rows: None }
    }

    /// A relation with an inequality join somewhere in it.
    fn around_join(&mut self, depth: usize) -> Relation {
        if depth <= 1 || self.chance(0.2) {
            return self.join_relation(depth.saturating_sub(1));
        }
        let input = self.around_join(depth - 1);
        self.wrap(input, depth - 1)
    }

    fn relation(&mut self, depth: usize) -> Relation {
        match self.rng.random_range(0..10) {
            _ if depth == 0 => self.table(),
            0..3 => self.table(),
            3..6 if self.is_plain => self.table_part(),
            3 => self.table_part(),
            4 | 5 => self.join_relation(depth - 1),
            _ => {
                let input = self.relation(depth - 1);
                self.wrap(input, depth - 1)
            }
        }
    }

    fn table(&mut self) -> Relation {
        let source = self.sources.choose(self.rng).unwrap();
        Relation { sql: source.name.to_owned(), rows: source.rows.num_rows() }
    }

    /// Shapes that DataFusion folds into a scan.
    fn table_part(&mut self) -> Relation {
        let Relation { sql: table, rows } = self.table();
        let (limit, offset) = (self.rng.random_range(1..50), self.pick(&[0, 0, 7]));
        let sql = match self.rng.random_range(0..5) {
            0 | 1 => format!("(SELECT * FROM {table} ORDER BY id LIMIT {limit} OFFSET {offset})"),
            2 => format!("(SELECT id, k, v::bigint AS a, b, f, v FROM {table} WHERE id % 2 = 0)"),
            3 => format!("(SELECT * FROM {table} WHERE id % 40 BETWEEN {limit} - 9 AND {limit})"),
            _ => format!(
                "(SELECT id, k, v::bigint AS a, b, f, v FROM {table} WHERE id IN (SELECT value * 2 FROM range(600)))"
            ),
        };
        Relation { sql, rows }
    }

    fn join_relation(&mut self, depth: usize) -> Relation {
        match self.rng.random_range(0..18) {
            0..6 => {
                let from = self.inequality_join(depth);
                self.select(from)
            }
            6..9 => {
                let input = self.relation(depth);
                self.subquery_test(input, depth, true)
            }
            9 => self.recursion(depth),
            10..14 => self.best_matches(depth),
            _ => self.totals(depth),
        }
    }

    /// One more operator on top of `input`.
    fn wrap(&mut self, input: Relation, depth: usize) -> Relation {
        let kind = self.rng.random_range(0..11);
        match kind {
            0 => return self.top_rows(input),
            1 => return self.subquery_test(input, depth, false),
            2 | 3 => {
                let from = self.aliased(input);
                let from = self.join_with(from, depth, false);
                return self.select(from);
            }
            _ => {}
        }
        let from = self.aliased(input);
        let [x, y] = [(); 2].map(|()| self.integer(&from.aliases));
        let Joined { sql, rows, .. } = &from;
        let sql = match kind {
            4 => format!("(SELECT * FROM {sql} WHERE {x} {} {})", self.pick(&["<", ">", "<>"]), self.value()),
            5 => format!(
                "(SELECT min(id) AS id, count(*) % 3 AS k, {x} AS a, {}({y}) AS b, min(a / 2.0) AS f, max(v) AS v \
                 FROM {sql} GROUP BY {x})",
                self.pick(&["min", "max", "count", "sum"])
            ),
            6 => {
                let function = self.pick(&["rank()", "sum(k)", "count(*)"]);
                let window = self.pick(&["PARTITION BY k", ""]);
                format!("(SELECT id, k, a, {function} OVER ({window} ORDER BY {x}) AS b, f, v FROM {sql})")
            }
            7 => {
                let other = self.relation(depth);
                let (operator, columns) =
                    (self.pick(&["UNION ALL", "UNION ALL", "UNION"]), self.pick(&["a, b", "b, a"]));
                let sql =
                    format!("(SELECT * FROM {sql} {operator} SELECT id, k, {columns}, f, v FROM {} z)", other.sql);
                return Relation { sql, rows: rows + other.rows };
            }
            8 => format!("(SELECT DISTINCT k AS id, k, {x} AS a, k AS b, 1.5 AS f, 'n/a' AS v FROM {sql})"),
            _ => return self.select(from),
        };
        Relation { sql, rows: from.rows }
    }

    /// All columns settle ties, so the rows are the same in any plan.
    fn top_rows(&mut self, input: Relation) -> Relation {
        let (first, direction) = (self.pick(&COLUMNS[..5]), self.pick(&["", "DESC"]));
        let rest = COLUMNS.iter().filter(|&&column| column != first).copied().collect::<Vec<_>>().join(", ");
        let (rows, offset) = (self.rng.random_range(1..MAX_INPUT_ROWS / 2), self.pick(&[0, 0, 5]));
        let from = self.aliased(input).sql;
        Relation {
            sql: format!("(SELECT * FROM {from} ORDER BY {first} {direction}, {rest} LIMIT {rows} OFFSET {offset})"),
            rows,
        }
    }

    fn join_input(&mut self, input: Relation) -> Joined {
        let input = if input.rows > MAX_INPUT_ROWS { self.top_rows(input) } else { input };
        self.aliased(input)
    }

    /// Two or three relations, with no projection between the joins.
    fn inequality_join(&mut self, depth: usize) -> Joined {
        let first = self.relation(depth);
        let mut from = self.join_input(first);
        for is_inequality in
            self.pick::<&[bool]>(&[&[true], &[true], &[true, false], &[true, false], &[false, true], &[true, true]])
        {
            from = self.join_with(from, depth, *is_inequality);
        }
        from
    }

    fn join_with(&mut self, left: Joined, depth: usize, is_inequality: bool) -> Joined {
        let right = self.relation(depth.saturating_sub(left.aliases.len() - 1));
        let right = self.join_input(right);
        let (on, share) = match is_inequality {
            true => self.condition(&left.aliases, &right.aliases),
            false => {
                let (x, y) = self.pick(&[("id", "id"), ("id", "id"), ("a", "a"), ("a", "id"), ("b", "a")]);
                (format!("{}.{x} = {}.{y}", self.pick(&left.aliases), right.aliases[0]), 0.05)
            }
        };
        let kinds = ["", "", "", "", "", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI", "RIGHT SEMI", "RIGHT ANTI"];
        let kind = if self.is_plain { "" } else { self.pick(&kinds) };
        let sql = format!("{} {kind} JOIN {} ON {on}", left.sql, right.sql);
        match kind {
            "LEFT SEMI" | "LEFT ANTI" => Joined { sql, ..left },
            "RIGHT SEMI" | "RIGHT ANTI" => Joined { sql, ..right },
            _ => {
                let rows = ((left.rows * right.rows) as f64 * share) as usize + left.rows.max(right.rows);
                Joined { sql, aliases: [left.aliases, right.aliases].concat(), rows }
            }
        }
    }

    /// A condition with an inequality, and about the share of pairs that it lets pass.
    fn condition(&mut self, left: &[String], right: &[String]) -> (String, f64) {
        let (l, r) = (self.pick(left), self.pick(right));
        let (l, r) = if self.chance(0.5) { (l, r) } else { (r, l) };
        let (x, y) = (self.pick(&["a", "a", "b", "id"]), self.pick(&["a", "a", "b", "id"]));
        let (operator, width) = (self.pick(&OPERATORS), self.rng.random_range(0..8));
        let (mut on, mut share) = match self.rng.random_range(0..if self.is_plain { 6 } else { 17 }) {
            0 | 1 => (format!("{l}.{x} {operator} {r}.{y}"), 0.5),
            2 => (format!("{l}.f {operator} {r}.f"), 0.5),
            3 | 6 => (format!("{l}.{x} BETWEEN {r}.{y} - {width} AND {r}.{y} + 2"), 0.1),
            4 => (format!("{l}.{x} BETWEEN {r}.{y} AND {r}.{y} + {r}.k"), 0.1),
            5 => (format!("{l}.a <= {r}.a + {width} AND {r}.b < {l}.b"), 0.25),
            7 => (format!("abs({l}.{x} - {r}.{y}) <= {width}"), 0.1),
            8 => (format!("{l}.v {operator} {r}.v AND {l}.{x} > {r}.{y} + 30"), 0.2),
            9 => (format!("{l}.{x} >= {r}.a AND ({r}.b IS NULL OR {l}.{x} < {r}.b)"), 0.25),
            10 => (format!("({l}.a BETWEEN {r}.a AND {r}.a + {width} OR {l}.b = {r}.b OR {l}.k IS NULL)"), 0.2),
            11 => (format!("({l}.k > {r}.k OR {l}.k = {r}.k AND {l}.{x} {operator} {r}.{y})"), 0.5),
            12 => (format!("({l}.k, {l}.{x}) {operator} ({r}.k, {r}.{y})"), 0.5),
            13 => (format!("abs({l}.f - {r}.f) / {r}.f < 0.{width} + {l}.k"), 0.5),
            14 => (format!("least({l}.a, {r}.b) - greatest({l}.b, {r}.a) > {width}"), 0.25),
            15 => (format!("{l}.v LIKE {r}.v || '%'"), 0.25),
            _ => (format!("{l}.{x} <> 0 AND 1000 / {l}.{x} {operator} {r}.{y}"), 0.5),
        };
        if self.chance(if self.is_plain { 0.25 } else { 0.5 }) {
            let (equals, key) =
                (self.pick(&["=", "=", "=", "IS NOT DISTINCT FROM"]), self.pick(&["k", "k", "k", "id"]));
            (on, share) = (format!("({l}.{key} {equals} {r}.{key}) AND {on}"), share / 2.0);
        }
        if self.chance(0.2) {
            on += &format!(" AND {l}.id <> {r}.id");
        }
        (on, share)
    }

    /// The rows of `input` that pass an `EXISTS`, `IN`, `ANY` or `ALL`.
    fn subquery_test(&mut self, input: Relation, depth: usize, is_inequality: bool) -> Relation {
        let (outer, inner) = (self.join_input(input), self.relation(depth.saturating_sub(1)));
        let inner = self.join_input(inner);
        let (x, y) = (self.integer(&outer.aliases), self.integer(&inner.aliases));
        let (not, from, (o, i)) = (self.pick(&["", "", "NOT"]), &inner.sql, (&outer.aliases[0], &inner.aliases[0]));
        let test = match (is_inequality, self.chance(0.7)) {
            (true, true) => {
                format!(
                    "{not} EXISTS (SELECT 1 FROM {from} WHERE {})",
                    self.condition(&outer.aliases, &inner.aliases).0
                )
            }
            (true, false) => {
                let (operator, quantifier) = (self.pick(&OPERATORS), self.pick(&["ANY", "ALL"]));
                format!("{not} ({x} {operator} {quantifier} (SELECT {y} FROM {from}))")
            }
            (false, true) => format!("{not} EXISTS (SELECT 1 FROM {from} WHERE {x} = {y} AND {o}.id <> {i}.id)"),
            (false, false) => format!("{x} {not} IN (SELECT {y} FROM {from})"),
        };
        let alternative = if self.chance(0.2) { format!("{o}.k = 1 OR") } else { String::new() };
        Relation { sql: format!("(SELECT * FROM {} WHERE {alternative} {test})", outer.sql), rows: outer.rows }
    }

    /// Two relations with an alias each.
    fn pair(&mut self, depth: usize) -> [Joined; 2] {
        [depth, depth.saturating_sub(1)].map(|depth| {
            let input = self.relation(depth);
            self.join_input(input)
        })
    }

    /// The first matches of each row or group, in any spelling. Only what their order settles is selected.
    fn best_matches(&mut self, depth: usize) -> Relation {
        let [left, right] = self.pair(depth);
        let (l, r, (left_sql, right_sql)) = (&left.aliases[0], &right.aliases[0], (&left.sql, &right.sql));
        let (on, key) = (self.condition(&left.aliases, &right.aliases).0, self.pick(&["a", "a", "b", "id"]));
        // DataFusion's grouped `first_value` panics if its order repeats a key, and no setting avoids that.
        let id = if key == "id" { String::new() } else { format!("{r}.id,") };
        let order = format!("{r}.{key} {}, {id} {r}.f, {r}.v", self.pick(&["", "DESC"]));
        let (group, count) = (format!("{l}.{}", self.pick(&["id", "id", "k", "a"])), self.pick(&[1, 1, 3]));
        let from = format!("{left_sql} {} JOIN {right_sql} ON {on}", self.pick(&["", "", "LEFT", "RIGHT", "FULL"]));
        let numbered = format!("(SELECT *, row_number() OVER () AS n FROM {left_sql}) {l}");
        let columns = format!("{group} AS id, {group} % 3 AS k, {r}.{key} AS a, {r}.id AS b, {r}.f AS f, {r}.v AS v");
        let sql = match self.rng.random_range(0..6) {
            0 => {
                let function = self.pick(&["row_number()", "rank()"]);
                format!(
                    "SELECT {columns} FROM {from} QUALIFY {function} OVER (PARTITION BY {group} ORDER BY {order}) <= {count}"
                )
            }
            1 => format!("SELECT DISTINCT ON ({group}) {columns} FROM {from} ORDER BY {group}, {order}"),
            2 => format!(
                "SELECT {group} AS id, {group} % 3 AS k, first_value({r}.{key} ORDER BY {order}) AS a, \
                 {}({r}.id ORDER BY {order}) AS b, 1.5 AS f, 'n/a' AS v FROM {from} GROUP BY {group}",
                self.pick(&["first_value", "last_value"])
            ),
            3 => {
                let kind = self.pick(&["", "LEFT"]);
                format!(
                    "«SELECT {columns} FROM {left_sql} {kind} JOIN LATERAL \
                     (SELECT * FROM {right_sql} WHERE {on} ORDER BY {order} LIMIT {count}) {r} ON true¦\
                     SELECT {columns} FROM {numbered} {kind} JOIN {right_sql} ON {on} \
                     QUALIFY row_number() OVER (PARTITION BY n ORDER BY {order}) <= {count}»"
                )
            }
            _ => {
                let operator = self.pick(&OPERATORS);
                let (test, best) = (format!("{l}.a {operator} {r}.{key}"), if operator < ">" { "min" } else { "max" });
                let (keyed, own) = (self.chance(0.5), format!("{l}.id, {l}.k, {l}.a"));
                let [on, and] =
                    ["ON", "AND"].map(|word| if keyed { format!("{word} {l}.k = {r}.k") } else { String::new() });
                format!(
                    "«SELECT {own}, {r}.{key} AS b, {l}.f, {l}.v FROM {left_sql} ASOF JOIN {right_sql} MATCH_CONDITION ({test}) {on}¦\
                     SELECT {own}, {best}({r}.{key}) AS b, {l}.f, {l}.v FROM {numbered} LEFT JOIN {right_sql} ON {test} {and} \
                     GROUP BY n, {own}, {l}.f, {l}.v»"
                )
            }
        };
        Relation { sql: format!("({sql})"), rows: left.rows * count + right.rows }
    }

    /// What the matches of each row or group come to, in any spelling, or the rows that have none.
    fn totals(&mut self, depth: usize) -> Relation {
        let [left, right] = self.pair(depth);
        let (l, r, (left_sql, right_sql)) = (&left.aliases[0], &right.aliases[0], (&left.sql, &right.sql));
        let (on, x) = (self.condition(&left.aliases, &right.aliases).0, self.integer(&right.aliases));
        let filter = format!("FILTER (WHERE {} > 1)", self.integer(&[l.clone(), r.clone()]));
        let (y, z) = (self.integer(&left.aliases), self.integer(&right.aliases));
        let functions = [
            format!("CAST(median({x} * 2.0) AS BIGINT)"),
            format!("sum(({x} - {y}) * {z})"),
            format!("count({z}) FILTER (WHERE {x} {} {y})", self.pick(&OPERATORS)),
            format!("sum(CASE WHEN {x} < {y} THEN {z} WHEN {x} > 9 THEN {y} END)"),
            format!("min({x} * ({y} - 20))"),
            format!("bit_or({x} * {y} % 8)"),
            format!("count(DISTINCT {x})"),
            format!("count({x}) {filter}"),
            format!("sum({x}) {filter}"),
            format!("max({x})"),
        ];
        let [a, b] = [(); 2].map(|()| self.pick(&functions));
        let from = format!("{left_sql} {} JOIN {right_sql} ON {on}", self.pick(&["", "LEFT", "LEFT", "RIGHT"]));
        let (own, rest) = (format!("{l}.id, {l}.k"), format!("{l}.f, {l}.v"));
        let plain = format!(
            "SELECT {own}, {a} AS a, {b} AS b, {rest} FROM (SELECT *, row_number() OVER () AS n FROM {left_sql}) {l} \
             LEFT JOIN {right_sql} ON {on} GROUP BY n, {own}, {rest}"
        );
        let matches = format!("FROM {right_sql} WHERE {on}");
        let sql = match self.rng.random_range(0..7) {
            6 => {
                let (order, count) = (format!("ORDER BY {r}.a DESC, {r}.b"), self.pick(&[1, 4]));
                let total = format!("{}(x)", self.pick(&["sum", "count", "median"]));
                format!(
                    "«SELECT {own}, {l}.a, (SELECT CAST({total} AS BIGINT) FROM (SELECT {r}.b AS x {matches} {order} LIMIT {count})) AS b, \
                     {rest} FROM {left_sql}¦\
                     SELECT id, k, a, CAST({total} AS BIGINT) AS b, f, v FROM (SELECT n, {own}, {l}.a, {rest}, {r}.b AS x \
                     FROM (SELECT *, row_number() OVER () AS n FROM {left_sql}) {l} LEFT JOIN {right_sql} ON {on} \
                     QUALIFY row_number() OVER (PARTITION BY n {order}) <= {count}) GROUP BY n, id, k, a, f, v»"
                )
            }
            0 => format!("SELECT {l}.id, {r}.k, {a} AS a, {b} AS b, 1.5 AS f, 'n/a' AS v FROM {from} GROUP BY 1, 2"),
            1 | 2 => {
                let group = self.integer(&left.aliases);
                format!("SELECT {group} AS id, 1 AS k, {a} AS a, {b} AS b, 1.5 AS f, 'n/a' AS v FROM {from} GROUP BY 1")
            }
            3 => format!("SELECT {own}, {l}.a, {r}.b, {rest} FROM {from} WHERE {x} IS NULL"),
            4 => format!(
                "«SELECT {own}, (SELECT {a} {matches}) AS a, (SELECT {b} {matches}) AS b, {rest} FROM {left_sql}¦{plain}»"
            ),
            _ => format!(
                "«SELECT {own}, q.a, q.b, {rest} FROM {left_sql}, LATERAL (SELECT {a} AS a, {b} AS b {matches}) q¦{plain}»"
            ),
        };
        Relation { sql: format!("({sql})"), rows: 3 * left.rows + right.rows }
    }

    /// A walk up the values of a column, with an inequality join in each step.
    fn recursion(&mut self, depth: usize) -> Relation {
        let input = self.relation(depth.min(1));
        let (from, walk) = (self.join_input(input), self.alias());
        let (x, stride) = (format!("{}.{}", from.aliases[0], self.pick(&["a", "b"])), self.rng.random_range(15..40));
        let group = if self.chance(0.3) { format!("AND {}.k = n % 2", from.aliases[0]) } else { String::new() };
        let from = format!("{walk} JOIN {} ON {x} >= n + {stride} AND n < {SPAN} {group}", from.sql);
        let step = match self.chance(0.5) {
            true => format!("SELECT min({x}) FROM {from} HAVING min({x}) IS NOT NULL"),
            false => format!("SELECT DISTINCT {x} FROM {from} AND {x} < n + {stride} + 4"),
        };
        let columns = "n AS id, n % 3 AS k, n AS a, 99 - n AS b, n / 2.0 AS f, 'n/a' AS v";
        let sql = format!("(WITH RECURSIVE {walk}(n) AS (SELECT 0 UNION ALL {step}) SELECT {columns} FROM {walk})");
        Relation { sql, rows: 40 }
    }

    /// Makes a relation of `from`, with columns that are kept, renamed or computed.
    fn select(&mut self, from: Joined) -> Relation {
        let column = |name: &str| {
            let own = format!("{}.{name}", self.pick(&from.aliases));
            let value = match self.rng.random_range(0..16) {
                _ if !INTEGERS.contains(&name) => own,
                0 | 1 => self.integer(&from.aliases),
                2 => format!("{own} + {}", self.integer(&from.aliases)),
                3 => format!("{SPAN} - {own}"),
                4 => format!("CASE WHEN {own} <> 7 THEN 300 / ({own} - 7) END"),
                5 => format!("coalesce({own}, {})", self.value()),
                _ => own,
            };
            format!("{value} AS {name}")
        };
        Relation { sql: format!("(SELECT {} FROM {})", COLUMNS.map(column).join(", "), from.sql), rows: from.rows }
    }

    fn aliased(&mut self, relation: Relation) -> Joined {
        let alias = self.alias();
        Joined { sql: format!("{} {alias}", relation.sql), aliases: vec![alias], rows: relation.rows }
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("x{}", self.aliases)
    }

    fn integer(&mut self, aliases: &[String]) -> String {
        format!("{}.{}", self.pick(aliases), self.pick(&["id", "id", "k", "a", "a", "b"]))
    }

    fn column(&mut self, aliases: &[String]) -> String {
        format!("{}.{}", self.pick(aliases), self.pick(&COLUMNS))
    }

    fn value(&mut self) -> i64 {
        self.rng.random_range(0..SPAN)
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        pick(self.rng, choices)
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.rng.random_bool(probability)
    }
}
