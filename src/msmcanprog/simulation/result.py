"""The outcomes of a scenario, as tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.files import plain
from msmcanprog.base.html import notebook_html
from msmcanprog.simulation import measures
from msmcanprog.simulation.frontier import frontier_table
from msmcanprog.simulation.micro.batches import jackknife, with_each_left_out
from msmcanprog.simulation.scenario.study import Study

FORMAT_VERSION = 1
_WITH_DRAWS = ("lower", "upper", "parameter_se", "monte_carlo_se")

Measure = Callable[[Mapping[str, Any]], Mapping[str, Floats]]
"""From every strategy's sums to some outcomes, whatever runs along the sums' first axis."""


class Simulation:
    """What `simulate` returns. Without draws, `se` is Monte Carlo error alone, and 0 for exact outcomes.

    With draws, `lower` to `upper` is the parameters' 95% interval, and `se` joins `parameter_se` and `monte_carlo_se`.
    """

    def __init__(
        self,
        study: Study,
        sums: Mapping[str, Mapping[str, Floats]],
        seed: int | None,
        warnings: tuple[str, ...],
        draws: Any = None,
    ) -> None:
        """Each sum is (batch, group). Exact outcomes have one batch, and no seed."""
        self._study, self._draws = study, draws
        self._names = {
            name: measures.available(study, each, seed is None) for name, each in study.scenario.strategies.items()
        }
        self._sums = {
            strategy: {
                name: with_each_left_out(sums[strategy][name][sums[strategy]["people"][:, 0] > 0])
                for name in sums[strategy]
            }
            for strategy in self._names
        }
        self.exact, self.seed, self.warnings = seed is None, seed, warnings
        self._lead_time_caveats = study.lead_time_caveats(self._names)
        self._of_mortality = measures.of_mortality(study.scenario)
        self._columns = ["estimate", "se", *_WITH_DRAWS * bool(draws)]

    def _rows(self, measure: Measure, groups: Sequence[tuple[Any, ...]] = ((),)) -> Iterator[tuple[Any, ...]]:
        spreads = self._draws.spreads(measure) if self._draws else {}
        for outcome, values in measure(self._sums).items():
            values = values.reshape(len(values), -1)
            estimate, noise = values[0], np.zeros(values.shape[1]) if self.exact else jackknife(values)
            columns = [estimate, noise]
            if own := spreads.get(outcome):
                if self._draws.is_posterior:
                    estimate, noise = own.mean, own.noise / np.sqrt(np.maximum(own.n_known, 1))
                ends = own.lower, own.upper
                if not self.exact:  # noise can put the estimate outside a narrow interval
                    ends = np.minimum(own.lower, estimate), np.maximum(own.upper, estimate)
                columns = [estimate, np.hypot(own.parameter_se, noise), *ends, own.parameter_se, noise]
            for group, row in zip(groups, np.where(np.isfinite(estimate), columns, np.nan).T.tolist(), strict=True):
                yield outcome, *group, *row

    def _table(
        self, of: Callable[[str], Measure], keys: list[str], groups: Sequence[tuple[Any, ...]] = ((),)
    ) -> pd.DataFrame:
        rows = [(strategy, *row) for strategy in self._sums for row in self._rows(of(strategy), groups)]
        return self._with_warnings(pd.DataFrame(rows, columns=["strategy", "outcome", *keys, *self._columns]))

    def _overall(self, strategy: str) -> Measure:
        if strategy not in self._sums:
            raise InputError(f"Unknown strategy '{strategy}'. {suggest(strategy, self._sums)}")
        return lambda sums: measures.overall(sums[strategy], self._names[strategy], np)

    def _caveat(self, strategy: str, outcome: str) -> str:
        """The warning that bears on this number in particular, if there is one."""
        return self._lead_time_caveats.get(strategy, "") if outcome in self._of_mortality else ""

    def _with_caveats(self, table: pd.DataFrame) -> pd.DataFrame:
        """For a file, which may be read apart from the warnings."""
        keys = zip(table["strategy"], table.get("baseline", table["strategy"]), table["outcome"], strict=True)
        marks = ["lead time" if self._caveat(a, name) or self._caveat(b, name) else "" for a, b, name in keys]
        return table.assign(caveat=marks) if any(marks) else table

    def _with_warnings(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["warnings"] = self.warnings
        return table

    def summary(self) -> pd.DataFrame:
        """`strategy`, `outcome`, `estimate` and `se`."""
        return self._table(self._overall, [])

    def by_age(self) -> pd.DataFrame:
        """The summary for each age group, from `age_from` up to `age_to`, by the age at which things happen."""

        def of(strategy: str) -> Measure:
            return lambda sums: measures.by_age(sums[strategy], self._names[strategy], np)

        return self._table(of, ["age_from", "age_to"], list(pairwise(self._study.scenario.age_edges)))

    def excess_incidence(self) -> pd.DataFrame:
        """Diagnoses beyond those without screening, by years of `follow_up` since entry."""

        def of(strategy: str) -> Measure:
            screens = self._study.scenario.strategies[strategy].screens_anyone
            return lambda sums: measures.by_follow_up(sums[strategy], np) if screens else {}

        return self._table(of, ["follow_up"], [(time,) for time in self._study.scenario.follow_up])

    def difference(self, strategy: str, baseline: str) -> pd.DataFrame:
        """One strategy minus another, with the errors that come of their sharing the same people and parameters."""
        first, second = self._overall(strategy), self._overall(baseline)

        def measure(sums: Mapping[str, Any]) -> dict[str, Floats]:
            ours, theirs = first(sums), second(sums)
            return {name: ours[name] - theirs[name] for name in ours if name in theirs}

        return self._with_warnings(pd.DataFrame(self._rows(measure), columns=["outcome", *self._columns]))

    def differences(self) -> pd.DataFrame:
        """`difference` of each `strategy` from each `baseline` listed before it."""
        rows = [
            (b, a, *row)
            for a, b in combinations(self._sums, 2)
            for row in self.difference(b, a).itertuples(index=False)
        ]
        return self._with_warnings(pd.DataFrame(rows, columns=["strategy", "baseline", "outcome", *self._columns]))

    def _axes(self, cost: str | None = None, effect: str | None = None) -> tuple[str, str]:
        shared = [name for name in next(iter(self._names.values())) if all(name in own for own in self._names.values())]
        cost = cost or next((name for name in ("extra_costs", "all_tests") if name in shared), "screens")
        effect = effect or ("qalys_gained" if "qalys_gained" in shared else "life_years_gained")
        for name in (cost, effect):
            if name not in shared:
                raise InputError(f"Not every strategy has the outcome '{name}'. {suggest(name, shared)}")
        return cost, effect

    def _drawn(self, strategy: str, outcome: str) -> Floats:
        if self._draws is None:
            raise InputError("This needs draws of the parameters. Simulate with draws=1000.")
        measure = self._overall(strategy)
        if outcome not in self._names[strategy]:
            raise InputError(f"'{strategy}' has no outcome '{outcome}'. {suggest(outcome, self._names[strategy])}")
        return self._draws.spreads(lambda sums: {outcome: measure(sums)[outcome]})[outcome].draws[:, 0]

    def frontier(self, cost: str | None = None, effect: str | None = None) -> pd.DataFrame:
        """Each strategy's `status`: 'frontier', 'dominated' or 'extended' (beaten by a mix of two others).

        On the frontier, `ratio` is the extra cost per extra effect against the next cheapest there. `cost` and
        `effect` name outcomes: by default extra costs and QALYs gained if there are prices, else tests and life years.
        With draws, `chance` is the share of them in which the strategy is on the frontier.
        """
        axes, names, summary = self._axes(cost, effect), list(self._sums), self.summary()
        costs, effects = (summary["estimate"][summary["outcome"] == name].to_numpy() for name in axes)
        if not np.isfinite([costs, effects]).all():
            raise InputError(f"'{axes[0]}' or '{axes[1]}' is undefined under some strategy. Choose others.")
        table = frontier_table(names, costs, effects)
        if self._draws:
            table["chance"] = table["strategy"].map(
                self._draws.chances(names, *(self._draws.raw(map(self._overall, names), axis) for axis in axes))
            )
        return self._with_warnings(table)

    def importance(self, strategy: str, outcome: str) -> pd.DataFrame:
        """The `share` of an outcome's variance between draws that each transition, or other `input`, explains alone."""
        drawn = self._drawn(strategy, outcome)
        return self._draws.importance(drawn)

    def tornado(self, strategy: str, outcome: str) -> pd.DataFrame:
        """As `uncertainty.tornado` gives it, for the inputs of the draws."""
        self._drawn(strategy, outcome)
        return self._draws.tornado(strategy, outcome)

    def sobol(self, strategy: str, outcome: str, *, draws: int = 256) -> pd.DataFrame:
        """As `uncertainty.sobol` gives them. A fit counts as one input: `importance` looks inside it."""
        self._drawn(strategy, outcome)
        return self._draws.sobol(strategy, outcome, draws)

    def plan(
        self, strategy: str, outcome: str, *, precision: float | None = None, seconds: float | None = None
    ) -> pd.DataFrame:
        """As `uncertainty.plan` gives it, with these draws as the pilot. Exact draws have no `size`."""
        self._drawn(strategy, outcome)
        found = self._draws.plan(self._draws.spreads(self._overall(strategy))[outcome], precision, seconds)
        return pd.DataFrame([{"outcome": outcome} | found])

    def _swamped(self, outcomes: Sequence[str]) -> list[str]:
        spreads = [self._draws.spreads(self._overall(strategy)) for strategy in self._sums]
        return [name for name in outcomes if any(name in own and own[name].swamped[0] for own in spreads)]

    def _frontier_content(self) -> dict[str, Any] | None:
        try:
            return dict(zip(("cost", "effect"), self._axes(), strict=True)) | {
                "strategies": self.frontier().to_dict("records")
            }
        except InputError:
            return None

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        strategies: dict[str, Any] = {name: {} for name in self._sums}
        for strategy, outcome, *values in self.summary().itertuples(index=False):
            kind, dot, name = outcome.partition(".")
            holder = strategies[strategy].setdefault(kind, {}) if dot else strategies[strategy]
            holder[name if dot else kind] = dict(zip(self._columns, values, strict=True))
            if self._caveat(strategy, outcome):
                holder[kind]["caveat"] = "lead time"
        return plain(
            {
                "format_version": FORMAT_VERSION,
                "exact": self.exact,
                "seed": self.seed,
                "size": None if self.exact else self._study.cohort.size,
                "horizon": self._study.cohort.horizon,
                "draws": self._draws and self._draws.content(),
                "strategies": strategies,
                **{
                    name: self._with_caveats(getattr(self, name)()).to_dict("records")
                    for name in ("differences", "by_age", "excess_incidence")
                },
                "frontier": self._frontier_content(),
                "warnings": self.warnings,
            }
        )

    def _shown(self) -> tuple[str, pd.DataFrame]:
        heading, table = f"Simulation: {'exact' if self.exact else f'seed {self.seed}'}", self.summary()
        if self._draws:
            return heading, table.set_index(["outcome", "strategy"])[["estimate", "lower", "upper"]]
        return heading, table.pivot_table("estimate", "outcome", "strategy", sort=False, dropna=False)

    def __repr__(self) -> str:
        heading, table = self._shown()
        return "\n".join([f"<{heading}>", table.to_string(), *(f"Warning: {message}" for message in self.warnings)])

    def _repr_html_(self) -> str:
        heading, table = self._shown()
        return notebook_html(heading, self.warnings, table.reset_index(allow_duplicates=True))
