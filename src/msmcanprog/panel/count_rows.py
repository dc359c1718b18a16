"""Checks the cells of a printed table against a model, and stands two weighted people in for each.

The first of the two stands for the cell's cancers, and the second for the rest of its people, or for its person-years.
Each has one row. Those rows give the design its covariates; the likelihood takes its histories from `count_histories`.
"""

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import blocks
from msmcanprog.model.roles import roles_of
from msmcanprog.model.validate import earliest_times
from msmcanprog.panel.count_cells import Cells
from msmcanprog.panel.covariates import needed
from msmcanprog.panel.histories import PossiblePaths
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import UNREAD, Rows

WITH_CANCER = slice(0, None, 2)
"""Picks, from the people of the cells, the first of each two."""


def require_model_for_counts(model: Model) -> None:
    """Refuse, by name, whatever in a model leaves the chance of a cell undefined."""
    space, roles = model.space, roles_of(model.space)
    if not roles.clinical.any():
        mend = f"Say under [roles] which of {listing(space.names)} is clinical."
        raise InputError(f"Printed counts need a state for diagnosis by symptoms. {mend}")
    if model.spec.entry is None:
        raise InputError(
            "Printed counts need an [entry] table, since the cancers at a first screen began before it. Give the "
            f'age from which they can begin, as in entry = {{ state = "{space.names[0]}", at = 40 }}.'
        )
    if timed := space.named(roles.undiagnosed & space.exact & space.adjacent.any(axis=0)):
        fault = f"observation.exact: printed counts do not record entries into {listing(timed)}"
        raise InputError(f"{fault}, which comes before diagnosis. Take it out of that list.")
    if model.spec.columns.weight_kind == "sampling":
        raise InputError("columns.weight_kind: sampling weights give no true likelihood to add printed counts to.")


def followed_from(model: Model, cells: Cells) -> Floats:
    """By cell: the time at which the model's `[entry]` holds for its cohort."""
    entry, first = model.spec.entry, cells.age[cells.first][np.cumsum(cells.first) - 1]
    return first if entry is None or entry.at is None else np.full(len(cells), entry.at)


def can_have_cancers(model: Model, cells: Cells) -> Flags:
    """By cell. A screen can find nothing at the moment when the model has everyone free of cancer."""
    space, roles = model.space, roles_of(model.space)
    moved = (cells.age > followed_from(model, cells))[:, None]
    states = np.where(moved, space.starting @ space.reachable, space.starting) & roles.undiagnosed
    if space.given is not None:
        states[cells.first] &= space.given
    return np.where(cells.is_screen, states @ roles.preclinical, states @ space.reachable @ roles.clinical)


def check_cells(model: Model, cells: Cells, problems: Problems) -> None:
    """Report the cells that the model cannot give, and the covariates that are lacking."""
    roles = roles_of(model.space)
    assert model.spec.entry is not None

    def report(bad: Flags, message: str) -> None:
        for row in np.flatnonzero(bad).tolist():
            problems.error(None, cells.label[row], f"the {cells.describe(row)} {message}")

    if cells.is_screen.any() and model.spec.markers:
        raise InputError(
            f"{problems.source}: the screens of printed counts have no value of {listing(model.spec.markers)}, so they "
            "cannot be fitted with [markers]. Keep only the cohorts with no screens, or use a model without markers."
        )
    if cells.is_screen.any() and not roles.preclinical.any():
        raise InputError(f"{problems.source}: it has screens, but the model has no preclinical state. See [roles].")
    origins = earliest_times(model.spec) | ({} if model.spec.entry.at is None else {"entry.at": model.spec.entry.at})
    key = max(reversed(origins), key=origins.__getitem__, default=None)
    early = np.zeros(len(cells), bool) if key is None else cells.age < origins[key]
    if key is not None:
        report(early, f"is before the origin, {origins[key]:g}. Mend the age, or lower {key}.")
    mend = "Set entry.at to an earlier age, and list the preclinical states in any entry.given."
    impossible = ~early & (cells.cancers > 0) & ~can_have_cancers(model, cells)
    report(impossible, f"has cancers that [entry] rules out. {mend}")
    if model.spec.entry.at is None and roles.preclinical.any() and not (model.space.starting & roles.preclinical).any():
        problems.warn(
            "with no entry.at, each cohort begins with no hidden cancers at its first age, so too few are expected "
            "soon after. Set entry.at to the age from which cancers can begin."
        )

    rows, paths = as_rows(model, cells)
    lacking: dict[str, tuple[Flags, str]] = {}
    for block in (block for block in blocks(model.spec) if not block.marker):
        for name in block.variables:
            absent = needed(model, block, rows, paths)[WITH_CANCER] & cells.covariates[name].isna().to_numpy()
            if absent.any():
                lacking.setdefault(name, (absent, block.reason_for(name)))
    for name, (absent, reason) in lacking.items():
        if cells.covariates[name].isna().all():
            raise InputError(f"{problems.source}: no column '{name}' with values, {reason}. Add it, or remove its use.")
        report(absent, f"has no '{name}', {reason}. Fill it in.")


def weights_of(model: Model, cells: Cells) -> Floats:
    """(cell, 2): the weights of the two people of each cell. A cell that can say nothing has none."""
    cancers, at_risk = np.nan_to_num(cells.cancers), cells.at_risk(model.spec.columns.per_year)
    rest = np.where(cells.is_poisson, at_risk, at_risk - cancers)
    return np.column_stack([cancers, rest]) * can_have_cancers(model, cells)[:, None]


def as_rows(model: Model, cells: Cells) -> tuple[Rows, PossiblePaths]:
    """The rows of the cells' people, and the states that they pass through."""
    twice, count = cells.take(np.repeat(np.arange(len(cells)), 2)), 2 * len(cells)
    has_cancer, never = np.arange(count) % 2 == 0, np.zeros(count, bool)
    subjects = [
        f"{twice.name[row]}, {twice.describe(row)}, {'no cancer' if row % 2 else 'cancer'}" for row in range(count)
    ]
    not_measured = [*(model.spec.markers or ()), *filter(None, [model.spec.columns.timed])]
    rows = Rows(
        person=np.arange(count),
        time=np.where(has_cancer, twice.until, twice.age),
        code=np.full(count, UNREAD),
        known=never,
        weight=weights_of(model, cells).ravel(),
        cluster=twice.cluster,
        label=twice.label,
        position=np.arange(count),
        covariates=twice.covariates.assign(**dict.fromkeys(not_measured, np.nan)),
        subjects=subjects,
    )
    states = np.tile(roles_of(model.space).undiagnosed, (count, 1))
    since = np.repeat(np.where(cells.first, followed_from(model, cells), cells.age), 2)
    undiagnosed = dict.fromkeys(("before", "after", "during", "at", "foreseen_during", "foreseen_at"), states)
    paths = PossiblePaths(since, event=never, as_read=~twice.is_screen, unrecorded=np.zeros_like(states), **undiagnosed)
    return rows, paths
