"""The outcomes of a scenario, as tables."""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.errors import InputError, suggest
from msmcanprog.likelihood.grid import Floats
from msmcanprog.simulation import measures
from msmcanprog.simulation.batches import jackknife, with_each_left_out
from msmcanprog.simulation.frontier import frontier_table
from msmcanprog.simulation.study import Study
from msmcanprog.tables.html import notebook_html
from msmcanprog.tables.write import plain

FORMAT_VERSION = 1


class Simulation:
    """What `simulate` returns. `se` is Monte Carlo error alone, and 0 for exact outcomes."""

    def __init__(
        self, study: Study, sums: Mapping[str, Mapping[str, Floats]], seed: int | None, warnings: tuple[str, ...]
    ) -> None:
        """Each sum is (batch, group). Exact outcomes have one batch, and no seed."""
        self._study = study
        self._names = {
            name: measures.available(study, each, seed is None) for name, each in study.scenario.strategies.items()
        }
        self._sums = {
            strategy: {name: with_each_left_out(value[own["people"][:, 0] > 0]) for name, value in own.items()}
            for strategy, own in sums.items()
        }
        self.exact, self.seed, self.warnings = seed is None, seed, warnings

    def _quantity(self, values: Floats) -> dict[str, float]:
        """The jackknife over batches. `values` has the estimate first, then the one without each batch."""
        se = 0.0 if self.exact else jackknife(values)
        return {"estimate": float(values[0]), "se": float(se) if np.isfinite(values[0]) else np.nan}

    def _overall(self, strategy: str) -> dict[str, Floats]:
        return measures.overall(self._sums[strategy], self._names[strategy], np)

    def _by_group(self, of: Callable[[str], Mapping[str, Floats]], groups: list[tuple[float, ...]]) -> Iterator[Any]:
        for strategy in self._sums:
            for outcome, values in of(strategy).items():
                for index, group in enumerate(groups):
                    yield strategy, outcome, *group, *self._quantity(values[:, index]).values()

    def summary(self) -> pd.DataFrame:
        """`strategy`, `outcome`, `estimate` and `se`."""
        rows = self._by_group(lambda strategy: {k: v[:, None] for k, v in self._overall(strategy).items()}, [()])
        return pd.DataFrame(rows, columns=["strategy", "outcome", "estimate", "se"])

    def by_age(self) -> pd.DataFrame:
        """The summary for each age group, from `age_from` up to `age_to`, by the age at which things happen."""
        rows = self._by_group(
            lambda strategy: measures.by_age(self._sums[strategy], self._names[strategy], np),
            list(pairwise(self._study.scenario.age_edges)),
        )
        return pd.DataFrame(rows, columns=["strategy", "outcome", "age_from", "age_to", "estimate", "se"])

    def excess_incidence(self) -> pd.DataFrame:
        """Diagnoses beyond those without screening, by years of `follow_up` since entry."""
        strategies = self._study.scenario.strategies
        rows = self._by_group(
            lambda name: measures.by_follow_up(self._sums[name], np) if strategies[name].screens_anyone else {},
            [(time,) for time in self._study.scenario.follow_up],
        )
        return pd.DataFrame(rows, columns=["strategy", "outcome", "follow_up", "estimate", "se"])

    def difference(self, strategy: str, baseline: str) -> pd.DataFrame:
        """One strategy minus another, with the standard error that comes of their sharing the same people."""
        for name in (strategy, baseline):
            if name not in self._sums:
                raise InputError(f"Unknown strategy '{name}'. {suggest(name, self._sums)}")
        ours, theirs = self._overall(strategy), self._overall(baseline)
        rows = [{"outcome": name} | self._quantity(ours[name] - theirs[name]) for name in ours if name in theirs]
        return pd.DataFrame(rows, columns=["outcome", "estimate", "se"])

    def _axes(self, cost: str | None = None, effect: str | None = None) -> tuple[str, str]:
        shared = [name for name in next(iter(self._names.values())) if all(name in own for own in self._names.values())]
        effects = ["qalys_gained", "life_years_gained"]
        cost = cost or next((name for name in ("extra_costs", "all_tests") if name in shared), "screens")
        effect = effect or next((name for name in effects if name in shared), effects[-1])
        for name in (cost, effect):
            if name not in shared:
                raise InputError(f"Not every strategy has the outcome '{name}'. {suggest(name, shared)}")
        return cost, effect

    def frontier(self, cost: str | None = None, effect: str | None = None) -> pd.DataFrame:
        """Each strategy's `status`: 'frontier', 'dominated' or 'extended' (beaten by a mix of two others).

        On the frontier, `ratio` is the extra cost per extra effect against the next cheapest there. `cost` and
        `effect` name outcomes: by default extra costs and QALYs gained if there are prices, else tests and life years.
        """
        axes, by_strategy = self._axes(cost, effect), [self._overall(name) for name in self._sums]
        costs, effects = (np.array([own[name][0] for own in by_strategy]) for name in axes)
        if not np.isfinite([costs, effects]).all():
            raise InputError(f"'{axes[0]}' or '{axes[1]}' is undefined under some strategy. Choose others.")
        return frontier_table(list(self._sums), costs, effects)

    def _frontier_content(self) -> dict[str, Any] | None:
        try:
            return dict(zip(("cost", "effect"), self._axes(), strict=True)) | {
                "strategies": self.frontier().to_dict("records")
            }
        except InputError:
            return None

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "exact": self.exact,
                "seed": self.seed,
                "size": None if self.exact else self._study.cohort.size,
                "horizon": self._study.cohort.horizon,
                "strategies": {
                    strategy: _nested(
                        {name: self._quantity(values) for name, values in self._overall(strategy).items()}
                    )
                    for strategy in self._sums
                },
                "by_age": self.by_age().to_dict("records"),
                "excess_incidence": self.excess_incidence().to_dict("records"),
                "frontier": self._frontier_content(),
                "warnings": self.warnings,
            }
        )

    def _shown(self) -> tuple[str, pd.DataFrame]:
        table = self.summary().pivot_table("estimate", "outcome", "strategy", sort=False, dropna=False)
        return f"Simulation: {'exact' if self.exact else f'seed {self.seed}'}", table

    def __repr__(self) -> str:
        heading, table = self._shown()
        return f"<{heading}>\n{table.to_string()}"

    def _repr_html_(self) -> str:
        heading, table = self._shown()
        return notebook_html(heading, self.warnings, table.reset_index(allow_duplicates=True))


def _nested(outcomes: Mapping[str, Any]) -> dict[str, Any]:
    """`tests.stool` goes under `tests`."""
    nested: dict[str, Any] = {}
    for outcome, value in outcomes.items():
        kind, dot, name = outcome.partition(".")
        nested[kind] = nested.get(kind, {}) | {name: value} if dot else value
    return nested
