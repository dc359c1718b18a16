"""Randomised trials: who is in which arm, for how long, and what the trial sees of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError, announced, check_whole, listing
from msmcanprog.base.memory import explains_memory
from msmcanprog.base.randomness import category, uniform
from msmcanprog.model.model import ModelSource
from msmcanprog.model.roles import unexamined_code
from msmcanprog.panel.marker_values import as_written
from msmcanprog.simulation.micro.cohort import CohortBlock, draw_block, lives_of
from msmcanprog.simulation.micro.histories import require_table_size, tables_of_blocks, with_covariates
from msmcanprog.simulation.micro.lives import Lives
from msmcanprog.simulation.micro.screening import Screening, Screens
from msmcanprog.simulation.micro.trajectories import Trajectories, trajectories_of
from msmcanprog.simulation.scenario.invitations import invitations
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.simulation.trials.clusters import Clusters, cluster_of_each, draw_clusters, variation_caveats


class _Visits(NamedTuple):
    """Some rows of the table of visits."""

    person: Integers
    time: Floats
    code: Integers
    """The position of what was recorded among the model's codes."""
    values: Floats | None = None
    """(marker, row), for screens."""


@dataclass(frozen=True)
class Participants:
    """A block of people in a trial."""

    block: CohortBlock
    arm: Integers
    exit: Floats
    """The age at which the study ends for them, or loses them."""
    screenings: list[Screening]
    """One for each strategy, over those who follow it. With contamination, they need not be in its arm."""
    cluster: Integers | None


def arms_of(study: Study) -> dict[str, float]:
    """The chance of being randomised to each arm."""
    strategies = study.scenario.strategies
    return study.scenario.trial.arms or dict.fromkeys(strategies, 1 / len(strategies))


def recruit(study: Study, lives: Lives, stream: tuple[int, ...], span: tuple[int, int]) -> tuple[CohortBlock, Floats]:
    """A block of people, whose `span` is its first person and its size, and the ages at which they leave the trial."""
    block, plan = draw_block(study, lives, stream, *span), study.scenario.trial
    delay = plan.recruitment * uniform(block.people.keys, "recruited")
    if study.cohort.year is not None:
        block = replace(block, birth=study.cohort.year - block.entry + delay)
    follow_up = (plan.duration or np.inf) - delay
    if plan.loss_rate:
        follow_up = np.minimum(follow_up, -np.log(uniform(block.people.keys, "lost")) / plan.loss_rate)
    return block, np.minimum(block.entry + follow_up, study.cohort.horizon)


def allocated(block: CohortBlock, exits: Floats, arm: Integers, cluster: Integers | None = None) -> Participants:
    """Put people in these arms. Each follows their arm's strategy or, with contamination, another."""
    scenario, keys = block.study.scenario, block.people.keys
    names, followed = list(scenario.strategies), np.empty(len(block), np.intp)
    for index, name in enumerate(arms_of(block.study)):
        strays, members = scenario.trial.contamination.get(name, {}), np.flatnonzero(arm == index)
        choice = category(uniform(keys[members], "contaminated"), [*strays.values(), 1.0])
        followed[members] = np.array([names.index(each) for each in (*strays, name)])[choice]
    strategies = enumerate(scenario.strategies.values())
    screenings = [Screening(block, strategy, followed == index, exits) for index, strategy in strategies]
    return Participants(block, arm, exits, screenings, cluster)


def randomise(
    study: Study, lives: Lives, stream: tuple[int, ...], clusters: Clusters | None, span: tuple[int, int]
) -> Participants:
    """Recruit a block of people, and give each an arm: by a draw of their own, or that of their cluster."""
    block, exits = recruit(study, lives, stream, span)
    if clusters is None:
        return allocated(block, exits, category(uniform(block.people.keys, "arm"), arms_of(study).values()))
    cluster = cluster_of_each(clusters, block, exits)
    return allocated(block, exits, clusters.arm[cluster], cluster)


def cluster_caveats(study: Study) -> list[str]:
    """A warning if the stated variation between clusters is out of reach. A few thousand people show whether it is."""
    if not study.scenario.trial.cluster_cv:
        return []
    return list(variation_caveats(*recruit(study, lives_of(study), (0,), (0, 4000))))


@explains_memory
def trial(model: ModelSource, scenario: ScenarioSource, *, seed: int = 0) -> pd.DataFrame:
    """Simulate one randomised trial, as the table of visits that `fit` reads with this model.

    Parameters
    ----------
    model : Model, Fit, str or path
        A model with values for its parameters, a fit, or the file of either. If it has a preclinical state, it needs
        a censored code for someone who is alive and undiagnosed but not screened.
    scenario : dict, str or path
        The cohort, of at most 20 million people, the strategies, and the design under `trial`; or their file. By
        default each strategy is an arm of the same size, and people are followed to the cohort's horizon.
    seed : int
        The same seed gives the same trial. The default is 0.

    Returns
    -------
    pandas.DataFrame
        A row for each entry, screen, recorded event and end of follow-up, in order by person and time. It has the
        model's columns for the subject, the time and the state; `arm`; in a cluster trial, `cluster`; any columns that
        the model names for weights, known states, timed rows and markers; and the covariates.

    Examples
    --------
    >>> import msmcanprog as mcp
    >>> strategies = {"control": {}, "screen": {"rounds": 3, "every": 2}}
    >>> design = {"cohort": {"size": 200, "age": [50, 70]}, "strategies": strategies, "trial": {"duration": 10}}
    >>> visits = mcp.trial(mcp.preset("prostate"), design)
    >>> list(visits.columns), visits["id"].nunique()
    (['id', 'age', 'state', 'arm'], 200)
    """
    check_whole("seed", seed, 0)
    study = Study(model, scenario, visits=True)
    require_table_size(study)
    lives, clusters = lives_of(study), draw_clusters(study, arms_of(study), (seed,))
    announced([*study.warnings, *_caveats(study), *cluster_caveats(study)])
    tables = tables_of_blocks(study, lambda span: (_table(randomise(study, lives, (seed,), clusters, span)),))
    return pd.concat([table for (table,) in tables], ignore_index=True)


def _caveats(study: Study) -> list[str]:
    """Warnings for what would mislead a fit to the visits. A model that cannot record them at all is refused."""
    space, roles, entry = study.model.space, study.roles, study.model.spec.entry
    if roles.preclinical.any() and unexamined_code(study.model.space, study.roles) is None:
        raise InputError(
            "A trial needs a code for 'alive and undiagnosed, but not screened'. Add one to the model, as in "
            f"observation.censored = {{ 99 = {space.named(roles.undiagnosed)} }}."
        )
    messages = []
    admitted = np.ones(space.size, bool) if space.given is None else space.given
    if entry and entry.at is not None and study.cohort.age[1] > entry.at and (admitted != roles.undiagnosed).any():
        names = listing(space.named(roles.undiagnosed))
        messages.append(f"The trial admits only {names}. To fit it, set entry.given to those.")
    if study.model.spec.observation.untreated and not space.detected:
        messages.append("Despite observation.untreated, a simulated history ends at its first positive screen.")
    if study.lesion_hazard is not None and any(test.for_lesion for test in study.scenario.tests.values()):
        messages.append("The visits do not record removed lesions, so a fit to them would be biased.")
    if (space.readable[space.detects] & roles.undiagnosed & ~roles.preclinical).any():
        messages.append(
            "The model has both false positives and observation.detected, so whether screening goes on tells which a "
            'positive row was. A fit would be biased, so `fit` refuses. Give the model a marker with family = "test".'
        )
    for name, schedule in study.scenario.named_schedules if len(study.model.spec.tests) > 1 else ():
        stated = study.episode(schedule, schedule.test).screen.stated
        if schedule.screens and not schedule.threshold and any(np.isfinite(np.array(stated, float)[roles.undiagnosed])):
            fault = "the accuracy that it states does not say what each of the model's tests shows"
            raise InputError(f"strategies.{name}: {fault}. Leave the accuracy to the model.")
    return messages


def _all_visits(people: Participants) -> tuple[list[_Visits], Floats]:
    """Every row that could be recorded, and the age at which each person's record ends.

    Where a person has two rows at one time, the one that comes first in the list is the one to keep.
    """
    block, study = people.block, people.block.study
    space, everyone, entry = study.model.space, np.arange(len(block)), np.broadcast_to(block.entry, len(block))
    parts = [_screen_rows(block, screens) for screening in people.screenings for screens in screening.rounds()]
    paths, stopped = trajectories_of(block, people.screenings), np.full(len(block), np.inf)
    # Where the model has nothing after a positive screen, any ends the history: stopping only at the true
    # ones would tell which they were.
    final = study.roles.positive_codes & ~space.detects[:-1]
    for person, time, code, _ in parts:
        np.minimum.at(stopped, person[final[code]], time[final[code]])
    exits = np.minimum(people.exit, stopped)
    parts += [part for screening in people.screenings for part in _untimed_sightings(screening, paths)]

    # Detection is recorded by its screen. Every other entry into an exact state gets a row of its own.
    detection = np.minimum.reduce([screening.detection for screening in people.screenings])
    timed = space.exact[paths.state] & (paths.time > entry[paths.person]) & (paths.time != detection[paths.person])
    parts.append(_sightings(block, paths.person[timed], paths.time[timed], paths.state[timed]))
    first_state, last_state = paths.state_at(everyone, entry), paths.state_at(everyone, exits)
    seen = np.flatnonzero(~(space.exact & space.absorbing)[last_state] & (exits != stopped))
    at_exit = _administrative_rows(block, seen, exits[seen], last_state[seen])
    # The entry row gives way to a screen at the same time, unless it must give the true state.
    if study.model.spec.entry is None:
        return [_Visits(everyone, entry, space.state_codes[first_state]), *parts, at_exit], exits
    return [*parts, _administrative_rows(block, everyone, entry, first_state), at_exit], exits


def _table(people: Participants) -> pd.DataFrame:
    block, study = people.block, people.block.study
    space, columns = study.model.space, study.model.spec.columns
    parts, exits = _all_visits(people)
    person, time, code = map(np.concatenate, zip(*(np.broadcast_arrays(*part[:3]) for part in parts), strict=True))
    markers = block.lives.layout.markers
    values = np.hstack(
        [np.full((len(markers), len(p.person)), np.nan) if p.values is None else p.values for p in parts]
    )
    order = np.lexsort((time, person))
    person, time, code = person[order], time[order], code[order]
    first = np.diff(person, prepend=-1) != 0
    is_new = first | (time != np.roll(time, 1)) | (space.timed[code] & (code != np.roll(code, 1)))
    kept = is_new & (time <= exits[person])
    # A row that shows a final state for certain is the last, whether or not that state has the role of a death.
    ends = pd.Series(kept & ~(space.readable @ ~space.absorbing)[code] & ~study.roles.positive_codes[code])
    kept &= (ends.groupby(person).cumsum() == ends).to_numpy()
    person, time, code, first = person[kept], time[kept], code[kept], first[kept]

    labels = np.array(space.codes)
    table = {
        columns.subject: block.first + 1 + person,
        columns.time: time,
        columns.state: labels.astype(int)[code] if all(c.isdecimal() for c in space.codes) else labels[code],
        "arm": pd.Categorical.from_codes(people.arm[person], list(arms_of(study))),
    }
    if people.cluster is not None:
        if "cluster" in (*table, columns.weight, columns.known, columns.timed, *(each.column for each in markers)):
            raise InputError("The model has a column named 'cluster', which a cluster trial needs. Rename it.")
        table["cluster"] = people.cluster[person] + 1
    if columns.weight:
        table[columns.weight] = np.ones(len(person), int)
    if columns.known:
        table[columns.known] = (first & (study.model.spec.entry is None)).astype(int)
    if columns.timed:
        table[columns.timed] = (space.timed[code] & ~first & (code != np.roll(code, 1))).astype(int)
    for marker, own in zip(markers, values[:, order][:, kept], strict=True):
        table[marker.column] = as_written(marker.family, own).array
    return with_covariates(table, block.covariates.take(person))


def _read(block: CohortBlock, state: int, person: Integers, age: Floats, among: Flags | None = None) -> Integers:
    """Draw a code for each person in this state by the model's misclassification, if need be from `among` some."""
    draws, columns = uniform(block.visit_keys(person, age), "reading"), block.reading_columns(state, person, age)
    return block.lives.layout.misclassification.draw(state, draws, block.lives.theta, columns, among)


def _screen_rows(block: CohortBlock, screens: Screens) -> _Visits:
    """A row gives the result of the whole episode. It is a false positive only if the model has those."""
    study, person, age = block.study, screens.person, screens.age
    positive, space = study.roles.positive_codes, study.model.space
    code = _read(block, screens.state, person, age, ~positive)
    code[positive[code]] = space.state_codes[(study.roles.undiagnosed & ~study.roles.preclinical).argmax()]
    if space.readable[:-1][positive, screens.state].any():
        code[screens.found] = _read(block, screens.state, person[screens.found], age[screens.found], positive)
    values, tests = dict(screens.values), study.model.spec.tests
    if (tests or values) and (unexamined := unexamined_code(space, study.roles)) is not None:
        # The code is the biopsy's. A named test that needs no confirming is itself taken to settle the matter.
        needs_none = screens.test is not None and study.scenario.confirmation_of(screens.test) is None
        code[~(screens.positive if needs_none else screens.biopsy)] = unexamined
    if tests and not values:
        values = {min(tests): screens.positive.astype(float)}
    not_done = np.full(len(person), np.nan)
    recorded = [
        values[name] if name in values else not_done if name in tests else screens.attendees.measured(name)
        for name in study.model.spec.markers or ()
    ]
    return _Visits(person, age, code, np.reshape(recorded, (len(recorded), len(person))))


def _sightings(block: CohortBlock, person: Integers, age: Floats, state: Integers) -> _Visits:
    """Rows for people who are examined in these true states."""
    code = np.empty(len(person), np.intp)
    for each in np.unique(state).tolist():
        rows = np.flatnonzero(state == each)
        code[rows] = _read(block, each, person[rows], age[rows])
    return _Visits(person, age, code)


def _administrative_rows(block: CohortBlock, person: Integers, age: Floats, state: Integers) -> _Visits:
    """At entry and at the end, people are not screened. Without a code for that, they are examined."""
    study, unexamined = block.study, unexamined_code(block.study.model.space, block.study.roles)
    code = _sightings(block, person, age, state).code
    if unexamined is not None:
        code[study.roles.undiagnosed[state]] = unexamined
    return _Visits(person, age, code)


def _untimed_sightings(screening: Screening, paths: Trajectories) -> list[_Visits]:
    """A diagnosis or death that is not timed exactly comes to light at the next invitation.

    Leaving it until the end would hide that it is the reason why the screens stopped.
    """
    block, study = screening.block, screening.block.study
    untimed = ~study.roles.undiagnosed & ~study.model.space.exact & ~study.model.space.phases
    untimed[list(study.model.space.detected.values())] = False
    rows: list[_Visits] = []
    if untimed.any():
        undetected = np.isinf(screening.detection)
        for schedule, willing in screening.schedules():
            for invited in invitations(schedule, block.entry, block.birth, study.cohort.horizon):
                age = np.broadcast_to(invited, len(block))
                person = np.flatnonzero(undetected & willing & (age < screening.until))
                uptake = block.uptake(schedule, person, age[person])
                person = person[uniform(block.visit_keys(person, age[person]), "attends") < uptake]
                state = paths.state_at(person, age[person])
                person, state = person[untimed[state]], state[untimed[state]]
                rows.append(_sightings(block, person, age[person], state))
    return rows
