"""A likelihood as a sum of terms, each of them one piece of compiled code and the chunks of data that it takes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Real
from operator import itemgetter
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from msmcanprog.base.arrays import Kind, aligned, positions
from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.dynamics.grid import event_times, split_evenly
from msmcanprog.dynamics.onset import moves_once
from msmcanprog.likelihood.by_vectors import ByVectors, longest_step, suits
from msmcanprog.likelihood.counts import CellChunk, CellHistories, HistoryKernel, PrintedCells
from msmcanprog.likelihood.forward import Chain, Slots
from msmcanprog.likelihood.gaps import Gaps, Steps, cut_into_steps, has_limits
from msmcanprog.likelihood.hidden_clocks import HiddenClocks
from msmcanprog.likelihood.look_ahead import LookingAhead, can_look_ahead, looking_ahead
from msmcanprog.likelihood.merging import Copies, cut_where_known, merged
from msmcanprog.likelihood.packing import Held, Histories, alike_in_length, end_to_end, side_by_side, slots_of
from msmcanprog.likelihood.separate import Exposure, Spells, Survival, separate
from msmcanprog.model.layout import Layout

RULES = ("accurate", "left")
_PLAIN_NODES, _NODES, _CROWDED_NODES = 5, 6, 16
"""In a piece: for mild Markov hazards, for any Markov hazards, and where they crowd towards both ends."""
_COHORTS_IN_A_CHUNK = 8192
_WORTH_A_COMPILE = 150_000
_SPELLS_IN_A_CHUNK = (256, 8192)

Kernel: TypeAlias = HistoryKernel | PrintedCells
"""From the parameters and a chunk, to log-likelihoods along one axis. It is hashable, and holds no data."""
Chunk: TypeAlias = Slots | Spells | CellChunk


@dataclass(frozen=True)
class Scheme:
    """How the likelihood crosses time: in steps, or by the `integral` over onset in longer pieces."""

    rule: str
    step: float
    """The longest step or piece."""
    integral: bool = False
    fineness: int = 0
    """How many times the integral's nodes have been increased by half."""
    plain: bool = False
    """Whether a Markov model's integral makes no allowance for fast or infinite hazards, to save time."""

    def nodes(self, usual: int) -> int:
        return math.ceil(usual * 1.5**self.fineness)

    @property
    def settings(self) -> dict[str, dict[str, float]]:
        """What a fit saves of it, beside its rule and step."""
        saved = {"longest_piece": self.step, "fineness": self.fineness, "plain": self.plain}
        return {"integral": saved} if self.integral else {}


@dataclass(frozen=True)
class Term:
    kernel: Kernel
    chunks: Chunk
    """Every array has the chunks along its first axis."""
    person: NDArray[np.int32]
    """(chunk, value): whose each of the kernel's values is. Padding belongs to nobody, as -1."""
    copies: Copies | None = None
    """Where alike histories were merged, `person` numbers the distinct ones, and these say who has each."""

    @property
    def of_histories(self) -> list[tuple[HistoryKernel, Slots | Spells]]:
        """The kernels that cross time, with their chunks: its own, or those of the histories behind printed counts."""
        if isinstance(self.kernel, PrintedCells):
            assert isinstance(self.chunks, CellChunk)
            return list(zip(self.kernel.parts, jax.tree.map(itemgetter(0), self.chunks.chunks), strict=True))
        assert not isinstance(self.chunks, CellChunk)
        return [(self.kernel, self.chunks)]


jax.tree_util.register_dataclass(Term, data_fields=["chunks", "person", "copies"], meta_fields=["kernel"])


def check_scheme(rule: str, step: float | None) -> None:
    """Refuse a `rule` or a `step` that a user got wrong."""
    require_one_of(rule, RULES, "Unknown rule")
    if step is not None and not (isinstance(step, Real) and 0 < float(step) < np.inf):
        raise InputError(f"The step must be a time above 0, not {step!r}.")


def needs_grid(layout: Layout, rule: str) -> bool:
    """Whether the likelihood depends on the length of the steps."""
    return not layout.stepwise or (rule == "left" and any(h.family.cuts() for h in layout.hazards))


def _owners(gaps: Gaps, steps: Steps, held: Held) -> NDArray[np.int32]:
    return np.append(gaps.person[steps.gap], -1).astype(np.int32)[held].reshape(len(held), -1)


def _chain(kernel: Chain, gaps: Gaps, steps: Steps, like: Sequence[Term]) -> Term:
    chains = (chunks for term in like for other, chunks in term.of_histories if isinstance(other, Chain))
    shape = next((chunks.start.shape[1:] for chunks in chains), None)
    held = end_to_end(Histories.of(gaps, steps), shape, pieces=kernel.nodes is not None)
    return Term(kernel, slots_of(gaps, kernel.layout, kernel.rule, steps, held), _owners(gaps, steps, held))


def hidden_clock_groups(
    layout: Layout, gaps: Gaps, steps: Steps, nodes: int, worth_a_compile: int
) -> Iterator[tuple[HiddenClocks, Held]]:
    """Divide the histories into groups that cost about the same: a kernel for each, and its packed steps."""
    histories = Histories.of(gaps, steps)
    visited = gaps.before | gaps.during | gaps.at
    visited |= layout.detection.matrix.T @ (gaps.at & gaps.detects)
    visited = np.logical_or.reduceat(visited, steps.gap[histories.first], axis=1)
    # Leaving a hidden clock unrecorded costs ten times more, and as a rule only a few people can have.
    pairs = np.zeros(len(histories.size), bool)
    for source, target in layout.hidden_moves:
        pairs |= visited[source] & visited[target] & (source in layout.cohort_states)
    # So does a value beyond a detection limit, in a series of values.
    limited = np.logical_or.reduceat(has_limits(layout, gaps), steps.gap[histories.first])
    unlimited = replace(
        layout, markers=tuple(replace(m, limit_column=None) if m.is_series else m for m in layout.markers)
    )
    for with_limits, with_pairs in product((False, True), repeat=2):
        kind = np.flatnonzero((limited == with_limits) & (pairs == with_pairs))
        for length, members in alike_in_length(histories.size, kind, worth_a_compile):
            kernel = HiddenClocks(layout if with_limits else unlimited, positions(visited[:, kind].any(axis=1)), nodes)
            cohorts = length * _CROWDED_NODES if layout.by_cohort else 32
            cohorts *= 4 if kernel.pairs_nodes or with_limits else 1
            lanes = min(max(_COHORTS_IN_A_CHUNK // cohorts, 1), max(len(members), 16))
            yield kernel, side_by_side(histories, members, length, 1 << (lanes - 1).bit_length())


def _survival(exposure: Exposure, layout: Layout, gaps: Gaps, step: float) -> Term:
    hazard, which = exposure.hazard, np.flatnonzero(exposure.exposed)
    start, length = gaps.start[which], (gaps.end - gaps.start)[which]
    # A family that gives only its hazard is integrated by a rule that needs the spells kept short.
    counts = np.ones(len(which)) if hazard.family._has_exact_integral else np.ceil(8 * length / step).clip(1)
    spell, start, length = split_evenly(start, length, counts)
    gap, size = which[spell], _SPELLS_IN_A_CHUNK[len(spell) > 2 * _SPELLS_IN_A_CHUNK[0]]
    event = exposure.ended[gap] & (np.diff(gap, append=-1) != 0)

    def chunked(array: NDArray[Kind], padding: float) -> NDArray[Kind]:
        return np.append(array, np.full(-len(array) % size, padding, array.dtype)).reshape(-1, size)

    gap_of = chunked(gap, gap[-1])
    event_time = np.where(event, event_times(layout, gaps.end[gap]), gaps.end.max())
    covariates = np.moveaxis(gaps.covariates.take(gap_of, axis=1), 0, 1)
    times = chunked(start, start[-1]), chunked(length, 0.0), chunked(event_time, gaps.end.max())
    spells = Spells(*times, covariates, chunked(event, False))
    return Term(Survival(hazard), jax.tree.map(aligned, spells), chunked(gaps.person[gap], -1).astype(np.int32))


def terms_of(layout: Layout, gaps: Gaps, scheme: Scheme, like: Sequence[Term] = (), splits: int = 1) -> list[Term]:
    """The terms of the likelihood. They take the shape of those that they are `like`, to share their compiled code.

    `splits` divides every step of a grid further, however short.
    """
    gaps, copies = merged(gaps if scheme.integral else cut_where_known(gaps), layout)
    return [replace(term, copies=copies) for term in _unmerged_terms(layout, gaps, scheme, like, splits)]


def _unmerged_terms(layout: Layout, gaps: Gaps, scheme: Scheme, like: Sequence[Term], splits: int) -> list[Term]:
    if not scheme.integral:
        kernel, rule = (ByVectors if suits(layout) else Chain)(layout, scheme.rule), scheme.rule
        if needs_grid(layout, rule):
            return [_chain(kernel, gaps, cut_into_steps(gaps, layout, rule, scheme.step, splits), like)]
        step = longest_step(gaps.end - gaps.start) if isinstance(kernel, ByVectors) else None
        return [_chain(kernel, gaps, cut_into_steps(gaps, layout, rule, step, graded=False), like)]
    exposures, rest, hidden = separate(layout, gaps)
    terms = [_survival(each, layout, gaps, scheme.step) for each in exposures if each.exposed.any()]
    return [*terms, *_hidden_terms(rest, hidden, scheme, like)]


def for_any_rates(term: Term) -> Term:
    """The term with a kernel that holds however fast the rates are, for code that cannot try another if they are."""
    return replace(term, kernel=term.kernel.for_any_rates) if isinstance(term.kernel, ByVectors) else term


def term_of_cells(layout: Layout, cells: CellHistories, scheme: Scheme, like: Sequence[Term], splits: int) -> Term:
    """The term of printed counts. The arguments are as for `terms_of`."""
    like = [term for term in like if isinstance(term.kernel, PrintedCells)]
    terms = list(map(for_any_rates, _unmerged_terms(layout, cells.gaps, scheme, like, splits)))
    kernels, chunks = zip(*(part for term in terms for part in term.of_histories), strict=True)
    chunk = CellChunk(chunks, tuple(term.person for term in terms), cells.owner, cells.ratios)
    one_chunk = jax.tree.map(lambda array: array[None], chunk)
    return Term(PrintedCells(kernels), one_chunk, cells.person[None].astype(np.int32))


def _markov_integral(layout: Layout, scheme: Scheme) -> Chain:
    return Chain(layout, scheme.rule, scheme.nodes(_PLAIN_NODES if scheme.plain else _NODES), scheme.plain)


def _hidden_terms(layout: Layout, gaps: Gaps, scheme: Scheme, like: Sequence[Term]) -> Iterator[Term]:
    """The terms of what does not come apart. Each history takes the quickest kernel that suits it."""

    def pieces(of: Gaps) -> Steps:
        longest = None if layout.stepwise and not layout.by_cohort else scheme.step
        return cut_into_steps(of, layout, scheme.rule, longest, graded=False)

    if not len(gaps.person):
        return
    if (layout.stepwise or moves_once(layout)) and not layout.by_cohort:
        kernel = Chain(layout, scheme.rule) if layout.stepwise else _markov_integral(layout, scheme)
        yield _chain(kernel, gaps, pieces(gaps), like)
        return
    if layout.by_cohort:
        kernel = LookingAhead.of(layout, scheme.nodes(_CROWDED_NODES))
        if (short := can_look_ahead(kernel, gaps)).any():
            ahead, gaps = looking_ahead(layout, gaps.take(np.flatnonzero(short))), gaps.take(np.flatnonzero(~short))
            yield _chain(kernel, ahead, pieces(ahead), like)
    if len(gaps.person):
        steps = pieces(gaps)
        for group, held in hidden_clock_groups(layout, gaps, steps, scheme.nodes(_CROWDED_NODES), _WORTH_A_COMPILE):
            yield Term(group, slots_of(gaps, layout, scheme.rule, steps, held), _owners(gaps, steps, held[:, :1]))


def trimmed(term: Term) -> Term:
    """A term of one chunk, without most of the lanes that nobody is in. A few sizes let compiled code be reused."""
    if isinstance(term.chunks, CellChunk):
        return term
    lanes = term.chunks.start.shape[-1]
    person = term.person.reshape(len(term.person), -1, lanes)
    needed = np.flatnonzero((person >= 0).any(axis=(0, 1))).max() + 1
    kept = lanes // 4 * math.ceil(needed / (lanes // 4)) if lanes >= 64 else lanes
    chunks = jax.tree.map(lambda array: aligned(array[..., :kept]), term.chunks)
    return replace(term, chunks=chunks, person=person[..., :kept].reshape(len(person), -1))


def _with_nodes(scheme: Scheme, kernel: HistoryKernel) -> HistoryKernel:
    if isinstance(kernel, Survival) or kernel.nodes is None:
        return kernel
    if type(kernel) is Chain:
        return _markov_integral(kernel.layout, scheme)
    return replace(kernel, nodes=scheme.nodes(_CROWDED_NODES))


def with_nodes_of(scheme: Scheme, term: Term) -> Term:
    """A term of the integral over onset, on the same data, with as many nodes as `scheme` gives it."""
    if isinstance(term.kernel, PrintedCells):
        return replace(term, kernel=PrintedCells(tuple(_with_nodes(scheme, part) for part in term.kernel.parts)))
    return replace(term, kernel=_with_nodes(scheme, term.kernel))


@partial(jax.jit, static_argnums=0)
def person_logliks(n_people: int, terms: Sequence[Term], theta: Array) -> Array:
    """Each person's log-likelihood, as one function that JAX can differentiate."""
    totals = jnp.zeros(n_people + 1)
    for term in map(for_any_rates, terms):
        # Recomputing a chunk for its gradient keeps the memory of a large trial to that of one chunk.
        values = lax.map(jax.checkpoint(partial(term.kernel, list(theta))), term.chunks)
        owner, values = term.person.ravel(), values.ravel()
        if term.copies is not None:
            distinct = jnp.zeros(len(term.copies.original) + 1).at[owner].add(values)
            owner, values = term.copies.person, distinct[term.copies.original]
        totals = totals.at[owner].add(values)
    return totals[:n_people]
