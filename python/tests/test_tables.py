"""What goes in, and what comes out."""

from datetime import date, datetime

import datafusion
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import prefap

POINTS = pa.table({"t": [1, 5, 9]})
RANGES = pa.table({"lo": [0, 4], "hi": [2, 6], "name": ["a", "b"]})
WITHIN = [("t", ">=", "lo"), ("t", "<", "hi")]


def column(result, name):
    return sorted(result.to_arrow()[name].to_pylist())


def test_any_library_or_file_is_a_table(tmp_path):
    pl.DataFrame(RANGES).write_parquet(tmp_path / "it's.parquet")
    pl.DataFrame(RANGES).write_csv(tmp_path / "ranges.txt", separator=";")
    sources = [RANGES, RANGES.to_reader(), RANGES.to_pandas(), pl.DataFrame(RANGES), duckdb.from_arrow(RANGES)]
    sources += [tmp_path / "it's.parquet", str(tmp_path / "ranges.txt"), prefap.sql("SELECT * FROM Rs", Rs=RANGES)]
    sources += [datafusion.SessionContext().from_arrow(RANGES)]
    for source in sources:
        assert column(prefap.join(POINTS, source, WITHIN), "name") == ["a", "b"]


def test_buffers_are_shared():
    table = pa.table({"t": np.arange(1000)})
    found = prefap.sql("SELECT t FROM own", own=table).to_arrow()
    assert found["t"].chunk(0).buffers()[1].address == table["t"].chunk(0).buffers()[1].address


@pytest.mark.parametrize("name", ["Price", "a.b", "two words", 'say "hi"', "it's", "select", "x; --", "größe"])
def test_any_name_stays_a_name(name):
    table = pa.table({name: [1, 2]})
    on = (name, "<", name)
    assert prefap.join(table, table, on).to_arrow().to_pylist() == [{name: 1, name + "_right": 2}]
    assert column(prefap.match_counts(table, table, on), "matches") == [0, 1]
    assert column(prefap.join_asof(table, table, on=name), name) == [1, 2]


def test_categoricals_match_by_value():
    left = pd.DataFrame({"g": pd.Categorical(["b", "a"], ["b", "a"]), "t": [5, 5]})
    right = pl.DataFrame({"g": pl.Series(["a", "c", "b"], dtype=pl.Categorical), "t": [1, 2, 3]})
    on = [("g", "==", "g"), ("t", ">", "t")]
    assert sorted(prefap.join(left, right, on).to_polars().select("g", "t_right").rows()) == [("a", 1), ("b", 3)]
    assert prefap.match_counts(left, right, on).to_pandas()["matches"].tolist() == [1, 1]
    found = prefap.join_asof(left, right.with_columns(v="t"), on="t", by="g").to_pandas()
    assert found["v"].tolist() == [3, 1]


def test_timestamps_compare_as_instants_in_the_finer_unit():
    seconds = pa.table({"t": pa.array([10, 11], pa.timestamp("s", "Asia/Tokyo"))})
    millis = pa.table({"t": pa.array([10_500], pa.timestamp("ms", "UTC")), "v": [7]})
    assert prefap.join(seconds, millis, ("t", ">=", "t")).to_arrow().num_rows == 1
    assert prefap.join_asof(seconds, millis, on="t").to_arrow()["v"].to_pylist() == [None, 7]
    with pytest.raises(TypeError, match="Tokyo"):
        prefap.join(seconds, pa.table({"t": [datetime.fromisoformat("2024-01-01")]}), ("t", "<", "t"))


def test_pandas_nan_is_null_and_only_a_named_index_is_kept():
    frame = pd.DataFrame({"v": [1.0, np.nan, 3.0]}, index=[7, 3, 9])
    assert prefap.join(frame, frame, ("v", "<", "v")).to_pandas().to_dict() == {"v": {0: 1.0}, "v_right": {0: 3.0}}
    assert prefap.sql("SELECT * FROM f", f=frame.rename_axis("key")).columns == ["v", "key"]
    floats = pl.DataFrame({"v": [1.0, float("nan")]})
    assert prefap.join(floats, floats, ("v", "<", "v")).to_polars().height == 1


def test_empty_frames_keep_their_columns():
    found = prefap.join(POINTS.slice(0, 0), RANGES, WITHIN)
    assert found.to_polars().schema == {"t": pl.Int64, "lo": pl.Int64, "hi": pl.Int64, "name": pl.String}
    assert list(found) == []
    assert len(prefap.join_asof(POINTS, RANGES.slice(0, 0), left_on="t", right_on="lo").to_pandas()) == 3


def test_a_result_is_lazy_and_can_be_read_in_batches():
    enormous = prefap.sql("SELECT * FROM range(1000000) r JOIN range(1000000) s ON r.value <= s.value")
    assert enormous.columns == ["r.value", "s.value"]
    assert "PrefapJoinExec" in enormous.explain()
    first = next(iter(enormous))
    assert len(first) == first.to_polars().height > 0
    assert pa.RecordBatchReader.from_stream(enormous).read_next_batch().num_rows > 0
    assert repr(enormous).endswith("(The first 10 rows; there are more)")


def test_other_libraries_read_a_result():
    found = prefap.join(POINTS, RANGES, WITHIN)
    assert duckdb.sql("SELECT sum(t) FROM found").fetchall() == [(6,)]
    assert pl.DataFrame(found).height == pa.table(found).num_rows == 2
    with pytest.raises(Exception, match="Divide by zero"):
        pa.table(prefap.sql("SELECT 1 / value FROM range(2)"))


def test_previews():
    result = prefap.sql("SELECT '<b>' AS a, NULL AS long_name")
    assert repr(result) == "a    long_name\n---  ---------\n<b>  null\n(1 row)"
    assert "<td>&lt;b&gt;</td>" in result._repr_html_()


def test_columns_have_the_types_of_their_values():
    union = prefap.sql("SELECT 1 AS x UNION ALL SELECT 2.5")
    assert column(union, "x") == sorted(pl.DataFrame(union)["x"]) == [1.0, 2.5]
    assert column(prefap.match_counts(union, union, ("x", "<", "x")), "matches") == [0, 1]
    halves = prefap.sql("SELECT CASE WHEN t = 1 THEN 0 ELSE t * 0.5 END AS x FROM p", p=POINTS)
    assert column(halves, "x") == [0.0, 2.5, 4.5]
    assert column(prefap.sql("SELECT 1 AS x UNION ALL SELECT '2'"), "x") in ([1, 2], ["1", "2"])


def test_a_table_may_read_a_result_while_it_is_taken_in():
    earlier = prefap.sql("SELECT 1 AS x")
    assert column(prefap.sql("SELECT * FROM a", a=duckdb.sql("SELECT * FROM earlier")), "x") == [1]

    class Relay:
        def __arrow_c_stream__(self, requested_schema=None):
            return pa.table(earlier).__arrow_c_stream__()

    assert column(prefap.sql("SELECT * FROM a", a=Relay()), "x") == [1]


def test_columns_without_a_type():
    odd = pl.DataFrame({"t": [1], "nothing": [None], "no_items": [[]]})
    assert prefap.join(odd, RANGES, WITHIN).to_arrow().to_pylist()[0]["no_items"] == []
    for empty in [pl.DataFrame({"t": []}), pd.DataFrame(columns=["t"])]:
        assert column(prefap.match_counts(POINTS, empty, ("t", "<", "t")), "matches") == [0, 0, 0]
        assert column(prefap.join_asof(POINTS, empty, on="t"), "t") == [1, 5, 9]
        assert list(prefap.pairs(empty, empty, ("t", "<", "t"))) == []


def test_one_stream_can_be_both_sides():
    once = POINTS.to_reader()
    assert prefap.join(once, once, ("t", "<=", "t")).to_arrow().num_rows == 6


def test_chunks_may_have_categories_of_their_own():
    def chunk(prefix):
        return pa.table(pd.DataFrame({"t": range(100), "g": pd.Categorical([f"{prefix}{n}" for n in range(100)])}))

    both = pa.concat_tables([chunk("a"), chunk("b")])
    assert prefap.join(both, both, ("t", "<=", "t")).to_arrow().num_rows == 4 * 5050
    assert column(prefap.match_counts(both, both, [("g", "==", "g"), ("t", "<=", "t")]), "matches") == [1] * 200


def test_an_evenly_spaced_index_with_a_name_is_kept():
    frame = pd.DataFrame({"v": [7, 8]}, index=pd.RangeIndex(1, 3, name="id"))
    assert column(prefap.sql("SELECT * FROM f", f=frame), "id") == [1, 2]


def test_a_files_name_is_no_pattern(tmp_path):
    pl.DataFrame(POINTS).write_parquet(tmp_path / "w1.parquet")
    pl.DataFrame(RANGES).write_parquet(tmp_path / "w[1].parquet")
    assert prefap.sql("SELECT * FROM w", w=tmp_path / "w[1].parquet").columns == RANGES.column_names


def test_a_plan_can_be_printed():
    assert "physical_plan" in repr(prefap.sql("EXPLAIN SELECT * FROM p", p=POINTS))


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="two columns 't'"):
        prefap.sql("SELECT 1", p=pa.table([[1], [2]], names=["t", "t"]))
    for arguments, kind in [
        ({"tolerance": -1}, ValueError),
        ({"tolerance": np.timedelta64(1, "ns")}, TypeError),
        ({"suffixes": ("a",)}, ValueError),
        ({"by": 1}, TypeError),
    ]:
        with pytest.raises(kind, match=next(iter(arguments))):
            prefap.join_asof(POINTS, POINTS, on="t", **arguments)
    times = pa.table({"t": pa.array([0, 5], pa.timestamp("s")), "v": [1, 2]})
    near = prefap.join_asof(times, times.slice(0, 1), on="t", tolerance=np.timedelta64(4, "s"))
    assert near.to_arrow()["v_y"].to_pylist() == [1, None]


def every_join(left, right, own, other):
    """How many left rows have a right one at or before them, by each function."""
    on = (own, ">=", other)
    yield lambda: len(prefap.join(left, right, on, how="semi").to_arrow())
    yield lambda: len(set(column(prefap.pairs(left, right, on), "left")))
    yield lambda: np.count_nonzero(column(prefap.match_counts(left, right, on), "matches"))
    yield lambda: len(prefap.join_asof(left, right, left_on=own, right_on=other).to_arrow()[other].drop_null())


def test_no_join_compares_a_files_numbers_as_text(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(f"{name}\n9\n10\n11\npending\n")
    for join in every_join(tmp_path / "a.csv", tmp_path / "b.csv", "a", "b"):
        with pytest.raises(prefap.Error, match="'pending'"):
            join()


def test_periods_compare_only_with_their_like():
    months = pd.DataFrame({"t": pd.period_range("2024-01", periods=3, freq="M")})
    for join in every_join(months, pd.DataFrame({"lo": pd.PeriodIndex(["2024-02"], freq="M")}), "t", "lo"):
        assert join() == 2
    for other in (pd.PeriodIndex(["2024-02-01"], freq="D"), [649]):
        for join in every_join(months, pd.DataFrame({"lo": other}), "t", "lo"):
            with pytest.raises(TypeError, match="Period"):
                join()


@pytest.mark.parametrize("unit", ["s", "ms", "us"])
def test_the_last_date_compares_with_timestamps(unit):
    ends = pa.table({"end": [date(2024, 1, 1), date(2024, 1, 2), date.max]})
    times = pa.table({"t": pa.array([np.datetime64("2024-01-01T12:00:00", unit)])})
    assert [join() for join in every_join(ends, times, "end", "t")] == [2] * 4
    assert [join() for join in every_join(times, ends, "t", "end")] == [1] * 4
