"""Puts the rows of several tables one after another, so that their covariates are encoded as one."""

from collections.abc import Sequence
from dataclasses import fields
from itertools import combinations

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError, listing
from msmcanprog.panel.histories import PossiblePaths
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows


def stacked_covariates(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A factor gets the levels of all the tables. A column that a table lacks is missing in its rows."""
    stacked = {}
    for name in dict.fromkeys(name for frame in frames for name in frame):
        parts = [frame[name] if name in frame else pd.Series(np.nan, frame.index) for frame in frames]
        factors = [part for part in parts if part.dtype == "category"]
        if factors and any(part.notna().any() for part in parts if part.dtype != "category"):
            raise InputError(f"'{name}' holds numbers in one table and text in another. Code it alike in both.")
        if not factors:
            stacked[name] = np.concatenate(parts)
            continue
        orders = [list(part.cat.categories) for part in factors]
        levels = list(dict.fromkeys(level for order in orders for level in order))
        # Unless a table declares another order, the reference level must not depend on which table came first.
        levels = sorted(levels) if all(order == sorted(order) for order in orders) else levels
        stacked[name] = pd.Categorical(np.concatenate([part.astype(object) for part in parts]), levels)
    return pd.DataFrame(stacked, index=pd.RangeIndex(sum(map(len, frames))))


def check_levels(frames: Sequence[pd.DataFrame], problems: Problems) -> None:
    """A group that two tables spell differently would get two parameters."""
    for one, other in combinations(frames, 2):
        for name in one.select_dtypes("category").columns.intersection(other.select_dtypes("category").columns):
            first, second = (set(frame[name].dropna()) for frame in (one, other))
            spellings = f"'{name}' is {listing(sorted(first))} in one table, and {listing(sorted(second))} in another"
            if {level.casefold() for level in first - second} & {level.casefold() for level in second - first}:
                raise InputError(f"{problems.source}: {spellings}. Spell its levels alike.")
            if not first & second and min(len(first), len(second)) > 1:
                problems.warn(f"{spellings}. If those are the same groups, code them alike.")


def stacked_rows(first: Rows, second: Rows) -> Rows:
    """No person and no cluster of the first is also in the second."""
    own = {field.name: getattr(second, field.name) for field in fields(Rows)}
    own["person"], own["cluster"] = second.person + len(first.subjects), second.cluster + first.cluster.max() + 1
    covariates = stacked_covariates([first.covariates, own.pop("covariates")])
    subjects = first.subjects + own.pop("subjects")
    arrays = {name: np.concatenate([getattr(first, name), later]) for name, later in own.items()}
    return Rows(**arrays, covariates=covariates, subjects=subjects)


def stacked_paths(first: PossiblePaths, second: PossiblePaths) -> PossiblePaths:
    return PossiblePaths(**{name: np.concatenate([each, getattr(second, name)]) for name, each in vars(first).items()})
