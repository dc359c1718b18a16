"""Judges, from its covariance alone, a saved fit whose normal approximation was never tested against its data."""

import numpy as np

from msmcanprog.base.errors import listing
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import blocks

_WIDEST = {"share": 0.15, "entry": 0.15}
_OTHERWISE = 0.4
"""The standard error of a log odds or log rate beyond which the test fails as a rule. Mixtures fail sooner."""


def untested_caveats(model: Model, uncertainty: Uncertainty) -> list[str]:
    """A warning that names what lies on a boundary, or is too loosely known for its interval to be trusted."""
    names, doubtful = list(model.parameters), []
    for block in blocks(model.spec):
        own = [index for index, name in enumerate(names) if name.startswith(f"{block.prefix}.")]
        own = [index for index in own if names[index] == block.intercept or not names[index].endswith(".intercept")]
        if not uncertainty.usable[own].all():
            doubtful.append(block.prefix)
        elif uncertainty.matrix[(level := names.index(block.intercept)), level] > 0:
            # Its error where it is best known, since an intercept may be for an age or a covariate far from the data.
            others = [index for index in own if index != level]
            across = uncertainty.matrix[others, level]
            explained = across @ np.linalg.pinv(uncertainty.matrix[np.ix_(others, others)]) @ across if others else 0.0
            if uncertainty.matrix[level, level] - explained > _WIDEST.get(block.kind, _OTHERWISE) ** 2:
                doubtful.append(block.prefix)
    if not doubtful:
        return []
    return [
        f"This fit was saved before fits tested their normal approximation, which cannot be trusted for "
        f"{listing(doubtful)}. Intervals may be far too narrow, above all that of overdiagnosis. Fit again."
    ]
