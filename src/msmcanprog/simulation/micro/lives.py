"""Life histories, many at once.

Each hazard out of a person's state has a time at which it is due, and the earliest happens. A hazard that
the next state shares keeps its time. So someone's death from other causes stays put when screening changes
the rest of their life.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import expit

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.base.randomness import Keys, category, uniform
from msmcanprog.dynamics.steady_state import SteadyState, means_of_people
from msmcanprog.model.design import Design
from msmcanprog.model.lesions import LesionHazard
from msmcanprog.model.predictor import Predictor, shares
from msmcanprog.model.roles import Roles
from msmcanprog.model.schema import Continued
from msmcanprog.simulation.micro.event_times import inverse_of
from msmcanprog.simulation.micro.lesions import LesionProcess

MOST_CYCLES = 10_000


@dataclass(frozen=True)
class Stay:
    """People in one state."""

    state: int
    person: Integers
    start: Floats
    onset: Floats | None
    """In a preclinical state: when the present run of such states began."""
    due: dict[int, Floats]
    """By hazard."""

    def take(self, which: Integers) -> "Stay":
        onset = None if self.onset is None else self.onset[which]
        return Stay(
            self.state, self.person[which], self.start[which], onset, {h: t[which] for h, t in self.due.items()}
        )


@dataclass(frozen=True)
class Move:
    source: int
    target: int
    person: Integers
    time: Floats
    onset: Floats | None
    """Of the run of preclinical states that the person was in."""

    def take(self, which: Integers) -> "Move":
        onset = None if self.onset is None else self.onset[which]
        return Move(self.source, self.target, self.person[which], self.time[which], onset)


@dataclass(frozen=True)
class Course:
    """What happened to some people over a stretch of time."""

    stays: list[tuple[Stay, Floats]]
    """With the time at which each would end."""
    moves: list[Move]
    unfinished: list[Stay]

    def without(self, people: Flags) -> "Course":
        kept = [np.flatnonzero(~people[stay.person]) for stay, _ in self.stays]
        return Course(
            [(stay.take(rows), end[rows]) for (stay, end), rows in zip(self.stays, kept, strict=True)],
            [move.take(np.flatnonzero(~people[move.person])) for move in self.moves],
            [stay.take(np.flatnonzero(~people[stay.person])) for stay in self.unfinished],
        )

    def __add__(self, other: "Course") -> "Course":
        return Course(self.stays + other.stays, self.moves + other.moves, self.unfinished + other.unfinished)


@dataclass(frozen=True)
class Crowd:
    """What the rates need to know of each person."""

    keys: Keys
    columns: Floats
    barred: Flags | None = None
    """Deaths that nobody meets."""


def joined(stays: Sequence[Stay]) -> Stay:
    first = stays[0]
    if len(stays) == 1:
        return first

    def across(field: str) -> Any:
        return None if getattr(first, field) is None else np.concatenate([getattr(stay, field) for stay in stays])

    due = {hazard: np.concatenate([stay.due[hazard] for stay in stays]) for hazard in first.due}
    return Stay(first.state, across("person"), across("start"), across("onset"), due)


def linear(predictor: Predictor, theta: Floats, columns: Floats, person: Any) -> Any:
    return predictor(theta.tolist(), {column: columns[column][person] for column in predictor.columns})


class Lives:
    """Follows people through a model at the values `theta`, between the two times of `span`."""

    def __init__(
        self,
        design: Design,
        theta: Floats,
        roles: Roles,
        span: tuple[float, float],
        steady_state: SteadyState | None = None,
    ) -> None:
        self.layout, self.theta, self.roles, self.horizon = design.layout, theta, roles, span[1]
        model, self._steady_state = design.model, steady_state
        self.moves, self.inverses = list(model.spec.transitions.items()), {}
        for index, ((name, move), hazard) in enumerate(zip(self.moves, self.layout.hazards, strict=True)):
            if isinstance(hazard.family, LesionHazard):
                self._lesion_predictor, self.lesions = hazard.predictor, LesionProcess(hazard, theta)
            else:
                earliest, latest = (0.0, span[1] - span[0]) if move.state_clock else span
                self.inverses[index] = inverse_of(name, hazard, theta, earliest, latest)
        states = range(self.layout.n_states)
        self.exits = [
            [h for h, hazard in enumerate(self.layout.hazards) if state in hazard.sources] for state in states
        ]
        # States that lead to more come first, so that a model without cycles needs one sweep.
        self.order = np.argsort(-model.space.reachable.sum(axis=1), kind="stable").tolist()
        # The phases of a lead time take the random numbers of what they copy. So a screen-detected person meets the
        # very events of their unscreened life, and with no benefit dies on the same day.
        spec, names = model.spec, [name for name, _ in self.moves]
        copied = {name: phase.copy_of or name for name, phase in spec.phases.items()}
        self._original_state = [model.space.index[copied.get(name, name)] for name in model.states]
        self._original_hazard = [
            names.index(move.original if isinstance(move, Continued) else name) for name, move in self.moves
        ]

    def _luck(self, keys: Keys, purpose: str, index: int, state: int, occasion: tuple[object, ...]) -> Floats:
        """Uniform draws for one hazard out of one state."""
        name = self.moves[self._original_hazard[index]][0]
        return uniform(keys, purpose, name, self._original_state[state], *occasion)

    def lesion_risks(self, crowd: Crowd, person: Any) -> tuple[Keys, Any]:
        """What the lesion process needs to know of these people."""
        return crowd.keys[person], linear(self._lesion_predictor, self.theta, crowd.columns, person)

    def begin(self, crowd: Crowd, time: Any) -> list[Stay]:
        """Everyone in their starting state, at one time or at each one's own."""
        start = self.layout.start
        if start is None or len(start.states) == 1:
            stay = self.enter(crowd, start.states[0] if start else 0, slice(None), time, ("begin",))
            return [self._with_earlier_onset(crowd, stay)]
        odds = [linear(each, self.theta, crowd.columns, slice(None)) for each in start.odds]
        chosen = category(uniform(crowd.keys, "start"), start.probabilities or shares(odds))
        stays = self.place(crowd, np.array(start.states)[chosen], np.broadcast_to(time, len(chosen)))
        return [self._with_earlier_onset(crowd, stay) for stay in stays]

    def place(self, crowd: Crowd, states: Integers, time: Floats) -> list[Stay]:
        """Each person in a given state at a given time, with all their hazards drawn afresh."""
        members = {state: np.flatnonzero(states == state) for state in range(self.layout.n_states)}
        return [self.enter(crowd, state, own, time[own], ("begin",)) for state, own in members.items() if len(own)]

    def _with_earlier_onset(self, crowd: Crowd, stay: Stay) -> Stay:
        """For people who begin with a cancer. An exponential draw is exact for one stage, and right in mean."""
        steady = self._steady_state
        if steady is None or stay.state not in steady.states or not len(stay.person):
            return stay
        means = means_of_people(self.layout, steady, stay.state, self.theta, crowd.columns[:, stay.person], stay.start)
        return replace(stay, onset=stay.start + means * np.log(uniform(crowd.keys[stay.person], "since onset")))

    def enter(
        self, crowd: Crowd, state: int, person: Any, time: Any, occasion: tuple[Any, ...], left: Stay | None = None
    ) -> Stay:
        """`left` holds the same people in their last state. `occasion` sets this entry's random numbers apart."""
        due, keys = {}, crowd.keys[person]
        for index in self.exits[state]:
            if self._leads_to_barred(crowd, index):
                due[index] = self._due_by_other_branches(crowd, index, state, person, time, occasion)
            elif left is not None and index in left.due and not self.moves[index][1].state_clock:
                due[index] = left.due[index]
            elif index not in self.inverses:
                due[index] = self.lesions.first_conversion(*self.lesion_risks(crowd, person), self.horizon, time)
            else:
                draws = self._luck(keys, "due", index, state, occasion)
                due[index] = self._when_due(index, crowd.columns, person, time, draws)
        time = np.broadcast_to(time, len(keys))
        inherited = time if left is None or left.onset is None else left.onset
        person = np.arange(len(keys)) if isinstance(person, slice) else person
        return Stay(state, person, time, inherited if self.roles.preclinical[state] else None, due)

    def continued(self, stay: Stay, phase: int, time: Floats) -> Stay:
        """People who are screen-detected at `time`, in the phase that copies their stay. All that was due stays due."""
        due = {index: stay.due[self._original_hazard[index]] for index in self.exits[phase]}
        return Stay(phase, stay.person, time, None, due)

    def symptoms_but_for_death(self, crowd: Crowd, stay: Stay) -> Floats:
        """By person: when the cancer that begins with this stay would give symptoms if nobody died, or infinity."""
        crowd, symptoms = replace(crowd, barred=self.roles.dead), np.full(len(crowd.keys), np.inf)
        spared = self.enter(crowd, stay.state, stay.person, stay.start, ("spared",))
        for move in self.run(
            crowd, [spared], self.horizon, "spared", self.roles.with_cancer | self.roles.clinical
        ).moves:
            if self.roles.clinical[move.target]:
                symptoms[move.person] = np.minimum(symptoms[move.person], move.time)
        return symptoms

    def _leads_to_barred(self, crowd: Crowd, index: int) -> bool:
        return crowd.barred is not None and bool(crowd.barred[list(self.layout.hazards[index].targets)].any())

    def _due_by_other_branches(
        self, crowd: Crowd, index: int, state: int, person: Integers, time: Floats, occasion: tuple[object, ...]
    ) -> Floats:
        """For a hazard that leads to a barred death, and perhaps elsewhere too."""
        share = self._shares(crowd, index, person).sum(axis=0)
        if not share.any():
            return np.full(len(person), np.inf)
        # A power of a uniform draw stands for a hazard that is smaller by that share.
        draws = self._luck(crowd.keys[person], "due", index, state, occasion) ** (1 / share)
        return self._when_due(index, crowd.columns, person, time, draws)

    def _when_due(self, index: int, columns: Floats, person: Any, since: Any, draws: Floats) -> Floats:
        (name, move), hazard, inverse = self.moves[index], self.layout.hazards[index], self.inverses[index]
        group = None if hazard.group_column is None else columns[hazard.group_column][person]
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            amount = np.log(draws, out=draws)
            amount *= -np.exp(-linear(hazard.predictor, self.theta, columns, person))
            when = since + inverse(0.0, amount, group) if move.state_clock else inverse(since, amount, group)
        if (failed := np.isnan(when)).any():
            if (failed & np.isfinite(since)).any():
                raise InputError(f"The hazard of '{name}' overflows. Check its parameters, and the unit of time.")
            when[failed] = np.inf
        # Rounding must not put an event before the entry.
        return np.maximum(when, since, out=when)

    def run(self, crowd: Crowd, stays: Sequence[Stay], until: Any, phase: str, within: Flags | None = None) -> Course:
        """Follow people up to `until`, a number or one for each person, and only while in the states `within`."""
        course = Course([], [], [])
        waiting: dict[int, list[Stay]] = {}
        for stay in stays:
            waiting.setdefault(stay.state, []).append(stay)
        for sweep in range(MOST_CYCLES):
            for state in self.order:
                if state in waiting:
                    for entered in self._leave(
                        crowd, joined(waiting.pop(state)), until, (phase, sweep), within, course
                    ):
                        waiting.setdefault(entered.state, []).append(entered)
            if not waiting:
                return course
        raise InputError(f"Some people go round the model's cycles over {MOST_CYCLES:,} times. Check its rates.")

    def _leave(
        self, crowd: Crowd, stay: Stay, until: Any, occasion: tuple[Any, ...], within: Flags | None, course: Course
    ) -> list[Stay]:
        end = np.full(len(stay.person), np.inf) if not stay.due else reduce(np.minimum, stay.due.values())
        course.stays.append((stay, end))
        leaving = end < (until[stay.person] if np.ndim(until) else until)
        if not leaving.all():
            course.unfinished.append(stay.take(np.flatnonzero(~leaving)))
        entered = []
        for index, due in stay.due.items():
            if within is not None and not within[list(self.layout.hazards[index].targets)].any():
                continue
            first = leaving & (due == end)
            leaving ^= first
            for target, rows in self._branches(crowd, stay, index, np.flatnonzero(first), occasion):
                if not len(rows) or (within is not None and not within[target]):
                    continue
                person, time = stay.person[rows], due[rows]
                onset = None if stay.onset is None else stay.onset[rows]
                course.moves.append(Move(stay.state, target, person, time, onset))
                if self.exits[target] or not self.roles.dead[target]:
                    shared = {h: stay.due[h][rows] for h in self.exits[target] if h in stay.due and h != index}
                    left = replace(stay, onset=onset, due=shared)
                    entered.append(self.enter(crowd, target, person, time, occasion, left))
        return entered

    def _shares(self, crowd: Crowd, index: int, person: Integers) -> Floats:
        """(branch, person), with 0 for a branch to a barred death."""
        hazard = self.layout.hazards[index]
        odds = [linear(each, self.theta, crowd.columns, person) for each in hazard.shares]
        chances = np.array([np.broadcast_to(share, len(person)) for share in shares(odds)])
        return chances if crowd.barred is None else chances * ~crowd.barred[list(hazard.targets[: len(chances)]), None]

    def _branches(
        self, crowd: Crowd, stay: Stay, index: int, rows: Integers, occasion: tuple[Any, ...]
    ) -> list[tuple[int, Integers]]:
        hazard = self.layout.hazards[index]
        if len(hazard.targets) == 1:
            return [(hazard.targets[0], rows)]
        person = stay.person[rows]
        keys, chances = crowd.keys[person], self._shares(crowd, index, person)
        if crowd.barred is not None:
            chances = chances / chances.sum(axis=0)
        chosen = category(self._luck(keys, "branch", index, stay.state, occasion), chances)
        if hazard.cure is not None:
            cured = uniform(keys, "cured") < expit(linear(hazard.cure, self.theta, crowd.columns, person))
            chosen[cured & np.array(hazard.curable)[chosen]] = len(hazard.targets) - 1
        return [(target, rows[chosen == position]) for position, target in enumerate(hazard.targets)]
