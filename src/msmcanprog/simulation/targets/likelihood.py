"""The likelihood of a table of targets: normal for a value with an error, and exact for a count.

A normal likelihood whose variance comes from the observed count gives most weight to the cells that are low by chance,
and so underestimates a rate by about one event in each cell.

Counts are turned into cells that share no event. A binomial count makes two, those with the event and the rest. Counts
that share a total make one multinomial table. Given their totals, all such cells have the Poisson likelihood.
"""

import numpy as np
import pandas as pd
from scipy.special import betaincinv, gammaincinv, gammaln, xlogy

from msmcanprog.base.arrays import Floats, Points, library_of
from msmcanprog.base.intervals import POSITIVE, SHARE, Z_95
from msmcanprog.simulation.targets.doubts import of_margins
from msmcanprog.simulation.targets.rows import Targets, definition_of
from msmcanprog.simulation.targets.shared_totals import SharedTotal, shared_totals

_FEW_EVENTS = 20
_LEAST_CHANCE, _LEAST_DIFFERENCE = 1e-100, 1e-10
"""Floors for a cell's chance, which keep its log finite. One that is a difference is only known to within rounding."""


class TargetLikelihood:
    """It takes (..., target) outputs of a model, in NumPy or JAX, and in the units of the outcomes."""

    def __init__(self, targets: Targets) -> None:
        self.value, self.se = targets.observed()
        self.count, self.total = targets.rows[["count", "total"]].to_numpy().T
        self._scales, self._of_events = targets.scales, targets.may_exceed_total
        stated = targets.optional("likelihood").to_numpy()
        has_count, asked_for = ~np.isnan(self.count), np.isin(stated, ["binomial", "poisson"])
        targets.refuse(asked_for & ~has_count, "that 'likelihood' needs a 'count' and a 'total'. Give them.")
        has_error = targets.rows["se"].notna().to_numpy() | targets.rows[["lower", "upper"]].notna().all(axis=1).values
        no_count = ~np.array(list(map(_can_be_counted, targets.rows["outcome"], targets.rows["strategy"])))
        targets.refuse(asked_for & no_count, "this is no count of events or people. Give 'value' and 'se'.")
        self.counted = asked_for | (has_count & (stated == "") & ~has_error & ~no_count)
        """Which targets have the likelihood of a count. The others are normal."""
        self.value = np.where(self.counted, self.count / self.total * self._scales, self.value)
        self.kinds = np.where(self.counted, np.where(self._of_events, "poisson", "binomial"), "normal").astype(object)

        tables, self.warnings = shared_totals(targets, self.counted)
        self.warnings += of_margins(targets, has_count)
        self.warnings += targets.warning(
            has_count & has_error & (stated == "") & ~no_count & (self.count < _FEW_EVENTS),
            "with so few events, an error that comes from the count biases the result downwards. Leave 'se', 'lower' "
            "and 'upper' empty to use the count's own likelihood, or set 'likelihood' to 'normal' to keep them.",
        )
        self.warnings += targets.warning(
            has_count & ~has_error & no_count,
            "this is no count of events or people, so an error from 'count' may be far too small. Give 'se'.",
        )
        for table in tables:
            if len(table.rows) > 1 and not self._of_events[table.rows[0]]:
                self.kinds[table.rows] = "multinomial"
        self._lay_out_cells(tables)

    def _lay_out_cells(self, tables: list[SharedTotal]) -> None:
        """Each cell's chance is `_offsets` plus `_weights` times the counted targets' chances."""
        blocks, offsets, totals, self._constant = [np.zeros((0, len(self.value)))], [], [], 0.0
        for rows, cells in tables:
            total = self.total[rows[0]]
            offsets += [0.0] * len(rows)
            if not self._of_events[rows[0]]:
                cells = np.vstack([cells, -cells.sum(axis=0)])
                offsets.append(1.0)
                self._constant += gammaln(total + 1) - total * np.log(total) + total
            blocks.append(np.zeros((len(cells), len(self.value))))
            blocks[-1][:, rows] = cells
            totals += [total] * len(cells)
        self._weights, self._offsets = np.vstack(blocks)[:, self.counted], np.array(offsets)
        self._totals = np.array(totals)
        self._counts = np.maximum(self._offsets * self._totals + self._weights @ self.count[self.counted], 0)
        self._floors = np.where((self._weights < 0).any(axis=1), _LEAST_DIFFERENCE, _LEAST_CHANCE)
        self._constant -= gammaln(self._counts + 1).sum()

    def _expected(self, outputs: Points) -> Points:
        """(..., cell): the expected counts."""
        chances = outputs[..., np.flatnonzero(self.counted)] / self._scales[self.counted]
        return self._totals * library_of(outputs).maximum(self._offsets + chances @ self._weights.T, self._floors)

    def of_counts(self, outputs: Points) -> Points:
        """The log-likelihood of the counted targets alone."""
        expected = self._expected(outputs)
        return (self._counts * library_of(outputs).log(expected) - expected).sum(axis=-1) + self._constant

    def __call__(self, outputs: Points) -> Points:
        """The log-likelihood."""
        normal = np.flatnonzero(~self.counted)
        value, se = self.value[normal], self.se[normal]
        of_values = -(((outputs[..., normal] - value) / se) ** 2 / 2 + np.log(se * np.sqrt(2 * np.pi))).sum(axis=-1)
        return of_values + self.of_counts(outputs) if self.counted.any() else of_values

    def deviance(self, outputs: Floats) -> Floats:
        """Twice the log-likelihood that is lost against a model which meets every target."""
        of_values = (self.residuals(outputs)[..., ~self.counted] ** 2).sum(axis=-1)
        return of_values + _deviance(self._counts, self._expected(outputs)).sum(axis=-1)

    def residuals(self, outputs: Floats) -> Floats:
        """How far each output is above its target: in standard errors, or for a count as its deviance residual."""
        with np.errstate(all="ignore"):
            chance = outputs / self._scales
            deviance = _deviance(self.count, self.total * np.maximum(chance, _LEAST_CHANCE))
            of_rest = _deviance(self.total - self.count, self.total * np.maximum(1 - chance, _LEAST_DIFFERENCE))
            deviance += np.where(self._of_events, 0.0, of_rest)
            miss = outputs - self.value
            return np.where(self.counted, np.sign(miss) * np.sqrt(np.maximum(deviance, 0)), miss / self.se)

    def columns(self) -> pd.DataFrame:
        """What results say of each target. With any counts, that includes its likelihood and its exact 95% interval."""
        table = pd.DataFrame({"target": self.value, "target_se": self.se})
        if not self.counted.any():
            return table
        count, rest = self.count, self.total - self.count
        poisson = np.array([gammaincinv(count, 0.025), gammaincinv(count + 1, 0.975)]) / self.total
        binomial = betaincinv(count, rest + 1, 0.025), np.where(rest > 0, betaincinv(count + 1, rest, 0.975), 1)
        lower, upper = np.where(self._of_events, poisson, binomial) * self._scales
        return table.assign(
            target_lower=np.where(self.counted, np.where(count > 0, lower, 0), self.value - Z_95 * self.se),
            target_upper=np.where(self.counted, upper, self.value + Z_95 * self.se),
            likelihood=self.kinds,
        )


def _deviance(count: Floats, expected: Floats) -> Floats:
    """Near a match the usual formula is lost in rounding, which would mislead a search for that match."""
    near = np.abs(expected - count) < count / 2
    excess = np.where(near, expected - count, 0) / np.where(near, count, 1)
    return 2 * np.where(near, count * (excess - np.log1p(excess)), xlogy(count, count / expected) - count + expected)


def _can_be_counted(outcome: str, strategy: str) -> bool:
    """A difference between two arms is no count, and nor is a cost."""
    row = definition_of(outcome, strategy)
    return row is None or (row.bounds in (POSITIVE, SHARE) and outcome != "costs")
