"""Files as people save them give the same visits as a clean one."""

import gzip
import lzma
import sys
from datetime import date, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from helpers import ILLNESS, trial
from hypothesis import given, strategies as st

import msmcanprog as mcp
from msmcanprog.base.files import write_text
from msmcanprog.panel.panel import load_panel
from msmcanprog.simulation.targets.table import read_targets
from msmcanprog.tables import delimited, read

SIX, VISITS = trial("trial_six", 300)
MODEL = SIX.updated(transitions={"symptoms": {"covariates": "arm"}})
VISITS = VISITS.assign(id=VISITS["id"].map("{:04}".format).astype(object), arm=VISITS["arm"].astype(object))


def assert_same(model, given, clean):
    ours, theirs = load_panel(model, given), load_panel(model, clean)
    assert ours.subjects == theirs.subjects
    assert ours.design.names == theirs.design.names
    np.testing.assert_array_equal(ours.rows.code, theirs.rows.code)
    np.testing.assert_allclose(ours.rows.time, theirs.rows.time, rtol=1e-12)
    np.testing.assert_allclose(ours.covariates, theirs.covariates, rtol=1e-12)


def workbook(table, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["synthetic"]}).to_excel(book, sheet_name="about", index=False)
        table.to_excel(book, sheet_name="visits", index=False, startrow=3, startcol=1)
        book.sheets["visits"]["A1"] = "A trial"


def labelled(table, path):
    labels = {"arm": {0: "control", 1: "screen"}, "state": dict(zip([1, 2, 3, 4, 5, 99], "abcdef", strict=True))}
    table.assign(arm=(table["arm"] == "screen") * 1).to_stata(path, write_index=False, value_labels=labels, version=118)


WRITERS = {
    "excel": workbook,
    "parquet": lambda table, path: table.set_index("id").to_parquet(path),
    "stata": lambda table, path: table.astype({"prs": "float32"}).to_stata(path, write_index=False),
    "stata with labels": labelled,
    "spss": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "sas": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "rds": lambda table, path: rdata.write_rds(path, table),
    "rda": lambda table, path: rdata.write_rda(path, {"visits": table}, compression="xz"),
    "gzip": lambda table, path: path.write_bytes(gzip.compress(table.to_csv(index=False).encode())),
    "xz": lambda table, path: path.write_bytes(lzma.compress(table.to_csv(index=False, sep=";", decimal=",").encode())),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_visits_or_says_that_it_is_damaged(kind, tmp_path):
    path = tmp_path / "visits.xlsx"
    WRITERS[kind](VISITS, path)
    assert_same(MODEL, path, VISITS)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(mcp.InputError, match=r"visits\.xlsx"):
        load_panel(MODEL, path)


def test_a_workbooks_rows_and_rival_sheets_are_named(tmp_path):
    workbook(VISITS.assign(state=[1, 77, *VISITS["state"][2:]]), tmp_path / "a.xlsx")
    with pytest.raises(mcp.InputError, match=r"row 6.*77"):
        load_panel(MODEL, tmp_path / "a.xlsx")
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for name in ("men", "women"):
            VISITS.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(mcp.InputError, match="sheets men, women"):
        load_panel(MODEL, tmp_path / "b.xlsx")


def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch):
    workbook(VISITS, tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(mcp.InputError, match=r'pip install "msmcanprog\[files\]"'):
        load_panel(MODEL, tmp_path / "a.xlsx")


@pytest.mark.parametrize(("page", "age"), [("cp1251", "возраст"), ("cp1250", "věk"), ("cp932", "年齢")])
def test_the_code_page_is_the_one_that_shows_the_models_names(page, age, tmp_path):
    table = pd.DataFrame({"id": 1, age: [0, 1], "state": [1, 2]})
    table.to_csv(tmp_path / "v.csv", index=False, encoding=page)
    assert_same(ILLNESS.updated(columns={"time": age}), tmp_path / "v.csv", table)


@given(
    st.lists(st.lists(st.sampled_from(["", " ", "1", " a ", '"b"', '"c,d"', '"e\nf"', 'g"']), max_size=4), max_size=4)
)
def test_the_quick_reader_agrees_with_the_careful_one(rows):
    text = "\n".join(["x,y,z", *map(",".join, rows)])
    if (quick := delimited._split_quickly(text, ",", 2)) is not None:
        assert quick.to_dict("split") == delimited._split_carefully(text, ",", 2, "").to_dict("split")


def dated(form, first=date(2001, 3, 4), born=date(1950, 7, 25)):
    days = [first, first + timedelta(31)]
    table = pd.DataFrame({"id": 1, "state": [1, 2], "Visit_Date": [day.strftime(form) for day in days]})
    clean = pd.DataFrame({"id": 1, "state": [1, 2], "age": [(day - born).days / 365.25 for day in days]})
    return table.assign(dob=[born.strftime(form), ""]), clean


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%d 00:00:00", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y"]
)
def test_dates_stand_in_for_ages(form):
    assert_same(ILLNESS, *dated(form))


def test_dates_that_a_file_has_typed_stand_in_too(tmp_path):
    table, clean = dated("%Y-%m-%d")
    table = table.assign(seen=pd.to_datetime(table.pop("Visit_Date")), dob=pd.to_datetime(table["dob"]))
    for kind in ("excel", "parquet", "stata", "spss"):
        WRITERS[kind](table.assign(prs=0.0), tmp_path / "v.xlsx")
        assert_same(ILLNESS.updated(columns={"date": "seen"}), tmp_path / "v.xlsx", clean)


def test_day_and_month_are_never_guessed():
    table, clean = dated("%d/%m/%Y", born=date(1950, 7, 2))
    with pytest.raises(mcp.InputError, match="could have the day or the month first"):
        load_panel(ILLNESS, table)
    assert_same(ILLNESS.updated(columns={"day_first": True}), table, clean)
    for wrong, message in [
        (table.assign(dob=["25/07/1950", "07/25/1950"]), "Use one order"),
        (table.assign(dob=["25/07/50", ""], Visit_Date="2001-01-01"), "row 0.*four-digit year"),
        (table.assign(dob=["25/07/1950", "26/07/1950"]), "row 1.*differs"),
        (table.assign(dob="25/07/2010"), "is after"),
    ]:
        with pytest.raises(mcp.InputError, match=message):
            load_panel(ILLNESS, wrong)


def one_row_each():
    rows = []
    for person, own in VISITS.groupby("id"):
        row = {"id": person, "entry": own["age"].min(), "end": own["age"].max(), **own[["arm", "prs"]].iloc[0]}
        screens = own[own["state"].isin([1, 2]) & ~(own["state"] == 2).shift(fill_value=False)]
        for number, (age, state) in enumerate(screens[["age", "state"]].itertuples(index=False)):
            row |= {f"age{number}": age, f"result{number}": "neg" if state == 1 else "pos"}
        row["symptoms"] = own["age"][own["state"] == 3].min()
        if own["state"].iloc[-1] in (4, 5):
            row |= {"death": row.pop("end"), "cause": own["state"].iloc[-1]}
        rows.append(row)
    return pd.DataFrame(rows)


WIDE = {
    "entry": "entry",
    "end": "end",
    "screens": {f"age{number}": f"result{number}" for number in range(4)},
    "events": {"death": "cause", "symptoms": "clinical"},
    "codes": {"neg": "healthy", "pos": 2},
}


def test_one_row_per_person_gives_the_visits_back(tmp_path):
    one_row_each().to_csv(tmp_path / "people.csv", index=False, sep=";", decimal=",")
    assert_same(MODEL, mcp.to_visits(MODEL, tmp_path / "people.csv", **WIDE), VISITS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"result0": "unclear"}, "'result0' is 'unclear'"),
        ({"cause": None}, "give both 'death' and 'cause'"),
        ({"end": None}, "'end' is missing"),
        ({"end": 55}, "is after 'end'"),
        ({"id": 1}, "its own 'id'"),
    ],
)
def test_a_bad_row_of_people_is_named(change, message):
    with pytest.raises(mcp.InputError, match=f"row [0-9]+: .*{message}"):
        mcp.to_visits(MODEL, one_row_each().assign(**change), **WIDE)


def test_limits_are_refused_at_once(tmp_path, monkeypatch):
    with pytest.raises(mcp.InputError, match=r"states.*60"):
        mcp.Model(states={f"s{i}": i for i in range(61)}, transitions={"move": {"from": "s0", "to": "s1"}})
    monkeypatch.setattr(read, "MOST_BYTES", 1000)
    (tmp_path / "v.csv").write_bytes(gzip.compress(b"id,age,state\n" + b"1,1,1\n" * 1000))
    with pytest.raises(mcp.InputError, match="which is the limit"):
        load_panel(ILLNESS, tmp_path / "v.csv")


@pytest.mark.parametrize("trouble", [KeyboardInterrupt, OSError])
def test_an_interrupted_write_leaves_the_earlier_file_whole(trouble, tmp_path, monkeypatch):
    def fail(_):
        raise trouble

    write_text(tmp_path / "fit.json", "earlier")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(trouble):
        write_text(tmp_path / "fit.json", "later")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_history_ends_where_the_model_does():
    people = {"id": [1, 2], "entry": 50, "screen": 55, "result": [2, 1], "ill": [55, 60], "died": 70, "end": None}
    options = {"screens": {"screen": "result"}, "events": {"died": "dead", "ill": "clinical"}}
    with pytest.warns(mcp.DataWarning, match="for 2 subjects"):
        found = mcp.to_visits(mcp.preset("four_state"), pd.DataFrame(people), entry="entry", end="end", **options)
    assert found["state"].tolist() == ["99", "2", "99", "1", "3"]


def test_a_files_own_numbers_are_not_taken_for_the_models():
    def convert(result, **codes):
        people = pd.DataFrame([{"id": 1, "in": 50, "out": 70, "result": result, "cause": 1}])
        options = {"entry": "in", "end": "out", "screens": {"in": "result"}, "events": {"out": "cause"}}
        return mcp.to_visits(SIX, people, codes=codes, **options)["state"].tolist()

    assert convert(1, cause={1: "cancer_death"}) == ["1", "5"]
    with pytest.raises(mcp.InputError, match="'cause' is no exact event"):
        convert(1)
    with pytest.raises(mcp.InputError, match="'result' is '2', an unknown code"):
        mcp.to_visits(
            SIX,
            one_row_each().assign(result=2),
            entry="entry",
            end="end",
            screens={"entry": "result"},
            codes={0: 1, 1: 2},
        )


def test_labels_that_contradict_the_model_or_cover_only_some_values_are_named(tmp_path):
    path = tmp_path / "v.dta"
    VISITS.to_stata(path, value_labels={"state": dict(zip([2, 1, 3, 4, 5, 99], ["healthy", *"bcdef"], strict=True))})
    with pytest.raises(mcp.InputError, match="2 is labelled 'healthy'"):
        load_panel(MODEL, path)
    table = VISITS.assign(arm=VISITS["id"].astype(int) % 3, other=np.arange(len(VISITS)) % 2)
    table.to_stata(path, value_labels={"arm": dict(enumerate("abc")), "other": {0: "same", 1: "same"}})
    assert "symptoms.arm[T.c]" in load_panel(MODEL, path).design.names
    table.to_stata(path, value_labels={"arm": {2: "unknown"}})
    with pytest.warns(mcp.DataWarning, match="some have labels"):
        load_panel(MODEL, path)


def test_what_a_spreadsheet_hides_is_filled_in_or_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["outcome", "age_from", "age_to"], ["incidence", 50, 60], ["mortality", None, 60]):
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(tmp_path / "t.xlsx")
    assert read_targets(tmp_path / "t.xlsx").labels == ["incidence 50-60", "mortality 50-60"]
    book.active["C3"] = "=C2"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(mcp.InputError, match="no stored value"):
        read_targets(tmp_path / "t.xlsx")
    (tmp_path / "t.csv").write_text("outcome;count;total\nincidence;3;45.300\n")
    with pytest.raises(mcp.InputError, match="decimals or thousands"):
        read_targets(tmp_path / "t.csv")
    with pytest.raises(mcp.InputError, match="swapped day"):
        load_panel(ILLNESS, dated("%d/%m/%Y")[0].assign(Visit_Date=["15/01/2005", date(2007, 2, 11)]))
