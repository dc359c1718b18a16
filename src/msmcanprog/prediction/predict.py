"""Predictions with intervals."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError, announced, check_whole, suggest
from msmcanprog.base.intervals import POSITIVE, UNBOUNDED, Bounds
from msmcanprog.fitting.result import with_uncertainty
from msmcanprog.fitting.uncertainty import intervals
from msmcanprog.model.model import Model, ModelSource
from msmcanprog.model.parameters import blocks
from msmcanprog.optimize.derivatives import from_jax
from msmcanprog.prediction.people import people_table, weights_of
from msmcanprog.prediction.quantities import Quantities, Quantity, States, as_times, state_mask

_USUAL_DRAWS = 1000


def predict(
    model: ModelSource, covariates: Any = None, *, average: bool = False, draws: int | None = None, seed: int = 0
) -> "Predictions":
    """Predictions from a fit, or from a model with values, for people who are not screened.

    Args:
        covariates: A dict of values or of lists, or a table with a row for each person.
        average: Give one result for all the rows together.
        draws: Take intervals from this many draws of the parameters, not from the delta method. A posterior or
            a bootstrap always gives its own draws: by default up to 1,000.
    """
    return Predictions(model, covariates, average, draws, seed)


class Predictions:
    """Each method gives a table with `estimate`, `se`, `lower` and `upper`. `row` labels the covariates.

    `start` is a state, and `since` the time at which people are in it. They default to the model's [entry].
    """

    def __init__(self, source: ModelSource, covariates: Any, average: bool, draws: int | None, seed: int) -> None:
        check_whole("seed", seed, 0)
        model, self._uncertainty = with_uncertainty(source)
        self._model, self._values = model, np.array(list(model.parameters.values()))
        self._of = Quantities(model, people_table(model, covariates))
        self._weights = weights_of(model, self._of.table) if average else None
        self._draws = None
        if draws is not None:
            check_whole("draws", draws, 2)
            if self._uncertainty is None:
                raise InputError("'draws' needs a fit: this model's values have no uncertainty.")
        if self._uncertainty is not None and (draws or self._uncertainty.draws is not None):
            self._draws = self._uncertainty.sample(self._values, draws or _USUAL_DRAWS, seed)
        self.warnings = announced(model.caveats)
        """What the fit behind the model warned of. Each table holds them too, in `attrs["warnings"]`."""

    def _intervals(self, keys: pd.DataFrame, function: Callable[[Any], Any], bounds: Bounds) -> pd.DataFrame:
        table = keys.assign(**intervals(function, self._values, self._uncertainty, bounds, self._draws))
        table.attrs["warnings"] = self.warnings
        return table

    def _function(self, quantity: Quantity) -> Callable[[Any], Any]:
        """To a flat vector, by row and then key."""
        of_row, size = quantity.profiles.of_row, len(quantity.profiles)
        present = np.arange(of_row.max() + 1)

        def function(values: Any) -> Any:
            top, bottom = quantity.parts(values)
            if self._weights is None:
                return (top / bottom).reshape(size, -1)[of_row].ravel()
            weights = np.bincount(of_row, self._weights)
            top, bottom = (np.tensordot(weights, each[present], 1) for each in np.broadcast_arrays(top, bottom))
            return (top / bottom).ravel()

        return function

    def _table(self, quantity: Quantity) -> pd.DataFrame:
        rows = self._of.table.cells.index if self._weights is None else ["average"]
        keys = pd.DataFrame({"row": rows}).merge(quantity.keys, how="cross")
        low, high = (np.tile(end, len(rows)) if np.ndim(end) else end for end in quantity.bounds)
        return self._intervals(keys, self._function(quantity), (low, high))

    def hazards(self, times: Any) -> pd.DataFrame:
        """The rate of each `transition` `to` each of its targets."""
        return self._table(self._of.hazards(as_times("times", times)))

    def sensitivity(self, times: Any) -> pd.DataFrame:
        """The chance of a positive test in each preclinical `state`."""
        return self._table(self._of.sensitivity(as_times("times", times)))

    def readings(self, times: Any) -> pd.DataFrame:
        """The chance of each `code` in each true `state`."""
        return self._table(self._of.readings(as_times("times", times)))

    def probabilities(self, times: Any, *, start: str | None = None, since: float | None = None) -> pd.DataFrame:
        """The chance of being in each `state` at each `time`."""
        return self._table(self._of.probabilities(as_times("times", times), start, since))

    def prevalence(
        self, times: Any, *, among: States | None = None, start: str | None = None, since: float | None = None
    ) -> pd.DataFrame:
        """Each state's share of the people in the states `among`: by default, of those alive and undiagnosed."""
        chosen = self._of.roles.undiagnosed if among is None else state_mask(self._model, among)
        return self._table(self._of.probabilities(as_times("times", times), start, since, chosen))

    def time_in_state(self, until: Any, *, start: str | None = None, since: float | None = None) -> pd.DataFrame:
        """The mean time spent in each `state` up to `until`. If that is infinite, final states are left out."""
        return self._table(self._of.totals(1, until, start, since))

    def entries(self, until: Any, *, start: str | None = None, since: float | None = None) -> pd.DataFrame:
        """The mean number of entries into each `state` up to `until`, which may be infinite."""
        return self._table(self._of.totals(2, until, start, since))

    def life_expectancy(self, *, start: str | None = None, since: float | None = None) -> pd.DataFrame:
        """The mean time from `since` to death."""
        return self._table(self._of.life_expectancy(start, since))

    def first_passage(
        self, to: States, times: Any = np.inf, *, start: str | None = None, since: float | None = None
    ) -> pd.DataFrame:
        """The chance of having reached any of the states `to` by each `time`; by default, ever."""
        return self._table(self._of.first_passage(to, times, start, since))

    def passage_time(self, to: States, *, start: str | None = None, since: float | None = None) -> pd.DataFrame:
        """The mean time until first reaching any of the states `to`, among those who ever do."""
        return self._table(self._of.passage_time(state_mask(self._model, to), start, since))

    def length_of_stay(self, state: str, *, since: float | None = None) -> pd.DataFrame:
        """The mean time until leaving `state` by any way, death included."""
        return self._table(self._of.passage_time(~state_mask(self._model, state), state, since, certain=True))

    def sojourn_time(self, times: Any, *, deaths: bool = False) -> pd.DataFrame:
        """The mean time from an onset at each `time` to symptoms, were nobody to die first.

        With `deaths`, it is the mean among those who get symptoms in life, which is shorter. As a target,
        `sojourn_time` means this only with the group 'from_onset'. Otherwise, there and in `simulate`, it is the mean
        among the people diagnosed by symptoms, by their age at diagnosis.
        """
        return self._table(self._of.sojourn_time(as_times("times", times), deaths, self._weights is not None))

    def onset_age(self, *, start: str | None = None, since: float | None = None) -> pd.DataFrame:
        """The mean age at first entering a preclinical state, among those who do so after the start."""
        return self._table(self._of.onset_age(start, since))

    def overdiagnosis(self, times: Any, *, since: float | None = None) -> pd.DataFrame:
        """Of the cancers that a first screen at each `time` finds, the share that would never give symptoms."""
        return self._table(self._of.overdiagnosis(as_times("times", times), since))

    def ratios(self) -> pd.DataFrame:
        """The hazard ratio or odds ratio for one unit of each covariate's `term`, and that of screen detection."""
        names = list(self._model.parameters)
        found = [
            (names.index(name), block.prefix, term, "hazard ratio" if block.kind == "hazard" else "odds ratio")
            for block in blocks(self._model.spec)
            for name in names
            if _owner(self._model, name) == block.prefix
            and (term := name.removeprefix(f"{block.prefix}.")) not in block.terms
        ]
        found += [
            (names.index(block.intercept), block.prefix, "cancer death", "hazard ratio")
            for block in blocks(self._model.spec)
            if block.is_ratio and block.intercept in names
        ]
        positions = np.array([position for position, *_ in found], int)
        keys = pd.DataFrame([rest for _, *rest in found], columns=["name", "term", "kind"])
        return self._intervals(keys, lambda values: np.exp(values[positions]), POSITIVE)

    def hazard_ratios(self, against: Mapping[str, Any], times: Any) -> pd.DataFrame:
        """Each row's hazards over those of the same row with the values `against`. It suits any formula."""
        changes, table = people_table(self._model, against).cells, self._of.table
        if len(changes) > 1:
            raise InputError("'against' must give each covariate one value.")
        cells = table.cells.assign(**{table.column(name, "to compare").name: changes[name][0] for name in changes})
        times = as_times("times", times)
        ours, theirs = self._of.hazards(times), Quantities(self._model, type(table)(cells, "'against'")).hazards(times)
        top, bottom = self._function(ours), self._function(theirs)
        rows = table.cells.index if self._weights is None else ["average"]
        keys = pd.DataFrame({"row": rows}).merge(ours.keys, how="cross")
        return self._intervals(keys, lambda values: top(values) / bottom(values), POSITIVE)

    def derive(self, function: Callable[[dict[str, Any]], Any], *, bounds: Bounds = UNBOUNDED) -> pd.DataFrame:
        """Any JAX function from a dict of parameter values to a number, an array, or a dict of those.

        Intervals from the delta method stay within `bounds`, such as `(0, 1)` or `(0, inf)`.
        """
        wrapped = of_vector(function, list(self._model.parameters))
        with jax.enable_x64(True):
            shapes = jax.tree.leaves_with_path(jax.eval_shape(wrapped, self._values))
        labels = [
            ".".join([*(str(getattr(key, "key", getattr(key, "idx", key))) for key in path), *map(str, index)])
            for path, shape in shapes
            for index in np.ndindex(shape.shape)
        ]
        flat = from_jax(
            lambda values: jnp.concatenate([jnp.ravel(each).astype(float) for each in jax.tree.leaves(wrapped(values))])
        )
        table = self._intervals(pd.DataFrame({"quantity": [label or "value" for label in labels]}), flat, bounds)
        if len(outside := table[(table["estimate"] < bounds[0]) | (table["estimate"] > bounds[1])]):
            raise InputError(
                f"The function gives {outside['estimate'].iloc[0]:.4g}, outside the bounds {bounds}. Mend one."
            )
        return table


def of_vector(function: Callable[[dict[str, Any]], Any], names: list[str]) -> Callable[[Any], Any]:
    def wrapped(values: Any) -> Any:
        try:
            return function(dict(zip(names, values, strict=True)))
        except KeyError as error:
            raise InputError(f"Unknown parameter {error}. {suggest(error.args[0], names)}") from error

    return wrapped


def _owner(model: Model, name: str) -> str:
    """The longest prefix, since a branch's names begin with its hazard's."""
    return max((block.prefix for block in blocks(model.spec) if name.startswith(f"{block.prefix}.")), key=len)
