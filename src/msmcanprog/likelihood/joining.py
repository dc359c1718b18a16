"""Joining terms that were made for a part of the people at a time.

Making terms takes several times the memory of keeping them, so a national programme's are made in parts.
"""

from collections.abc import Hashable, Iterable, Sequence

import jax
import numpy as np
from numpy.typing import NDArray

from msmcanprog.base.arrays import Kind, aligned_empty
from msmcanprog.likelihood.merging import Copies
from msmcanprog.likelihood.terms import Term


def _one_after_another(*arrays: NDArray[Kind]) -> NDArray[Kind]:
    room = aligned_empty((sum(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    return np.concatenate(arrays, out=room)


def _as_one(alike: Sequence[tuple[int, Term]]) -> Term:
    """Terms of one kernel and shape, each with the number among everyone of its part's first person."""
    owners, copies, n_distinct = [], [], 0
    for first, term in alike:
        owners.append(np.where(term.person < 0, -1, term.person + (first if term.copies is None else n_distinct)))
        if term.copies is not None:
            copies.append(Copies(term.copies.person + first, term.copies.original + n_distinct))
            n_distinct += int(term.copies.original.max()) + 1
    chunks = jax.tree.map(_one_after_another, *(term.chunks for _, term in alike))
    all_copies = Copies(*map(np.concatenate, zip(*copies, strict=True))) if copies else None
    return Term(alike[0][1].kernel, chunks, np.concatenate(owners), all_copies)


def joined(parts: Iterable[tuple[int, Sequence[Term]]]) -> list[Term]:
    """Everyone's terms, from the number of each part's first person and that part's terms.

    A hazard may come apart for the people of one part and not for another's, so only terms that are alike are joined.
    """
    groups: dict[Hashable, list[tuple[int, Term]]] = {}
    for first, terms in parts:
        for term in terms:
            shapes = tuple(array.shape[1:] for array in jax.tree.leaves(term.chunks))
            groups.setdefault((term.kernel, shapes, term.copies is None), []).append((first, term))
    # Each group is let go as soon as it has been copied.
    return [_as_one(groups.pop(key)) for key in list(groups)]
