"""Warnings for tables of targets that can be read, but that their authors may well have meant otherwise."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Integers
from msmcanprog.base.errors import listing
from msmcanprog.simulation.targets.rows import Targets, definition_of
from msmcanprog.tables import cells
from msmcanprog.tables.table import Table, folded

_WOULD_CHANGE_THE_MEANING = r"(?<![a-z])(follow|since|rounds?(?![a-z])|entry)"
_SPANS = ("age", "entry_age", "follow_up")


def series_of(keys: pd.DataFrame, but: Sequence[str] = ()) -> Integers:
    """Give one number to the rows that agree in all `but` some columns."""
    kept = keys.drop(columns=list(but), errors="ignore")
    return kept.astype(str).fillna("").groupby(list(kept)).ngroup().to_numpy()


def of_unused_columns(table: Table, targets: Targets, unused: list[str]) -> list[str]:
    """Warn of those that look as if they should change what a row means."""
    warnings, has_strategies = [], any(targets.rows["strategy"])
    for name in unused:
        if has_strategies and re.search(_WOULD_CHANGE_THE_MEANING, name, re.I):
            known = listing(["round", "follow_up_from", "follow_up_to", "age_at_entry"])
            warnings.append(f"{table.name}: the column '{name}' is ignored. Those that restrict a row are {known}.")
        elif not has_strategies and folded(name) in ("arm", "trial arm", "study arm"):
            mend = "If it names strategies, call it 'strategy'."
            warnings.append(f"{table.name}: the column '{name}' is ignored, so no row is screened. {mend}")
        elif folded(name) in ("unit", "units", "per"):
            warnings += _of_units(targets, table.column(name, ""))
    if unused and (alike := targets.keys.duplicated().to_numpy()).any():
        message = f"this measures the same as an earlier row. The model has no covariate {listing(unused)}."
        warnings.append(str(targets.error(int(alike.argmax()), message)))
    return warnings


def _of_units(targets: Targets, column: pd.Series) -> list[str]:
    def multiplier(cell: object) -> float:
        text = cells.text_of(cell).casefold()
        if re.search(r"%|per ?cent", text):
            return 100
        match = re.search(r"(?<![\d^])1(?:[,.\s]?0){2,}(?!\d)", text)
        return float(re.sub(r"\D", "", match[0])) if match else np.nan

    rows = targets.rows
    units = [getattr(row, "unit", "") for row in map(definition_of, rows["outcome"], rows["strategy"])]
    differs = np.abs(np.array(list(map(multiplier, column))) - targets.scales) > 0
    differs &= rows["value"].notna().to_numpy() & (np.array(units) != "")
    first = int(differs.argmax())
    return targets.warning(
        differs,
        f"'{column.name}' is '{column.iloc[first]}', but that column is ignored, and the unit of this outcome is "
        f"'{units[first]}'. Convert 'value' and its error.",
    )


def of_follow_up(targets: Targets) -> list[str]:
    """Trials number their years of follow-up from 0 or from 1, so no period is stretched to meet the next."""
    rows = targets.rows
    since, until = (targets.optional(name).to_numpy() for name in ("follow_up_from", "follow_up_to"))
    units = [getattr(row, "unit", "") for row in map(definition_of, rows["outcome"], rows["strategy"])]
    series = series_of(targets.keys, ["follow_up_from", "follow_up_to"])
    alike = series[:, None] == series
    gap = (alike & (until[:, None] + 1 == since)).any(axis=1) & ~(alike & (until[:, None] == since)).any(axis=1)
    from_entry = np.isnan(since) & (np.array(units) == "per 100,000 years")
    repeats = from_entry & (alike & from_entry & (until[:, None] > until)).any(axis=1)
    return [
        *targets.warning(
            gap,
            "this period ends on reaching 'follow_up_to', one short of where the next begins. If no time is meant to "
            "be left out, write years 0-4 and 5-9, or 1-5 and 6-10, as 0 to 5 and 5 to 10.",
        ),
        *targets.warning(
            repeats,
            "this rate runs from entry, and so takes in the period of another row. If it is of the later period alone, "
            "give 'follow_up_from'. If not, those events count twice.",
        ),
    ]


def of_margins(targets: Targets, counted: Flags) -> list[str]:
    """Warn of a row such as 'All ages' or 'Persons', whose count and total are the sums of those of other rows."""
    keys, counts = targets.keys, targets.rows[["count", "total"]].to_numpy()
    is_margin = np.zeros(len(keys), bool)
    ways = [*([f"{span}_from", f"{span}_to"] for span in _SPANS), *([name] for name in ("round", *targets.covariates))]
    for columns in (way for way in ways if keys.columns.isin(way).any()):
        series = series_of(keys, columns)
        for number in np.unique(series[counted]):
            if len(own := np.flatnonzero(counted & (series == number))) > 2:
                largest = own[counts[own, 1].argmax()]
                count, total = counts[own].sum(axis=0) - counts[largest]
                # Printed person-years are rounded, so their sum may be a little off.
                is_margin[largest] |= count == counts[largest, 0] and np.isclose(total, counts[largest, 1], rtol=1e-3)
    return targets.warning(
        is_margin,
        "its 'count' and 'total' are the sums of other rows, so those events count twice, and intervals are too "
        "narrow. Remove the row.",
    )
