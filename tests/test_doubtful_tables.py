"""Tables that could be read in two ways are read rightly, or say so. All the data are synthetic."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ILLNESS

import msmcanprog as mcp
from msmcanprog.bayes.sampler_output import read_draws
from msmcanprog.model.tabulated import LifeTable
from msmcanprog.tables import cells
from msmcanprog.tables.delimited import from_text
from msmcanprog.uncertainty.inputs import _estimated
from msmcanprog.uncertainty.runs import _as_series

VISITS = "id,age,state\n1,50,1\n1,52,1\n2,50,1\n2,53,2\n"
BANDS = ["70-74", "75-79", "80-84", "85+"]
RATES = np.array([0.02, 0.035, 0.06, 0.15])


def table_of(text):
    return from_text(text, "t.csv", ["id", "age", "state", "x"])


def numbers_in(text, name):
    table = table_of(text)
    return cells.required_numbers(table, table.column(name, "")).tolist()


@pytest.mark.parametrize("row", ["UK 003,55,1", "\nNote,55,1", "\n* late entry,55,1", "\nnew person,55,"])
def test_a_last_row_with_figures_is_data(row):
    assert numbers_in(VISITS + row, "age") == [50, 52, 50, 53, 55]


def test_a_life_table_keeps_its_open_band(tmp_path):
    (tmp_path / "life.csv").write_text("age,mx\n82,0.06\n83,0.07\n84,0.08\n85 and over,0.15\n")
    assert LifeTable(tmp_path / "life.csv").rates[0] == pytest.approx([0.06, 0.07, 0.08, 0.15])


@pytest.mark.parametrize(
    ("notes", "count"),
    [("Source: x,,\n\nAB12,,", 2), ("Note: late,55,1", 1), ("source,,", 1)],
)
def test_notes_that_could_be_data_are_counted(notes, count):
    with pytest.warns(mcp.DataWarning, match=f"took {count} row"):
        assert len(table_of(VISITS + notes).cells) == 4


def test_a_separator_at_the_end_of_each_row_shifts_no_column():
    assert numbers_in('"id","age","state"\n"A",50,1,\n"B",52,1,', "age") == [50, 52]
    with pytest.warns(mcp.DataWarning, match="the last, which is empty"):
        assert numbers_in('"id","age","state"\n"7",50,1,\n"9",52,1,', "age") == [50, 52]


@pytest.mark.parametrize("rows", ['"a",7,50,1\n"b",7,52,1', '"1",7,50,\n"2",7,52,'])
def test_doubtful_row_names_are_announced(rows):
    with pytest.warns(mcp.DataWarning, match="R's row names"):
        assert numbers_in('"id","age","state"\n' + rows, "age") == [50, 52]


def test_person_years_may_have_three_decimals():
    assert numbers_in("age\tperson_years\n50.5\t197.125\n52\t312.250", "person_years") == [197.125, 312.25]


@pytest.mark.parametrize(
    ("text", "name"),
    [("id;person_years\n1;1,250", "person_years"), ("icd;x\n174.9;1,250", "x"), ('id,x\n1,"1,250"', "x")],
)
def test_a_guess_at_thousands_is_announced(text, name):
    with pytest.warns(mcp.DataWarning, match="taken for thousands"):
        assert numbers_in(text, name) == [1250]


def test_decimal_commas_with_one_that_could_mark_thousands():
    assert numbers_in("id;x\n1;-0,5\n2;1,250\n3;7", "x") == [-0.5, 1.25, 7]


def test_the_whos_long_download_as_a_file(tmp_path):
    rows = {
        "IndicatorCode": "LIFE_29",
        "Indicator": "nMx - age-specific death rate between ages x and x+n",
        "ValueType": "numeric",
        "Location": "Atlantis",
        "Period type": "Year",
        "Period": 2019,
        "Dim1 type": "Sex",
        "Dim1": "Female",
        "Dim2 type": "Age Group",
        "Dim2": [f"{band} years" for band in BANDS],
        "Dim3 type": "",
        "Dim3": "",
        "FactValueNumeric": RATES,
        "Value": RATES.round(1),
    }
    pd.DataFrame(rows).to_csv(tmp_path / "who.csv", index=False)
    assert LifeTable(tmp_path / "who.csv").rates[0, ::5] == pytest.approx(RATES)
    with pytest.raises(mcp.InputError, match=r"no column 'Dim1'.*Location, year, sex, Value\.$"):
        LifeTable(tmp_path / "who.csv", where={"Dim1": "Female"})


@pytest.mark.parametrize("heading", ["Death rate per 1,000", "Probability of dying (%)"])
def test_a_scaled_column_is_refused(heading):
    with pytest.raises(mcp.InputError, match="not per person"):
        LifeTable({"age": [40, 41], heading: [0.2, 0.3]})


def test_an_open_band_is_not_one_year():
    table = LifeTable({"age": BANDS, "qx": -np.expm1(-5 * RATES), "mx": RATES})
    assert table.rates[0, ::5] == pytest.approx(RATES)


def test_yearly_chances_in_bands_are_doubted():
    with pytest.warns(mcp.DataWarning, match="less than in any country"):
        LifeTable({"age": BANDS[:3], "qx": RATES[:3]})


class TestDraws:
    DRAWS = pd.DataFrame({"a.rate": [0.1, 0.2, 0.3], "b.rate": [0.4, 0.5, 0.6]})

    def read(self, folder, text):
        (folder / "draws.csv").write_text(text)
        return read_draws(folder / "draws.csv", list(self.DRAWS))

    def test_a_summary_is_no_draw(self, tmp_path):
        with pytest.raises(mcp.InputError, match="row 5: it is labelled as a summary"):
            self.read(tmp_path, self.DRAWS.to_csv() + "mean,0.2,0.5\n")
        with pytest.raises(mcp.InputError, match="row mean"):
            mcp.predict(ILLNESS, draws=self.DRAWS.describe())

    def test_no_row_is_lost_behind_a_hash(self, tmp_path):
        table, caveats = self.read(tmp_path, self.DRAWS.to_csv(index=False) + "#N/A,0.7\n#0.4,0.7\n# The end\n")
        assert len(table.cells) == 4
        assert "left out 1 row of numbers" in caveats[0]

    @pytest.mark.parametrize("convert", [pl.DataFrame, pa.table])
    def test_polars_and_arrow_serve_for_uncertainty(self, convert):
        table = convert(self.DRAWS.to_dict("list"))
        assert _estimated(table)[0].centre == pytest.approx([0.2, 0.5])
        assert _as_series(table)[2, "b.rate"] == 0.6
