"""NumPyro's No-U-Turn sampler, in short runs so that chains share the cores, report and checkpoint."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import InputError, check_whole, missing_extra
from msmcanprog.base.parallel import in_order
from msmcanprog.base.progress import Progress
from msmcanprog.bayes.convergence import EFFECTIVE_DRAWS, mixing
from msmcanprog.bayes.coordinates import Frame
from msmcanprog.bayes.mode import Mode, find_mode
from msmcanprog.bayes.priors import Priors
from msmcanprog.optimize.compiling import compiled, quick_jit

if TYPE_CHECKING:
    from numpyro.infer.hmc import HMCState

_RUN = 25
"""The most iterations in one call of the compiled code."""
_SECONDS_A_RUN = 3.0
"""Compiled code cannot be interrupted, so where iterations are slow, a call takes fewer of them."""
_SAME = 0.02
"""In log density, and in posterior standard deviations: above any rounding, and too little to move a result."""
_FEWEST_DRAWS, _MOST_DRAWS = 400, 4000


@dataclass(frozen=True)
class Chains:
    draws: int | None
    """In each chain, or None for as many as it takes."""
    chains: int
    warmup: int
    seed: int

    def __post_init__(self) -> None:
        check_whole("draws", 8 if self.draws is None else self.draws, 8)
        for name, least in (("chains", 1), ("warmup", 20), ("seed", 0)):
            check_whole(name, getattr(self, name), least)


def require_numpyro() -> None:
    try:
        import numpyro  # noqa: F401
    except Exception as error:  # One that does not suit this JAX can raise nearly anything.
        if isinstance(error, ModuleNotFoundError) and error.name == "numpyro":
            raise missing_extra("Sampling with NumPyro", "bayes") from None
        raise InputError(
            f"NumPyro is installed, but fails to import with JAX {jax.__version__} ({type(error).__name__}: {error}). "
            "Run: pip install --upgrade numpyro"
        ) from None


def stored_frame(kept: Checkpoint) -> Frame | None:
    """The chains' states mean something only in the coordinates in which they were sampled."""
    if "frame.centre" not in kept.arrays:
        return None
    return Frame(*(kept.arrays[f"frame.{name}"] for name in Frame._fields))


class Posterior:
    """`loglik` takes the priors' values. It is a Partial, so that its data are not compiled into the code."""

    def __init__(self, priors: Priors, loglik: Partial) -> None:
        self.priors, self.loglik = priors, loglik
        self._cost_and_gradient = quick_jit(lambda _, working, loglik: jax.value_and_grad(self._cost)(working, loglik))

    def _cost(self, working: Array, loglik: Partial) -> Array:
        return -loglik(self.priors.natural(working)) - self.priors.log_density(working)

    def cost(self, working: Floats) -> tuple[Any, Any]:
        with jax.enable_x64(True):
            return jax.device_get(self._cost_and_gradient(None, working, self.loglik))

    def loglik_at(self, values: Floats) -> float:
        working = self.priors.working(values)
        return -float(self.cost(working)[0]) - float(self.priors.log_density(working, np))

    def mode(self, first: Floats | None, seed: int, report: Progress) -> Mode:
        return find_mode(self.priors, self.cost, None if first is None else self.priors.working(first), seed, report)

    def _potential(self, frame: Frame, loglik: Partial) -> Callable[[Array], Array]:
        def potential(z: Array) -> Array:
            working, stretch = frame.working(z)
            return self._cost(working, loglik) - stretch

        return potential

    def _at(self, frame: Frame, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The point on the working scale, the potential there and its gradient, from code that is already compiled."""
        with jax.enable_x64(True):
            (working, stretch), (slopes, bends) = jax.device_get(_mapped(None, frame, z))
        value, gradient = self.cost(np.asarray(working))
        with np.errstate(invalid="ignore"):
            return working, value - stretch, gradient @ slopes - bends

    def _start(self, frame: Frame, random: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """A point, the potential there and its gradient."""
        for spread in 0.8 ** np.arange(40):
            z = spread * random.standard_normal(len(frame.centre))
            _, potential, gradient = self._at(frame, z)
            if np.isfinite(potential) and np.isfinite(gradient).all():
                break
        return z, potential, gradient

    def _resumed(self, frame: Frame, like: list["HMCState"], kept: Checkpoint) -> list["HMCState"]:
        """The stored chains. Each must stand where its last draw says, at the density that this posterior has there."""
        leaves, structure = jax.tree.flatten(like)
        stored = [kept.arrays.get(f"state{index}") for index in range(len(leaves))]
        if any(own is None or own.shape != leaf.shape for own, leaf in zip(stored, leaves, strict=True)):
            raise kept.stale()
        states = []
        for state, last in zip(jax.tree.unflatten(structure, stored), kept.arrays["draws"][:, -1, :-1], strict=True):
            working, potential, gradient = self._at(frame, state.z)
            moved = np.abs(frame.standardised(working) - frame.standardised(self.priors.working(last))).max()
            if moved < _SAME and abs(potential - state.potential_energy) < _SAME:
                states.append(state)
            elif kept.decisive or stored_frame(kept):
                raise kept.stale()
            else:
                # Version 1 kept no frame, and a bent one depends on rounding. The stored runs have vouched for this
                # posterior, so the chain goes on from the same place in the new frame.
                states.append(state._replace(potential_energy=np.asarray(potential), z_grad=gradient))
        kept.accept("draws")
        return states

    def sample(
        self,
        frame: Frame,
        plan: Chains,
        report: Progress,
        kept: Checkpoint,
        fits_well: bool = False,
        workers: int | None = None,
    ) -> tuple[Floats, int]:
        """(chain, draw, parameter) values, and how many of the draws diverged.

        If the frame `fits_well`, a mass matrix from the warm-up would only add noise to it.
        """
        from numpyro.infer.hmc import hmc
        from numpyro.infer.util import ParamInfo

        frame = stored_frame(kept) or frame
        begin, advance = hmc(potential_fn_gen=self._potential, algo="NUTS")
        arguments, total = (frame, self.loglik), plan.warmup + (plan.draws or _MOST_DRAWS)

        @jax.jit
        def run(state: "HMCState", count: int, arguments: tuple[Frame, Partial]) -> tuple["HMCState", Array]:
            def step(index: Array, so_far: tuple["HMCState", Array]) -> tuple["HMCState", Array]:
                state = advance(so_far[0], model_args=arguments)
                draw = jnp.append(self.priors.natural(arguments[0].working(state.z)[0]), state.diverging)
                return state, so_far[1].at[index].set(draw)

            return lax.fori_loop(0, count, step, (state, jnp.zeros((_RUN, len(state.z) + 1))))

        @quick_jit
        def first_state(_: None, start: tuple[Any, ...], key: Array, arguments: tuple[Frame, Partial]) -> Any:
            options = {
                "dense_mass": True,
                "adapt_mass_matrix": not fits_well,
                "target_accept_prob": 0.8,
                "step_size": 0.5,
                "max_tree_depth": 9,
            }
            return begin(ParamInfo(*start), plan.warmup, model_args=arguments, rng_key=key, **options)

        with jax.enable_x64(True):
            randoms = [np.random.default_rng([plan.seed, chain]) for chain in range(plan.chains)]
            states = [
                first_state(
                    None, self._start(frame, random), random.integers(2**32, size=2, dtype=np.uint32), arguments
                )
                for random in randoms
            ]
        draws = kept.arrays.get("draws", np.zeros((plan.chains, 0, len(frame.centre) + 1)))
        fresh = states[0]
        if draws.size:
            states = self._resumed(frame, states, kept)
        with jax.enable_x64(True):
            code = compiled(run.lower(fresh, 1, arguments), quick=True)

        def onward(count: int, state: "HMCState") -> tuple["HMCState", Floats]:
            with jax.enable_x64(True):
                state, new = jax.device_get(code(state, count, arguments))
            return state, np.asarray(new)[:count]

        def enough(found: Floats) -> bool:
            if plan.draws or found.shape[1] < _FEWEST_DRAWS or draws.shape[1] % (4 * _RUN):
                return False
            diagnostics = mixing(self.priors, found, 0).diagnostics
            return diagnostics["ess_min"] >= EFFECTIVE_DRAWS and diagnostics["rhat_max"] <= 1.008

        coordinates, length = {f"frame.{name}": part for name, part in frame._asdict().items()}, 1
        try:
            while draws.shape[1] < total and not enough(draws[:, plan.warmup :, :-1]):
                # The chains pause at every multiple of _RUN, so that where they end does not depend on the clock.
                count = min(length, _RUN - draws.shape[1] % _RUN, total - draws.shape[1])
                began = time.monotonic()
                states, new = map(list, zip(*in_order(partial(onward, count), states, workers), strict=True))
                affordable = int(count * _SECONDS_A_RUN / max(time.monotonic() - began, 1e-6))
                length = max(1, min(affordable, 2 * length, _RUN))
                draws = np.concatenate([draws, np.array(new)], axis=1)
                arrays = {f"state{index}": leaf for index, leaf in enumerate(jax.tree.leaves(states))}
                kept.keep(arrays | coordinates | {"draws": draws})
                goal = f" of {total:,}" if plan.draws else ""
                report(f"{draws.shape[1]:,}{goal} iterations in each chain, with {plan.warmup:,} to warm up")
        finally:
            kept.save()
        return draws[:, plan.warmup : total, :-1], int(draws[:, plan.warmup : total, -1].sum())


@quick_jit
def _mapped(_: None, frame: Frame, z: Array) -> tuple[Any, Any]:
    return frame.working(z), jax.jacfwd(frame.working)(z)
