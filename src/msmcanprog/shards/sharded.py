"""A panel whose people are on Dask workers. The client holds a sample of them, and the totals of all."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from msmcanprog.base.cluster import Cluster
from msmcanprog.base.errors import FitWarning, InputError, warn_caller
from msmcanprog.base.executor import Executor, Scheduler
from msmcanprog.base.residents import Residents
from msmcanprog.model.model import Model
from msmcanprog.panel.data import DataSource, load_data
from msmcanprog.panel.panel import Panel, Sizes
from msmcanprog.panel.weights import are_sampled
from msmcanprog.panel.with_counts import PanelWithCounts
from msmcanprog.shards.folder import load_folder, some_people
from msmcanprog.shards.parts import Part, WholeTable, joined, part_of, sample_of
from msmcanprog.shards.shard import FileShard, ReadyShard, Shard
from msmcanprog.tables.folders import Folder, is_folder
from msmcanprog.tables.read import Table

SAMPLE_PEOPLE = 40_000
_MOST_ROWS, _FEWEST_SHARDS = 500_000, 8
"""Shards follow from the data alone, so that their sums do not depend on the number of workers."""
_REPORT_ROWS = 500_000


class Totals(NamedTuple):
    """What a fit needs to know of all the people, other than their likelihood."""

    people: int
    """With those who add nothing to it."""
    weight: float
    sizes: Sizes
    says_anything: bool
    digest: int
    times: tuple[float, float]
    """The first and the last."""
    start: float
    end: float
    """The ends of the time that the likelihood crosses."""


@dataclass(frozen=True, kw_only=True)
class ShardedPanel(Part):
    """Its rows are those of a sample, which serves for starting values. Its sizes and its span are everyone's."""

    shards: Residents[Shard] = field(repr=False)
    totals: Totals

    @property
    def sizes(self) -> Sizes:
        return self.totals.sizes

    @property
    def span(self) -> float:
        return self.totals.end - self.totals.start

    @property
    def says_anything(self) -> bool:
        return self.totals.says_anything

    @property
    def description(self) -> dict[str, object]:
        """The median time is the sample's."""
        first, last = self.totals.times
        return {"data": f"{self.totals.digest:016x}", "times": [first, float(np.median(self.rows.time)), last]}


def people_in(panel: Panel) -> int:
    """How many histories the whole table has."""
    return panel.totals.people if isinstance(panel, ShardedPanel) else len(panel.weights)


def mean_weight_in(panel: Panel) -> float:
    return panel.totals.weight / panel.totals.people if isinstance(panel, ShardedPanel) else float(panel.weights.mean())


def digest_without_weights(panel: Panel) -> str:
    """Sampling weights are divided by their mean, whose last bit depends on the order in which they were added up."""
    return replace(panel, rows=replace(panel.rows, weight=np.ones(len(panel.rows)))).digest


def _totals(shard: Shard) -> Totals | None:
    if (part := shard.part) is None:
        return None
    is_rescaled = isinstance(shard, FileShard) and shard.model.spec.columns.weight_kind == "sampling"
    return Totals(
        people=len(part.weights),
        weight=float(part.weights.sum()),
        sizes=part.sizes,
        says_anything=part.says_anything,
        digest=int(digest_without_weights(part) if is_rescaled else part.digest, 16),
        times=(float(part.rows.time.min()), float(part.rows.time.max())),
        start=float(part.path.since.min()),
        end=float(part.path.since.min()) + part.span,
    )


def _added_up(each: list[Totals]) -> Totals:
    return Totals(
        people=sum(own.people for own in each),
        weight=sum(own.weight for own in each),
        sizes={
            "n_subjects": sum(own.sizes["n_subjects"] for own in each),
            "n_people": sum(own.sizes["n_people"] for own in each),
            "n_rows": sum(own.sizes["n_rows"] for own in each),
        },
        says_anything=any(own.says_anything for own in each),
        digest=sum(own.digest for own in each) % 2**64,
        times=(min(own.times[0] for own in each), max(own.times[1] for own in each)),
        start=min(own.start for own in each),
        end=max(own.end for own in each),
    )


def _sample(shard: Shard, share: float) -> Part | None:
    return None if shard.part is None else sample_of(shard.part, share)


def _gathered(shards: Residents[Shard], warnings: tuple[str, ...]) -> ShardedPanel:
    totals = _added_up([own for own in shards.ask(_totals) if own is not None])
    sample = joined([own for own in shards.ask(_sample, SAMPLE_PEOPLE / totals.people) if own is not None])
    own = sample.design, sample.rows, sample.path, sample.covariates, warnings, sample.index, sample.whole
    return ShardedPanel(*own, shards=shards, totals=totals)


def _rows_in_a_shard(rows: int) -> int:
    return min(_MOST_ROWS, -(-rows // _FEWEST_SHARDS))


def _split(panel: Panel) -> list[Shard]:
    """Runs of people, with about as many rows in each."""
    layout = panel.layout
    whole = WholeTable(layout.timed, layout.entered_unseen, are_sampled(panel.design.model, panel.weights))
    run = np.flatnonzero(panel.rows.first) // _rows_in_a_shard(len(panel.rows))
    return [ReadyShard(part_of(panel, run == own, whole, number)) for number, own in enumerate(np.unique(run))]


@contextmanager
def _naming_files(locate: Callable[[str], str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(locate(str(error))) from None


def _on_workers(model: Model, data: DataSource, column: str | None, cluster: Cluster, stack: ExitStack) -> Panel:
    data = data[0] if isinstance(data, list | tuple) and len(data) == 1 and is_folder(data[0]) else data
    if is_folder(data):
        folder = Folder.at(str(data))
        folder.warn_of_other_files()
        runs = enumerate(folder.in_runs(_rows_in_a_shard(folder.rows)))
        shards = Residents(cluster, [FileShard(model, run, column, number) for number, run in runs])
        stack.enter_context(closing(shards))
        stack.enter_context(_naming_files(folder.located))
        return _gathered(shards, load_folder(model, folder, shards))
    panel = load_data(model, data, column)
    if isinstance(panel, PanelWithCounts):
        warn_caller("A fit with printed counts cannot be sharded, so this one is made on this machine.", FitWarning)
        return panel
    return _gathered(stack.enter_context(closing(Residents(cluster, _split(panel)))), panel.warnings)


@contextmanager
def opened(model: Model, data: DataSource, column: str | None, scheduler: Scheduler, progress: bool) -> Iterator[Panel]:
    """The panel of the data, whose clusters are in `column`. With a scheduler, workers hold it until the block ends."""
    with ExitStack() as stack:
        cluster = stack.enter_context(Executor(scheduler, progress=progress).connected()).cluster
        yield load_data(model, data, column) if cluster is None else _on_workers(model, data, column, cluster, stack)


def sample_for_report(model: Model, folder: Folder) -> Table:
    """As many of a sharded folder's people as one machine can soon check."""
    return some_people(model, folder.in_runs(_rows_in_a_shard(folder.rows)), _REPORT_ROWS)
