#!/usr/bin/env python3
"""The nearest rows by a distance. Prefap gets plain SQL, and its peers are SciPy's k-d tree, NumPy and Polars' as-of join.

race.py runs these as the group `nearest`. On its own, this times Prefap on tables of two sizes.
"""

import argparse
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from everyday import Rng, Tables
from rolling import market
from session import run_script
from workloads import PAIRS, Workload, table

EARTH_KM = 6371
PLANE = "power(r.x - s.x, 2) + power(r.y - s.y, 2)"
HAVERSINE = (
    f"{2 * EARTH_KM} * asin(sqrt(power(sin(radians(r.y - s.y) / 2), 2)"
    " + cos(radians(r.y)) * cos(radians(s.y)) * power(sin(radians(r.x - s.x) / 2), 2)))"
)
COSINES = (
    f"{EARTH_KM} * acos(least(1, sin(radians(r.y)) * sin(radians(s.y))"
    " + cos(radians(r.y)) * cos(radians(s.y)) * cos(radians(r.x - s.x))))"
)
Maker = Callable[[Rng, float], Tables]
Columns = dict[str, Any]


def places(**rows: int) -> Maker:
    """Longitudes `x` and latitudes `y`. Every other place is close to one of 300 cities."""

    def make(rng: Rng, scale: float) -> Tables:
        cities, tables = rng.uniform((-180, -60), (180, 70), (300, 2)), {}
        for name, count in rows.items():
            at = rng.uniform((-180, -60), (180, 70), (int(count * scale), 2))
            at[::2] = rng.normal(rng.choice(cities, len(at[::2])))
            tables[name] = table(rng, x=(at[:, 0] + 180) % 360 - 180, y=at[:, 1])
        return tables

    return make


def features(rng: Rng, scale: float) -> Tables:
    """Intervals from `lo` to `hi` on 24 chromosomes `g`."""
    rows = int(1_000_000 * scale)
    starts = {name: rng.integers(400 * rows, size=rows) for name in "rs"}
    return {
        name: table(rng, g=rng.integers(24, size=rows), lo=lo, hi=lo + rng.lognormal(6, 1.2, rows).astype(int) + 1)
        for name, lo in starts.items()
    }


def nearest(distance: str, count: int = 1, r: str = "r", s: str = "s", on: str = "true") -> str:
    ranks = f"row_number() OVER (PARTITION BY r.id ORDER BY {distance})"
    rows = f"SELECT r.w & s.w AS v FROM {r} JOIN {s} ON {on} QUALIFY {ranks} <= {count}"
    return f"SELECT count(*) AS n, sum(v) AS checksum FROM ({rows})"


def in_plane(rows: Columns) -> Any:
    return np.stack([rows["x"], rows["y"]], axis=1)


def on_sphere(rows: Columns) -> Any:
    """Points on the unit sphere, whose chords rank as their great circles do."""
    longitude, latitude = np.deg2rad(rows["x"]), np.deg2rad(rows["y"])
    radius = np.cos(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)], axis=1)


def kd_tree(points: Any) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points, leafsize=16, balanced_tree=False)


def scipy_nearest(coordinates: Callable[[Columns], Any], count: int) -> Callable[[Columns, Columns], Any]:
    def query(r: Columns, s: Columns) -> Any:
        _, found = kd_tree(coordinates(s)).query(coordinates(r), range(1, count + 1), workers=-1)
        return found.size, (s["w"][found] & r["w"][:, np.newaxis]).sum()

    return query


def scipy_within_15_km(r: Columns, s: Columns) -> Any:
    chord = 2 * np.sin(15 / (2 * EARTH_KM))
    found = kd_tree(on_sphere(r)).sparse_distance_matrix(kd_tree(on_sphere(s)), chord, output_type="ndarray")
    return found.size, (r["w"][found["i"]] & s["w"][found["j"]]).sum()


def numpy_least_gaps(r: Columns, s: Columns) -> Any:
    """Among intervals sorted by start, the nearest is the first that starts later, or the earlier one that ends last."""

    def ordered(rows: Columns, by: str) -> Any:
        offset = rows["g"] * 2**40
        order = np.argsort(rows[by] + offset)
        return (rows["lo"] + offset)[order], (rows["hi"] + offset)[order]

    (lo, hi), (starts, ends) = ordered(r, "hi"), ordered(s, "lo")
    later = starts.searchsorted(hi)
    ahead = np.r_[starts, 2**61][later] - hi
    behind = lo - np.r_[-(2**61), np.maximum.accumulate(ends)][later]
    return len(lo), np.maximum(np.minimum(ahead, behind), 0).sum()


def numpy_best_pair(r: Columns, s: Columns) -> Any:
    latest_first = np.argsort(-s["k"])
    best_so_far = np.r_[-(2**61), np.maximum.accumulate((s["w"] * s["v"])[latest_first])]
    return [(best_so_far[(-s["k"][latest_first]).searchsorted(-r["k"])] - r["w"]).max()]


def polars_nearest(pl: Any, r: Any, s: Any) -> Any:
    trades, quotes = (frame.select("g", "k", "w").sort("k") for frame in (r, s))
    both = trades.join_asof(quotes, on="k", by="g", strategy="nearest", check_sortedness=False)
    return both.select(pl.len(), (pl.col("w") & pl.col("w_right")).sum())


def untied_market(rng: Rng, scale: float) -> Tables:
    """No trade lies midway between two quotes."""
    tables = market(rng, scale)
    return tables | {"r": tables["r"].drop("k").append_column("k", [tables["r"]["k"].to_numpy() - 2])}


LEAST_GAPS = "SELECT min(greatest(0, s.lo - r.hi, r.lo - s.hi)) AS v FROM r JOIN s ON r.g = s.g GROUP BY r.id"
BEST_PAIR = "SELECT s.w * s.v - r.w AS gain FROM r JOIN s ON s.k > r.k ORDER BY gain DESC LIMIT 1"
TOWNS, STATIONS = places(r=500_000, s=500_000), places(r=1_000_000, s=20_000)

NEAREST = {
    "nearest_time": Workload(
        "nearest", untied_market, nearest("abs(r.k - s.k)", on="r.g = s.g"), for_polars=polars_nearest
    ),
    "nearest_points": Workload("nearest", TOWNS, nearest(PLANE, 5), for_numpy=scipy_nearest(in_plane, 5)),
    "nearest_station": Workload("nearest", STATIONS, nearest(HAVERSINE), for_numpy=scipy_nearest(on_sphere, 1)),
    "within_km": Workload(
        "nearest", places(r=300_000, s=300_000), f"{PAIRS}{HAVERSINE} <= 15", for_numpy=scipy_within_15_km
    ),
    "nearest_interval": Workload(
        "nearest", features, f"SELECT count(*) AS n, sum(v) FROM ({LEAST_GAPS})", for_numpy=numpy_least_gaps
    ),
    "best_pair": Workload("nearest", market, BEST_PAIR, for_numpy=numpy_best_pair),
}


def moved(name: str, x: str, y: str) -> str:
    return f"(SELECT id, w, {x} AS x, {y} AS y FROM {name}) AS {name}"


SHAPES = {
    "The five nearest in the plane": nearest(PLANE, 5),
    "… of points that are all equal": nearest(PLANE, 5, s=moved("s", "floor(x / 1e9 + 1.5)", "floor(y / 1e9 + 2.5)")),
    "… of points on a line": nearest(PLANE, 5, s=moved("s", "x", "x / 3")),
    "… with the probes on that line too": nearest(PLANE, 5, moved("r", "x", "x / 3"), moved("s", "x", "x / 3")),
    "… for probes far from all points": nearest(PLANE, 5, r=moved("r", "x + 5000", "y")),
    "… other than the point itself": nearest(PLANE, 5, s="r AS s", on="r.id <> s.id"),
    "The nearest by Manhattan distance": nearest("abs(r.x - s.x) + abs(r.y - s.y)"),
    "… by the haversine formula": nearest(HAVERSINE),
    "… by the law of cosines": nearest(COSINES),
    "… by `haversine()`": nearest("haversine(r.y, r.x, s.y, s.x)"),
    "The ten closest pairs": f"SELECT {PLANE} AS d FROM r, s ORDER BY d LIMIT 10",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefap", required=True)
    binary, times = parser.parse_args().prefap, []
    for scale in (0.2, 2):
        with tempfile.TemporaryDirectory() as folder:
            setup = ""
            for name, rows in TOWNS(np.random.default_rng(1), scale).items():
                pq.write_table(rows, f"{folder}/{name}.parquet")
                setup += f"CREATE TABLE {name} AS SELECT * FROM '{folder}/{name}.parquet';"
            runs = run_script(binary, setup, [*SHAPES.values()] * 3)
            times.append(np.reshape([seconds for seconds, _ in runs], (3, -1)).min(axis=0))
    print("| For each row | 100k × 100k | 1M × 1M | Ratio |\n|---|---|---|---|")
    for shape, small, large in zip(SHAPES, *times, strict=True):
        print(f"| {shape} | {small:.3f} | {large:.3f} | {large / small:.1f}x |")


if __name__ == "__main__":
    main()
