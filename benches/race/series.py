#!/usr/bin/env python3
"""Tables in time order. Polars and NumPy are told of that order, and Prefap is not.

race.py runs these as the group `series`. On its own, this joins large sorted Parquet files under a memory limit.
"""

import argparse
import re
import resource
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from everyday import Rng, Tables
from session import run_script
from workloads import Workload

SECOND = 10**6
QUOTE_GAP = 576  # in microseconds, which makes 150 million quotes a day
TRAILING_WIDTH = SECOND // 3
Columns = dict[str, Any]


def ticks(rng: Rng, ids: range, gap: int) -> pa.Table:
    """One row in every `gap` microseconds, with a price `w`, a size `v`, and one of 1,000 symbols `g` by Zipf's law."""
    numbers, weights = np.arange(ids.start, ids.stop), np.arange(1, 1001) ** -2.0
    symbols = rng.choice(len(weights), len(ids), p=weights / weights.sum()).astype(np.int32)
    prices, sizes = rng.integers(1024, size=(2, len(ids)))
    times = numbers * gap + rng.integers(gap, size=len(ids))
    return pa.table({"id": numbers, "t": times, "g": symbols, "w": prices, "v": sizes})


def trading_day(trades: int, quotes: int) -> Callable[[Rng, float], Tables]:
    def make(rng: Rng, scale: float) -> Tables:
        counts = {"r": trades, "s": quotes}
        return {name: ticks(rng, range(int(n * scale) or 1), QUOTE_GAP * quotes // n) for name, n in counts.items()}

    return make


def bed_files(rng: Rng, scale: float) -> Tables:
    """Intervals from `lo` to `hi`, by chromosome `g` and then by start."""
    tables = {}
    for name, rows in {"r": int(2e6 * scale), "s": int(1e6 * scale)}.items():
        g, lo = np.divmod(np.sort(rng.integers(24 * 40 * rows, size=rows)), 40 * rows)
        hi = lo + rng.lognormal(5, 1, rows).astype(int) + 1
        tables[name] = pa.table({"id": np.arange(rows), "g": g, "lo": lo, "hi": hi})
    return tables


def as_of(trades: int, by: str | None = None) -> Workload:
    def with_polars(pl: Any, r: Any, s: Any) -> Any:
        left, right = (frame.select("t", "g", "w").set_sorted("t") for frame in (r, s))
        both = left.join_asof(right, on="t", by=by, check_sortedness=False)
        return both.select(pl.count("w_right"), (pl.col("w") & pl.col("w_right")).sum())

    join = "r ASOF JOIN s MATCH_CONDITION (r.t >= s.t)" + (f" USING ({by})" if by else "")
    sql = f"SELECT count(s.w), sum(r.w & s.w) FROM {join}"
    return Workload("series", trading_day(trades, 10_000_000), sql, for_polars=with_polars)


def checked(rows: str) -> str:
    return f"SELECT count(*), sum(x & 1023) FROM ({rows})"


def polars_checked(pl: Any, rows: Any) -> Any:
    return rows.select(pl.len(), (pl.col("x") & 1023).sum())


def polars_around(pl: Any, r: Any, s: Any) -> Any:
    """Rolling functions only look back, so each trade is placed among the quotes one second late."""
    quotes = s.select("t", "g", "w", "v")
    trades = r.select(pl.col("t") + SECOND, "g", **{name: pl.lit(None, pl.Int64) for name in "wv"})
    rolling = (pl.Expr.rolling_sum_by, pl.Expr.rolling_min_by, pl.Expr.rolling_max_by)
    six = sum(f(pl.col(name), "t", f"{2 * SECOND}i", closed="both").over("g") for f in rolling for name in "wv")
    return polars_checked(pl, quotes.merge_sorted(trades, "t").with_columns(x=six).filter(pl.col("w").is_null()))


def polars_trailing(pl: Any, r: Any, s: Any) -> Any:
    window = ("t", f"{TRAILING_WIDTH}i")
    both = pl.col("w").rolling_sum_by(*window) + pl.col("w").rolling_max_by(*window)
    return polars_checked(pl, s.set_sorted("t").select(x=both))


def numpy_overlap_counts(r: Columns, s: Columns) -> Any:
    """The intervals that start before one ends, less those that have ended when it starts."""
    r_offset, s_offset = r["g"] * 2**40, s["g"] * 2**40
    started = np.searchsorted(s["lo"] + s_offset, r["hi"] + r_offset)
    ended = np.searchsorted(np.sort(s["hi"] + s_offset), r["lo"] + r_offset, side="right")
    return len(started), ((started - ended) & 1023).sum()


SIX = "sum(s.w) + min(s.w) + max(s.w) + sum(s.v) + min(s.v) + max(s.v) AS x"
AROUND = f"s.g = r.g AND s.t BETWEEN r.t - {SECOND} AND r.t + {SECOND}"
TRAILING = f"s AS r JOIN s ON s.t > r.t - {TRAILING_WIDTH} AND s.t <= r.t"
OVERLAPS = "r LEFT JOIN s ON r.g = s.g AND s.lo < r.hi AND r.lo < s.hi"

SERIES = {
    "asof_sorted": as_of(3_000_000),
    "asof_sorted_keyed": as_of(3_000_000, "g"),
    "asof_few": as_of(10_000),
    "around_trades": Workload(
        "series",
        trading_day(1_000_000, 3_000_000),
        checked(f"SELECT {SIX} FROM r LEFT JOIN s ON {AROUND} GROUP BY r.id"),
        for_polars=polars_around,
    ),
    "trailing": Workload(
        "series",
        trading_day(1, 5_000_000),
        checked(f"SELECT sum(s.w) + max(s.w) AS x FROM {TRAILING} GROUP BY r.id"),
        for_polars=polars_trailing,
    ),
    "sorted_counts": Workload(
        "series",
        bed_files,
        checked(f"SELECT count(s.id) AS x FROM {OVERLAPS} GROUP BY r.id"),
        for_numpy=numpy_overlap_counts,
    ),
}


def write_ticks(path: str, rows: int, gap: int) -> None:
    rng, step = np.random.default_rng(gap), 1_000_000
    with pq.ParquetWriter(path, ticks(rng, range(1), gap).schema) as writer:
        for start in range(0, rows, step):
            writer.write_table(ticks(rng, range(start, min(start + step, rows)), gap))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefap", required=True)
    binary = parser.parse_args().prefap
    sql = "EXPLAIN ANALYZE " + checked(f"SELECT x FROM r, LATERAL (SELECT {SIX} FROM s WHERE {AROUND})")
    print("| Trades × quotes | Seconds | Resident, at most | Spills |\n|---|---|---|---|")
    for millions in (5, 50):
        with tempfile.TemporaryDirectory() as folder:
            write_ticks(f"{folder}/r.parquet", millions * 10**6, 3 * QUOTE_GAP)
            write_ticks(f"{folder}/s.parquet", 3 * millions * 10**6, QUOTE_GAP)
            setup = "".join(
                f"CREATE EXTERNAL TABLE {t} STORED AS PARQUET LOCATION '{folder}/{t}.parquet';" for t in "rs"
            )
            seconds, plan = min(run_script(binary, setup, [sql] * 3, "--memory-limit", "1G"))
        spills = sum(int(count) for count in re.findall(r"spill_count=(\d+)", "".join(plan)))
        # This is the largest of all runs so far, in KiB on Linux. A child starts out as large as this script.
        resident = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        print(f"| {millions}M × {3 * millions}M | {seconds:.2f} | {resident / 1024:.0f} MB | {spills} |")


if __name__ == "__main__":
    main()
