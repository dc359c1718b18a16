"""Finding where a table ends and the notes under it begin."""

import re
from collections.abc import Sequence
from statistics import median

import pandas as pd

from msmcanprog.base.errors import DataWarning, counted, warn_caller

_MOST_NOTE_LINES = 100
_ROWS_TO_JUDGE_BY = 200
_ANNOUNCED = re.compile(r"(?:data )?(?:sources?|(?:foot)?notes?)\s*(?::|$)|(?:[*†‡§©#]+|\.\.\.)\s*[^\W\d]+\s", re.I)
_NUMERIC = re.compile(r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?")
_WORD = re.compile(r"[^\W\d]{2,}")

Row = tuple[int, Sequence[object]]
"""The number of a line, and its cells."""


def _filled(row: Sequence[object]) -> list[str]:
    """The cells that hold something. A merged cell, which fills several with the same text, counts once."""
    texts = [text for cell in row if cell is not None and (text := str(cell).strip()) and text != "nan"]
    return texts[:1] if len(set(texts)) == 1 and not _NUMERIC.fullmatch(texts[0]) else texts


def _n_numbers(texts: Sequence[str]) -> int:
    return sum(bool(_NUMERIC.fullmatch(text)) for text in texts)


def _is_prose(text: str) -> bool:
    return bool(_WORD.search(text)) and (" " in text or ":" in text)


def _has_figures(row: Sequence[object], width: int) -> bool:
    """Whether a row has the table's shape and a number after its first cell, as '85 and over,0.15' has."""
    return len(row) >= width and not _filled(row[width:]) and _n_numbers(_filled(row[1:])) > 0


def _could_be_data(row: Sequence[object], width: int) -> bool:
    """Whether a row that is taken for a note might have been meant as one of the table's."""
    texts = _filled(row) or [""]
    if _ANNOUNCED.match(texts[0]):
        return _has_figures(row, width)
    is_shaped = len(row) == width and not _is_prose(texts[-1])
    return is_shaped or _n_numbers(texts[1:]) > 0


def _count_notes(first: Sequence[Row], last: Sequence[Row], width: int, name: str) -> int:
    """Count the `last` rows of a table that are notes, judging by its `first` rows. Blank rows are in neither.

    A note is prose with few of the numbers that the table's rows have. Notes that say what they are, as 'Source:' does,
    are passed over as titles are, unless any of them could be data. All others are counted in a warning.
    """
    if len(first) < 2:
        return 0
    body = [_filled(row) for _, row in first[: len(first) // 2]]
    usual_numbers = median(map(_n_numbers, body))
    begin_with_numbers = all(_n_numbers(texts[:1]) for texts in body)
    start = len(last)
    for place in range(len(last) - 1, 0, -1):
        line, row = last[place]
        texts, set_apart = _filled(row) or [""], line > last[place - 1][0] + 1
        if _has_figures(row, width) and ":" not in texts[0]:
            break
        # Where rows begin with a name, a last row with a new name and some empty cells is still a row.
        is_misshapen = len(row) != width or set_apart
        too_few = usual_numbers if begin_with_numbers else usual_numbers / 2 if is_misshapen else 0
        has_few_numbers = _n_numbers(texts) < too_few
        if _ANNOUNCED.match(texts[0]) and (is_misshapen or _n_numbers(texts) < max(usual_numbers, 1)):
            start = place
            continue
        # Text that also begins an earlier row is a label of the table's own, such as the name of a cohort.
        if width == 1 or (_WORD.search(texts[0]) and any(_filled(each)[:1] == texts[:1] for _, each in last[:place])):
            break
        is_alone = len(texts) == 1 and bool(_WORD.search(texts[0]))
        is_numbered = len(texts) > 1 and len(texts[0]) <= 3 and len(texts[1].split()) > 2 and not _n_numbers(texts[1:])
        if (_is_prose(texts[0]) and (is_alone or has_few_numbers)) or (set_apart and (is_alone or is_numbered)):
            start = place
        elif not (is_alone or is_numbered):  # These two are notes only if they come under another note.
            break
    notes = last[start:]
    if not notes:
        return 0
    opening = (_filled(notes[0][1]) or [""])[0]
    # A bare 'Source' heads the notes under it. With none under it, it may be a label of the table's own.
    is_announced = _ANNOUNCED.match(opening) and (len(notes) > 1 or _is_prose(opening))
    if not is_announced or any(_could_be_data(row, width) for _, row in notes):
        taken = f"took {counted(len(notes), 'row')} under the table for notes"
        warn_caller(f"{name}: {taken}, from row {notes[0][0]} ('{opening[:40]}').", DataWarning)
    return len(notes)


def rows_without_notes(rows: list[Row], width: int, name: str) -> list[Row]:
    """The rows of a table that is `width` columns wide, up to any notes."""
    return rows[: len(rows) - _count_notes(rows[:_ROWS_TO_JUDGE_BY], rows[-_MOST_NOTE_LINES:], width, name)]


def without_notes(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """The same for cells whose index holds the numbers of their lines."""
    ends = cells.head(_ROWS_TO_JUDGE_BY), cells.tail(_MOST_NOTE_LINES)
    first, last = (list(zip(end.index, end.to_numpy(object).tolist(), strict=True)) for end in ends)
    return cells.iloc[: len(cells) - _count_notes(first, last, cells.shape[1], name)]
