#!/usr/bin/env python3
"""Aggregates of each row's matches. Prefap gets a join, and its peers get window frames, rolling functions or bins.

race.py runs these as the group `rolling`. On its own, this times Prefap on windows of three widths.
"""

import argparse
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from everyday import Rng, Tables, for_each_row, stays, summed
from session import run_script
from workloads import OVERLAP, Workload, table

# Each symbol has a quote every 1,000 ticks, so a window holds about 1,000 quotes.
WINDOW = 1_000_000
PolarsValue = Callable[[Any, Callable[..., Any]], Any]


def market(rng: Rng, scale: float) -> Tables:
    """Trades in `r` and five times as many quotes in `s`, with a symbol `g`, a time `k`, a price `w` and a size `v`."""
    quotes = int(1_000_000 * scale)
    trades, sizes = quotes // 5, rng.integers(1, 100, quotes)
    return {
        "r": table(rng, g=rng.integers(100, size=trades), k=rng.integers(quotes, size=trades) * 10 + 5),
        "s": table(rng, g=rng.integers(100, size=quotes), k=np.arange(quotes) * 10, v=sizes),
    }


def within(window: int) -> str:
    return f"s.g = r.g AND s.k BETWEEN r.k - {window} AND r.k"


def over(window: int = WINDOW) -> str:
    return f"OVER (PARTITION BY g ORDER BY k RANGE {window} PRECEDING)"


def with_frames(value: str) -> str:
    """Trades are mixed in with the quotes, and have their price in `paid`."""
    events = "SELECT g, k, w, v, NULL AS paid FROM s UNION ALL SELECT g, k, NULL, NULL, w FROM r"
    totals = f"SELECT paid, {value} AS total FROM ({events}) AS events"
    return summed(f"SELECT total AS v FROM ({totals}) AS totals WHERE paid IS NOT NULL")


def with_bins(aggregate: str) -> str:
    """A window reaches into two bins of its own width, which gives the peers an equality to hash."""
    trades = f"(SELECT *, unnest([k // {WINDOW}, k // {WINDOW} - 1]) AS bin FROM r) AS r"
    on = f"s.k // {WINDOW} = r.bin AND {within(WINDOW)}"
    return summed(f"SELECT {aggregate} AS v FROM {trades} LEFT JOIN s ON {on} GROUP BY r.id")


def with_rolling(value: PolarsValue) -> Callable[..., Any]:
    def query(pl: Any, r: Any, s: Any) -> Any:
        def rolling(function: str, values: Any, window: int = WINDOW) -> Any:
            return getattr(values, f"rolling_{function}_by")("k", f"{window}i", closed="both").over("g")

        events = pl.concat([s.drop("id"), r.select("g", "k", paid="w")], how="diagonal").sort("k")
        totals = events.with_columns(total=value(pl, rolling)).drop_nulls("paid")
        return totals.select(pl.len(), (pl.col("total").cast(pl.Int64) & 1023).sum())

    return query


def aggregates(window: int) -> dict[str, str]:
    horizons = (f"sum(CASE WHEN s.k >= r.k - {window // part} THEN s.v ELSE 0 END)" for part in (100, 10, 1))
    return {
        "median": "CAST(2 * median(CAST(s.w AS DOUBLE)) AS BIGINT)",
        "slippage": "sum((s.w - r.w) * s.v)",
        "horizons": " + ".join(horizons),
        "slope": "CASE WHEN count(s.v) > 20 THEN CAST(floor(100 * regr_slope(s.w, s.v) + 0.4321987) AS BIGINT) END",
        "flags": "bit_xor(s.w)",
        "better_quotes": "count(*) FILTER (WHERE s.w > r.w)",
        "close_quotes": "count(*) FILTER (WHERE abs(s.w / 8e0 - r.w / 8e0) < 10)",
        "unsplittable": "max((s.w * r.w) % 1021)",
    }


def trailing(name: str, framed: str | None = None, rolled: PolarsValue | None = None) -> Workload:
    aggregate = aggregates(WINDOW)[name]
    for_peers = with_frames(framed) if framed else with_bins(aggregate)
    for_polars = with_rolling(rolled) if rolled else None
    return Workload("rolling", market, for_each_row(aggregate, within(WINDOW)), for_peers, for_polars)


ROLLING = {
    "median": trailing(
        "median", f"CAST(2 * median(w) {over()} AS BIGINT)", lambda pl, rolling: 2 * rolling("median", pl.col("w"))
    ),
    "slippage": trailing(
        "slippage",
        f"sum(w * v) {over()} - paid * sum(v) {over()}",
        lambda pl, rolling: rolling("sum", pl.col("w") * pl.col("v")) - pl.col("paid") * rolling("sum", pl.col("v")),
    ),
    "horizons": trailing(
        "horizons",
        " + ".join(f"coalesce(sum(v) {over(WINDOW // part)}, 0)" for part in (100, 10, 1)),
        lambda pl, rolling: sum(rolling("sum", pl.col("v").fill_null(0), WINDOW // part) for part in (100, 10, 1)),
    ),
    "slope": trailing(
        "slope",
        f"CASE WHEN count(v) {over()} > 20 THEN CAST(floor(100 * regr_slope(w, v) {over()} + 0.4321987) AS BIGINT) END",
    ),
    "flags": trailing("flags", f"bit_xor(w) {over()}"),
    "better_quotes": trailing("better_quotes"),
    "close_quotes": trailing("close_quotes"),
    "unsplittable": trailing("unsplittable"),
    "shared_time": Workload("rolling", stays, for_each_row("sum(least(r.hi, s.hi) - greatest(r.lo, s.lo))", OVERLAP)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefap", required=True)
    binary, windows = parser.parse_args().prefap, (WINDOW // 10, WINDOW, WINDOW * 10)
    print("| Workload | 100 matches | 1,000 | Up to 10,000 | Largest step |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        setup = ""
        for name, rows in market(np.random.default_rng(1), 1).items():
            pq.write_table(rows, f"{folder}/{name}.parquet")
            setup += f"CREATE TABLE {name} AS SELECT * FROM '{folder}/{name}.parquet';"
        for name in aggregates(WINDOW):
            queries = [for_each_row(aggregates(window)[name], within(window)) for window in windows]
            times = np.reshape([seconds for seconds, _ in run_script(binary, setup, queries * 7)], (7, -1)).min(axis=0)
            cells = " | ".join(f"{seconds:.3f}" for seconds in times)
            print(f"| `{name}` | {cells} | {max(times[1:] / times[:-1]):.2f}x |", flush=True)


if __name__ == "__main__":
    main()
