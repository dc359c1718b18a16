"""Whether a weight counts people, or says how many one sampled person stands for."""

from dataclasses import replace

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.model.model import Model
from msmcanprog.panel.problems import Problems
from msmcanprog.panel.rows import Rows

_ENOUGH_TO_JUDGE = 50
_LARGE = 5.0


def are_sampled(model: Model, weights: Floats) -> bool:
    """Whether each history is one person, for standard errors that are robust or resampled."""
    kind = model.spec.columns.weight_kind
    return kind == "sampling" or (kind is None and bool((weights % 1).any()))


def refuse_sampling_weights(model: Model, what: str) -> None:
    """Refuse `what`, such as a likelihood ratio test, if the model has sampling weights."""
    if model.spec.columns.weight_kind == "sampling":
        fault = f"{what} needs a true likelihood, and sampling weights (columns.weight_kind) do not give one"
        raise InputError(f"{fault}. Use the robust intervals of `fit`, or `bootstrap`.")


def with_weights_settled(model: Model, rows: Rows, problems: Problems) -> Rows:
    """Scale sampling weights to a mean of 1, and warn of weights that look like them but are not declared so.

    The size of a sampling weight says nothing of how much was observed.
    """
    columns, weights = model.spec.columns, rows.weight[rows.first]
    if columns.weight_kind == "sampling":
        return replace(rows, weight=rows.weight / weights.mean())
    if columns.weight and columns.weight_kind is None and (why := _why_not_counts(rows)):
        problems.warn(
            f"the weights in '{columns.weight}' look like sampling weights, because {why}. Taken as counts of people, "
            'they give standard errors that are far too small. Set columns.weight_kind to "sampling" or "frequency".'
        )
    return rows


def _why_not_counts(rows: Rows) -> str | None:
    """A clause that says why the weights do not look like counts of people, or None if they do."""
    weights = rows.weight[rows.first]
    if (weights % 1).any():
        return "they are not whole numbers"
    # Where times are so fine that no two histories end together, hardly any history could be several people's.
    all_apart = len(np.unique(rows.time[rows.last])) > 0.5 * len(weights)
    seldom_one = np.mean(weights == 1) < 0.1 and np.ptp(weights) > 0
    if len(weights) >= _ENOUGH_TO_JUDGE and all_apart and (seldom_one or weights.mean() >= _LARGE):
        return f"they average {weights.mean():.3g}, though most histories end at times of their own"
    return None
