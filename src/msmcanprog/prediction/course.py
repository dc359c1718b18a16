"""One person's values of a marker, beside their risk."""

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.model.markers import ABOVE, BELOW
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.model.roles import roles_of
from msmcanprog.model.units import may_not_be_years
from msmcanprog.panel.panel import load_panel
from msmcanprog.prediction.personal import personal_risk
from msmcanprog.prediction.prepared import only_some
from msmcanprog.tables.cells import text_of
from msmcanprog.tables.read import TableSource


def course_of(
    model: ModelSource, visits: TableSource, subject: str | int, within: float, marker: str | None
) -> pd.DataFrame:
    """By row: the `time`, the `value` and any `limit`, what was `seen`, the `risk`, and whether they are `at_risk`."""
    model = as_model(model)
    if not (markers := model.spec.markers):
        raise InputError("The model has no markers. For the risk alone, use `personal_risk`.")
    require_one_of(marker := marker or next(iter(markers)), markers, "Unknown marker")
    panel, space, roles = load_panel(model, visits, fitting=False), model.space, roles_of(model.space)
    if text_of(subject) not in panel.subjects:
        raise InputError(f"The visits have no usable rows of the subject '{subject}'.")
    own = panel.rows.person == panel.rows.subjects.index(text_of(subject))
    rows, side = panel.rows.take(own), panel.sides.get(marker, np.zeros(len(own)))[own]
    target = roles.clinical if roles.clinical.any() else space.absorbing
    risk = personal_risk(*only_some(panel, visits, own), within, of=space.named(target))
    seen = [space.recorded_as[state] for state in space.correct[rows.code].argmax(axis=1)]
    changed = ~space.censored[rows.code] & ((panel.path.before[own] @ roles.undiagnosed) | panel.path.event[own])
    course = {
        "time": rows.time,
        "value": rows.covariates[marker].to_numpy(float),
        "limit": np.select([side == BELOW, side == ABOVE], ["<", ">"], ""),
        "seen": np.where(changed, np.char.add("seen as ", seen), ""),
        "risk": risk.to_numpy(),
        "at_risk": panel.path.after[own] @ (roles.undiagnosed & ~target),
    }
    found = pd.DataFrame(course)
    columns = model.spec.columns
    unit = "" if may_not_be_years(model.spec, panel.rows.time.max()) else columns.unit or "years"
    found.attrs = {"marker": marker, "of": " or ".join(space.named(target)), "time": columns.time, "unit": unit}
    return found
