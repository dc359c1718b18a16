"""Reading the tables that Excel, Stata, SAS, SPSS and R save in formats of their own, and Parquet files."""

import io
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing, optional_module
from msmcanprog.tables.table import MOST_BYTES, MOST_TITLE_LINES, Table, header_merit, with_index_as_columns

_Sheets: TypeAlias = dict[str, pd.DataFrame]
"""A workbook's sheets by title, with no row taken as the header yet."""
_ValueLabels: TypeAlias = dict[str, dict[float, str]]
"""By column, the label of each value. A column whose labels cannot be told apart is listed with none."""
_Dataset: TypeAlias = tuple[pd.DataFrame, _ValueLabels]
"""A table from a statistics package, whose columns have names and types."""

_read_sheets = partial(pd.read_excel, sheet_name=None, header=None, dtype=object, na_filter=False)


def _xls(content: bytes) -> _Sheets:
    optional_module("xlrd", "Reading Excel files", "files")
    return _read_sheets(io.BytesIO(content), engine="xlrd")


def _xlsx(content: bytes) -> _Sheets:
    """Fill in merged cells, and refuse formulas that were never computed. Both would otherwise read as empty."""
    openpyxl = optional_module("openpyxl", "Reading Excel files", "files")
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = [each for each in archive.infolist() if each.filename.startswith("xl/worksheets/")]
        if sum(each.file_size for each in sheets) > MOST_BYTES:
            raise ValueError(f"it holds over {MOST_BYTES / 1e9:g} GB, which is the limit")
        markup = b"".join(map(archive.read, sheets))
    if re.search(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(<v ?/>|<v></v>|</c>)', markup):
        raise ValueError("a formula has no stored value")
    if b"<mergeCell " not in markup:
        return _read_sheets(io.BytesIO(content), engine="openpyxl")
    book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    for sheet in book:
        for merged in list(sheet.merged_cells.ranges):
            sheet.unmerge_cells(str(merged))
            for row, column in merged.cells:
                sheet.cell(row, column).value = sheet.cell(merged.min_row, merged.min_col).value
    return _read_sheets(book, engine="openpyxl")


def _parquet(content: bytes) -> _Dataset:
    optional_module("pyarrow", "Reading Parquet files", "files")
    return with_index_as_columns(pd.read_parquet(io.BytesIO(content))), {}


def _stata(content: bytes) -> _Dataset:
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    return frame, _stata_labels(content, frame)


def _stata_labels(content: bytes, frame: pd.DataFrame) -> _ValueLabels:
    """Read the frame's columns again with their labels, because pandas does not say which labels each column uses."""
    labels: _ValueLabels = {}
    try:
        shown = pd.read_stata(io.BytesIO(content), columns=list(frame))
    except ValueError:  # Two values of some column share a label, so the columns are tried one by one.
        for name in frame:
            labels |= _stata_labels(content, frame[[name]]) if len(frame.columns) > 1 else {name: {}}
        return labels
    for name in shown.select_dtypes("category"):
        pairs = zip(frame[name], shown[name], strict=True)
        if own := {value: label for value, label in pairs if isinstance(label, str)}:
            labels[name] = own
    return labels


def _by_readstat(function: str, content: bytes) -> _Dataset:
    """Read with the pyreadstat function of this name, which needs a file on disk."""
    read = getattr(optional_module("pyreadstat", "Reading SAS and SPSS files", "files"), function)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(content)
        frame, metadata = read(str(path))
    return frame, metadata.variable_value_labels


def _r_times(unit: str, values: Floats, attributes: Mapping[str, Sequence[str]]) -> pd.DatetimeIndex:
    """Turn R's days or seconds since 1970 into the dates and clock times that R would show."""
    numbers = np.ma.filled(values.astype(float), np.nan)
    times = pd.to_datetime(np.where(np.isfinite(numbers), numbers, np.nan), unit=unit, utc=True)
    return times.tz_convert(str(next(iter(attributes.get("tzone", ())), "")) or "UTC").tz_localize(None)


def _r(content: bytes) -> _Dataset:
    rdata = optional_module("rdata", "Reading R files", "files")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": partial(_r_times, "D"), "POSIXct": partial(_r_times, "s")}
    found = rdata.conversion.convert(rdata.parser.parse_data(content), classes, default_encoding="utf-8")
    named = found if isinstance(found, dict) else {"": found}
    frames = [each for each in named.values() if isinstance(each, pd.DataFrame)]
    if len(frames) != 1:
        raise ValueError(f"it holds {len(frames)} data frames ({listing(named)}), and must hold one")
    return frames[0].rename(columns=str), {}


# Before Stata 13, a file begins with the number of its format and its byte order.
_OLD_STATA = [bytes([version, order, 1]) for version in (113, 114, 115) for order in (1, 2)]
_FORMATS: list[tuple[tuple[bytes, ...], str, Callable[[bytes], _Sheets | _Dataset]]] = [
    ((b"PK\x03\x04",), "an Excel", _xlsx),
    ((b"\xd0\xcf\x11\xe0",), "an Excel", _xls),
    ((b"PAR1\x15",), "a Parquet", _parquet),
    ((b"<stata_dta>", *_OLD_STATA), "a Stata", _stata),
    ((bytes(12) + b"\xc2\xea\x81\x60",), "a SAS", partial(_by_readstat, "read_sas7bdat")),
    ((b"HEADER RECORD*******LIB",), "a SAS", partial(_by_readstat, "read_xport")),
    ((b"$FL2", b"$FL3"), "an SPSS", partial(_by_readstat, "read_sav")),
    ((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), "an R", _r),
]
"""The bytes that each format may begin with, what messages call it, and its reader."""


def read_saved(content: bytes, name: str, expected: Sequence[str]) -> Table | None:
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
            raise InputError(f"{name}: cannot be read as {kind} file ({error}). Save it again, or as CSV.") from None
        return _from_sheets(saved, name, expected) if isinstance(saved, dict) else _from_dataset(*saved, name)
    return None


def _from_dataset(frame: pd.DataFrame, value_labels: _ValueLabels, name: str) -> Table:
    """Number the rows from 1, and make a factor of each column whose every value has a label."""
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    for column in frame.select_dtypes("float32"):
        frame[column] = frame[column].to_numpy().astype(str).astype(float)  # This gives 55.3, and not 55.29999924.
    codes, partly_labelled = {}, set()
    for column, labels in value_labels.items():
        has_label = frame[column].dropna().isin(list(labels))
        if labels and has_label.all():
            codes[column] = frame[column].copy()
            levels = list(dict.fromkeys(labels[value] for value in sorted(labels)))
            frame[column] = pd.Categorical(frame[column].map(labels), levels)
        elif not labels or has_label.any():
            partly_labelled.add(column)
    return Table(frame, name, codes=codes, partly_labelled=frozenset(partly_labelled))


def _from_sheets(sheets: _Sheets, name: str, expected: Sequence[str]) -> Table:
    """Take the table from the sheet, and from the row in it, that make the best header. Empty margins are dropped."""
    merits = {
        (title, place): header_merit(row, expected)
        for title, sheet in sheets.items()
        for place, row in enumerate(sheet[:MOST_TITLE_LINES].itertuples(index=False))
    }
    if not merits:
        raise InputError(f"{name}: the file is empty.")
    title, header = best = max(merits, key=lambda choice: merits[choice])
    names_found, _ = merits[best]
    tied = dict.fromkeys(other for (other, _), merit in merits.items() if merit == merits[best])
    if names_found and len(tied) > 1:
        raise InputError(
            f"{name}: the sheets {listing(tied)} could each be the table. Save the one that you mean alone."
        )
    sheet = sheets[title].iloc[header:]
    filled = sheet.map(lambda cell: bool(str(cell).strip()))
    sheet = sheet.loc[filled.any(axis=1), filled.any(axis=0)]
    cells = sheet.iloc[1:].set_axis([str(cell).strip() for cell in sheet.iloc[0]], axis=1)
    return Table(cells.set_axis(cells.index + 1), name, decimal_comma=True)
