"""Uncertainty analysis of any function, after Sharif et al. (2012)."""

from msmcanprog.uncertainty.information import acceptability, value_of_information
from msmcanprog.uncertainty.inputs import Inputs
from msmcanprog.uncertainty.propagation import Analysis, plan, propagate
from msmcanprog.uncertainty.recalibration import matching
from msmcanprog.uncertainty.sensitivity import sobol, tornado

__all__ = [
    "Analysis",
    "Inputs",
    "acceptability",
    "matching",
    "plan",
    "propagate",
    "sobol",
    "tornado",
    "value_of_information",
]
