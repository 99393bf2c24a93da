"""Times and intervals, against DuckDB."""

from datetime import date, timedelta

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import prefap

RANDOM = np.random.default_rng(0)


def events(rows):
    """DuckDB computes in microseconds, so the nanoseconds have no further digits."""
    millis = RANDOM.choice([0, 1, 2, 3, 30, 335], rows) * 86_400_000 + RANDOM.choice([0, 0, 900, 300_900], rows)
    times = np.datetime64("2024-01-01", "ms") + millis
    days = [date.min, date(2024, 1, 2), date(2024, 1, 31), date.max, None]
    lengths = [(1, 0, 0), (0, 30, 0), (0, 3, 0), (0, 0, 72 * 3600 * 10**9), (0, 1, 1000), None]
    return pa.table(
        {
            "id": range(rows),
            "t": pa.array(times.astype("datetime64[ns]"), mask=RANDOM.random(rows) < 0.1),
            "ms": RANDOM.permutation(times),
            "day": [days[own] for own in RANDOM.integers(len(days), size=rows)],
            "tol": pa.array(
                [lengths[own] for own in RANDOM.integers(len(lengths), size=rows)], pa.month_day_nano_interval()
            ),
            "wait": [timedelta(hours=int(own)) for own in RANDOM.choice([0, 24, 72, 720], rows)],
        }
    )


R, S = events(70), events(50)


@pytest.mark.parametrize(
    "condition",
    [
        "r.t > s.t AND r.t - s.t <= INTERVAL '3 days'",
        "r.t - s.ms BETWEEN -s.tol AND INTERVAL '1 month'",
        "greatest(r.t - s.t, s.t - r.t) < r.wait",
        "-(r.t - s.t) IN (INTERVAL '1 day', s.tol)",
        "r.wait = s.tol",
        "s.day - r.t > INTERVAL '1 day'",
        "extract(epoch FROM r.t - s.t) BETWEEN 0 AND 300",
        "date_part('epoch', r.ms - s.ms) = 0.9",
        "r.t >= s.day AND r.t < coalesce(s.t, DATE '9999-12-31')",
        "least(r.t, r.day) < greatest(s.ms, s.day)",
    ],
)
def test_conditions_on_times_agree_with_duckdb(condition):
    query = f"SELECT count(*), sum(r.id * s.id) FROM r JOIN s ON {condition}"
    oracle = duckdb.connect()
    for name, table in (("r", R), ("s", S)):
        in_microseconds = table.schema.set(1, pa.field("t", pa.timestamp("us")))
        oracle.register(name, table.cast(in_microseconds))
    [expected] = oracle.sql(query).fetchall()
    assert expected[0] > 0
    assert tuple(column[0].as_py() for column in prefap.sql(query, r=R, s=S).to_arrow()) == expected


def test_join_compares_the_last_date_with_the_last_nanosecond():
    times = pa.table({"t": pa.array([2**63 - 1], pa.timestamp("ns"))})
    ends = pa.table({"end": [date(2262, 4, 11), date.max]})
    assert prefap.join(times, ends, ("t", "<", "end")).to_arrow()["end"].to_pylist() == [date.max]


def test_a_session_can_ask_for_datafusions_answers():
    query = "SELECT INTERVAL '1 day' = INTERVAL '24 hours' AS same"
    assert prefap.sql(query).to_arrow()["same"].to_pylist() == [True]
    assert prefap.Session(settings={"prefap.sql_times": False}).sql(query).to_arrow()["same"].to_pylist() == [False]
