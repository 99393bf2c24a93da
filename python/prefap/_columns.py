"""Checks the columns that a join names, and spells them in SQL."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from . import _native

Clause: TypeAlias = tuple[str, str, str]
Condition: TypeAlias = Sequence[Clause] | Clause
"""Comparisons that all have to hold. Each is a left column, an operator and a right column."""

OPERATORS = {"==": "=", "=": "=", "!=": "<>", "<": "<", "<=": "<=", ">": ">", ">=": ">="}


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def names_of(table: _native.Query) -> list[str]:
    return [name for name, _, _ in table.columns()]


def check_choice(argument: str, value: object, allowed: Iterable[str]) -> None:
    if value not in list(allowed):
        raise ValueError(f"{argument} must be one of {', '.join(map(repr, allowed))}, not {value!r}")


def check_distinct(names: Iterable[str], remedy: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"the result would have two columns {name!r}; choose another {remedy}")


def type_and_kind(table: _native.Query, side: str, name: str) -> tuple[str, str]:
    """A column's Arrow type, and its kind: a group of comparable types, such as "number" or "text"."""
    for column, data_type, kind in table.columns():
        if column == name:
            return data_type, kind
    raise ValueError(f"the {side} table has no column {name!r}; it has {', '.join(map(repr, names_of(table)))}")


def check_comparable(left: _native.Query, left_name: str, right: _native.Query, right_name: str) -> None:
    """Raises a TypeError unless the columns are of the same kind.

    SQL would convert text to compare it with a number, and take a time without a zone for one with it.
    """
    left_type, left_kind = type_and_kind(left, "left", left_name)
    right_type, right_kind = type_and_kind(right, "right", right_name)
    if left_kind != right_kind and "null" not in (left_kind, right_kind):
        raise TypeError(
            f"cannot compare left column {left_name!r} ({left_type}) with right column {right_name!r} ({right_type})"
        )


def clauses_of(on: Condition, left: _native.Query, right: _native.Query) -> list[Clause]:
    """Checks a condition against the tables, and returns its comparisons with SQL's operators."""
    written: Sequence[object] = [on] if not on or isinstance(on[0], str) else on
    clauses = []
    for clause in written:
        if not isinstance(clause, (tuple, list)) or len(clause) != 3:
            raise ValueError(f"a condition is a left column, an operator and a right column, not {clause!r}")
        left_name, operator, right_name = clause
        check_choice("the operator", operator, OPERATORS)
        check_comparable(left, left_name, right, right_name)
        clauses.append((left_name, OPERATORS[operator], right_name))
    return clauses


def spelled(clauses: list[Clause]) -> str:
    """The condition in SQL, over the tables l and r."""
    return " AND ".join(f"l.{quoted(left)} {operator} r.{quoted(right)}" for left, operator, right in clauses)
