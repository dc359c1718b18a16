"""The schedules that a search may choose from, and which of them are near each other."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.model.units import NAME_THE_UNIT
from msmcanprog.simulation.scenario.interventions import Schedule
from msmcanprog.simulation.scenario.study import Study

_LONGEST_SPAN = 120
"""In years, from the earliest screen to the latest."""
_COARSE_AGES = 5
_COARSE_INTERVALS = (1, 2, 3, 5, 10, 20)
_NEIGHBOURS = 20
_YEARS_FOR_A_DOUBLING = 12
"""In judging which schedules are near, twice as many screens count as much as moving an end by so many years."""
_SLACK = 1e-6


def _plain(time: float) -> float:
    """Whole numbers are written without a decimal point."""
    return int(time) if float(time).is_integer() else round(float(time), 6)


class Candidate(NamedTuple):
    """A schedule for one risk group. With no `ages`, nobody in it is screened."""

    offer: int
    """A position among the search's offers."""
    ages: tuple[float, ...]
    every: float | None = None
    """It is None for a single screen, and for free ages."""
    stop: float | None = None
    """Where results set the times of later tests, it may be after the last of the `ages`."""

    @property
    def timing(self) -> dict[str, object]:
        """Its keys in a scenario file."""
        if self.every is None or self.stop is None:
            return {"ages": [_plain(age) for age in self.ages]}
        return {"start": _plain(self.ages[0]), "stop": _plain(self.stop), "every": _plain(self.every)}


NO_SCREENING = Candidate(0, ())


def _regular(start: float, stop: float, every: float, offer: int = 0) -> Candidate:
    rounds = math.floor((stop - start) / every + _SLACK) + 1
    return Candidate(offer, tuple(start + every * number for number in range(rounds)), every, stop)


class Schedules:
    """All the schedules within the ages and intervals of [search]. Times are in the model's unit."""

    def __init__(self, study: Study, n_offers: int, follows_results: bool, single_screens: bool) -> None:
        """`follows_results` says that a result can move later tests, so that the age at which they stop matters."""
        keys, cohort, self.year = study.scenario.search, study.cohort, study.per_year
        assert keys is not None
        self.n_offers, self.follows_results, self.single_screens = n_offers, follows_results, single_screens
        self.earliest, self.latest = max(keys.ages[0], cohort.age[0]), keys.ages[1]
        self.shortest, self.longest = keys.intervals or (self.year, math.inf)
        if self.latest >= cohort.horizon:
            raise InputError(
                f"search.ages: {self.latest:g} is not before cohort.horizon, {cohort.horizon:g}. Lower it."
            )
        if self.latest - self.earliest > _LONGEST_SPAN * self.year:
            raise InputError(f"search.ages: they span over {_LONGEST_SPAN} years. {NAME_THE_UNIT}")
        first, last = math.ceil(self.earliest / self.year - _SLACK), math.floor(self.latest / self.year + _SLACK)
        self._birthdays = [self.year * age for age in range(first, last + 1)]
        if not self._birthdays:
            raise InputError(
                f"search.ages: no whole year of age from {keys.ages[0]:g} to {self.latest:g} is open to a cohort "
                f"that enters at {cohort.age[0]:g}. Widen them."
            )
        if self.shortest < self.year / 4:
            raise InputError(f"search.intervals: the shortest is a quarter of a year, {self.year / 4:g}. Raise it.")
        whole = [self.year * years for years in range(1, max(last - first, 1) + 1)]
        # An end of the range is tried even if it is not in whole years, as half a year is not.
        ends = [each for each in (self.shortest, self.longest) if each <= whole[-1]]
        self._intervals = sorted({*ends, *(each for each in whole if self.shortest <= each <= self.longest)})

    @cached_property
    def _timings(self) -> list[Candidate]:
        """Every regular schedule, with the first offer."""
        found = [Candidate(0, (age,)) for age in self._birthdays] if self.single_screens else []
        for index, start in enumerate(self._birthdays):
            for stop in self._birthdays[index + 1 :]:
                fitting = [every for every in self._intervals if every <= stop - start + _SLACK]
                schedules = [_regular(start, stop, every) for every in fitting]
                if not self.follows_results:
                    found += [each for each in schedules if stop - each.ages[-1] < _SLACK]
                    continue
                found += schedules
                # One routine screen, with surveillance after it until `stop`.
                if self.single_screens and stop - start + self.year <= self.longest:
                    found.append(_regular(start, stop, stop - start + self.year))
        if not found:
            raise InputError("search.ages: no two screens fit between them, and interval cancers need two. Widen them.")
        return found

    @property
    def most_frequent(self) -> Candidate:
        return max(self._timings, key=lambda each: len(each.ages))

    def _with_each_offer(self, timings: Sequence[Candidate]) -> list[Candidate]:
        return [each._replace(offer=offer) for offer in range(self.n_offers) for each in timings]

    def regular(self) -> list[Candidate]:
        """Every schedule with one interval, from one birthday to another."""
        return self._with_each_offer(self._timings)

    def coarse(self) -> list[Candidate]:
        """A few regular schedules, spread over the first ages, last ages and intervals."""
        ages = np.linspace(self._birthdays[0], self._birthdays[-1], _COARSE_AGES) / self.year
        wanted = [(age, age, 1.0) for age in ages]
        for index, first in enumerate(ages):
            for last in ages[index + 1 :]:
                wanted += [(first, last, round((last - first) / every) + 1) for every in _COARSE_INTERVALS]
        nearest = [self._timings[int(self._distances(*each).argmin())] for each in wanted]
        return self._with_each_offer(list(dict.fromkeys([*nearest, self.most_frequent])))

    @cached_property
    def _places(self) -> Floats:
        """(schedule, 4): the first age, the last and that of stopping, in years, and the number of screens."""
        ages = [(each.ages[0], each.ages[-1], each.stop or each.ages[-1]) for each in self._timings]
        return np.column_stack([np.array(ages) / self.year, [len(each.ages) for each in self._timings]])

    def _distances(self, first: float, last: float, rounds: float, stop: float | None = None) -> Floats:
        gaps = (self._places[:, :3] - [first, last, last if stop is None else stop]) ** 2 @ [1, 0.5, 0.5]
        return gaps + (_YEARS_FOR_A_DOUBLING * np.log2(self._places[:, 3] / rounds)) ** 2

    def near(self, candidate: Candidate) -> list[Candidate]:
        """The regular schedules that are most like this one, and this one with each other offer."""
        if not candidate.ages:
            return []
        first, last = candidate.ages[0] / self.year, candidate.ages[-1] / self.year
        distances = self._distances(first, last, len(candidate.ages), candidate.stop and candidate.stop / self.year)
        nearest = [self._timings[index] for index in np.argsort(distances, kind="stable")[:_NEIGHBOURS]]
        return [*(each._replace(offer=candidate.offer) for each in nearest), *self._with_each_offer([candidate])]

    def a_year_apart(self, candidate: Candidate) -> list[Candidate]:
        """The schedules that differ from this one in a single screen: moved by a year, left out, or put in a gap."""

        def changed(ages: list[float]) -> Iterator[list[float]]:
            for index, age in enumerate(ages):
                for instead in ([age - self.year], [age + self.year], []):
                    yield [*ages[:index], *instead, *ages[index + 1 :]]
            for index, gap in enumerate(pairwise([self.earliest, *ages, self.latest])):
                yield [*ages[:index], self.year * round(sum(gap) / 2 / self.year), *ages[index:]]

        return [Candidate(candidate.offer, tuple(ages)) for ages in changed(list(candidate.ages)) if self.allows(ages)]

    def respaced(self, candidate: Candidate) -> list[Candidate]:
        """Schedules spaced like this one, with a screen more or fewer, and a little earlier or later."""
        ages, found = np.array(candidate.ages), []
        if len(ages) < 2:
            return self.a_year_apart(candidate) if len(ages) else []
        # Each screen stands at the middle of a stretch of ages, and the stretches are shared out again.
        places = (np.arange(len(ages)) + 0.5) / len(ages)
        curve = np.r_[0, places, 1], np.r_[1.5 * ages[0] - ages[1] / 2, ages, 1.5 * ages[-1] - ages[-2] / 2]
        for rounds, shift in product(len(ages) + np.array([-1, 0, 1]), (-1.2, -0.5, 0, 0.5, 1.2)):
            moved = self.rounded(np.interp((np.arange(rounds) + 0.5) / rounds, *curve) + shift * self.year)
            found += [Candidate(candidate.offer, tuple(moved.tolist()))] if self.allows(moved.tolist()) else []
        return found

    def rounded(self, ages: Floats) -> Floats:
        """Within the range, and to a hundredth of a year. In months or days, one decimal is about as fine."""
        return np.round(ages, 2 if self.year == 1 else 1).clip(self.earliest, self.latest)

    def allows(self, ages: Sequence[float]) -> bool:
        if len(ages) < (1 if self.single_screens else 2):
            return False
        in_range = self.earliest - _SLACK <= ages[0] and ages[-1] <= self.latest + _SLACK
        return in_range and all(self.shortest - _SLACK <= gap <= self.longest + _SLACK for gap in np.diff(ages))

    def is_simple(self, candidate: Candidate) -> bool:
        """Whether it has one interval, and all is in whole years. No screening at all is simple too."""
        if candidate.every is None and len(candidate.ages) > 1:
            return False
        years = np.array([*candidate.ages[:1], candidate.every or 0, candidate.stop or 0]) / self.year
        return bool(np.allclose(years, years.round(), rtol=0, atol=_SLACK))

    def candidate_like(self, schedule: Schedule, offer: int) -> Candidate | None:
        """One of the scenario's own schedules as a candidate, or None if it is not among those of the search."""
        if schedule.rounds or not schedule.screens:
            return None
        if schedule.ages is not None:
            found = Candidate(offer, schedule.ages)
        elif schedule.start is None or schedule.stop is None or schedule.every is None:
            return None
        else:
            found = _regular(schedule.start, schedule.stop, schedule.every, offer)
            if not self.follows_results:
                found = found._replace(stop=found.ages[-1]) if len(found.ages) > 1 else Candidate(offer, found.ages)
        return found if self.allows(found.ages) and (found.stop or 0) <= self.latest else None
