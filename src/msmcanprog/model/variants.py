"""Other structures for a screening model that the same data could have come from."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
    """With these changes together, and with no values but the fixed ones. Constraints on what goes, go too."""
    tables: dict[str, dict[str, object]] = {}
    for change in changes:
        for name, table in change.items():
            assert isinstance(table, dict)
            tables.setdefault(name, {}).update(table)
    gone = tuple(
        f"{name}."
        for kind in ("transitions", "misclassification")
        for name, own in tables.get(kind, {}).items()
        if not own
    )
    gone += tuple(
        f"{name}.{state}."
        for name in model.written.transitions
        for state, code in tables.get("states", {}).items()
        if code is None
    )

    def kept(names: Iterable[str]) -> list[str]:
        return [name for name in names if not name.startswith(gone)]

    held = model.written.constraints
    constraints = {"fixed": kept(held.fixed), "equal": [each for each in map(kept, held.equal) if len(each) > 1]}
    dropped = model.parameters.keys() - set(kept(fixed_names(model.spec)))
    return model.updated(parameters=dict.fromkeys(dropped), constraints=constraints, **tables)


def _with_indolent(model: Model) -> Model:
    """Each onset may instead be of a cancer that never gives symptoms. A screen cannot tell the two apart."""
    (state, _, _), written = _parts(model), model.written
    if _INDOLENT in written.states:
        raise InputError(f"The state '{_INDOLENT}' is not a preclinical one. Rename it.")

    roles, moves, found = roles_of(model.space), written.transitions, written.observation.detected.get(state)
    twins = {state: _INDOLENT}
    if found and not written.lead_time and model.space.reachable[model.space.index[found]] @ roles.cancer_death:
        # Without [lead_time] the screen-detected can die of their cancer, and these must not.
        twins[found] = f"{_INDOLENT}, detected"

    def beside(states: Sequence[str]) -> list[str]:
        return [*states, *(twin for name, twin in twins.items() if name in states)]

    other_deaths = set(model.space.named(roles.dead & ~roles.cancer_death))
    mortality = [name for name, move in moves.items() if other_deaths.issuperset(move.targets)]
    onsets = {name: {"to": [*move.targets, _INDOLENT]} for name, move in moves.items() if state in move.targets}
    own: dict[str, object] = {
        "states": {twin: written.states[name] for name, twin in twins.items()},
        "transitions": onsets,
    }
    if found:
        own["observation"] = {
            "detected": {_INDOLENT: twins.get(found, found)},
            "exact": beside(written.observation.exact),
        }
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
    held = model.written.constraints
    if tied := [name for names in (held.fixed, *held.equal) for name in names if name.startswith(f"{ending}.")]:
        raise InputError(f"{listing(tied)} is constrained, and would mean something else in this family. {_OWN_MODELS}")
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
