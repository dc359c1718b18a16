"""The lives of people whose cancer a screen has found."""

from dataclasses import replace

import numpy as np

from msmcanprog.simulation.micro.event_history import EventHistory, Move, Stay
from msmcanprog.simulation.micro.screening import Screening

_NO_STATE = -1


def after_detection(screening: Screening) -> EventHistory:
    """The lives of the screen-detected, from their detection on."""
    study, people, lives = screening.block.study, screening.block.people, screening.block.lives
    targets, horizon = study.model.space.detected, study.cohort.horizon
    found = [(stay, screening.detection[stay.person]) for stay in screening.detected_in if stay.state in targets]
    if study.model.spec.lead_time:
        stays = [lives.continued(stay, targets[stay.state], age) for stay, age in found]
        return lives.run(people, stays, horizon, "natural")
    if screening.strategy.no_death_in_lead_time:
        return _after_lead_time(screening)
    stays = [lives.enter(people, targets[stay.state], stay.person, age, ("detected",), stay) for stay, age in found]
    return lives.run(people, stays, horizon, "detected")


def _after_lead_time(screening: Screening) -> EventHistory:
    """Follow the screen-detected under `no_death_in_lead_time`.

    The unscreened life holds, death from other causes included, for as long as the cancer would be silent.
    The hazards of the detected state begin only then. Starting any sooner would let how the model writes other
    deaths, remission or relapse decide what an earlier diagnosis seems to gain.
    """
    block, lives, roles = screening.block, screening.block.lives, screening.block.study.roles
    horizon, targets = block.study.cohort.horizon, block.study.model.space.detected
    state = np.full(len(block), _NO_STATE)
    for stay in screening.detected_in:
        state[stay.person] = targets.get(stay.state, _NO_STATE)
    silent_until, leads_to = np.full(len(block), np.inf), np.full(len(block), _NO_STATE)
    for move in block.natural.moves:
        if roles.with_cancer[move.source] and not roles.with_cancer[move.target]:
            first = (screening.detection[move.person] <= move.time) & (move.time < silent_until[move.person])
            silent_until[move.person[first]], leads_to[move.person[first]] = move.time[first], move.target

    history, other_deaths = EventHistory([], [], []), roles.dead & ~roles.cancer_death
    for detected, then in np.unique(np.column_stack([state, leads_to])[state != _NO_STATE], axis=0).tolist():
        chosen = (state == detected) & (leads_to == then)
        if then == _NO_STATE or other_deaths[then]:
            person = np.flatnonzero(chosen)
            stay, end = Stay(detected, person, screening.detection[person], None, {}), silent_until[person]
            deaths = [] if then == _NO_STATE else [Move(detected, then, person, end, None)]
            history += EventHistory([(stay, end)], deaths, [])
            continue
        # A cancer that would have regressed kills nobody.
        people = replace(block.people, barred=roles.cancer_death) if roles.undiagnosed[then] else block.people
        for last, end in block.natural.stays:
            left = last.take(np.flatnonzero(chosen[last.person] & (end == silent_until[last.person])))
            if len(left.person):
                stay = lives.enter(people, detected, left.person, silent_until[left.person], ("detected",), left)
                since_detection = replace(stay, start=screening.detection[left.person])
                history += lives.run(people, [since_detection], horizon, "detected")
    return history
