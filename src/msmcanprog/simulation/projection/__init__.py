"""Outcomes by calendar year for a real population, as the sum of its birth cohorts."""
