"""Plots of a posterior against its priors and its targets."""

import numpy as np
from matplotlib.axes import Axes

from msmcanprog.base.errors import InputError, suggest
from msmcanprog.base.intervals import Z_95
from msmcanprog.bayes.priors import Priors
from msmcanprog.calibration.result import Calibration
from msmcanprog.fitting.result import Fit
from msmcanprog.plots.style import FAINT, INK, axes, chosen, colour, legend, text


def posterior(fit: Fit | Calibration, parameter: str, *, ax: Axes | None = None) -> Axes:
    """Plot a histogram of one parameter's posterior draws, with its prior density as a line.

    Parameters
    ----------
    fit : Fit or Calibration
        What `msmcanprog.fit_bayes` or `msmcanprog.calibrate` gives.
    parameter : str
        The name of a parameter that has a prior.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    priors = Priors(fit._settings.get("priors", {})).distributions
    if parameter not in priors or (sample := fit.draws) is None:
        raise InputError(f"'{parameter}' has no prior in this fit. {suggest(parameter, priors)}")
    draws, prior = sample[parameter], priors[parameter]
    low, high = prior.quantile(np.array([0.0, 1.0] if prior.kind == "uniform" else [0.005, 0.995]))
    # A vague prior is cut off, or the posterior would be a mere spike.
    reach = 4 * (draws.max() - draws.min())
    low, high = min(max(low, draws.min() - reach), draws.min()), max(min(high, draws.max() + reach), draws.max())
    ax, edges = axes(ax, parameter), np.linspace(low, high, 61)
    ax.hist(draws, edges.tolist(), density=True, histtype="stepfilled", color=colour(0), alpha=0.7)
    histogram = ax.patches[-1]
    line = ax.stairs(np.diff(prior.share_below(edges)) / np.diff(edges), edges, color=INK, linewidth=1.1)
    ax.set_yticks([])
    legend(ax, [histogram, line], ["posterior", "prior"])
    return ax


def targets(fit: Fit | Calibration, outcome: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the targets of one outcome beside what the posterior and the priors give for them.

    Targets are dots with 95% whiskers. The bars are the central 95% of the posterior's and of the priors' values.

    Parameters
    ----------
    fit : Fit or Calibration
        What `msmcanprog.calibrate` gives.
    outcome : str, optional
        One of the targets' outcomes. By default, the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if (table := getattr(fit, "targets", None)) is None:
        raise InputError("This plot needs the result of `calibrate`.")
    outcome = outcome or table["outcome"].iloc[0]
    own = chosen(table, "outcome", outcome)
    # The columns before "target" say which target it is. Only those that vary go into its label.
    keys = own.loc[:, "age_from":"target"].iloc[:, :-1]
    ages = [f"{a:g}\N{EN DASH}{b:g}".replace("nan", "") for a, b in keys[["age_from", "age_to"]].to_numpy(float)]
    keys = keys.drop(columns=["age_from", "age_to"]).assign(ages=ages)
    labels = [text(" ".join(row)) for row in keys.loc[:, keys.nunique() > 1].to_numpy(str)]
    ax, place = axes(ax), np.arange(len(own))
    prior = ax.bar(place, own["prior_upper"] - own["prior_lower"], 0.7, own["prior_lower"], color=FAINT, alpha=0.25)
    blue, reach = colour(0), Z_95 * own["target_se"]
    fitted = ax.bar(place, own["upper"] - own["lower"], 0.7, own["lower"], color=blue, edgecolor=blue, alpha=0.6)
    target = ax.errorbar(place, own["target"], reach, fmt="o", color=colour(1), markersize=3.5, capsize=2)
    ends = np.concatenate([own["lower"], own["upper"], own["target"] - reach, own["target"] + reach])
    low, high = np.nanmin(ends), np.nanmax(ends)
    margin = 0.3 * (high - low)
    ax.set_ylim(max(low - margin, min(0, low)), high + 1.5 * margin)
    ax.set_xticks(place, labels, rotation=35 if sum(map(len, labels)) > 24 else 0)
    ax.set_title(text(outcome), fontsize="medium")
    ax.grid(axis="x", visible=False)
    legend(ax, [target, fitted, prior], ["target", "posterior", "prior"])
    return ax
