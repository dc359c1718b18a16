"""The job that runs a scenario at one draw of its uncertain inputs."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import compress
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, announced, listing, naming_file, require_one_of
from msmcanprog.base.executor import Executor
from msmcanprog.base.jobs import Fallible, Portable
from msmcanprog.bayes.priors import model_values, named_tables
from msmcanprog.fitting.result import GivenDraws, with_uncertainty
from msmcanprog.model.model import ModelSource
from msmcanprog.model.parameters import canonical
from msmcanprog.simulation.exact.limits import NeedsSimulationError
from msmcanprog.simulation.exact.outcomes import ExactStudy
from msmcanprog.simulation.measures import with_study_sums
from msmcanprog.simulation.micro.batches import Sums
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.sums import simulated_sums
from msmcanprog.simulation.targets.evaluate import Evaluator
from msmcanprog.simulation.targets.likelihood import TargetLikelihood
from msmcanprog.tables.read import TableSource
from msmcanprog.uncertainty.inputs import Inputs
from msmcanprog.uncertainty.recalibration import matching

_USUAL_SIZE = 100_000


def inputs_of(source: ModelSource, study: Study) -> Inputs:
    """The fit's uncertainty, the distributions under [uncertainty], and those among the scenario's own numbers."""
    given, design = study.scenario.uncertainty, study.design
    valid = [*design.names, *(block.alias for block in design.blocks.values())]
    with naming_file(study.path):
        stated = dict(named_tables(given.parameters))
        for name in stated:
            require_one_of(name, valid, "uncertainty.parameters: unknown parameter")
        own = {key: distribution.content() for key, distribution in study.inputs.items()}
        inputs = Inputs(source, stated, own, correlations=given.correlations)
        same = [design.equal_to.get(name := canonical(study.model.spec, each), [name])[0] for each in inputs._uncertain]
        for name in stated:
            if same.count(design.equal_to[canonical(study.model.spec, name)][0]) > 1:
                mend = "Keep one, or fix it in the fit."
                raise InputError(f"uncertainty.parameters.{name}: it is already uncertain. {mend}")
    return inputs


def table_of_draws(source: ModelSource, inputs: Inputs, count: int, seed: int) -> pd.DataFrame:
    """The values of the inputs, with a row for each draw."""
    table = inputs.sample(count, seed)
    if isinstance(source, GivenDraws):
        # Each row is run once and in its own place, so that a result can be traced back to its row.
        given = pd.DataFrame(source.uncertainty.draws, columns=list(source.model.parameters))
        return table.assign(**given.loc[:, given.nunique() > 1])
    return table


def inputs_of_runs(source: ModelSource, inputs: Inputs, table: pd.DataFrame, are_quick: bool) -> list[dict[str, float]]:
    """The inputs at each draw in the `table`, and then at any of a fit's far points.

    Unless the runs `are_quick`, the far points may add no more than half again.
    """
    rows, (fitted, uncertainty) = table.to_dict("records"), with_uncertainty(source)
    if uncertainty and uncertainty.far_points is not None:
        varying = set(compress(fitted.parameters, np.ptp(uncertainty.far_points, axis=0) > 0))
        for point in uncertainty.far_points[: None if are_quick else len(table) // 2].tolist():
            values = zip(fitted.parameters, point, strict=True)
            rows.append(inputs.centre | {name: value for name, value in values if name in varying})
    return rows


class _RecalibrationTargets(Portable):
    """A function from the model's values to each target's miss: in standard errors, or as a deviance residual."""

    def __init__(self, study: Study, targets: TableSource) -> None:
        source = Path(study.path).parent / targets if study.path and isinstance(targets, str) else targets
        content = {key: value for key, value in study.content.items() if key != "uncertainty"}
        self.evaluator = Evaluator(study.model, source, content)
        if study.inputs and any(self.evaluator.targets.rows["strategy"]):
            raise InputError(
                f"uncertainty.recalibrate: a strategy's targets cannot follow the draws of {listing(study.inputs)}. "
                "Give those one value each, or use targets of the natural history."
            )
        if why := self.evaluator.why_not_exact():
            raise InputError(f"uncertainty.recalibrate: the targets must be exact, but {why}.")
        self.likelihood = TargetLikelihood(self.evaluator.targets)
        told = {*study.model.caveats, *study.warnings}
        self.warnings = [each for each in (*self.evaluator.warnings, *self.likelihood.warnings) if each not in told]

    @cached_property
    def _compiled(self) -> Callable[[Floats], Floats]:
        return self.evaluator.exact_function(list(self.evaluator.model.parameters))

    def __call__(self, values: Mapping[str, float]) -> Floats:
        outputs = self._compiled(np.array([values[name] for name in self.evaluator.model.parameters]))
        return self.likelihood.residuals(outputs)


class DrawJob(Fallible[tuple[int, dict[str, float]]]):
    """Given a draw's number and the values of its inputs, it computes the sums of every strategy.

    They come side by side in one row for an exact draw. A simulated draw has a row for each half of its people, so that
    the gap between the two shows its Monte Carlo error.
    """

    tolerated = InputError

    def __init__(self, study: Study, inputs: Inputs, table: pd.DataFrame, seed: int, must_be_exact: bool) -> None:
        self.study, self.seed, self.uncertain = study, seed, inputs._uncertain
        given, known = study.scenario.uncertainty, study.model.parameters
        self.size = given.size or min(study.cohort.size, _USUAL_SIZE)
        self.recalibrate = None
        self._of_targets: tuple[str, ...] = ()
        if given.recalibrate:
            free = [canonical(study.model.spec, name) for name in given.recalibrate.parameters]
            for name in free:
                require_one_of(name, known, "uncertainty.recalibrate: unknown parameter")
            targets = _RecalibrationTargets(study, given.recalibrate.targets)
            no_miss = np.zeros(len(targets.likelihood.value))
            self.recalibrate = matching(targets, no_miss, {name: known[name] for name in free}, se=1.0)
            self._of_targets = announced(targets.warnings)
        # The grid must suit the fastest rates among the draws. An impossible draw is reported when it is run.
        rows = table.iloc[sorted({*table.reset_index(drop=True).idxmax(), *table.reset_index(drop=True).idxmin()})]
        self.extremes: list[dict[str, float]] = []
        for row in rows.to_dict("records"):
            with suppress(InputError):
                self.extremes.append(self._model_values(row))
        self.exact = True
        try:
            _ = self._exact
        except NeedsSimulationError:
            if must_be_exact:
                raise
            self.exact = False

    @property
    def warnings(self) -> tuple[str, ...]:
        """What has been announced of the targets of any recalibration, and of how well they are met."""
        return (*self._of_targets, *getattr(self.recalibrate, "warnings", ()))

    @cached_property
    def _exact(self) -> ExactStudy:
        return ExactStudy(self.study, self.extremes)

    def _model_values(self, values: dict[str, float]) -> dict[str, float]:
        """All of the model's parameters, on its own scales, at these values of the inputs."""
        design = self.study.design
        own = {name: values[name] for name in self.uncertain if name not in self.study.inputs}
        with np.errstate(all="ignore"):
            drawn = model_values(design, own, np)
        drawn = {name: float(value) for first, value in drawn.items() for name in design.equal_to.get(first, ())}
        positive = dict(zip(design.names, design.positive, strict=True))
        if bad := [name for name, value in drawn.items() if not np.isfinite(value) or (value <= 0 and positive[name])]:
            raise InputError(f"{listing(bad)} has an impossible value")
        return dict(self.study.model.parameters) | drawn

    def parameters(self, values: dict[str, float]) -> dict[str, float]:
        """The model's parameters at a draw, after any recalibration."""
        given = self._model_values(values)
        return given | dict(self.recalibrate(given) if self.recalibrate else {})

    def sums(self, number: int, values: dict[str, float]) -> dict[str, Sums]:
        """By strategy, as (half, group). The draw's `number` chooses its stream of random numbers."""
        parameters, study = self.parameters(values), self.study
        if study.inputs:
            study = study.with_inputs({key: values[key] for key in study.inputs})
        if not self.exact:
            found = simulated_sums(
                study, parameters, self.size, (self.seed, number), Executor(workers=1, progress=False)
            )
            return jax.tree.map(lambda batches: np.stack([batches[half::2].sum(axis=0) for half in (0, 1)]), found)
        exact = ExactStudy(study, self.extremes) if study.inputs else self._exact
        return exact.sums_at(parameters)

    def learn_shape(self, like: dict[str, Sums]) -> None:
        """Note the order and the widths of the sums, for flattening them. The derived one is not stored."""
        widths = [(strategy, name, value.shape[1]) for strategy, own in like.items() for name, value in own.items()]
        self.shape = [(strategy, name, width) for strategy, name, width in widths if name != "indolent"]

    def __call__(self, run: tuple[int, dict[str, float]]) -> Floats:
        found = self.sums(*run)
        return np.hstack([found[strategy][name] for strategy, name, _ in self.shape])

    def blank(self) -> Floats:
        return np.full((1 if self.exact else 2, sum(width for *_, width in self.shape)), np.nan)

    def unflattened(self, flat: Floats) -> dict[str, Sums]:
        """Part the last axis into the sums of each strategy again."""
        sums: dict[str, Sums] = {}
        parts = np.split(flat, np.cumsum([width for *_, width in self.shape])[:-1], axis=-1)
        for (strategy, name, _), part in zip(self.shape, parts, strict=True):
            sums.setdefault(strategy, {})[name] = part
        return {strategy: with_study_sums(self.study, own) for strategy, own in sums.items()}
