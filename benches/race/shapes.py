#!/usr/bin/env python3
"""Times Prefap alone on shapes of data that the race does not have, and as the input grows.

    ./shapes.py --prefap target/release/prefap
"""

import argparse
import tempfile

from session import run_script

PAIRS = "SELECT count(*), sum(r.w & s.w) FROM r JOIN s ON "
BAND = PAIRS + "s.k >= r.k - 500 AND s.k <= r.k + 500"
SHUFFLED = "scramble % ({rows} * 100)"
ROWS = 2_000_000


def rows_of(seed, columns, rows):
    """`scramble` is a 31-bit number that looks random."""
    mixed = f"(value + {seed}) * 6364136223846793005"
    source = f"SELECT value, ((({mixed}) ^ (({mixed}) >> 29)) * 2862933555777941757 >> 31) & 2147483647 AS scramble FROM range({rows})"
    return f"SELECT value & 1023 AS w, {columns.format(rows=rows)} FROM ({source})"


def tables(columns, rows=ROWS):
    return "".join(f"CREATE TABLE {name} AS {rows_of(seed, columns, rows)};" for name, seed in (("r", 1), ("s", 10**10)))


def as_of(left: str, right: str) -> str:
    return f"SELECT count(s.k), sum(r.k - s.k), max(s.w) FROM {left} r ASOF JOIN {right} s MATCH_CONDITION (r.k >= s.k)"


def cases(folder):
    band, one_thread = tables(f"{SHUFFLED} AS k"), "SET datafusion.execution.target_partitions = 1;"
    dense, dense_query = tables("scramble AS k", 30_000), PAIRS + "r.k <= s.k"
    yield "band, 2M x 2M", band, BAND
    yield "band, 1 thread", one_thread + band, BAND
    yield "band, 64 partitions", one_thread.replace("= 1;", "= 64;") + band, BAND
    yield "dense, 30k x 30k", dense, dense_query
    yield "dense, 1 thread", one_thread + dense, dense_query
    yield "band, sorted", tables("value * 100 + scramble % 100 AS k"), BAND
    yield "band, bursts of close keys", tables("(scramble & 63) * 1000000000000 + (scramble >> 6) % 3125000 AS k"), BAND
    yield (
        "band, timestamps",
        tables(f"to_timestamp_millis({SHUFFLED}) AS k"),
        PAIRS + "s.k >= r.k - INTERVAL '1 second' AND s.k <= r.k",
    )
    yield "band, abs(r.k - s.k)", band, PAIRS + "abs(r.k - s.k) <= 500"
    yield (
        "band, 100-byte strings carried",
        tables(f"{SHUFFLED} AS k, lpad(value::TEXT, 100, 'x') AS note"),
        BAND.replace("r.w & s.w", "octet_length(r.note) & octet_length(s.note)"),
    )
    overlap = PAIRS + "r.lo <= s.hi AND s.lo <= r.hi"
    yield "overlap", tables(f"{SHUFFLED} AS lo, {SHUFFLED} + value % 1000 AS hi"), overlap
    giant = "CASE WHEN value % 400000 = 0 THEN 1000000000000 ELSE value % 1000 END"
    yield "overlap, 5 giant intervals a side", tables(f"{SHUFFLED} AS lo, {SHUFFLED} + {giant} AS hi"), overlap
    columns = f"{SHUFFLED} AS k, scramble * 7919 % ({{rows}} * 100) AS other, value % 500 AS tolerance, nullif({SHUFFLED} + 1000, 1000) AS hi"
    for name, on in (
        ("an open end", "s.k >= r.k AND (r.hi IS NULL OR s.k < r.hi)"),
        ("a tolerance for each row", "abs(r.k - s.k) <= r.tolerance"),
        ("either of two bands", "s.k BETWEEN r.k AND r.k + 200 OR s.other BETWEEN r.other AND r.other + 200"),
        ("a distance", "sqrt(power(r.k - s.k, 2) + power(r.other - s.other, 2)) < 100 * sqrt({rows})"),
        ("a tolerance on both sides", "abs(r.k - s.k) <= r.tolerance + s.tolerance"),
    ):
        for rows in (ROWS // 10, ROWS):
            yield f"written, {name}, {rows:,} rows", tables(columns, rows), PAIRS + on.format(rows=rows)
    yield "band, 20M x 20M", tables(f"{SHUFFLED} AS k", 10 * ROWS), BAND
    yield (
        "running total, 10M x 10M",
        tables("value AS id, scramble AS k", 5 * ROWS),
        "SELECT count(*), max(total) FROM (SELECT r.id, sum(s.w) AS total FROM r JOIN s ON s.k <= r.k GROUP BY r.id)",
    )
    for quantifier in ("ANY", "ALL"):
        sql = f"SELECT count(*) FROM r WHERE r.k + 1000 > {quantifier} (SELECT s.k FROM s)"
        yield f"> {quantifier}, 2M x 2M", band, sql
        yield f"> {quantifier}, 20M x 20M", tables(f"{SHUFFLED} AS k", 10 * ROWS), sql
    grouped, latest = tables(f"value AS id, value % 100 AS g, {SHUFFLED} AS k"), "FROM r JOIN s ON r.g = s.g AND s.k <= r.k"
    yield "best, ASOF JOIN", grouped, as_of("r", "s")
    yield "best, ASOF JOIN in groups", grouped, as_of("r", "s") + " USING (g)"
    for name, sql in (
        ("row_number", f"SELECT s.k {latest} QUALIFY row_number() OVER (PARTITION BY r.id ORDER BY s.k DESC) = 1"),
        ("last_value", f"SELECT last_value(s.k ORDER BY s.k) AS k {latest} GROUP BY r.id"),
    ):
        yield f"best, {name}", grouped, f"SELECT count(k), sum(k) FROM ({sql})"
    bookings = f"value AS id, value % 5 AS g, {SHUFFLED} AS lo, {SHUFFLED} + scramble * 31 % 200000 AS hi"
    meets, each = "r.lo <= s.hi AND s.lo <= r.hi", "FROM r LEFT JOIN s ON {} GROUP BY r.id"
    for name, sql in (
        ("other rows", "SELECT count(s.id) AS n " + each.format(meets + " AND r.id <> s.id")),
        ("other groups", "SELECT sum(s.w / 8.0) AS n " + each.format(meets + " AND r.g <> s.g")),
        ("a filtered variance", "SELECT var(s.w) FILTER (WHERE s.g = 1) AS n " + each.format(meets)),
        ("groups of both sides", "SELECT count(s.id) AS n " + each.format(meets) + ", s.g"),
        ("distinct values", "SELECT count(DISTINCT s.w) AS n " + each.format("s.lo BETWEEN r.lo - 100000 AND r.lo")),
        ("EXISTS", f"SELECT id AS n FROM r WHERE EXISTS (SELECT 1 FROM s WHERE {meets} AND (r.w + s.w) % 3 = 0)"),
        ("IS NULL", "SELECT r.id AS n FROM r LEFT JOIN s ON s.lo < r.lo AND s.hi > r.hi WHERE s.id IS NULL"),
        ("a scalar subquery", "SELECT (SELECT sum(s.w) FROM s WHERE s.lo <= r.lo) AS n FROM r"),
    ):
        for rows in (ROWS // 20, ROWS // 2):
            yield f"totals, {name}, {rows:,} rows", tables(bookings, rows), f"SELECT count(n), max(n) FROM ({sql})"
    files = "".join(
        f"COPY ({rows_of(seed, SHUFFLED + ' AS k', 10 * ROWS)}) TO '{folder}/{name}.parquet';"
        f"CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{folder}/{name}.parquet';"
        for name, seed in (("r", 1), ("s", 10**10))
    )
    yield "band, 20M x 20M from Parquet", files, BAND
    yield "the same under 128M", files, BAND, "--memory-limit", "128M"
    yield "as-of, 20M x 20M from Parquet", files, as_of("r", "s")
    yield "as-of, the same under 128M", files, as_of("r", "s"), "--memory-limit", "128M"
    uneven = "".join(
        f"COPY ({rows_of(seed, 'scramble AS k', rows)}) TO '{folder}/{name}.parquet';"
        f"CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{folder}/{name}.parquet';"
        for name, seed, rows in (("few", 1, 100_000), ("many", 10**10, 100_000_000))
    )
    yield "as-of, 100k x 100M under 256M", uneven, as_of("few", "many"), "--memory-limit", "256M"
    yield "as-of, 100M x 100k under 256M", uneven, as_of("many", "few"), "--memory-limit", "256M"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--prefap", required=True)
    parser.add_argument("--only", default="", help="run the cases whose name has this text")
    args = parser.parse_args()
    print("| case | answer | seconds |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name, setup, sql, *flags in cases(folder):
            if args.only in name:
                seconds, lines = min(run_script(args.prefap, setup, [sql] * 4, *flags))
                print(f"| {name} | {lines[0]} | {seconds:.3f} |", flush=True)


if __name__ == "__main__":
    main()
