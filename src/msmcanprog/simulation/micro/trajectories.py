"""Each person's path through the states, with screening taken into account."""

from dataclasses import dataclass

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.simulation.micro.after_detection import after_detection
from msmcanprog.simulation.micro.cohort import CohortBlock
from msmcanprog.simulation.micro.event_history import EventHistory
from msmcanprog.simulation.micro.screening import Screening


@dataclass(frozen=True)
class Trajectories:
    """Every entry into a state, in order by person and time. Everyone in the block has at least one."""

    person: Integers
    time: Floats
    state: Integers

    @property
    def last(self) -> Flags:
        """Whether each entry is its person's last."""
        return np.diff(self.person, append=-1) != 0

    def state_at(self, person: Integers, time: Floats) -> Integers:
        """The state that each of these people is in at their time. Nobody may be listed twice."""
        moment = np.full(self.person[-1] + 1, -np.inf)
        moment[person] = time
        passed = np.bincount(self.person, self.time <= moment[self.person]).astype(np.intp)
        return self.state[np.searchsorted(self.person, person) + passed[person] - 1]


def trajectories_of(block: CohortBlock, screenings: list[Screening]) -> Trajectories:
    """The natural history up to any detection, and from there what follows it. The screenings must be complete."""
    dead = block.study.roles.dead

    def entries(history: EventHistory) -> list[tuple[Integers, Floats, Integers]]:
        deaths = [(move.person, move.time, move.target) for move in history.moves if dead[move.target]]
        stays = [(stay.person, stay.start, stay.state) for stay, _ in history.stays]
        return [(person, time, np.full(len(person), state)) for person, time, state in stays + deaths]

    natural = block.natural
    for screening in screenings:
        if screening.block is not block:  # Removing lesions has changed some lives.
            relived, members = screening.block.natural, screening.members
            natural = relived if members is None else natural.split(members)[1] + relived.split(members)[0]
    detection = np.minimum.reduce([screening.detection for screening in screenings])
    parts = []
    for person, time, state in entries(natural):
        kept = time <= detection[person]
        parts.append((person[kept], time[kept], state[kept]))
    parts += [part for screening in screenings for part in entries(after_detection(screening))]
    person, time, state = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    # Each person's entries are in order of time already, and a stable sort by person alone is much quicker.
    order = np.argsort(person, kind="stable")
    return Trajectories(person[order], time[order], state[order])
