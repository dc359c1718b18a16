"""Priors and sampling, for any posterior, and the Bayesian fit to visits."""
