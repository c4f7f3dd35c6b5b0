"""A SQL engine for questions about what is missing.

`sample_negatives` and `top_unseen` do the two commonest jobs in one call. `sql` runs any query over pandas, Polars or
Arrow tables, and `connect` opens a database that keeps its tables.
"""

from nonesuch import _native
from nonesuch._database import Database, connect, sql
from nonesuch._errors import (
    ConversionError,
    DatabaseError,
    Error,
    ExecutionError,
    FileError,
    FileWarning,
    InterfaceError,
    InternalError,
    InvalidError,
    LimitError,
    OutsideClassError,
    SqlOverflowError,
    SqlSyntaxError,
)
from nonesuch._recommend import sample_negatives, top_unseen
from nonesuch._result import Batch, Result
from nonesuch._tables import TableLike

__version__: str = _native.VERSION

__all__ = [
    "Batch",
    "ConversionError",
    "Database",
    "DatabaseError",
    "Error",
    "ExecutionError",
    "FileError",
    "FileWarning",
    "InterfaceError",
    "InternalError",
    "InvalidError",
    "LimitError",
    "OutsideClassError",
    "Result",
    "SqlOverflowError",
    "SqlSyntaxError",
    "TableLike",
    "connect",
    "sample_negatives",
    "sql",
    "top_unseen",
]
