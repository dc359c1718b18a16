"""Holds a fitted model, and writes and reads its file."""

import os
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from msmcanprog.base.errors import InputError, naming_file
from msmcanprog.base.files import FilePath
from msmcanprog.base.intervals import QUANTILE_RULE, Z_95
from msmcanprog.base.result import BaseResult
from msmcanprog.fitting.posterior_draws import PosteriorDraws, summary_table
from msmcanprog.fitting.uncertainty import Uncertainty
from msmcanprog.fitting.untested import untested_caveats
from msmcanprog.model.model import FIT_FORMAT_VERSION, Model, ModelSource, as_model, fit_caveats, is_saved_fit
from msmcanprog.model.parameters import positive_names
from msmcanprog.model.schema import refuse_newer
from msmcanprog.tables.read import read_document

VERDICTS = {
    "converged": "Converged",
    "boundary": "Converged on a boundary",
    "not_identified": "NOT CONVERGED: some parameters are not identified",
    "not_converged": "NOT CONVERGED",
}
_SAVED_AS_IS = ("loglik", "status", "n_subjects", "n_people", "n_rows", "n_parameters", "rule", "step")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(BaseResult):
    """A model with its estimates and their uncertainty. It holds no data, and serves wherever a model does.

    `fit`, `bootstrap`, `fit_bayes` and `calibrate` return it.

    Attributes
    ----------
    model : Model
        The model, with the estimates as its parameters.
    loglik : float
        The log-likelihood at the estimates.
    status : str
        'converged', 'boundary', 'not_identified' or 'not_converged'. `warnings` name the parameters at fault.
    n_subjects : int
        The number of distinct subjects that were used. It is 0 for a calibration to targets alone.
    n_people : float
        Their weights, added up.
    n_rows : int
        The number of their rows.
    n_parameters : int
        The number of parameters that were estimated.
    rule : str
        How the hazards were integrated: 'accurate' or 'left'.
    step : float or None
        The longest step of the final time grid, or None if there was none: constant hazards need no grid, nor does
        the integral over onset.
    warnings : tuple of str
        Every caveat about the data or the estimates.
    diagnostics : dict
        Of a sampler: `ess_min`, `rhat_max` and more. It is empty for maximum likelihood.
    targets : pandas.DataFrame or None
        Of a calibration: each target beside what the priors and the posterior give.
    """

    model: Model
    loglik: float
    status: str
    n_subjects: int
    n_people: float
    n_rows: int
    n_parameters: int
    rule: str
    step: float | None
    warnings: tuple[str, ...]
    _uncertainty: Uncertainty
    _notes: dict[str, str]
    _settings: dict[str, Any]
    _versions: dict[str, str] = field(default_factory=lambda: {name: version(name) for name in ("msmcanprog", "jax")})
    _sample: PosteriorDraws | None = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    targets: pd.DataFrame | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model.with_caveats(fit_caveats(self.status, self.warnings)))
        self.model.fitted_to_visits = self.n_rows > 0

    @property
    def converged(self) -> bool:
        """Whether one best fit was found, if only on a boundary; or whether the chains mixed."""
        return self.status in ("converged", "boundary")

    @property
    def intervals(self) -> str:
        """What its intervals come from, and those of all that is computed from it.

        It is 'normal' for the normal approximation, 'likelihood' for draws that follow the likelihood, 'bootstrap',
        'posterior', or 'laplace' for a normal approximation to the posterior.
        """
        return self._uncertainty.intervals

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each of the model's parameters, by name, with the fixed ones."""
        return dict(self.model.parameters)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. It is NaN for a posterior, whose log-likelihood is not a maximum."""
        return np.nan if self._sample else 2 * (self.n_parameters - self.loglik)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of people as the sample size. NaN for a posterior."""
        return np.nan if self._sample else float(self.n_parameters * np.log(self.n_people) - 2 * self.loglik)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of `parameters`. It is 0 for fixed ones, and NaN for those with no usable standard error."""
        usable, names = self._uncertainty.usable, list(self.model.parameters)
        return pd.DataFrame(np.where(np.outer(usable, usable), self._uncertainty.matrix, np.nan), names, names)

    @property
    def draws(self) -> pd.DataFrame | None:
        """Its draws, with a column for each row of `summary`. It is None if `intervals` is 'normal'."""
        if self._sample:
            return self._sample.frame()
        draws = self._uncertainty.draws
        return None if draws is None else pd.DataFrame(draws, columns=list(self.model.parameters))

    def summary(self) -> pd.DataFrame:
        """Give each parameter's estimate and interval.

        Returns
        -------
        pandas.DataFrame
            A row for each `parameter`: its `estimate`, its standard error `se`, a 95% interval from `lower` to
            `upper`, and a `note` of any caveat. The interval is the central 95% of the `draws` if there are any, and
            otherwise Wald's. With draws from the likelihood it also reaches the likelihood region, and `se` is still
            that of the curvature at the estimates. A posterior's rows are the parameters that its priors name.
        """
        rule = self._uncertainty.quantile_rule
        if self._sample:
            return self._sample.summary(rule)
        names = list(self.model.parameters)
        estimate, se = np.array(list(self.parameters.values())), np.sqrt(np.diag(self.covariance))
        positive = positive_names(self.model.spec)
        floor = [0.0 if name in positive else -np.inf for name in names]
        ends = np.array([np.maximum(estimate - Z_95 * se, floor), estimate + Z_95 * se])
        if self._uncertainty.draws is not None:
            ends = self._uncertainty.ends(estimate, self._uncertainty.draws)
        return summary_table(names, estimate, se, ends, self._notes)

    def to_arviz(self) -> Any:
        """Give the posterior of `fit_bayes` or `calibrate` to ArviZ. This needs the `bayes` extra.

        Returns
        -------
        arviz.InferenceData
            The `posterior` group, by chain and draw. From ArviZ 1 on, it is an `xarray.DataTree`.
        """
        if self._sample is None:
            raise InputError("This fit has no posterior. Use `fit_bayes` or `calibrate`.")
        return self._sample.to_arviz()

    def _content(self) -> dict[str, object]:
        uncertainty = self._uncertainty
        covariance = {
            "method": uncertainty.method,
            "names": list(self.model.parameters),
            "matrix": uncertainty.matrix,
            "flat_directions": uncertainty.flat.T,
        }
        if uncertainty.draws is not None:
            covariance |= {"draws": uncertainty.draws, "quantile_rule": uncertainty.quantile_rule}
        if uncertainty.far_points is not None:
            covariance["far_points"] = uncertainty.far_points
        content = {
            "format_version": FIT_FORMAT_VERSION,
            **{key: getattr(self, key) for key in ("converged", *_SAVED_AS_IS, "aic", "bic", "intervals")},
            "parameters": self.summary().set_index("parameter").to_dict("index"),
            "diagnostics": self.diagnostics,
            "covariance": covariance,
            "model": self.model.identity,
            "settings": self._settings,
            "versions": self._versions,
        }
        if self._sample:
            content["posterior"] = self._sample.content()
        if self.targets is not None:
            content["targets"] = self.targets.to_dict("records")
        return content

    @classmethod
    def load(cls, path: FilePath) -> "Fit":
        """Read a saved fit. It needs no data.

        Parameters
        ----------
        path : str or path
            The JSON file that `save`, or a command's `--out`, wrote.

        Returns
        -------
        Fit
            The fit, with the very estimates, intervals and warnings that it was saved with. One from before fits tested
            their normal approximation gains a warning if that is in doubt.
        """
        content = read_document(path)
        with naming_file(path):
            refuse_newer(content, FIT_FORMAT_VERSION)
            try:
                return cls._from_dict(content)
            except InputError:
                raise
            except (KeyError, TypeError, ValueError, AttributeError) as error:
                raise InputError(f"not a saved fit, or a damaged one ({error!r}). Fit again, and save it.") from None

    @classmethod
    def _from_dict(cls, content: dict[str, Any]) -> "Fit":
        saved, rows = content["covariance"], content["parameters"]
        # By name, since other programs may reorder the keys of a JSON object.
        names = saved["names"]
        values = {name: content["model"]["parameters"][name] for name in names}
        notes, sample = {name: row["note"] for name, row in rows.items()}, None
        if posterior := content.get("posterior"):
            sample = PosteriorDraws.from_content(posterior, notes)
        fit = cls(
            model=Model(**content["model"] | {"parameters": values}),
            **{key: content[key] for key in _SAVED_AS_IS},
            warnings=tuple(content["warnings"]),
            _uncertainty=Uncertainty(
                method=saved["method"],
                matrix=np.array(saved["matrix"], float).reshape(len(names), len(names)),
                usable=np.array([sample is not None or rows[name]["se"] is not None for name in names]),
                flat=np.array(saved["flat_directions"], float).reshape(-1, len(names)).T,
                draws=np.array(saved["draws"], float).reshape(-1, len(names)) if "draws" in saved else None,
                quantile_rule=QUANTILE_RULE if saved.get("quantile_rule") == QUANTILE_RULE else "linear",
                far_points=np.array(saved["far_points"], float) if "far_points" in saved else None,
            ),
            _notes={} if sample else notes,
            _settings=content["settings"],
            _versions=content["versions"],
            _sample=sample,
            diagnostics=content.get("diagnostics", {}),
            targets=pd.DataFrame(content["targets"]).fillna(np.nan).infer_objects() if "targets" in content else None,
        )
        if fit.intervals == "normal" and "intervals" not in fit._settings and fit.converged:
            caveats = untested_caveats(fit.model, fit._uncertainty)
            return replace(fit, warnings=tuple(dict.fromkeys([*fit.warnings, *caveats])))
        return fit

    @property
    def _heading(self) -> str:
        size = f"{self.n_subjects:,} subjects" if self.targets is None else f"{len(self.targets):,} targets"
        return f"Fit: {self.status}, log-likelihood {self.loglik:.3f}, {size}"


def fit_behind(source: ModelSource) -> Fit | None:
    """The source as a fit, if it is one or the path of a saved one."""
    if isinstance(source, str | os.PathLike) and is_saved_fit(read_document(source)):
        return Fit.load(source)
    return source if isinstance(source, Fit) else None


def with_uncertainty(source: ModelSource) -> tuple[Model, Uncertainty | None]:
    """The model and, if it comes from a fit or a saved one, how uncertain its values are."""
    fit = fit_behind(source)
    return (as_model(source), None) if fit is None else (fit.model, fit._uncertainty)


def as_fit(source: Fit | FilePath) -> Fit:
    """A fit, from itself or from the path of a saved one."""
    if isinstance(source, str | os.PathLike):
        return Fit.load(source)
    if not isinstance(source, Fit):
        raise InputError(f"Expected a Fit or the path of a saved one, not {type(source).__name__}.")
    return source
