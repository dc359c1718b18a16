"""Life histories, many at once.

Each hazard out of a person's state has a time at which it is due, and the earliest happens. A hazard that
the next state shares keeps its time. So someone's death from other causes stays put when screening changes
the rest of their life.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeAlias

import numpy as np
from scipy.special import expit

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.base.graph import in_order_of_flow
from msmcanprog.base.randomness import Keys, category, uniform
from msmcanprog.dynamics.steady_state import SteadyState, means_of_people
from msmcanprog.model.design import Design
from msmcanprog.model.lesions import LesionHazard
from msmcanprog.model.predictor import Predictor, shares
from msmcanprog.model.roles import Roles
from msmcanprog.model.schema import CopiedTransition
from msmcanprog.simulation.micro.event_history import EventHistory, Move, Stay, joined
from msmcanprog.simulation.micro.event_times import inverse_of
from msmcanprog.simulation.micro.lesions import LesionProcess
from msmcanprog.simulation.scenario.invitations import Times

MOST_CYCLES = 10_000
EVERYONE = slice(None)

Selection: TypeAlias = Integers | slice
"""The positions of some people, or `EVERYONE`, which spares copying their arrays."""
Occasion: TypeAlias = tuple[str | int, ...]
"""Labels that give someone fresh random numbers each time that they enter the same state."""


@dataclass(frozen=True)
class People:
    """What the rates need to know of each person."""

    keys: Keys
    """The source of each person's random numbers."""
    columns: Floats
    """(column, person): the encoded covariates."""
    barred: Flags | None = None
    """By state: the deaths that these people are spared."""


def times_of(times: Times, person: Integers) -> Times:
    """Those of these people. One number for everyone is left as it is, since it is much quicker to compare with."""
    return times[person] if isinstance(times, np.ndarray) and times.ndim else times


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
        self.layout, self.theta, self.roles, self._steady_state = design.layout, theta, roles, steady_state
        model, hazards = design.model, design.layout.hazards
        first_time, self.horizon = span
        self._transitions, self.inverses = list(model.spec.transitions.items()), {}
        for index, ((name, move), hazard) in enumerate(zip(self._transitions, hazards, strict=True)):
            if isinstance(hazard.family, LesionHazard):
                self._lesion_predictor, self.lesions = hazard.predictor, LesionProcess(hazard, theta)
            else:
                earliest, latest = (0.0, self.horizon - first_time) if move.state_clock else span
                self.inverses[index] = inverse_of(name, hazard, theta, earliest, latest)
        states = range(self.layout.n_states)
        self._exits = [[index for index, each in enumerate(hazards) if state in each.sources] for state in states]
        # States that lead to more come first, so that a model without cycles needs one sweep.
        self._order = in_order_of_flow(model.space.size, model.space.edges)
        # In a cycle, one sweep can bring someone into a state twice: from earlier in the order, and again from later.
        rank = np.argsort(self._order)
        onward = rank[:, None] < rank
        self._is_return = ~onward & (model.space.adjacent & onward).any(axis=0)
        """(from, to): the moves that need random numbers of their own, lest the second stay repeat the first."""
        # The phases of a lead time take the random numbers of what they copy. So a screen-detected person meets the
        # very events of their unscreened life, and with no benefit dies on the same day.
        names = list(model.spec.transitions)
        copied = {name: phase.copy_of or name for name, phase in model.spec.phases.items()}
        self._original_state = [model.space.index[copied.get(name, name)] for name in model.states]
        self._original_hazard = [
            names.index(move.original if isinstance(move, CopiedTransition) else name)
            for name, move in self._transitions
        ]

    @property
    def biopsy_uptake(self) -> float:
        """The model's chance that a positive test leads to a biopsy."""
        return (
            1.0
            if self.layout.uptake is None
            else float(self.layout.uptake.chance_positive(self.layout.uptake.states[0], self.theta, {}))
        )

    def _draws(self, keys: Keys, purpose: str, index: int, state: int, occasion: Occasion) -> Floats:
        """Uniform draws for one hazard out of one state."""
        name = self._transitions[self._original_hazard[index]][0]
        return uniform(keys, purpose, name, self._original_state[state], *occasion)

    def _linear_predictor(self, predictor: Predictor, people: People, person: Selection) -> Floats:
        """Its value for each of these people, or one for all if it has no covariates."""
        covariates = {column: people.columns[column][person] for column in predictor.columns}
        return np.asarray(predictor(self.theta.tolist(), covariates))

    def lesion_risks(self, people: People, person: Selection) -> tuple[Keys, Floats]:
        """What the lesion process needs to know of these people: their keys, and their log hazard ratios."""
        return people.keys[person], self._linear_predictor(self._lesion_predictor, people, person)

    def begin(self, people: People, time: Times) -> list[Stay]:
        """Put everyone in their starting state."""
        start = self.layout.start
        if start is None or len(start.states) == 1:
            stays = [self.enter(people, start.states[0] if start else 0, EVERYONE, time, ("begin",))]
        else:
            log_odds = [self._linear_predictor(each, people, EVERYONE) for each in start.odds]
            chosen = category(uniform(people.keys, "start"), start.probabilities or shares(log_odds))
            stays = self.place(people, np.array(start.states)[chosen], np.broadcast_to(time, len(chosen)))
        return [self._with_earlier_onset(people, stay) for stay in stays]

    def place(self, people: People, states: Integers, time: Floats, entered: Floats | None = None) -> list[Stay]:
        """Put each person in a given state at a given time, with all their hazards drawn afresh.

        They have been there since the times `entered`, or by default have just come.
        """
        stays = []
        for state in np.unique(states).tolist():
            own = np.flatnonzero(states == state)
            earlier = None if entered is None else entered[own]
            stays.append(self.enter(people, state, own, time[own], ("begin",), entered=earlier))
        return stays

    def _with_earlier_onset(self, people: People, stay: Stay) -> Stay:
        """Date the onset of a cancer that people begin with.

        The time since onset is drawn as exponential. That is exact for one stage, and has the right mean for several.
        """
        steady = self._steady_state
        if steady is None or stay.state not in steady.states or not len(stay.person):
            return stay
        means = means_of_people(self.layout, steady, stay.state, self.theta, people.columns[:, stay.person], stay.start)
        return replace(stay, onset=stay.start + means * np.log(uniform(people.keys[stay.person], "since onset")))

    def enter(
        self,
        people: People,
        state: int,
        person: Selection,
        time: Times,
        occasion: Occasion,
        left: Stay | None = None,
        entered: Floats | None = None,
    ) -> Stay:
        """Begin a stay, and draw when each hazard out of it is due. `left` has the same people in their last state.

        With `entered`, the state's own clock has been running since then.
        """
        due, keys = {}, people.keys[person]
        positions = np.arange(len(keys)) if isinstance(person, slice) else person
        for index in self._exits[state]:
            if self._leads_to_barred(people, index):
                due[index] = self._due_by_other_branches(people, index, state, positions, time, occasion)
            elif left is not None and index in left.due and not self._transitions[index][1].state_clock:
                due[index] = left.due[index]
            elif index not in self.inverses:
                due[index] = self.lesions.first_conversion(*self.lesion_risks(people, person), self.horizon, time)
            else:
                draws = self._draws(keys, "due", index, state, occasion)
                due[index] = self._when_due(index, people, person, time, draws, entered)
        start = np.broadcast_to(time, len(keys))
        onset = start if left is None or left.onset is None else left.onset
        return Stay(state, positions, start, onset if self.roles.preclinical[state] else None, due)

    def continued(self, stay: Stay, phase: int, time: Floats) -> Stay:
        """Move people who are screen-detected at `time` to the phase that copies their stay. What was due stays due."""
        due = {index: stay.due[self._original_hazard[index]] for index in self._exits[phase]}
        return Stay(phase, stay.person, time, None, due)

    def symptoms_but_for_death(self, people: People, stay: Stay) -> Floats:
        """By person: when the cancer that begins with this stay would give symptoms if nobody died, or infinity."""
        people, symptoms = replace(people, barred=self.roles.dead), np.full(len(people.keys), np.inf)
        spared = self.enter(people, stay.state, stay.person, stay.start, ("spared",))
        within = self.roles.with_cancer | self.roles.clinical
        for move in self.run(people, [spared], self.horizon, "spared", within).moves:
            if self.roles.clinical[move.target]:
                symptoms[move.person] = np.minimum(symptoms[move.person], move.time)
        return symptoms

    def _leads_to_barred(self, people: People, index: int) -> bool:
        return people.barred is not None and bool(people.barred[list(self.layout.hazards[index].targets)].any())

    def _due_by_other_branches(
        self, people: People, index: int, state: int, person: Integers, time: Times, occasion: Occasion
    ) -> Floats:
        """When a hazard that can lead to a barred death would take people to one of its other targets."""
        share = self._shares(people, index, person).sum(axis=0)
        if not share.any():
            return np.full(len(person), np.inf)
        # A power of a uniform draw stands for a hazard that is smaller by that share.
        draws = self._draws(people.keys[person], "due", index, state, occasion) ** (1 / share)
        return self._when_due(index, people, person, time, draws)

    def _when_due(
        self, index: int, people: People, person: Selection, since: Times, draws: Floats, entered: Floats | None = None
    ) -> Floats:
        """Turn uniform draws into the times of a hazard's events. The draws are overwritten, to save memory.

        A state's own clock starts at `since`, unless people `entered` the state earlier.
        """
        (name, move), hazard, inverse = self._transitions[index], self.layout.hazards[index], self.inverses[index]
        group = None if hazard.group_column is None else people.columns[hazard.group_column][person]
        if hazard.slope:
            group = self._linear_predictor(hazard.slope, people, person)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            amount = np.log(draws, out=draws)
            log_rate = self._linear_predictor(hazard.predictor, people, person)
            log_ratio = self._linear_predictor(hazard.ratio, people, person) if hazard.ratio else 0.0
            origin = (since if entered is None else entered) if move.state_clock else 0.0
            elapsed = since if not move.state_clock else 0.0 if entered is None else since - entered
            if move.accelerated:
                origin, elapsed, speed = origin + hazard.origin, elapsed - hazard.origin, np.exp(log_rate)
                when = origin + inverse(elapsed * speed, -amount * np.exp(-log_ratio), group) / speed
            else:
                amount /= -np.exp(log_rate + log_ratio if hazard.ratio else log_rate)
                when = inverse(elapsed, amount, group)
                if move.state_clock:
                    when = when + origin
        if (failed := np.isnan(when)).any():
            if (failed & np.isfinite(since)).any():
                raise InputError(f"The hazard of '{name}' overflows. Check its parameters, and the unit of time.")
            when[failed] = np.inf
        # Rounding must not put an event before the entry.
        return np.maximum(when, since, out=when)

    def run(
        self, people: People, stays: Sequence[Stay], until: Times, label: str, within: Flags | None = None
    ) -> EventHistory:
        """Follow people up to `until`, and only while they are in the states `within`.

        Runs with the same `label` use the same random numbers.
        """
        history = EventHistory([], [], [])
        waiting: dict[int, list[Stay]] = {}
        for stay in stays:
            waiting.setdefault(stay.state, []).append(stay)
        for sweep in range(MOST_CYCLES):
            for state in self._order:
                if state in waiting:
                    stay = joined(waiting.pop(state))
                    for entered in self._leave(people, stay, until, (label, sweep), within, history):
                        waiting.setdefault(entered.state, []).append(entered)
            if not waiting:
                return history
        raise InputError(f"Some people go round the model's cycles over {MOST_CYCLES:,} times. Check its rates.")

    def _leave(
        self,
        people: People,
        stay: Stay,
        until: Times,
        occasion: Occasion,
        within: Flags | None,
        history: EventHistory,
    ) -> list[Stay]:
        """End a stay by whichever hazard is due first. Add that to `history`, and give the stays that follow."""
        end = np.full(len(stay.person), np.inf) if not stay.due else reduce(np.minimum, stay.due.values())
        history.stays.append((stay, end))
        leaving = end < times_of(until, stay.person)
        if not leaving.all():
            history.unfinished.append(stay.take(np.flatnonzero(~leaving)))
        entered = []
        for index, due in stay.due.items():
            if within is not None and not within[list(self.layout.hazards[index].targets)].any():
                continue
            first = leaving & (due == end)
            leaving ^= first
            for target, rows in self._branches(people, stay, index, np.flatnonzero(first), occasion):
                if not len(rows) or (within is not None and not within[target]):
                    continue
                person, time = stay.person[rows], due[rows]
                onset = None if stay.onset is None else stay.onset[rows]
                history.moves.append(Move(stay.state, target, person, time, onset))
                if self._exits[target] or not self.roles.dead[target]:
                    shared = {h: stay.due[h][rows] for h in self._exits[target] if h in stay.due and h != index}
                    left = replace(stay, onset=onset, due=shared)
                    entry = (*occasion, "return") if self._is_return[stay.state, target] else occasion
                    entered.append(self.enter(people, target, person, time, entry, left))
        return entered

    def _shares(self, people: People, index: int, person: Integers) -> Floats:
        """(branch, person): the chance of each of a hazard's targets, with 0 for a barred death."""
        hazard = self.layout.hazards[index]
        log_odds = [self._linear_predictor(each, people, person) for each in hazard.shares]
        chances = np.array([np.broadcast_to(share, len(person)) for share in shares(log_odds)])
        return (
            chances if people.barred is None else chances * ~people.barred[list(hazard.targets[: len(chances)]), None]
        )

    def _branches(
        self, people: People, stay: Stay, index: int, rows: Integers, occasion: Occasion
    ) -> list[tuple[int, Integers]]:
        """Divide the `rows` of a stay that leave by one hazard among its targets."""
        hazard = self.layout.hazards[index]
        if len(hazard.targets) == 1:
            return [(hazard.targets[0], rows)]
        person = stay.person[rows]
        keys, chances = people.keys[person], self._shares(people, index, person)
        if people.barred is not None:
            chances = chances / chances.sum(axis=0)
        chosen = category(self._draws(keys, "branch", index, stay.state, occasion), chances)
        if hazard.cure is not None:
            cured = uniform(keys, "cured") < expit(self._linear_predictor(hazard.cure, people, person))
            chosen[cured & np.array(hazard.curable)[chosen]] = len(hazard.targets) - 1
        return [(target, rows[chosen == position]) for position, target in enumerate(hazard.targets)]
