"""Random numbers that depend only on the seed, the person and what they are for.

So results are the same for any number of workers or size of block, a person's luck is the same under every
strategy, and numbers are drawn only for those who need them. The mixing function is SplitMix64's.
"""

import hashlib
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msmcanprog.base.arrays import Floats, Integers, Numbers

Keys = NDArray[np.uint64]
"""One key for each person, or for each of a person's visits, lesions or attempts."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@lru_cache(maxsize=4096, typed=True)
def _label(*purpose: object) -> np.uint64:
    """Hash the purpose's repr. So 1, 1.0 and numpy.int64(1) are different purposes, with different numbers."""
    return np.uint64(int.from_bytes(hashlib.blake2b(repr(purpose).encode(), digest_size=8).digest(), "little"))


def _mix(bits: Keys) -> Keys:
    """Scramble the bits in place, and return them."""
    shifted = bits >> np.uint64(30)
    bits ^= shifted
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= np.right_shift(bits, np.uint64(27), out=shifted)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= np.right_shift(bits, np.uint64(31), out=shifted)
    return bits


def person_keys(stream: tuple[int, ...], first: int, count: int) -> Keys:
    """The keys of `count` people, numbered from `first`. `stream` is the seed, and any number of a draw or trial."""
    return _mix(np.arange(first, first + count, dtype=np.uint64) * _GOLDEN + _label(*map(int, stream)))


def branched(keys: Keys, numbers: ArrayLike) -> Keys:
    """Derive new keys, which are independent for each whole number, such as that of an attempt or a lesion."""
    return _mix(keys + np.asarray(numbers, np.int64).view(np.uint64) * _GOLDEN)


def uniform(keys: Keys, *purpose: object) -> Floats:
    """Draw a number strictly between 0 and 1 for each key. The same key and purpose always give the same number."""
    bits = _mix(keys ^ _label(*purpose))
    bits >>= np.uint64(12)
    values: Floats = np.add(bits.view(np.int64), 0.5)
    values *= 2.0**-52
    return values


def category(draws: Floats, chances: Iterable[float | Numbers]) -> Integers:
    """The category that each uniform draw falls in. A category's chance is one number, or one for each draw."""
    chosen = np.zeros(len(draws), np.intp)
    below: float | Numbers = 0.0
    for chance in list(chances)[:-1]:
        below = below + chance
        chosen += draws >= below
    return chosen
