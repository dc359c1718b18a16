"""Hidden Markov multistate models for cancer screening.

The names in `__all__` are the public interface. Each loads on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from msmcanprog.base.errors import DataWarning as DataWarning, FitWarning as FitWarning, InputError as InputError

# Editors and type checkers read these imports, and Python reads the tables below. A test compares the two.
if TYPE_CHECKING:
    from msmcanprog import outcomes as outcomes, plots as plots, ttepe as ttepe, uncertainty as uncertainty
    from msmcanprog.bayes.fit import fit_bayes as fit_bayes
    from msmcanprog.bayes.priors import Priors as Priors
    from msmcanprog.calibration.calibrate import calibrate as calibrate, prior_coverage as prior_coverage
    from msmcanprog.calibration.informed_priors import informed_priors as informed_priors
    from msmcanprog.calibration.prior_checks import cohort_size as cohort_size
    from msmcanprog.calibration.result import Calibration as Calibration
    from msmcanprog.diagnostics.curves import incidence_curves as incidence_curves
    from msmcanprog.diagnostics.expected import observed_expected as observed_expected
    from msmcanprog.diagnostics.goodness import GoodnessOfFit as GoodnessOfFit, goodness_of_fit as goodness_of_fit
    from msmcanprog.diagnostics.influence import influence as influence
    from msmcanprog.diagnostics.profile import Profile as Profile, profile as profile
    from msmcanprog.fitting.bootstrap import bootstrap as bootstrap
    from msmcanprog.fitting.check import Check as Check, check as check
    from msmcanprog.fitting.compare import compare as compare, likelihood_ratio_test as likelihood_ratio_test
    from msmcanprog.fitting.fit import fit as fit
    from msmcanprog.fitting.loglik import LogLikelihood as LogLikelihood, log_likelihood as log_likelihood
    from msmcanprog.fitting.result import Fit as Fit
    from msmcanprog.model.hazards import HazardFamily as HazardFamily, register_hazard as register_hazard
    from msmcanprog.model.model import Model as Model, preset as preset
    from msmcanprog.panel.wide import to_visits as to_visits
    from msmcanprog.prediction.hidden_states import (
        HiddenStates as HiddenStates,
        hidden_states as hidden_states,
        personal_risk as personal_risk,
    )
    from msmcanprog.prediction.predict import Predictions as Predictions, predict as predict
    from msmcanprog.prediction.transition_probabilities import transition_probabilities as transition_probabilities
    from msmcanprog.report.write import write_report as write_report
    from msmcanprog.simulation.exact.outcomes import exact_outcomes as exact_outcomes
    from msmcanprog.simulation.micro.histories import LifeHistories as LifeHistories, life_histories as life_histories
    from msmcanprog.simulation.result import Simulation as Simulation
    from msmcanprog.simulation.simulate import simulate as simulate
    from msmcanprog.simulation.targets.evaluate import (
        target_function as target_function,
        target_outcomes as target_outcomes,
    )
    from msmcanprog.simulation.trials.power import trial_power as trial_power
    from msmcanprog.simulation.trials.trial import trial as trial

__version__ = "0.1.0"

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

__all__ = ["DataWarning", "FitWarning", "InputError", *_MODULES, *(name for names in _HOMES.values() for name in names)]


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
