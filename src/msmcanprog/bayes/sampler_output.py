"""Tables of draws as samplers write them: Stan, and R's coda and posterior, and ArviZ."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from msmcanprog.base.errors import InputError, counted
from msmcanprog.tables.cells import required_numbers
from msmcanprog.tables.delimited import from_text
from msmcanprog.tables.read import Table, TableSource, read_table, read_text
from msmcanprog.tables.table import header_merit

_BOOKKEEPING = re.compile(
    r"\.?(chain|draw|iter|iteration|sample)|.*__|lp|lprior|deviance|log_lik.*|index|row\.?names?|x|unnamed: 0|\.\.\.1|",
    re.IGNORECASE,
)
_WEIGHTS = re.compile(r"\.?(log_?)?weights?", re.IGNORECASE)
_SUMMARY = re.compile(r"mean|average|median|sd|std|se|min|max|lower|upper|[\d.]+ ?%", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!N/A|(?:DIV/0|NUM|REF|VALUE)!|NAME\?)")
"""A spreadsheet's error, such as #N/A, begins a row of draws and not a comment."""
_IN_A_GROUP = re.compile(r"\('(\w+)', '([^']+)'\)")
"""How ArviZ names a column when it writes several groups together."""
_END_OF_WARMUP = "# Adaptation terminated"


def read_draws(source: TableSource, expected: Sequence[str]) -> tuple[Table, list[str]]:
    """The table without the sampler's own columns, and a caveat for each thing in it that bears on the results."""
    table, caveats = _without_comments(source, expected) or (read_table(source, expected), [])
    names = [_own_name(name) for name in table.cells.columns]
    for place, name in enumerate(names):
        if _WEIGHTS.fullmatch(name) and table.column_at(place).nunique() > 1:
            mend = "Resample the draws by their weights, and drop the column."
            raise InputError(f"{table.name}: the column '{name}' weights the draws, but here all count alike. {mend}")
        if name == "divergent__" and (count := int(required_numbers(table, table.column_at(place)).sum())):
            caveats.append(f"{table.name}: {counted(count, 'draw')} diverged, so the posterior may be biased.")
    kept = [not (_BOOKKEEPING.fullmatch(name) or _WEIGHTS.fullmatch(name)) for name in names]
    _refuse_summaries(
        table, [place for place, is_kept in enumerate(kept) if not is_kept or names[place] not in expected]
    )
    return replace(table, cells=table.cells.set_axis(names, axis=1).loc[:, kept]), caveats


def _refuse_summaries(table: Table, places: Sequence[int]) -> None:
    """Refuse a row that its label, or a column in one of these `places`, calls a mean or another summary."""
    for labels in (table.cells.index, *(table.cells.iloc[:, place] for place in places)):
        if labels.dtype.kind == "O":
            is_summary = np.array([bool(_SUMMARY.fullmatch(str(label).strip())) for label in labels], bool)
            table.refuse(is_summary, "it is labelled as a summary of the draws. Give only the draws themselves.")


def _own_name(column: object) -> str:
    """A column's name without its ArviZ group. One of another group than the posterior has none, and is left out."""
    if grouped := _IN_A_GROUP.fullmatch(str(column)):
        return grouped[2] if grouped[1] == "posterior" else ""
    return str(column).strip()


def _without_comments(source: TableSource, expected: Sequence[str]) -> tuple[Table, list[str]] | None:
    """Read a text file that has lines of comment, with any caveat. For any other source it gives None.

    Stan puts comments before, among and after the rows. Files of several chains may have been joined end to end.
    """
    lines: list[str] = []
    if isinstance(source, str | os.PathLike):
        with suppress(InputError):  # What is not text is left to the reader of other formats, with its own messages.
            lines = read_text(source).split("\n")
    rows = [place for place, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)]
    if not rows or not any(map(_COMMENT.match, lines)):
        return None

    def names_in(line: str) -> int:
        return header_merit(re.split(r'[\s,;|"#]+', line), expected)[0]

    first = rows[0]
    if first and names_in(lines[first - 1]) and not re.search("[a-df-z]", lines[first], re.IGNORECASE):
        first -= 1  # NumPy writes the header itself as a comment.
    header, warmup = lines[first].lstrip("# "), 0
    chains: list[list[int]] = [[]]
    for place in range(first + 1, len(lines)):
        if lines[place] == header:
            chains.append([])
        elif lines[place].startswith(_END_OF_WARMUP):
            warmup += len(chains[-1])
            chains[-1].clear()
        elif lines[place].strip() and not _COMMENT.match(lines[place]):
            chains[-1].append(place)
    kept = [first, *(place for chain in chains for place in chain)]
    text = "\n".join([header, *(lines[place] for place in kept[1:])])
    table = from_text(text, f"{source} without its comments", expected)
    cells = table.cells.set_axis([kept[line - 1] + 1 for line in table.cells.index])
    caveats = [f"{source}: the sampler's warm-up, of {counted(warmup, 'row')}, was left out."] if warmup else []
    comments = (re.split(r"[\s,;|]+", line.strip("# ")) for line in lines[first + 1 :] if _COMMENT.match(line))
    width = cells.shape[1]
    if hidden := sum(len(row) == width and all(re.fullmatch(r"[-+.e\d]+", cell) for cell in row) for row in comments):
        caveats.append(f"{source}: left out {counted(hidden, 'row')} of numbers behind a #.")
    return replace(table, cells=cells, name=str(source)), caveats
