"""The rows of a table of targets: what each measures and, for calibration, its value and error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.intervals import Z_95
from msmcanprog.outcomes.definitions import SCALES, SIMULATED, TARGETS, UNDER_STRATEGY, Outcome

OBSERVED = ("value", "se", "lower", "upper", "count", "total")
OPTIONAL_TEXTS = ("round", "among")
OPTIONAL_NUMBERS = ("entry_age_from", "entry_age_to", "follow_up_from", "follow_up_to")
"""These, like the optional texts, are in `Targets.rows` and in results only if the table uses them."""
AT_SCREENS = (
    *("screen_detected", "overdiagnosed", "missed_cancers", "interval_cancers"),
    *("false_positives", "biopsies", "negative_biopsies"),
)
"""The outcomes per 1,000 that each come of one screen, and so can be had among those screened."""
_ONCE_IN_A_LIFE = (
    *("screened", "screen_detected", "overdiagnosed", "interval_cancers"),
    *("clinical_cancers", "cancer_deaths", "other_deaths"),
)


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

    def warning(self, rows: Flags, message: str) -> list[str]:
        """A warning that names the first of these rows and counts the others, if there are any."""
        others = f" The same holds for {rows.sum() - 1} more of the rows." if rows.sum() > 1 else ""
        return [f"{self.error(int(rows.argmax()), message)}{others}"] if rows.any() else []

    def optional(self, name: str) -> pd.Series:
        """A column that the table may lack. It is then empty, as it is if a covariate has taken its name."""
        if name in self.rows and name not in self.covariates:
            return self.rows[name]
        return pd.Series(np.nan if name in OPTIONAL_NUMBERS else "", self.rows.index)

    @property
    def keys(self) -> pd.DataFrame:
        """What identifies each row, for results."""
        optional = [name for name in (*OPTIONAL_TEXTS, *OPTIONAL_NUMBERS) if name in self.rows]
        columns = ["outcome", "age_from", "age_to", "group", "strategy", *optional, *self.covariates]
        return self.rows[list(dict.fromkeys(columns))].reset_index(drop=True)

    @property
    def labels(self) -> list[str]:
        """A few words for each row, such as 'incidence 50-70'."""
        return [label_of_target(row) for _, row in self.keys.iterrows()]

    @property
    def scales(self) -> Floats:
        """What each count over its total is multiplied by, in the outcome's unit. It is NaN for a mean."""
        return np.array(list(map(_scale_of_counts, self.rows["outcome"], self.rows["strategy"])))

    def as_given(self) -> tuple[Floats, Floats]:
        """Each value and its standard error: as given, from a 95% interval, or from counts; or else NaN."""
        value, se, lower, upper = self.rows[["value", "se", "lower", "upper"]].to_numpy().T
        from_counts, their_se = self._from_counts()
        se = np.where(np.isnan(se), np.where(np.isnan(upper - lower), their_se, (upper - lower) / (2 * Z_95)), se)
        return np.where(np.isnan(value), from_counts, value), se

    def _from_counts(self) -> tuple[Floats, Floats]:
        """Values and rough standard errors. Those are for display and for scaling: the likelihood does not use them."""
        (count, total), scale = self.rows[["count", "total"]].to_numpy().T, self.scales
        with np.errstate(all="ignore"):
            # Half an event keeps a count of 0 from claiming to be exact.
            share = (count + 0.5) / (total + 1)
            se = np.where(self.may_exceed_total, np.sqrt(count + 0.5) / total, np.sqrt(share * (1 - share) / total))
            return np.where(total > 0, count / total * scale, np.nan), np.where(total > 0, se * scale, np.nan)

    @property
    def may_exceed_total(self) -> Flags:
        """Which counts are of events, of which a person or a person-year can have several, and not of people."""
        rows = zip(self.rows["outcome"], self.rows["strategy"], self.optional("among"), strict=True)
        stated = self.optional("likelihood").to_numpy()
        return np.where(stated == "binomial", False, (stated == "poisson") | [_counts_events(*row) for row in rows])

    def observed(self) -> tuple[Floats, Floats]:
        """What `as_given` gives, once every row is known to have a value and an error that agree."""
        lower, upper, count, total = self.rows[["lower", "upper", "count", "total"]].to_numpy().T
        counted = ~np.isnan(count) | ~np.isnan(total)
        self.refuse(counted & np.isnan(self.scales), "this is a mean, so it has no 'count'. Give 'value' and 'se'.")
        possible = (count >= 0) & (total > 0) & (self.may_exceed_total | (count <= total))
        self.refuse(counted & ~possible, "give a 'count' from 0 up to a 'total' above 0.")
        (value, se), (from_counts, their_se) = self.as_given(), self._from_counts()
        disagrees = counted & (np.abs(value - from_counts) > their_se)
        self.refuse(disagrees, "'value' disagrees with 'count' over 'total'. Give one or the other.")
        self.refuse(np.isnan(value), "there is no 'value'. Give one, or a 'count' and a 'total'.")
        self.refuse((lower > value) | (upper < value), "'value' is outside 'lower' to 'upper'. Mend them.")
        self.refuse(np.isnan(se), "there is no error. Give 'se', or 'lower' and 'upper', or 'count' and 'total'.")
        why = "since no model meets a target exactly"
        self.refuse(se <= 0, f"the standard error must be above 0, {why}. Give the tolerance.")
        return value, se


def label_of_target(keys: pd.Series) -> str:
    """A few words for a row of `Targets.keys`, or for some of its columns."""

    def span(name: str, prefix: str) -> str:
        ends = keys.get(f"{name}_from"), keys.get(f"{name}_to")
        text = "-".join(dict.fromkeys(f"{end:g}" for end in ends if pd.notna(end)))
        return text and prefix + text

    texts = {name: text for name, text in keys.items() if isinstance(text, str) and text and name != "among"}
    parts = [f"round {text}" if name == "round" else text for name, text in texts.items()]
    parts += [span("entry_age", "entry "), span("follow_up", "follow-up "), span("age", "")]
    return " ".join(filter(None, parts))


def definition_of(outcome: str, strategy: str) -> Outcome | None:
    """The row of the table of outcomes, or None for an outcome of a user's own simulator."""
    if strategy:
        return UNDER_STRATEGY.get(outcome) or SIMULATED.get(outcome.partition(".")[0])
    return TARGETS.get(outcome)


def _scale_of_counts(outcome: str, strategy: str) -> float:
    if row := definition_of(outcome, strategy):
        return SCALES.get(row.unit, np.nan)
    return np.nan if strategy else 1.0


def _counts_events(outcome: str, strategy: str, among: str) -> bool:
    row = definition_of(outcome, strategy)
    if row is None or row.unit == "share":
        return False
    return row.unit != "per 1,000" or not (outcome in _ONCE_IN_A_LIFE or among == "screened")
