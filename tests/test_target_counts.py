"""The likelihoods of counts as targets, and bands of ages as registries print them. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from scipy import stats

import msmcanprog as mcp
from msmcanprog.simulation.targets.likelihood import TargetLikelihood
from msmcanprog.simulation.targets.table import read_targets

DYING = mcp.Model(
    states={"alive": 1, "dead": 2},
    transitions={"death": {"from": "alive", "to": "dead"}},
    parameters={"death.rate": 0.003},
)


def likelihood_of(**columns):
    return TargetLikelihood(read_targets(pd.DataFrame(columns)))


def test_each_kind_of_target_has_its_own_distribution():
    likelihood = likelihood_of(
        outcome=["incidence", "preclinical_prevalence", "sojourn_time", "biopsies", "screen_detected"],
        strategy=["", "", "", "yearly", "yearly"],
        among=["", "", "", "cohort", "screened"],
        count=[3, 0, None, 130, 12],
        total=[2000, 150, None, 100, 900],
        value=[None, None, 4.0, None, None],
        se=[None, None, 0.5, None, None],
    )
    outputs = np.array([200, 0.01, 3.2, 1200, 10])
    expected = stats.poisson.logpmf([3, 130], [4, 120]).sum() + stats.norm.logpdf(4, 3.2, 0.5)
    expected += stats.binom.logpmf([0, 12], [150, 900], 0.01).sum()
    assert likelihood(outputs) == pytest.approx(expected)
    assert likelihood.kinds.tolist() == ["poisson", "binomial", "normal", "poisson", "binomial"]
    assert np.sum(likelihood.residuals(outputs) ** 2) == pytest.approx(likelihood.deviance(outputs))
    assert likelihood.deviance(outputs) == pytest.approx(2 * (likelihood(likelihood.value) - expected))
    intervals = likelihood.columns()[["target_lower", "target_upper"]].to_numpy()
    np.testing.assert_allclose(intervals[0], stats.chi2.ppf([0.025, 0.975], [6, 8]) / 2 * 50)
    np.testing.assert_allclose(intervals[1], stats.binomtest(0, 150).proportion_ci())


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(0, 30), st.floats(0.01, 1)), min_size=3, max_size=6), st.booleans())
def test_counts_of_the_same_people_are_one_multinomial_however_they_are_written(cells, gives_the_last):
    counts, weights = np.array([(1, 0.5), *cells]).T
    chances, total, given_cells = weights / weights.sum(), counts.sum(), len(counts) - (not gives_the_last)
    expected = stats.multinomial.logpmf(counts, total, chances)
    own, shares, ages = counts[:given_cells], chances[:given_cells], 50 + 5 * np.arange(given_cells)
    stages = likelihood_of(outcome="stage_share", group=list("abcdefg")[:given_cells], count=own, total=total)
    by_age = likelihood_of(outcome="age_at_death", age_from=ages, age_to=ages + 5, count=own, total=total)
    curve = likelihood_of(outcome="cumulative_mortality", age_from=50, age_to=ages + 5, count=own.cumsum(), total=total)
    found = stages(shares), by_age(shares), curve(shares.cumsum())
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert set(curve.kinds) == {"multinomial"}


def test_deaths_from_one_cause_are_not_counted_again_among_all_deaths():
    rates = likelihood_of(outcome="mortality", group=["", "cancer_death"], count=[10, 3], total=1e5)
    assert rates(np.array([12.0, 4.0])) == pytest.approx(stats.poisson.logpmf([7, 3], [8, 4]).sum())
    groups, ages = ["", "", "cancer_death", "cancer_death"], [60, 70, 60, 70]
    curves = likelihood_of(outcome="cumulative_mortality", group=groups, age_to=ages, count=[9, 30, 2, 7], total=100)
    expected = stats.multinomial.logpmf([2, 7, 5, 16, 70], 100, [0.03, 0.07, 0.05, 0.1, 0.75])
    assert curves(np.array([0.1, 0.25, 0.03, 0.08])) == pytest.approx(expected)
    lesions = likelihood_of(outcome="lesion_count", group=["1", "2+", "3+"], count=[12, 8, 3], total=20)
    expected = stats.multinomial.logpmf([12, 5, 3], 20, [0.5, 0.3, 0.2])
    assert lesions(np.array([0.5, 0.5, 0.2])) == pytest.approx(expected)


def test_only_counts_of_the_same_people_are_joined():
    by_age = likelihood_of(outcome="prevalence", age_from=[50, 60], age_to=[60, 70], count=[70, 80], total=100)
    assert (by_age.kinds.tolist(), by_age.warnings) == (["binomial"] * 2, [])
    too_many = likelihood_of(outcome="stage_share", group=["early", "late"], count=[70, 80], total=100)
    assert too_many(np.array([0.4, 0.6])) == pytest.approx(stats.binom.logpmf([70, 80], 100, [0.4, 0.6]).sum())
    assert "row 0: this shares its 'total'" in too_many.warnings[0]


def test_a_stated_error_is_kept_with_a_warning_if_events_are_few():
    row = {"outcome": ["incidence"], "count": 3, "total": 1e5, "se": 1.7}
    assert likelihood_of(**row)(np.array([4.0])) == pytest.approx(stats.norm.logpdf(3, 4, 1.7))
    assert "so few events" in likelihood_of(**row).warnings[0]
    assert not likelihood_of(**row, likelihood="normal").warnings
    assert likelihood_of(**row, likelihood="Poisson")(np.array([4.0])) == pytest.approx(stats.poisson.logpmf(3, 4))
    with pytest.raises(mcp.InputError, match="needs a 'count'"):
        likelihood_of(outcome=["incidence"], value=3, se=1, likelihood="poisson")


SPARSE = pd.DataFrame({"age_from": np.arange(40.0), "count": np.random.default_rng(3).poisson(3, 40), "total": 1000})
SPARSE = SPARSE.assign(outcome="mortality", age_to=SPARSE["age_from"] + 1)
PRIOR = {"death.rate": {"lognormal": [-6, 1.5]}}
POSTERIOR = stats.gamma(SPARSE["count"].sum(), scale=1 / SPARSE["total"].sum())
"""Under a prior that is flat in the log of the rate, as that one all but is."""


def each_rate(values, seed):
    return np.full(len(SPARSE), 1e5 * values["death.rate"])


@pytest.mark.parametrize(
    ("method", "model", "options"),
    [
        ("imabc", each_rate, {"draws": 500, "workers": 1}),
        pytest.param("mode", DYING, {}, marks=pytest.mark.slow),
        pytest.param("nuts", DYING, {"draws": 800, "chains": 2}, marks=pytest.mark.slow),
        pytest.param("emulator", each_rate, {"draws": 800, "chains": 2, "runs": 300}, marks=pytest.mark.slow),
    ],
)
def test_three_events_a_cell_do_not_bias_a_rate(method, model, options):
    if method in ("nuts", "emulator"):
        pytest.importorskip("numpyro")
    value, se = read_targets(SPARSE).observed()
    assert np.average(value, weights=se**-2) / 1e5 < 0.8 * POSTERIOR.mean(), "normal errors would be biased here"
    fit = mcp.calibrate(model, SPARSE, PRIOR, method=method, progress=False, **options)
    assert fit.draws["death.rate"].mean() == pytest.approx(POSTERIOR.mean(), rel=0.02)
    assert fit.draws["death.rate"].std() == pytest.approx(POSTERIOR.std(), rel=0.15)
    np.testing.assert_allclose(fit.targets["target"], 100 * SPARSE["count"])
    assert set(fit.targets["likelihood"]) == {"poisson"}


def test_a_count_of_nothing_is_within_reach_of_a_few_expected_events():
    targets = pd.DataFrame({"outcome": ["near", "far"], "count": 0, "total": 1000})
    table = mcp.prior_coverage(lambda at, seed: [at["x"], 3 * at["x"]], targets, {"x": {"uniform": [0.003, 0.01]}})
    assert table["reachable"].tolist() == [True, False]


def outcomes(model=DYING, **columns):
    return mcp.target_outcomes(model, pd.DataFrame({"outcome": "mortality"} | columns), size=2000)


def ages_of(table):
    return table[["age_from", "age_to"]].fillna(-1).to_numpy().tolist()


def test_the_values_of_counts_and_intervals_are_shown():
    found = outcomes(count=[100, None], total=[50_000, None], value=[None, 9], lower=[None, 7.04], upper=[None, 10.96])
    np.testing.assert_allclose(found[["target", "target_se"]], [[200, 20], [9, 1]], rtol=0.003)


@pytest.mark.parametrize("heading", ["Age", "age_from", "Age group", "band", "Age (years)", "agegroup"])
def test_bands_are_read_as_registries_print_them(heading):
    found = outcomes(**{heading: ["<1 year", "01-04 years", "50\N{EN DASH}54", "55-59", "85+ years"]})
    assert ages_of(found) == [[-1, 1], [1, 5], [50, 55], [55, 60], [85, -1]]


def test_bands_in_years_follow_the_models_unit():
    assert ages_of(outcomes(DYING.updated(columns={"unit": "months"}), age=["5-9 years"])) == [[60, 120]]


def test_a_single_age_is_a_year_for_a_rate_and_a_moment_for_a_prevalence():
    assert ages_of(outcomes(outcome=["mortality", "prevalence"], group=["", "alive"], age=50)) == [[50, 51], [50, 50]]


def test_bands_of_completed_years_lose_no_year():
    twin = outcomes(outcome="cumulative_mortality", age_from=[50, 55, 60], age_to=[55, 60, 65])
    assert ages_of(twin) == [[50, 55], [55, 60], [60, 65]]
    with pytest.warns(mcp.FitWarning, match="row 0: ages 50 to 54 are taken to run until 55"):
        found = outcomes(outcome="cumulative_mortality", age_from=[50, 55, 60], age_to=[54, 59, 64])
    pd.testing.assert_frame_equal(found, twin)


@pytest.mark.parametrize("ages", [[[50, 69]], [[60, 61], [62, 63]]])
def test_numbers_that_could_mean_either_keep_their_meaning_with_a_warning(ages):
    with pytest.warns(mcp.FitWarning, match="If that year of age is meant too"):
        assert ages_of(outcomes(age_from=np.array(ages)[:, 0], age_to=np.array(ages)[:, 1])) == ages


def test_a_simulator_of_ones_own_keeps_its_names_for_the_ages():
    table = pd.DataFrame({"outcome": "rate", "age_from": [50, 55], "age_to": [54, 59], "value": 1, "se": 1})
    found = mcp.prior_coverage(lambda at, seed: {"rate 50-54": 1, "rate 55-59": 1}, table, PRIOR, runs=10)
    assert found["reachable"].all()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"stratum": ["50-54", "55-59"]}, "'stratum' would be ignored.*name it 'age'"),
        ({"age": ["50-54", "05-Sep"]}, "row 1: 'age' is '05-Sep'"),
        ({"age_from": ["50-54"], "age_to": 60}, "leave 'age_to' empty"),
    ],
)
def test_ages_that_cannot_be_read_are_named(columns, message):
    with pytest.raises(mcp.InputError, match=message):
        outcomes(**columns)


@pytest.mark.parametrize("population", [{}, {"sex": {"categories": {"female": 0.5, "male": 0.5}}}])
def test_a_level_may_be_in_another_letter_case(population):
    changes = {"transitions": {"death": {"covariates": "sex"}}, "parameters": {"death.sex[T.male]": 1.0}}
    model = DYING.updated(**changes, population=population)
    found, twin = (outcomes(model, age_to=50, sex=levels) for levels in (["Female", "MALE"], ["female", "male"]))
    np.testing.assert_array_equal(found["estimate"], twin["estimate"])
    assert found["estimate"][1] > 2 * found["estimate"][0]
