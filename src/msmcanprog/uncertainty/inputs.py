"""Uncertain inputs from any mix of sources, as one map from independent normal scores."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, announced, check_whole, listing, suggest
from msmcanprog.bayes.priors import named_tables
from msmcanprog.fitting.result import fit_behind
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.model.model import as_model
from msmcanprog.uncertainty.stated import Quantile, quantile_of


class InputGroup(Protocol):
    """Inputs that vary together, and apart from all others."""

    names: list[str]
    dimension: int
    centre: Floats

    def at(self, scores: Floats) -> Floats: ...

    def pushed(self, index: int, share: float, together: bool) -> Floats:
        """With one input at a quantile. The others stay put, or go `together` to where that makes them likeliest."""
        ...


class _Stated:
    def __init__(self, quantiles: dict[str, Quantile], correlation: Floats) -> None:
        self.names, self.dimension, self._quantiles = list(quantiles), len(quantiles), list(quantiles.values())
        self._correlation, self._root = correlation, np.linalg.cholesky(correlation)
        self.centre = self._values(np.zeros(self.dimension))

    def _values(self, scores: Floats) -> Floats:
        shares = ndtr(scores).clip(1e-15, 1 - 1e-15)
        return np.stack([quantile(shares[..., index]) for index, quantile in enumerate(self._quantiles)], axis=-1)

    def at(self, scores: Floats) -> Floats:
        return self._values(scores @ self._root.T)

    def pushed(self, index: int, share: float, together: bool) -> Floats:
        return self._values(ndtri(share) * (self._correlation if together else np.eye(self.dimension))[index])


class _Estimated:
    """Normal around a fit's estimates, or the rows of a table of draws."""

    def __init__(
        self, names: list[str], centre: Floats, uncertainty: Uncertainty, caveats: tuple[str, ...] = ()
    ) -> None:
        self.names, self.centre, self._uncertainty, self.caveats = names, centre, uncertainty, caveats
        self.dimension = len(names) if uncertainty.draws is None else 1

    def at(self, scores: Floats) -> Floats:
        if (draws := self._uncertainty.draws) is None:
            return self._uncertainty.at(self.centre, scores)
        return draws[np.minimum(ndtr(scores[:, 0]) * len(draws), len(draws) - 1).astype(int)]

    def pushed(self, index: int, share: float, together: bool) -> Floats:
        draws, matrix = self._uncertainty.draws, self._uncertainty.matrix
        variance = matrix[index, index]
        # Parameters that are constrained to be equal move as one in either case.
        tied = np.isclose(matrix[index], variance, 1e-9, 0) & np.isclose(np.diag(matrix), variance, 1e-9, 0)
        if draws is None:
            return self.centre + ndtri(share) * np.sqrt(variance) * (matrix[index] / variance if together else tied)
        # By normal scores, so that each stays within the range of its own draws.
        scores = ndtri((pd.DataFrame(draws).rank().to_numpy() - 0.5) / len(draws))
        pull = np.clip(scores[:, index] @ scores / np.sum(scores[:, index] ** 2), -1, 1) if together else tied * 1.0
        own = ndtri(np.mean(draws <= self.centre, axis=0).clip(1e-9, 1 - 1e-9))
        shares = ndtr(own * (1 - np.abs(pull)) + pull * ndtri(share))
        return np.where(pull == 0, self.centre, [np.quantile(*each) for each in zip(draws.T, shares, strict=True)])


def _estimated(source: Any) -> _Estimated:
    if isinstance(source, pd.DataFrame) or (hasattr(source, "draws") and not hasattr(source, "model")):
        table = source if isinstance(source, pd.DataFrame) else source.draws
        values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
        if len(table) < 2 or not np.isfinite(values).all() or not table.columns.is_unique:
            raise InputError("A table of draws needs two or more rows, distinct columns, and a number in every cell.")
        return _Estimated(list(map(str, table.columns)), values.mean(axis=0), Uncertainty.from_draws("table", values))
    fit = fit_behind(source)
    model = as_model(source) if fit is None else fit.model
    names, values, caveats = list(model.parameters), np.array(list(model.parameters.values())), model.caveats
    if fit is None:
        return _Estimated(names, values, Uncertainty.none(len(names)), caveats)
    if not fit.converged and fit._uncertainty.draws is None:
        raise InputError(
            "The fit did not converge, or is not identified, so draws from it would mislead. Mend it first."
        )
    if held := np.array(names)[~fit._uncertainty.usable].tolist():
        caveats += (f"{listing(held)} lie on a boundary, and are taken as known. A bootstrap would vary them.",)
    return _Estimated(names, values, fit._uncertainty, caveats)


def _pairs(correlations: Any) -> Iterator[tuple[Any, Any, Any]]:
    if isinstance(correlations, pd.DataFrame):
        yield from ((a, b, correlations.loc[a, b]) for a in correlations.index for b in correlations.columns)
        return
    for entry in correlations.items() if isinstance(correlations, Mapping) else correlations:
        flat = (*entry[0], entry[1]) if isinstance(correlations, Mapping) else entry
        if not isinstance(flat, list | tuple) or len(flat) != 3:
            raise InputError(f"correlations: give two names and a number, not {entry!r}.")
        yield flat[0], flat[1], flat[2]


def _copulas(quantiles: dict[str, Quantile], correlations: Any) -> list[_Stated]:
    names, matrix = list(quantiles), np.where(np.eye(len(quantiles)), 1.0, np.nan)
    for *pair, value in _pairs(correlations):
        for name in pair:
            if name not in names:
                raise InputError(f"correlations: '{name}' has no stated distribution. {suggest(name, names)}")
        i, j = map(names.index, pair)
        if not (isinstance(value, Real) and abs(float(value)) <= 1) or abs(matrix[i, j] - value) > 1e-9:
            raise InputError(f"correlations: {listing(pair)} have {value!r}. Give each pair one number, from -1 to 1.")
        matrix[i, j] = matrix[j, i] = value
    matrix, blocks = np.nan_to_num(matrix), []
    count, labels = connected_components(matrix != 0) if names else (0, np.zeros(0))
    for label in range(count):
        members = np.flatnonzero(labels == label)
        own = matrix[np.ix_(members, members)]
        variances, axes = np.linalg.eigh(own)
        if variances[0] < 1e-10:
            culprits = listing(np.array(names)[members[np.abs(axes[:, 0]) > 0.1]])
            raise InputError(
                f"The correlations among {culprits} are not positive definite: they cannot all hold at once. "
                "Weaken some, or add those that are missing, which count as 0."
            )
        blocks.append(_Stated({names[member]: quantiles[names[member]] for member in members}, own))
    return blocks


class Inputs:
    """Uncertain values, from sources that are independent of each other.

    A source is a dict of stated distributions by name, a DataFrame of joint draws, or a fit: by its covariance,
    its posterior or its bootstrap. A later source may replace a value that an earlier one holds fixed.
    `correlations` joins stated distributions by a Gaussian copula: `{("a", "b"): 0.5}`, or a DataFrame.
    """

    def __init__(self, *sources: Any, correlations: Any = ()) -> None:
        quantiles: dict[str, Quantile] = {}
        self._blocks: list[InputGroup] = []
        for source in sources:
            if not isinstance(source, Mapping):
                self._blocks.append(_estimated(source))
                continue
            for name, given in named_tables(source):
                if name in quantiles:
                    raise InputError(f"'{name}' has two distributions. Keep one.")
                quantiles[name] = quantile_of(name, given)
        self._blocks += _copulas(quantiles, correlations)
        self.names: tuple[str, ...] = tuple(dict.fromkeys(name for block in self._blocks for name in block.names))
        varying = [name for block in self._blocks for name in self._varying(block)]
        if twice := [name for name in dict.fromkeys(varying) if varying.count(name) > 1]:
            raise InputError(f"{listing(twice)} is uncertain in two sources. Keep one, or fix it in the fit.")
        if not varying:
            raise InputError("Nothing is uncertain. Give a fit, a table of draws, or some distributions.")
        self._uncertain = varying
        estimated = [block for block in self._blocks if isinstance(block, _Estimated)]
        self._caveats = tuple(dict.fromkeys(message for block in estimated for message in block.caveats))
        """What every result of these inputs should warn of."""

    @staticmethod
    def _varying(block: InputGroup) -> list[str]:
        spread = np.diag(block._uncertainty.matrix) if isinstance(block, _Estimated) else np.ones(len(block.names))
        return [name for name, variance in zip(block.names, spread, strict=True) if variance > 0]

    def _joined(self, values: list[Floats]) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for block, own in zip(self._blocks, values, strict=True):
            varying = self._varying(block)
            columns |= {
                n: c for n, c in zip(block.names, np.atleast_2d(own).T, strict=True) if n in varying or n not in columns
            }
        return pd.DataFrame(columns)[list(self.names)]

    def _at(self, scores: Floats) -> pd.DataFrame:
        parts = np.split(scores, np.cumsum([block.dimension for block in self._blocks])[:-1], axis=1)
        return self._joined([block.at(own) for block, own in zip(self._blocks, parts, strict=True)])

    @property
    def _dimension(self) -> int:
        return sum(block.dimension for block in self._blocks)

    @property
    def centre(self) -> dict[str, float]:
        """Estimates, medians of stated distributions, and means of tables."""
        return self._joined([block.centre for block in self._blocks]).iloc[0].to_dict()

    def sample(self, draws: int, seed: int = 0) -> pd.DataFrame:
        """By Latin hypercube: a row per draw."""
        from scipy.stats import qmc

        check_whole("draws", draws, 2)
        check_whole("seed", seed, 0)
        return self._at(ndtri(qmc.LatinHypercube(self._dimension, seed=np.random.default_rng([seed])).random(draws)))

    def _extremes(self, together: bool) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each uncertain input, and all values with it at the ends of its 95% interval."""
        for block in self._blocks:
            for name in self._varying(block):
                ends = np.array([block.pushed(block.names.index(name), share, together) for share in (0.025, 0.975)])
                yield (
                    name,
                    self._joined([ends if each is block else np.tile(each.centre, (2, 1)) for each in self._blocks]),
                )


def as_inputs(source: Any) -> Inputs:
    """For an analysis that is about to be made, which is the moment to repeat the caveats of any fit among them."""
    inputs = source if isinstance(source, Inputs) else Inputs(source)
    announced(inputs._caveats)
    return inputs
