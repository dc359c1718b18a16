"""Checking what a search found with `simulate`: on fresh people, or on its own finer grid, and at every draw.

What a search reports comes from this check, so it is free of the luck that made a candidate win.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pandas as pd

from msmcanprog.base.errors import DataWarning, FitWarning, InputError, naming_file
from msmcanprog.searching.choosing import why_nothing_fits
from msmcanprog.searching.finder import Finder
from msmcanprog.searching.goal import Goal, Limit
from msmcanprog.searching.pool import Choice
from msmcanprog.searching.question import BEST, FOUND, SIMPLE, SIMPLE_BY_GROUP
from msmcanprog.simulation.result import Simulation

Run = Callable[[dict[str, object]], Simulation]
"""Simulates a scenario."""


@contextmanager
def keeping_warnings() -> Iterator[None]:
    """Results keep their warnings, and the search announces those that bear on its answer, once, at its end."""
    with warnings.catch_warnings():
        for category in (DataWarning, FitWarning):
            warnings.simplefilter("ignore", category)
        yield


def _rounding_of(limit: Limit) -> float:
    """A limit that is missed by no more than this is met."""
    return 1e-9 * max(abs(limit.bound), 1)


class Checked:
    """A scenario with the strategies that were found, and its simulation."""

    def __init__(self, finder: Finder, choices: Mapping[str, Choice], run: Run) -> None:
        self.question, self.choices, self.run = finder.question, dict(choices), run
        found = {name: self.question.strategy(choice) for name, choice in choices.items()}
        self.scenario = self.question.content | {"strategies": self.question.own | found}
        with keeping_warnings():
            self.simulation = run(self.scenario)

    @cached_property
    def by_draw(self) -> pd.DataFrame:
        """As `Simulation.by_draw`, by strategy and outcome."""
        return self.simulation.by_draw().set_index(["strategy", "outcome"]).sort_index()

    @cached_property
    def table(self) -> pd.DataFrame:
        """As `Simulation.summary`, with the `mean` over any draws."""
        table = self.simulation.summary()
        if self.simulation._draws is None:
            return table
        means = self.by_draw["estimate"].groupby(["strategy", "outcome"]).mean()
        # A number needed to screen is infinite in any draw that averts no death, so it is the ratio of the two means.
        for strategy, outcome in means.index:
            if outcome == "number_needed_to_screen":
                screened, averted = means[strategy, "screened"], means[strategy, "cancer_deaths_averted"]
                if screened > 0:
                    means[strategy, outcome] = screened / averted if averted > 0 else np.inf
        return table.join(means.rename("mean"), on=["strategy", "outcome"])

    def row(self, strategy: str, outcome: str) -> dict[str, float]:
        """It is all NaN where the strategy does not have the outcome."""
        rows = self.table[(self.table["strategy"] == strategy) & (self.table["outcome"] == outcome)]
        return rows.drop(columns=["strategy", "outcome"]).reset_index(drop=True).reindex([0]).iloc[0].to_dict()

    def value(self, strategy: str) -> float:
        """The outcome that is maximised: its mean, if there are draws."""
        row = self.row(strategy, self.question.goal.maximize)
        return float(np.nan_to_num(row.get("mean", row["estimate"]), nan=-np.inf))

    def excess(self, strategy: str, limit: Limit) -> float:
        """By how much the strategy breaks a limit, in the estimate or in the mean over any draws, or else 0."""
        row = self.row(strategy, limit.outcome)
        over = np.nanmax([0, *(limit.sign * (row[key] - limit.bound) for key in ("estimate", "mean") if key in row)])
        return float(over) if over > _rounding_of(limit) else 0.0

    def chance(self, strategy: str, limit: Limit) -> float:
        """The share of the draws in which the strategy meets a limit."""
        values = self.by_draw.loc[(strategy, limit.outcome), "estimate"].dropna()
        broken = limit.sign * (values - limit.bound) > _rounding_of(limit)
        return float(1 - broken.sum() / max(len(broken), 1))

    def fits(self, strategy: str) -> bool:
        return not any(self.excess(strategy, limit) for limit in self.question.goal.limits)


class Winners:
    """The best strategy and the best simple ones. Each has a goal of its own, which a failed check tightens."""

    def __init__(self, finder: Finder) -> None:
        self.finder, question = finder, finder.question
        names = [name for name in FOUND if name != SIMPLE_BY_GROUP or len(question.groups) > 1]
        self.goals = dict.fromkeys(names, question.goal)
        found = {name: finder.choice(name, question.goal) for name in names}
        self.choices = {name: choice for name, choice in found.items() if choice is not None}
        if BEST not in self.choices:
            with naming_file(question.path):
                raise InputError(why_nothing_fits(finder.pool, question.goal))

    def within_limits(self, run: Run, most_runs: int) -> Checked:
        """Check the winners. While one breaks a limit, choose it again within less, and check again."""
        checked = Checked(self.finder, self.choices, run)
        for _ in range(most_runs - 1):
            before = dict(self.choices)
            for name in [name for name in self.choices if not checked.fits(name)]:
                self.goals[name] = self._tightened(name, checked)
                self.choices[name] = self.finder.choice(name, self.goals[name]) or self.choices[name]
            if self.choices == before:
                break
            checked = Checked(self.finder, self.choices, run)
        return checked

    def _tightened(self, name: str, checked: Checked) -> Goal:
        def tightened(own: Limit, stated: Limit) -> Limit:
            excess = checked.excess(name, stated)
            # A number needed to screen is infinite if no death is averted, and that says nothing of how far to go.
            if not 0 < excess < np.inf:
                return own
            # The search saw this much, where the check saw too much by `excess`.
            seen = self.finder.pool.value(self.choices[name], own.outcome)
            return own._replace(bound=seen - own.sign * 1.05 * excess).eased(-1e-6)

        goal = self.goals[name]
        return goal._replace(limits=tuple(map(tightened, goal.limits, self.finder.question.goal.limits)))

    def adopt_better(self, checked: Checked) -> bool:
        """If a rival that the search could have chosen does better in the check, it takes the winner's place.

        The result says whether any did.
        """
        question, before = self.finder.question, dict(self.choices)
        rivals = {name: (own,) * len(question.groups) for name, own in self.finder.own.items()} | before
        rivals = {name: choice for name, choice in rivals.items() if checked.fits(name)}
        for name in self.goals:
            simple = {key: own for key, own in rivals.items() if all(map(question.schedules.is_simple, own))}
            allowed = rivals if name == BEST else simple
            allowed = {key: own for key, own in allowed.items() if name != SIMPLE or len(set(own)) == 1}
            if allowed:
                leader = max(allowed, key=lambda key: (checked.value(key), key == name))
                self.choices[name] = allowed[leader]
        return self.choices != before
