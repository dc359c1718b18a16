"""A Bayesian fit to visits."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import expit

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.errors import FitWarning, InputError, warn_caller
from msmcanprog.base.files import FilePath
from msmcanprog.base.progress import Progress
from msmcanprog.bayes.convergence import Verdict, against_priors, mixing
from msmcanprog.bayes.nuts import Chains, Posterior, require_numpyro, stored_frame
from msmcanprog.bayes.priors import Priors, as_priors, set_by, theta_function
from msmcanprog.fitting.posterior_draws import PosteriorDraws
from msmcanprog.fitting.result import Fit
from msmcanprog.fitting.starting_values import Starter
from msmcanprog.fitting.step_length import change_on_halving, first_step, on_grid
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.likelihood.forward import person_logliks
from msmcanprog.likelihood.packing import build_grid
from msmcanprog.model.model import Model, ModelSource, as_model
from msmcanprog.panel.fingerprint import fingerprint
from msmcanprog.panel.panel import Panel, load_panel
from msmcanprog.panel.weights import refuse_sampling_weights

# In substantial changes: a factor of 20 either way in a rate or an odds.
_VAGUE = 3.0
_LOGLIK_TOLERANCE = 0.1


class PanelTerm:
    """The visits' part of a posterior."""

    def __init__(self, panel: Panel, step: float | None) -> None:
        refuse_sampling_weights(panel.design.model, "A posterior")
        self.panel, self.step = panel, first_step(panel, "accurate", step, 24)
        grid = self.grid = build_grid(panel.gaps, panel.design.layout, "accurate", self.step)
        self.identity = fingerprint(panel.rows), self.step
        self.version_1_identity = panel.digest, panel.covariates.sum(axis=1), self.step
        with jax.enable_x64(True):
            self.data = jax.device_put((grid.slots, grid.person, panel.weights))

    def loglik(self, theta: Any, data: Any) -> Array:
        return person_logliks(self.panel.design.layout, "accurate", self.grid.n_people, theta, *data[:2]) @ data[2]

    def caveats(self, theta: Floats) -> list[str]:
        if self.grid.step is None:
            return []
        coarse = on_grid(self.panel, "accurate", self.step)
        change = change_on_halving(self.panel, coarse, theta, coarse.logliks(theta))
        message = f"Halving the step of {self.step:.4g} moves the log-likelihood by {change:.2g}. Give a shorter one."
        return [] if change < _LOGLIK_TOLERANCE else [message]


def _completed(priors: Priors, panel: Panel) -> tuple[Priors, list[str], Floats | None]:
    """With vague priors for the free parameters that have none. Also their names, and where to look for the mode."""
    design, starter = panel.design, Starter(panel)
    start = starter.values({name: design.model.parameters[name] for name in design.fixed})
    coordinates, taken = starter.coordinates(start), set_by(priors, design)
    spreads = _VAGUE * np.linalg.norm(coordinates.scale, axis=1)
    vague = {
        name: {"lognormal": [float(np.log(centre)), 1.0]} if positive else {"normal": [float(centre), float(spread)]}
        for name, centre, spread, positive in zip(
            design.free, coordinates.centre, spreads, coordinates.positive, strict=True
        )
        if name not in taken
    }
    whole = Priors(priors.to_dict() | vague, priors.transform and partial(_beside, priors.transform, tuple(vague)))
    if not whole.names:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Free one.")
    known = dict(zip(design.names, starter.values(design.model.parameters), strict=True))
    for block in design.blocks.values():
        known[block.alias] = (np.exp if block.kind == "hazard" else expit)(known[block.intercept])
    return whole, list(vague), np.array([known.get(name, np.nan) for name in whole.names])


def _beside(transform: Any, names: tuple[str, ...], values: dict[str, Any]) -> dict[str, Any]:
    return {**transform(values), **{name: values[name] for name in names}}


def posterior_fit(
    model_at: Callable[[Floats], Model],
    priors: Priors,
    theta: Callable[[Any], Array],
    sample: PosteriorDraws,
    verdict: Verdict,
    **fields: Any,
) -> Fit:
    """The model holds the posterior means, or the mode. `fields` has the rest of the fit, with any earlier warnings."""
    with jax.enable_x64(True):
        thetas = np.asarray(jax.jit(jax.vmap(theta))(sample.pooled))
        centre = (
            thetas[0] + (thetas - thetas[0]).mean(axis=0) if sample.mode is None else np.asarray(theta(sample.mode))
        )
    for message in verdict.warnings:
        warn_caller(message, FitWarning)
    fields["warnings"] = (*fields["warnings"], *verdict.warnings)
    fields["_settings"] |= {"priors": priors.to_dict(), "transform": priors.transform is not None}
    return Fit(
        model=model_at(centre),
        status=verdict.status,
        n_parameters=len(priors.names),
        rule="accurate",
        diagnostics=verdict.diagnostics,
        _uncertainty=Uncertainty.from_draws("posterior" if sample.mode is None else "laplace", thetas),
        _notes={},
        _sample=sample,
        **fields,
    )


def working_mean(priors: Priors, draws: Floats) -> Floats:
    return priors.natural(priors.working(draws.reshape(-1, len(priors.names))).mean(axis=0), np)


def fit_bayes(
    model: ModelSource,
    visits: Any,
    priors: Any = None,
    *,
    draws: int | None = None,
    chains: int = 4,
    warmup: int = 300,
    step: float | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior by NUTS. The result serves wherever a fit does, and `to_arviz` gives its chains.

    Args:
        model: A model, a fit, or the path of either.
        visits: A table with a row per observation, or its path.
        priors: A `Priors`, a dict or a path. Free parameters without one get a vague prior, noted in the summary.
        draws: In each chain. By default, it draws until 1,000 are effective and R-hat is under 1.01.
        chains: How many chains to run.
        warmup: The iterations that each chain discards.
        step: The longest step of the time grid, in the data's unit of time.
        seed: The same seed gives the same result.
        checkpoint: A file in which to keep the chains, and from which a killed run resumes.
        progress: Report on standard error if the run takes more than a few seconds.

    Returns:
        A `Fit` whose estimates are the posterior means, with its `draws` and `diagnostics`.
    """
    plan, report = Chains(draws, chains, warmup, seed), Progress(progress)
    require_numpyro()
    given, panel = as_priors({} if priors is None else priors), load_panel(as_model(model), visits)
    whole, vague, first = _completed(given, panel)
    term, theta = PanelTerm(panel, step), theta_function(whole, panel.design, panel.design.names)
    described, settings = panel.design.model.identity, (whole.to_dict(), asdict(plan))
    version_1 = [described, term.version_1_identity, *settings]
    kept = Checkpoint(checkpoint, described, term.identity, *settings, version_1=version_1, decisive="draws")

    posterior = Posterior(whole, Partial(lambda data, values: term.loglik(theta(values), data), term.data))
    frame = stored_frame(kept) or posterior.mode(first, seed, report).frame
    found, divergences = posterior.sample(frame, plan, report, kept)
    verdict = mixing(whole, found, divergences)._replace(notes=dict.fromkeys(vague, "vague prior"))
    verdict, centre = against_priors(verdict, whole, found, "data"), working_mean(whole, found)
    with jax.enable_x64(True):
        verdict.warnings.extend(term.caveats(np.asarray(theta(centre))))
    return posterior_fit(
        panel.design.with_values,
        whole,
        theta,
        PosteriorDraws(whole.names, found, verdict.notes),
        verdict,
        loglik=posterior.loglik_at(centre),
        **panel.sizes,
        step=term.grid.step,
        warnings=panel.warnings,
        _settings={"method": "nuts", **asdict(plan), **panel.description},
    )
