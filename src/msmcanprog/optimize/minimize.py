"""The entry to this folder: it searches, judges the ending, and searches again if that is in doubt."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, check_whole, suggest
from msmcanprog.optimize.diagnose import Optimum, Rival, diagnose
from msmcanprog.optimize.libraries import Optimizer, jaxopt_search, optax_search
from msmcanprog.optimize.newton import flat_below, newton
from msmcanprog.optimize.objective import Coordinates, Ending, Objective, Report, Surface, silent
from msmcanprog.optimize.rivals import SAME_MINIMUM, with_rivals

_OPTIMIZERS = ("newton", "optax", "jaxopt")
_RESTARTS = 3
_ON_THE_WAY_BACK = (2.0, 4.0, 6.0, 9.0)
"""Distances from the centre, in substantial changes."""
_SPARE_STARTS = 20
"""For restarts, and in place of points at which the objective is not finite."""


class NoFiniteStartError(InputError):
    """The objective, or its gradient, is not finite at any starting point."""


@dataclass(frozen=True)
class SearchSettings:
    """How to search."""

    optimizer: Optimizer = "newton"
    max_iterations: int | None = None
    starts: int = 1
    """How many starting points to try even if the first succeeds."""
    seed: int = 0
    costly: bool = False
    """Whether evaluations take so long that the search should end a thousandth of a standard error short."""

    def __post_init__(self) -> None:
        if not hasattr(self.optimizer, "init") and self.optimizer not in _OPTIMIZERS:
            raise InputError(f"Unknown optimiser '{self.optimizer}'. {suggest(self.optimizer, _OPTIMIZERS)}")
        for name, least in (("max_iterations", 1), ("starts", 1), ("seed", 0)):
            check_whole(name, getattr(self, name), least, optional=True)

    def search(self, surface: Surface, x: Floats, report: Report) -> Ending | None:
        """Search once from `x`. Gives None if the objective is not finite there."""
        at = surface.evaluate(x)
        if not at.finite:
            return None
        if self.optimizer == "newton":
            return newton(surface, x, at, self.max_iterations or 200, report, self.costly)
        library = jaxopt_search if self.optimizer == "jaxopt" else partial(optax_search, self.optimizer)
        return library(surface, x, at, self.max_iterations or 2000, report)


def _starting_points(coordinates: Coordinates, first: Floats | None, seed: int) -> Iterator[Floats]:
    if first is not None:
        yield coordinates.locate(first)
    yield np.zeros(len(coordinates.centre))
    random = np.random.default_rng(seed)
    while True:
        yield random.normal(0, 0.75, len(coordinates.centre))


def minimize(
    objective: Objective,
    names: Sequence[str],
    coordinates: Coordinates,
    settings: SearchSettings | None = None,
    first: Floats | None = None,
    report: Report = silent,
) -> Optimum:
    """Search from `first` if it is given, then from the coordinates' centre, then from random points around it.

    Anything but a clean optimum is tried again, since a plateau far from the best values looks just like
    a boundary or a ridge. It is accepted once two searches agree.
    """
    settings = settings or SearchSettings()
    surface = Surface(objective, coordinates)
    found: list[Optimum] = []
    for x in islice(_starting_points(coordinates, first, settings.seed), settings.starts + _SPARE_STARTS):
        if (ending := settings.search(surface, x, report)) is None:
            continue
        found.append(diagnose(surface, ending, names))
        if found[-1].status in ("boundary", "not_identified") and (back := _way_back(surface, ending)) is not None:
            found[-1] = diagnose(surface, settings.search(surface, back, report) or ending, names)
        best = _best(found)
        agreeing = sum(other.minimum < best.minimum + SAME_MINIMUM for other in found)
        trusted = best.status == "converged" or (agreeing > 1 and best.status != "not_converged")
        if len(found) >= settings.starts + (0 if trusted else _RESTARTS):
            break
    if not found:
        raise NoFiniteStartError("The objective is not finite at any starting point. Give starting values.")

    worse = (each for each in found if each.status == "converged" and each.minimum > best.minimum + SAME_MINIMUM)
    others = [Rival(each.values, each.minimum) for each in worse]
    return replace(with_rivals(best, others, names, coordinates), iterations=sum(other.iterations for other in found))


def _way_back(surface: Surface, ending: Ending) -> Floats | None:
    """A better point between a flat ending and the centre, if there is one.

    A rate that an early step sent towards 0 is stuck there, since its gradient vanishes with it.
    """
    curvatures, axes = np.linalg.eigh(ending.hessian)
    flat = axes[:, curvatures <= flat_below(curvatures)]
    travel = flat @ (ending.x @ flat)
    distance = float(np.linalg.norm(travel))
    points = [ending.x - travel * (1 - left / distance) for left in _ON_THE_WAY_BACK if left < distance]
    values = [np.nan_to_num(surface.evaluate(point).value, nan=np.inf) for point in points]
    return points[int(np.argmin(values))] if min(values, default=np.inf) < ending.at.value - SAME_MINIMUM / 10 else None


def _best(found: list[Optimum]) -> Optimum:
    """The lowest of them. Among equals, it is the first that reached an optimum."""
    lowest = min(optimum.minimum for optimum in found)
    equals = [optimum for optimum in found if optimum.minimum < lowest + SAME_MINIMUM / 10]
    return min(equals, key=lambda optimum: optimum.status == "not_converged")
