"""Priors, and sampling from any posterior with gradients."""
