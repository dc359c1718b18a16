"""Reading a table of targets, and checking what can be checked without a model."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, suggest
from msmcanprog.outcomes.definitions import SIMULATED, TARGETS
from msmcanprog.simulation.targets.ages import closed_gaps, column_of_bands, labelled_ages, unit_caveats
from msmcanprog.simulation.targets.doubts import of_follow_up, of_unused_columns, series_of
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
from msmcanprog.tables.table import folded

_TEXTS = ("outcome", "group", "strategy")
_NUMBERS = ("age_from", "age_to", *OBSERVED)
_CHOICES = {"among": ("cohort", "screened", "undiagnosed"), "likelihood": ("binomial", "poisson", "normal")}
_OTHER_NAMES = {"follow_up_to": "follow_up"}
_NEED_A_STRATEGY = ("round", "follow_up", "age_at_entry", *OPTIONAL_NUMBERS)
_TOTALS = ("total", "totals", "subtotal", "grand total", "sum", "overall")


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
    if table.cells.empty:
        raise InputError(f"{table.name} has no targets.")
    named = tuple(name for name in covariates if table.has(name) and name not in (*_TEXTS, *_NUMBERS))
    rows = pd.DataFrame({name: _texts(table, name) for name in (*_TEXTS, *named)}, table.cells.index, dtype=object)
    for name in named:
        rows[name] = _as_the_model_spells(rows[name], covariates[name])
    targets = Targets(table.name, rows, named)
    if per_year:
        _refuse_totals(table, targets, "outcome")
        rows["outcome"] = rows["outcome"].map(_as_outcomes_are_spelt).astype(object)
    notes = _notes(table, targets)
    used = [*rows, *_NUMBERS, *_read_optional_columns(table, targets, per_year, notes)]
    headings = {table.column(name, "").name for name in used if table.has(name)}
    unused = [str(name) for name in table.cells if name not in headings]
    if bands := column_of_bands(table, unused):
        unused.remove(bands)
    if not table.has("se") and (other := next((name for name in unused if name.casefold() == "sd"), None)):
        raise InputError(f"{table.name}: the column '{other}' would be ignored, and there is no 'se'. Rename it.")
    warnings = [f"{table.name}: the column '{name}' is taken as a note, since {why}." for name, why in notes.items()]
    warnings += _read_ages(table, targets, bands, per_year)
    for name in OBSERVED:
        rows[name] = _numbers(table, targets, name)
    warnings += _settle_among(targets)
    warnings += of_unused_columns(table, targets, [name for name in unused if name not in notes])
    warnings += of_follow_up(targets)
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


def _as_outcomes_are_spelt(text: str) -> str:
    """'Screen detected' is 'screen_detected'. What follows a point is the user's own name for a test or a stage."""
    head, point, own = text.partition(".")
    name = folded(head).replace("-", " ").replace(" ", "_")
    return name + point + own if name in TARGETS or name in SIMULATED else text


def _refuse_totals(table: Table, targets: Targets, name: str) -> None:
    is_total = np.array([text.casefold().rstrip(":") in _TOTALS for text in _texts(table, name)])
    targets.refuse(is_total, "this is a total of other rows, which would count their events twice. Remove the row.")


def _notes(table: Table, targets: Targets) -> dict[str, str]:
    """The columns that have the name of an optional one but only describe a source, each with how that shows."""
    has_strategy, why = (targets.rows["strategy"] != "").to_numpy(), {}
    for name in (*_NEED_A_STRATEGY, *_CHOICES):
        if not table.has(name) or name in targets.covariates:
            continue
        texts = np.array([text.casefold() for text in _texts(table, name)])
        given, heading = texts != "", str(table.column(name, "").name)
        if not given.any():
            continue
        if name in _CHOICES:
            matters = table.has("count") if name == "likelihood" else has_strategy[given].any()
            if not matters and not np.isin(texts, _CHOICES[name]).any():
                why[heading] = f"it holds none of {', '.join(_CHOICES[name])}"
        elif table.has("age_from") and table.has("age_to") and not has_strategy[given].any():
            why[heading] = "its rows have no 'strategy'. They describe an unscreened birth cohort at their ages"
    return why


def _read_optional_columns(table: Table, targets: Targets, per_year: float | None, notes: Collection[str]) -> list[str]:
    """Add those that the table has to the rows, and give their headings."""
    rows, found = targets.rows, []

    def has(name: str) -> bool:
        return table.has(name) and name not in targets.covariates and table.column(name, "").name not in notes

    for name in (*OPTIONAL_TEXTS, "likelihood", *OPTIONAL_NUMBERS):
        heading = next((each for each in (name, _OTHER_NAMES.get(name, name)) if has(each)), None)
        if heading is None or name in targets.covariates or (per_year is None and name != "likelihood"):
            continue
        found.append(heading)
        is_number = name in OPTIONAL_NUMBERS
        if heading == "follow_up":
            periods = np.array(
                [bool(band and band.first < band.last) for band in map(parse_band, _texts(table, heading))]
            )
            targets.refuse(periods, "give the two ends of this period as 'follow_up_from' and 'follow_up_to'.")
        rows[name] = _numbers(table, targets, heading) if is_number else [t.casefold() for t in _texts(table, heading)]
        for position, text in enumerate(rows[name] if name in _CHOICES else ()):
            if text and text not in _CHOICES[name]:
                raise targets.error(position, f"'{name}' cannot be '{text}'. {suggest(text, _CHOICES[name])}")
    if per_year and has("age_at_entry"):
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
        heading = name if table.has(name) else _OTHER_NAMES.get(name, "age_at_entry")
        mend = "Name one, which for a control arm may have no screens."
        targets.refuse(given & without_strategy, f"'{heading}' is for a row with a 'strategy'. {mend}")
    return found


def _read_ages(table: Table, targets: Targets, bands: str | None, per_year: float | None) -> list[str]:
    """Add 'age_from' and 'age_to' to the rows, and give any warnings about how they were read."""
    rows, warnings = targets.rows, list[str]()
    _refuse_totals(table, targets, bands or "age_from")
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
        warnings += unit_caveats(table, labels, per_year or 1)
        first, last = np.where(labelled, start, first), np.where(labelled, end, last)
    targets.refuse(first > last, "'age_to' is before 'age_from'. Swap them.")
    if per_year == 1:
        ends, of_gaps = closed_gaps(table, first, np.where(labelled, np.nan, last), series_of(rows))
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
    screened = inferred | (unsaid & at_screens & by_round)
    if "among" in targets.covariates:
        mend = "For those screened, give the covariate 'among' another name."
        return targets.warning(screened, f"this is taken as among the whole cohort, screened or not. {mend}")
    if screened.any():
        rows["among"] = np.where(screened, "screened", among)
    of_cohort = unsaid & ~screened & np.where(at_screens, counted | (valued & in_a_period), counted & in_a_period)
    mend = "To confirm or change that, add a column 'among', with 'screened' or 'cohort'."
    return [
        *targets.warning(inferred, f"'total' is taken as the screens done at these ages or times. {mend}"),
        *targets.warning(of_cohort, f"this is taken as among the whole cohort, screened and alive or not. {mend}"),
    ]
