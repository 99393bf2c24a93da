"""Queries as people write them. Where a peer needs an expert's rewrite to be fast, it gets one.

written: conditions that are no plain AND of inequalities
best:    the one best match of each row
totals:  aggregates and tests of existence
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from workloads import OVERLAP, PAIRS, Workload, intervals, table

Rng = np.random.Generator
Tables = dict[str, pa.Table]
Maker = Callable[[Rng, float], Tables]


def readings(rows: int, rng: Rng, scale: float) -> Tables:
    """No two rows of a side share `k`, which `t` repeats as a time."""
    count, tables = int(rows * scale), {}
    for name in "rs":
        k = np.arange(count) * 100 + rng.integers(100, size=count)
        numbers = {"g": 100, "other": count * 100, "tolerance": 500}
        columns: dict[str, Any] = {column: rng.integers(limit, size=count) for column, limit in numbers.items()}
        columns |= {"x": rng.random(count), "y": rng.random(count), "mass": 100 + 1900 * rng.random(count)}
        tables[name] = table(
            rng, k=k, t=(k + 1_700_000_000).astype("datetime64[s]").astype("datetime64[us]"), **columns
        )
    return tables


def price_history(rng: Rng, scale: float) -> Tables:
    """Each of 50 items has 4,000 prices, of which the last is still valid."""
    prices, sales = int(4000 * scale), int(2_000_000 * scale)
    changes = rng.integers(1, 2000, size=(50, prices + 1)).cumsum(axis=1)
    item, position = np.divmod(np.arange(50 * prices), prices)
    until = pa.array(changes[item, position + 1], mask=position == prices - 1)
    return {
        "r": table(rng, g=rng.integers(50, size=sales), k=rng.integers(prices * 1100, size=sales)),
        "s": table(rng, g=item, lo=changes[item, position], hi=until),
    }


def stays(rng: Rng, scale: float) -> Tables:
    """One table as both sides. Each row overlaps some 2,000 others."""
    count = int(100_000 * scale)
    start, length = rng.integers(count * 1000, size=count), rng.integers(2_000_000, size=count)
    return dict.fromkeys("rs", table(rng, g=rng.integers(5, size=count), lo=start, hi=start + length))


def page_views(rng: Rng, scale: float) -> Tables:
    days, views = 730, int(3_000_000 * scale)
    seen = table(rng, day=rng.integers(days, size=views), visitor=rng.zipf(1.2, views) % 200_000)
    return {"r": table(rng, day=np.arange(days)), "s": seen}


def spelled(tables: Maker, written: str, plain: str) -> Workload:
    return Workload("written", tables, PAIRS + written, for_peers=PAIRS + plain)


def checksum_of(pairs: str) -> str:
    return f"SELECT count(theirs) AS n, sum(ours & theirs) AS checksum FROM ({pairs}) AS found"


def either_band() -> Workload:
    first, second = (f"s.{key} BETWEEN r.{key} AND r.{key} + 200" for key in ("k", "other"))
    half = "SELECT r.w AS ours, s.w AS theirs FROM r JOIN s ON "
    halves = checksum_of(f"{half}{first} UNION ALL {half}{second} AND NOT ({first})")
    return Workload("written", MILLION, f"{PAIRS}({first} OR {second})", for_peers=halves)


def distance() -> Workload:
    """The peers join on the cells of a grid, with each left point in nine of them."""
    close = "sqrt(power(r.x - s.x, 2) + power(r.y - s.y, 2)) < 0.002"
    across, down = (
        "(" + " UNION ALL ".join(f"SELECT {step} AS {name}" for step in (-1, 0, 1)) + f") AS {name}_steps"
        for name in ("across", "down")
    )
    left = f"SELECT w, x, y, floor(x / 0.002) + across AS i, floor(y / 0.002) + down AS j FROM r, {across}, {down}"
    right = "SELECT w, x, y, floor(x / 0.002) AS i, floor(y / 0.002) AS j FROM s"
    grid = PAIRS.replace("r JOIN s", f"({left}) AS r JOIN ({right}) AS s") + f"r.i = s.i AND r.j = s.j AND {close}"
    return Workload("written", partial(readings, 500_000), PAIRS + close, for_peers=grid)


def latest(pairs: str, in_groups: bool = True) -> Workload:
    """The peers get their own as-of joins."""

    def in_polars(pl: Any, r: Any, s: Any) -> Any:
        left, right = (side.select("g", "k", **{name: "w"}).sort("k") for side, name in ((r, "ours"), (s, "theirs")))
        found = left.join_asof(right, on="k", by="g" if in_groups else None, check_sortedness=False)
        return found.select(n=pl.col("theirs").count(), checksum=(pl.col("ours") & pl.col("theirs")).sum())

    as_of = f"{BOTH} FROM r ASOF LEFT JOIN s ON {'r.g = s.g AND ' * in_groups}r.k >= s.k"
    return Workload("best", partial(readings, 2_000_000), checksum_of(pairs), checksum_of(as_of), in_polars)


def summed(values: str) -> str:
    return f"SELECT count(*) AS n, sum(v & 1023) AS checksum FROM ({values}) AS found"


def for_each_row(total: str, on: str) -> str:
    return summed(f"SELECT r.id, {total} AS v FROM r LEFT JOIN s ON {on} GROUP BY r.id")


MILLION = partial(readings, 1_000_000)
BOTH = "SELECT r.w AS ours, s.w AS theirs"
EARLIER = "FROM r JOIN s ON r.g = s.g AND s.k <= r.k"
VALID = "r.g = s.g AND r.k >= s.lo AND "
RELATIVE = "abs(r.mass - s.mass) / r.mass * 1e6 <= 2"
CLASH = f"{OVERLAP} AND r.id <> s.id"

EVERYDAY = {
    "open_validity": spelled(
        price_history, VALID + "(s.hi IS NULL OR r.k < s.hi)", VALID + "r.k < coalesce(s.hi, 9999999999)"
    ),
    "greatest_least": spelled(intervals(1), "greatest(r.lo, s.lo) <= least(r.hi, s.hi)", OVERLAP),
    "either_starts": spelled(intervals(1), "(r.lo BETWEEN s.lo AND s.hi OR s.lo BETWEEN r.lo AND r.hi)", OVERLAP),
    "either_band": either_band(),
    "own_tolerance": spelled(
        MILLION, "abs(r.k - s.k) <= r.tolerance", "s.k >= r.k - r.tolerance AND s.k <= r.k + r.tolerance"
    ),
    "elapsed": spelled(
        MILLION, "extract(epoch FROM r.t - s.t) BETWEEN 0 AND 300", "s.t <= r.t AND s.t >= r.t - INTERVAL '300 seconds'"
    ),
    "ppm": spelled(MILLION, RELATIVE, f"s.mass >= r.mass * 0.9999979 AND s.mass <= r.mass * 1.0000021 AND {RELATIVE}"),
    "distance": distance(),
    "asof": latest(f"{BOTH} FROM r ASOF JOIN s MATCH_CONDITION (r.k >= s.k)", in_groups=False),
    "asof_keyed": latest(f"{BOTH} FROM r ASOF JOIN s MATCH_CONDITION (r.k >= s.k) ON r.g = s.g"),
    "first_by_rank": latest(
        f"SELECT * FROM ({BOTH}, row_number() OVER (PARTITION BY r.id ORDER BY s.k DESC) AS n {EARLIER}) WHERE n = 1"
    ),
    "first_by_value": latest(
        f"SELECT r.w AS ours, last_value(s.w ORDER BY s.k) AS theirs {EARLIER} GROUP BY r.id, r.w"
    ),
    "others_overlapping": Workload("totals", stays, for_each_row("count(s.id)", CLASH)),
    "has_conflict": Workload(
        "totals",
        stays,
        summed(f"SELECT w AS v FROM r WHERE EXISTS (SELECT 1 FROM s WHERE {CLASH})"),
        for_peers=summed(f"SELECT DISTINCT r.id, r.w AS v FROM r JOIN s ON {CLASH}"),
    ),
    "left_is_null": Workload(
        "totals", stays, summed("SELECT r.w AS v FROM r LEFT JOIN s ON s.lo < r.lo AND s.hi > r.hi WHERE s.id IS NULL")
    ),
    "filtered_count": Workload("totals", stays, for_each_row("count(s.id) FILTER (WHERE s.g = 1) + sum(s.w)", OVERLAP)),
    "rank_with_ties": Workload(
        "totals", partial(readings, 20_000), for_each_row("count(s.id)", "(s.w > r.w OR (s.w = r.w AND s.id < r.id))")
    ),
    "subquery_total": Workload(
        "totals",
        partial(readings, 25_000),
        summed("SELECT (SELECT sum(s.w) FROM s WHERE s.k <= r.k) AS v FROM r"),
        for_peers=for_each_row("sum(s.w)", "s.k <= r.k"),
    ),
    "active_visitors": Workload(
        "totals", page_views, for_each_row("count(DISTINCT s.visitor)", "s.day BETWEEN r.day - 29 AND r.day")
    ),
}
