"""What the reader of a search should be told, beyond the caveats of its simulation."""

from collections.abc import Iterator

from msmcanprog.base.errors import listing
from msmcanprog.base.intervals import Z_95
from msmcanprog.fitting.result import fit_behind
from msmcanprog.model.model import ModelSource
from msmcanprog.searching.checking import Checked
from msmcanprog.searching.choosing import choose
from msmcanprog.searching.finder import Finder
from msmcanprog.searching.goal import Goal
from msmcanprog.searching.offers import attendance_differs
from msmcanprog.searching.pool import Choice
from msmcanprog.searching.question import BEST, SIMPLE


def _of_the_question(finder: Finder) -> Iterator[str]:
    question = finder.question
    if question.fixed_inputs:
        yield (
            f"The search holds {listing(question.fixed_inputs)} at the mean, for every strategy alike. The intervals "
            "leave out that uncertainty."
        )
    if unlike := [name for name, own in question.own.items() if attendance_differs(question.offers, own)]:
        mend = "To search with a strategy's own keys, name it in search.current."
        if question.current in unlike:
            mend = f"To compare like with like, give [search] and all of '{question.current}' the same keys."
        yield (
            f"The search assumes another uptake, accuracy or calendar than {listing(unlike)}. So a gain on that is not "
            f"due to the schedule alone. {mend}"
        )
    if "interval_cancers" in question.keys.at_most:
        yield (
            "Interval cancers are counted only for one interval after a screen. So a limit on them favours a short run "
            "of close screens, and ignores the cancers before and after it. To count all, limit 'clinical_cancers'."
        )
    shares = finder.pool.of("screens")[0, :, 1]
    if empty := [group.label for group, share in zip(question.groups, shares, strict=True) if share < 1e-9]:
        yield f"Nobody is in the risk group {listing(empty)}. Check search.groups against the covariate's scale."


def _of_the_limits(checked: Checked) -> Iterator[str]:
    for name in checked.choices:
        for limit in checked.question.goal.limits:
            if excess := checked.excess(name, limit):
                mend = "Tighten the limit" + ("." if checked.simulation.exact else ", or raise search.size.")
                yield f"When checked, '{name}' misses {limit.key} = {limit.bound:,g} by {excess:,.3g}. {mend}"
    if SIMPLE not in checked.choices:
        yield "No simple schedule for everyone meets the limits."


def _of_screening_nobody(finder: Finder, checked: Checked) -> Iterator[str]:
    """Not screening meets every upper limit, and every limit on a share of cancers found, since it finds none."""
    goal = checked.question.goal
    if not _screens_nobody(checked.choices[BEST]) or _screens_nobody(choose(finder.pool, Goal(goal.maximize, ()))):
        return
    alone = [limit for limit in goal.limits if _screens_nobody(choose(finder.pool, Goal(goal.maximize, (limit,))))]
    if _screens_nobody(choose(finder.pool, goal)):
        named = " and ".join(f"{limit.key} = {limit.bound:,g}" for limit in alone[:1] or goal.limits)
        yield f"'{BEST}' screens nobody, because no schedule that would gain anything meets {named}. Loosen a limit."


def _screens_nobody(choice: Choice | None) -> bool:
    return not any(candidate.ages for candidate in choice or ())


def _of_the_gain(finder: Finder, checked: Checked) -> Iterator[str]:
    question, simulation, outcome = finder.question, checked.simulation, finder.question.goal.maximize
    for name in question.own:
        margin = 1e-6 * abs(checked.value(name))
        # A single screen has no interval cancers to compare with a limit, for one.
        is_judged = all(limit.outcome in simulation._names[name] for limit in question.goal.limits)
        if is_judged and checked.fits(name) and checked.value(name) - margin > checked.value(BEST):
            yield (
                f"strategies.{name} meets the limits and does better than '{BEST}'. The search could not choose it: "
                "compare its ages, groups and other keys with those of [search]."
            )
    if simulation.exact or _screens_nobody(checked.choices[BEST]):
        return
    gain = simulation.difference(BEST, question.unscreened).set_index("outcome")
    noise = gain["monte_carlo_se" if "monte_carlo_se" in gain else "se"]
    if outcome in gain.index and not gain["estimate"][outcome] > Z_95 * noise[outcome]:
        yield (
            f"On fresh people, '{BEST}' does no better than no screening, within Monte Carlo error. So it may have won "
            "by chance. Raise search.size and cohort.size."
        )


def _of_the_ages(source: ModelSource, checked: Checked) -> Iterator[str]:
    """A search goes wherever the model promises most, and that may be where no data have tested it."""
    fit, ages = fit_behind(source), [age for candidate in checked.choices[BEST] for age in candidate.ages]
    if fit is not None and ages and (times := fit._settings.get("times")):
        year = checked.question.schedules.year
        if min(ages) < times[0] - year or max(ages) > times[-1] + year:
            yield (
                f"'{BEST}' screens from {min(ages):g} to {max(ages):g}, while the fit's data run from "
                f"{times[0]:.4g} to {times[-1]:.4g}. Beyond those, it rests on the form of the hazards alone."
            )


def caveats(source: ModelSource, finder: Finder, checked: Checked) -> list[str]:
    return [
        *finder.warnings,
        *_of_the_question(finder),
        *_of_the_limits(checked),
        *_of_screening_nobody(finder, checked),
        *_of_the_gain(finder, checked),
        *_of_the_ages(source, checked),
    ]
