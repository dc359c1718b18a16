"""Fits a model by maximum likelihood, holds the result, and fits again for the methods that need it."""
