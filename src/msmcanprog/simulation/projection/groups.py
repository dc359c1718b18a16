"""The groups of a census, such as the sexes, as covariates of a model."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from msmcanprog.base.errors import listing
from msmcanprog.model.model import Model
from msmcanprog.model.people import covariate_names
from msmcanprog.simulation.projection.census import Census
from msmcanprog.simulation.projection.cohorts import GROUP
from msmcanprog.simulation.scenario.schema import Scenario
from msmcanprog.tables.groups import group_key
from msmcanprog.tables.table import folded

_SEXES = ("female", "male")


def known_levels(model: Model, scenario: Scenario) -> dict[str, list[object]]:
    """Each covariate that the model or a strategy uses, with any levels that they name for it."""
    levels: dict[str, list[object]] = {name: [] for name in covariate_names(model) if name != model.spec.columns.time}
    for encoding in model.encodings.values():
        for name in levels.keys() & encoding.levels.keys():
            levels[name] += encoding.levels[name]
    for name, distribution in (model.spec.population | scenario.population).items():
        if name in levels:
            levels[name] += distribution.categories or ()
    for name, known in levels.items():
        known += re.findall(rf"\.{re.escape(name)}\[T\.(.*?)\]", " ".join(model.parameters))
        # The parameters do not name the level that the others are compared with, but a sex has only one other.
        if {group_key(name, level) for level in known} == {"male"} and f".{name}[T." in " ".join(model.parameters):
            known.append("Female" if str(known[0])[0].isupper() else "female")
    for strategy in scenario.strategies.values():
        for name, wanted in (item for group in strategy.groups for item in group.when.items()):
            levels.setdefault(name, []).extend(() if isinstance(wanted, tuple) else [wanted])
    return levels


def _source(census: Census, covariate: str) -> str | None:
    """The column that gives a covariate. One called 'male' or 'female' can come from the column of sexes."""
    columns = {folded(column): column for column in census.labels}
    sex = columns.get("sex") or columns.get("gender")
    if folded(covariate) not in columns and folded(covariate) in _SEXES and sex:
        return sex if all(group_key(sex, label) in _SEXES for label in census.rows[sex].unique()) else None
    return columns.get(folded(covariate))


def in_groups(census: Census, levels: Mapping[str, list[object]]) -> tuple[Census, pd.DataFrame]:
    """The census with the number of each row's `GROUP`, and the covariates of each group as the model spells them."""
    frame = pd.DataFrame(index=census.rows.index)
    for name, known in levels.items():
        if (column := _source(census, name)) and folded(column) != folded(name):
            frame[name] = [int(group_key(column, label) == folded(name)) for label in census.rows[column]]
        elif column:
            spelt = {group_key(name, level): level for level in reversed(known)}
            frame[name] = [spelt.get(group_key(name, label), label) for label in census.rows[column]]
    if frame.columns.empty:
        return replace(census, rows=census.rows.assign(**{GROUP: 0})), pd.DataFrame(index=pd.RangeIndex(1))
    number = frame.groupby(list(frame), sort=False).ngroup()
    return replace(census, rows=census.rows.assign(**{GROUP: number})), frame.drop_duplicates(ignore_index=True)


def with_every_level(groups: pd.DataFrame, levels: Mapping[str, list[object]]) -> pd.DataFrame:
    """The groups, and then a row for each level that nobody has. A formula needs them all to name its terms."""
    rows = groups.to_dict("records")
    for name in groups:
        absent = {group_key(name, level): level for level in reversed(levels[name])}
        for level in groups[name]:
            absent.pop(group_key(name, level), None)
        rows += [rows[0] | {name: level} for level in absent.values()]
    return pd.DataFrame(rows)


def added_together(census: Census, groups: pd.DataFrame) -> Iterator[str]:
    """A warning for each column whose groups the model does not tell apart, since it may be meant for one alone."""
    used = [GROUP, *(_source(census, name) for name in groups)]
    for column in census.labels:
        if column not in used and len(labels := census.rows[column].unique()) > 1:
            yield (
                f"{census.name}: nothing in the model depends on '{column}', so {listing(labels, 4)} are added "
                f'together. If it is for one only, write where = {{ "{column}" = "{labels[0]}" }} under [projection].'
            )
