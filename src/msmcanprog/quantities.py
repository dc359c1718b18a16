"""Conventions for every reported quantity."""

Z_95 = 1.959963984540054
"""How many standard errors a 95% interval reaches to each side."""
