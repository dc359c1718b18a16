"""The states and transitions of a model, as boxes and arrows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from msmcanprog.model.model import Model, ModelSource, as_model
from msmcanprog.model.roles import roles_of, screening_roles
from msmcanprog.model.schema import Continued
from msmcanprog.plots.style import FAINT, INK, axes, text

_AFTER_LEAD_TIME = "after the\nlead time"
_FILLS = ("#dcecf7", "#fde9d0", "#e4e6e8")


def _without_phases(model: Model) -> Model:
    """A model to draw, in which the screen-detected have an arrow to wherever their hidden phases lead."""
    if model.spec.lead_time is None:
        return model
    space, moves = model.space, model.written.content(portable=False)["transitions"]
    for name, move in model.spec.transitions.items():
        sources, targets = (
            dict.fromkeys(space.recorded_as[space.index[state]] for state in states)
            for states in (move.sources, move.targets)
        )
        if isinstance(move, Continued):
            ends = [state for state in targets if state != move.detected]
            if ends and move.detected in sources:
                _add_arrows_after_lead_time(moves, move.detected, ends)
        elif space.mask(move.targets) @ roles_of(model).cancer_death:
            for detected in sources.keys() - model.written.transitions[name].sources:
                _add_arrows_after_lead_time(moves, detected, list(targets))
        else:
            moves[name]["from"] = list(sources)
    kept = {key: table for key, table in model.identity.items() if key in ("states", "roles", "entry", "columns")}
    return Model(**kept, transitions=moves, observation={"detected": model.written.observation.detected})


def _add_arrows_after_lead_time(moves: dict[str, Any], detected: str, targets: list[str]) -> None:
    for target in targets:
        moves[f"{_AFTER_LEAD_TIME}{len(moves)}"] = {"from": detected, "to": target}


def _rows(model: Model) -> Any:
    """The undiagnosed at the top, then the diagnosed, then the dead; or else the final states below the rest."""
    if roles := screening_roles(model):
        return np.where(roles.undiagnosed, 0, np.where(roles.dead, 2, 1))
    return 2 * model.space.absorbing


def _places(model: Model, rows: Any) -> Any:
    """(state, x and y)"""
    space, places = model.space, np.zeros((len(rows), 2))
    joined = space.adjacent.copy()
    joined[list(space.detected), list(space.detected.values())] = True
    top = np.flatnonzero(rows == rows.min()).tolist()
    for state in top:
        earlier = [other for other in top if other < state]
        places[state, 0] = max((places[other, 0] + 1 for other in earlier if joined[other, state]), default=0)
        places[state, 1] = 0.7 * sum(places[other, 0] == places[state, 0] for other in earlier)
    for depth, row in enumerate(np.unique(rows)[1:], 1):
        members, above = np.flatnonzero(rows == row), rows < row
        wanted = np.array(
            [places[joined[:, s] & above, 0].mean() if (joined[:, s] & above).any() else 0 for s in members]
        )
        order, steps = np.argsort(wanted, kind="stable"), np.arange(len(members))
        spread = np.maximum.accumulate(wanted[order] - steps) + steps
        places[members[order], 0] = spread - (spread - wanted[order]).mean() + (0.45 if row == 1 else 0)
        places[members, 1] = -depth
    return places


def _bend(places: Any, source: int, target: int, both_ways: bool) -> float:
    """The least curve that keeps an arrow clear of the other boxes."""
    start, end, along = places[source], places[target], np.linspace(0, 1, 25)[:, None]
    others = np.delete(places, [source, target], axis=0)
    for bend in (0.25, 0.4) if both_ways else (0.0, 0.2, -0.2, 0.35, -0.35):
        control = (start + end) / 2 + bend * np.array([end[1] - start[1], start[0] - end[0]])
        path = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
        if not (np.abs(path[:, None] - others) < [0.3, 0.15]).all(axis=2).any():
            break
    return bend


def _label(name: str) -> str:
    if name.startswith(_AFTER_LEAD_TIME):
        return _AFTER_LEAD_TIME
    return name if len(name) < 14 else "_\n".join(name.rsplit("_", 1))


def state_diagram(model: ModelSource, *, ax: Axes | None = None) -> Axes:
    """A hazard that several states share is grey, and detection by a screen is dashed."""
    model, ax = _without_phases(as_model(model)), axes(ax)
    space, rows = model.space, _rows(model)
    places, size = _places(model, rows), 10 if space.size < 8 else 8
    ax.set_axis_off()
    ax.set_xlim(places[:, 0].min() - 0.5, places[:, 0].max() + 0.5)
    ax.set_ylim(places[:, 1].min() - 0.3, places[:, 1].max() + 0.35)
    boxes = []
    for name, (x, y), row in zip(space.names, places, rows, strict=True):
        box = {"boxstyle": "round,pad=0.5", "facecolor": _FILLS[row], "edgecolor": INK, "linewidth": 0.8}
        boxes.append(ax.text(x, y, text(name), ha="center", va="center", fontsize=size, bbox=box, zorder=3))

    arrows = [
        (
            space.index[source],
            space.index[target],
            _label(name) if source == move.sources[0] else "",
            len(move.sources) > 1,
            "-",
        )
        for name, move in model.spec.transitions.items()
        for source in move.sources
        for target in move.targets
    ]
    arrows += [
        (source, target, "screen" * (len(space.detected) == 1), False, "--")
        for source, target in space.detected.items()
    ]
    for source, target, label, shared, style in arrows:
        bend = _bend(
            places,
            source,
            target,
            bool(space.adjacent[target, source] or (style == "--" and space.adjacent[source, target])),
        )
        line = {"arrowstyle": "-|>", "color": FAINT if shared else INK, "linestyle": style, "linewidth": 1}
        ends = {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        # Drawn after the boxes, whose outlines are known only then.
        ax.annotate(
            "",
            places[target],
            places[source],
            arrowprops=line | ends | {"connectionstyle": f"arc3,rad={bend}"},
            zorder=4,
        )
        if label:
            (x, y), (across, up) = (places[source] + places[target]) / 2, places[target] - places[source]
            shift = (0.07 if up == 0 and not bend else 0.0) - 0.7 * bend * across
            patch = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.9}
            ax.text(
                x + 0.3 * bend * up,
                y + shift,
                text(label),
                ha="center",
                va="center",
                fontsize=size - 2,
                bbox=patch,
                zorder=5,
            )
    return ax
