"""The choice between a scenario's strategies, at each draw: acceptability, and the value of information."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, require_one_of
from msmcanprog.outcomes.definitions import is_inverted, label_of, simulated_row
from msmcanprog.simulation.draws.analysis import Draws
from msmcanprog.uncertainty.information import acceptability_table, checked_price, information_table, usable_draws
from msmcanprog.uncertainty.noise import without_noise
from msmcanprog.uncertainty.regression import DRAWS_PER_TERM

NO_SCREENING = "no screening"
"""The option that is added to a scenario whose strategies all screen someone."""

_GAINS = (
    *("life_years_gained", "discounted_life_years_gained", "qalys_gained", "net_benefit", "cancer_deaths_averted"),
    *("cancers_prevented", "late_stage_diagnoses_averted", "screen_detected", "lesions_removed"),
)
_BURDENS = (
    *("extra_costs", "screened", "screens", "surveillance_tests", "all_tests", "tests"),
    *("false_positives", "biopsies", "negative_biopsies", "overdiagnosed"),
)
"""These and the gains are 0 without screening."""
_BENEFITS = (
    *(*_GAINS, "life_expectancy", "qalys", "cancer_death_age"),
    *("lead_time", "test_sensitivity", "episode_sensitivity", "positive_predictive_value"),
)
_HARMS = (
    *(*_BURDENS, "costs", "cancer_deaths", "clinical_cancers", "interval_cancers", "missed_cancers"),
    *(
        "overdiagnosis",
        "overdiagnosis_indolent",
        "overdiagnosis_progressive",
        "late_stage_diagnoses",
        "late_stage_share",
    ),
)
_CHANGED_BY = {
    "costs": ("extra_costs", 1.0),
    "qalys": ("qalys_gained", 1.0),
    "life_expectancy": ("life_years_gained", 0.001),
    "cancer_deaths": ("cancer_deaths_averted", -1.0),
    "late_stage_diagnoses": ("late_stage_diagnoses_averted", -1.0),
}
"""The outcome that says how much screening changes each of these, and the change for each unit of it."""


def _sign(outcome: str) -> float:
    """1 if more of the outcome is better, and -1 if less is."""
    name = simulated_row(outcome).name
    if name not in (*_BENEFITS, *_HARMS):
        raise InputError(f"'{outcome}' is neither a benefit nor a harm. Choose one, such as 'life_years_gained'.")
    return 1.0 if name in _BENEFITS else -1.0


def _to_thousands(outcome: str) -> float:
    """What puts an outcome per 1,000 people, as costs are. Life expectancy alone is for one person."""
    return 1000.0 if outcome == "life_expectancy" else 1.0


def _is_known_unscreened(outcome: str) -> bool:
    return simulated_row(outcome).name in (*_GAINS, *_BURDENS, *_CHANGED_BY)


class _Compared(NamedTuple):
    """Some outcomes in the draws that did not fail, as (outcome, draw, option), each less that of the first option."""

    options: list[str]
    found: Floats
    without_noise: Floats
    inputs: pd.DataFrame
    warnings: list[str]


def _swamped(with_noise: float, without: float) -> list[str]:
    """A warning, if most of the value of information as it came out was Monte Carlo error."""
    if with_noise <= 2 * without:
        return []
    return [
        "In each draw, Monte Carlo error swamps the doubt about the best strategy. It has been taken out, but what is "
        "left is rough. Raise uncertainty.size in the scenario."
    ]


class Choice:
    """Some strategies to choose from. Its tables hold their warnings in `attrs`, and the labels of their units too."""

    def __init__(self, draws: Draws, outcomes: Mapping[str, list[str]], strategies: Sequence[str] | None) -> None:
        """`outcomes` are those that each of the scenario's strategies has. `strategies` are the ones to choose from."""
        self._draws, self._outcomes, self._are_named = draws, outcomes, strategies is not None
        listed = draws.job.study.scenario.strategies
        lacks_none = all(each.screens_anyone for each in listed.values()) and NO_SCREENING not in listed
        self._options = [NO_SCREENING, *listed] if lacks_none else list(listed)
        if strategies is not None:
            named = [strategies] if isinstance(strategies, str) else list(dict.fromkeys(strategies))
            for name in named:
                require_one_of(name, self._options, "Unknown strategy")
            self._options = named

    def _options_for(self, outcomes: Sequence[str]) -> tuple[list[str], list[str]]:
        """The options that can be compared on these outcomes, and a warning if not screening cannot be."""
        options, warnings = self._options, []
        for outcome in outcomes:
            for strategy in filter(self._outcomes.__contains__, options):
                require_one_of(outcome, self._outcomes[strategy], f"'{strategy}' has no outcome")
            if is_inverted(outcome):
                raise InputError(f"'{outcome}' may be infinite, so it has no mean. Choose 'cancer_deaths_averted'.")
            if NO_SCREENING in options and NO_SCREENING not in self._outcomes and not _is_known_unscreened(outcome):
                warnings.append(f"Not screening is no option here, since the scenario gives no '{outcome}' for it.")
                if self._are_named:
                    raise InputError(f"{warnings[-1]} Leave it out, or add the strategy none = {{}}.")
                options = [name for name in options if name != NO_SCREENING]
        if len(options) < 2:
            raise InputError(" ".join([*warnings, "A choice needs two or more strategies."]))
        return options, warnings

    def _runs(self, option: str, outcome: str) -> Floats:
        """As `Draws.runs`, for any option. All strategies share their people, so any of them gives the unscreened."""
        if option in self._outcomes:
            return self._draws.runs(option, outcome)
        strategy = next(name for name, own in self._outcomes.items() if outcome in own)
        if outcome not in _CHANGED_BY:
            return 0 * self._draws.runs(strategy, outcome)
        change, factor = _CHANGED_BY[outcome]
        return self._draws.runs(strategy, outcome) - factor * self._draws.runs(strategy, change)

    def _compared(self, *outcomes: str) -> _Compared:
        options, warnings = self._options_for(outcomes)
        runs = np.array([[self._runs(option, outcome) for option in options] for outcome in outcomes])
        for outcome, own in zip(outcomes, runs, strict=True):
            if undefined := [name for name, each in zip(options, own, strict=True) if np.isnan(each[0]).all()]:
                raise InputError(f"'{outcome}' is undefined under '{undefined[0]}'. Leave that out of 'strategies'.")
        # Only the differences between options bear on the choice. These are (run, draw, outcome and option).
        runs = (runs - runs[:, :1]).transpose(2, 3, 0, 1).reshape(*runs.shape[2:], -1)
        known, failed = usable_draws(*runs)
        (found, *halves), inputs = runs[:, known], self._draws.table[known]
        true = found
        if halves:
            true = without_noise(found, halves[0] - halves[1], inputs[self._draws.inputs._uncertain].to_numpy())
            if len(found) < (needed := DRAWS_PER_TERM * found.shape[1]):
                warnings.append(
                    f"It takes {needed:,} draws or more to tell Monte Carlo error from doubt in this choice."
                )
        found, true = (np.array(np.hsplit(each, len(outcomes))) for each in (found, true))
        return _Compared(options, found, true, inputs, [*warnings, *failed])

    def value_of_information(self, outcome: str, price: float | None) -> pd.DataFrame:
        """That for one outcome or, at a `price` for each unit of it, for the net benefit."""
        if price is None:
            compared, weights, unit = self._compared(outcome), [_sign(outcome)], label_of(outcome)
        elif not self._draws.job.study.scenario.is_valued:
            raise InputError("A price needs costs. Add [economics] to the scenario, or give only an 'outcome'.")
        elif outcome == "net_benefit":
            raise InputError("'net_benefit' already has the scenario's price. For another, give only the 'price'.")
        else:
            compared, unit = self._compared(outcome, "extra_costs"), "Net benefit per 1,000"
            weights = [checked_price(price) * _sign(outcome) * _to_thousands(outcome), -1.0]
        found, true = (np.tensordot(weights, each, 1) for each in (compared.found, compared.without_noise))
        groups = {label: compared.inputs[names].to_numpy() for label, names in self._draws.groups.items()}
        table, untold = information_table(found, groups, true)
        swamped = _swamped(information_table(found, {})[0]["value"][0], table["value"][0])
        table.attrs = {"warnings": (*compared.warnings, *untold, *swamped), "value_label": unit}
        return table

    def acceptability(self, cost: str, effect: str, prices: Sequence[float] | None) -> pd.DataFrame:
        """The curves, at `prices` in the unit of `cost` for each unit of `effect`."""
        compared = self._compared(effect, cost)
        scales = np.array([_to_thousands(effect), _to_thousands(cost)])[:, None, None]
        scales[0] *= -1 if simulated_row(effect).name in _HARMS else 1
        (effects, costs), (noisy_effects, noisy_costs) = scales * compared.without_noise, scales * compared.found
        table = acceptability_table(compared.options, effects, costs, prices)
        as_found = acceptability_table(compared.options, noisy_effects, noisy_costs, table["price"].unique())
        swamped = _swamped(as_found["value_of_information"].max(), table["value_of_information"].max())
        cost_name, effect_name = (label_of(name).removesuffix(" per 1,000") for name in (cost, effect))
        table.attrs = {"warnings": (*compared.warnings, *swamped), "price_label": f"Price: {cost_name} / {effect_name}"}
        return table
