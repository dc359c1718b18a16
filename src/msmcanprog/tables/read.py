"""The one way in which files are read: unpacked, decoded and, if they are tables, split into cells."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import os
import re
import tomllib
import zlib
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.files import FilePath
from msmcanprog.tables.formats import read_saved
from msmcanprog.tables.table import MOST_BYTES, MOST_TITLE_LINES, Table, header_merit, with_index_as_columns

__all__ = ["Table", "TableSource", "read_document", "read_table", "read_text"]

TableSource: TypeAlias = pd.DataFrame | FilePath | Table
"""A table as users give it."""

_SEPARATORS = ",;\t|"
_Unpacker: TypeAlias = Callable[[io.BytesIO], io.BufferedIOBase]
_UNPACKERS: dict[bytes, _Unpacker] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256", "cp932", "gbk", "cp949")


def read_table(source: TableSource, expected: Sequence[str], words: Sequence[str] = ()) -> Table:
    """Take a DataFrame as it is, or read a file. Its first bytes tell the format, whatever its name.

    Parameters
    ----------
    source : pandas.DataFrame, str or path
        A file may be delimited text, Excel, Parquet, Stata, SAS, SPSS or R, and may be packed by gzip, bzip2 or xz.
    expected : sequence of str
        The names of likely columns, by which the sheet, the header and the separator are found.
    words : sequence of str, optional
        Other likely text, such as the codes of states, which helps to find the code page.

    Returns
    -------
    Table
        The cells of a text file are all still text.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        cells = with_index_as_columns(source)
        names_each_row = cells.index.is_unique and cells.index.nlevels == 1
        return Table(cells if names_each_row else cells.reset_index(drop=True), "the table")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a DataFrame or the path of a file, not {type(source).__name__}.")
    content, name = _unpacked_bytes(source), str(source)
    saved = read_saved(content, name, expected)
    return saved or _delimited(_decoded(content, name, [*expected, *words]), name, expected)


def _unpacked_bytes(path: FilePath) -> bytes:
    """Read a file, and unpack it if it is compressed. It is read in parts, so that a huge one is refused in time."""

    def up_to_limit(file: io.BufferedIOBase, size: int = 0) -> bytes:
        parts: list[bytes] = []
        while max(size, sum(map(len, parts))) <= MOST_BYTES:
            if not (part := file.read(1 << 24)):
                return b"".join(parts)
            parts.append(part)
        raise InputError(f"{path}: it holds over {MOST_BYTES / 1e9:g} GB, which is the limit. Drop unused columns.")

    try:
        with Path(path).open("rb") as file:
            content = up_to_limit(file, Path(path).stat().st_size)
        unpack = next((opener for mark, opener in _UNPACKERS.items() if content.startswith(mark)), None)
        return up_to_limit(unpack(io.BytesIO(content))) if unpack else content
    except FileNotFoundError:
        # In a Python or TOML string, a backslash of a Windows path may have become a control character.
        mend = "Write the path with /, not \\." if re.search(r"[\\\t\n\r\f\x08]", str(path)) else "Check the path."
        raise InputError(f"{path}: no such file. {mend}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}).") from None


def read_text(path: FilePath) -> str:
    """Read a text file in whatever encoding it has, and end its lines with a line feed."""
    return _decoded(_unpacked_bytes(path), str(path), ())


def _decoded(content: bytes, name: str, words: Sequence[str]) -> str:
    """Decode in the encoding that is marked, else in UTF-8, else in the Windows code page that shows most `words`."""
    spellings = [(word, word.lower(), word.upper(), word.capitalize()) for word in words if not word.isascii()]

    def words_shown(page: str) -> int:
        encoded = ([spelling.encode(page, "replace") for spelling in word] for word in spellings)
        return sum(any(b"?" not in spelling and spelling in content for spelling in word) for word in encoded)

    encodings = ["utf-8-sig", *sorted(_CODE_PAGES, key=words_shown, reverse=True)[:3]]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif content[:200].count(0) > len(content[:200]) / 3:  # So many zero bytes mean UTF-16 without its mark.
        encodings = ["utf-16-le" if content[0] else "utf-16-be"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    raise InputError(f"{name}: not a text file that can be read. Save it as UTF-8 text (CSV for a table).")


def _delimited(text: str, name: str, expected: Sequence[str]) -> Table:
    """Split text into cells, from the first line and with the separator that make the best header."""
    if not text.strip():
        raise InputError(f"{name}: the file is empty.")
    lines = text.split("\n", MOST_TITLE_LINES)

    def merit(choice: tuple[int, str]) -> tuple[int, bool]:
        line, separator = choice
        return header_merit((cell.strip().strip('"') for cell in lines[line].split(separator)), expected)

    skipped, separator = max(product(range(min(len(lines), MOST_TITLE_LINES)), _SEPARATORS), key=merit)
    text = "\n".join(lines[skipped:])
    if (cells := _split_quickly(text, separator, skipped)) is None:
        cells = _split_carefully(text, separator, skipped, name)
    return Table(cells, name, decimal_comma=separator != ",")


def _split_quickly(text: str, separator: str, skipped: int) -> pd.DataFrame | None:
    """Give what `_split_carefully` would, ten times faster, if every line is one whole row. Otherwise give None."""
    text = text.rstrip("\n")
    try:
        content = io.BytesIO(text.encode())
        cells = pd.read_csv(content, sep=separator, header=None, dtype=object, na_filter=False, skipinitialspace=True)
    except ValueError:
        return None
    lines = text.count("\n") + 1
    header = [name.strip() for name in cells.iloc[0]]
    if len(cells) != lines or text.count(separator) != lines * (len(header) - 1) or not header[-1]:
        return None
    # A separator inside quotation marks could make up for one that a short row lacks.
    if '"' in text and any(separator in "".join(cells[column]) for column in cells):
        return None
    if not all(map(str.strip, cells[0].to_numpy())):  # A row that begins with an empty cell may be blank.
        return None
    return cells.iloc[1:].set_axis(header, axis=1).set_axis(pd.RangeIndex(skipped + 2, skipped + lines + 1))


def _split_carefully(text: str, separator: str, skipped: int, name: str) -> pd.DataFrame:
    """Split row by row, leaving out blank rows and naming any bad one. `skipped` lines came before the text."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: dict[int, list[str]] = {}
    line = skipped + 1
    try:
        header = [cell.strip() for cell in next(reader)]
        while len(header) > 1 and not header[-1]:
            header.pop()
        width = len(header)
        line = skipped + reader.line_num + 1
        for row in reader:
            if "".join(row).strip():
                rows[line] = row if len(row) == width else _to_width(row, header, f"{name}, row {line}")
            last_line = skipped + reader.line_num
            if last_line > line and any(cell.count(separator) >= width - 1 and "\n" in cell for cell in row[:width]):
                raise csv.Error("a quotation mark swallows the rows that follow")
            line = last_line + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {error}. Check its quotation marks.") from None
    return pd.DataFrame(list(rows.values()), columns=header, index=pd.Index(list(rows), dtype=int), dtype=object)


def _to_width(row: list[str], header: list[str], where: str) -> list[str]:
    """Drop the empty cells beyond the header's last. Other differences in width are refused."""
    if len(row) < len(header) or "".join(row[len(header) :]).strip():
        raise InputError(
            f"{where}: {len(row)} cells, but the header has {len(header)} ({listing(header)}). "
            "Give each row one cell per column, and quote any cell that holds the separator."
        )
    return row[: len(header)]


def read_document(path: FilePath) -> dict[str, Any]:
    """A TOML or JSON file as plain data."""
    text = read_text(path)
    is_json = text.lstrip().startswith("{")
    try:
        return json.loads(text) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}.") from None
