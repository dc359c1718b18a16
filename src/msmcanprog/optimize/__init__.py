"""Minimises an objective, and gives the estimates, their covariance and any caveats. It knows nothing of disease."""
