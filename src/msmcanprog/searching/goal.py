"""The outcome to maximise and the limits on others, in terms that add up over risk groups.

Every outcome is one sum over another, and both add up over risk groups. So a limit on an outcome, even on a share, is a
limit on a total over the groups: the numerator, less the bound times the denominator.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.outcomes.definitions import SCALES, simulated_row
from msmcanprog.simulation import measures


class Limit(NamedTuple):
    outcome: str
    bound: float
    is_upper: bool

    @property
    def key(self) -> str:
        return f"{'at_most' if self.is_upper else 'at_least'}.{self.outcome}"

    @property
    def sign(self) -> int:
        return 1 if self.is_upper else -1

    def excess(self, parts: Floats) -> Floats:
        """From the outcome's (..., 2) numerator and denominator, a total that is 0 or less where the limit is met."""
        return self.sign * (parts[..., 0] - self.bound * parts[..., 1])

    def eased(self, share: float) -> "Limit":
        """The limit, looser by this share of itself. A negative share tightens it."""
        return self._replace(bound=self.bound + self.sign * share * abs(self.bound))


class Goal(NamedTuple):
    maximize: str
    limits: tuple[Limit, ...]

    def eased(self, share: float) -> "Goal":
        return self._replace(limits=tuple(limit.eased(share) for limit in self.limits))


def is_a_total(outcome: str) -> bool:
    """Whether it is over everyone, so that it is itself a sum over the risk groups. A share of cancers is not."""
    return simulated_row(outcome).denominator == "people"


def parts_of(sums: Mapping[str, Floats], outcomes: Sequence[str]) -> Floats:
    """(..., outcome, 2): each outcome's numerator, in its unit, and its denominator. Age groups are added up."""
    totals = measures.with_derived_sums({name: value.sum(axis=-1) for name, value in sums.items()})

    def pair(outcome: str) -> Floats:
        row = simulated_row(outcome)
        numerator = totals[row.numerator + outcome.removeprefix(row.name)] * SCALES.get(row.unit, 1.0)
        return np.stack([numerator, totals[row.denominator]], axis=-1)

    return np.stack([pair(outcome) for outcome in outcomes], axis=-2)


def ratio(parts: Floats) -> Floats:
    """An outcome from its (..., 2) numerator and denominator. It is NaN where there is nobody to count."""
    return parts[..., 0] / np.where(parts[..., 1] > 0, parts[..., 1], np.nan)
