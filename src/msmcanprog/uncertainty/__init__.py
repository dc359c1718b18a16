"""Uncertainty analysis of any function, after Sharif et al. (2012)."""

from msmcanprog.uncertainty.inputs import Inputs
from msmcanprog.uncertainty.propagation import Analysis, plan, propagate
from msmcanprog.uncertainty.recalibration import matching
from msmcanprog.uncertainty.sensitivity import sobol, tornado

__all__ = ["Analysis", "Inputs", "matching", "plan", "propagate", "sobol", "tornado"]
