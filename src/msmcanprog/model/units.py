"""The unit of time, which matters only to things that are counted in years."""

from msmcanprog.base.errors import InputError
from msmcanprog.model.schema import Spec
from msmcanprog.model.tabulated import LifeTable

OLDEST_AGE = 125.0
"""In years. A model with later times is probably in another unit."""


def with_life_tables_in_unit(spec: Spec) -> Spec:
    """A life table is by year of age, whatever the model's unit."""
    if spec.columns.per_year == 1:
        return spec
    transitions = {
        name: move.model_copy(update={"hazard": move.hazard.in_unit(spec.columns.per_year)})
        if isinstance(move.hazard, LifeTable)
        else move
        for name, move in spec.transitions.items()
    }
    return spec.model_copy(update={"transitions": transitions})


def may_not_be_years(spec: Spec, age: float) -> bool:
    return spec.columns.unit is None and age > OLDEST_AGE


def require_years(spec: Spec, age: float, what: str) -> None:
    """Refuse `what`, which is by the year, if the model names no unit and `age` cannot be in years."""
    if may_not_be_years(spec, age):
        raise InputError(
            f"{what} goes by the year, but an age of {age:g} cannot be in years. "
            'Set columns.unit in the model to "months", "days" or "years".'
        )


def yearly_life_tables(spec: Spec) -> list[str]:
    """Their keys. A table that itself runs far beyond any age in years has been put into the model's unit by hand."""
    return [
        f"transitions.{name}.table"
        for name, move in spec.transitions.items()
        if isinstance(move.hazard, LifeTable) and move.hazard.starts[-1] <= 2 * OLDEST_AGE
    ]


def require_years_for_life_tables(spec: Spec, age: float) -> None:
    for key in yearly_life_tables(spec):
        require_years(spec, age, key)
