"""Reads what a user asks to profile as one function of the parameters, on a scale without bounds."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import expit, logit

from msmcanprog.base.arrays import Floats, Scalar, in_numpy
from msmcanprog.base.errors import InputError, listing, require_one_of, suggest
from msmcanprog.base.intervals import POSITIVE, SHARE, UNBOUNDED, Bounds, inverse
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import competitors
from msmcanprog.optimize.compiling import quick_jit
from msmcanprog.optimize.derivatives import from_jax, value_and_slopes
from msmcanprog.optimize.objective import ValueAndGradient
from msmcanprog.outcomes.definitions import PREDICTED, simulated_row
from msmcanprog.panel.panel import Panel
from msmcanprog.prediction.people import people_table
from msmcanprog.prediction.predict import of_vector
from msmcanprog.prediction.quantities import Quantities, as_times
from msmcanprog.simulation import measures
from msmcanprog.simulation.exact.outcomes import ExactStudy
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study
from msmcanprog.tables.read import TableSource

NAMED = ("sojourn_time", "sensitivity", "overdiagnosis")
What = str | Callable[[dict[str, Array]], Scalar]
Person = Mapping[str, object] | TableSource | None


class Profiled(NamedTuple):
    """What is profiled, on a scale without bounds."""

    name: str
    at: ValueAndGradient
    """Gives its value and gradient on that scale, from all the parameters."""
    back: Callable[[float | Floats], Floats]
    """Takes values back to the scale on which they are reported."""
    caveats: tuple[str, ...] = ()


def _linked(name: str, at: Callable[[Floats], tuple[Floats, Floats]], bounds: Bounds) -> Profiled:
    """On the log or logit scale if it has `bounds`. `at` gives its value and gradient on its own scale."""

    def on_scale(theta: Floats) -> tuple[float, Floats]:
        values, slopes = map(np.ravel, at(theta))
        if len(values) != 1:
            raise InputError(f"'{name}' gives {len(values)} numbers. A profile needs one: give a function for it.")
        value = values[0]
        if bounds == POSITIVE:
            return np.log(value), slopes / value
        return (logit(value), slopes / (value * (1 - value))) if bounds == SHARE else (value, slopes)

    return Profiled(name, on_scale, np.exp if bounds == POSITIVE else expit if bounds == SHARE else np.asarray)


def _predicted(model: Model, what: str, times: Floats, covariates: Person, state: str | None) -> Profiled:
    of, name, column = Quantities(model, people_table(model, covariates)), f"{what} at {times[0]:g}", 0
    if what == "sojourn_time":
        quantity = of.sojourn_time(times, deaths=False)
    else:
        quantity = of.sensitivity(times) if what == "sensitivity" else of.overdiagnosis(times, since=None)
    ratio = partial(value_and_slopes, lambda theta: np.divide(*quantity.parts(theta)))
    if what != "sensitivity":
        return _linked(name, ratio, PREDICTED[what].bounds)
    states = quantity.keys["state"].unique().tolist()
    if state is not None:
        require_one_of(state, states, "No sensitivity in the state")
        name, column = f"{name} in {state}", states.index(state)
    elif not all(np.allclose(each, each[:, :1]) for each in _tied(model, ratio)):
        raise InputError(f"The sensitivity differs between {listing(states)}. Choose one, with state='{states[0]}'.")
    return _linked(name, partial(value_and_slopes, lambda theta: np.divide(*quantity.parts(theta))[:, column]), SHARE)


def _tied(model: Model, function: Callable[[Floats], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """A function's value, and its derivative along a move that keeps equal parameters equal."""
    values = np.array(list(model.parameters.values()))
    value, slopes = function(values)
    return value, slopes @ np.cos(1000 * values)


def of_the_model(panel: Panel, what: What, time: float | None, covariates: Person, state: str | None) -> Profiled:
    """Read `what` as a function, a named quantity, a parameter, or the rate or probability of an intercept."""
    design = panel.design
    if state is not None and what != "sensitivity":
        raise InputError("'state' chooses among sensitivities. Leave it out.")
    if callable(what):
        function = from_jax(of_vector(what, design.names))
        return _linked(getattr(what, "__name__", "function"), partial(value_and_slopes, function), UNBOUNDED)
    if not isinstance(what, str):
        raise InputError(f"Profile one thing at a time: a name or a function, not {what!r}.")
    if what in NAMED:
        times = as_times("at", np.median(panel.rows.time) if time is None else time)
        return _predicted(design.model, what, times, covariates, state)

    aliases = {block.alias: block for block in design.blocks.values() if len(competitors(design.model.spec, block)) < 2}
    name = aliases[what].intercept if what in aliases else what
    if name not in design.names:
        choices = suggest(what, [*design.names, *aliases, *NAMED])
        raise InputError(f"Cannot profile '{what}'. {choices} An outcome of a strategy needs its scenario.")
    index = design.names.index(name)
    slopes = np.eye(len(design.names))[index]
    found = _linked(what, lambda theta: (theta[index], slopes), POSITIVE if design.positive[index] else UNBOUNDED)
    return found._replace(back=np.exp if aliases[what].kind == "hazard" else expit) if what in aliases else found


def of_a_strategy(model: Model, what: What, scenario: ScenarioSource, strategy: str | None) -> Profiled:
    """An exact outcome of a strategy, which may be left out if only one screens anyone."""
    study = Study(model, scenario)
    strategies = study.scenario.strategies
    if strategy is None:
        candidates = [name for name, each in strategies.items() if each.screens_anyone] or list(strategies)
        if len(candidates) > 1:
            raise InputError(f"The scenario has the strategies {listing(candidates)}. Choose one, with strategy=.")
        strategy = candidates[0]
    require_one_of(strategy, strategies, "Unknown strategy")
    if callable(what):
        raise InputError("With a scenario, name one of its outcomes, such as 'life_years_gained'.")
    require_one_of(what, measures.available(study, strategies[strategy], exact=True), f"'{strategy}' has no outcome")
    exact, row, name = ExactStudy(study), simulated_row(what), f"{what} under {strategy}"

    def outcome(theta: Array) -> Array:
        value = measures.overall(exact.sums(dict(zip(model.parameters, theta, strict=True)))[strategy], [what])[what]
        return 1 / value if row.inverted else value

    compiled = quick_jit(lambda _, theta: jax.value_and_grad(outcome)(theta))
    found = _linked(name, partial(in_numpy, compiled, None), UNBOUNDED if row.inverted else row.bounds)
    on_deaths = study.lead_time_caveats([strategy]).values() if measures.depends_on_deaths(what, study.scenario) else ()
    caveats = tuple(each for each in (*study.warnings, *on_deaths) if each not in model.caveats)
    return found._replace(back=inverse if row.inverted else found.back, caveats=caveats)
