"""The risk groups that a search may give schedules of their own."""

import math
from collections.abc import Mapping
from itertools import pairwise, product
from typing import NamedTuple

from msmcanprog.base.errors import InputError

MOST_GROUPS = 32


class RiskGroup(NamedTuple):
    label: str
    when: dict[str, str | list[float]]
    """Its conditions, as a strategy's group has them."""


def _classes(name: str, given: tuple[float, ...] | tuple[str, ...]) -> list[RiskGroup]:
    """One covariate's levels, or the ranges between its cut points. A cut point belongs to the range above it."""
    if levels := [each for each in dict.fromkeys(given) if isinstance(each, str)]:
        if len(levels) == 1:
            raise InputError(f"search.groups.{name}: one level makes no groups. Give all the levels.")
        return [RiskGroup(f"{name} {level}", {name: level}) for level in levels]
    classes = []
    for low, high in pairwise([-math.inf, *map(float, given), math.inf]):
        label = f"{low:g} to {high:g}"
        if math.isinf(low) or math.isinf(high):
            label = f"under {high:g}" if math.isinf(low) else f"{low:g} or more"
        classes.append(RiskGroup(f"{name} {label}", {name: [low, high]}))
    return classes


def risk_groups_of(cuts: Mapping[str, tuple[float, ...] | tuple[str, ...]]) -> list[RiskGroup]:
    """Every combination of the covariates' classes. With no covariates, everyone is in one group."""
    classes = [_classes(name, given) for name, given in cuts.items()]
    if (count := math.prod(map(len, classes))) > MOST_GROUPS:
        raise InputError(
            f"search.groups: that makes {count:,} groups, of {MOST_GROUPS} at most. Give fewer cut points."
        )
    return [
        RiskGroup(
            ", ".join(each.label for each in parts) or "everyone",
            {name: wanted for each in parts for name, wanted in each.when.items()},
        )
        for parts in product(*classes)
    ]
