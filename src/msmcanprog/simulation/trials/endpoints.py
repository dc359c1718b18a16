"""What a trial's arms are compared on: each person's time at risk, and whether it ended in the event."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.model.late_stage import late_stage_of
from msmcanprog.simulation.micro.trajectories import trajectories_of
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.trials.trial import Participants, arms_of, cluster_caveats

EndpointName = Literal["cancer_mortality", "late_stage"]


def _cancer_deaths(people: Participants) -> tuple[Floats, Flags]:
    paths, roles = trajectories_of(people.block, people.screenings), people.block.study.roles
    state, time = paths.state[paths.last], paths.time[paths.last]
    died = roles.dead[state] & (time <= people.exit)
    return np.where(died, time, people.exit), died & roles.cancer_death[state]


def _late_diagnoses(people: Participants) -> tuple[Floats, Flags]:
    """Those who die or are diagnosed early stay at risk to the end, as in Gray's test of cumulative incidence.

    Censoring them would take the overdiagnosed out of the screened arm alone, and so raise its rate.
    """
    late, age = late_stage_of(people.block.study.model.space), np.full(len(people.block), np.inf)
    assert late is not None
    for screening in people.screenings:
        assert screening.members is not None
        undetected = screening.members & np.isinf(screening.detection)
        for move in screening.block.natural.moves:
            if (move.source, move.target) in late.by_symptoms:
                own = undetected[move.person]
                age[move.person[own]] = move.time[own]
        for stay in screening.detected_in:
            if stay.state in late.by_screen:
                age[stay.person] = screening.detection[stay.person]
    return np.minimum(age, people.exit), age <= people.exit


class Endpoint(NamedTuple):
    """An event on which arms can be compared."""

    title: str
    events: str
    """What tables call the events."""
    ending: Callable[[Participants], tuple[Floats, Flags]]
    """The age at which each person stops being at risk, and whether that is by the event."""

    def follow(self, people: Participants) -> tuple[Floats, Flags]:
        """Each person's time at risk since entry, and whether it ended in the event."""
        for screening in people.screenings:
            screening.finish()
        age, event = self.ending(people)
        return age - people.block.entry, event


ENDPOINTS = {
    "cancer_mortality": Endpoint("cancer mortality", "deaths", _cancer_deaths),
    "late_stage": Endpoint("late-stage diagnosis", "diagnoses", _late_diagnoses),
}


class Comparison:
    """A trial's arms, its control arm and its endpoint, checked against the model."""

    def __init__(self, study: Study, endpoint: str, alpha: float) -> None:
        if not 0 < alpha < 1:
            raise InputError(f"'alpha' must be between 0 and 1, not {alpha}.")
        require_one_of(endpoint, ENDPOINTS, "Unknown endpoint")
        roles, strategies = study.roles, study.scenario.strategies
        self.study, self.endpoint, self.alpha, self.arms = study, ENDPOINTS[endpoint], alpha, list(arms_of(study))
        self.warnings = [*study.warnings, *cluster_caveats(study)]
        if endpoint == "late_stage":
            if not study.model.spec.roles.late:
                raise InputError("The endpoint 'late_stage' needs a model that lists its late states in roles.late.")
        elif roles.cancer_death.any() and roles.follows_symptoms and roles.follows_detection:
            self.warnings += study.lead_time_caveats(strategies).values()
        else:
            raise InputError("Power needs a model with a cancer_death state, and with survival after screen detection.")
        if len(self.arms) < 2:
            raise InputError("trial.arms: power needs at least two arms. Add a strategy.")
        by_default = min(self.arms, key=lambda arm: strategies[arm].screens_anyone)
        self.control = self.arms.index(study.scenario.trial.control or by_default)

    def harm(self, arm: int) -> str:
        """The warning for an arm with more events than control, since a two-sided test finds that as readily."""
        message = (
            f"'{self.arms[arm]}' has more {self.endpoint.title} than '{self.arms[self.control]}', so its power is that "
            "of showing an increase."
        )
        if self.endpoint == ENDPOINTS["late_stage"]:
            message += " Screens also find late cancers sooner, which outweighs those averted if follow-up is short."
        return message
