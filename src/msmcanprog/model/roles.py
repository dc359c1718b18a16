"""What each state means for screening."""

from dataclasses import dataclass

import numpy as np

from msmcanprog.base.arrays import Flags
from msmcanprog.base.errors import InputError, listing
from msmcanprog.model.states import StateSpace


@dataclass(frozen=True)
class Roles:
    """Which states are preclinical, clinical, dead and so on. Each array is a mask over the states."""

    preclinical: Flags
    clinical: Flags
    undiagnosed: Flags
    """Alive, and neither diagnosed by symptoms nor detected."""
    with_cancer: Flags
    """The preclinical states, and any that follow them undiagnosed with no way back. To leave these is to regress."""
    indolent: Flags
    """The preclinical states from which that same cancer can never give symptoms, however long the person lives."""
    dead: Flags
    cancer_death: Flags
    unexplained: Flags
    """Final states with no role: a cure, say, or a death under another name."""
    follows_symptoms: bool
    """Whether the model goes on to death after a diagnosis by symptoms."""
    follows_detection: bool
    """Whether it does so after detection by a screen too, in every preclinical state."""
    positive_codes: Flags
    """Over the codes, not the states: those that a positive test reads."""


def roles_of(space: StateSpace) -> Roles:
    """The roles that `[roles]` lists, with the rest inferred from names and transitions. Contradictions are refused."""
    start, named = space.starting, space.spec.roles
    detectable = space.mask(space.spec.observation.detected)

    def role(name: str) -> Flags:
        """As listed; by default the state of that name, and any that the data cannot tell from it."""
        if (listed := getattr(named, name)) is not None:
            return space.mask(listed)
        return np.isin(space.state_codes, space.state_codes[space.mask((name,))])

    clinical, cancer_death = role("clinical"), role("cancer_death")
    diagnosed = clinical | space.mask(space.spec.observation.detected.values())
    early = start @ space.reachable_avoiding(diagnosed) & ~diagnosed
    preclinical = role("preclinical")
    if named.preclinical is None:
        preclinical = (preclinical | detectable) & early
    ends = space.absorbing & ~preclinical & ~diagnosed
    other_death = role("other_death")
    if named.other_death is None:
        # What can end a life straight from its start is no stage of the disease, and no cure.
        other_death |= space.mask(("dead", "death")) | start @ space.adjacent
        other_death &= ends & ~cancer_death
    dead = cancer_death | other_death
    # A final state with no role may be a death under another name. Nobody there is invited or joins a cohort.
    seen_to_end = ~np.isin(space.state_codes, space.state_codes[~ends]) & (not preclinical.any())
    undiagnosed = early & ~dead & ~(ends & (space.exact | seen_to_end))

    if wrong := space.named(preclinical & ~undiagnosed):
        raise InputError(f"roles.preclinical: nobody reaches {listing(wrong)} undiagnosed. Take it out of the role.")
    if wrong := space.named(dead & ~ends):
        raise InputError(f"roles: {listing(wrong)} is not a final state, so it cannot be a death. Mend the roles.")
    if wrong := space.named(diagnosed @ space.reachable & undiagnosed):
        mend = "Give the cured a state of their own, with mortality."
        raise InputError(f"Diagnosed people can return to {listing(wrong)}. {mend}")
    if preclinical.any() and not clinical.any():
        raise InputError(f"No state is named 'clinical'. Say under [roles] which of {listing(space.names)} are.")

    def followed_to_death(states: Flags) -> bool:
        return bool((space.reachable @ dead)[states @ space.reachable].all()) and bool(dead.any())

    unexplained = ends & ~dead
    follows_symptoms = followed_to_death(clinical) and not unexplained.any()
    cancer_free = start @ space.reachable_avoiding(preclinical) | space.reachable @ preclinical
    with_cancer = preclinical | (undiagnosed & ~cancer_free)
    # A cancer that regresses is gone, so the symptoms of a later one do not make it progressive.
    progresses = space.reachable_avoiding(~with_cancer & ~clinical) @ clinical
    return Roles(
        preclinical=preclinical,
        clinical=clinical,
        undiagnosed=undiagnosed,
        with_cancer=with_cancer,
        indolent=preclinical & ~progresses,
        dead=dead,
        cancer_death=cancer_death,
        unexplained=unexplained,
        follows_symptoms=follows_symptoms,
        follows_detection=follows_symptoms and bool(detectable[preclinical].all()) and followed_to_death(diagnosed),
        positive_codes=np.isin(np.arange(len(space.codes)), space.state_codes[preclinical]),
    )


def no_roles(space: StateSpace) -> Roles:
    """Roles in which everyone is alive and undiagnosed, for simulating a model that is not about screening."""
    nobody, no_code = np.zeros(space.size, bool), np.zeros(len(space.codes), bool)
    return Roles(nobody, nobody, ~nobody, nobody, nobody, nobody, nobody, nobody, False, False, no_code)


def screening_roles(space: StateSpace) -> Roles | None:
    """The roles, or None for a model that is not about screening."""
    try:
        roles = roles_of(space)
    except InputError:
        return None
    return roles if roles.preclinical.any() else None


def unexamined_code(space: StateSpace, roles: Roles) -> int | None:
    """The narrowest censored code that fits anyone alive and undiagnosed."""
    followed = space.censored & ~space.timed & ~space.unrecorded.any(axis=1)
    fits = np.flatnonzero((followed & (space.correct >= roles.undiagnosed).all(axis=1))[:-1])
    return int(fits[space.correct[fits].sum(axis=1).argmin()]) if len(fits) else None
