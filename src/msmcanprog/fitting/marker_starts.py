"""Where a fit begins a marker's parameters, and what counts as a substantial change in each."""

import numpy as np

from msmcanprog.base.arrays import Flags, Floats, Integers
from msmcanprog.base.errors import InputError
from msmcanprog.base.graph import in_order_of_flow
from msmcanprog.model.marker_families import Normal
from msmcanprog.model.marker_family import MarkerFamily
from msmcanprog.model.parameters import ParameterBlock
from msmcanprog.model.roles import roles_of
from msmcanprog.panel.panel import Panel

_ENOUGH_VALUES = 10
_OF_A_TEST = -2.5, 1.0
"""The log odds of a positive test, without a cancer and with one. Only positives are biopsied, so codes mislead."""


def _values(panel: Panel, column: str) -> tuple[Floats, Flags]:
    """A marker's values, and the rows that have them."""
    values = panel.rows.covariates[column].to_numpy(float)
    if not (given := ~np.isnan(values)).any():
        raise InputError(f"No row has a value of '{column}', so its parameters cannot be fitted. Remove the marker.")
    return values[given], given


def _rises(values: Floats, person: Integers) -> bool:
    """Whether people's last values tend to be above their first ones."""
    first, last = np.diff(person, prepend=-1) != 0, np.diff(person, append=-1) != 0
    return bool(np.sign(values[last] - values[first]).sum() >= 0)


def _seemingly_of(panel: Panel, block: ParameterBlock, blocks: list[ParameterBlock]) -> Floats:
    """The values that seem to come from the block's state, among the `blocks` of its marker.

    If the codes do not show, the values are sorted in the direction in which people's own drift, and dealt out to the
    states in the order in which people pass through those. So the search begins with the states the right way round.
    """
    space, (values, given) = panel.design.model.space, _values(panel, block.column)
    possible, own = panel.path.at[given], space.mask(block.states)
    certain = ~(possible @ ~own)
    if certain.sum() >= _ENOUGH_VALUES and np.ptp(values[certain]):
        return values[certain]
    flow = [space.names[state] for state in in_order_of_flow(space.size, space.edges)]
    rank = sorted(blocks, key=lambda each: flow.index(each.states[0])).index(block)
    candidates = np.sort(np.tile(values[possible @ own] if (possible @ own).any() else values, len(blocks)))
    return np.array_split(candidates if _rises(values, panel.rows.person[given]) else candidates[::-1], len(blocks))[
        rank
    ]


def marker_starts(panel: Panel) -> dict[str, float]:
    """A value for each marker's intercepts and its family's parameters. Growth and covariate effects begin at 0."""
    model, starts = panel.design.model, dict[str, float]()
    for name, marker in (model.spec.markers or {}).items():
        blocks = [block for block in panel.design.blocks.values() if block.marker and block.column == name]
        values, given = _values(panel, name)
        overall = marker.family.start(values)
        for block in blocks:
            own = overall if block.shares("intercept") else marker.family.start(_seemingly_of(panel, block, blocks))
            if name in model.spec.tests and not block.shares("intercept"):
                own = {"intercept": _OF_A_TEST[int(roles_of(model.space).preclinical @ model.space.mask(block.states))]}
            # A spread from a slice of the values is too small, and a search recovers more easily from one too large.
            guess = {
                term: (own if term == "intercept" or marker.family.discrete else overall)[term] for term in overall
            }
            if marker.person_effect:
                guess |= _divided_spread(marker.family, values, panel.rows.person[given], overall["sd"])
            starts |= {block.name_of(term): float(value) for term, value in guess.items()}
    return starts


def _divided_spread(family: MarkerFamily, values: Floats, person: Integers, total: float) -> dict[str, float]:
    """The spread within people, from the changes between their successive values, and the rest as that between them."""
    assert isinstance(family, Normal)
    changes = np.diff(np.asarray(family.on_scale(values)))[np.diff(person) == 0]
    within = float(np.clip(np.median(np.abs(changes)) if len(changes) else total, 0.02 * total, 0.9 * total))
    return {"sd": within, "person_sd": float(np.sqrt(total**2 - within**2))}


def marker_units(panel: Panel, starts: dict[str, float]) -> dict[str, float]:
    """By parameter of a marker: a substantial change. It follows the unit of the values, so that does not matter."""
    units, span = dict[str, float](), float(np.ptp(np.append(panel.rows.time, panel.path.since))) or 1.0
    for block in panel.design.blocks.values():
        if block.marker:
            unit = block.marker.family._unit(_values(panel, block.column)[0])
            own = {block.name_of(term): starts[block.name_of(term)] for term in block.positive}
            units |= {block.name_of(term): 1.0 for term in block.own} | own
            units |= {block.intercept: unit, block.name_of("growth"): unit / (span / 8)}
    return units
