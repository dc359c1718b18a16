"""Learns each formula's levels, centres and knots once, from all the shards.

A shard sends its distinct rows of only the columns that a formula learns from, with how many people each stands for.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, naming_file
from msmcanprog.base.residents import Residents
from msmcanprog.model import formulas
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import blocks
from msmcanprog.panel.covariates import rows_needed
from msmcanprog.panel.stacking import stacked_covariates
from msmcanprog.shards.shard import FileShard

_MOST_ROWS = 5_000_000
"""So many distinct rows of one formula are gathered at most."""


class _Lesson(NamedTuple):
    """The rows that a shard offers a formula to learn from."""

    frame: pd.DataFrame
    weights: Floats
    is_thinned: bool = False


def _thinned(frame: pd.DataFrame, weights: Floats, factors: list[str], most: int) -> _Lesson:
    """An even sample of the rows. It keeps every level, and the extremes, beyond which a spline has no value."""
    stride = -(-len(frame) // most)
    extremes = [
        place for name in frame.select_dtypes("number") for place in (frame[name].argmin(), frame[name].argmax())
    ]
    certain = np.isin(np.arange(len(frame)), extremes)
    for name in factors:
        certain |= ~frame[name].duplicated().to_numpy()
    kept = certain | (np.random.default_rng(0).random(len(frame)) < 1 / stride)
    return _Lesson(frame[kept], (weights * np.where(certain, 1, stride))[kept], True)


def _lesson(shard: FileShard, formula: str, any_row: bool, whole_weights: bool, most: int) -> _Lesson | None:
    """From the rows that need the formula or, with `any_row`, from all that have its values."""
    if shard.reading.usable is None:
        return None
    rows, paths = shard.reading.usable
    frame = rows.covariates[list(formulas.variables(formula))]
    wanted = {source.name: flags for source, flags in rows_needed(shard.model, rows, paths).items()}[formula]
    if not (used := frame.notna().all(axis=1).to_numpy() if any_row else wanted).any():
        return None
    frame, weights = frame[used].reset_index(drop=True), rows.weight[used] / shard.mean_weight
    wrapped, transformed = formulas.learnt_from(formula)
    factors = [name for name in frame if name in wrapped or frame[name].dtype == "category"]
    # Fractional weights do not count copies, so a transform must see each of their rows.
    if whole_weights or not transformed:
        keys = list(dict.fromkeys([*factors, *transformed]))
        groups = frame.groupby(keys, observed=True, sort=False, dropna=False).ngroup() if keys else np.zeros(len(frame))
        _, firsts, member = np.unique(groups, return_index=True, return_inverse=True)
        frame, weights = frame.iloc[firsts], np.bincount(member, weights).astype(float)
    return _thinned(frame, weights, factors, most) if len(frame) > most else _Lesson(frame, weights)


def learn_encodings(
    model: Model, shards: Residents[FileShard], levels: Mapping[str, Sequence[str]], whole_weights: bool, source: str
) -> tuple[dict[str, formulas.Encoding], list[str]]:
    """Each formula's encoding, and any warnings. `levels` give each factor's order, and `source` names the table."""
    encodings, warnings, most = dict(model.encodings), [], max(_MOST_ROWS // len(shards.originals), 1)
    used = dict.fromkeys(each.name for block in blocks(model.spec) for each in block.sources if not each.table)
    for formula in (formula for formula in used if formula not in encodings):
        for any_row in (False, True):
            if lessons := [
                own for own in shards.ask(_lesson, formula, any_row, whole_weights, most) if own is not None
            ]:
                break
        with naming_file(source):
            if not lessons:
                raise InputError(f"no row has all the values that '{formula}' needs. Remove it.")
            frame = stacked_covariates([own.frame.reset_index(drop=True) for own in lessons])
            frame = frame.assign(
                **{name: frame[name].cat.set_categories(levels[name]) for name in levels.keys() & frame}
            )
            encodings[formula] = formulas.learn(formula, frame, np.concatenate([own.weights for own in lessons]))
        if any(own.is_thinned for own in lessons):
            warnings.append(
                f"{source}: the centres and knots of '{formula}' were learnt from {len(frame):,} rows, sampled from "
                "all the files. The fit is sound, but its parameters refer to those, and not to the whole table's."
            )
    return {formula: encodings[formula] for formula in used}, warnings
