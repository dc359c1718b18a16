"""Everyone's likelihood as a sum over shards, whether those are on workers or there is only the one, here.

A fit never looks at everyone's scores at once. It hands a function to `over_shards` or `over_panels`, and adds up the
answers in the order of the shards.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Concatenate, NamedTuple, ParamSpec, TypeAlias, TypeVar

import numpy as np

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.fitting.schemes import finer_parts, likelihood_of, of_people, refined, refined_scheme
from msmcanprog.likelihood.chunked import ChunkedLikelihood
from msmcanprog.likelihood.terms import Scheme
from msmcanprog.panel.panel import Panel
from msmcanprog.shards.parts import Part, joined, part_of
from msmcanprog.shards.shard import Shard
from msmcanprog.shards.sharded import ShardedPanel, mean_weight_in

Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")


class _Shape(NamedTuple):
    step: float | None
    nodes: int | None
    n_steps: int
    blocks: list[list[int]]


def _likelihood_on(shard: Shard, scheme: Scheme, people: int) -> ChunkedLikelihood:
    """On a worker: the shard's likelihood, which it keeps. The table has so many `people` in all."""
    if shard.likelihood is None or shard.likelihood.scheme != scheme:
        # It owes nothing to the one before, so a shard that is made again gives the very same sums.
        part, shard.likelihood = shard.part, None
        assert part is not None
        shard.likelihood = ChunkedLikelihood(scheme, part.terms(scheme), part.weights, share=len(part.weights) / people)
    return shard.likelihood


def _on_shard(
    shard: Shard, scheme: Scheme, people: int, work: Callable[..., Answer], *arguments: object
) -> list[Answer]:
    """On a worker: the one answer, or none if the shard has nobody left."""
    if shard.part is None:
        return []
    with np.errstate(all="ignore"):
        return [work(shard.part, _likelihood_on(shard, scheme, people), *arguments)]


def _without_panel(_: Panel, likelihood: ChunkedLikelihood, work: Callable[..., Answer], *arguments: object) -> Answer:
    return work(likelihood, *arguments)


def _shape(likelihood: ChunkedLikelihood) -> _Shape:
    return _Shape(likelihood.step, likelihood.nodes, likelihood.n_steps, likelihood.blocks)


class ShardedLikelihood:
    """Those members of a `ChunkedLikelihood` that say nothing of single people, for a panel that workers hold."""

    def __init__(self, panel: ShardedPanel, scheme: Scheme) -> None:
        self.panel, self.scheme = panel, scheme
        shapes = over_shards(self, _shape)
        self.step = max((own.step for own in shapes if own.step), default=None)
        self.nodes = max((own.nodes for own in shapes if own.nodes), default=None)
        self.blocks = [list(block) for block in dict.fromkeys(tuple(block) for own in shapes for block in own.blocks)]
        # Each shard has padding of its own, which must not make a small study pass for a costly one.
        is_small = len(panel.weights) == panel.totals.people
        self.n_steps = likelihood_of(panel, scheme).n_steps if is_small else sum(own.n_steps for own in shapes)

    def each(self, work: Callable[..., Answer], *arguments: object) -> list[Answer]:
        answers = self.panel.shards.ask(_on_shard, self.scheme, self.panel.totals.people, work, *arguments)
        return [answer for own in answers for answer in own]

    def total(self, theta: Floats) -> tuple[float, Floats]:
        return _added_up(over_shards(self, ChunkedLikelihood.total, theta))

    def hessian_times(self, theta: Floats, direction: Floats) -> Floats:
        return np.sum(over_shards(self, ChunkedLikelihood.hessian_times, theta, direction), axis=0)


Likelihood: TypeAlias = ChunkedLikelihood | ShardedLikelihood


def over_shards(
    likelihood: Likelihood,
    work: Callable[Concatenate[ChunkedLikelihood, Arguments], Answer],
    *arguments: Arguments.args,
    **_: Arguments.kwargs,
) -> list[Answer]:
    """What `work` gives for each shard's likelihood. A worker must be able to import it, and it takes no keywords."""
    if isinstance(likelihood, ShardedLikelihood):
        return likelihood.each(_without_panel, work, *arguments)
    return [work(likelihood, *arguments, **_)]


def over_panels(
    panel: Panel,
    likelihood: Likelihood,
    work: Callable[Concatenate[Panel, ChunkedLikelihood, Arguments], Answer],
    *arguments: Arguments.args,
    **_: Arguments.kwargs,
) -> list[Answer]:
    """The same for work that needs each shard's panel too."""
    if isinstance(likelihood, ShardedLikelihood):
        return likelihood.each(work, *arguments)
    return [work(panel, likelihood, *arguments, **_)]


def _added_up(totals: list[tuple[float, Floats]]) -> tuple[float, Floats]:
    return sum(value for value, _ in totals), np.sum([gradient for _, gradient in totals], axis=0)


def mean_weight(likelihood: Likelihood) -> float:
    if isinstance(likelihood, ShardedLikelihood):
        return mean_weight_in(likelihood.panel)
    return float(likelihood.weights.mean())


def _finer_total(panel: Panel, coarse: ChunkedLikelihood, theta: Floats) -> tuple[float, Floats]:
    return _added_up([part.total(theta) for part in finer_parts(panel, coarse)])


def finer_total(panel: Panel, coarse: Likelihood, theta: Floats) -> tuple[float, Floats]:
    """The log-likelihood and its gradient, with more nodes or with every step halved."""
    return _added_up(over_panels(panel, coarse, _finer_total, theta))


def made_finer(panel: Panel, coarse: Likelihood, excess: float) -> Likelihood:
    """What `refined` gives, wherever the people are."""
    if isinstance(coarse, ShardedLikelihood):
        return ShardedLikelihood(coarse.panel, refined_scheme(coarse.scheme, excess))
    return refined(panel, coarse, excess)


def _picked(part: Part, likelihood: ChunkedLikelihood, pick: Callable[[ChunkedLikelihood, int], Floats]) -> Part:
    chances = pick(likelihood, part.number)
    picked = part_of(part, chances > 0, part.whole)
    return replace(
        picked, rows=replace(picked.rows, weight=picked.rows.weight / chances[chances > 0][picked.rows.person])
    )


def of_picked(
    panel: Panel, everyone: Likelihood, pick: Callable[[ChunkedLikelihood, int], Floats]
) -> ChunkedLikelihood:
    """The likelihood of a few people, on this machine, with weights that undo the picking.

    From a shard's likelihood and its number, `pick` gives the chance that each picked person had, and 0 for the rest.
    """
    if isinstance(everyone, ShardedLikelihood):
        return likelihood_of(joined(everyone.each(_picked, pick)), everyone.scheme)
    chances = pick(everyone, 0)
    chosen: Flags = chances > 0
    sample = of_people(panel, chosen, everyone)
    sample.weights = sample.weights / chances[chosen]
    return sample


def on_this_machine(everyone: Likelihood) -> ChunkedLikelihood:
    """For a study so small that the client's sample is the whole of it."""
    if isinstance(everyone, ShardedLikelihood):
        assert len(everyone.panel.weights) == everyone.panel.totals.people
        return likelihood_of(everyone.panel, everyone.scheme)
    return everyone
