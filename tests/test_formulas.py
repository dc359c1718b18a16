"""Formulas run no code, learn only at a fit, and count each row by its weight."""

import builtins
import json
import tracemalloc
from contextlib import suppress
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from helpers import run, survival_model, survival_table
from hypothesis import given, strategies as st

import msmcanprog as mcp
from msmcanprog.model.formulas import Encoding, encode, learn, variables

SIZE = 40
RANDOM = np.random.default_rng(5)
# Rounding leaves ties, on which knots can fall.
PEOPLE = pd.DataFrame(
    {name: RANDOM.uniform(1, 9, SIZE).round(1) for name in ("x", "y", "psa level", "a 1", "a 1 b", "a-1", "a_1")}
).assign(arm=pd.Categorical(["control", "screen"] * (SIZE // 2)))
X, Y = PEOPLE["x"], PEOPLE["y"]
LEARNING = [
    "center(x)",
    "scale(x)",
    "scale(x, center=False) + scale(y, 3, ddof=0) + scale(data=x, scale=2)",
    "poly(x, 3)",
    "bs(x, df=6)",
    "bs(x, 3, degree=0) + bs(y, knots=[3, 5])",
    "bs(x, df=6, include_intercept=True)",
    "bs(x, df=5, lower_bound=2, upper_bound=8, extrapolation='clip')",
    "bs(x, df=5, lower_bound=2, upper_bound=8, extrapolation='extend')",
    "cr(x, df=3, constraints='center')",
    "cr(x, df=3, constraints='center', lower_bound=2, upper_bound=8, extrapolation='clip')",
    "cr(x, df=3, constraints='center', lower_bound=2, upper_bound=8, extrapolation='zero')",
    "arm * bs(scale(log(`psa level`)), df=4)",
    "center(bs(x, df=4)) + scale(poly(y, 2))",
]
WHOLE_WEIGHTS = st.lists(st.integers(1, 9), min_size=SIZE, max_size=SIZE).map(lambda weights: np.array(weights, float))


def as_saved(encoding):
    return Encoding(**json.loads(json.dumps(asdict(encoding))))


def columns(formula, weights=None, people=PEOPLE):
    return encode(formula, as_saved(learn(formula, people, weights)), people)


class TestNoCodeRuns:
    HIDDEN_CALL = "I(('` + print(4242) + `' != 'z') * (`a 1` + print(4242) + `b 1`) * `a 1_quoted_0b 1`) + `a 1`"

    def test_simulate_refuses_a_call_that_hides_between_backticks(self, tmp_path):
        model = survival_model().to_dict() | {
            "population": {"a 1": 1.0, "a 1_quoted_0b 1": 1.0},
            "parameters": {"death.rate": 0.1},
        }
        model["transitions"]["death"]["covariates"] = self.HIDDEN_CALL
        (tmp_path / "model.json").write_text(json.dumps(model))
        (tmp_path / "scenario.toml").write_text("[cohort]\nsize = 100\nage = 50\n[strategies.none]\n")
        result = run("simulate", tmp_path / "model.json", tmp_path / "scenario.toml")
        assert (result.exit_code, result.stdout) == (2, "")
        assert "cannot call 'print'" in result.stderr

    @pytest.mark.parametrize(
        "formula",
        [
            "center(print(4242)) ~ x",
            "{print(4242)}",
            "I(f'{print(4242)}')",
            "I(`print`(4242))",
            "log(x)(print(4242))",
            "C(arm, levels=[print(4242)])",
            "center(x, _state=1)",
            "center(*x)",
            "center(**x)",
            "I(contr.sum.mro)",
            "I(``)",
            "{x)",
            "`log(x)` + log(x)",
            pytest.param("I(" + "x + " * 3000 + "x)", id="very long"),
        ],
    )
    def test_the_rest_is_refused_with_nothing_run(self, formula, capsys):
        with pytest.raises(mcp.InputError, match=r"transitions\.death\.covariates"):
            survival_model(covariates=formula)
        assert capsys.readouterr().out == ""

    def test_no_text_reaches_eval(self, monkeypatch):
        formula = "C(arm, contr.sum) * center(`psa level`) + {x + 1} + poly(y, 2)"
        expected = columns(formula)
        evaluated = []
        with monkeypatch.context() as patched:
            for name in ("eval", "exec"):
                patched.setattr(builtins, name, lambda *arguments: evaluated.append(arguments))
            # The space makes a formula that has not been parsed yet.
            found = columns(formula + " ")
        assert evaluated == []
        np.testing.assert_array_equal(found, expected)

    def test_the_encodings_of_a_file_are_only_data(self, capsys):
        code = "print(4242)"
        encoding = Encoding([code], {code: [code, "b"]}, {code: {code: code}, "center(x)": {"center": code}})
        for formula in ("x", "log(x)", "center(x)"):
            with pytest.raises(mcp.InputError):
                encode(formula, encoding, PEOPLE)
        assert capsys.readouterr().out == ""

    @given(st.lists(st.sampled_from([*"`'\"\\(){}[]+~#, x", "I(", "center(", "`a 1`", "mark()"]), max_size=12))
    def test_any_text_is_read_or_refused_and_never_run(self, pieces):
        calls = []
        with pytest.MonkeyPatch.context() as patched, suppress(mcp.InputError):
            patched.setattr(builtins, "mark", lambda: calls.append(1), raising=False)
            formula = f"I({''.join(pieces)} + mark())"
            learn(formula, pd.DataFrame(dict.fromkeys(variables(formula), X)))
        assert calls == []

    @pytest.mark.parametrize(
        ("formula", "message"),
        [("maximum(x, y, a_1)", "takes two values"), ("log(x, 10)", "takes one value"), ("I(x + 'a' * 9)", "a text")],
    )
    def test_calls_that_python_would_misread_are_refused(self, formula, message):
        with pytest.raises(mcp.InputError, match=message):
            learn(formula, PEOPLE)


@pytest.mark.parametrize(
    ("formula", "term", "expected"),
    [
        ("I(-x+2*y**2/ 3)", "I(-x + 2 * y ** 2 / 3)", -X + 2 * Y**2 / 3),
        ("{x // 2 - y % 2}", "x // 2 - y % 2", X // 2 - Y % 2),
        ("I(~(x > 3) | (y <= 4) & (x != y))", "I(~(x > 3) | (y <= 4) & (x != y))", ~(X > 3) | (Y <= 4) & (X != Y)),
        ("I(2 < x <= 5)", "I(2 < x <= 5)", (X > 2) & (X <= 5)),
        ("np.log(maximum(x, 3)):y", "np.log(maximum(x, 3)):y", np.log(np.maximum(X, 3)) * Y),
        ('I(arm == "screen")', "I(arm == 'screen')", PEOPLE["arm"] == "screen"),
        ("exp(`x`)", "exp(`x`)", np.exp(X)),
        ("I(`a 1 b` - `a 1`)", "I(`a 1 b` - `a 1`)", PEOPLE["a 1 b"] - PEOPLE["a 1"]),
        ("I(`a 1` - `a 1 b`)", "I(`a 1` - `a 1 b`)", PEOPLE["a 1"] - PEOPLE["a 1 b"]),
    ],
)
def test_expressions_have_their_names_and_values(formula, term, expected):
    assert learn(formula, PEOPLE).terms == [term]
    np.testing.assert_allclose(columns(formula)[:, 0], expected.astype(float))


NAMES = st.text("ab1_ -.'\"()#\\µ²", min_size=1, max_size=4)


@given(st.lists(NAMES, min_size=2, max_size=2, unique=True))
def test_any_two_names_in_backticks_are_two_columns(names):
    first, second = names
    people = pd.DataFrame({first: X, second: Y})
    formula = f"center(`{first}`) + center(`{second}`) + center(`{first}` * `{second}` * `{first}`)"
    expected = np.column_stack([X, Y, X * Y * X])
    found = encode(formula, as_saved(learn(formula, people)), people[:3])
    np.testing.assert_allclose(found, (expected - expected.mean(axis=0))[:3])


class TestNothingIsRelearnt:
    @pytest.mark.parametrize(
        "formula",
        [
            *LEARNING,
            "center(`psa level` * `psa level`)",
            "I(`psa level` * center(`psa level`))",
            "I(center(x) * center(x))",
            "center(`a 1`) + center(`a-1`) + center(a_1)",
            "poly(x, 2, raw=True)",
        ],
    )
    def test_a_few_rows_get_the_values_that_they_had_among_all(self, formula):
        few = encode(formula, as_saved(learn(formula, PEOPLE)), PEOPLE[:3])
        np.testing.assert_allclose(few, columns(formula)[:3], atol=1e-12)

    @pytest.mark.parametrize("formula", ["scale(x)", "poly(x, 2)", "bs(x, df=4)", "cr(x, df=3, constraints='center')"])
    def test_a_state_with_a_gap_is_refused(self, formula):
        whole = learn(formula, PEOPLE)
        state = whole.transforms[formula]
        gaps = [{formula: {key: state[key] for key in state if key != lost}} for lost in state]
        for transforms in [{}, *gaps]:
            with pytest.raises(mcp.InputError):
                encode(formula, Encoding(whole.terms, {}, transforms), PEOPLE)

    def test_lost_levels_are_refused(self):
        with pytest.raises(mcp.InputError, match="no levels"):
            encode("C(arm)", Encoding(["C(arm)[T.screen]"]), PEOPLE)

    def test_a_key_with_the_random_ending_of_release_0_1_0_is_found(self):
        formula = "center(`a 1` * `a 1`)"
        saved = {"center(a_1 * a_1_pwbxwgzsur)": {"ddof": 1, "center": 7.0, "scale": None}}
        np.testing.assert_allclose(
            encode(formula, Encoding([formula], {}, saved), PEOPLE)[:, 0], PEOPLE["a 1"] ** 2 - 7
        )

    def test_such_keys_are_refused_if_they_could_be_either_column_s(self):
        formula = "I(center(`a 1`) * center(`a-1`))"
        state = {"ddof": 1, "scale": None}
        saved = {"center(a_1)": state | {"center": 1.0}, "center(a_1_gxzebuhocs)": state | {"center": 2.0}}
        with pytest.raises(mcp.InputError, match="do not say which"):
            encode(formula, Encoding([formula], {}, saved), PEOPLE)


class TestWeights:
    @pytest.mark.parametrize("formula", LEARNING)
    def test_whole_weights_are_copies(self, formula):
        weights = np.arange(SIZE) % 7
        copies = PEOPLE.loc[PEOPLE.index.repeat(weights)]
        weighted = learn(formula, PEOPLE, weights.astype(float))
        expected = encode(formula, learn(formula, copies), copies)
        np.testing.assert_allclose(encode(formula, weighted, copies), expected, atol=1e-12)

    @given(WHOLE_WEIGHTS, st.integers(4, 9))
    def test_knots_are_the_quantiles_of_the_copies(self, weights, df):
        formula = f"bs(x, df={df})"
        knots = learn(formula, PEOPLE, weights).transforms[formula]["knots"]
        expected = np.quantile(np.repeat(X, weights.astype(int)), np.linspace(0, 1, df - 1))
        np.testing.assert_allclose(knots[3:-3], expected, rtol=1e-13)

    @given(st.sampled_from(LEARNING), WHOLE_WEIGHTS, st.sampled_from([1e-300, 1e-3, 0.7, 1234.567, 1e300]))
    def test_the_unit_of_fractional_weights_does_not_matter(self, formula, weights, unit):
        weights = weights + np.pi
        np.testing.assert_allclose(columns(formula, weights * unit), columns(formula, weights), atol=1e-9)

    @pytest.mark.parametrize("formula", LEARNING)
    def test_equal_fractional_weights_are_no_weights(self, formula):
        assert learn(formula, PEOPLE, np.full(SIZE, 0.013)) == learn(formula, PEOPLE)

    def test_fractional_weights_move_the_centre_and_the_knots(self):
        people = pd.DataFrame({"x": np.linspace(0, 1, 2001)[1:]})
        learnt = learn("center(x) + bs(x, df=4)", people, people["x"].to_numpy()).transforms
        # These weights give the density 2x, whose mean and median are known.
        assert learnt["center(x)"]["center"] == pytest.approx(2 / 3, abs=1e-3)
        assert learnt["bs(x, df=4)"]["knots"][4] == pytest.approx(0.5**0.5, abs=1e-3)

    def test_huge_weights_take_no_memory(self):
        formula = "bs(x, df=4) + scale(x) + poly(y, 2) + cr(y, df=2, constraints='center')"
        weights = (1 + np.arange(SIZE) % 7) * 1e12
        learn(formula, PEOPLE)
        tracemalloc.start()
        learnt = learn(formula, PEOPLE, weights).transforms
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2e6
        copies = np.repeat(X, (weights / 1e12).astype(int))
        assert learnt["scale(x)"]["scale"] == pytest.approx(np.std(copies))
        assert learnt["bs(x, df=4)"]["knots"][4] == pytest.approx(np.median(copies))

    def test_a_fit_with_weights_is_the_fit_to_copies(self):
        random = np.random.default_rng(1)
        x, times = random.uniform(0, 10, 120), random.exponential(3, 120)
        weights = np.where(x > 6, 8, 1)
        model = survival_model(covariates="bs(x, df=5)")
        weighted = mcp.fit(model.updated(columns={"weight": "w"}), survival_table(times, True, x=x, w=weights))
        copies = mcp.fit(model, survival_table(np.repeat(times, weights), True, x=np.repeat(x, weights)))
        assert weighted.loglik == pytest.approx(copies.loglik, abs=1e-6)
        assert weighted.parameters == pytest.approx(copies.parameters, abs=1e-4)
