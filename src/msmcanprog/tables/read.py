"""One reader for every table: text in, cells as text out, each row labelled with its line in the file."""

import codecs
import csv
import gzip
import io
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msmcanprog.errors import InputError, listing, suggest

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 30


@dataclass(frozen=True)
class Table:
    """Cells as they were given. The index holds the label by which messages name a row."""

    cells: "pd.DataFrame"
    name: str
    decimal_comma: bool = False

    def has(self, wanted: str) -> bool:
        return _folded(wanted) in map(_folded, self.cells.columns)

    def column(self, wanted: str, purpose: str) -> "pd.Series":
        """A column by name; failing that, ignoring case and stray spaces."""
        names = list(self.cells.columns)
        matches = [i for i, name in enumerate(names) if name == wanted] or [
            i for i, name in enumerate(names) if _folded(name) == _folded(wanted)
        ]
        if not matches:
            raise InputError(f"{self.name}: no column '{wanted}', {purpose}. {suggest(wanted, names)}")
        if len(matches) > 1:
            raise InputError(f"{self.name}: {len(matches)} columns are named '{wanted}'. Rename all but one.")
        return self.cells.iloc[:, matches[0]]


def _folded(name: object) -> str:
    return " ".join(str(name).split()).casefold()


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        content = Path(path).read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}).") from None


def read_text(path: str | os.PathLike[str]) -> str:
    """The file's text, in the encoding that it is marked with, else UTF-8, else Windows' Western one."""
    content = read_bytes(path)
    encodings = ["utf-8-sig", "cp1252"]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif content[:200].count(0) > len(content[:200]) / 3:
        encodings = ["utf-16-le" if content[0] else "utf-16-be"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path}: not a text file that can be read. Save it as UTF-8 text (CSV for a table).")


def read_table(source: Any, expected: Sequence[str]) -> Table:
    """A DataFrame as it is, or a delimited text file. The `expected` columns help to find the header."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        named_levels = [name for name in source.index.names if name is not None and name not in source.columns]
        cells = source.reset_index(level=named_levels) if named_levels else source
        usable = cells.index.is_unique and cells.index.nlevels == 1
        return Table(cells if usable else cells.reset_index(drop=True), "the table")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a DataFrame or the path of a file, not {type(source).__name__}.")

    text = read_text(source)
    if not text.strip():
        raise InputError(f"{source}: the file is empty.")
    lines = text.split("\n", _MOST_TITLE_LINES)
    skipped, separator = _find_header(lines[:_MOST_TITLE_LINES], expected)
    header, records, labels = _records("\n".join(lines[skipped:]), separator, skipped, str(source))
    cells = pd.DataFrame(records, columns=header, index=pd.Index(labels, dtype=int), dtype=object)
    return Table(cells, str(source), decimal_comma=separator != ",")


def _find_header(lines: list[str], expected: Sequence[str]) -> tuple[int, str]:
    """The first line, and the separator, that give the most expected names."""
    wanted = {_folded(name) for name in expected}

    def merit(choice: tuple[int, str]) -> tuple[int, bool, int]:
        cells = [_folded(cell.strip().strip('"')) for cell in lines[choice[0]].split(choice[1])]
        return len(wanted.intersection(cells)), sum(map(bool, cells)) > 1, -choice[0]

    return max(((line, separator) for line in range(len(lines)) for separator in _SEPARATORS), key=merit)


def _records(text: str, separator: str, skipped: int, name: str) -> tuple[list[str], list[list[str]], list[int]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    records, labels = [], []
    line = skipped + 1
    try:
        header = [cell.strip() for cell in next(reader)]
        while len(header) > 1 and not header[-1]:
            header.pop()
        width = len(header)
        line = skipped + reader.line_num + 1
        for record in reader:
            if "".join(record).strip():
                if len(record) != width:
                    record = _to_width(record, header, f"{name}, row {line}")
                records.append(record)
                labels.append(line)
            begins, line = line, skipped + reader.line_num + 1
            if line - begins > 1 and any(cell.count(separator) >= width - 1 and "\n" in cell for cell in record):
                raise csv.Error("a quotation mark swallows the rows that follow")
    except csv.Error as error:
        where = labels[-1] if "swallows" in str(error) else line
        raise InputError(f"{name}, row {where}: {error}. Check its quotation marks.") from None
    return header, records, labels


def _to_width(record: list[str], header: list[str], where: str) -> list[str]:
    if len(record) < len(header) or "".join(record[len(header) :]).strip():
        raise InputError(
            f"{where}: {len(record)} cells, but the header has {len(header)} ({listing(header)}). "
            "Give each row one cell per column, and quote any cell that holds the separator."
        )
    return record[: len(header)]
