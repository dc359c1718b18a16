"""The likelihood of the cells of a printed table, from the chances of a few histories each.

A cell counts the cancers among people who share a past. Its chance is that of the past followed by a cancer, over that
of the past alone. For a cell with person-years, the divisor is the mean over its interval of the chance of still being
at risk, so that the ratio is the rate times the interval's length.

To the rest of the likelihood a cell is two weighted people: its cancers, and the remainder. So scores, intervals and
profiles need to know nothing of cells.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpy.typing import NDArray

from msmcanprog.base.arrays import Flags, Integers, Numbers
from msmcanprog.likelihood.forward import Chain, Slots
from msmcanprog.likelihood.gaps import Gaps
from msmcanprog.likelihood.hidden_clocks import HiddenClocks
from msmcanprog.likelihood.separate import Spells, Survival
from msmcanprog.model.predictor import Theta

HistoryKernel: TypeAlias = Chain | HiddenClocks | Survival
"""From the parameters and a chunk, to log-likelihoods along one axis. It is hashable, and holds no data."""


class Ratios(NamedTuple):
    """By person: the histories that their chance is made of. Each history serves one person alone."""

    to_cancer: Integers | Array
    """The history that ends in the cell's cancer."""
    at_risk: Integers | Array
    """(person, node): those that end with no cancer yet."""
    shares: Numbers
    """(person, node): their weights, which add up to 1."""
    has_cancer: Flags | Array
    is_poisson: Flags | Array


class CellHistories(NamedTuple):
    """All that the likelihood needs of some cells. In the `gaps`, each history is a person of its own."""

    gaps: Gaps
    person: Integers
    """For each of the `ratios`: which person of the panel it is."""
    owner: Integers
    """By history: which of the `ratios` it serves."""
    ratios: Ratios

    def of_people(self, chosen: Flags) -> "CellHistories":
        """Those of the chosen people of the panel, who are numbered afresh."""
        kept = chosen[self.person]
        histories = kept[self.owner]
        number = np.cumsum(histories) - 1
        gaps = self.gaps.take(np.flatnonzero(histories[self.gaps.person]))
        ratios = jax.tree.map(itemgetter(kept), self.ratios)
        return CellHistories(
            gaps._replace(person=number[gaps.person]),
            (np.cumsum(chosen) - 1)[self.person[kept]],
            (np.cumsum(kept) - 1)[self.owner[histories]],
            ratios._replace(to_cancer=number[ratios.to_cancer], at_risk=number[ratios.at_risk]),
        )


class CellChunk(NamedTuple):
    """A table is small, so all its cells are one chunk, which holds the chunks of their histories."""

    chunks: tuple[Slots | Spells, ...]
    """One for each of the kernel's `parts`."""
    histories: tuple[NDArray[np.int32] | Array, ...]
    """For each part, (chunk, value): the history that a value belongs to, or -1."""
    owner: Integers | Array
    ratios: Ratios


@dataclass(frozen=True)
class PrintedCells:
    """The likelihood of printed counts. The log chance of a history is the sum of what its `parts` give."""

    parts: tuple[HistoryKernel, ...]

    @property
    def parameters(self) -> set[int]:
        return set[int]().union(*(part.parameters for part in self.parts))

    def _log_chances(self, theta: Theta, chunk: CellChunk) -> Array:
        """By history."""
        owner, totals = jnp.asarray(chunk.owner), jnp.zeros(len(chunk.owner) + 1)
        for part, chunks, histories in zip(self.parts, chunk.chunks, chunk.histories, strict=True):

            def values(inputs: tuple[Slots, Array], part: HistoryKernel = part) -> Array:
                # To get scores, each person has a copy of the parameters, which their histories must then use.
                own = [jnp.asarray(each)[owner[inputs[1]]] if jnp.ndim(each) else each for each in theta]
                return part(own, inputs[0])  # type: ignore[arg-type]

            totals = totals.at[histories.ravel()].add(lax.map(values, (chunks, histories)).ravel())
        return totals[:-1]

    def __call__(self, theta: Theta, chunk: CellChunk) -> Array:
        """By person: the log chance of a cancer, or of none. Terms that hold no parameter are left out."""
        logs, ratios = self._log_chances(theta, chunk), chunk.ratios
        log_risk = logs[ratios.to_cancer] - logsumexp(logs[ratios.at_risk], axis=1, b=ratios.shares)
        # A Poisson mean may pass 1, and must not put a NaN into the derivative of the branch that is not taken.
        chance = jnp.where(ratios.is_poisson | ratios.has_cancer, 0.0, jnp.exp(log_risk))
        no_cancer = jnp.where(ratios.is_poisson, -jnp.exp(log_risk), jnp.log1p(-chance))
        return jnp.where(ratios.has_cancer, log_risk, no_cancer)
