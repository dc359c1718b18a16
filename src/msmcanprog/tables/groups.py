"""The groups of people in a published table: choosing among them, and finding the columns that define them."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from msmcanprog.base.errors import InputError, suggest
from msmcanprog.tables import cells
from msmcanprog.tables.table import Table, folded

SEXES = {
    **dict.fromkeys(("f", "female", "females", "women"), "female"),
    **dict.fromkeys(("m", "male", "males", "men"), "male"),
    **dict.fromkeys(("both", "both sexes", "persons", "total"), "both"),
}
"""The words that publishers and trials use for each sex."""
USUAL_GROUPS = ("sex", "gender", "year", "period", "location", "country")
_GROUPINGS = frozenset(
    {"sex", "gender", "male", "female", "men", "women", "group", "agegroup", "band", "stratum", "subgroup", "arm"}
    | {"trial", "study", "centre", "center", "site", "region", "country", "race", "ethnicity", "born", "birth"}
)


def is_grouping(column: str) -> bool:
    """Whether a column's name says that it tells groups of people apart."""
    return bool(_GROUPINGS.intersection(re.findall("[a-z]+", column.casefold())))


def group_key(column: object, label: object) -> str:
    """What a group's labels are compared by: as codes are, and with 'Females', 'female' and 'F' as one sex."""
    key = cells.code_key(label).replace("\N{EN DASH}", "-")
    return SEXES.get(key, key) if folded(column) in ("sex", "gender") else key


def selected(table: Table, where: object) -> Table:
    """The rows of a table that have the values in `where`."""
    if not isinstance(where, Mapping):
        raise InputError(f"'where' must be a table such as {{ year = 2017 }}, not {where!r}.")
    for name, wanted in where.items():
        if not table.has(name):
            # The columns that the reader of life tables adds have names in brackets, and are not for choosing by.
            own = [each for each in table.cells if not str(each).startswith("(")]
            raise InputError(f"{table.name}: no column '{name}', which 'where' names. {suggest(name, own)}")
        keys = _keys(table.column(name, ""))
        if not (chosen := (keys == group_key(name, wanted)).to_numpy()).any():
            raise InputError(f"{table.name}: no row has a '{name}' of {wanted}. {suggest(wanted, keys.unique())}")
        table = replace(table, cells=table.cells[chosen], codes={})
    if table.cells.empty:
        raise InputError(f"{table.name}: the table has no rows.")
    return table


def _keys(column: pd.Series) -> pd.Series:
    return column.astype(object).map({label: group_key(column.name, label) for label in column.unique()})


def grouping_columns(labels: pd.DataFrame, ages: pd.Series) -> list[str]:
    """The columns of `labels` that are needed to tell rows of one age apart. Sex is always one, if it varies.

    The others are a publisher's further figures, codes and remarks. Where two columns would serve, one with a usual
    name is preferred, and then the one with fewer values.
    """
    keys = pd.DataFrame({name: _keys(labels[name]).to_numpy() for name in labels}, pd.RangeIndex(len(labels)))
    n_values, age = keys.nunique(), ages.to_numpy()

    def n_repeats(names: list[str]) -> int:
        return int(keys[names].assign(**{"": age}).duplicated().sum())

    # A column with a new value on most rows holds figures. It must not excuse an age that is given twice.
    most = len(keys) / 2 if ages.nunique() > 1 else len(keys)
    kept = [name for name in keys if n_values[name] > 1 and (n_values[name] <= most or folded(name) in USUAL_GROUPS)]
    repeats = n_repeats(kept)
    preference = {name: (folded(name) in USUAL_GROUPS, -n_values[name], -place) for place, name in enumerate(kept)}
    for name in sorted(preference, key=preference.__getitem__):
        others = [other for other in kept if other != name]
        if folded(name) not in ("sex", "gender") and n_repeats(others) == repeats:
            kept = others
    return kept


def _of_age(column: str) -> bool:
    return bool(re.search(r"\bage|band", folded(column)))


def joined_columns(labels: pd.DataFrame, grouping: list[str]) -> list[str]:
    """The columns outside `grouping` that differ within a group, though their names are those of groups of people."""
    group = labels.groupby(grouping, sort=False).ngroup().to_numpy() if grouping else [0] * len(labels)
    named = [name for name in labels if name not in grouping and is_grouping(name) and not _of_age(name)]
    return [name for name in named if labels[name].groupby(group).nunique().max() > 1]


def refuse_strays(name: str, labels: pd.DataFrame, ages: pd.Series) -> None:
    """Refuse a group of a few rows whose ages are just those that another group lacks: its label is mistyped."""
    keys = list(zip(*(_keys(labels[column]) for column in labels), strict=True))
    held: dict[tuple[str, ...], set[float]] = {}
    for key, age in zip(keys, ages, strict=False):
        held.setdefault(key, set()).add(age)
    sizes = Counter(keys)
    for stray in (key for key, size in sizes.items() if size <= 3):
        for other, size in sizes.items():
            differing = [place for place, label in enumerate(stray) if label != other[place]]
            if size > sizes[stray] and len(differing) == 1 and not held[stray] & held[other]:
                row, (place,) = keys.index(stray), differing
                raise InputError(
                    f"{name}, row {labels.index[row]}: '{labels.columns[place]}' is '{labels.iloc[row, place]}', which "
                    f"has too few ages to be a group. Did you mean '{other[place]}', which lacks age "
                    f"{ages.iloc[row]:g}? Mend the cell, or remove the row."
                )
