"""Generated subqueries, with DuckDB as the oracle.

`PREFAP_TEST_CASES=40` runs forty times as many, which is 20,000 queries.
"""

import os
import random
from collections import Counter

import duckdb
import pytest
from subquery_generator import Generator, random_tables

import prefap

DATABASES = 10 * int(os.environ.get("PREFAP_TEST_CASES", "1"))
QUERIES = 50


def rows(table):
    """As a multiset. A map comes as a list, which cannot be counted."""
    columns = ([str(value) if isinstance(value, list) else value for value in own.to_pylist()] for own in table.columns)
    return Counter(zip(*columns))


def oracle_with(tables):
    oracle = duckdb.connect(config={"threads": 1})
    for name, table in tables.items():
        oracle.from_arrow(table).create(name)
    return oracle


def answer(session, sql):
    """DataFusion refuses to aggregate a CASE if its planners disagree on its nullability, subquery or not."""
    try:
        return session.sql(sql).to_arrow()
    except prefap.Error as error:
        if "CASE" not in sql or "(physical) true vs (logical) false" not in str(error):
            raise
    session.sql("SET datafusion.execution.skip_physical_aggregate_schema_check = true")
    table = session.sql(sql).to_arrow()
    session.sql("SET datafusion.execution.skip_physical_aggregate_schema_check = false")
    return table


def test_a_case_that_datafusion_refuses_to_aggregate_runs_without_its_check():
    session = prefap.Session(settings={"prefap.enabled": False})
    session.sql("CREATE TABLE t (a INT, b BIGINT NOT NULL) AS VALUES (1, 2), (NULL, 3)")
    sql = "SELECT DISTINCT v FROM (SELECT CASE WHEN a BETWEEN b - 2 AND b THEN a ELSE 0 END AS v FROM t)"
    with pytest.raises(prefap.Error, match="field nullability"):
        session.sql(sql).to_arrow()
    assert rows(answer(session, sql)) == Counter([(0,), (1,)])


@pytest.mark.parametrize("seed", range(DATABASES))
def test_subqueries_agree_with_duckdb(seed):
    rng = random.Random(seed)
    tables = random_tables(rng)
    settings = {"target_partitions": rng.choice([1, 2, 3]), "batch_size": rng.choice([7, 8192, 8192])}
    session = prefap.Session(settings={f"datafusion.execution.{name}": value for name, value in settings.items()})
    for name, table in tables.items():
        session.register(name, table)

    oracle, compared = oracle_with(tables), 0
    while compared < QUERIES:
        sql = Generator(rng).query()
        try:
            expected = rows(oracle.sql(sql).to_arrow_table())
        except (duckdb.InternalException, duckdb.SerializationException, duckdb.InvalidInputException):
            # DuckDB fails on about one query in 500, and its database may be unusable after that.
            oracle = oracle_with(tables)
            continue
        assert rows(answer(session, sql)) == expected, sql
        compared += 1
