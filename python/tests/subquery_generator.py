"""Random tables, and random queries over them with subqueries up to three deep.

Each query has one right answer: a `LIMIT` sorts by all that it selects, and no window depends on the order of ties.
"""

from dataclasses import dataclass, replace

import pyarrow as pa

SIZES = [0, 1, 3, 6, 9, 40]  # A join is fused with its aggregate only if both sides have more than 32 rows.
MOST_COMBINATIONS = 30_000
COMPARISONS = ["<", "<=", ">", ">=", "=", "=", "<>"]


def random_tables(rng):
    """One table of each size. `id` is unique, `b` is NOT NULL, and the other columns repeat and have NULLs."""

    def table(rows):
        def values(choices, nulls=0.2):
            return [None if rng.random() < nulls else rng.choice(choices) for _ in range(rows)]

        numbers = range(rng.choice([3, 6, 12]))
        columns = [
            (pa.field("id", pa.int64(), nullable=False), rng.sample(range(rows), rows)),
            (pa.field("a", pa.int32()), values(numbers)),
            (pa.field("b", pa.int64(), nullable=False), values(numbers, nulls=0)),
            (pa.field("c", pa.int64()), values(numbers, nulls=rng.choice([0, 0.2, 1]))),
            (pa.field("d", pa.dictionary(pa.int8(), pa.string())), values("xyz")),
            (pa.field("m", pa.map_(pa.string(), pa.int64())), values([[("k", 1)], [("k", 2), ("l", 3)], []])),
        ]
        return pa.table([pa.array(own, field.type) for field, own in columns], pa.schema(field for field, _ in columns))

    return {f"t{rows}": table(rows) for rows in SIZES}


@dataclass(frozen=True)
class Scope:
    """What an expression may read. Each column is a pair of its SQL and its kind: "number", "text" or "map"."""

    own: tuple = ()
    outer: tuple = ()
    depth: int = 3  # how many more levels of subqueries may follow
    combinations: int = 1  # of the rows of all tables in scope

    def inner(self):
        return Scope((), self.own + self.outer, self.depth - 1, self.combinations)

    def plain(self):
        return replace(self, depth=0)

    def visible(self):
        """Without the outer columns whose table's alias is taken again."""
        taken = {name.split(".")[0] for name, _ in self.own}
        return replace(self, outer=tuple(column for column in self.outer if column[0].split(".")[0] not in taken))


class Generator:
    def __init__(self, rng):
        self.rng, self.names, self.subqueries_left = rng, 0, rng.choice([1, 2, 3, 5])

    def query(self):
        """A statement with at least one subquery or LATERAL join."""
        while True:
            budget = self.subqueries_left
            sql = self.statement()
            if self.subqueries_left < budget:
                return sql

    def chance(self, probability):
        return self.rng.random() < probability

    def choose(self, *weighted):
        """Calls one of the functions, each of which follows its weight."""
        return self.rng.choices(weighted[1::2], weighted[::2])[0]()

    def name(self, prefix):
        self.names += 1
        return f"{prefix}{self.names}"

    def takes_subquery(self, scope, probability):
        takes = scope.depth > 0 and self.subqueries_left > 0 and self.chance(probability)
        self.subqueries_left -= takes
        return takes

    # Expressions

    def column(self, columns, kind="number"):
        names = [name for name, own in columns if own == kind]
        return self.rng.choice(names) if names else {"number": "1", "text": "'x'"}[kind]

    def outer_column(self, scope, kind="number"):
        """Mostly of the nearest query."""
        return self.column((scope.outer[:6] if self.chance(0.6) else scope.outer) or scope.own, kind)

    def number(self, scope, subqueries=0.3):
        if self.takes_subquery(scope, subqueries):
            scalar = self.scalar(scope)
            return self.choose(
                6, lambda: scalar,
                1, lambda: f"coalesce({scalar}, -1)",
                1, lambda: f"({scalar} + {self.column(scope.own)})",
                1, lambda: f"CASE WHEN {self.condition(scope, 0.3)} THEN {scalar} ELSE {self.column(scope.own)} END",
            )  # fmt: skip
        own = self.column(scope.own or scope.outer)
        return self.choose(
            12, lambda: own,
            2, lambda: f"({own} {self.rng.choice('+-')} {self.outer_column(scope)})",
            2, lambda: f"({own} + {self.rng.randrange(3)})",
            1, lambda: f"coalesce({own}, 2)",
            1, lambda: self.outer_column(scope),
            1, lambda: f"CASE WHEN {self.condition(scope, subqueries * 2)} THEN {own} ELSE 0 END",
        )  # fmt: skip

    def correlation(self, scope):
        own, outer = self.column(scope.own), self.outer_column(scope)
        return self.choose(
            10, lambda: f"{own} {self.rng.choice(COMPARISONS)} {outer}",
            3, lambda: f"{outer} = {own}",
            2, lambda: f"{own} BETWEEN {outer} - 2 AND {self.outer_column(scope)}",
            1, lambda: f"{self.column(scope.own, 'text')} {self.rng.choice('<=')} {self.outer_column(scope, 'text')}",
            1, lambda: f"({own} IS {self.rng.choice(['', 'NOT '])}DISTINCT FROM {outer})",
            1, lambda: f"({own} + {outer}) % 3 = 0",
            1, lambda: f"({own} < {outer} OR {self.column(scope.own)} IS NULL)",
        )  # fmt: skip

    def condition(self, scope, subqueries=0.4):
        if self.takes_subquery(scope, subqueries):
            test = self.subquery_test(scope)
            return self.choose(
                8, lambda: test,
                1, lambda: f"NOT ({test})",
                1, lambda: f"({test}) IS {self.rng.choice(['NULL', 'NOT TRUE', 'FALSE'])}",
                2, lambda: f"({test} OR {self.condition(scope, subqueries)})",
            )  # fmt: skip
        return self.choose(
            6, lambda: self.correlation(scope),
            2, lambda: f"{self.column(scope.own)} {self.rng.choice(COMPARISONS)} {self.rng.randrange(4)}",
            1, lambda: f"{self.outer_column(scope)} > 1",
            1, lambda: f"{self.column(scope.own + scope.outer)} IS {self.rng.choice(['', 'NOT '])}NULL",
        )  # fmt: skip

    def subquery_test(self, scope):
        value, operator = self.number(scope, 0.1), self.rng.choice(COMPARISONS)
        negation, quantifier = self.rng.choice(["", "NOT "]), self.rng.choice(["ANY", "ALL"])
        return self.choose(
            3, lambda: f"{negation}EXISTS ({self.rows(scope.inner(), self.rng.choice([1, 2]))})",
            3, lambda: f"{value} {negation}IN ({self.rows(scope.inner(), 1)})",
            2, lambda: f"{value} {operator} {quantifier} ({self.rows(scope.inner(), 1)})",
            2, lambda: f"{value} {operator} {self.scalar(scope)}",
        )  # fmt: skip

    def aggregate(self, scope):
        # SQL assigns an aggregate of outer columns alone to the outer query, so each reads one of its own.
        own = self.column(scope.own)
        value = own if self.chance(0.6) else f"{own} + {self.number(scope)}"
        call = self.choose(
            3, lambda: "count(*)",
            6, lambda: f"{self.rng.choice(['count', 'sum', 'min', 'max'])}({value})",
            1, lambda: f"{self.rng.choice(['count', 'sum'])}(DISTINCT {value})",
            1, lambda: f"bit_or({value})",
            1, lambda: f"count({self.column(scope.own, 'text')})",
        )  # fmt: skip
        if self.chance(0.15):
            call += f" FILTER (WHERE {own} > 0 AND {self.condition(scope, 0.1)})"
        return call if call.startswith("count") else f"CAST({call} AS BIGINT)"

    def window(self, scope):
        partition = f"PARTITION BY {self.number(scope.plain())}" if self.chance(0.4) else ""
        over = f"OVER ({partition} ORDER BY {self.sort_key(self.column(scope.own))})"
        call = self.rng.choice(["rank()", "dense_rank()", "count(*)", f"sum({self.number(scope, 0.1)})"])
        return f"CAST({call} {over if 'rank' in call or self.chance(0.6) else f'OVER ({partition})'} AS BIGINT)"

    def sort_key(self, value):
        return f"{value} {self.rng.choice(['ASC', 'DESC'])} NULLS {self.rng.choice(['FIRST', 'LAST'])}"

    # FROM

    def table(self, scope, may_shadow=False):
        """The SQL of a table, and `scope` with its columns."""
        sizes = [rows for rows in SIZES if rows * scope.combinations <= MOST_COMBINATIONS]
        rows = self.rng.choice(sizes + sizes[2:] * 3)
        alias = self.name("x")
        if may_shadow and scope.outer and self.chance(0.05):
            alias = self.rng.choice(scope.outer)[0].split(".")[0]
        kinds = {"id": "number", "a": "number", "b": "number", "c": "number", "d": "text", "m": "map"}
        columns = tuple((f"{alias}.{name}", kind) for name, kind in kinds.items())
        scope = replace(scope, own=scope.own + columns, combinations=scope.combinations * max(rows, 1))
        return f"t{rows} {alias}", scope.visible()

    def derived(self, scope, is_lateral):
        inner = scope.inner() if is_lateral else replace(scope, own=(), depth=scope.depth - 1)
        alias, rows = self.name("q"), self.rows(inner, 2)
        columns = ((f"{alias}.v1", "number"), (f"{alias}.v2", "number"))
        scope = replace(scope, own=scope.own + columns, combinations=scope.combinations * 9)
        return f"{'LATERAL ' * is_lateral}({rows}) {alias}", scope

    def item(self, scope, is_first):
        if scope.outer and self.takes_subquery(scope, 0.25):
            return self.derived(scope, is_lateral=False)
        return self.table(scope, may_shadow=is_first)

    def tables(self, scope):
        sql, scope = self.item(scope, is_first=True)
        for _ in range(self.rng.choice([0, 0, 0, 0, 0, 1, 1, 2])):
            left = scope
            if self.takes_subquery(scope, 0.4):
                right, scope = self.derived(scope, is_lateral=True)
                kind = self.rng.choice(["CROSS", "INNER", "LEFT", "LEFT"])
            else:
                right, scope = self.item(scope, is_first=False)
                kind = self.rng.choice(["CROSS", "INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL"])
            on = f"{self.column(left.own)} {self.rng.choice(COMPARISONS)} {self.column(scope.own[len(left.own) :])}"
            if right.startswith("LATERAL"):
                on = "true" if self.chance(0.6) else on
            elif self.chance(0.5):
                on += f" AND {self.condition(scope if kind in ('INNER', 'LEFT') else scope.plain(), 0.6)}"
            sql += f" {kind} JOIN {right}" + f" ON {on}" * (kind != "CROSS")
        return sql, scope

    def source(self, scope):
        """`FROM … WHERE …`"""
        sql, scope = self.tables(scope)
        tests = [self.correlation(scope)] if scope.outer and self.chance(0.85) else []
        while self.chance(0.4):
            tests.append(self.condition(scope))
        return f"FROM {sql}" + f" WHERE {' AND '.join(tests)}" * bool(tests), scope

    # SELECT, whose columns are v1, v2 and so on

    def select(self, values, rest, distinct=False):
        return f"SELECT {'DISTINCT ' * distinct}{', '.join(f'{own} AS v{i}' for i, own in enumerate(values, 1))} {rest}"

    def plain(self, scope, width):
        source, scope = self.source(scope)
        values = [self.window(scope) if self.chance(0.1) else self.number(scope) for _ in range(width)]
        return self.select(values, source, distinct=self.chance(0.15))

    def totals(self, scope, width):
        source, scope = self.source(scope)
        values = [
            self.aggregate(scope) + f" + {self.outer_column(scope)}" * bool(scope.outer and self.chance(0.15))
            for _ in range(width)
        ]
        return self.select(values, source + self.having(scope, (), 0.15))

    def grouped(self, scope, width):
        source, scope = self.source(scope)
        keys = list(dict.fromkeys(self.column(scope.own) for _ in range(self.rng.choice([1, 1, 2]))))
        columns = tuple((key, "number") for key in keys)
        values = [
            self.aggregate(scope) if self.chance(0.6) else self.number(self.of_groups(scope, columns))
            for _ in range(width)
        ]
        group_by = self.choose(8, lambda: "{}", 1, lambda: "ROLLUP ({})", 0.5, lambda: "CUBE ({})").format(
            ", ".join(keys)
        )
        return self.select(values, f"{source} GROUP BY {group_by}{self.having(scope, columns, 0.3)}")

    def of_groups(self, scope, keys):
        return replace(scope, own=keys)

    def having(self, scope, keys, probability):
        if not self.chance(probability):
            return ""
        groups = self.of_groups(scope, keys)
        other = self.number(groups, 0.5) if keys or scope.outer else "2"
        return f" HAVING {self.aggregate(scope)} {self.rng.choice(COMPARISONS)} {other}"

    def limited(self, rows, width, limit):
        order = ", ".join(self.sort_key(f"v{i}") for i in self.rng.sample(range(1, width + 1), width))
        return f"{rows} ORDER BY {order} LIMIT {limit}" + f" OFFSET {self.rng.randint(1, 2)}" * self.chance(0.25)

    def set_operation(self, scope, width):
        operator = self.rng.choice(["UNION", "UNION ALL", "UNION ALL", "INTERSECT", "EXCEPT"])
        return f"{self.simple(scope, width)} {operator} {self.simple(scope, width)}"

    def with_cte(self, scope, width):
        name, rows, alias = self.name("w"), self.simple(scope, 2), self.name("q")
        scope = replace(
            scope, own=((f"{alias}.v1", "number"), (f"{alias}.v2", "number")), combinations=scope.combinations * 40
        )
        test = self.condition(scope) if self.chance(0.7) else f"{alias}.v1 >= (SELECT min(v2) FROM {name})"
        values = [self.number(scope) for _ in range(width)]
        return f"WITH {name} AS ({rows}) " + self.select(values, f"FROM {name} {alias} WHERE {test}")

    def simple(self, scope, width):
        return self.choose(
            5, lambda: self.plain(scope, width),
            2, lambda: self.totals(scope, width),
            2, lambda: self.grouped(scope, width),
        )  # fmt: skip

    def rows(self, scope, width):
        rows = self.choose(
            12, lambda: self.simple(scope, width),
            2, lambda: self.set_operation(scope, width),
            1, lambda: self.with_cte(scope, width),
            0.5, lambda: self.select([self.number(scope) for _ in range(width)], ""),
        )  # fmt: skip
        return self.limited(rows, width, self.rng.choice([0, 1, 1, 2, 2, 3, 50])) if self.chance(0.25) else rows

    def lookup(self, scope):
        """At most one row, though nothing in the query says so."""
        table, scope = self.table(scope)
        key, outer = scope.own[0][0], self.outer_column(scope)
        test = self.rng.choice([f"{key} = {outer}", f"{key} >= {outer} AND {key} < {outer} + 1"])
        return self.select([self.number(scope)], f"FROM {table} WHERE {test}")

    def scalar(self, scope):
        inner = scope.inner()
        rows = self.choose(
            5, lambda: self.totals(inner, 1),
            3, lambda: self.limited(self.simple(inner, 1), 1, 1),
            1, lambda: self.limited(self.set_operation(inner, 1), 1, 1),
            2, lambda: self.lookup(inner),
            0.5, lambda: self.select([self.number(inner)], f"WHERE {self.condition(inner)}" * self.chance(0.5)),
        )  # fmt: skip
        return f"({rows})"

    def detail(self, scope):
        """The outermost query may also select texts, maps and truth values."""
        source, scope = self.source(scope)
        values = [name for name, _ in self.rng.sample(scope.own, 2)]
        values += [self.condition(scope, 0.9) if self.chance(0.3) else self.number(scope, 0.7) for _ in range(2)]
        return self.select(values, source)

    def sorted_by_subquery(self, scope):
        table, scope = self.table(scope)
        self.subqueries_left -= 1
        key = self.scalar(scope) if self.chance(0.7) else f"({self.subquery_test(scope)})"
        return self.select([scope.own[0][0]], f"FROM {table} ORDER BY {self.sort_key(key)}, v1 LIMIT 3")

    def statement(self):
        return self.choose(
            10, lambda: self.detail(Scope()),
            8, lambda: self.rows(Scope(), 2),
            1, lambda: self.sorted_by_subquery(Scope()),
        )  # fmt: skip
