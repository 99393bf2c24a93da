"""What goes in, and what comes out."""

from datetime import datetime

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
