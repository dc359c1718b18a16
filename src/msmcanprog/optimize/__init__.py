"""Any JAX objective to estimates, covariance and diagnostics. Knows no disease."""
