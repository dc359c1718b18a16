"""The posterior of a simulator that is not one of our models."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from msmcanprog.base.files import FilePath, json_text, plain, write_text
from msmcanprog.base.html import notebook_html
from msmcanprog.fitting.posterior_draws import PosteriorDraws

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns for a function. Its members are those of a calibrated `Fit` that need no model."""

    status: str
    diagnostics: dict[str, Any]
    targets: pd.DataFrame
    warnings: tuple[str, ...]
    _sample: PosteriorDraws
    _settings: dict[str, Any]

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def draws(self) -> pd.DataFrame:
        return self._sample.frame()

    def summary(self) -> pd.DataFrame:
        return self._sample.summary()

    def to_arviz(self) -> Any:
        return self._sample.to_arviz()

    def to_dict(self) -> dict[str, Any]:
        content = {key: getattr(self, key) for key in ("converged", "status", "diagnostics", "warnings")}
        content |= {
            "parameters": self.summary().set_index("parameter").to_dict("index"),
            "posterior": self._sample.content(),
        }
        return plain(
            {
                "format_version": FORMAT_VERSION,
                **content,
                "targets": self.targets.to_dict("records"),
                "settings": self._settings,
            }
        )

    def save(self, path: FilePath) -> None:
        write_text(path, json_text(self.to_dict()))

    def __repr__(self) -> str:
        return f"<Calibration: {self.status}>\n{self.summary().to_string(index=False)}"

    def _repr_html_(self) -> str:
        return notebook_html(f"Calibration: {self.status}", self.warnings, self.summary())
