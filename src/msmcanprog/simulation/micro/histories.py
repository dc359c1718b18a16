"""Simulated lives as tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.base.errors import InputError, announced, check_whole, suggest
from msmcanprog.base.parallel import in_order
from msmcanprog.model.model import ModelSource
from msmcanprog.simulation.micro.after_detection import after_detection
from msmcanprog.simulation.micro.cohort import CohortBlock, blocks_of, draw_block, lives_of
from msmcanprog.simulation.micro.lives import Course
from msmcanprog.simulation.micro.screening import Screening
from msmcanprog.simulation.scenario.schema import ScenarioSource, Strategy
from msmcanprog.simulation.scenario.study import Study

MOST_PEOPLE_IN_A_TABLE = 20_000_000


@dataclass(frozen=True, eq=False)
class LifeHistories:
    people: pd.DataFrame
    """One row each: `id`, the covariates, and ages, which are missing for what never happens."""
    stays: pd.DataFrame
    """One row per stay in a state: `id`, `state`, `start`, `end`."""
    lesions: pd.DataFrame
    """One row per lesion that arises in life: `id`, `onset`, `conversion` if it were left alone, and `removal`."""


@dataclass(frozen=True)
class Path:
    """Every entry into a state, in order by person and time."""

    person: Integers
    time: Floats
    state: Integers

    @property
    def last(self) -> Any:
        return np.diff(self.person, append=-1) != 0

    def first_in(self, states: Any, count: int) -> Integers:
        """For each person, the row at which they first enter one of these states, or -1."""
        rows, found = np.flatnonzero(states[self.state])[::-1], np.full(count, -1)
        found[self.person[rows]] = rows
        return found


def path_of(block: CohortBlock, screenings: list[Screening]) -> Path:
    """The natural course up to any detection, and from there the course that follows it."""
    detection = np.minimum.reduce([np.full(len(block), np.inf), *(each.detection for each in screenings)])

    def entries(course: Course) -> list[tuple[Integers, Floats, Integers]]:
        dead = [(m.person, m.time, m.target) for m in course.moves if block.study.roles.dead[m.target]]
        living = [(stay.person, stay.start, stay.state) for stay, _ in course.stays]
        return [(person, time, np.full(len(person), state)) for person, time, state in living + dead]

    course = block.natural
    for each in screenings:
        if each.block is not block:
            course = (
                each.block.natural
                if each.members is None
                else course.without(each.members) + each.block.natural.without(~each.members)
            )
    parts = [tuple(a[part[1] <= detection[part[0]]] for a in part) for part in entries(course)]
    parts += [part for screened in screenings for part in entries(after_detection(screened))]
    person, time, state = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.lexsort((time, person))
    return Path(person[order], time[order], state[order])


def with_covariates(columns: dict[str, Any], covariates: pd.DataFrame) -> pd.DataFrame:
    for name in covariates:
        if name in columns:
            raise InputError(f"The covariate '{name}' has the name of a column of the result. Rename it.")
    return pd.DataFrame(columns | {name: covariates[name].array for name in covariates})


def require_table_size(study: Study) -> None:
    if study.cohort.size > MOST_PEOPLE_IN_A_TABLE:
        raise InputError(f"cohort.size: a table can hold {MOST_PEOPLE_IN_A_TABLE:,} people. Lower it.")


def life_histories(
    model: ModelSource, scenario: ScenarioSource, strategy: str | None = None, *, seed: int = 0
) -> LifeHistories:
    """The very people that `simulate` follows with this seed, unscreened or under one of the scenario's strategies."""
    check_whole("seed", seed, 0)
    study = Study(model, scenario)
    require_table_size(study)
    if strategy is not None and strategy not in study.scenario.strategies:
        raise InputError(f"Unknown strategy '{strategy}'. {suggest(strategy, study.scenario.strategies)}")
    lives, followed = lives_of(study), Strategy() if strategy is None else study.scenario.strategies[strategy]
    announced([*study.warnings, *study.lead_time_caveats([strategy] if strategy else []).values()])

    def one_block(span: tuple[int, int]) -> tuple[pd.DataFrame, ...]:
        screened = Screening(draw_block(study, lives, (seed,), *span), followed)
        screened.finish()
        people, stays = _tables(screened)
        return people, stays, _lesions(screened, people["end"].to_numpy())

    parts = zip(*in_order(one_block, blocks_of(study.cohort.size)), strict=True)
    return LifeHistories(*(pd.concat(tables, ignore_index=True) for tables in parts))


def _lesions(screened: Screening, end: Floats) -> pd.DataFrame:
    block, lives = screened.block, screened.block.lives
    if block.study.lesion_hazard is None:
        return pd.DataFrame(columns=["id", "onset", "conversion", "removal"], dtype=float)
    found = lives.lesions.all_before(*lives.lesion_risks(block.crowd, slice(None)), end)
    removal = np.full(len(found.owner), np.nan)
    if removals := screened.removals:
        gone = np.flatnonzero(np.isfinite(removals.removal))
        first = np.searchsorted(found.owner, removals.stay.person[removals.lesions.owner[gone]])
        removal[first + removals.lesions.number[gone]] = removals.removal[gone]
    return pd.DataFrame(
        {"id": block.first + 1 + found.owner, "onset": found.onset, "conversion": found.conversion, "removal": removal}
    )


def _tables(screened: Screening) -> tuple[pd.DataFrame, pd.DataFrame]:
    block, detection = screened.block, screened.detection
    study, path, count = block.study, path_of(block, [screened]), len(block)
    roles, names = study.roles, study.model.states

    def state_names(states: Integers) -> Any:
        return pd.Categorical.from_codes(states, names)

    onset, stage = np.full(count, np.nan), np.full(count, -1)
    for stay, _ in reversed(block.natural.stays):
        if stay.onset is not None:
            onset[stay.person] = stay.onset
    onset = np.where(np.isnan(block.last_onset), onset, block.last_onset)
    for move in block.natural.moves:
        if move.onset is not None and roles.clinical[move.target]:
            stage[move.person] = move.source
    symptoms = block.symptoms.copy()
    for stay in screened.detected_in:
        stage[stay.person], onset[stay.person] = stay.state, stay.onset
        symptoms[stay.person] = block.symptoms_of_cancer_at(stay.person, detection[stay.person])

    died = path.first_in(roles.dead, count)
    death, diagnosis = np.where(died < 0, np.inf, path.time[died]), np.minimum(block.symptoms, detection)
    # A model that stops at diagnosis says nothing of the time after it.
    stopped = study.model.space.absorbing[path.state[path.last]] & np.isfinite(diagnosis) & (died < 0)
    stopped |= np.isfinite(detection) & roles.undiagnosed[path.state[path.last]]
    end = np.where(stopped, diagnosis, np.minimum(death, study.cohort.horizon))
    ages = {
        "entry": np.broadcast_to(block.entry, count),
        "onset": onset,
        "symptoms": symptoms,
        "detection": detection,
        "diagnosis": diagnosis,
        "death": death,
        "end": end,
    }
    if study.lesion_hazard is not None:
        first = screened.block.lives.lesions.first(*screened.block.lives.lesion_risks(block.crowd, slice(None)))
        ages["first_lesion"] = np.where(first < end, first, np.nan)
    columns = {"id": block.first + 1 + np.arange(count)} | {
        k: np.where(np.isinf(v), np.nan, v) for k, v in ages.items()
    }
    columns |= {"stage": state_names(stage), "cause": state_names(np.where(died < 0, -1, path.state[died]))}
    if block.birth is not None:
        columns["birth"] = np.broadcast_to(block.birth / study.per_year, count)
    stays = {
        "id": block.first + 1 + path.person,
        "state": state_names(path.state),
        "start": path.time,
        "end": np.where(path.last, end[path.person], np.roll(path.time, -1)),
    }
    return with_covariates(columns, block.covariates), pd.DataFrame(stays)
