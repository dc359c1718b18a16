"""What a search may offer at a screen: a test or a marker's threshold, with the uptake and follow-up that go with it.

An offer is a strategy's keys without those of its timing. They come from the scenario's own strategies, so that a
candidate never beats current practice merely because more people are taken to attend it.
"""

from collections.abc import Mapping
from typing import TypeAlias, cast

from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.simulation.scenario.study import Study

Keys: TypeAlias = dict[str, object]
"""A strategy, or a part of one, as a scenario file has it."""

_TIMING = ("ages", "start", "stop", "every", "rounds")
_OF_THE_WHOLE_STRATEGY = ("no_death_in_lead_time",)
_OF_THE_TEST = ("test", "marker", "sensitivity", "specificity", "biopsy_uptake")
_PROTOCOL = ("threshold", "wait_if_below", "after_clear_confirmation", "surveillance")
"""What a programme can decide of a test. Who attends, and how accurate the test is, are not its to choose."""


def at_their_means(given: object, key: str, means: Mapping[str, float]) -> object:
    """A copy of part of a scenario, in which each distribution with a dotted key in `means` is that number."""
    if key in means:
        return float(means[key])
    if isinstance(given, Mapping):
        return {name: at_their_means(value, f"{key}.{name}", means) for name, value in given.items()}
    if isinstance(given, list):
        return [at_their_means(value, f"{key}.{index}", means) for index, value in enumerate(given)]
    return given


def _without(keys: Keys, *names: str) -> Keys:
    return {name: value for name, value in keys.items() if name not in names}


def own_schedules(strategy: Keys) -> list[Keys]:
    """A strategy's offers: first to people in no risk group, if they are screened, and then to each group."""
    groups = cast(list[Keys], strategy.get("groups", []))
    for_everyone = [strategy] if not groups or any(key in strategy for key in ("ages", "every", "rounds")) else []
    schedules = [*for_everyone, *({**strategy, **group} for group in groups)]
    return [_without(each, *_TIMING, *_OF_THE_WHOLE_STRATEGY, "groups", "when") for each in schedules]


def _test_of(offer: Keys) -> tuple[object, tuple[str, ...]]:
    """A named test, or else the markers that are read. Both are empty for the model's own test."""
    markers = cast(str | list[str], offer.get("marker", []))
    return offer.get("test"), (markers,) if isinstance(markers, str) else tuple(markers)


def _tests_to_try(study: Study, in_use: list[Keys]) -> list[Keys]:
    """Those that [search] names, or else those of the scenario's strategies, or else all that it describes."""
    keys, named = study.scenario.search, study.scenario.tests
    assert keys is not None
    if keys.tests and keys.marker:
        raise InputError("search: give named 'tests' or a 'marker', not both.")
    if keys.marker:
        return [{"marker": keys.marker[0] if len(keys.marker) == 1 else list(keys.marker)}]
    for name in keys.tests or ():
        require_one_of(name, named, "search.tests: unknown test")
    if keys.tests or not in_use:
        return [{"test": name} for name in dict.fromkeys(keys.tests or named)] or [{}]
    # One strategy cannot mix named tests with others, so current practice settles the kind.
    alike = [offer for offer in in_use if ("test" in offer) == ("test" in in_use[0])]
    distinct = {_test_of(offer): offer for offer in alike}
    return [{key: offer[key] for key in ("test", "marker") if key in offer} for offer in distinct.values()]


def offers_of(study: Study, strategies: Mapping[str, Keys], current: str) -> tuple[list[Keys], Keys]:
    """The offers to choose from, and the keys that hold for a whole strategy."""
    keys = study.scenario.search
    assert keys is not None
    screening = [name for name in dict.fromkeys([current, *strategies]) if strategies[name]]
    in_use = [offer for name in screening for offer in own_schedules(strategies[name])]
    stated = keys.model_dump(include={"uptake", "never_attend", "biopsy_uptake"}, exclude_none=True)
    offers: list[Keys] = []
    for test in _tests_to_try(study, in_use):
        same_test = [offer for offer in in_use if _test_of(offer) == _test_of(test)]
        if not same_test:
            same_test = [_without(in_use[0] if in_use else {}, *_OF_THE_TEST, *_PROTOCOL) | test]
        conditions = _without(same_test[0], *_PROTOCOL) | stated
        if "test" in test and not study.scenario.confirmation_of(str(test["test"])):
            conditions = _without(conditions, "biopsy_uptake")
        for offer in same_test:
            protocol = {key: offer[key] for key in _PROTOCOL if key in offer}
            thresholds = keys.thresholds if keys.thresholds and "marker" in test else ()
            offers += [conditions | protocol | {"threshold": each} for each in thresholds] or [conditions | protocol]
    if keys.thresholds and not any("marker" in offer for offer in offers):
        raise InputError("search.thresholds: they are for a 'marker'. Name one of the model's.")
    shared = {
        key: strategies[name][key]
        for name in screening[:1]
        for key in _OF_THE_WHOLE_STRATEGY
        if key in strategies[name]
    }
    return [offer for index, offer in enumerate(offers) if offer not in offers[:index]], shared


def attendance_differs(offers: list[Keys], strategy: Keys) -> bool:
    """Whether a strategy assumes another uptake or accuracy of some test than the search does."""
    conditions = {_test_of(offer): _without(offer, *_PROTOCOL, "interval_window") for offer in offers}
    own = [_without(offer, *_PROTOCOL, "interval_window") for offer in own_schedules(strategy)] if strategy else []
    return any(conditions.get(_test_of(offer), offer) != offer for offer in own)
