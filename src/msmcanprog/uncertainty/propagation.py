"""The Monte Carlo method for any function, and how many runs of what size it needs."""

import math
import time
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import FitWarning, InputError, listing, suggest, warn_caller
from msmcanprog.base.executor import Executor
from msmcanprog.base.files import FilePath
from msmcanprog.base.html import notebook_html
from msmcanprog.uncertainty.inputs import Inputs, as_inputs
from msmcanprog.uncertainty.runs import Recalibrate, Runs
from msmcanprog.uncertainty.spread import explained, spread_of


class Analysis:
    """What `propagate` returns."""

    def __init__(
        self, inputs: Inputs, table: pd.DataFrame, outcomes: Any, halves: Floats, warnings: tuple[str, ...]
    ) -> None:
        self.inputs: pd.DataFrame = table
        """A row per draw."""
        self.outputs = pd.DataFrame(halves.mean(axis=1), columns=outcomes)
        """A row per draw, as it came out. A failed one is missing."""
        self.failed = int((~np.isfinite(self.outputs)).any(axis=1).sum())
        self.warnings, self._uncertain = warnings, inputs._uncertain
        self._spread = spread_of(self.outputs.to_numpy(), halves[:, 0] - halves[:, 1] if halves.shape[1] > 1 else None)

    def summary(self) -> pd.DataFrame:
        """By `outcome`: the mean `estimate`, and the `parameter_se` and 95% interval without Monte Carlo error.

        `monte_carlo_se` is that error in one run. `se_of_mean` says how well the draws pin the estimate down.
        """
        own = self._spread
        columns = {"estimate": own.mean, "parameter_se": own.parameter_se, "lower": own.lower, "upper": own.upper}
        columns |= {
            "monte_carlo_se": own.noise,
            "se_of_mean": np.hypot(own.parameter_se, own.noise) / np.sqrt(own.n_known),
        }
        return pd.DataFrame({"outcome": list(self.outputs.columns)} | columns)

    def importance(self, outcome: Any = None) -> pd.DataFrame:
        """The `share` of the variance between runs that each `input` explains by itself. Correlated ones overlap."""
        outcome = self.outputs.columns[0] if outcome is None else outcome
        if outcome not in self.outputs:
            raise InputError(f"Unknown outcome '{outcome}'. {suggest(outcome, self.outputs.columns)}")
        return explained(self.inputs, self.outputs[outcome].to_numpy(), {name: [name] for name in self._uncertain})

    def __repr__(self) -> str:
        return f"<Analysis: {len(self.inputs):,} draws>\n{self.summary().to_string(index=False)}"

    def _repr_html_(self) -> str:
        return notebook_html(f"Uncertainty analysis: {len(self.inputs):,} draws", self.warnings, self.summary())


def propagate(
    function: Callable[..., Any],
    inputs: Any,
    *,
    draws: int = 1000,
    size: int | None = None,
    recalibrate: Recalibrate | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Analysis:
    """Run `function(values)` at each draw of the `inputs`.

    Args:
        function: From a dict of the inputs' values to a number, an array, a dict or a Series.
        inputs: An `Inputs`, or anything that one is made from.
        draws: How many sets of values to draw.
        size: For a simulator, which is then called as `function(values, size, seed)` and must give means or rates.
            Each run is made as two halves, whose difference shows the Monte Carlo error.
        recalibrate: From a draw's values to further ones, such as a baseline that keeps a known total. See `matching`.
        seed: The same seed gives the same result.
        checkpoint: A file in which to keep progress, and from which a killed run resumes.
        scheduler: The address of a Dask scheduler, or a client.
        workers: How many of this machine's cores to use; by default all. With 1, a function of yours runs in the
            calling thread, so it need not be safe in threads.
        progress: Report on standard error if the run takes more than a few seconds.

    Returns:
        An `Analysis`: its `summary()`, `importance()`, the `inputs` and `outputs` of each draw, and how many `failed`.
    """
    inputs, runs = as_inputs(inputs), Runs(function, size, seed, recalibrate)
    table, centre = inputs.sample(draws, seed), runs.at_centre(inputs.centre)
    kept = Checkpoint(checkpoint, getattr(function, "__qualname__", ""), table.to_numpy(), centre, size, seed)
    halves = runs.over(table, Executor(scheduler, workers, progress, kept))
    warnings, defined = (
        [*inputs._caveats, *getattr(recalibrate, "warnings", ())],
        np.isfinite(centre) | np.isfinite(halves).any(axis=(0, 1)),
    )
    if (failed := ~np.isfinite(halves[..., defined]).all(axis=(1, 2))).any():
        warnings.append(runs.failures(table, failed))
    result = Analysis(inputs, table, runs.outcomes, halves, tuple(warnings))
    if (swamped := result._spread.swamped).any():
        message = f"Monte Carlo error swamps the uncertainty of {listing(runs.outcomes[swamped], 6)}. Raise 'size'."
        result.warnings += (message,)
        warn_caller(message, FitWarning)
    return result


def plan(
    function: Callable[..., Any],
    inputs: Any,
    *,
    size: int,
    precision: float | None = None,
    seconds: float | None = None,
    draws: int = 50,
    recalibrate: Recalibrate | None = None,
    seed: int = 0,
    workers: int | None = None,
) -> pd.DataFrame:
    """For each `outcome`, the `draws` and `size` to use, from a pilot of so many draws of this size.

    Give a `precision`, or `seconds`, or both for the fewest draws that reach the precision in that time.

    Args:
        function: A simulator, called as `function(values, size, seed)`, that gives means or rates.
        inputs: An `Inputs`, or anything that one is made from.
        size: The people in each run of the pilot.
        precision: The standard error wanted for an outcome's mean.
        seconds: The time to hand, with as many `workers` as the pilot has.
        draws: The runs in the pilot.
        recalibrate: From a draw's values to further ones, such as a baseline that keeps a known total. See `matching`.
        seed: The same seed gives the same result.
        workers: How many of this machine's cores to use; by default all. With 1, a function of yours runs in the
            calling thread, so it need not be safe in threads.

    Returns:
        A row for each `outcome`: its `person_variance` and `parameter_variance`, the `draws` and `size` to use, the
        `precision` that they reach, and whether the goal is `feasible`.
    """
    require_a_goal(precision, seconds)
    inputs, runs = as_inputs(inputs), Runs(function, size, seed, recalibrate)
    runs.at_centre(inputs.centre)
    table, began = inputs.sample(draws, seed), time.perf_counter()
    halves = runs.over(table, Executor(workers=workers))
    people = None if seconds is None else seconds * draws * size / (time.perf_counter() - began)
    if (failed := ~np.isfinite(halves).all(axis=(1, 2))).any():
        runs.failures(table, failed)
    spread = spread_of(halves.mean(axis=1), halves[:, 0] - halves[:, 1])
    variances = zip(spread.noise**2 * size, spread.parameter_se**2, strict=True)
    rows = [design(within, between, precision, people, size) for within, between in variances]
    return pd.concat([pd.DataFrame({"outcome": list(runs.outcomes)}), pd.DataFrame(rows)], axis=1)


def require_a_goal(precision: float | None, seconds: float | None) -> None:
    wanted = [each for each in (precision, seconds) if each is not None]
    if not wanted or not all(isinstance(each, Real) and 0 < float(each) < np.inf for each in wanted):
        raise InputError("Give a 'precision' or a number of 'seconds', above 0.")


def design(within: float, between: float, precision: float | None, people: float | None, pilot: int) -> dict[str, Any]:
    """O'Hagan et al. (2007): the mean of n runs of m people has variance within / (m n) + between / n.

    With only one limit, m makes the two parts equal, which pins the parameters' variance down best for the work.
    """
    size = max(2, math.ceil(1 + within / between)) if between > 0 else pilot
    if people is None:
        assert precision is not None
        draws = math.ceil((between + within / size) / precision**2)
    elif precision is None or precision**2 <= (within + 2 * between) / people:
        draws = int(people / size)
    else:
        draws = max(2, math.ceil(between / (precision**2 - within / people)))
        size = max(2, int(people / draws))
    draws = max(draws, 2)
    reached = math.sqrt((within / size + between) / draws)
    found = {
        "person_variance": within,
        "parameter_variance": between,
        "draws": draws,
        "size": size,
        "precision": reached,
    }
    return found | {"feasible": precision is None or reached <= precision * 1.001}
