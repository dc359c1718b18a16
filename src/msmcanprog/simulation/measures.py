"""From sums over people to the outcomes of a strategy, as outcomes/definitions.py defines them.

Simulation and the forward equations each supply the same sums. Every sum has groups along its last axis: those of age,
those of follow-up, or a single one. The functions serve NumPy and JAX alike: `xp` is the library of the sums.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Literal

import numpy as np

from msmcanprog.base.arrays import Floats, Points, library_of
from msmcanprog.outcomes.definitions import SCALES, SIMULATED, Need, simulated_row
from msmcanprog.simulation.scenario.interventions import Strategy
from msmcanprog.simulation.scenario.invitations import counts_interval_cancers
from msmcanprog.simulation.scenario.schema import Scenario
from msmcanprog.simulation.scenario.study import Study

Measure = Callable[[Mapping[str, dict[str, Floats]]], Mapping[str, Floats]]
"""A function from every strategy's sums to some outcomes. It keeps their first axis, of batches or of draws."""

TargetAxis = Literal["age", "follow-up"]
"""What the sums by age are grouped by when they are for targets. By follow-up, the edges are 0 and the scenario's.

Targets also get three sums that a simulation has no use for: the `alive_years` and the `undiagnosed_years` lived, in
the model's unit of time, and the `undiagnosed_exits`, by diagnosis or death.
"""

_NATURAL_SUMS = (
    *("onsets", "onset_ages", "clinical", "clinical_ages", "sojourns"),
    *("cancer_deaths", "cancer_death_ages", "other_deaths", "other_death_ages"),
)
_SCREENING_SUMS = (
    *("screens", "screened", "exposed", "true_positives", "false_positives", "biopsies", "interval"),
    *("detected", "detection_ages", "overdiagnosed", "lead_times", "caught", "caught_sojourns"),
    *("deaths_averted", "years_gained"),
)
"""`exposed` counts the screens of people with a preclinical cancer, and `caught` those that would give symptoms."""
_LESION_SUMS = ("dwells", "lesion_onsets", "surveillance", "removed", "prevented")
_LATE_SUMS = ("late", "late_averted")
"""Only a model that lists late states has these, so the checkpoints of any other hold the sums that they always did."""


def stages(study: Study) -> list[str]:
    """The preclinical states, if there are several to tell apart."""
    names = study.model.space.named(study.roles.preclinical)
    return names if len(names) > 1 else []


def sums_by_age(study: Study) -> list[str]:
    """The sums that are kept by age group.

    The others are `people` and `years` lived, the priced values and their gains, and the two by follow-up,
    `excess_since` and `detected_since`. `with_study_sums` and `with_derived_sums` add a few more.
    """
    of_lesions = () if study.lesion_hazard is None else _LESION_SUMS
    named = [*(f"tests.{name}" for name in study.scenario.tests), *(f"stage.{name}" for name in stages(study))]
    of_late_stage = _LATE_SUMS if study.model.spec.roles.late else ()
    return [*_NATURAL_SUMS, *_SCREENING_SUMS, *of_lesions, *of_late_stage, *named]


def with_study_sums(study: Study, sums: Mapping[str, Points]) -> dict[str, Points]:
    """Add the sums that take some knowledge of the study: `indolent`, and `net_benefit` if a QALY has a price.

    Only a screen can diagnose an indolent cancer, so the sums by stage already hold those. They are derived from these,
    and not tallied, so that the draws in a checkpoint of an earlier release give them too.
    """
    indolent = study.model.space.named(study.roles.indolent)
    parts = [sums[f"stage.{name}" if stages(study) else "detected"] for name in indolent]
    added = {**sums, "indolent": sum(parts, 0 * sums["detected"])}
    if (price := study.scenario.price_per_qaly) is not None and "qalys_gained" in sums:
        added.setdefault("net_benefit", price * sums["qalys_gained"] - sums["costs_gained"])
    return added


def _has_costs_by_state(scenario: Scenario) -> bool:
    return bool(scenario.economics and (scenario.economics.yearly_costs or scenario.economics.entry_costs))


def depends_on_deaths(outcome: str, scenario: Scenario) -> bool:
    """Whether the outcome changes with the time at which the screen-detected die."""
    needs = simulated_row(outcome).needs
    return "deaths" in needs or ("costs" in needs and _has_costs_by_state(scenario))


def _tests_offered(scenario: Scenario, strategy: Strategy) -> list[str | None]:
    """Their names. The model's own test has none."""
    watches = any(schedule.test and schedule.surveillance for schedule in strategy.schedules)
    watched = [scenario.surveillance.test] if scenario.surveillance and watches else []
    return [*(schedule.test for schedule in strategy.schedules), *watched]


def needs_met(study: Study, strategy: Strategy, exact: bool = False) -> dict[Need, bool]:
    """Which of the outcomes' needs the model and the strategy meet."""
    roles, scenario = study.roles, study.scenario
    follows_to_death = roles.follows_symptoms and (roles.follows_detection or not strategy.screens_anyone)
    return {
        "preclinical": bool(roles.preclinical.any()),
        "clinical": bool(roles.clinical.any()),
        "onsets": study.knows_onsets,
        "deaths": follows_to_death,
        "cancer_death": bool(roles.cancer_death.any()),
        "late": bool(study.model.spec.roles.late),
        "lesions": study.lesion_hazard is not None and not exact,
        "windows": all(counts_interval_cancers(schedule) for schedule in strategy.schedules),
        "tests": bool(scenario.tests),
        "biopsies": all(test is None or scenario.confirmation_of(test) for test in _tests_offered(scenario, strategy)),
        "prices": scenario.is_valued,
        "price": scenario.price_per_qaly is not None,
        "costs": scenario.is_valued and (follows_to_death or not _has_costs_by_state(scenario)),
    }


def available(study: Study, strategy: Strategy, exact: bool = False) -> list[str]:
    """The outcomes whose needs the model and the strategy meet, but for those by follow-up."""
    scenario, is_met = study.scenario, needs_met(study, strategy, exact)
    endings = {"": [""], "test": [f".{name}" for name in scenario.tests], "stage": [f".{s}" for s in stages(study)]}
    rows = [row for row in SIMULATED.values() if row.by != "follow-up" and all(is_met[need] for need in row.needs)]
    return [row.name + ending for row in rows for ending in endings[row.each]]


def with_derived_sums(sums: dict[str, Points]) -> dict[str, Points]:
    return sums | {
        "missed": sums["exposed"] - sums["detected"],
        "negative_biopsies": sums["biopsies"] - sums["detected"],
        "brought_forward": sums["detected"] - sums["overdiagnosed"],
        "overtaken": sums["overdiagnosed"] - sums["indolent"],
        "diagnosed": sums["detected"] + sums["clinical"],
        "all_tests": sums["screens"] + sums["biopsies"] + sums.get("surveillance", 0.0),
    }


def _ratios(sums: Mapping[str, Points], outcomes: Iterable[str]) -> dict[str, Points]:
    """Each outcome's numerator over its denominator, in its unit. It is NaN where there is nobody to count."""
    found = {}
    for outcome in outcomes:
        row = simulated_row(outcome)
        top = sums[row.numerator + outcome.removeprefix(row.name)]
        bottom = sums[row.denominator] / SCALES.get(row.unit, 1.0)
        xp = library_of(top, bottom)
        undefined = xp.where(top > 0, xp.inf, xp.nan) if row.inverted else xp.nan
        found[outcome] = xp.where(bottom != 0, top / xp.where(bottom != 0, bottom, 1.0), undefined)
        if row.unit == "share":  # The forward equations can overshoot by a few millionths.
            found[outcome] = xp.clip(found[outcome], 0.0, 1.0)
    return found


def overall(sums: Mapping[str, Points], names: list[str], groups: slice = slice(None)) -> dict[str, Points]:
    """The named outcomes over some age groups together: by default, over the whole of life."""
    totals = {name: (own if own.shape[-1] == 1 else own[..., groups]).sum(axis=-1) for name, own in sums.items()}
    return _ratios(with_derived_sums(totals), names)


def by_age(sums: Mapping[str, Floats], names: list[str]) -> dict[str, Floats]:
    """The named outcomes in each age group, but for the first and last, which hold what falls outside the edges."""
    inside = {name: own if own.shape[-1] == 1 else own[..., 1:-1] for name, own in sums.items()}
    return _ratios(with_derived_sums(inside), [name for name in names if simulated_row(name).by == "age"])


def by_follow_up(sums: Mapping[str, Floats]) -> dict[str, Floats]:
    """The outcomes that add up over the time since entry, at the end of each period of follow-up."""
    so_far = {name: np.cumsum(sums[name], axis=-1)[..., :-1] for name in ("excess_since", "detected_since")}
    return _ratios({**sums, **so_far}, [row.name for row in SIMULATED.values() if row.by == "follow-up"])
