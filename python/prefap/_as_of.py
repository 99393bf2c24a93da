"""Turns the arguments of pandas' `merge_asof` into those of the native join."""

import numbers
from collections.abc import Sequence
from datetime import timedelta
from typing import TypeAlias

from ._columns import check_distinct

Names: TypeAlias = str | Sequence[str] | None


def key_pairs(argument: str, both: Names, left: Names, right: Names) -> list[tuple[str, str]]:
    if both is not None:
        if left is not None or right is not None:
            raise ValueError(f"give either {argument}, or left_{argument} and right_{argument}")
        left = right = both
    left_names, right_names = ([names] if isinstance(names, str) else list(names or ()) for names in (left, right))
    if len(left_names) != len(right_names):
        raise ValueError(f"left_{argument} and right_{argument} must name as many columns as each other")
    return list(zip(left_names, right_names))


def distance(tolerance: float | timedelta | None) -> float | tuple[int, int] | None:
    """A time is given in seconds and nanoseconds."""
    if isinstance(tolerance, timedelta):
        if tolerance < timedelta(0):
            raise ValueError(f"tolerance must not be negative, and is {tolerance}")
        # pandas' Timedelta also has nanoseconds.
        nanoseconds = tolerance.microseconds * 1000 + getattr(tolerance, "nanoseconds", 0)
        return tolerance.days * 86_400 + tolerance.seconds, nanoseconds
    if tolerance is not None and not isinstance(tolerance, numbers.Real):
        raise TypeError(f"tolerance must be a number or a timedelta, not {type(tolerance).__name__}")
    return tolerance


def output_columns(
    left: list[str], right: list[str], keys: list[tuple[str, str]], suffixes: tuple[str | None, str | None]
) -> list[tuple[int, str]]:
    """Each column's position among all, and its name. A key that has one name on both sides appears once."""
    kept = [(position, name) for position, name in enumerate(right, len(left)) if (name, name) not in keys]
    shared = set(left) & {name for _, name in kept}
    columns = [
        (position, name + (suffix or "") if name in shared else name)
        for side, suffix in zip((list(enumerate(left)), kept), suffixes, strict=True)
        for position, name in side
    ]
    check_distinct((name for _, name in columns), "suffix")
    return columns
