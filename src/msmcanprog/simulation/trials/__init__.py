"""Simulated randomised trials."""
