"""Tables of people by age as offices print them, and standard populations. All the numbers are invented."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import msmcanprog as mcp
from msmcanprog.simulation.projection.census import END, PEOPLE, START, read_census
from msmcanprog.simulation.projection.cohorts import GROUP, birth_cohorts
from msmcanprog.simulation.projection.standards import NAMED, standard_of

WOMEN = [[50, 55, 12_000], [55, 60, 11_500], [60, np.inf, 30_250]]


def read(tmp_path, text, **options):
    (tmp_path / "people.csv").write_text(text, encoding="utf-8")
    return read_census(tmp_path / "people.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        "age,sex,people\n50-54,F,12000\n55-59,F,11500\n60+,F,30250\n50-54,M,1\n",
        'Age group,Males,Females,Persons\nAll ages,3,"53,750",9\n50 to 54,1,"12,000",3\n55 to 59,1,"11,500",3\n'
        '60 and over,1,"30,250",3\n',
        "Census\n\nAge;Sex;Population;Share\n50-55;Women;12 000;22,3\n55-60;Women;11 500;21,4\n60+;Women;30 250;56,3\n"
        "50-60;Women;23 500;43,7\nTotal;Women;53 750;100\nSource: invented\n",
        "Age,Male,Female\n.50 to 54 years,1,12000\n.55 to 59 years,1,11500\n.60 years and over,1,30250\n",
    ],
)
def test_layouts_give_the_same_people(tmp_path, text):
    census = read(tmp_path, text, where={"sex": "female"})
    assert census.rows[[START, END, PEOPLE]].to_numpy().tolist() == WOMEN
    assert not census.warnings


def test_totals_of_groups_are_not_counted_twice(tmp_path):
    named = read(tmp_path, "age,sex,people\n50,M,1\n51,M,2\n50,F,3\n51,F,4\n50,Both sexes,4\n51,Both sexes,6\n")
    assert named.rows[PEOPLE].sum() == 10
    assert read(tmp_path, "age,sex,people\n50,M,1\n51,M,2\n50,F,3\n51,F,4\nTotal,,10\n").rows[PEOPLE].sum() == 10
    rows = "50,North,1\n51,North,2\n50,South,3\n51,South,4\n50,Island,4\n51,Island,6\n"
    unnamed = read(tmp_path, f"age,region,people\n{rows}")
    assert unnamed.rows[PEOPLE].sum() == 10
    assert "'Island' is left out" in unnamed.warnings[0]


def test_a_group_that_is_only_named_like_a_total_is_not_dropped_in_silence(tmp_path):
    rows = "age,ward,people\n50,Bow,1\n50,Poplar,2\n50,All wards,3\n"
    assert not read(tmp_path, rows).warnings
    (warning,) = read(tmp_path, rows.replace("All wards,3", "All Saints,5")).warnings
    assert "'All Saints' is left out as a total, but it has 5 people where the others have 3" in warning


def test_eurostats_codes_for_ages(tmp_path):
    census = read(tmp_path, "unit,age,OBS_VALUE\nNR,TOTAL,6\nNR,Y_LT5,1\nNR,Y5-9,2\nNR,Y_GE10,3\nNR,UNK,0\n")
    assert census.rows[[START, END, PEOPLE]].to_numpy().tolist() == [[0, 5, 1], [5, 10, 2], [10, np.inf, 3]]
    assert not census.warnings and not list(census.unit_caveats())


@pytest.mark.parametrize(
    "text",
    [
        "Population in thousands\nage,people\n50-54,301\n55-59,290\n",
        "age,unit,value\n50-54,'000,301\n55-59,'000,290\n",
        "age,people\n50-54,301.5\n55-59,290.2\n",
    ],
)
def test_thousands_are_not_taken_for_people_in_silence(tmp_path, text):
    (warning,) = read(tmp_path, text).unit_caveats()
    assert "If they are thousands" in warning


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("50,10\n51,10\nTotal,30", "row 4: .* 30 people where those have 20"),
        ("50,10\n53,10", "no row for the ages 51 to 52"),
        ("50,10\n51,10\nUnknown,7", "unknown age, which add up to 7"),
        ("87,30\n88,25\n89,20\n90,80", r"If it means 90\+"),
    ],
)
def test_doubts_are_told(tmp_path, rows, message):
    (warning,) = read(tmp_path, f"age,people\n{rows}\n").warnings
    assert re.search(message, warning)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,people\n50,10\n50,12\n51,9", "rows 2 and 3: both count people aged 50"),
        ("age,people\n50-54,10\n53-57,12", "both count people aged 53"),
        ("age,people\n50,-1\n51,3", "row 2: 'people' is '-1'"),
        ("age,people\n50,\n51,3", "row 2: .*not a number of people"),
        ("age,people\n50.5,4\n51,3", "completed years"),
        ("age,people\n0,4\n5,3\n10,3\n15,2", "starts of bands"),
        ("age,residents\n50,4\n51,3", "name it with the key 'count'"),
        ("people,x\n50,4\n51,3", "no column 'age'"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, message):
    with pytest.raises(mcp.InputError, match=message):
        read(tmp_path, text)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.integers(2, 10), st.integers(1, 10**6)), min_size=1, max_size=6))
def test_each_band_keeps_its_people_when_it_is_spread_over_single_years(bands):
    edges = np.cumsum([20, *(width for width, _ in bands)])
    labels = [f"{low}-<{high}" for low, high in pairwise(edges)]
    census = read_census(pd.DataFrame({"age": labels, "people": [people for _, people in bands]}))
    census.rows[GROUP] = 0
    counted, youngest, _ = birth_cohorts(census, 2025, 3, entrants=0)
    found = np.histogram([each.ages[0] + 0.5 for each in counted], edges, weights=[each.people for each in counted])[0]
    assert youngest == 20
    np.testing.assert_allclose(found, [people for _, people in bands], rtol=1e-6)


def test_the_named_standards_add_up_as_published_and_a_table_can_stand_for_one(tmp_path):
    assert {name: sum(weights) for name, (_, weights) in NAMED.items()} == {
        "who": 10_003,
        "segi": 1000,
        "european_2013": 1000,
        "european_1976": 100,
    }
    own = standard_of(pd.DataFrame({"age": ["50-59", "60-69"], "weight": [0.6, 0.4]}), tmp_path)
    assert (own.ages, own.weights.tolist()) == ((50, 70), [0, 0.6, 0.4, 0])
