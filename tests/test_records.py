"""Tables as trial offices keep them: what follows a positive screen, lost follow-up, and weights."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import ILLNESS, SYNTHETIC, loglik, survival_model, survival_table, trial, visits
from scipy.linalg import expm

import msmcanprog as mcp

FOUR, FOUR_VISITS = trial("trial_four", 1500)
SIX = trial("trial_six", 0)[0]
DEATH = survival_model()


def renamed(old, new):
    return mcp.Model(**tomllib.loads(re.sub(rf"\b{old}\b", new, (SYNTHETIC / "trial_four.toml").read_text())))


def with_row_after_positives(code, wait):
    later = FOUR_VISITS.query("state == 2").assign(state=code, age=lambda rows: rows["age"] + wait)
    return pd.concat([FOUR_VISITS, later], ignore_index=True), len(later)


class TestAfterAPositiveScreen:
    @pytest.mark.parametrize(("code", "wait"), [(99, 10), (4, 10), (3, 0.05), (3, 0), (2, 5)])
    def test_later_rows_are_counted_and_change_nothing(self, code, wait):
        table, count = with_row_after_positives(code, wait)
        with pytest.warns(mcp.DataWarning, match=f"at a positive screen, which drops {count} rows"):
            assert loglik(FOUR, table, 3) == pytest.approx(loglik(FOUR, FOUR_VISITS, 3))

    def test_untreated_surveillance_keeps_them(self):
        watched, history = FOUR.updated(observation={"untreated": True}), [(60, 2), (62, 1), (65, 99)]
        assert mcp.check(watched, visits(history)).n_rows == 3
        assert loglik(watched, visits(history), 3) < loglik(watched, visits(history[:1]), 3) - 1

    @pytest.mark.parametrize("model", [FOUR, SIX])
    def test_more_screens_are_stopped_with_the_mend(self, model):
        table = visits([(50, 1), (55, 1)], [(60, 2), (62, 1)]).assign(prs=0)
        with pytest.raises(mcp.InputError, match=r"subject 2, row 3: .*code it as negative"):
            mcp.fit(model, table)

    def test_so_are_they_with_one_row_per_person(self):
        people = pd.DataFrame({"id": [1], "a": 60, "b": 62, "first": 2, "second": 1})
        with pytest.raises(mcp.InputError, match="code it as negative"):
            mcp.to_visits(FOUR, people, entry="a", end="b", screens={"a": "first", "b": "second"})

    @pytest.mark.parametrize(("code", "mend"), [(99, "add 'screen_detected' to its list"), (3, "is the diagnosis")])
    def test_a_model_with_detection_says_how_to_code_them(self, code, mend):
        assert mend in mcp.check(mcp.preset("lead_time"), visits([(60, 2), (62, code)])).problems["message"][0]

    def test_false_positives_beside_detection_need_a_test(self):
        model = SIX.updated(misclassification={"alarm": {"true": "healthy", "observed": "preclinical"}})
        with pytest.raises(mcp.InputError, match=r"misclassification\.alarm: .*false positives.*family = .test."):
            mcp.fit(model, visits([(60, 2), (62, 1)]).assign(prs=0))

    def test_a_code_that_the_healthy_share_is_no_positive_screen(self):
        unscreened = FOUR.updated(
            states={"preclinical": 1}, roles={"preclinical": "preclinical"}, misclassification=None, parameters=None
        )
        assert mcp.check(unscreened, visits([(60, 1), (62, 1), (65, 3)])).n_rows == 3

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ("preclinical", "pcdp", "list the state in roles.preclinical"),
            ("clinical", "diagnosed", "ended the history"),
        ],
    )
    def test_other_names_for_the_states_hide_nothing(self, old, new, message):
        assert message in mcp.check(renamed(old, new), visits([(60, 2), (70, 99)])).problems["message"][0]

    @pytest.mark.slow
    def test_the_sojourn_of_a_real_office_file(self, cases):
        model, folder = mcp.preset("four_state"), cases / "rows_after_positive"
        for name in ("followed_up", "diagnosis_row"):
            with pytest.warns(mcp.DataWarning, match="drops 169 rows"):
                fit = mcp.fit(model, folder / f"{name}.csv")
            assert np.exp(-fit.parameters["symptoms.intercept"]) == pytest.approx(4.66, abs=0.005)
        assert not mcp.check(model, folder / "negative_biopsies.csv").ok


class TestACensoredCodeThatListsAnExactState:
    LOST = ILLNESS.updated(observation={"censored": {9: ["well", "ill", "dead"], 8: ["ill", "dead"]}})

    def test_alive_or_dead_is_not_alive(self):
        table = visits([(0, 1), (1, 2)], [(0, 1), (2, 2)], [(0, 1), (1, 1), (10, 99)], [(0, 1), (4, 1)])
        fit = mcp.fit(DEATH.updated(observation={"censored": {99: ["alive", "dead"]}}), table)
        assert np.exp(fit.parameters["death.intercept"]) == pytest.approx(2 / 8, rel=1e-4)

    def test_it_is_the_chance_of_any_listed_state(self):
        chances = expm(3 * np.array([[-0.3, 0.2, 0.1], [0, -0.1, 0.1], [0, 0, 0]]))[0]
        table = visits([(0, 1), (3, 8)])
        assert loglik(self.LOST, table) == pytest.approx(np.log(chances[1:].sum()))
        filtered = mcp.hidden_states(self.LOST, table).filtered.loc[1]
        np.testing.assert_allclose(filtered, chances * [0, 1, 1] / chances[1:].sum(), atol=1e-9)

    @pytest.mark.parametrize("last", [1, 2, 3])
    def test_a_row_that_says_nothing_changes_nothing(self, last):
        with_it, without = visits([(0, 1), (2, 9), (3, 9), (5, last)]), visits([(0, 1), (5, last)])
        assert loglik(self.LOST, with_it) == pytest.approx(loglik(self.LOST, without))

    def test_cav_as_msm_has_it(self, reference):
        model = mcp.Model.from_file(reference / "cav.toml")
        table, state = pd.read_csv(reference / "cav.csv"), model.to_dict()["columns"]["state"]
        table.loc[table.index[table[state] == 4][:50], state] = 99
        moves = model.to_dict()["transitions"].items()
        rates = {f"{name}.rate": 0.166 if move["from"] == ["mild"] else 0.25 for name, move in moves}
        model = model.updated(observation={"censored": {99: list(model.states)}}, parameters=rates)
        assert -2 * loglik(model, table) == pytest.approx(4709.10820, abs=1e-4)

    def test_a_code_for_alive_hides_no_diagnosis_unless_told(self):
        alive = ILLNESS.updated(observation={"exact": ["ill", "dead"], "censored": {9: ["well", "ill"]}})
        table = visits([(0, 1), (3, 9)])
        with pytest.warns(mcp.DataWarning, match=r"no new entry into ill.*observation\.unrecorded"):
            assert loglik(alive, table) == pytest.approx(-0.9)
        assert loglik(alive.updated(observation={"unrecorded": {9: []}}), table) == pytest.approx(-0.9)
        assert loglik(alive.updated(observation={"unrecorded": {9: ["ill"]}}), table) == pytest.approx(-0.3)


def test_the_name_of_a_diagnosis_does_not_make_it_a_death():
    alive = {"observation": {"censored": {99: ["healthy", "preclinical", "diagnosed"]}}}
    table = visits([(60, 1), (70, 99)])
    with pytest.warns(mcp.DataWarning, match="no new entry into diagnosed"):
        assert loglik(renamed("clinical", "diagnosed").updated(**alive), table, 2) == pytest.approx(
            loglik(FOUR, table, 2)
        )


def test_people_who_add_nothing_are_named_and_not_counted():
    table = visits([(0, 1), (2, 2)], [(0, 1), (3, 1)], [(0, 2)], [(0, 2)])
    with pytest.warns(mcp.DataWarning, match=r"left out 2 subjects \(3, 4\).*rates too low"):
        fit = mcp.fit(DEATH, table)
    assert (fit.n_subjects, fit.n_people, mcp.check(DEATH, table).n_subjects) == (2, 2, 2)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (survival_model(hazard="weibull"), visits([(0, 1), (2, 2)], [(0, 1), (0, 2)])),
        (DEATH, visits([(0, 1)], [(1, 1)])),
        (
            ILLNESS.updated(
                transitions={"onset": {"hazard": "weibull", "origin": 5}}, entry={"state": "well", "at": 0}
            ),
            visits([(5, 2), (6, 3)], [(6, 3)]),
        ),
    ],
    ids=["an event at a Weibull's origin", "no second rows", "ill before anyone can be"],
)
def test_check_refuses_what_fit_refuses(model, table):
    with pytest.raises(mcp.InputError) as refusal:
        mcp.fit(model, table)
    assert mcp.check(model, table).problems["message"].tolist() == [str(refusal.value)]


class TestSamplingWeights:
    random = np.random.default_rng(3)
    times, weights = random.exponential(5, 300), random.uniform(1, 60, 300)
    died, times = times < 8, np.minimum(times, 8)
    rate = weights @ died / (weights @ times)
    linearised = np.linalg.norm(weights * (died - rate * times)) / (weights @ died)

    def fit(self, kind, weights, **options):
        model = DEATH.updated(columns={"weight": "w", "weight_kind": kind})
        return mcp.fit(model, table := survival_table(self.times, self.died, w=weights), **options), table

    @pytest.mark.parametrize("scale", [1, 1e-4])
    def test_the_error_is_the_linearised_one_at_any_scale(self, scale):
        fit = self.fit("sampling", self.weights * scale)[0]
        assert fit.summary()["se"][0] == pytest.approx(self.linearised, rel=1e-4)
        assert fit.n_people == pytest.approx(300)

    def test_whole_ones_resample_people_too(self):
        fit, table = self.fit("sampling", self.weights.round())
        assert mcp.bootstrap(fit, table, replicates=150).summary()["se"][0] == pytest.approx(self.linearised, rel=0.2)
        for use in (lambda: mcp.profile(fit, table, "death.rate"), lambda: mcp.compare({"a": fit})):
            with pytest.raises(mcp.InputError, match="sampling weights"):
                use()

    @pytest.mark.parametrize("rounded", [False, True])
    def test_those_that_look_it_are_pointed_out(self, rounded):
        weights = self.weights.round() if rounded else self.weights
        with pytest.warns(mcp.DataWarning, match=r"look like sampling weights.*columns\.weight_kind"):
            self.fit(None, weights)
        counted = self.fit("frequency", weights)[0]
        assert counted.summary()["se"][0] == pytest.approx((weights @ self.died) ** -0.5, rel=1e-4)

    def test_so_are_those_of_a_case_cohort_study(self):
        table = survival_table(self.times + np.linspace(0, 1, 300), self.died, w=np.where(self.died, 1, 40))
        assert "sampling weights" in mcp.check(DEATH.updated(columns={"weight": "w"}), table).problems["message"][0]

    def test_robust_errors_take_fractional_weights_as_sampled(self, cases):
        folder = cases / "sampling_weights"
        with pytest.warns(mcp.DataWarning, match="sampling weights"):
            fit = mcp.fit(folder / "model.toml", folder / "data.csv", robust=True)
        assert fit.summary()["se"][0] == pytest.approx(0.0789, abs=1e-4)


def test_a_covariate_that_keeps_time_is_pointed_out():
    times = np.arange(1.0, 31)
    table = survival_table(times, True).assign(born=np.tile(times, 2), attained=lambda rows: rows["age"] + rows["born"])
    assert (
        "'attained' rises with 'age'" in mcp.check(survival_model(covariates="attained"), table).problems["message"][0]
    )
    assert mcp.check(survival_model(covariates="born"), table).problems.empty


@pytest.mark.parametrize("exact", [["deceased"], []])
def test_a_trial_writes_nothing_after_a_death_that_has_no_role(exact):
    model = mcp.Model(
        states={"well": 1, "ill": 2, "deceased": 3},
        transitions={"onset": {"from": "well", "to": "ill"}, "die": {"from": "ill", "to": "deceased"}},
        observation={"exact": exact},
        entry={"state": "well", "at": 0, "given": ["well", "ill"]},
        parameters={"onset.rate": 0.5, "die.rate": 0.5},
    )
    design = {"cohort": {"size": 500, "age": 2}, "strategies": {"visits": {"every": 1}}, "trial": {"duration": 8}}
    people = mcp.trial(model, design).groupby("id")["state"]
    assert (people.last() == 3).sum() > 300
    assert not people.agg(lambda states: 3 in states.iloc[:-1].to_numpy() or states.iloc[0] == 3).any()
