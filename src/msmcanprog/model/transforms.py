"""The calls in a formula that learn from data: `center`, `scale`, `poly`, `bs` and `cr`.

formulaic computes their columns from a state, such as a centre or knots, which a fit saves. It knows nothing of
weights, so the parts of a state that depend on them are worked out here.
"""

import inspect
from collections.abc import Callable, Mapping

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.files import plain

State = dict[str, object]

# Beyond this a float cannot count one more person.
_LARGEST_COUNT = 2.0**53


def as_counts(weights: Floats) -> Floats:
    """How many people each row stands for. The weights must be above 0.

    Whole weights are counts already. Others say only how rows compare, so they are brought to a mean of 1. Their
    unit then cannot matter, and equal weights are the same as none.
    """
    if (weights % 1 == 0).all() and weights.max() < _LARGEST_COUNT and weights.sum() < _LARGEST_COUNT:
        return weights
    relative = weights / weights.max()
    return relative / relative.mean()


def learn(name: str, arguments: list[object], options: dict[str, object], counts: Floats) -> State:
    """The state that this call would learn if each row were there `counts` times, in JSON's types."""
    data, *others = arguments
    if isinstance(data, dict):
        # The argument is itself a spline, each of whose columns has its own state.
        states = {str(key): learn(name, [column, *others], options, counts) for key, column in data.items()}
        return {key: state for key, state in states.items() if state}
    function = _function(name)
    state: State = {}
    function(*arguments, **options, _state=state)
    if state and (counts != 1).any():
        given = inspect.signature(function).bind(*arguments, **options)
        given.apply_defaults()
        state |= _WEIGHTED[name](np.asarray(data, float), counts, given.arguments, state)
    return plain(state)


def apply(name: str, arguments: list[object], options: dict[str, object], saved: object) -> object:
    """The call's columns, from a saved state alone."""
    state = _restored(saved)
    values = _function(name)(*arguments, **options, _state=state)
    # formulaic fills any gap in a state from the rows at hand, which would give the parameters another meaning.
    if plain(state) != plain(saved):
        raise InputError(f"the model's encodings lack some of what {name}() learnt from the data. Fit again")
    return values


def _function(name: str) -> Callable[..., object]:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]


def _restored(state: object) -> object:
    """From JSON's types: `poly` keeps its state by degree, and the splines keep arrays."""
    if isinstance(state, dict):
        return {int(key) if str(key).isdigit() else key: _restored(value) for key, value in state.items()}
    return np.array(state) if isinstance(state, list) else state


def _center(x: Floats, counts: Floats, given: Mapping[str, object], state: State) -> State:
    return {"center": np.average(x, axis=0, weights=counts)}


def _scale(x: Floats, counts: Floats, given: Mapping[str, object], state: State) -> State:
    """`center` and `scale` are each learnt only if given as True. They may also be False, or a number."""
    learnt = _center(x, counts, given, state) if given["center"] is True else {}
    if given["scale"] is True:
        centre = (state | learnt)["center"]
        deviations = x if centre is None else x - np.asarray(centre, float)
        learnt["scale"] = np.sqrt(counts @ deviations**2 / (counts.sum() - np.asarray(given["ddof"], float)))
    return learnt


def _poly(x: Floats, counts: Floats, given: Mapping[str, object], state: State) -> State:
    """Stieltjes's recurrence for the polynomials that are orthogonal under these weights."""
    known = ~np.isnan(x)
    x, counts = x[known], counts[known]
    degree = int(np.asarray(given["degree"]))
    centres: list[float] = []
    squares = [counts.sum()]
    before, current, ratio = np.zeros_like(x), np.ones_like(x), 0.0
    for _ in range(degree):
        centres.append(counts @ (x * current**2) / squares[-1])
        before, current = current, (x - centres[-1]) * current - ratio * before
        squares.append(counts @ current**2)
        ratio = squares[-1] / squares[-2]
    return {"alpha": dict(enumerate(centres)), "norms2": dict(enumerate(squares))}


def _bs(x: Floats, counts: Floats, given: Mapping[str, object], state: State) -> State:
    """With `df`, the inner knots are evenly spaced quantiles. Each bound is there `degree + 1` times."""
    knots, repeats = np.array(state["knots"], float), int(np.asarray(given["degree"])) + 1
    inner = len(knots) - 2 * repeats
    if not given["df"] or inner == 0:
        return {}
    counted = ~np.isnan(x)
    if given["extrapolation"] != "extend":
        counted &= (x >= knots[0]) & (x <= knots[-1])
    knots[repeats:-repeats] = _quantiles(x[counted], as_counts(counts[counted]), np.linspace(0, 1, inner + 2)[1:-1])
    return {"knots": knots}


def _cr(x: Floats, counts: Floats, given: Mapping[str, object], state: State) -> State:
    """The knots are quantiles of the distinct values, which copies do not move. Only the centring has weights."""
    if not isinstance(given["constraints"], str):
        return {}
    # formulaic takes the means before it sets any row to zero.
    extrapolation = "extend" if given["extrapolation"] == "zero" else given["extrapolation"]
    columns = _function("cr")(x, extrapolation=extrapolation, _state=state | {"constraints": None})
    assert isinstance(columns, dict)
    return {"constraints": [[np.average(column, weights=counts) for column in columns.values()]]}


def _quantiles(x: Floats, counts: Floats, shares: Floats) -> list[float]:
    """What `np.quantile` gives for `np.repeat(x, counts)`, without making the copies.

    Lay the rows along a line in order, each as long as its count. NumPy's interpolation between two neighbours is
    then the mean over a stretch of length 1, and that has a meaning for fractional counts too.
    """
    order = np.argsort(x, kind="stable")
    x, ends = x[order], np.cumsum(counts[order])
    quantiles = []
    for start in shares * (ends[-1] - 1):
        overlap = np.diff(np.clip(ends - start, 0, 1), prepend=0)
        inside = x[overlap > 0]
        # Measuring from the first value in the stretch puts a knot among tied values exactly on them.
        quantiles.append(float(inside[0] + overlap[overlap > 0] @ (inside - inside[0])))
    return quantiles


_WEIGHTED = {"bs": _bs, "center": _center, "cr": _cr, "poly": _poly, "scale": _scale}
