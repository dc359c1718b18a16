"""A table of targets: what each row measures and, for calibration, its value and error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.intervals import Z_95
from msmcanprog.outcomes.definitions import SCALES, SIMULATED, TARGETS, Outcome
from msmcanprog.tables import cells
from msmcanprog.tables.read import Table, TableSource, read_table

_TEXTS = ("outcome", "group", "strategy")
_OBSERVED = ("value", "se", "lower", "upper", "count", "total")
_NUMBERS = ("age_from", "age_to", *_OBSERVED)
_OF_AGE = r"(?<![a-z])age"


@dataclass(frozen=True)
class Targets:
    """The rows of a table of targets, and the `name` by which messages call it."""

    name: str
    rows: pd.DataFrame
    """Every column, empty or NaN where it was not given. The index names the rows."""
    covariates: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def error(self, position: int, message: str) -> InputError:
        return InputError(f"{self.name}, row {self.rows.index[position]}: {message}")

    def refuse(self, bad: Flags | np.bool_, message: str) -> None:
        if np.any(bad):
            raise self.error(int(np.argmax(bad)), message)

    @property
    def keys(self) -> pd.DataFrame:
        """What identifies each row, for results."""
        columns = ["outcome", "age_from", "age_to", "group", "strategy", *self.covariates]
        return self.rows[columns].reset_index(drop=True)

    @property
    def labels(self) -> list[str]:
        """A few words for each row, such as 'incidence 50-70'."""

        def label(row: pd.Series) -> str:
            ages = "-".join(dict.fromkeys(f"{age:g}" for age in (row["age_from"], row["age_to"]) if np.isfinite(age)))
            parts = row["outcome"], row["group"], row["strategy"], *(row[name] for name in self.covariates), ages
            return " ".join(part for part in parts if part)

        return [label(row) for _, row in self.rows.iterrows()]

    def observed(self) -> tuple[Floats, Floats]:
        """Each value and its standard error: as given, from a 95% interval, or from counts."""
        value, se, lower, upper, count, total = self.rows[list(_OBSERVED)].to_numpy().T
        counted = ~np.isnan(count) | ~np.isnan(total)
        scale = np.array(list(map(_scale_of_counts, self.rows["outcome"], self.rows["strategy"])))
        is_rate = scale > 1
        self.refuse(counted & np.isnan(scale), "this is a mean, so it has no 'count'. Give 'value' and 'se'.")
        possible = (count >= 0) & (total > 0) & (is_rate | (count <= total))
        self.refuse(counted & ~possible, "give a 'count' from 0 up to a 'total' above 0.")
        with np.errstate(all="ignore"):
            # Half an event keeps a count of 0 from claiming to be exact.
            share = (count + 0.5) / (total + 1)
            from_counts = np.where(is_rate, np.sqrt(count + 0.5) / total, np.sqrt(share * (1 - share) / total)) * scale
            value = np.where(np.isnan(value), count / total * scale, value)
            disagrees = counted & (np.abs(value - count / total * scale) > from_counts)
        self.refuse(disagrees, "'value' disagrees with 'count' over 'total'. Give one or the other.")
        self.refuse(np.isnan(value), "there is no 'value'. Give one, or a 'count' and a 'total'.")
        self.refuse((lower > value) | (upper < value), "'value' is outside 'lower' to 'upper'. Mend them.")
        se = np.where(np.isnan(se), np.where(np.isnan(upper - lower), from_counts, (upper - lower) / (2 * Z_95)), se)
        self.refuse(np.isnan(se), "there is no error. Give 'se', or 'lower' and 'upper', or 'count' and 'total'.")
        why = "since no model meets a target exactly"
        self.refuse(se <= 0, f"the standard error must be above 0, {why}. Give the tolerance.")
        return value, se


def definition_of(outcome: str, strategy: str) -> Outcome | None:
    """The row of the table of outcomes, or None for an outcome of a user's own simulator."""
    return SIMULATED.get(outcome.partition(".")[0]) if strategy else TARGETS.get(outcome)


def _scale_of_counts(outcome: str, strategy: str) -> float:
    """What a count over a total is multiplied by, in the outcome's unit. It is NaN for a mean."""
    if row := definition_of(outcome, strategy):
        return SCALES.get(row.unit, np.nan)
    return np.nan if strategy else 1.0


def _texts(table: Table, name: str) -> list[str]:
    if not table.has(name):
        return [""] * len(table.cells)
    indices, labels = cells.labels(table.column(name, ""), keep=frozenset({"null"}))
    return np.array([*labels, ""], object)[indices].tolist()


def read_targets(source: "TableSource | Targets", covariates: Sequence[str] = ()) -> Targets:
    """Read and check a table of targets. Columns named after `covariates` restrict a row to people with that value."""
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
            message = f"the column '{other}' would be ignored, and there is no '{usual}'. Rename it."
            raise InputError(f"{table.name}: {message}")
    targets.refuse(rows["age_from"] > rows["age_to"], "'age_to' is before 'age_from'. Swap them.")
    if unused and (alike := targets.keys.duplicated().to_numpy()).any():
        message = f"this measures the same as an earlier row. The model has no covariate {listing(unused)}."
        return replace(targets, warnings=(str(targets.error(int(alike.argmax()), message)),))
    return targets
