"""Turns the arguments of pandas' `merge_asof` into those of the native join."""

from collections.abc import Sequence
from datetime import timedelta
from numbers import Real
from typing import Any, TypeAlias, cast

from ._columns import check_distinct

Names: TypeAlias = str | Sequence[str] | None


def key_pairs(argument: str, both: Names, left: Names, right: Names) -> list[tuple[str, str]]:
    """The left and right column names from `on` or `by`, or from their `left_` and `right_` forms."""
    if both is not None:
        if left is not None or right is not None:
            raise ValueError(f"give either {argument}, or left_{argument} and right_{argument}")
        left = right = both
    if not all(isinstance(names, (str, Sequence, type(None))) for names in (left, right)):
        raise TypeError(f"{argument} must name columns by text")
    left_names, right_names = ([names] if isinstance(names, str) else list(names or ()) for names in (left, right))
    if len(left_names) != len(right_names):
        raise ValueError(f"left_{argument} and right_{argument} must name as many columns as each other")
    return list(zip(left_names, right_names))


def distance(tolerance: Any, key_type: str, key_kind: str) -> float | tuple[int, int] | None:
    """Checks a tolerance against the key's type. Returns a number as it is, and a time as seconds and nanoseconds."""
    if tolerance is None:
        return None
    nanoseconds = None
    if isinstance(tolerance, timedelta):
        # pandas' Timedelta also has nanoseconds.
        microseconds = (tolerance.days * 86_400 + tolerance.seconds) * 10**6 + tolerance.microseconds
        nanoseconds = microseconds * 1000 + getattr(tolerance, "nanoseconds", 0)
    elif type(tolerance).__name__ == "timedelta64":
        nanoseconds = int(tolerance.astype("timedelta64[ns]").astype("int64"))
    wanted = "number" if key_kind.startswith(("number", "period")) else "timedelta"
    if wanted != ("timedelta" if nanoseconds is not None else isinstance(tolerance, Real) and "number"):
        raise TypeError(f"tolerance must be a {wanted} for a key of type {key_type}, not {type(tolerance).__name__}")
    if not (tolerance if nanoseconds is None else nanoseconds) >= 0:
        raise ValueError(f"tolerance must not be negative, and is {tolerance}")
    return cast(float, tolerance) if nanoseconds is None else divmod(nanoseconds, 10**9)


def output_columns(
    left: list[str], right: list[str], keys: list[tuple[str, str]], suffixes: tuple[str | None, str | None]
) -> list[tuple[int, str]]:
    """Each column's position among all, and its name. A key that has one name on both sides appears once."""
    if len(suffixes) != 2:
        raise ValueError(f"suffixes must be one for each table, not {suffixes!r}")
    kept = [(position, name) for position, name in enumerate(right, len(left)) if (name, name) not in keys]
    shared = set(left) & {name for _, name in kept}
    columns = [
        (position, name + (suffix or "") if name in shared else name)
        for side, suffix in zip((list(enumerate(left)), kept), suffixes)
        for position, name in side
    ]
    check_distinct((name for _, name in columns), "suffix")
    return columns
