"""The session, and the queries that it plans."""

import os
import re
import sys
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias, cast

from . import _as_of, _native
from ._as_of import Names
from ._columns import (
    Clause,
    Condition,
    check_choice,
    check_comparable,
    check_distinct,
    clauses_of,
    literal,
    names_of,
    quoted,
    spelled,
    type_and_kind,
)
from ._result import Result


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Table: TypeAlias = ArrowStream | str | os.PathLike[str]
"""A frame of pandas, Polars, PyArrow, DuckDB or DataFusion, a `Result`, or the path of a file."""

JOINS = {"inner": "INNER", "left": "LEFT", "right": "RIGHT", "full": "FULL", "semi": "LEFT SEMI", "anti": "LEFT ANTI"}
UNITS = "KMGT"


class Session:
    """Holds tables and settings. It can be used from several threads."""

    def __init__(
        self,
        *,
        threads: int | None = None,
        memory_limit: int | str | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        """Makes a session without tables.

        Args:
            threads: The most that work on one query; by default, one for each core.
            memory_limit: Bytes, or a size such as "2G". `sql` and `join` spill to disk beyond it.
            settings: As for `set`.
        """
        if threads is not None and threads < 1:
            raise ValueError(f"threads must be at least 1, not {threads}")
        self._session = _native.Session(threads, None if memory_limit is None else _bytes(memory_limit))
        self._spellings: dict[str, frozenset[str]] = {}
        for name, value in (settings or {}).items():
            self.set(name, value)

    def set(self, name: str, value: object) -> None:
        """Changes a setting of Prefap or DataFusion, such as "prefap.enabled", for later queries."""
        if not re.fullmatch(r"\w+(\.\w+)+", name):
            raise ValueError(f"{name!r} is not the name of a setting, such as 'prefap.enabled'")
        self._session.sql(f"SET {name} = {literal(str(value).lower() if isinstance(value, bool) else str(value))}", {})

    def register(self, name: str, table: Table) -> None:
        """Gives a table a name for later calls of `sql`, in place of any that had it, in capitals or not."""
        self._assign(name, self._query(table))

    def unregister(self, name: str) -> None:
        """Forgets a table."""
        if not self._assign(name, None):
            raise ValueError(f"the session has no table {name!r}")

    def _assign(self, name: str, query: _native.Query | None) -> bool:
        """Sets or removes a table under each spelling of its name. Returns whether the name had one."""
        # SQL takes a name without quotes in lower case.
        spellings = self._spellings.pop(name.lower(), frozenset()) | {name, name.lower()}
        if query is not None:
            self._spellings[name.lower()] = spellings
        had_tables = [self._session.register(spelling, query) for spelling in spellings]
        return any(had_tables)

    def sql(self, query: str, /, **tables: Table) -> Result:
        """Plans one statement of DataFusion's SQL, over the session's tables and those given by name.

        A statement that creates or writes something runs at once.
        """
        queries = dict(zip(tables, self._queries(*tables.values())))
        lowered = {name.lower(): table for name, table in queries.items()}
        for name, table in queries.items():
            if lowered[name.lower()] is not table:
                raise ValueError(f"two tables have the name {name.lower()!r}, as SQL does not tell capitals apart")
        return Result(self._session.sql(query, lowered | queries))

    def join(
        self,
        left: Table,
        right: Table,
        on: Condition,
        *,
        how: Literal["inner", "left", "right", "full", "semi", "anti"] = "inner",
        suffix: str = "_right",
    ) -> Result:
        """Joins two tables. The rows come in no particular order, and a null matches nothing.

        Args:
            on: Such as `[("t", ">=", "lo"), ("t", "<", "hi")]`. The operators are ==, !=, <, <=, > and >=.
            how: "semi" and "anti" give the left rows that have a match, or none. The others give all columns of both.
            suffix: Added to each right column whose name the left table has too.
        """
        check_choice("how", how, JOINS)
        tables = dict(zip("lr", self._queries(left, right)))
        clauses = clauses_of(on, tables["l"], tables["r"])
        left_names = names_of(tables["l"])
        right_names = [] if how in ("semi", "anti") else names_of(tables["r"])
        columns = [("l", name, name) for name in left_names]
        columns += [("r", name, name + suffix if name in left_names else name) for name in right_names]
        check_distinct((alias for _, _, alias in columns), "suffix")
        selected = ", ".join(f"{table}.{quoted(name)} AS {quoted(alias)}" for table, name, alias in columns)
        return Result(self._session.sql(f"SELECT {selected} FROM l {JOINS[how]} JOIN r ON {spelled(clauses)}", tables))

    def join_asof(
        self,
        left: Table,
        right: Table,
        on: str | None = None,
        left_on: str | None = None,
        right_on: str | None = None,
        left_index: bool = False,
        right_index: bool = False,
        by: Names = None,
        left_by: Names = None,
        right_by: Names = None,
        suffixes: tuple[str | None, str | None] = ("_x", "_y"),
        tolerance: float | timedelta | None = None,
        allow_exact_matches: bool = True,
        direction: Literal["backward", "forward", "nearest"] = "backward",
    ) -> Result:
        """Gives each left row its closest right row, as `pandas.merge_asof` does and with its arguments.

        Neither table has to be sorted, and the result is in the order of the left one. A null matches nothing.
        With `left_index` or `right_index`, the index of that pandas frame becomes its first column.
        """
        check_choice("direction", direction, ("backward", "forward", "nearest"))
        if left_index:
            left, left_on = _with_index(left, "left", left_on)
        if right_index:
            right, right_on = _with_index(right, "right", right_on)
        keys = _as_of.key_pairs("on", on, left_on, right_on)
        if len(keys) != 1:
            raise ValueError("an as-of join needs one key: give on, or left_on and right_on")
        groups = _as_of.key_pairs("by", by, left_by, right_by)
        left_query, right_query = self._queries(left, right)
        for left_name, right_name in keys + groups:
            check_comparable(left_query, left_name, right_query, right_name)
        columns = _as_of.output_columns(names_of(left_query), names_of(right_query), keys + groups, suffixes)
        clauses = [(keys[0][0], ">=", keys[0][1]), *((left_name, "=", right_name) for left_name, right_name in groups)]
        left_query, right_query = self._prepared(left_query, right_query, clauses)
        limit = _as_of.distance(tolerance, *type_and_kind(left_query, "left", keys[0][0]))
        query = self._session.as_of(
            left_query, right_query, keys[0], groups, direction, allow_exact_matches, limit, columns
        )
        return Result(query)

    def match_counts(self, left: Table, right: Table, on: Condition, *, name: str = "matches") -> Result:
        """The left table in its order, with a last column that counts each row's matches. No pairs are produced.

        `on` is as for `join`, with at least one inequality and without !=.
        """
        left_query, right_query = self._queries(left, right)
        check_distinct([*names_of(left_query), name], "name")
        clauses = clauses_of(on, left_query, right_query)
        left_query, right_query = self._prepared(left_query, right_query, clauses)
        return Result(self._session.match_counts(left_query, right_query, clauses, name))

    def pairs(
        self, left: Table, right: Table, on: Condition, *, how: Literal["inner", "left", "right", "full"] = "inner"
    ) -> Result:
        """The row numbers of each match, from 0, in the columns `left` and `right`; null for an unmatched row.

        `on` is as for `match_counts`.
        """
        check_choice("how", how, ("inner", "left", "right", "full"))
        left_query, right_query = self._queries(left, right)
        clauses = clauses_of(on, left_query, right_query)
        left_query, right_query = self._prepared(left_query, right_query, clauses)
        return Result(self._session.pairs(left_query, right_query, clauses, how))

    def _prepared(self, left: _native.Query, right: _native.Query, clauses: list[Clause]) -> list[_native.Query]:
        """Prepares the tables for a join by the Arrow API, which has none of SQL's coercion and checks.

        A key of type Null, as in an empty frame, is cast to the type of the column that it is compared with.
        """
        tables = [left, right]
        for clause in clauses:
            types = [type_and_kind(table, "", name)[0] for table, name in zip(tables, clause[::2])]
            known = literal(next((name for name in types if name != "Null" and not name.startswith("Period")), "Int64"))
            for side, name in enumerate(map(quoted, clause[::2])):
                if types[side] == "Null":
                    typed = f"SELECT * REPLACE (arrow_cast({name}, {known}) AS {name}) FROM t"
                    tables[side] = self._session.sql(typed, {"t": tables[side]})
        # This query is only planned, which rejects an inequality on a file's text column that is mostly numbers.
        if texts := [clause for clause in clauses if type_and_kind(tables[0], "", clause[0])[1] == "text"]:
            self._session.sql(f"SELECT 1 FROM l JOIN r ON {spelled(texts)}", dict(zip("lr", tables)))
        return tables

    def _queries(self, *tables: Table) -> list[_native.Query]:
        """Imports each distinct table once, since a stream that is given twice may be readable only once."""
        distinct = {id(table): table for table in tables}
        queries = {key: self._query(table) for key, table in distinct.items()}
        return [queries[id(table)] for table in tables]

    def _query(self, table: Table) -> _native.Query:
        if isinstance(table, Result):
            return table._query
        if isinstance(table, (str, os.PathLike)):
            path = os.fspath(table)
            path = path if "://" in path else os.path.abspath(os.path.expanduser(path))
            return self._session.sql(f"SELECT * FROM {literal(path)}", {})
        if not hasattr(table, "__arrow_c_stream__"):
            raise TypeError(
                f"a table needs __arrow_c_stream__ or must be a path, and {type(table).__name__} is neither"
            )
        levels = 0
        if (frame := _pandas_frame(table)) is not None:
            levels = frame.index.nlevels
            # PyArrow leaves out an index of evenly spaced numbers, even one with a name.
            if type(frame.index).__name__ == "RangeIndex" and frame.index.name is not None:
                table = frame.set_axis(sys.modules["pandas"].Index(frame.index.to_numpy(), name=frame.index.name))
        # PyArrow makes columns of these names from the levels of an index that have none.
        dropped = [f"__index_level_{level}__" for level in range(levels)]
        # Called from native code, a library that reads a result here would upset that code's account of the GIL.
        stream = cast(ArrowStream, table).__arrow_c_stream__()
        return self._session.table(stream, type(table).__name__, dropped)


def _pandas_frame(table: object) -> Any:
    pandas = sys.modules.get("pandas")
    return table if pandas and isinstance(table, pandas.DataFrame) else None


def _with_index(table: Table, side: str, key: str | None) -> tuple[Table, str]:
    frame = _pandas_frame(table)
    if frame is None or frame.index.nlevels != 1 or key is not None:
        raise ValueError(f"{side}_index needs a pandas frame whose index has one level, and no {side}_on")
    frame = frame.reset_index()
    return frame, str(frame.columns[0])


def _bytes(size: int | str) -> int:
    parts = re.fullmatch(rf"(\d+(?:\.\d+)?) ?([{UNITS}]?)(?:I?B)?", str(size).strip().upper())
    if not parts or float(parts[1]) == 0:
        raise ValueError(f"memory_limit must be a number of bytes or a size such as '2G', not {size!r}")
    return int(float(parts[1]) * 1024 ** (UNITS.index(parts[2]) + 1 if parts[2] else 0))
