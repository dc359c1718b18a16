"""Age bands as registries and life tables print them."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from msmcanprog.base.errors import InputError
from msmcanprog.tables.bands import Bands, parse_band, read_bands
from msmcanprog.tables.table import Table

INF = np.inf


def bands_of(*labels: object) -> Bands:
    frame = pd.DataFrame({"age": labels})
    return read_bands(Table(frame, "rates.csv"), frame["age"])


@pytest.mark.parametrize(
    ("labels", "ages"),
    [
        (["50-54", "50-54 years", "50 \N{EN DASH} 54", "50 to 54", "Ages 50-54", "50-54y", "Y50-54"], (50, 55)),
        (["50-55", "50-<55", "[50,55)", "(50, 55]", "50 to under 55 years"], (50, 55)),
        (
            ["85+", "85+ years", "85 and over", "85 years and older", ">=85", "\N{GREATER-THAN OR EQUAL TO} 85"],
            (85, INF),
        ),
        (["<1", "<1 year", "Under 1", "0-1", "under 1 year of age"], (0, 1)),
        (["01-04 years", "1-4"], (1, 5)),
        (["<=49", "49 and under", "<50"], (0, 50)),
        (["50", 50, 50.0, "50 years"], (50, 50)),
        (["All ages"], (0, INF)),
    ],
)
def test_labels(labels, ages):
    for label in labels:
        bands = bands_of(label)
        assert (bands.start[0], bands.end[0], bands.doubtful[0]) == (*ages, False), label


@pytest.mark.parametrize("label", ["04-Jan", "2024-01-04", "54-50", "5 9", "6-11 months", "Total", "-5", "50-54-59"])
def test_what_is_no_band_is_refused(label):
    assert parse_band(label) is None
    with pytest.raises(InputError, match=r"rates\.csv, row 1: 'age' is .* not an age"):
        bands_of("0-4", label)


@given(st.lists(st.integers(2, 12), min_size=2, max_size=8), st.integers(0, 60), st.booleans(), st.randoms())
def test_consecutive_bands_leave_no_year_out(widths, youngest, completed_years, random):
    edges = np.cumsum([youngest, *widths])
    pairs = list(itertools.pairwise(edges))
    random.shuffle(pairs)
    bands = bands_of(*(f"{start}-{end - completed_years}" for start, end in pairs), f"{edges[-1]}+")
    assert list(zip(bands.start, bands.end, strict=True)) == [*pairs, (edges[-1], INF)]
    assert not bands.doubtful.any()


def test_each_band_is_read_by_its_own_neighbours():
    assert bands_of("0-1", "1-4", "5-9", "10-14", "5-15", None).end[:5].tolist() == [1, 5, 10, 15, 15]
    assert bands_of("51-55", "56-60", "61-65").end.tolist() == [56, 61, 66]
    assert bands_of("47-73").doubtful.all()
