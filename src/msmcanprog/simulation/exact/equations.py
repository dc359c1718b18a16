"""What the equations of a cohort under screening take and give, with or without state clocks. Arrays only.

Time is cut into cells, with screens at their starts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from msmcanprog.base.arrays import Floats, Integers, Numbers
from msmcanprog.dynamics.rates import starting_chances
from msmcanprog.dynamics.steady_state import SteadyState, time_since_onset
from msmcanprog.model.late_stage import LateStage
from msmcanprog.model.layout import Layout
from msmcanprog.simulation.scenario.economics import Prices


class Structure(NamedTuple):
    """What the compiled code depends on. A change in anything else needs no new compiling."""

    layout: Layout
    alive: tuple[int, ...]
    """The states that are tracked. The three masks below, and every axis of states, are over these."""
    undiagnosed: tuple[bool, ...]
    preclinical: tuple[bool, ...]
    clinical: tuple[bool, ...]
    cancer_deaths: frozenset[int]
    positive_codes: frozenset[int]
    n_ages: int
    n_follow_ups: int
    tests: tuple[str, ...]
    stages: tuple[str, ...]
    """The names of the preclinical states, if there are several."""
    steady_state: SteadyState | None
    per_year: float
    for_targets: bool = False
    """Whether to keep the sums of the people at risk too."""
    late: LateStage | None = None
    for_calendar: bool = False
    """Whether to keep costs and QALYs by age group too, and the number who stop being alive."""


class Profiles(NamedTuple):
    """Covariate profiles: each distinct row of a table of people, with every node of the distributions."""

    columns: Floats
    """(column, profile)"""
    row_weights: Numbers
    node_weights: Numbers
    prices: Prices | None
    members: Numbers | None = None
    """(risk group, profile): 1 where the profile is in the group. With these, each group's sums are kept apart."""


class ScreeningPlan(NamedTuple):
    """Who is invited when, and what their tests find. Before these axes comes the strategy, with no screening first."""

    uptake: Numbers
    """(cell, profile): it is 0 where there is no invitation."""
    in_interval: Numbers
    """(cell, profile): 1 where symptoms in those who came to the last screen count as an interval cancer."""
    willing: Numbers
    """(profile): the share who ever attend."""
    biopsy_uptake: Numbers
    """(profile): it is NaN where it is the model's."""
    stated: Numbers
    """(screen or biopsy, state, profile): the chance of a positive result, or NaN where the model decides it."""
    reads: Numbers
    """(screen or biopsy, the model's test, profile): 1 for those that decide it. With none, misclassification does."""
    counts: Numbers
    """(screen or biopsy, quantity, profile): what each adds to the biopsies, to each named test, and to `VALUES`."""


class Timeline(NamedTuple):
    """The cells for one age at entry. Unless noted, each array has one entry for each cell."""

    start: Numbers
    length: Numbers
    entry_cell: Integers
    """A scalar. The cells before it lead up to entry."""
    age_group: Integers
    follow_up_group: Integers
    reading_columns: Numbers
    """(column, cell, profile): the covariates of the tests and the misclassification."""
    plan: ScreeningPlan

    @property
    def points(self) -> list[Numbers]:
        """The times of each cell's start, middle and end."""
        return [self.start + part * self.length for part in (0, 0.5, 1)]


class Course(NamedTuple):
    """What happens to the people who are willing to attend, under one strategy.

    The five arrays in the middle are (cell, state, profile), just before the screen at each cell's start.
    """

    ages: Array
    """(point, cell): the times at which a cell's events are taken to happen."""
    flows: dict[str, Array]
    """(point, cell, state, profile): each of `EVENTS` out of each state; the `sojourns` that end in symptoms, added up;
    the `interval` cancers; the `years` spent there; any `late` diagnoses by symptoms; and any `costs` of moves."""
    chances: Array
    unscreened: Array
    """Their part that has never come to a screen."""
    symptoms: Array
    """Their part that would get symptoms if never screened again."""
    waits: Array
    """That part, times its wait for the symptoms."""
    elapsed: Array
    """That part, times its time since onset."""
    at_horizon: Array
    """(state, profile)"""


EVENTS = ("onsets", "clinical", "cancer_deaths", "other_deaths")


def event_of(structure: Structure, source: int, target: int) -> str | None:
    """Which of `EVENTS` a move is, if any."""
    alive = structure.alive
    if target not in alive:
        return "cancer_deaths" if target in structure.cancer_deaths else "other_deaths"
    i, j = alive.index(source), alive.index(target)
    if structure.undiagnosed[i] and structure.clinical[j]:
        return "clinical"
    return "onsets" if structure.preclinical[j] and not structure.preclinical[i] else None


class EpisodeChances(NamedTuple):
    """(strategy, cell, state, profile), for someone who attends a screen."""

    positive: Array
    biopsied: Array
    found: Array


def episode_chances(structure: Structure, theta: Array, timeline: Timeline) -> EpisodeChances:
    layout, plan, values, columns = structure.layout, timeline.plan, list(theta), timeline.reading_columns

    def by_state(chance_in: Callable[[int], Numbers | float]) -> Array:
        return jnp.stack([jnp.ones(columns.shape[1:]) * chance_in(state) for state in structure.alive], axis=1)

    def read_as_positive(state: int) -> Numbers | float:
        chances = layout.misclassification.chances(state, values, columns)
        return sum(chance for code, chance in chances.items() if code in structure.positive_codes)

    def positive_at(step: int) -> Array:
        stated, reads, all_negative = plan.stated[:, step, None], plan.reads[:, step, :, None, None], jnp.ones(())
        for rank, test in enumerate(layout.tests):
            all_negative *= 1 - reads[:, rank] * by_state(
                partial(test.chance_positive, theta=values, covariates=columns)
            )
        modelled = jnp.where(reads.any(axis=1), 1 - all_negative, by_state(read_as_positive))
        return jnp.where(jnp.isnan(stated), modelled, stated)

    positive, uptake = positive_at(0), plan.biopsy_uptake[:, None, None]
    if layout.uptake:
        uptake = jnp.where(
            jnp.isnan(uptake), layout.uptake.chance_positive(layout.uptake.states[0], values, {}), uptake
        )
    return EpisodeChances(
        positive, positive * uptake, positive * uptake * positive_at(1) * jnp.array(structure.preclinical)[:, None]
    )


def at_first(structure: Structure, theta: Array, profiles: Profiles, timeline: Timeline) -> tuple[Array, Array]:
    """(state, profile), at the start of the first cell: the chances, and those times the time since onset."""
    layout, columns, ones = structure.layout, jnp.asarray(profiles.columns), jnp.ones(profiles.columns.shape[1])
    starting, since = starting_chances(layout.start, list(theta), columns), {}
    if structure.steady_state is not None:
        since = time_since_onset(layout, structure.steady_state, list(theta), columns, timeline.start[0] * ones)
    chances = jnp.stack([starting.get(state, 0.0) * ones for state in structure.alive])
    return chances, chances * jnp.stack([since.get(state, 0 * ones) for state in structure.alive])
