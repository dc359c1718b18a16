"""A strategy laid over a block of people."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.randomness import Keys, branched, uniform
from msmcanprog.simulation.micro.cohort import CohortBlock
from msmcanprog.simulation.micro.lives import Course, Lives, Move, Stay, linear, logit_chances
from msmcanprog.simulation.scenario.invitations import invitations
from msmcanprog.simulation.scenario.schema import Schedule, Strategy
from msmcanprog.simulation.scenario.study import Study, schedule_of


@dataclass(frozen=True)
class Screens:
    """People who attended one round while in one state."""

    state: int
    person: Integers
    age: Floats
    onset: Floats | None
    positive: Flags
    biopsy: Flags
    """Positive, and went on to the biopsy or the confirmatory test."""
    found: Flags
    """Whether the episode ended as positive. In a preclinical state, that is a detection."""
    interval_ends: Any
    """For the whole block: one time, or one for each person. None if the strategy keeps its own record."""
    test: str | None = None
    mistaken: Flags | None = None
    """The false positives, if some of the positive have a lesion."""
    removed: Integers | None = None
    surveillance: bool = False


@dataclass
class Screened:
    """A strategy's effect on a block. It is complete once `rounds` has been gone through.

    `block` then holds the lives that people would go on to lead if no cancer were detected.
    """

    block: CohortBlock
    lives: Lives
    strategy: Strategy
    members: Flags | None = None
    """Who follows the strategy, if not everyone."""
    until: Any = np.inf
    """When each person's follow-up ends."""
    detection: Floats = field(init=False)
    detected_in: list[Stay] = field(default_factory=list)
    interval_ends: Any = field(init=False, default=None)
    """By person, if the rounds do not give it: until when symptoms count as an interval cancer."""

    def __post_init__(self) -> None:
        self.detection = np.full(len(self.block), np.inf)

    def schedules(self) -> Iterator[tuple[Schedule, Any]]:
        """Each with the people who follow it and ever attend."""
        followed = schedule_of(self.strategy, self.block.covariates) if self.strategy.groups else 0
        for index, (_, schedule) in enumerate(self.strategy.schedules):
            willing = (followed == index) & (True if self.members is None else self.members)
            if schedule.never_attend:
                willing = willing & (uniform(self.block.crowd.keys, "never attends") >= schedule.never_attend)
            yield schedule, willing

    def invited(self) -> Iterator[tuple[Schedule, Any, Any]]:
        """Round by round: the schedule, each willing person's age or else infinity, and the interval's end."""
        block = self.block
        for schedule, willing in self.schedules():
            for age, ends in invitations(schedule, block.entry, block.birth, block.study.cohort.horizon):
                invited = np.where(willing & (age < self.until), age, np.inf)
                if np.isfinite(invited).any():
                    yield schedule, invited, ends

    def rounds(self) -> Iterator[Screens]:
        for schedule, invited, ends in self.invited():
            for stay, end in self.block.natural.stays:
                if self.block.study.roles.undiagnosed[stay.state]:
                    yield self._attend(schedule, stay, end, invited, ends)

    def finish(self) -> None:
        """Go through the rounds, for their detections alone."""
        for _ in self.rounds():
            pass

    def _attend(self, schedule: Schedule, stay: Stay, end: Floats, invited: Any, ends: Any) -> Screens:
        age = invited[stay.person] if invited.ndim else invited
        present = (stay.start <= age) & (age < end)
        if self.detected_in:
            present &= np.isinf(self.detection[stay.person])
        rows = np.flatnonzero(present)
        person, age = stay.person[rows], age[rows] if age.ndim else np.full(len(rows), age)
        if schedule.uptake < 1:
            came = np.flatnonzero(uniform(visit_keys(self.block, person, age), "attends") < schedule.uptake)
            rows, person, age = rows[came], person[came], age[came]

        chance = self._chance_positive(schedule, stay.state, person, age)
        positive = biopsy = np.zeros(len(rows), bool)
        if np.any(chance):
            keys = visit_keys(self.block, person, age)
            positive = biopsy = uniform(keys, "test") < chance
            if schedule.biopsy_uptake < 1:
                biopsy = positive & (uniform(keys, "biopsy") < schedule.biopsy_uptake)
        if stay.onset is not None and biopsy.any():
            self.detection[person[biopsy]] = age[biopsy]
            self.detected_in.append(stay.take(rows[biopsy]))
        onset = None if stay.onset is None else stay.onset[rows]
        return Screens(stay.state, person, age, onset, positive, biopsy, biopsy, ends)

    def _chance_positive(self, schedule: Schedule, state: int, person: Integers, age: Floats) -> Any:
        study = self.block.study
        if (stated := stated_chance_positive(study, schedule, state)) is not None:
            return stated
        codes, chances = readings(self.block, self.lives, state, person, age)
        return chances[study.roles.positive_codes[codes]].sum(axis=0)

    def afterwards(self) -> Course:
        """The lives of the screen-detected, from their detection on."""
        study, crowd, lives = self.block.study, self.block.crowd, self.lives
        targets, horizon = study.model.space.detected, study.cohort.horizon
        found = [(stay, self.detection[stay.person]) for stay in self.detected_in if stay.state in targets]
        if study.model.spec.lead_time:
            stays = [lives.continued(stay, targets[stay.state], age) for stay, age in found]
            return lives.run(crowd, stays, horizon, "natural")
        if self.strategy.no_death_in_lead_time:
            return self._after_lead_time()
        stays = [lives.enter(crowd, targets[stay.state], stay.person, age, ("detected",), stay) for stay, age in found]
        return lives.run(crowd, stays, horizon, "detected")

    def _after_lead_time(self) -> Course:
        """The unscreened life holds, death from other causes included, for as long as the cancer would be silent.

        The hazards of the detected state begin only then. Starting any sooner would let how the model writes other
        deaths, remission or relapse decide what an earlier diagnosis seems to gain.
        """
        block, lives, roles = self.block, self.lives, self.block.study.roles
        horizon, targets = block.study.cohort.horizon, block.study.model.space.detected
        state = np.full(len(block), -1)
        for stay in self.detected_in:
            state[stay.person] = targets.get(stay.state, -1)
        silent_until, leads_to = np.full(len(block), np.inf), np.full(len(block), -1)
        for move in block.natural.moves:
            if roles.with_cancer[move.source] and not roles.with_cancer[move.target]:
                first = (self.detection[move.person] <= move.time) & (move.time < silent_until[move.person])
                silent_until[move.person[first]], leads_to[move.person[first]] = move.time[first], move.target

        course, other_deaths = Course([], [], []), roles.dead & ~roles.cancer_death
        for detected, then in np.unique(np.column_stack([state, leads_to])[state >= 0], axis=0).tolist():
            chosen = (state == detected) & (leads_to == then)
            if then < 0 or other_deaths[then]:
                person = np.flatnonzero(chosen)
                stay, end = Stay(detected, person, self.detection[person], None, {}), silent_until[person]
                course += Course([(stay, end)], [] if then < 0 else [Move(detected, then, person, end, None)], [])
                continue
            # A cancer that would have regressed kills nobody.
            crowd = replace(block.crowd, barred=roles.cancer_death) if roles.undiagnosed[then] else block.crowd
            for last, end in block.natural.stays:
                left = last.take(np.flatnonzero(chosen[last.person] & (end == silent_until[last.person])))
                if len(left.person):
                    stay = lives.enter(crowd, detected, left.person, silent_until[left.person], ("detected",), left)
                    course += lives.run(crowd, [replace(stay, start=self.detection[left.person])], horizon, "detected")
        return course


def visit_keys(block: CohortBlock, person: Integers, age: Floats) -> Keys:
    """By age, so that strategies which screen someone at the same age get the same result."""
    return branched(block.crowd.keys[person], np.rint(age * 1e6).astype(np.int64))


def stated_chance_positive(study: Study, schedule: Schedule, state: int) -> float | None:
    """The chance of a positive test in this state, unless it hangs on the model's misclassification."""
    if schedule.test:
        test = study.scenario.tests[schedule.test]
        return test.for_cancer(study.model.states[state]) if study.roles.preclinical[state] else 1 - test.specificity
    if study.roles.preclinical[state]:
        if schedule.sensitivity is not None:
            return schedule.sensitivity
    elif schedule.specificity is not None:
        return 1 - schedule.specificity
    layout, positive = study.design.layout, study.roles.positive_codes
    correct = positive[layout.state_codes[state]]
    errors = [positive[error.code] for error in layout.misreadings if state in error.states]
    return float(correct) if all(error == correct for error in errors) else None


def readings(block: CohortBlock, lives: Lives, state: int, person: Integers, age: Floats) -> tuple[list[int], Floats]:
    """The codes that people in a state can be given, the correct one first, and (code, person) their chances."""
    errors = [error for error in lives.layout.misreadings if state in error.states]
    codes = [lives.layout.state_codes[state], *(error.code for error in errors)]
    if not errors or not len(person):
        return codes, np.ones((len(codes), len(person)))
    columns = block.study.reading_columns(block.covariates_of(person), age)
    chances = logit_chances([linear(error.predictor, lives.theta, columns, slice(None)) for error in errors])
    return codes, np.broadcast_to(chances.reshape(len(codes), -1), (len(codes), len(person)))
