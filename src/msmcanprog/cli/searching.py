"""The command that searches for the best strategy."""

from msmcanprog.cli import options


def search(model: options.ModelPath, scenario: options.ScenarioPath) -> None:
    """Find the best strategy within limits."""
