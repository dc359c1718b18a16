"""Parameter names, their values in a model file, and the constraints between them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from typing import Any, Literal

import numpy as np

from msmcanprog.base.errors import InputError, listing, suggest
from msmcanprog.model.schema import BIOPSY_UPTAKE, CopiedTransition, MarkerKeys, Spec
from msmcanprog.model.sources import CovariateSource
from msmcanprog.model.tabulated import Tabulated
from msmcanprog.tables.cells import code_key

Kind = Literal["hazard", "slope", "share", "misclassification", "marker", "uptake", "entry"]
RATES: tuple[Kind, ...] = ("hazard", "slope", "share")
READINGS: tuple[Kind, ...] = ("misclassification", "marker")
"""The kinds whose covariates are those of the row itself, and may include its time."""
NATURAL_HISTORY: tuple[Kind, ...] = (*RATES, "entry")
"""The kinds of parameter that shape a life without screening. The others say only how it is observed."""


@dataclass(frozen=True)
class ParameterBlock:
    """The parameters whose names begin with `prefix`: one linear predictor, and a hazard family's own."""

    prefix: str
    kind: Kind
    formula: str | None
    states: tuple[str, ...]
    """The states in which it acts."""
    own: tuple[str, ...] = ()
    """The parameters of its family, such as a Weibull's shape."""
    positive: tuple[str, ...] = ()
    lookup: CovariateSource | None = None
    """If its hazard's table differs by group: where each person's group comes from."""
    is_ratio: bool = False
    """Whether it is the hazard ratio of a screen-detected state, which multiplies hazards and is not one itself."""
    accelerated: bool = False
    """Whether its covariates speed up time, and do not multiply the hazard."""
    marker: MarkerKeys | None = None
    """If it is a marker's in some states: that marker. Its blocks share any term that is not by state."""

    @property
    def column(self) -> str:
        """The name of its transition, misclassification or marker."""
        return self.prefix.partition(".")[0]

    def name_of(self, term: str) -> str:
        """The full name of one of its parameters."""
        if self.kind == "slope" and term == "intercept":
            return self.prefix
        return f"{self.column if self.shares(term) else self.prefix}.{term}"

    def shares(self, term: str) -> bool:
        """Whether this parameter is one for all the states of its marker."""
        if self.marker is None or term == "growth":
            return False
        by_state = (
            ("intercept", *self.marker.family.parameters) if self.marker.by_state is None else self.marker.by_state
        )
        return term not in by_state and term.partition("[")[0] not in by_state

    @property
    def sources(self) -> list[CovariateSource]:
        return [source for source in (CovariateSource(self.formula) if self.formula else None, self.lookup) if source]

    @property
    def variables(self) -> list[str]:
        return [name for source in self.sources for name in source.variables]

    def reason_for(self, variable: str) -> str:
        """Why a covariate is needed, as a clause for a message."""
        if self.lookup and variable in self.lookup.variables:
            return f"by which the table of '{self.prefix}' differs (or pick one with where = {{ {variable} = ... }})"
        return f"which the formula of '{self.prefix}' uses"

    @property
    def alias(self) -> str:
        """The name, such as "onset.rate", that may stand for the intercept on an easier scale. Some have none."""
        if self.kind == "slope" or (self.marker and not self.marker.family._log_odds):
            return ""
        if self.is_ratio:
            return f"{self.prefix}.hazard_ratio"
        return f"{self.intercept.rpartition('.')[0]}.{'rate' if self.kind == 'hazard' else 'probability'}"

    @property
    def effect(self) -> str | None:
        """What the exponential of a covariate's parameter is, if that has a meaning."""
        if self.marker:
            return self.marker.family._effect
        if self.kind == "slope":
            return "change in the hazard ratio per unit of time"
        if self.kind != "hazard":
            return "odds ratio"
        return "acceleration factor" if self.accelerated else "hazard ratio"

    @property
    def intercept(self) -> str:
        return self.name_of(self.terms[0])

    @property
    def terms(self) -> tuple[str, ...]:
        """What follows the prefix in the names that do not come from a formula."""
        return ("log_hazard_ratio" if self.is_ratio else "intercept", *self.own)


def blocks(spec: Spec) -> Iterator[ParameterBlock]:
    """Every block of the model's parameters, in the order in which they stand in `theta`."""
    copies = [move for move in spec.transitions.values() if isinstance(move, CopiedTransition)]
    for name, move in spec.transitions.items():
        if isinstance(move, CopiedTransition):
            continue
        family = move.hazard
        states = (*move.sources, *(state for copy in copies if copy.original == name for state in copy.sources))
        own, positive = tuple(family.parameters), tuple(family.positive)
        table = family if isinstance(family, Tabulated) and family.matched else None
        lookup = CovariateSource(f"transitions.{name}.table", table) if table else None
        yield ParameterBlock(
            name, "hazard", move.covariates, states, own, positive, lookup, accelerated=move.accelerated
        )
        if move.slope_covariates:
            yield ParameterBlock(f"{name}.slope", "slope", move.slope_covariates, states)
        for target in move.targets[1:]:
            yield ParameterBlock(f"{name}.{target}", "share", move.share_covariates, states)
    for detected in dict.fromkeys(copy.detected for copy in copies):
        its_own = [copy for copy in copies if copy.detected == detected]
        if states := tuple(state for copy in its_own if copy.scaled for state in copy.sources):
            yield ParameterBlock(detected, "hazard", None, states, is_ratio=True)
        if states := tuple(state for copy in its_own if copy.curable for state in copy.sources):
            yield ParameterBlock(f"{detected}.cured", "share", None, states)
    for name, error in spec.misclassification.items():
        yield ParameterBlock(name, "misclassification", error.covariates, error.true)
    for name, marker in (spec.markers or {}).items():
        yield from _marker_blocks(spec, name, marker)
    if spec.tests and not spec.observation.all_biopsied:
        yield ParameterBlock(BIOPSY_UPTAKE, "uptake", None, next(iter(spec.tests.values())).states)
    if spec.entry and spec.entry.state:
        for state in spec.entry.state[1:]:
            yield ParameterBlock(f"entry.{state}", "entry", spec.entry.covariates, ())


def _marker_blocks(spec: Spec, name: str, marker: MarkerKeys) -> Iterator[ParameterBlock]:
    """One for each state. By default a test cannot tell apart the states that share a code, so those have one."""
    by_code = name in spec.tests and marker.by_state is None
    groups: dict[str, list[str]] = {}
    for state in marker.states:
        groups.setdefault(code_key(spec.states[state]) if by_code else state, []).append(state)
    for states in groups.values():
        level = ("person_sd",) if marker.person_effect else ()
        own = (*marker.family.parameters, *level, *(("growth",) if states[0] in marker.growth else ()))
        positive = (*marker.family.positive, *level)
        prefix = f"{name}.{states[0]}"
        yield ParameterBlock(prefix, "marker", marker.covariates, tuple(states), own, positive, marker=marker)


def term_of(spec: Spec, block: ParameterBlock, name: str) -> str | None:
    """Which of a block's terms a parameter is, or None if it is another block's.

    The longest prefix decides, since a branch's begins with its hazard's.
    """
    prefixes = [each.prefix for each in blocks(spec) if name.startswith(f"{each.prefix}.")]
    prefix = max(prefixes, key=len, default=block.column)
    term = name.removeprefix(f"{prefix}.")
    return term if block.name_of(term) == name else None


def positive_names(spec: Spec) -> set[str]:
    """The parameters that must be above zero."""
    return {block.name_of(term) for block in blocks(spec) for term in block.positive}


def flattened(nested: Mapping[str, object], prefix: str = "") -> dict[str, Any]:
    """Dotted names for nested tables."""
    flat: dict[str, object] = {}
    for key, value in nested.items():
        inner = flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
        if twice := flat.keys() & inner.keys():
            raise InputError(f"parameters: '{min(twice)}' is given twice. Keep one.")
        flat |= inner
    return flat


def canonical(spec: Spec, name: str) -> str:
    """The parameter that an alias stands for; any other name as it is."""
    return next((block.intercept for block in blocks(spec) if block.alias == name), name)


def given_values(spec: Spec) -> dict[str, float]:
    """The `[parameters]` table with aliases resolved, and each value shared among those equal to it."""
    values = {}
    for name, value in flattened(spec.parameters).items():
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"parameters.{name}: this must be a finite number, not {value!r}.")
        values[name] = float(value)
    _check_probability_groups(spec)
    for group in probability_groups(spec):
        values |= _shared(group, values)
    resolved = dict(values)
    for block in blocks(spec):
        if block.alias and block.alias in resolved:
            if block.intercept in values:
                raise InputError(f"parameters: give either '{block.alias}' or '{block.intercept}', not both.")
            resolved[block.intercept] = _intercept(spec, block, values)
            del resolved[block.alias]
    for name in sorted(positive_names(spec)):
        if values.get(name, 1) <= 0:
            raise InputError(f"parameters.{name}: this must be above 0.")
    for group in equal_groups(spec):
        resolved |= _shared(group, resolved)
    return resolved | {name: 0.0 for name in _unneeded_intercepts(spec) if name not in resolved}


def _shared(group: list[str], values: Mapping[str, float]) -> dict[str, float]:
    """For each of a group of equal parameters, the value that any of them has."""
    given = {name: values[name] for name in group if name in values}
    if len(set(given.values())) > 1:
        raise InputError(f"parameters: {given} are constrained to be equal. Give them one value.")
    return {name: value for name in group for value in given.values()}


def _unneeded_intercepts(spec: Spec) -> list[str]:
    """The intercepts of the families that give the whole hazard. They are fixed, at 0 unless given."""
    written = {name: move for name, move in spec.transitions.items() if not isinstance(move, CopiedTransition)}
    return [f"{name}.intercept" for name, move in written.items() if not move.hazard.needs_intercept]


def _intercept(spec: Spec, block: ParameterBlock, values: Mapping[str, float]) -> float:
    """The intercept that the value of the block's alias stands for: a log rate, or log odds against the reference."""
    value = values[block.alias]
    if value <= 0:
        raise InputError(f"parameters.{block.alias}: this must be above 0. For none at all, take it out of the model.")
    if block.kind == "hazard":
        return math.log(value)
    rivals = competitors(spec, block)
    for other in rivals:
        if other.alias not in values or other.states != block.states:
            mend = "Give probabilities for both, or intercepts for both."
            raise InputError(f"parameters.{block.alias}: it competes with '{other.prefix}'. {mend}")
    rest = 1 - sum(values[other.alias] for other in rivals)
    if rest <= 0:
        raise InputError(f"parameters.{block.alias}: the probabilities must add up to less than 1.")
    return math.log(value / rest)


def competitors(spec: Spec, block: ParameterBlock) -> list[ParameterBlock]:
    """The block, with any other categories of its multinomial logit."""
    if block.marker:
        return [block]
    same_kind = [other for other in blocks(spec) if other.kind == block.kind]
    if block.kind == "misclassification":
        return [other for other in same_kind if set(block.states) & set(other.states)]
    return [other for other in same_kind if other.column == block.column]


def _merged_groups(lists: Iterable[Sequence[str]]) -> list[list[str]]:
    """These lists of names, with any that overlap merged into one."""
    groups: list[list[str]] = []
    for names in lists:
        overlapping = [group for group in groups if set(group) & set(names)]
        merged = [name for group in [*overlapping, names] for name in group]
        groups = [group for group in groups if group not in overlapping] + [list(dict.fromkeys(merged))]
    return groups


def probability_groups(spec: Spec) -> list[list[str]]:
    """The constrained probabilities that a constraint on their intercepts would not hold, because they have rivals.

    Those that are equal share a group, and one that is only fixed has a group to itself.
    """
    constraints = spec.constraints
    if not any(name.endswith(".probability") for names in (*constraints.equal, constraints.fixed) for name in names):
        return []
    logits = {block.alias: competitors(spec, block) for block in blocks(spec) if block.kind != "hazard"}
    groups = []
    for group in _merged_groups([*constraints.equal, *([name] for name in constraints.fixed)]):
        contested = [logits[name] for name in group if len(logits.get(name, ())) > 1]
        # Within one logit, equal intercepts do give equal probabilities.
        one_logit = all(logits.get(name) == logits.get(group[0]) for name in group)
        if contested and (not one_logit or set(group) & set(constraints.fixed)):
            groups.append(group)
    return groups


def probability_of(spec: Spec, block: ParameterBlock, values: Mapping[str, float]) -> float:
    """The probability that the block's intercept stands for, with every covariate at 0."""
    intercepts = [0.0, *(values[rival.intercept] for rival in competitors(spec, block))]
    return float(np.exp(values[block.intercept] - np.logaddexp.reduce(intercepts)))


def unmet_probabilities(spec: Spec) -> Iterator[str]:
    """Caveats for values that were given as intercepts, and break a constraint on their probabilities."""
    by_alias = {block.alias: block for block in blocks(spec)}
    for group in probability_groups(spec):
        rivals = [rival for alias in group for rival in competitors(spec, by_alias[alias])]
        if all(rival.intercept in spec.parameters for rival in rivals):
            chances = [probability_of(spec, by_alias[alias], spec.parameters) for alias in group]
            if max(chances) - min(chances) > 0.01 * max(chances):
                yield (
                    f"{listing(group)} are constrained to be equal, but the model's values make them "
                    f"{listing(f'{chance:.3g}' for chance in chances)}. Fit again, or give them one value."
                )


def equal_groups(spec: Spec) -> list[list[str]]:
    """The `equal` lists, merged where they overlap, but for the `probability_groups`."""
    apart = set(chain(*probability_groups(spec)))
    lists = [listed for listed in spec.constraints.equal if listed[0] not in apart]
    return _merged_groups([canonical(spec, name) for name in listed] for listed in lists)


def fixed_names(spec: Spec) -> set[str]:
    """The parameters that keep their values, which the intercepts of the `probability_groups` do not."""
    apart = set(chain(*probability_groups(spec)))
    fixed = {canonical(spec, name) for name in {*spec.constraints.fixed, *_unneeded_intercepts(spec)} - apart}
    return fixed.union(*(group for group in equal_groups(spec) if fixed.intersection(group)))


def _check_probability_groups(spec: Spec) -> None:
    by_alias = {block.alias: block for block in blocks(spec) if block.kind != "hazard"}
    on_intercepts = fixed_names(spec).union(*equal_groups(spec))
    for name in chain(*probability_groups(spec)):
        if name not in by_alias:
            raise InputError(f"constraints.equal: '{name}' is no probability, but its list holds one. Part them.")
        block = by_alias[name]
        if block.intercept in on_intercepts:
            mend = "Use the probability alone."
            raise InputError(f"constraints: both '{name}' and its intercept are constrained. {mend}")
        if other := next((rival for rival in competitors(spec, block) if rival.states != block.states), None):
            fault = f"'{name}' differs by state, since it competes with '{other.prefix}' in only some"
            raise InputError(f"constraints: {fault}. Give each state a misclassification of its own.")


def check_names(spec: Spec, valid: Sequence[str] | None = None) -> None:
    """Refuse unknown parameters, and fixed ones that have no value.

    Without the `valid` names, any term of a formula passes, because the terms may depend on the data.
    """
    still_open: tuple[str, ...] = ()
    if valid is None:
        valid = list(dict.fromkeys(block.name_of(term) for block in blocks(spec) for term in block.terms))
        still_open = tuple(f"{b.column if b.marker else b.prefix}." for b in blocks(spec) if b.formula)
    values = given_values(spec)
    mentions = {
        "constraints.equal": list(chain(*equal_groups(spec))),
        "constraints.fixed": sorted(fixed_names(spec)),
        "parameters": list(values),
    }
    for key, names in mentions.items():
        for name in names:
            if name not in valid and not name.startswith(still_open):
                raise InputError(f"{key}: unknown parameter '{name}'. {suggest(name, valid)}")
    held = set(chain(*probability_groups(spec))) & set(spec.constraints.fixed)
    rivals = {rival.intercept for block in blocks(spec) if block.alias in held for rival in competitors(spec, block)}
    if unvalued := (fixed_names(spec) | rivals) - values.keys():
        raise InputError(f"constraints.fixed: '{min(unvalued)}' has no value. Give it one under [parameters].")
