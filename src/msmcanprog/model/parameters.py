"""Parameter names, their values in a model file, and the constraints between them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from msmcanprog.errors import InputError, suggest
from msmcanprog.model.schema import Continued, Spec
from msmcanprog.model.sources import Source
from msmcanprog.model.tabulated import Tabulated

Kind = Literal["hazard", "share", "misclassification", "entry"]


@dataclass(frozen=True)
class Block:
    """The parameters whose names begin with `prefix`: one linear predictor, and a hazard family's own."""

    prefix: str
    kind: Kind
    formula: str | None
    states: tuple[str, ...]
    """The states in which it acts."""
    own: tuple[str, ...] = ()
    positive: tuple[str, ...] = ()
    lookup: Source | None = None
    """For a hazard whose table differs by group."""
    is_ratio: bool = False
    """Whether it is the hazard ratio of a screen-detected state, which multiplies hazards and is not one itself."""

    @property
    def sources(self) -> list[Source]:
        return [source for source in (Source(self.formula) if self.formula else None, self.lookup) if source]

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
        """What may stand for the intercept, on a scale that is easier to read."""
        if self.is_ratio:
            return f"{self.prefix}.hazard_ratio"
        return f"{self.prefix}.{'rate' if self.kind == 'hazard' else 'probability'}"

    @property
    def intercept(self) -> str:
        return f"{self.prefix}.{self.terms[0]}"

    @property
    def terms(self) -> tuple[str, ...]:
        """What follows the prefix in the names that do not come from a formula."""
        return ("log_hazard_ratio" if self.is_ratio else "intercept", *self.own)


def blocks(spec: Spec) -> Iterator[Block]:
    copies = [move for move in spec.transitions.values() if isinstance(move, Continued)]
    for name, move in spec.transitions.items():
        if isinstance(move, Continued):
            continue
        family = move.hazard
        states = (*move.sources, *(state for copy in copies if copy.original == name for state in copy.sources))
        own, positive = tuple(family.parameters), tuple(family.positive)
        grouped = (
            Source(f"transitions.{name}.table", family) if isinstance(family, Tabulated) and family.matched else None
        )
        yield Block(name, "hazard", move.covariates, states, own, positive, grouped)
        for target in move.targets[1:]:
            yield Block(f"{name}.{target}", "share", move.share_covariates, states)
    for detected in dict.fromkeys(copy.detected for copy in copies):
        its_own = [copy for copy in copies if copy.detected == detected]
        if states := tuple(state for copy in its_own if copy.scaled for state in copy.sources):
            yield Block(detected, "hazard", None, states, is_ratio=True)
        if states := tuple(state for copy in its_own if copy.curable for state in copy.sources):
            yield Block(f"{detected}.cured", "share", None, states)
    for name, error in spec.misclassification.items():
        yield Block(name, "misclassification", error.covariates, error.true)
    if spec.entry and spec.entry.state:
        for state in spec.entry.state[1:]:
            yield Block(f"entry.{state}", "entry", spec.entry.covariates, ())


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted names for nested tables."""
    flat: dict[str, Any] = {}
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
    resolved = dict(values)
    for block in blocks(spec):
        if block.alias in values:
            if block.intercept in values:
                raise InputError(f"parameters: give either '{block.alias}' or '{block.intercept}', not both.")
            resolved[block.intercept] = _intercept(spec, block, values)
            del resolved[block.alias]
        for name in block.positive:
            if values.get(f"{block.prefix}.{name}", 1) <= 0:
                raise InputError(f"parameters.{block.prefix}.{name}: this must be above 0.")
    for group in equal_groups(spec):
        given = {name: resolved[name] for name in group if name in resolved}
        if len(set(given.values())) > 1:
            raise InputError(f"parameters: {given} are constrained to be equal. Give them one value.")
        resolved |= {name: value for name in group for value in given.values()}
    return resolved | {name: 0.0 for name in _idle_intercepts(spec) if name not in resolved}


def _idle_intercepts(spec: Spec) -> list[str]:
    written = {name: move for name, move in spec.transitions.items() if not isinstance(move, Continued)}
    return [f"{name}.intercept" for name, move in written.items() if not move.hazard.needs_intercept]


def _intercept(spec: Spec, block: Block, values: Mapping[str, float]) -> float:
    value = values[block.alias]
    if value <= 0:
        raise InputError(f"parameters.{block.alias}: this must be above 0. For none at all, take it out of the model.")
    if block.kind == "hazard":
        return math.log(value)
    rivals = competitors(spec, block)
    for other in rivals:
        if other.alias not in values or other.states != block.states:
            raise InputError(
                f"parameters.{block.alias}: it competes with '{other.prefix}'. "
                "Give probabilities for both, or intercepts for both."
            )
    rest = 1 - sum(values[other.alias] for other in rivals)
    if rest <= 0:
        raise InputError(f"parameters.{block.alias}: the probabilities must add up to less than 1.")
    return math.log(value / rest)


def competitors(spec: Spec, block: Block) -> list[Block]:
    """The block, with any other categories of its multinomial logit."""
    return [other for other in blocks(spec) if _compete(block, other)]


def _compete(block: Block, other: Block) -> bool:
    """Whether they are categories of one multinomial logit."""
    if block.kind != other.kind:
        return False
    if block.kind == "misclassification":
        return bool(set(block.states) & set(other.states))
    return block.prefix.partition(".")[0] == other.prefix.partition(".")[0]


def equal_groups(spec: Spec) -> list[list[str]]:
    """The `equal` lists, merged where they overlap."""
    groups: list[list[str]] = []
    for listed in spec.constraints.equal:
        names = [canonical(spec, name) for name in listed]
        overlapping = [group for group in groups if set(group) & set(names)]
        merged = [name for group in [*overlapping, names] for name in group]
        groups = [group for group in groups if group not in overlapping] + [list(dict.fromkeys(merged))]
    return groups


def fixed_names(spec: Spec) -> set[str]:
    fixed = {canonical(spec, name) for name in [*spec.constraints.fixed, *_idle_intercepts(spec)]}
    return fixed.union(*(group for group in equal_groups(spec) if fixed.intersection(group)))


def check_names(spec: Spec, valid: Sequence[str] | None = None) -> None:
    """Refuse unknown names. Without `valid`, the terms of formulas are still open: they may hang on the data."""
    still_open: tuple[str, ...] = ()
    if valid is None:
        valid = [f"{block.prefix}.{name}" for block in blocks(spec) for name in block.terms]
        still_open = tuple(f"{block.prefix}." for block in blocks(spec) if block.formula)
    values = given_values(spec)
    mentions = {
        "constraints.equal": [name for group in equal_groups(spec) for name in group],
        "constraints.fixed": sorted(fixed_names(spec)),
        "parameters": list(values),
    }
    for key, names in mentions.items():
        for name in names:
            if name not in valid and not name.startswith(still_open):
                raise InputError(f"{key}: unknown parameter '{name}'. {suggest(name, valid)}")
    if unvalued := fixed_names(spec) - values.keys():
        raise InputError(f"constraints.fixed: '{min(unvalued)}' has no value. Give it one under [parameters].")
