"""Decides whether a fit should look for other optima, and from where."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.fitting.accuracy import is_no_artefact
from msmcanprog.fitting.condensed import CondensedObjective
from msmcanprog.fitting.objective import PanelObjective
from msmcanprog.fitting.weak_prior import WeakPrior
from msmcanprog.model.states import StateSpace
from msmcanprog.optimize.diagnose import Optimum, Rival
from msmcanprog.optimize.rivals import Start, other_optima
from msmcanprog.panel.panel import Panel
from msmcanprog.shards.sharded import SAMPLE_PEOPLE, people_in

_MIXING = ("share", "entry")
_LOG_ODDS = ((0.0, -2.5), (-2.5, 0.3), (2.0, -1.0), (-0.7, -0.7))
"""For each start: that of the shares of a mixture, and that of the misreadings."""
_TIE, _CLOSE = 0.01, 5.0
"""Differences in log-likelihood."""
_STEPS_OF_A_CHEAP_SEARCH = 20_000
_WITHIN_REACH = 4.0
"""In substantial changes. From farther out, on the way to a boundary, a search could not feel its way back."""


def may_have_rivals(panel: Panel, objective: PanelObjective, optimum: Optimum, prior: WeakPrior) -> bool:
    """A mixture always may. Misreadings alone seldom give rivals, so are tried if that is cheap or the fit is odd."""
    if any(kind in _MIXING for kind in prior.kinds):
        return True
    # Shards each count the histories that they have in common, so a large study's steps depend on how it is held.
    cheap = people_in(panel) <= SAMPLE_PEOPLE and objective.likelihood.n_steps < _STEPS_OF_A_CHEAP_SEARCH
    return "misclassification" in prior.kinds and (cheap or optimum.status == "boundary")


def look_for_others(panel: Panel, objective: PanelObjective, optimum: Optimum, prior: WeakPrior) -> list[Rival]:
    """Search a condensed likelihood from a spread of starts, and follow up on the whole one whatever is new."""
    objective.report("looking for other optima")
    coordinates, starts = prior.coordinates, list(spread_starts(prior, optimum.values))
    known = [Rival(optimum.values, optimum.minimum), *optimum.rivals]
    condensed = CondensedObjective(panel, objective, optimum, list(range(len(prior.kinds))), np.random.default_rng(0))
    if not condensed.is_whole:
        with np.errstate(all="ignore"):
            for start in starts:
                condensed.calibrate_at(coordinates.values(start.x))
        leads = other_optima(condensed.evaluate, coordinates, known, starts)
        starts = [Start(_within_reach(prior, lead.values), np.zeros(len(prior.kinds), bool)) for lead in leads]
    others = other_optima(objective.evaluate, coordinates, known, starts)
    return [other for other in others if is_no_artefact(panel, objective, other, optimum)]


def _within_reach(prior: WeakPrior, values: Floats) -> Floats:
    """The point of these values in the prior's coordinates, drawn back from any boundary that it is heading to."""
    return np.clip(prior.coordinates.locate(values), -2 * _WITHIN_REACH, 2 * _WITHIN_REACH)


def spread_starts(prior: WeakPrior, values: Floats) -> Iterator[Start]:
    """Starts in the prior's coordinates that spread the shares and the misreadings. The rest is near these `values`."""
    mixing, misread = np.isin(prior.kinds, _MIXING), np.isin(prior.kinds, ["misclassification"])
    for order, (share, missed) in enumerate(_LOG_ODDS if mixing.any() else _LOG_ODDS[:2] if misread.any() else ()):
        x = prior.coordinates.locate(values)
        x[np.abs(x) > _WITHIN_REACH] = 0.0
        # Several shares must not all move together.
        x[mixing] = share * np.resize([1, -1 if order % 2 else 1], mixing.sum())
        x[misread] = missed
        yield Start(x, mixing | misread)


def serious_rivals(best: Optimum, others: list[Rival], space: StateSpace) -> list[Rival]:
    """Those that come close. One that ties is no rival if it is another point on a plateau, or only swaps two names."""
    ties_count = best.status == "converged" and not _has_twins(space)
    least = -np.inf if ties_count else _TIE
    return [other for other in others if least < other.minimum - best.minimum < _CLOSE]


def _has_twins(space: StateSpace) -> bool:
    """Whether two states look alike and have the same ways in and out, so that swapping them changes nothing."""
    for pair in map(list, combinations(range(space.size), 2)):
        swapped = np.arange(space.size)
        swapped[pair] = pair[::-1]
        same_moves = np.array_equal(space.adjacent, space.adjacent[np.ix_(swapped, swapped)])
        if same_moves and np.array_equal(space.correct, space.correct[:, swapped]):
            return True
    return False
