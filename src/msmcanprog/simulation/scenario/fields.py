"""The types of value that several tables of a scenario file share."""

from contextlib import suppress
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from msmcanprog.base.errors import check_whole
from msmcanprog.model.schema import Number, Range


def whole_number(least: int) -> BeforeValidator:
    """The rule of `check_whole`, except that a file may write a million as 1e6."""

    def checked(given: object, info: ValidationInfo) -> object:
        value = int(given) if isinstance(given, float | np.floating) and given.is_integer() else given
        check_whole(str(info.field_name), value, least)
        return value

    return BeforeValidator(checked)


def _number_in_key(key: object) -> object:
    """TOML and JSON give the keys of a table as text."""
    with suppress(ValueError):
        return float(key) if isinstance(key, str) else key
    return key


def _increasing(values: tuple[float, ...]) -> tuple[float, ...]:
    if list(values) != sorted(set(values)):
        raise ValueError(f"{list(values)} must be in increasing order, with none repeated.")
    return values


Count = Annotated[int, whole_number(least=1)]
CountAsKey = Annotated[Count, BeforeValidator(_number_in_key)]
NonNegative = Annotated[Number, Field(ge=0)]
Span = Annotated[Range, BeforeValidator(lambda given: given if isinstance(given, list | tuple) else (given, given))]
"""A range, or one number that stands for both of its ends."""
Increasing = Annotated[tuple[Number, ...], Field(min_length=1), AfterValidator(_increasing)]
