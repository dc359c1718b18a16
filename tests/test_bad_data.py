"""Bad and awkward tables of visits."""

import numpy as np
import pandas as pd
import pytest
from helpers import ILLNESS, assert_is_a_whole_result, loglik, trial, visits

import msmcanprog as mcp

FOUR, SIX = trial("trial_four", 0)[0], trial("trial_six", 0)[0]
WITH_X = ("age", "state", "x")
ONSET_X = ILLNESS.updated(transitions={"onset": {"covariates": "x"}}, parameters={"onset.x": 0.5})
GOOD = [(50, 1), (55, 1)]


@pytest.mark.parametrize(
    ("model", "history", "row", "message"),
    [
        (
            ILLNESS,
            [(0, 1), (1, 2), (2, 1)],
            4,
            r"impossible history: 1 \(well\) at time 2 cannot follow 2 \(ill\) in row 3",
        ),
        (ILLNESS, [(0, 1), (1, 3), (2, 1)], 4, "nothing can follow dead"),
        (ILLNESS, [(0, 1), (1, 7)], 3, "'7'. That is an unknown code. Choose from: 1, 2, 3"),
        (ILLNESS, [(0, 1), (1, 1), (1, 2)], 4, "row 3 give conflicting states"),
        (ILLNESS, [(0, 1), ("soon", 1)], 3, "'age' is 'soon'. It must be a number"),
        (ILLNESS, [(0, 1), (np.inf, 1)], 3, "'age' is 'inf'"),
        (FOUR, [(39, 1), (45, 1)], 2, "39 is before the origin, 40"),
        (FOUR, [(60, 3)], 2, "entry.given admits only healthy, preclinical"),
        (FOUR, [(40, 2)], 2, "everyone in healthy at time 40"),
        (FOUR, [(50, 1), (60, 3), (60, 4)], 4, "conflicting states"),
        (SIX, [(50, 2), (52, 1)], 3, "leaves the subject in screen_detected"),
        (SIX, [(50, 2), (50, 3)], 3, "at the same time.*keep only the screen"),
        (SIX, [(50, 1), (60, 5)], 3, "exact state that no row records"),
        (SIX.updated(entry=None), [(39, 1), (60, 1)], 2, r"lower transitions\.onset\.origin"),
        (FOUR.updated(entry=None), [(50, 99), (60, 1)], 2, r"Add an \[entry\]"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*took the first row")
def test_errors_name_subject_and_row(model, history, row, message):
    with pytest.raises(mcp.InputError, match=f"subject 2, row {row}: .*{message}"):
        mcp.fit(model, visits(GOOD, history).assign(prs=0))


def test_check_lists_every_problem_and_counts_the_moves(tmp_path):
    result = mcp.check(ILLNESS, visits(GOOD, [(0, 2), (1, 1)], [(0, 8)], [(0, 1), (1, 2), (np.nan, 2)], GOOD))
    assert not result.ok
    assert result.problems[["severity", "subject", "row"]].to_numpy().tolist() == [
        ["error", "3", 4],
        ["warning", None, None],
        ["error", "2", 3],
    ]
    assert result.transitions.to_numpy().tolist() == [["1", "1", 2], ["1", "2", 1], ["2", "1", 1]]
    assert result.warnings == (result.problems["message"][1],)
    assert all(message in repr(result) for message in result.problems["message"])
    assert_is_a_whole_result(result, tmp_path)


def test_a_missing_column_suggests_the_nearest():
    with pytest.raises(mcp.InputError, match=r"no column 'state'.*Did you mean 'states'"):
        mcp.fit(ILLNESS, visits(GOOD).rename(columns={"state": "states"}))
    with pytest.raises(mcp.InputError, match="no column 'x', which the formula of 'onset' uses"):
        mcp.fit(ONSET_X, visits(GOOD))


@pytest.mark.parametrize(
    ("weights", "message"), [([1, -1], "0 or more"), ([1, 2], "one weight"), ([1, "many"], "'many'")]
)
def test_bad_weights(weights, message):
    with pytest.raises(mcp.InputError, match=f"subject 1, row 1: .*{message}"):
        mcp.fit(ILLNESS.updated(columns={"weight": "n"}), visits(GOOD).assign(n=weights))


def test_a_person_of_weight_zero_is_absent_whatever_their_rows_say():
    model = ILLNESS.updated(columns={"weight": "n"}, transitions={"onset": {"covariates": "x"}})
    model = model.updated(parameters={"onset.x[T.b]": 1})
    kept = visits([(0, 1, "a"), (1, 2, "a")], [(0, 1, "b"), (2, 1, "b")], columns=WITH_X).assign(n=1)
    ghost = pd.DataFrame({"id": 9, "age": [0, 1, None], "state": [3, 1, 8], "x": "0", "n": 0})
    assert loglik(model, pd.concat([ghost, kept])) == loglik(model, kept)


def test_a_stray_word_does_not_turn_numbers_into_a_factor():
    table = visits([(0, 1, "1.5"), (1, 1, "2")], [(0, 1, "unknown"), (1, 1, "3")], columns=WITH_X)
    with pytest.raises(mcp.InputError, match="subject 2, row 2: 'x' is 'unknown'"):
        loglik(ONSET_X, table)


def test_numbers_and_text_make_a_factor_only_when_asked():
    table = visits(*([(0, 1, level), (1, 2, level)] for level in ["1", "3a", "3b"]), columns=WITH_X)
    with pytest.raises(mcp.InputError, match=r"write C\(x\)"):
        loglik(ONSET_X, table)
    assert mcp.check(ILLNESS.updated(transitions={"onset": {"covariates": "C(x, contr.sum)"}}), table).problems.empty


def test_a_formula_that_is_not_finite_names_the_row():
    model = ILLNESS.updated(transitions={"onset": {"covariates": "log(x)"}})
    with pytest.raises(mcp.InputError, match=r"subject 1, row 0: 'log\(x\)' is not a finite"):
        mcp.fit(model, visits([(0, 1, 0), (1, 2, 1)], columns=WITH_X))


@pytest.mark.parametrize("table", [visits(), visits([(0, 1)], [(0, 2)])])
def test_nothing_to_fit(table):
    with pytest.raises(mcp.InputError, match=r"no rows are left|nothing to fit"):
        mcp.fit(ILLNESS, table)


@pytest.mark.parametrize("screen", [1, 2])
def test_a_screen_on_the_day_of_diagnosis_comes_first(screen):
    model = FOUR.updated(observation={"untreated": True})
    just_before = loglik(model, visits([(50, 1), (60 - 1e-9, screen), (60, 3)]), 1)
    assert loglik(model, visits([(50, 1), (60, 3), (60, screen)]), 1) == pytest.approx(just_before, abs=1e-7)


def test_diagnosis_and_death_on_one_day():
    just_before = loglik(SIX, visits([(50, 99), (60 - 1e-9, 3), (60, 5)]).assign(prs=0), 1)
    assert loglik(SIX, visits([(60, 5), (60, 3), (50, 99)]).assign(prs=0), 1) == pytest.approx(just_before, abs=1e-7)


def test_one_row_counts_with_an_entry_and_not_without():
    assert loglik(FOUR, visits([(60, 2)])) < -2
    with pytest.warns(mcp.DataWarning, match="left out 2 subjects"):
        assert loglik(ILLNESS, visits(GOOD, [(60, 2)], [(60, 3)])) == pytest.approx(-1.5)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ((1, np.nan, 1), r"dropped 1 row \(3\) with no 'age'"),
        ((1, 1.5, None), r"dropped 1 row \(3\) with no 'state'"),
        ((None, 1.5, 1), r"dropped 1 row \(3\) with no 'id'"),
        ((1, 1, 2), r"dropped 1 row \(3\) with the same subject, time and state"),
        ((1, 9, 3), r"1 row \(3\) came after a final event"),
    ],
)
def test_a_useless_row_is_counted_and_changes_nothing(extra, message):
    table = visits([(0, 1), (1, 2), (2, 3)])
    with pytest.warns(mcp.DataWarning, match=message):
        value = loglik(ILLNESS, pd.DataFrame([*table.to_numpy().tolist(), extra], columns=table.columns))
    assert value == pytest.approx(loglik(ILLNESS, table))


class TestMissingCovariates:
    def same(self, with_gaps, complete, message, model=ONSET_X):
        with pytest.warns(mcp.DataWarning, match=message):
            value = loglik(model, visits(*with_gaps, columns=WITH_X))
        assert value == pytest.approx(loglik(model, visits(*complete, columns=WITH_X)))

    def test_none_is_needed_on_a_last_row_or_outside_its_states(self):
        gaps = visits([(0, 1, 1), (1, 2, None), (2, 2, None)], [(0, 2, None), (3, 3, None)], columns=WITH_X)
        assert loglik(ONSET_X, gaps) == loglik(ONSET_X, gaps.fillna(7))

    def test_the_last_value_holds(self):
        history = [(0, 1, 1), (1, 1, None), (2, 1, 3), (3, 2, 3)]
        self.same([history], [[history[0], *history[2:]]], r"filled the missing 'x' on 1 row \(1\)")

    def test_a_baseline_value_may_be_on_any_row(self):
        self.same([[(0, 1, None), (1, 2, 4)]], [[(0, 1, 4), (1, 2, 4)]], "one recorded value")

    def test_rows_before_the_first_value_go(self):
        history = [(0, 1, None), (1, 1, 2), (2, 1, 3), (3, 2, 3)]
        self.same([history], [history[1:]], r"dropped 1 row \(0\) from the start")

    def test_with_an_entry_the_whole_subject_goes(self):
        histories = [[(0, 1, None), (1, 1, 2), (2, 1, 3), (3, 2, 3)], [(0, 1, 1), (1, 2, 1)]]
        model = ONSET_X.updated(entry={"state": "well"})
        self.same(histories, histories[1:], r"dropped 1 subject \(1\), with 4 rows", model)

    LATE = ILLNESS.updated(
        transitions={"death": {"from": "well"}, "late": {"from": "ill", "to": "dead", "covariates": "x"}},
        parameters={"late": {"rate": 0.3, "x": 0.5}},
    )

    def test_who_is_dropped_does_not_depend_on_what_happens_to_them(self):
        complete = [[(0, 1, 1), (1, 2, 1)]]
        histories = [*complete, [(0, 1, None), (1, 2, None)], [(0, 1, None), (1, 1, None)]]
        self.same(histories, complete, r"dropped 2 subjects \(2, 3\)", self.LATE)

    def test_missingness_that_follows_the_outcome_is_called_out(self):
        histories = [[(0, 1, 1), (1, 2, 1)]] * 30 + [[(0, 1, None), (1, 1, None)]] * 30
        assert mcp.check(self.LATE, visits(*histories, columns=WITH_X)).problems.empty
        found = mcp.check(self.LATE, visits(*histories, [(0, 1, None), (1, 2, None)], columns=WITH_X)).problems
        assert "biases the fit" in found["message"][0]

    def test_a_value_that_is_needed_only_after_diagnosis_ends_the_history_there(self):
        model = self.LATE.updated(observation={"exact": ["ill", "dead"]})
        history, other = [(0, 1, None), (1, 2, None), (2, 3, None)], [(0, 1, None), (1, 2, 1), (3, 3, 1)]
        self.same([history, other], [history[:2], other], r"ended the history of 1 subject \(1\)", model)

    @pytest.mark.parametrize("result", [1, 2])
    def test_a_screen_that_cannot_be_read_still_shows_that_the_person_was_alive(self, result):
        model = FOUR.updated(misclassification={"missed": {"covariates": "age + x"}}, parameters={"missed.x": 1})
        other = [(50, 1, 1), (52, 1, 2)]
        history = [(50, 99, None), (55, result, None), (60, 3, None)]
        self.same([history, other], [[history[0], (55, 99, None)], other], "ended the history", model)

    def test_a_row_with_no_state_still_changes_the_covariate(self):
        self.same([[(0, 1, 0), (1, None, 2), (3, 1, 2)]], [[(0, 1, 0), (1, 1, 2), (3, 1, 2)]], "used 1 row")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FOUR.updated(entry={"given": None}), r"set entry\.given"),
        (FOUR.updated(entry=None), "took the first row of 1 subject"),
        (FOUR.updated(transitions={"symptoms": {"covariates": "age"}}), "uses the time column"),
    ],
)
def test_likely_mistakes_in_the_model_are_pointed_out(model, message):
    assert mcp.check(model, visits(GOOD)).problems["message"].str.contains(message).tolist() == [True]
