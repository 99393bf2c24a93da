"""The joins, against Polars and pandas on seeded frames."""

from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import prefap

BAND = [("t", ">=", "lo"), ("t", "<", "hi")]


def frames(seed, rows=(300, 120), nulls=True):
    rng = np.random.default_rng(seed)

    def keys(count, scale=1):
        values = pl.Series(rng.integers(0, 200, count) * scale)
        return values.scatter(np.flatnonzero(rng.random(count) < 0.05), None) if nulls else values

    def common(count):
        return {"id": np.arange(count), "sym": pl.Series(rng.choice(["a", "b", "c"], count), dtype=pl.String)}

    left = pl.DataFrame(common(rows[0]) | {"t": keys(rows[0])})
    right = pl.DataFrame(common(rows[1]) | {"lo": keys(rows[1])})
    return left, right.with_columns(hi=pl.col("lo") + pl.Series(rng.integers(0, 6, rows[1])))


def matches(left, right, keyed):
    same = [pl.col("sym") == pl.col("sym_right")] if keyed else []
    return left.join_where(right, pl.col("t") >= pl.col("lo"), pl.col("t") < pl.col("hi"), *same)


@pytest.mark.parametrize("how", ["inner", "left", "right", "full", "semi", "anti"])
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("rows", [(300, 120), (70_000, 40), (0, 5), (5, 0)])
def test_join_equals_join_where(how, keyed, rows):
    left, right = frames(sum(rows), rows)
    on = BAND + [("sym", "==", "sym")] * keyed
    inner = matches(left, right, keyed)
    lone_left = left.join(inner, on="id", how="anti")
    lone_right = right.rename({"id": "id_right", "sym": "sym_right"}).join(inner, on="id_right", how="anti")
    parts = {
        "inner": [inner],
        "left": [inner, lone_left],
        "right": [inner, lone_right],
        "full": [inner, lone_left, lone_right],
        "semi": [left.join(inner, on="id", how="semi")],
        "anti": [lone_left],
    }
    expected = pl.concat(parts[how], how="diagonal")
    assert_frame_equal(prefap.join(left, right, on, how=how).to_polars(), expected, check_row_order=False)
    if how not in ("semi", "anti"):
        numbers = expected.select(left="id", right="id_right")
        assert_frame_equal(prefap.pairs(left, right, on, how=how).to_polars(), numbers, check_row_order=False)


@pytest.mark.parametrize("rows", [(300, 120), (150_000, 40), (0, 5), (5, 0)])
def test_match_counts_keep_the_left_order(rows):
    left, right = frames(1, rows)
    counts = np.bincount(matches(left, right, True)["id"], minlength=rows[0])
    found = prefap.match_counts(left, right, [*BAND, ("sym", "==", "sym")], name="n").to_polars()
    assert_frame_equal(found, left.with_columns(n=counts))


@pytest.mark.parametrize("direction", ["backward", "forward", "nearest"])
@pytest.mark.parametrize("by", [None, "sym"])
@pytest.mark.parametrize(("tolerance", "exact"), [(None, True), (2, True), (3, False)])
def test_join_asof_equals_merge_asof(direction, by, tolerance, exact):
    left, right = (frame.to_pandas() for frame in frames(2, nulls=False))
    options = {"left_on": "t", "right_on": "lo", "by": by, "direction": direction}
    options |= {"tolerance": tolerance, "allow_exact_matches": exact}
    expected = pd.merge_asof(left.sort_values("t"), right.sort_values("lo", kind="stable"), **options)
    expected = expected.sort_values("id_x", ignore_index=True)
    pd.testing.assert_frame_equal(prefap.join_asof(left, right, **options).to_pandas(), expected)


@pytest.mark.filterwarnings("ignore:Sortedness")
@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_join_asof_equals_that_of_polars(direction):
    left, right = frames(3, (150_000, 500), nulls=False)
    left = left.with_columns(pl.col("t").cast(pl.Datetime("ms")))
    right = right.select("id", "sym", t=pl.col("lo").cast(pl.Datetime("ms")))
    options = {"on": "t", "by": "sym", "tolerance": timedelta(milliseconds=1)}
    expected = left.sort("t").join_asof(right.sort("t", maintain_order=True), strategy=direction, **options)
    found = prefap.join_asof(left, right, direction=direction, suffixes=(None, "_right"), **options)
    assert_frame_equal(found.to_polars(), expected.sort("id"))


def test_join_asof_can_go_by_an_index():
    left, right = pd.DataFrame({"a": [1, 2]}, index=[9, 4]), pd.DataFrame({"b": [7, 8]}, index=[5, 1])
    found = prefap.join_asof(left, right, left_index=True, right_index=True).to_arrow().to_pydict()
    assert found == {"index": [9, 4], "a": [1, 2], "b": [7, 8]}


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda a, b: prefap.join(a, b, [("x", "<", "lo")]), ValueError, "left table has no column 'x'"),
        (lambda a, b: prefap.join(a, b, [("t", "<", "sym")]), TypeError, r"'t' \(Int64\) with right column 'sym'"),
        (lambda a, b: prefap.join(a, b, [("t", "=>", "lo")]), ValueError, "operator must be one of"),
        (lambda a, b: prefap.join(a, b, []), ValueError, "a condition is"),
        (lambda a, b: prefap.join(a, b, BAND, how="outer"), ValueError, "how must be one of"),
        (lambda a, b: prefap.join(a, b, BAND, suffix=""), ValueError, "two columns 'id'"),
        (lambda a, b: prefap.join(a, {"lo": [1]}, BAND), TypeError, "dict is neither"),
        (lambda a, b: prefap.join(a, b["lo"], BAND), TypeError, "as a table"),
        (lambda a, b: prefap.join(a, "absent.csv", BAND), prefap.Error, "absent.csv' not found"),
        (lambda a, b: prefap.join_asof(a, b), ValueError, "needs one key"),
        (lambda a, b: prefap.join_asof(a, b, on="id", tolerance=timedelta(1)), TypeError, "tolerance"),
        (lambda a, b: prefap.match_counts(a, b, ("id", "==", "id")), prefap.Error, "at least one of <"),
        (lambda a, b: prefap.sql("SELECT x FROM a", a=a), prefap.Error, "No field named x"),
    ],
)
def test_errors_name_their_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call(*frames(4))
