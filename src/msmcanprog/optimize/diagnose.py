"""Judges the point at which a search stopped: its status, its covariance, and caveats that name the parameters.

Distances are in the scaled `Coordinates`, where one unit is a substantial change. An axis of the Hessian is flat if
the objective hardly curves along it, and otherwise firm.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import listing
from msmcanprog.base.graph import components
from msmcanprog.optimize.newton import decrement, flat_below, lowest_within
from msmcanprog.optimize.objective import Ending, Surface

Status = Literal["converged", "boundary", "not_identified", "not_converged"]

_CLOSE_ENOUGH = 1e-5
"""The squared distance from the optimum, in standard errors, that any optimiser must get within."""
_SLIGHT_LOADING = 0.1
_WEAK_STANDARD_ERROR = 10.0


class Rival(NamedTuple):
    """Another optimum."""

    values: Floats
    minimum: float


@dataclass(frozen=True)
class Optimum:
    """Where a search ended, on the parameters' own scales, and how far that can be trusted."""

    values: Floats
    minimum: float
    status: Status
    covariance: Floats
    """(parameter, parameter): the inverse Hessian over the firm directions. It is valid where `usable`."""
    usable: Flags
    flat: Floats
    """(parameter, direction): the ways in which the values can move with no effect on the objective."""
    notes: dict[str, str]
    """A word or two for each parameter that has a caveat."""
    messages: tuple[str, ...]
    iterations: int
    rivals: tuple[Rival, ...] = ()
    """The other optima that were found, the best first."""

    @property
    def converged(self) -> bool:
        return self.status in ("converged", "boundary")


def diagnose(surface: Surface, ending: Ending, names: Sequence[str]) -> Optimum:
    """Tell a clean optimum from a boundary, a ridge, or a search that stopped early."""
    labels = np.array(names)
    intact = bool(np.isfinite(ending.hessian).all())
    curvatures, axes = np.linalg.eigh(ending.hessian if intact else np.zeros_like(ending.hessian))
    threshold = flat_below(curvatures)
    firm = curvatures > threshold
    loadings = surface.coordinates.loadings @ axes
    variances = np.sum(loadings[:, firm] ** 2 / curvatures[firm], axis=1)
    # A standard error is kept if the flat directions would add under 1% to its variance at the threshold.
    usable = np.sum(loadings[:, ~firm] ** 2, axis=1) / threshold < variances / 100
    moves = surface.coordinates.jacobian(ending.x) @ axes

    status: Status = "converged"
    notes: dict[str, str] = {}
    messages = []
    settled = intact and curvatures[0] > -threshold
    if not (settled and decrement(ending.at.gradient, ending.hessian) < _CLOSE_ENOUGH):
        status = "not_converged"
        remaining = np.abs(loadings @ (ending.at.gradient @ axes / np.maximum(np.abs(curvatures), threshold)))
        moving = labels[(remaining >= 0.3 * remaining.max()) | ~usable].tolist()
        notes = dict.fromkeys(moving, "still moving")
        messages.append(
            f"The search did not reach an optimum, because {ending.stopped_by}. Still moving: {listing(moving)}. "
            "Do not report these estimates. Allow more iterations, or simplify the model around those parameters."
        )
    else:
        for group in _linked(loadings[:, ~firm], ~usable):
            directions = axes[:, ~firm] @ _row_space(loadings[group][:, ~firm])
            drift = _drift(surface, ending, directions, axes[:, firm])
            if drift is None:
                status = "not_identified"
                notes |= dict.fromkeys(labels[group].tolist(), "not identified")
                messages.append(_not_identified(labels[group].tolist(), directions.shape[1]))
            else:
                # A search that stops short of the limit leaves others slightly tied to it. They keep their errors.
                slight = np.linalg.norm(loadings[group][:, ~firm], axis=1) < _SLIGHT_LOADING
                if not slight.all():
                    usable[group], group = slight, np.array(group)[~slight].tolist()
                status = "boundary" if status == "converged" else status
                notes |= dict.fromkeys(labels[group].tolist(), "boundary")
                heading = loadings[group] @ (drift @ axes)
                messages.append(_boundary(labels[group].tolist(), heading, surface.coordinates.positive[group]))
        if weak := labels[usable & (variances > _WEAK_STANDARD_ERROR**2)].tolist():
            notes |= dict.fromkeys(weak, "weakly identified")
            messages.append(
                f"The data say very little about {listing(weak)}, so the intervals are rough. "
                "Consider fixing or removing one."
            )
    return Optimum(
        values=surface.coordinates.values(ending.x),
        minimum=ending.at.value,
        status=status,
        covariance=moves[:, firm] / curvatures[firm] @ moves[:, firm].T,
        usable=usable,
        flat=moves[:, ~firm],
        notes=notes,
        messages=tuple(messages),
        iterations=ending.iterations,
    )


def _linked(loadings: Floats, involved: Flags) -> list[list[int]]:
    """The involved parameters, in groups that move together along the flat directions."""
    unit = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    together = (np.abs(unit @ unit.T) > 0.05) & np.outer(involved, involved)
    return [list(group) for group in components(together) if involved[group[0]]]


def _row_space(matrix: Floats) -> Floats:
    """An orthonormal basis of the rows, as columns. SciPy's `orth` does this, but is slow to import."""
    _, strengths, directions = np.linalg.svd(matrix, full_matrices=False)
    return directions[strengths > 0.01 * strengths[0]].T


def _drift(surface: Surface, ending: Ending, directions: Floats, firm_axes: Floats) -> Floats | None:
    """How far the search travelled along these flat directions, if it was heading for a boundary; else None.

    On the way to a boundary, going on costs nothing, and going back has a cost that the other parameters cannot make
    up. At the far end of a curved ridge, they can make it up.
    """
    travel = directions @ (ending.x @ directions)

    def cost(part: float) -> float:
        return float(np.nan_to_num(surface.evaluate(ending.x + part * travel).value - ending.at.value, nan=np.inf))

    if cost(0.25) > 1e-4 or (back := cost(-1.0)) < 1e-3:
        return None
    # Bisect for a point on the way back whose cost is moderate, so that the Hessian still holds there.
    near, far = 0.0, -1.0
    while back > 1 and near - far > 1e-3:
        middle = (near + far) / 2
        if (there := cost(middle)) < 0.05:
            near = middle
        else:
            far, back = middle, there
    lowest = lowest_within(surface, ending.x + far * travel, firm_axes, firm_axes.T @ ending.hessian @ firm_axes)
    return travel if lowest - ending.at.value > 1e-4 * min(back, 1.0) else None


def _not_identified(names: list[str], surplus: int) -> str:
    """The caveat for parameters that share `surplus` flat directions."""
    if surplus >= len(names):
        return f"The data say nothing about {listing(names)}. Fix or remove each; the values shown are arbitrary."
    return (
        f"The data cannot separate {listing(names)}: other combinations of them fit as well as the one shown. "
        f"Fix or remove {surplus} of them."
    )


def _boundary(names: list[str], heading: Floats, positive: Flags) -> str:
    """The caveat for parameters that run off together. `heading` is how far each has moved, with its sign."""
    limits = np.where(heading > 0, "+infinity", np.where(positive, "0", "-infinity"))
    leading = np.abs(heading) > 0.2 * np.abs(heading).max()
    runaways = [f"{name} to {limit}" for name, limit, leads in zip(names, limits, leading, strict=True) if leads]
    followers = np.array(names)[~leading].tolist()
    also = f" That leaves {listing(followers)} undetermined." if followers else ""
    return (
        f"Heading to a boundary: {listing(runaways)}.{also} The values shown are only where the search stopped, "
        "and the other standard errors hold the boundary as known. Intervals from draws do not."
    )
