#!/usr/bin/env python3
"""Times each query as people write it, beside an equivalent that an expert would write for speed.

    ./spellings.py --prefap target/release/prefap [--only NAME,NAME]

Exits 1 if two answers differ, or if the first form takes more than three times as long as the second.
"""

import argparse
import sys
from collections.abc import Iterator

from session import run_script

ROWS = 200_000
MAX_RATIO = 3
SUMMARY = "SELECT count(*), sum(r.w & s.w) FROM"
JOIN = f"{SUMMARY} r JOIN s ON"


def side(name: str, step: int, odd: int) -> str:
    """The keys are in scattered order and 100 apart. They are odd in one table and even in the other."""
    ranked = f"SELECT value AS id, value * {step} % {ROWS} AS rank FROM range({ROWS})"
    keyed = f"SELECT *, rank * 100 + id % 50 * 2 + {odd} AS k FROM ({ranked})"
    return f"""CREATE TABLE {name} AS SELECT id, k, id * 31 % 1021 AS w, id * 7 / 3 % 20 AS g, k + 1 + id % 149 AS hi,
        to_timestamp_micros(k * 1000000) AS t, id * {step + 1_000_000} % {8 * ROWS + 1} / 8.0 AS x,
        CASE WHEN id % 20 < {odd} THEN 0 ELSE 1 + k / 2500000.0 END AS mass, rank / {ROWS // 10} AS state,
        CASE WHEN id % {2 + 148 * odd} = 0 THEN -1 ELSE id END AS person,
        '/data/dir_' || rank || '/{"file" * odd}' AS path FROM ({keyed});"""


TABLES = f"""{side("r", 104_729, 1)} {side("s", 130_363, 0)}
CREATE TABLE lags AS SELECT value * 30000 AS lag FROM range(4);
CREATE TABLE options AS SELECT 500 AS width;
CREATE TABLE hits AS SELECT value * 2654435761 % 4294967296 AS ip, value % 1021 AS w FROM range({5 * ROWS});
CREATE TABLE nets AS SELECT (w * 2246822519 % 4294967296) & mask AS base, mask, w
    FROM (SELECT value AS w, 4294967296 - (256 << value % 3 * 4) AS mask FROM range(20000));"""

Pair = tuple[str, str, str]


def join_orders() -> Iterator[Pair]:
    band = f"{JOIN} s.k BETWEEN r.k AND r.k + 500"
    shifted = "JOIN s ON r.g = s.g AND s.k BETWEEN r.k + lag - 900 AND r.k + lag + 900"
    yield "horizons", f"{SUMMARY} r CROSS JOIN lags {shifted}", f"{SUMMARY} (SELECT * FROM r, lags) r {shifted}"
    yield "width_in_a_table", f"{SUMMARY} r, s, options WHERE s.k BETWEEN r.k AND r.k + width", band
    yield "width_in_a_subquery", f"{JOIN} s.k BETWEEN r.k AND r.k + (SELECT width FROM options)", band
    r_in, s_in = (f"{fact}.k BETWEEN u.k AND u.hi" for fact in "rs")
    yield "star", f"{SUMMARY} r, s, s u WHERE {r_in} AND {s_in}", f"{SUMMARY} r JOIN s u ON {r_in} JOIN s ON {s_in}"
    opens = "NOT EXISTS (SELECT 1 FROM s c WHERE c.k < a.k AND a.k <= c.hi)"
    closes = "NOT EXISTS (SELECT 1 FROM s c WHERE c.k <= z.hi AND z.hi < c.hi)"
    islands = "SELECT count(*), sum(length) FROM (SELECT min(z.hi) - a.k AS length FROM {} GROUP BY a.k)"
    yield (
        "merged_intervals",
        islands.format(f"s a, s z WHERE a.k <= z.hi AND {opens} AND {closes}"),
        islands.format(f"(SELECT k FROM s a WHERE {opens}) a, (SELECT hi FROM s z WHERE {closes}) z WHERE a.k <= z.hi"),
    )


def best_matches() -> Iterator[Pair]:
    as_of = f"{SUMMARY} r ASOF JOIN s MATCH_CONDITION (r.k >= s.k) ON r.g = s.g WHERE s.k IS NOT NULL"
    earlier, later = "r.g = s.g AND s.k <= r.k", "c.g = s.g AND c.k > s.k AND c.k <= r.k"
    qualified = f"SELECT count(*), sum(v) FROM (SELECT r.w & s.w AS v FROM r JOIN s ON {earlier} QUALIFY"
    yield "equal_to_max", f"{JOIN} r.g = s.g AND s.k = (SELECT max(k) FROM s c WHERE c.g = r.g AND c.k <= r.k)", as_of
    yield "no_later_row", f"{JOIN} {earlier} WHERE NOT EXISTS (SELECT 1 FROM s c WHERE {later})", as_of
    yield "qualify_max", f"{qualified} s.k = max(s.k) OVER (PARTITION BY r.id))", as_of
    yield "duckdb_asof", f"{SUMMARY} r ASOF JOIN s ON {earlier}", as_of


def conditions() -> Iterator[Pair]:
    count = "SELECT count(*) FROM r JOIN s ON"
    yield "overlaps", f"{JOIN} (r.k, r.hi) OVERLAPS (s.k, s.hi)", f"{JOIN} r.k < s.hi AND r.hi > s.k"
    yield (
        "date_diff",
        f"{JOIN} date_diff('second', r.t, s.t) BETWEEN 0 AND 500",
        f"{JOIN} s.k BETWEEN r.k AND r.k + 500",
    )
    networks = f"{SUMMARY} hits r JOIN nets s ON"
    yield "netmask", f"{networks} (ip & mask) = base", f"{networks} ip BETWEEN base AND base + 4294967295 - mask"
    yield "like_underscore", f"{JOIN} r.path LIKE s.path || '%'", f"{JOIN} starts_with(r.path, s.path)"
    yield "differs", f"{count} r.x <> s.x", f"{count} r.x < s.x OR r.x > s.x"
    none = "NOT EXISTS (SELECT 1 FROM s WHERE s.k > r.k AND s.state {} r.state)".format
    yield "state_changes", *both("SELECT count(*) FROM r WHERE {}", none("<>"), f"{none('<')} AND {none('>')}")
    yield (
        "dominated",
        f"{count} s.k >= r.k AND s.x <= r.x AND (s.k > r.k OR s.x < r.x)",
        f"{count} s.k >= r.k AND -s.x >= -r.x AND (s.k > r.k OR -s.x > -r.x)",
    )
    yield "float_difference", f"{count} r.x - s.x < 1", f"{count} r.x < s.x + 1"
    bands = " OR ".join(f"s.k BETWEEN r.k + {low} AND r.k + {low + 99}" for low in range(0, 9000, 1000))
    shifted = "(SELECT w, k + 1000 * value AS k FROM range(9), r) r"
    yield "nine_bands", f"{JOIN} {bands}", f"{SUMMARY} {shifted} JOIN s ON s.k BETWEEN r.k AND r.k + 99"


def awkward_data() -> Iterator[Pair]:
    close = SUMMARY + " {} r JOIN s ON abs(r.mass - s.mass) / r.mass < 0.00001"
    yield "zero_divisors", *both(close, "r", "(SELECT * FROM r WHERE mass > 0)")
    soon = "SELECT r.w & s.w AS v FROM r JOIN s ON s.k BETWEEN r.k AND r.k + 20000 AND"
    apart = f"{soon} r.person = s.person AND r.person >= 0 UNION ALL {soon} r.person < 0 AND s.person < 0"
    yield "hot_key", *both("SELECT count(*), sum(v) FROM ({})", f"{soon} r.person = s.person", apart)


def both(template: str, plain: str, expert: str) -> tuple[str, str]:
    return template.format(plain), template.format(expert)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--prefap", required=True)
    parser.add_argument("--only", type=lambda names: names.split(","))
    parser.add_argument("--runs", type=int, default=15)
    args = parser.parse_args()
    print("| query | as written (ms) | expert's (ms) | ratio |\n|---|---|---|---|")
    failures = 0
    for name, plain, expert in [*join_orders(), *best_matches(), *conditions(), *awkward_data()]:
        if args.only and name not in args.only:
            continue
        results = run_script(args.prefap, TABLES, [plain, expert] * args.runs)
        written, best = (min(seconds for seconds, _ in results[form::2]) for form in (0, 1))
        # The lines are sorted, which puts the header last.
        differs = results[0][1][:-1] != results[1][1][:-1]
        print(f"| {name} | {written * 1000:.1f} | {best * 1000:.1f} | {written / best:.1f}{' WRONG' * differs} |")
        failures += differs or written > MAX_RATIO * best
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
