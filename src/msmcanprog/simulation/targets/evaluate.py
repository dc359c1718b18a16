"""A model's value for each row of a table of targets."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from msmcanprog.base.arrays import Floats, require_64_bit
from msmcanprog.base.errors import InputError, announced, check_whole, suggest
from msmcanprog.base.intervals import POSITIVE, UNBOUNDED
from msmcanprog.fitting.result import with_uncertainty
from msmcanprog.fitting.uncertainty import intervals
from msmcanprog.model.model import Model, ModelSource, as_model, blamed
from msmcanprog.model.parameters import blocks
from msmcanprog.model.people import covariate_names
from msmcanprog.optimize.derivatives import from_jax
from msmcanprog.simulation.exact.outcomes import NeedsSimulationError
from msmcanprog.simulation.micro.batches import jackknife
from msmcanprog.simulation.scenario.schema import LIFESPAN, ScenarioSource, scenario_content, with_inputs
from msmcanprog.simulation.scenario.study import NATURAL, Study
from msmcanprog.simulation.targets.natural_history import Natural
from msmcanprog.simulation.targets.ratios import Ratios
from msmcanprog.simulation.targets.table import Targets, read_targets
from msmcanprog.simulation.targets.under_strategies import UnderStrategies

_POSTERIOR_DRAWS = 1000


class Evaluator:
    """Rows are computed in parts: by subpopulation, and by whether they are under a strategy."""

    def __init__(self, model: Model, targets: Any, scenario: ScenarioSource | None, fineness: int = 1) -> None:
        self.model, self._fineness, per_year = model, fineness, model.spec.columns.per_year
        self._content, self._path = ({}, None) if scenario is None else scenario_content(scenario)
        with blamed(self._path):
            self.scenario = with_inputs(self._content, {}, per_year)[0] if scenario is not None else None
        known = [*covariate_names(model), *model.spec.population, *(self.scenario.population if self.scenario else ())]
        self.targets: Targets = read_targets(targets, [n for n in dict.fromkeys(known) if n != model.spec.columns.time])
        self.model = self._knowing_all_levels()
        self.parts = list(self._parts())
        self._order = np.argsort(np.concatenate([positions for positions, _ in self.parts]))
        self.warnings = sorted(
            {*model.caveats, *self.targets.warnings, *(message for _, part in self.parts for message in part.warnings)}
        )

    def _knowing_all_levels(self) -> Model:
        """Otherwise the rows of one sex would show a formula only that level."""
        model, rows = self.model, self.targets.rows
        split = {name: [level for level in rows[name].unique() if level] for name in self.targets.covariates}
        formulas = {b.formula for b in blocks(model.spec) if b.formula and any(map(split.get, b.variables))}
        if not formulas - model.encodings.keys():
            return model
        population = {name: {"categories": dict.fromkeys(own, 1 / len(own))} for name, own in split.items() if own}
        population = {n: d for n, d in population.items() if n not in model.spec.population}
        population |= self._content.get("population", {})
        design = self._unscreened(list(range(len(rows))), population).design
        learnt = {b.formula for b in design.blocks.values() if b.kind in NATURAL}
        return model.updated(encodings={f: design.encodings[f].content() for f in formulas & learnt})

    def _parts(self) -> Iterator[tuple[list[int], Natural | UnderStrategies]]:
        rows, names = self.targets.rows, self.targets.covariates
        for position, name in enumerate(rows["strategy"]):
            if name and name not in (strategies := self.scenario.strategies if self.scenario else {}):
                mend = suggest(name, strategies) if self.scenario else "Give the scenario that defines it."
                raise self.targets.error(position, f"unknown strategy '{name}'. {mend}")
        keys = [(bool(row["strategy"]), *(row[name] for name in names)) for _, row in rows.iterrows()]
        for key in dict.fromkeys(keys):
            positions = [position for position, own in enumerate(keys) if own == key]
            given = {name: value for name, value in zip(names, key[1:], strict=True) if value}
            population = self._content.get("population", {}) | given
            if key[0]:
                if given and self.scenario and self.scenario.cohort.covariates is not None:
                    raise self.targets.error(positions[0], "a cohort from a table cannot be split by a covariate.")
                yield positions, UnderStrategies(self._screened(positions, population), self.targets, positions)
            else:
                study = self._unscreened(positions, population)
                yield positions, Natural(study, Ratios(study, self.targets, positions), self._fineness)

    def _unscreened(self, positions: list[int], population: dict[str, Any]) -> Study:
        rows, entry = self.targets.rows.iloc[positions], self.model.spec.entry
        first = entry.at if entry and entry.at is not None else 0.0
        to_the_end = rows["age_to"].isna().any() or rows["outcome"].isin(["age_at_death", "life_expectancy"]).any()
        lifespan = max(
            self.scenario.cohort.horizon if self.scenario else 0, LIFESPAN * self.model.spec.columns.per_year
        )
        last = np.nanmax([first, *rows["age_from"] + 1e-3 * (rows["age_from"] - first + 1), *rows["age_to"]])
        if to_the_end and last > lifespan:
            raise self.targets.error(
                positions[0], f"lives end at {lifespan:g}. Set columns.unit, or give a scenario with a later horizon."
            )
        horizon = lifespan if to_the_end else max(last, first + 1e-3)
        used = {*covariate_names(self.model), *self.model.spec.population}
        population = {name: value for name, value in population.items() if name in used}
        return Study(self.model, {"cohort": {"age": first, "horizon": float(horizon)}, "population": population})

    def _screened(self, positions: list[int], population: dict[str, Any]) -> Study:
        assert self.scenario is not None
        rows, cohort = self.targets.rows.iloc[positions], self.scenario.cohort
        edges = np.unique(
            [cohort.age[0], cohort.horizon, *rows["age_from"].dropna(), *rows["age_to"].dropna()]
        ).tolist()
        strategies = {name: self._content.get("strategies", {}).get(name, {}) for name in rows["strategy"]}
        content = {key: value for key, value in self._content.items() if key != "trial"}
        content |= {"strategies": strategies, "population": population}
        with blamed(self._path):
            return Study(self.model, content | {"outputs": {"age_groups": edges, "follow_up": [cohort.horizon]}})

    def why_not_exact(self) -> str | None:
        try:
            for _, part in self.parts:
                _ = part.arrays
        except NeedsSimulationError as error:
            return error.why
        return None

    def exact(self, values: Mapping[str, Any] | None = None) -> Array:
        return jnp.concatenate([part.exact(values) for _, part in self.parts])[self._order]

    def at_own_values(self) -> Floats:
        values = self.model.parameters
        return from_jax(lambda at: self.exact(dict(zip(values, at, strict=True))))(np.array(list(values.values())))

    def simulated(
        self, values: Mapping[str, Any] | None, size: int, stream: tuple[int, ...], workers: int | None = None
    ) -> tuple[Floats, Floats]:
        """The estimates, and their Monte Carlo errors."""
        found = np.concatenate([part.simulated(values, size, stream, workers) for _, part in self.parts], axis=1)
        with np.errstate(invalid="ignore"):
            return found[0, self._order], jackknife(found)[self._order]


def target_function(
    model: ModelSource, targets: Any, scenario: ScenarioSource | None = None
) -> Callable[[Mapping[str, Any] | None], Array]:
    """A pure function from parameter values to the exact value of each target, for `jit`, `grad` and `vmap`."""
    evaluator = Evaluator(as_model(model), targets, scenario)
    if why := evaluator.why_not_exact():
        raise InputError(f"These targets need simulation, because {why}.")
    announced(evaluator.warnings)

    def values(parameters: Mapping[str, Any] | None = None) -> Array:
        require_64_bit()
        return evaluator.exact(parameters)

    return values


def target_outcomes(
    model: ModelSource, targets: Any, scenario: ScenarioSource | None = None, *, size: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """The model's `estimate` for each row of `targets`, a DataFrame or a path, beside any `target` and `target_se`.

    A `sojourn_time` is among the people diagnosed by symptoms at the row's ages. With the group 'from_onset' it is that
    of `predict`: from an onset at those ages to symptoms, were nobody to die first.

    It is exact, unless `size` asks for so many simulated people or the model needs them. A fit gives exact
    estimates intervals. Otherwise `se` is Monte Carlo error. `scenario` defines any strategies that the rows name.
    """
    check_whole("seed", seed, 0)
    check_whole("size", 2 if size is None else size, 2)
    model, uncertainty = with_uncertainty(model)
    evaluator = Evaluator(model, targets, scenario)
    warnings = list(evaluator.warnings)
    if size is None and (why := evaluator.why_not_exact()):
        size = 1_000_000
        warnings.append(f"These values come from {size:,} simulated people, because {why}.")
    if size is None:
        names, values = list(model.parameters), np.array(list(model.parameters.values()))
        function = from_jax(lambda at: evaluator.exact(dict(zip(names, at, strict=True))))
        draws = (
            uncertainty.sample(values, _POSTERIOR_DRAWS, seed)
            if uncertainty and uncertainty.draws is not None
            else None
        )
        bounds = UNBOUNDED if evaluator.targets.rows["strategy"].any() else POSITIVE
        columns = intervals(function, values, uncertainty, bounds, draws)
    else:
        estimate, se = evaluator.simulated(None, size, (seed,))
        columns = {"estimate": estimate, "se": se, "lower": estimate * np.nan, "upper": estimate * np.nan}
    if (undefined := ~np.isfinite(columns["estimate"])).any():
        row = evaluator.targets.rows.index[undefined.argmax()]
        warnings.append(
            f"{undefined.sum()} of the targets have no value, first in row {row}: nobody is there to count."
        )
    rows = evaluator.targets.rows
    table = evaluator.targets.keys.assign(**columns, target=rows["value"].to_numpy(), target_se=rows["se"].to_numpy())
    table.attrs["warnings"] = announced(warnings)
    return table
