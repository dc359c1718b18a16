# The public names. Editors and type checkers read this list, and so does `__init__.py`.
from . import outcomes as outcomes, plots as plots, ttepe as ttepe, uncertainty as uncertainty
from .base.errors import DataWarning as DataWarning, FitWarning as FitWarning, InputError as InputError
from .bayes.fit import fit_bayes as fit_bayes
from .bayes.priors import Priors as Priors
from .calibration.calibrate import calibrate as calibrate, prior_coverage as prior_coverage
from .calibration.informed_priors import informed_priors as informed_priors
from .calibration.prior_checks import cohort_size as cohort_size
from .calibration.result import Calibration as Calibration
from .diagnostics.curves import incidence_curves as incidence_curves
from .diagnostics.expected import observed_expected as observed_expected
from .diagnostics.goodness import GoodnessOfFit as GoodnessOfFit, goodness_of_fit as goodness_of_fit
from .diagnostics.influence import influence as influence
from .diagnostics.markers import marker_residuals as marker_residuals
from .diagnostics.profile import Profile as Profile, profile as profile
from .diagnostics.structures import Structures as Structures, compare_structures as compare_structures
from .fitting.bootstrap import bootstrap as bootstrap
from .fitting.check import Check as Check, check as check
from .fitting.compare import compare as compare, likelihood_ratio_test as likelihood_ratio_test
from .fitting.fit import fit as fit
from .fitting.loglik import LogLikelihood as LogLikelihood, log_likelihood as log_likelihood
from .fitting.result import Fit as Fit
from .model.hazards import HazardFamily as HazardFamily
from .model.marker_family import MarkerFamily as MarkerFamily
from .model.model import Model as Model, preset as preset
from .model.registry import register_hazard as register_hazard, register_marker as register_marker
from .panel.wide import to_visits as to_visits
from .prediction.hidden_states import HiddenStates as HiddenStates, hidden_states as hidden_states
from .prediction.onset_ages import OnsetAges as OnsetAges, onset_ages as onset_ages
from .prediction.personal import personal_overdiagnosis as personal_overdiagnosis, personal_risk as personal_risk
from .prediction.predict import Predictions as Predictions, predict as predict
from .prediction.transition_probabilities import transition_probabilities as transition_probabilities
from .report.write import write_report as write_report
from .searching.result import Search as Search
from .searching.search import search as search
from .simulation.exact.outcomes import exact_outcomes as exact_outcomes
from .simulation.micro.histories import LifeHistories as LifeHistories, life_histories as life_histories
from .simulation.projection.project import project as project
from .simulation.projection.result import Projection as Projection
from .simulation.result import Simulation as Simulation
from .simulation.simulate import simulate as simulate
from .simulation.targets.evaluate import target_function as target_function, target_outcomes as target_outcomes
from .simulation.trials.power import trial_power as trial_power
from .simulation.trials.size import trial_size as trial_size
from .simulation.trials.trial import trial as trial

__version__: str
