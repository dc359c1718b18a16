"""A table of targets: what each row measures and, for calibration, its value and error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.intervals import Z_95
from msmcanprog.simulation import measures
from msmcanprog.tables import cells
from msmcanprog.tables.read import Table, read_table

_TEXTS = ("outcome", "group", "strategy")
_NUMBERS = ("age_from", "age_to", "value", "se", "lower", "upper", "count", "total")
_OF_AGE = r"(?<![a-z])age"
_MEANS = ("sojourn_time", "dwell_time", "life_expectancy")
PER_100_000 = ("incidence", "mortality")


@dataclass(frozen=True)
class Targets:
    name: str
    rows: pd.DataFrame
    """Every column, empty or NaN where it was not given. The index names the rows."""
    covariates: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, position: int, message: str) -> InputError:
        return InputError(f"{self.name}, row {self.rows.index[position]}: {message}")

    def refuse(self, bad: Any, message: str) -> None:
        if np.any(bad):
            raise self.error(int(np.argmax(bad)), message)

    @property
    def keys(self) -> pd.DataFrame:
        """What identifies each row, for results."""
        return self.rows[["outcome", "age_from", "age_to", "group", "strategy", *self.covariates]].reset_index(
            drop=True
        )

    @property
    def labels(self) -> list[str]:
        def label(row: Any) -> str:
            ages = "-".join(dict.fromkeys(f"{age:g}" for age in (row["age_from"], row["age_to"]) if np.isfinite(age)))
            parts = row["outcome"], row["group"], row["strategy"], *(row[name] for name in self.covariates), ages
            return " ".join(part for part in parts if part)

        return [label(row) for _, row in self.rows.iterrows()]

    def observed(self) -> tuple[Floats, Floats]:
        """Each value and its standard error: as given, from a 95% interval, or from counts."""
        value, se, lower, upper, count, total = self.rows[list(_NUMBERS[2:])].to_numpy().T
        counted, scale = (
            ~np.isnan(count) | ~np.isnan(total),
            np.array(list(map(_per, self.rows["outcome"], self.rows["strategy"]))),
        )
        rate = scale > 1
        self.refuse(counted & np.isnan(scale), "this is a mean, so it has no 'count'. Give 'value' and 'se'.")
        self.refuse(
            counted & ~((count >= 0) & (total > 0) & (rate | (count <= total))),
            "give a 'count' from 0 up to a 'total' above 0.",
        )
        with np.errstate(all="ignore"):
            # Half an event keeps a count of 0 from claiming to be exact.
            share = (count + 0.5) / (total + 1)
            from_counts = np.where(rate, np.sqrt(count + 0.5) / total, np.sqrt(share * (1 - share) / total)) * scale
            value = np.where(np.isnan(value), count / total * scale, value)
            self.refuse(
                counted & (np.abs(value - count / total * scale) > from_counts),
                "'value' disagrees with 'count' over 'total'. Give one or the other.",
            )
        self.refuse(np.isnan(value), "there is no 'value'. Give one, or a 'count' and a 'total'.")
        self.refuse((lower > value) | (upper < value), "'value' is outside 'lower' to 'upper'. Mend them.")
        se = np.where(np.isnan(se), np.where(np.isnan(upper - lower), from_counts, (upper - lower) / (2 * Z_95)), se)
        self.refuse(np.isnan(se), "there is no error. Give 'se', or 'lower' and 'upper', or 'count' and 'total'.")
        self.refuse(
            se <= 0, "the standard error must be above 0, since no model meets a target exactly. Give the tolerance."
        )
        return value, se


def _per(outcome: str, strategy: str) -> float:
    """What a count over a total is multiplied by, in the outcome's unit."""
    if strategy:
        return 1e3 if measures.is_per_1000(outcome) else 1.0 if measures.is_share(f"{outcome}.") else np.nan
    return 1e5 if outcome in PER_100_000 else np.nan if outcome in _MEANS else 1.0


def _texts(table: Table, name: str) -> list[str]:
    if not table.has(name):
        return [""] * len(table.cells)
    indices, labels = cells.labels(table.column(name, ""), keep=frozenset({"null"}))
    return np.array([*labels, ""], object)[indices].tolist()


def read_targets(source: Any, covariates: Sequence[str] = ()) -> Targets:
    """Columns named after `covariates` restrict a row to people with that value."""
    if isinstance(source, Targets):
        return source
    table = read_table(source, (*_TEXTS, *_NUMBERS))
    table.column("outcome", "which names what each target measures")
    cells.refuse_thousands_points(table, "count", "total")
    if table.cells.empty:
        raise InputError(f"{table.name} has no targets.")
    named = tuple(name for name in covariates if table.has(name) and name not in (*_TEXTS, *_NUMBERS))
    rows = pd.DataFrame({name: _texts(table, name) for name in (*_TEXTS, *named)}, table.cells.index, dtype=object)
    targets = Targets(table.name, rows, named)
    for name in _NUMBERS:
        rows[name] = np.nan
        if table.has(name):
            rows[name], unreadable = cells.numbers(table, table.column(name, ""))
            targets.refuse(unreadable, f"'{name}' is not a finite number. Mend it, or leave it empty.")
    used = {table.column(name, "").name for name in rows if table.has(name)}
    unused = [str(name) for name in table.cells if name not in used]
    for usual, pattern in (("age_from", _OF_AGE), ("age_to", _OF_AGE), ("se", r"^sd$")):
        if not table.has(usual) and (other := next((n for n in unused if re.search(pattern, n, re.I)), None)):
            raise InputError(
                f"{table.name}: the column '{other}' would be ignored, and there is no '{usual}'. Rename it."
            )
    targets.refuse(rows["age_from"] > rows["age_to"], "'age_to' is before 'age_from'. Swap them.")
    if unused and (alike := targets.keys.duplicated().to_numpy()).any():
        message = f"this measures the same as an earlier row. The model has no covariate {listing(unused)}."
        return replace(targets, warnings=(str(targets.error(int(alike.argmax()), message)),))
    return targets
