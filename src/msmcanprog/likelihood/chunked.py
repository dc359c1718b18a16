"""The likelihood and its derivatives for an optimiser: chunk by chunk, on all cores.

Code is compiled for one chunk, so it is reused whatever the number of people. Chunks are added up in a
fixed order, so the result does not depend on the number of cores.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.stages import Compiled

from msmcanprog.base.arrays import Floats
from msmcanprog.base.parallel import in_order
from msmcanprog.likelihood.forward import Slots, slot_logliks
from msmcanprog.likelihood.packing import Grid
from msmcanprog.model.layout import Layout
from msmcanprog.optimize.compiling import compiled

_STEPS_WORTH_A_SLOW_COMPILE = 400_000
Kernel = Callable[..., list[Array]]
"""From a layout, a rule, some vectors of parameters and a chunk, to arrays with a value for each slot."""


def _values(layout: Layout, rule: str, theta: Array, chunk: Slots) -> list[Array]:
    return [slot_logliks(layout, rule, list(theta), chunk)]


def _scores(layout: Layout, rule: str, theta: Array, chunk: Slots) -> list[Array]:
    """Each slot's log-likelihood, followed by one array of derivatives for each parameter.

    Giving each slot its own copy of the parameters yields every person's score in one reverse pass.
    """
    copies = [jnp.full(chunk.start.size, value) for value in theta]
    logliks, pull_back = jax.vjp(lambda at: slot_logliks(layout, rule, at, chunk), copies)
    return [logliks, *pull_back(jnp.ones_like(logliks))[0]]


def _curvature(layout: Layout, rule: str, theta: Array, direction: Array, chunk: Slots) -> list[Array]:
    """The derivative of the scores along `direction`, which is the Hessian times that vector."""
    return jax.jvp(lambda at: _scores(layout, rule, at, chunk)[1:], (theta,), (direction,))[1]


@lru_cache(maxsize=96)
def _compiled(kernel: Kernel, layout: Layout, rule: str, shapes: tuple[Hashable, ...], quick: bool) -> Future[Compiled]:
    """Trace the kernel at once, and compile it in the background, where that overlaps with other work."""
    with jax.enable_x64(True):
        lowered = jax.jit(kernel, static_argnums=(0, 1)).lower(layout, rule, *shapes)

    pool = ThreadPoolExecutor(1)
    future = pool.submit(compiled, lowered, quick)
    pool.shutdown(wait=False)
    return future


class ChunkedLikelihood:
    """The likelihood of one grid. It takes and gives NumPy arrays, and needs no 64-bit setting from its caller.

    `weights` are by person. With `like`, it is compiled in the same way as that one, so that they can share code.
    """

    def __init__(self, layout: Layout, grid: Grid, weights: Floats, like: "ChunkedLikelihood | None" = None) -> None:
        self.layout, self.grid, self.weights = layout, grid, weights
        self._quick: bool = like._quick if like else grid.n_steps < _STEPS_WORTH_A_SLOW_COMPILE
        self._chunks = [jax.tree.map(itemgetter(chunk), grid.slots) for chunk in range(len(grid.person))]
        found = (np.unique(person.ravel(), return_inverse=True) for person in grid.person)
        self._owners = [(people, index.astype(np.min_scalar_type(len(people)))) for people, index in found]
        """By chunk: the people in it, and for each slot an index into those."""
        self._last: tuple[bytes, Floats] | None = None

    def _kernel(self, kernel: Kernel, *vectors: Floats) -> Future[Compiled]:
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (*vectors, self._chunks[0]))
        return _compiled(kernel, self.layout, self.grid.rule, shapes, self._quick)

    def begin_compiling(self, theta: Floats) -> None:
        """Start compiling `scores` for parameters of this shape, without waiting for it."""
        self._kernel(_scores, theta)

    def _by_person(self, kernel: Kernel, *vectors: Floats) -> Floats:
        """(person, output): the kernel's outputs, added up over each person's slots."""
        run = self._kernel(kernel, *vectors).result()

        def one_chunk(index: int) -> Floats:
            with jax.enable_x64(True):
                outputs = run(*vectors, self._chunks[index])
            _, owner = self._owners[index]
            return np.stack([np.bincount(owner, np.asarray(output).ravel()) for output in outputs], axis=1)

        parts = list(in_order(one_chunk, range(len(self._chunks))))
        totals = np.empty((self.grid.n_people + 1, parts[0].shape[1]))
        for (people, _), part in zip(self._owners, parts, strict=True):
            totals[people] = part
        return totals[:-1]

    def logliks(self, theta: Floats) -> Floats:
        """Each person's log-likelihood, unweighted."""
        return self._by_person(_values, theta)[:, 0]

    def scores(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each person's log-likelihood and its gradient, unweighted."""
        last = self._last
        if last is None or last[0] != theta.tobytes():
            self._last = last = theta.tobytes(), self._by_person(_scores, theta)
        return last[1][:, 0], last[1][:, 1:]

    def hessian_times(self, theta: Floats, direction: Floats) -> Floats:
        """The Hessian of the weighted total, times a vector."""
        return self.weights @ self._by_person(_curvature, theta, direction)
