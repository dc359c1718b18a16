"""What happened to some people: their stays in states, and their moves between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers

Part = TypeVar("Part")


@dataclass(frozen=True)
class Stay:
    """People in one state. Each array has one entry for each of them."""

    state: int
    person: Integers
    start: Floats
    onset: Floats | None
    """In a preclinical state: when the present run of such states began."""
    due: dict[int, Floats]
    """For each hazard out of the state, the time at which it would end the stay."""

    def take(self, which: Integers) -> "Stay":
        """The people in these rows, which must be in order."""
        if len(which) == len(self.person):
            return self
        onset = None if self.onset is None else self.onset[which]
        due = {hazard: time[which] for hazard, time in self.due.items()}
        return Stay(self.state, self.person[which], self.start[which], onset, due)


@dataclass(frozen=True)
class Move:
    """People who go from one state to another."""

    source: int
    target: int
    person: Integers
    time: Floats
    onset: Floats | None
    """Out of a preclinical state: when that run of such states began."""

    def take(self, which: Integers) -> "Move":
        """The people in these rows, which must be in order."""
        if len(which) == len(self.person):
            return self
        onset = None if self.onset is None else self.onset[which]
        return Move(self.source, self.target, self.person[which], self.time[which], onset)


@dataclass(frozen=True)
class EventHistory:
    """What happened to some people over a stretch of time."""

    stays: list[tuple[Stay, Floats]]
    """Each person's are in order of time. Each comes with the times at which it would end."""
    moves: list[Move]
    unfinished: list[Stay]
    """The stays that are still going on at the end of the stretch."""

    def split(self, people: Flags) -> tuple["EventHistory", "EventHistory"]:
        """The part that concerns these people, and the rest."""
        theirs, rest = EventHistory([], [], []), EventHistory([], [], [])

        def sides(part: Stay | Move) -> list[tuple[EventHistory, Integers]]:
            chosen = people[part.person]
            both = (theirs, np.flatnonzero(chosen)), (rest, np.flatnonzero(~chosen))
            return [(side, rows) for side, rows in both if len(rows)]

        for stay, end in self.stays:
            for side, rows in sides(stay):
                side.stays.append((stay.take(rows), end[rows]))
        for move in self.moves:
            for side, rows in sides(move):
                side.moves.append(move.take(rows))
        for stay in self.unfinished:
            for side, rows in sides(stay):
                side.unfinished.append(stay.take(rows))
        return theirs, rest

    def after(self, times: Floats) -> "EventHistory":
        """The moves that follow each person's time, and the stays from then on. An infinite time leaves none."""
        later = EventHistory([], [], [])
        for stay, end in self.stays:
            if len(rows := np.flatnonzero(times[stay.person] < end)):
                rest = stay.take(rows)
                later.stays.append((replace(rest, start=np.maximum(rest.start, times[rest.person])), end[rows]))
        for move in self.moves:
            if len(rows := np.flatnonzero(times[move.person] < move.time)):
                later.moves.append(move.take(rows))
        return later

    def __add__(self, other: "EventHistory") -> "EventHistory":
        """The histories of different people. Like parts are joined, since small ones take as long as large ones."""
        stays = _side_by_side(self.stays, other.stays, lambda part: (part[0].state, *part[0].due))
        moves = _side_by_side(self.moves, other.moves, lambda move: (move.source, move.target))
        return EventHistory(
            [(joined([stay for stay, _ in alike]), _in_one([end for _, end in alike])) for alike in stays],
            [_joined_moves(alike) for alike in moves],
            self.unfinished + other.unfinished,
        )


def _side_by_side(ours: list[Part], theirs: list[Part], kind: Callable[[Part], tuple[int, ...]]) -> list[list[Part]]:
    """Pair parts of the same kind, as far as that keeps the order of both lists."""
    groups, kinds, passed = [], [kind(part) for part in ours], 0
    for part in theirs:
        if kind(part) in kinds[passed:]:
            match = kinds.index(kind(part), passed)
            groups += [*([each] for each in ours[passed:match]), [ours[match], part]]
            passed = match + 1
        else:
            groups.append([part])
    return groups + [[each] for each in ours[passed:]]


def _in_one(arrays: Sequence[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def joined(stays: Sequence[Stay]) -> Stay:
    """Several groups of people in the same state, as one."""
    first = stays[0]
    if len(stays) == 1:
        return first
    person, start = np.concatenate([stay.person for stay in stays]), np.concatenate([stay.start for stay in stays])
    onsets = [stay.onset for stay in stays if stay.onset is not None]
    due = {hazard: np.concatenate([stay.due[hazard] for stay in stays]) for hazard in first.due}
    return Stay(first.state, person, start, np.concatenate(onsets) if onsets else None, due)


def _joined_moves(moves: Sequence[Move]) -> Move:
    first = moves[0]
    if len(moves) == 1:
        return first
    person, time = np.concatenate([move.person for move in moves]), np.concatenate([move.time for move in moves])
    onsets = [move.onset for move in moves if move.onset is not None]
    return Move(first.source, first.target, person, time, np.concatenate(onsets) if onsets else None)
