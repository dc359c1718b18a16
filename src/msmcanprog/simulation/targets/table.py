"""Reading a table of targets, and checking what can be checked without a model."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.simulation.targets.ages import closed_gaps, column_of_bands, labelled_ages
from msmcanprog.simulation.targets.rows import (
    AT_SCREENS,
    OBSERVED,
    OPTIONAL_NUMBERS,
    OPTIONAL_TEXTS,
    Targets,
    definition_of,
)
from msmcanprog.tables import cells
from msmcanprog.tables.bands import parse_band
from msmcanprog.tables.read import Table, TableSource, read_table

_TEXTS = ("outcome", "group", "strategy")
_NUMBERS = ("age_from", "age_to", *OBSERVED)
_CHOICES = {"among": ("cohort", "screened", "undiagnosed"), "likelihood": ("binomial", "poisson", "normal")}
_OTHER_NAMES = {"follow_up_to": "follow_up"}
_WOULD_CHANGE_THE_MEANING = r"(?<![a-z])(follow|since|rounds?(?![a-z])|entry)"


def read_targets(
    source: "TableSource | Targets",
    covariates: Mapping[str, Collection[str]] | None = None,
    per_year: float | None = 1.0,
) -> Targets:
    """Read and check a table of targets.

    Columns named after `covariates` restrict a row to people with that value. Each comes with the model's spellings of
    its levels. `per_year` of the model's units of time make a year. It is None for a user's own simulator, which alone
    knows what its ages mean, so that numbers are left as they are.
    """
    if isinstance(source, Targets):
        return source
    table, covariates = read_table(source, (*_TEXTS, *_NUMBERS)), covariates or {}
    table.column("outcome", "which names what each target measures")
    cells.refuse_thousands_points(table, "count", "total")
    if table.cells.empty:
        raise InputError(f"{table.name} has no targets.")
    named = tuple(name for name in covariates if table.has(name) and name not in (*_TEXTS, *_NUMBERS))
    rows = pd.DataFrame({name: _texts(table, name) for name in (*_TEXTS, *named)}, table.cells.index, dtype=object)
    for name in named:
        rows[name] = _as_the_model_spells(rows[name], covariates[name])
    targets = Targets(table.name, rows, named)
    used = [*rows, *_NUMBERS, *_read_optional_columns(table, targets, per_year)]
    headings = {table.column(name, "").name for name in used if table.has(name)}
    unused = [str(name) for name in table.cells if name not in headings]
    if bands := column_of_bands(table, unused):
        unused.remove(bands)
    if not table.has("se") and (other := next((name for name in unused if name.casefold() == "sd"), None)):
        raise InputError(f"{table.name}: the column '{other}' would be ignored, and there is no 'se'. Rename it.")
    warnings = [*_read_ages(table, targets, bands, per_year)]
    for name in OBSERVED:
        rows[name] = _numbers(table, targets, name)
    warnings += _settle_among(targets)
    for name in unused if any(rows["strategy"]) else ():
        if re.search(_WOULD_CHANGE_THE_MEANING, name, re.I):
            known = listing(["round", "follow_up_from", "follow_up_to", "age_at_entry"])
            warnings.append(f"{table.name}: the column '{name}' is ignored. Those that restrict a row are {known}.")
    if unused and (alike := targets.keys.duplicated().to_numpy()).any():
        message = f"this measures the same as an earlier row. The model has no covariate {listing(unused)}."
        warnings.append(str(targets.error(int(alike.argmax()), message)))
    return replace(targets, warnings=tuple(warnings))


def _texts(table: Table, name: str) -> list[str]:
    if not table.has(name):
        return [""] * len(table.cells)
    indices, labels = cells.labels(table.column(name, ""), keep=frozenset({"null"}))
    return np.array([*labels, ""], object)[indices].tolist()


def _numbers(table: Table, targets: Targets, name: str) -> Floats:
    if not table.has(name):
        return np.full(len(table.cells), np.nan)
    values, unreadable = cells.numbers(table, table.column(name, ""), counts=name in ("count", "total"))
    targets.refuse(unreadable, f"'{name}' is not a finite number. Mend it, or leave it empty.")
    return values


def _as_the_model_spells(levels: pd.Series, known: Collection[str]) -> pd.Series:
    """A published table's 'Female' is the model's 'female', unless the model has both."""
    spelling = {level.casefold(): level for level in known}
    return levels.map(lambda level: level if level in known else spelling.get(level.casefold(), level)).astype(object)


def _read_optional_columns(table: Table, targets: Targets, per_year: float | None) -> list[str]:
    """Add those that the table has to the rows, and give their headings."""
    rows, found = targets.rows, []
    for name in (*OPTIONAL_TEXTS, "likelihood", *OPTIONAL_NUMBERS):
        heading = next((each for each in (name, _OTHER_NAMES.get(name, name)) if table.has(each)), None)
        if heading is None or heading in targets.covariates or (per_year is None and name != "likelihood"):
            continue
        found.append(heading)
        is_number = name in OPTIONAL_NUMBERS
        rows[name] = _numbers(table, targets, heading) if is_number else [t.casefold() for t in _texts(table, heading)]
        for position, text in enumerate(rows[name] if name in _CHOICES else ()):
            if text and text not in _CHOICES[name]:
                raise targets.error(position, f"'{name}' cannot be '{text}'. {suggest(text, _CHOICES[name])}")
    if per_year and table.has("age_at_entry") and "age_at_entry" not in targets.covariates:
        if "entry_age_from" in found or "entry_age_to" in found:
            raise InputError(f"{table.name}: give 'age_at_entry', or 'entry_age_from' and 'entry_age_to', not both.")
        found.append("age_at_entry")
        every_row = np.ones(len(rows), bool)
        start, end, doubts = labelled_ages(table, table.column("age_at_entry", ""), every_row, per_year)
        if doubts:
            raise InputError(doubts[0])
        rows["entry_age_from"], rows["entry_age_to"] = start, end
    without_strategy = (rows["strategy"] == "").to_numpy()
    for name in ("round", *OPTIONAL_NUMBERS):
        given = (targets.optional(name).notna() & (targets.optional(name) != "")).to_numpy()
        mend = "Name one, which for a control arm may have no screens."
        targets.refuse(given & without_strategy, f"'{name}' is for a row with a 'strategy'. {mend}")
    return found


def _read_ages(table: Table, targets: Targets, bands: str | None, per_year: float | None) -> list[str]:
    """Add 'age_from' and 'age_to' to the rows, and give any warnings about how they were read."""
    rows, warnings = targets.rows, list[str]()
    labelled = np.full(len(rows), bands is not None)
    first, last = np.full(len(rows), np.nan), _numbers(table, targets, "age_to")
    if table.has("age_from"):
        bands, column = "age_from", table.column("age_from", "")
        first, labelled = cells.numbers(table, column)
        unreadable = labelled & np.array([parse_band(cell) is None for cell in column])
        targets.refuse(unreadable, "'age_from' is not a finite number, nor a band such as 50-54. Mend it.")
        targets.refuse(labelled & ~np.isnan(last), "'age_from' holds a whole band, so leave 'age_to' empty.")
    if bands is not None and labelled.any():
        definitions = map(definition_of, rows["outcome"], rows["strategy"])
        over_a_range = [getattr(row, "ages", "") == "over a range" for row in definitions]
        lasts_a_year = over_a_range | (rows["strategy"] != "").to_numpy()
        labels = table.column(bands, "").where(labelled)
        start, end, warnings = labelled_ages(table, labels, lasts_a_year, per_year or 1)
        first, last = np.where(labelled, start, first), np.where(labelled, end, last)
    targets.refuse(first > last, "'age_to' is before 'age_from'. Swap them.")
    if per_year == 1:
        series = rows.astype(str).fillna("").groupby(list(rows)).ngroup().to_numpy()
        ends, of_gaps = closed_gaps(table, first, np.where(labelled, np.nan, last), series)
        last, warnings = np.where(labelled, last, ends), warnings + of_gaps
        if "entry_age_from" in rows and "entry_age_to" in rows and not table.has("age_at_entry"):
            entry = rows["entry_age_from"].to_numpy(), rows["entry_age_to"].to_numpy()
            rows["entry_age_to"], of_gaps = closed_gaps(table, *entry, np.zeros(len(rows), np.intp), "entry_age_to")
            warnings += of_gaps
    rows["age_from"], rows["age_to"] = first, last
    return warnings


def _settle_among(targets: Targets) -> list[str]:
    """Fill in 'among' for the rows that are of those screened, and warn wherever the table leaves room for doubt.

    A paper's 'found 671 of 46,655 at ages 50 to 54' is among those screened at those ages. A simulation's outcomes are
    among the whole cohort, and mistaking the one for the other is wrong by a factor of several.
    """
    rows, among = targets.rows, targets.optional("among").to_numpy()
    definitions = map(definition_of, rows["outcome"], rows["strategy"])
    unsaid = (among == "") & np.array([row is not None and row.unit == "per 1,000" for row in definitions])
    at_screens, by_round = rows["outcome"].isin(AT_SCREENS).to_numpy(), targets.optional("round").to_numpy() != ""
    counted, valued = rows["total"].notna().to_numpy(), rows["value"].notna().to_numpy()
    periods = rows["age_from"], rows["age_to"], *map(targets.optional, ("follow_up_from", "follow_up_to"))
    in_a_period = np.any([period.notna() for period in periods], axis=0)
    # Interval cancers come later than their screens, so they share no band of age with them.
    inferred = unsaid & at_screens & counted & in_a_period & ~by_round & (rows["outcome"] != "interval_cancers").values
    if (screened := inferred | (unsaid & at_screens & by_round)).any():
        rows["among"] = np.where(screened, "screened", among)
    of_cohort = unsaid & ~screened & np.where(at_screens, counted | (valued & in_a_period), counted & in_a_period)
    mend = "To confirm or change that, add a column 'among', with 'screened' or 'cohort'."
    return [
        *targets.warning(inferred, f"'total' is taken as the screens done at these ages or times. {mend}"),
        *targets.warning(of_cohort, f"this is taken as among the whole cohort, screened and alive or not. {mend}"),
    ]
