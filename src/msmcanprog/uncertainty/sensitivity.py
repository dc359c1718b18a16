"""Which inputs matter."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, check_whole
from msmcanprog.base.executor import Executor
from msmcanprog.uncertainty.inputs import as_inputs
from msmcanprog.uncertainty.runs import Recalibrate, Runs


def tornado_table(
    names: list[str], extremes: pd.DataFrame, outcomes: list[Any], centre: Floats, found: Floats
) -> pd.DataFrame:
    """`extremes` and `found` have two rows for each name."""
    rows = [
        (
            outcome,
            name,
            *extremes[name][2 * index : 2 * index + 2],
            centre[column],
            *found[2 * index : 2 * index + 2, column],
        )
        for column, outcome in enumerate(outcomes)
        for index, name in enumerate(names)
    ]
    table = pd.DataFrame(rows, columns=["outcome", "input", "input_low", "input_high", "centre", "at_low", "at_high"])
    table["swing"] = (table["at_high"] - table["at_low"]).abs()
    return table.iloc[np.lexsort((-table["swing"], table.index // len(names)))].reset_index(drop=True)


def tornado(
    function: Callable[..., Any],
    inputs: Any,
    *,
    together: bool = True,
    size: int | None = None,
    recalibrate: Recalibrate | None = None,
    seed: int = 0,
    scheduler: Any = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Each `outcome` with one `input` at a time at the ends of its 95% interval, by falling `swing`.

    Args:
        function: From a dict of the inputs' values to a number, an array, a dict or a Series.
        inputs: An `Inputs`, or anything that one is made from.
        together: Correlated inputs move to where that one makes them likeliest. With False they stay put, which
            overstates the swing of inputs that trade off.
        size: For a simulator, which is then called as `function(values, size, seed)` and must give means or rates.
        recalibrate: From a draw's values to further ones, such as a baseline that keeps a known total. See `matching`.
        seed: A simulator gets the same seeds throughout, which come from this one.
        scheduler: The address of a Dask scheduler, or a client.
        workers: How many of this machine's cores to use; by default all. With 1, a function of yours runs in the
            calling thread, so it need not be safe in threads.

    Returns:
        A row for each `outcome` and `input`: the ends `input_low` and `input_high`, the outcome at the `centre`,
        `at_low` and `at_high`, and the `swing` between those two.
    """
    inputs, runs = as_inputs(inputs), Runs(function, size, seed, recalibrate)
    centre, (names, ends) = runs.at_centre(inputs.centre), zip(*inputs._extremes(together), strict=True)
    table = pd.concat(ends, ignore_index=True)
    found = runs.over(table, Executor(scheduler, workers), [0] * len(table)).mean(axis=1)
    if (failed := ~np.isfinite(found[:, np.isfinite(centre)]).all(axis=1)).any():
        runs.failures(table, failed)
    return tornado_table(list(names), table, list(runs.outcomes), centre, found)


def sobol(
    function: Callable[..., Any],
    inputs: Any,
    *,
    draws: int = 1024,
    size: int | None = None,
    recalibrate: Recalibrate | None = None,
    seed: int = 0,
    scheduler: Any = None,
    workers: int | None = None,
) -> pd.DataFrame:
    """Sobol's `first_order` and `total` shares of each outcome's variance.

    They need independent inputs, so correlated ones count as one `input`, as does a whole fit.

    Args:
        function: From a dict of the inputs' values to a number, an array, a dict or a Series.
        inputs: An `Inputs`, or anything that one is made from.
        draws: A power of 2. It takes so many runs for each independent input, and twice as many besides.
        size: For a simulator, which is then called as `function(values, size, seed)` and must give means or rates.
        recalibrate: From a draw's values to further ones, such as a baseline that keeps a known total. See `matching`.
        seed: For the draws. A simulator gets the same seeds throughout, which also come from this one.
        scheduler: The address of a Dask scheduler, or a client.
        workers: How many of this machine's cores to use; by default all. With 1, a function of yours runs in the
            calling thread, so it need not be safe in threads.

    Returns:
        A row for each `outcome` and `input`, with its `first_order` and `total` share.
    """
    from scipy.stats import qmc, sobol_indices

    check_whole("draws", draws, 2)
    if draws & (draws - 1):
        raise InputError(f"'draws' must be a power of 2, such as {1 << int(draws).bit_length()}.")
    inputs, runs = as_inputs(inputs), Runs(function, size, seed, recalibrate)
    runs.at_centre(inputs.centre)
    shares = qmc.Sobol(2 * inputs._dimension, seed=np.random.default_rng([seed])).random(draws)
    first, second = np.split(ndtri(shares.clip(1e-12, 1 - 1e-12)), 2, axis=1)
    owner = np.repeat(np.arange(len(inputs._blocks)), [block.dimension for block in inputs._blocks])
    labels = {index: " + ".join(own) for index, block in enumerate(inputs._blocks) if (own := inputs._varying(block))}
    table = inputs._at(np.vstack([first, second, *(np.where(owner == index, second, first) for index in labels)]))
    found = runs.over(table, Executor(scheduler, workers), [0] * len(table)).mean(axis=1)
    if (failed := ~np.isfinite(found).all(axis=1)).any():
        why = runs.failures(table, failed)
        raise InputError(f"Sobol's indices need every run. {why}")
    # SciPy fails on one outcome of one input, so the outcomes go in twice.
    a, b, *mixed = np.swapaxes(np.tile(found, 2).reshape(-1, draws, 2 * found.shape[1]), 1, 2)
    with np.errstate(invalid="ignore", divide="ignore"):
        indices = sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(mixed)}, n=draws)
    keys = pd.DataFrame(
        [(outcome, label) for outcome in runs.outcomes for label in labels.values()], columns=["outcome", "input"]
    )
    return keys.assign(
        first_order=np.ravel(indices.first_order)[: len(keys)], total=np.ravel(indices.total_order)[: len(keys)]
    )
