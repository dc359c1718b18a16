"""What the forward equations cannot do, and must leave to simulation."""

import re

from msmcanprog.base.errors import InputError
from msmcanprog.simulation.scenario.study import Study

_ROUGH_FORMULA = re.compile(r"[<>%]|[=!]=|//|\b(abs|minimum|maximum|C|bs|cr)\(")
"""Terms that can jump or bend, where quadrature over a covariate needs them to be smooth."""


class NeedsSimulationError(InputError):
    """Callers that can simulate instead catch this. `why` is the reason, as a clause."""

    def __init__(self, why: str) -> None:
        super().__init__(f"This needs simulation, because {why}. Run it without the exact option.")
        self.why = why


def refuse_rough_formulas(study: Study) -> None:
    """A limit on the model itself, which holds even where nobody is screened."""
    for block in study.design.blocks.values():
        continuous = block.kind in study.kinds and any(map(study.population.is_continuous, block.variables))
        if continuous and _ROUGH_FORMULA.search(block.formula or ""):
            raise NeedsSimulationError(f"the formula of '{block.prefix}' may jump or bend in a continuous covariate")


def refuse_what_needs_simulation(study: Study) -> None:
    space, roles, cohort = study.model.space, study.roles, study.cohort
    births_differ = cohort.birth_years is not None or cohort.age[0] < cohort.age[1]
    refuse_rough_formulas(study)
    if (roles.preclinical @ space.adjacent & roles.undiagnosed & ~roles.preclinical).any():
        raise NeedsSimulationError("preclinical cancers can regress")
    for name, strategy in study.scenario.strategies.items():
        for schedule in strategy.schedules:
            if schedule.test and any(test.for_lesion for test in study.scenario.tests.values()):
                raise NeedsSimulationError(f"strategies.{name} removes lesions")
            if schedule.threshold:
                raise NeedsSimulationError(f"strategies.{name} reads a marker's value")
            if schedule.after_clear_confirmation not in (None, schedule.every):
                raise NeedsSimulationError(f"under strategies.{name}, a result sets the time of the next test")
        if strategy.no_death_in_lead_time and not study.model.spec.lead_time:
            raise NeedsSimulationError(f"strategies.{name}.no_death_in_lead_time ties a life to its unscreened course")
        for schedule in strategy.schedules:
            if schedule.phase_in:
                raise NeedsSimulationError(f"strategies.{name}.phase_in reaches people in different years")
            if births_differ and schedule.calendar_keys:
                raise NeedsSimulationError(
                    f"strategies.{name}.{schedule.calendar_keys[0]} meets people at different ages"
                )
            if schedule.catch_up and cohort.age[0] < cohort.age[1]:
                raise NeedsSimulationError(f"strategies.{name}.catch_up meets people at different ages")
