"""Every result has the same few members, from one base."""

import inspect

import pytest

import msmcanprog as mcp
from msmcanprog.base.result import BaseResult

RESULTS = [
    *(mcp.Fit, mcp.Check, mcp.Profile, mcp.GoodnessOfFit, mcp.HiddenStates, mcp.Predictions, mcp.Simulation),
    *(mcp.LifeHistories, mcp.Calibration, mcp.uncertainty.Analysis, mcp.ttepe.Result),
]


@pytest.mark.parametrize("result", RESULTS)
def test_every_result_is_built_on_the_base(result):
    assert issubclass(result, BaseResult)
    assert not inspect.isabstract(result)
    for member in ("save", "_repr_html_", "__repr__"):
        assert getattr(result, member) is getattr(BaseResult, member)
