"""Missing covariates.

Whatever is dropped must be chosen without looking at what happened next. Dropping only those who went on to
need a covariate would drop only those who progressed.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags
from msmcanprog.base.errors import listing
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import READINGS, blocks
from msmcanprog.panel.covariates import needed
from msmcanprog.panel.histories import PossiblePaths, ambiguous_starts, possible_paths
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import UNREAD, Rows, after_first


def mend_missing(model: Model, rows: Rows, paths: PossiblePaths, problems: Problems) -> tuple[Rows, PossiblePaths]:
    """Fill what the person's other rows supply, and drop only what is then still lacking."""
    absent, filled = rows.covariates.isna(), rows.covariates.copy(deep=False)
    unusable, unreadable, lacking = np.zeros(len(rows), bool), np.zeros(len(rows), bool), []
    # A shard that lacks nothing still has a say in how the others are filled.
    for name in absent.columns[absent.any() | (problems.agreed is not None)]:
        users = [block for block in blocks(model.spec) if name in block.variables]
        wanted = np.any([needed(model, block, rows, paths) for block in users], axis=0)
        gaps = wanted & absent[name].to_numpy()
        if not problems.in_whole_table(f"Is '{name}' missing where it is needed?", gaps.any()):
            continue
        by_person = filled[name].groupby(rows.person)
        baseline = not problems.in_whole_table(f"Does '{name}' change?", by_person.nunique().max() > 1)
        filled[name] = by_person.transform("first") if baseline else by_person.ffill()
        still = filled[name].isna().to_numpy()
        if (supplied := gaps & ~still).any():
            origin = "one recorded value" if baseline else "last recorded value"
            problems.warn(f"filled the missing '{name}' on {rows.count(supplied)} with the subject's {origin}.")
        if problems.in_whole_table(f"Is '{name}' missing once filled?", (gaps & still).any()):
            lacking.append(f"'{name}'")
            foreseen = np.zeros(len(rows), bool)
            for block in users:
                flags = needed(model, block, rows, paths, hindsight=False)
                foreseen |= flags
                if block.kind in READINGS:
                    unreadable |= flags & still
            unusable |= foreseen & still
            _warn_if_telling(rows, name, wanted, foreseen, still, problems)
    rows = replace(rows, covariates=filled)
    if not lacking or not unusable.any():
        return rows, paths
    rows = _cut(model, rows, unusable, unreadable, listing(lacking), problems)
    return rows, possible_paths(model, rows)


def _warn_if_telling(rows: Rows, name: str, wanted: Flags, foreseen: Flags, still: Flags, problems: Problems) -> None:
    """Warn if being missing goes with the outcome, as for a grade that is recorded only in those who get the cancer."""
    exposed, users = rows.first & rows.anywhere(foreseen), rows.anywhere(wanted)
    lacks = rows.anywhere(foreseen & still)
    with_need, without = lacks[exposed & users], lacks[exposed & ~users]
    if len(without) and len(with_need):
        pooled = lacks[exposed].mean()
        error = np.sqrt(pooled * (1 - pooled) * (1 / len(with_need) + 1 / len(without)))
        if abs(with_need.mean() - without.mean()) > 4 * error:
            problems.warn(
                f"'{name}' is missing for {with_need.mean():.0%} of those who reach the states that use it, but for "
                f"{without.mean():.0%} of the rest, so dropping them biases the fit. Fill it in for the former."
            )


def _cut(model: Model, rows: Rows, unusable: Flags, unreadable: Flags, names: str, problems: Problems) -> Rows:
    """Drop what cannot be used without the covariates `names`: the end of a history, its start, or all of it.

    `unusable` rows lack a value that might be needed. The `unreadable` among them need it for their own reading.
    """
    from_start = rows.anywhere(unusable & rows.first)

    # A history that runs into a missing value ends there, as if the person had been lost to follow-up.
    later = ~from_start & after_first(unusable, rows.person)
    unread = ~from_start & ~later & unreadable
    if (ended := later | unread).any():
        people, dropped = rows.count_people(ended), rows.count(ended)
        problems.warn(f"ended the history of {people} at a missing {names}, which drops the states in {dropped}.")

    leading = from_start & pd.Series(unusable[::-1]).groupby(rows.person[::-1]).cummax().to_numpy()[::-1]
    lost = from_start.copy()
    if model.spec.entry is None and not leading.all():
        # The likelihood conditions on the first row, so any later row can take its place.
        rest = rows.take(~leading)
        viable = rest.first & ~rest.last & ~ambiguous_starts(model, rest, possible_paths(model, rest))
        lost &= ~np.isin(rows.person, rest.person[viable])
    if lost.any():
        problems.warn(f"dropped {rows.count_people(lost)}, with {lost.sum():,} rows, for a missing {names}.")
    if (trimmed := leading & ~lost).any():
        problems.warn(f"dropped {rows.count(trimmed)} from the start of a history, for a missing {names}.")
    covariates = rows.covariates.assign(
        **{name: rows.covariates[name].mask(unread) for name in model.spec.markers or ()}
    )
    return replace(rows, code=np.where(unread, UNREAD, rows.code), covariates=covariates).take(
        ~lost & ~leading & ~later
    )
