"""What it would be worth to learn the uncertain inputs before choosing a schedule."""

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError
from msmcanprog.outcomes.definitions import label_of
from msmcanprog.searching.checking import Checked
from msmcanprog.searching.choosing import best_rows, excess_of
from msmcanprog.searching.finder import Finder
from msmcanprog.searching.goal import Goal, is_a_total, ratio
from msmcanprog.searching.group_sums import AT_ONCE
from msmcanprog.searching.pool import Choice, Pool
from msmcanprog.searching.question import BEST

_MOST_SIMULATED = 6
"""Each rival is simulated at every draw, so there are fewer than with exact outcomes."""


def rivals(pool: Pool, goal: Goal, best: Choice, most: int) -> list[Choice]:
    """The `best`, and the few choices that would gain most on it if some draw were true.

    All meet the limits on average, as the best does. Otherwise breaking a limit would pass for a gain from knowing.
    """
    by_draw = pool.by_setting[:, pool.usable][..., pool.outcomes.index(goal.maximize), 0]
    excess, screens, groups = excess_of(pool, goal.limits), pool.of("screens")[..., 0], np.arange(len(best))
    found = [best_rows(by_draw[:, draw], excess, screens) for draw in range(by_draw.shape[1])]
    choices = [pool.positions(best), *(rows.tolist() for rows in found if rows is not None)]
    benefits, kept = np.array([by_draw[rows, :, groups].sum(axis=0) for rows in choices]), [0]
    while len(kept) < most:
        gains = np.clip(benefits - benefits[kept].max(axis=0), 0, None).sum(axis=1)
        if not gains.max() > 0:
            break
        kept.append(int(gains.argmax()))
    return [tuple(pool.candidates[row] for row in choices[index]) for index in kept]


def _by_simulation(finder: Finder, checked: Checked, goal: Goal) -> pd.DataFrame:
    """Simulated draws are noisy, and only a check has the two halves of each that show by how much.

    The strategies that were found are often one and the same, so without rivals there would be no choice to inform.
    """
    close = rivals(finder.pool, goal, checked.choices[BEST], _MOST_SIMULATED)
    others = [choice for choice in close if choice not in checked.choices.values()]
    if others:
        finder.executor.report("simulating the rivals, for the value of information")
        named = {f"search_rival_{number}": choice for number, choice in enumerate(others)}
        checked = Checked(finder, checked.choices | named, checked.run)
    among = [name for name in checked.simulation._names if checked.fits(name) or name == BEST]
    return checked.simulation._choice(among).value_of_information(goal.maximize, None)


def value_of_information(finder: Finder, checked: Checked, goal: Goal) -> pd.DataFrame:
    """The table that `Search.value_of_information` describes. `goal` is the one under which the best was chosen."""
    from msmcanprog.uncertainty import information

    question, draws = finder.question, checked.simulation._required_draws()
    if not is_a_total(goal.maximize):
        raise InputError(f"The value of information needs a total over people, and '{goal.maximize}' is not one.")
    if not finder.exact:
        return _by_simulation(finder, checked, goal)
    # The search looked closely only near the best on average. A draw may favour any of these.
    finder.pool.add(finder.question.schedules.coarse())
    options = [question.strategy(choice) for choice in rivals(finder.pool, goal, checked.choices[BEST], AT_ONCE)]
    everywhere = finder.pool_at(finder.settings.draws)
    parts = everywhere.evaluate(options)[:, everywhere.usable][..., everywhere.outcomes.index(goal.maximize), :]
    inputs = finder.settings.table[everywhere.usable].reset_index(drop=True)
    table = information.value_of_information(pd.DataFrame(ratio(parts.sum(axis=2)).T), inputs, draws.groups)
    table.attrs["value_label"] = label_of(goal.maximize)
    return table
