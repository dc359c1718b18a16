"""Adding death from other causes, by a life table, to a model that has none."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, count
from typing import NamedTuple

from msmcanprog.base.errors import InputError, listing, require_one_of
from msmcanprog.model.hazards import option_names
from msmcanprog.model.model import Model
from msmcanprog.model.roles import roles_of
from msmcanprog.model.states import DEATHS
from msmcanprog.model.tabulated import LifeTable
from msmcanprog.tables.cells import code_key


class WithDeaths(NamedTuple):
    """A model with a life table, and the names that its new state and transition were given."""

    model: Model
    state: str
    transition: str


def with_life_table(model: Model, keys: Mapping[str, object], alive: Sequence[str]) -> WithDeaths:
    """Let people die at one rate in every living state. `keys` are those of a `life_table` hazard.

    `alive` names final states in which people are alive, where the model's roles leave that in doubt.
    """
    for key in keys:
        require_one_of(key, option_names(LifeTable), "A life table has no key")
    roles, spec = roles_of(model.space), model.written
    _refuse_other_deaths(model, alive)
    living = [name for name in model.space.named(~roles.cancer_death) if name in spec.states]
    taken = [*spec.transitions, *spec.misclassification, *(spec.markers or ())]
    state = _unused("other_death" if roles.cancer_death.any() else "dead", model.states)
    transition = _unused("other_death" if roles.cancer_death.any() else "death", taken)
    changed = model.updated(
        states={state: _unused_code(model, state)},
        transitions={transition: {"from": living, "to": state, "hazard": LifeTable(**keys)}},  # type: ignore[arg-type]
        observation={"exact": [*spec.observation.exact, state]},
        roles={"other_death": [state]},
    )
    return WithDeaths(changed, state, transition)


def _refuse_other_deaths(model: Model, alive: Sequence[str]) -> None:
    """Refuse a model in which people die of other causes already, or may do so under another name."""
    roles, space = roles_of(model.space), model.space
    listed = model.spec.roles.other_death or ()
    deaths = [name for name in space.named(~roles.cancer_death) if name in listed or name.casefold() in DEATHS]
    if deaths:
        raise InputError(
            f"The model already has death from other causes, in {listing(deaths)}, which a life table would count "
            'twice. To use a life table in its place, give that transition hazard = "life_table", and fit again.'
        )
    final = space.named((roles.dead & ~roles.cancer_death) | roles.unexplained)
    for name in alive:
        require_one_of(name, final, "'alive' is for final states that have no role, and not for")
    if doubtful := [name for name in final if name not in alive]:
        raise InputError(
            f"Nothing follows {listing(doubtful)}, so it may be a death, which a life table would count twice. "
            "If people in it are alive, name it in 'alive'."
        )


def _unused(name: str, taken: Iterable[str]) -> str:
    """The name, with a number after it if it is taken."""
    used = set(taken)
    return next(each for each in chain([name], (f"{name}_{number}" for number in count(2))) if each not in used)


def _unused_code(model: Model, state: str) -> int | str:
    """A code for the new state, which is a number if the others are."""
    if any(isinstance(code, str) for code in model.written.states.values()):
        return _unused(state, model.space.code_index)
    highest = max(int(code) for code in model.written.states.values())
    return next(code for code in count(highest + 1) if code_key(code) not in model.space.code_index)
