"""Chances that change in steps with age or calendar year: of attending, and of having been reached by a programme."""

from itertools import pairwise
from typing import Annotated, TypeAlias, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.model.schema import Number, Probability

Value = TypeVar("Value")
Steps: TypeAlias = tuple[tuple[float, Value], ...]
"""Pairs of an age or a year, and the value from then on."""


def from_birth(given: object) -> object:
    """A single number holds at every age."""
    return [(0, given)] if isinstance(given, int | float) else given


def rising(pairs: Steps[Value]) -> Steps[Value]:
    if not pairs or any(later[0] <= earlier[0] for earlier, later in pairwise(pairs)):
        raise ValueError("give one or more pairs, in rising order of their first numbers.")
    return pairs


def _never_falling(pairs: Steps[float]) -> Steps[float]:
    if any(later[1] < earlier[1] for earlier, later in pairwise(pairs)):
        raise ValueError("each share is of everyone reached so far, so none can be below the one before it.")
    return pairs


ByAge = Annotated[tuple[tuple[Number, Probability], ...], AfterValidator(rising)]
ByYear = Annotated[tuple[tuple[Number, Annotated[ByAge, BeforeValidator(from_birth)]], ...], AfterValidator(rising)]
PhaseIn = Annotated[ByAge, AfterValidator(_never_falling)]


def step_at(steps: Steps[Value], time: Floats) -> Integers:
    """Which step holds at each time. The first holds before its own time too."""
    return np.searchsorted([since for since, _ in steps[1:]], time + 1e-9)


def value_at(steps: Steps[float], time: Floats) -> Floats:
    return np.array([value for _, value in steps])[step_at(steps, time)]
