"""A study laid out in time for the forward equations: its ages at entry, its cells, and the screens in each."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from msmcanprog.base.arrays import Floats, in_numpy
from msmcanprog.dynamics.grid import subdivided, time_grid
from msmcanprog.dynamics.rates import baseline_increments, each_step, total_rate
from msmcanprog.model.layout import Hazard, Layout
from msmcanprog.model.parameters import READINGS
from msmcanprog.model.people import covariate_names
from msmcanprog.simulation.exact.equations import Profiles, ScreeningPlan, Timeline
from msmcanprog.simulation.exact.limits import NeedsSimulationError
from msmcanprog.simulation.scenario.economics import prices_of, prices_of_test
from msmcanprog.simulation.scenario.interventions import Schedule, Strategy
from msmcanprog.simulation.scenario.invitations import interval_window, invitations
from msmcanprog.simulation.scenario.study import Study, schedule_of

CELLS = 64
"""The usual number of cells, before any are added for screens or for fast rates."""
MOST_WORK = 6_000_000
"""The limit on the product of the numbers of cells, ages at entry and covariate profiles."""
MOST_PAIRS = 5_000_000
"""With state clocks, the limit on the number of profiles times the square of that of cells."""
_MOST_CELLS = 5000
_STRETCHES = 10
"""The longest follow-up is at least so many times as long as any stretch of ages at entry."""
_MOST_OUTFLOW = 0.6
"""The integrated rate of leaving a state within a cell, up to which Simpson's rule is trusted."""
_OUTFLOW_THAT_EMPTIES = 16
"""After this integrated rate, about one person in ten million is left."""


def _turning_ages(study: Study, schedule: Schedule) -> list[float]:
    """The ages at entry at which a screen comes or goes, or crosses into another group of age or follow-up."""
    youngest, horizon = study.cohort.age[0], study.cohort.horizon
    limits = [age for age in (schedule.start, schedule.stop) if age is not None]
    if schedule.ages is None and (schedule.start is None or schedule.every is None):
        rounds = min(schedule.rounds or np.inf, (horizon - youngest) / (schedule.every or np.inf))
        changes = [age for age, _ in schedule.uptake_by_age or ()]
        marks, offsets = [*study.scenario.age_edges, *limits, *changes], np.arange(rounds) * (schedule.every or 0)
    else:
        unlimited = schedule.model_copy(update={"rounds": None})
        marks = [float(age) for age in invitations(unlimited, youngest, None, horizon)]
        offsets = np.array([0, *study.scenario.follow_up])
    return limits + np.subtract.outer(marks, offsets).ravel().tolist()


def entry_ages(study: Study) -> tuple[Floats, Floats]:
    """Gauss nodes and weights, on stretches within which the outcomes are smooth in the age at entry."""
    low, high = study.cohort.age
    if low == high:
        return np.array([low]), np.ones(1)
    turning = [age for _, schedule in study.scenario.named_schedules for age in _turning_ages(study, schedule)]
    cuts = np.unique(np.round(np.clip([low, high, *study.scenario.age_edges, *turning], low, high), 9))
    cuts = subdivided(cuts, np.ceil(np.diff(cuts) / (study.cohort.horizon - low) * _STRETCHES))
    points, weights = np.polynomial.legendre.leggauss(3)
    ages = cuts[:-1, None] + np.diff(cuts)[:, None] * (points + 1) / 2
    return ages.ravel(), np.outer(np.diff(cuts) / (high - low), weights / 2).ravel()


def profiles_of(study: Study, most: int, rough: bool = False) -> tuple[pd.DataFrame, Profiles]:
    """The cohort's covariates as at most so many profiles: as a table with a row for each, and as arrays."""
    thresholds: dict[str, list[float]] = {name: [] for name in covariate_names(study.model, study.kinds)}
    for _, name, wanted in study.conditions():
        thresholds.setdefault(name, []).extend(wanted if isinstance(wanted, tuple) else ())
    if (found := study.population.profiles(thresholds, most, rough)) is None:
        raise NeedsSimulationError(f"the covariates come in over {most:,} combinations")
    covariates, row_weights, node_weights = found
    return covariates, Profiles(study.columns(covariates, len(covariates)), row_weights, node_weights, prices_of(study))


def _rate_like(hazard: Hazard, theta: Array, columns: Array, span: Array) -> Array:
    """By profile: a constant rate that needs cells as short as this clock does. It is 2 over the typical wait."""
    waits, values = span * 2.0 ** -np.arange(0, 20, 0.25)[:, None], list(theta)
    baselines = each_step(hazard.family._any_integral, hazard, values, columns, 0 * waits, waits)
    amounts = total_rate(hazard, values, columns, baselines)
    return 2 / jnp.where(amounts <= 1, waits, waits[-1]).max(axis=0) * jnp.ones(columns.shape[1])


@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _outflows(layout: Layout, theta: Array, columns: Array, times: Array) -> Array:
    """(state, cell, profile): the integrated rate of leaving."""
    values, totals = list(theta), [jnp.zeros((columns.shape[1], len(times) - 1))] * layout.n_states
    for hazard in layout.hazards:
        if hazard.state_clock:
            amounts = jnp.outer(_rate_like(hazard, theta, columns, times[-1] - times[0]), jnp.diff(times))
        else:
            amounts = total_rate(
                hazard, values, columns[..., None], baseline_increments(hazard, values, columns, times)
            )
        for source in hazard.sources:
            totals[source] += amounts
    return jnp.swapaxes(jnp.stack(totals), 1, 2)


def outflows_of(study: Study, columns: Floats, times: Floats, values: Mapping[str, float] | None = None) -> Floats:
    """(state, cell, profile): the integrated rate of leaving each state that can be left."""
    outflows = in_numpy(_outflows, study.design.layout, np.array(study.theta(values)), columns, times)
    return outflows[study.model.space.transient]


def base_times(study: Study, profiles: Profiles, extremes: Sequence[Mapping[str, float]], cells: int = CELLS) -> Floats:
    """The edges of cells that are short enough for the rates at the model's values, wherever anyone may be left."""
    times = time_grid(study.design.layout, study.first_time, study.cohort.horizon, cells)
    weights = np.outer(profiles.row_weights, profiles.node_weights).ravel()
    outflows = outflows_of(study, profiles.columns, times) @ weights
    lowest = np.where(times[:-1] >= study.cohort.age[1], outflows.min(axis=0, initial=np.inf), 0)
    for values in extremes:
        # Rates a few times too fast for a cell still give good results.
        outflows = np.fmax(outflows, outflows_of(study, profiles.columns, times, values) @ weights / 3)
    occupied = np.cumsum(lowest) - lowest < _OUTFLOW_THAT_EMPTIES
    parts = np.where(occupied, np.ceil(outflows.max(axis=0, initial=0) / _MOST_OUTFLOW), 1).clip(1)
    if not parts.sum() <= _MOST_CELLS:
        raise NeedsSimulationError("some rates are too fast for a grid, at least at extreme values of the covariates")
    # People who begin in a state with a clock all meet its first hazards at once, and those may be infinite.
    rush = study.design.layout.clocked and study.model.space.starting[study.design.layout.clocked].any()
    return np.union1d(subdivided(times, parts), times[0] + np.diff(times[:2]) / [4, 16] if rush else [])


def _birth(study: Study, entry: float) -> float | None:
    return None if study.cohort.year is None else study.cohort.year - entry


def _rounds(study: Study, schedule: Schedule, entry: float) -> Floats:
    """(round, 2): the age at each invitation, and at the end of the time in which interval cancers count."""
    ages = np.array([*invitations(schedule, entry, _birth(study, entry), study.cohort.horizon), np.inf])
    return np.column_stack([ages[:-1], np.minimum(ages[:-1] + interval_window(schedule, ages[:-1]), ages[1:])])


def _times(study: Study, base: Floats, entry: float) -> Floats:
    """The `base` edges, with one more wherever a screen falls, or an interval or a group of the outcomes ends."""
    scenario, first = study.scenario, entry if study.origin is None else study.origin
    rounds = [_rounds(study, schedule, entry).ravel() for _, schedule in scenario.named_schedules]
    times = np.concatenate([base, [entry], *rounds, scenario.age_edges, entry + np.array(scenario.follow_up)])
    times = np.unique(np.clip(times, first, base[-1]))
    return times[np.diff(times, prepend=-np.inf) > 1e-9 * (base[-1] - first)]


def cells_needed(study: Study, base: Floats, entry: float) -> int:
    """The `least_cells` with which timelines of several studies get one shape, if the largest is given to all."""
    return 16 * math.ceil(len(_times(study, base, entry)) / 16)


def _cell_at(times: Floats, time: float) -> int:
    return int(np.abs(times - time).argmin())


def _plan(study: Study, schedule: Schedule, times: Floats, entry: float) -> ScreeningPlan:
    """For one schedule, so with no axes for strategies or profiles."""
    scenario, test, alive = study.scenario, schedule.test, np.flatnonzero(~study.roles.dead).tolist()
    uptake, in_interval = np.zeros((2, len(times) - 1))
    rounds = _rounds(study, schedule, entry)
    chances = np.broadcast_to(schedule.uptake_at(rounds[:, 0], _birth(study, entry)), len(rounds))
    for (age, end), chance in zip(rounds, chances, strict=True):
        uptake[_cell_at(times, age)] = chance
        in_interval[_cell_at(times, age) : _cell_at(times, end)] = chance > 0
    episode, confirmation = study.episode(schedule, test), scenario.confirmation_of(test)
    steps = episode.screen, episode.biopsy
    of_screen = [0, *(name == test for name in scenario.tests)]
    of_biopsy = [bool(confirmation or not test), *(name == confirmation for name in scenario.tests)]
    return ScreeningPlan(
        uptake,
        in_interval,
        willing=np.array(1 - schedule.never_attend),
        biopsy_uptake=np.array(episode.uptake, float),
        stated=np.array([each.stated for each in steps], float)[:, alive],
        reads=np.array([[name in each.tests for name in study.model.spec.tests] for each in steps], float),
        counts=np.hstack([[of_screen, of_biopsy], prices_of_test(scenario, test)]),
    )


def _timeline(study: Study, covariates: pd.DataFrame, times: Floats, entry: float) -> Timeline:
    def by_profile(strategy: Strategy) -> ScreeningPlan:
        plans = [_plan(study, schedule, times, entry) for schedule in strategy.schedules]
        followed = schedule_of(strategy, covariates)
        return jax.tree.map(lambda *arrays: np.stack(arrays, axis=-1)[..., followed], *plans)

    plans = map(by_profile, [Strategy(), *study.scenario.strategies.values()])
    plan = jax.tree.map(lambda *arrays: np.stack(arrays), *plans)
    start, length, count = times[:-1], np.diff(times), len(covariates)
    columns = np.zeros((len(study.design.columns), len(start), count))
    if set(READINGS) & set(study.kinds) and len(cells := np.flatnonzero(plan.uptake.any(axis=(0, 2)))):
        visitors = covariates.take(np.tile(np.arange(count), len(cells))).reset_index(drop=True)
        values = study.reading_columns(visitors, np.repeat(start[cells], count))
        columns[:, cells] = values.reshape(len(columns), len(cells), count)
    age_group = np.searchsorted(study.scenario.age_edges, start + length / 2)
    follow_up_group = np.searchsorted(study.scenario.follow_up, start + length / 2 - entry)
    return Timeline(start, length, np.array(_cell_at(times, entry)), age_group, follow_up_group, columns, plan)


def timelines_of(study: Study, covariates: pd.DataFrame, base: Floats, ages: Floats, least_cells: int = 0) -> Timeline:
    """The timelines for these ages at entry, stacked. `covariates` has a row for each profile."""
    times = [_times(study, base, age) for age in ages]
    # The number of cells is rounded up with empty ones, so that compiled code is used again.
    n_cells = max(least_cells, 16 * math.ceil(max(map(len, times)) / 16))
    pairs = n_cells**2 * len(covariates) if study.design.layout.clocked else 0
    if n_cells * len(ages) * len(covariates) > MOST_WORK or pairs > MOST_PAIRS:
        raise NeedsSimulationError("there are too many combinations of entry age, covariates and screens")
    padded = [np.pad(each, (0, n_cells + 1 - len(each)), mode="edge") for each in times]
    timelines = [_timeline(study, covariates, each, age) for each, age in zip(padded, ages, strict=True)]
    return jax.tree.map(lambda *arrays: np.stack(arrays), *timelines)
