"""Chooses how a likelihood crosses time, and builds it so: as it is, or finer."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError
from msmcanprog.dynamics.onset import moves_once
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.likelihood.terms import Scheme, check_scheme
from msmcanprog.panel.panel import Panel

PUBLISHED_STEP = 1.0
USUAL_PARTS = 16
_STEPS_IN_A_PIECE = 8
"""A piece of the integral over onset is as long as so many steps of a grid."""
MOST_REFINEMENTS = 4
_STEPS_IN_A_PART = 1_000_000


class CrossesTime(Protocol):
    """What a likelihood says of its scheme, wherever its people are. See `ChunkedLikelihood`."""

    @property
    def scheme(self) -> Scheme: ...

    @property
    def step(self) -> float | None: ...

    @property
    def nodes(self) -> int | None: ...


def first_scheme(panel: Panel, rule: str, step: float | None, parts: int = USUAL_PARTS) -> Scheme:
    """The integral over onset where it applies, unless a grid was asked for. Constant hazards need neither.

    By default a step is the data's span over `parts`, so that the unit of time does not matter.
    """
    check_scheme(rule, step)
    layout, usual = panel.layout, panel.span / parts or 1.0
    if rule == "left":
        if layout.by_cohort:
            raise InputError(
                "The rule 'left' steps a Markov model, with no hidden clock, growth or person_effect. Leave it out."
            )
        return Scheme(rule, PUBLISHED_STEP if step is None else float(step))
    if step is not None:
        return Scheme(rule, float(step), integral=bool(layout.by_cohort))
    # Two hidden moves in a row take an integral within another, which is several times slower than a grid.
    if layout.by_cohort or (moves_once(layout) and not layout.stepwise):
        return Scheme(rule, _STEPS_IN_A_PIECE * usual, integral=True)
    return Scheme(rule, usual)


def likelihood_of(panel: Panel, scheme: Scheme, like: ChunkedLikelihood | None = None) -> ChunkedLikelihood:
    """The panel's likelihood. It reuses the compiled code of `like` if it can."""
    return ChunkedLikelihood(scheme, panel.terms(scheme, like=like.terms if like else ()), panel.weights, like)


def of_a_sample(panel: Panel, scheme: Scheme, people: int) -> ChunkedLikelihood:
    """The likelihood of about so many of the people. Everyone's likelihood can reuse its compiled code."""
    share = people / len(panel.weights)
    chances = panel.chances_of_sampling(share)
    chosen = np.random.default_rng(0).random(len(chances)) < chances
    weights = panel.weights * (share / chances)
    return ChunkedLikelihood(scheme, panel.terms(scheme, chosen), weights[chosen], share=share)


def of_people(panel: Panel, chosen: Flags, like: ChunkedLikelihood, splits: int = 1) -> ChunkedLikelihood:
    """The likelihood of the chosen people only, with each of the steps that they have in `like` cut into `splits`."""
    terms = panel.terms(like.scheme, chosen, like.terms, splits)
    return ChunkedLikelihood(like.scheme, terms, panel.weights[chosen], like)


def split_steps(panel: Panel, coarse: ChunkedLikelihood, splits: int) -> Iterable[ChunkedLikelihood]:
    """The likelihood with every step cut into `splits`, for a part of the people at a time to save memory.

    Shortening only the longest steps would leave short gaps untested.
    """
    if splits == 1:
        return [coarse]
    count = len(panel.weights)
    parts = min(math.ceil(coarse.n_steps * splits / _STEPS_IN_A_PART), count)
    return (of_people(panel, np.arange(count) * parts // count == part, coarse, splits) for part in range(parts))


def is_exact(likelihood: CrossesTime) -> bool:
    """Whether it has neither a grid nor nodes, so that there is nothing to check."""
    return likelihood.step is None and likelihood.nodes is None


def finer_parts(panel: Panel, coarse: ChunkedLikelihood) -> Iterable[ChunkedLikelihood]:
    """What `coarse` is checked against, for a part of the people at a time: more nodes, or every step halved."""
    return [coarse.with_more_nodes()] if coarse.scheme.integral else split_steps(panel, coarse, 2)


def change_if_finer(panel: Panel, coarse: ChunkedLikelihood, theta: Floats, logliks: Floats) -> float:
    """How far the total log-likelihood moves from each person's `logliks`, in that check."""
    finer = np.hstack([part.logliks(theta) for part in finer_parts(panel, coarse)])
    return abs(float(panel.weights @ (finer - logliks)))


def refined_scheme(coarse: Scheme, excess: float) -> Scheme:
    """One that should bring an error of `excess` times the tolerance within it."""
    if coarse.integral:
        # The check has compiled the code for these nodes. If they cannot be enough, the pieces are halved too.
        step = coarse.step if excess < 30 else coarse.step / 2
        return replace(coarse, step=step, fineness=coarse.fineness + 1, plain=False)
    # The error of a step is of fourth order.
    return replace(coarse, step=coarse.step / float(np.clip(1.25 * np.nan_to_num(excess, nan=np.inf) ** 0.25, 2, 4)))


def refined(panel: Panel, coarse: ChunkedLikelihood, excess: float) -> ChunkedLikelihood:
    """The likelihood on the `refined_scheme`."""
    scheme = refined_scheme(coarse.scheme, excess)
    if scheme.integral and scheme.step == coarse.scheme.step:
        return coarse.with_more_nodes()
    return likelihood_of(panel, scheme, coarse)


def too_coarse(likelihood: CrossesTime, effect: str) -> str:
    """The warning that the check would move `effect`, such as "the log-likelihood by 0.3"."""
    scheme = likelihood.scheme
    if scheme.integral:
        fault = f"The integral over onset is too coarse, on pieces of up to {scheme.step:.4g}"
        return f"{fault}: more nodes would move {effect}. Give a step shorter than that."
    mend = "Use the default rule for accurate estimates." if scheme.rule == "left" else "Use a shorter step."
    return f"The step of {scheme.step:.4g} is too coarse: halving it would move {effect}. {mend}"
