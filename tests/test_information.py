"""The value of information and acceptability, against closed forms, and simulated draws against exact ones."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib.figure import Figure
from scipy import integrate, stats

import msmcanprog as mcp
from msmcanprog import uncertainty as ua
from msmcanprog.plots import uncertainty as plots
from msmcanprog.report.simulated import simulation_page
from msmcanprog.uncertainty.noise import without_noise

pytestmark = pytest.mark.filterwarnings("ignore:.*(within the lead time|cohort.horizon):msmcanprog.FitWarning")


def normal_loss(mean, sd):
    """The value of learning a normal gain before choosing between it and 0: sd times the unit normal loss integral."""
    return sd * (stats.norm.pdf(mean / sd) - abs(mean / sd) * stats.norm.sf(abs(mean / sd)))


def normals(draws, names="abcd", seed=0, correlations=()):
    return ua.Inputs({name: {"normal": [0, 1]} for name in names}, correlations=correlations).sample(draws, seed)


def against_nothing(gain):
    return pd.DataFrame({"wait": 0.0, "screen": gain})


def values(gain, inputs, groups=None):
    return ua.value_of_information(against_nothing(gain), inputs, groups).set_index("input")["value"].to_dict()


class TestClosedForms:
    def test_a_linear_benefit(self):
        x = normals(10_000)
        groups = {"a": ["a"], "b": ["b"], "a and b": ["a", "b"], "idle": ["d"]}
        sds = {"all": 1.5, "a": 1, "b": 0.5, "a and b": 1.25**0.5}
        expected = {name: normal_loss(0.3, sd) for name, sd in sds.items()} | {"idle": 0}
        assert values(0.3 + x.a + 0.5 * x.b + x.c, x, groups) == pytest.approx(expected, abs=0.012)

    def test_an_input_is_worth_what_it_tells_of_a_correlated_one(self):
        x = normals(10_000, correlations={("a", "b"): -0.4, ("a", "c"): 0.7})
        # The gain's mean given one input is that input times their covariance.
        sds = {"all": (5 - 1.6) ** 0.5, "a": 2 - 0.4, "b": 1 - 0.8, "c": 1.4}
        expected = {name: normal_loss(0.2, sd) for name, sd in sds.items()} | {"d": 0}
        assert values(2 * x.a + x.b - 0.2, x) == pytest.approx(expected, abs=0.015)

    @pytest.mark.parametrize("curve", [lambda a: a**2 - 1.3, lambda a: np.exp(a) - 2, lambda a: np.sin(2 * a) - 0.2])
    def test_a_curved_benefit(self, curve):
        def mean_of(function):
            return integrate.quad(lambda a: function(curve(a)) * stats.norm.pdf(a), -9, 9, limit=200)[0]

        # Each curve has a negative mean, so as things stand the choice is to wait.
        expected = {
            "all": mean_of(lambda gain: max(gain, 0) + normal_loss(gain, 1)),
            "a": mean_of(lambda gain: max(gain, 0)),
            "b": normal_loss(mean_of(lambda gain: gain), 1),
        }
        x = normals(10_000, "abc")
        assert values(curve(x.a) + x.b, x) == pytest.approx(expected | {"c": 0}, abs=0.015)

    def test_inputs_that_matter_only_together(self):
        x = normals(10_000, "abc")
        found = values(x.a * x.b + 0.5 * x.c - 0.2, x, {"a": ["a"], "both": ["a", "b"]})
        both = integrate.quad(lambda a: 2 * normal_loss(0.2, a) * stats.norm.pdf(a), 0, 9)[0]
        assert [found["a"], found["both"]] == pytest.approx([0, both], abs=0.012)

    def test_an_input_with_two_values(self):
        x = normals(4000, "ab").assign(a=lambda table: 1.0 * (table.a > 0))
        assert values(2 * x.a - 1.2 + x.b, x)["a"] == pytest.approx(0.4, abs=0.03)

    def test_three_options(self):
        x = normals(10_000, "abc")
        table = ua.value_of_information(x, x, {"two": ["a", "b"]})
        two = integrate.quad(lambda most: 1 - stats.norm.cdf(most) ** 2, 0, 9)[0]
        assert table["value"].tolist() == pytest.approx([1.5 / np.sqrt(np.pi), two], abs=0.02)

    def test_a_strategy_that_always_wins_leaves_nothing_to_learn(self):
        x = normals(300)
        assert set(values(np.exp(3 * x.a + x.b), x).values()) == {0}

    def test_acceptability(self):
        x, prices = normals(10_000), np.array([0, 50, 100, 300])
        table = ua.acceptability(against_nothing(2 + x.a), against_nothing(150 + 80 * x.b), prices)
        own, mean, sd = table[table["strategy"] == "screen"], 2 * prices - 150, np.hypot(prices, 80)
        np.testing.assert_allclose(own["chance"], stats.norm.cdf(mean / sd), atol=0.01)
        np.testing.assert_allclose(own["value_of_information"], normal_loss(mean, sd), rtol=0.04)
        assert own["best_on_average"].tolist() == [False, False, True, True]


def test_many_idle_inputs_and_few_draws_make_up_no_value_and_the_errors_are_honest():
    tables = []
    for seed in range(40):
        x = pd.DataFrame(np.random.default_rng(seed).normal(size=(150, 8)), columns=list("abcdefgh"))
        groups = {"a": ["a"], "idle": list("cdefgh")}
        tables.append(ua.value_of_information(against_nothing(0.3 + x.a + x.b), x, groups))
    found = pd.concat(tables).groupby("input")
    expected = {"all": normal_loss(0.3, 2**0.5), "a": normal_loss(0.3, 1), "idle": 0}
    assert found["value"].mean().to_dict() == pytest.approx(expected, abs=0.025)
    np.testing.assert_allclose(found["se"].mean()[["all", "a"]], found["value"].std()[["all", "a"]], rtol=0.3)


def test_copies_of_a_row_are_no_new_evidence():
    x = normals(100)
    once, copied = (
        ua.value_of_information(against_nothing(each.a + each.b), each).set_index("input")
        for each in (x, pd.concat([x] * 20, ignore_index=True))
    )
    pd.testing.assert_frame_equal(copied[["se"]], once[["se"]], rtol=0.1)
    assert copied["value"].to_dict() == pytest.approx(once["value"].to_dict(), abs=0.01)


def test_units_the_order_of_rows_and_what_all_options_share_change_nothing():
    x = normals(500)
    benefits = pd.DataFrame({"wait": 0.0, "some": x.a + x.b**2 - 1, "much": 2 * x.a - x.c})
    table = ua.value_of_information(benefits, x, {"a": ["a"], "b": ["b", "d"]})
    other = (1e6 * benefits).add(1e8 * x.d, axis=0)[["much", "wait", "some"]]
    inputs = (1e-7 * x + 1).assign(twin=x.a, fixed=3.0).sample(frac=1, random_state=0)
    again = ua.value_of_information(other, inputs, {"a": ["a", "twin"], "b": ["b", "d", "fixed"]})
    np.testing.assert_allclose(again[["value", "se"]] / 1e6, table[["value", "se"]], rtol=1e-4)


WHOLE_NUMBERS = arrays(float, (2, 24, 3), elements=st.integers(-3, 3))


@given(WHOLE_NUMBERS)
def test_a_group_is_worth_between_nothing_and_all(draws):
    table = ua.value_of_information(pd.DataFrame(draws[0]), pd.DataFrame(draws[1]), {"some": [0, 1], "one": [2]})
    assert table["value"][0] == pytest.approx(draws[0].max(axis=1).mean() - draws[0].mean(axis=0).max())
    assert table["value"].between(0, table["value"][0]).all()


@given(WHOLE_NUMBERS)
def test_chances_add_up_to_one_and_twins_share_theirs(draws):
    effects, costs = (pd.DataFrame(each / 10).assign(twin=each[:, 0] / 10) for each in draws)
    table = ua.acceptability(effects, costs[costs.columns[::-1]])
    np.testing.assert_allclose(table.groupby("price")["chance"].sum(), 1)
    assert table.groupby("price")["best_on_average"].any().all()
    first, twin = (table[table["strategy"] == name].drop(columns="strategy").to_numpy() for name in (0, "twin"))
    assert (first == twin).all()


def test_the_best_on_average_need_not_be_the_likeliest_and_the_default_prices_span_the_changes():
    effects = pd.DataFrame({"wait": 0.0, "some": [0, 0, 0, 4.0], "much": [0, 0, 0, 8.0]})
    table = ua.acceptability(effects, pd.DataFrame({"wait": [0.0] * 4, "some": 20_000.0, "much": 120_000.0}))
    assert table["price"].unique()[[0, 1, -1]].tolist() == [0, 5000, 400_000]
    best = table.query("price == 30_000 and best_on_average")
    assert best[["strategy", "chance"]].to_numpy().tolist() == [["some", 0]]


def test_failed_draws_are_counted_and_too_few_give_no_value():
    x = normals(30, "abcdefg")
    gain = x.a.mask(x.index < 3)
    with pytest.warns(mcp.FitWarning) as caught:
        table = ua.value_of_information(against_nothing(gain), x, {"many": list(x), "a": ["a"]})
    assert table.attrs["warnings"] == tuple(str(each.message) for each in caught)
    assert "3 draws of 30 failed" in table.attrs["warnings"][0]
    assert "knowing many. It takes 40 distinct draws" in table.attrs["warnings"][1]
    assert table.set_index("input")["value"].isna().to_dict() == {"all": False, "a": False, "many": True}
    assert [each.get_text() for each in plots.value_of_information(table, ax=Figure().add_subplot()).texts] == [
        " too few draws"
    ]
    with pytest.warns(mcp.FitWarning, match="3 draws of 30 failed"):
        curves = ua.acceptability(against_nothing(gain), against_nothing(0 * x.a), [1])
    assert curves["chance"][1] == np.mean(gain.dropna() > 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: ua.value_of_information(x.to_numpy()), "'benefits' must be a DataFrame"),
        (lambda x: ua.value_of_information(x.assign(b="much")), "something else in b"),
        (lambda x: ua.value_of_information(x[:1]), "two or more draws"),
        (lambda x: ua.value_of_information(x, x[:5]), "'inputs' has 5 rows and 'benefits' has 30"),
        (lambda x: ua.value_of_information(x, None, {"g": ["a"]}), "'groups' needs 'inputs'"),
        (lambda x: ua.value_of_information(x, x, {"g": ["aa"]}), "unknown input 'aa'. Did you mean 'a'"),
        (lambda x: ua.value_of_information(x, x, {"g": []}), "'g' is empty"),
        (lambda x: ua.value_of_information(x, x, {"all": ["a"]}), "may be called 'all'"),
        (lambda x: ua.acceptability(x, x[["a", "b", "c"]]), "only one has d"),
        (lambda x: ua.acceptability(x, x, [-1]), "0 or more, not -1"),
        (lambda x: ua.acceptability(x, x, 30_000), "a list of one or more numbers"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(mcp.InputError, match=message):
        call(normals(30))


@pytest.mark.parametrize("known_inputs", ["ab", "c"])
def test_noise_is_taken_out_whether_or_not_the_inputs_explain_the_rest(known_inputs):
    x, rng = normals(4000), np.random.default_rng(1)
    true = np.column_stack([x.a, x.a + 0.5 * x.b, x.a, np.full(len(x), 2.0)])
    halves = true + (rng.normal(size=(2, len(x), 2)) @ [[2, 1, 2, 0], [0, 1.5, 0, 0]])
    found = without_noise(halves.mean(axis=0), halves[0] - halves[1], x[list(known_inputs)].to_numpy())
    # The noise has a variance of up to 3.1, and leaves a standard error of about 0.07 in these covariances.
    np.testing.assert_allclose(np.cov(found.T), np.cov(true.T), atol=0.2)
    np.testing.assert_allclose(found.mean(axis=0), halves.mean(axis=(0, 1)), atol=1e-9)
    assert (found[:, 0] == found[:, 2]).all()


MODEL = mcp.Model(
    states={"healthy": 1, "preclinical": 2, "detected": 2, "clinical": 3, "cancer_death": 4, "other_death": 5},
    transitions={
        "onset": {"from": "healthy", "to": "preclinical"},
        "symptoms": {"from": "preclinical", "to": "clinical"},
        "late": {"from": "clinical", "to": "cancer_death"},
        "early": {"from": "detected", "to": "cancer_death"},
        "mortality": {"from": ["healthy", "preclinical", "detected", "clinical"], "to": "other_death"},
    },
    observation={"detected": {"preclinical": "detected"}},
    parameters={
        "onset.rate": 0.02,
        "symptoms.rate": 0.25,
        "late.rate": 0.15,
        "early.rate": 0.04,
        "mortality.rate": 0.04,
    },
)
SCENARIO = {
    "cohort": {"age": 50, "horizon": 100, "size": 1000},
    "economics": {"discount": 0.03, "screen_cost": 1000, "price_per_qaly": 7000},
    "strategies": {"once": {"ages": [60]}, "thrice": {"ages": [55, 60, 65]}},
    "uncertainty": {
        "parameters": {"early.rate": {"lognormal": [-3.2, 0.3]}, "symptoms.rate": {"lognormal": [-1.4, 0.3]}},
    },
}


def simulated(draws, **tables):
    return mcp.simulate(MODEL, SCENARIO | tables, draws=draws, workers=1, progress=False)


def by_draw(result, outcome):
    return result.by_draw().query("outcome == @outcome").pivot(index="draw", columns="strategy", values="estimate")


@pytest.fixture(scope="module")
def exact():
    return simulated(60)


@pytest.mark.slow
class TestOfASimulation:
    def test_net_benefit_is_per_1000_people_and_not_screening_is_an_option(self, exact):
        net = (7000 * by_draw(exact, "qalys_gained") - by_draw(exact, "extra_costs")).assign(**{"no screening": 0.0})
        table, curves = exact.value_of_information(price=7000), exact.acceptability(prices=[7000])
        assert table["input"].tolist() == ["all", "early", "symptoms"]
        assert table["value"][0] == pytest.approx(net.max(axis=1).mean() - net.mean().max())
        assert curves["value_of_information"].tolist() == pytest.approx([table["value"][0]] * 3)
        wins = net.idxmax(axis=1).value_counts(normalize=True).to_dict()
        assert curves.set_index("strategy")["chance"].to_dict() == pytest.approx(wins)
        assert table.attrs["warnings"] == curves.attrs["warnings"] == exact.warnings
        pd.testing.assert_frame_equal(exact.value_of_information(), table, rtol=1e-6)

        two = net[["once", "thrice"]]
        among = exact.value_of_information(price=7000, strategies=list(two))
        assert among["value"][0] == pytest.approx(two.max(axis=1).mean() - two.mean().max())

    @pytest.mark.parametrize(
        ("total", "gain"),
        [
            ("qalys", "qalys_gained"),
            ("cancer_deaths", "cancer_deaths_averted"),
            ("life_expectancy", "life_years_gained"),
        ],
    )
    def test_a_total_gives_the_same_choice_as_its_gain(self, exact, total, gain):
        first, second = exact.acceptability("costs", total), exact.acceptability("extra_costs", gain)
        pd.testing.assert_frame_equal(first, second, rtol=1e-6, atol=1e-3)
        price = second["price"].median()
        first, second = (exact.value_of_information(price=price, outcome=name) for name in (total, gain))
        pd.testing.assert_frame_equal(first, second, rtol=1e-6)

    def test_a_harm_is_kept_low(self, exact):
        assert exact.value_of_information(outcome="overdiagnosed")["value"].tolist() == [0, 0, 0]
        with pytest.warns(mcp.FitWarning, match="Not screening is no option here"):
            exact.value_of_information(outcome="clinical_cancers")

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"outcome": "qaly"}, "has no outcome 'qaly'"),
            ({"outcome": "onset_age"}, "neither a benefit nor a harm"),
            ({"outcome": "number_needed_to_screen"}, "may be infinite"),
            ({"outcome": "clinical_cancers", "strategies": ["once", "no screening"]}, "Not screening is no option"),
            ({"strategies": ["once", "twice"]}, "Unknown strategy 'twice'"),
            ({"strategies": ["once"]}, "two or more strategies"),
            ({"price": 1, "outcome": "net_benefit"}, "already has the scenario's price"),
            ({"price": float("nan")}, "finite number"),
        ],
    )
    def test_bad_input_is_named(self, exact, arguments, message):
        with pytest.raises(mcp.InputError, match=message):
            exact.value_of_information(**arguments)

    def test_the_json_and_the_plots_hold_the_tables(self, exact):
        curves, table = exact.acceptability(), exact.value_of_information(price=7000)
        assert json.loads(json.dumps(exact.to_dict()))["acceptability"]["curves"] == curves.to_dict("records")
        line = plots.acceptability(curves, ax=Figure().add_subplot()).lines[1]
        assert line.get_ydata().tolist() == curves.query("strategy == 'once' and price > 0")["chance"].tolist()
        bars = plots.value_of_information(table, ax=Figure().add_subplot()).patches
        assert [bar.get_width() for bar in bars] == table["value"].tolist()

    def test_the_report_has_both(self, exact):
        (section,) = (each for each in simulation_page(exact).sections if each.heading == "How sure is the choice?")
        assert section.tables[0]["best on average"].tolist() == ["no screening", "once", "thrice"]
        assert section.tables[1]["input"].tolist() == ["all", "early", "symptoms"]
        assert len(section.figures) == 2

    def test_an_uncertain_cost_has_the_closed_form(self):
        strategies = {"none": {}, "once": {"ages": [60]}}
        result = simulated(
            100, economics={"screen_cost": {"normal": [1000, 100]}}, strategies=strategies, uncertainty={}
        )
        once = result.summary().query("strategy == 'once'").set_index("outcome")["estimate"]
        price = 1030 * once["screens"] / once["qalys_gained"]
        expected = normal_loss(30, 100) * once["screens"]
        assert result.value_of_information(price=price)["value"].tolist() == pytest.approx([expected] * 2, rel=0.03)
        chances = result.acceptability(prices=[price]).set_index("strategy")["chance"].to_dict()
        assert chances == pytest.approx({"none": stats.norm.sf(0.3), "once": stats.norm.cdf(0.3)}, abs=0.011)

    @pytest.mark.filterwarnings("ignore:In each draw, Monte Carlo error swamps")
    def test_simulated_draws_agree_with_exact_ones(self):
        # A strategy whose results set the time of the next test makes every draw a simulation. It is left out below.
        tests = {"first": {"sensitivity": 0.8, "confirm_with": "second"}, "second": {"sensitivity": 1.0}}
        adaptive = {"test": "first", "start": 55, "stop": 60, "every": 5, "after_clear_confirmation": 10}
        noisy = simulated(400, tests=tests, strategies=SCENARIO["strategies"] | {"adaptive": adaptive})
        exact, options, prices = simulated(400), ["no screening", "once", "thrice"], [6000, 9000, 15_000]
        assert (exact.exact, noisy.exact) == (True, False)
        true, found = (each.acceptability(prices=prices, strategies=options) for each in (exact, noisy))
        np.testing.assert_allclose(found["chance"], true["chance"], atol=0.08)
        np.testing.assert_allclose(found["value_of_information"], true["value_of_information"], rtol=0.2)
        as_they_came = (by_draw(noisy, name)[options[1:]].assign(none=0) for name in ("qalys_gained", "extra_costs"))
        inflated = ua.acceptability(*as_they_came, prices)["value_of_information"]
        assert (inflated > 1.4 * true["value_of_information"]).all()
        true, found = (each.value_of_information(price=9000, strategies=options) for each in (exact, noisy))
        assert found["input"].tolist() == true["input"].tolist()
        assert (abs(found["value"] - true["value"]) < 2 * found["se"]).all()
