"""The course of a cohort under screening, in a model with state clocks. Arrays only.

Each state with a clock keeps its people apart by their time of entry, as dynamics/renewal.py describes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from msmcanprog.dynamics.renewal import ByState, Cell, Cells
from msmcanprog.simulation.exact.equations import EVENTS, Course, Profiles, Structure, Timeline, at_first, event_of
from msmcanprog.simulation.scenario.economics import VALUES


class _People(NamedTuple):
    """What is carried through time, by state and cohort."""

    chances: ByState
    dated: ByState
    """In the preclinical states: the chances times the age at onset."""
    attended: ByState
    """In the undiagnosed states: their part that came to the last screen, while its interval lasts."""


class _Screen(NamedTuple):
    """One profile's invitation at the start of a cell. `found` is by state: the chance of detection if they come."""

    uptake: Array
    in_interval: Array
    found: Array


def _those(structure: Structure, mask: tuple[bool, ...]) -> list[int]:
    return [state for state, chosen in zip(structure.alive, mask, strict=True) if chosen]


def _screened(structure: Structure, before: _People, joining: _People, screen: _Screen) -> tuple[_People, _People]:
    """Who is in each state after the screen: those who were before, and those who enter it at this very time."""
    layout, found = structure.layout, dict(zip(structure.alive, screen.found, strict=True))

    def missed(people: _People) -> _People:
        chances, dated = ({s: each * (1 - screen.uptake * found[s]) for s, each in own.items()} for own in people[:2])
        came = {state: people.chances[state] * screen.uptake * (1 - found[state]) for state in people.attended}
        attended = {
            s: jnp.where(screen.uptake > 0, came[s], each) * screen.in_interval for s, each in people.attended.items()
        }
        return _People(chances, dated, attended)

    after, entering = missed(before), missed(joining)
    for state in before.dated:
        # Where the model gives the detected no state of their own, they are followed no further.
        if (target := layout.detection.leads_to[state]) == state or target not in structure.alive:
            continue
        earlier, new = (people.chances[state] * screen.uptake * found[state] for people in (before, joining))
        if state in layout.keeps_clock and target in layout.clocked:
            after.chances[target] += earlier
            entering.chances[target] += new
        else:
            entering.chances[target] += earlier.sum() + new
    return after, entering


def _flows(
    structure: Structure, cell: Cell, people: _People, joining: _People, of_move: Array | None
) -> tuple[_People, dict[str, Array]]:
    """Cross a cell. Gives who is left, and the flows of a `Course` as (node, state)."""
    crossed = cell.cross(people.chances, joining.chances)
    dated, attended = (
        cell.cross_dated(crossed, people.dated, joining.dated),
        cell.cross(people.attended, joining.attended),
    )

    def by_source(flows: dict[tuple[int, int], Array], event: str | None = None) -> Array:
        own = {move: flow for move, flow in flows.items() if event in (None, event_of(structure, *move))}
        totals = [sum((flow for move, flow in own.items() if move[0] == s), jnp.zeros(2)) for s in structure.alive]
        return jnp.stack(totals, axis=1)

    flows = {name: by_source(crossed.flows, name) for name in EVENTS}
    sojourns = {move: crossed.flows[move] * cell.node_times - flow for move, flow in dated.flows.items()}
    flows |= {"sojourns": by_source(sojourns, "clinical"), "interval": by_source(attended.flows, "clinical")}
    flows["years"] = jnp.stack([crossed.time[state] for state in structure.alive], axis=1)
    if late := structure.late:
        flows["late"] = by_source({move: flow for move, flow in crossed.flows.items() if move in late.by_symptoms})
    if of_move is not None:
        flows["costs"] = by_source({move: flow * of_move[move] for move, flow in crossed.flows.items()})
    return _People(crossed.present, dated.present, attended.present), flows


def _one_profile(
    structure: Structure,
    theta: Array,
    timeline: Timeline,
    of_move: Array | None,
    columns: Array,
    first: Array,
    screens: _Screen,
) -> Course:
    """The course under each strategy, with no axis of profiles. `first` is what `at_first` gives."""
    layout, alive, start = structure.layout, structure.alive, jnp.asarray(timeline.start)
    undiagnosed, preclinical = _those(structure, structure.undiagnosed), _those(structure, structure.preclinical)
    times = jnp.append(start, start[-1] + timeline.length[-1])
    cells = Cells.of(layout, alive, list(theta), columns, times)
    prospects = Cells.of(layout, undiagnosed, list(theta), columns, times).prospects(
        _those(structure, structure.clinical)
    )
    chances, dated = (dict(zip(alive, each, strict=True)) for each in (first[0], first[0] * start[0] - first[1]))
    initial = _People(chances, {s: dated[s] for s in preclinical}, {s: jnp.zeros(()) for s in undiagnosed})

    def advance(before: _People, inputs: tuple[Array, _Screen, tuple[ByState, ByState]]) -> tuple[_People, Course]:
        index, screen, (ahead, ahead_of_new) = inputs
        joining = jax.tree.map(lambda each: each * (index == 0), initial)
        for people in (before, joining):
            for state in set(alive) - set(undiagnosed):
                people.chances[state] *= index != timeline.entry_cell

        def foreseen(name: str, state: int) -> Array:
            """The chance of symptoms and their age times that, added up over one field of the state's people."""
            if state not in getattr(before, name) or state not in ahead:
                return jnp.zeros(2)
            return (
                ahead[state] @ getattr(before, name)[state] + ahead_of_new[state][:, 0] * getattr(joining, name)[state]
            )

        (symptoms, ages), (onsets, _) = (
            jnp.stack([foreseen(n, s) for s in alive], axis=1) for n in ("chances", "dated")
        )
        there = jnp.stack([before.chances[state].sum() + joining.chances[state] for state in alive])
        cell, now = cells.at(index), start[index]
        after, flows = _flows(structure, cell, *_screened(structure, before, joining, screen), of_move)
        left = jnp.stack([after.chances[state].sum() for state in alive])
        ahead_of_screen = symptoms, ages - now * symptoms, now * symptoms - onsets
        return after, Course(cell.node_times, flows, there, there, *ahead_of_screen, left)

    def one_strategy(own: _Screen) -> Course:
        nobody = _People(cells.nobody(), cells.nobody(preclinical), cells.nobody(undiagnosed))
        course = lax.scan(jax.checkpoint(advance, prevent_cse=False), nobody, (cells.indices, own, prospects))[1]
        flows = {name: jnp.swapaxes(flow, 0, 1) for name, flow in course.flows.items()}
        return course._replace(ages=course.ages.T, flows=flows, at_horizon=course.at_horizon[-1])

    found = jax.vmap(one_strategy)(screens)
    # Those who have never come are like the people of the first strategy, which screens nobody.
    never_came = jnp.cumprod(jnp.pad(1 - screens.uptake[:, :-1], ((0, 0), (1, 0)), constant_values=1), axis=1)
    return found._replace(unscreened=found.chances[0] * never_came[..., None])


def courses(structure: Structure, theta: Array, profiles: Profiles, timeline: Timeline, found: Array) -> Course:
    """The course under each strategy, along a first axis. `found` is the chance that a screen finds a cancer."""
    plan = timeline.plan
    screens = _Screen(jnp.asarray(plan.uptake), jnp.asarray(plan.in_interval), found)
    of_move = None if profiles.prices is None else jnp.asarray(profiles.prices.of_move[VALUES.index("costs")])
    first = jnp.stack(at_first(structure, theta, profiles, timeline))
    axes = Course(*[-1] * len(Course._fields))._replace(ages=None)  # type: ignore[arg-type]
    one_profile = partial(_one_profile, structure, theta, timeline, of_move)
    return jax.vmap(one_profile, in_axes=-1, out_axes=axes)(jnp.asarray(profiles.columns), first, screens)
