"""The values of the parameters at which a search compares its candidates."""

from contextlib import suppress

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError
from msmcanprog.model.model import ModelSource
from msmcanprog.searching.group_sums import Setting
from msmcanprog.simulation.scenario.study import Study


def typical_rows(table: pd.DataFrame, most: int) -> list[int]:
    """At most so many rows, picked one by one so that their means and spreads stay close to those of all the rows."""
    if len(table) <= most:
        return list(range(len(table)))
    values = table.loc[:, table.std() > 0].to_numpy(float)
    # An intercept and its slope move almost as one, and what matters is the little by which they do not.
    scores = (
        np.linalg.svd((values - values.mean(axis=0)) / values.std(axis=0), full_matrices=False)[0] * len(table) ** 0.5
    )
    features = np.hstack([scores, (scores**2 - 1) / 3])
    rows: list[int] = []
    for _ in range(most):
        misses = ((features[rows].sum(axis=0) + features) ** 2).sum(axis=1)
        misses[rows] = np.inf
        rows.append(int(misses.argmin()))
    return sorted(rows)


class Settings:
    """The central values, and any draws. The draws are those that `simulate` makes with the same seed."""

    def __init__(self, source: ModelSource, study: Study, count: int, seed: int) -> None:
        # The third number of a stream keeps these people apart from those on whom the winner is checked.
        self.centre = Setting(None, {}, (seed, 0, 1))
        self.draws: list[Setting] = []
        self.table = pd.DataFrame()
        """The inputs of each of the `draws`. An impossible draw is left out, and the final simulation counts it."""
        self.extremes: list[dict[str, float]] = []
        if not count:
            return
        # These take a while to import, and a search without draws needs none of them.
        from msmcanprog.simulation.draws.job import DrawJob, inputs_of, table_of_draws

        inputs = inputs_of(source, study)
        table = table_of_draws(source, inputs, count, seed)
        job, rows = DrawJob(study, inputs, table, seed, must_be_exact=False), []
        self.centre, self.extremes = self.centre._replace(parameters=job.parameters(inputs.centre)), job.extremes
        for row, values in enumerate(table.to_dict("records")):
            with suppress(InputError):
                own = {key: values[key] for key in study.inputs}
                if own:
                    study.with_inputs(own)
                self.draws.append(Setting(job.parameters(values), own, (seed, row + 1, 1)))
                rows.append(row)
        if not rows:
            raise InputError("Every draw has an impossible value. Check the distributions in the scenario.")
        self.table = table.iloc[rows].reset_index(drop=True)

    def typical(self, most: int) -> list[Setting]:
        """A few draws that stand for all, or the central values if there are none."""
        return [self.draws[row] for row in typical_rows(self.table, most)] or [self.centre]
