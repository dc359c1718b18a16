"""Adding up what happened to a block of people.

Sums are kept apart for a fixed number of batches of people. The spread between batches gives every
outcome, and every difference between strategies, its Monte Carlo error, in memory that does not grow.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msmcanprog.likelihood.grid import Floats, Integers
from msmcanprog.simulation.cohort import Block
from msmcanprog.simulation.invitations import ROUNDING
from msmcanprog.simulation.lives import Course, Lives, Move
from msmcanprog.simulation.measures import NATURAL_SUMS, SCREENING_SUMS
from msmcanprog.simulation.scenario import Strategy
from msmcanprog.simulation.screening import Screened, Screens

BATCHES = 512
"""A power of two."""

Sums = dict[str, Floats]
"""Each is (batch, group)."""


class _Groups:
    """Finds the cell, by batch and group, that each event is added to."""

    def __init__(self, block: Block, edges: Sequence[float]) -> None:
        self.edges, self.size, self._first = np.array(edges), len(edges) + 1, block.first
        widths = np.diff(self.edges)
        self._width = widths[0] if len(widths) and (widths == widths[0]).all() and widths[0] % 1 == 0 else None

    def cells(self, person: Integers, time: Floats) -> Integers:
        # A screen that is meant to fall on an edge must not be rounded to just below it.
        edges = self.edges - ROUNDING
        if self._width is None:
            group = np.searchsorted(edges, time, side="right")
        else:
            # Several times faster than a search.
            scaled = time - (edges[0] - self._width)
            scaled *= 1 / self._width
            group = scaled.clip(0, self.size - 1, out=scaled).astype(np.intp)
        group *= BATCHES
        group += _batches(self._first, person)
        return group

    def add(self, sums: Sums, name: str, cells: Integers, values: Any = None, sign: int = 1) -> None:
        if len(cells):
            total = np.bincount(cells, values, BATCHES * self.size).reshape(self.size, BATCHES).T
            sums[name] = sums[name] + total if sign > 0 else sums[name] - total


def _batches(first: int, person: Integers) -> Integers:
    return (person + first if first % BATCHES else person) & (BATCHES - 1)


def _by_batch(block: Block, person: Integers, values: Any = None) -> Floats:
    return np.bincount(_batches(block.first, person), values, BATCHES).astype(float)[:, None]


class Tally:
    def __init__(self, block: Block, lives: Lives) -> None:
        self.block, self.lives, self.roles = block, lives, block.study.roles
        scenario, self.horizon = block.study.scenario, block.study.cohort.horizon
        self.ages, self.follow_up = _Groups(block, scenario.age_edges), _Groups(block, scenario.follow_up)

        everyone, ends = np.arange(len(block)), np.minimum(block.death, self.horizon)
        self.natural: Sums = dict.fromkeys((*NATURAL_SUMS, *SCREENING_SUMS), np.zeros((self.ages.size, BATCHES)).T)
        self.natural |= dict.fromkeys(("excess_since", "detected_since"), np.zeros((self.follow_up.size, BATCHES)).T)
        self.natural |= {
            "people": _by_batch(block, everyone),
            "years": _by_batch(block, everyone, ends - block.entry),
            "at_horizon": _by_batch(block, self._still_going(block.natural)),
        }
        for move in block.natural.moves:
            self._add_move(self.natural, move)

    def _still_going(self, course: Course) -> Integers:
        going = [stay.person for stay in course.unfinished if stay.due]
        return np.concatenate([np.zeros(0, np.intp), *going])

    def _add_move(self, sums: Sums, move: Move, sign: int = 1) -> None:
        roles = self.roles
        if roles.dead[move.target]:
            kind = "cancer_death" if roles.cancer_death[move.target] else "other_death"
            count, ages = f"{kind}s", f"{kind}_ages"
        elif roles.undiagnosed[move.source] and roles.clinical[move.target]:
            count, ages = "clinical", "clinical_ages"
        elif roles.preclinical[move.target] and not roles.preclinical[move.source]:
            count, ages = "onsets", "onset_ages"
        else:
            return
        cells = self.ages.cells(move.person, move.time)
        self.ages.add(sums, count, cells, sign=sign)
        self.ages.add(sums, ages, cells, move.time, sign)
        if count == "clinical" and move.onset is not None:
            self.ages.add(sums, "sojourns", cells, move.time - move.onset, sign)

    def under(self, strategy: Strategy) -> Sums:
        """Only the screen-detected lead a different life, so the sums are the natural ones, amended for them."""
        sums = dict(self.natural)
        if not strategy.screens_anyone:
            return sums
        screened, seen = Screened(self.block, self.lives, strategy), np.zeros(len(self.block), bool)
        for screens in screened.rounds():
            if len(screens.person):
                self._add_screens(sums, screens, ~seen[screens.person])
                seen[screens.person] = True
        self._add_detections(sums, screened)
        return sums

    def _add_screens(self, sums: Sums, screens: Screens, first_time: Any) -> None:
        add, cells = self.ages.add, self.ages.cells(screens.person, screens.age)
        add(sums, "screens", cells)
        add(sums, "screened", cells if first_time.all() else cells[first_time])
        add(sums, "biopsies", cells[screens.biopsy])
        add(sums, "false_positives" if screens.onset is None else "true_positives", cells[screens.positive])
        in_interval = (self.block.symptoms < screens.interval_ends)[screens.person]
        if screens.onset is not None:
            in_interval &= ~screens.biopsy
            symptoms = self.block.symptoms[screens.person]
            caught = np.isfinite(symptoms) & (self.block.last_onset[screens.person] == screens.onset)
            add(sums, "exposed", cells)
            add(sums, "caught", cells[caught])
            add(sums, "caught_sojourns", cells[caught], (symptoms - screens.onset)[caught])
        person = screens.person[in_interval]
        add(sums, "interval", self.ages.cells(person, self.block.symptoms[person]))

    def _add_detections(self, sums: Sums, screened: Screened) -> None:
        block, add = self.block, self.ages.add
        detected = np.isfinite(screened.detection)
        person = np.flatnonzero(detected)
        age, symptoms = screened.detection[person], block.symptoms[person]
        cells, sooner = self.ages.cells(person, age), np.isfinite(symptoms)
        add(sums, "detected", cells)
        add(sums, "detection_ages", cells, age)
        add(sums, "overdiagnosed", cells[~sooner])
        add(sums, "lead_times", cells[sooner], (symptoms - age)[sooner])

        entry = np.broadcast_to(block.entry, len(block))[person]
        since = self.follow_up.cells(person, age - entry)
        self.follow_up.add(sums, "detected_since", since)
        self.follow_up.add(sums, "excess_since", since)
        self.follow_up.add(
            sums, "excess_since", self.follow_up.cells(person[sooner], (symptoms - entry)[sooner]), sign=-1
        )

        for move in block.natural.moves:
            rows = np.flatnonzero(detected[move.person])
            rows = rows[move.time[rows] > screened.detection[move.person[rows]]]
            onset = None if move.onset is None else move.onset[rows]
            self._add_move(sums, Move(move.source, move.target, move.person[rows], move.time[rows], onset), sign=-1)
        ends = np.full(len(block), self.horizon)
        for move in screened.afterwards().moves:
            self._add_move(sums, move)
            if self.roles.dead[move.target]:
                ends[move.person] = move.time
        sums["deaths_averted"] = self.natural["cancer_deaths"] - sums["cancer_deaths"]
        self._add_years(sums, person, np.minimum(block.death[person], self.horizon), ends[person])

    def _add_years(self, sums: Sums, person: Integers, before: Floats, after: Floats) -> None:
        """Years gained count in the age groups in which they are lived."""
        changed = before != after
        person, edges = person[changed], np.array([-np.inf, *self.ages.edges, np.inf])
        before, after = (np.clip(ends[changed, None], edges[:-1], edges[1:]) for ends in (before, after))
        cells = self.ages.cells(person, np.full(len(person), -np.inf))[:, None] + BATCHES * np.arange(self.ages.size)
        self.ages.add(sums, "years_gained", cells.ravel(), (after - before).ravel())
        sums["years"] = sums["years"] + sums["years_gained"].sum(axis=1, keepdims=True)
