"""Adding up what happens to a cohort, from the solution of the forward equations. Arrays only."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Numbers
from msmcanprog.simulation.exact import clocked, markov
from msmcanprog.simulation.exact.equations import (
    EVENTS,
    Course,
    EpisodeChances,
    Profiles,
    ScreeningPlan,
    Structure,
    Timeline,
    episode_chances,
)
from msmcanprog.simulation.scenario.economics import VALUES, Prices

_UNSCREENED = 0
"""The position of no screening among the strategies of a `ScreeningPlan`."""


def _event_sums(structure: Structure, course: Course) -> dict[str, Array]:
    """(cell, profile): what happens between screens."""
    sums = {name: _over_points(course.flows[name]) for name in (*EVENTS, "sojourns", "interval", "years")}
    sums |= {f"{name.removesuffix('s')}_ages": _over_points(course.flows[name], course.ages) for name in EVENTS}
    if structure.late:
        sums["late"] = _over_points(course.flows["late"])
    return sums | _stage_sums(structure, reduce(jnp.add, course.flows["clinical"]))


def _over_points(flow: Array, weights: Array | None = None) -> Array:
    """(cell, profile): a flow added up over the states, and over each cell's points with (point, cell) weights."""
    return reduce(jnp.add, flow if weights is None else flow * weights[..., None, None]).sum(axis=1)


def _screen_sums(
    structure: Structure, timeline: Timeline, course: Course, episode: EpisodeChances, plan: ScreeningPlan
) -> tuple[dict[str, Array], Array, Array]:
    """(cell, profile): what happens at screens. Also the detections by state, and what the tests add to `VALUES`."""
    undiagnosed, preclinical = (jnp.array(mask)[:, None] for mask in (structure.undiagnosed, structure.preclinical))
    attends = undiagnosed * plan.uptake[:, None]
    exposes = attends * preclinical
    detects = attends * episode.found
    attending, exposed, detected = (course.chances * share for share in (attends, exposes, detects))
    by_state = {
        "screens": attending,
        "screened": course.unscreened * attends,
        "exposed": exposed,
        "true_positives": exposed * episode.positive,
        "false_positives": (attending - exposed) * episode.positive,
        "biopsies": attending * episode.biopsied,
        "detected": detected,
        "detection_ages": detected * timeline.start[:, None, None],
        "overdiagnosed": detected - course.symptoms * detects,
        "lead_times": course.waits * detects,
        "caught": course.symptoms * exposes,
        "caught_sojourns": (course.elapsed + course.waits) * exposes,
    }
    if structure.late:
        by_state["late"] = detected * np.isin(structure.alive, structure.late.by_screen)[:, None]
    sums = {name: value.sum(axis=1) for name, value in by_state.items()}
    of_screen, of_biopsy = plan.counts
    counts = of_screen[:, None] * sums["screens"] + of_biopsy[:, None] * sums["biopsies"]
    sums |= dict(zip(("biopsies", *(f"tests.{name}" for name in structure.tests)), counts, strict=False))
    return sums | _stage_sums(structure, detected), detected, counts[-len(VALUES) :]


def _at_risk_sums(structure: Structure, course: Course) -> dict[str, Array]:
    """(cell, profile): the time lived, alive and undiagnosed, and how many stop being undiagnosed."""
    undiagnosed = jnp.array(structure.undiagnosed)[:, None]
    at_edges = jnp.concatenate([course.chances, course.at_horizon[None]])
    sums = {
        "alive_years": _over_points(course.flows["years"]),
        "undiagnosed_years": _over_points(course.flows["years"] * undiagnosed),
        "undiagnosed_exits": -jnp.diff((at_edges * undiagnosed).sum(axis=1), axis=0),
    }
    # The deaths carry the error of Simpson's rule, which would swamp the few who are left at a great age.
    return sums | {"alive_exits": -jnp.diff(at_edges.sum(axis=1), axis=0)} if structure.for_calendar else sums


def _stage_sums(structure: Structure, diagnoses: Array) -> dict[str, Array]:
    states = [index for index, preclinical in enumerate(structure.preclinical) if preclinical]
    return {f"stage.{name}": diagnoses[:, state] for name, state in zip(structure.stages, states, strict=False)}


def _value_sums(
    prices: Prices, timeline: Timeline, course: Course, detected: Array, of_tests: Array
) -> dict[str, Array]:
    """(cell, profile): each of `VALUES`, discounted to entry. The `prices` are those of the tracked states."""
    sums, entry = {}, timeline.start[timeline.entry_cell]
    for index, name in enumerate(VALUES):
        amounts = course.flows["years"] * prices.of_time[index][:, None]
        amounts += course.flows["costs"] if name == "costs" else 0.0
        at_screens = of_tests[index] + jnp.einsum("csp,s->cp", detected, prices.of_detection[index])
        sums[name] = jnp.exp(-prices.decay[index] * (timeline.start - entry))[:, None] * at_screens
        sums[name] += _over_points(amounts, jnp.exp(-prices.decay[index] * (course.ages - entry)))
    return sums


def _sums_for_one_entry_age(
    structure: Structure, theta: Array, profiles: Profiles, timeline: Timeline
) -> dict[str, Array]:
    """Each is (strategy, group), per person of the cohort. Any risk groups come before those axes."""
    alive = np.array(structure.alive)

    def one_strategy(course: Course, episode: EpisodeChances, plan: ScreeningPlan) -> dict[str, Array]:
        sums = _event_sums(structure, course)
        at_screens, detected, of_tests = _screen_sums(structure, timeline, course, episode, plan)
        sums |= {name: value + sums.get(name, 0.0) for name, value in at_screens.items()}
        if given := profiles.prices:
            prices = given._replace(of_time=given.of_time[:, alive], of_detection=given.of_detection[:, alive])
            sums |= _value_sums(prices, timeline, course, detected, of_tests)
        return sums | _at_risk_sums(structure, course) if structure.for_targets else sums

    episodes = episode_chances(structure, theta, timeline)
    courses = (clocked if structure.layout.clocked else markov).courses(
        structure, theta, profiles, timeline, episodes.found
    )
    sums = jax.vmap(one_strategy)(courses, episodes, timeline.plan)
    entered = courses.chances[_UNSCREENED, timeline.entry_cell].sum(axis=0)
    # Each row of the table keeps its weight, while its nodes are weighted by their chance of reaching entry.
    reached = entered.reshape(len(profiles.row_weights), -1) @ profiles.node_weights
    weights = jnp.outer(jnp.divide(profiles.row_weights, reached), jnp.asarray(profiles.node_weights)).ravel()
    totals = partial(_totals, structure, timeline, sums, courses.at_horizon[_UNSCREENED])
    if profiles.members is None:
        return totals(weights, jnp.ones(()))
    of_groups = jnp.asarray(profiles.members) * weights
    return jax.vmap(totals)(of_groups, of_groups @ entered)


def _totals(
    structure: Structure, timeline: Timeline, sums: dict[str, Array], at_horizon: Array, weights: Array, people: Array
) -> dict[str, Array]:
    """From (strategy, cell, profile) to (strategy, group), for the share `people` of the cohort that `weights` pick."""
    after_entry = jnp.arange(len(timeline.start)) >= timeline.entry_cell

    def gain(value: Array) -> Array:
        return value - value[_UNSCREENED]

    willing = timeline.plan.willing[:, None]
    sums = {name: (value[_UNSCREENED] + willing * gain(value)) @ weights * after_entry for name, value in sums.items()}
    sums["deaths_averted"] = sums["cancer_deaths"][_UNSCREENED] - sums["cancer_deaths"]
    if structure.late:
        sums["late_averted"] = sums["late"][_UNSCREENED] - sums["late"]
    sums["years_gained"] = gain(sums["years"]) / structure.per_year

    ages = jnp.eye(structure.n_ages)[timeline.age_group]
    follow_ups = jnp.eye(structure.n_follow_ups)[timeline.follow_up_group]
    grouped = {name: value @ ages for name, value in sums.items()}
    grouped["detected_since"] = sums["detected"] @ follow_ups
    grouped["excess_since"] = (sums["detected"] + sums["clinical"] - sums["clinical"][_UNSCREENED]) @ follow_ups
    for_life = ("years",) if structure.for_calendar else ("years", *VALUES)
    grouped |= {name: sums[name].sum(axis=1, keepdims=True) for name in for_life if name in sums}
    grouped |= {f"{name}_gained": gain(grouped[name]) for name in VALUES if name in sums}
    can_leave = [any(state in hazard.sources for hazard in structure.layout.hazards) for state in structure.alive]
    grouped["people"] = jnp.full((len(willing), 1), people)
    grouped["at_horizon"] = jnp.full((len(willing), 1), jnp.array(can_leave) @ at_horizon @ weights)
    return grouped


def stacked_sums(
    structure: Structure, theta: Array, profiles: Profiles, timelines: Timeline, weights: Numbers
) -> dict[str, Array]:
    """The sums of every strategy, with no screening first, averaged over the ages at entry with `weights`."""
    one_age = partial(_sums_for_one_entry_age, structure, theta, profiles)
    by_age = lax.map(jax.checkpoint(one_age) if len(weights) > 1 else one_age, timelines)
    return {name: jnp.tensordot(weights, value, 1) for name, value in by_age.items()}


def sums_by_strategy(
    structure: Structure, theta: Array, profiles: Profiles, timelines: Timeline, weights: Numbers
) -> list[dict[str, Array]]:
    """For each of the scenario's strategies: its sums per person."""
    sums = stacked_sums(structure, theta, profiles, timelines, weights)
    strategies = range(_UNSCREENED + 1, len(sums["people"]))
    return [{name: value[index] for name, value in sums.items()} for index in strategies]
