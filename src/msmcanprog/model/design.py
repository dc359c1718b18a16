"""A model whose formulas have met data, so that every parameter has a name and a position."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from msmcanprog.base.arrays import Floats, positions
from msmcanprog.base.errors import InputError, listing, require_one_of
from msmcanprog.model import parameters
from msmcanprog.model.constraints import Constrained, HeldProbabilities
from msmcanprog.model.formulas import Encoding
from msmcanprog.model.hazards import family_key
from msmcanprog.model.layout import Hazard, InitialStates, Layout
from msmcanprog.model.marker_families import ScreeningResult
from msmcanprog.model.marker_rules import earlier_states
from msmcanprog.model.markers import Level, Marker
from msmcanprog.model.model import Model
from msmcanprog.model.observations import Misclassification, Misreading
from msmcanprog.model.parameters import READINGS, ParameterBlock
from msmcanprog.model.predictor import Predictor
from msmcanprog.model.schema import BIOPSY_UPTAKE, CopiedTransition, MarkerKeys, Transition
from msmcanprog.model.sources import CovariateSource


class Column(NamedTuple):
    """One column of the covariate array: a term of a formula, or the group in a hazard's table."""

    source: CovariateSource
    term: int
    own_row: bool
    """Whether it is read from the row that ends a gap, as misclassification is, or the one that begins it."""


class Design:
    """The parameters and covariate columns of a model, in order.

    Attributes
    ----------
    names : list of str
        Every parameter, in the order of `theta`.
    free : list of str
        Those that a fit estimates. The others are `fixed`, `derived`, or follow the first of their `equal_to`.
    positive : ndarray of bool
        By parameter: whether it must be above zero.
    blocks, predictors : dict
        By the prefix of their names: each block of parameters, and its linear predictor.
    columns : list of Column
        What each row of a (column, row) array of covariates holds.
    layout : Layout
        The same model as indices, for compiled code.
    """

    def __init__(self, model: Model, encodings: Mapping[str, Encoding]) -> None:
        self.model = model
        self.encodings = dict(encodings)
        self.blocks = {block.prefix: block for block in parameters.blocks(model.spec)}
        self.names: list[str] = []
        self.columns: list[Column] = []
        self._kinds: dict[str, str] = {}
        self.predictors = {prefix: self._place(block) for prefix, block in self.blocks.items()}
        with model.naming_file():
            parameters.check_names(model.spec, self.names)
        positive = parameters.positive_names(model.spec)
        self.positive = np.array([name in positive for name in self.names])
        self.fixed = parameters.fixed_names(model.spec)
        tied = {name: group for group in parameters.equal_groups(model.spec) for name in group}
        self.equal_to = {name: sorted(tied.get(name, [name]), key=self.names.index) for name in self.names}
        self._probabilities = HeldProbabilities.of(model.spec, self.names)
        self.derived = [self.names[position] for position in self._probabilities.derived]
        """The intercepts that follow from a constraint on their probability."""
        bound = {*self.fixed, *self.derived}
        self.free = [name for name in self.names if name not in bound and self.equal_to[name][0] == name]
        self.layout = self._layout()

    def _place(self, block: ParameterBlock) -> Predictor:
        """Give a block's parameters the next positions, and add any covariate columns that are new."""
        terms = self.encodings[block.formula].terms if block.formula else []
        every = [*block.terms, *terms]
        names = [block.name_of(term) for term in every]
        for term, name in zip(every, names, strict=True):
            placed_earlier = block.shares(term) or name == block.prefix
            if names.count(name) > 1 or (name in self.names and not placed_earlier) or name == block.alias:
                raise InputError(f"'{name}' would name two things. Rename the column, or the transition.")
        if block.marker:
            valid = [
                "intercept",
                *block.marker.family.parameters,
                *terms,
                *(t.partition("[")[0] for t in every if "[" in t),
            ]
            with self.model.naming_file():
                for term in block.marker.by_state or ():
                    require_one_of(term, dict.fromkeys(valid), f"markers.{block.column}.by_state: unknown parameter")
        self._kinds = dict.fromkeys(names, block.kind) | self._kinds
        self.names += [name for name in names if name not in self.names]
        own_row = block.kind in READINGS
        columns = [Column(block.sources[0], term, own_row) for term in range(len(terms))]
        groups = [Column(block.lookup, 0, False)] if block.lookup else []
        self.columns += [column for column in columns + groups if column not in self.columns]
        first, *others = map(self.names.index, names)
        return Predictor(first, tuple(others[len(block.own) :]), tuple(map(self.columns.index, columns)))

    def _marker(self, name: str, keys: MarkerKeys) -> Marker:
        space, person_sd = self.model.space, None
        levels: list[Level | None] = [None] * space.size
        earlier = (earlier_states(space, keys) or {}) if keys.is_series else {}
        for block in (block for block in self.blocks.values() if block.marker and block.column == name):
            position = {term: self.names.index(block.name_of(term)) for term in block.own}
            own, person_sd = tuple(position[term] for term in keys.family.parameters), position.get("person_sd")
            for state in (state for state, written in enumerate(space.recorded_as) if written in block.states):
                levels[state] = Level(self.predictors[block.prefix], own, position.get("growth"), earlier.get(state))
        return Marker(name, keys.family, family_key(keys.family), tuple(levels), person_sd)

    def _uptake(self) -> Marker | None:
        if (block := self.blocks.get(BIOPSY_UPTAKE)) is None or block.kind != "uptake":
            return None
        level, family = Level(self.predictors[BIOPSY_UPTAKE], ()), ScreeningResult()
        levels = tuple(level if state in block.states else None for state in self.model.states)
        return Marker(BIOPSY_UPTAKE, family, family_key(family), levels)

    def _hazard(self, name: str, move: Transition) -> Hazard:
        space = self.model.space
        copy = move if isinstance(move, CopiedTransition) else None
        name = copy.original if copy else name
        predictor, lookup = self.predictors[name], self.blocks[name].lookup
        return Hazard(
            sources=space.indices(move.sources),
            targets=space.indices(move.targets),
            family=move.family,
            family_key=family_key(move.family),
            origin=move.origin,
            predictor=predictor,
            family_parameters=tuple(self.names.index(f"{name}.{own}") for own in move.hazard.parameters),
            shares=tuple(self.predictors[f"{name}.{to}"] for to in self.model.spec.transitions[name].targets[1:]),
            group_column=self.columns.index(Column(lookup, 0, False)) if lookup else None,
            cure=self.predictors[f"{copy.detected}.cured"] if copy and copy.curable else None,
            curable=copy.curable if copy else (),
            ratio=self.predictors[copy.detected] if copy and copy.scaled else None,
            state_clock=move.semi_markov,
            slope=self.predictors[f"{name}.slope"] if move.slope_covariates else None,
        )

    def _layout(self) -> Layout:
        spec, space = self.model.spec, self.model.space
        hazards = tuple(self._hazard(name, move) for name, move in spec.transitions.items())
        codes = tuple(space.state_codes.tolist())
        misreadings = tuple(
            Misreading(space.indices(error.true), codes[space.index[error.observed]], self.predictors[name])
            for name, error in spec.misclassification.items()
        )
        markers = tuple(self._marker(name, keys) for name, keys in (spec.markers or {}).items())
        start = None
        if entry := spec.entry:
            fixed = tuple(entry.probabilities[name] for name in entry.states) if entry.probabilities else None
            odds = tuple(self.predictors[f"entry.{name}"] for name in (entry.state or ())[1:])
            start = InitialStates(space.indices(entry.states), fixed, odds)
        unseen = np.asarray(space.unrecorded.any(axis=0))
        if space.given is not None:
            unseen |= space.exact & (space.reachable @ space.given)
        exact, final = (frozenset(positions(mask)) for mask in (space.exact, space.final))
        misclassification = Misclassification(codes, misreadings)
        keeps_clock = frozenset(space.detected if spec.lead_time else ())
        observed = misclassification, markers, exact, positions(unseen), final, space.detection
        return Layout(hazards, *observed, start, keeps_clock, uptake=self._uptake())

    @property
    def ties(self) -> Floats:
        """(parameter, free parameter): 1 where the first takes its value from the second."""
        ties = [[self.equal_to[name][0] == free for free in self.free] for name in self.names]
        return np.array(ties, float).reshape(len(self.names), len(self.free))

    def constrained(self, theta: Floats) -> Constrained:
        """All the parameters as a function of the free ones, with the fixed ones at their values in `theta`."""
        return Constrained(self.ties, theta * ~self.ties.any(axis=1), self._probabilities)

    def ordered(self, values: Mapping[str, object] | None = None, kinds: Sequence[str] | None = None) -> list[Any]:
        """A value for each name: from `values`, else from the model. Equal parameters share their mean.

        If `kinds` are given, parameters of other kinds may go without.
        """
        given = parameters.flattened(values or {})
        for name in given:
            require_one_of(name, self.names, "Unknown parameter")
        ordered: list[Any] = []
        for name in self.names:
            tied = [given[other] for other in self.equal_to[name] if other in given]
            default = None if kinds is None or self._kinds[name] in kinds else 0.0
            ordered.append(sum(tied[1:], tied[0]) / len(tied) if tied else self.model.parameters.get(name, default))
        if missing := [name for name, value in zip(self.names, ordered, strict=True) if value is None]:
            with self.model.naming_file():
                raise InputError(f"no value for {listing(missing)}. Give values under [parameters], or use a fit.")
        if given and self.derived:
            ordered = self._probabilities.imposed(ordered)
        return ordered

    def with_values(self, theta: Floats, names: Sequence[str] | None = None) -> Model:
        """The model at these values, remembering what its formulas learnt. `names` are all of them by default."""
        values = dict(zip(names or self.names, theta.tolist(), strict=True))
        encodings = {formula: asdict(encoding) for formula, encoding in self.encodings.items()}
        fitted = {"parameters": values, "encodings": encodings, "caveats": None}
        return Model(**self.model.written.content(portable=False) | fitted)
