"""The types of arrays, and the few operations on them that several folders share."""

import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from msmcanprog.base.errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = Floats | Array
"""An array of either library, for code that serves both simulation in NumPy and likelihoods in JAX."""
Points = TypeVar("Points", Floats, Array)
"""An array of either library, where the result is of the same one."""
Kind = TypeVar("Kind", bound=np.generic)
Scalar: TypeAlias = float | Array


def library_of(*values: object) -> ModuleType:
    """`jax.numpy` if any of the values is JAX's, and else NumPy, which needs no compiling and no 64-bit setting."""
    return jnp if any(isinstance(value, Array) for value in values) else np


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype[Kind]) -> NDArray[Kind]:
    """A new array that begins at a multiple of 64 bytes. JAX uses such an array in place, and copies any other."""
    n_bytes = math.prod(shape) * dtype.itemsize
    room = np.empty(n_bytes + 64, np.uint8)
    first = -room.ctypes.data % 64
    return room[first : first + n_bytes].view(dtype).reshape(shape)


def aligned(array: NDArray[Kind]) -> NDArray[Kind]:
    """A copy that JAX can use in place."""
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


def positions(mask: Flags | np.bool_) -> tuple[int, ...]:
    """Where a mask is true, as a tuple, which compiled code can take as a constant."""
    return tuple(np.flatnonzero(mask).tolist())


def expand(counts: Integers) -> tuple[Integers, Integers]:
    """Repeat item i `counts[i]` times. Give each copy's item, and its rank from 0 among the copies of that item."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def by_rank(counts: Integers) -> Iterator[Integers]:
    """For consecutive groups of these sizes: the first members of all, then the second members, and so on."""
    rank = expand(counts)[1]
    return iter(np.split(np.argsort(rank, kind="stable"), np.cumsum(np.bincount(rank))[:-1]))


def as_vector(values: Sequence[Scalar]) -> Array:
    """Stack the values of the parameters, which JAX may be tracing, into one (parameter,) array."""
    if any(jnp.ndim(value) for value in values):
        raise InputError("Each parameter must be one number. For many sets of values, use jax.vmap.")
    return jnp.array(values, dtype=float)


def in_numpy(function: Callable[..., object], *arguments: object) -> Any:
    """Call a JAX function in 64 bits, whatever the caller's setting, and give its arrays as NumPy's."""
    with jax.enable_x64(True):
        return jax.device_get(function(*arguments))


def require_64_bit() -> None:
    """Refuse to go on in 32 bits. The functions that users trace with JAX leave that setting to them."""
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        raise RuntimeError(
            "This function needs 64-bit numbers: in 32-bit its results would be wrong. "
            'Put jax.config.update("jax_enable_x64", True) at the top of your program, '
            "or call it inside `with jax.enable_x64(True):`."
        )
