"""A fitted model, and its file."""

import os
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.errors import InputError
from msmcanprog.likelihood.grid import Flags, Floats
from msmcanprog.model.model import FIT_FORMAT_VERSION, Model, blamed, fit_caveats, read_document
from msmcanprog.model.parameters import blocks
from msmcanprog.model.schema import refuse_newer
from msmcanprog.quantities import Z_95
from msmcanprog.tables.write import json_text, plain, write_text

_SAVED_AS_IS = ("loglik", "status", "n_subjects", "n_people", "n_rows", "n_parameters", "rule", "step")


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Over all parameters, in the model's order."""

    method: str
    matrix: Floats
    usable: Flags
    flat: Floats
    """(parameter, direction): moves that the data cannot see. `matrix` leaves them out."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns. It holds no data, and serves wherever a model does."""

    model: Model
    """The model, with the estimates as its parameters."""
    loglik: float
    status: str
    """'converged', 'boundary', 'not_identified' or 'not_converged'. `warnings` name the parameters."""
    n_subjects: int
    n_people: float
    n_rows: int
    n_parameters: int
    """The number that were estimated."""
    rule: str
    step: float | None
    warnings: tuple[str, ...]
    _uncertainty: Uncertainty
    _notes: dict[str, str]
    _settings: dict[str, Any]
    _versions: dict[str, str] = field(default_factory=lambda: {name: version(name) for name in ("msmcanprog", "jax")})

    def __post_init__(self) -> None:
        self.model.caveats = fit_caveats(self.status)

    @property
    def converged(self) -> bool:
        """Whether one best fit was found, if only on a boundary."""
        return self.status in ("converged", "boundary")

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self.model.parameters)

    @property
    def covariance(self) -> pd.DataFrame:
        """Zero for fixed parameters, and NaN for those without a usable standard error."""
        usable, names = self._uncertainty.usable, list(self.model.parameters)
        return pd.DataFrame(np.where(np.outer(usable, usable), self._uncertainty.matrix, np.nan), names, names)

    def summary(self) -> pd.DataFrame:
        """A row per parameter: `estimate`, `se`, a 95% Wald interval from `lower` to `upper`, and a `note`."""
        names = list(self.model.parameters)
        estimate, se = np.array(list(self.parameters.values())), np.sqrt(np.diag(self.covariance))
        positive = {f"{block.prefix}.{name}" for block in blocks(self.model.spec) for name in block.positive}
        floor = [0.0 if name in positive else -np.inf for name in names]
        return pd.DataFrame(
            {
                "parameter": names,
                "estimate": estimate,
                "se": se,
                "lower": np.maximum(estimate - Z_95 * se, floor),
                "upper": estimate + Z_95 * se,
                "note": [self._notes[name] for name in names],
            }
        )

    def to_dict(self) -> dict[str, Any]:
        """The content of `fit.json`."""
        uncertainty = self._uncertainty
        return plain(
            {
                "format_version": FIT_FORMAT_VERSION,
                "converged": self.converged,
                **{key: getattr(self, key) for key in _SAVED_AS_IS},
                "parameters": self.summary().set_index("parameter").to_dict("index"),
                "warnings": self.warnings,
                "covariance": {
                    "method": uncertainty.method,
                    "names": list(self.model.parameters),
                    "matrix": uncertainty.matrix,
                    "flat_directions": uncertainty.flat.T,
                },
                "model": self.model.to_dict(),
                "settings": self._settings,
                "versions": self._versions,
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        write_text(path, json_text(self.to_dict()))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Fit":
        """Read what `save`, or the command's `--out`, wrote."""
        content = read_document(path)
        with blamed(path):
            refuse_newer(content, FIT_FORMAT_VERSION)
            try:
                return cls._from_dict(content)
            except InputError:
                raise
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                raise InputError(f"not a saved fit, or a damaged one ({error!r}). Fit again, and save it.") from None

    @classmethod
    def _from_dict(cls, content: dict[str, Any]) -> "Fit":
        saved = content["covariance"]
        # By name, since other programs may reorder the keys of a JSON object.
        names = saved["names"]
        values = {name: content["model"]["parameters"][name] for name in names}
        return cls(
            model=Model(**content["model"] | {"parameters": values}),
            **{key: content[key] for key in _SAVED_AS_IS},
            warnings=tuple(content["warnings"]),
            _uncertainty=Uncertainty(
                method=saved["method"],
                matrix=np.array(saved["matrix"], float).reshape(len(names), len(names)),
                usable=np.array([content["parameters"][name]["se"] is not None for name in names]),
                flat=np.array(saved["flat_directions"], float).reshape(-1, len(names)).T,
            ),
            _notes={name: content["parameters"][name]["note"] for name in names},
            _settings=content["settings"],
            _versions=content["versions"],
        )

    def __repr__(self) -> str:
        heading = f"<Fit: {self.status}, log-likelihood {self.loglik:.3f}, {self.n_subjects:,} subjects>"
        return f"{heading}\n{self.summary().to_string(index=False)}"
