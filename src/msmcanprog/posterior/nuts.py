"""NumPyro's No-U-Turn sampler, in short runs so that chains share the cores, report and checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from msmcanprog.errors import check_whole, missing_extra
from msmcanprog.likelihood.grid import Floats
from msmcanprog.optimize.compiling import compiled, quick_jit
from msmcanprog.parallel import in_order
from msmcanprog.posterior.frame import Frame
from msmcanprog.posterior.mode import Mode, find_mode
from msmcanprog.posterior.priors import Priors
from msmcanprog.posterior.verdict import EFFECTIVE_DRAWS, mixing
from msmcanprog.progress import Progress
from msmcanprog.tables.checkpoint import Checkpoint

_RUN = 25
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
    except ImportError:
        raise missing_extra("Sampling with NumPyro", "bayes") from None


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

    def _start(self, frame: Frame, random: np.random.Generator) -> tuple[Floats, Any, Any]:
        """A point, the potential there and its gradient, from the code that is already compiled."""
        for spread in 0.8 ** np.arange(40):
            z = spread * random.standard_normal(len(frame.centre))
            (working, stretch), (slopes, bends) = jax.device_get(_mapped(None, frame, z))
            value, gradient = self.cost(np.asarray(working))
            if np.isfinite(value) and np.isfinite(gradient).all():
                break
        return z, value - stretch, gradient @ slopes - bends

    def sample(
        self, frame: Frame, plan: Chains, report: Progress, kept: Checkpoint, fits_well: bool = False
    ) -> tuple[Floats, int]:
        """(chain, draw, parameter) values, and how many of the draws diverged.

        If the frame `fits_well`, a mass matrix from the warm-up would only add noise to it.
        """
        from numpyro.infer.hmc import hmc
        from numpyro.infer.util import ParamInfo

        begin, advance = hmc(potential_fn_gen=self._potential, algo="NUTS")
        arguments, total = (frame, self.loglik), plan.warmup + (plan.draws or _MOST_DRAWS)

        @jax.jit
        def run(state: Any, arguments: tuple[Frame, Partial]) -> tuple[Any, Array]:
            def step(state: Any, _: None) -> tuple[Any, Array]:
                state = advance(state, model_args=arguments)
                return state, jnp.append(self.priors.natural(arguments[0].working(state.z)[0]), state.diverging)

            return lax.scan(step, state, length=_RUN)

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
            (leaves, structure), code = jax.tree.flatten(states), compiled(run.lower(states[0], arguments), quick=True)
        draws = kept.arrays.get("draws", np.zeros((plan.chains, 0, len(frame.centre) + 1)))
        if draws.size:
            states = jax.tree.unflatten(structure, [kept.arrays[f"state{index}"] for index in range(len(leaves))])

        def onward(state: Any) -> tuple[Any, Any]:
            with jax.enable_x64(True):
                return jax.device_get(code(state, arguments))

        def enough(found: Floats) -> bool:
            if plan.draws or found.shape[1] < _FEWEST_DRAWS or draws.shape[1] % (4 * _RUN):
                return False
            diagnostics = mixing(self.priors, found, 0).diagnostics
            return diagnostics["ess_min"] >= EFFECTIVE_DRAWS and diagnostics["rhat_max"] <= 1.008

        while draws.shape[1] < total and not enough(draws[:, plan.warmup :, :-1]):
            states, new = map(list, zip(*in_order(onward, states), strict=True))
            draws = np.concatenate([draws, np.array(new)], axis=1)
            arrays = {f"state{index}": leaf for index, leaf in enumerate(jax.tree.leaves(states))}
            kept.keep(arrays | {"draws": draws}, at_once=draws.shape[1] >= total)
            goal = f" of {total:,}" if plan.draws else ""
            report(f"{min(draws.shape[1], total):,}{goal} iterations in each chain, with {plan.warmup:,} to warm up")
        return draws[:, plan.warmup : total, :-1], int(draws[:, plan.warmup : total, -1].sum())


@quick_jit
def _mapped(_: None, frame: Frame, z: Array) -> tuple[Any, Any]:
    return frame.working(z), jax.jacfwd(frame.working)(z)
