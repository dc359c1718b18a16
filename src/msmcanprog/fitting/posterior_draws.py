"""Holds the draws from a posterior, and summarises them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import optional_module
from msmcanprog.base.intervals import QUANTILE_RULE, QuantileRule, central_interval


def summary_table(names: list[str], estimate: Floats, se: Floats, ends: Floats, notes: dict[str, str]) -> pd.DataFrame:
    """The table of parameters that every fit gives. `ends` is (end, parameter)."""
    columns = {"parameter": names, "estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns | {"note": [notes.get(name, "") for name in names]})


@dataclass(frozen=True, eq=False)
class PosteriorDraws:
    """Draws of the parameters as the priors name them, which need not be as the model does."""

    names: tuple[str, ...]
    draws: Floats
    """(chain, draw, parameter)"""
    notes: dict[str, str]
    mode: Floats | None = None
    """The estimate, if the draws only approximate the posterior around it."""

    @property
    def pooled(self) -> Floats:
        """(draw, parameter): the chains, one after another."""
        return self.draws.reshape(-1, len(self.names))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.pooled, columns=self.names)

    def summary(self, rule: QuantileRule = QUANTILE_RULE) -> pd.DataFrame:
        draws = self.pooled
        estimate = draws.mean(axis=0) if self.mode is None else self.mode
        ends = central_interval(draws, rule)
        return summary_table(list(self.names), estimate, draws.std(axis=0, ddof=1), ends, self.notes)

    def content(self) -> dict[str, object]:
        """What a saved file holds under `posterior`."""
        return {"names": self.names, "draws": self.draws, "mode": self.mode}

    @classmethod
    def from_content(cls, content: dict[str, Any], notes: dict[str, str]) -> "PosteriorDraws":
        mode = None if content.get("mode") is None else np.array(content["mode"], float)
        return cls(tuple(content["names"]), np.array(content["draws"], float), notes, mode)

    def to_arviz(self) -> Any:
        arviz = optional_module("arviz", "ArviZ data", "bayes")
        posterior = dict(zip(self.names, np.moveaxis(self.draws, -1, 0), strict=True))
        return arviz.from_dict(posterior) if arviz.__version__ < "1" else arviz.from_dict({"posterior": posterior})
