"""A projection at one draw of its uncertain inputs."""

from functools import cached_property, partial

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.executor import Executor
from msmcanprog.base.jobs import Fallible
from msmcanprog.simulation.draws.job import DrawJob
from msmcanprog.simulation.projection.engines import ExactCohorts, SimulatedCohorts
from msmcanprog.simulation.projection.yearly import Adder, Yearly
from msmcanprog.simulation.scenario.schema import Economics
from msmcanprog.uncertainty.spread import Spread, spread_of


class ProjectionJob(Fallible[tuple[int, dict[str, float]]]):
    """Given a draw's number and inputs, it gives the flattened tables: of everyone, and of any simulated halves."""

    tolerated = InputError

    def __init__(self, adder: Adder, draws: DrawJob, exact: bool, like: Yearly) -> None:
        """`draws` turns inputs into the model's parameters. The tables will have the shapes of those of `like`."""
        self._adder, self._draws, self._is_exact = adder, draws, exact
        self._shapes = {name: table.shape[1:] for name, table in like.tables.items()}

    @cached_property
    def _exact(self) -> ExactCohorts:
        return ExactCohorts(self._adder.plan, self._adder.plan.study, self._draws.extremes)

    def __call__(self, run: tuple[int, dict[str, float]]) -> Floats:
        (number, values), plan, draws = run, self._adder.plan, self._draws
        study = plan.study.with_inputs({key: values[key] for key in plan.study.inputs})
        cohorts: ExactCohorts | SimulatedCohorts
        if not self._is_exact:
            cohorts = SimulatedCohorts(plan, study, draws.size, (draws.seed, number), batches=2)
        else:
            cohorts = ExactCohorts(plan, study, draws.extremes) if study.inputs else self._exact
        prices, alone = study.scenario.economics or Economics(), Executor(workers=1, progress=False)
        tables = self._adder.add_up(partial(cohorts.sums, draws.parameters(values)), prices, alone).tables
        return np.hstack([table.reshape(len(table), -1) for table in tables.values()])

    def blank(self) -> Floats:
        return np.full((1 if self._is_exact else 3, sum(int(np.prod(s)) for s in self._shapes.values())), np.nan)

    def spreads(self, flat: Floats, count: int) -> dict[str, Spread]:
        """By table: the spread over the first `count` runs. Any further runs are for far points."""
        drawn, far = flat[:count], flat[count:, 0]
        spread = spread_of(drawn[:, 0], None if self._is_exact else drawn[:, 1] - drawn[:, 2], far)
        ends = np.cumsum([np.prod(shape) for shape in self._shapes.values()])[:-1]
        parts = zip(*(np.split(field, ends, axis=-1) for field in spread), strict=True)
        return {
            name: Spread(*(field.reshape(*field.shape[:-1], *shape) for field in fields))
            for (name, shape), fields in zip(self._shapes.items(), parts, strict=True)
        }
