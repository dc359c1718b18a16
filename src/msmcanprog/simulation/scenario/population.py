"""The covariates of a cohort: drawn for simulation, or as quadrature nodes for the exact outcomes."""

import copy
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import eigh_tridiagonal

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing, naming_file
from msmcanprog.base.randomness import Keys, category, uniform
from msmcanprog.model.distributions import Continuous
from msmcanprog.model.model import Model
from msmcanprog.model.people import typed_column, weights_of
from msmcanprog.model.schema import Distribution
from msmcanprog.simulation.scenario.schema import Scenario
from msmcanprog.tables.read import Table, read_table

_NODES = 16
"""For each stretch of a continuous covariate."""
_FEWEST_NODES = 4
_WIDEST_SCORE = 8.0
"""The normal score beyond which the tail of a distribution is ignored."""

CovariateColumn: TypeAlias = Floats | pd.Categorical


class _DiscreteCovariate:
    def __init__(self, model: Model, name: str, chances: Mapping[str | float, float]) -> None:
        table = Table(pd.DataFrame({name: list(chances)}, dtype=object), f"population.{name}")
        self.values, self.chances = typed_column(model, table, name), np.array(list(chances.values()))

    def quantile(self, draws: Floats) -> CovariateColumn:
        return self.values[category(draws, self.chances)]

    def nodes(self, thresholds: Sequence[float], rough: bool = False) -> tuple[CovariateColumn, Floats]:
        return self.values[self.chances > 0], self.chances[self.chances > 0]


class _ContinuousCovariate(Continuous):
    def _score(self, value: float) -> float:
        """The normal score that has the same share of people below it as this value."""
        if self.kind == "uniform" and self.first == self.second:
            return _WIDEST_SCORE
        return round(float(np.clip(special.ndtri(self.share_below(value)), -_WIDEST_SCORE, _WIDEST_SCORE)), 12)

    def nodes(self, thresholds: Sequence[float], rough: bool = False) -> tuple[Floats, Floats]:
        """Values and weights: a Gauss rule in the normal score, on each stretch between the thresholds.

        A `rough` rule shares the usual number of nodes among the stretches, which are the narrower for being many.
        """
        edges = np.unique([-_WIDEST_SCORE, *map(self._score, thresholds), _WIDEST_SCORE])
        count = max(_FEWEST_NODES, _NODES // (len(edges) - 1)) if rough else _NODES
        rules = [_gauss_rule(low, high, count) for low, high in pairwise(edges)]
        scores, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
        return self.quantile(special.ndtr(scores)), weights / weights.sum()


@lru_cache(maxsize=256)
def _gauss_rule(low: float, high: float, count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for the normal density between two scores, by Stieltjes' recurrence on a fine rule."""
    points, weights = np.polynomial.legendre.leggauss(96)
    scores = low + (high - low) * (points + 1) / 2
    weights = weights * (high - low) * np.exp(-(scores**2) / 2)
    earlier, current = np.zeros_like(scores), np.sqrt(weights / weights.sum())
    diagonal, beside = [], [0.0]
    for _ in range(count):
        diagonal.append(current**2 @ scores)
        following = (scores - diagonal[-1]) * current - beside[-1] * earlier
        beside.append(float(np.linalg.norm(following)))
        earlier, current = current, following / beside[-1]
    nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
    return nodes, vectors[0] ** 2 * weights.sum()


def _covariate(model: Model, name: str, distribution: Distribution) -> _DiscreteCovariate | _ContinuousCovariate:
    ((kind, given),) = distribution.model_dump(exclude_none=True).items()
    if kind == "constant":
        return _DiscreteCovariate(model, name, {given: 1.0})
    if kind == "bernoulli":
        return _DiscreteCovariate(model, name, {0: 1 - given, 1: given})
    return _DiscreteCovariate(model, name, given) if kind == "categories" else _ContinuousCovariate(kind, *given)


class CohortCovariates:
    """Where each covariate comes from: a distribution, or a column of a table of people.

    Distributions describe people at the model's origin. A table describes the cohort as it enters.
    """

    def __init__(self, model: Model, scenario: Scenario, needed: Mapping[str, str]) -> None:
        """`needed` has each covariate that must be there, with the reason to give if it is not."""
        distributions = model.spec.population | scenario.population
        self.table, self._weights = pd.DataFrame(index=pd.RangeIndex(1)), np.ones(1)
        self.warnings: list[str] = []
        if scenario.cohort.covariates is not None:
            self._read_people(model, read_table(scenario.cohort.covariates, list(needed)), [*needed, *distributions])
        self._cumulative_shares = np.cumsum(self._weights) / self._weights.sum()
        self.variables = {
            name: _covariate(model, name, distribution)
            for name, distribution in distributions.items()
            if name not in self.table
        }
        for name, reason in needed.items():
            if name not in self.variables and name not in self.table:
                raise InputError(
                    f"population.{name}: there is no distribution for '{name}', {reason}. Add one under "
                    f"[population], such as {name} = {{ normal = [0, 1] }}, or a column to cohort.covariates."
                )

    def _read_people(self, model: Model, table: Table, wanted: list[str]) -> None:
        columns, names = model.spec.columns, [name for name in dict.fromkeys(wanted) if table.has(name)]
        if table.cells.empty or not names:
            raise InputError(f"cohort.covariates: {table.name} has no rows, or none of the model's covariates.")
        with naming_file("cohort.covariates"):
            self._weights = weights_of(model, table)
        self.table = pd.DataFrame({name: typed_column(model, table, name) for name in names})
        if table.has(columns.time):
            self.warnings.append(f"'{columns.time}' in {table.name} is not used: ages come from cohort.age.")
        absent = [name for name in dict.fromkeys(wanted) if name not in names]
        unused = [name for name in map(str, table.cells) if name not in (*names, *columns.names)]
        if absent and unused:
            self.warnings.append(
                f"{listing(absent)} will come from [population], since {table.name} has no such column, "
                f"while {listing(unused)} there goes unused. Rename or drop that."
            )

    @property
    def digest(self) -> int:
        """A number that changes with the table of people or their weights, for a checkpoint."""
        return int(pd.util.hash_pandas_object(self.table.assign(**{" ": self._weights})).to_numpy().sum())

    def only(self, row: int) -> "CohortCovariates":
        """The same distributions, with everyone taken from this row of the table."""
        other = copy.copy(self)
        other.table = self.table.iloc[[row]].reset_index(drop=True)
        other._weights = other._cumulative_shares = np.ones(1)
        return other

    def is_continuous(self, name: str) -> bool:
        return isinstance(self.variables.get(name), _ContinuousCovariate)

    def draw(self, identity: Keys, attempt: Keys) -> dict[str, CovariateColumn]:
        """A person keeps their row of the table, while what is drawn at the origin changes with each attempt."""
        columns = {name: each.quantile(uniform(attempt, "covariate", name)) for name, each in self.variables.items()}
        if len(self.table.columns):
            rows = np.searchsorted(self._cumulative_shares, uniform(identity, "row") * self._cumulative_shares[-1])
            columns |= {name: self.table[name].values[rows] for name in self.table}
        return columns

    def examples(self) -> pd.DataFrame:
        """Rows in which every level of every covariate appears."""
        columns = {name: variable.nodes(())[0] for name, variable in self.variables.items()}
        columns |= {name: self.table[name].unique() for name in self.table}
        length = max([1, *map(len, columns.values())])
        cycled = {name: values[np.arange(length) % len(values)] for name, values in columns.items()}
        return pd.DataFrame(cycled, index=pd.RangeIndex(length))

    def profiles(
        self, thresholds: Mapping[str, Sequence[float]], most: int, rough: bool = False
    ) -> tuple[pd.DataFrame, Floats, Floats] | None:
        """Every combination of the covariates in `thresholds`, or None if there are over `most`.

        Each distinct row of the table is paired with each node of the distributions, and the nodes vary fastest.
        The weights of the rows and those of the nodes are returned too. No stretch of nodes spans a threshold.
        """
        rows = self.table[[name for name in self.table if name in thresholds]]
        frame, counts = pd.DataFrame(index=pd.RangeIndex(1)), pd.Series([1.0])
        if len(rows.columns):
            counts = pd.Series(self._weights).groupby([rows[name] for name in rows], observed=True).sum()
            counts = counts[counts > 0]
            frame = counts.index.to_frame(index=False)
        node_weights = np.ones(1)
        for name, variable in self.variables.items():
            if name in thresholds:
                values, weights = variable.nodes(thresholds[name], rough)
                if len(frame) * len(values) > most:
                    return None
                frame = frame.merge(pd.DataFrame({name: values}), how="cross")
                node_weights = np.outer(node_weights, weights).ravel()
        return None if len(frame) > most else (frame, counts.to_numpy(float) / counts.sum(), node_weights)
