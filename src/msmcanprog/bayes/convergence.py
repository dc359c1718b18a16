"""Whether a set of posterior draws can be trusted: R-hat, effective sample size, and what the priors contributed."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import counted, listing
from msmcanprog.bayes.priors import Priors

_RHAT_WARNS, _RHAT_FAILS = 1.01, 1.05
_FEWEST_EFFECTIVE = 400
_WIDE, _NEAR, _FAR = 0.7, 1.0, 2.0
"""Of a posterior, in its prior's standard deviations. This wide and near, it has learnt little. This far, it conflicts
with the prior."""


@dataclass
class Assessment:
    """What a result reports of its draws. Each check adds to it in turn."""

    status: str
    diagnostics: dict[str, object]
    warnings: list[str]
    notes: dict[str, str] = field(default_factory=dict)
    """A word or two for the summary, by parameter."""

    def compare_with_priors(self, priors: Priors, draws: Floats, evidence: str) -> None:
        """Add which parameters the evidence says little of, and which it pushes against the edge of their prior."""
        names = np.array(priors.names)
        scores = priors.scores(draws.reshape(-1, len(names)))
        shift = np.abs(scores.mean(axis=0))
        unlearnt = names[(scores.std(axis=0) > _WIDE) & (shift < _NEAR)].tolist()
        pressed = names[shift > _FAR].tolist()
        if listed := listing(unlearnt):
            self.warnings.append(f"The {evidence} do not identify {listed}: those intervals mostly repeat the priors.")
        if listed := listing(pressed):
            self.warnings.append(f"The {evidence} push {listed} to the edge of the prior. Check it, or widen it.")
        self.notes |= dict.fromkeys(unlearnt, "mostly prior") | dict.fromkeys(pressed, "at the prior's edge")


def _rank_normalised(draws: Floats) -> Floats:
    """Blom's normal score of each draw's rank among all chains. Repeated draws share their mean rank."""
    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    return ndtri((ranks - 0.375) / (len(ranks) + 0.25)).reshape(draws.shape)


def ess_and_rhat(draws: Floats) -> tuple[Floats, Floats]:
    """The bulk effective sample size and rank-normalised split R-hat (Vehtari et al. 2021) of each parameter.

    `draws` is (chain, draw, parameter).
    """
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    bulk = _rank_normalised(split)
    folded = _rank_normalised(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(all="ignore"):
        ess = np.nan_to_num(effective_sample_size(bulk), nan=1.0).clip(1)
        return ess, np.nan_to_num(np.maximum(gelman_rubin(bulk), gelman_rubin(folded)), nan=np.inf, posinf=1e6)


def assess_chains(priors: Priors, draws: Floats, divergences: int) -> Assessment:
    """Whether (chain, draw, parameter) draws have mixed, are numerous enough, and came without divergences."""
    ess, rhat = ess_and_rhat(draws)
    names = np.array(priors.names)
    warnings = []
    if unmixed := listing(names[rhat > _RHAT_WARNS]):
        warnings.append(f"The chains disagree on {unmixed}: R-hat reaches {rhat.max():.3f}. Take more draws.")
    if scarce := listing(names[ess < _FEWEST_EFFECTIVE]):
        warnings.append(f"{scarce} have as few as {ess.min():.0f} effective draws. Take more draws.")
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
    return Assessment("not_converged" if rhat.max() > _RHAT_FAILS else "converged", diagnostics, warnings)
