"""Uncertainty analysis of any function, after Sharif et al. (2012)."""

from msmcanprog.uncertainty.inputs import Inputs
from msmcanprog.uncertainty.propagating import Analysis, plan, propagate
from msmcanprog.uncertainty.recalibrating import matching
from msmcanprog.uncertainty.sensitivity import sobol, tornado

__all__ = ["Analysis", "Inputs", "matching", "plan", "propagate", "sobol", "tornado"]
