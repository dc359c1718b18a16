"""Covariate formulas: checked to be safe, learnt from one table, and then applied to any."""

import ast
import re
import warnings
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msmcanprog.errors import InputError, listing, suggest
from msmcanprog.tables.write import plain

_ARITHMETIC = {
    name: getattr(np, name) for name in ("abs", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sqrt")
}
_TRANSFORMS = ("C", "I", "bs", "center", "contr.sum", "contr.treatment", "cr", "poly", "scale")
_SAFE_CALLS = frozenset([*_TRANSFORMS, *_ARITHMETIC, *(f"np.{name}" for name in _ARITHMETIC)])
_SAFE_SYNTAX = (
    *(
        ast.Constant,
        ast.List,
        ast.Tuple,
        ast.keyword,
        ast.Load,
        ast.Compare,
        ast.cmpop,
        ast.UnaryOp,
        ast.unaryop,
    ),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
)
People = Any
"""A DataFrame or, where pandas' overhead would show, a dict of arrays and Categoricals."""

_PLAIN_SUM = re.compile(r"\s*[A-Za-z_]\w*(\s*\+\s*[A-Za-z_]\w*)*\s*")


@dataclass(frozen=True)
class Encoding:
    """All that is needed to give the same columns for new rows."""

    terms: list[str]
    levels: dict[str, list[Any]] = field(default_factory=dict)
    transforms: dict[str, Any] = field(default_factory=dict)

    def content(self) -> dict[str, Any]:
        return asdict(self)


@lru_cache(maxsize=256)
def variables(formula: str) -> tuple[str, ...]:
    """The columns that a formula reads. Refuses one that could do anything but arithmetic on them."""
    if _PLAIN_SUM.fullmatch(formula):
        return tuple(dict.fromkeys(name.strip() for name in formula.split("+")))
    names: list[str] = []
    for term in _parsed(formula):
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                names.extend(_names_in(factor.expr))
    return tuple(dict.fromkeys(names))


def _parsed(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula

    try:
        parsed = Formula(formula.strip().removeprefix("~"))
    except Exception as error:  # formulaic passes on whatever Python's own parser raises
        reason = str(error).partition("\n")[0]
        raise InputError(f"cannot read the formula '{formula}': {reason}") from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"the formula '{formula}' must be a right-hand side alone, such as 'age + sex'.")
    if "1" not in map(str, parsed):
        raise InputError(f"the formula '{formula}' drops the intercept. Keep it, and fix it at 0 if need be.")
    outside_calls = formula
    while (shorter := re.sub(r"\([^()]*\)|\{[^{}]*\}|`[^`]*`", "#", outside_calls)) != outside_calls:
        outside_calls = shorter
    if power := re.search(r"(\w+)\s*(\^|\*\*)\s*(\d+)", outside_calls):
        raise InputError(
            f"in a formula, '{power[0]}' is just {power[1]}. For a power, write I({power[1]}**{power[3]})."
        )
    return parsed


def _names_in(expression: str) -> Iterator[str]:
    quoted = re.findall(r"`([^`]*)`", expression)
    if any(mark in name for name in quoted for mark in "'\"\\#\n"):
        raise InputError(f"'{expression}': a name in backticks cannot hold quotation marks. Rename the column.")
    aliases = {f"_quoted_{index}": name for index, name in enumerate(quoted)}
    source = expression
    for alias, name in aliases.items():
        source = source.replace(f"`{name}`", alias)
    try:
        tree = ast.parse(source.strip(), mode="eval").body
    except SyntaxError:
        raise InputError(f"cannot read '{expression}' in a formula. Check its brackets and commas.") from None

    def walk(node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [aliases.get(node.id, node.id)]
        if isinstance(node, ast.Attribute) and ast.unparse(node) in _SAFE_CALLS:
            return []
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            called = ast.unparse(children.pop(0))
            if called not in _SAFE_CALLS:
                raise InputError(f"a formula cannot call '{called}'. {suggest(called, sorted(_SAFE_CALLS))}")
        elif not isinstance(node, _SAFE_SYNTAX):
            raise InputError(f"'{ast.unparse(node) or expression}' is not allowed in a formula. Make it a column.")
        names = [name for child in children for name in walk(child)]
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not names:
            raise InputError(f"'{ast.unparse(node)}' is not allowed in a formula. Write the number out.")
        return names

    yield from walk(tree)


def makes_factor(formula: str, name: str) -> bool:
    return re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula) is not None


def _is_plain(formula: str, frame: People) -> bool:
    """Whether the formula just lists numeric columns, which spares importing formulaic."""
    numeric = all(frame[name].dtype.kind == "f" for name in variables(formula))
    return numeric and _PLAIN_SUM.fullmatch(formula) is not None


def learn(formula: str, frame: pd.DataFrame) -> Encoding:
    """The formula's terms, and what they take from these rows. No value may be missing."""
    if _is_plain(formula, frame):
        return Encoding(list(variables(formula)))
    spec = _materialise(formula, frame, Encoding([])).model_spec
    levels = {
        name: np.asarray(state["categories"]).tolist()
        for name, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    for name, found in levels.items():
        if len(found) < 2:
            raise InputError(f"'{name}' has the one level '{listing(found)}', so it has no effect. Remove it.")
    transforms = {name: state for name, state in spec.transform_state.items() if state}
    return Encoding(list(spec.column_names[1:]), levels, plain(transforms))


def encode(formula: str, encoding: Encoding, frame: People) -> NDArray[np.float64]:
    """(row, term), without the intercept."""
    if _is_plain(formula, frame) and not encoding.levels:
        return np.stack([np.asarray(frame[term]) for term in encoding.terms]).T
    frame = pd.DataFrame({name: frame[name] for name in variables(formula)})
    for name in variables(formula):
        if frame[name].dtype != "category":
            continue
        if name in encoding.terms:
            raise InputError(f"'{name}' must be a number, not '{frame[name].iloc[0]}'.")
        for level in frame[name].unique():
            if level not in encoding.levels.get(name, [level]):
                raise InputError(f"'{name}' has no level '{level}'. {suggest(level, encoding.levels[name])}")
    return _materialise(formula, frame, encoding)[encoding.terms].to_numpy(float)


def _materialise(formula: str, frame: pd.DataFrame, encoding: Encoding) -> Any:
    from formulaic import ModelSpec
    from formulaic.errors import DataMismatchWarning
    from formulaic.parser.types import Factor

    frame = frame[list(variables(formula))].reset_index(drop=True)
    for name in frame:
        if frame[name].dtype == "category":
            frame[name] = frame[name].cat.remove_unused_categories()
        # So that the levels of C(grade) are named 2 and 3, not 2.0 and 3.0.
        if makes_factor(formula, name) and frame[name].dtype.kind == "f" and (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(int)
    spec = ModelSpec(
        formula=_parsed(formula),
        na_action="ignore",
        transform_state=_restored(encoding.transforms),
        encoder_state={
            name: (Factor.Kind.CATEGORICAL, {"categories": levels}) for name, levels in encoding.levels.items()
        },
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame, context=_ARITHMETIC)
    except Exception as error:  # whatever the arithmetic raises on these columns
        reason = str(error).partition("\n")[0].partition(". They are being")[0]
        valid = "".join(f" Levels of {name}: {listing(found)}." for name, found in encoding.levels.items())
        raise InputError(f"cannot evaluate the formula '{formula}': {reason}.{valid}") from None


def _restored(state: Any) -> Any:
    """From JSON's types: `poly` keeps its state by degree, and the splines keep arrays."""
    if isinstance(state, dict):
        return {int(key) if key.isdigit() else key: _restored(value) for key, value in state.items()}
    return np.array(state) if isinstance(state, list) else state
