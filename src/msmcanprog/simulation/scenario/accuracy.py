"""What decides the result of a test: a chance that the scenario states, or the model's tests or misclassification."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import Kind
from msmcanprog.model.roles import Roles
from msmcanprog.model.schema import BIOPSY_UPTAKE
from msmcanprog.simulation.scenario.interventions import MISCLASSIFICATION, Schedule, ScreeningTest
from msmcanprog.simulation.scenario.schema import Scenario


class Accuracy(NamedTuple):
    """The chance of a positive result."""

    stated: tuple[float | None, ...]
    """By state. Where it is None, the model decides."""
    tests: tuple[str, ...] = ()
    """The model's tests, of which any may be positive. With none, its misclassification decides."""


class Episode(NamedTuple):
    """What follows an invitation to one test."""

    screen: Accuracy
    """It goes unused where a marker's value decides."""
    uptake: float | None
    """The chance of a biopsy after a positive screen, or None where it is the model's."""
    biopsy: Accuracy


def _by_model(model: Model, roles: Roles, tests: tuple[str, ...]) -> Accuracy:
    """A state that can only be read as positive, or only as negative, needs no parameter."""
    codes = model.space.readable[: len(roles.positive_codes)] & ~model.space.censored[:-1, None]
    results = (set(roles.positive_codes[own].tolist()) for own in codes.T)
    return Accuracy(tuple(None if tests or len(own) > 1 else float(own.pop()) for own in results), tests)


def _of_named(model: Model, roles: Roles, test: ScreeningTest) -> Accuracy:
    if test.from_model:
        return _by_model(model, roles, tuple(name for name in test.from_model if name != MISCLASSIFICATION))
    ill = zip(model.states, roles.preclinical, strict=True)
    return Accuracy(tuple(test.for_cancer(state) if own else 1 - test.specificity for state, own in ill))


def episode_of(model: Model, roles: Roles, scenario: Scenario, schedule: Schedule, test: str | None) -> Episode:
    """For a named test, or else for the model's own."""
    biopsy = Accuracy((1.0,) * len(model.states))
    if test:
        screen, confirmation = _of_named(model, roles, scenario.tests[test]), scenario.confirmation_of(test)
        biopsy = _of_named(model, roles, scenario.tests[confirmation]) if confirmation else biopsy
    else:
        names = schedule.marker or tuple(model.spec.tests)
        screen = _by_model(model, roles, tuple(name for name in names if name in model.spec.tests))
        false_positives = None if schedule.specificity is None else 1 - schedule.specificity
        stated = (schedule.sensitivity if ill else false_positives for ill in roles.preclinical)
        pairs = zip(stated, screen.stated, strict=True)
        screen = screen._replace(stated=tuple(own if given is None else given for given, own in pairs))
        biopsy = _by_model(model, roles, ()) if names else biopsy
    has_biopsy = not test or scenario.confirmation_of(test)
    if (
        schedule.biopsy_uptake is None
        and screen.tests
        and has_biopsy
        and f"{BIOPSY_UPTAKE}.intercept" in model.parameters
    ):
        return Episode(screen, None, biopsy)
    return Episode(screen, 1.0 if schedule.biopsy_uptake is None else schedule.biopsy_uptake, biopsy)


def kinds_needed(model: Model, roles: Roles, scenario: Scenario) -> tuple[Kind, ...]:
    """The kinds of parameter that the scenario's screens leave to the model."""
    kinds: list[Kind] = []
    offers = [(each, each.test) for _, each in scenario.named_schedules if each.screens]
    offers += [(each, scenario.surveillance.test) for each, test in offers if test and scenario.surveillance]
    for schedule, test in offers:
        episode = episode_of(model, roles, scenario, schedule, test)
        for accuracy in (episode.biopsy,) if schedule.threshold else (episode.screen, episode.biopsy):
            if any(chance is None for chance in compress(accuracy.stated, roles.undiagnosed)):
                kinds.append("marker" if accuracy.tests else "misclassification")
        if schedule.threshold:
            kinds.append("marker")
        if episode.uptake is None:
            kinds.append("uptake")
    return tuple(dict.fromkeys(kinds))


def check_markers(model: Model, roles: Roles, scenario: Scenario) -> None:
    """Refuse a strategy or a named test that asks the model for a reading which it cannot give."""
    markers, tests = model.spec.markers or {}, model.spec.tests
    for name, test in scenario.tests.items():
        valid = [*tests, MISCLASSIFICATION] if len(test.from_model or ()) == 1 else list(tests)
        for source in set(test.from_model or ()) - set(valid):
            raise InputError(f"tests.{name}.from_model: the model has no test '{source}'. {suggest(source, valid)}")
    for name, schedule in scenario.named_schedules:
        key, measured = f"strategies.{name}", [each for each in schedule.marker or () if each not in tests]
        for each in set(measured) - set(markers):
            raise InputError(f"{key}.marker: the model has no marker '{each}'. {suggest(each, markers)}")
        if not measured:
            if schedule.threshold:
                raise InputError(f"{key}.threshold: a test is positive or negative as it is. Remove the key.")
            continue
        if len(schedule.marker or ()) > 1 or not schedule.threshold:
            raise InputError(f"{key}: '{measured[0]}' must be the only marker, and have a 'threshold'. Mend that.")
        marker = markers[measured[0]]
        if lacking := model.space.named(roles.undiagnosed & ~model.space.mask(marker.states)):
            raise InputError(
                f"{key}.marker: '{measured[0]}' is not measured in {listing(lacking)}. Add that to the model."
            )
        if any(isinstance(each, str) for each in getattr(marker.family, "categories", ())):
            raise InputError(
                f"{key}.threshold: the categories of '{measured[0]}' are not numbers. Number them in order."
            )


def unread_markers(model: Model, roles: Roles, scenario: Scenario) -> Iterator[str]:
    """Warnings for strategies that leave out a marker, and so take the biopsy's accuracy for the screen's."""
    measured = [
        name for name, each in (model.spec.markers or {}).items() if model.space.mask(each.states) @ roles.preclinical
    ]
    for name, strategy in scenario.strategies.items() if measured and not model.spec.tests else ():
        if any(s.screens and not (s.marker or s.test) and s.sensitivity is None for s in strategy.schedules):
            yield (
                f"strategies.{name} reads no marker, so each screen finds a cancer as often as the model's biopsy "
                f"does. To screen by '{measured[0]}', give 'marker' and 'threshold'."
            )
