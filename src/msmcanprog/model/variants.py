"""Other structures for a screening model that the same data could have come from."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.model import Model
from msmcanprog.model.parameters import fixed_names
from msmcanprog.model.roles import roles_of

_INDOLENT = "indolent"
_OWN_MODELS = "Give a dict of the models to compare instead."


def _parts(model: Model) -> tuple[str, list[str], str]:
    """The preclinical state that gives symptoms, those that never do, and the transition that ends the sojourn."""
    space, roles = model.space, roles_of(model.space)
    progressive = roles.preclinical & (space.reachable @ roles.clinical)
    states, clinical = space.named(progressive), set(space.named(roles.clinical))
    moves = model.written.transitions.items()
    endings = [name for name, move in moves if list(move.sources) == states and clinical & set(move.targets)]
    if len(states) != 1 or len(endings) != 1:
        found = f"this one has {listing(states)}" if states else "this one has none"
        raise InputError(f"Variants need one preclinical state with one way to symptoms, and {found}. {_OWN_MODELS}")
    return states[0], space.named(roles.preclinical & ~progressive), endings[0]


def _relisted(model: Model, change: Callable[[Sequence[str]], list[str]], moves: Sequence[str]) -> dict[str, object]:
    """Changes to every list of states that is about how people are seen, and to the sources of these `moves`."""
    written, seen = model.written, model.written.observation
    entry = {key: change(states) for key in ("state", "given") if (states := getattr(written.entry, key, None))}
    tables: dict[str, object] = {
        "transitions": {name: {"from": change(written.transitions[name].sources)} for name in moves},
        "misclassification": {
            name: {"true": true} if (true := change(error.true)) else None
            for name, error in written.misclassification.items()
        },
        "markers": {
            name: {"states": change(marker.states), "growth": change(marker.growth)}
            for name, marker in (written.markers or {}).items()
        },
        "observation": {"censored": {code: change(states) for code, states in seen.censored.items()}},
        "roles": {"preclinical": change(model.space.named(roles_of(model.space).preclinical))},
        "entry": entry,
    }
    return {name: table for name, table in tables.items() if table}


def _changed(model: Model, *changes: dict[str, object]) -> Model:
    """With these changes together, and with no values but the fixed ones."""
    tables: dict[str, dict[str, object]] = {}
    for change in changes:
        for name, table in change.items():
            assert isinstance(table, dict)
            tables.setdefault(name, {}).update(table)
    free = model.parameters.keys() - fixed_names(model.spec)
    return model.updated(parameters=dict.fromkeys(free), **tables)


def _with_indolent(model: Model) -> Model:
    """Each onset may instead be of a cancer that never gives symptoms. A screen cannot tell the two apart."""
    (state, _, _), written = _parts(model), model.written
    if _INDOLENT in written.states:
        raise InputError(f"The state '{_INDOLENT}' is not a preclinical one. Rename it.")

    def beside(states: Sequence[str]) -> list[str]:
        return [*states, _INDOLENT] if state in states else list(states)

    roles, moves = roles_of(model.space), written.transitions
    other_deaths = set(model.space.named(roles.dead & ~roles.cancer_death))
    mortality = [name for name, move in moves.items() if other_deaths.issuperset(move.targets)]
    onsets = {name: {"to": beside(move.targets)} for name, move in moves.items() if state in move.targets}
    own: dict[str, object] = {"states": {_INDOLENT: written.states[state]}, "transitions": onsets}
    if state in written.observation.detected:
        own["observation"] = {"detected": {_INDOLENT: written.observation.detected[state]}}
    return _changed(model, _relisted(model, beside, mortality), own)


def _without_indolent(model: Model) -> Model:
    (_, indolent, _), written = _parts(model), model.written

    def others(states: Sequence[str]) -> list[str]:
        return [name for name in states if name not in indolent]

    moves = {
        name: {"from": others(move.sources), "to": others(move.targets), "share_covariates": None}
        if others(move.sources) and others(move.targets)
        else None
        for name, move in written.transitions.items()
        if set(indolent) & {*move.sources, *move.targets}
    }
    own: dict[str, object] = {"states": dict.fromkeys(indolent), "transitions": moves}
    if found := [name for name in indolent if name in written.observation.detected]:
        own["observation"] = {"detected": dict.fromkeys(found)}
    return _changed(model, _relisted(model, others, ()), own)


def _variant(model: Model, family: str | None, indolent: bool) -> Model:
    """With the sojourn in this `family`, or as it is, and with or without an indolent share."""
    _, has_indolent, ending = _parts(model)
    model = _changed(model)
    if indolent != bool(has_indolent):
        model = _with_indolent(model) if indolent else _without_indolent(model)
    if family is None:
        return model
    options = dict.fromkeys(
        model.to_dict()["transitions"][ending].keys() - {"from", "to", "covariates", "share_covariates"}
    )
    clock = None if family == "exponential" else "state"
    return model.updated(transitions={ending: options | {"hazard": family, "clock": clock}})


def variants(model: Model, sojourns: Sequence[str]) -> Iterator[tuple[str, Callable[[], Model]]]:
    """A name for each variant, and a function that makes it or says why it cannot."""
    own = model.written.transitions[_parts(model)[2]]
    on_age = not own.state_clock and own.family.name != "exponential"
    label = f"{own.family.name} in {model.spec.columns.time}" if on_age else own.family.name
    families = {label: None} | {family: family for family in sojourns if family != label}
    for indolent in (False, True):
        for name, family in families.items():
            yield f"{name}, indolent share" if indolent else name, partial(_variant, model, family, indolent)
