"""Splitting text into cells: with a separator, in aligned columns, or as R's `write.table` leaves it."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import product

import pandas as pd

from msmcanprog.base.errors import DataWarning, InputError, listing, warn_caller
from msmcanprog.base.memory import SMALLER_FILE, is_lack_of_memory, require_memory
from msmcanprog.tables.notes import Row, rows_without_notes, without_notes
from msmcanprog.tables.table import MOST_TITLE_LINES, Table, header_merit

_SEPARATORS = ",;\t|"
_GAPS = (r"\s{2,}", r"\s+")
"""What may part aligned columns. Wide gaps are tried first, since they let a cell such as '85 and over' stay whole."""
_QUOTED = r'("(?:[^"\\]|\\.)*")'


def from_text(text: str, name: str, expected: Sequence[str]) -> Table:
    """Split text into cells, from the first line and with the separator that make the best header."""
    if not text.strip():
        raise InputError(f"{name}: the file is empty.")
    lines = text.split("\n", 2 * MOST_TITLE_LINES)

    def merit(choice: tuple[int, str]) -> tuple[int, bool]:
        line, separator = choice
        return header_merit((cell.strip().strip('"') for cell in lines[line].split(separator)), expected)

    skipped, separator = best = max(product(range(min(len(lines), MOST_TITLE_LINES)), _SEPARATORS), key=merit)
    if aligned := _aligned_header(lines[: 2 * MOST_TITLE_LINES], expected, names_to_beat=merit(best)[0]):
        (skipped, gap), separator = aligned, "\t"
        lines = [_with_tabs(line, gap) for line in text.split("\n")]
    text = "\n".join(lines[skipped:]) if skipped or aligned else text
    del lines[skipped:]  # The last of them is a copy of nearly the whole text.
    if (cells := _split_quickly(text, separator, skipped)) is not None:
        cells = without_notes(cells, name)
    else:
        try:
            cells = _split_carefully(text, separator, skipped, name)
        except InputError:
            if '\\"' not in text:
                raise
            # R puts a backslash before a quotation mark that is inside a text, where others double the mark.
            cells = _split_carefully(text.replace('\\"', '""'), separator, skipped, name)
    width = cells.shape[1]
    titles = csv.reader((line[:10_000] for line in lines), delimiter=separator, skipinitialspace=True)
    above = tuple(tuple(cell.strip() for cell in [*row, *[""] * width][:width]) for row in titles)
    return Table(cells, name, decimal_comma=separator != ",", above=above)


def _with_tabs(line: str, gap: str) -> str:
    """Put a tab for each gap that is not inside quotation marks."""
    return re.sub(f"{_QUOTED}|{gap}", lambda match: match[1] or "\t", line.strip())


def _aligned_header(lines: list[str], expected: Sequence[str], names_to_beat: int) -> tuple[int, str] | None:
    """The header's line and the kind of gap, if spaces part the columns.

    A title is parted by spaces too, and may well use the expected words. So the rows under it must be as wide as it is.
    """
    found = None
    for gap in _GAPS:
        rows = [(place, _with_tabs(line, gap).split("\t")) for place, line in enumerate(lines) if line.strip()]
        for order, (place, header) in enumerate(rows[:MOST_TITLE_LINES]):
            names, several = header_merit((cell.strip('"') for cell in header), expected)
            if names > names_to_beat and several:
                under = [row for _, row in rows[order + 1 :]]
                fitting = [row for row in under if len(row) - len(header) in (0, 1) and re.search(r"\d", "".join(row))]
                # With wide gaps, the first row may be the only one whose numbers are short enough to stand apart.
                if under[:1] == fitting[:1] and len(fitting) > len(under) * (0.75 if gap == _GAPS[0] else 0.25):
                    found, names_to_beat = (place, gap), names
    return found


def _split_quickly(text: str, separator: str, skipped: int) -> pd.DataFrame | None:
    """Give what `_split_carefully` would, ten times faster, if every line is one whole row. Otherwise give None."""
    content = text.encode().rstrip(b"\n")
    lines, separators = content.count(b"\n") + 1, text.count(separator)
    require_memory(2 * len(content) + 8 * separators, f"its {lines:,} lines", SMALLER_FILE)
    try:
        cells = pd.read_csv(
            io.BytesIO(content), sep=separator, header=None, dtype=object, na_filter=False, skipinitialspace=True
        )
    except ValueError as error:
        if is_lack_of_memory(error):
            raise
        return None
    header = [name.strip() for name in cells.iloc[0]]
    if len(cells) != lines or separators != lines * (len(header) - 1) or not header[-1]:
        return None
    # A separator inside quotation marks could make up for one that a short row lacks.
    if '"' in text and any(separator in "".join(cells[column]) for column in cells):
        return None
    if not all(map(str.strip, cells[0].to_numpy())):  # A row that begins with an empty cell may be blank.
        return None
    return cells.iloc[1:].set_axis(header, axis=1).set_axis(pd.RangeIndex(skipped + 2, skipped + lines + 1))


def _split_carefully(text: str, separator: str, skipped: int, name: str) -> pd.DataFrame:
    """Split row by row, leaving out blank rows and notes, and naming any bad row. `skipped` lines came before."""
    # Python's reader takes 4 bytes a character, and then each row is a list with its line's number.
    n_lines, separators = text.count("\n"), text.count(separator)
    need = 5 * len(text) + 16 * separators + 150 * min(n_lines, separators)
    require_memory(need, f"its {n_lines:,} lines, which are not all plain rows of one width,", SMALLER_FILE)
    header, *lines = text.split("\n", 2)[:2]
    first_line = lines[0] if lines else ""
    like_r = header.startswith('"') and first_line.startswith('"')
    names, rows = _rows(text, separator, skipped, name)
    rows = rows_without_notes(rows, len(names), name)
    if _have_row_names(rows, names, separator, first_line if like_r else "", name):
        rows = [(line, row[1:]) for line, row in rows]
    cells = [row if len(row) == len(names) else _to_width(row, names, f"{name}, row {line}") for line, row in rows]
    return pd.DataFrame(cells, columns=names, index=pd.Index([line for line, _ in rows], dtype=int), dtype=object)


def _rows(text: str, separator: str, skipped: int, name: str) -> tuple[list[str], list[Row]]:
    """The header, and each row that is not blank, however many cells it has."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: list[Row] = []
    line = skipped + 1
    try:
        header = [cell.strip() for cell in next(reader)]
        while len(header) > 1 and not header[-1]:
            header.pop()
        width = len(header)
        line = skipped + reader.line_num + 1
        for row in reader:
            if "".join(row).strip():
                rows.append((line, row))
            last_line = skipped + reader.line_num
            if last_line > line and any(cell.count(separator) >= width - 1 and "\n" in cell for cell in row[:width]):
                raise csv.Error("a quotation mark swallows the rows that follow")
            line = last_line + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {error}. Check its quotation marks.") from None
    return header, rows


def _have_row_names(rows: list[Row], header: list[str], separator: str, quoted_line: str, name: str) -> bool:
    """Whether each row begins with a name of its own, for which R's `write.table` puts no cell in the header.

    `quoted_line` is the first row as written, if both it and the header begin with a quotation mark.
    """
    if not rows or any(len(row) != len(header) + 1 for _, row in rows):
        return False
    names = {str(row[0]) for _, row in rows}
    if len(names) < len(rows):
        return False
    # Rows that merely end in a separator are one cell too wide as well. R quotes the row's name, but not its numbers.
    ends_filled = any(str(row[-1]).strip() for _, row in rows)
    are_numbers = all(re.fullmatch(r"[1-9]\d*", each) for each in names)
    if ends_filled and quoted_line and are_numbers:
        return True
    fault = f"{name}: every row has one cell more than the header, so the"
    if ends_filled:
        found = bool(quoted_line) or (are_numbers and separator != ",")
    elif are_numbers and re.search(r"\d", re.sub(_QUOTED, "", quoted_line)):
        found = names == {str(number + 1) for number in range(len(rows))}
        if not found:
            mend = "If the first is R's row name, write the file with row.names = FALSE."
            warn_caller(f"{fault} last, which is empty, is left out. {mend}", DataWarning)
    else:
        found = False
    if found:
        mend = "If it is not, give the header a name for every cell."
        warn_caller(f"{fault} first is taken for R's row names. {mend}", DataWarning)
    return found


def _to_width(row: Sequence[object], header: list[str], where: str) -> Sequence[object]:
    """Drop the empty cells beyond the header's last. Other differences in width are refused."""
    if len(row) < len(header) or "".join(map(str, row[len(header) :])).strip():
        raise InputError(
            f"{where}: {len(row)} cells, but the header has {len(header)} ({listing(header)}). "
            "Give each row one cell per column, and quote any cell that holds the separator."
        )
    return row[: len(header)]
