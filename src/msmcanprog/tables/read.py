"""One reader for every table: cells as they were saved, each row labelled with its place in the file."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.base.files import FilePath

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 30
MOST_BYTES = 2 * 10**9
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp1255", "cp1256", "cp932", "gbk", "cp949")


TableSource: TypeAlias = Union["pd.DataFrame", FilePath]
"""A table as users give it."""


@dataclass(frozen=True)
class Table:
    """Cells as they were given. The index holds the label by which messages name a row."""

    cells: "pd.DataFrame"
    name: str
    decimal_comma: bool = False
    codes: Mapping[Any, "pd.Series"] = field(default_factory=dict)
    """The numbers behind the columns that Stata or SPSS shows by labels."""
    partly_labelled: frozenset[Any] = frozenset()

    def has(self, wanted: str) -> bool:
        return _folded(wanted) in map(_folded, self.cells.columns)

    def column(self, wanted: str, purpose: str) -> "pd.Series":
        """A column by name; failing that, ignoring case, and taking underscores as spaces."""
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
    return " ".join(str(name).replace("_", " ").split()).casefold()


def read_bytes(path: FilePath) -> bytes:
    def up_to_limit(file: Any, size: int = 0) -> bytes:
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
        mend = "Write the path with /, not \\." if re.search(r"[\\\t\n\r\f\x08]", str(path)) else "Check the path."
        raise InputError(f"{path}: no such file. {mend}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error}).") from None


def read_text(path: FilePath) -> str:
    return _decoded(read_bytes(path), str(path), ())


def _decoded(content: bytes, name: str, words: Sequence[str]) -> str:
    """In the encoding that it is marked with, else UTF-8, else the Windows code page that shows most `words`."""
    telling = [word for word in words if not word.isascii()]

    def shown(page: str) -> int:
        forms = ([form.encode(page, "replace") for form in (w, w.lower(), w.upper(), w.capitalize())] for w in telling)
        return sum(any(b"?" not in form and form in content for form in own) for own in forms)

    encodings = ["utf-8-sig", *sorted(_CODE_PAGES, key=shown, reverse=True)[:3]]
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
    raise InputError(f"{name}: not a text file that can be read. Save it as UTF-8 text (CSV for a table).")


def read_table(source: Any, expected: Sequence[str], words: Sequence[str] = ()) -> Table:
    """A DataFrame as it is, or a file. The `expected` columns help to find the header, and `words` the code page."""
    import pandas as pd

    from msmcanprog.tables.formats import read_saved

    if isinstance(source, pd.DataFrame):
        named_levels = [name for name in source.index.names if name is not None and name not in source.columns]
        cells = source.reset_index(level=named_levels) if named_levels else source
        usable = cells.index.is_unique and cells.index.nlevels == 1
        return Table(cells if usable else cells.reset_index(drop=True), "the table")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a DataFrame or the path of a file, not {type(source).__name__}.")
    content, name = read_bytes(source), str(source)
    if (saved := read_saved(content, name)) is None:
        return _delimited(_decoded(content, name, [*expected, *words]), name, expected)
    return _from_sheets(saved, name, expected) if isinstance(saved, dict) else _labelled(*saved, name)


def _labelled(frame: "pd.DataFrame", value_labels: Mapping[str, Mapping[Any, str]], name: str) -> Table:
    """A column whose every value has a label is a factor."""
    import pandas as pd

    frame, codes = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), {}
    for column in frame.select_dtypes("float32"):
        frame[column] = frame[column].to_numpy().astype(str).astype(float)  # 55.3, not 55.29999924
    for column, labels in value_labels.items():
        if labels and frame[column].dropna().isin(list(labels)).all():
            levels = list(dict.fromkeys(labels[value] for value in sorted(labels)))
            codes[column], frame[column] = frame[column].copy(), pd.Categorical(frame[column].map(labels), levels)
    partly = [c for c, own in value_labels.items() if c not in codes and (not own or frame[c].isin(list(own)).any())]
    return Table(frame, name, codes=codes, partly_labelled=frozenset(partly))


def _from_sheets(sheets: Mapping[str, "pd.DataFrame"], name: str, expected: Sequence[str]) -> Table:
    """The sheet, and the row in it, that has the most expected names."""
    wanted, found = set(map(_folded, expected)), {}
    for title, sheet in sheets.items():
        rows = [list(map(_folded, row)) for row in sheet[:_MOST_TITLE_LINES].itertuples(index=False)]
        merits = [(len(wanted.intersection(row)), sum(map(bool, row)) > 1) for row in rows]
        if merits:
            found[title] = max(merits), merits.index(max(merits))
    if not found:
        raise InputError(f"{name}: the file is empty.")
    best = [title for title, (merit, _) in found.items() if merit == max(found.values())[0]]
    if len(best) > 1 and found[best[0]][0][0]:
        raise InputError(
            f"{name}: the sheets {listing(best)} could each be the table. Save the one that you mean alone."
        )
    sheet, header = sheets[best[0]], found[best[0]][1]
    filled = sheet.map(lambda cell: bool(str(cell).strip())).iloc[header:]
    sheet = sheet.iloc[header:].loc[filled.any(axis=1), filled.any(axis=0)]
    cells = sheet.iloc[1:].set_axis([str(cell).strip() for cell in sheet.iloc[0]], axis=1)
    return Table(cells.set_axis(cells.index + 1), name, decimal_comma=True)


def _delimited(text: str, name: str, expected: Sequence[str]) -> Table:
    import pandas as pd

    if not text.strip():
        raise InputError(f"{name}: the file is empty.")
    lines = text.split("\n", _MOST_TITLE_LINES)
    skipped, separator = _find_header(lines[:_MOST_TITLE_LINES], expected)
    text = "\n".join(lines[skipped:])
    if (cells := _regular(text, separator, skipped)) is None:
        header, records, labels = _records(text, separator, skipped, name)
        cells = pd.DataFrame(records, columns=header, index=pd.Index(labels, dtype=int), dtype=object)
    return Table(cells, name, decimal_comma=separator != ",")


def _find_header(lines: list[str], expected: Sequence[str]) -> tuple[int, str]:
    """The first line, and the separator, that give the most expected names."""
    wanted = {_folded(name) for name in expected}

    def merit(choice: tuple[int, str]) -> tuple[int, bool, int]:
        cells = [_folded(cell.strip().strip('"')) for cell in lines[choice[0]].split(choice[1])]
        return len(wanted.intersection(cells)), sum(map(bool, cells)) > 1, -choice[0]

    return max(((line, separator) for line in range(len(lines)) for separator in _SEPARATORS), key=merit)


def _regular(text: str, separator: str, skipped: int) -> "pd.DataFrame | None":
    """Ten times faster than `_records`, if every line is one whole row."""
    import pandas as pd

    text = text.rstrip("\n")
    try:
        cells = pd.read_csv(
            io.StringIO(text), sep=separator, header=None, dtype=object, na_filter=False, skipinitialspace=True
        )
    except ValueError:
        return None
    lines, header = text.count("\n") + 1, [name.strip() for name in cells.iloc[0]]
    if len(cells) != lines or text.count(separator) != lines * (len(header) - 1) or not header[-1]:
        return None
    if '"' in text and any(separator in "".join(cells[column]) for column in cells):
        return None
    if not all(map(str.strip, cells[0].unique())):
        return None
    return cells.iloc[1:].set_axis(header, axis=1).set_axis(pd.RangeIndex(skipped + 2, skipped + lines + 1))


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
