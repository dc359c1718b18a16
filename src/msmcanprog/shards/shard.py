"""A shard as a worker holds it: people that the client has checked, or files that the worker reads itself."""

import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.errors import DataWarning, InputError
from msmcanprog.base.jobs import Portable
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.model.formulas import Encoding
from msmcanprog.model.model import Model
from msmcanprog.panel.covariates import encode_rows
from msmcanprog.panel.histories import PossiblePaths
from msmcanprog.panel.panel import Panel, checked_rows
from msmcanprog.panel.problems import Problem, Problems
from msmcanprog.panel.rows import Rows
from msmcanprog.shards.parts import Part, WholeTable
from msmcanprog.tables.folders import Folder
from msmcanprog.tables.identifiers import identifiers
from msmcanprog.tables.read import Table, read_table

_catching = Lock()
"""Python catches warnings for a whole process, so two threads must not do it at once."""


@dataclass
class ReadyShard(Portable):
    """Some people of a table that the client holds."""

    part: Part
    likelihood: ChunkedLikelihood | None = None
    """The latest that it was asked about."""


class Reading(NamedTuple):
    """What came of reading and checking a shard's files."""

    problems: Problems
    usable: tuple[Rows, PossiblePaths] | None
    """With their weights as written. It is None if nobody is left."""
    subjects: list[str]
    clusters: list[str]
    declared_levels: dict[str, list[object]]


@dataclass
class FileShard(Portable):
    """Some of a folder's files. The client fills in the later fields as it learns them from all the shards."""

    model: Model
    folder: Folder
    cluster: str | None
    number: int
    agreed: dict[str, bool] = field(default_factory=dict)
    """See `Problems.in_whole_table`."""
    factors: frozenset[str] = frozenset()
    """The columns that are factors in other shards, even if here they hold only numbers."""
    mean_weight: float = 1.0
    """What sampling weights are divided by."""
    sides: tuple[str, ...] = ()
    """The columns that place markers against their detection limits, if any shard has such a value."""
    encodings: dict[str, Encoding] = field(default_factory=dict)
    whole: WholeTable | None = None
    likelihood: ChunkedLikelihood | None = None

    def agree(self, agreed: dict[str, bool], factors: frozenset[str]) -> None:
        """Take on how the whole table is read. The files are read again only if that changes anything here."""
        if "reading" in vars(self):
            problems, usable = self.reading.problems, self.reading.usable
            answers = ((question, self.agreed.get(question, own > 0)) for question, own in problems.evidence.items())
            numbers = set() if usable is None else set(usable[0].covariates.select_dtypes("number"))
            if any(agreed.get(question, given) != given for question, given in answers) or (
                numbers & (factors - self.factors)
            ):
                del self.reading
        self.agreed, self.factors = agreed, factors

    def encode_by(self, encodings: dict[str, Encoding], mean_weight: float, sides: tuple[str, ...]) -> None:
        self.encodings, self.mean_weight, self.sides = encodings, mean_weight, sides

    def join(self, whole: WholeTable) -> None:
        self.whole = whole

    def _table(self) -> Table:
        table = self.folder.table(lambda path: read_table(path, self.model.spec.columns.names))
        columns = [table.column(name, "which is a factor") for name in self.factors]
        return replace(table, cells=table.cells.assign(**{each.name: each.astype("category") for each in columns}))

    def _read(self, problems: Problems) -> Reading:
        table, columns = self._table(), self.model.spec.columns
        as_read, usable = checked_rows(self.model, table, problems, self.cluster)
        if usable is not None and columns.weight_kind == "sampling":
            # They have been scaled by this shard's mean, which is not the table's.
            written = np.zeros(len(as_read.subjects))
            written[as_read.person] = as_read.weight
            usable = replace(usable[0], weight=written[usable[0].person]), usable[1]
        clusters = identifiers(table, table.column(self.cluster, ""))[1] if self.cluster else []
        factors = [] if usable is None else usable[0].covariates.select_dtypes("category").columns
        given = {name: table.column(name, "") for name in factors}
        declared = {name: list(each.cat.categories) for name, each in given.items() if each.dtype == "category"}
        return Reading(problems, usable, as_read.subjects, clusters, declared)

    @cached_property
    def reading(self) -> Reading:
        problems = Problems(self.folder.name, agreed=self.agreed)
        with _catching, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            try:
                reading = self._read(problems)
            except InputError as error:
                problems.found.append(Problem("error", str(error)))
                reading = Reading(problems, None, [], [], {})
        problems.found += [Problem("warning", str(each.message)) for each in caught if each.category is DataWarning]
        return reading

    @cached_property
    def encoded(self) -> tuple[Problems, Panel | None]:
        """Its panel, and what was wrong with its covariates."""
        problems = Problems(self.folder.name)
        if self.reading.usable is None:
            return problems, None
        rows, paths = self.reading.usable
        covariates = rows.covariates.assign(**{name: 0.0 for name in self.sides if name not in rows.covariates})
        rows = replace(rows, weight=rows.weight / self.mean_weight, covariates=covariates)
        design, columns = encode_rows(self.model, rows, paths, problems, self.encodings)
        return problems, Panel(design, rows, paths, columns, (), pd.RangeIndex(0))

    @cached_property
    def part(self) -> Part | None:
        if (panel := self.encoded[1]) is None:
            return None
        assert self.whole is not None
        own = panel.design, panel.rows, panel.path, panel.covariates, (), panel.index
        return Part(*own, self.whole, self.number, np.array(self.reading.clusters, object) if self.cluster else None)


Shard = ReadyShard | FileShard
