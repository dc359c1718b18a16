"""A folder of Parquet files as one table, the way that Spark, Arrow, Dask and DuckDB write them.

Rows are numbered through the whole folder, so that any run of its files can be read alone. `located` turns those
numbers back into a file and a row of it.
"""

import os
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pandas as pd

from msmcanprog.base.errors import DataWarning, InputError, counted, listing, optional_module, warn_caller
from msmcanprog.base.files import FilePath
from msmcanprog.tables.table import Table

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_ONE_ROW = re.compile(r"\brow (\d+)\b(?! of )")
_SOME_ROWS = re.compile(r"(\brows? \()(\d+(?:, \d+)*)(?=\)| and \d+ more\))")


class ParquetFile(NamedTuple):
    name: str
    """Its path within the folder."""
    rows_before: int
    rows: int
    size: int
    """In bytes."""

    @property
    def partition(self) -> dict[str, str | None]:
        """The columns that its place gives it, as `region=north/` does."""
        pairs = (part.partition("=") for part in Path(self.name).parts[:-1] if "=" in part)
        return {unquote(key): None if value == _NO_PARTITION else unquote(value) for key, _, value in pairs}


def is_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source) != "" and Path(source).is_dir()


def common_levels(orders: Sequence[Sequence[str]]) -> list[str]:
    """A factor's levels over several tables. Unless one declares another order they are sorted, as text is."""
    levels = list(dict.fromkeys(level for order in orders for level in order))
    return sorted(levels) if all(list(order) == sorted(order) for order in orders) else levels


def _kinds_and_rows(path: Path) -> tuple[dict[str, str | None], int]:
    """From a file's footer alone: what each column holds, which is None if it is empty; and the number of rows."""
    parquet = optional_module("pyarrow.parquet", "Reading Parquet files", "files")
    types = optional_module("pyarrow.types", "Reading Parquet files", "files")
    try:
        with parquet.ParquetFile(path) as file:
            schema, rows = file.schema_arrow, file.metadata.num_rows
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as Parquet ({error}). Write it again, or move it out.") from None
    kinds: dict[str, str | None] = {}
    for column in schema:
        own = column.type.value_type if types.is_dictionary(column.type) else column.type
        if types.is_null(own):
            kinds[column.name] = None
        elif types.is_integer(own) or types.is_floating(own) or types.is_decimal(own) or types.is_boolean(own):
            kinds[column.name] = "numbers"
        else:
            kinds[column.name] = "dates" if types.is_temporal(own) else "text"
    return kinds, rows


def _is_parquet(path: Path) -> bool:
    """One that is named so counts even if it is cut short, so that it is refused and not passed over."""
    try:
        with path.open("rb") as file:
            return path.suffix.lower() in (".parquet", ".parq", ".pq") or file.read(4) == b"PAR1"
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def _data_files(root: Path) -> list[Path]:
    """Writers keep their own notes under names that begin with _ or a dot, such as _SUCCESS."""
    found: list[Path] = []
    for entry in sorted(root.iterdir()):
        if not entry.name.startswith(("_", ".")) or "=" in entry.name:
            found += _data_files(entry) if entry.is_dir() else [entry]
    return found


def _disagreements(kinds: dict[str, dict[str, str | None]]) -> dict[str, str]:
    """By column, why the files cannot be joined on it. `kinds` are by file, and then by column."""
    faults = {}
    for column in dict.fromkeys(column for own in kinds.values() for column in own):
        first_with = {own[column]: name for name, own in reversed(kinds.items()) if own.get(column)}
        if lacking := [name for name, own in kinds.items() if column not in own]:
            faults[column] = f"it is absent from {listing(lacking, most=3)}. Write every file with the same columns."
        elif len(first_with) > 1:
            held = " and ".join(f"{kind} in {name}" for kind, name in sorted(first_with.items(), key=lambda p: p[1]))
            faults[column] = f"it holds {held}. Write it with one type in every file."
    return faults


@dataclass(frozen=True)
class Folder:
    """The Parquet files under a folder, or some of them. Making one reads only their footers."""

    name: str
    """The path as the user gave it."""
    root: Path
    files: tuple[ParquetFile, ...]
    unusable: dict[str, str]
    """As for a `Table`."""
    passed_over: tuple[str, ...]
    """The files that are not Parquet."""

    @classmethod
    def at(cls, path: FilePath) -> "Folder":
        root = Path(path).resolve()
        if (root / "_delta_log").exists():
            raise InputError(f"{path}: a Delta table keeps files that it has replaced. Export it as plain Parquet.")
        try:
            paths = _data_files(root)
        except OSError as error:
            raise InputError(f"{error.filename}: cannot be read ({error.strerror}).") from None
        files, kinds, others, before = [], {}, [], 0
        for each in paths:
            name = each.relative_to(root).as_posix()
            if not _is_parquet(each):
                others.append(name)
                continue
            own, rows = _kinds_and_rows(each)
            if rows:
                files.append(ParquetFile(name, before, rows, each.stat().st_size))
                kinds[name], before = dict.fromkeys(files[-1].partition, "text") | own, before + rows
        if not files:
            raise InputError(f"{path}: it is a folder, with no Parquet file that has rows. Give a table's own file.")
        return cls(str(path), root, tuple(files), _disagreements(kinds), tuple(others))

    @property
    def rows(self) -> int:
        return sum(file.rows for file in self.files)

    def warn_of_other_files(self) -> None:
        if self.passed_over:
            others = f"{counted(len(self.passed_over), 'file')} ({listing(self.passed_over, most=5)})"
            warn_caller(f"{self.name}: only Parquet files are read, which leaves out {others}.", DataWarning)

    def in_runs(self, most_rows: int) -> list["Folder"]:
        """Its files in order, in runs of up to so many rows. A larger file is a run by itself."""
        runs: list[list[ParquetFile]] = []
        for file in self.files:
            if not runs or file.rows_before + file.rows - runs[-1][0].rows_before > most_rows:
                runs.append([])
            runs[-1].append(file)
        return [replace(self, files=tuple(run), passed_over=()) for run in runs]

    def table(self, read: Callable[[Path], Table]) -> Table:
        """The rows of its files, each of which is `read` as any other file is."""
        frames, unusable = [], dict(self.unusable)
        for file in self.files:
            one = read(self.root / file.name)
            if len(one.cells) != file.rows or (self.root / file.name).stat().st_size != file.size:
                raise InputError(f"{self.name}: {file.name} changed while it was in use. Run this again.")
            given = {key: pd.Series(value, one.cells.index, object) for key, value in file.partition.items()}
            cells = one.cells.assign(**{key: column for key, column in given.items() if key not in one.cells})
            frames.append(cells.set_axis(pd.RangeIndex(file.rows) + file.rows_before + 1))
            unusable |= one.unusable
        return Table(_joined(frames), self.name, unusable=unusable)

    def file_of(self, row: int) -> ParquetFile:
        return self.files[bisect_right(self.files, row - 1, key=lambda file: file.rows_before) - 1]

    def located(self, message: str) -> str:
        """The message, with the file of each row that it names, and the row's number there."""

        def place(number: str) -> str:
            file = self.file_of(int(number))
            return f"{int(number) - file.rows_before} of {file.name}"

        message = _SOME_ROWS.sub(lambda found: found[1] + ", ".join(map(place, found[2].split(", "))), message)
        return _ONE_ROW.sub(lambda found: f"row {place(found[1])}", message)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """pandas would forget the order of a factor's levels if the files differ in them."""
    columns = {}
    for name in dict.fromkeys(name for frame in frames for name in frame):
        # A file in which the column is empty has no say in its type.
        parts = [frame[name] for frame in frames if name in frame and frame[name].notna().any()]
        if parts and all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
            levels = common_levels([list(part.cat.categories) for part in parts])
            parts = [part.cat.set_categories(levels) for part in parts]
        if 0 < len(parts) < len(frames) and all(part.dtype == "int64" for part in parts):
            parts = [part.astype("Int64") for part in parts]  # Floats would round long ids.
        columns[name] = pd.concat(parts) if parts else pd.Series(dtype=float)
    return pd.DataFrame(columns, index=frames[0].index.append([frame.index for frame in frames[1:]]), copy=False)
