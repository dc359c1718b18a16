"""Which counts in a table of targets are of the same people, and so are not independent.

The stages of 200 cancers are one multinomial table. So are the deaths among 1,000 men by 5, 10 and 15 years, once each
count has had the one before it taken away.
"""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.simulation.targets.rows import Targets, definition_of
from msmcanprog.tables.cells import code_key

_SPLIT_BY_GROUP = frozenset(
    {"prevalence", "preclinical_prevalence", "stage_share", "lesion_count"}
    | {"mortality", "cumulative_mortality", "age_at_death"}
)
"""The outcomes whose groups are states, causes or numbers, of which nobody has two at once."""
_CUMULATIVE = ("cumulative_incidence", "cumulative_mortality")
_MORE_LESIONS_THAN_ARE_COUNTED = 100


class SharedTotal(NamedTuple):
    """Some counts that have one total. Most counts are alone in theirs."""

    rows: list[int]
    cells: Floats
    """(cell, row): the sums and differences of the counts that share no event."""


class _Events(NamedTuple):
    """What a row counts: the events of some groups, in a period. No groups means all of them."""

    groups: frozenset[str]
    since: float
    until: float

    def is_within(self, other: "_Events") -> bool:
        of_its_groups = not other.groups or bool(self.groups and self.groups <= other.groups)
        return of_its_groups and other.since <= self.since and self.until <= other.until

    def in_common_with(self, other: "_Events") -> "_Events | None":
        both_named = self.groups and other.groups
        groups = self.groups & other.groups if both_named else self.groups | other.groups
        since, until = max(self.since, other.since), min(self.until, other.until)
        return None if since >= until or (both_named and not groups) else _Events(groups, since, until)


def _groups(outcome: str, group: str) -> frozenset[str]:
    if outcome == "lesion_count" and (match := re.fullmatch(r"(\d+)(?:\.0)?\+", group)):
        return frozenset(map(str, range(int(match[1]), _MORE_LESIONS_THAN_ARE_COUNTED)))
    return frozenset(code_key(name) for name in group.split("+") if name)


def _whole_and_part(keys: pd.Series) -> tuple[tuple[object, ...], _Events]:
    """What says whom a row's total counts, and which of their events its count does."""
    outcome, whole, groups = keys["outcome"], keys.dropna().to_dict(), frozenset[str]()
    if outcome.startswith("stage_share."):
        outcome, _, whole["group"] = outcome.partition(".")
        whole["outcome"] = outcome
    if outcome in _SPLIT_BY_GROUP:
        groups = _groups(outcome, whole.pop("group"))
    elif keys["strategy"] and outcome.endswith("incidence"):
        # Interval cancers are some of those that are diagnosed by symptoms.
        groups = _groups(outcome, whole.pop("group").casefold().replace("clinical", "clinical+interval"))
    axis = "follow_up" if "follow_up_from" in whole or "follow_up_to" in whole else "age"
    row = definition_of(outcome, keys["strategy"])
    of_cohort = row is not None and row.unit == "per 1,000" and whole.get("among") != "screened"
    since, until = -np.inf, np.inf
    if outcome == "age_at_death" or of_cohort:
        since = whole.pop(f"{axis}_from", since)
    if outcome in ("age_at_death", *_CUMULATIVE) or of_cohort:
        until = whole.pop(f"{axis}_to", until)
    if whole.get("follow_up_from") == 0:
        del whole["follow_up_from"]
    return (axis, *whole.items()), _Events(groups, since, until)


def _cells(parts: list[_Events]) -> Floats | None:
    """Take from each part those that lie within it. Whatever two have in common must itself be a part."""
    for one, other in combinations(parts, 2):
        if one == other or one.in_common_with(other) not in (None, *parts):
            return None
    holds = np.array([[inner.is_within(outer) for inner in parts] for outer in parts], float)
    return np.rint(np.linalg.inv(holds))


def shared_totals(targets: Targets, counted: Flags) -> tuple[list[SharedTotal], list[str]]:
    """Sort the `counted` rows by their totals. Any that cannot be one table stay apart, with a warning."""
    count, total = targets.rows[["count", "total"]].to_numpy().T
    keys, stated, of_events = targets.keys, targets.optional("likelihood").to_numpy(), targets.may_exceed_total
    wholes: dict[object, dict[int, _Events]] = {}
    for position in np.flatnonzero(counted).tolist():
        whole, part = _whole_and_part(keys.iloc[position])
        stands_alone = stated[position] or definition_of(*keys.iloc[position][["outcome", "strategy"]]) is None
        wholes.setdefault(position if stands_alone else (whole, total[position]), {})[position] = part
    tables, tangled = [], np.zeros(len(keys), bool)
    for parts in wholes.values():
        rows, cells = list(parts), _cells(list(parts.values()))
        if cells is not None:
            counts, rounding = cells @ count[rows], 1e-9 * total[rows[0]]
            if counts.min() >= -rounding and (of_events[rows[0]] or counts.sum() <= total[rows[0]] + rounding):
                tables.append(SharedTotal(rows, cells))
                continue
        tables += [SharedTotal([row], np.ones((1, 1))) for row in rows]
        # Rows that measure the very same thing must come from different studies.
        tangled[rows] = len(set(parts.values())) > 1
    message = (
        "this shares its 'total' with other rows, but their counts overlap or do not add up within it. They are taken "
        "as independent, which may make intervals too narrow."
    )
    return tables, targets.warning(tangled, message)
