"""Running a user's function at many sets of values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import FitWarning, InputError, check_whole, counted, listing, warn_caller
from msmcanprog.base.executor import Executor
from msmcanprog.base.jobs import Fallible

Recalibrate = Callable[[dict[str, float]], Mapping[str, float]]


def _as_series(result: Any) -> pd.Series:
    if isinstance(result, pd.DataFrame):
        return result.stack().astype(float)
    if isinstance(result, Mapping | pd.Series):
        return pd.Series(result, dtype=float)
    return pd.Series(np.asarray(result, float).ravel(), None if np.ndim(result) else ["value"])


@dataclass
class Runs(Fallible[tuple[int, dict[str, float]]]):
    """As a job: from a run's number and values, to (half, outcome) results. With `size`, there are two halves."""

    function: Callable[..., Any]
    size: int | None
    seed: int
    recalibrate: Recalibrate | None
    outcomes: Any = None

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0)
        check_whole("size", 2 if self.size is None else self.size, 2)
        if not callable(self.function):
            raise InputError("Give a function from a dict of values to outcomes. For a model, use simulate(draws=...).")

    def halves(self, number: int, values: dict[str, float]) -> list[pd.Series]:
        values = {**values, **self.recalibrate(dict(values))} if self.recalibrate else values
        if self.size is None:
            return [_as_series(self.function(dict(values)))]
        seeds = np.random.SeedSequence([self.seed, number]).generate_state(2).tolist()
        return [_as_series(self.function(dict(values), self.size // 2, seed)) for seed in seeds]

    def at_centre(self, values: dict[str, float]) -> Floats:
        """An error here is the function's own, and is raised as it is. It also shows what the outcomes are."""
        found = self.halves(0, values)
        self.outcomes = found[0].index
        return np.mean(found, axis=0)

    def __call__(self, run: tuple[int, dict[str, float]]) -> Floats:
        return np.array([half.loc[self.outcomes] for half in self.halves(*run)])

    def blank(self) -> Floats:
        return np.full((1 + (self.size is not None), len(self.outcomes)), np.nan)

    def over(self, table: pd.DataFrame, executor: Executor, numbers: Any = None) -> Floats:
        numbers = range(1, len(table) + 1) if numbers is None else numbers
        return executor.run(self, zip(numbers, table.to_dict("records"), strict=True), "draws")

    def failures(self, table: pd.DataFrame, failed: Flags | np.bool) -> str:
        """The warning for the latest runs. An error says more than a missing number, so it names a draw with one."""
        return failures(
            table,
            failed,
            lambda draw: self.errors.get(draw, "a result was not finite"),
            min(self.errors, default=None),
        )


def failures(table: pd.DataFrame, failed: Flags | np.bool, why: Callable[[int], str], named: int | None = None) -> str:
    """A warning that counts the failed draws, and gives the reason and most extreme values of the first, or `named`."""
    first, varying = int(np.argmax(failed)) if named is None else named, table.loc[:, table.nunique() > 1]
    unusual = ((varying.iloc[first] - varying.mean()) / varying.std()).abs().sort_values(ascending=False).index
    values = listing((f"{name} = {table[name].iloc[first]:.4g}" for name in unusual), most=4)
    message = (
        f"{counted(int(np.sum(failed)), 'draw')} of {len(table):,} failed ({listing(np.flatnonzero(failed), most=6)}). "
        f"Draw {first} has {values}, and {why(first).rstrip('.')}."
    )
    if np.sum(~failed) < 2:
        raise InputError(message)
    message += " The intervals rest on the others, and may be biased."
    warn_caller(message, FitWarning)
    return message
