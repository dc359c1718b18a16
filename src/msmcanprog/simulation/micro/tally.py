"""Adding up what happened to a block of people."""

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.simulation.measures import sums_by_age
from msmcanprog.simulation.micro.after_detection import after_detection
from msmcanprog.simulation.micro.batches import BATCHES, Groups, Sums, by_batch
from msmcanprog.simulation.micro.cohort import CohortBlock
from msmcanprog.simulation.micro.lives import Course, Crowd, Lives, Move
from msmcanprog.simulation.micro.screening import Screening, Screens
from msmcanprog.simulation.scenario.economics import VALUES, prices_of, test_prices
from msmcanprog.simulation.scenario.schema import Strategy


class Tally:
    def __init__(self, block: CohortBlock) -> None:
        self.block, self.lives, self.study, self.roles = block, block.lives, block.study, block.study.roles
        scenario, self.horizon = self.study.scenario, self.study.cohort.horizon
        self.ages, self.follow_up = Groups(block, scenario.age_edges), Groups(block, scenario.follow_up)
        self.entry, self.ends = np.broadcast_to(block.entry, len(block)), np.minimum(block.death, self.horizon)
        self.prices = prices_of(self.study.model, self.roles, scenario) if scenario.is_valued else None

        self.natural: Sums = dict.fromkeys(sums_by_age(self.study), np.zeros((self.ages.size, BATCHES)).T)
        self.natural |= dict.fromkeys(("excess_since", "detected_since"), np.zeros((self.follow_up.size, BATCHES)).T)
        self.natural |= dict.fromkeys(
            [*VALUES, *(f"{name}_gained" for name in VALUES)] if self.prices else (), np.zeros((BATCHES, 1))
        )
        going = [stay.person for stay in block.natural.unfinished if stay.due]
        self.natural |= {
            "people": by_batch(block, np.arange(len(block))),
            "years": by_batch(block, np.arange(len(block)), self.ends - block.entry),
            "at_horizon": by_batch(block, np.concatenate([np.zeros(0, np.intp), *going])),
        }
        self._add_course(self.natural, block.natural)

    def _add_course(self, sums: Sums, course: Course, after: Floats | None = None, sign: int = 1) -> None:
        """All of it, or only what comes `after` each person's time."""
        for move in course.moves:
            self._add_move(
                sums, move if after is None else move.take(np.flatnonzero(move.time > after[move.person])), sign
            )
        for stay, end in course.stays if self.prices else ():
            start, end = (
                np.maximum(stay.start, (self.entry if after is None else after)[stay.person]),
                np.minimum(end, self.horizon),
            )
            rows = np.flatnonzero(start < end)
            assert self.prices is not None
            self._add_value(sums, sign * self.prices.of_time[:, stay.state], stay.person[rows], start[rows], end[rows])

    def _add_value(
        self, sums: Sums, amounts: Floats, person: Integers, time: Floats, end: Floats | None = None
    ) -> None:
        """Amounts that fall at a time, or flow until an `end`, discounted to entry."""
        assert self.prices is not None
        for name, amount, decay in zip(VALUES, amounts, self.prices.decay, strict=True):
            if amount and len(person):
                worth = amount * np.exp(-decay * (time - self.entry[person])) if decay else np.full(len(person), amount)
                if end is not None:
                    worth *= -np.expm1(-decay * (end - time)) / decay if decay else end - time
                sums[name] = sums[name] + by_batch(self.block, person, worth)

    def _add_move(self, sums: Sums, move: Move, sign: int) -> None:
        roles = self.roles
        if self.prices:
            self._add_value(sums, sign * self.prices.of_move[:, move.source, move.target], move.person, move.time)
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
            self._add_stage(sums, move.source, cells, sign)
        if count == "onsets" and "dwells" in sums:
            since = dwell_times(self.lives, self.block.crowd, move)
            self.ages.add(sums, "lesion_onsets", cells[since > 0], sign=sign)
            self.ages.add(sums, "dwells", cells, since, sign)

    def _add_stage(self, sums: Sums, state: int, cells: Integers, sign: int = 1) -> None:
        if (name := f"stage.{self.study.model.states[state]}") in sums:
            self.ages.add(sums, name, cells, sign=sign)

    def under(self, strategy: Strategy) -> Sums:
        """The natural sums, amended for the few who lead a different life: they lost a lesion, or were detected."""
        sums = dict(self.natural)
        if not strategy.screens_anyone:
            return sums
        screened, seen = Screening(self.block, strategy), np.zeros(len(self.block), bool)
        for screens in screened.rounds():
            if len(screens.person):
                self._add_screens(sums, screened.block, screens, ~seen[screens.person])
                seen[screens.person] = True
        if screened.block is not self.block:
            self._add_removals(sums, screened.block)
        person = screened.interval_cancers()
        self.ages.add(sums, "interval", self.ages.cells(person, screened.block.symptoms[person]))
        self._add_detections(sums, screened)
        sums["deaths_averted"] = self.natural["cancer_deaths"] - sums["cancer_deaths"]
        return sums | {f"{name}_gained": sums[name] - self.natural[name] for name in VALUES if self.prices}

    def _add_screens(self, sums: Sums, block: CohortBlock, screens: Screens, first_time: Flags) -> None:
        add, cells = self.ages.add, self.ages.cells(screens.person, screens.age)
        add(
            sums,
            ["surveillance" if screens.surveillance else "screens", *[f"tests.{screens.test}"] * bool(screens.test)],
            cells,
        )
        add(sums, "screened", cells if first_time.all() else cells[first_time])
        second = screens.test and self.study.scenario.tests[screens.test].confirm_with
        add(sums, ["biopsies", *[f"tests.{second}"] * bool(second)], cells[screens.biopsy])
        add(sums, "false_positives" if screens.onset is None else "true_positives", cells[screens.unexplained])
        if screens.removed is not None:
            add(sums, "removed", cells[screens.removed > 0], screens.removed[screens.removed > 0])
        if self.prices:
            first, confirmation = test_prices(self.study.scenario, screens.test)
            self._add_value(sums, first, screens.person, screens.age)
            self._add_value(sums, confirmation, screens.person[screens.biopsy], screens.age[screens.biopsy])
        if screens.onset is not None:
            symptoms = block.symptoms_of_cancer_at(screens.person, screens.age)
            caught = np.isfinite(symptoms)
            add(sums, "exposed", cells)
            add(sums, "caught", cells[caught])
            add(sums, "caught_sojourns", cells[caught], (symptoms - screens.onset)[caught])

    def _add_since_entry(self, sums: Sums, name: str, person: Integers, time: Floats, sign: int = 1) -> None:
        person, time = person[np.isfinite(time)], time[np.isfinite(time)]
        self.follow_up.add(sums, name, self.follow_up.cells(person, time - self.entry[person]), sign=sign)

    def _add_removals(self, sums: Sums, changed: CohortBlock) -> None:
        assert changed.relived is not None
        people, again = changed.relived
        self._add_course(sums, self.block.natural, np.where(people, self.entry, np.inf), sign=-1)
        self._add_course(sums, again)
        person = np.flatnonzero(people)
        before, after = self.block.symptoms[person], changed.symptoms[person]
        self._add_since_entry(sums, "excess_since", person, before, sign=-1)
        self._add_since_entry(sums, "excess_since", person, after)
        # A later onset can also bring symptoms to someone who would have had none, if rates rise with age.
        for times, other, sign in ((before, after, 1), (after, before, -1)):
            only = np.isfinite(times) & np.isinf(other)
            self.ages.add(sums, "prevented", self.ages.cells(person[only], times[only]), sign=sign)

    def _add_detections(self, sums: Sums, screened: Screening) -> None:
        block, add = screened.block, self.ages.add
        person = np.flatnonzero(np.isfinite(screened.detection))
        age = screened.detection[person]
        symptoms = block.symptoms_of_cancer_at(person, age)
        cells, sooner = self.ages.cells(person, age), np.isfinite(symptoms)
        add(sums, "detected", cells)
        add(sums, "detection_ages", cells, age)
        add(sums, "overdiagnosed", cells[~sooner])
        add(sums, "lead_times", cells[sooner], (symptoms - age)[sooner])
        self._add_since_entry(sums, "detected_since", person, age)
        self._add_since_entry(sums, "excess_since", person, age)
        # Excess incidence counts people's first diagnoses, so here the symptoms of a later cancer do count.
        self._add_since_entry(sums, "excess_since", person, block.symptoms[person], sign=-1)
        for stay in screened.detected_in:
            self._add_stage(sums, stay.state, self.ages.cells(stay.person, screened.detection[stay.person]))
            if self.prices:
                self._add_value(
                    sums, self.prices.of_detection[:, stay.state], stay.person, screened.detection[stay.person]
                )

        afterwards, ends = after_detection(screened), np.minimum(block.death, self.horizon)
        self._add_course(sums, block.natural, screened.detection, sign=-1)
        self._add_course(sums, afterwards)
        ends[person] = self.horizon
        for move in afterwards.moves:
            if self.roles.dead[move.target]:
                ends[move.person] = move.time
        self._add_years(sums, ends)

    def _add_years(self, sums: Sums, ends: Floats) -> None:
        """Years gained count in the age groups in which they are lived."""
        person, edges = np.flatnonzero(ends != self.ends), np.array([-np.inf, *self.ages.edges, np.inf])
        before, after = (np.clip(each[person, None], edges[:-1], edges[1:]) for each in (self.ends, ends))
        cells = self.ages.cells(person, np.full(len(person), -np.inf))[:, None] + BATCHES * np.arange(self.ages.size)
        self.ages.add(sums, "years_gained", cells.ravel(), (after - before).ravel())
        sums["years"] = sums["years"] + sums["years_gained"].sum(axis=1, keepdims=True)
        sums["years_gained"] = sums["years_gained"] / self.study.per_year


def dwell_times(lives: Lives, crowd: Crowd, onsets: Move) -> Floats:
    """From the first lesion to each onset; 0 where the cancer came by another way."""
    keys, log_ratio = lives.lesion_risks(crowd, onsets.person)
    since = onsets.time - lives.lesions.first(keys, log_ratio)
    if (
        sum(
            lives.roles.preclinical[list(hazard.targets)].any()
            and not lives.roles.preclinical[list(hazard.sources)].all()
            for hazard in lives.layout.hazards
        )
        == 1
    ):
        return since
    return np.where(lives.lesions.first_conversion(keys, log_ratio, lives.horizon) == onsets.time, since, 0.0)
