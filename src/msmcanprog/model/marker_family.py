"""What a marker family is: the distribution of a measured value in one true state."""

from collections.abc import Mapping
from typing import ClassVar, TypeAlias

import numpy as np
from jax import Array

from msmcanprog.base.arrays import Flags, Floats, Numbers

MarkerValues: TypeAlias = Mapping[str, Numbers]
"""One state's parameters by name. Its "location" is the intercept plus any covariate effects."""
_HALVINGS = 30


class MarkerFamily:
    """The base class of a marker's distribution. Subclass it for one of your own, and pass that to `register_marker`.

    A subclass sets `name` and `parameters`, and defines `log_density`, `quantile` and `start`. Each `p` is a dict of
    arrays that broadcast against the values: one for each of `parameters`, and the "location", which is the intercept
    plus any covariate effects. Arguments of `__init__`, kept in attributes of the same names, become keys of the model
    file.

    Attributes
    ----------
    name : str
        What a model file gives as `family`.
    parameters : tuple of str
        The names of the family's own parameters, beside the intercept. By default it has none.
    positive : tuple of str
        The parameters that must be above zero.
    support : str
        Words for the values that `allows` accepts, which follow "It must be" in a message.
    discrete : bool
        Whether its values are whole numbers. By default they are not.
    """

    name: ClassVar[str]
    parameters: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    support: str = "a number"
    discrete: ClassVar[bool] = False
    _log_odds: ClassVar[bool] = False
    """Whether the location is the log odds of a chance, so that `probability` can stand for the intercept."""
    _effect: ClassVar[str | None] = None
    """What the exponential of a covariate's parameter is, if that has a meaning."""

    def log_density(self, values: Array, p: MarkerValues) -> Array:
        """The log density, or the log chance if the family is discrete. It must be written with `jax.numpy`.

        Parameters
        ----------
        values : jax.Array
            Measured values, all within the family's range.
        p : mapping of str to jax.Array
            The location and each of `parameters`.

        Returns
        -------
        jax.Array
            One number for each value.
        """
        raise NotImplementedError

    def quantile(self, shares: Floats, p: MarkerValues) -> Floats:
        """The quantile function, for simulation and residuals. It works on NumPy arrays.

        Parameters
        ----------
        shares : numpy.ndarray
            Numbers between 0 and 1.
        p : mapping of str to numpy.ndarray
            The location and each of `parameters`.

        Returns
        -------
        numpy.ndarray
            For each share, the least value that has so much of the distribution at or below it.
        """
        raise NotImplementedError

    def start(self, values: Floats) -> dict[str, float]:
        """Starting values for a fit.

        Parameters
        ----------
        values : numpy.ndarray
            The values that seem to come from one state.

        Returns
        -------
        dict of str to float
            The "intercept", and each of `parameters`.
        """
        raise NotImplementedError

    def allows(self, values: Floats) -> Flags:
        """Which values lie within the family's range. By default all do. Any other is an error that names its row.

        Parameters
        ----------
        values : numpy.ndarray
            Finite numbers.

        Returns
        -------
        numpy.ndarray of bool
            One flag for each value.
        """
        return np.ones(len(values), bool)

    def log_tail(self, limits: Array, above: Array, p: MarkerValues) -> Array:
        """The log chance of a value beyond a detection limit. Without this, cells such as `<0.1` are refused.

        Parameters
        ----------
        limits : jax.Array
            The limits, all within the family's range.
        above : jax.Array of bool
            Whether each value lay above its limit, and not below it.
        p : mapping of str to jax.Array
            The location and each of `parameters`.

        Returns
        -------
        jax.Array
            One number for each limit. It must be computed with `jax.numpy`.
        """
        raise NotImplementedError

    # The rest serves the package's other layers, and is not public.

    @property
    def _words(self) -> dict[str, float]:
        """By `code_key`: the texts that may stand for values in a table."""
        return {}

    @property
    def _takes_limits(self) -> bool:
        return type(self).log_tail is not MarkerFamily.log_tail

    @property
    def _stand_in(self) -> float:
        """A value within the range. It takes the place of missing ones, which keeps NaN out of the derivatives."""
        candidates = np.array([1.0, 0.5, 0.0, -1.0, 10.0, 100.0, 1000.0])
        return float(candidates[self.allows(candidates).argmax()])

    def _unit(self, values: Floats) -> float:
        """A substantial change in the location: half the distance between the intercepts of the low and high values."""
        low, high = (self.start(half)["intercept"] for half in np.array_split(np.sort(np.tile(values, 2)), 2))
        return float(np.nan_to_num(abs(high - low) / 2, posinf=0.0)) or 1.0

    def _share_up_to(self, values: Floats, p: MarkerValues) -> Floats:
        """The distribution function, on NumPy arrays. By default it is found from `quantile`, by halving."""
        share = np.full(len(values), 0.5)
        for halving in range(2, _HALVINGS):
            share += np.where(self.quantile(share, p) <= values, 1, -1) * 0.5**halving
        return share
