"""A model's states and codes as boolean tables, for reasoning about what is possible."""

from collections.abc import Collection, Iterable

import numpy as np

from msmcanprog.base.arrays import Flags
from msmcanprog.base.graph import adjacency, reachability
from msmcanprog.model.observations import Detection
from msmcanprog.model.schema import Spec, Transition
from msmcanprog.tables.cells import code_key

DEATHS = ("dead", "death", "died", "deceased", "other_death", "cancer_death")


class StateSpace:
    """The true states, the codes that the data give them, and which can lead to or be read as which.

    Codes are numbered with the states' own first, then the censored ones. Tables by code have one more row, so that -1
    stands for a row with no reading.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        """The tables that it was made from. Values of parameters are for the `Model` to give."""
        self.names = tuple(spec.states)
        self.size = len(self.names)
        self.index = {name: index for index, name in enumerate(self.names)}
        written = {code_key(code): str(code) for code in [*spec.states.values(), *spec.observation.censored]}
        self.codes = tuple(written.values())
        self.code_index = {key: index for index, key in enumerate(written)}
        self.state_codes = np.array([self.code_index[code_key(code)] for code in spec.states.values()])
        """By state: the index of its code."""

        self.starting = self.mask(spec.entry.states if spec.entry else self.names[:1])
        """The states in which lives begin: those of `[entry]`, or else the first."""
        self.phases = self.mask(spec.phases)
        """The hidden states that `[lead_time]` makes of the screen-detected."""
        self.recorded_as = tuple(spec.phases[name].recorded_as if name in spec.phases else name for name in self.names)
        """By state: the written state whose code it has."""

        self.edges = self.pairs(spec.transitions.values())
        self.detected = {self.index[a]: self.index[b] for a, b in spec.observation.detected.items()}
        """From each state in which a screen can find the cancer, to the state that then follows."""
        self.detection = Detection(tuple(self.detected.get(state, state) for state in range(self.size)))
        self.exact = self.mask(spec.observation.exact)
        self.adjacent = adjacency(self.size, self.edges)
        self.reachable = reachability(self.size, self.edges)
        self.reachable_unrecorded = self.reachable_avoiding(self.exact)
        """(from, to): whether one can lead to the other between two rows, since no exact state is entered."""
        self.transient = np.asarray(self.adjacent.any(axis=1))
        self.absorbing = ~self.transient & ~self.mask(spec.observation.detected)

        self.correct = np.zeros((len(self.codes) + 1, self.size), bool)
        """(code, state): whether a correct reading can give this code."""
        self.correct[self.state_codes, np.arange(self.size)] = self.correct[-1] = True
        self.censored = np.arange(len(self.codes) + 1) > self.state_codes.max()
        """By code: whether it only says which states are possible."""
        for code, states in spec.observation.censored.items():
            self.correct[self.code_index[code_key(code)]] = self.mask(states)
        self.readable = self.correct.copy()
        """(code, state): whether any reading can give this code."""
        for error in spec.misclassification.values():
            self.readable[self.state_codes[self.index[error.observed]]] |= self.mask(error.true)

        entered = (self.correct & self.exact & self.adjacent.any(axis=0)).any(axis=1)
        self.timed = entered & (~self.censored | ~(self.correct & ~self.exact).any(axis=1))
        """By code: whether its first row is the moment of entering an exact state."""
        self.timed[-1] = False
        self.unrecorded = np.zeros_like(self.correct)
        """(code, state): the exact states that a row with this code may hide an entry into."""
        # Nobody needs a code for "still dead", so one that allows a death says that follow-up failed. Without a death,
        # the usual meaning is "alive", in a study that records every diagnosis.
        named = [name for name in self.names if name.casefold() in DEATHS]
        deaths = self.mask((*named, *(spec.roles.other_death or ()), *(spec.roles.cancer_death or ())))
        self.lists_death = self.correct @ (deaths & self.exact & self.absorbing)
        """By code: whether it allows an exact state that is known to be a death."""
        undiagnosed_ends = self.exact & self.absorbing & ~self.mask(spec.roles.clinical or ("clinical",))
        lists_every_end = (self.correct >= undiagnosed_ends).all(axis=1) & undiagnosed_ends.any()
        lost = np.flatnonzero((self.censored & ~self.timed & (self.lists_death | lists_every_end))[:-1])
        self.unrecorded[lost] = self.correct[lost] & self.exact
        for code, states in (spec.observation.unrecorded or {}).items():
            self.unrecorded[self.code_index[code_key(code)]] = self.mask(states)
        self.detects = np.isin(np.arange(len(self.codes) + 1), self.state_codes[list(self.detected)])
        """By code: whether it is a positive screen that moves people to a screen-detected state."""

        ends = self.exact & self.absorbing
        ending = self.readable[self.timed & (self.readable & ends).any(axis=1)]
        otherwise = self.mask((*spec.observation.detected.values(), *(spec.entry.states if spec.entry else ())))
        self.final = ends & ~((ending & ~ends).any() | (ends & (otherwise | self.unrecorded)).any())
        """The absorbing exact states, provided that a row always shows for certain that one was entered."""
        self.final &= spec.columns.timed is None
        self.timed_moves = self.adjacent & self.exact
        """(from, to): the moves that a row may time."""
        if spec.columns.timed:
            self.timed_moves |= self.adjacent & (self.state_codes[:, None] != self.state_codes)
        measured = [np.isin(self.recorded_as, marker.states) for marker in (spec.markers or {}).values()]
        self.measured = np.array(measured, bool).reshape(-1, self.size)
        """(marker, state)"""

        earlier = self.reachable & (~self.reachable.T | np.triu(np.ones_like(self.reachable), 1))
        self.first_phases = self.correct & ~(self.correct @ (earlier & (self.state_codes[:, None] == self.state_codes)))
        """(code, state): like `correct`, but without the states that follow another with the same code."""

        given = self.mask(spec.entry.given) if spec.entry and spec.entry.given else None
        self.given = None if given is None or given.all() else given
        """The states that someone must be in at their first row to be in the data, if not all."""

    def indices(self, names: Iterable[str]) -> tuple[int, ...]:
        return tuple(self.index[name] for name in names)

    def pairs(self, moves: Iterable[Transition]) -> list[tuple[int, int]]:
        """The (from, to) pairs of states that these transitions join."""
        return [(self.index[a], self.index[b]) for move in moves for a in move.sources for b in move.targets]

    def reachable_avoiding(self, barred: Flags) -> Flags:
        """(from, to): whether one leads to the other without entering any `barred` state."""
        return reachability(self.size, [(source, target) for source, target in self.edges if not barred[target]])

    def mask(self, names: Collection[str]) -> Flags:
        return np.array([name in names for name in self.names])

    def named(self, mask: Flags) -> list[str]:
        return [name for name, chosen in zip(self.names, mask, strict=True) if chosen]

    def describe(self, code: int) -> str:
        """A code as messages show it, such as "2 (preclinical or screen_detected)"."""
        if code < 0:
            return "no state"
        states = " or ".join(self.named(self.correct[code]))
        return self.codes[code] if states == self.codes[code] else f"{self.codes[code]} ({states})"
