"""Life tables as their publishers lay them out give the hazards that they were made from.

The figures are synthetic: a Gompertz law for each sex and year, put through the usual life-table arithmetic.
"""

import csv
import io
from itertools import pairwise

import jax
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings, strategies as st

import msmcanprog as mcp
from msmcanprog.model.tabulated import LifeTable, RelativeSurvival
from msmcanprog.panel.panel import load_panel

ABRIDGED = [0, 1, *range(5, 90, 5)]


def made(ages, sex="female", year=2019):
    """A life table whose last row is open, with `rate` as the mean hazard of each row."""
    level = 2e-5 * {"female": 1, "male": 1.6, "both": 1.3}[sex] * 1.02 ** (2019 - year)
    ages = np.array(ages)
    cumulative = level / 0.095 * np.expm1(0.095 * ages) + 3e-4 * ages
    rate = np.append(np.diff(cumulative) / np.diff(ages), 1.5 * level * np.exp(0.095 * ages[-1]))
    qx = np.append(-np.expm1(-np.diff(cumulative)), 1)
    lx = 1e5 * np.exp(-cumulative)
    lived = lx * qx / rate
    ahead = np.cumsum(lived[::-1])[::-1]
    columns = {"age": ages, "mx": rate, "qx": qx, "lx": lx, "dx": lx * qx, "Lx": lived, "Tx": ahead, "ex": ahead / lx}
    return pd.DataFrame(columns)


def assert_hazards(family, table, group=(), rtol=1e-7):
    yearly = np.arange(table["age"].iloc[0], table["age"].iloc[-1] + 1)
    expected = table["mx"].to_numpy()[np.searchsorted(table["age"], yearly, side="right") - 1]
    np.testing.assert_array_equal(family.starts, yearly)
    np.testing.assert_allclose(family.rates[family.groups.index(group)], expected, rtol=rtol)


def as_csv(rows, path):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    path.write_text(text.getvalue(), encoding="utf-8", newline="")
    return path


def as_workbook(sheets, path, merged=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for span in merged:
            sheet.merge_cells(span)
    book.save(path)
    return path


def survival_model(**keys):
    death = {"from": "alive", "to": "dead", "hazard": "life_table", **keys}
    return mcp.Model(states={"alive": 1, "dead": 2}, transitions={"death": death}, observation={"exact": ["dead"]})


def band_labels(ages, first="0", unit=""):
    closed = [f"{start}-{end - 1}{unit}" for start, end in pairwise(ages[1:])]
    return [first, *closed, f"{ages[-1]}+{unit}"]


class TestHumanMortalityDatabase:
    @staticmethod
    def file(path, ages, labels):
        lines = ["Exland, Life tables (period 1x1), Females\tLast modified: 01 Jan 2024;  Methods Protocol: v6", ""]
        lines.append("  Year          Age         mx       qx    ax      lx      dx      Lx       Tx     ex")
        for year in (2018, 2019):
            for label, row in zip(labels, made(ages, year=year).itertuples(), strict=True):
                counts = f"{row.lx:7.0f} {row.dx:7.0f} {row.Lx:7.0f} {row.Tx:8.0f}"
                lines.append(f"  {year} {label:>11} {row.mx:16.12f} {row.qx:.12f}  0.50 {counts} {row.ex:6.2f}")
        path.write_text("\n".join(lines))
        return path

    def test_single_years_and_bands(self, tmp_path):
        for ages, labels in ((range(111), [*range(110), "110+"]), (ABRIDGED, band_labels(ABRIDGED))):
            path = self.file(tmp_path / "fltper.txt", ages, labels)
            assert_hazards(LifeTable(path, {"year": 2018}), made(ages, year=2018))

    def test_several_years_need_a_choice(self, tmp_path):
        model = survival_model(table=self.file(tmp_path / "fltper.txt", ABRIDGED, band_labels(ABRIDGED)))
        with pytest.raises(mcp.InputError, match=r"where = \{ Year"):
            load_panel(model, pd.DataFrame({"id": 1, "age": [50, 60], "state": 1}))

    def test_death_rates_by_sex_whose_oldest_ages_are_empty(self, tmp_path):
        tables = [made(range(108), sex) for sex in ("female", "male", "both")]
        lines = ["Exland, Death rates (period 1x1), \tLast modified: 2024", "", "  Year   Age   Female   Male   Total"]
        lines += [f"  2019  {age}  " + "  ".join(f"{each['mx'][age]:.12f}" for each in tables) for age in range(108)]
        lines += ["  2019  108  0.000000  .  0.000000", "  2019  109  .  .  .", "  2019  110+  .  .  ."]
        (tmp_path / "Mx_1x1.txt").write_text("\n".join(lines))
        with pytest.warns(mcp.DataWarning, match="left out 3 rows with no deaths, from age 108"):
            assert_hazards(LifeTable(tmp_path / "Mx_1x1.txt"), tables[1], ("male",))


class TestNCHS:
    TABLE = made(range(101))

    def rows(self, age_on_top, marks):
        words = ["Probability of dying between ages x and x + 1", "Number surviving to age x", "Number dying"]
        words += ["Person-years lived\nbetween ages x and x + 1", "Total, above age x", "Expectation of life at age x"]
        labels = [*(f"{age}\N{EN DASH}{age + 1}" for age in range(100)), "100 and over"]
        ages = ["Age (years)", None] if age_on_top else [None, "Age (years)"]
        rows = [["Table 3. Life table for females: Exland, 2019", *[None] * 6], [ages[0], *words]]
        rows.append([ages[1], "qx", "lx", "dx", "Lx", "Tx", "ex"])
        for label, row in zip(labels, self.TABLE.itertuples(), strict=True):
            counts = [f"{each:,.0f}" if marks else each for each in (row.lx, row.dx, row.Lx, row.Tx)]
            rows.append([label, row.qx, *counts, row.ex])
        return [*rows, ["SOURCE: An invented centre, Vital Statistics, Mortality.", *[None] * 6]]

    @pytest.mark.parametrize("age_on_top", [False, True])
    def test_as_a_workbook_and_as_text(self, age_on_top, tmp_path):
        merged = ["A1:G1", "A105:G105", *(["A2:A3"] if age_on_top else [])]
        assert_hazards(LifeTable(as_workbook({"3": self.rows(age_on_top, False)}, tmp_path / "t", merged)), self.TABLE)
        assert_hazards(LifeTable(as_csv(self.rows(age_on_top, True), tmp_path / "t.csv")), self.TABLE)

    def test_a_lost_row_is_not_taken_for_a_band(self, tmp_path):
        rows = self.rows(False, False)
        with pytest.raises(mcp.InputError, match="age 51 follows 49"):
            LifeTable(as_csv(rows[:53] + rows[54:], tmp_path / "t.csv"))


class TestONS:
    @staticmethod
    def rows(year, old=False):
        names = ["mx", "qx", "lx", "dx", "ex"]
        males, females = (made(range(102), sex, year)[:-1][names].to_numpy().tolist() for sex in ("male", "female"))
        titles = [["National Life Tables, Exland"], ["This worksheet contains two tables, presented horizontally."], []]
        if old:
            header = [["Age", None, None, "Males", *[None] * 5, "Females"], ["x", *names, None, *names], []]
        else:
            header = [["Males", *[None] * 6, "Females"], ["age", *names, None, "age", *names]]
        body = [[age, *males[age], None, *([] if old else [age]), *females[age]] for age in range(101)]
        return [*titles, *header, *body]

    @pytest.mark.parametrize("old", [False, True])
    def test_sexes_side_by_side_on_a_chosen_sheet(self, old, tmp_path):
        sheets = {"Contents": [["Contents"], ["2018-2020", "2017-2019"]], "Notation": [["qx", "is a chance"], ["mx"]]}
        sheets |= {"2018-2020": self.rows(2019, old), "2017-2019": self.rows(2018, old)}
        path = as_workbook(sheets, tmp_path / "nlt.xlsx")
        for sex in ("male", "female"):
            assert_hazards(LifeTable(path, sheet="2017-2019"), made(range(102), sex, 2018)[:-1], (sex,))
        with pytest.raises(mcp.InputError, match=r'sheets 2018-2020, 2017-2019 .* sheet = "2018-2020"'):
            LifeTable(path)
        with pytest.raises(mcp.InputError, match=r"no sheet '2017-19'\. Did you mean '2017-2019'"):
            LifeTable(path, sheet="2017-19")

    def test_each_person_gets_their_own_sex_and_a_saved_model_needs_no_file(self, tmp_path):
        path = as_workbook({"Contents": [["Contents"]], "2019": self.rows(2019)}, tmp_path / "nlt.xlsx")
        survival_model(table=path, sheet=2019).save(tmp_path / "model.json")
        path.unlink()
        visits = pd.DataFrame({"id": [1, 1, 2, 2], "age": [50, 70, 60, 90], "state": 1, "sex": ["M", "M", "F", "F"]})
        men, women = (made(range(102), sex)["lx"] for sex in ("male", "female"))
        found = mcp.log_likelihood(tmp_path / "model.json", visits)
        with jax.enable_x64():
            value = float(found({"death.intercept": 0.0}))
        assert value == pytest.approx(np.log(men[70] / men[50] * women[90] / women[60]))

    def test_columns_that_nothing_tells_apart_are_refused(self, tmp_path):
        with pytest.raises(mcp.InputError, match=r"2 columns hold qx.*Males and Females"):
            LifeTable(as_csv([["age", "qx", "age", "qx"], [0, 0.1, 0, 0.2]], tmp_path / "t.csv"))


class TestWHO:
    NAMES = (
        ("mx", "nMx - age-specific death rate between ages x and x+n"),
        ("qx", "nqx - probability of dying between ages x and x+n"),
        ("lx", "lx - number of people left alive at age x"),
        ("Lx", "nLx - person-years lived between ages x and x+n"),
        ("ex", "ex - expectation of life at age x"),
    )
    SEXES = (("both", "Both sexes"), ("male", "Male"), ("female", "Female"))
    LABELS = tuple(band_labels(ABRIDGED, "&lt;1 year", " years"))

    def test_years_and_sexes_across_and_indicators_down(self, tmp_path):
        columns = [(year, name, made(ABRIDGED, sex, year)) for year in (2019, 2015) for sex, name in self.SEXES]
        rows = [["", "", *(year for year, _, _ in columns)]]
        rows.append(["Indicator", "Age Group", *(f" {name}" for _, name, _ in columns)])
        for measure, indicator in self.NAMES:
            for place, label in enumerate(self.LABELS):
                rows.append([indicator, label, *(table[measure][place] for _, _, table in columns)])
        family = LifeTable(as_csv(rows, tmp_path / "data.csv"), {"year": 2015})
        assert_hazards(family, made(ABRIDGED, "male", 2015), ("male",))

    def long(self, names):
        rows = [
            {"IndicatorCode": f"LIFE_{measure}", "Indicator": indicator, "SpatialDimValueCode": place[:3].upper()}
            | {"Location": place, "Period": year, "IsLatestYear": year == 2019}
            | {"Dim1 type": "Sex", "Dim1": name, "Dim2 type": "Age Group", "Dim2": label, "Dim3 type": "", "Dim3": ""}
            | {"FactValueNumeric": value, "Value": round(value, 2)}
            for measure, indicator in names
            for place, year in (("Exland", 2019), ("Exland", 2015), ("Otherland", 2019))
            for sex, name in self.SEXES
            for label, value in zip(self.LABELS, made(ABRIDGED, sex, year)[measure], strict=True)
        ]
        return pd.DataFrame(rows).sample(frac=1, random_state=1)

    def test_a_row_for_each_figure_in_any_order(self, tmp_path):
        self.long(self.NAMES).to_csv(tmp_path / "data.csv", index=False)
        family = LifeTable(tmp_path / "data.csv", {"location": "Exland", "year": 2015, "sex": "female"})
        assert_hazards(family, made(ABRIDGED, "female", 2015))
        assert set(LifeTable(tmp_path / "data.csv").matched) == {"Location", "year", "sex"}

    def test_with_qx_alone_the_old_do_not_all_die_at_85(self):
        with pytest.warns(mcp.DataWarning, match="no mx or ex .* past 85.* rising by 10% a year"):
            family = LifeTable(self.long(self.NAMES[1:2]), {"year": 2015, "sex": "male"})
        np.testing.assert_allclose(family.rates[0, 85:100], made(range(102), "male", 2015)["mx"][85:100], rtol=0.08)


@settings(max_examples=20)
@given(st.lists(st.integers(2, 10), min_size=3, max_size=8), st.booleans(), st.sampled_from(["qx", "mx"]))
def test_any_bands_keep_the_survivors_at_their_edges(widths, includes_last, measure):
    ages = np.cumsum([20, *widths]).tolist()
    table = made(ages)
    labels = [*(f"{a}-{a + n - includes_last}" for a, n in zip(ages, widths, strict=False)), f"{ages[-1]}+"]
    family = LifeTable(table[[measure, "ex"]].assign(age=labels))
    survivors = np.exp(-np.append(0, np.cumsum(family.rates[0])))[np.array(ages) - 20]
    np.testing.assert_allclose(survivors, table["lx"] / table["lx"][0])
    np.testing.assert_array_equal(LifeTable(family.table).rates, family.rates)


class TestPlainTables:
    TABLE = made(range(60))[:-1]

    def test_columns_that_we_do_not_need(self):
        table = pd.concat([made(range(60), sex)[:-1].assign(code=sex[0] * 2, sex=sex) for sex in ("male", "female")])
        table = table.assign(deaths=np.arange(118), flag=np.arange(118) % 7 == 0, source="synthetic")
        family = LifeTable(pl.DataFrame(table.to_dict("list")))
        assert (family.matched, family.constants) == (("sex",), {"source": "synthetic"})
        with pytest.raises(mcp.InputError, match="age 0 is also in row 0"):
            LifeTable(table.drop(columns=["sex", "code", "flag"]))
        assert RelativeSurvival({"time": [1, 2], "survival": [0.9, 0.8], "n.risk": [50, 40]}).matched == ()

    def test_a_sex_in_each_heading(self):
        table = pd.DataFrame({"age": range(59), "qx_male": 0.1, "Female qx": self.TABLE["qx"]})
        assert_hazards(LifeTable(table, {"sex": "Women"}), self.TABLE)

    def test_first_ages_stand_for_bands_only_if_the_table_shows_that(self):
        assert_hazards(LifeTable(made(ABRIDGED)[["age", "qx", "ex"]]), made(ABRIDGED))
        table = made(range(50, 90, 5))
        assert_hazards(LifeTable(table), table)
        assert_hazards(LifeTable(table[["age", "qx", "ex"]].rename(columns={"qx": "nqx"})), table)
        with pytest.raises(mcp.InputError, match="name the column nqx"):
            LifeTable(table[["age", "qx"]])
        with pytest.raises(mcp.InputError, match="shows that qx is for one year"):
            LifeTable(self.TABLE[::5])

    @pytest.mark.parametrize(
        ("table", "message"),
        [
            (TABLE.drop(index=30), "row 31: age 31 follows 29"),
            (TABLE.drop(index=range(31, 35)), "row 35: age 35 follows 30"),
            (made(ABRIDGED).drop(index=17), "row 18: age 85 follows 75"),
            (TABLE[["age"]].assign(mx=TABLE["mx"] * 1000), "Divide rates per 1,000"),
            (TABLE.assign(age=["2020-04-01", *range(1, 59)]), "row 0: 'age' is '2020-04-01', not an age"),
            (TABLE.assign(sex=["male"] * 58 + ["mael"]), "row 58: 'sex' is 'mael'.*Did you mean 'male'"),
        ],
    )
    def test_bad_ones(self, table, message):
        with pytest.raises(mcp.InputError, match=message):
            LifeTable(table)


def test_a_column_called_hazard_may_name_groups():
    table = {"age": [60, 61, 60, 61], "qx": [0.01, 0.02, 0.03, 0.04], "hazard": ["low", "low", "high", "high"]}
    np.testing.assert_allclose(LifeTable(table).rates, -np.log1p(-np.reshape(table["qx"], (2, 2))))


def test_groups_that_share_no_age_are_not_joined_in_silence():
    with pytest.warns(mcp.DataWarning, match="different values of 'region' as one group"):
        LifeTable({"age": [60, 61, 62, 63], "qx": [0.01, 0.02, 0.03, 0.04], "region": ["N", "N", "S", "S"]})


def test_an_actuarys_commutation_columns_are_no_rates(tmp_path):
    """The layout is that of US Social Security, and the figures are synthetic."""
    lines = [
        "Synthetic life table functions and actuarial functions",
        "at 2.3 percent interest",
        "Males",
        ",,,,,,,o,,,,,..,",
    ]
    lines.append("Year,x,q(x),l(x),d(x),L(x),T(x),e(x),D(x),M(x),A(x),N(x),a(x),12a(x)")
    for year in (2016, 2017):
        for age in range(4):
            rest = f"{99000 - age},9,98000,7000000,{75 - age},{90000 - age},{19000 - year - age},0.2,3e6,35.1,400"
            lines.append(f"{year},{age},{(year - 2015 + age) / 1000},{rest}")
    (tmp_path / "table.csv").write_text("\n".join(lines))
    found = LifeTable(str(tmp_path / "table.csv"), where={"year": 2017})
    np.testing.assert_allclose(found.rates, [-np.log1p(-np.arange(2, 6) / 1000)])
