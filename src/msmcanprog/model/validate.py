"""What the keys of a model must satisfy together."""

import math
from collections.abc import Iterator
from itertools import product

from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.model.families import Gompertz, Piecewise, Spline
from msmcanprog.model.formulas import variables
from msmcanprog.model.lesions import LesionHazard
from msmcanprog.model.marker_rules import bad_markers
from msmcanprog.model.parameters import RATES, blocks
from msmcanprog.model.schema import MOST_PHASES, Section, Spec
from msmcanprog.model.states import StateSpace
from msmcanprog.model.tabulated import LifeTable, Tabulated
from msmcanprog.tables.cells import code_key


def validate(spec: Spec) -> None:
    """Refuse a model whose tables contradict each other. Each round of checks relies on the one before."""
    _refuse(_unknown_states(spec), _clashing_names(spec), _clashing_codes(spec), _bad_transitions(spec))
    space = StateSpace(spec)
    _refuse(_bad_misclassification(spec, space), _bad_observation(spec, space), _bad_entry(spec, space))
    _refuse(_bad_lesions(spec, space), _bad_phases(spec), bad_markers(space))
    _check_formulas(spec)


def earliest_times(spec: Spec) -> dict[str, float]:
    """By key: the times before which a hazard is not defined."""
    times = {}
    for name, move in spec.transitions.items():
        if isinstance(move.hazard, LifeTable):
            times[f"the first age of transitions.{name}.table"] = move.hazard.earliest
        elif move.hazard.starts_at_origin and not move.state_clock:
            times[f"transitions.{name}.origin"] = move.origin
    return times


def too_early_for_tables(spec: Spec, time: float, key: str) -> Iterator[str]:
    """A message for each life table that begins after the `time` that `key` gives."""
    for name, move in spec.transitions.items():
        if isinstance(move.hazard, LifeTable) and time < move.hazard.earliest:
            yield f"{key}: {time:g} is before the table of '{name}' begins, at {move.hazard.earliest:g}. Extend it."


def refuse_frozen_time(spec: Spec) -> None:
    """Refuse the time column in a formula of the rates, for anything that follows people beyond their rows."""
    for block in blocks(spec):
        if block.kind in RATES and spec.columns.time.casefold() in map(str.casefold, block.variables):
            raise InputError(
                f"The formula of '{block.prefix}' uses the time column '{spec.columns.time}', which in a fit moves "
                'only at visits, so here nobody would age. Use hazard = "gompertz", "piecewise" or "spline".'
            )


def _refuse(*checks: Iterator[str]) -> None:
    if problems := [message for check in checks for message in check]:
        raise InputError("\n".join(problems))


def _check_formulas(spec: Spec) -> None:
    sections: dict[str, Section | None] = {f"transitions.{name}": move for name, move in spec.transitions.items()}
    sections |= {f"misclassification.{name}": error for name, error in spec.misclassification.items()}
    sections |= {f"markers.{name}": marker for name, marker in (spec.markers or {}).items()}
    sections["entry"] = spec.entry
    for (prefix, section), key in product(sections.items(), ("covariates", "share_covariates", "slope_covariates")):
        try:
            if formula := getattr(section, key, None):
                for name in set(variables(formula)).intersection(spec.markers or ()):
                    raise InputError(
                        f"'{name}' is a marker, whose empty cells must stay empty. Use a copy of the column."
                    )
        except InputError as error:
            raise InputError(f"{prefix}.{key}: {error}") from None


def _unknown_states(spec: Spec) -> Iterator[str]:
    seen = spec.observation
    mentions = {"observation.exact": seen.exact, "observation.detected": (*seen.detected, *seen.detected.values())}
    mentions |= {f"observation.censored.{code}": states for code, states in seen.censored.items()}
    mentions |= {f"roles.{role}": states or () for role, states in spec.roles}
    for name, move in spec.transitions.items():
        mentions |= {f"transitions.{name}.from": move.sources, f"transitions.{name}.to": move.targets}
    for name, error in spec.misclassification.items():
        mentions |= {f"misclassification.{name}": (*error.true, error.observed)}
    for name, marker in (spec.markers or {}).items():
        mentions |= {f"markers.{name}.states": marker.states, f"markers.{name}.growth": marker.growth}
    if entry := spec.entry:
        mentions |= {"entry": (*(entry.state or ()), *(entry.probabilities or ()), *(entry.given or ()))}
    for key, states in mentions.items():
        for state in states:
            if state not in spec.states:
                yield f"{key}: unknown state '{state}'. {suggest(state, spec.states)}"


def _clashing_names(spec: Spec) -> Iterator[str]:
    for name in [*spec.transitions, *spec.misclassification, *(spec.markers or ())]:
        if "." in name or not name:
            yield f"'{name}' begins the names of parameters, so it cannot be empty or hold a dot. Rename it."
    for name in spec.transitions.keys() & spec.misclassification.keys():
        yield f"'{name}' names both a transition and a misclassification. Rename one."
    for name in {"entry", *spec.transitions, *spec.misclassification}.intersection(spec.markers or ()):
        yield f"markers.{name}: other parameters begin with '{name}' too. Rename the column."
    columns = [*spec.columns.names, *(spec.markers or ())]
    if len(set(columns)) < len(columns):
        yield f"columns: '{max(columns, key=columns.count)}' is used twice. Give each key its own column."


def _clashing_codes(spec: Spec) -> Iterator[str]:
    taken: dict[str, object] = {}
    for name, code in spec.states.items():
        other = taken.setdefault(code_key(code), code)
        if isinstance(code, str) and isinstance(other, str) and code != other:
            yield f"states.{name}: the codes '{code}' and '{other}' read the same. Make them equal, or distinct."
    censored = {code_key(code): states for code, states in spec.observation.censored.items()}
    for code, states in (spec.observation.unrecorded or {}).items():
        listed = set(censored.get(code_key(code), ()))
        if not (listed - set(spec.observation.exact) and set(states) <= listed & set(spec.observation.exact)):
            yield (
                f"observation.unrecorded.{code}: this must be a censored code that lists these exact states, "
                "and some other that is not exact. Mend either."
            )
    for code in spec.observation.censored:
        if code_key(code) in taken:
            yield f"observation.censored: the code '{code}' is already in use. Give it a code of its own."
        taken[code_key(code)] = code


def _bad_transitions(spec: Spec) -> Iterator[str]:
    for name, transition in spec.transitions.items():
        key = f"transitions.{name}"
        if both := set(transition.sources) & set(transition.targets):
            yield f"{key}: '{min(both)}' is in both 'from' and 'to'. A transition must change the state."
        if transition.share_covariates and len(transition.targets) < 2:
            yield f"{key}.share_covariates: there are no shares. List two or more states in 'to'."
        if transition.slope_covariates and not isinstance(transition.hazard, Gompertz):
            yield f'{key}.slope_covariates: this hazard has no slope. Give it hazard = "gompertz".'
        if transition.origin and transition.state_clock:
            yield f"{key}.origin: this hazard's time begins on entering the state. Remove 'origin'."
        elif transition.origin and isinstance(transition.hazard, Piecewise | Spline | Tabulated):
            yield f"{key}.origin: breaks, knots and tables give times as the data do. Remove 'origin'."
        if transition.clock and isinstance(transition.hazard, Tabulated):
            yield f"{key}.clock: a {transition.hazard.name} has its own. Remove 'clock'."
        if transition.phases and (transition.hazard.name != "exponential" or transition.clock == "time"):
            yield f"{key}.phases: phases give the wait its shape, at one constant rate. Remove 'hazard' and 'clock'."


def _bad_phases(spec: Spec) -> Iterator[str]:
    for state in spec.states:
        clocked = {name: move for name, move in spec.transitions.items() if state in move.sources and move.semi_markov}
        counts = [move.n_phases for move in clocked.values()]
        if max(counts, default=1) > 1 and 1 in counts:
            fault = f"'{state}' has phases, so no other way out of it can run on its clock"
            yield f"transitions.{list(clocked)[counts.index(1)]}: {fault}. Give this one 'phases' too."
        elif math.prod(counts) > MOST_PHASES:
            fault = f"the phases of {listing(clocked)} multiply to {math.prod(counts)}"
            yield f"states.{state}: {fault}, and the limit is {MOST_PHASES}. Use fewer."


def _bad_misclassification(spec: Spec, space: StateSpace) -> Iterator[str]:
    taken: dict[tuple[str, int], str] = {}
    for name, error in spec.misclassification.items():
        key, observed = f"misclassification.{name}", space.index[error.observed]
        code = space.state_codes[observed]
        for state in error.true:
            if space.state_codes[space.index[state]] == code:
                yield f"{key}: '{state}' and '{error.observed}' have one code, so this is no error. Remove it."
            elif space.timed[code] != space.timed[space.state_codes[space.index[state]]]:
                yield f"{key}: an exact state can be mistaken only for another exact state. Remove it."
            elif space.timed[code] and _lead_to_each_other(space, space.index[state], code):
                yield f"{key}: a row could then be an entry into a new exact state, or a misread repeat. Remove it."
            elif taken.setdefault((state, code), name) != name:
                yield f"{key}: '{taken[state, code]}' already reads '{state}' as this code. Remove one."


def _lead_to_each_other(space: StateSpace, state: int, code: int) -> bool:
    """Whether `state` leads to, or follows from, any state that has this code."""
    return bool(((space.reachable[state] | space.reachable[:, state]) & space.correct[code]).any())


def _bad_observation(spec: Spec, space: StateSpace) -> Iterator[str]:
    for source, target in space.edges:
        code = space.state_codes[target]
        same_code = space.state_codes[source] == code
        left, entered = space.names[source], space.names[target]
        if same_code and space.exact[target]:
            yield (
                f"observation.exact: '{left}' and '{entered}' share a code, so the data cannot time the move "
                f"between them. Take '{entered}' out of 'exact', or give it its own code."
            )
        elif not same_code and space.timed[code] and not space.exact[target]:
            yield (
                f"observation.exact: '{entered}' shares its code with an exact state, so a row could be an entry "
                "or a mere sighting. Add it to 'exact', or give it its own code."
            )
    for seen, detected in spec.observation.detected.items():
        if detected in spec.observation.detected:
            yield f"observation.detected.{seen}: '{detected}' is itself detected. Name the final state."


def _bad_entry(spec: Spec, space: StateSpace) -> Iterator[str]:
    if spec.entry and spec.entry.at is not None:
        yield from too_early_for_tables(spec, spec.entry.at, "entry.at")
    if spec.entry is None or space.given is None:
        return
    if final := space.named(space.given & space.exact & space.absorbing):
        yield (
            f"entry.given: nobody joins a study once in {listing(final)}. Take that out or, "
            "if everyone is followed from 'at', remove 'given'."
        )
    if not (space.starting @ space.reachable & space.given).any():
        yield "entry.given: none of these states can be reached from the entry state. Add one that can."


def _bad_lesions(spec: Spec, space: StateSpace) -> Iterator[str]:
    found = [(name, move) for name, move in spec.transitions.items() if isinstance(move.hazard, LesionHazard)]
    for index, (name, move) in enumerate(found):
        entry, source = spec.entry, space.index[move.sources[0]]
        if index:
            yield f"transitions.{name}: a model can have only one 'lesions' hazard. Give this one another."
        elif entry is None or entry.states != move.sources[:1] or len(move.sources) > 1 or entry.at != move.origin:
            yield (
                f"transitions.{name}: lesions begin with life. Let 'from' be one state, and give [entry] that state, "
                f"with at = {move.origin:g}, the hazard's origin."
            )
        elif space.adjacent[:, source].any() or move.clock:
            yield f"transitions.{name}: lesions take no 'clock', and nothing may lead back to '{move.sources[0]}'."
