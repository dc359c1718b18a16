"""The outcomes of the strategies that a search found, in each risk group."""

import pandas as pd

from msmcanprog.searching.checking import Checked
from msmcanprog.searching.finder import Finder
from msmcanprog.searching.group_sums import SimulatedSums
from msmcanprog.simulation import measures
from msmcanprog.simulation.micro.batches import jackknife, with_each_left_out


def outcomes_by_group(finder: Finder, checked: Checked, seed: int) -> pd.DataFrame:
    """The table that `Search.by_group` describes. Its simulated people are those of the check."""
    question, simulation = finder.question, checked.simulation
    names = [question.current, *checked.choices]
    strategies = [question.own[question.current], *map(question.strategy, checked.choices.values())]
    sums_at = finder.sums if finder.exact else SimulatedSums(question, question.study.cohort.size)
    (sums,) = sums_at(strategies, [finder.settings.centre._replace(stream=(seed,))])
    rows = []
    for index, name in enumerate(names):
        for number, group in enumerate(question.groups):
            if (share := float(sums["people"][index, number].sum())) < 1e-9:
                continue
            own = {key: with_each_left_out(each[index, number]) for key, each in sums.items()}
            for outcome, values in measures.overall(own, simulation._names[name]).items():
                rows.append((name, group.label, share, outcome, values[0], 0.0 if finder.exact else jackknife(values)))
    table = pd.DataFrame(rows, columns=["strategy", "group", "share", "outcome", "estimate", "se"])
    return table.astype({"estimate": float, "se": float})
