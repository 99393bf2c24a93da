"""Fast range, band, overlap and as-of joins of DataFrames and files.

The functions here are those of one shared `Session`, on all cores and without a memory limit.
"""

from ._columns import Condition
from ._native import VERSION, Error
from ._result import Batch, Result
from ._session import Session, Table

__all__ = [
    "Batch",
    "Condition",
    "Error",
    "Result",
    "Session",
    "Table",
    "join",
    "join_asof",
    "match_counts",
    "pairs",
    "sql",
]
__version__ = VERSION

_shared = Session()
sql = _shared.sql
join = _shared.join
join_asof = _shared.join_asof
match_counts = _shared.match_counts
pairs = _shared.pairs
