"""A folder of Parquet files is read as the one table would be, by one process or shard by shard. Data are synthetic."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import msmcanprog as mcp
from msmcanprog.base.residents import Residents
from msmcanprog.panel.data import load_data
from msmcanprog.panel.problems import Problems
from msmcanprog.shards import encodings, sharded
from msmcanprog.shards.folder import load_folder
from msmcanprog.shards.messages import Messages, merged_warnings
from msmcanprog.shards.shard import FileShard
from msmcanprog.tables.folders import Folder

pytest.importorskip("pyarrow")


class InThisProcess(Residents):
    """Asks copies of the shards, as a worker would, with no cluster."""

    def __init__(self, originals):
        self.originals, self._copies = originals, pickle.loads(pickle.dumps(originals))

    def ask(self, work, *arguments):
        return [work(copy, *arguments) for copy in self._copies]


def model_with(formula=None, **tables):
    onset = {"from": "well", "to": "ill"} | ({"covariates": formula} if formula else {})
    return mcp.Model(states={"well": 1, "ill": 2}, transitions={"onset": onset}, **tables)


def visits_of(people=30):
    random, person = np.random.default_rng(0), np.repeat(np.arange(people), 3)
    age = 50 + np.cumsum(random.uniform(1, 3, (people, 3)), axis=1)
    ill = age > age[:, :1] + random.exponential(6, (people, 1))
    x = np.sort(random.normal(size=people))[person]
    return pd.DataFrame({"id": person, "age": age.ravel(), "state": 1 + ill.ravel(), "x": x})


def written(visits, folder, change=lambda number, part: part):
    """Three files, of ten people each."""
    for number, part in visits.groupby(visits["id"] // 10):
        change(number, part).to_parquet(folder / f"part-{number}.parquet", index=False)
    (folder / "_SUCCESS").touch()
    return folder


def in_shards(model, path):
    folder = Folder.at(path)
    shards = InThisProcess([FileShard(model, run, None, number) for number, run in enumerate(folder.in_runs(1))])
    with sharded._naming_files(folder.located):
        return sharded._gathered(shards, load_folder(model, folder, shards))


def both_ways(model, folder):
    """The sharded panel, once it is seen to equal that of the whole folder. Its sample is everyone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcp.DataWarning)
        panel, whole = in_shards(model, folder), load_data(model, folder)
    assert panel.design.names == whole.design.names and panel.layout == whole.layout
    assert panel.sizes == pytest.approx(whole.sizes) and panel.span == pytest.approx(whole.span, rel=1e-14)
    assert sorted(panel.warnings) == sorted(whole.warnings)
    np.testing.assert_allclose(panel.independent_copies, whole.independent_copies)
    np.testing.assert_array_equal(panel.rows.code, whole.rows.code)
    in_use = whole.path.during[:, 0]
    ours, theirs = (each.gap_columns(each.covariates)[:, in_use] for each in (panel, whole))
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    if model.spec.columns.weight_kind != "sampling":
        assert panel.description == whole.description
    return panel


@pytest.mark.parametrize("weights", [{}, {"weight_kind": "frequency"}, {"weight_kind": "sampling"}])
def test_knots_centres_and_levels_are_learnt_over_all_shards(tmp_path, weights):
    visits = visits_of().assign(w=lambda table: 1 + table["id"] // 7, group=lambda t: np.where(t["id"] < 25, "b", "a"))
    model = model_with("bs(x, df=4) + scale(w) + group", columns={"weight": "w", **weights} if weights else {})
    assert "onset.group[T.b]" in both_ways(model, written(visits, tmp_path)).design.names


def test_too_many_distinct_values_are_sampled_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(encodings, "_MOST_ROWS", 15)
    visits = visits_of()
    with pytest.warns(mcp.DataWarning, match="learnt from .* rows, sampled"):
        panel = in_shards(model_with("bs(x, df=4)"), written(visits, tmp_path))
    knots = next(iter(panel.design.encodings["bs(x, df=4)"].transforms.values()))["knots"]
    assert (knots[0], knots[-1]) == (visits["x"].min(), visits["x"].max())


def test_a_declared_order_of_levels_is_kept(tmp_path):
    visits = visits_of()
    visits["dose"] = pd.Categorical.from_codes(2 - visits["id"] // 10, ["low", "medium", "high"])
    names = both_ways(model_with("dose"), written(visits, tmp_path)).design.names
    assert names[1:] == ["onset.dose[T.medium]", "onset.dose[T.high]"]


def test_partitions_give_a_column_whose_levels_may_be_numbers_in_some(tmp_path):
    visits = visits_of().assign(area=lambda table: np.array(["1", "2A", "3"])[table["id"] // 10])
    visits.to_parquet(tmp_path, partition_cols=["area"], index=False)
    panel = both_ways(model_with("C(area)"), tmp_path)
    assert panel.design.names == load_data(model_with("C(area)"), visits).design.names
    with pytest.raises(mcp.InputError, match=r"numbers in some files, and text in area=2A/.*C\(area\)"):
        in_shards(model_with("area"), tmp_path)


def test_a_covariate_that_changes_in_one_shard_is_filled_as_such_in_all(tmp_path):
    visits = visits_of()
    visits.loc[1, "x"] += 1
    visits.loc[[30, 60, 63], "x"] = np.nan
    panel = both_ways(model_with("x"), written(visits, tmp_path))
    assert any("from the start of a history" in warning for warning in panel.warnings)


def test_readings_that_disagree_in_one_shard_are_second_readings_in_all(tmp_path):
    visits = visits_of().assign(known=lambda table: (table.index % 3 == 0).astype(int))
    visits = pd.concat([visits, visits.loc[[1]].assign(state=3 - visits.loc[1, "state"]), visits.loc[[31, 61]]])
    errors = {"missed": {"true": "ill", "observed": "well"}, "false": {"true": "well", "observed": "ill"}}
    model = model_with(misclassification=errors, columns={"known": "known"})
    assert both_ways(model, written(visits, tmp_path)).sizes["n_rows"] == 93


def test_a_limit_or_a_timed_move_may_be_in_only_one_shard(tmp_path):
    visits = visits_of().assign(psa=lambda table: np.where(table.index == 4, "<0.1", "1.5"), timed=0)
    visits.loc[visits.query("state == 2").index[0], "timed"] = 1
    model = model_with(markers={"psa": {"family": "lognormal", "states": ["well", "ill"]}}, columns={"timed": "timed"})
    layout = both_ways(model, written(visits, tmp_path)).layout
    assert layout.timed and layout.markers[0].limit_column is not None


def test_dropped_rows_are_counted_over_all_files_even_if_one_is_left_empty(tmp_path):
    visits = visits_of()
    visits.loc[[2, *range(60, 90)], "age"] = np.nan
    (warning,) = both_ways(model_with(), written(visits, tmp_path)).warnings
    assert "dropped 31 rows (3 of part-0.parquet, 1 of part-2.parquet, " in warning and "and 26 more" in warning


@pytest.mark.parametrize("load", [in_shards, load_data])
def test_errors_name_the_file_and_its_row(tmp_path, load):
    visits = visits_of()
    visits.loc[34, "state"] = 7
    with pytest.raises(mcp.InputError, match=r"subject 11, row 5 of part-1.parquet: 'state' is '7'"):
        load(model_with(), written(visits, tmp_path))
    written(visits_of(), tmp_path, lambda number, part: part.astype({"x": str}) if number == 1 else part)
    with pytest.raises(mcp.InputError, match=r"'x': it holds numbers in part-0.parquet and text in part-1.parquet"):
        load(model_with("x"), tmp_path)
    assert load(model_with(), tmp_path).sizes["n_subjects"] == 30
    (tmp_path / "part-2.parquet").write_bytes(b"PAR1")
    with pytest.raises(mcp.InputError, match=r"part-2.parquet: cannot be read"):
        load(model_with(), tmp_path)


def test_a_subject_in_two_files_is_refused_in_shards_and_joined_otherwise(tmp_path):
    visits = visits_of()
    visits[:31].to_parquet(tmp_path / "a.parquet")
    visits[31:].astype({"id": float}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(mcp.InputError, match=r"1 subject lie in several files, as those of 10 do in a.parquet, b.parq"):
        in_shards(model_with(), tmp_path)
    assert load_data(model_with(), tmp_path).digest == load_data(model_with(), visits).digest


def test_other_files_are_not_passed_over_in_silence(tmp_path):
    (written(visits_of(), tmp_path) / "late.csv").write_text("id,age,state")
    with pytest.warns(mcp.DataWarning, match=r"leaves out 1 file \(late.csv\)"):
        load_data(model_with(), tmp_path)


def test_the_sample_of_a_report_has_whole_histories(tmp_path, monkeypatch):
    monkeypatch.setattr(sharded, "_REPORT_ROWS", 45)
    sample = sharded.sample_for_report(model_with(), Folder.at(written(visits_of(), tmp_path))).cells
    assert 15 < len(sample) < 75 and set(sample["id"].value_counts()) == {3}


@cache
def ninety_rows():
    return load_data(model_with(), visits_of()).rows


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=90))
def test_warnings_add_up_however_the_rows_are_divided(shard_of):
    rows, shard_of = ninety_rows(), np.sort(shard_of)

    def warning(which):
        problems = Problems("the table")
        problems.warn(f"dropped {rows.count(np.isin(np.arange(90), which))} for 2 reasons.")
        return Messages.of(problems)

    parts = [warning(np.flatnonzero(shard_of == shard)) for shard in np.unique(shard_of)]
    assert merged_warnings(parts) == warning(np.arange(len(shard_of))).warnings
