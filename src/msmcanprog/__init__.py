"""Hidden Markov multistate models for cancer screening.

The names in `__all__` are the public interface. Each loads on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msmcanprog.errors import DataWarning, FitWarning, InputError

if TYPE_CHECKING:
    from msmcanprog import outcomes, plots, ttepe, uncertainty
    from msmcanprog.calibration.informed import informed_priors
    from msmcanprog.calibration.preparing import cohort_size
    from msmcanprog.calibration.result import Calibration
    from msmcanprog.calibration.run import calibrate, prior_coverage
    from msmcanprog.checking.curves import incidence_curves
    from msmcanprog.checking.expected import observed_expected
    from msmcanprog.checking.goodness import GoodnessOfFit, goodness_of_fit
    from msmcanprog.checking.people import HiddenStates, hidden_states, personal_risk
    from msmcanprog.estimate.check import Check, check
    from msmcanprog.estimate.fit import fit
    from msmcanprog.estimate.loglik import LogLikelihood, log_likelihood
    from msmcanprog.estimate.probabilities import transition_probabilities
    from msmcanprog.estimate.result import Fit
    from msmcanprog.estimate.wide import to_visits
    from msmcanprog.inference.bootstrap import bootstrap
    from msmcanprog.inference.compare import compare, likelihood_ratio_test
    from msmcanprog.inference.influence import influence
    from msmcanprog.inference.profile import Profile, profile
    from msmcanprog.model.hazards import HazardFamily, register_hazard
    from msmcanprog.model.model import Model, preset
    from msmcanprog.posterior.bayes import fit_bayes
    from msmcanprog.posterior.priors import Priors
    from msmcanprog.prediction.predict import Predictions, predict
    from msmcanprog.report.write import write_report
    from msmcanprog.simulation.exact import exact_outcomes
    from msmcanprog.simulation.histories import LifeHistories, life_histories
    from msmcanprog.simulation.power import trial_power
    from msmcanprog.simulation.results import Simulation
    from msmcanprog.simulation.trial import trial
    from msmcanprog.targets.outcomes import target_function, target_outcomes
    from msmcanprog.uncertainty.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "Calibration",
    "Check",
    "DataWarning",
    "Fit",
    "FitWarning",
    "GoodnessOfFit",
    "HazardFamily",
    "HiddenStates",
    "InputError",
    "LifeHistories",
    "LogLikelihood",
    "Model",
    "Predictions",
    "Priors",
    "Profile",
    "Simulation",
    "bootstrap",
    "calibrate",
    "check",
    "cohort_size",
    "compare",
    "exact_outcomes",
    "fit",
    "fit_bayes",
    "goodness_of_fit",
    "hidden_states",
    "incidence_curves",
    "influence",
    "informed_priors",
    "life_histories",
    "likelihood_ratio_test",
    "log_likelihood",
    "observed_expected",
    "outcomes",
    "personal_risk",
    "plots",
    "predict",
    "preset",
    "prior_coverage",
    "profile",
    "register_hazard",
    "simulate",
    "target_function",
    "target_outcomes",
    "to_visits",
    "transition_probabilities",
    "trial",
    "trial_power",
    "ttepe",
    "uncertainty",
    "write_report",
]

_MODULES = ("outcomes", "plots", "ttepe", "uncertainty")
_HOMES = {
    "calibration.informed": ("informed_priors",),
    "calibration.preparing": ("cohort_size",),
    "calibration.result": ("Calibration",),
    "calibration.run": ("calibrate", "prior_coverage"),
    "checking.curves": ("incidence_curves",),
    "checking.expected": ("observed_expected",),
    "checking.goodness": ("GoodnessOfFit", "goodness_of_fit"),
    "checking.people": ("HiddenStates", "hidden_states", "personal_risk"),
    "estimate.check": ("Check", "check"),
    "estimate.fit": ("fit",),
    "estimate.loglik": ("LogLikelihood", "log_likelihood"),
    "estimate.probabilities": ("transition_probabilities",),
    "estimate.result": ("Fit",),
    "estimate.wide": ("to_visits",),
    "inference.bootstrap": ("bootstrap",),
    "inference.compare": ("compare", "likelihood_ratio_test"),
    "inference.influence": ("influence",),
    "inference.profile": ("Profile", "profile"),
    "model.hazards": ("HazardFamily", "register_hazard"),
    "model.model": ("Model", "preset"),
    "posterior.bayes": ("fit_bayes",),
    "posterior.priors": ("Priors",),
    "prediction.predict": ("Predictions", "predict"),
    "report.write": ("write_report",),
    "simulation.exact": ("exact_outcomes",),
    "simulation.histories": ("LifeHistories", "life_histories"),
    "simulation.power": ("trial_power",),
    "simulation.results": ("Simulation",),
    "simulation.trial": ("trial",),
    "targets.outcomes": ("target_function", "target_outcomes"),
    "uncertainty.simulate": ("simulate",),
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
