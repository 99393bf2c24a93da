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
        assert rows(session.sql(sql).to_arrow()) == expected, sql
        compared += 1
