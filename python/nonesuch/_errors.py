"""The exceptions and warnings. The classes of PEP 249 come first, and Nonesuch's own refine them."""

import builtins


class Warning(builtins.UserWarning):
    """The base of this package's warnings."""


class FileWarning(Warning):
    """A file may not mean what it was read as. For example, its last row looks like totals."""


class Error(Exception):
    """The base of this package's exceptions.

    If the error is about a place in the SQL, `line` and `column` give that place, counting from one.
    """

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.line = line
        self.column = column

    def __str__(self) -> str:
        if self.line is None:
            return self.message
        return f"line {self.line}, column {self.column}: {self.message}"


class InterfaceError(Error):
    """A database, result or cursor can no longer be used: it is closed, say, or belongs to another process."""


class DatabaseError(Error):
    """The base of the errors that are about a statement or its data."""


class DataError(DatabaseError):
    """The base of the errors that the data causes."""


class OperationalError(DatabaseError):
    """The base of the errors that files and limits cause."""


class ProgrammingError(DatabaseError):
    """The base of the errors that the statement causes."""


class IntegrityError(DatabaseError):
    """PEP 249 requires this class. Nothing raises it."""


class NotSupportedError(DatabaseError):
    """The base of the errors for a valid statement that the engine declines to run."""


class InternalError(DatabaseError):
    """Nonesuch or DataFusion has a bug."""


class SqlSyntaxError(ProgrammingError):
    """The text is not SQL."""


class InvalidError(ProgrammingError):
    """The statement names something unknown, mixes types or is not supported, or an argument is bad."""


class OutsideClassError(NotSupportedError):
    """The setting `nonesuch.engine` is `linear`, and a join has no linear guarantee."""


class SqlOverflowError(DataError):
    """An exact result does not fit its type."""


class ExecutionError(DataError):
    """The data made the statement fail, as in a division by zero."""


class ConversionError(DataError):
    """A column or a parameter cannot pass between Python and the engine without changing its meaning."""


class FileError(OperationalError):
    """A file cannot be read or written, or can be read in more than one way."""


class LimitError(OperationalError):
    """The memory limit, or a limit on the size of a statement or table, was reached."""
