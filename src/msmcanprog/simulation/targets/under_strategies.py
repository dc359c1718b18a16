"""Targets that are outcomes of a named strategy."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Points, Scalar, library_of
from msmcanprog.base.errors import suggest
from msmcanprog.base.executor import Executor
from msmcanprog.outcomes.definitions import simulated_row
from msmcanprog.simulation import measures
from msmcanprog.simulation.exact.limits import NeedsSimulationError
from msmcanprog.simulation.exact.outcomes import ExactStudy
from msmcanprog.simulation.micro.batches import with_each_left_out
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.sums import simulated_sums
from msmcanprog.simulation.targets.table import Targets


class UnderStrategies:
    """One population's targets that name a strategy. The study's age groups must have an edge at each of their ages."""

    def __init__(self, study: Study, targets: Targets, positions: list[int]) -> None:
        self.study = study
        self.wanted: list[tuple[str, str, slice]] = []
        """For each target: its strategy, its outcome, and the age groups that it spans."""
        strategies, edges = study.scenario.strategies, study.scenario.age_edges
        for position in positions:
            row = targets.rows.iloc[position]
            name = f"{row['outcome']}.{row['group']}" if row["group"] else row["outcome"]
            since, until = ages = row["age_from"], row["age_to"]
            valid = measures.available(study, strategies[row["strategy"]])
            if name not in valid:
                raise targets.error(position, f"'{row['strategy']}' has no outcome '{name}'. {suggest(name, valid)}")
            if since == until or (simulated_row(name).by == "whole life" and not np.isnan(ages).all()):
                raise targets.error(position, f"'{name}' cannot be had for these ages. Give a range, or no ages.")
            if since < study.cohort.age[0] or until > study.cohort.horizon or since >= study.cohort.horizon:
                span = f"{study.cohort.age[0]:g} to {study.cohort.horizon:g}"
                raise targets.error(position, f"the scenario follows its cohort from {span} only. Mend either.")
            first, last = (None if np.isnan(age) else edges.index(age) + 1 for age in ages)
            self.wanted.append((row["strategy"], name, slice(first, last)))
        of_deaths = [strategy for strategy, name, _ in self.wanted if measures.depends_on_deaths(name, study.scenario)]
        self.warnings = set(study.lead_time_caveats(of_deaths).values())
        if any("onsets" in simulated_row(name).needs for _, name, _ in self.wanted):
            self.warnings.update(study.onset_caveats())
        if of_deaths or study.scenario.yearly_keys:
            self.warnings.update(study.unit_caveats())

    @cached_property
    def arrays(self) -> ExactStudy:
        """What `exact` works from. It raises `NeedsSimulationError` where the forward equations do not apply."""
        for strategy, name, _ in self.wanted:
            if name not in measures.available(self.study, self.study.scenario.strategies[strategy], exact=True):
                raise NeedsSimulationError(f"'{name}' follows single lesions")
        return ExactStudy(self.study)

    def _picked(self, sums: Mapping[str, Mapping[str, Points]]) -> Points:
        found = [measures.overall(sums[strategy], [name], groups)[name] for strategy, name, groups in self.wanted]
        return library_of(*found).stack(found, axis=-1)

    def exact(self, values: Mapping[str, Scalar] | None) -> Array:
        return self._picked(self.arrays.sums(values))

    def simulated(
        self, values: Mapping[str, float] | None, size: int, stream: tuple[int, ...], workers: int | None
    ) -> Floats:
        """(the whole and then without each batch, target)"""
        sums = simulated_sums(self.study, values, size, stream, Executor(workers=workers, progress=False))
        left_out = {s: {name: with_each_left_out(own[:size]) for name, own in sums[s].items()} for s in sums}
        return self._picked(left_out)
