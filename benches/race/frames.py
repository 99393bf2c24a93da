#!/usr/bin/env python3
"""Times the Python package from Polars frame to Polars frame, with all columns, in seconds.

./frames.py                      beside Polars' join_where
./frames.py --peer polars-bio    in an environment that has polars-bio and the wheel
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import polars as pl
from workloads import WORKLOADS

import prefap

OVERLAP = [("lo", "<=", "hi"), ("hi", ">=", "lo")]


def frames(workload: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    tables = WORKLOADS[workload].tables(np.random.default_rng(1), 1)
    return pl.DataFrame(tables["r"]), pl.DataFrame(tables["s"])


def best(run: Callable[[], int]) -> tuple[float, int]:
    """The least time of four runs, and the answer."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - start)
    return min(times), answer


def report(name: str, peer: Callable[[], int], ours: Callable[[], int]) -> None:
    (theirs, expected), (own, answer) = best(peer), best(ours)
    assert answer == expected, (name, answer, expected)
    print(f"| `{name}` | {answer:,} | {theirs:.3f} | {own:.3f} | {theirs / own:.1f}x |", flush=True)


def against_join_where(name: str, on: list[tuple[str, str, str]], *predicates: pl.Expr) -> None:
    left, right = frames(name)
    if name == "band":
        left = left.with_columns(lo=pl.col("k") - 500, hi=pl.col("k") + 500)
    report(
        name,
        lambda: left.join_where(right, *predicates).height,
        lambda: prefap.join(left, right, on).to_polars().height,
    )


def against_polars() -> None:
    k, lo, hi, other = pl.col("k"), pl.col("lo"), pl.col("hi"), pl.col("k_right")
    against_join_where("band", [("lo", "<=", "k"), ("hi", ">=", "k")], lo <= other, hi >= other)
    against_join_where("lookup", [("k", ">=", "lo"), ("k", "<", "hi")], k >= lo, k < hi)
    against_join_where("overlap", OVERLAP, lo <= pl.col("hi_right"), hi >= pl.col("lo_right"))


def against_polars_bio() -> None:
    import polars_bio

    left, right = (frame.with_columns(g=pl.format("chr{}", "g")) for frame in frames("overlap_keyed"))
    on, columns = [("g", "==", "g"), *OVERLAP], ["g", "lo", "hi"]
    options = {"cols1": columns, "cols2": columns, "output_type": "polars.DataFrame"}
    for frame in (left, right):
        # Closed intervals.
        frame.config_meta.set(coordinate_system_zero_based=False)  # type: ignore[attr-defined]
    report(
        "overlap",
        lambda: int(polars_bio.overlap(left, right, **options).height),
        lambda: prefap.join(left, right, on).to_polars().height,
    )
    report(
        "count_overlaps",
        lambda: int(polars_bio.count_overlaps(left, right, **options)["count"].sum()),
        lambda: int(prefap.match_counts(left, right, on).to_polars()["matches"].sum()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", choices=["polars", "polars-bio"], default="polars")
    peer = parser.parse_args().peer
    print("| Workload | Pairs | Peer | Prefap | Lead |\n|---|---|---|---|---|")
    {"polars": against_polars, "polars-bio": against_polars_bio}[peer]()
