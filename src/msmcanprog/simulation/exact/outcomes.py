"""`exact_outcomes`: the outcomes of a study from the forward equations, with no Monte Carlo noise."""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, Points, Scalar, as_vector, in_numpy, positions, require_64_bit
from msmcanprog.base.errors import InputError, announced
from msmcanprog.base.memory import explains_memory
from msmcanprog.model.late_stage import late_stage_of
from msmcanprog.model.model import ModelSource
from msmcanprog.optimize.compiling import quick_jit
from msmcanprog.simulation import measures
from msmcanprog.simulation.exact.equations import Structure
from msmcanprog.simulation.exact.limits import refuse_what_needs_simulation
from msmcanprog.simulation.exact.tally import sums_by_strategy
from msmcanprog.simulation.exact.timelines import CELLS, MOST_WORK, base_times, entry_ages, profiles_of, timelines_of
from msmcanprog.simulation.scenario.schema import ScenarioSource
from msmcanprog.simulation.scenario.study import Study

_ROUNDING = 1e-12
"""A gain per person that is smaller than this is taken as none."""

_sums, _quick_sums = jax.jit(sums_by_strategy, static_argnums=0), quick_jit(sums_by_strategy)


def structure_of(study: Study, for_targets: bool = False) -> Structure:
    roles, alive = study.roles, ~study.roles.dead
    return Structure(
        study.design.layout,
        alive=positions(alive),
        undiagnosed=tuple(roles.undiagnosed[alive].tolist()),
        preclinical=tuple(roles.preclinical[alive].tolist()),
        clinical=tuple(roles.clinical[alive].tolist()),
        cancer_deaths=frozenset(positions(roles.cancer_death)),
        positive_codes=frozenset(positions(roles.positive_codes)),
        n_ages=len(study.scenario.age_edges) + 1,
        n_follow_ups=len(study.scenario.follow_up) + 1,
        tests=tuple(study.scenario.tests),
        stages=tuple(measures.stages(study)),
        steady_state=study.steady_state,
        per_year=study.per_year,
        for_targets=for_targets,
        late=late_stage_of(study.model.space),
    )


class ExactStudy:
    """A study as the arrays that the forward equations need. The grid suits the model's values, and any `extremes`."""

    def __init__(
        self, study: Study, extremes: Sequence[Mapping[str, float]] = (), axis: measures.TargetAxis | None = None
    ) -> None:
        refuse_what_needs_simulation(study)
        self.study, self._structure = study, structure_of(study, for_targets=axis is not None)
        ages, age_weights = entry_ages(study)
        # This leaves room for four times the usual number of cells.
        covariates, profiles = profiles_of(study, most=MOST_WORK // (len(ages) * 4 * CELLS))
        timelines = timelines_of(study, covariates, base_times(study, profiles, extremes), ages)
        if axis == "follow-up":
            self._structure = self._structure._replace(n_ages=self._structure.n_follow_ups + 1)
            timelines = timelines._replace(age_group=timelines.follow_up_group + 1)
        self._arrays = profiles, timelines, age_weights

    def sums(self, parameters: Mapping[str, Scalar] | None = None) -> dict[str, dict[str, Array]]:
        """The sums per person, by strategy and name. JAX can trace this."""
        sums = _sums(self._structure, as_vector(self.study.theta(parameters)), *self._arrays)
        return self._by_strategy(sums)

    def sums_at(self, parameters: Mapping[str, float] | None) -> dict[str, dict[str, Floats]]:
        """The same in NumPy, as the one batch of a simulation. It compiles quickly, with few runs in mind."""
        sums = in_numpy(_quick_sums, self._structure, np.array(self.study.theta(parameters)), *self._arrays)
        if not all(np.isfinite(value).all() for own in sums for value in own.values()):
            raise InputError(
                "Nobody reaches cohort.age alive and undiagnosed, or a hazard overflows. Check the parameters."
            )
        for own in sums:
            # Where screening changes no death, rounding would otherwise give a number needed to screen, and a frontier.
            for key in ("deaths_averted", "years_gained"):
                if np.abs(own[key]).sum() < _ROUNDING:
                    own[key] = np.zeros_like(own[key])
        return self._by_strategy([{key: value[None] for key, value in own.items()} for own in sums])

    def _by_strategy(self, sums: list[dict[str, Points]]) -> dict[str, dict[str, Points]]:
        named = zip(self.study.scenario.strategies, sums, strict=True)
        return {name: measures.with_study_sums(self.study, own) for name, own in named}


@explains_memory
def exact_outcomes(model: ModelSource, scenario: ScenarioSource) -> Callable[..., dict[str, dict[str, Array]]]:
    """Make a pure function from parameter values to the outcomes of screening, for `jit`, `grad` and `vmap`.

    Its time grid suits the model's own values, and stays accurate for rates a few times larger.

    Parameters
    ----------
    model : Model, Fit, str or path
        A model with values for its parameters, a fit, or the file of either.
    scenario : dict, str or path
        The cohort and the strategies, or their file. A distribution in place of a number stands for its mean.

    Returns
    -------
    callable
        It takes a dict of values by parameter name, and gives `{strategy: {outcome: value}}` with the overall outcomes
        of `simulate`. Parameters that are left out keep the model's values. It needs JAX's 64-bit numbers.

    Raises
    ------
    InputError
        If the model or the scenario needs simulation. The message says why.

    Examples
    --------
    >>> import jax
    >>> import msmcanprog as mcp
    >>> scenario = {"cohort": {"age": 50}, "strategies": {"once": {"ages": [60]}}}
    >>> outcomes = mcp.exact_outcomes(mcp.preset("prostate"), scenario)
    >>> with jax.enable_x64(True):
    ...     print(round(float(outcomes({"symptoms.intercept": -2.0})["once"]["overdiagnosis"]), 2))
    0.09
    """
    study = Study(model, scenario)
    exact, strategies = ExactStudy(study), study.scenario.strategies
    of_lead_time = study.lead_time_caveats(strategies).values()
    announced([*study.warnings, *of_lead_time, *study.unit_caveats(), *study.onset_caveats()])
    names = {name: measures.available(study, strategy, exact=True) for name, strategy in strategies.items()}

    def outcomes(parameters: Mapping[str, Scalar] | None = None) -> dict[str, dict[str, Array]]:
        require_64_bit()
        return {name: measures.overall(sums, names[name]) for name, sums in exact.sums(parameters).items()}

    return outcomes
