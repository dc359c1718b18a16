"""Tables that other programs save in formats of their own."""

import importlib
import io
import re
import struct
import tempfile
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError, listing, missing_extra
from msmcanprog.tables.read import MOST_BYTES


class Saved(NamedTuple):
    frame: pd.DataFrame
    value_labels: dict[str, dict[Any, str]]


def _needing(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(f"Reading {kind}", "files") from None


def _unmerged(content: bytes) -> Any:
    """Merged cells, and formulas that were never computed, would otherwise read as empty."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = [each for each in archive.infolist() if each.filename.startswith("xl/worksheets/")]
        if sum(each.file_size for each in sheets) > MOST_BYTES:
            raise ValueError(f"it holds over {MOST_BYTES / 1e9:g} GB, which is the limit")
        markup = b"".join(map(archive.read, sheets))
    if re.search(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(<v ?/>|<v></v>|</c>)', markup):
        raise ValueError("a formula has no stored value")
    if b"<mergeCell " not in markup:
        return io.BytesIO(content)
    book = _needing("openpyxl", "Excel files").load_workbook(io.BytesIO(content), data_only=True)
    for sheet in book:
        for merged in list(sheet.merged_cells.ranges):
            sheet.unmerge_cells(str(merged))
            for row, column in merged.cells:
                sheet.cell(row, column).value = sheet.cell(merged.min_row, merged.min_col).value
    return book


def _sheets(engine: str) -> Callable[[bytes], dict[str, pd.DataFrame]]:
    def read(content: bytes) -> dict[str, pd.DataFrame]:
        _needing(engine, "Excel files")
        book = _unmerged(content) if engine == "openpyxl" else io.BytesIO(content)
        return pd.read_excel(book, None, header=None, dtype=object, na_filter=False, engine=engine)

    return read


def _parquet(content: bytes) -> Saved:
    _needing("pyarrow", "Parquet files")
    frame = pd.read_parquet(io.BytesIO(content))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return Saved(frame.reset_index(level=named) if named else frame, {})


def _stata(content: bytes) -> Saved:
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    labels: dict[str, dict[Any, str]] = {}
    for names in [list(frame)] if _shown(content, list(frame)) is not None else [[name] for name in frame]:
        if (shown := _shown(content, names)) is None:
            labels[names[0]] = {}
            continue
        for name in shown.select_dtypes("category"):
            labels[name] = {k: v for k, v in zip(frame[name], shown[name], strict=True) if isinstance(v, str)}
    return Saved(frame, {name: own for name, own in labels.items() if own or _shown(content, [name]) is None})


def _shown(content: bytes, names: list[str]) -> pd.DataFrame | None:
    try:
        return pd.read_stata(io.BytesIO(content), columns=names)
    except ValueError:  # two values with one label
        return None


def _by_readstat(function: str) -> Callable[[bytes], Saved]:
    def read(content: bytes) -> Saved:
        reader = getattr(_needing("pyreadstat", "SAS and SPSS files"), function)
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "table")).write_bytes(content)
            frame, about = reader(str(path))
        return Saved(frame, about.variable_value_labels)

    return read


def _r(content: bytes) -> Saved:
    rdata = _needing("rdata", "R files")

    def moments(unit: str, values: Any, attributes: Any) -> Any:
        numbers = np.ma.filled(values.astype(float), np.nan)
        times = pd.to_datetime(np.where(np.isfinite(numbers), numbers, np.nan), unit=unit, utc=True)
        return times.tz_convert(str(next(iter(attributes.get("tzone", ())), "")) or "UTC").tz_localize(None)

    known = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": partial(moments, "D"), "POSIXct": partial(moments, "s")}
    found = rdata.conversion.convert(rdata.parser.parse_data(content), known, default_encoding="utf-8")
    named = found if isinstance(found, dict) else {"": found}
    frames = {name: each for name, each in named.items() if isinstance(each, pd.DataFrame)}
    if len(frames) != 1:
        raise ValueError(f"it holds {len(frames)} data frames ({listing(named)}), and must hold one")
    return Saved(next(iter(frames.values())).rename(columns=str), {})


_BY_MARK: dict[bytes, tuple[str, Callable[[bytes], Any]]] = {
    b"PK\x03\x04": ("an Excel", _sheets("openpyxl")),
    b"\xd0\xcf\x11\xe0": ("an Excel", _sheets("xlrd")),
    b"PAR1\x15": ("a Parquet", _parquet),
    b"<stata_dta>": ("a Stata", _stata),
    **dict.fromkeys((struct.pack("3B", v, order, 1) for v in (113, 114, 115) for order in (1, 2)), ("a Stata", _stata)),
    bytes(12) + b"\xc2\xea\x81\x60": ("a SAS", _by_readstat("read_sas7bdat")),
    b"HEADER RECORD*******LIB": ("a SAS", _by_readstat("read_xport")),
    **dict.fromkeys((b"$FL2", b"$FL3"), ("an SPSS", _by_readstat("read_sav"))),
    **dict.fromkeys((b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"), ("an R", _r)),
}


def read_saved(content: bytes, name: str) -> Saved | dict[str, pd.DataFrame] | None:
    """By the file's first bytes: a table, the sheets of a workbook, or None for text."""
    for mark, (kind, read) in _BY_MARK.items():
        if content.startswith(mark):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # about styles, classes and other things that are not cells
                    return read(content)
            except InputError:
                raise
            except Exception as error:  # each library has its own, and a damaged file can raise any
                raise InputError(
                    f"{name}: cannot be read as {kind} file ({error}). Save it again, or as CSV."
                ) from None
    return None
