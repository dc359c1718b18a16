"""The table [search], checked against the model and the rest of the scenario."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import cast

from msmcanprog.base.errors import InputError, listing, naming_file, require_one_of
from msmcanprog.model.model import ModelSource
from msmcanprog.outcomes.definitions import SIMULATED, Need, is_inverted
from msmcanprog.searching.goal import Goal, Limit
from msmcanprog.searching.offers import Keys, at_their_means, offers_of, own_schedules
from msmcanprog.searching.risk_groups import risk_groups_of
from msmcanprog.searching.schedules import NO_SCREENING, Candidate, Schedules
from msmcanprog.simulation import measures
from msmcanprog.simulation.scenario.saving import with_whole_paths
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study

BEST, SIMPLE, SIMPLE_BY_GROUP = FOUND = "best", "simple", "simple_by_group"
"""The names of the strategies that a search adds to its scenario."""
_EXAMPLE = "search_example_"
"""Begins the name of a strategy that stands for all the candidates with one offer, so that the usual checks see it."""
_MENDS: dict[Need, str] = {
    "deaths": "The model must say what follows both symptoms and screen detection, up to death.",
    "price": "Give a price_per_qaly under [economics].",
    "prices": "Add the table [economics].",
    "costs": "Add the table [economics].",
}


def in_its_own_words(message: str) -> str:
    """A message about an example strategy, as one about [search]."""
    return re.sub(rf"(strategies\.)?{_EXAMPLE}\d+", "search", message)


@contextmanager
def _naming_search(path: str | None) -> Iterator[None]:
    with naming_file(path):
        try:
            yield
        except InputError as error:
            raise InputError(in_its_own_words(str(error))) from None


class Question:
    """What is to be maximised, within which limits, and among which strategies."""

    def __init__(self, model: ModelSource, scenario: ScenarioSource) -> None:
        given = Study(model, scenario)
        self.path = given.path
        with _naming_search(self.path):
            if given.scenario.search is None:
                example = 'maximize = "life_years_gained", at_most = { screens = 5000 } and ages = [50, 80]'
                raise InputError(f"search: the scenario has no such table. Add one, such as with {example}.")
            self.keys = keys = given.scenario.search
            self.content, self.fixed_inputs = _scenario_to_add_to(given)
            self.own = cast(dict[str, Keys], self.content["strategies"])
            self.current = self._current(given)
            self.unscreened = next(name for name, keys in self.own.items() if not keys)
            self.groups = risk_groups_of(keys.groups)
            self.offers, self.shared = offers_of(given, self.own, self.current)
            follows_results = given.lesion_hazard is not None or any(
                "wait_if_below" in offer or "after_clear_confirmation" in offer for offer in self.offers
            )
            asked = [keys.maximize, *keys.at_most, *keys.at_least]
            # A single screen has no interval, so it would seem to have no interval cancers.
            single = "interval_cancers" not in asked or all("interval_window" in offer for offer in self.offers)
            self.schedules = Schedules(given, len(self.offers), follows_results, single)
            most = self.schedules.most_frequent
            examples = {
                f"{_EXAMPLE}{offer}": self.strategy([most._replace(offer=offer)] * len(self.groups), by_group=True)
                for offer in range(len(self.offers))
            }
            self.study = Study(given.model, self.content | {"strategies": self.own | examples})
            """It holds the scenario's own strategies, and an example of the candidates with each offer."""
            self.example = self.study.scenario.strategies[next(iter(examples))]
            self._examples = [self.study.scenario.strategies[name] for name in examples]
            self.goal = self._goal()

    def _current(self, given: Study) -> str:
        """The strategy that stands for current practice: the one named, or else the first that screens anyone."""
        if (named := self.keys.current) is not None:
            require_one_of(named, self.own, "search.current: unknown strategy")
            return named
        screening = [name for name, strategy in given.scenario.strategies.items() if strategy.screens_anyone]
        return (screening or list(self.own))[0]

    def outcomes(self, exact: bool) -> list[str]:
        """Those that every candidate has."""
        each = [measures.available(self.study, example, exact) for example in self._examples]
        return [name for name in each[0] if all(name in own for own in each)]

    def _goal(self) -> Goal:
        keys, valid = self.keys, self.outcomes(exact=False)
        limits = [Limit(name, bound, True) for name, bound in keys.at_most.items()]
        limits += [Limit(name, bound, False) for name, bound in keys.at_least.items()]
        for key, name in [("maximize", keys.maximize), *((limit.key, limit.outcome) for limit in limits)]:
            if name not in valid and name in SIMULATED and not SIMULATED[name].each:
                met = measures.needs_met(self.study, self.example)
                mend = next(
                    (text for need, text in _MENDS.items() if need in SIMULATED[name].needs and not met[need]), ""
                )
                fault = f"search.{key}: this model and scenario do not give '{name}'."
                raise InputError(f"{fault} {mend or f'Choose from: {listing(valid, most=60)}.'}")
            require_one_of(name, valid, f"search.{key}: unknown outcome")
        if is_inverted(keys.maximize):
            raise InputError(f"search.maximize: less of '{keys.maximize}' is better. Limit it under 'at_most'.")
        for limit in limits:
            if limit.outcome in SIMULATED and SIMULATED[limit.outcome].unit == "share" and limit.bound > 1:
                count = " For a number of people, limit 'overdiagnosed'." if limit.outcome == "overdiagnosis" else ""
                raise InputError(
                    f"search.{limit.key}: '{limit.outcome}' is a share, from 0 to 1, so 10% is 0.1.{count}"
                )
        return Goal(keys.maximize, tuple(limits))

    def strategy(self, choice: Sequence[Candidate], by_group: bool = False) -> Keys:
        """The strategy in which each risk group follows its candidate, as a scenario file has it.

        Where all follow the same one, it has no groups, unless it is wanted `by_group`.
        """
        schedules = [self.offers[each.offer] | each.timing if each.ages else {} for each in choice]
        if not any(schedules):
            return {}
        if len(self.groups) == 1 or (len(set(choice)) == 1 and not by_group):
            return self.shared | schedules[0]
        groups = zip(self.groups, schedules, strict=True)
        return self.shared | {"groups": [{"when": group.when, **own} for group, own in groups if own]}

    def own_candidates(self) -> dict[str, Candidate]:
        """Those of the scenario's strategies that the search could have chosen itself."""
        found: dict[str, Candidate | None] = {self.unscreened: NO_SCREENING}
        for name, keys in self.own.items():
            offer = own_schedules(keys)[0]
            strategy = self.study.scenario.strategies[name]
            alike = strategy.no_death_in_lead_time == self.example.no_death_in_lead_time
            if keys and not strategy.groups and alike and offer in self.offers:
                found[name] = self.schedules.candidate_like(strategy, self.offers.index(offer))
        return {name: candidate for name, candidate in found.items() if candidate is not None}


def _scenario_to_add_to(given: Study) -> tuple[dict[str, object], list[str]]:
    """The scenario, with no screening among its strategies.

    A distribution among a strategy's keys is replaced by its mean, and its key is returned. If it were drawn apart for
    each strategy, chance differences in uptake would pass for differences between schedules.
    """
    content = with_whole_paths(given.content, given.path)
    means = {key: each.mean for key, each in given.inputs.items() if key.startswith("strategies.")}
    strategies = cast(dict[str, Keys], at_their_means(content.get("strategies", {}), "strategies", means))
    if taken := [name for name in strategies if name in FOUND]:
        raise InputError(f"strategies.{taken[0]}: the search gives that name to what it finds. Rename yours.")
    if all(given.scenario.strategies[name].screens_anyone for name in strategies):
        name = "no_screening" if "none" in strategies else "none"
        strategies = {name: {}} | strategies
    if isinstance(uncertain := content.get("uncertainty"), Mapping) and "correlations" in uncertain:
        kept = [each for each in uncertain["correlations"] if not means.keys() & set(each[:2])]
        content["uncertainty"] = {**uncertain, "correlations": kept}
    return content | {"strategies": strategies}, list(means)
