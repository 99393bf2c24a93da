"""Joins on data that is sorted, textual, small or uneven."""

import numpy as np
import pyarrow as pa
from workloads import IN_RANGE, OVERLAP, PAIRS, WORKLOADS, Workload, table

Rng = np.random.Generator
Tables = dict[str, pa.Table]


def events_in_slots(rng: Rng, scale: float) -> Tables:
    """Both tables are in the order of time, as logs are."""
    events, slots = int(10_000_000 * scale), int(100_000 * scale)
    start, minute = np.datetime64("2024-01-01", "us"), np.timedelta64(60_000_000, "us")
    opens = start + np.arange(slots) * minute
    happens = start + rng.integers(slots * 60_000_000, size=events).astype("timedelta64[us]")
    return {"r": table(rng, k=happens).sort_by("k"), "s": table(rng, lo=opens, hi=opens + minute).sort_by("lo")}


def addresses_in_ranges(rng: Rng, scale: float) -> Tables:
    """IPv6 addresses as 32 hex digits, of which all have the first eight in common."""

    def spelled(networks: np.typing.NDArray[np.int64]) -> list[str]:
        hosts = rng.integers(2**48, size=len(networks))
        return [f"20010db8{network:012x}{host:012x}" for network, host in zip(networks.tolist(), hosts.tolist())]

    edges = np.unique(rng.integers(2**48, size=int(1_000_000 * scale) + 1))
    ends = edges[:-1] + np.diff(edges) * 4 // 5
    return {
        "r": table(rng, k=spelled(rng.integers(2**48, size=int(2_000_000 * scale)))),
        "s": table(rng, lo=spelled(edges[:-1]), hi=spelled(ends)),
    }


def pages_in_ranges(rng: Rng, scale: float) -> Tables:
    """The URLs of 50 sites, each of which has a long prefix of its own."""

    def spelled(pages: np.typing.NDArray[np.int64]) -> list[str]:
        return [f"https://site{page // 10**9:02}.example.org/articles/{page % 10**9:09}" for page in pages.tolist()]

    edges = np.unique(rng.integers(50 * 10**9, size=int(500_000 * scale) + 1))
    return {
        "r": table(rng, k=spelled(rng.integers(50 * 10**9, size=int(1_000_000 * scale)))),
        "s": table(rng, lo=spelled(edges[:-1]), hi=spelled(edges[1:])),
    }


def meetings(rng: Rng, scale: float) -> Tables:
    """Short spans of time, each with a wide span of some second value."""
    count, tables = int(100_000 * scale), {}
    for name in "rs":
        lo, low = rng.integers(count * 1000, size=count), rng.integers(1000, size=count)
        hi, high = lo + rng.integers(4000, size=count), low + rng.integers(800, size=count)
        tables[name] = table(rng, lo=lo, hi=hi, low=low, high=high)
    return tables


def bursts(rng: Rng, scale: float) -> Tables:
    """The keys crowd around 200 centres that lie far apart."""
    count, centres = int(2_000_000 * scale), rng.integers(2**50, size=200)
    near = (rng.choice(centres, count) + rng.normal(0, count / 5, count).astype(np.int64) for _ in "rs")
    return {name: table(rng, k=k) for name, k in zip("rs", near)}


def ranges_with_giants(rng: Rng, scale: float) -> Tables:
    """Five of the ranges each cover a fifth of all values."""
    points, ranges = int(3_000_000 * scale), int(500_000 * scale)
    lo, length = rng.integers(2**40, size=ranges), rng.integers(2**41 // ranges, size=ranges)
    length[:5] = 2**40 // 5
    return {"r": table(rng, k=rng.integers(2**40, size=points)), "s": table(rng, lo=lo, hi=lo + length)}


def rooms(rng: Rng, scale: float) -> Tables:
    """Bookings of 5,000 rooms."""
    count, tables = int(1_000_000 * scale), {}
    for name in "rs":
        lo = rng.integers(1_000_000, size=count)
        tables[name] = table(rng, g=rng.integers(5000, size=count), lo=lo, hi=lo + rng.integers(20_000, size=count))
    return tables


def orders(rng: Rng, scale: float) -> Tables:
    """Ten years of orders by 200 customers, as both sides."""
    count = int(400_000 * scale)
    day = np.datetime64("2015-01-01") + rng.integers(3650, size=count).astype("timedelta64[D]")
    return dict.fromkeys("rs", table(rng, g=rng.integers(200, size=count), day=day))


def trailing(within: str) -> str:
    totals = f"SELECT r.id, sum(s.w) AS total FROM r JOIN s ON r.g = s.g AND {within} GROUP BY r.id"
    return f"SELECT count(*) AS n, sum(total & 1023) AS checksum FROM ({totals}) AS totals"


KINDS = {
    "sorted_slots": Workload("kinds", events_in_slots, PAIRS + IN_RANGE),
    "hex_ranges": Workload("kinds", addresses_in_ranges, PAIRS + "r.k >= s.lo AND r.k <= s.hi"),
    "url_ranges": Workload("kinds", pages_in_ranges, PAIRS + IN_RANGE),
    "small_join": Workload("kinds", meetings, f"{PAIRS}{OVERLAP} AND r.low <= s.high AND s.low <= r.high"),
    "clustered": Workload("kinds", bursts, WORKLOADS["band"].sql),
    "giants": Workload("kinds", ranges_with_giants, PAIRS + IN_RANGE),
    "many_groups": Workload("kinds", rooms, f"{PAIRS}r.g = s.g AND {OVERLAP}"),
    "trailing_year": Workload(
        "kinds",
        orders,
        trailing("r.day - s.day BETWEEN 0 AND 365"),
        for_peers=trailing("s.day <= r.day AND s.day >= r.day - INTERVAL '365 days'"),
    ),
}
