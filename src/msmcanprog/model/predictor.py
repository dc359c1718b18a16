"""Linear predictors, and the multinomial logit that turns them into probabilities. Both serve NumPy and JAX alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

from msmcanprog.base.arrays import Floats, Numbers, library_of

Theta: TypeAlias = Sequence[float | Numbers] | Floats
"""One entry per parameter: a number, or one value per row so that the gradient comes apart by person."""
Covariates: TypeAlias = Numbers | Mapping[int, Floats]
"""(column, row). A mapping may hold only the columns that will be used."""


@dataclass(frozen=True)
class Predictor:
    """An intercept plus covariate effects, as positions among the parameters and the covariate columns."""

    intercept: int
    effects: tuple[int, ...] = ()
    columns: tuple[int, ...] = ()

    def __call__(self, theta: Theta, covariates: Covariates) -> Numbers:
        terms = [theta[effect] * covariates[column] for effect, column in zip(self.effects, self.columns, strict=True)]
        return sum(terms, theta[self.intercept])  # type: ignore[return-value]

    @property
    def parameters(self) -> tuple[int, ...]:
        return (self.intercept, *self.effects)


def log_shares(log_odds: Sequence[Numbers]) -> list[Numbers]:
    """The logarithms of multinomial-logit probabilities: the reference category first, then one for each log odds."""
    xp = library_of(*log_odds)
    log_total = reduce(xp.logaddexp, log_odds, xp.zeros(()))
    return [-log_total, *(each - log_total for each in log_odds)]


def shares(log_odds: Sequence[Numbers]) -> list[Numbers]:
    """Multinomial-logit probabilities: the reference category first, then one for each log odds."""
    return [library_of(each).exp(each) for each in log_shares(log_odds)]
