"""One model in years, months and days."""

import numpy as np
import pandas as pd
import pytest
from helpers import loglik, visits

import msmcanprog as mcp

PER_YEAR = {"years": 1, "months": 12, "days": 365.25}
LIFE_TABLE = {"age": list(range(40, 111)), "qx": np.minimum(0.002 * 1.1 ** np.arange(71), 0.9).tolist()}
RATES = {"onset": 0.01, "symptoms": 0.25, "death_after_symptoms": 0.1}


def model_in(unit, life_table=True):
    k = PER_YEAR[unit]
    mortality = {"hazard": "life_table", "table": LIFE_TABLE} if life_table else {"hazard": "exponential"}
    rates = RATES if life_table else RATES | {"mortality": 0.12}
    return mcp.preset("lead_time").updated(
        columns={"unit": unit},
        transitions={name: {"hazard": "exponential", "origin": None} for name in RATES} | {"mortality": mortality},
        misclassification=None,
        entry={"at": 40 * k},
        parameters={f"{name}.rate": rate / k for name, rate in rates.items()} | {"screen_detected.hazard_ratio": 0.5},
    )


def scenario_in(unit):
    k = PER_YEAR[unit]
    return {
        "cohort": {"size": 5000, "age": 50 * k, "year": 2020},
        "strategies": {"screen": {"start": 50 * k, "every": 2 * k, "years": [2023, 2034]}},
        "economics": {"discount": 0.03, "yearly_costs": {"clinical": 100}, "utilities": {"screen_detected": 0.9}},
    }


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.slow
def test_outcomes_are_the_same_in_every_unit(exact):
    found = {unit: mcp.simulate(model_in(unit), scenario_in(unit), exact=exact) for unit in PER_YEAR}
    years = found["years"].summary().set_index("outcome")["estimate"]
    assert 4000 < years["screens"] < 6000
    times = years.index.str.endswith(("_age", "_time", "_at_screen", "expectancy"))
    for unit in ("months", "days"):
        own = found[unit].summary()["estimate"] / np.where(times, PER_YEAR[unit], 1)
        # Attendance and test results are drawn by age, but here they are certain.
        np.testing.assert_allclose(own, years, rtol=1e-6, atol=1e-6)
        assert len(found[unit].by_age()) == len(found["years"].by_age())


def test_so_are_births_and_rates_per_100_000_years():
    targets = pd.DataFrame({"outcome": ["incidence", "mortality"], "age_from": 60, "age_to": 65})
    in_months = targets.assign(age_from=720, age_to=780)
    expected = mcp.target_outcomes(model_in("years"), targets)["estimate"]
    np.testing.assert_allclose(mcp.target_outcomes(model_in("months"), in_months)["estimate"], expected, rtol=1e-4)
    scenario = {"cohort": {"size": 2000, "age": 600, "birth_years": [1960, 1961]}}
    births = mcp.life_histories(model_in("months"), scenario).people["birth"]
    assert (births.min(), births.max()) == pytest.approx((1960, 1962), abs=0.01)


def test_dates_give_ages_in_the_unit():
    dated = pd.DataFrame({"id": 1, "dob": "1950-01-01", "date": ["2002-01-01", "2010-01-01"], "state": [1, 99]})
    assert loglik(model_in("days"), dated) == pytest.approx(loglik(model_in("years"), visits([(52, 1), (60, 99)])))


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"economics": {"discount": 0.03}}, "economics.discount"),
        ({"economics": {"yearly_costs": {"clinical": 1}}}, "economics.yearly_costs"),
        ({"cohort": {"age": 600, "horizon": 1440, "year": 2020}}, "cohort.year"),
    ],
)
def test_without_a_unit_yearly_things_are_refused(changes, key):
    model = model_in("months", life_table=False).updated(columns={"unit": None})
    with pytest.raises(mcp.InputError, match=f"{key} goes by the year.*columns.unit"):
        mcp.simulate(model, {"cohort": {"age": 600, "horizon": 1440}} | changes)


def test_without_a_unit_so_are_life_tables_and_rates_by_the_year():
    model = model_in("months").updated(columns={"unit": None})
    targets = pd.DataFrame({"outcome": ["incidence"], "age_from": 720, "age_to": 780})
    for use in (
        lambda: mcp.fit(model, visits([(600, 1), (700, 99)])),
        lambda: mcp.predict(model).life_expectancy(),
        lambda: mcp.predict(model).probabilities(720, since=40),
        lambda: mcp.target_outcomes(model_in("months", life_table=False).updated(columns={"unit": None}), targets),
    ):
        with pytest.raises(mcp.InputError, match=r"columns\.unit"):
            use()
    scenario = {"cohort": {"size": 100, "age": 600, "horizon": 1440}, "strategies": {"screen": {"rounds": 1}}}
    with pytest.warns(mcp.FitWarning, match="Life years gained are in the model's unit"):
        mcp.simulate(model_in("months", life_table=False).updated(columns={"unit": None}), scenario)


@pytest.mark.parametrize("k", PER_YEAR.values())
def test_an_open_wait_outlasts_a_lull(k):
    """Early deaths fade within a year, and nothing more happens until onsets begin at 40."""
    model = mcp.Model(
        states={"well": 1, "ill": 2, "dead": 3},
        transitions={
            "early": {"from": "well", "to": "dead", "hazard": "gompertz"},
            "onset": {"from": "well", "to": "ill", "hazard": "weibull", "origin": 40 * k},
            "die": {"from": "ill", "to": "dead"},
        },
        entry={"state": "well", "at": 0},
        parameters={
            "early": {"rate": 0.5 / k, "slope": -10 / k},
            "onset": {"rate": 0.01 / k**2, "shape": 2},
            "die.rate": 0.2 / k,
        },
    )
    predictions = mcp.predict(model)
    assert predictions.first_passage("ill")["estimate"].item() == pytest.approx(np.exp(-0.05), abs=1e-6)
    assert predictions.life_expectancy()["estimate"].item() / k == pytest.approx(51.24, abs=0.005)
