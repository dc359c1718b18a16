"""The types of value that several tables of a scenario file share."""

from contextlib import suppress
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from msmcanprog.base.errors import check_whole
from msmcanprog.model.schema import Number, Range


def _whole(given: object, info: ValidationInfo) -> object:
    """The rule of `check_whole`, except that a file may write a million as 1e6."""
    value = int(given) if isinstance(given, float | np.floating) and given.is_integer() else given
    check_whole(str(info.field_name), value, 1)
    return value


def _as_number(given: object) -> object:
    """For the keys of a table, which are always text, and for the values that released files could give so."""
    with suppress(ValueError):
        return float(given) if isinstance(given, str | bool) else given
    return given


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    if list(values) != sorted(set(values)):
        raise ValueError(f"{list(values)} must be in increasing order, with none repeated.")
    return values


Count = Annotated[int, BeforeValidator(_whole)]
LooseCount = Annotated[Count, BeforeValidator(_as_number)]
NonNegative = Annotated[Number, Field(ge=0)]
Span = Annotated[Range, BeforeValidator(lambda given: given if isinstance(given, list | tuple) else (given, given))]
"""A range, or one number that stands for both of its ends."""
Increasing = Annotated[tuple[Number, ...], Field(min_length=1), AfterValidator(_increasing)]
