"""A block of people who are alive and undiagnosed when they enter, with their lives if never screened."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.errors import InputError
from msmcanprog.likelihood.grid import Floats
from msmcanprog.model.model import blamed
from msmcanprog.simulation.lives import Course, Crowd, Lives, Stay
from msmcanprog.simulation.randomness import Keys, branched, person_keys, uniform
from msmcanprog.simulation.study import Study

BLOCK_SIZE = 65_536
_LEAST_ACCEPTED = 1e-3
_FEWEST_CANDIDATES = 4096


@dataclass(frozen=True)
class Block:
    study: Study
    first: int
    """The number of the first person in the whole cohort."""
    crowd: Crowd
    covariates: pd.DataFrame
    entry: Any
    """Ages, or one for everyone."""
    birth: Any
    natural: Course

    def __len__(self) -> int:
        return len(self.crowd.keys)

    def first_move(self, sources: Any, targets: Any) -> Floats:
        """When each person moves from one set of states to another, or infinity."""
        times = np.full(len(self), np.inf)
        for move in reversed(self.natural.moves):
            if sources[move.source] and targets[move.target]:
                times[move.person] = move.time
        return times

    @cached_property
    def symptoms(self) -> Floats:
        return self.first_move(self.study.roles.undiagnosed, self.study.roles.clinical)

    @cached_property
    def last_onset(self) -> Floats:
        """Of the cancer that gives symptoms. An earlier one may have regressed."""
        onsets = np.full(len(self), np.nan)
        for move in self.natural.moves:
            if move.onset is not None and self.study.roles.clinical[move.target]:
                onsets[move.person] = move.onset
        return onsets

    @cached_property
    def death(self) -> Floats:
        return self.first_move(~self.study.roles.dead, self.study.roles.dead)


def blocks_of(size: int) -> Iterator[tuple[int, int]]:
    return ((first, min(BLOCK_SIZE, size - first)) for first in range(0, size, BLOCK_SIZE))


def _between(ends: tuple[float, float], keys: Keys, purpose: str) -> Any:
    return ends[0] if ends[0] == ends[1] else ends[0] + (ends[1] - ends[0]) * uniform(keys, purpose)


def draw_block(study: Study, lives: Lives, stream: tuple[int, ...], first: int, count: int) -> Block:
    cohort, keys = study.cohort, person_keys(stream, first, count)
    entry = _between(cohort.age, keys, "age")
    birth = None if cohort.year is None else cohort.year - entry
    if cohort.birth_years is not None:
        birth = _between((cohort.birth_years[0], cohort.birth_years[1] + 1), keys, "birth")
    with blamed(study.path):
        crowd, covariates, stays = _survivors(study, lives, keys, np.broadcast_to(entry, count))
    return Block(study, first, crowd, covariates, entry, birth, lives.run(crowd, stays, cohort.horizon, "natural"))


def _survivors(study: Study, lives: Lives, keys: Keys, entry: Floats) -> tuple[Crowd, pd.DataFrame, list[Stay]]:
    """Live each life up to entry, and try again for those who die or are diagnosed first.

    Survivors differ from people at the origin in their covariates and hidden states, and this gets both right.
    """
    count, eligible = len(keys), study.roles.undiagnosed
    crowd = Crowd(np.empty_like(keys), np.empty((len(study.design.columns), count)))
    frames, owners, stays = [], [], []
    wanting, attempts, tried = np.arange(count), 0, 0
    while len(wanting):
        if tried > 50 / _LEAST_ACCEPTED and count - len(wanting) < tried * _LEAST_ACCEPTED:
            raise InputError(
                f"cohort.age: under {_LEAST_ACCEPTED:.1%} of people are alive and undiagnosed at "
                f"{entry[wanting].max():g}. Lower it, or check the model's parameters."
            )
        # The last few stragglers get many attempts at once, of which the first success counts.
        each = 1 if attempts == 0 else max(1, _FEWEST_CANDIDATES // len(wanting))
        owner = np.repeat(wanting, each) if each > 1 else wanting
        own_keys = keys[owner]
        attempt = branched(own_keys, attempts + (np.arange(len(owner)) % each if each > 1 else np.zeros(1)))
        frame = study.population.draw(own_keys, attempt)
        candidates, until = Crowd(attempt, study.columns(frame)), entry[owner]
        begun = lives.begin(candidates, until if study.origin is None else np.full(len(owner), study.origin))
        found = lives.run(candidates, [s for s in begun if eligible[s.state]], until, "before", eligible).unfinished

        accepted = np.zeros(len(owner), bool)
        for stay in found:
            accepted[stay.person] = True
        if each > 1:
            accepted &= (np.cumsum(accepted.reshape(-1, each), axis=1) == 1).ravel()
            found = [stay.take(np.flatnonzero(accepted[stay.person])) for stay in found]
        stays += [replace(stay, person=owner[stay.person]) for stay in found]
        rows = np.flatnonzero(accepted)
        person = owner[rows]
        crowd.keys[person] = attempt[rows]
        for kept, drawn in zip(crowd.columns, candidates.columns, strict=True):
            kept[person] = drawn[rows]
        frames.append(frame.take(rows))
        owners.append(person)
        wanting = wanting[~accepted.reshape(-1, each).any(axis=1)]
        attempts, tried = attempts + each, tried + len(owner)

    place = np.empty(count, np.intp)
    place[np.concatenate(owners)] = np.arange(count)
    return crowd, pd.concat(frames, ignore_index=True).take(place).reset_index(drop=True), stays
