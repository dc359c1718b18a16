"""Finding the figures in a life table, however its publisher lays them out.

The Human Mortality Database and the US NCHS give a column to each measure, the NCHS under two rows of headings. The ONS
repeats those columns for each sex. The WHO gives a row to each measure and age, and may give a column to each sex and
year. All become one table with a row for each figure.
"""

import re
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError, listing
from msmcanprog.tables import cells
from msmcanprog.tables.bands import parse_band
from msmcanprog.tables.groups import SEXES
from msmcanprog.tables.table import Table, folded

AGE, MEASURE, FIGURE, HEADING = OWN_COLUMNS = ("(age)", "(measure)", "(figure)", "(heading)")
"""The columns that `figures` makes. The brackets keep them apart from those of the file."""

_MEASURES = {
    "qx": r"[n15]?q ?\(?x\)?|probability of (dying|death).*|death probability",
    "mx": r"[n15]?m ?\(?x\)?|((central|age.specific) )?(death|mortality) rates?.*|rate|hazard",
    "lx": r"l ?\(?x\)?",
    "ex": r"e ?\(?x\)?|expectation of life.*|life expectancy.*",
}
"""The names of the chance of dying, the death rate, the survivors and the expectation of life."""
_OTHER_MEASURES = re.compile(r"n?[adlpt] ?\(?x\)?")
_INDICATORS = ("indicator", "gho", "measure")
_VALUES = ("factvaluenumeric", "numeric", "value")
"""The WHO's names for a column of figures, with the least rounded first."""
_YEARS = re.compile(r"(1[6-9]|2[01])\d\d(\s*(-|\N{EN DASH}|to)\s*(\d\d){1,2})?")
_AGES = re.compile(r"(exact )?age(?! ?(to|end|int|width|span)\b).*|x")
LIKELY_NAMES = (
    *("age", "age (years)", "age group", "agegroup (display)", "exact age", "x", "year", "sex", "male", "female"),
    *("qx", "q(x)", "nqx", "mx", "m(x)", "nmx", "lx", "l(x)", "ex", "e(x)", "rate", "indicator", *_VALUES),
    # Each row of the WHO's download holds the words Year, Sex and Age Group, so its header must have more to show.
    *("indicatorcode", "valuetype", "period type", "dim1 type", "dim1", "dim2 type", "dim2"),
)
"""The names by which the sheet and the header are found."""


class _Figures(NamedTuple):
    """A column of figures: its position, its measure unless each row names that, and the sex or year that it is for."""

    place: int
    measure: str | None
    group: dict[str, str]


def figures(table: Table) -> Table:
    """A row for each figure, with `OWN_COLUMNS`, any sex or year that heads it, and the table's other columns."""
    table = _with_whole_header(_with_plain_names(table))
    names = [str(name) for name in table.cells]
    headings = [[*(row[place] for row in table.above), name] for place, name in enumerate(names)]
    ages = _age_places(table, headings)
    indicator = next((place for place, name in enumerate(names) if _names_measures(table, place, name)), None)
    found = _with_headings(table, _figure_columns(table, headings, ages, by_row=indicator is not None))
    taken = {*ages, indicator, *(each.place for each in found)}
    others = {
        name: table.cells.iloc[:, place].to_numpy(object)
        for place, name in enumerate(names)
        if place not in taken and name.strip() and not _OTHER_MEASURES.fullmatch(folded(name))
        if name not in table.unusable
    }
    parts = []
    for place, measure, group in found:
        # Tables that stand side by side may each have their own column of ages.
        age = table.column_at(max((each for each in ages if each < place), default=ages[0]))
        column = table.column_at(place) if measure == "qx" else table.cells.iloc[:, place]
        own = {AGE: age.to_numpy(object), MEASURE: measure, FIGURE: column.to_numpy(object), HEADING: names[place]}
        if indicator is not None:
            named = table.column_at(indicator).astype(object).map(str)
            own |= {MEASURE: named.map(_measure).to_numpy(object), HEADING: named.to_numpy(object)}
        part = pd.DataFrame(others | group | own, table.cells.index, dtype=object)
        is_blank = (cells.labels(age)[0] < 0) & (cells.labels(column)[0] < 0) & (len(ages) > 1)
        parts.append(part[part[MEASURE].notna().to_numpy() & ~is_blank])
    return replace(table, cells=pd.concat(parts), codes={}, above=())


@lru_cache(maxsize=256)
def _measure(heading: object) -> str | None:
    """The measure that a heading names. The WHO follows the symbol with a dash and a description."""
    symbol = str(heading).split(" - ")[0].strip()
    if re.fullmatch(r"n?L ?\(?x\)?", symbol):  # With a capital, it is the years lived.
        return None
    return next((measure for measure, pattern in _MEASURES.items() if re.fullmatch(pattern, folded(symbol))), None)


def _group(heading: str) -> dict[str, str]:
    """The sex or the year that a heading names, if it does."""
    if sex := SEXES.get(folded(heading)):
        return {"sex": sex}
    return {"year": cells.text_of(heading)} if _YEARS.fullmatch(heading.strip()) else {}


def _split_sex(heading: str) -> tuple[str, dict[str, str]]:
    """Take the sex out of a heading such as 'qx_male' or 'Female qx'."""
    for word in re.finditer(r"[A-Za-z]+", heading):
        rest = (heading[: word.start()] + heading[word.end() :]).replace("()", "").strip(" _.,:-")
        if word[0].casefold() in SEXES and _measure(rest) and not _measure(heading):
            return rest, _group(word[0])
    return heading, {}


def _with_plain_names(table: Table) -> Table:
    """Name the columns of the WHO's downloads by what they hold, and drop the codes that repeat them."""
    names = {name: re.sub(r" \(display\)$", "", folded(name)) for name in table.cells}
    plain = {name: new for name, new in names.items() if new != folded(name)}
    for name, new in names.items():
        if re.fullmatch(r"dim\d", new) and table.has(f"{new} type"):
            _, kinds = cells.labels(table.column(f"{new} type", ""))
            if kinds:
                plain[name] = folded(kinds[0])
    if not plain:
        return table
    plain |= {name: "year" for name, new in names.items() if new == "period"}
    wanted = [name for name, new in names.items() if name in plain or new in ("location", *_INDICATORS, *_VALUES)]
    return replace(table, cells=table.cells[wanted].rename(columns=plain), above=())


def _with_whole_header(table: Table) -> Table:
    """Take a first row that holds symbols, such as qx, or sexes and no figures, as the last row of the header."""
    if table.cells.empty:
        return table
    first = ["" if pd.isna(cell) else str(cell).strip() for cell in table.cells.iloc[0].tolist()]
    has_names = any(_measure(cell) or "sex" in _group(cell) for cell in first)
    if not has_names or any(map(parse_band, first)):
        return table
    above = (*table.above, tuple(map(str, table.cells.columns)))
    return _with_whole_header(replace(table, cells=table.cells.iloc[1:].set_axis(first, axis=1), above=above))


def _age_places(table: Table, headings: list[list[str]]) -> list[int]:
    """The position of the column of ages, or of one for each of the tables that stand side by side."""
    lowest = [folded(next(filter(str.strip, reversed(own[-3:])), "")) for own in headings]
    likely = [name for name in lowest if _AGES.fullmatch(name)]
    if not likely:
        table.column("age", "which a life_table needs")
    name = "age" if "age" in likely else likely[0]
    return [place for place, own in enumerate(lowest) if own == name]


def _names_measures(table: Table, place: int, name: str) -> bool:
    """Whether this column says which measure each row gives."""
    return folded(name) in _INDICATORS and bool({"qx", "mx"} & set(map(_measure, table.cells.iloc[:, place].unique())))


def _figure_columns(table: Table, headings: list[list[str]], ages: list[int], by_row: bool) -> list[_Figures]:
    """The columns that hold figures, with what their own headings say."""
    own = {place: each[-1] for place, each in enumerate(headings) if place not in ages}
    by_group = [_Figures(place, None, _group(name)) for place, name in own.items() if _group(name)]
    if by_row:
        values = [_Figures(place, None, {}) for name in _VALUES for place in own if folded(own[place]) == name]
        found = values[:1] or by_group
    else:
        named = {place: _split_sex(name or next(filter(None, headings[place][-3:]), "")) for place, name in own.items()}
        found = [_Figures(place, _measure(name), sex) for place, (name, sex) in named.items() if _measure(name)]
        # A measure's own symbol goes before a looser name for it, such as 'rate'.
        exact = {each.measure for each in found if folded(named[each.place][0]) == each.measure}
        found = [each for each in found if each.measure not in exact or folded(named[each.place][0]) == each.measure]
        if "qx" in exact:
            # Beside a qx, a column that is merely called 'hazard' or 'rate' may well name groups.
            found = [each for each in found if folded(named[each.place][0]) not in ("hazard", "rate")]
        if {"D(x)", "N(x)"} <= set(own.values()):
            # In an actuary's table, such as that of US Social Security, M(x) is a discounted sum and no death rate.
            found = [each for each in found if own[each.place] != "M(x)"]
        if not any(each.measure in ("qx", "mx") for each in found):
            found = [each._replace(measure=_measure_above(table, each.place)) for each in by_group]
            found = [each for each in found if each.measure]
    if not any(by_row or each.measure in ("qx", "mx") for each in found):
        raise InputError(
            f"{table.name}: no column 'qx' (the chance of dying) or 'mx' (the death rate), one of which a life_table "
            f"needs. It has: {listing(table.cells)}. Rename one; for sexes side by side, as qx_male and qx_female."
        )
    return found


def _measure_above(table: Table, place: int) -> str | None:
    """The measure of a column that is headed by a sex or a year alone: from a heading over it, or from the title."""
    for row in reversed(table.above):
        if nearest := next(filter(None, map(_measure, reversed(row[: place + 1]))), None):
            return nearest
    title = " ".join(cell for row in table.above for cell in row)
    return "mx" if re.search(r"Death\s+rates\s+\((period|cohort)", title) else None


def _with_headings(table: Table, found: list[_Figures]) -> list[_Figures]:
    """Tell columns of one measure apart by the sexes and years that head them."""
    by_measure = defaultdict(list)
    for each in found:
        by_measure[each.measure].append(each)
    told = []
    for measure, columns in by_measure.items():
        for row in reversed(table.above) if len(columns) > 1 else ():
            over = _spread(row, [each.place for each in columns])
            columns = [each._replace(group=more | each.group) for each, more in zip(columns, over, strict=True)]
        groups = [frozenset(each.group.items()) for each in columns]
        if len(set(groups)) == len(groups) and len({frozenset(each.group) for each in columns}) == 1:
            told += columns
        elif measure in ("qx", None) or (measure == "mx" and "qx" not in by_measure):
            raise InputError(
                f"{table.name}: {len(columns)} columns hold {measure or 'figures'}, and their headings do not tell "
                "them apart. Put a sex or a year over each, such as Males and Females, or keep only one."
            )
    return told


def _spread(row: tuple[str, ...], places: list[int]) -> list[dict[str, str]]:
    """The sex or year that a row of headings gives to each of these columns."""
    groups = [_group(cell) for cell in row]
    distinct = [group for group, _ in groupby(filter(None, groups))]
    # A heading may stand anywhere over its block, so where there is one for each column, they go in order.
    if len(distinct) == len(places):
        return distinct
    filled = np.flatnonzero([bool(cell) for cell in row])
    nearest = [filled[filled <= place].max(initial=-1) for place in places]
    return [groups[each] if each >= 0 else {} for each in nearest]
