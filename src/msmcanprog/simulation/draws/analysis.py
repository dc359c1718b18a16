"""The outcomes of a scenario, with the uncertainty of its parameters."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.executor import Executor
from msmcanprog.simulation import measures
from msmcanprog.simulation.draws.job import Drawn
from msmcanprog.simulation.frontier import frontier_status
from msmcanprog.simulation.micro.batches import Sums
from msmcanprog.simulation.result import Measure
from msmcanprog.uncertainty.inputs import Inputs
from msmcanprog.uncertainty.propagation import design, require_a_goal
from msmcanprog.uncertainty.sensitivity import sobol, tornado_table
from msmcanprog.uncertainty.spread import Spread, explained, spread_of


class Draws:
    """A simulation's outcomes at each draw."""

    def __init__(
        self, job: Drawn, inputs: Inputs, table: pd.DataFrame, flat: Floats, is_posterior: bool, seconds: float
    ) -> None:
        """`flat` is (draw, half, sum)."""
        self._seconds = seconds
        self.job, self.inputs, self.table, self.is_posterior = job, inputs, table, is_posterior
        self.failed = int(np.isnan(flat).any(axis=(1, 2)).sum())
        self._whole = job.unflattened(flat.sum(axis=1))
        self._halves = [] if job.exact else [job.unflattened(flat[:, half]) for half in (0, 1)]
        self._tornado: tuple[list[str], pd.DataFrame, dict[str, Sums]] | None = None

    def spreads(self, measure: Measure) -> dict[str, Spread]:
        whole, halves = measure(self._whole), [measure(half) for half in self._halves]

        def flat(values: Floats) -> Floats:
            return values.reshape(len(values), -1)

        return {
            name: spread_of(flat(own), flat(halves[0][name] - halves[1][name]) if halves else None)
            for name, own in whole.items()
        }

    def raw(self, by_strategy: Iterable[Measure], outcome: str) -> Floats:
        """(strategy, draw), with the Monte Carlo error left in: the strategies share most of it."""
        return np.array([measure(self._whole)[outcome] for measure in by_strategy])

    def content(self) -> dict[str, Any]:
        size = None if self.job.exact else self.job.size
        return {
            "count": len(self.table),
            "failed": self.failed,
            "size": size,
            "seed": self.job.seed,
            "inputs": self.inputs._uncertain,
        }

    def chances(self, names: list[str], costs: Floats, effects: Floats) -> dict[str, float]:
        """The share of (strategy, draw) draws in which each strategy is on the frontier."""
        known = np.isfinite(costs + effects).all(axis=0)
        found = [
            np.array(frontier_status(c, e)) == "frontier" for c, e in zip(costs.T[known], effects.T[known], strict=True)
        ]
        return dict(zip(names, np.mean(found, axis=0).tolist(), strict=True))

    def importance(self, outcome: Floats) -> pd.DataFrame:
        groups: dict[str, list[str]] = {}
        for name in self.inputs._uncertain:
            groups.setdefault(name if name in self.job.study.inputs else name.partition(".")[0], []).append(name)
        return explained(self.table, outcome, groups)

    def tornado(self, strategy: str, outcome: str) -> pd.DataFrame:
        if self._tornado is None:
            names, ends = zip(*self.inputs._extremes(together=True), strict=True)
            table = pd.concat(ends, ignore_index=True)
            runs = [(0, values) for values in (self.inputs.centre, *table.to_dict("records"))]
            self._tornado = list(names), table, self.job.unflattened(Executor().run(self.job, runs, "runs").sum(axis=1))
        listed, table, sums = self._tornado
        found = measures.overall(sums[strategy], [outcome], np)[outcome][:, None]
        return tornado_table(listed, table, [outcome], found[0], found[1:])

    def sobol(self, strategy: str, outcome: str, draws: int) -> pd.DataFrame:
        def function(values: dict[str, float]) -> dict[str, Any]:
            sums = self.job.unflattened(self.job((0, values)).sum(axis=0))
            return measures.overall(sums[strategy], [outcome], np)

        return sobol(function, self.inputs, draws=draws, seed=self.job.seed)

    def plan(self, spread: Spread, precision: float | None, seconds: float | None) -> dict[str, Any]:
        require_a_goal(precision, seconds)
        size, between = 2 if self.job.exact else self.job.size, float(spread.parameter_se[0]) ** 2
        people = None if seconds is None else seconds * len(self.table) * size / self._seconds
        found = design(float(spread.noise[0]) ** 2 * size, between, precision, people, size)
        if self.job.exact and people is not None:
            draws = max(2, min(found["draws"], int(people / size)))
            reached = (between / draws) ** 0.5
            found |= {"draws": draws, "precision": reached, "feasible": reached <= (precision or np.inf) * 1.001}
        return found | {"size": None} if self.job.exact else found
