"""Results, and their ways into other libraries."""

from __future__ import annotations

import html
from collections.abc import Iterator
from typing import TYPE_CHECKING

from . import _native

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

PREVIEW_ROWS = 10
PREVIEW_CHARACTERS = 40


class Batch:
    """Some rows of a result, in memory. `len` gives their number."""

    def __init__(self, batches: _native.Batches) -> None:
        """Batches come from reading a `Result`."""
        self._batches = batches

    def __len__(self) -> int:
        return self._batches.rows()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """The rows by the Arrow PyCapsule interface, in their own schema."""
        return self._batches.stream()

    def to_arrow(self) -> pyarrow.Table:
        """The rows as a PyArrow table."""
        import pyarrow

        return pyarrow.table(self)

    def to_polars(self) -> polars.DataFrame:
        """The rows as a Polars frame."""
        import polars

        return polars.DataFrame(self)

    def to_pandas(self) -> pandas.DataFrame:
        """The rows as a pandas frame, with a new index. This needs PyArrow."""
        frame: pandas.DataFrame = self.to_arrow().to_pandas()
        return frame


class Result:
    """A query that runs each time that it is read. It can be the input of another.

    Iterating over it gives one `Batch` after another, without holding them all.
    """

    def __init__(self, query: _native.Query) -> None:
        """Results come from `sql` and the joins."""
        self._query = query

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return [name for name, _, _ in self._query.columns()]

    def __iter__(self) -> Iterator[Batch]:
        cursor = self._query.cursor()
        try:
            while (batches := cursor.fetch()) is not None:
                yield Batch(batches)
        finally:
            # A traceback would keep the cursor, and with it the query running.
            del cursor

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """The rows by the Arrow PyCapsule interface, in their own schema, computed as they are read."""
        return self._query.stream()

    def to_arrow(self) -> pyarrow.Table:
        """Runs the query, and gives a PyArrow table."""
        return Batch(self._query.collect(None)).to_arrow()

    def to_polars(self) -> polars.DataFrame:
        """Runs the query, and gives a Polars frame."""
        return Batch(self._query.collect(None)).to_polars()

    def to_pandas(self) -> pandas.DataFrame:
        """Runs the query, and gives a pandas frame with a new index. This needs PyArrow."""
        return Batch(self._query.collect(None)).to_pandas()

    def explain(self) -> str:
        """The plan that the query runs by."""
        return self._query.explain()

    def _preview(self) -> tuple[list[list[str]], str]:
        """The names and the first rows, and a line about the rest."""
        rows = self._query.collect(PREVIEW_ROWS + 1).cells()
        count = f"{len(rows)} row{'' if len(rows) == 1 else 's'}"
        summary = count if len(rows) <= PREVIEW_ROWS else f"The first {PREVIEW_ROWS} rows; there are more"
        return [[_clipped(cell) for cell in row] for row in [self.columns, *rows[:PREVIEW_ROWS]]], summary

    def __repr__(self) -> str:
        rows, summary = self._preview()
        widths = [max(map(len, column)) for column in zip(*rows)]
        rows.insert(1, ["-" * width for width in widths])
        lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
        return "\n".join([*lines, f"({summary})"]).strip()

    def _repr_html_(self) -> str:
        (names, *rows), summary = self._preview()

        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", row) for row in rows)
        return f"<table><thead>{line('th', names)}</thead><tbody>{body}</tbody></table><p>{summary}</p>"


def _clipped(cell: str) -> str:
    cell = cell.replace("\n", "\\n")
    return cell if len(cell) <= PREVIEW_CHARACTERS else cell[: PREVIEW_CHARACTERS - 3] + "..."
