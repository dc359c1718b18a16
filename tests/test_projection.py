"""Outcomes by calendar year, against closed forms and against the cohorts that make up the population."""

import numpy as np
import pandas as pd
import pytest
from helpers import SYNTHETIC, run, run_json
from scipy.integrate import quad

import msmcanprog as mcp
from msmcanprog.simulation.projection.plan import Plan

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore:.*(truncated|no standardised rates|still being followed|lead time|does not hold)"
    ),
]

ONSET, SYMPTOMS, DEATH, CANCER_DEATH, ORIGIN = 0.02, 0.25, 0.03, 0.1, 40
BIENNIAL = {"start": 50, "stop": 58, "every": 2}
PRICES = {"screen_cost": 50, "yearly_costs": {"clinical": 1000}, "entry_costs": {"clinical": 300}, "discount": 0.03}
STRATEGIES = {"none": {}, "biennial": BIENNIAL}
# The states are healthy, preclinical and clinical.
RATES = np.array(
    [[-ONSET - DEATH, ONSET, 0], [0, -SYMPTOMS - DEATH, SYMPTOMS], [0, 0, -CANCER_DEATH - DEATH]],
)
ROOTS, VECTORS = np.linalg.eig(RATES)
INVERSE = np.linalg.inv(VECTORS)


def model(per_year=1, unit="years", by_sex=False):
    living = ["healthy", "preclinical", "found", "clinical"]
    rates = {"onset": ONSET, "symptoms": SYMPTOMS, "death": DEATH, "cancer": CANCER_DEATH}
    return mcp.Model(
        columns={"unit": unit},
        states={"healthy": 1, "preclinical": 2, "found": 2, "clinical": 3, "dead": 4, "cancer_death": 5},
        transitions={
            "onset": {"from": "healthy", "to": "preclinical", **({"covariates": "sex"} if by_sex else {})},
            "symptoms": {"from": "preclinical", "to": "clinical"},
            "death": {"from": living, "to": "dead"},
            "cancer": {"from": "clinical", "to": "cancer_death"},
        },
        observation={"detected": {"preclinical": "found"}},
        entry={"state": "healthy", "at": ORIGIN * per_year},
        population={"sex": {"categories": {"female": 0.5, "male": 0.5}}} if by_sex else {},
        parameters={f"{name}.rate": rate / per_year for name, rate in rates.items()}
        | ({"onset.sex[T.male]": np.log(2)} if by_sex else {}),
    )


def scenario(people, strategies=STRATEGIES, years=(2025, 2034), size=40_000, **keys):
    table = people if isinstance(people, pd.DataFrame) else pd.DataFrame(people.items(), columns=["age", "people"])
    projection = {"population": table, "years": list(years), **keys}
    return {"cohort": {"size": size}, "strategies": strategies, "economics": PRICES, "projection": projection}


def yearly(result, strategy, outcome, column="estimate"):
    table = result.by_year()
    return table[column][(table["strategy"] == strategy) & (table["outcome"] == outcome)].to_numpy()


def assert_within_error(result, strategy, outcome, expected):
    found, se = (yearly(result, strategy, outcome, column) for column in ("estimate", "se"))
    assert (np.abs(found - expected) <= 4.5 * se + 1e-6 * np.abs(expected)).all(), (outcome, found, expected)


def unscreened(age, year, weights):
    """For each person of this completed age at the census: the time in the states during a year, with `weights`."""

    def chances(age):
        return (VECTORS[0] * np.exp(ROOTS * (age - ORIGIN))) @ INVERSE

    def in_year(part):
        return (chances(age + part + year + 1) - chances(age + part + year)) @ np.linalg.solve(RATES, weights)

    return quad(in_year, 0, 1)[0] / quad(lambda part: chances(age + part).sum(), 0, 1)[0]


ENGINES = pytest.mark.parametrize("exact", [False, pytest.param(True, marks=pytest.mark.slow)])


@ENGINES
def test_each_year_matches_the_closed_form_with_those_diagnosed_before_the_census(exact):
    result = mcp.project(model(), scenario({60: 1000, 61: 3000}, entrants=0), exact=exact)
    weights = {
        "person_years": [1, 1, 1],
        "diagnoses": [0, SYMPTOMS, 0],
        "cancer_deaths": [0, 0, CANCER_DEATH],
        "costs": [0, 300 * SYMPTOMS, 1000],
    }
    for outcome, own in weights.items():
        expected = np.array([1000 * unscreened(60, year, own) + 3000 * unscreened(61, year, own) for year in range(10)])
        assert_within_error(result, "none", outcome, expected)
        assert (yearly(result, "none", outcome, "se") <= 0.12 * expected).all()
    discounted = yearly(result, "none", "costs") / 1.03 ** (np.arange(10) + 0.5)
    np.testing.assert_allclose(yearly(result, "none", "discounted_costs"), discounted)


@ENGINES
def test_calendar_years_add_up_to_the_cohorts_totals(exact):
    """The people are all too young to be ill at the census, and are followed until all have reached the horizon."""
    given = scenario({37: 1000, 38: 0, 39: 2000}, years=(2025, 2057), entrants=0)
    given["cohort"]["horizon"], given["economics"] = 70, PRICES | {"discount": 0}
    with pytest.warns(mcp.FitWarning, match="past the age of 70"):
        totals = mcp.project(model(), given, exact=exact).summary().set_index(["strategy", "outcome"])
    one = {
        "cohort": {"age": 40, "horizon": 70, "size": 100_000},
        "strategies": STRATEGIES,
        "economics": given["economics"],
    }
    cohort = mcp.simulate(model(), one, exact=exact, seed=5).summary().set_index(["strategy", "outcome"])
    shared = totals.index.intersection(cohort.index)
    assert {
        "screens",
        "biopsies",
        "overdiagnosed",
        "cancer_deaths",
        "life_years_gained",
        "costs",
        "qalys_gained",
    } <= set(shared.get_level_values("outcome"))
    found, expected = totals.loc[shared], 3 * cohort.loc[shared]
    slack = 4 * np.hypot(found["se"], expected["se"]) + 1e-4 * expected["estimate"].abs() + 1e-9
    assert ((found["estimate"] - expected["estimate"]).abs() <= slack).all()


@pytest.mark.slow
def test_simulated_people_agree_with_the_equations_under_every_key_of_a_programme():
    programme = {
        **BIENNIAL,
        "every": 1.5,
        "catch_up": 1,
        "phase_in": [[2026, 0.3], [2028, 0.9]],
        "never_attend": 0.1,
        "uptake_by_age": [[50, 0.9], [55, 0.6]],
        "uptake_by_year": [[2026, [[50, 0], [54, 1]]], [2029, 0.8]],
    }
    given = scenario({"48-52": 5000, "53-57": 4000}, {"none": {}, "biennial": programme}, size=200_000)
    exact, simulated = (mcp.project(model(), given, exact=each) for each in (True, False))
    for outcome in ("screens", "screened", "screen_detected", "clinical_cancers", "costs", "person_years"):
        assert_within_error(simulated, "biennial", outcome, yearly(exact, "biennial", outcome))
    totals = [each.summary().query("strategy == 'biennial'").set_index("outcome") for each in (exact, simulated)]
    assert ((totals[0]["estimate"] - totals[1]["estimate"]).abs() <= 4 * totals[1]["se"] + 1e-6).all()


def screens(strategy, **keys):
    """Screens a year among 100 people of each age from 45 to 64, who neither fall ill nor die."""
    still = model().updated(parameters={"onset.rate": 1e-12, "death.rate": 1e-12})
    given = scenario({"45-64": 2000}, {"own": strategy}, years=(2025, 2030), size=1, **keys)
    del given["economics"]
    return yearly(mcp.project(still, given, exact=False), "own", "screens")


def test_a_biennial_programme_has_no_sawtooth_and_a_catch_up_makes_a_real_one():
    assert screens(BIENNIAL | {"years": [2026, 2029]}) == pytest.approx([0, 500, 500, 500, 500, 0])
    # Everyone who has a birthday from the 50th to the 58th is invited in the first year.
    assert screens(BIENNIAL | {"catch_up": 1})[:4] == pytest.approx([900, 100, 800, 200])


def test_age_bands_can_be_opened_in_turn():
    bands = [[2025, [[50, 0], [56, 1]]], [2027, [[50, 0], [52, 1]]], [2029, 1]]
    assert screens(BIENNIAL | {"uptake_by_year": bands}) == pytest.approx([200, 200, 400, 400, 500, 500])


def test_new_cohorts_count_from_their_birthday_and_a_table_of_years_gives_their_sizes():
    still = model().updated(parameters={"onset.rate": 1e-12, "death.rate": 1e-12})

    def first_screens(people, **keys):
        given = scenario(people, {"own": {"ages": [50]}}, years=(2025, 2027), size=1, **keys)
        return yearly(mcp.project(still, given, exact=False), "own", "screens")

    assert first_screens({50: 100, 51: 70}) == pytest.approx([100, 100, 100])
    assert first_screens({50: 100, 51: 70}, entrants=40) == pytest.approx([40, 40, 40])
    official = pd.DataFrame(
        {"year": np.repeat([2024, 2026, 2027], 2), "age": [50, 51] * 3, "people": range(10, 70, 10)}
    )
    with pytest.warns(mcp.FitWarning, match="4 rows for years after 2024"):
        assert first_screens(official) == pytest.approx([30, 50, 50])


def test_the_unit_of_time_changes_nothing():
    def projected(per_year, unit):
        ages = {key: value * per_year for key, value in BIENNIAL.items()}
        programme = ages | {"phase_in": [[2026, 0.5], [2027, 1]], "uptake_by_year": [[2026, 1], [2028, 0]]}
        given = scenario({"50-54": 1000}, {"own": programme}, years=(2025, 2029), size=5000)
        return mcp.project(model(per_year, unit), given, exact=False).by_year()

    pd.testing.assert_frame_equal(projected(1, "years"), projected(12, "months"), rtol=1e-6, atol=1e-6)


def test_sex_is_a_covariate_or_a_filter_and_rates_are_the_standards_weighted_mean():
    people = pd.DataFrame({"age": ["50-54", "55-59"], "Males": [1000, 3000], "Females": [2000, 500]})
    given = scenario(people, {"none": {}}, years=(2025, 2025), size=100_000, standard="segi", standard_ages=[50, 59])
    result = mcp.project(model(by_sex=True), given, exact=False)
    years = result.by_year(by_group=True).query("outcome == 'person_years'").set_index("sex")["estimate"]
    assert years["male"] > 1.4 * years["female"]
    by_age = result.by_age().pivot(index="age_from", columns="outcome", values="estimate").loc[[50, 55]]
    expected = 1e5 * np.average(by_age["diagnoses"] / by_age["person_years"], weights=[5, 4])
    assert result.rates().set_index("outcome")["estimate"]["diagnoses"] == pytest.approx(expected)
    assert result.standard.endswith("ages 50 to 59")
    rates = result.rates(by_group=True).query("outcome == 'diagnoses'").set_index("sex")["estimate"]
    assert rates["male"] > 1.3 * rates["female"]

    given["cohort"]["size"] = 1
    with pytest.warns(mcp.FitWarning, match="nothing in the model depends on 'sex'"):
        assert mcp.project(model(), given, exact=False).to_dict()["people"] == 6500
    given["projection"]["where"] = {"sex": "F"}
    assert mcp.project(model(), given, exact=False).to_dict()["people"] == 2500


def test_one_sex_can_be_picked_for_a_model_of_both_however_it_writes_sex():
    people = pd.DataFrame({"age": [50, 50, 51, 51], "sex": ["F", "M"] * 2, "people": 100})
    given = scenario(people, {"none": {}}, years=(2025, 2025), size=6000, where={"sex": "men"})
    as_factor = model(by_sex=True).to_dict() | {"population": {}}
    as_number = model().to_dict() | {"parameters": {**model().parameters, "onset.male": np.log(2)}}
    as_number["transitions"]["onset"]["covariates"] = "male"
    doubled = model().updated(parameters={"onset.rate": 2 * ONSET})
    *both, expected = (
        yearly(mcp.project(each, given, exact=False), "none", "diagnoses")
        for each in (mcp.Model(**as_factor), mcp.Model(**as_number), doubled)
    )
    assert both == [pytest.approx(expected)] * 2


def test_rates_say_when_they_are_truncated_and_an_open_band_is_kept_whole():
    with pytest.warns(mcp.FitWarning, match="truncated to ages 80 and over"):
        result = mcp.project(
            model(), scenario({"80-84": 500, "85+": 900}, years=(2025, 2025), size=20_000), exact=False
        )
    oldest = result.by_age().query("strategy == 'none' and outcome == 'person_years' and age_from == 85")
    assert oldest["estimate"].item() == pytest.approx(900 * (1 - 0.05 / 2) + 100 / 2, rel=0.02)


def test_invitations_that_the_table_or_the_years_cannot_show_are_named():
    strategies = {
        "within": BIENNIAL,
        "younger": BIENNIAL | {"start": 46},
        "older": BIENNIAL | {"stop": 62},
        "later": BIENNIAL | {"years": [2040, 2050]},
    }
    younger, older, later = (
        each for each in Plan(model(), scenario({"50-59": 1000}, strategies)).warnings if "strategies." in each
    )
    assert "strategies.younger invites people aged 46, 48," in younger
    assert "strategies.older invites people aged 62," in older
    assert "Nobody is screened under strategies.later by 2034" in later


def test_phases_that_come_after_a_cohorts_last_age_are_named():
    strategies = {"late": BIENNIAL | {"phase_in": [[2045, 0.5]]}}
    with pytest.warns(mcp.FitWarning, match="Nobody is screened under strategies.late"):
        mcp.simulate(model(), {"cohort": {"size": 100, "age": 50, "year": 2025}, "strategies": strategies})


def test_a_programme_that_has_long_been_running_has_no_first_round():
    strategies = {"new": BIENNIAL, "old": BIENNIAL | {"years": [1990, 2100]}}
    with pytest.warns(mcp.FitWarning, match="'?old'? began before 2025"):
        result = mcp.project(model(), scenario({"50-59": 9000}, strategies, years=(2025, 2025)), exact=False)
    assert yearly(result, "new", "screen_detected") > 1.3 * yearly(result, "old", "screen_detected")


@pytest.mark.slow
def test_workers_change_nothing_and_draws_give_intervals():
    given = scenario({"50-51": 1000}, years=(2025, 2026), size=4000)
    first, second = (mcp.project(model(), given, exact=False, workers=workers).by_year() for workers in (1, 2))
    pd.testing.assert_frame_equal(first, second)
    given["economics"] = {"screen_cost": {"uniform": [40, 60]}}
    with pytest.warns(mcp.FitWarning, match="swamps the uncertainty of most years' .*diagnoses"):
        totals = mcp.project(model(), given, exact=False, draws=12).summary().query("strategy == 'biennial'")
    costs, count = (totals.set_index("outcome").loc[name] for name in ("costs", "screens"))
    assert costs["estimate"] == pytest.approx(50 * count["estimate"])
    assert costs["parameter_se"] == pytest.approx(20 / 12**0.5 * count["estimate"], rel=0.2)
    assert costs["lower"] < costs["estimate"] < costs["upper"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"projection": None}, r"Add the table \[projection\]"),
        ({"strategies": {"a": {"every": 2}}}, "strategies.a: .* Give 'start' or 'ages'"),
        ({"strategies": {"a": BIENNIAL | {"phase_in": [[2025, 0.5], [2026, 0.2]]}}}, "none can be below"),
        ({"cohort": {"covariates": "people.csv"}}, "cohort.covariates"),
        (scenario({5: 1}), "nobody in it is between the model's ages of 40 and 120"),
        (scenario({50: 1}, standard="europe"), "european_2013"),
        (scenario({50: 1}, standard_ages=[52, 70]), "whole groups"),
        (scenario({50: 1}, years=(2025.5, 2030)), "whole calendar years"),
    ],
)
def test_bad_scenarios_are_refused(change, message):
    with pytest.raises(mcp.InputError, match=message):
        mcp.project(model(), scenario({50: 1}) | change)


@pytest.mark.slow
def test_lesions_are_simulated_unless_exact_outcomes_are_insisted_on():
    given = scenario({"50-51": 1000}, {"scope": {"ages": [50], "test": "scope"}}, years=(2025, 2026), size=4000)
    given |= {"tests": {"scope": {"sensitivity": {"lesion": 0.8, "cancer": 0.9}}}, "economics": {}}
    result = mcp.project(mcp.preset("lesions"), given)
    assert not result.exact
    assert yearly(result, "scope", "lesions_removed").min() > 0
    with pytest.raises(mcp.InputError, match="removes lesions"):
        mcp.project(mcp.preset("lesions"), given, exact=True)


@pytest.mark.slow
def test_the_command_shows_the_first_rounds_peak_and_saves_everything(tmp_path):
    (tmp_path / "people.csv").write_text("age,people\n45-49,100000\n50-54,100000\n55-59,100000\n")
    keys = "[projection]\npopulation = 'people.csv'\nyears = [2025, 2032]\n[cohort]\nsize = 100_000\n"
    (tmp_path / "s.toml").write_text(f"{keys}[strategies.a]\nstart = 50\nstop = 60\nevery = 2\nyears = [2027, 2040]")
    command = "project", SYNTHETIC / "trial_lead_time.toml", tmp_path / "s.toml", "--simulate"
    assert run_json(*command)["strategies"]["a"]["diagnoses"]["peak_year"] in (2027, 2028)
    assert "Total" in run(*command, "--out", tmp_path / "out").stdout
    assert len(pd.read_csv(tmp_path / "out" / "by_year.csv").query("outcome == 'screens'")) == 8
    assert "Diagnoses at the peak" in (tmp_path / "out" / "report.html").read_text()


def cohort_screens(strategy, **options):
    still = model().updated(parameters={"onset.rate": 1e-12, "death.rate": 1e-12})
    given = {"cohort": {"age": 50, "year": 2025, "size": 20_000}, "strategies": {"own": BIENNIAL | strategy}}
    return mcp.simulate(still, given, **options).summary().set_index("outcome")["estimate"]


def test_a_cohort_follows_the_same_keys():
    # The invitations fall in 2025, 2027, 2029, 2031 and 2033.
    found = cohort_screens(
        {"uptake": 0.5, "uptake_by_age": [[50, 1], [54, 0.6]], "uptake_by_year": [[2025, 1], [2033, 0]]}
    )
    assert found["screens"] == pytest.approx(500 * (2 + 2 * 0.6), rel=0.02)
    found = cohort_screens({"phase_in": [[2026, 0.25], [2030, 0.75]]})
    assert found["screens"] == pytest.approx(250 * 4 + 500 * 2, rel=0.02)
    assert found["screened"] == pytest.approx(750, rel=0.02)
    with pytest.raises(mcp.InputError, match=r"strategies.own.phase_in"):
        cohort_screens({"phase_in": [[2026, 0.25]]}, exact=True)
    with pytest.raises(mcp.InputError, match=r"uptake_by_year: add cohort.year"):
        mcp.simulate(model(), {"cohort": {"age": 50}, "strategies": {"a": BIENNIAL | {"uptake_by_year": [[2025, 1]]}}})


def test_a_risk_group_inherits_the_phases_or_has_its_own():
    groups = [{"when": {"sex": "male"}, "phase_in": [[2031, 1]]}, {"when": {"sex": "female"}, "stop": 52}]
    strategy = BIENNIAL | {"phase_in": [[2025, 0.5], [2027, 1]], "groups": groups}
    still = model(by_sex=True).updated(parameters={"onset.rate": 1e-12, "death.rate": 1e-12})
    given = {"cohort": {"age": 50, "year": 2025, "size": 20_000}, "strategies": {"own": strategy}}
    found = mcp.simulate(still, given).summary().set_index("outcome")["estimate"]
    assert found["screens"] == pytest.approx(500 * 2 + 500 * 1.5, rel=0.02)
