"""A publisher's life table as a plain one: a chance of dying for each year of age, in each group of people."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.base.errors import DataWarning, InputError, counted, warn_caller
from msmcanprog.tables import cells
from msmcanprog.tables.bands import parse_band
from msmcanprog.tables.groups import group_key, grouping_columns, joined_columns, refuse_strays, selected
from msmcanprog.tables.life_layouts import AGE, FIGURE, HEADING, MEASURE, OWN_COLUMNS, figures
from msmcanprog.tables.table import Table

_VERY_OLD = 100
"""So few people pass this age that what a table says of them hardly matters."""
_OLDEST_EXTRAPOLATED = 110
_WIDEST_BAND = 25
_FOR_A_BAND = re.compile(r"[n5]q|x ?\+ ?n", re.I)
_SCALED = re.compile(r"%|per ?cent|per (?:1[0,. ]*0|thousand|mille)", re.I)


def by_single_years(published: Table, where: object) -> Table:
    """The rows that `where` picks, with the columns `age` and `qx`, and then any that describe the groups."""
    table = selected(figures(published), where)
    measure = "qx" if (table.cells[MEASURE] == "qx").any() else "mx"
    own = replace(table, cells=table.cells[table.cells[MEASURE] == measure])
    if own.cells.empty:
        raise InputError(f"{table.name}: the rows that 'where' picks have no qx or mx.")
    if scaled := next(filter(_SCALED.search, own.cells[HEADING].unique()), None):
        raise InputError(f"{table.name}: '{scaled}' is not per person. Divide it to be so, and name it {measure}.")
    rows = _ages(own)
    labels = own.cells.drop(columns=list(OWN_COLUMNS)).map(cells.text_of)
    grouping = grouping_columns(labels, rows["age"])
    refuse_strays(table.name, labels[grouping], rows["age"])
    constants = [name for name in labels if labels[name].nunique() == 1 and labels[name].iloc[0]]

    rows[measure], unreadable = cells.numbers(published, _figures(own.cells))
    own.refuse(unreadable, "not a number.", _figures(own.cells))
    rows["is_nqx"] = [bool(_FOR_A_BAND.search(heading)) for heading in own.cells[HEADING]]
    keys = _keys(own.cells, grouping)
    for other in {"mx", "lx", "ex"} - {measure}:
        rows[other] = _beside(published, table.cells[table.cells[MEASURE] == other], grouping, keys)
    members = defaultdict(list)
    for place, key in enumerate(keys):
        members[key[1:]].append(place)
    parts = []
    doubts: dict[str, str] = {}
    for places in members.values():
        group = _Group(table.name, rows.iloc[places].sort_values("age", kind="stable"), measure)
        described = labels.iloc[places[0]][labels.columns.isin([*grouping, *constants])]
        parts.append(group.years().assign(**described))
        doubts = group.doubts | doubts
    for name in joined_columns(labels, grouping):
        doubts[f"joined {name}"] = (
            f"{table.name}: took rows with different values of '{name}' as one group, since they share no age. If they "
            "are different people, give each a row for every age. If not, drop the column."
        )
    for doubt in doubts.values():
        warn_caller(doubt, DataWarning)
    return Table(pd.concat(parts), table.name)


def _figures(rows: pd.DataFrame) -> pd.Series:
    """The cells that hold figures, under the name that the file gives them."""
    return rows[FIGURE].infer_objects().rename(rows[HEADING].iloc[0].split(" - ")[0] or rows[MEASURE].iloc[0])


def _keys(rows: pd.DataFrame, grouping: list[str]) -> list[tuple[str, ...]]:
    """Each row's age, and then its group."""
    columns = ([group_key(name, cell) for cell in rows[name].tolist()] for name in (AGE, *grouping))
    return list(zip(*columns, strict=True))


def _beside(published: Table, rows: pd.DataFrame, grouping: list[str], keys: list[tuple[str, ...]]) -> Floats:
    """Another measure at the same ages and groups. It is NaN where it cannot be read, since it may not be needed."""
    found: dict[tuple[str, ...], float] = {}
    with suppress(InputError):
        if not rows.empty:
            values, _ = cells.numbers(replace(published, codes={}), _figures(rows), rows[MEASURE].iloc[0] == "lx")
            found = dict(zip(_keys(rows, grouping), values, strict=True))
    return np.array([found.get(key, np.nan) for key in keys])


def _ages(table: Table) -> pd.DataFrame:
    """The first and the `last` age of each row's label, and whether that says for itself where the band ends."""
    column = table.cells[AGE].rename("age")
    indices, labels = cells.labels(column)
    # The WHO's files have the sign of '<1 year' as a web page writes it.
    bands = [parse_band(label.replace("&lt;", "<").replace("&gt;", ">")) for label in labels]
    mend = "If a spreadsheet has turned it into a date, format the column as text."
    unreadable = np.array([*(band is None for band in bands), True])[indices]
    table.refuse(unreadable, f"not an age or a band of ages, such as 50-54, 85+ or <1. {mend}", column)
    return pd.DataFrame([bands[index] for index in indices], table.cells.index, ["age", "last", "settled"])


def _least_hazard(age: float) -> float:
    """A death rate in old age that is somewhat below that of the longest-lived women."""
    return float(0.005 * np.exp(0.11 * (age - 70)))


class _Group:
    """The rows of one group, in order of age."""

    def __init__(self, name: str, rows: pd.DataFrame, measure: str) -> None:
        self.name, self.measure = name, measure
        self.doubts: dict[str, str] = {}
        """Warnings by their kind, so that each is given for one group only."""
        self.rows = self._without_empty_end(rows)
        self.age, self.last, self.value = (self.rows[name].to_numpy(float) for name in ("age", "last", measure))

    def _place(self, row: int) -> str:
        return f"{self.name}, row {self.rows.index[row]}"

    def _without_empty_end(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Drop the last rows of a table of rates, if they are of ages at which nobody lived or died."""
        is_empty = ((rows["age"] >= _VERY_OLD) & ~(rows[self.measure] > 0)).to_numpy() & (self.measure == "mx")
        n_empty = int(np.cumprod(is_empty[:0:-1]).sum())
        if n_empty:
            left_out = f"left out {counted(n_empty, 'row')} with no deaths, from age {rows['age'].iloc[-n_empty]:g} on"
            self.doubts["empty"] = f"{self.name}: {left_out}. The last rate before them continues."
        return rows.iloc[: len(rows) - n_empty]

    def years(self) -> pd.DataFrame:
        """A row for each year of age. The hazard is the same for all the years of a band."""
        self._check_values()
        spans = self._widths()
        is_open, widths = np.isinf(spans[-1]), np.where(np.isinf(spans), 1, spans).astype(int)
        if self.measure == "mx":
            chances = -np.expm1(-self.value)
        else:
            self._check_span(widths)
            chances = np.where(widths == 1, self.value, 1 - (1 - self.value) ** (1 / widths))
        chances, rows = np.repeat(chances, widths), np.repeat(np.arange(len(widths)), widths)
        # After bands of several years, an open band's qx is for no known span, even if it is below 1.
        if is_open and self.measure == "qx" and (self.value[-1] == 1 or (widths[-2:] > 1).any()):
            end = self._open_end(chances[:-1])
            chances, rows = np.append(chances[:-1], end), np.append(rows[:-1], np.full(len(end), rows[-1]))
        return pd.DataFrame({"age": self.age[0] + np.arange(len(rows)), "qx": chances}, self.rows.index[rows])

    def _check_values(self) -> None:
        if self.measure == "qx":
            bad, rule = ~((self.value >= 0) & (self.value <= 1)), "It must be a probability, from 0 to 1."
        else:
            # In a small population, the rates of the very old can pass 1.
            bad = ~((self.value >= 0) & (self.value <= np.where(self.age < 90, 1, 12)))
            rule = "It must be the deaths per person-year. Divide rates per 1,000 or per 100,000 by that."
        if bad.any():
            value = self.value[bad.argmax()]
            fault = "is missing" if np.isnan(value) else f"is {value:g}"
            raise InputError(f"{self._place(int(bad.argmax()))}: {self.measure} {fault}. {rule}")

    def _widths(self) -> Floats:
        """How many years each row covers. It is infinite for a last row that is open."""
        gaps = np.diff(self.age)
        if (gaps == 0).any():
            row = int(np.argmax(gaps == 0))
            fault = f"age {self.age[row]:g} is also in row {self.rows.index[row]}"
            raise InputError(f"{self._place(row + 1)}: {fault}. Keep one, or add a column that tells them apart.")
        is_band = self.last > self.age
        widths = self._band_widths(gaps) if is_band[1:-1].any() or (is_band[:2].all()) else self._bare_widths(gaps)
        if (wrong := (widths[:-1] != gaps) | (gaps % 1 != 0) | (gaps > _WIDEST_BAND)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self._place(row + 1)}: age {self.age[row + 1]:g} follows {self.age[row]:g}. Give one row for every "
                "year of age, or for every band, with none left out."
            )
        return widths if widths[-1] <= _WIDEST_BAND else np.append(widths[:-1], np.inf)

    def _band_widths(self, gaps: Floats) -> Floats:
        """The widths that labels such as 5-9 give. Most bands show whether a table's labels include their last year."""
        spans, unsettled = self.last - self.age, ~self.rows["settled"].to_numpy(bool)
        beyond = (gaps - spans[:-1])[unsettled[:-1]]
        includes_last = (beyond == 1).sum() > (beyond == 0).sum() or (not len(beyond) and spans[-1] == 4)
        # The first year of life is often written 0-1, even among 1-4 and 5-9.
        is_infancy = (self.age == 0) & (self.last == 1) & (np.append(gaps, 1) == 1)
        return np.where(spans == 0, 1, spans + (unsettled & ~is_infancy & includes_last))

    def _bare_widths(self, gaps: Floats) -> Floats:
        """The widths of rows that give only their first age: single years, or fives or tens after early childhood.

        No other spacing is taken for bands, because it is more likely that rows have been lost.
        """
        adult_gaps = gaps[self.age[:-1] >= 5]
        step = adult_gaps[0] if len(adult_gaps) else gaps.max(initial=1)
        widths = np.ones(len(self.age))
        if step in (4, 5, 10):
            step = max(step, 5)
            in_childhood = (self.age[:-1] < 10) & (gaps < step) & np.isin(self.age[1:], (1, 5, 10))
            is_first_years = (self.age[:-1] < 5) & (gaps == 1)
            widths = np.append(np.where(in_childhood | is_first_years, gaps, step), step)
            widths[:-1][(widths[:-1] > 1) & (self.age[1:] % 5 != 0)] = 1
        ends_all = widths[-1] > 1 and self.measure == "qx" and self.value[-1] == 1
        return np.append(widths[:-1], np.inf if ends_all or np.isinf(self.last[-1]) else widths[-1])

    def _check_span(self, widths: Integers) -> None:
        """See that qx is the chance of dying within a whole band, and not a one-year chance given for some ages."""
        wide = (widths > 1) & (self.value > 0) & (self.value < 1)
        if not wide[:-1].any():
            return
        survivors = self.rows["lx"].to_numpy(float)
        with np.errstate(all="ignore"):
            by_survivors = np.append(-np.diff(np.log(survivors)), np.nan)
            in_band = np.where(np.isfinite(by_survivors), by_survivors, self.rows["mx"].to_numpy(float) * widths)
            ratios = (in_band / -np.log1p(-self.value))[wide]
        ratios, row = ratios[ratios > 0], int(wide.argmax())
        span = f"the {widths[row]} years from age {self.age[row]:g}"
        if len(ratios) and np.median(ratios) > np.sqrt(np.median(widths[wide])):
            fault = f"the table's lx or mx shows that qx is for one year, and not for {span}"
            raise InputError(f"{self._place(row)}: {fault}. Give one row for every year of age.")
        is_abridged = (self.last > self.age)[wide].any() or self.age[:3].tolist() == [0, 1, 5]
        if not (len(ratios) or is_abridged or self.rows["is_nqx"].any()):
            raise InputError(
                f"{self._place(row + 1)}: age {self.age[row + 1]:g} follows {self.age[row]:g}. If qx is the chance of "
                f"dying within {span}, name the column nqx, or write the ages as bands, such as 50-54. If it is a "
                "one-year chance, give a row for every year of age."
            )
        oldest = np.flatnonzero(wide)[-1]
        middle, hazard = self.age[oldest] + widths[oldest] / 2, -np.log1p(-self.value[oldest]) / widths[oldest]
        is_unconfirmed = not (len(ratios) or self.rows["is_nqx"].any())
        if is_unconfirmed and 60 <= middle <= 90 and hazard < _least_hazard(middle):
            self.doubts["span"] = (
                f"{self._place(oldest)}: qx is taken as the chance of dying within all {widths[oldest]} years from age "
                f"{self.age[oldest]:g}, which is less than in any country. If it is a yearly rate, name the column mx. "
                "If it is right, name it nqx."
            )

    def _open_end(self, earlier: Floats) -> Floats:
        """The yearly chances for a last row such as 85+. Its qx of 1 says only that everyone dies some day."""
        rate, expectation = self.rows["mx"].iloc[-1], self.rows["ex"].iloc[-1]
        if rate > 0 or expectation > 0:
            return -np.expm1([-(rate if rate > 0 else 1 / expectation)])
        if self.age[-1] >= _VERY_OLD:
            return np.ones(1)
        fault = f"{self._place(-1)}: the table has no mx or ex to say how long people live past {self.age[-1]:g}"
        recent = earlier[-20:]
        if self.age[-1] >= 60 and len(recent) >= 10 and ((recent > 0) & (recent < 1)).all():
            # The log of the hazard rises in a straight line through old age (Gompertz). Blocks of five years are
            # compared, so that it makes no difference whether they came as bands.
            blocks = -np.log1p(-recent[len(recent) % 5 :]).reshape(-1, 5).mean(axis=1)
            slope, level = np.polyfit(5 * np.arange(-len(blocks), 0) + 2, np.log(blocks), 1)
            if slope > 0:
                trend = f"So the hazard goes on rising by {np.expm1(slope):.0%} a year, as it did before"
                self.doubts["end"] = f"{fault}. {trend}. Add mx or ex to use the publisher's figure."
                return -np.expm1(-np.exp(level + slope * np.arange(_OLDEST_EXTRAPOLATED - self.age[-1] + 1)))
        self.doubts["end"] = f"{fault}. So everyone dies at that age. Add mx or ex."
        return np.ones(1)
