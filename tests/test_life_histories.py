"""Simulated event times, against distributions that are known in closed form or from the oracle."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from cases import CYCLE
from helpers import loglik, survival_model, survival_table, trial
from hypothesis import given, settings, strategies as st
from oracle import Oracle
from scipy import stats

import msmcanprog as mcp
from msmcanprog.simulation.micro import cohort

SIX = trial("trial_six", 0)[0]
LIFE_TABLE = pd.DataFrame(
    [(sex, age, qx * (1 + age % 3), 0) for sex, qx in (("female", 0.02), ("male", 0.05)) for age in range(60)],
    columns=["sex", "age", "qx", "lx"],
)


def people(model, size=20_000, strategy=None, seed=0, **cohort_keys):
    scenario = {"cohort": {"size": size, "age": 0} | cohort_keys} | (
        {"strategies": {"s": strategy}} if strategy else {}
    )
    return mcp.life_histories(model, scenario, "s" if strategy else None, seed=seed).people


def follows(values, cdf):
    return stats.kstest(values, cdf).pvalue > 1e-3


class LogLogistic(mcp.HazardFamily):
    name = "half_log_logistic"
    parameters = positive = ("shape",)

    def cumulative(self, t, p):
        return jnp.log1p(t ** p["shape"])


@pytest.mark.parametrize(
    ("family", "values"),
    [
        ({}, {}),
        ({"hazard": "gompertz", "origin": 5}, {"slope": 0.1}),
        ({"hazard": "gompertz"}, {"slope": 0.0}),
        ({"hazard": "weibull", "origin": 3}, {"shape": 0.8}),
        ({"hazard": "piecewise", "breaks": [3, 6]}, {"piece2": 1, "piece3": -0.5}),
        ({"hazard": "spline", "knots": [0, 4, 9]}, {"knot2": -1, "knot3": 0.5}),
    ],
)
def test_each_family_gives_its_own_distribution(family, values):
    model = survival_model(**family).updated(parameters={"death": {"rate": 0.3, **values}})
    ages = np.linspace(1, 15, 15)
    survival = np.cumprod([Oracle(model).probabilities(age, age + 1, {})[0, 0] for age in ages])
    deaths = people(model, age=1)["death"].to_numpy()
    expected = -np.diff([1, *survival, 0])[2:] * len(deaths)
    counts = np.histogram(deaths, [*ages, 16, np.inf])[0][2:]
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), len(counts)) > 1e-3


def test_a_users_family_needs_no_inverse():
    model = survival_model(hazard=LogLogistic()).updated(parameters={"death": {"rate": 6, "shape": 0.5}})
    assert follows(people(model)["death"].fillna(np.inf), lambda t: 1 - (1 + t**0.5) ** -6)


def test_the_table_inverse_agrees_with_the_closed_form():
    gompertz = survival_model(hazard="gompertz").updated(parameters={"death": {"rate": 0.01, "slope": 0.05}})
    spline = survival_model(hazard="spline", knots=[0, 20]).updated(parameters={"death": {"rate": 0.01, "knot2": 1}})
    np.testing.assert_allclose(people(spline, 500)["death"], people(gompertz, 500)["death"], atol=1e-7)


def test_a_hazard_that_falls_to_zero_ends_at_the_horizon():
    model = survival_model(hazard="gompertz").updated(parameters={"death": {"rate": 0.5, "slope": -1}})
    table = people(model, horizon=90)
    assert table["death"].isna().mean() == pytest.approx(np.exp(-0.5), abs=0.012)
    assert (table["end"][table["death"].isna()] == 90).all()
    with pytest.warns(mcp.FitWarning, match="still being followed at cohort.horizon = 120"):
        mcp.simulate(model, {"cohort": {"size": 100, "age": 0}})


def test_cycles_and_starting_states_match_the_forward_equations():
    model = CYCLE.updated(population={"x": 0.5})
    stays = mcp.life_histories(model, {"cohort": {"size": 30_000, "age": 0, "horizon": 8}}).stays
    counts = stays.query("start <= 6").groupby("id")["state"].last().value_counts(sort=False)
    oracle = Oracle(model)
    expected = oracle.start({"age": 0, "x": 0.5}) @ oracle.probabilities(0, 6, {"x": 0.5})
    assert stats.chisquare(counts, expected * 30_000).pvalue > 1e-3


def test_survivors_are_selected_but_a_table_of_the_cohort_is_not():
    model = survival_model(covariates="x").updated(
        entry={"state": "alive", "at": 0},
        population={"x": {"bernoulli": 0.5}},
        parameters={"death": {"rate": 0.1, "x": np.log(3)}},
    )
    assert people(model, age=10)["x"].mean() == pytest.approx(1 / (1 + np.exp(2)), abs=0.01)
    assert people(model, age=10, covariates=pd.DataFrame({"x": [0, 1, 1, 1]}))["x"].mean() == pytest.approx(
        0.75, abs=0.01
    )
    with pytest.raises(mcp.InputError, match=r"cohort\.age: under 0\.1%"):
        people(model, age=110)


@pytest.mark.parametrize(
    ("given", "distribution"),
    [
        ({"normal": [1, 2]}, stats.norm(1, 2)),
        ({"lognormal": [1, 0.5]}, stats.lognorm(0.5, scale=np.e)),
        ({"uniform": [2, 5]}, stats.uniform(2, 3)),
        ({"gamma": [2, 3]}, stats.gamma(2, scale=3)),
        ({"beta": [2, 5]}, stats.beta(2, 5)),
    ],
)
def test_covariate_distributions(given, distribution):
    model = survival_model().updated(population={"x": given, "y": given}, parameters={"death.rate": 1})
    table = people(model, 5000)
    assert follows(table["x"], distribution.cdf)
    assert abs(stats.spearmanr(table["x"], table["y"]).statistic) < 0.05


@settings(max_examples=10)
@given(st.floats(40, 80), st.floats(0, 15), st.integers(0, 2**40))
def test_lives_are_in_order_and_begin_at_entry(age, spread, seed):
    table = people(SIX, 500, {"every": 2, "uptake": 0.7}, seed, age=[age, age + spread])
    assert table["id"].tolist() == list(range(1, 501))
    assert table["entry"].between(age, age + spread).all()
    for earlier, later in [("entry", "diagnosis"), ("entry", "end"), ("onset", "diagnosis"), ("diagnosis", "end")]:
        assert not (table[later] < table[earlier]).any()
    assert not (table["symptoms"] < table["detection"]).any()


def test_screening_changes_only_the_lives_of_the_detected():
    unscreened, screened = (people(SIX, 5000, strategy, age=50) for strategy in (None, {"every": 2}))
    untouched = screened["detection"].isna()
    pd.testing.assert_frame_equal(unscreened[untouched], screened[untouched])
    both_other = ~untouched & (unscreened["cause"] == "other_death") & (screened["cause"] == "other_death")
    assert both_other.sum() > 100
    assert (unscreened["death"] == screened["death"])[both_other].all()


def test_no_cancer_death_during_the_lead_time():
    def early_deaths(option):
        table = people(SIX, 20_000, {"every": 1, "no_death_in_lead_time": option}, age=50)
        return ((table["cause"] == "cancer_death") & ~(table["death"] >= table["symptoms"])).sum()

    assert early_deaths(False) > 100
    assert early_deaths(True) == 0


def test_the_size_of_blocks_changes_nobody(monkeypatch):
    whole = people(SIX, 3000, {"every": 2, "uptake": 0.8}, age=[60, 90])
    monkeypatch.setattr(cohort, "BLOCK_SIZE", 700)
    pd.testing.assert_frame_equal(people(SIX, 3000, {"every": 2, "uptake": 0.8}, age=[60, 90]), whole, check_exact=True)


class TestTimeSinceEnteringAState:
    def survival_after_symptoms(self, transition, values):
        model = SIX.updated(
            transitions={"death_after_symptoms": transition},
            parameters={"death_after_symptoms": {"intercept": None, "slope": None, **values}},
        )
        options = {"start": "diagnosis", "end": "end", "cause": "cause", "of": "cancer_death", "times": [1, 3, 8]}
        return model, mcp.outcomes.survival(people(model, 60_000, age=50), **options)

    def test_a_parametric_hazard(self):
        _, curve = self.survival_after_symptoms({"hazard": "weibull", "clock": "state"}, {"rate": 0.2, "shape": 0.6})
        assert (abs(curve["estimate"] - np.exp(-0.2 * curve["time"] ** 0.6)) < 4 * curve["se"]).all()

    def test_a_relative_survival_table(self):
        table = {"stage": ["I", "I", "II"], "time": [1, 5, 1], "survival": [0.8, 0.6, 0.1]}
        _, curve = self.survival_after_symptoms(
            {"hazard": "relative_survival", "table": table, "where": {"stage": "I"}}, {}
        )
        assert (abs(curve["estimate"] - 0.8 * 0.75 ** np.array([0, 0.5, 1.75])) < 4 * curve["se"]).all()


class TestLifeTables:
    MODEL = survival_model(hazard="life_table", table=LIFE_TABLE).updated(
        population={"sex": {"categories": {"Female": 0.3, "male": 0.7}}}
    )

    def test_each_group_dies_by_its_own_rows(self):
        table = people(self.MODEL, 40_000)
        for sex, own in LIFE_TABLE.groupby("sex"):
            deaths = table["death"][table["sex"].str.lower() == sex]
            expected = np.prod(1 - own["qx"][:10])
            assert (~(deaths < 10)).mean() == pytest.approx(expected, abs=4 * np.sqrt(0.25 / len(deaths)))

    def test_the_likelihood_uses_it_too(self):
        table = survival_table([2.5, 1.5], [True, False], sex=["male", "female"])
        expected = np.log(0.95 * 0.9 * 0.85**0.5 * -np.log(0.85)) + np.log(0.98 * 0.96**0.5)
        assert loglik(self.MODEL, table) == pytest.approx(expected)

    def test_a_model_file_finds_it_alongside_and_a_saved_model_carries_it(self, tmp_path):
        LIFE_TABLE.to_csv(tmp_path / "life.csv", index=False)
        (tmp_path / "model.toml").write_text(
            '[states]\nalive = 1\ndead = 2\n[transitions.death]\nfrom = "alive"\nto = "dead"\n'
            'hazard = "life_table"\ntable = "life.csv"\nwhere = { sex = "male" }\n'
        )
        model = mcp.Model.from_file(tmp_path / "model.toml")
        model.save(tmp_path / "model.json")
        (tmp_path / "life.csv").unlink()
        pd.testing.assert_frame_equal(people(tmp_path / "model.json", 100), people(model, 100))

    @pytest.mark.parametrize("exact", [False, True])
    def test_the_us_table_gives_its_own_life_expectancy(self, reference, exact):
        path = reference / "us_ssa_period_life_table.csv"
        printed = pd.read_csv(path).query("year == 2017 and sex == 'male' and age == 50")["ex"].item()
        by_key = survival_model(hazard="life_table", table=path, where={"year": 2017}).updated(
            population={"sex": "male"}
        )
        by_covariate = survival_model(hazard="life_table", table=path).updated(population={"sex": "male", "year": 2017})
        for model in (by_key, by_covariate):
            result = mcp.simulate(model, {"cohort": {"size": 200_000, "age": 50}}, exact=exact).to_dict()
            years = result["strategies"]["none"]["life_expectancy"]
            assert years["estimate"] == pytest.approx(printed, abs=0.015 + 4 * years["se"])
        with pytest.raises(mcp.InputError, match=r"population\.year: .*where = \{ year"):
            people(by_covariate.updated(population={"year": None}))

    @pytest.mark.parametrize(
        ("table", "message"),
        [
            (LIFE_TABLE.assign(qx=1.5), "row 0: qx is 1.5"),
            (LIFE_TABLE.query("age % 5 == 0"), "row 5: age 5 follows 0"),
            (LIFE_TABLE.drop(columns="sex"), "age 0 is also in row 0"),
            (LIFE_TABLE.rename(columns={"qx": "q"}), "no column 'qx'"),
            (LIFE_TABLE.query("age >= 30"), "cohort.age: 0 is before the table"),
            (LIFE_TABLE.replace("male", "man"), "no sex of male, only female, man"),
            (LIFE_TABLE.query("sex == 'male'"), "covers only male"),
        ],
    )
    def test_bad_tables(self, table, message):
        with pytest.raises(mcp.InputError, match=message):
            people(self.MODEL.updated(transitions={"death": {"table": table}}), 10)


def test_a_chosen_table_must_not_contradict_the_population():
    with pytest.raises(mcp.InputError, match="covers only male"):
        people(TestLifeTables.MODEL.updated(transitions={"death": {"table": LIFE_TABLE, "where": {"sex": "male"}}}))


def test_factors_take_their_levels_from_the_population():
    model = survival_model(covariates="risk").updated(
        population={"risk": {"categories": {"low": 0.5, "high": 0.5}}},
        parameters={"death": {"rate": 1, "risk[T.low]": np.log(0.25)}},
    )
    means = people(model).groupby("risk", observed=True)["death"].mean()
    assert means.to_dict() == pytest.approx({"high": 1, "low": 4}, rel=0.05)


@settings(max_examples=12)
@given(st.permutations("abcd"), st.lists(st.sampled_from([0.0, 0.4, 1.5]), min_size=6, max_size=6))
def test_lives_that_go_round_cycles_match_the_matrix_exponential(order, returns):
    """The order in which the states are written decides which moves count as a way back."""
    rates = {("a", "b"): 1.0, ("b", "c"): 1.2, ("c", "d"): 0.8, ("d", "dead"): 0.5}
    rates |= {pair: rate for pair, rate in zip(["ba", "cb", "dc", "ca", "db", "ac"], returns, strict=True) if rate}
    names = [*order, "dead"]
    model = mcp.Model(
        states={name: code for code, name in enumerate(names)},
        transitions={f"{i}_{j}": {"from": i, "to": j} for i, j in rates},
        entry={"state": "a", "at": 0},
        parameters={f"{i}_{j}.rate": rate for (i, j), rate in rates.items()},
    )
    generator = np.zeros((5, 5))
    for (i, j), rate in rates.items():
        generator[names.index(i), names.index(j)] = rate
    expected = scipy.linalg.expm(4 * (generator - np.diag(generator.sum(axis=1))))[names.index("a")]
    stays = mcp.life_histories(model, {"cohort": {"size": 20_000, "age": 0, "horizon": 4}}).stays
    found = stays.groupby("id")["state"].last().value_counts(normalize=True)[names]
    np.testing.assert_allclose(found, expected, atol=4 * np.sqrt(0.25 / 20_000))
