"""The most benefit that any schedules give for each amount of screening, or of harm."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from msmcanprog.searching.choosing import NEGLIGIBLE
from msmcanprog.searching.goal import Goal, is_a_total, ratio
from msmcanprog.searching.offers import Keys
from msmcanprog.searching.pool import Choice, Pool
from msmcanprog.searching.wording import describe_choice
from msmcanprog.simulation.frontier import efficient


def axes_of(goal: Goal, outcomes: Sequence[str]) -> tuple[str, list[str]]:
    """The benefit that the curves show, and what each is against: screens, overdiagnoses, and whatever is limited."""
    usual = "life_years_gained" if "life_years_gained" in outcomes else "screen_detected"
    benefit = goal.maximize if is_a_total(goal.maximize) else usual
    limited = [limit.outcome for limit in goal.limits if limit.is_upper and is_a_total(limit.outcome)]
    return benefit, [name for name in dict.fromkeys(["screens", "overdiagnosed", *limited]) if name != benefit]


def efficient_choices(pool: Pool, benefit: str, cost: str) -> list[Choice]:
    """From the least `cost` upwards, each step goes to the group that gains most for it."""
    costs, gains = (np.round(pool.of(name)[..., 0] / NEGLIGIBLE) for name in (cost, benefit))
    frontiers = [efficient(own_costs, own_gains)[1] for own_costs, own_gains in zip(costs.T, gains.T, strict=True)]
    steps = [
        (-slope, group, row)
        for group, rows in enumerate(frontiers)
        for slope, row in zip(np.diff(gains[rows, group]) / np.diff(costs[rows, group]), rows[1:], strict=True)
    ]
    choices = [tuple(pool.candidates[rows[0]] for rows in frontiers)]
    for _, group, row in sorted(steps, key=lambda step: step[0]):
        choices.append((*choices[-1][:group], pool.candidates[row], *choices[-1][group + 1 :]))
    return choices


def curves_of(pool: Pool, benefit: str, against: Sequence[str], strategies: Mapping[str, Keys]) -> pd.DataFrame:
    """The table that `Search.curves` describes. The `strategies` are evaluated just as the pool's candidates were."""
    marked = ratio(pool.mean(pool.evaluate(list(strategies.values()))).sum(axis=1))
    rows: list[tuple[object, ...]] = []
    for cost in against:
        for choice in efficient_choices(pool, benefit, cost):
            amounts = pool.value(choice, cost), pool.value(choice, benefit)
            rows.append((cost, benefit, *amounts, "", describe_choice(pool.question, choice)))
        columns = [pool.outcomes.index(cost), pool.outcomes.index(benefit)]
        rows += [(cost, benefit, *own[columns], name, "") for name, own in zip(strategies, marked, strict=True)]
    return pd.DataFrame(rows, columns=["against", "outcome", "amount", "benefit", "strategy", "schedule"])
