"""Covariate formulas: learnt from one table, and then applied to any."""

import ast
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError, listing, require_one_of
from msmcanprog.model import expressions, transform_keys, transforms
from msmcanprog.model.terms import parse

if TYPE_CHECKING:
    from formulaic import ModelMatrix

CovariateValues: TypeAlias = pd.DataFrame | Mapping[str, Floats | pd.Categorical]
"""Covariates by name: a DataFrame or, where pandas' overhead would show, a dict of its columns."""

_PLAIN_SUM = re.compile(r"\s*[A-Za-z_]\w*(\s*\+\s*[A-Za-z_]\w*)*\s*")


@dataclass(frozen=True)
class Encoding:
    """What a formula learnt from one table, which is all that is needed to give the same columns for new rows."""

    terms: list[str]
    levels: dict[str, list[object]] = field(default_factory=dict)
    """By factor: its levels, which are texts or numbers."""
    transforms: dict[str, dict[str, object]] = field(default_factory=dict)
    """By call, such as `center(age)`: the centre or the knots that it learnt."""


@lru_cache(maxsize=256)
def variables(formula: str) -> tuple[str, ...]:
    """The columns that a formula reads. Refuses one that could do anything but arithmetic on them."""
    if _PLAIN_SUM.fullmatch(formula):
        return tuple(dict.fromkeys(name.strip() for name in formula.split("+")))
    trees = parse(formula).factors.values()
    return tuple(dict.fromkeys(name for tree in trees for name in expressions.columns_in(tree)))


def makes_factor(formula: str, name: str) -> bool:
    """Whether the formula wraps this column in `C()`."""
    return re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula) is not None


def learnt_from(formula: str) -> tuple[list[str], list[str]]:
    """The columns inside a `C()`, and those inside a call that learns a centre or knots."""
    trees = () if _PLAIN_SUM.fullmatch(formula) else parse(formula).factors.values()
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]

    def inside(*functions: str) -> list[str]:
        own = (call for call in calls if ast.unparse(call.func) in functions)
        return list(dict.fromkeys(name for call in own for name in expressions.columns_in(call)))

    return inside("C"), inside(*expressions._TRANSFORMS)


def _is_plain(formula: str, frame: CovariateValues) -> bool:
    """Whether the formula just lists numeric columns, which spares importing formulaic."""
    numeric = all(frame[name].dtype.kind == "f" for name in variables(formula))
    return numeric and _PLAIN_SUM.fullmatch(formula) is not None


def learn(formula: str, frame: pd.DataFrame, weights: Floats | None = None) -> Encoding:
    """The formula's terms, and what they take from these rows. No value may be missing.

    A row with a whole weight counts as so many copies of itself. Of fractional weights, only the ratios matter.
    """
    if _is_plain(formula, frame):
        return Encoding(list(variables(formula)))
    counts = np.ones(len(frame))
    if weights is not None:
        frame, counts = frame[weights > 0], transforms.as_counts(weights[weights > 0])
    states: dict[str, transforms.State] = {}

    def learn_and_apply(call: ast.Call, arguments: list[object], options: dict[str, object]) -> object:
        name, key = ast.unparse(call.func), transform_keys.key_of(call, variables(formula))
        if key not in states:
            states[key] = transforms.learn(name, arguments, options, counts)
        return transforms.apply(name, arguments, options, states[key])

    matrix = _model_matrix(formula, frame, {}, learn_and_apply)
    levels = _levels_of(matrix)
    for name, found in levels.items():
        if len(found) < 2:
            raise InputError(f"'{name}' has the one level '{listing(found)}', so it has no effect. Remove it.")
    return Encoding(list(matrix.columns[1:]), levels, {key: state for key, state in states.items() if state})


def encode(formula: str, encoding: Encoding, frame: CovariateValues) -> Floats:
    """(row, term), without the intercept. Nothing is learnt from these rows, so none affects another's values."""
    if _is_plain(formula, frame) and not encoding.levels and set(encoding.terms) <= set(variables(formula)):
        return np.stack([np.asarray(frame[term]) for term in encoding.terms]).T
    frame = pd.DataFrame({name: frame[name] for name in variables(formula)})
    for name in variables(formula):
        if frame[name].dtype != "category":
            continue
        if name in encoding.terms:
            raise InputError(f"'{name}' must be a number, not '{frame[name].iloc[0]}'.")
        for level in frame[name].unique():
            require_one_of(level, encoding.levels.get(name, [level]), f"'{name}' has no level")

    def apply_saved(call: ast.Call, arguments: list[object], options: dict[str, object]) -> object:
        saved = transform_keys.saved_state(call, variables(formula), encoding.transforms)
        return transforms.apply(ast.unparse(call.func), arguments, options, saved)

    matrix = _model_matrix(formula, frame, encoding.levels, apply_saved)
    for name in _levels_of(matrix):
        if name not in encoding.levels:
            mend = "Give numbers, or fit again."
            raise InputError(f"'{name}' is a factor here, but the model has no levels for it. {mend}")
    if absent := listing(term for term in encoding.terms if term not in matrix.columns):
        raise InputError(f"the formula '{formula}' does not give {absent}, which its encodings list. Fit again.")
    return matrix[encoding.terms].to_numpy(float)


def _levels_of(matrix: "ModelMatrix") -> dict[str, list[object]]:
    states = {name: state for name, (_, state) in matrix.model_spec.encoder_state.items() if "categories" in state}
    return {name: np.asarray(state["categories"]).tolist() for name, state in states.items()}


def _model_matrix(
    formula: str, frame: pd.DataFrame, levels: dict[str, list[object]], transform: expressions.Transform
) -> "ModelMatrix":
    """The formula's columns. We compute each expression, and formulaic codes the factors and multiplies out terms."""
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning
    from formulaic.parser.types import Factor

    parsed = parse(formula)
    frame = frame[list(variables(formula))].reset_index(drop=True)
    for name in frame:
        if frame[name].dtype == "category":
            frame[name] = frame[name].cat.remove_unused_categories()
        # So that the levels of C(grade) are named 2 and 3, not 2.0 and 3.0.
        if makes_factor(formula, name) and frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(int)
    known_levels = {name: (Factor.Kind.CATEGORICAL, {"categories": found}) for name, found in levels.items()}
    spec = ModelSpec(formula=parsed.terms, na_action="ignore", encoder_state=known_levels)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            values = {name: expressions.evaluate(tree, frame, transform) for name, tree in parsed.factors.items()}
            return spec.get_model_matrix(pd.DataFrame(index=frame.index), context=values)
    except MemoryError:
        raise
    except Exception as error:  # Arithmetic on a user's columns can raise any kind.
        reason = str(error).partition("\n")[0].partition(". They are being")[0].rstrip(".")
        valid = "".join(f" Levels of {name}: {listing(found)}." for name, found in levels.items())
        raise InputError(f"cannot evaluate the formula '{formula}': {reason}.{valid}") from None
