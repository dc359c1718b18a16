"""Hidden Markov multistate models for cancer screening.

The names in `__all__` are the public interface. Each loads on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from msmcanprog.base.errors import DataWarning, FitWarning, InputError

if TYPE_CHECKING:
    from msmcanprog import outcomes, plots, ttepe, uncertainty
    from msmcanprog.bayes.fit import fit_bayes
    from msmcanprog.bayes.priors import Priors
    from msmcanprog.calibration.calibrate import calibrate, prior_coverage
    from msmcanprog.calibration.informed_priors import informed_priors
    from msmcanprog.calibration.prior_checks import cohort_size
    from msmcanprog.calibration.result import Calibration
    from msmcanprog.diagnostics.curves import incidence_curves
    from msmcanprog.diagnostics.expected import observed_expected
    from msmcanprog.diagnostics.goodness import GoodnessOfFit, goodness_of_fit
    from msmcanprog.diagnostics.influence import influence
    from msmcanprog.diagnostics.profile import Profile, profile
    from msmcanprog.fitting.bootstrap import bootstrap
    from msmcanprog.fitting.check import Check, check
    from msmcanprog.fitting.compare import compare, likelihood_ratio_test
    from msmcanprog.fitting.fit import fit
    from msmcanprog.fitting.loglik import LogLikelihood, log_likelihood
    from msmcanprog.fitting.result import Fit
    from msmcanprog.model.hazards import HazardFamily, register_hazard
    from msmcanprog.model.model import Model, preset
    from msmcanprog.panel.wide import to_visits
    from msmcanprog.prediction.hidden_states import HiddenStates, hidden_states, personal_risk
    from msmcanprog.prediction.predict import Predictions, predict
    from msmcanprog.prediction.transition_probabilities import transition_probabilities
    from msmcanprog.report.write import write_report
    from msmcanprog.simulation.exact.outcomes import exact_outcomes
    from msmcanprog.simulation.micro.histories import LifeHistories, life_histories
    from msmcanprog.simulation.result import Simulation
    from msmcanprog.simulation.simulate import simulate
    from msmcanprog.simulation.targets.evaluate import target_function, target_outcomes
    from msmcanprog.simulation.trials.power import trial_power
    from msmcanprog.simulation.trials.trial import trial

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
    "bayes.fit": ("fit_bayes",),
    "bayes.priors": ("Priors",),
    "calibration.calibrate": ("calibrate", "prior_coverage"),
    "calibration.informed_priors": ("informed_priors",),
    "calibration.prior_checks": ("cohort_size",),
    "calibration.result": ("Calibration",),
    "diagnostics.curves": ("incidence_curves",),
    "diagnostics.expected": ("observed_expected",),
    "diagnostics.goodness": ("GoodnessOfFit", "goodness_of_fit"),
    "diagnostics.influence": ("influence",),
    "diagnostics.profile": ("Profile", "profile"),
    "fitting.bootstrap": ("bootstrap",),
    "fitting.check": ("Check", "check"),
    "fitting.compare": ("compare", "likelihood_ratio_test"),
    "fitting.fit": ("fit",),
    "fitting.loglik": ("LogLikelihood", "log_likelihood"),
    "fitting.result": ("Fit",),
    "model.hazards": ("HazardFamily", "register_hazard"),
    "model.model": ("Model", "preset"),
    "panel.wide": ("to_visits",),
    "prediction.hidden_states": ("HiddenStates", "hidden_states", "personal_risk"),
    "prediction.predict": ("Predictions", "predict"),
    "prediction.transition_probabilities": ("transition_probabilities",),
    "report.write": ("write_report",),
    "simulation.exact.outcomes": ("exact_outcomes",),
    "simulation.micro.histories": ("LifeHistories", "life_histories"),
    "simulation.result": ("Simulation",),
    "simulation.simulate": ("simulate",),
    "simulation.targets.evaluate": ("target_function", "target_outcomes"),
    "simulation.trials.power": ("trial_power",),
    "simulation.trials.trial": ("trial",),
}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
