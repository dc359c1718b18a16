"""Reading the tables that Excel, Stata, SAS, SPSS and R save in formats of their own, and Parquet files."""

import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from msmcanprog.base.errors import InputError, listing, optional_module, suggest
from msmcanprog.base.memory import SMALLER_FILE, is_lack_of_memory, require_memory
from msmcanprog.tables.datasets import Dataset, ValueLabels
from msmcanprog.tables.notes import without_notes
from msmcanprog.tables.r_files import read_r
from msmcanprog.tables.table import MOST_BYTES, MOST_TITLE_LINES, Table, folded, header_merit, with_index_as_columns

_Sheets: TypeAlias = dict[str, pd.DataFrame]
"""A workbook's sheets by title, with no row taken as the header yet."""
_UNCOMPUTED = "(a formula with no stored value)"

_read_sheets = partial(pd.read_excel, sheet_name=None, header=None, dtype=object, na_filter=False)


class SheetChoice(NamedTuple):
    """The value of the key `sheet`, which is None if the user could have given it but has not."""

    title: str | None


def _xls(content: bytes) -> _Sheets:
    optional_module("xlrd", "Reading Excel files", "files")
    return _read_sheets(io.BytesIO(content), engine="xlrd")


def _xlsx(content: bytes) -> _Sheets:
    """Fill in merged cells, and mark formulas that were never computed. Both would otherwise read as empty."""
    openpyxl = optional_module("openpyxl", "Reading Excel files", "files")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = [each for each in archive.infolist() if each.filename.startswith("xl/worksheets/")]
        if sum(each.file_size for each in sheets) > MOST_BYTES:
            raise ValueError(f"it holds over {MOST_BYTES / 1e9:g} GB, which is the limit")
        markup = b"".join(map(archive.read, sheets))
    uncomputed = re.search(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(<v ?/>|<v></v>|</c>)', markup)
    if not uncomputed and b"<mergeCell " not in markup:
        return _read_sheets(io.BytesIO(content), engine="openpyxl")
    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    for sheet in openpyxl.load_workbook(io.BytesIO(content)) if uncomputed else ():
        for cell in (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f"):
            if (stored := book[sheet.title][cell.coordinate]).value is None:
                stored.value = _UNCOMPUTED
    for sheet in book:
        for merged in list(sheet.merged_cells.ranges):
            sheet.unmerge_cells(str(merged))
            for row, column in merged.cells:
                sheet.cell(row, column).value = sheet.cell(merged.min_row, merged.min_col).value
    return _read_sheets(book, engine="openpyxl")


_LEAST_BYTES = {"double": 8, "int64": 8, "float": 4, "int32": 4, "string": 4, "large_string": 8}
"""For a cell of each of Arrow's wider types."""


def _parquet(content: bytes) -> Dataset:
    optional_module("pyarrow", "Reading Parquet files", "files")
    # A small file can hold a great many rows. Arrow and pandas each hold a copy, in which a flag takes just a byte.
    stated = optional_module("pyarrow.parquet", "Reading Parquet files", "files").read_metadata(io.BytesIO(content))
    widths = (_LEAST_BYTES.get(str(kind), 1) for kind in stated.schema.to_arrow_schema().types)
    require_memory(stated.num_rows * sum(widths), f"its {stated.num_rows:,} rows", SMALLER_FILE)
    frame = with_index_as_columns(pd.read_parquet(io.BytesIO(content)))
    # pandas turns integers into floats if some are missing, which would round long ids.
    if large := [name for name in frame.select_dtypes("float64") if frame[name].abs().max() >= 2**53]:
        exact = pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
        frame = frame.assign(**{name: exact[name].array for name in large if name in exact})
    return Dataset(frame)


def _stata(content: bytes) -> Dataset:
    """pandas does not say which labels or date format a column has, so the file is read without each, and with it."""
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False)
    labelled = _stata_columns(content, list(frame), dates=False)
    dated = _stata_columns(content, list(frame), dates=True)
    labels: ValueLabels = {}
    unusable = {}
    for name in frame:
        if name not in labelled:  # Two of its values share a label.
            labels[name] = {}
        elif isinstance(labelled[name].dtype, pd.CategoricalDtype):
            pairs = zip(frame[name], labelled[name], strict=True)
            if own := {value: label for value, label in pairs if isinstance(label, str)}:
                labels[name] = own
        if name not in dated:
            unusable[name] = "it is formatted as dates, but some values are no dates. Mend them, or the format."
        elif dated[name].dtype.kind == "M":
            # The format %ty marks a calendar year, and that is a number.
            is_year = (dated[name].dt.year == frame[name])[frame[name].notna()].all()
            frame[name] = frame[name] if is_year else dated[name]
        elif dated[name].dtype == object:
            frame[name] = dated[name]
    return Dataset(frame, labels, unusable)


def _stata_columns(content: bytes, names: list[str], dates: bool) -> dict[str, pd.Series]:
    """Those of the columns that can be read with their `dates` converted, or else with their labels."""
    try:
        found = pd.read_stata(io.BytesIO(content), columns=names, convert_dates=dates, convert_categoricals=not dates)
    except (ValueError, OverflowError):
        halves = (names[: len(names) // 2], names[len(names) // 2 :]) if len(names) > 1 else ()
        return {name: column for half in halves for name, column in _stata_columns(content, half, dates).items()}
    return dict(found.items())


def _by_readstat(function: str, content: bytes) -> Dataset:
    """Read with the pyreadstat function of this name, which needs a file on disk."""
    read = getattr(optional_module("pyreadstat", "Reading SAS and SPSS files", "files"), function)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(content)
        frame, metadata = read(str(path))
    return Dataset(frame, metadata.variable_value_labels)


# Before Stata 13, a file begins with the number of its format and its byte order.
_OLD_STATA = [bytes([version, order, 1]) for version in range(102, 116) for order in (0, 1, 2)]
_FORMATS: list[tuple[tuple[bytes, ...], str, Callable[[bytes], _Sheets | Dataset | list[Dataset]]]] = [
    ((b"PK\x03\x04",), "an Excel", _xlsx),
    ((b"\xd0\xcf\x11\xe0",), "an Excel", _xls),
    ((b"PAR1\x15",), "a Parquet", _parquet),
    ((b"<stata_dta>", *_OLD_STATA), "a Stata", _stata),
    ((bytes(12) + b"\xc2\xea\x81\x60",), "a SAS", partial(_by_readstat, "read_sas7bdat")),
    ((b"HEADER RECORD*******LIB",), "a SAS", partial(_by_readstat, "read_xport")),
    ((b"$FL2", b"$FL3"), "an SPSS", partial(_by_readstat, "read_sav")),
    ((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), "an R", read_r),
]
"""The bytes that each format may begin with, what messages call it, and its reader."""


def read_saved(content: bytes, name: str, expected: Sequence[str], choice: SheetChoice | None) -> Table | None:
    """Read a file whose first bytes are those of a known format. For any other, give None."""
    for marks, kind, read in _FORMATS:
        if not content.startswith(marks):
            continue
        try:
            # The libraries warn of styles, classes and other things that are not cells.
            with warnings.catch_warnings(action="ignore"):
                saved = read(content)
        except InputError:
            raise
        except Exception as error:  # Each library has its own errors, and a damaged file can raise any.
            if is_lack_of_memory(error):
                raise
            raise InputError(f"{name}: cannot be read as {kind} file ({error}). Save it again, or as CSV.") from None
        if isinstance(saved, dict):
            return _from_sheets(saved, name, expected, choice)
        datasets = {each.title: each for each in (saved if isinstance(saved, list) else [saved])}
        merits = {title: header_merit(each.frame.columns, expected) for title, each in datasets.items()}
        return datasets[_chosen(merits, "data frames", name, choice)].as_table(name)
    return None


def _chosen(merits: dict[str, tuple[int, bool]], parts: str, name: str, choice: SheetChoice | None) -> str:
    """The title of the one of a file's `parts` that the user names, or else of the one with the best header."""
    if choice and choice.title is not None:
        for title in merits:
            if folded(title) == folded(choice.title):
                return title
        raise InputError(f"{name}: no sheet '{choice.title}'. {suggest(choice.title, filter(None, merits))}")
    best = max(merits, key=lambda title: merits[title])
    names_found, _ = merits[best]
    # Where the user can choose, a sheet is not preferred to another merely for having more of the usual columns.
    rivals = [title for title, merit in merits.items() if merit == merits[best] or (choice and merit[0] >= 2)]
    if names_found and len(rivals) > 1:
        mend = f'Choose one, as in sheet = "{rivals[0]}".' if choice else "Save the one that you mean alone."
        raise InputError(f"{name}: the {parts} {listing(rivals)} could each be the table. {mend}")
    return best


def _from_sheets(sheets: _Sheets, name: str, expected: Sequence[str], choice: SheetChoice | None) -> Table:
    """Take the table from the sheet, and from the row in it, that make the best header. Empty margins are dropped."""
    merits = {
        title: [header_merit(row, expected) for row in sheet[:MOST_TITLE_LINES].itertuples(index=False)]
        for title, sheet in sheets.items()
        if not sheet.empty
    }
    if not merits:
        raise InputError(f"{name}: the file is empty.")
    title = _chosen({title: max(rows) for title, rows in merits.items()}, "sheets", name, choice)
    name = f"{name}, sheet '{title}'" if choice and len(merits) > 1 else name
    header = merits[title].index(max(merits[title]))
    sheet = sheets[title].iloc[header:]
    filled = sheet.map(lambda cell: bool(str(cell).strip()))
    sheet = sheet.loc[filled.any(axis=1), filled.any(axis=0)]
    titles = sheets[title].iloc[:header][sheet.columns].itertuples(index=False)
    cells = sheet.iloc[1:].set_axis([str(cell).strip() for cell in sheet.iloc[0]], axis=1)
    cells = without_notes(cells.set_axis(cells.index + 1), name)
    unusable = {
        heading: f"the formula in row {uncomputed.idxmax()} has no stored value. Open the file in Excel and save it."
        for heading, column in cells.items()
        if (uncomputed := column == _UNCOMPUTED).any()
    }
    above = tuple(tuple(str(cell).strip() for cell in row) for row in titles)
    return Table(cells, name, decimal_comma=True, unusable=unusable, above=above)
