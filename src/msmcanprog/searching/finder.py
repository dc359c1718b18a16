"""Finding the best strategies: by the exact outcomes where they apply, and else on simulated people."""

from collections.abc import Sequence

from msmcanprog.base.executor import Executor
from msmcanprog.searching import exploring
from msmcanprog.searching.choosing import choose
from msmcanprog.searching.curves import axes_of
from msmcanprog.searching.goal import Goal
from msmcanprog.searching.group_sums import ExactSums, Setting, SimulatedSums
from msmcanprog.searching.pool import Choice, Evaluation, Pool
from msmcanprog.searching.question import BEST, SIMPLE, Question, in_its_own_words
from msmcanprog.searching.settings import Settings
from msmcanprog.simulation.exact.limits import NeedsSimulationError

_USUAL_SIZE = 200_000
_MOST_WORK = 60_000_000
"""Of `ExactSums.work`, over all the regular schedules: about a minute or two."""
_EXACT_DRAWS, _SIMULATED_DRAWS = 32, 16
"""Candidates are compared at so many typical draws. The winners are then checked at all of them."""


class Finder:
    """It keeps every candidate that it has evaluated, so that a second search under tighter limits is quick."""

    def __init__(self, question: Question, settings: Settings, executor: Executor) -> None:
        self.question, self.settings, self.executor = question, settings, executor
        self.why_simulated: str | None = None
        self.size: int | None = None
        """How many people the candidates are compared on."""
        self.warnings: list[str] = []
        self.sums: ExactSums | SimulatedSums
        try:
            self.sums = ExactSums(question, settings.extremes)
            draws = settings.typical(_EXACT_DRAWS)
        except NeedsSimulationError as error:
            self.why_simulated, draws = in_its_own_words(error.why), settings.typical(_SIMULATED_DRAWS)
            self.size = question.keys.size or min(question.study.cohort.size, _USUAL_SIZE)
            self.sums = SimulatedSums(question, max(self.size // len(draws), 1))
        self.exact, schedules, goal = self.why_simulated is None, question.schedules, question.goal
        self.benefit, self.against = axes_of(goal, question.outcomes(self.exact))
        wanted = [goal.maximize, *(limit.outcome for limit in goal.limits), self.benefit, *self.against]
        self._outcomes = list(dict.fromkeys(wanted))
        self.pool = self.pool_at(draws)
        self.guide = self.pool_at([settings.centre]) if self.exact and settings.draws else self.pool
        """The pool at the central values, where those are a quick guide to the mean. Otherwise it is the pool."""

        # With many ages at entry, the equations are solved for a few between birthdays, and so hold for whole years.
        self.has_gradients = self.exact and question.study.cohort.age[0] == question.study.cohort.age[1]
        self.free_ages = self.has_gradients if question.keys.free_ages is None else question.keys.free_ages
        regular = schedules.regular()
        self.exhaustive = isinstance(self.sums, ExactSums) and self.sums.work * len(regular) <= _MOST_WORK
        """Whether every regular schedule is tried."""
        self.own = question.own_candidates()
        self.guide.add([*(regular if self.exhaustive else schedules.coarse()), *self.own.values()])
        if self.guide is not self.pool:
            self._explore(self.guide, goal)
            seeds = [*exploring.leaders(self.guide, goal), *self.own.values(), schedules.most_frequent]
            self.pool.add(seeds)
        self._explore(self.pool, goal)

    @property
    def description(self) -> str:
        """How the search was done, in a few sentences."""
        tried, drawn = f"{len(self.guide.candidates):,} schedules", len(self.pool.evaluation.settings)
        which = "every regular one" if self.exhaustive else "a coarse grid, and those near the best so far"
        words = f"The search tried {tried}, among them {which}."
        if self.free_ages:
            words += (
                f" It then moved single screens {'along the gradient' if self.has_gradients else 'by whole years'}."
            )
        if self.exact:
            words += " The outcomes are exact."
        else:
            words += f" It compared them on the same {self.size:,} simulated people, because {self.why_simulated}."
            words += f" The outcomes shown are from {self.question.study.cohort.size:,} fresh people."
        if self.settings.draws:
            words += f" It maximised the mean over {drawn:,} typical draws, and checked the winners at all the draws."
        return words

    def pool_at(self, settings: Sequence[Setting]) -> Pool:
        return Pool(self.question, Evaluation(self.sums, settings, self._outcomes), self.executor)

    def _explore(self, pool: Pool, goal: Goal) -> None:
        settled = (self.exhaustive and pool is self.guide) or exploring.try_neighbours(pool, goal)
        if self.free_ages and self.has_gradients:
            try:
                exploring.try_free_ages(pool, self.guide, goal)
            except NeedsSimulationError as error:
                self.warnings.append(f"The ages could not all be moved to their best, because {error.why}.")
        elif self.free_ages:
            settled &= exploring.try_single_changes(pool, goal)
        if not settled:
            self.warnings.append("The search was still improving at its last round, so a better schedule may exist.")

    def choice(self, name: str, goal: Goal) -> Choice | None:
        """One of the strategies in `FOUND`, or None if none meets the limits."""
        if name != BEST:
            return choose(self.pool, goal, self.question.schedules.is_simple, alike=name == SIMPLE)
        if goal != self.question.goal:
            self._explore(self.pool, goal)
        return choose(self.pool, goal)
