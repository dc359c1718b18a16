"""Printed tables of cancers by round: their likelihood, their fits, and all that follows from those."""

import json
import runpy

import jax
import numpy as np
import pandas as pd
import pytest
from counts_oracle import markov_risks, sojourn_risks, table
from helpers import ROOT, SYNTHETIC, run
from hypothesis import given, settings, strategies as st
from scipy import stats

import msmcanprog as mcp

THREE = mcp.Model(
    columns={"weight": "people"},
    states={"healthy": "negative", "preclinical": "positive", "clinical": "clinical"},
    transitions={
        "onset": {"from": "healthy", "to": "preclinical"},
        "symptoms": {"from": "preclinical", "to": "clinical"},
    },
    misclassification={"missed": {"true": "preclinical", "observed": "healthy"}},
    observation={"censored": {"undiagnosed": ["healthy", "preclinical"]}},
    entry={"state": "healthy", "at": 40, "given": ["healthy", "preclinical"]},
)
TRUTH = {"onset.rate": 0.004, "symptoms.rate": 0.35, "missed.probability": 0.3}
TRIAL = table(
    ("invited", "screen", 55, None, 790, 100_000),
    ("invited", "interval", 55, 56, 168, 99_210),
    ("invited", "interval", 56, 57, 230, 99_042),
    ("invited", "screen", 57, None, 480, 90_000),
    ("invited", "interval", 57, 59, 330, 89_520),
)
"""A synthetic table."""
MIXED = pd.concat(
    [TRIAL, table(("invited", "interval", 59, 64, 900, None, 4e5), ("control", "interval", 50, 72, 70, None, 2e4))],
    ignore_index=True,
)
DIRECT = mcp.Model(
    states={"healthy": 1, "clinical": 2},
    transitions={"cancer": {"from": "healthy", "to": "clinical"}},
    entry={"state": "healthy", "at": 0},
)


def risks(model, cells):
    found = mcp.observed_expected(model, cells)
    found = found.set_index(["cohort", "age_from", "age_to"]).loc[
        list(zip(cells["cohort"], cells["age"], cells["until"].fillna(cells["age"]), strict=True))
    ]
    return (found["expected"] / found["people"].fillna(found["person_years"])).to_numpy()


def three_states(onset, symptoms, death=0.0):
    return np.array([[-onset - death, onset, 0, death], [0, -symptoms - death, symptoms, death], [0] * 4, [0] * 4])


def as_visits(cells):
    """The weighted histories of one cohort whose every interval is followed by the next row."""
    rows, past = [], []
    for number, (row, later) in enumerate(zip(cells.itertuples(), [*cells["people"][1:], 0], strict=True)):
        screen = row.event == "screen"
        cancer, none = ("positive", "negative") if screen else ("clinical", "undiagnosed")
        end = row.age if screen else row.until
        for name, code, people in (("case", cancer, row.cancers), ("left", none, row.people - row.cancers - later)):
            rows += [(f"{name} {number}", age, state, people) for age, state in [*past, (end, code)]]
        past += [(end, none)]
    return pd.DataFrame(rows, columns=["id", "age", "state", "people"])


@pytest.fixture(scope="module")
def fit():
    return mcp.fit(THREE, TRIAL)


class TestChances:
    @settings(max_examples=10)
    @given(st.floats(1e-4, 0.05), st.floats(0.02, 3), st.floats(0.01, 0.9))
    def test_constant_hazards_against_the_forward_equations(self, onset, symptoms, missed):
        model = THREE.updated(parameters=dict(zip(TRUTH, (onset, symptoms, missed), strict=True)))
        wanted = markov_risks(MIXED, lambda *_: three_states(onset, symptoms), lambda _: [0, 1 - missed], 40)
        np.testing.assert_allclose(risks(model, MIXED), wanted, rtol=2e-4)

    @pytest.mark.parametrize("name", ["four_state", pytest.param("six_state", marks=pytest.mark.slow)])
    def test_with_age_deaths_and_exact_diagnoses(self, name):
        """A diagnosis that a death follows within the interval still counts, and the dead add no person-years."""
        model = mcp.preset("four_state").updated(
            parameters={
                "onset": {"intercept": -8.0, "slope": 0.04},
                "symptoms.rate": 0.3,
                "mortality": {"intercept": -9.0, "slope": 0.09},
                "missed": {"intercept": 2.0, "age": -0.05},
            }
        )
        if name == "six_state":
            model = model.updated(
                states={"cancer_death": 5},
                transitions={
                    "mortality": {"from": ["healthy", "preclinical", "clinical"]},
                    "dying": {"from": "clinical", "to": "cancer_death"},
                },
                observation={"exact": ["clinical", "dead", "cancer_death"]},
                parameters={"dying.rate": 2.0},
            )
        wanted = markov_risks(
            MIXED,
            lambda age, _: three_states(np.exp(-8 + 0.04 * age), 0.3, np.exp(-9 + 0.09 * age)),
            lambda row: [0, 1 / (1 + np.exp(2 - 0.05 * row.age))],
            40,
        )
        np.testing.assert_allclose(risks(model, MIXED), wanted, rtol=1e-4)

    def test_stages_with_codes_of_their_own_and_a_false_positive(self):
        model = THREE.updated(
            states={"late": "advanced"},
            transitions={"spread": {"from": "preclinical", "to": "late"}, "shown": {"from": "late", "to": "clinical"}},
            misclassification={
                "understaged": {"true": "late", "observed": "preclinical"},
                "scare": {"true": "healthy", "observed": "preclinical"},
            },
            observation={"censored": {"undiagnosed": ["healthy", "preclinical", "late"]}},
            entry={"given": ["healthy", "preclinical", "late"]},
            roles={"preclinical": ["preclinical", "late"]},
            parameters=TRUTH
            | {"spread.rate": 0.2, "shown.rate": 1.0, "understaged.probability": 0.2, "scare.probability": 0.05},
        )
        rates = np.zeros((5, 5))
        rates[0, 1], rates[1, 2], rates[1, 3], rates[2, 3] = 0.004, 0.2, 0.35, 1.0
        wanted = markov_risks(TRIAL, lambda *_: rates - np.diag(rates.sum(axis=1)), lambda _: [0, 0.7, 1], 40)
        np.testing.assert_allclose(risks(model, TRIAL), wanted, rtol=1e-7)

    @pytest.mark.parametrize(
        ("keys", "values", "sojourn"),
        [
            pytest.param(
                {"hazard": "weibull", "clock": "state"},
                {"symptoms.rate": 0.1, "symptoms.shape": 2.0},
                stats.weibull_min(2, scale=10**0.5),
                marks=pytest.mark.slow,
            ),
            ({"phases": 3}, {}, stats.gamma(3, scale=1 / (3 * 0.35))),
        ],
    )
    def test_a_sojourn_that_is_not_exponential(self, keys, values, sojourn):
        model = THREE.updated(transitions={"symptoms": keys}, parameters=TRUTH | values)
        np.testing.assert_allclose(risks(model, TRIAL), sojourn_risks(TRIAL, 0.004, sojourn, 0.7, 40), rtol=1e-4)

    def test_covariates_of_hazards_and_of_each_screen(self):
        cells = pd.concat([TRIAL.assign(cohort=arm, smoker=smoker) for arm, smoker in (("a", 0), ("b", 1))])
        cells = cells.assign(digital=cells["age"].map({55: 0, 57: 1}).where(cells["event"] == "screen"))
        model = THREE.updated(
            transitions={"onset": {"covariates": "smoker"}},
            misclassification={"missed": {"covariates": "digital"}},
            parameters={"onset": {"rate": 0.004, "smoker": 0.7}, "symptoms.rate": 0.35}
            | {"missed": {"intercept": 0.0, "digital": -1.0}},
        )
        cells = cells.reset_index(drop=True)
        wanted = markov_risks(
            cells,
            lambda _, row: three_states(0.004 * np.exp(0.7 * row.smoker), 0.35),
            lambda row: [0, 1 / (1 + np.exp(-row.digital))],
            40,
        )
        np.testing.assert_allclose(risks(model, cells), wanted, rtol=1e-7)

    def test_the_likelihood_and_its_derivatives_are_those_of_the_histories(self, x64):
        at = {"onset.intercept": -5.4, "symptoms.intercept": -1.0, "missed.intercept": -0.5}
        of_cells, of_visits = (mcp.log_likelihood(THREE, data) for data in (TRIAL, as_visits(TRIAL)))
        (value, slopes), (wanted, wanted_slopes) = (jax.value_and_grad(each)(at) for each in (of_cells, of_visits))
        assert float(value) == pytest.approx(float(wanted), abs=1e-7)
        np.testing.assert_allclose(list(slopes.values()), list(wanted_slopes.values()), rtol=1e-8)


class TestFits:
    def test_a_poisson_rate_and_its_error_are_the_closed_form(self):
        """The cancer is common, so a binomial or an actuarial stand-in would be far off."""
        cells = table(("all", "interval", 0, 10, 30, None, 100.0), ("all", "interval", 10, 12, 10, None, 60.0))
        found = mcp.fit(DIRECT, cells, intervals="auto").summary().iloc[0]
        assert np.exp(found["estimate"]) == pytest.approx(40 / 160, rel=1e-5)
        assert found["se"] == pytest.approx(40**-0.5, rel=1e-4)

    def test_the_deviance_is_twice_the_gap_to_a_perfect_fit(self):
        cells = table(
            ("a", "interval", 0, 2, 30, 400), ("b", "interval", 0, 5, 25, None, 500), ("c", "interval", 1, 2, 0, 9)
        )
        fit = mcp.fit(DIRECT, cells)
        rate = np.exp(fit.parameters["cancer.intercept"])
        gaps = [
            stats.binom.logpmf(30, 400, 30 / 400) - stats.binom.logpmf(30, 400, -np.expm1(-2 * rate)),
            stats.poisson.logpmf(25, 25) - stats.poisson.logpmf(25, 500 * rate),
            9 * rate,
        ]
        np.testing.assert_allclose(mcp.observed_expected(fit, cells)["deviance"], 2 * np.array(gaps), rtol=1e-5)
        assert fit.diagnostics == pytest.approx(
            {"deviance": 2 * sum(gaps), "deviance_df": 2, "deviance_p_value": stats.chi2.sf(2 * sum(gaps), 2)}, rel=1e-5
        )

    def test_a_model_that_misses_the_counts_says_so(self):
        cells = table(*[("all", "interval", age, age + 5, n, None, 1e5) for age, n in ((50, 90), (55, 150), (60, 260))])
        with pytest.warns(mcp.FitWarning, match="does not fit the printed counts: the deviance is 8.* on 2 degrees"):
            mcp.fit(DIRECT, cells)

    def test_the_order_of_rows_and_the_unit_of_time_do_not_matter(self):
        years = THREE.updated(parameters=TRUTH)
        months = THREE.updated(
            columns={"unit": "months"},
            entry={"at": 480},
            parameters=TRUTH | {"onset.rate": 0.004 / 12, "symptoms.rate": 0.35 / 12},
        )
        in_months = MIXED.assign(age=12 * MIXED["age"], until=12 * MIXED["until"])[::-1]
        np.testing.assert_allclose(risks(months, in_months)[::-1], risks(years, MIXED), rtol=1e-9)

    def test_the_values_behind_simulated_people_are_recovered(self):
        """People are lost to follow-up, the cohorts are in strata, and sex has no effect."""
        truth = mcp.Model.from_file(SYNTHETIC / "trial_counts.toml")
        counts = runpy.run_path(str(SYNTHETIC / "printed_counts.py"))["printed_counts"](seed=1, people=200_000)
        found = mcp.fit(mcp.Model(**truth.to_dict() | {"parameters": {}}), counts).summary()
        assert (np.abs(found["estimate"] - found["parameter"].map(truth.parameters)) < 3 * found["se"]).all()
        assert found["se"].max() < 0.15

    def test_visits_and_counts_together_are_like_two_tables_of_either(self, fit):
        for data in ([as_visits(TRIAL), TRIAL], [TRIAL, TRIAL.assign(cohort="others")]):
            joint = mcp.fit(THREE, data)
            assert joint.loglik == pytest.approx(2 * fit.loglik, abs=1e-5)
            assert joint.n_people == 200_000
            np.testing.assert_allclose(joint.summary()["estimate"], fit.summary()["estimate"], atol=1e-3)
            np.testing.assert_allclose(joint.summary()["se"] * 2**0.5, fit.summary()["se"], rtol=2e-3)

    def test_models_that_differ_in_what_visits_would_record_can_be_compared(self, fit):
        exact = mcp.fit(THREE.updated(observation={"exact": ["clinical"]}), TRIAL)
        assert mcp.compare({"plain": fit, "exact": exact})["delta_aic"].max() < 1e-5

    @pytest.mark.slow
    def test_the_published_rule_is_not_called_coarse_where_it_is_exact(self):
        """Its check halves every step, and must leave alone the empty one between a screen and the interval after."""
        model = THREE.updated(
            transitions={"onset": {"hazard": "gompertz"}},
            parameters={"onset.slope": 0.0},
            constraints={"fixed": ["onset.slope"]},
        )
        assert mcp.fit(model, TRIAL, rule="left").warnings == ()

    @pytest.mark.slow
    def test_a_profile_is_that_of_the_histories(self, fit):
        visits = as_visits(TRIAL)
        found, wanted = (
            mcp.profile(fit, TRIAL, "sojourn_time"),
            mcp.profile(mcp.fit(THREE, visits), visits, "sojourn_time"),
        )
        assert (found.lower, found.upper) == pytest.approx((wanted.lower, wanted.upper), rel=1e-3)
        with pytest.raises(mcp.InputError, match="not the visits of the fit"):
            mcp.profile(fit, TRIAL.assign(cancers=TRIAL["cancers"] + 1), "sojourn_time")

    @pytest.mark.slow
    def test_a_bootstrap_and_a_sandwich_give_the_errors_of_each_kind_of_cell(self):
        for cells in (table(("a", "interval", 0, 10, 400, None, 1000.5)), table(("a", "interval", 0, 2, 400, 600))):
            fit = mcp.fit(DIRECT, cells)
            wanted = fit.summary()["se"][0]
            assert mcp.fit(DIRECT, cells, robust=True).summary()["se"][0] == pytest.approx(wanted, rel=1e-3)
            assert mcp.bootstrap(fit, cells, replicates=300).summary()["se"][0] == pytest.approx(wanted, rel=0.12)

    def test_the_test_of_fit_agrees_with_the_chi_square(self, fit):
        found = mcp.goodness_of_fit(fit, TRIAL, replicates=99)
        assert found.replicates.mean() == pytest.approx(2, abs=0.6)
        assert found.p_value == pytest.approx(fit.diagnostics["deviance_p_value"], abs=0.12)

    @pytest.mark.slow
    @pytest.mark.filterwarnings("ignore:. draws? of 1,200 diverged")
    def test_a_posterior_with_vague_priors_is_near_the_fit(self, fit):
        found = mcp.fit_bayes(THREE, TRIAL, draws=300).summary()
        assert (np.abs(found["estimate"] - fit.summary()["estimate"]) < 0.5 * fit.summary()["se"]).all()
        np.testing.assert_allclose(found["se"], fit.summary()["se"], rtol=0.25)

    @pytest.mark.slow
    def test_counts_beside_a_trial_with_exact_diagnoses_and_deaths(self):
        """The trial takes the integral over onset, so the cells must too. They are what its own fit expects."""
        visits = pd.read_csv(SYNTHETIC / "trial_four.csv")
        alone = mcp.fit(mcp.preset("four_state"), visits, intervals="normal")
        cells = MIXED.assign(cancers=(risks(alone, MIXED) * MIXED["people"].fillna(MIXED["person_years"])).astype(int))
        joint = mcp.fit(mcp.preset("four_state"), [visits, cells], intervals="normal")
        before, after = alone.summary(), joint.summary()
        assert (np.abs(after["estimate"] - before["estimate"]) < 0.1 * before["se"]).all()
        assert after["se"][2] < before["se"][2]
        with jax.enable_x64(True):
            on_a_grid = float(mcp.log_likelihood(alone, cells)())
        assert joint.loglik == pytest.approx(alone.loglik + on_a_grid, abs=0.05)

    @pytest.mark.slow
    def test_the_command_shows_and_saves_every_cell(self, fit, tmp_path):
        THREE.save(tmp_path / "model.toml")
        TRIAL.assign(cohort="<b>=invited").to_csv(tmp_path / "counts.csv", index=False)
        result = run("fit", tmp_path / "model.toml", tmp_path / "counts.csv", "--counts", "--out", tmp_path)
        assert result.exit_code == 0, result.stderr
        deviance = f"The deviance is {fit.diagnostics['deviance']:.2f} on 2 degrees of freedom"
        page = (tmp_path / "report.html").read_text()
        assert deviance in result.stdout
        assert deviance in page
        assert "<b>=invited" not in page
        saved = json.loads((tmp_path / "fit.json").read_text())
        assert [cell["observed"] for cell in saved["counts"]["cells"]] == list(TRIAL["cancers"])
        assert list(pd.read_csv(tmp_path / "observed_expected.csv")["observed"]) == list(TRIAL["cancers"])
        assert mcp.Fit.load(tmp_path / "fit.json").diagnostics == pytest.approx(fit.diagnostics)


class TestReference:
    def test_cnbss2_as_printed(self, reference):
        wanted = json.loads((reference / "cnbss2.expected.json").read_text())
        found = mcp.fit(reference / "cnbss2.toml", reference / "cnbss2_counts.csv").to_dict()
        assert found["loglik"] == pytest.approx(wanted["loglik"], abs=1e-5)
        assert found["n_subjects"] == 19_711
        for name, own in wanted["parameters"].items():
            assert found["parameters"][name]["estimate"] == pytest.approx(own["estimate"], abs=1e-3 * own["se"])
            assert found["parameters"][name]["se"] == pytest.approx(own["se"], rel=1e-3)

    @pytest.mark.slow
    def test_the_example_gives_the_published_figures(self):
        path = ROOT / "examples" / "cnbss2.py"
        assert len(path.read_text().splitlines()) < 30
        np.testing.assert_allclose(runpy.run_path(str(path))["ours"]["estimate"], [0.00309, 0.30, 0.81], rtol=0.01)

    @pytest.mark.slow
    def test_calvados(self, reference):
        found = mcp.fit(reference / "calvados.toml", reference / "calvados_counts.csv").parameters
        assert np.exp(-found["symptoms.intercept"]) == pytest.approx(4.36, rel=0.03)
        assert 1 / (1 + np.exp(found["missed.intercept"])) == pytest.approx(0.40, rel=0.03)


def changed(row, **cells):
    found = TRIAL.astype(object)
    for name, value in cells.items():
        found.loc[row, name] = value
    return found


class TestTables:
    VALUED = THREE.updated(parameters=TRUTH)

    @pytest.mark.parametrize(
        ("cells", "message"),
        [
            (changed(3, people=400), r"row 3: more cancers \(480\) than people \(400\)"),
            (changed(2, age=55.5), "row 2: the interval from 55.5 to 57 overlaps the interval from 55 to 56 in row 1"),
            (changed(2, until=58), "row 3: the screen at 57 overlaps the interval from 56 to 58 in row 2"),
            (changed(3, age=55), "row 3: the screen at 55 overlaps the screen at 55 in row 0"),
            (changed(1, until=55), "row 1: an interval needs an 'until' that is later"),
            (changed(1, until=None), "row 1: an interval needs an 'until'"),
            (changed(0, age="50-54"), "row 0: a screen has one 'age'.* mean age"),
            (changed(4, age="57+", until=None), "row 4: 'age' is '57[+]'. The model has no deaths"),
            (changed(0, event="round"), "row 0: 'event' is 'round'"),
            (changed(0, cohort=None), "row 0: 'cohort' is empty"),
            (changed(0, cancers=7.9), "row 0: 'cancers' is '7.9'. It must be a whole number"),
            (changed(0, cancers=-1), "row 0: 'cancers' is '-1'"),
            (changed(0, cancers="<5"), "row 0: 'cancers' is '<5'"),
            (changed(1, cancers=None), "row 1: 'cancers' is empty"),
            (changed(1, people=None), "row 1: it has neither"),
            (changed(1, person_years=9e4), "row 1: it has both"),
            (changed(0, people=None, person_years=9e4), "row 0: a screen takes no time"),
            (changed(0, age=39), "row 0: the screen at 39 is before the origin, 40"),
            (changed(0, age=40), r"row 0: the screen at 40 has cancers that \[entry\] rules out"),
            (changed(4, cohort="Total"), "row 4: 'cohort' is 'Total'. That looks like a total"),
            (TRIAL.assign(sex=["Men"] * 4 + ["Both"]), "row 4: 'sex' is 'Both'. That looks like a total"),
            (TRIAL.assign(Round=1), "row 3: by 'Round' the screen at 57 is a first one"),
            (TRIAL.assign(**{"Person-years": 9e4}).drop(columns="person_years"), "row 1: it has both"),
            ([TRIAL, TRIAL], "tables 1 and 2 of the counts are the same"),
            ([TRIAL.iloc[[0, 3]], TRIAL.iloc[[1, 2, 4]]], "both have a cohort 'invited', but only one has its screens"),
            (
                pd.concat([TRIAL.assign(male=[0.5, 0, 0, 0.5, 0]), TRIAL.iloc[[1, 2, 4]].assign(male=1)]),
                "the interval from 55 to 56 overlaps",
            ),
            (TRIAL.rename(columns={"cancers": "cancer"}), "no column 'cancers'"),
        ],
    )
    def test_a_fault_is_named_by_its_row(self, cells, message):
        with pytest.raises(mcp.InputError, match=message):
            mcp.fit(THREE, cells)
        assert not mcp.check(THREE, cells).ok

    @pytest.mark.parametrize(
        ("model", "message"),
        [
            (mcp.preset("four_state"), "say nothing of mortality.intercept.*mortality.slope"),
            (mcp.preset("psa"), r"cannot be fitted with \[markers\]"),
            (mcp.Model(**{k: v for k, v in THREE.to_dict().items() if k != "entry"}), r"need an \[entry\]"),
            (THREE.updated(transitions={"onset": {"covariates": "smoker"}}), "no column 'smoker'"),
        ],
    )
    def test_what_counts_cannot_give_is_refused_by_name(self, model, message):
        with pytest.raises(mcp.InputError, match=message):
            mcp.fit(model, TRIAL)
        assert mcp.check(model, TRIAL).problems["message"].str.contains(message).any()

    @pytest.mark.parametrize("function", [mcp.hidden_states, mcp.incidence_curves, mcp.onset_ages])
    def test_what_follows_people_refuses_counts(self, function):
        with pytest.raises(mcp.InputError, match="cannot take printed counts"):
            function(self.VALUED, TRIAL)

    def test_rows_of_one_cohort_are_parted_by_trial_and_by_stratum(self):
        model = self.VALUED.updated(transitions={"onset": {"covariates": "male"}}, parameters={"onset.male": 0.5})
        parts = [TRIAL.assign(trial=trial, male=male) for trial in "AB" for male in (0, 1)]
        found = mcp.observed_expected(model, pd.concat(parts))
        assert found["cohort"].nunique() == 4
        wanted = np.concatenate([mcp.observed_expected(model, part)["expected"] for part in parts])
        np.testing.assert_allclose(np.sort(found["expected"]), np.sort(wanted))

    def test_strata_are_the_fewest_that_will_do_whether_or_not_the_model_uses_them(self):
        cells = pd.concat([TRIAL.assign(sex=sex, bmi=bmi + TRIAL["age"] / 10) for sex, bmi in (("F", 20), ("M", 21))])
        model = self.VALUED.updated(transitions={"onset": {"covariates": "bmi"}}, parameters={"onset.bmi": 0.0})
        with pytest.warns(mcp.DataWarning, match="took 'bmi' to change"):
            found = mcp.observed_expected(model, cells)
        np.testing.assert_allclose(found["expected"], np.tile(mcp.observed_expected(self.VALUED, TRIAL)["expected"], 2))

    def test_letter_case_parts_no_cohort(self):
        found = mcp.observed_expected(self.VALUED, changed(4, cohort="Invited"))
        pd.testing.assert_frame_equal(found, mcp.observed_expected(self.VALUED, TRIAL))

    @pytest.mark.parametrize(
        ("cells", "message"),
        [
            (TRIAL.assign(age_group=["young"] * 3 + ["old"] * 2), r"took 'age_group' to change .* 1 row \(3\)"),
            (changed(0, cohort="invted"), "took row 0 as a cohort by itself, 'invted'. If it belongs to 'invited'"),
            (TRIAL.assign(round=[1, 1, 1, 3, 3]), r"the people of 1 row \(3\) had more earlier screens"),
            (
                table(TRIAL.iloc[0], ("invited", "interval", 55, 59, 9, 900), ("invited", "screen", 60, None, 9, 800)),
                "runs up to 60",
            ),
        ],
    )
    def test_signs_that_rows_are_misread_get_a_warning(self, cells, message):
        with pytest.warns(mcp.DataWarning, match=message):
            mcp.observed_expected(self.VALUED, cells)

    def test_a_factor_must_be_coded_alike_in_every_table(self):
        model = THREE.updated(transitions={"onset": {"covariates": "sex"}})
        visits = pd.concat(
            [as_visits(TRIAL).assign(sex=sex, id=lambda t: t["id"] + t["sex"]) for sex in ("Men", "Women")]
        )
        with pytest.raises(mcp.InputError, match=r"'sex' is men.* in one table.* Spell its levels alike"):
            mcp.fit(model, [visits, TRIAL.assign(sex="men")])
        with pytest.warns(mcp.DataWarning, match="code them alike"):
            mcp.log_likelihood(model, [visits, pd.concat([TRIAL.assign(sex="M"), TRIAL.assign(sex="F")])])

    def test_a_screen_whose_count_was_not_printed_still_removes_cancers(self):
        with pytest.warns(mcp.DataWarning, match=r"used 1 row \(0\) with no 'cancers' only to say"):
            found = mcp.observed_expected(self.VALUED, changed(0, cancers=None))
        np.testing.assert_allclose(found["expected"], mcp.observed_expected(self.VALUED, TRIAL)["expected"][1:])

    def test_first_screens_of_different_people_under_one_name_get_a_warning(self):
        cells = table(("first round", "screen", 52, None, 30, 5000), ("first round", "screen", 57, None, 50, 6000))
        assert "more people in 1 row (1) than at an earlier screen" in mcp.check(THREE, cells).warnings[0]

    def test_a_registrys_bands_lose_no_year(self):
        twin = table(("all", "interval", 50, 55, 30, None, 1e4), ("all", "interval", 55, 60, 40, None, 1e4))
        wanted = mcp.observed_expected(self.VALUED, twin)
        labelled = twin.assign(age=["50-54 years", "55\N{EN DASH}59"]).drop(columns="until")
        pd.testing.assert_frame_equal(mcp.observed_expected(self.VALUED, labelled), wanted)
        with pytest.warns(mcp.DataWarning, match="completed years"):
            pd.testing.assert_frame_equal(mcp.observed_expected(self.VALUED, twin.assign(until=[54, 59])), wanted)

    def test_a_table_as_a_paper_prints_it(self, tmp_path):
        lines = ["Table 2. Cancers by round", "", "Cohort\tEvent\tAge\tUntil\tCancers\tPeople"]
        for row in TRIAL.itertuples():
            until = "" if pd.isna(row.until) else f"{row.until:g}"
            lines.append(f"invited\t{row.event.title()}\t{row.age}\t{until}\t{row.cancers}\t{row.people:,}")
        (tmp_path / "table.txt").write_text("\n".join([*lines, "", "Source: synthetic."]))
        found = mcp.observed_expected(self.VALUED, tmp_path / "table.txt")
        pd.testing.assert_frame_equal(found, mcp.observed_expected(self.VALUED, TRIAL))
