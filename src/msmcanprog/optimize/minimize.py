"""The entry to the optimisation core: search, judge the ending, and search again if it is in doubt."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, check_whole, suggest
from msmcanprog.optimize.diagnose import Optimum, diagnose
from msmcanprog.optimize.libraries import jaxopt_search, optax_search
from msmcanprog.optimize.newton import newton
from msmcanprog.optimize.objective import Coordinates, Ending, Objective, Report, Surface

_SEARCHES: dict[str, Callable[..., Ending]] = {
    "newton": newton,
    "optax": partial(optax_search, None),
    "jaxopt": jaxopt_search,
}
_RESTARTS = 3
_SAME_MINIMUM = 1e-3


class NoFiniteStartError(InputError):
    """The objective, or its gradient, is not finite at any starting point."""


@dataclass(frozen=True)
class Settings:
    optimizer: Any = "newton"
    """'newton', 'optax', 'jaxopt', or an Optax gradient transformation."""
    max_iterations: int | None = None
    starts: int = 1
    """How many starting points to try even if the first succeeds."""
    seed: int = 0

    def __post_init__(self) -> None:
        if not hasattr(self.optimizer, "init") and self.optimizer not in list(_SEARCHES):
            raise InputError(f"Unknown optimiser '{self.optimizer}'. {suggest(self.optimizer, _SEARCHES)}")
        for name, least in (("max_iterations", 1), ("starts", 1), ("seed", 0)):
            if (value := getattr(self, name)) is not None:
                check_whole(name, value, least)

    def search(self, surface: Surface, x: Floats, report: Report) -> Ending | None:
        at = surface.evaluate(x)
        if not at.finite:
            return None
        named = isinstance(self.optimizer, str)
        method = _SEARCHES[self.optimizer] if named else partial(optax_search, self.optimizer)
        return method(surface, x, at, self.max_iterations or (200 if method is newton else 2000), report)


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
    settings: Settings | None = None,
    first: Floats | None = None,
    report: Report = lambda iteration, value: None,
) -> Optimum:
    """Start from `first` if given, then from the coordinates' centre, then from around it.

    Anything but a clean optimum is tried again, since a plateau far from the best values looks just like
    a boundary or a ridge. It is accepted once two searches agree.
    """
    settings = settings or Settings()
    surface = Surface(objective, coordinates)
    found: list[Optimum] = []
    for x in islice(_starting_points(coordinates, first, settings.seed), settings.starts + 20):
        if (ending := settings.search(surface, x, report)) is None:
            continue
        found.append(diagnose(surface, ending, names))
        best = _best(found)
        agreeing = sum(other.minimum < best.minimum + _SAME_MINIMUM for other in found)
        trusted = best.status == "converged" or (agreeing > 1 and best.status != "not_converged")
        if len(found) >= settings.starts + (0 if trusted else _RESTARTS):
            break
    if not found:
        raise NoFiniteStartError("The objective is not finite at any starting point. Give starting values.")

    best = _best(found)
    messages = best.messages
    if rivals := [o for o in found if o.status == "converged" and o.minimum > best.minimum + _SAME_MINIMUM]:
        gap = min(other.minimum for other in rivals) - best.minimum
        messages += (f"There is more than one optimum: the next best found is worse by {gap:.3g}. Try more starts.",)
    return replace(best, messages=messages, iterations=sum(other.iterations for other in found))


def _best(found: list[Optimum]) -> Optimum:
    """The lowest; among equals, the first that reached an optimum."""
    lowest = min(optimum.minimum for optimum in found)
    equals = [optimum for optimum in found if optimum.minimum < lowest + _SAME_MINIMUM / 10]
    return min(equals, key=lambda optimum: optimum.status == "not_converged")
