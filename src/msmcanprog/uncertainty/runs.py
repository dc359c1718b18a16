"""Running a user's function at many sets of values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import FitWarning, InputError, check_whole, counted, listing, warn_caller
from msmcanprog.base.executor import Executor
from msmcanprog.base.jobs import Fallible
from msmcanprog.tables.frames import as_pandas

Outcomes: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""What a user's function may give. A Series or a DataFrame counts as an array whose labels name the outcomes."""
Recalibrate: TypeAlias = Callable[[dict[str, float]], Mapping[str, float]]


def _as_series(result: Outcomes) -> pd.Series:
    result = as_pandas(result)
    if isinstance(result, pd.DataFrame):
        return result.stack().astype(float)
    if isinstance(result, Mapping | pd.Series):
        return pd.Series(result, dtype=float)
    return pd.Series(np.asarray(result, float).ravel(), None if np.ndim(result) else ["value"])


@dataclass
class Runs(Fallible[tuple[int, dict[str, float]]]):
    """A user's function as a job for the executor, which calls it with a run's number and values.

    A run gives (half, outcome) results. With `size`, it is two simulations of half as many people, whose difference
    shows the Monte Carlo error. Without, the function is called once, and that axis has one entry.
    """

    function: Callable[..., Outcomes]
    size: int | None
    seed: int
    recalibrate: Recalibrate | None
    outcomes: pd.Index = field(init=False)
    """The names of the outcomes, which `at_centre` finds."""

    def __post_init__(self) -> None:
        check_whole("seed", self.seed, 0)
        check_whole("size", self.size, 2, optional=True)
        if not callable(self.function):
            raise InputError("Give a function from a dict of values to outcomes. For a model, use simulate(draws=...).")

    def halves(self, number: int, values: dict[str, float]) -> list[pd.Series]:
        values = {**values, **self.recalibrate(dict(values))} if self.recalibrate else values
        if self.size is None:
            return [_as_series(self.function(dict(values)))]
        seeds = np.random.SeedSequence([self.seed, number]).generate_state(2).tolist()
        return [_as_series(self.function(dict(values), self.size // 2, seed)) for seed in seeds]

    def at_centre(self, values: dict[str, float]) -> Floats:
        """The outcomes at the inputs' centre. This run comes first, and an error in it is raised as it is."""
        found = self.halves(0, values)
        self.outcomes = found[0].index
        return np.mean(found, axis=0)

    def __call__(self, run: tuple[int, dict[str, float]]) -> Floats:
        return np.array([half.loc[self.outcomes] for half in self.halves(*run)])

    def blank(self) -> Floats:
        return np.full((1 if self.size is None else 2, len(self.outcomes)), np.nan)

    def over(self, table: pd.DataFrame, executor: Executor, same_seeds: bool = False) -> Floats:
        """(run, half, outcome) results for the rows of a table. With `same_seeds`, all have the seeds of the centre."""
        runs = [(0 if same_seeds else number, row) for number, row in enumerate(table.to_dict("records"), 1)]
        return executor.run(self, runs, "draws")

    def check(self, table: pd.DataFrame, halves: Floats, required: Flags | bool = True, refusal: str = "") -> list[str]:
        """Report the latest runs that lack any `required` outcome, as `failures` does, and give any warning."""
        failed = (~np.isfinite(halves) & required).any(axis=(1, 2))
        if not failed.any():
            return []
        # An error says more than a missing number, so a draw that raised one is named if there is any.
        named = min(self.errors, default=None)
        return [failures(table, failed, lambda draw: self.errors.get(draw, "a result was not finite"), named, refusal)]


def failures(
    table: pd.DataFrame, failed: Flags | np.bool, why: Callable[[int], str], named: int | None = None, refusal: str = ""
) -> str:
    """Warn of the failed draws, and give the warning. If under two draws are left, it is raised as an error instead.

    It counts them, and gives the reason and the most extreme values of the first, or of the `named` one.
    With a `refusal`, no draw can be spared, so any failure is an error that begins with that sentence.
    """
    first = int(np.argmax(failed)) if named is None else named
    varying = table.loc[:, table.nunique() > 1]
    unusual = ((varying.iloc[first] - varying.mean()) / varying.std()).abs().sort_values(ascending=False).index
    values = listing((f"{name} = {table[name].iloc[first]:.4g}" for name in unusual), most=4)
    message = (
        f"{counted(int(np.sum(failed)), 'draw')} of {len(table):,} failed ({listing(np.flatnonzero(failed), most=6)}). "
        f"Draw {first} has {values}, and {why(first).rstrip('.')}."
    )
    if np.sum(~failed) < 2:
        raise InputError(message)
    if refusal:
        raise InputError(f"{refusal} {message}")
    message += " The intervals rest on the others, and may be biased."
    warn_caller(message, FitWarning)
    return message
