"""Random numbers that depend only on the seed, the person and what they are for.

So results are the same for any number of workers or size of block, a person's luck is the same under every
strategy, and numbers are drawn only for those who need them. The mixing function is SplitMix64's.
"""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msmcanprog.base.arrays import Floats, Integers

Keys = NDArray[np.uint64]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _label(*purpose: Any) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(purpose).encode(), digest_size=8).digest(), "little"))


def _mix(bits: Keys) -> Keys:
    """In place."""
    shifted = bits >> np.uint64(30)
    bits ^= shifted
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= np.right_shift(bits, np.uint64(27), out=shifted)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= np.right_shift(bits, np.uint64(31), out=shifted)
    return bits


def person_keys(stream: tuple[int, ...], first: int, count: int) -> Keys:
    return _mix(np.arange(first, first + count, dtype=np.uint64) * _GOLDEN + _label(*map(int, stream)))


def branched(keys: Keys, numbers: Any) -> Keys:
    """Independent keys for each whole number, such as an attempt."""
    return _mix(keys + np.asarray(numbers).astype(np.uint64) * _GOLDEN)


def uniform(keys: Keys, *purpose: Any) -> Floats:
    """Strictly between 0 and 1."""
    bits = _mix(keys ^ _label(*purpose))
    bits >>= np.uint64(12)
    values: Any = bits.view(np.int64) + 0.5
    values *= 2.0**-52
    return values


def category(draws: Floats, chances: Any) -> Integers:
    """The category that each uniform draw falls in. `chances` has a number or an array for each."""
    chosen, below = np.zeros(len(draws), np.intp), 0.0
    for chance in list(chances)[:-1]:
        below = below + chance
        chosen += draws >= below
    return chosen
