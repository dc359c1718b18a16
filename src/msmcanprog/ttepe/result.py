"""What a TTEPE fit says."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.files import plain
from msmcanprog.base.html import notebook_html
from msmcanprog.base.intervals import INTERVAL, POSITIVE, SHARE, UNBOUNDED, Z_95, Bounds
from msmcanprog.fitting.uncertainty import Uncertainty, intervals
from msmcanprog.optimize.derivatives import value_and_slopes
from msmcanprog.optimize.diagnose import Optimum
from msmcanprog.ttepe import equations
from msmcanprog.ttepe.layout import Layout

FORMAT_VERSION = 1
_MARGINS = {"overall": [], "cohort": ["stratum", "birth_year"], "age": ["stratum", "age"]}


def _natural(layout: Layout, values: Any) -> Any:
    """A linear trend is searched for as a share of its level, which comes just before it."""
    scale = layout.field("scale")
    with np.errstate(all="ignore"):
        bent = np.where(scale == "log", np.exp(values), np.where(scale == "logit", 1 / (1 + np.exp(-values)), values))
        return np.where(scale == "linear", bent * np.roll(bent, 1, axis=-1), bent)


def reported(layout: Layout, values: Floats, covariance: Floats) -> dict[str, Floats]:
    """The columns of `INTERVAL`, for (..., parameter) values. Intervals are symmetric on the scale of the search."""
    estimate, slopes = value_and_slopes(lambda shift: _natural(layout, values + shift), np.zeros(values.shape[-1]))
    se, reach = (
        np.sqrt(np.sum(slopes @ covariance * slopes, axis=-1)),
        Z_95 * np.sqrt(np.diagonal(covariance, 0, -1, -2)),
    )
    linear = layout.field("scale") == "linear"
    ends = [np.where(linear, estimate + side * Z_95 * se, _natural(layout, values + side * reach)) for side in (-1, 1)]
    return dict(zip(INTERVAL, (estimate, se, *ends), strict=True))


class Result:
    """Tables have `stratum`, which is empty without strata, and `estimate`, `se`, `lower` and `upper`."""

    def __init__(self, layout: Layout, optimum: Optimum, uncertainty: Uncertainty, dispersion: float) -> None:
        self._layout, self._optimum, self._uncertainty = layout, optimum, uncertainty
        self.status: str = optimum.status
        self.converged = optimum.converged
        self.method: str = layout.method
        self.dispersion = dispersion if layout.cells.has_counts else np.nan
        """Pearson's chi-square over its degrees of freedom."""

    def _course(self, values: Any) -> dict[str, Any]:
        layout = self._layout
        with np.errstate(all="ignore"):
            found = equations.course(
                np, layout.options.curve, values[:, None], layout.maps, layout.data.rate[..., None]
            )
        return {name: value[..., 0] for name, value in found.items()}

    @cached_property
    def _best(self) -> dict[str, Any]:
        return self._course(self._optimum.values)

    def _table(self, keys: pd.DataFrame, pick: Callable[[dict[str, Any]], Any], bounds: Bounds) -> pd.DataFrame:
        def function(values: Any) -> Any:
            return np.ravel(pick(self._course(values)))

        return keys.assign(**intervals(function, self._optimum.values, self._uncertainty, bounds))

    def _curve(self, part: str, key: str, places: Any, bounds: Bounds) -> pd.DataFrame:
        keys = pd.MultiIndex.from_product([self._layout.strata, places], names=["stratum", key]).to_frame(index=False)
        table = self._table(keys, lambda course: course[part], bounds)
        if part in self._layout.informed:
            table.loc[~self._layout.informed[part].ravel(), list(INTERVAL)] = np.nan
        return table

    def summary(self) -> pd.DataFrame:
        """A row per `parameter`, with a `note`."""
        layout, names = self._layout, self._layout.field("name").tolist()
        table = pd.DataFrame({"parameter": names} | reported(layout, self._optimum.values, self._uncertainty.matrix))
        usable = self._uncertainty.usable
        table.loc[~usable | ((layout.field("scale") == "linear") & ~np.roll(usable, 1)), list(INTERVAL[1:])] = np.nan
        if (free := layout.field("scale") == "eligibility").any():
            stratum, age = layout.field("place")[free].T
            table.loc[free, list(INTERVAL)] = self.eligibility()[list(INTERVAL)].to_numpy()[
                stratum * len(layout.ages) + age
            ]
        return table.assign(note=[self._optimum.notes.get(name, "") for name in names])

    @property
    def parameters(self) -> dict[str, float]:
        return self.summary().set_index("parameter")["estimate"].to_dict()

    def prevalence(self) -> pd.DataFrame:
        """By `birth_year`, under the first criteria."""
        return self._curve("prevalence", "birth_year", self._layout.births, POSITIVE)

    def pressure(self) -> pd.DataFrame:
        """By diagnostic `year`: the chance that an eligible case is diagnosed. With an age term, at the last age."""
        return self._curve("pressure", "year", self._layout.years, SHARE)

    def eligibility(self) -> pd.DataFrame:
        """By `age`. It is missing before a plateau."""
        table = self._curve("eligibility", "age", self._layout.ages, SHARE)
        table.loc[np.tile(self._layout.as_observed, len(self._layout.strata)), list(INTERVAL)] = np.nan
        return table

    def undiagnosed(self) -> pd.DataFrame:
        """The share of each cohort's cases who are still undiagnosed after its last observed `age`."""
        layout, maps = self._layout, self._layout.maps
        own = np.flatnonzero(layout.whole & layout.informed["prevalence"][maps.stratum, maps.born])
        keys = {"stratum": np.array(layout.strata)[maps.stratum[own]], "birth_year": layout.births[maps.born[own]]}
        keys["age"] = layout.ages[layout.last_age[own]]
        return self._table(
            pd.DataFrame(keys), lambda c: (1 - c["cumulative"] / c["cases"])[layout.last_age[own], own], SHARE
        )

    def attribution(self) -> pd.DataFrame:
        """The rise in cumulative diagnoses to one `age`, from the `first` cohort to the `last` that reached it.

        Its `ratio` is the product of those of prevalence, criteria and pressure. A `share` is of its logarithm.
        """
        layout, tables = self._layout, []
        for index, stratum in enumerate(layout.strata):
            own = np.flatnonzero((layout.maps.stratum == index) & layout.data.fitted.any(axis=0))
            if len(own) < 2:
                continue
            age = np.sort(layout.last_age[own])[min(len(own) // 2, len(own) - 2)]
            ends = own[layout.last_age[own] >= age][[0, -1]]

            def logs(course: dict[str, Any], index: int = index, age: int = age, ends: Any = ends) -> Any:
                levels = (
                    course["prevalence"][index, layout.maps.born[ends]],
                    course["cases"][age, ends],
                    course["cumulative"][age, ends],
                )
                prevalence, cases, diagnoses = (np.log(last / first) for first, last in levels)
                return np.array([diagnoses, prevalence, cases - prevalence, diagnoses - cases])

            first, last = layout.births[layout.maps.born[ends]]
            keys = pd.DataFrame(
                {
                    "stratum": stratum,
                    "first": first,
                    "last": last,
                    "age": layout.ages[age],
                    "cause": ["all", "prevalence", "criteria", "pressure"],
                }
            )
            tables.append(self._table(keys.assign(measure="ratio"), lambda course: np.exp(logs(course)), POSITIVE))
            shares = self._table(keys.assign(measure="share"), lambda course: logs(course) / logs(course)[0], UNBOUNDED)
            # Shares of a change that may be none at all mean nothing.
            if not (tables[-1]["lower"][0] > 1 + 1e-9 or tables[-1]["upper"][0] < 1 - 1e-9):
                shares[list(INTERVAL)] = np.nan
            tables.append(shares[1:])
        if not tables:
            raise InputError("A rise needs at least two cohorts.")
        table = pd.concat(tables)
        return table[(table["cause"] != "criteria") | bool(layout.options.criteria)].reset_index(drop=True)

    def cells(self) -> pd.DataFrame:
        """The data, with each cell's `fitted` rate. That is missing where the model takes the cell as observed."""
        layout = self._layout
        fitted = np.where(layout.data.fitted, self._best["diagnoses"], np.nan)[layout.cell]
        return layout.cells.table[["stratum", "birth_year", "age", "population", "rate"]].assign(fitted=fitted)

    def chi_square(self, by: str = "overall") -> pd.DataFrame:
        """Pearson's `statistic`, `df` and `p_value`: 'overall', by 'cohort' or by 'age'.

        The parameters use up degrees of freedom in proportion to each part's number of cells.
        """
        if by not in _MARGINS:
            raise InputError(f"Unknown 'by': '{by}'. {suggest(by, _MARGINS)}")
        if not self._layout.cells.has_counts:
            raise InputError("A chi-square needs counts. Add a 'population' column.")
        cells = self.cells().dropna(subset="fitted").query("fitted > 0 or rate > 0")
        variance = (cells["fitted"] * (1 if self.method == "poisson" else 1 - cells["fitted"])).clip(1e-30)
        terms = cells.assign(statistic=cells["population"] * (cells["rate"] - cells["fitted"]) ** 2 / variance, whole=0)
        table = (
            terms.groupby(_MARGINS[by] or "whole")["statistic"]
            .agg(cells="size", statistic="sum")
            .reset_index(drop=by == "overall")
        )
        table["df"] = table["cells"] * max(1 - len(self._layout.parameters) / len(cells), 0)
        return table.assign(p_value=chdtrc(table["df"], table["statistic"]))

    @cached_property
    def _caveats(self) -> tuple[str, ...]:
        layout, best, fitted, messages = (
            self._layout,
            self._best,
            self._layout.data.fitted,
            list(self._optimum.messages),
        )
        if layout.cells.has_counts and (overall := self.chi_square().iloc[0])["p_value"] < 0.001:
            widened = layout.options.overdispersion and not layout.options.equal_variance
            messages.append(
                f"The model does not fit: chi-square {overall['statistic']:,.1f} on {overall['df']:.0f} degrees of "
                f"freedom. {'Intervals are widened for that, but a' if widened else 'A'} wrong curve biases the "
                "estimates. Look at the fit by age and cohort."
            )
        age = int(fitted.any(axis=1).argmax())
        seen, expected = (rates[age][fitted[age]].sum() for rates in (layout.data.rate, best["diagnoses"]))
        if not layout.options.curve and seen < 0.85 * expected:
            messages.append(
                f"At age {layout.ages[age]} there are only {seen / expected:.0%} of the expected diagnoses, so some "
                "cases are probably not eligible yet. Raise 'eligible_from', or scan over it."
            )
        if (best["cases"] * fitted > 1).any():
            messages.append("The model has more cases than people. Check the unit of the rates, and 'per'.")
        if (best["chance"][fitted] > equations.SOFT_CAP).any():
            messages.append("The curve of pressure reaches 1, and is held below that, so its parameters may mislead.")
        lines = [1 + curve.linear @ self._optimum.values for curve in (layout.maps.prevalence, layout.maps.pressure)]
        if min(line.min() for line in lines) < equations.SOFT_FLOOR:
            messages.append("A linear curve reaches 0, and is held above that. An exponential one would suit better.")
        if ((best["cumulative"] > best["cases"] * (1 + 1e-9)) & fitted).any():
            messages.append("Some cohorts have more diagnoses than the model has cases. Check the criteria and curves.")
        return tuple(messages)

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self._layout.warnings, *self._caveats)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table that this fit can give, by name."""
        names = ["prevalence", "pressure", "eligibility", "undiagnosed", "cells"]
        tables = {"parameters": self.summary()} | {name: getattr(self, name)() for name in names}
        if (np.bincount(self._layout.maps.stratum, self._layout.data.fitted.any(axis=0)) > 1).any():
            tables["attribution"] = self.attribution()
        if self._layout.cells.has_counts:
            tables |= {f"chi_square_{by}": self.chi_square(by) for by in _MARGINS}
        return tables

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        layout, tables = self._layout, self.tables()
        return plain(
            {
                "format_version": FORMAT_VERSION,
                **{key: getattr(self, key) for key in ("converged", "status", "method", "dispersion", "warnings")},
                "n_cells": layout.data.fitted.sum(),
                "last_birth_year": layout.births[-1],
                "last_year": layout.years[-1],
                "parameters": tables.pop("parameters").set_index("parameter").to_dict("index"),
                **{name: table.to_dict("records") for name, table in tables.items() if name != "cells"},
                "options": layout.options.model_dump(),
            }
        )

    @property
    def _heading(self) -> str:
        return f"TTEPE: {self.status}, {self.method.replace('_', ' ')}, {self._layout.data.fitted.sum():,} cells"

    def __repr__(self) -> str:
        return f"<{self._heading}>\n{self.summary().to_string(index=False)}"

    def _repr_html_(self) -> str:
        return notebook_html(self._heading, self.warnings, self.summary())
