"""A table of diagnoses and the options, as the arrays and named parameters of the equations."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logit

from msmcanprog.base.arrays import Floats, Integers
from msmcanprog.base.errors import InputError, counted, listing
from msmcanprog.ttepe.cells import Cells
from msmcanprog.ttepe.equations import Curve, DesignMatrices, Observed
from msmcanprog.ttepe.options import Options

_USUAL_PRESSURE = 0.2
"""Where the search starts."""


class Parameter(NamedTuple):
    """One parameter of the search. Its `column` goes into the named design `matrix`, for the strata in `group`."""

    name: str
    scale: str
    """How the searched value becomes the reported one: 'log', 'logit', 'plain', 'linear' or 'eligibility'."""
    start: float
    unit: float
    """A substantial change."""
    matrix: str
    group: list[int]
    column: ArrayLike


class LexisLayout:
    """The cells on a grid of age by cohort, and the model's parameters. A cohort is one birth year of one stratum.

    Attributes
    ----------
    ages, births, years : numpy.ndarray
        Every age, birth year and diagnostic year, from the first in the table to the last.
    full_age : int
        From this age on, every case is eligible.
    stratum, birth_year, last_age, whole : numpy.ndarray
        By cohort: the index of its stratum, its birth year, the index of its last observed age, and whether it has
        every age that is taken as observed.
    as_observed : numpy.ndarray
        By age: whether it comes before a plateau, so that its diagnoses are taken from the data.
    informed : dict
        For 'prevalence' and 'pressure': (stratum, year) flags of where the data say anything of the curve.
    names, scales, start, units : numpy.ndarray
        Those fields of the `parameters`.
    """

    def __init__(self, cells: Cells, options: Options) -> None:
        self.cells, self.options = cells, options
        table = cells.table
        self.method = options.method or ("binomial" if cells.has_counts else "least_squares")
        if self.method != "least_squares" and not cells.has_counts:
            raise InputError(f"{cells.name}: a likelihood needs a 'population' column. Add it, or use least_squares.")
        self.warnings = list(cells.warnings)
        self.ages = np.arange(table["age"].min(), table["age"].max() + 1)
        self.births = np.arange(table["birth_year"].min(), table["birth_year"].max() + 1)
        self.years = np.arange(self.births[0] + self.ages[0], (table["birth_year"] + table["age"]).max() + 1)
        self.strata = table["stratum"].unique().tolist()
        self.full_age = options.eligible_from or (self.ages[-1] if options.curve else self.ages[0])
        earliest = self.ages[0] + 1 if options.curve else self.ages[0]
        if not earliest <= self.full_age <= self.ages[-1]:
            raise InputError(
                f"{cells.name} has ages {self.ages[0]} to {self.ages[-1]}, which do not suit eligibility from "
                f"{self.full_age}. Choose an age within them."
            )
        if self.ages[0] > 0:
            self.warnings.append(f"{cells.name} begins at age {self.ages[0]}, so no earlier diagnosis is assumed.")
        self._lay_out_cells()
        self.parameters: list[Parameter] = []
        self._add_prevalence_and_pressure()
        self._add_eligibility()
        self._add_criteria()
        self.names, self.scales = np.array([(each.name, each.scale) for each in self.parameters]).T
        self.start, self.units = np.array([(each.start, each.unit) for each in self.parameters], float).T
        self.design = self._design_matrices()
        if (count := int(self.data.fitted.sum())) <= len(self.parameters):
            places = zip(*self.data.fitted.nonzero(), strict=True)
            named = listing((f"{self.birth_year[cohort]} at age {self.ages[age]}" for age, cohort in places), most=4)
            raise InputError(
                f"{cells.name}: {counted(count, 'cell')} to fit ({named}) are too few for "
                f"{counted(len(self.parameters), 'parameter')}. Add data, lower the eligible age, or simplify."
            )

    def _lay_out_cells(self) -> None:
        table = self.cells.table
        keys = np.column_stack([pd.factorize(table["stratum"])[0], table["birth_year"]])
        cohorts, cohort = np.unique(keys, axis=0, return_inverse=True)
        self.stratum, self.birth_year = cohorts.T
        self.cell = table["age"].to_numpy() - self.ages[0], cohort.ravel()
        """Each cell's age and cohort, as indices."""
        given = self.on_grid(np.ones(len(table))) > 0
        self.as_observed = (self.ages < self.full_age) & (self.options.curve is None)
        self.last_age = len(self.ages) - 1 - given[::-1].argmax(axis=0)
        reached = np.arange(len(self.ages))[:, None] <= self.last_age
        self.whole = ~(reached & ~given)[self.as_observed].any(axis=0)
        if not self.whole.all():
            born = listing(pd.unique(self.birth_year[~self.whole]), most=6)
            self.warnings.append(
                f"Left out {counted(int((~self.whole).sum()), 'cohort')} ({born}) for a missing age below "
                f"{self.full_age}, since those diagnoses are taken as observed. An eligibility curve would use them."
            )
        fitted = given & ~self.as_observed[:, None] & self.whole
        rate, weight = self.on_grid(table["rate"].to_numpy()), self.on_grid(table["population"].to_numpy())
        people = np.where(given & self.cells.has_counts, weight, 1.0)
        for index, name in enumerate(self.strata):
            if not rate[fitted & (self.stratum == index)].any():
                where = f"{self.cells.name}: {name or 'the table'}"
                raise InputError(f"{where} has no diagnoses to fit from age {self.full_age}.")
        if self.method == "least_squares":
            # A plausible variance puts the sum of squares on the scale that the optimiser's checks assume.
            weight = np.full(rate.shape, (0.03 * rate[fitted].mean()) ** -2)
        self.data = Observed(rate, weight, fitted, people)

    def on_grid(self, values: Floats) -> Floats:
        """From (cell, ...) to (age, cohort, ...), with 0 where there is no cell."""
        grid = np.zeros((len(self.ages), len(self.stratum), *values.shape[1:]))
        grid[self.cell] = values
        return grid

    def _add(
        self, name: str, group: list[int], matrix: str, column: ArrayLike, scale: str, start: float = 0, unit: float = 1
    ) -> None:
        if self.options.strata and name.partition(".")[0] not in self.options.shared:
            name += f"[{self.strata[group[0]]}]"
        self.parameters.append(Parameter(name, scale, start, unit, matrix, group, column))

    def _groups(self, part: str) -> list[list[int]]:
        """The strata, in groups that each have their own parameters for this part of the model."""
        every = list(range(len(self.strata)))
        return [every] if part in self.options.shared else [[index] for index in every]

    def _add_prevalence_and_pressure(self) -> None:
        fitted, ages = self.data.fitted, self.ages
        self.informed = {"prevalence": np.zeros((len(self.strata), len(self.births)), bool)}
        self.informed["pressure"] = np.zeros((len(self.strata), len(self.years)), bool)
        for group in self._groups("prevalence"):
            own = np.isin(self.stratum, group)
            start = np.log(1.5 * self.data.rate[:, own].sum(axis=0).max())
            self._add_curve("prevalence", group, self.births, self.birth_year[own & fitted.any(axis=0)], "log", start)
        # The pressure in a cell that is missing still bears on the cohort's later cells.
        in_play = ~self.as_observed[:, None] & np.logical_or.accumulate(fitted[::-1])[::-1]
        for group in self._groups("pressure"):
            used = (ages[:, None] + self.birth_year)[in_play & np.isin(self.stratum, group)]
            self._add_curve("pressure", group, self.years, used, "logit", logit(_USUAL_PRESSURE))
            if self.options.pressure_by_age:
                self._add("pressure.age", group, "pressure_age", ages - ages[-1], "plain", unit=2 / len(ages))

    def _add_eligibility(self) -> None:
        self.symptomless = np.zeros((len(self.strata), len(self.ages)), bool)
        for group in self._groups("eligibility"):
            by_age = self.data.rate[:, np.isin(self.stratum, group)].sum(axis=1)
            if self.options.curve == "logistic":
                rising = self.ages[(by_age > by_age.max() / 2).argmax()]
                self._add("eligibility.midpoint", group, "eligibility", [1, 0], "plain", start=rising)
                self._add("eligibility.spread", group, "eligibility", [0, 1], "log")
            elif self.options.curve == "free":
                self.symptomless[group] = np.cumsum(by_age) == 0
                for age in self.ages[~self.symptomless[group[0]] & (self.ages < self.full_age)]:
                    self._add(f"eligibility.{age}", group, "eligibility", self.ages == age, "eligibility", start=1)

    def _add_criteria(self) -> None:
        first, last = self.years[[0, -1]]
        for year, factor in sorted(self.options.criteria.items()):
            if not first < year <= last:
                raise InputError(f"criteria: {year} is not inside the diagnostic years, {first} to {last}.")
            for group in self._groups("criteria") if factor is None else ():
                self._add(f"criteria.{year}", group, "criteria", self.years >= year, "log")

    def _add_curve(
        self, part: str, group: list[int], years: Integers, used: Integers, scale: str, start: float
    ) -> None:
        """Add prevalence or pressure over these `years`. The data bear only on the `used` ones."""
        form, used = getattr(self.options, part), np.unique(used)
        self.informed[part][group] = np.isin(years, used) if form == "free" else True
        if form == "free":
            # Years that no cell speaks of borrow the nearest, and are reported as missing.
            nearest = used[np.abs(years[:, None] - used).argmin(axis=1)]
            for year in used:
                self._add(f"{part}.{year}", group, f"{part}.level", nearest == year, scale, start)
        elif form == "spline":
            from scipy.interpolate import CubicSpline

            count = self.options.knots
            knots = np.unique(np.linspace(used[0], used[-1], count).round().astype(int))
            if len(knots) < count:
                raise InputError(f"{part}: {count} knots need as many years. Use fewer, or a simpler curve.")
            # Each parameter is the value at a knot. Beyond the end knots the curve goes on straight.
            spline, inside = CubicSpline(knots, np.eye(count), bc_type="natural"), years.clip(knots[0], knots[-1])
            basis = spline(inside) + spline(inside, nu=1) * (years - inside)[:, None]
            for knot, column in zip(knots, basis.T, strict=True):
                self._add(f"{part}.{knot}", group, f"{part}.level", column, scale, start)
        else:
            since, reach = years - years[-1], max(len(years) / 2, 1)
            self._add(f"{part}.level", group, f"{part}.level", np.ones(len(years)), scale, start)
            if form == "linear":
                self._add(f"{part}.trend", group, f"{part}.linear", since, "linear", unit=0.3 / reach)
            elif form != "constant":
                self._add(f"{part}.trend", group, f"{part}.growth", since, "plain", unit=1 / reach)
            if form == "quadratic":
                self._add(f"{part}.curvature", group, f"{part}.growth", since**2, "plain", unit=0.5 / reach**2)

    def _design_matrices(self) -> DesignMatrices:
        def matrix(name: str, length: int) -> Floats:
            values = np.zeros((len(self.strata), length, len(self.parameters)))
            for position, parameter in enumerate(self.parameters):
                if parameter.matrix == name:
                    values[parameter.group, :, position] = parameter.column
            return values

        known = [np.where(self.years >= year, np.log(by), 0) for year, by in self.options.criteria.items() if by]
        return DesignMatrices(
            prevalence=Curve(*(matrix(f"prevalence.{factor}", len(self.births)) for factor in Curve._fields)),
            pressure=Curve(*(matrix(f"pressure.{factor}", len(self.years)) for factor in Curve._fields)),
            pressure_age=matrix("pressure_age", len(self.ages)),
            eligibility=matrix("eligibility", 2 if self.options.curve == "logistic" else len(self.ages)),
            criteria=matrix("criteria", len(self.years)),
            fixed_criteria=sum(known, np.zeros(len(self.years))),
            ages=self.ages.astype(float),
            full_age=np.array(float(self.full_age)),
            symptomless=self.symptomless,
            stratum=self.stratum,
            born=self.birth_year - self.births[0],
            year=np.minimum(self.ages[:, None] + self.birth_year - self.years[0], len(self.years) - 1),
            as_observed=self.as_observed,
        )
