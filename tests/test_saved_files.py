"""R's classes, notes, thousands marks, rounded ids and other libraries' tables. All the data are synthetic."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ILLNESS
from hypothesis import given, strategies as st

import msmcanprog as mcp
from msmcanprog.panel.panel import load_panel
from msmcanprog.tables import cells
from msmcanprog.tables.delimited import from_text
from msmcanprog.tables.identifiers import identifiers
from msmcanprog.tables.read import read_table

SAVED = Path(__file__).parent / "saved_files"
CLEAN = "id,age,state\n1,0,1\n1,1.5,2\n2,0,1\n2,2.25,3\n"
VISITS = pd.DataFrame({"id": [1, 1, 2, 2], "age": [0, 1.5, 0, 2.25], "state": [1, 2, 1, 3]})


def assert_clean(source):
    rows = load_panel(ILLNESS, source).rows
    assert (rows.person.tolist(), rows.time.tolist()) == ([0, 0, 1, 1], [0, 1.5, 0, 2.25])
    assert rows.code.tolist() == [0, 1, 0, 2]


def texts(column):
    indices, distinct = cells.labels(column)
    return [distinct[index] if index >= 0 else None for index in indices]


def written(folder, text):
    (folder / "visits.txt").write_text(text, encoding="utf-8")
    return folder / "visits.txt"


class TestR:
    @pytest.fixture(scope="class")
    @classmethod
    def table(cls):
        return read_table(SAVED / "classes.rds", ["id"])

    @pytest.mark.parametrize(
        ("name", "expected"),
        [
            ("long_id", ["9007199254740993", "-5", None]),
            ("psa", ["2", None, None]),
            ("arm", ["screen", "control", None]),
            ("sex", ["female", "male", "female"]),
            ("grade", ["low", "high", None]),
            ("smoker", ["no", "(missing)", "yes"]),
            ("wait", ["1.5", "2", None]),
            ("scaled", ["-1", "0", "1"]),
            ("town", ["Malmö", "Łódź", None]),
            ("zoned", ["2010-03-01 00:30:00", "2012-07-01 00:30:00", "2012-07-01 00:30:00"]),
            *[(name, ["2010-03-01 00:00:00", "2012-07-01 00:00:00", None]) for name in ("day", "local", "western")],
            ("listed", ["2010-03-01 00:00:00", "2012-07-01 00:00:00", None]),
        ],
    )
    def test_a_class_means_what_it_means_in_r(self, table, name, expected):
        assert texts(table.column(name, "")) == expected

    def test_factors_keep_their_order_and_labelled_values_their_numbers(self, table):
        assert list(table.column("grade", "").cat.categories) == ["low", "high"]
        np.testing.assert_array_equal(cells.numbers(table, table.column("arm", ""))[0], [2, 1, np.nan])

    @pytest.mark.parametrize("name", ["survival", "nested", "lists", "bytes"])
    def test_a_column_without_plain_values_is_refused_only_if_it_is_used(self, table, name):
        with pytest.raises(mcp.InputError, match=rf"classes\.rds, column '{name}': it is an R"):
            table.column(name, "")

    @pytest.mark.parametrize(
        "name", ["workspace.RData", "version6.dta", "version7.dta", "spaces.txt", "commas.txt", "semicolons.txt"]
    )
    def test_what_r_writes_gives_the_visits(self, name):
        assert_clean(SAVED / name)

    def test_row_names_are_told_from_trailing_separators(self, tmp_path):
        rows = ['"1"\t1\t0\t1\t', '"2"\t1\t1.5\t2\t', '"3"\t2\t0\t1\t', '"4"\t2\t2.25\t3\t']
        with pytest.warns(mcp.DataWarning, match="row names"):
            assert_clean(written(tmp_path, "\n".join(['"id"\t"age"\t"state"\t"empty"', *rows])))
        people = from_text('"id","age"\n"1","50",\n"2","60",\n', "", ["id"])
        assert people.cells["age"].tolist() == ["50", "60"]
        with pytest.warns(mcp.DataWarning, match="taken for R's row names"):
            assert_clean(written(tmp_path, "id age state\n1 1 0 1\n2 1 1.5 2\n7 2 0 1\n8 2 2.25 3\n"))

    def test_unquoted_decimal_commas_are_not_taken_for_row_names(self):
        with pytest.raises(mcp.InputError, match="3 cells"):
            from_text("age,qx\n1,0,004\n2,0,003\n", "", ["age"])


def test_a_stata_year_is_a_number_and_an_unused_date_cannot_block_the_file(tmp_path):
    table = VISITS.assign(born=pd.Timestamp("1950"), seen=pd.Timestamp("2001-02-03"), odd=1e300)
    table.to_stata(tmp_path / "v.dta", convert_dates={"born": "ty", "seen": "td"}, write_index=False)
    content = (tmp_path / "v.dta").read_bytes()
    head, _, tail = content.rpartition(b"%10.0g")
    (tmp_path / "v.dta").write_bytes(head + b"%td\0\0\0" + tail)
    assert_clean(tmp_path / "v.dta")
    found = read_table(tmp_path / "v.dta", ["id"]).cells
    assert (found["born"].iloc[0], found["seen"].iloc[0]) == (1950, pd.Timestamp("2001-02-03"))


def test_an_accent_stored_apart_makes_no_new_level():
    assert cells.labels(pd.Series(["Malm\u00f6", "Malmo\u0308"]))[0].tolist() == [0, 0]


def test_a_zip_holds_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "v.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("trial/visits.csv", "__MACOSX/trial/._visits.csv", "README.txt"):
            archive.writestr(name, CLEAN)
    assert_clean(tmp_path / "v.zip")
    with zipfile.ZipFile(tmp_path / "v.zip", "a") as archive:
        archive.writestr("more.csv", CLEAN)
    with pytest.raises(mcp.InputError, match=r"2 files \(trial/visits.csv, more.csv\)"):
        assert_clean(tmp_path / "v.zip")


class TestNotes:
    @pytest.mark.parametrize(
        "notes",
        [
            '\n"Source: an invented registry"\n',
            "Source: a registry, 2020, table 3, revised\n",
            "Note: synthetic,,\n",
            "\nNotes\n1,Ages are in years\n2,States are as recorded\nProvisional\n",
            "* Ages are rounded\n",
        ],
    )
    def test_notes_that_say_so_are_passed_over(self, notes, tmp_path):
        assert_clean(written(tmp_path, CLEAN + notes))

    @pytest.mark.parametrize("notes", ["Extracted on 3 May, by the registry\n", "(4 rows)\n", "\nConfidential\n"])
    def test_others_are_counted(self, notes, tmp_path):
        with pytest.warns(mcp.DataWarning, match="took 1 row under the table for notes"):
            assert_clean(written(tmp_path, CLEAN + notes))

    @pytest.mark.parametrize("cut", ["3\n", "3,1\n", "AB12\n", "Source: a registry\n3,0,1\n"])
    def test_a_row_that_was_cut_short_is_no_note(self, cut, tmp_path):
        with pytest.raises(mcp.InputError, match=r"row 6: \d cells"):
            assert_clean(written(tmp_path, CLEAN + cut))

    @pytest.mark.parametrize(
        "text",
        ["arm\nscreen\nusual care\n", "arm,prs\nusual care,1\nusual care,\n", "arm,sex\nscreen,F\nusual care,M\n"],
    )
    def test_nor_is_a_row_of_labels(self, text):
        assert len(from_text(text, "", ["arm"]).cells) == 2

    def test_nor_is_a_new_cohort_with_an_empty_cell(self):
        text = "cohort,age,until,cancers\nTrial A,50,52,7\nTrial A,52,54,9\nTrial B,50,,12\n"
        assert len(from_text(text, "", ["cohort"]).cells) == 3

    def test_a_sheets_merged_note_and_unused_formulas_do_no_harm(self, tmp_path):
        book = openpyxl.Workbook()
        for row in [[*VISITS, "double"], *([*row, "=2*B2"] for row in VISITS.to_numpy().tolist()), ["Source: none"]]:
            book.active.append(row)
        book.active.merge_cells("A6:D6")
        book.save(tmp_path / "v.xlsx")
        assert_clean(tmp_path / "v.xlsx")


def numbers_in(text, name="x"):
    table = from_text(text, "t.csv", [name, "y"])
    return cells.required_numbers(table, table.column(name, "")).tolist()


class TestThousands:
    @pytest.mark.parametrize(
        ("text", "expected"),
        [
            ('x,y\n"19,711",1\n142,1', [19711, 142]),
            ('x,y\n"1,250",1\n4.5,1', [1250, 4.5]),
            ('x,y\n"1,00,000",1', [100_000]),
            ("x;y\n19 711,5;1\n1'200;1", [19711.5, 1200]),
            ("x;y\n19.711;1\n1.234.567;1", [19711, 1234567]),
            ("x;y\n19.711;1\n1.234,5;1", [19711, 1234.5]),
            ("x;y\n19,711;0,5", [19.711]),
            ("x;y\n19.711;0.5", [19.711]),
            ("x,y\n19.711,1", [19.711]),
        ],
    )
    def test_a_mark_is_read_as_the_table_shows(self, text, expected):
        assert numbers_in(text) == expected

    @pytest.mark.parametrize(
        "text",
        ["x;y\n19.711;0,5", "x;y\n19,711;1", "x;y\n19.711;1\n1,5;1", 'x,y\n"19,711","0,5"', "x;y\n19,711;1\n.5;1"],
    )
    def test_or_its_cell_is_named(self, text):
        with pytest.raises(mcp.InputError, match=r"t\.csv, row 2, column 'x': .*'19.711' could mark decimals or thou"):
            numbers_in(text)

    def test_a_weight_counts_people(self, tmp_path):
        model = ILLNESS.updated(columns={"weight": "women"})
        text = "id;age;state;women\n1;0;1;19{0}711\n1;2;2;19{0}711\n"
        with pytest.warns(mcp.DataWarning, match="taken for thousands"):
            assert load_panel(model, written(tmp_path, text.format(","))).rows.weight.tolist() == [19711, 19711]
        with pytest.raises(mcp.InputError, match=r"row 2, column 'women': the point in '19\.711'"):
            load_panel(model, written(tmp_path, text.format(".")))

    def test_with_nothing_to_tell_by(self):
        assert numbers_in("people\ty\n19,711\t1", "people") == [19711]
        with pytest.warns(mcp.DataWarning, match="taken for decimals"):
            assert numbers_in("x;y\n19.711;1") == [19.711]

    @pytest.mark.filterwarnings("ignore:.*taken for thousands")
    @given(
        st.lists(st.integers(-(10**10), 10**10) | st.integers(0, 10**6), min_size=1, max_size=4),
        st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]),
        st.integers(0, 3),
        st.sampled_from(";\t,"),
    )
    def test_no_style_is_misread_if_another_column_shows_it(self, wholes, marks, decimals, separator):
        values = [whole / 10**decimals for whole in wholes]
        style = str.maketrans(",.", marks)
        rows = [separator.join(f'"{cell.translate(style)}"' for cell in (f"{x:,.{decimals}f}", "0.5")) for x in values]
        try:
            found = numbers_in("\n".join([f"x{separator}y", *rows]))
        except mcp.InputError:
            assert marks[1] == ","  # Every style with a decimal point is read.
        else:
            assert found == values

    def test_one_row_per_person_takes_them_and_leaves_out_what_it_cannot_read(self, tmp_path):
        path = written(tmp_path, "id;in;out;pay;size\n1;50,5;60;1.250;1.250,5\n")
        with pytest.warns(mcp.DataWarning, match="Left out the column 'pay'"):
            visits = mcp.to_visits(mcp.preset("four_state"), path, entry="in", end="out")
        assert visits["size"].tolist() == [1250.5, 1250.5]


class TestIds:
    @pytest.mark.parametrize(
        "ids",
        [
            ["1.002E+11", "1.00201E+11"],
            ["1,002E+11", "17"],
            ["1E+12", "17"],
            ["1.00e+11", "1.01e+11"],
            ["1234567890123450", "1234567890123460"],
            [int(1.23456789012345e17), int(1.23456789012346e17)],
            [2.0**60, np.nan],
            np.array([123456789, 123456790], np.float32),
        ],
    )
    def test_rounded_ones_are_refused(self, ids):
        with pytest.raises(mcp.InputError, match=r"row 0: 'id' is .* rounded.*as text"):
            load_panel(ILLNESS, pd.DataFrame({"id": ids, "age": 0, "state": 1}))

    @pytest.mark.parametrize(
        "ids", [["1e+05", "100001"], ["1E11", "2E11"], ["100200300401", "100200300402"], [10**18, 10**18 + 1]]
    )
    def test_whole_ones_are_not(self, ids):
        table = read_table(pd.DataFrame({"id": ids}), [])
        assert identifiers(table, table.column("id", ""))[0].tolist() == [0, 1]

    def test_a_missing_one_does_not_round_the_rest_of_a_parquet_file(self, tmp_path):
        pl.DataFrame({"id": [10**18 + 1, None]}).write_parquet(tmp_path / "v.parquet")
        assert texts(read_table(tmp_path / "v.parquet", []).column("id", "")) == [str(10**18 + 1), None]


class TestOtherLibraries:
    @pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
    def test_their_tables_give_the_visits(self, make):
        assert_clean(make(VISITS.to_dict("list") | {"unused": [[1], [2, 3], None, []]}))

    def test_their_types_keep_their_meaning(self):
        frame = pl.DataFrame(
            {
                "id": [10**18 + 1, None],
                "arm": pl.Series(["b", "a"], dtype=pl.Enum(["b", "a"])),
                "site": pl.Series(["2", "1"], dtype=pl.Categorical),
                "known": [True, None],
                "day": pl.Series(["2010-03-01", None]).str.to_date(),
            }
        )
        for source in (frame, frame.to_arrow()):
            table = read_table(source, [])
            assert texts(table.column("id", "")) == [str(10**18 + 1), None]
            assert texts(table.column("day", "")) == ["2010-03-01", None]
            assert list(table.column("arm", "").cat.categories) == ["b", "a"]
            assert table.column("site", "").dtype == "category"
            np.testing.assert_array_equal(cells.numbers(table, table.column("known", ""))[0], [1, np.nan])

    def test_a_series_is_no_table(self):
        with pytest.raises(mcp.InputError, match="not Series"):
            read_table(pl.Series([1]), [])
