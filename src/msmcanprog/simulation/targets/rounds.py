"""Targets of some rounds of screening. A person's round is the number of their invitation, whether or not they came.

What a round finds cannot depend on later ones. So the sums of rounds 3 to 5 are those of the strategy stopped after
five rounds, less those of the strategy stopped after two. That holds for simulated people too, who keep their results.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from msmcanprog.base.arrays import Points
from msmcanprog.base.errors import InputError
from msmcanprog.outcomes.definitions import simulated_row
from msmcanprog.simulation.scenario.interventions import Schedule, Strategy
from msmcanprog.simulation.scenario.schema import Scenario

_SUMS_OF_A_ROUND = frozenset(
    {"screens", "screened", "exposed", "true_positives", "false_positives", "biopsies", "negative_biopsies", "tests"}
    | {"detected", "detection_ages", "missed", "interval", "overdiagnosed", "indolent", "overtaken"}
    | {"lead_times", "brought_forward", "caught", "caught_sojourns", "removed", "all_tests"}
)

_IN_WORDS = dict.fromkeys(("prevalent", "first", "initial"), "1") | dict.fromkeys(("incident", "subsequent"), "2+")


class Rounds(NamedTuple):
    """Some successive rounds of a strategy. `last` is None for all that follow the first."""

    strategy: str
    first: int
    last: int | None

    @classmethod
    def read(cls, strategy: str, text: str) -> "Rounds":
        match = re.fullmatch(r"([1-9]\d*)(?:\.0)?\s*(?:(\+)|[-\N{EN DASH}]\s*(\d+))?", _IN_WORDS.get(text, text))
        if not match or int(match[3] or match[1]) < int(match[1]):
            raise InputError(f"'round' must be a number from 1 on, or several such as 2-4 or 2+, not '{text}'.")
        return cls(strategy, int(match[1]), None if match[2] else int(match[3] or match[1]))

    def _stopped_after(self, rounds: int) -> str:
        return f"{self.strategy} (stopped after {rounds})"

    def strategies(self, content: Mapping[str, object], parsed: Strategy) -> dict[str, Mapping[str, object]]:
        """The further strategies that `sums` needs. `content` is the strategy as the scenario gives it."""

        def stopped(own: Mapping[str, object], schedule: Schedule, rounds: int) -> dict[str, object]:
            return {**own, "rounds": min(rounds, schedule.rounds or rounds)} if schedule.screens else dict(own)

        found: dict[str, Mapping[str, object]] = {}
        for rounds in filter(None, (self.first - 1, self.last)):
            whole = stopped(content, parsed, rounds)
            if isinstance(groups := content.get("groups"), list | tuple):
                whole["groups"] = [stopped(*pair, rounds) for pair in zip(groups, parsed.schedules, strict=False)]
            found[self._stopped_after(rounds)] = whole
        return found

    def sums(self, by_strategy: Mapping[str, Mapping[str, Points]]) -> Mapping[str, Points]:
        """What happens in these rounds, among the people of the whole cohort."""
        upto = by_strategy[self._stopped_after(self.last) if self.last else self.strategy]
        if self.first == 1:
            return upto
        before = by_strategy[self._stopped_after(self.first - 1)]
        sums = {name: value if name == "people" else value - before[name] for name, value in upto.items()}
        # The difference in 'screened' would be those who come for the first time. In one round, a screen is a person.
        return sums | {"screened": sums["screens"]}

    def check(self, scenario: Scenario, outcome: str) -> None:
        """Refuse an outcome, or a strategy, for which rounds cannot be told apart."""
        strategy = scenario.strategies[self.strategy]
        if not strategy.screens_anyone:
            raise InputError(f"'{self.strategy}' screens nobody. Empty 'round'.")
        if scenario.surveillance and any(each.test and each.surveillance for each in strategy.schedules):
            raise InputError(f"'{self.strategy}' has surveillance, which belongs to no round. Give ages instead.")
        if outcome == "screened" and self.first not in (1, self.last):
            raise InputError("'screened' counts each person once. For several later rounds, use 'screens'.")
        if outcome == "interval_cancers" and any(map(_window_outlasts_a_round, strategy.schedules)):
            raise InputError(f"the 'interval_window' of '{self.strategy}' reaches into the next round. Shorten it.")


def comes_of_screens(outcome: str) -> bool:
    """Whether an outcome of `simulate` is made only of what happens at a screen or in its interval."""
    row = simulated_row(outcome)
    return row.numerator in _SUMS_OF_A_ROUND and row.denominator in _SUMS_OF_A_ROUND | {"people"}


def _window_outlasts_a_round(schedule: Schedule) -> bool:
    gaps = [schedule.every, *(later - age for age, later in pairwise(schedule.ages or ()))]
    window = schedule.interval_window or schedule.every or 0
    gaps += [schedule.after_clear_confirmation]
    gaps += [wait for _, wait in schedule.wait_if_below or ()] if schedule.interval_window else []
    return schedule.rounds != 1 and any(gap and gap < window - 1e-9 for gap in gaps)
