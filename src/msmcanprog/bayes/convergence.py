"""What a set of posterior draws is worth."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import counted, listing
from msmcanprog.bayes.priors import Priors

_MIXED, _UNMIXED = 1.01, 1.05
_ENOUGH_DRAWS = 400
EFFECTIVE_DRAWS = 1100
"""What a run aims for by default: 1,000, with room for the estimate's own error."""
# On the scale where the prior is standard normal: a posterior this wide, and this near, has learnt little.
_WIDE, _NEAR = 0.7, 1.0


class Verdict(NamedTuple):
    status: str
    diagnostics: dict[str, Any]
    notes: dict[str, str]
    warnings: list[str]


def _normal_scores(draws: Floats) -> Floats:
    pooled = draws.reshape(-1, draws.shape[-1])
    order = np.sort(pooled, axis=0)
    # Repeated draws share their mean rank.
    ranks = [np.searchsorted(o, c) + np.searchsorted(o, c, "right") for o, c in zip(order.T, pooled.T, strict=True)]
    return ndtri(((np.transpose(ranks) + 1) / 2 - 0.375) / (len(pooled) + 0.25)).reshape(draws.shape)


def mixing(priors: Priors, draws: Floats, divergences: int) -> Verdict:
    """The rank-normalised split R-hat and bulk effective sample size of Vehtari et al. (2021)."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    bulk, folded = _normal_scores(split), _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(all="ignore"):
        ess = np.nan_to_num(effective_sample_size(bulk), nan=1.0).clip(1)
        rhat = np.nan_to_num(np.maximum(gelman_rubin(bulk), gelman_rubin(folded)), nan=np.inf, posinf=1e6)
    names, warnings = np.array(priors.names), []
    if (unmixed := rhat > _MIXED).any():
        warnings.append(
            f"The chains disagree on {listing(names[unmixed])}: R-hat reaches {rhat.max():.3f}. Take more draws."
        )
    if (few := ess < _ENOUGH_DRAWS).any():
        warnings.append(f"{listing(names[few])} have as few as {ess.min():.0f} effective draws. Take more draws.")
    if divergences:
        warnings.append(
            f"{counted(divergences, 'draw')} of {draws[..., 0].size:,} diverged, so part of the posterior may be "
            "missing. Narrower priors, or fewer parameters, would help."
        )
    diagnostics = {
        "ess_min": float(ess.min()),
        "rhat_max": float(rhat.max()),
        "divergences": divergences,
        "ess": dict(zip(priors.names, ess.tolist(), strict=True)),
        "rhat": dict(zip(priors.names, rhat.tolist(), strict=True)),
    }
    return Verdict("not_converged" if rhat.max() > _UNMIXED else "converged", diagnostics, {}, warnings)


def against_priors(verdict: Verdict, priors: Priors, draws: Floats, evidence: str) -> Verdict:
    """Add which parameters the evidence says little of, and which it pushes against the edge of their prior."""
    scores, names = priors.scores(draws.reshape(-1, len(priors.names))), np.array(priors.names)
    centre, spread = scores.mean(axis=0), scores.std(axis=0)
    unlearnt, pressed = names[(spread > _WIDE) & (np.abs(centre) < _NEAR)].tolist(), names[np.abs(centre) > 2].tolist()
    warnings = list(verdict.warnings)
    if unlearnt:
        warnings.append(
            f"The {evidence} do not identify {listing(unlearnt)}: those intervals mostly repeat the priors."
        )
    if pressed:
        warnings.append(f"The {evidence} push {listing(pressed)} to the edge of the prior. Check it, or widen it.")
    notes = dict.fromkeys(unlearnt, "mostly prior") | dict.fromkeys(pressed, "at the prior's edge")
    return verdict._replace(notes=verdict.notes | notes, warnings=warnings)
