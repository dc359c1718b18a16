"""Microsimulation: each person's life, and screening laid over it."""
