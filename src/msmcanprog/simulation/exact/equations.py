"""The sums behind every outcome, from the forward equations. Arrays only.

Time is cut into cells, with screens at their starts. Each cell is crossed in two halves, so that the state
probabilities are known at three points, and events are integrated by Simpson's rule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from msmcanprog.dynamics.rates import Sparse, starting_chances
from msmcanprog.dynamics.steady_state import SteadyState, time_since_onset
from msmcanprog.dynamics.step import Step, dense
from msmcanprog.model.layout import Layout
from msmcanprog.simulation.scenario.economics import VALUES, Prices


class Structure(NamedTuple):
    """What the compiled code depends on."""

    layout: Layout
    alive: tuple[int, ...]
    """The states that are tracked. The masks below are over these."""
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


class People(NamedTuple):
    """Covariate profiles: each distinct row of a table, with every node of the distributions."""

    columns: Any
    """(column, profile)"""
    row_weights: Any
    node_weights: Any
    prices: Prices | None = None


class Offers(NamedTuple):
    """By strategy, with no screening first; then (cell, profile), or as noted."""

    uptake: Any
    """Zero where there is no invitation."""
    in_interval: Any
    willing: Any
    """(profile)"""
    biopsy_uptake: Any
    """(profile)"""
    stated_positive: Any
    """(state, profile): NaN where the model's misclassification decides."""
    confirmed: Any
    """(state, profile): the chance that a biopsy finds the cancer."""
    counts: Any
    """(screen or biopsy, quantity, profile): what each adds to the biopsies, to each named test, and to `VALUES`."""


class Timeline(NamedTuple):
    """For one age at entry; by cell."""

    start: Any
    length: Any
    entry_cell: Any
    """A scalar. The cells before it lead up to entry."""
    age_group: Any
    follow_up_group: Any
    reading_columns: Any
    """(column, cell, profile)"""
    offers: Offers


class _Cells(NamedTuple):
    """Matrices are (cell, from, to, profile), and each field has one for each half of the cell."""

    moves: Array
    flows: dict[str, Array]
    """(half, cell, from, profile): the integrated rates of each kind of event."""
    costs: Array | None
    """Like a flow, with each event weighted by its cost."""


def _cells(shape: Structure, theta: Array, people: People, line: Timeline) -> _Cells:
    layout, alive = shape.layout, shape.alive
    size = (2, len(line.start), people.columns.shape[1])
    starts = jnp.stack([line.start, line.start + line.length / 2])
    start, length = (jnp.broadcast_to(times[..., None], size).ravel() for times in (starts, line.length / 2))
    covariates = jnp.tile(people.columns, 2 * len(line.start))
    never_entered = {state: False for state in range(layout.n_states) if state not in alive}
    step = Step(layout, list(theta), covariates, start, length, arrives=never_entered)
    moves = dense(step.chances(), alive, start).reshape(len(alive), len(alive), *size)

    def kind(source: int, target: int) -> str | None:
        if target not in alive:
            return "cancer_deaths" if target in shape.cancer_deaths else "other_deaths"
        i, j = alive.index(source), alive.index(target)
        if shape.undiagnosed[i] and shape.clinical[j]:
            return "clinical"
        return "onsets" if shape.preclinical[j] and not shape.preclinical[i] else None

    def flow(rates: Sparse) -> Array:
        leaving = [[rate for (source, _), rate in rates.items() if source == state] for state in alive]
        return jnp.stack([sum(each, jnp.zeros_like(start)).reshape(size) for each in leaving], axis=2)

    rates, worth = step.rates, None
    flows = {
        name: flow({pair: rate for pair, rate in rates.items() if pair[0] in alive and kind(*pair) == name})
        for name in ("onsets", "clinical", "cancer_deaths", "other_deaths")
    }
    if people.prices is not None:
        worth = flow({pair: rate * people.prices.of_move[0][pair] for pair, rate in rates.items()})
    return _Cells(jnp.transpose(moves, (2, 3, 0, 1, 4)), flows, worth)


def _onward(vector: Array, matrix: Array) -> Array:
    return sum(vector[..., i, None, :] * matrix[..., i, :, :] for i in range(matrix.shape[-3]))  # type: ignore[return-value]


def _back(matrix: Array, vector: Array) -> Array:
    return _onward(vector, jnp.swapaxes(matrix, -2, -3))


def _simpson_weights(rates: Array) -> list[Array]:
    """For the integral of a rate times a smooth function, at the cell's three points.

    The rate enters through its integrals over the halves, which are exact even where it is infinite or jumps.
    """
    whole, tilt = rates[0] + rates[1], rates[1] - rates[0]
    return [whole / 6 - tilt / 3, whole * (4 / 6), whole / 6 + tilt / 3]


def _prospects(shape: Structure, cells: _Cells, line: Timeline) -> tuple[Array, Array]:
    """(cell, state, profile), if never screened: the chance of symptoms, and the wait for them times that chance."""
    undiagnosed = jnp.array(shape.undiagnosed)[:, None]

    def retreat(later: Array, cell: tuple[Array, Array, list[Array], Array]) -> tuple[Array, Array]:
        first, second, (at_start, at_middle, at_end), length = cell
        chance, wait = later[0] + at_end, later[1]
        chance, wait = _back(second, jnp.stack([chance, wait + length / 2 * chance])) * undiagnosed
        chance = chance + at_middle
        chance, wait = _back(first, jnp.stack([chance, wait + length / 2 * chance])) * undiagnosed
        now = jnp.stack([chance + at_start, wait])
        return now, now

    inputs = cells.moves[0], cells.moves[1], _simpson_weights(cells.flows["clinical"]), line.length
    _, both = lax.scan(retreat, jnp.zeros((2, *cells.moves.shape[3:])), inputs, reverse=True)
    return both[:, 0], both[:, 1]


def _chance_positive(shape: Structure, theta: Array, line: Timeline) -> Array:
    """(strategy, cell, state, profile)"""
    ones, by_state = jnp.ones(line.reading_columns.shape[1:]), []
    for state in shape.alive:
        chances = shape.layout.misclassification.chances(state, list(theta), line.reading_columns)
        by_state.append(ones * sum(chance for code, chance in chances.items() if code in shape.positive_codes))
    stated = line.offers.stated_positive[:, None]
    return jnp.where(jnp.isnan(stated), jnp.stack(by_state, axis=1), stated)


def _initial(shape: Structure, theta: Array, people: People, time: Array) -> Array:
    """(2, state, profile): the chance of beginning in each state, and that times the time since onset."""
    chances = starting_chances(shape.layout.start, list(theta), people.columns)
    ones = jnp.ones(people.columns.shape[1])
    initial, since = jnp.stack([chances.get(state, 0.0) * ones for state in shape.alive]), {}
    if shape.steady_state is not None:
        since = time_since_onset(shape.layout, shape.steady_state, list(theta), people.columns, time * ones)
    return jnp.stack([initial, initial * jnp.stack([since.get(state, 0 * ones) for state in shape.alive])])


def _follow(shape: Structure, cells: _Cells, line: Timeline, initial: Array, positive: Array, offers: Offers) -> Array:
    """(cell, point, vector, state, profile), for those who are willing to attend.

    The points are before the screen, after it, and at the cell's middle and end. The vectors are the state
    probabilities; those times the time since onset; their part that attended the last round, and their part
    that has never attended.
    """
    undiagnosed, preclinical = (jnp.array(mask)[:, None] for mask in (shape.undiagnosed, shape.preclinical))
    # Where the model gives the detected no state of their own, they are followed no further.
    arrivals = jnp.array(shape.layout.detection.matrix[np.ix_(shape.alive, shape.alive)] > np.eye(len(shape.alive)))

    def advance(vectors: Array, cell: tuple[Array, ...]) -> tuple[Array, Array]:
        first, second, length, entering, uptake, in_interval, found = cell
        before = jnp.where(entering, vectors * undiagnosed, vectors)
        chances, elapsed, attended, unseen = before
        stays = 1 - uptake * found
        after = jnp.stack(
            [
                chances * stays + _onward(chances * uptake * found, arrivals[..., None]),
                elapsed * stays,
                jnp.where(uptake > 0, chances * uptake * (1 - found) * undiagnosed, attended) * in_interval,
                unseen * (1 - uptake),
            ]
        )
        ill = after[0] * preclinical
        middle = _onward(jnp.concatenate([after, ill[None]]), first)
        # The time since onset is the integral, over earlier moments, of having been preclinical then and since.
        ill_middle = middle[0] * preclinical
        end = _onward(jnp.concatenate([middle, ill_middle[None]]), second)
        ill_end = end[0] * preclinical
        curvature = end[4] - 2 * end[5] + ill_end
        gained_middle = length / 4 * (middle[4] + ill_middle) - length / 24 * curvature
        gained_end = length / 6 * (end[4] + 4 * end[5] + ill_end)
        middle, end = (
            vector[:4].at[1].set((vector[1] + gained) * preclinical)
            for vector, gained in ((middle, gained_middle), (end, gained_end))
        )
        return end, jnp.stack([before, after, middle, end])

    entering = jnp.arange(len(line.start)) == line.entry_cell
    found = positive * offers.biopsy_uptake * offers.confirmed * preclinical
    inputs = cells.moves[0], cells.moves[1], line.length, entering, offers.uptake, offers.in_interval, found
    return lax.scan(advance, jnp.stack([initial[0], initial[1], 0 * initial[0], initial[0]]), inputs)[1]


def _event_sums(shape: Structure, cells: _Cells, line: Timeline, followed: Array) -> dict[str, Array]:
    """(cell, profile): what happens between screens."""
    points = [followed[:, point] for point in (1, 2, 3)]
    ages = [(line.start + part * line.length)[:, None] for part in (0, 0.5, 1)]

    def integral(flow: str, vector: int = 0, by_age: bool = False) -> Array:
        weights = _simpson_weights(cells.flows[flow])
        terms = [
            (w * p[:, vector]).sum(axis=1) * (a if by_age else 1) for w, p, a in zip(weights, points, ages, strict=True)
        ]
        return terms[0] + terms[1] + terms[2]

    sums = {flow: integral(flow) for flow in cells.flows}
    sums |= {f"{flow.removesuffix('s')}_ages": integral(flow, by_age=True) for flow in cells.flows}
    years = line.length[:, None] / 6 * (points[0] + 4 * points[1] + points[2])[:, 0].sum(axis=1)
    weights = _simpson_weights(cells.flows["clinical"])
    sums |= _stage_sums(shape, sum((w * p[:, 0] for w, p in zip(weights, points, strict=True)), jnp.zeros(())))
    return sums | {"sojourns": integral("clinical", 1), "interval": integral("clinical", 2), "years": years}


def _screen_sums(
    shape: Structure, line: Timeline, followed: Array, positive: Array, offers: Offers, prospects: tuple[Array, Array]
) -> tuple[dict[str, Array], Array, Array]:
    """(cell, profile): what happens at screens. Also the detections by state, and what the tests add to `VALUES`."""
    undiagnosed, preclinical = (jnp.array(mask)[:, None] for mask in (shape.undiagnosed, shape.preclinical))
    attending, elapsed, _, new = jnp.moveaxis(followed[:, 0] * undiagnosed * offers.uptake[:, None, None], 1, 0)
    exposed, (symptoms, wait) = attending * preclinical, prospects
    detected = exposed * positive * offers.biopsy_uptake * offers.confirmed
    by_state = {
        "screens": attending,
        "screened": new,
        "exposed": exposed,
        "true_positives": exposed * positive,
        "false_positives": (attending - exposed) * positive,
        "biopsies": attending * positive * offers.biopsy_uptake,
        "detected": detected,
        "detection_ages": detected * line.start[:, None, None],
        "overdiagnosed": detected * (1 - symptoms),
        "lead_times": detected * wait,
        "caught": exposed * symptoms,
        "caught_sojourns": elapsed * symptoms + exposed * wait,
    }
    sums = {name: value.sum(axis=1) for name, value in by_state.items()}
    counts = offers.counts[0][:, None] * sums["screens"] + offers.counts[1][:, None] * sums["biopsies"]
    sums |= dict(zip(("biopsies", *(f"tests.{name}" for name in shape.tests)), counts, strict=False))
    return sums | _stage_sums(shape, detected), detected, counts[-len(VALUES) :]


def _stage_sums(shape: Structure, diagnoses: Array) -> dict[str, Array]:
    states = [index for index, preclinical in enumerate(shape.preclinical) if preclinical]
    return {f"stage.{name}": diagnoses[:, state] for name, state in zip(shape.stages, states, strict=False)}


def _value_sums(
    shape: Structure, prices: Prices, cells: _Cells, line: Timeline, followed: Array, detected: Array, of_tests: Array
) -> dict[str, Array]:
    """(cell, profile), discounted to entry."""
    assert cells.costs is not None
    alive, sums = jnp.array(shape.alive), {}
    for index, name in enumerate(VALUES):
        since = [line.start + part * line.length - line.start[line.entry_cell] for part in (0, 0.5, 1)]
        factors = [jnp.exp(-prices.decay[index] * time)[:, None] for time in since]
        total = factors[0] * (of_tests[index] + jnp.einsum("csp,s->cp", detected, prices.of_detection[index, alive]))
        for point, (factor, share, events) in enumerate(
            zip(factors, (1, 4, 1), _simpson_weights(cells.costs), strict=True)
        ):
            rates = share / 6 * line.length[:, None, None] * prices.of_time[index, alive][:, None] + events * (
                index == 0
            )
            total += factor * (rates * followed[:, point + 1, 0]).sum(axis=1)
        sums[name] = total
    return sums


def sums_for_one_entry_age(shape: Structure, theta: Array, people: People, line: Timeline) -> dict[str, Array]:
    """Each is (strategy, group), per person."""
    cells, initial = _cells(shape, theta, people, line), _initial(shape, theta, people, line.start[0])
    prospects = _prospects(shape, cells, line)

    def one_strategy(positive: Array, offers: Offers) -> tuple[dict[str, Array], Array, Array]:
        followed = _follow(shape, cells, line, initial, positive, offers)
        sums = _event_sums(shape, cells, line, followed)
        at_screens, detected, of_tests = _screen_sums(shape, line, followed, positive, offers, prospects)
        sums |= {name: value + sums.get(name, 0.0) for name, value in at_screens.items()}
        if people.prices is not None:
            sums |= _value_sums(shape, people.prices, cells, line, followed, detected, of_tests)
        return sums, followed[line.entry_cell, 0, 0].sum(axis=0), followed[-1, 3, 0]

    sums, entered, last = jax.vmap(one_strategy)(_chance_positive(shape, theta, line), line.offers)
    # Each row of the table keeps its weight, while its nodes are weighed by their chance of reaching entry.
    reached = entered[0].reshape(len(people.row_weights), -1) @ people.node_weights
    weights = jnp.outer(people.row_weights / reached, people.node_weights).ravel()
    following = jnp.arange(len(line.start)) >= line.entry_cell
    willing = line.offers.willing[:, None]
    sums = {name: (value[0] + willing * (value - value[0])) @ weights * following for name, value in sums.items()}

    sums["deaths_averted"] = sums["cancer_deaths"][0] - sums["cancer_deaths"]
    sums["years_gained"] = (sums["years"] - sums["years"][0]) / shape.per_year
    ages, follow_ups = jnp.eye(shape.n_ages)[line.age_group], jnp.eye(shape.n_follow_ups)[line.follow_up_group]
    going = jnp.array([any(state in hazard.sources for hazard in shape.layout.hazards) for state in shape.alive])
    everyone = jnp.ones((len(entered), 1))
    values = {name: sums[name].sum(axis=1, keepdims=True) for name in VALUES if name in sums}
    values |= {f"{name}_gained": value - value[0] for name, value in values.items()}
    return (
        {name: value @ ages for name, value in sums.items()}
        | values
        | {
            "detected_since": sums["detected"] @ follow_ups,
            "excess_since": (sums["detected"] + sums["clinical"] - sums["clinical"][0]) @ follow_ups,
            "years": sums["years"].sum(axis=1, keepdims=True),
            "people": everyone,
            "at_horizon": everyone * (going @ last[0] @ weights),
        }
    )
