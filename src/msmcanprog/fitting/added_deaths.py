"""When the estimates of a fit without deaths still hold once a life table is added, and what to say of it."""

import re
from collections.abc import Sequence

from msmcanprog.base.errors import InputError
from msmcanprog.model.model import Model
from msmcanprog.model.roles import roles_of
from msmcanprog.model.units import OLDEST_AGE, require_years

_ADULT_AGE = 18.0
"""Times that begin earlier, in a column that is not called an age, are probably times since entering a study."""


def require_ages(model: Model, times: Sequence[float] | None) -> None:
    """Refuse a fit whose time is not age. `times` are the first, median and last of its data, if it kept them."""
    if not times:
        return
    columns, (first, *_, last) = model.spec.columns, times
    require_years(model.spec, last)
    is_called_age = columns.birth or re.search("(?<![a-z])age", columns.time, re.IGNORECASE)
    if last / columns.per_year > OLDEST_AGE or (first / columns.per_year < _ADULT_AGE and not is_called_age):
        raise InputError(
            f"A life table goes by age, but this fit's '{columns.time}' runs from {first:g} to {last:g}, so it does "
            "not seem to be one. Fit again with age as the time, in a column whose name has 'age' in it."
        )


def caveats_of_added_deaths(model: Model) -> list[str]:
    """A warning if the model would now give life years gained, though nobody in it dies of the cancer."""
    roles = roles_of(model.space)
    if not (model.space.detected and roles.follows_detection) or roles.cancer_death.any():
        return []
    return [
        "The added life table is this model's only death, so a cancer shortens no life and screening saves none. "
        "Its life expectancy and life years gained say nothing of screening."
    ]
