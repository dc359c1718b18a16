"""From the free parameters to all of them.

Most constraints hold a parameter still, or copy it to others. A constraint on a probability is different when the
probability has rivals, as when a state can be misread in two ways. Holding its log odds would not hold it, so its
intercept is worked out afresh from the others.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from msmcanprog.base.arrays import Floats, Numbers, library_of
from msmcanprog.model.parameters import blocks, competitors, probability_groups, probability_of
from msmcanprog.model.schema import Spec
from msmcanprog.optimize.derivatives import value_and_slopes

_REAL_STEP = 1e-5


@dataclass(frozen=True)
class HeldProbabilities:
    """The constraints on probabilities that have rivals. A probability is given by the position of its intercept."""

    logits: tuple[tuple[int, ...], ...]
    """The intercepts of each multinomial logit that has a constrained probability."""
    fixed: Mapping[int, float]
    follows: Mapping[int, int]
    """From each later member of a group of equal probabilities, to the first, which is free."""

    @classmethod
    def of(cls, spec: Spec, names: Sequence[str]) -> "HeldProbabilities":
        by_alias = {block.alias: block for block in blocks(spec)}
        logits, fixed, follows = set[tuple[int, ...]](), dict[int, float](), dict[int, int]()
        for group in probability_groups(spec):
            members = [by_alias[alias] for alias in group]
            positions = sorted(names.index(block.intercept) for block in members)
            logits |= {tuple(names.index(rival.intercept) for rival in competitors(spec, block)) for block in members}
            if held := [block for block in members if block.alias in spec.constraints.fixed]:
                fixed |= dict.fromkeys(positions, probability_of(spec, held[0], spec.parameters))
            else:
                follows |= dict.fromkeys(positions[1:], positions[0])
        return cls(tuple(sorted(logits)), fixed, follows)

    @property
    def derived(self) -> list[int]:
        """The positions of the intercepts that are worked out from the others."""
        return [*self.fixed, *self.follows]

    def imposed(self, theta: Sequence[float | Numbers]) -> list[float | Numbers]:
        """The values with the derived intercepts replaced."""
        theta, xp = list(theta), library_of(*theta)
        # Against the reference category, the odds of all the categories that share what the derived ones leave.
        free_odds = [1 + sum(xp.exp(theta[i]) for i in logit if i not in self.derived) for logit in self.logits]
        chances: dict[int, float | Numbers] = dict(self.fixed)
        if leaders := sorted(set(self.follows.values())):
            # Each leader takes a known share of what is left in its logit, which is one linear equation for each.
            matrix, totals = [], []
            for leader, own in zip(leaders, np.eye(len(leaders)), strict=True):
                home = next(index for index, logit in enumerate(self.logits) if leader in logit)
                share, logit = xp.exp(theta[leader]) / free_odds[home], self.logits[home]
                followers = [sum(self.follows.get(i) == other for i in logit) for other in leaders]
                matrix.append(own + share * np.array(followers))
                totals.append(share * (1 - sum(self.fixed.get(i, 0.0) for i in logit)))
            solved = xp.linalg.solve(xp.stack(matrix), xp.stack(totals))
            chances |= {follower: solved[leaders.index(leader)] for follower, leader in self.follows.items()}
        for logit, odds in zip(self.logits, free_odds, strict=True):
            left = 1 - sum(chances.get(i, 0.0) for i in logit)
            for position in chances.keys() & logit:
                theta[position] = xp.log(chances[position] / left * odds)
        return theta


@dataclass(frozen=True)
class Constrained:
    """All the parameters, as a function of the free ones."""

    ties: Floats
    """(parameter, free parameter): 1 where the first takes its value from the second."""
    held: Floats
    """The values of the fixed parameters, and 0 for the others."""
    probabilities: HeldProbabilities

    def theta(self, values: Floats) -> Floats:
        """All the parameters, from these values of the free ones."""
        theta = self.ties @ values + self.held
        return np.array(self.probabilities.imposed(list(theta))) if self.probabilities.derived else theta

    def slopes(self, values: Floats) -> Floats:
        """(parameter, free parameter): the Jacobian of `theta`."""
        return value_and_slopes(self.theta, values)[1] if self.probabilities.derived else self.ties

    def curvature(self, values: Floats, gradient: Floats) -> Floats:
        """The chain rule's second-order term: the Hessians of `theta`, weighted by a gradient in all the parameters."""
        if not self.probabilities.derived:
            return np.zeros((len(values), len(values)))
        changes = (self.slopes(values + step) - self.slopes(values - step) for step in _REAL_STEP * np.eye(len(values)))
        return np.array([gradient @ change / (2 * _REAL_STEP) for change in changes])
