"""Outcomes with no Monte Carlo noise: laying a study out for the forward equations."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from msmcanprog.base.arrays import Floats, as_vector, require_64_bit
from msmcanprog.base.errors import InputError, announced
from msmcanprog.dynamics.grid import subdivided, time_grid
from msmcanprog.dynamics.rates import baseline_increments, branch_rates
from msmcanprog.model.layout import Layout
from msmcanprog.model.model import ModelSource
from msmcanprog.model.people import covariate_names
from msmcanprog.optimize.compiling import quick_jit
from msmcanprog.simulation import measures
from msmcanprog.simulation.exact.equations import Offers, People, Structure, Timeline, sums_for_one_entry_age
from msmcanprog.simulation.scenario.economics import prices_of, test_prices
from msmcanprog.simulation.scenario.invitations import interval_window, invitations
from msmcanprog.simulation.scenario.schema import ScenarioSource, Schedule, Strategy
from msmcanprog.simulation.scenario.study import Study, schedule_of

_CELLS = 64
_STRETCHES = 10
_MOST_OUTFLOW = 0.6
"""The chance of leaving a state within a cell, as an integrated rate, up to which Simpson's rule is trusted."""
_ROUNDING = 1e-12
"""Per person."""
_MOST_CELLS = 5000
_MOST_WORK = 3_000_000
_ROUGH_FORMULA = re.compile(r"[<>%]|[=!]=|//|\b(abs|minimum|maximum|C|bs|cr)\(")


class NeedsSimulationError(InputError):
    def __init__(self, why: str) -> None:
        super().__init__(f"This needs simulation, because {why}. Run it without the exact option.")
        self.why = why


def refuse_rough_or_non_markov(study: Study) -> None:
    for name, move in study.model.spec.transitions.items():
        if move.state_clock and move.hazard.name != "exponential":
            raise NeedsSimulationError(f"transitions.{name} runs on the time since entering its state")
    for block in study.design.blocks.values():
        continuous = block.kind in study.kinds and any(map(study.population.is_continuous, block.variables))
        if continuous and _ROUGH_FORMULA.search(block.formula or ""):
            raise NeedsSimulationError(f"the formula of '{block.prefix}' may jump or bend in a continuous covariate")


def _refuse_what_needs_simulation(study: Study) -> None:
    space, roles, cohort = study.model.space, study.roles, study.cohort
    refuse_rough_or_non_markov(study)
    if (roles.preclinical @ space.adjacent & roles.undiagnosed & ~roles.preclinical).any():
        raise NeedsSimulationError("preclinical cancers can regress")
    for name, strategy in study.scenario.strategies.items():
        for _, schedule in strategy.schedules:
            if schedule.test and any(test.for_lesion for test in study.scenario.tests.values()):
                raise NeedsSimulationError(f"strategies.{name} removes lesions")
            if schedule.after_clear_confirmation not in (None, schedule.every):
                raise NeedsSimulationError(f"under strategies.{name}, a result sets the time of the next test")
        if strategy.no_death_in_lead_time and not study.model.spec.lead_time:
            raise NeedsSimulationError(f"strategies.{name}.no_death_in_lead_time ties a life to its unscreened course")
        births_differ = cohort.birth_years is not None or cohort.age[0] < cohort.age[1]
        if births_differ and any(schedule.years for _, schedule in strategy.schedules):
            raise NeedsSimulationError(f"strategies.{name}.years meets people at different ages")


def _turning_ages(study: Study, schedule: Schedule) -> list[float]:
    """The ages at entry at which a screen comes or goes, or crosses into another group of age or follow-up."""
    youngest, horizon = study.cohort.age[0], study.cohort.horizon
    limits = [age for age in (schedule.start, schedule.stop) if age is not None]
    if schedule.ages is None and (schedule.start is None or schedule.every is None):
        rounds = min(schedule.rounds or np.inf, (horizon - youngest) / (schedule.every or np.inf))
        marks, offsets = [*study.scenario.age_edges, *limits], np.arange(rounds) * (schedule.every or 0)
    else:
        unlimited = schedule.model_copy(update={"rounds": None})
        marks = [float(age) for age in invitations(unlimited, youngest, None, horizon)]
        offsets = np.array([0, *study.scenario.follow_up])
    return limits + np.subtract.outer(marks, offsets).ravel().tolist()


def _entry_ages(study: Study) -> tuple[Floats, Floats]:
    """Gauss nodes and weights, on stretches within which the outcomes are smooth in the age at entry."""
    low, high = study.cohort.age
    if low == high:
        return np.array([low]), np.ones(1)
    schedules = [schedule for strategy in study.scenario.strategies.values() for _, schedule in strategy.schedules]
    edges = [*study.scenario.age_edges, *(age for schedule in schedules for age in _turning_ages(study, schedule))]
    cuts = np.unique(np.round(np.clip([low, high, *edges], low, high), 9))
    cuts = subdivided(cuts, np.ceil(np.diff(cuts) / (study.cohort.horizon - low) * _STRETCHES))
    points, weights = np.polynomial.legendre.leggauss(3)
    ages = cuts[:-1, None] + np.diff(cuts)[:, None] * (points + 1) / 2
    return ages.ravel(), np.outer(np.diff(cuts) / (high - low), weights / 2).ravel()


@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _outflows(layout: Layout, theta: Array, columns: Array, times: Array) -> Array:
    """(state, cell, profile): the integrated rate of leaving."""
    totals = [jnp.zeros((columns.shape[1], len(times) - 1))] * layout.n_states
    for hazard in layout.hazards:
        increments = baseline_increments(hazard, list(theta), columns, times)
        for source in hazard.sources:
            totals[source] = sum(branch_rates(hazard, list(theta), columns[..., None], increments), totals[source])
    return jnp.swapaxes(jnp.stack(totals), 1, 2)


def outflows_of(study: Study, columns: Floats, times: Floats, values: Mapping[str, float] | None = None) -> Floats:
    """(state, cell, profile), for the states that can be left."""
    with jax.enable_x64(True):
        outflows = np.asarray(_outflows(study.design.layout, np.array(study.theta(values)), columns, times))
    return outflows[study.model.space.transient]


def _base_times(study: Study, people: People, extremes: Sequence[Mapping[str, float]]) -> Floats:
    """Cells short enough for the rates at the model's values, wherever anyone may still be there."""
    layout, horizon = study.design.layout, study.cohort.horizon
    first = study.cohort.age[0] if study.origin is None else study.origin
    times = time_grid(layout, first, horizon, _CELLS)
    weights = np.outer(people.row_weights, people.node_weights).ravel()
    outflows = outflows_of(study, people.columns, times) @ weights
    lowest = np.where(times[:-1] >= study.cohort.age[1], outflows.min(axis=0, initial=np.inf), 0)
    for values in extremes:
        # Rates a few times too fast for a cell still give good results.
        outflows = np.fmax(outflows, outflows_of(study, people.columns, times, values) @ weights / 3)
    occupied = np.cumsum(lowest) - lowest < 16
    parts = np.where(occupied, np.ceil(outflows.max(axis=0, initial=0) / _MOST_OUTFLOW), 1).clip(1)
    if not parts.sum() <= _MOST_CELLS:
        raise NeedsSimulationError("some rates are too fast for a grid, at least at extreme values of the covariates")
    return subdivided(times, parts)


class ExactStudy:
    def __init__(self, study: Study, extremes: Sequence[Mapping[str, float]] = ()) -> None:
        """The grid suits the model's values, and any `extremes`."""
        _refuse_what_needs_simulation(study)
        self.study, roles, layout = study, study.roles, study.design.layout
        self.strategies = [Strategy(), *study.scenario.strategies.values()]
        alive = ~roles.dead
        self.shape = Structure(
            layout,
            tuple(np.flatnonzero(alive).tolist()),
            tuple(roles.undiagnosed[alive].tolist()),
            tuple(roles.preclinical[alive].tolist()),
            tuple(roles.clinical[alive].tolist()),
            frozenset(np.flatnonzero(roles.cancer_death).tolist()),
            frozenset(np.flatnonzero(roles.positive_codes).tolist()),
            len(study.scenario.age_edges) + 1,
            len(study.scenario.follow_up) + 1,
            tuple(study.scenario.tests),
            tuple(measures.stages(study)),
            study.steady_state,
            study.per_year,
        )
        ages, self.age_weights = _entry_ages(study)
        self.profiles, self.people = self._profiles(_MOST_WORK // (len(ages) * 2 * _CELLS))
        base = _base_times(study, self.people, extremes)
        times = [self._times(base, age) for age in ages]
        n_cells = -(-max(map(len, times)) // 16) * 16  # rounded up, so that compiled code is reused
        if n_cells * len(ages) * len(self.profiles) > 2 * _MOST_WORK:
            raise NeedsSimulationError("there are too many combinations of entry age, covariates and screens")
        padded = [np.pad(each, (0, n_cells + 1 - len(each)), mode="edge") for each in times]
        lines = [self._timeline(each, age) for each, age in zip(padded, ages, strict=True)]
        self.timelines = jax.tree.map(lambda *arrays: np.stack(arrays), *lines)

    def _profiles(self, most: int) -> tuple[pd.DataFrame, People]:
        study = self.study
        thresholds: dict[str, list[float]] = {name: [] for name in covariate_names(study.model, study.kinds)}
        for _, name, wanted in study.conditions():
            thresholds.setdefault(name, []).extend(wanted if isinstance(wanted, tuple) else ())
        if (found := study.population.profiles(thresholds, most)) is None:
            raise NeedsSimulationError(f"the covariates come in over {most:,} combinations")
        prices = prices_of(study.model, study.roles, study.scenario) if study.scenario.is_valued else None
        return found[0], People(study.columns(found[0], len(found[0])), found[1], found[2], prices)

    def _rounds(self, strategy: Strategy, entry: float) -> list[list[tuple[float, float]]]:
        """For each of its schedules, the ages of invitation and the ends of their intervals."""
        cohort = self.study.cohort
        birth = None if cohort.year is None else cohort.year - entry
        rounds = []
        for _, schedule in strategy.schedules:
            ages = np.array([*invitations(schedule, entry, birth, cohort.horizon), np.inf])
            ends = np.minimum(ages[:-1] + interval_window(schedule, ages[:-1]), ages[1:])
            rounds.append(list(zip(ages[:-1].tolist(), ends.tolist(), strict=True)))
        return rounds

    def _times(self, base: Floats, entry: float) -> Floats:
        scenario = self.study.scenario
        marks = [
            time
            for strategy in self.strategies
            for own in self._rounds(strategy, entry)
            for pair in own
            for time in pair
        ]
        times = np.concatenate([base, [entry], marks, scenario.age_edges, entry + np.array(scenario.follow_up)])
        first = entry if self.study.origin is None else self.study.origin
        times = np.unique(np.clip(times, first, base[-1]))
        return times[np.diff(times, prepend=-np.inf) > 1e-9 * (base[-1] - first)]

    def _episode(self, schedule: Schedule) -> tuple[Floats, Floats]:
        """`confirmed` and `counts` of `Offers`."""
        scenario, names = self.study.scenario, self.study.model.states
        second = scenario.tests[schedule.test].confirm_with if schedule.test else None
        confirmed = [
            scenario.tests[second].for_cancer(names[state]) if second and ill else 1.0
            for state, ill in zip(self.shape.alive, self.shape.preclinical, strict=True)
        ]
        counts = [
            [biopsy, *(name == used for name in scenario.tests)]
            for biopsy, used in ((0, schedule.test), (bool(second or not schedule.test), second))
        ]
        return np.array(confirmed), np.hstack([counts, test_prices(scenario, schedule.test)])

    def _timeline(self, times: Floats, entry: float) -> Timeline:
        study, profiles, start = self.study, self.profiles, times[:-1]
        middle = start + np.diff(times) / 2

        def cell_at(time: float) -> int:
            return int(np.abs(times - time).argmin())

        offers = []
        for strategy in self.strategies:
            schedules = [schedule for _, schedule in strategy.schedules]
            uptake, in_interval = np.zeros((2, len(start), len(schedules)))
            for index, rounds in enumerate(self._rounds(strategy, entry)):
                for age, end in rounds:
                    uptake[cell_at(age), index] = schedules[index].uptake
                    in_interval[cell_at(age) : cell_at(end), index] = 1
            stated = [
                [study.stated_chance_positive(each, each.test, state) for each in schedules]
                for state in self.shape.alive
            ]
            willing, biopsy = np.array([(1 - each.never_attend, each.biopsy_uptake) for each in schedules]).T
            followed = schedule_of(strategy, profiles)
            confirmed, counts = (np.stack(each, axis=-1) for each in zip(*map(self._episode, schedules), strict=True))
            arrays = uptake, in_interval, willing, biopsy, np.array(stated, float), confirmed, counts
            offers.append(Offers(*(array[..., followed] for array in arrays)))
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *offers)

        columns = np.zeros((len(study.design.columns), len(start), len(profiles)))
        if "misclassification" in study.kinds and len(cells := np.flatnonzero(stacked.uptake.any(axis=(0, 2)))):
            visitors = profiles.take(np.tile(np.arange(len(profiles)), len(cells))).reset_index(drop=True)
            values = study.reading_columns(visitors, np.repeat(start[cells], len(profiles)))
            columns[:, cells] = values.reshape(len(columns), len(cells), len(profiles))
        age_group = np.searchsorted(study.scenario.age_edges, middle)
        follow_up = np.searchsorted(study.scenario.follow_up, middle - entry)
        return Timeline(start, np.diff(times), np.array(cell_at(entry)), age_group, follow_up, columns, stacked)

    def sums(self, parameters: Mapping[str, Any] | None = None) -> dict[str, dict[str, Array]]:
        """By strategy and name."""
        theta = as_vector(self.study.theta(parameters))
        sums = _sums(self.shape, theta, self.people, self.timelines, self.age_weights)
        return dict(zip(self.study.scenario.strategies, sums, strict=True))

    def sums_at(self, parameters: Mapping[str, float] | None) -> dict[str, dict[str, Floats]]:
        """NumPy in and out, as one batch. It compiles quickly, with few runs in mind."""
        arguments = np.array(self.study.theta(parameters)), self.people, self.timelines, self.age_weights
        with jax.enable_x64(True):
            sums = jax.device_get(_quick_sums(self.shape, *arguments))
        if not all(np.isfinite(value).all() for own in sums for value in own.values()):
            raise InputError(
                "Nobody reaches cohort.age alive and undiagnosed, or a hazard overflows. Check the parameters."
            )
        for own in sums:
            # Where screening changes no death, rounding would otherwise give a number needed to screen, and a frontier.
            for key in ("deaths_averted", "years_gained"):
                if np.abs(own[key]).sum() < _ROUNDING:
                    own[key] = np.zeros_like(own[key])
        return {
            name: {key: value[None] for key, value in own.items()}
            for name, own in zip(self.study.scenario.strategies, sums, strict=True)
        }


def _weighed(
    shape: Structure, theta: Array, people: People, timelines: Timeline, weights: Array
) -> list[dict[str, Array]]:
    one_age = partial(sums_for_one_entry_age, shape, theta, people)
    by_age = lax.map(jax.checkpoint(one_age) if len(weights) > 1 else one_age, timelines)
    sums = {name: jnp.tensordot(weights, value, 1) for name, value in by_age.items()}
    return [{name: value[index] for name, value in sums.items()} for index in range(1, len(sums["people"]))]


_sums, _quick_sums = jax.jit(_weighed, static_argnums=0), quick_jit(_weighed)


def exact_outcomes(model: ModelSource, scenario: ScenarioSource) -> Callable[..., dict[str, dict[str, Array]]]:
    """A pure function from parameter values to `{strategy: {outcome: value}}`, for `jit`, `grad` and `vmap`.

    Its time grid suits the model's own values, and stays accurate for rates a few times larger.
    """
    exact = ExactStudy(study := Study(model, scenario))
    of_lead_time = study.lead_time_caveats(study.scenario.strategies).values()
    announced([*study.warnings, *of_lead_time, *study.unit_caveats(), *study.onset_caveats()])
    names = {
        name: measures.available(exact.study, each, True) for name, each in exact.study.scenario.strategies.items()
    }

    def outcomes(parameters: Mapping[str, Any] | None = None) -> dict[str, dict[str, Array]]:
        require_64_bit()
        return {name: measures.overall(sums, names[name], jnp) for name, sums in exact.sums(parameters).items()}

    return outcomes
