"""Plots of a posterior against its priors and its targets."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.intervals import Z_95
from msmcanprog.bayes.priors import Priors
from msmcanprog.plots.style import FAINT, INK, axes, chosen, colour, legend, text


def posterior(fit: Any, parameter: str, *, ax: Axes | None = None) -> Axes:
    """A histogram of one parameter's draws, with its prior as a line."""
    priors = Priors(fit._settings.get("priors", {})).distributions
    if parameter not in priors:
        raise InputError(f"'{parameter}' has no prior in this fit. {suggest(parameter, priors)}")
    draws, prior = fit.draws[parameter], priors[parameter]
    low, high = prior.quantile(np.array([0.0, 1.0] if prior.kind == "uniform" else [0.005, 0.995]))
    reach = 4 * (draws.max() - draws.min())
    low, high = min(max(low, draws.min() - reach), draws.min()), max(min(high, draws.max() + reach), draws.max())
    ax, edges = axes(ax, parameter), np.linspace(low, high, 61)
    bars = ax.hist(draws, edges.tolist(), density=True, histtype="stepfilled", color=colour(0), alpha=0.7)[2]
    line = ax.stairs(np.diff(prior.share_below(edges)) / np.diff(edges), edges, color=INK, linewidth=1.1)
    ax.set_yticks([])
    legend(ax, [bars[0], line], ["posterior", "prior"])  # type: ignore[index]
    return ax


def targets(fit: Any, outcome: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The targets of one outcome, by default the first, beside the 95% intervals of the posterior and the priors."""
    if getattr(fit, "targets", None) is None:
        raise InputError("This plot needs the result of `calibrate`.")
    own = chosen(fit.targets, "outcome", outcome := outcome or fit.targets["outcome"].iloc[0])
    keys = own.loc[:, "age_from":"target"].iloc[:, :-1]
    ages = [f"{a:g}\N{EN DASH}{b:g}".replace("nan", "") for a, b in keys[["age_from", "age_to"]].to_numpy(float)]
    keys = keys.drop(columns=["age_from", "age_to"]).assign(ages=ages)
    labels = [text(" ".join(row)) for row in keys.loc[:, keys.nunique() > 1].to_numpy(str)]
    ax, place = axes(ax), np.arange(len(own))
    prior = ax.bar(place, own["prior_upper"] - own["prior_lower"], 0.7, own["prior_lower"], color=FAINT, alpha=0.25)
    fitted = ax.bar(
        place, own["upper"] - own["lower"], 0.7, own["lower"], color=colour(0), edgecolor=colour(0), alpha=0.6
    )
    target = ax.errorbar(
        place, own["target"], Z_95 * own["target_se"], fmt="o", color=colour(1), markersize=3.5, capsize=2
    )
    ends = np.concatenate(
        [own["lower"], own["upper"], *(own["target"] + side * Z_95 * own["target_se"] for side in (-1, 1))]
    )
    margin = 0.3 * (np.nanmax(ends) - np.nanmin(ends))
    ax.set_ylim(max(np.nanmin(ends) - margin, min(0, np.nanmin(ends))), np.nanmax(ends) + 1.5 * margin)
    ax.set_xticks(place, labels, rotation=35 if sum(map(len, labels)) > 24 else 0)
    ax.set_title(text(outcome), fontsize="medium")
    ax.grid(axis="x", visible=False)
    legend(ax, [target, fitted, prior], ["target", "posterior", "prior"])
    return ax
