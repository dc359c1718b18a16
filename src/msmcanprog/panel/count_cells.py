"""The cells of a printed table of cancers by round, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import counted, listing
from msmcanprog.panel.stacking import stacked_covariates

_FRAMES = ("covariates", "further")


@dataclass(frozen=True)
class Cells:
    """The rows of a printed table. Once they are in cohorts, they are in order by cohort and age, screens first."""

    cohort: Integers
    name: NDArray[np.object_]
    """What the row's cohort is called."""
    is_screen: Flags
    age: Floats
    until: Floats
    """For a screen, it is its age."""
    cancers: Floats
    """NaN for a screen whose count was not printed."""
    people: Floats
    person_years: Floats
    """Each row has either this or `people`, and NaN for the other."""
    cluster: Integers
    label: NDArray[np.generic]
    """How messages name the row."""
    covariates: pd.DataFrame
    further: pd.DataFrame
    """All the table's further columns as text, whether or not the model uses them. They may tell people apart."""

    def __len__(self) -> int:
        return len(self.age)

    def take(self, which: Flags | Integers) -> "Cells":
        arrays = {field.name: getattr(self, field.name)[which] for field in fields(self) if field.name not in _FRAMES}
        return Cells(**arrays, **{name: getattr(self, name).iloc[which].reset_index(drop=True) for name in _FRAMES})

    @cached_property
    def first(self) -> Flags:
        """Whether the row is its cohort's first."""
        return np.diff(self.cohort, prepend=-1) != 0

    @property
    def is_poisson(self) -> Flags:
        return ~np.isnan(self.person_years)

    def at_risk(self, per_year: float) -> Floats:
        """The people in each cell. Person-years stand for as many as would fill them, if all stayed throughout."""
        length = np.where(self.is_screen, 1.0, self.until - self.age)
        return np.nan_to_num(np.where(self.is_poisson, self.person_years * per_year / length, self.people))

    def describe(self, row: int) -> str:
        if self.is_screen[row]:
            return f"screen at {self.age[row]:g}"
        return f"interval from {self.age[row]:g} to {self.until[row]:g}"

    def count(self, flags: Flags) -> str:
        """The flagged rows as messages show them, such as "3 rows (2, 4, 6)"."""
        return f"{counted(int(flags.sum()), 'row')} ({listing(self.label[flags], most=5)})"


def one_after_another(tables: Sequence[Cells]) -> Cells:
    """The cells of several tables. No cohort and no cluster runs from one table into another."""
    arrays = {name: [getattr(each, name) for each in tables] for name in (field.name for field in fields(Cells))}
    for key in ("cohort", "cluster"):
        offsets = np.cumsum([0, *(each.max() + 1 for each in arrays[key])])
        arrays[key] = [each + offset for each, offset in zip(arrays[key], offsets, strict=False)]
    if len(tables) > 1:
        arrays["name"] = [names + f" (table {number})" for number, names in enumerate(arrays["name"], 1)]
    covariates = stacked_covariates(arrays.pop("covariates"))
    further = pd.concat(arrays.pop("further"), ignore_index=True)
    joined = {name: np.concatenate(parts) for name, parts in arrays.items()}
    return Cells(**joined, covariates=covariates, further=further)
