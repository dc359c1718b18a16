"""Standard populations, and which of their age groups a projection can give rates for."""

import os
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import cast

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, listing
from msmcanprog.simulation.projection.census import END, PEOPLE, START, read_census
from msmcanprog.tables.read import TableSource

# Each has groups of five years from birth, and its last is open.
# fmt: off
NAMED = {
    "who": ("the WHO world standard (2000-2025)",
        (886, 869, 860, 847, 822, 793, 761, 715, 659, 604, 537, 455, 372, 296, 221, 152, 91, 63)),
    "segi": ("Segi's world standard (1960)",
        (120, 100, 90, 90, 80, 80, 60, 60, 60, 60, 50, 40, 40, 30, 20, 10, 5, 5)),
    "european_2013": ("the European standard of 2013",
        (50, 55, 55, 55, 60, 60, 65, 70, 70, 70, 70, 65, 60, 55, 50, 40, 25, 15, 10)),
    "european_1976": ("the European standard of 1976",
        (8, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 6, 5, 4, 3, 2, 1, 1)),
}
# fmt: on


@dataclass(frozen=True)
class Standard:
    """Age groups that cover every age, in years. Those that are not standardised over have no weight."""

    title: str
    edges: Floats
    """They run from 0 to infinity."""
    weights: Floats

    @property
    def ages(self) -> tuple[float, float] | None:
        """The birthdays between which rates are standardised, or None if there are no such ages."""
        used = np.flatnonzero(self.weights)
        return (float(self.edges[used[0]]), float(self.edges[used[-1] + 1])) if len(used) else None

    @property
    def ages_text(self) -> str:
        low, high = self.ages or (0, 0)
        if np.isinf(high):
            return f"ages {low:g} and over" if low else "all ages"
        return f"ages {low:g} to {high - 1:g}"

    def only(self, groups: Flags) -> "Standard":
        return Standard(self.title, self.edges, self.weights * groups)

    def between(self, ages: tuple[float, float]) -> "Standard":
        """Truncated to these ages. The upper one may be a group's last completed year, or the birthday that ends it."""
        low, high = ages
        high = high if high in self.edges else high + 1 if high + 1 in self.edges else high
        high = np.inf if high > self.edges[-2] else high
        if low not in self.edges or high not in self.edges or low >= high:
            begin = listing((f"{edge:g}" for edge in self.edges[:-1]), 25)
            raise InputError(f"projection.standard_ages: give whole groups of the standard. They begin at {begin}.")
        return self.only((low <= self.edges[:-1]) & (self.edges[1:] <= high))

    def covered_by(self, is_there: Flags, spared_below: float) -> "Standard":
        """Truncated to the longest run of groups in which every year of age `is_there`.

        Below the age `spared_below` the rates are known to be 0, so those groups need nobody.
        """
        ends = np.where(np.isinf(self.edges[1:]), self.edges[:-1] + 1, self.edges[1:])
        spans = zip(self.edges[:-1].astype(int), ends.astype(int), strict=True)
        is_peopled = np.array([high <= len(is_there) and is_there[low:high].all() for low, high in spans])
        is_spared = self.edges[1:] <= spared_below
        runs = [list(run) for usable, run in groupby(range(len(ends)), (is_peopled | is_spared).item) if usable]
        at_risk = (self.weights > 0) & ~is_spared
        longest = max((run for run in runs if at_risk[run].any()), key=lambda run: at_risk[run].sum(), default=[])
        return self.only(np.isin(np.arange(len(ends)), longest))


def standard_of(given: object, folder: Path) -> Standard:
    """A named standard, or the user's own table of ages and weights. A path counts from the `folder`."""
    if isinstance(given, str) and (key := "_".join(given.casefold().split())) in NAMED:
        title, weights = NAMED[key]
        return Standard(title, np.append(5.0 * np.arange(len(weights)), np.inf), np.array(weights, float))
    if isinstance(given, str | os.PathLike) and not (given := folder / given).exists():
        raise InputError(f"projection.standard: '{given}' is not a file, nor one of {listing(NAMED)}.")
    table = read_census(cast(TableSource, given))
    rows = table.rows
    if rows[START].duplicated().any() or table.warnings:
        why = table.warnings[0] if table.warnings else f"{table.name} has several rows for an age. Give one."
        raise InputError(f"projection.standard: {why}")
    edges = np.unique([0, *rows[START], *rows[END], np.inf])
    own = np.zeros(len(edges) - 1)
    own[np.searchsorted(edges, rows[START])] = rows[PEOPLE]
    return Standard(f"the standard in {table.name}", edges, own)
