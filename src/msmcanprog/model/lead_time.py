"""Survival after screen detection that owes nothing to the earlier diagnosis itself.

Someone whose cancer a screen has found goes on through hidden copies of the states that they would have passed through
anyway, at the same rates. So they cannot die of the cancer before its symptoms would have come, and screening changes
a death only through the benefit that `[lead_time]` names. The copies are called phases. They are ordinary states to the
rest of the package, so fitting, prediction, checks and simulation need no second mechanism for them.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from msmcanprog.base.errors import InputError, listing
from msmcanprog.base.graph import reachability
from msmcanprog.model.hazards import family_key
from msmcanprog.model.parameters import equal_groups
from msmcanprog.model.roles import Roles, roles_of
from msmcanprog.model.schema import MOST_STATES, CopiedTransition, Phase, Spec, Transition
from msmcanprog.model.states import StateSpace

LEAD_TIME_BIAS = (
    "In this model the screen-detected can die of the cancer within the lead time, before it would have given "
    "symptoms. So an earlier diagnosis alone changes deaths and life years, and useless screening can seem to save "
    "lives. Use the preset 'lead_time', or add [lead_time] to the model in place of its own survival after detection."
)


def with_lead_time(spec: Spec) -> Spec:
    """The model with the phases of its screen-detected states written out. Without `[lead_time]` it has none."""
    if spec.lead_time is None:
        return spec
    space = StateSpace(spec)
    roles = roles_of(space)
    if problems := list(_unsuitable(spec, space, roles)):
        raise InputError("\n".join(problems))

    states, phases, detected = dict(spec.states), dict[str, Phase](), dict[str, str]()
    transitions = {name: _without_detected_sources(spec, move) for name, move in spec.transitions.items()}
    for target in dict.fromkeys(spec.observation.detected.values()):
        found_in = tuple(state for state, each in spec.observation.detected.items() if each == target)
        names = _phase_names(space, roles, target, found_in)
        detected |= {state: names[state] for state in found_in}
        own = {name: Phase(target, _recorded_as(space, roles, target, state), state) for state, name in names.items()}
        cured = f"{target}, cured" if "cure" in spec.lead_time.benefit else None
        if cured:
            own[cured] = Phase(target, target, None)
        if taken := (own.keys() - {target}) & states.keys():
            raise InputError(f"states.{min(taken)}: [lead_time] needs this name for a hidden phase. Rename the state.")
        phases |= own
        states |= {name: spec.states[phase.recorded_as] for name, phase in own.items()}
        _add_moves_of_phases(transitions, space, target, names, cured)
    if len(states) > MOST_STATES:
        fault = f"its hidden phases make {len(states)} states, and the limit is {MOST_STATES}"
        raise InputError(f"lead_time: {fault}. Let several stages share one state in observation.detected.")
    expanded = spec.model_copy(update={"states": states, "transitions": transitions, "phases": phases})
    return _observed_alike(expanded, detected)


def _unsuitable(spec: Spec, space: StateSpace, roles: Roles) -> Iterator[str]:
    """A message for each thing in the model that `[lead_time]` cannot be applied to."""
    detected = spec.observation.detected
    if not (roles.preclinical.any() and roles.clinical @ space.reachable @ roles.cancer_death):
        yield (
            "lead_time: the model needs preclinical states, and a way from a clinical state to a cancer_death that is "
            "apart from other deaths. Add them, or name them under [roles]."
        )
        return
    if lacking := [state for state in space.named(roles.preclinical) if state not in detected]:
        yield f"lead_time: say under observation.detected which state follows the detection of {listing(lacking)}."
    for target in dict.fromkeys(detected.values()):
        if space.adjacent[:, space.index[target]].any() or roles.clinical[space.index[target]]:
            yield (
                f"observation.detected: '{target}' is also reached without a screen. Under [lead_time], give the "
                "screen-detected a state of their own, with the code of a positive screen and no transitions."
            )
            return
        if target in (*spec.transitions, *spec.misclassification, "entry"):
            yield f"'{target}' begins the names of the parameters of [lead_time], and of others too. Rename one."
    if recurring := space.named(roles.preclinical & np.diag(space.adjacent @ space.reachable)):
        yield (
            f"lead_time: people can return to {listing(recurring)}, so a later cancer would share the benefit of "
            "finding an earlier one. Let a cancer that regresses go to a state of its own, with mortality alone."
        )
    for name, move in spec.transitions.items():
        sources, targets = space.mask(move.sources), space.mask(move.targets)
        other_deaths = roles.dead & ~roles.cancer_death
        for state, target in detected.items():
            if target in move.sources and not (state in move.sources and (targets <= other_deaths).all()):
                yield (
                    f"transitions.{name}: under [lead_time], '{target}' follows the course that '{state}' would have "
                    "had, deaths included. Take it out of 'from', or remove the transition."
                )
                break
        if sources @ roles.undiagnosed and targets @ roles.cancer_death:
            yield f"transitions.{name}: under [lead_time], nobody dies of the cancer before symptoms. Mend 'from'."
        if move.n_phases > 1 and targets @ roles.cancer_death:
            mend = 'Use hazard = "gamma" with clock = "state".'
            yield f"transitions.{name}.phases: under [lead_time], the wait for a cancer death can have none. {mend}"
        if any(targets @ cause and not (targets <= cause).all() for cause in (roles.cancer_death, other_deaths)):
            yield f"transitions.{name}: under [lead_time], give each cause of death a transition of its own."


def _without_detected_sources(spec: Spec, move: Transition) -> Transition:
    """The transition without screen-detected sources, which a model may list under mortality that phases get anyway."""
    kept = tuple(state for state in move.sources if state not in spec.observation.detected.values())
    return move.model_copy(update={"sources": kept})


def _phase_names(space: StateSpace, roles: Roles, target: str, found_in: tuple[str, ...]) -> dict[str, str]:
    """The name of each phase, by the state that it copies. The first keeps the name of the screen-detected state."""
    later = space.named(space.mask(found_in) @ space.reachable & ~roles.dead)
    return {found_in[0]: target} | {state: f"{target} as {state}" for state in later if state != found_in[0]}


def _recorded_as(space: StateSpace, roles: Roles, target: str, state: str) -> str:
    """The state whose code the copy of `state` has.

    The symptoms that would have come are never seen, but a later event with a code of its own is: a relapse, say.
    """
    index = space.index[state]
    if roles.undiagnosed[index] or space.state_codes[index] in space.state_codes[roles.clinical]:
        return target
    return state


def _add_moves_of_phases(
    moves: dict[str, Transition], space: StateSpace, target: str, names: Mapping[str, str], cured: str | None
) -> None:
    """Add the transitions of one screen-detected state, `target`. `names` gives the phase that copies each state."""
    spec, roles = space.spec, roles_of(space)
    assert spec.lead_time is not None
    for name, move in spec.transitions.items():
        if not (sources := tuple(names[state] for state in move.sources if state in names)):
            continue
        targets = space.mask(move.targets)
        scaled = bool(targets @ roles.cancer_death) and "hazard_ratio" in spec.lead_time.benefit
        if targets @ roles.dead and not scaled:
            # The cured never get the disease, so they keep the mortality of people without a diagnosis.
            if cured and target in sources:
                sources = (*sources, cured)
            moves[name] = moves[name].model_copy(update={"sources": (*moves[name].sources, *sources)})
            continue
        # Whether a cancer was cured shows only when it would have given symptoms, so the share branches off there.
        before_symptoms = tuple(names[s] for s in move.sources if s in names and roles.undiagnosed[space.index[s]])
        curable = tuple(bool(roles.clinical[space.index[state]]) for state in move.targets)
        if not (cured and before_symptoms and any(curable)):
            curable = ()
        elif before_symptoms != sources:
            raise InputError(f"transitions.{name}: with a cure, give the first symptoms a transition of their own.")
        ends = tuple(names.get(state, state) for state in move.targets)
        fields = dict(move) | {"sources": sources, "targets": (*ends, cured) if curable else ends}
        fields |= {"original": name, "detected": target, "scaled": scaled, "curable": curable}
        moves[f"{name} ({target})"] = CopiedTransition.model_construct(_fields_set=None, **fields)


def _observed_alike(spec: Spec, detected: dict[str, str]) -> Spec:
    """Wherever the model lists a state to say how it is recorded, the phases that are recorded as it join the list."""
    seen, phases = spec.observation, spec.phases

    def widened(states: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*states, *(name for name, phase in phases.items() if phase.recorded_as in states)]))

    # A positive screen times the detection anyway, and the moves between hidden phases are never recorded.
    exact = widened(tuple(state for state in seen.exact if state not in phases))
    censored = {code: widened(states) for code, states in seen.censored.items()}
    unrecorded = {code: widened(states) for code, states in (seen.unrecorded or {}).items()}
    observation = {"exact": exact, "censored": censored, "unrecorded": unrecorded, "detected": detected}
    errors = {key: each.model_copy(update={"true": widened(each.true)}) for key, each in spec.misclassification.items()}
    changes: dict[str, object] = {"observation": seen.model_copy(update=observation), "misclassification": errors}
    if spec.entry and spec.entry.given:
        changes["entry"] = spec.entry.model_copy(update={"given": widened(spec.entry.given)})
    return spec.model_copy(update=changes)


def can_die_within_lead_time(space: StateSpace, roles: Roles) -> bool:
    """Whether someone screen-detected can die of the cancer without first waiting as long as symptoms would take."""
    spec = space.spec
    if spec.lead_time is not None or not space.detected:
        return False
    moves = spec.transitions
    of_preclinical = [name for name, move in moves.items() if space.mask(move.sources) @ roles.preclinical]
    symptoms = [name for name in of_preclinical if space.mask(moves[name].targets) @ roles.clinical]
    shortcuts = {name: move for name, move in moves.items() if not _shares_hazard(spec, name, symptoms)}
    reached = space.mask(spec.observation.detected.values()) @ reachability(space.size, space.pairs(shortcuts.values()))
    if roles.cancer_death.any():
        return bool(reached @ roles.cancer_death)
    # Where deaths have no cause, those of the cancer are in any hazard that the preclinical do not have too.
    of_cancer = (move for name, move in shortcuts.items() if not _shares_hazard(spec, name, of_preclinical))
    return any(space.mask(move.sources) @ reached and space.mask(move.targets) @ roles.dead for move in of_cancer)


def _shares_hazard(spec: Spec, name: str, others: Iterable[str]) -> bool:
    """Whether a transition always has the rate of one of the others, as when constraints spell a lead time out."""
    move, groups = spec.transitions[name], [set(group) for group in equal_groups(spec)]

    def tied(other: str) -> bool:
        forms = {
            (family_key(e.hazard), e.origin, e.covariates, e.slope_covariates) for e in (move, spec.transitions[other])
        }
        pairs = ({f"{name}.{term}", f"{other}.{term}"} for term in ("intercept", *move.hazard.parameters))
        return len(forms) == 1 and all(any(pair <= group for group in groups) for pair in pairs)

    # The clock of a semi-Markov hazard starts again at detection.
    return not move.semi_markov and any(other == name or tied(other) for other in others)
