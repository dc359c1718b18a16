"""Strategies with named tests: confirmation, removal of lesions, and surveillance.

Each result sets the age of the next test, so people go at their own pace. Tests before any cancer come first.
Those whose lesions were removed then live the rest of their lives again, with the same luck but a later onset.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers, expand
from msmcanprog.base.randomness import Keys, branched, uniform
from msmcanprog.simulation.micro.cohort import CohortBlock
from msmcanprog.simulation.micro.lives import Lives, Stay
from msmcanprog.simulation.micro.screening import Screened, Screens, visit_keys
from msmcanprog.simulation.scenario.invitations import ROUNDING, invitations, open_between
from msmcanprog.simulation.scenario.schema import Schedule, Strategy


class _Removals:
    """The lesions of the people in the stay before any cancer, as a strategy leaves them. Rows are that stay's."""

    def __init__(self, block: CohortBlock) -> None:
        self.stay, self.otherwise, self.lesions, self.counts = block.precursors
        self.firsts = np.cumsum(self.counts) - self.counts
        self.earliest = np.where(self.counts > 0, np.append(self.lesions.onset, np.inf)[self.firsts], np.inf)
        self.removal = np.full(len(self.lesions.owner), np.inf)
        self.hazard, self.horizon = block.study.lesion_hazard or 0, block.study.cohort.horizon
        self.onset = self.stay.due[self.hazard].copy()
        self.end = np.minimum(self.onset, self.otherwise)

    def _of(self, rows: Integers) -> tuple[Integers, Integers]:
        which, rank = expand(self.counts[rows])
        return which, self.firsts[rows][which] + rank

    def present(self, rows: Integers, age: Floats) -> tuple[Integers, Integers]:
        """Each lesion's position among `rows`, and its index."""
        some = np.flatnonzero(self.earliest[rows] <= age)
        which, lesion = self._of(rows[some])
        there = (self.lesions.onset[lesion] <= age[some][which]) & np.isinf(self.removal[lesion])
        return some[which[there]], lesion[there]

    def remove(self, lesion: Integers, age: Floats, rows: Integers) -> None:
        self.removal[lesion] = age
        if len(rows):
            left, counts = self._of(rows)[1], self.counts[rows]
            conversions = np.where(np.isinf(self.removal[left]), self.lesions.conversion[left], np.inf)
            first = np.minimum.reduceat(conversions, np.cumsum(counts) - counts)
            self.onset[rows] = np.where(first < self.horizon, first, np.inf)
            self.end[rows] = np.minimum(self.onset[rows], self.otherwise[rows])

    def lived_again(self, block: CohortBlock, lives: Lives) -> CohortBlock:
        before = self.stay.due[self.hazard]
        rows = np.flatnonzero((self.onset != before) & (before < self.otherwise))
        if not len(rows):
            return block
        changed = np.zeros(len(block), bool)
        changed[self.stay.person[rows]] = True
        again = replace(self.stay, due=self.stay.due | {self.hazard: self.onset}).take(rows)
        course = lives.run(block.crowd, [again], self.horizon, "natural")
        return replace(block, natural=block.natural.without(changed) + course, relived=(changed, course))


@dataclass
class _Diary:
    """By person: what comes next under one schedule."""

    schedule: Schedule
    closes: Floats
    surveillance_closes: Floats
    age: Floats
    watch: Floats
    """The interval of surveillance, or 0 for routine screening."""
    clear: Integers
    invited: Integers

    def routine_after(self, person: Integers, age: Floats, wait: float | None) -> None:
        schedule = self.schedule
        if schedule.ages is None:
            due = age + (wait or schedule.every or np.inf)
        else:
            due = np.append(schedule.ages, np.inf)[
                np.searchsorted(schedule.ages, age + (wait or 2 * ROUNDING) - ROUNDING)
            ]
        allowed = due <= self.closes[person]
        if schedule.rounds:
            allowed &= self.invited[person] < schedule.rounds
        self.age[person] = np.where(allowed, due, np.inf)

    def watch_after(self, person: Integers, age: Floats, wait: Floats) -> None:
        self.watch[person] = wait
        over = age + wait > self.surveillance_closes[person]
        self.age[person] = np.where(over, np.inf, age + wait)
        if (back := over & (self.surveillance_closes[person] < self.closes[person] - 2 * ROUNDING)).any():
            self.watch[person[back]] = 0
            self.routine_after(person[back], age[back], None)


@dataclass
class Tested(Screened):
    removals: _Removals | None = field(init=False, default=None)

    def rounds(self) -> Iterator[Screens]:
        block, diaries = self.block, list(self._diaries())
        self.interval_ends = np.full(len(block), -np.inf)
        if block.study.lesion_hazard is not None:
            self.removals = removals = _Removals(block)
            for diary in diaries:
                yield from self._during(diary, removals.stay, removals.end, removals)
            self.block = block = removals.lived_again(block, self.lives)
        for stay, end in block.natural.stays:
            if block.study.roles.undiagnosed[stay.state] and not (
                self.removals and stay.state == self.removals.stay.state
            ):
                for diary in diaries:
                    yield from self._during(diary, stay, end, None)

    def _diaries(self) -> Iterator[_Diary]:
        block, count = self.block, len(self.block)
        horizon, surveillance = block.study.cohort.horizon, block.study.scenario.surveillance
        for schedule, willing in self.schedules():
            if (first := next(invitations(schedule, block.entry, block.birth, horizon), None)) is not None:
                last = schedule.ages[-1] if schedule.ages else schedule.stop
                watching = schedule.model_copy(update={"stop": (surveillance and surveillance.stop) or last})
                closes = [
                    np.broadcast_to(
                        np.minimum(open_between(each, block.entry, block.birth, horizon)[1], self.until), count
                    )
                    for each in (schedule, watching)
                ]
                if schedule.rounds and not (surveillance and surveillance.stop):
                    ages = [age for age, _ in invitations(schedule, block.entry, block.birth, horizon)]
                    final = np.max([np.where(np.isfinite(age), age, -np.inf) for age in ages], axis=0)
                    closes[1] = np.minimum(closes[1], final + ROUNDING if schedule.stop is None else np.inf)
                age = np.where(willing & (first[0] <= closes[0]), first[0], np.inf)
                yield _Diary(
                    schedule, closes[0], closes[1], age, np.zeros(count), np.zeros(count, int), np.zeros(count, int)
                )

    def _during(self, diary: _Diary, stay: Stay, end: Floats, removals: _Removals | None) -> Iterator[Screens]:
        rows = np.flatnonzero(diary.age[stay.person] < end)
        while len(rows):
            watched = diary.watch[stay.person[rows]] > 0
            for surveillance, own in ((False, rows[~watched]), (True, rows[watched])):
                if len(own):
                    yield self._episode(diary, stay, own, surveillance, removals)
            rows = rows[diary.age[stay.person[rows]] < end[rows]]

    def _episode(self, diary: _Diary, stay: Stay, rows: Integers, watched: bool, removals: _Removals | None) -> Screens:
        schedule, plan = diary.schedule, self.block.study.scenario.surveillance
        name, uptake = (plan.test, plan.uptake) if watched and plan else (schedule.test or "", schedule.uptake)
        person = stay.person[rows]
        age = diary.age[person]
        keys = visit_keys(self.block, person, age)
        if watched:
            diary.watch_after(person, age, diary.watch[person])
        else:
            diary.invited[person] += 1
            diary.routine_after(person, age, None)
        if uptake < 1:
            came = np.flatnonzero(uniform(keys, "attends") < uptake)
            rows, person, age, keys = rows[came], person[came], age[came], keys[came]

        screens = self._results(name, schedule, stay, rows, keys, age, removals)
        examined = screens.biopsy | (watched and self.block.study.scenario.tests[name].confirm_with is None)
        self._plan(diary, screens, examined | (watched & ~screens.positive), watched)
        window: Any = schedule.interval_window or schedule.every
        if window is None and schedule.ages and len(schedule.ages) > 1:
            window = np.diff(schedule.ages)[np.searchsorted(schedule.ages[1:-1], age + ROUNDING)]
        self.interval_ends[person] = np.minimum(age + (0.0 if window is None else window), diary.age[person])
        if screens.found.any():
            found = person[screens.found]
            self.detection[found], diary.age[found] = age[screens.found], np.inf
            self.detected_in.append(stay.take(rows[screens.found]))
        return replace(screens, surveillance=watched)

    def _results(
        self,
        name: str,
        schedule: Schedule,
        stay: Stay,
        rows: Integers,
        keys: Keys,
        age: Floats,
        removals: _Removals | None,
    ) -> Screens:
        study = self.block.study
        test, state, nobody = study.scenario.tests[name], study.model.states[stay.state], np.zeros(len(rows), bool)
        ill = stay.onset is not None
        chance = test.for_cancer(state) if ill else 1 - test.specificity
        positive = uniform(keys, "test", name) < chance if chance else nobody.copy()
        mistaken, removed = None, None

        def seen(by: str, which: Integers, lesion: Integers) -> Flags:
            assert removals is not None
            draws = uniform(branched(keys[which], removals.lesions.number[lesion] + 1), "test", by)
            return draws < study.scenario.tests[by].for_lesion

        if removals is not None:
            which, lesion = removals.present(rows, age)
            if test.for_lesion:
                positive[which] = False
            mistaken, flagged = positive.copy(), seen(name, which, lesion)
            positive[which[flagged]] = True
        biopsy, found = nobody, positive & ill
        if test.confirm_with:
            biopsy = (
                positive & (uniform(keys, "biopsy") < schedule.biopsy_uptake)
                if schedule.biopsy_uptake < 1
                else positive
            )
            sensitivity = study.scenario.tests[test.confirm_with].for_cancer(state) if ill else 0.0
            found = biopsy & (uniform(keys, "test", test.confirm_with) < sensitivity) if ill else nobody
        if removals is not None:
            if test.confirm_with:
                tried = biopsy[which] & (flagged | (test.confirm_examines == "all"))
                which, lesion = which[tried], lesion[tried]
                flagged = seen(test.confirm_with, which, lesion)
            removed = np.bincount(which[flagged], minlength=len(rows))
            removals.remove(lesion[flagged], age[which[flagged]], rows[removed > 0])
        onset = None if stay.onset is None else stay.onset[rows]
        return Screens(
            stay.state, stay.person[rows], age, onset, positive, biopsy, found, None, name, mistaken, removed
        )

    def _plan(self, diary: _Diary, screens: Screens, examined: Flags, watched: bool) -> None:
        """Amend the next test of those who had a confirmation or surveillance, or lost a lesion."""
        plan, schedule = self.block.study.scenario.surveillance, diary.schedule
        rows = np.flatnonzero(examined if screens.removed is None else examined | (screens.removed > 0))
        person, age, wait = screens.person[rows], screens.age[rows], np.zeros(len(rows))
        if plan and schedule.surveillance and screens.removed is not None:
            least, years = np.array([(0, 0.0), *sorted(plan.years_after_removing.items())]).T
            wait = years[np.searchsorted(least, screens.removed[rows], side="right") - 1]
        if plan and watched:
            diary.clear[person] = np.where(wait > 0, 0, diary.clear[person] + 1)
            wait = np.where((wait == 0) & (diary.clear[person] < plan.clear_tests), diary.watch[person], wait)
        else:
            diary.clear[person] = 0
        back = wait == 0
        diary.watch[person[back]] = 0
        clear = back if screens.removed is None else back & (screens.removed[rows] == 0)
        diary.routine_after(person[clear], age[clear], schedule.after_clear_confirmation)
        diary.routine_after(person[back & ~clear], age[back & ~clear], None)
        diary.watch_after(person[~back], age[~back], wait[~back])


def screening(
    block: CohortBlock, lives: Lives, strategy: Strategy, members: Flags | None = None, until: Floats | float = np.inf
) -> Screened:
    return (Tested if strategy.names_tests else Screened)(block, lives, strategy, members, until)
