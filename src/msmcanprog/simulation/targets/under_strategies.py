"""Targets that are outcomes of a named strategy."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import suggest
from msmcanprog.base.progress import Progress
from msmcanprog.simulation import measures
from msmcanprog.simulation.exact.outcomes import ExactStudy, NeedsSimulationError
from msmcanprog.simulation.micro.batches import with_each_left_out
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.sums import simulated_sums
from msmcanprog.simulation.targets.table import Targets


class UnderStrategies:
    """The study's age groups must have an edge at each of the targets' ages."""

    def __init__(self, study: Study, targets: Targets, positions: list[int]) -> None:
        self.study, self.wanted = study, []
        strategies, edges = study.scenario.strategies, study.scenario.age_edges
        for position in positions:
            row = targets.rows.iloc[position]
            name, ages = row["outcome"] + f".{row['group']}" * bool(row["group"]), (row["age_from"], row["age_to"])
            valid = measures.available(study, strategies[row["strategy"]])
            if name not in valid:
                raise targets.error(position, f"'{row['strategy']}' has no outcome '{name}'. {suggest(name, valid)}")
            if ages[0] == ages[1] or (name in measures.WHOLE_LIFE_ONLY and not np.isnan(ages).all()):
                raise targets.error(position, f"'{name}' cannot be had for these ages. Give a range, or no ages.")
            if ages[0] < study.cohort.age[0] or ages[1] > study.cohort.horizon or ages[0] >= study.cohort.horizon:
                span = f"{study.cohort.age[0]:g} to {study.cohort.horizon:g}"
                raise targets.error(position, f"the scenario follows its cohort from {span} only. Mend either.")
            first, last = (None if np.isnan(age) else edges.index(age) + 1 for age in ages)
            self.wanted.append((row["strategy"], name, slice(first, last)))
        of_deaths = [strategy for strategy, name, _ in self.wanted if name in measures.of_mortality(study.scenario)]
        self.warnings = set(study.lead_time_caveats(of_deaths).values())
        if any(name.startswith("sojourn_time") for _, name, _ in self.wanted):
            self.warnings.update(study.onset_caveats())
        if of_deaths or study.scenario.yearly_keys:
            self.warnings.update(study.unit_caveats())

    @cached_property
    def arrays(self) -> ExactStudy:
        for strategy, name, _ in self.wanted:
            if name not in measures.available(self.study, self.study.scenario.strategies[strategy], exact=True):
                raise NeedsSimulationError(f"'{name}' follows single lesions")
        return ExactStudy(self.study)

    def _picked(self, sums: Any, xp: Any) -> Any:
        found = [measures.overall(sums[strategy], [name], xp, groups)[name] for strategy, name, groups in self.wanted]
        return xp.stack(found, axis=-1)

    def exact(self, values: Mapping[str, Any] | None) -> Array:
        return self._picked(self.arrays.sums(values), jnp)

    def simulated(
        self, values: Mapping[str, Any] | None, size: int, stream: tuple[int, ...], workers: int | None
    ) -> Floats:
        sums = simulated_sums(self.study, values, size, stream, workers, Progress(False))
        return self._picked(
            {s: {k: with_each_left_out(v[:size]) for k, v in own.items()} for s, own in sums.items()}, np
        )
