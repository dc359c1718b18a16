"""A table whose cells are as the user gave them, and what the readers of all formats share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from msmcanprog.base.arrays import Flags
from msmcanprog.base.errors import InputError, suggest

MOST_BYTES = 2 * 10**9
"""The limit on a file's size once it is unpacked."""
MOST_TITLE_LINES = 30
"""The header is looked for in so many lines, because a title or notes may come before it."""


@dataclass(frozen=True)
class Table:
    """Cells as they were given, with what is needed to read them and to point at them in messages.

    Attributes
    ----------
    cells : pandas.DataFrame
        Its index holds the label by which messages name a row: for a text file or a sheet, the number of its line.
    name : str
        What messages call the table.
    decimal_comma : bool
        Whether a comma in a number may mark decimals.
    codes : mapping of pandas.Series
        The numbers behind each column that Stata or SPSS shows by labels.
    partly_labelled : frozenset
        The columns that are left as numbers though they have labels, because those miss some values or are repeated.
    unusable : mapping of str
        By column, why its cells cannot be read and how to mend that. It is an error only if the column is asked for.
    above : tuple of tuple of str
        The rows of a text file or a sheet that come before the header, with a cell for each column.
    """

    cells: pd.DataFrame
    name: str
    decimal_comma: bool = False
    codes: Mapping[str, pd.Series] = field(default_factory=dict)
    partly_labelled: frozenset[str] = frozenset()
    unusable: Mapping[str, str] = field(default_factory=dict)
    above: tuple[tuple[str, ...], ...] = ()

    def has(self, wanted: str) -> bool:
        """Whether there is such a column, ignoring letter case and taking underscores as spaces."""
        return folded(wanted) in map(folded, self.cells.columns)

    def column(self, wanted: str, purpose: str) -> pd.Series:
        """Find a column by its exact name, or else as `has` does. If there is none, the error gives its `purpose`."""
        names = list(self.cells.columns)
        exact = [place for place, name in enumerate(names) if name == wanted]
        matches = exact or [place for place, name in enumerate(names) if folded(name) == folded(wanted)]
        if not matches:
            raise InputError(f"{self.name}: no column '{wanted}', {purpose}. {suggest(wanted, names)}")
        if len(matches) > 1:
            raise InputError(f"{self.name}: {len(matches)} columns are named '{wanted}'. Rename all but one.")
        return self.column_at(matches[0])

    def column_at(self, place: int) -> pd.Series:
        """The column in this position, counting from 0."""
        column = self.cells.iloc[:, place]
        if column.name in self.unusable:
            raise InputError(f"{self.name}, column '{column.name}': {self.unusable[column.name]}")
        return column

    def refuse(self, bad: Flags, why: str, column: pd.Series | None = None) -> None:
        """Raise for the first of the `bad` rows, if there is one. With a `column`, its cell is quoted before `why`."""
        if bad.any():
            row = int(bad.argmax())
            cell = "" if column is None else f"'{column.name}' is '{column.iloc[row]}', "
            raise InputError(f"{self.name}, row {self.cells.index[row]}: {cell}{why}")


def folded(name: object) -> str:
    """What the names of columns are compared by."""
    return " ".join(str(name).replace("_", " ").split()).casefold()


def header_merit(row: Iterable[object], expected: Iterable[str]) -> tuple[int, bool]:
    """Rank a row as the header: by how many expected names it has, and then by whether it fills several cells."""
    names = [folded(cell) for cell in row]
    return len(set(map(folded, expected)).intersection(names)), sum(map(bool, names)) > 1


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a column of each named level of the index, since it may be the subject or the time."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(level=named) if named else frame
