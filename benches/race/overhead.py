#!/usr/bin/env python3
"""Times queries that Prefap cannot speed up much, with it on and off, and checks that the answers agree.

    ./overhead.py --prefap target/release/prefap [--tpch DATA_FOLDER QUERY_FOLDER]

The data folder comes from `tpchgen-cli parquet -s 1`; the query folder holds q1.sql to q22.sql.
Exits 1 if an answer differs, or if Prefap costs both more than 10% and more than 0.2 ms
in a query whose plan it changes.
"""

import argparse
import sys
from pathlib import Path
from statistics import median

from session import run_script

TABLES = """
CREATE TABLE big AS SELECT value AS id, value * 2654435761 % 1000003 AS k, value & 1023 AS w FROM range(2000000);
CREATE TABLE mid AS SELECT *, 'a note that is not inlined ' || id AS note FROM big WHERE id < 100000;
CREATE TABLE square AS SELECT * FROM big WHERE id < 4000;
CREATE TABLE other AS SELECT 1999999 - id AS id, id / 4 AS g4, id / 40 AS g40, k, w FROM big;
""" + "".join(
    f"CREATE TABLE t{rows} AS SELECT value AS id, (2 * value + 1) * 500000 / {rows} AS k, value + 77 AS w FROM range({rows});"
    for rows in (1, 5, 100)
)
PAIRS = "SELECT count(*), sum(r.w & s.w) FROM"


def cases():
    for rows, large in ((1, "big"), (5, "big"), (100, "mid")):
        yield f"{rows} rows, half match", f"{PAIRS} t{rows} r JOIN {large} s ON r.k <= s.k"
        yield f"{rows} rows, all match", f"{PAIRS} t{rows} r JOIN {large} s ON r.k - 2000000 <= s.k"
        yield f"{rows} rows, strings", f"SELECT max(length(note) + r.w) FROM t{rows} r JOIN mid s ON r.k <= s.k"
        yield f"{rows} rows, semi join", f"SELECT sum(w) FROM {large} s WHERE EXISTS (SELECT 1 FROM t{rows} r WHERE r.k <= s.k)"
        yield f"{rows} rows, both sides", f"{PAIRS} t{rows} r JOIN t{rows} s ON r.k <= s.k"
    yield "4,000 x 4,000, all match", f"{PAIRS} square r JOIN square s ON r.k - 2000000 <= s.k"
    for name, on in (("a product", "(r.k - 500000) * (s.k - 500000) > (r.w - 512) * s.w"), ("an OR", "r.k <= s.k OR r.w <= s.w + 900"),
                     ("a difference", "abs(r.k - s.k) > 5"), ("unknown", "(r.k + s.k) % 7 < 6")):
        yield f"prunes little, {name}", f"{PAIRS} square r JOIN square s ON {on}"
    yield "unique equality keys", f"{PAIRS} big r JOIN other s ON r.id = s.id AND r.k <= s.k"
    yield "unique equality keys, small side", f"{PAIRS} mid r JOIN other s ON r.id = s.id AND r.k <= s.k"
    yield "groups of 4", f"{PAIRS} other r JOIN other s ON r.g4 = s.g4 AND r.k <= s.k"
    yield "groups of 40", f"{PAIRS} other r JOIN other s ON r.g40 = s.g40 AND r.k <= s.k WHERE r.id < 400000"
    for name, key in (("unique", "{}.id"), ("unique, sparse", "{}.id * 1009")):
        on = f"{key.format('r')} = {key.format('s')} AND r.k <= s.k"
        yield f"{name} equality keys under 200M", f"{PAIRS} big r JOIN other s ON {on}", "--memory-limit", "200M"


def tpch(data, queries):
    setup = "".join(f"CREATE EXTERNAL TABLE {p.stem} STORED AS PARQUET LOCATION '{p}';" for p in data.glob("*.parquet"))
    return setup, [(f"TPC-H {n}", (queries / f"q{n}.sql").read_text()) for n in range(1, 23)]


def compare(binary, setup, runs, name, sql, *flags):
    """Alternates between on and off in one process; the median of the differences counts, as it outlasts slow spells."""
    statements = [statement for statement in sql.split(";") if statement.strip()]
    one_round = [part for enabled in ("false", "true") for part in (f"SET prefap.enabled = {enabled}", *statements)]
    results = run_script(binary, setup, one_round * runs, *flags)
    step = len(statements) + 1
    times = [sum(seconds for seconds, _ in results[i + 1 : i + step]) for i in range(0, len(results), step)]
    answers = [[rows for _, rows in results[i + 1 : i + step]] for i in (0, step)]
    off = median(times[0::2])
    on = off + median(second - first for first, second in zip(times[0::2], times[1::2]))
    verdict = "DIFFERENT" if answers[0] != answers[1] else "SLOWER" if on > max(1.1 * off, off + 0.0002) else "ok"
    plans = run_script(binary, setup, [f"EXPLAIN {s}" if s.split()[0].lower() in ("select", "with") else s for s in statements])
    if verdict != "DIFFERENT" and "Prefap" not in str(plans):
        verdict = "same plan"
    print(f"| {name} | {off * 1000:.2f} | {on * 1000:.2f} | {on / off:.2f} | {verdict} |", flush=True)
    return verdict in ("ok", "same plan")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--prefap", required=True)
    parser.add_argument("--tpch", nargs=2, type=Path, metavar=("DATA", "QUERIES"), help="run TPC-H instead")
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--only", default="", help="run the cases whose name has this text")
    args = parser.parse_args()
    setup, chosen = tpch(*args.tpch) if args.tpch else (TABLES, cases())
    print("| case | off (ms) | on (ms) | on / off | verdict |\n|---|---|---|---|---|")
    verdicts = [compare(args.prefap, setup, args.runs, *case) for case in chosen if args.only in case[0]]
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
