"""The outcomes, defined once as ratios of sums. Simulation and the forward equations each supply the sums."""

from collections.abc import Mapping
from typing import Any

from msmcanprog.simulation.scenario.invitations import counts_interval_cancers
from msmcanprog.simulation.scenario.schema import Scenario, Strategy
from msmcanprog.simulation.scenario.study import Study

NATURAL_SUMS = (
    *("onsets", "onset_ages", "clinical", "clinical_ages", "sojourns"),
    *("cancer_deaths", "cancer_death_ages", "other_deaths", "other_death_ages"),
)
SCREENING_SUMS = (
    *("screens", "screened", "exposed", "true_positives", "false_positives", "biopsies", "interval"),
    *("detected", "detection_ages", "overdiagnosed", "lead_times", "caught", "caught_sojourns"),
    *("deaths_averted", "years_gained"),
)
"""All by age group. `exposed` counts screens of the preclinical, and `caught` those who would get symptoms."""

_PER_1000 = "per 1,000"
_DEFINITIONS = {
    "onsets": ("onsets", _PER_1000),
    "onset_age": ("onset_ages", "onsets"),
    "dwell_time": ("dwells", "lesion_onsets"),
    "sojourn_time": ("sojourns", "clinical"),
    "clinical_cancers": ("clinical", _PER_1000),
    "clinical_age": ("clinical_ages", "clinical"),
    "cancer_deaths": ("cancer_deaths", _PER_1000),
    "cancer_death_age": ("cancer_death_ages", "cancer_deaths"),
    "other_deaths": ("other_deaths", _PER_1000),
    "other_death_age": ("other_death_ages", "other_deaths"),
    "life_expectancy": ("years", "people"),
    "screened": ("screened", _PER_1000),
    "screens": ("screens", _PER_1000),
    "surveillance_tests": ("surveillance", _PER_1000),
    "all_tests": ("all_tests", _PER_1000),
    "lesions_removed": ("removed", _PER_1000),
    "cancers_prevented": ("prevented", _PER_1000),
    "false_positives": ("false_positives", _PER_1000),
    "biopsies": ("biopsies", _PER_1000),
    "screen_detected": ("detected", _PER_1000),
    "detection_age": ("detection_ages", "detected"),
    "missed_cancers": ("missed", _PER_1000),
    "interval_cancers": ("interval", _PER_1000),
    "test_sensitivity": ("true_positives", "exposed"),
    "episode_sensitivity": ("detected", "exposed"),
    "sojourn_time_at_screen": ("caught_sojourns", "caught"),
    "lead_time": ("lead_times", "brought_forward"),
    "overdiagnosed": ("overdiagnosed", _PER_1000),
    "overdiagnosis": ("overdiagnosed", "detected"),
    "cancer_deaths_averted": ("deaths_averted", _PER_1000),
    "life_years_gained": ("years_gained", _PER_1000),
    "number_needed_to_screen": ("screened", "deaths_averted"),
    "costs": ("costs", _PER_1000),
    "extra_costs": ("costs_gained", _PER_1000),
    "qalys": ("qalys", _PER_1000),
    "qalys_gained": ("qalys_gained", _PER_1000),
    "discounted_life_years_gained": ("discounted_years_gained", _PER_1000),
}
_OF_CANCER_DEATH = {"cancer_deaths", "cancer_death_age", "cancer_deaths_averted", "number_needed_to_screen"}
_OF_DEATH = _OF_CANCER_DEATH | {"other_deaths", "other_death_age", "life_expectancy", "life_years_gained"}
_OF_COST, _OF_QUALITY = {"costs", "extra_costs"}, {"qalys", "qalys_gained", "discounted_life_years_gained"}
_OF_SOJOURN = {"sojourn_time", "sojourn_time_at_screen"}
_OF_LESIONS = {"dwell_time", "surveillance_tests", "lesions_removed", "cancers_prevented"}
WHOLE_LIFE_ONLY = {"life_expectancy", "number_needed_to_screen", *_OF_COST, *_OF_QUALITY}
_SHARES = ("test_sensitivity", "episode_sensitivity", "overdiagnosis", "stage_share.")

Sums = Mapping[str, Any]


def _definition(outcome: str) -> tuple[str, str]:
    kind, _, name = outcome.partition(".")
    return _DEFINITIONS.get(outcome) or ((outcome, _PER_1000) if kind == "tests" else (f"stage.{name}", "diagnosed"))


def is_share(outcome: str) -> bool:
    return outcome.startswith(_SHARES)


def is_per_1000(outcome: str) -> bool:
    return _definition(outcome)[1] == _PER_1000


def label_of(outcome: str) -> str:
    kind, _, name = outcome.partition(".")
    label = {"qalys": "QALYs", "qalys_gained": "QALYs gained"}.get(kind, kind.replace("_", " ").capitalize())
    return label + f" ({name})" * bool(name) + f" {_PER_1000}" * is_per_1000(outcome)


def stages(study: Study) -> list[str]:
    names = study.model.space.named(study.roles.preclinical)
    return names if len(names) > 1 else []


def sums_by_age(study: Study) -> list[str]:
    of_lesions = ("dwells", "lesion_onsets", "surveillance", "removed", "prevented") * (study.lesion_hazard is not None)
    named = [*(f"tests.{name}" for name in study.scenario.tests), *(f"stage.{name}" for name in stages(study))]
    return [*NATURAL_SUMS, *SCREENING_SUMS, *of_lesions, *named]


def of_mortality(scenario: Scenario) -> set[str]:
    """The outcomes that hang on when the screen-detected die."""
    by_state = scenario.economics and (scenario.economics.yearly_costs or scenario.economics.entry_costs)
    return _OF_DEATH | _OF_QUALITY | (_OF_COST if by_state else set())


def available(study: Study, strategy: Strategy, exact: bool = False) -> list[str]:
    """The outcomes that the model and the strategy can speak to."""
    roles, scenario, names = study.roles, study.scenario, set(_DEFINITIONS)
    if not roles.preclinical.any():
        names &= (
            _OF_DEATH
            | _OF_COST
            | _OF_QUALITY
            | ({"clinical_cancers", "clinical_age"} if roles.clinical.any() else set())
        )
    if not roles.follows_symptoms or (strategy.screens_anyone and not roles.follows_detection):
        names -= of_mortality(scenario)
    if not study.knows_onsets:
        names -= _OF_SOJOURN
    if not roles.cancer_death.any():
        names -= _OF_CANCER_DEATH
    if not all(counts_interval_cancers(schedule) for _, schedule in strategy.schedules):
        names.discard("interval_cancers")
    if study.lesion_hazard is None or exact:
        names -= _OF_LESIONS
    if not scenario.is_valued:
        names -= _OF_COST | _OF_QUALITY
    if not scenario.tests:
        names.discard("all_tests")
    named = [*(f"tests.{name}" for name in scenario.tests), *(f"stage_share.{name}" for name in stages(study))]
    return [name for name in _DEFINITIONS if name in names] + named


def _ratio(top: Any, bottom: Any, xp: Any) -> Any:
    defined = bottom != 0
    return xp.where(defined, top / xp.where(defined, bottom, 1.0), xp.nan)


def _measures(sums: Sums, names: list[str], xp: Any) -> dict[str, Any]:
    derived = {
        _PER_1000: sums["people"] / 1000,
        "missed": sums["exposed"] - sums["detected"],
        "brought_forward": sums["detected"] - sums["overdiagnosed"],
        "diagnosed": sums["detected"] + sums["clinical"],
        "all_tests": sums["screens"] + sums["biopsies"] + sums.get("surveillance", 0.0),
    }
    parts = {**sums, **derived}
    return {name: _ratio(parts[_definition(name)[0]], parts[_definition(name)[1]], xp) for name in names}


def overall(sums: Sums, names: list[str], xp: Any, groups: slice = slice(None)) -> dict[str, Any]:
    """Every sum has groups along its last axis: a single one, for those that are not by age."""
    totals = {
        name: (value if value.shape[-1] == 1 else value[..., groups]).sum(axis=-1) for name, value in sums.items()
    }
    return _measures(totals, names, xp)


def by_age(sums: Sums, names: list[str], xp: Any) -> dict[str, Any]:
    """The first and last groups hold what falls outside the edges."""
    inside = {name: value if value.shape[-1] == 1 else value[..., 1:-1] for name, value in sums.items()}
    return _measures(inside, [name for name in names if name not in WHOLE_LIFE_ONLY], xp)


def by_follow_up(sums: Sums, xp: Any) -> dict[str, Any]:
    """Diagnoses beyond those without screening, so far: per 1,000, and as a share of the screen-detected."""
    excess, detected = (xp.cumsum(sums[name], axis=-1)[..., :-1] for name in ("excess_since", "detected_since"))
    return {"excess_cancers": excess / sums["people"] * 1000, "excess_share": _ratio(excess, detected, xp)}
