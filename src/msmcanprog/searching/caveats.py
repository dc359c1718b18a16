"""What the reader of a search should be told, beyond the caveats of its simulation."""

from collections.abc import Iterator

from msmcanprog.base.errors import listing
from msmcanprog.base.intervals import Z_95
from msmcanprog.fitting.result import fit_behind
from msmcanprog.model.model import ModelSource
from msmcanprog.searching.checking import Checked
from msmcanprog.searching.finder import Finder
from msmcanprog.searching.offers import attendance_differs
from msmcanprog.searching.question import BEST, SIMPLE
from msmcanprog.searching.schedules import NO_SCREENING


def _of_the_question(finder: Finder) -> Iterator[str]:
    question = finder.question
    if question.fixed_inputs:
        yield (
            f"The search holds {listing(question.fixed_inputs)} at the mean, for every strategy alike. The intervals "
            "leave out that uncertainty."
        )
    if unlike := [name for name, own in question.own.items() if attendance_differs(question.offers, own)]:
        yield (
            f"The search assumes another uptake, accuracy or calendar than {listing(unlike)}. So a gain on that is not "
            "due to the schedule alone. To search with a strategy's own keys, name it in search.current."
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


def _of_the_gain(finder: Finder, checked: Checked) -> Iterator[str]:
    question, simulation, outcome = finder.question, checked.simulation, finder.question.goal.maximize
    for name in question.own:
        margin = 1e-6 * abs(checked.value(name))
        if checked.fits(name) and checked.value(name) - margin > checked.value(BEST):
            yield (
                f"strategies.{name} meets the limits and does better than '{BEST}'. The search could not choose it: "
                "compare its ages, groups and other keys with those of [search]."
            )
    if simulation.exact or set(checked.choices[BEST]) == {NO_SCREENING}:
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
    of_the_answer = *_of_the_limits(checked), *_of_the_gain(finder, checked), *_of_the_ages(source, checked)
    return [*finder.warnings, *_of_the_question(finder), *of_the_answer]
