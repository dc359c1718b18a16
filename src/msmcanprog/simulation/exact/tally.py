"""Adding up what happens to a cohort, from the solution of the forward equations. Arrays only."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.base.arrays import Numbers
from msmcanprog.simulation.exact import equations
from msmcanprog.simulation.exact.equations import CellRates, Profiles, ScreeningPlan, Solution, Structure, Timeline
from msmcanprog.simulation.scenario.economics import VALUES, Prices

_UNSCREENED = 0
"""The position of no screening among the strategies of a `ScreeningPlan`."""


def _event_sums(structure: Structure, cells: CellRates, timeline: Timeline, solution: Solution) -> dict[str, Array]:
    """(cell, profile): what happens between screens."""
    points, ages = solution.across_cell, [time[:, None] for time in timeline.points]
    chances = [point.chances for point in points]

    def at_points(flow: str, vectors: list[Array]) -> list[Array]:
        """(cell, state, profile): what each of the cell's three points adds to the integral of a flow."""
        weights = equations.simpson_weights(cells.flows[flow])
        return [weight * vector for weight, vector in zip(weights, vectors, strict=True)]

    sums = {}
    for flow in cells.flows:
        events = [term.sum(axis=1) for term in at_points(flow, chances)]
        sums[flow] = reduce(jnp.add, events)
        sums[f"{flow.removesuffix('s')}_ages"] = reduce(jnp.add, map(jnp.multiply, events, ages))
    sums["sojourns"] = reduce(jnp.add, at_points("clinical", [point.elapsed for point in points])).sum(axis=1)
    sums["interval"] = reduce(jnp.add, at_points("clinical", [point.attended for point in points])).sum(axis=1)
    sums["years"] = (chances[0] + 4 * chances[1] + chances[2]).sum(axis=1) * (timeline.length[:, None] / 6)
    return sums | _stage_sums(structure, reduce(jnp.add, at_points("clinical", chances)))


def _screen_sums(
    structure: Structure, timeline: Timeline, solution: Solution, positive: Array, plan: ScreeningPlan, prospects: Array
) -> tuple[dict[str, Array], Array, Array]:
    """(cell, profile): what happens at screens. Also the detections by state, and what the tests add to `VALUES`."""
    undiagnosed, preclinical = (jnp.array(mask)[:, None] for mask in (structure.undiagnosed, structure.preclinical))
    before, attends = solution.before_screen, undiagnosed * plan.uptake[:, None]
    symptoms, wait = prospects
    attending = before.chances * attends
    exposed = attending * preclinical
    detected = exposed * positive * plan.biopsy_uptake * plan.confirmed
    by_state = {
        "screens": attending,
        "screened": before.unscreened * attends,
        "exposed": exposed,
        "true_positives": exposed * positive,
        "false_positives": (attending - exposed) * positive,
        "biopsies": attending * positive * plan.biopsy_uptake,
        "detected": detected,
        "detection_ages": detected * timeline.start[:, None, None],
        "overdiagnosed": detected * (1 - symptoms),
        "lead_times": detected * wait,
        "caught": exposed * symptoms,
        "caught_sojourns": before.elapsed * attends * symptoms + exposed * wait,
    }
    sums = {name: value.sum(axis=1) for name, value in by_state.items()}
    of_screen, of_biopsy = plan.counts
    counts = of_screen[:, None] * sums["screens"] + of_biopsy[:, None] * sums["biopsies"]
    sums |= dict(zip(("biopsies", *(f"tests.{name}" for name in structure.tests)), counts, strict=False))
    return sums | _stage_sums(structure, detected), detected, counts[-len(VALUES) :]


def _stage_sums(structure: Structure, diagnoses: Array) -> dict[str, Array]:
    states = [index for index, preclinical in enumerate(structure.preclinical) if preclinical]
    return {f"stage.{name}": diagnoses[:, state] for name, state in zip(structure.stages, states, strict=False)}


def _value_sums(
    prices: Prices, cells: CellRates, timeline: Timeline, solution: Solution, detected: Array, of_tests: Array
) -> dict[str, Array]:
    """(cell, profile): each of `VALUES`, discounted to entry. The `prices` are those of the tracked states."""
    sums, entry = {}, timeline.start[timeline.entry_cell]
    for index, name in enumerate(VALUES):
        discounts = [jnp.exp(-prices.decay[index] * (time - entry))[:, None] for time in timeline.points]
        of_time = timeline.length[:, None, None] * prices.of_time[index][:, None]
        amounts = [weight / 6 * of_time for weight in (1, 4, 1)]
        if name == "costs" and cells.costs is not None:
            amounts = list(map(jnp.add, amounts, equations.simpson_weights(cells.costs)))
        sums[name] = discounts[0] * (of_tests[index] + jnp.einsum("csp,s->cp", detected, prices.of_detection[index]))
        for discount, amount, point in zip(discounts, amounts, solution.across_cell, strict=True):
            sums[name] += discount * (amount * point.chances).sum(axis=1)
    return sums


def _sums_for_one_entry_age(
    structure: Structure, theta: Array, profiles: Profiles, timeline: Timeline
) -> dict[str, Array]:
    """Each is (strategy, group), per person."""
    cells = equations.cell_rates(structure, theta, profiles, timeline)
    initial = equations.initial_vectors(structure, theta, profiles, timeline)
    prospects, alive = equations.prospects(structure, cells, timeline), np.array(structure.alive)

    def one_strategy(positive: Array, plan: ScreeningPlan) -> tuple[dict[str, Array], Array, Array]:
        solution = equations.solve(structure, cells, timeline, initial, positive, plan)
        sums = _event_sums(structure, cells, timeline, solution)
        at_screens, detected, of_tests = _screen_sums(structure, timeline, solution, positive, plan, prospects)
        sums |= {name: value + sums.get(name, 0.0) for name, value in at_screens.items()}
        if given := profiles.prices:
            prices = given._replace(of_time=given.of_time[:, alive], of_detection=given.of_detection[:, alive])
            sums |= _value_sums(prices, cells, timeline, solution, detected, of_tests)
        return sums, solution.before_screen.chances[timeline.entry_cell].sum(axis=0), solution.end.chances[-1]

    positive = equations.chance_positive(structure, theta, timeline)
    sums, entered, at_horizon = jax.vmap(one_strategy)(positive, timeline.plan)
    # Each row of the table keeps its weight, while its nodes are weighted by their chance of reaching entry.
    reached = entered[_UNSCREENED].reshape(len(profiles.row_weights), -1) @ profiles.node_weights
    weights = jnp.outer(jnp.divide(profiles.row_weights, reached), jnp.asarray(profiles.node_weights)).ravel()
    after_entry = jnp.arange(len(timeline.start)) >= timeline.entry_cell

    def gain(value: Array) -> Array:
        return value - value[_UNSCREENED]

    willing = timeline.plan.willing[:, None]
    sums = {name: (value[_UNSCREENED] + willing * gain(value)) @ weights * after_entry for name, value in sums.items()}
    sums["deaths_averted"] = sums["cancer_deaths"][_UNSCREENED] - sums["cancer_deaths"]
    sums["years_gained"] = gain(sums["years"]) / structure.per_year

    ages = jnp.eye(structure.n_ages)[timeline.age_group]
    follow_ups = jnp.eye(structure.n_follow_ups)[timeline.follow_up_group]
    grouped = {name: value @ ages for name, value in sums.items()}
    grouped["detected_since"] = sums["detected"] @ follow_ups
    grouped["excess_since"] = (sums["detected"] + sums["clinical"] - sums["clinical"][_UNSCREENED]) @ follow_ups
    grouped |= {name: sums[name].sum(axis=1, keepdims=True) for name in ("years", *VALUES) if name in sums}
    grouped |= {f"{name}_gained": gain(grouped[name]) for name in VALUES if name in sums}
    can_leave = [any(state in hazard.sources for hazard in structure.layout.hazards) for state in structure.alive]
    grouped["people"] = jnp.ones((len(entered), 1))
    grouped["at_horizon"] = grouped["people"] * (jnp.array(can_leave) @ at_horizon[_UNSCREENED] @ weights)
    return grouped


def sums_by_strategy(
    structure: Structure, theta: Array, profiles: Profiles, timelines: Timeline, weights: Numbers
) -> list[dict[str, Array]]:
    """For each of the scenario's strategies: its sums per person, averaged over the ages at entry with `weights`."""
    one_age = partial(_sums_for_one_entry_age, structure, theta, profiles)
    by_age = lax.map(jax.checkpoint(one_age) if len(weights) > 1 else one_age, timelines)
    sums = {name: jnp.tensordot(weights, value, 1) for name, value in by_age.items()}
    strategies = range(_UNSCREENED + 1, len(sums["people"]))
    return [{name: value[index] for name, value in sums.items()} for index in strategies]
