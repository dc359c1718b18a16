"""The one way in which files are read: unpacked, decoded and, if they are tables, split into cells."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import os
import re
import tomllib
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd

from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.files import FilePath
from msmcanprog.base.memory import SMALLER_FILE, reading, require_memory
from msmcanprog.tables.delimited import from_text
from msmcanprog.tables.folders import Folder, is_folder
from msmcanprog.tables.formats import SheetChoice, read_saved
from msmcanprog.tables.frames import ArrowTable, as_pandas
from msmcanprog.tables.table import MOST_BYTES, Table, with_index_as_columns

__all__ = ["Table", "TableSource", "read_document", "read_table", "read_text"]

TableSource: TypeAlias = pd.DataFrame | ArrowTable | FilePath | Table
"""A table as users give it."""

_Unpacker: TypeAlias = Callable[[io.BytesIO], io.BufferedIOBase]
_UNPACKERS: dict[bytes, _Unpacker] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_NOT_A_TABLE = re.compile(r"/$|(^|/)(\.|__MACOSX/|read_?me|licen[cs]e)|\.(pdf|md|docx?|html?)$", re.I)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256", "cp932", "gbk", "cp949")


def read_table(
    source: TableSource, expected: Sequence[str], words: Sequence[str] = (), choice: SheetChoice | None = None
) -> Table:
    """Take a DataFrame as it is, or read a file. Its first bytes tell the format, whatever its name.

    Parameters
    ----------
    source : DataFrame, str or path
        A DataFrame may be of pandas, Polars or Arrow. A file may be delimited or aligned text, Excel, Parquet, Stata,
        SAS, SPSS or R, and may be packed by zip, gzip, bzip2 or xz. A folder of Parquet files is one table.
    expected : sequence of str
        The names of likely columns, by which the sheet, the header and the separator are found.
    words : sequence of str, optional
        Other likely text, such as the codes of states, which helps to find the code page.
    choice : SheetChoice, optional
        What the user gave as the key `sheet`, for a table that has such a key.

    Returns
    -------
    Table
        The cells of a text file are all still text.
    """
    if isinstance(source, str | os.PathLike) and is_folder(source):
        folder = Folder.at(source)
        folder.warn_of_other_files()
        table = folder.table(lambda path: read_table(path, expected))
    elif isinstance(source, str | os.PathLike):
        with reading(name := str(source)):
            content = _unpacked_bytes(source)
            if saved := read_saved(content, name, expected, choice):
                return saved
            text = _decoded(content, name, [*expected, *words])
            del content  # A large file is not held twice while it is split.
            table = from_text(text, name, expected)
    else:
        table = source if isinstance(source, Table) else _from_frame(as_pandas(source))
    if choice and choice.title is not None:
        raise InputError(f"{table.name}: it is not a workbook, so it has no sheet '{choice.title}'. Remove 'sheet'.")
    return table


def _from_frame(frame: object) -> Table:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"A table must be a DataFrame or the path of a file, not {type(frame).__name__}.")
    cells = with_index_as_columns(frame)
    names_each_row = cells.index.is_unique and cells.index.nlevels == 1
    return Table(cells if names_each_row else cells.reset_index(drop=True), "the table")


def _only_member(archive: zipfile.ZipFile, path: FilePath) -> str | None:
    """The name of the one file in a zip archive, apart from its documentation. An Excel workbook gives None."""
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return None
    if "mimetype" in names:
        raise InputError(f"{path}: OpenDocument files cannot be read. Save it as xlsx or CSV.")
    files = [name for name in names if not _NOT_A_TABLE.search(name)]
    if len(files) != 1:
        raise InputError(f"{path}: it holds {len(files)} files ({listing(files or names)}). Unzip it, and give one.")
    return files[0]


def _unpacked_bytes(path: FilePath) -> bytes:
    """Read a file, and unpack it if it is compressed. It is read in parts, so that a huge one is refused in time."""

    def up_to_limit(file: io.BufferedIOBase | IO[bytes], size: int = 0) -> bytes:
        parts: list[bytes] = []
        while max(size, sum(map(len, parts))) <= MOST_BYTES:
            if not (part := file.read(1 << 24)):
                return b"".join(parts)
            parts.append(part)
            require_memory(2 * max(size, sum(map(len, parts))), "reading it", SMALLER_FILE)
        raise InputError(f"{path}: it holds over {MOST_BYTES / 1e9:g} GB, which is the limit. Drop unused columns.")

    try:
        with Path(path).open("rb") as file:
            content = up_to_limit(file, Path(path).stat().st_size)
        if content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                if member := _only_member(archive, path):
                    content = up_to_limit(archive.open(member))
        unpack = next((opener for mark, opener in _UNPACKERS.items() if content.startswith(mark)), None)
        return up_to_limit(unpack(io.BytesIO(content))) if unpack else content
    except FileNotFoundError:
        # In a Python or TOML string, a backslash of a Windows path may have become a control character.
        mend = "Write the path with /, not \\." if re.search(r"[\\\t\n\r\f\x08]", str(path)) else "Check the path."
        raise InputError(f"{path}: no such file. {mend}") from None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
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


def read_document(path: FilePath) -> dict[str, Any]:
    """A TOML or JSON file as plain data."""
    text = read_text(path)
    is_json = text.lstrip().startswith("{")
    try:
        return json.loads(text) if is_json else tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid {'JSON' if is_json else 'TOML'}: {error}.") from None
