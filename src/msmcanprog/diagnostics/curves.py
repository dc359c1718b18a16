"""Sets fitted curves of cumulative incidence and survival beside non-parametric ones.

The fitted curve is built as the non-parametric one is, from the people at risk at each age, but with the hazards
that the model gives them in place of their events. So both allow for delayed entry, covariates and screening.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Flags, Floats
from msmcanprog.base.errors import InputError, announced
from msmcanprog.base.memory import explains_memory
from msmcanprog.diagnostics.expected import BORROWED
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.model.roles import screening_roles
from msmcanprog.outcomes.mortality import aalen_johansen, at_risk_at
from msmcanprog.panel.panel import Panel, load_panel
from msmcanprog.panel.rows import UNREAD
from msmcanprog.prediction.filtered import FilteredHistories
from msmcanprog.prediction.filtering import ForwardFilter
from msmcanprog.prediction.quantities import as_times
from msmcanprog.tables.read import TableSource

_CELLS = 36
_CELLS_WITH_CLOCKS = 18
"""With a hidden clock, the work grows with the square of the number of cells."""
_ENOUGH_AT_RISK = 30


def curve_times(panel: Panel, since: float | None = None) -> Floats:
    """Even times over which enough people are at risk. One event among a handful would shift the rest of a curve."""
    entry, end = panel.followed_from[panel.rows.first], panel.rows.time[panel.rows.last]
    times = np.unique([*entry, *end])
    at_risk = at_risk_at(times[1:], entry, end, panel.weights)
    if not len(at_risk) or not at_risk.max() > 0:
        raise InputError("Nobody is followed for any time, so there are no curves.")
    enough = np.flatnonzero(at_risk >= min(_ENOUGH_AT_RISK * min(1, panel.weights.mean()), at_risk.max() / 10))
    first = times[enough[0]] if since is None else as_times("since", since)[0]
    last = times[enough[-1] + 1]
    if first >= last:
        raise InputError(f"'since' must be before {last:g}, where follow-up thins out.")
    return np.linspace(first, last, (_CELLS_WITH_CLOCKS if panel.layout.by_cohort else _CELLS) + 1)


class _Forecasts:
    """What the model expects of the people at risk: each row's chances, and the hazards in each cell of time."""

    def __init__(self, forward: ForwardFilter, times: Floats, groups: list[Flags]) -> None:
        """`groups` are sets of states: time counts towards one while the person is in it."""
        self.panel, self.times, weight = forward.panel, times, forward.panel.rows.weight
        lapses = pd.Series(self.panel.path.unrecorded.any(axis=1)).groupby(self.panel.rows.person)
        self.followed = ~lapses.cummax().to_numpy()
        """The rows up to the first gap in which an event could have gone unrecorded."""

        def forecast(histories: FilteredHistories) -> tuple[Floats, ...]:
            steps, hazards = histories.steps, histories.hazards
            cell = np.searchsorted(times, steps.start + steps.length / 2)
            amounts = np.column_stack([steps.length * ~histories.truncated[steps.stretch], hazards])
            sums = np.zeros((len(groups), len(times) + 1, amounts.shape[1]))
            for total, group in zip(sums, groups, strict=True):
                counts = ((weight * self.followed)[histories.part] * (histories.before @ group > 0))[steps.stretch]
                np.add.at(total, cell, amounts * counts[:, None])
            return sums[None, :, 1:-1], histories.before, histories.prior, histories.filtered

        sums, self.before, self.prior, self.filtered = map(np.concatenate, zip(*forward.each(forecast), strict=True))
        self.sums = sums.sum(axis=0)
        """(group, cell, amount): the time at risk, and then the expected entries into each state."""

    def curves(self, index: int, group: Flags, endings: Flags, wanted: dict[str, Flags]) -> Iterator[pd.DataFrame]:
        """Both curves of each `wanted` set of states, for people in the group `index` until one of the `endings`."""
        rows, times, exact = self.panel.rows, self.times, self.panel.design.model.space.exact
        entry = np.maximum(self.panel.followed_from, times[0])
        used = np.flatnonzero((self.before @ group > 0) & self.followed & (rows.time >= entry) & (rows.time > times[0]))
        entry, end, weight = entry[used], rows.time[used], rows.weight[used]
        person = rows.person[used]
        last = np.diff(person, append=-1) != 0
        entry = entry[np.diff(person, prepend=-1) != 0]
        ended = self.filtered[used][last] * endings

        time_at_risk, entries = np.hsplit(self.sums[index], [1])
        hazards = entries * endings / np.maximum(time_at_risk, 1e-300) * np.diff(times)[:, None]
        total = hazards.sum(axis=1, keepdims=True)
        # Without exact times, an ending is an event at the row that shows it.
        seen = ~self.panel.path.event[used] & (rows.code[used] != UNREAD) & (endings & ~exact).any()
        moments, which = np.unique(end[seen], return_inverse=True)
        chances = np.zeros((len(moments), len(endings)))
        np.add.at(chances, which, (self.prior[used] * (endings & ~exact) * weight[:, None])[seen])
        chances /= np.maximum(at_risk_at(moments, entry, end[last], weight[last]), 1e-300)[:, None]
        moments = np.append(times[1:], moments)
        order = np.argsort(moments, kind="stable")
        jumps = np.vstack([hazards * -np.expm1(-total) / np.maximum(total, 1e-300), chances])[order]
        rises = np.cumprod(np.append(1.0, 1 - jumps.sum(axis=1)))[:-1, None] * jumps
        fitted = np.vstack([0 * rises[:1], np.cumsum(rises, axis=0)])[np.searchsorted(moments[order], times, "right")]

        for name, states in wanted.items():
            curve = aalen_johansen(entry, end[last], weight[last], ended @ states, ended.sum(axis=1), times)
            curve = curve.rename(columns={"estimate": "observed"}).assign(fitted=fitted @ states)
            if name == "survival":
                curve[["observed", "lower", "upper", "fitted"]] = 1 - curve[["observed", "upper", "lower", "fitted"]]
            curve.insert(0, "outcome", name)
            yield curve


def curves_of(forward: ForwardFilter, times: Floats) -> pd.DataFrame:
    """The table of `incidence_curves`. The filter's grid must be cut at the times."""
    model = forward.panel.design.model
    if model.spec.columns.weight_kind == "sampling":
        announced(["The bands of these curves ignore the spread of the sampling weights, so are too narrow."])
    space, roles = model.space, screening_roles(model.space)
    final = space.absorbing & (~roles.undiagnosed if roles else True)
    final[list(space.detected.values())] = False
    if not final.any():
        raise InputError("The model has no final state, so it has no survival or cumulative incidence.")
    wanted = {"survival": final} | {f"to {name}": space.mask((name,)) for name in space.named(final)}
    analyses = [(~final, final, wanted)]
    if roles and (roles.clinical & ~final).any():
        analyses.append((roles.undiagnosed, roles.clinical | final, {"to diagnosis by symptoms": roles.clinical}))
    forecasts = _Forecasts(forward, times, [group for group, _, _ in analyses])
    return pd.concat([c for i, each in enumerate(analyses) for c in forecasts.curves(i, *each)], ignore_index=True)


@explains_memory
def incidence_curves(model: ModelSource, visits: TableSource, *, since: float | None = None) -> pd.DataFrame:
    """Set the model's survival and cumulative incidence beside the Aalen-Johansen estimates.

    Both allow for delayed entry, since the model's curve is built from the same people at risk.

    Parameters
    ----------
    model : Model, Fit, str or path
        A fit, a model with values, or the path of either.
    visits : pandas.DataFrame, str or path
        A table with a row for each observation. The model need not have been fitted to it.
    since : float, optional
        The time at which the curves start. By default it is when 30 people are first at risk, or a tenth of the most
        who ever are, if that is fewer.

    Returns
    -------
    pandas.DataFrame
        A row for each `outcome` and `time`. The outcomes are 'survival', which is being free of every final state,
        and the cumulative incidence of each such state; a screening model that goes on after diagnosis also has
        'to diagnosis by symptoms'. `observed` is the Aalen-Johansen estimate, with its `se`, its 95% interval from
        `lower` to `upper`, and the number `at_risk`. `fitted` is the model's.
    """
    panel = load_panel(as_model(model), visits)
    announced(panel.design.model.caveats)
    times = curve_times(panel, since)
    forward = ForwardFilter(panel, cuts=times, cells=16)
    forward.warn_if_unsure(BORROWED)
    return curves_of(forward, times)
