"""Hidden Markov multistate models for cancer screening.

The names in `__all__` are the public interface. Each loads on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msmcanprog.errors import DataWarning, FitWarning, InputError

if TYPE_CHECKING:
    from msmcanprog import outcomes
    from msmcanprog.estimate.check import Check, check
    from msmcanprog.estimate.fit import fit
    from msmcanprog.estimate.loglik import LogLikelihood, log_likelihood
    from msmcanprog.estimate.probabilities import transition_probabilities
    from msmcanprog.estimate.result import Fit
    from msmcanprog.model.hazards import HazardFamily, register_hazard
    from msmcanprog.model.model import Model, preset
    from msmcanprog.simulation.exact import exact_outcomes
    from msmcanprog.simulation.histories import LifeHistories, life_histories
    from msmcanprog.simulation.power import trial_power
    from msmcanprog.simulation.results import Simulation
    from msmcanprog.simulation.run import simulate
    from msmcanprog.simulation.trial import trial

__version__ = "0.1.0"

__all__ = [
    "Check",
    "DataWarning",
    "Fit",
    "FitWarning",
    "HazardFamily",
    "InputError",
    "LifeHistories",
    "LogLikelihood",
    "Model",
    "Simulation",
    "check",
    "exact_outcomes",
    "fit",
    "life_histories",
    "log_likelihood",
    "outcomes",
    "preset",
    "register_hazard",
    "simulate",
    "transition_probabilities",
    "trial",
    "trial_power",
]

_HOMES = {
    "estimate.check": ("Check", "check"),
    "estimate.fit": ("fit",),
    "estimate.loglik": ("LogLikelihood", "log_likelihood"),
    "estimate.probabilities": ("transition_probabilities",),
    "estimate.result": ("Fit",),
    "model.hazards": ("HazardFamily", "register_hazard"),
    "model.model": ("Model", "preset"),
    "simulation.exact": ("exact_outcomes",),
    "simulation.histories": ("LifeHistories", "life_histories"),
    "simulation.power": ("trial_power",),
    "simulation.results": ("Simulation",),
    "simulation.run": ("simulate",),
    "simulation.trial": ("trial",),
}


def __getattr__(name: str) -> Any:
    if name == "outcomes":
        return import_module(f"{__name__}.outcomes")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
