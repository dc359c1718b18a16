"""What the draws say of a scenario's outcomes: how far they spread, and which inputs move them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.executor import Executor
from msmcanprog.base.intervals import inverse
from msmcanprog.outcomes.definitions import is_inverted
from msmcanprog.simulation import measures
from msmcanprog.simulation.draws.job import DrawJob
from msmcanprog.simulation.frontier import frontier_status, ratio_interval
from msmcanprog.simulation.micro.batches import Sums
from msmcanprog.uncertainty.inputs import Inputs
from msmcanprog.uncertainty.propagation import require_a_goal, sample_sizes
from msmcanprog.uncertainty.sensitivity import sobol, tornado_table
from msmcanprog.uncertainty.spread import Spread, spread_of, variance_explained


def _outcome(sums: Mapping[str, Sums], strategy: str, outcome: str) -> Floats:
    return measures.overall(sums[strategy], [outcome])[outcome]


def _benefit(sums: Mapping[str, Sums], strategy: str, outcome: str) -> Floats:
    """The outcome or, if it is an effort for each unit of benefit, its reciprocal, which is always finite."""
    found = _outcome(sums, strategy, outcome)
    with np.errstate(divide="ignore"):
        return 1 / found if is_inverted(outcome) else found


def _spread(outcome: str, whole: Floats, far: Floats, halves: list[Floats]) -> Spread:
    if inverted := is_inverted(outcome):
        with np.errstate(divide="ignore"):
            whole, far, *halves = (1 / each for each in (whole, far, *halves))
    spread = spread_of(whole, halves[0] - halves[1] if halves else None, far)
    return spread.inverted() if inverted else spread


class Draws:
    """A simulation's sums at each draw. `Simulation` describes the methods that it passes on to this."""

    def __init__(
        self,
        job: DrawJob,
        inputs: Inputs,
        table: pd.DataFrame,
        flat: Floats,
        intervals: str,
        seconds: float,
        source: str | None = None,
    ) -> None:
        """`table` holds the inputs of each draw, `flat` its (draw, half, sum) results, and `seconds` their time.

        Any further results are for the far points of a likelihood region. `intervals` says where the draws came from,
        as a key of `INTERVALS_FROM`, and `source` names their table if a user gave one.
        """
        self._seconds, self.intervals, self.is_posterior = seconds, intervals, intervals == "posterior"
        self.job, self.inputs, self.table, self.source = job, inputs, table, source
        flat, self._far = flat[: len(table)], job.unflattened(flat[len(table) :].sum(axis=1))
        self.failed = int(np.isnan(flat).any(axis=(1, 2)).sum())
        self._whole = job.unflattened(flat.sum(axis=1))
        self._halves = [] if job.exact else [job.unflattened(flat[:, half]) for half in (0, 1)]

    def spreads(self, measure: measures.Measure) -> dict[str, Spread]:
        """Each outcome's spread over the draws. The gap between the two halves of a draw shows its noise."""
        whole, far, *halves = (
            {name: values if values.ndim > 1 else values[:, None] for name, values in measure(sums).items()}
            for sums in (self._whole, self._far, *self._halves)
        )
        return {name: _spread(name, whole[name], far[name], [half[name] for half in halves]) for name in whole}

    def spread(self, strategy: str, outcome: str) -> Spread:
        return self.spreads(lambda sums: {outcome: _outcome(sums, strategy, outcome)})[outcome]

    def each(self, measure: measures.Measure) -> pd.DataFrame:
        """The outcomes as they came out, Monte Carlo error and all, with a row for each draw and outcome."""
        found = pd.DataFrame(measure(self._whole), index=pd.RangeIndex(1, len(self.table) + 1, name="draw"))
        for name in filter(is_inverted, found):
            found[name] = found[name].mask(found[name] < 0, np.inf)
        # The sums of a failed draw are missing, and so is each of its outcomes.
        return found.melt(var_name="outcome", value_name="estimate", ignore_index=False).reset_index()

    def runs(self, strategy: str, outcome: str) -> Floats:
        """(run, draw) values of an outcome: from all the people and then, if they were simulated, from each half."""
        return np.array([_outcome(sums, strategy, outcome) for sums in (self._whole, *self._halves)])

    def content(self) -> dict[str, object]:
        return {
            "count": len(self.table),
            "source": self.source,
            "failed": self.failed,
            "size": None if self.job.exact else self.job.size,
            "seed": self.job.seed,
            "inputs": self.inputs._uncertain,
        }

    def chances_of_frontier(self, strategies: list[str], cost: str, effect: str) -> dict[str, float]:
        """The share of the draws in which each strategy is on the frontier."""
        # The Monte Carlo error is left in, because the strategies share most of it.
        costs, effects = (np.array([_outcome(self._whole, s, name) for s in strategies]).T for name in (cost, effect))
        known = np.isfinite(costs + effects).all(axis=1)
        statuses = np.array(list(map(frontier_status, costs[known], effects[known])))
        return dict(zip(strategies, np.mean(statuses == "frontier", axis=0).tolist(), strict=True))

    def ratio_interval(self, strategy: str, baseline: str, cost: str, effect: str) -> Floats:
        """The interval of one strategy's extra cost for each unit of its extra effect."""
        extra = (
            _outcome(self._whole, strategy, name) - _outcome(self._whole, baseline, name) for name in (cost, effect)
        )
        return ratio_interval(*extra)

    @property
    def groups(self) -> dict[str, list[str]]:
        """The uncertain inputs: those of each transition or other part of the model together, and the rest singly."""
        groups: dict[str, list[str]] = {}
        for name in self.inputs._uncertain:
            groups.setdefault(name if name in self.job.study.inputs else name.partition(".")[0], []).append(name)
        return groups

    def importance(self, strategy: str, outcome: str) -> pd.DataFrame:
        spread = self.spreads(lambda sums: {"": _benefit(sums, strategy, outcome)})[""]
        return variance_explained(self.table, spread.draws[:, 0], self.groups)

    @cached_property
    def _at_extremes(self) -> tuple[list[str], pd.DataFrame, dict[str, Sums]]:
        """The inputs' names, two rows of values for each, and the sums at the centre and then at those rows."""
        names, ends = zip(*self.inputs._extremes(together=True), strict=True)
        table = pd.concat(ends, ignore_index=True)
        runs = [(0, values) for values in (self.inputs.centre, *table.to_dict("records"))]
        return list(names), table, self.job.unflattened(Executor().run(self.job, runs, "runs").sum(axis=1))

    def tornado(self, strategy: str, outcome: str) -> pd.DataFrame:
        names, table, sums = self._at_extremes
        found = _benefit(sums, strategy, outcome)[:, None]
        found = inverse(found) if is_inverted(outcome) else found
        return tornado_table(names, table, [outcome], found[0], found[1:])

    def sobol(self, strategy: str, outcome: str, draws: int) -> pd.DataFrame:
        def function(values: dict[str, float]) -> dict[str, Floats]:
            return {outcome: _benefit(self.job.unflattened(self.job((0, values)).sum(axis=0)), strategy, outcome)}

        return sobol(function, self.inputs, draws=draws, seed=self.job.seed)

    def plan(self, strategy: str, outcome: str, precision: float | None, seconds: float | None) -> pd.DataFrame:
        require_a_goal(precision, seconds)
        spread = self.spread(strategy, outcome)
        if is_inverted(outcome) and not np.isfinite(spread.parameter_se[0]):
            raise InputError(f"'{outcome}' may be infinite, so no run pins it down. Plan for 'cancer_deaths_averted'.")
        # An exact draw has no people, so it is planned as a run of the smallest size.
        size = 2 if self.job.exact else self.job.size
        within, between = float(spread.noise[0]) ** 2 * size, float(spread.parameter_se[0]) ** 2
        people = None if seconds is None else seconds * len(self.table) * size / self._seconds
        found = sample_sizes(within, between, precision, people, size)
        if self.job.exact and people is not None:
            draws = max(2, min(found["draws"], int(people / size)))
            reached = (between / draws) ** 0.5
            found |= {"draws": draws, "precision": reached, "feasible": reached <= (precision or np.inf) * 1.001}
        return pd.DataFrame([{"outcome": outcome, **found, "size": None if self.job.exact else found["size"]}])
