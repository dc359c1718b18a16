"""TTEPE against the paper's recursion, SciPy's least squares, and recovered values."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_is_a_whole_result, run, run_json
from hypothesis import given, settings, strategies as st
from scipy.optimize import curve_fit

import msmcanprog as mcp
from msmcanprog import ttepe

TRUTH = {"prevalence.level": 0.01, "prevalence.trend": 0.06, "pressure.level": 0.25, "pressure.trend": 0.04}
TABLE = ttepe.generate(seed=1)


def assert_recovered(result, truth):
    rows = result.summary().set_index("parameter").loc[list(truth)]
    assert (np.abs(rows["estimate"] - list(truth.values())) < 3.5 * rows["se"]).all(), rows


def test_the_reference_table(reference):
    found = run_json("ttepe", reference / "ttepe.csv", "--eligible-from", 3)["parameters"]
    assert found.keys() == TRUTH.keys()
    assert all(abs(found[name]["estimate"] - value) < 3 * found[name]["se"] for name, value in TRUTH.items())


@settings(max_examples=8)
@given(st.floats(-0.05, 0.1), st.floats(-0.02, 0.1), st.integers(3, 5), st.sampled_from([None, 2012, 2009]))
def test_exact_data_give_exact_estimates_however_recent_the_cohorts(prevalence, pressure, age, last_year):
    table = ttepe.generate(prevalence=(0.01, prevalence), pressure=(0.25, pressure), last_year=last_year, seed=None)
    found = ttepe.fit(table, eligible_from=age).parameters
    assert list(found.values()) == pytest.approx([0.01, prevalence, 0.25, pressure], abs=1e-8)


def test_least_squares_is_curve_fit_on_equation_6():
    rates = TABLE["diagnoses"].to_numpy().reshape(20, 11) / 500_000

    def equation(_, level, trend, pressure, pressure_trend):
        born = np.arange(-19, 1)[:, None]
        chance = pressure * np.exp(pressure_trend * (born + np.arange(-7, 1)))
        left = level * np.exp(trend * born) - rates[:, :3].sum(axis=1, keepdims=True)
        return (left * np.cumprod(1 - chance, axis=1) / (1 - chance) * chance).ravel()

    values, covariance = curve_fit(equation, None, rates[:, 3:].ravel(), list(TRUTH.values()))
    ours = ttepe.fit(TABLE, eligible_from=3, method="least_squares", equal_variance=True).summary()
    np.testing.assert_allclose(ours["estimate"], values, rtol=1e-5)
    np.testing.assert_allclose(ours["se"], np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_many_fits_equal_single_ones_and_cover_the_truth_when_overdispersed():
    random, means = np.random.default_rng(0), ttepe.generate(seed=None)["diagnoses"].to_numpy()
    counts = 4 * random.poisson(means / 4, (500, len(means)))
    fits = ttepe.fit_many(TABLE, counts, eligible_from=3)
    truth = fits["parameter"].map(TRUTH)
    assert 0.925 < ((fits["lower"] < truth) & (truth < fits["upper"])).mean() < 0.975
    with pytest.warns(mcp.FitWarning, match="does not fit"):
        single = ttepe.fit(TABLE.assign(diagnoses=counts[-1]), eligible_from=3)
    assert single.dispersion == pytest.approx(4, rel=0.3)
    np.testing.assert_allclose(fits[-4:]["estimate"], single.summary()["estimate"], rtol=1e-4)
    np.testing.assert_allclose(fits[-4:]["se"], single.summary()["se"], rtol=1e-3)


def test_a_criteria_change_and_a_free_eligibility_curve_are_recovered():
    curve = [0, 0.1, 0.4, 0.7, 0.9]
    table = ttepe.generate(eligibility=curve, criteria={2003: 1.4, 2012: 0.9}, population=5_000_000, seed=2)
    result = ttepe.fit(table, eligibility="free", eligible_from=5, criteria={2003: None, 2012: 0.9})
    assert_recovered(result, TRUTH | {"criteria.2003": 1.4} | {f"eligibility.{a}": curve[a] for a in range(1, 5)})
    assert result.summary().set_index("parameter")["se"].filter(regex="criteria|eligibility").max() < 0.02
    ratios = result.attribution().query("measure == 'ratio'").set_index("cause")["estimate"]
    assert ratios["criteria"] == pytest.approx(0.9 * result.parameters["criteria.2003"])


@pytest.mark.parametrize("form", ["linear", "quadratic", "spline", "free"])
def test_other_curves_recover_a_straight_line(form):
    table = ttepe.generate(
        prevalence=lambda y: 0.01 + 3e-4 * (y - 2009), pressure=lambda y: 0.3 + 0.005 * (y - 2019), seed=None
    )
    result = ttepe.fit(table, eligible_from=3, prevalence=form, pressure="linear" if form == "free" else form)
    prevalence, pressure = result.prevalence(), result.pressure()[3:]
    np.testing.assert_allclose(prevalence["estimate"], 0.01 + 3e-4 * (prevalence["birth_year"] - 2009), rtol=0.02)
    np.testing.assert_allclose(pressure["estimate"], 0.3 + 0.005 * (pressure["year"] - 2019), rtol=0.02)
    if form == "linear":
        assert result.parameters["prevalence.trend"] == pytest.approx(3e-4)


@pytest.mark.slow
def test_two_free_curves_cannot_be_told_apart():
    assert_recovered(ttepe.fit(TABLE, eligible_from=3, pressure="free"), {"pressure.2010": 0.25 * np.exp(-0.36)})
    with pytest.warns(mcp.FitWarning, match="cannot separate prevalence.1990"):
        assert (
            ttepe.fit(ttepe.generate(seed=None), eligible_from=3, prevalence="free", pressure="free").status
            == "not_identified"
        )


def test_strata_with_a_shared_age_term_and_a_logistic_eligibility():
    curve = 1 / (1 + np.exp(-(np.arange(11) - 2.5) / 0.7))
    design = {"eligibility": curve / curve[-1], "pressure_by_age": -0.03, "seed": None}
    table = pd.concat(
        ttepe.generate(prevalence=(level, 0.06), **design).assign(sex=sex) for sex, level in (("m", 0.02), ("f", 0.005))
    )
    options = {
        "eligibility": "logistic",
        "pressure_by_age": True,
        "strata": "sex",
        "shared": ["pressure", "eligibility"],
    }
    found = ttepe.fit(table, **options).parameters
    expected = {
        "prevalence.level[m]": 0.02,
        "prevalence.level[f]": 0.005,
        "pressure.age": -0.03,
        "eligibility.midpoint": 2.5,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-5)


def test_derived_results_follow_from_the_counts():
    table = ttepe.generate(seed=None)
    result, diagnosed = ttepe.fit(table, eligible_from=3), table.groupby("birth_year")["diagnoses"].sum() / 500_000
    np.testing.assert_allclose(
        result.undiagnosed()["estimate"], 1 - diagnosed / (0.01 * np.exp(0.06 * np.arange(-19, 1)))
    )
    shares = result.attribution().query("measure == 'share'")["estimate"]
    share = 0.06 * 19 / np.log(diagnosed[2009] / diagnosed[1990])
    assert shares.tolist() == pytest.approx([share, 1 - share])


def test_the_scan_and_the_chi_square_show_too_early_an_age(tmp_path):
    scan = ttepe.scan(TABLE, [2, 3]).drop_duplicates("eligible_from")
    assert scan["p_value"].tolist() == [pytest.approx(0), pytest.approx(0.5, abs=0.49)]
    with pytest.warns(mcp.FitWarning) as caught:
        result = ttepe.fit(TABLE, eligible_from=2)
    assert_is_a_whole_result(result, tmp_path)
    by_age = result.chi_square("age")
    assert "not eligible yet" in str(caught[-1].message)
    assert by_age.loc[by_age["statistic"].idxmax(), "age"] == 2
    assert by_age["statistic"].sum() == pytest.approx(scan["statistic"].iloc[0])


def test_every_shape_of_table_gives_the_same_fit():
    table = ttepe.generate(last_year=2012, seed=3)
    dated = table.assign(year=table["birth_year"] + table["age"], rate=table["diagnoses"] / 5)
    shapes = [
        (dated.drop(columns=["age", "rate"]).sample(frac=1, random_state=0), {}),
        (dated.drop(columns="diagnoses"), {"per": 100_000}),
        (table.pivot(index=["birth_year", "population"], columns="age", values="diagnoses"), {}),
        (dated.pivot(index=["birth_year", "population"], columns="year", values="diagnoses"), {}),
    ]
    expected = ttepe.fit(table, eligible_from=3).summary()
    for shape, options in shapes:
        pd.testing.assert_frame_equal(ttepe.fit(shape, eligible_from=3, **options).summary(), expected)
    rates = ttepe.fit(dated[["birth_year", "age", "rate"]], eligible_from=3, per=100_000)
    assert rates.method == "least_squares"
    assert_recovered(rates, TRUTH)


def test_a_cohort_without_its_early_ages_is_counted_out():
    with pytest.warns(mcp.DataWarning, match=r"Left out 1 cohort \(1990\)"):
        assert ttepe.fit(TABLE.drop(index=2), eligible_from=3).chi_square()["cells"][0] == 19 * 8


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            TABLE.assign(diagnoses=TABLE["diagnoses"].mask(TABLE.index == 15, -1)),
            r"row 15 \(birth year 1991, age 4\).*negative",
        ),
        (
            TABLE.assign(population=TABLE["population"].mask(TABLE.index == 15, 9)),
            r"1991, age 4\).*more diagnoses than people",
        ),
        (pd.concat([TABLE, TABLE[15:16]]), r"1991, age 4\).*given twice"),
        (TABLE[:6], r"3 cells to fit \(1990 at age 3.*too few for 4 parameters"),
        (TABLE.drop(columns="population"), "no column 'population'"),
    ],
)
def test_bad_cells_are_named(table, message):
    with pytest.raises(mcp.InputError, match=message):
        ttepe.fit(table, eligible_from=3)


def test_one_cohort_cannot_give_a_trend_and_the_report_says_so(tmp_path):
    TABLE[-11:].assign(group="<b>=x").to_csv(tmp_path / "one.csv", index=False)
    result = run("ttepe", tmp_path / "one.csv", "--eligible-from", 3, "--strata", "group", "--out", tmp_path)
    assert result.exit_code == 3
    assert "say nothing about prevalence.trend[&lt;b&gt;=x]" in (tmp_path / "report.html").read_text()
