"""A table of diagnoses and the options, as the arrays and named parameters of the equations."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, counted, listing
from msmcanprog.ttepe.cells import Cells
from msmcanprog.ttepe.equations import Curve, Maps, Observed
from msmcanprog.ttepe.options import Options

_USUAL_PRESSURE = 0.2


class Parameter(NamedTuple):
    name: str
    scale: str
    """How the searched value becomes the reported one: 'log', 'logit', 'plain', 'linear' or 'eligibility'."""
    start: float
    unit: float
    """A substantial change."""
    place: tuple[int, int]
    """For 'eligibility', the stratum and age whose value it reports."""


class Layout:
    def __init__(self, cells: Cells, options: Options) -> None:
        self.cells, self.options, table = cells, options, cells.table
        self.method = options.method or ("binomial" if cells.has_counts else "least_squares")
        if self.method != "least_squares" and not cells.has_counts:
            raise InputError(f"{cells.name}: a likelihood needs a 'population' column. Add it, or use least_squares.")
        self.warnings = list(cells.warnings)
        self.ages = np.arange(table["age"].min(), table["age"].max() + 1)
        self.births = np.arange(table["birth_year"].min(), table["birth_year"].max() + 1)
        self.years = np.arange(self.births[0] + self.ages[0], (table["birth_year"] + table["age"]).max() + 1)
        self.strata = table["stratum"].unique().tolist()
        self.full_age = options.eligible_from or (self.ages[-1] if options.curve else self.ages[0])
        if not (self.ages[0] + bool(options.curve) <= self.full_age <= self.ages[-1]):
            raise InputError(
                f"{cells.name} has ages {self.ages[0]} to {self.ages[-1]}, which do not suit eligibility from "
                f"{self.full_age}. Choose an age within them."
            )
        if self.ages[0] > 0:
            self.warnings.append(f"{cells.name} begins at age {self.ages[0]}, so no earlier diagnosis is assumed.")
        self._lay_out_cells()
        self.parameters: list[Parameter] = []
        self._columns: dict[str, list[tuple[int, list[int], Any]]] = {}
        self._add_parameters()
        self.maps = self._maps()
        if (count := int(self.data.fitted.sum())) <= len(self.parameters):
            raise InputError(
                f"{cells.name}: {counted(count, 'cell')} to fit ({self._cells_named()}) are too few for "
                f"{counted(len(self.parameters), 'parameter')}. Add data, lower the eligible age, or simplify."
            )

    def _cells_named(self) -> str:
        ages, cohorts = self.data.fitted.nonzero()
        born = self.cohorts["birth_year"].to_numpy()
        return listing((f"{born[c]} at age {self.ages[a]}" for a, c in zip(ages, cohorts, strict=True)), most=4)

    def _lay_out_cells(self) -> None:
        table = self.cells.table
        keys = pd.DataFrame({"index": pd.factorize(table["stratum"])[0], "birth_year": table["birth_year"]})
        self.cohorts = keys.drop_duplicates().sort_values(list(keys), ignore_index=True)
        self.cell = table["age"].to_numpy() - self.ages[0], keys.groupby(list(keys)).ngroup().to_numpy()
        """Each cell's age and cohort, as indices."""
        self.given = self.spread(np.ones(len(table))) > 0
        self.as_observed = (self.ages < self.full_age) & (self.options.curve is None)
        self.last_age = len(self.ages) - 1 - self.given[::-1].argmax(axis=0)
        self.reached = np.arange(len(self.ages))[:, None] <= self.last_age
        self.whole = ~(self.reached & ~self.given)[self.as_observed].any(axis=0)
        if not self.whole.all():
            born = listing(self.cohorts["birth_year"][~self.whole].unique(), most=6)
            self.warnings.append(
                f"Left out {counted(int((~self.whole).sum()), 'cohort')} ({born}) for a missing age below "
                f"{self.full_age}, since those diagnoses are taken as observed. An eligibility curve would use them."
            )
        fitted = self.given & ~self.as_observed[:, None] & self.whole
        rate, population = self.spread(table["rate"].to_numpy()), self.spread(table["population"].to_numpy())
        people = np.where(self.given & self.cells.has_counts, population, 1.0)
        for index, name in enumerate(self.strata):
            if not rate[fitted & (self.cohorts["index"] == index).to_numpy()].any():
                raise InputError(
                    f"{self.cells.name}: {name or 'the table'} has no diagnoses to fit from age {self.full_age}."
                )
        if self.method == "least_squares":
            # A plausible variance puts the sum of squares on the scale that the optimiser's verdicts assume.
            population = np.full(rate.shape, (0.03 * rate[fitted].mean()) ** -2)
        self.data = Observed(rate, population, fitted, people)

    def spread(self, values: Any) -> Floats:
        """From (cell, ...) to (age, cohort, ...)."""
        grid = np.zeros((len(self.ages), len(self.cohorts), *values.shape[1:]))
        grid[self.cell] = values
        return grid

    def _add(
        self, name: str, group: list[int], matrix: str, column: Any, scale: str, start: float, unit: float = 1
    ) -> None:
        label = (
            f"[{self.strata[group[0]]}]"
            if self.options.strata and name.split(".")[0] not in self.options.shared
            else ""
        )
        self._columns.setdefault(matrix, []).append((len(self.parameters), group, column))
        self.parameters.append(Parameter(name + label, scale, start, unit, (group[0], int(np.argmax(column)))))

    def _groups(self, part: str) -> list[list[int]]:
        every = list(range(len(self.strata)))
        return [every] if part in self.options.shared else [[index] for index in every]

    def _add_parameters(self) -> None:
        options, fitted, born = self.options, self.data.fitted, self.cohorts["birth_year"].to_numpy()
        in_play = ~self.as_observed[:, None] & np.logical_or.accumulate(fitted[::-1])[::-1]
        self.informed = {"prevalence": np.zeros((len(self.strata), len(self.births)), bool)}
        self.informed["pressure"] = np.zeros((len(self.strata), len(self.years)), bool)
        for group in self._groups("prevalence"):
            own = self.cohorts["index"].isin(group).to_numpy()
            highest = self.data.rate[:, own].sum(axis=0).max()
            self._add_curve("prevalence", group, self.births, born[own & fitted.any(axis=0)], np.log(1.5 * highest))
        for group in self._groups("pressure"):
            used = (self.ages[:, None] + born)[in_play & self.cohorts["index"].isin(group).to_numpy()]
            self._add_curve("pressure", group, self.years, used, logit(_USUAL_PRESSURE))
            if options.pressure_by_age:
                self._add(
                    "pressure.age", group, "pressure_age", self.ages - self.ages[-1], "plain", 0, 2 / len(self.ages)
                )
        self.symptomless = np.zeros((len(self.strata), len(self.ages)), bool)
        for group in self._groups("eligibility") if options.curve else ():
            by_age = self.data.rate[:, self.cohorts["index"].isin(group)].sum(axis=1)
            if options.curve == "logistic":
                rising = self.ages[(by_age > by_age.max() / 2).argmax()]
                self._add("eligibility.midpoint", group, "eligibility", [1, 0], "plain", rising)
                self._add("eligibility.spread", group, "eligibility", [0, 1], "log", 0)
                continue
            self.symptomless[group] = np.cumsum(by_age) == 0
            for age in self.ages[~self.symptomless[group[0]] & (self.ages < self.full_age)]:
                self._add(f"eligibility.{age}", group, "eligibility", self.ages == age, "eligibility", 1.0)
        for year, factor in sorted(options.criteria.items()):
            if not self.years[0] < year <= self.years[-1]:
                raise InputError(
                    f"criteria: {year} is not inside the diagnostic years, {self.years[0]} to {self.years[-1]}."
                )
            for group in self._groups("criteria") if factor is None else ():
                self._add(f"criteria.{year}", group, "criteria", self.years >= year, "log", 0)

    def _add_curve(self, part: str, group: list[int], years: Any, used: Any, start: float) -> None:
        form, scale, used = getattr(self.options, part), "log" if part == "prevalence" else "logit", np.unique(used)
        self.informed[part][group] = np.isin(years, used) if form == "free" else True
        if form == "free":
            for year in used:
                # Years that no cell speaks of borrow the nearest, and are reported as missing.
                nearest = used[np.abs(years[:, None] - used).argmin(axis=1)]
                self._add(f"{part}.{year}", group, f"{part}.level", nearest == year, scale, start)
        elif form == "spline":
            from scipy.interpolate import CubicSpline

            knots = np.unique(np.linspace(used[0], used[-1], self.options.knots).round().astype(int))
            if len(knots) < self.options.knots:
                raise InputError(
                    f"{part}: {self.options.knots} knots need as many years. Use fewer, or a simpler curve."
                )
            spline, inside = CubicSpline(knots, np.eye(len(knots)), bc_type="natural"), years.clip(knots[0], knots[-1])
            for knot, column in zip(
                knots, (spline(inside) + spline(inside, 1) * (years - inside)[:, None]).T, strict=True
            ):
                self._add(f"{part}.{knot}", group, f"{part}.level", column, scale, start)
        else:
            since, reach = years - years[-1], max(len(years) / 2, 1)
            self._add(f"{part}.level", group, f"{part}.level", np.ones(len(years)), scale, start)
            if form == "linear":
                self._add(f"{part}.trend", group, f"{part}.linear", since, "linear", 0, 0.3 / reach)
            elif form != "constant":
                self._add(f"{part}.trend", group, f"{part}.growth", since, "plain", 0, 1 / reach)
            if form == "quadratic":
                self._add(f"{part}.curvature", group, f"{part}.growth", since**2, "plain", 0, 0.5 / reach**2)

    def _maps(self) -> Maps:
        def matrix(name: str, length: int) -> Floats:
            values = np.zeros((len(self.strata), length, len(self.parameters)))
            for position, group, column in self._columns.get(name, ()):
                values[group, :, position] = column
            return values

        def curve(part: str, length: int) -> Curve:
            return Curve(*(matrix(f"{part}.{factor}", length) for factor in Curve._fields))

        born, known = self.cohorts["birth_year"].to_numpy(), self.options.criteria.items()
        return Maps(
            curve("prevalence", len(self.births)),
            curve("pressure", len(self.years)),
            matrix("pressure_age", len(self.ages)),
            matrix("eligibility", 2 if self.options.curve == "logistic" else len(self.ages)),
            matrix("criteria", len(self.years)),
            sum((np.log(factor or 1) * (self.years >= year) for year, factor in known), np.zeros(len(self.years))),
            self.ages.astype(float),
            np.array(float(self.full_age)),
            self.symptomless,
            self.cohorts["index"].to_numpy(),
            born - self.births[0],
            np.minimum(self.ages[:, None] + born - self.years[0], len(self.years) - 1),
            self.as_observed,
        )

    @property
    def kind(self) -> tuple[str | None, str]:
        return self.options.curve, self.method

    def field(self, name: str) -> Any:
        return np.array([getattr(parameter, name) for parameter in self.parameters])
