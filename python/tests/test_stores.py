"""Tables in an S3 bucket, on the server that `.ci/with-s3` starts."""

import os
import uuid

import pyarrow as pa
import pytest

import prefap


@pytest.mark.skipif("PREFAP_TEST_S3" not in os.environ, reason="needs an S3 server; run it with .ci/with-s3")
def test_a_bucket_is_written_and_read_with_the_environments_keys(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_ENDPOINT_URL", os.environ["PREFAP_TEST_S3"])
    monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test-access-key")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test-secret-key")
    url = f"s3://tests/{uuid.uuid4()}/"
    rows = "SELECT value AS t, value % 2 AS k FROM range(4)"
    pa.table(prefap.sql(f"COPY ({rows}) TO '{url}' STORED AS PARQUET PARTITIONED BY (k)"))
    cuts = pa.table({"cut": [1]})
    found = prefap.sql("SELECT t, k FROM events JOIN cuts ON t > cut ORDER BY t", events=url, cuts=cuts)
    assert pa.table(found).to_pydict() == {"t": [2, 3], "k": [0, 1]}
