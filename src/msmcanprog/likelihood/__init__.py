"""Propagation over time and the forward pass, on arrays alone."""
