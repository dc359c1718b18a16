"""Chooses where a fit begins, and what counts as a substantial change in each direction."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from msmcanprog.base.arrays import Floats, in_numpy
from msmcanprog.dynamics.rates import baseline_at
from msmcanprog.fitting.crude_rates import crude_rates
from msmcanprog.fitting.marker_starts import marker_starts, marker_units
from msmcanprog.fitting.weak_prior import WeakPrior
from msmcanprog.model.layout import Layout
from msmcanprog.model.parameters import ParameterBlock
from msmcanprog.optimize.objective import Coordinates
from msmcanprog.panel.covariates import needed
from msmcanprog.panel.panel import Panel
from msmcanprog.shards.sharded import mean_weight_in

_SAMPLE_TIMES = 256
_LOG_ODDS = {"misclassification": -2.5, "share": -1.0, "entry": -1.0, "uptake": 1.5}
"""Where each kind of probability starts."""


@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _log_baselines(layout: Layout, theta: Array, covariates: Array, times: Array) -> tuple[Array, Array]:
    """The (hazard, time, parameter) derivatives of the log baseline hazards, and their values at (hazard, time)."""

    def logs(at: Array) -> tuple[Array, Array]:
        pairs, each = zip(layout.hazards, times, strict=True), list(at)
        values = jnp.log(jnp.stack([baseline_at(h, each, covariates, own, jnp.zeros(())) for h, own in pairs]))
        return values, values

    return jax.jacfwd(logs, has_aux=True)(theta)


def _spread_of(columns: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """The means of (row, term) columns, and the matrix that takes their effects to root mean squares.

    With `weights`, which are for a prior, a rare group is also measured by how far it stands out. Its small standard
    deviation would leave its effect with next to no prior, and then no events there would pass for proof of none.
    """
    mean = np.average(columns, axis=0, weights=weights)
    if weights is None:
        return mean, np.linalg.qr(columns - mean, mode="r") / np.sqrt(len(columns))
    shares = np.maximum(weights / weights.sum(), 1e-300)[:, None]
    directions, spread = np.linalg.qr((columns - mean) * np.sqrt(shares))
    kurtosis = np.sum(np.square(np.square(directions)) / shares, axis=0)
    return mean, np.sqrt(np.maximum(kurtosis - 2, 1))[:, None] * spread


class StartingValues:
    """Makes starting values and search coordinates that suit a panel's times, covariates and crude rates."""

    def __init__(self, panel: Panel) -> None:
        self._design = design = panel.design
        self.free = [design.names.index(name) for name in design.free]
        """The positions of the free parameters among all of them."""
        # A prior must be the same for counts as for so many copies, so its half event is that of one person.
        self._rates, self._prior_rates = crude_rates(panel, np.minimum(mean_weight_in(panel), [np.inf, 1])).T
        self._of_markers = marker_starts(panel)
        self._units = marker_units(panel, self._of_markers)
        midpoints = (panel.path.since + panel.rows.time) / 2
        shares = np.linspace(0.01, 0.99, _SAMPLE_TIMES)
        times = np.quantile(np.append(midpoints, panel.rows.time), shares)
        # On a state's own clock the times are those of a stay at its crude rate, as far as the data could show it.
        stays = [shares * min(2 / rate, np.ptp(times) / 2 or 1.0) for rate in self._rates]
        pairs = zip(design.layout.hazards, stays, strict=True)
        self._times = np.array([stay if hazard.state_clock else times for hazard, stay in pairs])
        """(hazard, sample): typical times at risk."""
        self._covariates, self._weights = {}, {}
        for prefix, block in design.blocks.items():
            wanted = needed(design.model, block, panel.rows, panel.path)
            columns = panel.covariates[list(design.predictors[prefix].columns)]
            self._covariates[prefix] = (columns[:, wanted] if wanted.any() else columns).T
            self._weights[prefix] = panel.rows.weight[wanted] if wanted.any() else panel.rows.weight

    def _baselines(self, theta: Floats) -> dict[int, tuple[Floats, Floats]]:
        """By the position of a hazard's intercept: its log baseline at sample times, and the derivatives."""
        hazards, first_groups = self._design.layout.hazards, np.zeros((len(self._design.columns), 1))
        slopes, logs = in_numpy(_log_baselines, self._design.layout, theta, first_groups, self._times)
        baselines = {}
        for hazard, log, slope in zip(hazards, logs, slopes, strict=True):
            slope = slope[:, list(hazard.family_parameters)]
            finite = np.isfinite(log) & np.isfinite(slope).all(axis=1)
            fallback = np.zeros(1), np.zeros((1, slope.shape[1]))
            baselines[hazard.predictor.intercept] = (log[finite], slope[finite]) if finite.any() else fallback
        return baselines

    def values(self, given: Mapping[str, float]) -> Floats:
        """A value for every parameter: the given ones, and others that suit the data alongside them."""
        design = self._design
        theta = np.array([self._of_markers.get(name, 0.0) for name in design.names])
        for hazard, times in zip(design.layout.hazards, self._times, strict=True):
            start = hazard.family.start(float(np.median(times)) - hazard.origin)
            theta[list(hazard.family_parameters)] = [start[name] for name in hazard.family.parameters]
        theta = np.array([given.get(name, value) for name, value in zip(design.names, theta, strict=True)])
        baselines, rates = self._baselines(theta), iter(self._rates)
        for order, (prefix, block) in enumerate(design.blocks.items()):
            predictor = design.predictors[prefix]
            if block.kind == "slope":
                continue
            if block.marker:
                level = self._of_markers[block.intercept]
            elif block.is_ratio:
                level = 0.0
            elif block.accelerated:
                level = np.log(next(rates))
            elif block.kind == "hazard":
                level = np.log(next(rates)) - baselines[predictor.intercept][0].mean()
            else:
                level = _LOG_ODDS[block.kind]
            # Hidden states that start out alike would stay alike, so no two intercepts do.
            level += 0.1 * np.sin(order) * self._units.get(block.intercept, 1.0)
            level -= self._covariates[prefix].mean(axis=0) @ theta[list(predictor.effects)]
            theta[predictor.intercept] = given.get(block.intercept, level)
        shared = design.ties @ (theta @ design.ties / design.ties.sum(axis=0))
        return np.where(design.ties.any(axis=1), shared, theta)

    def first_points(self) -> tuple[Floats, Floats | None]:
        """Where a fit begins if left to itself, and where the model's own values would have it begin, if it has any."""
        given, fixed = self._design.model.parameters, self._design.fixed
        centre = self.values({name: given[name] for name in fixed})
        return centre, self.values(given) if given.keys() - fixed else None

    def _measures(self, theta: Floats, for_prior: bool = False) -> list[tuple[str, Floats]]:
        """Linear functions of all the parameters: each block's mean log hazard or log odds, and its effects.

        A mean comes with the kind of its block. The effects come with none, and each is a root mean square.
        """
        design, baselines = self._design, self._baselines(theta)
        measures, identity = [], np.eye(len(theta))
        for prefix, predictor in design.predictors.items():
            block, weights = design.blocks[prefix], self._weights[prefix] if for_prior else None
            parts = [(identity[list(predictor.effects)], self._covariates[prefix], weights)]
            if predictor.intercept in baselines:
                slopes = baselines[predictor.intercept][1]
                parts.append((identity[predictor.intercept + 1 :][: slopes.shape[1]], slopes, None))
            mean, own = identity[predictor.intercept], list[tuple[str, Floats]]()
            for rows, columns, weights in parts:
                if len(rows):
                    means, spread = _spread_of(columns, weights)
                    mean, own = mean + means @ rows, own + [("", row) for row in spread @ rows]
            if block.kind == "slope":
                measures += [("", row * self._times_of(block).std()) for _, row in own]
                continue
            own.append(("test" if block.marker and block.alias else str(block.kind), mean))
            measures += [
                (kind, self._at_mean_time(block, row) / self._units.get(block.intercept, 1.0)) for kind, row in own
            ]
            for name in map(block.name_of, block.own if block.marker else ()):
                measures.append(("", identity[design.names.index(name)] / self._units[name]))
        return measures

    def _times_of(self, block: ParameterBlock) -> Floats:
        """Typical times at risk of the block's hazard, from its origin."""
        hazards, intercept = self._design.layout.hazards, self._design.predictors[block.column].intercept
        index = next(index for index, each in enumerate(hazards) if each.predictor.intercept == intercept)
        return self._times[index] - hazards[index].origin

    def _at_mean_time(self, block: ParameterBlock, measure: Floats) -> Floats:
        """Where a covariate acts on the slope too, its effect is measured amid the data, and not at the origin."""
        if block.kind != "hazard" or (slope := self._design.blocks.get(f"{block.prefix}.slope")) is None:
            return measure
        names, measure = self._design.names, measure.copy()
        for position in self._design.predictors[slope.prefix].effects:
            if (main := block.prefix + names[position].removeprefix(slope.prefix)) in names:
                measure[position] = measure[names.index(main)] * self._times_of(block).mean()
        return measure

    def weak_prior(self, theta: Floats) -> WeakPrior:
        """The prior that is centred on `theta`, but on a half for each chance."""
        ties, usual = self._design.ties, self.coordinates(theta)
        # Constraints make some measures repeat others, and collinear covariates leave directions with none.
        spare = [("", np.linalg.pinv(usual.scale)[index] @ np.linalg.pinv(ties)) for index in range(len(self.free))]
        kinds, rows, shifts = list[str](), np.zeros((0, len(self.free))), []
        to_crude = np.zeros(len(theta))
        intercepts = [hazard.predictor.intercept for hazard in self._design.layout.hazards]
        to_crude[intercepts] = np.log(self._prior_rates / self._rates)
        for kind, measure in [*self._measures(theta, for_prior=True), *spare]:
            more = np.vstack([rows, measure @ ties @ usual.scale])
            if len(rows) < len(self.free) and np.linalg.svd(more, compute_uv=False)[-1] > 1e-4:
                kinds, rows = [*kinds, kind], more
                shifts.append(-measure @ theta if kind in (*_LOG_ODDS, "test") else measure @ to_crude if kind else 0.0)
        scale = usual.scale @ np.linalg.inv(rows)
        coordinates = Coordinates(np.where(usual.positive, 0, scale @ shifts) + usual.centre, scale, usual.positive)
        return WeakPrior(coordinates, tuple(kinds), list(range(len(kinds))), np.zeros(len(kinds)))

    def coordinates(self, theta: Floats) -> Coordinates:
        """Coordinates around `theta` in which a unit step changes a log hazard or log odds by 1, as a root mean square.

        That centres and scales time and covariates, and decorrelates them, under any constraints.
        """
        design, effects = self._design, [measure for _, measure in self._measures(theta)]
        metric = np.vstack([*effects, np.zeros((len(theta), len(theta)))]) @ design.ties
        sizes = np.linalg.norm(metric, axis=0)
        sizes[sizes == 0] = 1.0
        _, strengths, axes = np.linalg.svd(metric / sizes, full_matrices=False)
        # Collinear covariates leave directions of no effect. They keep a unit size, for the diagnosis to name.
        scale = axes.T / np.where(strengths > 1e-9, strengths, 1.0) @ axes / sizes[:, None]
        return Coordinates(theta[self.free], scale, design.positive @ design.ties > 0)
