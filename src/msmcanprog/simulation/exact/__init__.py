"""Outcomes from the forward equations, with no Monte Carlo error."""
