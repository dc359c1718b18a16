"""The ways out of one state, for the methods that integrate over the time at which it was entered."""

from collections.abc import Collection
from functools import reduce

import jax.numpy as jnp
from jax import Array

from msmcanprog.base.arrays import Numbers
from msmcanprog.dynamics.rates import baseline_at, branch_rates, each_step, on_clock, total_rate
from msmcanprog.model.layout import Hazard, Layout
from msmcanprog.model.predictor import Theta


class Exits:
    """The hazards out of one state. Times and `entered`, the time of entry, may be any arrays that broadcast.

    If `uncut`, a stretch may straddle a break or a knot in the time itself. It always may on the state's own clock.
    """

    def __init__(self, layout: Layout, state: int, theta: Theta, covariates: Numbers, uncut: bool = False) -> None:
        self.hazards = layout.exits(state)
        self._theta, self._covariates, self._uncut = theta, covariates, uncut

    def baseline_over(self, hazard: Hazard, start: Numbers, length: Numbers, entered: Numbers | None = None) -> Array:
        """The baseline hazard, integrated over a stretch of any length."""
        family, t = hazard.family, on_clock(hazard, self._covariates, start, entered)
        method = family._any_integral if self._uncut or hazard.hidden_clock else family._long_integral
        return each_step(method, hazard, self._theta, self._covariates, t, length)

    def over(self, start: Numbers, length: Numbers, entered: Numbers | None = None) -> Array:
        """The hazard of leaving in any way, integrated over a stretch."""
        baselines = ((each, self.baseline_over(each, start, length, entered)) for each in self.hazards)
        totals = [total_rate(each, self._theta, self._covariates, baseline) for each, baseline in baselines]
        return reduce(jnp.add, totals) if totals else jnp.zeros_like(length)

    def towards(self, targets: Collection[int]) -> list[Hazard]:
        return [hazard for hazard in self.hazards if any(target in targets for target in hazard.targets)]

    def by_target(self, baselines: list[tuple[Hazard, Array]]) -> dict[int, Array]:
        """The rate to each target, from the baselines of some of the hazards."""
        rates: dict[int, Array] = {}
        for hazard, baseline in baselines:
            branches = branch_rates(hazard, self._theta, self._covariates, baseline)
            for target, rate in zip(hazard.targets, branches, strict=True):
                rates[target] = rates[target] + rate if target in rates else rate
        return rates

    def rates(self, targets: Collection[int], time: Numbers, entered: Numbers | None = None) -> dict[int, Array]:
        """The rate at a time to each of these targets that the state leads to."""
        at = [(each, baseline_at(each, self._theta, self._covariates, time, entered)) for each in self.towards(targets)]
        return {target: rate for target, rate in self.by_target(at).items() if target in targets}

    def rates_over(
        self, targets: Collection[int], start: Numbers, length: Numbers, entered: Numbers | None = None
    ) -> dict[int, Array]:
        """The same rates, integrated over a stretch."""
        over = [(each, self.baseline_over(each, start, length, entered)) for each in self.towards(targets)]
        return {target: rate for target, rate in self.by_target(over).items() if target in targets}
