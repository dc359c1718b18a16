"""Setting some values afresh in each draw, so that the model still gives what is known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import FitWarning, InputError, listing, warn_caller
from msmcanprog.uncertainty.runs import Recalibrate


@dataclass(frozen=True)
class _Matching:
    function: Callable[[dict[str, float]], Any]
    targets: Floats
    se: Floats
    start: dict[str, float]
    warnings: list[str] = field(default_factory=list)

    def __call__(self, values: dict[str, float]) -> dict[str, float]:
        from scipy.optimize import least_squares

        def misses(free: Floats) -> Floats:
            return (
                np.ravel(self.function(values | dict(zip(self.start, free.tolist(), strict=True)))) - self.targets
            ) / self.se

        try:
            with np.errstate(all="ignore"):
                found = least_squares(misses, list(self.start.values()), x_scale="jac")
        except ValueError as error:
            raise InputError(f"recalibrating {listing(self.start)} failed: {error}") from None
        # With a free value for each target, anything short of a match means that there is none.
        if not found.success or (len(self.start) >= len(self.targets) and np.abs(found.fun).max() > 0.01):
            raise InputError(f"recalibrating {listing(self.start)} could not meet the targets")
        if not self.warnings and chdtrc(len(self.targets), 2 * found.cost) < 0.001:
            self.warnings.append(
                f"Recalibrating {listing(self.start)} misses a target by {max(abs(found.fun)):.3g} standard errors. "
                "The nearest values are used. Free more of them, or check the targets."
            )
            warn_caller(self.warnings[0], FitWarning)
        return dict(zip(self.start, found.x.tolist(), strict=True))


def matching(
    function: Callable[[dict[str, float]], Any], targets: Any, start: Mapping[str, float], *, se: Any = None
) -> Recalibrate:
    """A `recalibrate` that finds the values named in `start` for which `function(values)` comes nearest the `targets`.

    The function must be smooth, so a simulator should hold its seed. The targets' `se` is by default 1% of each.
    """
    wanted = np.ravel(np.asarray(targets, float))
    errors = np.broadcast_to(np.abs(wanted) / 100 if se is None else np.ravel(se), wanted.shape)
    if not start or not len(wanted) or not (np.isfinite(wanted) & (errors > 0)).all():
        raise InputError(
            "Give finite 'targets', a 'start' for each value to set, and an 'se' above 0 if a target is 0."
        )
    return _Matching(function, wanted, errors, dict(start))
