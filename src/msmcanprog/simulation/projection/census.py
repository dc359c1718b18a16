"""A table of people by age, as a statistics office prints it: with bands, sexes side by side, and totals."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.tables import cells
from msmcanprog.tables.bands import read_bands
from msmcanprog.tables.groups import SEXES, group_key, grouping_columns, refuse_strays, selected
from msmcanprog.tables.read import Table, TableSource, read_table
from msmcanprog.tables.table import folded

_AGES = ("age", "ages", "age group", "age band", "agegroup", "agegrp", "age range", "age class")
_COUNTS = ("people", "population", "count", "persons", "pop", "number", "n", "weight", "obs value", "value", "total")
_YEARS = ("year", "time period", "time", "period")
_TOTAL = re.compile(r"(?:grand |sub-?)?totals?\b.*|all(?: .*)?|both(?: sexes)?|persons|overall|sum|_?t")
_UNKNOWN_AGE = re.compile(r"(?:age )?(?:unknown|unk|not stated|not known)(?: age)?")
_AGE_CODES = {r"^\.+": "", r"^Y_LT(?=\d)": "<", r"^Y_GE(\d+)$": r"\1+"}
"""The US Census Bureau indents its ages with dots, and Eurostat has codes for the youngest and the oldest."""
_IN_MULTIPLES = re.compile(r"thousands?|millions?|['\N{RIGHT SINGLE QUOTATION MARK}(]000s?\b|\b(?:x|in) ?1[,. ]?000\b")
_AGREES = 0.01
"""Printed figures are rounded, so a total may miss the sum of its parts by this share."""
_OLDEST = 130
_MOST_THOUSANDS = 200_000
"""No country has more thousands of people than this in a band of five years."""
OWN = ("(start)", "(end)", "(people)", "(year)")
"""The columns of `Census.rows` that are not the table's own labels."""
START, END, PEOPLE, YEAR = OWN


@dataclass(frozen=True)
class Census:
    """Each row has the people from one birthday up to another, in one year and group. `YEAR` is NaN if not given."""

    rows: pd.DataFrame
    name: str
    warnings: tuple[str, ...]
    multiple: str | None = None
    """Any words by which the table says that it counts thousands or millions."""

    def unit_caveats(self) -> Iterator[str]:
        """A warning if the numbers seem not to be of single people, as statistics offices often print them."""
        people = self.rows[PEOPLE]
        if self.multiple or ((people % 1 != 0).any() and people.max() < _MOST_THOUSANDS):
            sign = f"it says '{self.multiple}'" if self.multiple else "its numbers are small, and not whole"
            yield (
                f"{self.name}: {sign}, but each is taken as a number of single people. If they are thousands or "
                "millions, so is every count and cost in the result. The rates are right either way."
            )

    @property
    def labels(self) -> list[str]:
        """The columns that describe groups of people."""
        return [name for name in self.rows if name not in OWN]


def read_census(
    source: TableSource,
    count: str | None = None,
    where: Mapping[str, object] | None = None,
    covariates: Sequence[str] = (),
) -> Census:
    """Read the rows that `where` picks. Totals are left out, and the columns of `covariates` are always kept."""
    table = read_table(source, [*_AGES, *_COUNTS, *([count] if count else []), "sex", "year", *SEXES, *covariates])
    if table.cells.empty:
        raise InputError(f"{table.name}: the table has no rows.")
    age = _first_of(table, _AGES) or next((name for name in table.cells if folded(name).startswith("age")), "age")
    table.column(age, "for people's ages")
    multiple = _multiple_named(table)
    table, count = _one_count_a_row(table, count)
    people, _ = cells.numbers(table, table.column(count, "for the numbers of people"), counts=True)
    table = replace(table, cells=table.cells.assign(**{PEOPLE: people}))
    table = selected(table, where or {})
    column, people = table.column(count, ""), table.cells[PEOPLE].to_numpy()
    table.refuse(~(people >= 0), "not a number of people. Write 0 if there are none.", column)

    texts = table.column(age, "").map(lambda cell: folded(cells.text_of(cell)))
    is_total, is_unknown = (texts.str.fullmatch(each).to_numpy(bool) for each in (_TOTAL, _UNKNOWN_AGE))
    # A grand total that leaves its other cells empty belongs to no group, so it has nothing to be checked against.
    is_empty = table.cells.astype(object).map(cells.text_of).map(str.casefold).isin(cells.MISSING).to_numpy()
    kept = ~is_unknown & ~(is_total & is_empty.any(axis=1))
    by_age = replace(table, cells=table.cells[kept])
    start, end, warnings = _ages(by_age, age, is_total[kept])
    year = _first_of(table, _YEARS)
    years = cells.required_numbers(by_age, by_age.column(year, "")) if year else np.nan
    if year:
        by_age.refuse(np.asarray(years) % 1 != 0, "not a calendar year.", by_age.column(year, ""))
    rows = pd.DataFrame({START: start, END: end, PEOPLE: people[kept], YEAR: years}, by_age.cells.index)

    others = by_age.cells.drop(columns=[table.column(name, "").name for name in (age, count, year, PEOPLE) if name])
    others = others.loc[:, ~others.columns.duplicated()].astype(object).map(cells.text_of)
    band = rows.groupby([START, END, YEAR], dropna=False).ngroup()
    wanted = {"sex", "gender", *map(folded, covariates)}
    grouping = grouping_columns(others, band)
    labels = [name for name in others if name in grouping or folded(name) in wanted]
    if grouping:
        refuse_strays(table.name, others[grouping], rows[START])
    for name in labels:
        # One group may be spelt in several ways, as 'Female' and 'female' are.
        keys = others[name].map(lambda label, name=name: group_key(name, label))
        by_age.refuse(keys.isin(cells.MISSING - {"na"}).to_numpy(), f"'{name}' is missing. Mend it.")
        rows[name] = others[name].groupby(keys.to_numpy()).transform("first").to_numpy()
    rows = rows.reset_index(names="(line)")
    for name in grouping:
        rows = rows[~_total_of_others(rows, name, warnings, table.name)]
    parts = [_without_subtotals(own, table.name, warnings) for _, own in rows.groupby([YEAR, *labels], dropna=False)]
    rows = pd.concat(parts).drop(columns="(line)").reset_index(drop=True)
    if not rows[PEOPLE].sum():
        raise InputError(f"{table.name}: there is nobody in it.")
    if unknown := people[is_unknown].sum():
        warnings.append(f"{table.name}: the rows of unknown age, which add up to {unknown:,.0f}, are left out.")
    return Census(rows, table.name, tuple(dict.fromkeys(warnings)), multiple)


def _first_of(table: Table, names: Sequence[str]) -> str | None:
    return next(filter(table.has, names), None)


def _multiple_named(table: Table) -> str | None:
    """The words in the title, the header or a column of units that speak of thousands or millions."""
    units = [name for name in table.cells if folded(name).startswith(("unit", "scalar"))]
    texts = [*(cell for row in table.above for cell in row), *table.cells.columns, *table.cells[units].to_numpy().flat]
    found = _IN_MULTIPLES.search(" ".join(map(str, texts)).casefold())
    return found[0].lstrip("(") if found else None


def _one_count_a_row(table: Table, count: str | None) -> tuple[Table, str]:
    """The table with any columns for each sex put under each other, and the name of its column of counts."""
    sexes = [name for name in table.cells if SEXES.get(folded(name)) in ("female", "male")]
    named = count or _first_of(table, _COUNTS)
    # A single column 'male' or 'female' beside the counts is a covariate, and not a count.
    if count or not sexes or (named and len(sexes) == 1) or table.has("sex"):
        if named is None:
            raise InputError(
                f"{table.name}: none of {listing(table.cells.columns)} is named like a number of people. "
                "Call the column 'people', or name it with the key 'count'."
            )
        return table, named
    rest = table.cells.drop(columns=[name for name in table.cells if name in sexes or folded(name) in _COUNTS])
    either = " or ".join(sexes)
    stacked = pd.concat([rest.assign(sex=name, **{either: table.column(name, "").astype(object)}) for name in sexes])
    return replace(table, cells=stacked, codes={}), either


def _ages(table: Table, name: str, is_total: Flags) -> tuple[Floats, Floats, list[str]]:
    """Each row's first birthday and the one that ends it. A total covers every age."""
    column, warnings = table.column(name, "").astype(object), []
    labels = column.map(cells.text_of).replace(_AGE_CODES, regex=True)
    bands = read_bands(table, labels.mask(is_total, "all"))
    start, end = bands.start, np.where(bands.start == bands.end, bands.start + 1, bands.end)
    table.refuse(np.isnan(start), "not an age.", column)
    is_whole = (start % 1 == 0) & (np.where(np.isinf(end), 0, end) % 1 == 0)
    table.refuse(~is_whole | (start > _OLDEST), "not an age in completed years.", column)
    singles = np.unique(start[bands.start == bands.end])
    if len(singles) > 3 and (np.diff(singles)[1:] > 1).all() and (singles[2:] % 5 == 0).all():
        raise InputError(
            f"{table.name}: the ages {listing(map(int, singles), 4)} look like the starts of bands. "
            "Write each band whole, as in 50-54 and 85+."
        )
    if bands.doubtful.any():
        row = int(bands.doubtful.argmax())
        warnings.append(
            f"{table.name}, row {column.index[row]}: '{column.iloc[row]}' is taken to end on the birthday at "
            f"{end[row]:g}. If it includes that year of age, write {start[row]:g}-<{end[row] + 1:g}."
        )
    return start, end, warnings


def _total_of_others(rows: pd.DataFrame, column: str, warnings: list[str], name: str) -> Flags:
    """The rows of a group that is the sum of the others, as its label says or its numbers show."""
    keys = rows[column].map(folded)
    is_named = keys.str.fullmatch(_TOTAL).to_numpy(bool)
    if is_named.all():
        return ~is_named
    if is_named.any():
        # A place such as All Saints is named like a total, and a table may lack some of a true total's parts.
        ages = rows[~np.isinf(rows[END]) | (rows[START] > 0)]
        sums = ages.groupby(column)[PEOPLE].sum()
        totals = sums[sums.index.isin(rows[column][is_named])]
        parts = sums.drop(totals.index).sum()
        warnings += [
            f"{name}: the {column} '{label}' is left out as a total, but it has {people:,.0f} people where the others "
            f"have {parts:,.0f}. If it is no total, rename it. To count it alone, pick it with 'where'."
            for label, people in totals.items()
            if abs(parts - people) > _AGREES * people
        ]
        return is_named
    by_age = rows.pivot_table(PEOPLE, [START, END], column, "sum", 0)
    for label in by_age if by_age.shape[1] > 2 else ():
        if by_age[label].any() and np.allclose(2 * by_age[label], by_age.sum(axis=1), rtol=_AGREES / 10):
            warnings.append(f"{name}: the {column} '{label}' is left out, since it is the sum of the others.")
            return (rows[column] == label).to_numpy()
    return np.zeros(len(rows), bool)


def _without_subtotals(rows: pd.DataFrame, name: str, warnings: list[str]) -> pd.DataFrame:
    """One group's rows in order of age, without the bands that only add up narrower ones."""
    start, end, people, line = (rows[column].to_numpy() for column in (START, END, PEOPLE, "(line)"))
    is_same = (start[:, None] == start) & (end[:, None] == end)
    holds = (start[:, None] <= start) & (end <= end[:, None]) & ~is_same
    narrowest = ~holds.any(axis=1)
    for row in np.flatnonzero(~narrowest):
        parts = people[holds[row] & narrowest].sum()
        if abs(parts - people[row]) > _AGREES * people[row]:
            warnings.append(
                f"{name}, row {line[row]}: it is left out as a total of other rows, but it has {people[row]:,.0f} "
                f"people where those have {parts:,.0f}. Check that none is missing."
            )
    kept = rows[narrowest].sort_values([START, "(line)"])
    warnings += _gaps(kept, name)
    return kept


def _gaps(rows: pd.DataFrame, name: str) -> Iterator[str]:
    """Warnings of ages that have no row, or of an oldest age that seems to hold everyone older. Overlaps are errors."""
    ordered = rows[[START, END, PEOPLE, "(line)"]].to_numpy().tolist()
    missing = []
    for (_, until, _, earlier), (since, _, _, later) in pairwise(ordered):
        if since < until:
            raise InputError(
                f"{name}, rows {cells.text_of(earlier)} and {cells.text_of(later)}: both count people aged {since:g}. "
                "Remove one, or add a column that tells their groups apart."
            )
        if since > until:
            missing.append(f"{until:g} to {since - 1:g}" if since - until > 1 else f"{until:g}")
    if missing:
        yield f"{name}: a group has no row for the ages {listing(missing, 4)}, so it is taken to have nobody of those."
    if len(ordered) > 3 and ordered[-1][0] >= 75 and ordered[-1][1] - ordered[-1][0] == 1:
        (before, until, fewer, _), (oldest, _, people, _) = ordered[-2:]
        if people > 1.5 * fewer / (until - before):
            yield f"{name}: age {oldest:g} has many more people than the one before. If it means {oldest:g}+, write so."
