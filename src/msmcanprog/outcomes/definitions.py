"""The table of every outcome that a model can give: what it means, its unit and range, and how it is made.

It has a part for each place where outcomes are offered. A name that is in several parts has a row in each, since its
meaning differs. The table in docs/outcomes.md is made from this one.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from msmcanprog.base.intervals import POSITIVE, SHARE, UNBOUNDED, Bounds

Unit: TypeAlias = Literal["share", "per 1,000", "per 100,000 years", "time", "age", "rate", "ratio", "number"]
SCALES: dict[Unit, float] = {"share": 1.0, "per 1,000": 1e3, "per 100,000 years": 1e5}
"""What a count over its total is multiplied by. The other units are not made from counts."""

Need: TypeAlias = Literal[
    "preclinical",
    "clinical",
    "onsets",
    "deaths",
    "cancer_death",
    "late",
    "lesions",
    "windows",
    "tests",
    "biopsies",
    "prices",
    "price",
    "costs",
]
"""What a model or a scenario must have to give an outcome. docs/outcomes.md explains each."""


@dataclass(frozen=True)
class Outcome:
    """A row of the table. `bounds` are the ends of its range, within which intervals from the delta method stay."""

    name: str
    meaning: str
    unit: Unit
    bounds: Bounds
    _: KW_ONLY
    title: str = ""
    """For plots and reports, where the name in words would not do."""

    @property
    def label(self) -> str:
        return self.title or self.name.replace("_", " ").capitalize()


@dataclass(frozen=True)
class Simulated(Outcome):
    """An outcome of a strategy: one sum over another, in its unit. simulation/measures.py lists the sums."""

    numerator: str
    denominator: str
    _: KW_ONLY
    needs: tuple[Need, ...] = ("preclinical",)
    by: Literal["age", "whole life", "follow-up"] = "age"
    """Outcomes by age are given for the whole of life too. Those by follow-up are in `excess_incidence`."""
    each: Literal["", "test", "stage"] = ""
    """Whether there is one for each test or stage, whose name then follows this one, and the numerator, after a dot."""
    inverted: bool = False
    """Whether its denominator is a benefit that may be 0 or less. Its interval is then made for its reciprocal."""


@dataclass(frozen=True)
class Target(Outcome):
    """An outcome that is offered only as a target. simulation/targets/ratios.py computes those without a strategy."""

    ages: Literal["at an age", "from an age", "over a range"]
    """One that is had at an age can also be had over a range."""
    _: KW_ONLY
    needs: tuple[Need, ...] = ()
    group: str = ""
    """What the column 'group' chooses. It is empty for an outcome that has no groups."""
    to_death: bool = False
    """Whether lives must be followed to their end, whatever the target's ages."""


# A row's first line says what the outcome is, and its second how it is made.
# fmt: off
SIMULATED = {row.name: row for row in (
    Simulated("onsets", "Entries into a preclinical state after joining the cohort.",
        "per 1,000", POSITIVE, "onsets", "people"),
    Simulated("onset_age", "The mean age at onset, over the onsets after joining the cohort.",
        "age", UNBOUNDED, "onset_ages", "onsets"),
    Simulated("dwell_time", "The mean time from the first lesion to onset, among those whose cancer begins in life.",
        "time", POSITIVE, "dwells", "lesion_onsets", needs=("preclinical", "lesions")),
    Simulated("sojourn_time", "The mean time from onset to symptoms, among those diagnosed by symptoms.",
        "time", POSITIVE, "sojourns", "clinical", needs=("preclinical", "onsets")),
    Simulated("clinical_cancers", "Cancers diagnosed by symptoms.",
        "per 1,000", POSITIVE, "clinical", "people", needs=("clinical",)),
    Simulated("clinical_age", "The mean age at a diagnosis by symptoms.",
        "age", UNBOUNDED, "clinical_ages", "clinical", needs=("clinical",)),
    Simulated("cancer_deaths", "Deaths from the cancer.",
        "per 1,000", POSITIVE, "cancer_deaths", "people", needs=("deaths", "cancer_death")),
    Simulated("cancer_death_age", "The mean age at death from the cancer.",
        "age", UNBOUNDED, "cancer_death_ages", "cancer_deaths", needs=("deaths", "cancer_death")),
    Simulated("other_deaths", "Deaths from other causes.",
        "per 1,000", POSITIVE, "other_deaths", "people", needs=("deaths",)),
    Simulated("other_death_age", "The mean age at death from other causes.",
        "age", UNBOUNDED, "other_death_ages", "other_deaths", needs=("deaths",)),
    Simulated("life_expectancy", "The mean time from joining the cohort to death, or to the horizon.",
        "time", POSITIVE, "years", "people", needs=("deaths",), by="whole life"),
    Simulated("screened", "People screened at least once.", "per 1,000", POSITIVE, "screened", "people"),
    Simulated("screens", "Screens done.", "per 1,000", POSITIVE, "screens", "people"),
    Simulated("surveillance_tests", "Tests done in surveillance after the removal of lesions.",
        "per 1,000", POSITIVE, "surveillance", "people", needs=("preclinical", "lesions")),
    Simulated("all_tests", "Screens, confirmations and tests in surveillance, together.",
        "per 1,000", POSITIVE, "all_tests", "people", needs=("preclinical", "tests")),
    Simulated("lesions_removed", "Precursor lesions that tests removed.",
        "per 1,000", POSITIVE, "removed", "people", needs=("preclinical", "lesions")),
    Simulated("cancers_prevented", "People spared symptoms in life by removals, before any screen detection.",
        "per 1,000", UNBOUNDED, "prevented", "people", needs=("preclinical", "lesions")),
    Simulated("false_positives", "Positive tests with no cancer.", "per 1,000", POSITIVE, "false_positives", "people"),
    Simulated("biopsies", "Biopsies, or confirmations of a named test, with or without a cancer.",
        "per 1,000", POSITIVE, "biopsies", "people"),
    Simulated("negative_biopsies", "Biopsies, or confirmations of a named test, that found no cancer.",
        "per 1,000", POSITIVE, "negative_biopsies", "people", needs=("preclinical", "biopsies")),
    Simulated("positive_predictive_value", "The share of biopsies, or confirmations, that found a cancer.",
        "share", SHARE, "detected", "biopsies", needs=("preclinical", "biopsies")),
    Simulated("screen_detected", "Cancers found by screening.", "per 1,000", POSITIVE, "detected", "people"),
    Simulated("detection_age", "The mean age at screen detection.", "age", UNBOUNDED, "detection_ages", "detected"),
    Simulated("missed_cancers", "Screens attended with a preclinical cancer that did not end in its detection.",
        "per 1,000", POSITIVE, "missed", "people"),
    Simulated("interval_cancers", "Diagnoses by symptoms within the window after a screen that found no cancer.",
        "per 1,000", POSITIVE, "interval", "people", needs=("preclinical", "windows")),
    Simulated("test_sensitivity", "Positive tests per screen attended with a preclinical cancer.",
        "share", SHARE, "true_positives", "exposed"),
    Simulated("episode_sensitivity", "Detections per screen attended with a preclinical cancer.",
        "share", SHARE, "detected", "exposed"),
    Simulated("sojourn_time_at_screen", "The mean whole sojourn of those preclinical at a screen who would get "
        "symptoms in life.", "time", POSITIVE, "caught_sojourns", "caught", needs=("preclinical", "onsets")),
    Simulated("lead_time", "The mean time gained on the diagnosis, among the screen-detected not overdiagnosed.",
        "time", POSITIVE, "lead_times", "brought_forward"),
    Simulated("overdiagnosed", "Screen-detected cancers that death or regression would have kept from ever giving "
        "symptoms.", "per 1,000", POSITIVE, "overdiagnosed", "people"),
    Simulated("overdiagnosis", "The share of the screen-detected cancers that would never have given symptoms.",
        "share", SHARE, "overdiagnosed", "detected"),
    Simulated("overdiagnosis_indolent", "The part of `overdiagnosis` that was found in a state that cannot lead to "
        "symptoms.", "share", SHARE, "indolent", "detected", title="Overdiagnosis: indolent"),
    Simulated("overdiagnosis_progressive", "The rest of `overdiagnosis`: cancers that could have given symptoms, but "
        "for death or regression.", "share", SHARE, "overtaken", "detected", title="Overdiagnosis: progressive"),
    Simulated("late_stage_diagnoses", "Cancers diagnosed at a late stage, by screening or by symptoms.",
        "per 1,000", POSITIVE, "late", "people", needs=("late",), title="Late-stage diagnoses"),
    Simulated("late_stage_share", "The share of all diagnoses that are at a late stage. Overdiagnosis alone lowers it.",
        "share", SHARE, "late", "diagnosed", needs=("late",), title="Late-stage share"),
    Simulated("late_stage_diagnoses_averted", "Late-stage diagnoses averted, against the same people unscreened.",
        "per 1,000", UNBOUNDED, "late_averted", "people", needs=("late",), title="Late-stage diagnoses averted"),
    Simulated("cancer_deaths_averted", "Cancer deaths averted, against the same people unscreened.",
        "per 1,000", UNBOUNDED, "deaths_averted", "people", needs=("deaths", "cancer_death")),
    Simulated("life_years_gained", "Years of life gained, against the same people unscreened.",
        "per 1,000", UNBOUNDED, "years_gained", "people", needs=("deaths",)),
    Simulated("number_needed_to_screen", "People screened per cancer death averted. It is infinite if none is.",
        "ratio", POSITIVE, "screened", "deaths_averted", needs=("deaths", "cancer_death"), by="whole life",
        inverted=True),
    Simulated("costs", "Discounted costs.",
        "per 1,000", POSITIVE, "costs", "people", needs=("costs",), by="whole life"),
    Simulated("extra_costs", "Discounted costs beyond those of the same people unscreened.",
        "per 1,000", UNBOUNDED, "costs_gained", "people", needs=("costs",), by="whole life"),
    Simulated("qalys", "Discounted quality-adjusted life years.",
        "per 1,000", UNBOUNDED, "qalys", "people", needs=("deaths", "prices"), by="whole life", title="QALYs"),
    Simulated("qalys_gained", "Discounted QALYs gained, against the same people unscreened.", "per 1,000", UNBOUNDED,
        "qalys_gained", "people", needs=("deaths", "prices"), by="whole life", title="QALYs gained"),
    Simulated("net_benefit", "The QALYs gained, at their price, less the extra costs.",
        "per 1,000", UNBOUNDED, "net_benefit", "people", needs=("deaths", "price"), by="whole life"),
    Simulated("discounted_life_years_gained", "Discounted years of life gained, against the same people unscreened.",
        "per 1,000", UNBOUNDED, "discounted_years_gained", "people", needs=("deaths", "prices"), by="whole life"),
    Simulated("tests", "Uses of this named test.", "per 1,000", POSITIVE, "tests", "people", needs=(), each="test"),
    Simulated("stage_share", "This preclinical state's share of all diagnoses, by screening or by symptoms.",
        "share", SHARE, "stage", "diagnosed", each="stage"),
    Simulated("excess_cancers", "Diagnoses so far, beyond those without screening.",
        "per 1,000", UNBOUNDED, "excess_since", "people", by="follow-up"),
    Simulated("excess_share", "Diagnoses so far beyond those without screening, over the screen-detected so far.",
        "ratio", UNBOUNDED, "excess_since", "detected_since", by="follow-up"),
)}

TARGETS = {row.name: row for row in (
    Target("prevalence", "The share of the living who are in the states.", "share", SHARE, "at an age", group="States"),
    Target("preclinical_prevalence", "The share of the living and undiagnosed who have a preclinical cancer.",
        "share", SHARE, "at an age", needs=("preclinical",), group="States; by default all preclinical ones"),
    Target("incidence", "Entries into the states, over the time lived by everyone alive.",
        "per 100,000 years", POSITIVE, "over a range", group="States; by default the clinical ones"),
    Target("cumulative_incidence", "The chance of the states by `age_to`, if alive and free of them at `age_from`.",
        "share", SHARE, "from an age", group="States; by default the clinical ones"),
    Target("stage_share", "The stage's share of those diagnosed.",
        "share", SHARE, "over a range", needs=("preclinical",), group="A preclinical or clinical state"),
    Target("sojourn_time", "The mean time from onset to symptoms, among those diagnosed by symptoms at these ages.",
        "time", POSITIVE, "over a range", needs=("preclinical",),
        group="`at_diagnosis`, the default, or `from_onset` for the meaning that `predict` has, at an age too"),
    Target("mortality", "Deaths, over the time lived by everyone alive.",
        "per 100,000 years", POSITIVE, "over a range", needs=("deaths",), group="Causes; by default all"),
    Target("cumulative_mortality", "The chance of death by `age_to`, for someone alive at `age_from`.",
        "share", SHARE, "from an age", needs=("deaths",), group="Causes; by default all"),
    Target("age_at_death", "The share of deaths that fall in the range of ages.",
        "share", SHARE, "over a range", needs=("deaths",), group="Causes; by default all", to_death=True),
    Target("life_expectancy", "The mean time lived from `age_from`, up to `age_to` if that is later.",
        "time", POSITIVE, "from an age", needs=("deaths",), to_death=True),
    Target("lesion_prevalence", "The share of the living and undiagnosed who have a lesion, and no cancer yet.",
        "share", SHARE, "at an age", needs=("lesions",)),
    Target("lesion_count", "The share with so many lesions, among those who have any and no cancer yet.",
        "share", SHARE, "at an age", needs=("lesions",), group="A count, such as `2` or `3+`"),
    Target("dwell_time", "The mean time from the first lesion to the cancer's onset, by the age at which it ends.",
        "time", POSITIVE, "over a range", needs=("lesions",)),
)}

_ROUTES = "`screen_detected`, `clinical` or `interval`; by default all"
UNDER_STRATEGY = {row.name: row for row in (
    Target("incidence", "Diagnoses, by screening or by symptoms, over the time lived by everyone alive.",
        "per 100,000 years", POSITIVE, "over a range", needs=("clinical",), group=_ROUTES),
    Target("cumulative_incidence", "The chance of a diagnosis in the period, if alive and undiagnosed at its start.",
        "share", SHARE, "from an age", needs=("clinical",), group=_ROUTES),
    Target("mortality", "Deaths, over the time lived by everyone alive.",
        "per 100,000 years", POSITIVE, "over a range", needs=("deaths",), group="Causes; by default all"),
    Target("cumulative_mortality", "The chance of death in the period, for someone alive at its start.",
        "share", SHARE, "from an age", needs=("deaths",), group="Causes; by default all"),
    Target("age_at_death", "The share of the deaths up to the horizon that fall in the range of ages.",
        "share", SHARE, "over a range", needs=("deaths",), group="Causes; by default all"),
)}
"""What a trial reports of each arm, as targets that name a strategy. simulation/targets/arms.py computes each."""

PREDICTED = {row.name: row for row in (
    Outcome("hazards", "The rate of each transition.", "rate", POSITIVE),
    Outcome("ratios", "The hazard ratio, odds ratio or acceleration factor of each covariate's term, and of "
        "`[lead_time]`.", "ratio", POSITIVE),
    Outcome("hazard_ratios", "Each hazard over that with other values of the covariates.", "ratio", POSITIVE),
    Outcome("sensitivity", "The chance of a positive test in a preclinical state.", "share", SHARE),
    Outcome("accuracy", "Each test's specificity and sensitivity, the biopsy's uptake and sensitivity, and the "
        "sensitivity of the whole episode.", "share", SHARE),
    Outcome("readings", "The chance of each code in each true state.", "share", SHARE),
    Outcome("probabilities", "The chance of being in each state.", "share", SHARE),
    Outcome("prevalence", "Each state's share of the people in some states, by default the alive and undiagnosed.",
        "share", SHARE),
    Outcome("time_in_state", "The mean time spent in each state.", "time", POSITIVE),
    Outcome("entries", "The mean number of entries into each state.", "number", POSITIVE),
    Outcome("life_expectancy", "The mean time from a given state and time to death.", "time", POSITIVE),
    Outcome("first_passage", "The chance of having reached some states.", "share", SHARE),
    Outcome("passage_time", "The mean wait to reach some states, among those who ever do.", "time", POSITIVE),
    Outcome("length_of_stay", "The mean time until leaving a state by any way, death included.",
        "time", POSITIVE, title="Mean stay"),
    Outcome("sojourn_time", "The mean time from an onset at a given time to symptoms, were nobody to die first.",
        "time", POSITIVE, title="Mean sojourn time"),
    Outcome("onset_age", "The mean age at a first onset, among those who have one after the start.", "age", UNBOUNDED),
    Outcome("overdiagnosis", "The share of the cancers found by a first screen that would never give symptoms in life.",
        "share", SHARE),
)}
# fmt: on


def simulated_row(outcome: str) -> Simulated:
    """The row of an outcome of a strategy, with or without the name of a test or stage after a dot."""
    return SIMULATED[outcome.partition(".")[0]]


def is_inverted(name: str) -> bool:
    """Whether it is an outcome of a strategy whose denominator may be 0 or less."""
    return name in SIMULATED and SIMULATED[name].inverted


def is_share(outcome: str) -> bool:
    """Whether an outcome of a strategy is a share, which reports show as a percentage."""
    return simulated_row(outcome).unit == "share"


def label_of(outcome: str) -> str:
    """What plots and reports call an outcome of a strategy, such as 'Tests (stool) per 1,000'."""
    row, which = simulated_row(outcome), outcome.partition(".")[2]
    label = f"{row.label} ({which})" if which else row.label
    return f"{label} {row.unit}" if row.unit == "per 1,000" else label
