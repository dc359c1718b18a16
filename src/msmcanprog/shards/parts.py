"""Panels of some of a table's people: taking them out of a panel, and joining them again."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.model.layout import Layout
from msmcanprog.panel.histories import PossiblePaths
from msmcanprog.panel.panel import Panel
from msmcanprog.panel.rows import Rows
from msmcanprog.panel.stacking import stacked_covariates


class WholeTable(NamedTuple):
    """What a panel would otherwise judge from its own people alone."""

    timed: frozenset[tuple[int, int]]
    entered_unseen: tuple[int, ...]
    """Both as in a `Layout`."""
    sampled: bool
    """Whether the weights are taken as sampling weights, in a robust covariance."""


@dataclass(frozen=True)
class Part(Panel):
    """Some of a table's people, who count just as they would among all the rest."""

    whole: WholeTable
    number: int = 0
    """That of its shard."""
    cluster_names: NDArray[np.object_] | None = None
    """What the rows' clusters are an index into, unless they are numbered over the whole table."""

    @cached_property
    def layout(self) -> Layout:
        return replace(super().layout, timed=self.whole.timed, entered_unseen=self.whole.entered_unseen)

    @cached_property
    def independent_copies(self) -> Floats:
        return self.weights**2 if self.whole.sampled else self.weights


def clusters_of(panel: Panel) -> NDArray[np.generic]:
    """By person: their cluster, under a name that it has in every shard."""
    own = panel.rows.cluster[panel.rows.first]
    return panel.cluster_names[own] if isinstance(panel, Part) and panel.cluster_names is not None else own


def part_of(panel: Panel, chosen: Flags, whole: WholeTable, number: int = 0) -> Part:
    """The chosen people, with nothing of the others, so that they are light to send."""
    which = np.flatnonzero(np.repeat(chosen, panel.rows.counts))
    rows = panel.rows.take(which)
    subjects = [rows.subjects[person] for person in rows.person[rows.first]]
    rows = replace(rows, person=np.cumsum(rows.first) - 1, subjects=subjects)
    paths = PossiblePaths(**{name: each[which] for name, each in vars(panel.path).items()})
    return Part(panel.design, rows, paths, panel.covariates[:, which], (), pd.RangeIndex(0), whole, number)


def joined(parts: Sequence[Part]) -> Part:
    """The people of several results of `part_of`, in order. Their clusters are not kept apart."""
    parts = [part for part in parts if len(part.rows)]
    each = [part.rows for part in parts]
    names = [field.name for field in fields(Rows) if field.name not in ("person", "covariates", "subjects")]
    rows = Rows(
        person=np.cumsum(np.concatenate([own.first for own in each])) - 1,
        covariates=stacked_covariates([own.covariates for own in each]),
        subjects=[subject for own in each for subject in own.subjects],
        **{name: np.concatenate([getattr(own, name) for own in each]) for name in names},
    )
    paths = {name: np.concatenate([getattr(part.path, name) for part in parts]) for name in vars(parts[0].path)}
    covariates = np.hstack([part.covariates for part in parts])
    return Part(parts[0].design, rows, PossiblePaths(**paths), covariates, (), pd.RangeIndex(0), parts[0].whole)


def sample_of(part: Part, share: float) -> Part:
    """About this share of the people, and someone of every rare kind, with weights that allow for that.

    Starting values and coordinates must meet every code, marker and covariate level that the whole table has.
    """
    rows, chances = part.rows, np.full(len(part.weights), min(share, 1.0))
    telling = [*np.unique(rows.code, return_index=True)[1], *rows.has_values(part.design.model).argmax(axis=0)]
    telling += [*part.covariates.argmax(axis=1), *part.covariates.argmin(axis=1)]
    chances[(np.cumsum(rows.first) - 1)[telling]] = 1.0
    chosen = np.random.default_rng([part.number]).random(len(chances)) < chances
    sample = part_of(part, chosen, part.whole)
    weight = sample.rows.weight * (min(share, 1.0) / chances[chosen])[sample.rows.person]
    return replace(sample, rows=replace(sample.rows, weight=weight))
