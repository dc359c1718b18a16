"""Calibration to published targets."""
