"""Has the workers read a folder of Parquet files, so that each person counts as they would in the whole table."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.base.errors import DataWarning, InputError, announced, counted, listing
from msmcanprog.base.residents import Residents
from msmcanprog.model import formulas
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import blocks
from msmcanprog.panel.marker_values import side_column
from msmcanprog.panel.weights import are_sampled
from msmcanprog.shards.encodings import learn_encodings
from msmcanprog.shards.messages import Messages, merged_errors, merged_warnings
from msmcanprog.shards.parts import WholeTable
from msmcanprog.shards.shard import FileShard
from msmcanprog.tables.cells import text_of
from msmcanprog.tables.folders import Folder, common_levels
from msmcanprog.tables.identifiers import identifiers
from msmcanprog.tables.read import Table, read_table

_IDS_AT_ONCE = 10_000_000
_RUNS_IN_A_SAMPLE = 8


class _Survey(NamedTuple):
    """What the client needs to know of a shard's rows, before they can be encoded."""

    messages: Messages
    evidence: dict[str, float]
    subjects: int
    weights: tuple[float, ...] = ()
    """The lowest, the highest, and one that is not whole if there is one. It is empty if nobody is left."""
    people: int = 0
    total_weight: float = 0.0
    levels: dict[str, list[str]] | None = None
    numeric: frozenset[str] = frozenset()
    """The columns that hold numbers."""


def _survey(shard: FileShard) -> _Survey:
    reading = shard.reading
    first = Messages.of(reading.problems), reading.problems.evidence, len(reading.subjects)
    if reading.usable is None:
        return _Survey(*first)
    rows = reading.usable[0]
    weights, numbers = rows.weight[rows.first], rows.covariates.select_dtypes("number")
    levels = {
        name: [text_of(level) for level in reading.declared_levels.get(name, column.cat.categories)]
        for name, column in rows.covariates.select_dtypes("category").items()
    }
    telling = weights.min(), weights.max(), weights[np.argmax(weights % 1)]
    numeric = frozenset(numbers.columns[numbers.notna().any()])
    return _Survey(*first, telling, len(weights), float(weights.sum()), levels, numeric)


def _hashes(subjects: Sequence[str]) -> NDArray[np.uint64]:
    return pd.util.hash_array(np.array(subjects, object), categorize=False)


def _some_hashes(shard: FileShard, batch: int, batches: int) -> NDArray[np.uint64]:
    hashes = _hashes(shard.reading.subjects)
    return hashes[hashes % np.uint64(batches) == batch]


def _subjects_with(shard: FileShard, hashes: NDArray[np.uint64]) -> list[str]:
    subjects = shard.reading.subjects
    return [subjects[place] for place in np.flatnonzero(np.isin(_hashes(subjects), hashes))]


def _files_with(shard: FileShard, subject: str) -> list[str]:
    table = shard.folder.table(lambda path: read_table(path, ())) if subject in shard.reading.subjects else None
    if table is None:
        return []
    person, subjects = identifiers(table, table.column(shard.model.spec.columns.subject, ""))
    return [shard.folder.file_of(row).name for row in table.cells.index[person == subjects.index(subject)]]


def _refuse_split_subjects(model: Model, folder: Folder, shards: Residents[FileShard], count: int) -> None:
    """A history in two shards would count as two people. The client compares hashes of the ids, a batch at a time."""
    batches, repeated = count // _IDS_AT_ONCE + 1, []
    for batch in range(batches):
        hashes, counts = np.unique(np.concatenate(shards.ask(_some_hashes, batch, batches)), return_counts=True)
        repeated.append(hashes[counts > 1])
    if not len(suspects := np.concatenate(repeated)):
        return
    # Two ids may share a hash, so the ids themselves have the last word.
    found = Counter(subject for own in shards.ask(_subjects_with, suspects[:1000]) for subject in own)
    if split := [subject for subject, times in found.items() if times > 1]:
        files = dict.fromkeys(name for own in shards.ask(_files_with, split[0]) for name in own)
        raise InputError(
            f"{folder.name}: the rows of {counted(len(suspects), 'subject')} lie in several files, as those of "
            f"{split[0]} do in {listing(files, most=3)}. Workers need whole histories. Write the folder again, "
            f"partitioned by '{model.spec.columns.subject}' or by something that never changes for a person; or fit it "
            "without the scheduler. If those are different people, give them different ids."
        )


def _may_mix(model: Model, name: str) -> bool:
    """Whether the model takes this column as a factor, even where it holds numbers."""
    return any(
        formulas.makes_factor(block.formula or "", name) or (block.lookup and name in block.lookup.variables)
        for block in blocks(model.spec)
    )


def _surveys_once_agreed(model: Model, folder: Folder, shards: Residents[FileShard]) -> list[_Survey]:
    """Have the shards read their files until all follow the same rules. An answer can raise a later question."""
    agreed, factors = dict[str, bool](), frozenset[str]()
    while True:
        surveys, totals = shards.ask(_survey), Counter[str]()
        for survey in surveys:
            totals.update(survey.evidence)
        text = {name for survey in surveys for name in survey.levels or ()}
        for name in sorted(mixed := text & {name for survey in surveys for name in survey.numeric}):
            if not _may_mix(model, name):
                holder = next(
                    own for own, survey in zip(shards.originals, surveys, strict=True) if name in (survey.levels or ())
                )
                raise InputError(
                    f"{folder.name}: '{name}' holds numbers in some files, and text in {holder.folder.files[0].name}. "
                    f"Mend or empty those cells or, for a factor, write C({name})."
                )
        answers = {question: total > 0 for question, total in totals.items()}
        if answers == agreed and mixed <= factors:
            return surveys
        agreed, factors = answers, factors | mixed
        shards.tell(FileShard.agree, agreed, factors)


def _encoded(shard: FileShard) -> tuple[Messages, frozenset[tuple[int, int]], tuple[int, ...]]:
    problems, panel = shard.encoded
    own = (frozenset[tuple[int, int]](), ()) if panel is None else (panel.layout.timed, panel.layout.entered_unseen)
    return Messages.of(problems), *own


def _announce(folder: Folder, messages: Sequence[Messages], more: Sequence[str] = ()) -> tuple[str, ...]:
    """Issue the warnings, then raise any errors."""
    warnings = announced(map(folder.located, [*merged_warnings(messages), *more]), DataWarning)
    if errors := merged_errors(messages):
        raise InputError("\n".join(errors))
    return warnings


def load_folder(model: Model, folder: Folder, shards: Residents[FileShard]) -> tuple[str, ...]:
    """Bring the shards to where each has its `part`. It gives the warnings, and raises any error."""
    surveys = _surveys_once_agreed(model, folder, shards)
    # This comes first, because halves of histories would give errors that mislead.
    _refuse_split_subjects(model, folder, shards, sum(survey.subjects for survey in surveys))
    warnings = _announce(folder, [survey.messages for survey in surveys])
    if not (surveys := [survey for survey in surveys if survey.people]):
        raise InputError(f"{folder.name}: no rows are left to use. Check the files, and any warnings above.")

    weights, mean = np.array([survey.weights for survey in surveys]), 1.0
    if model.spec.columns.weight_kind == "sampling":
        mean = sum(survey.total_weight for survey in surveys) / sum(survey.people for survey in surveys)
        mean = mean if np.ptp(weights) else float(weights[0, 0])
    is_whole = not (weights / mean % 1).any()
    numeric = {name for survey in surveys for name in survey.numeric}
    sides = tuple(name for name in map(side_column, model.spec.markers or ()) if name in numeric)
    orders = [survey.levels or {} for survey in surveys]
    levels = {name: common_levels([own[name] for own in orders if name in own]) for name in set().union(*orders)}
    shards.tell(FileShard.encode_by, {}, mean, sides)
    encodings, caveats = learn_encodings(model, shards, levels, is_whole, folder.name)
    shards.tell(FileShard.encode_by, encodings, mean, sides)

    messages, timed, unseen = zip(*shards.ask(_encoded), strict=True)
    warnings += _announce(folder, messages, caveats)
    sampled = are_sampled(model, weights)
    shards.tell(FileShard.join, WholeTable(frozenset().union(*timed), tuple(sorted(set().union(*unseen))), sampled))
    return warnings


def some_people(model: Model, runs: Sequence[Folder], most_rows: int) -> Table:
    """Whole histories in about so many rows, from a few evenly spaced runs of files that are read one at a time."""
    runs = [runs[place] for place in np.unique(np.linspace(0, len(runs) - 1, _RUNS_IN_A_SAMPLE).round().astype(int))]
    share, tables = most_rows / sum(run.rows for run in runs), []
    for run in runs:
        table = run.table(lambda path: read_table(path, model.spec.columns.names))
        person, subjects = identifiers(table, table.column(model.spec.columns.subject, ""))
        tables.append(replace(table, cells=table.cells[(_hashes(subjects) / 2.0**64 < share)[person] & (person >= 0)]))
    return replace(tables[0], cells=pd.concat([table.cells for table in tables]))
