"""One expression of a formula, such as `log(psa + 1)`: read to a syntax tree, checked, and computed from that tree.

The text comes from a file, so it is never given to `eval`, here or in formulaic. `evaluate` can do only what the
tables below list, whatever tree it is given.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from msmcanprog.base.errors import InputError, require_one_of

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
"""A name in backticks, or a text. One pattern finds both, because each may hold the other's marks."""

Transform = Callable[[ast.Call, list[object], dict[str, object]], object]
"""Computes a call that learns from data, given the values of its arguments."""

_NUMPY_NAMES = ("abs", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sqrt")
_ARITHMETIC: dict[str, np.ufunc] = {prefix + name: getattr(np, name) for name in _NUMPY_NAMES for prefix in ("", "np.")}
_CONTRASTS = ("contr.sum", "contr.treatment")
_TRANSFORMS = ("bs", "center", "cr", "poly", "scale")
_CALLS = sorted(["C", "I", *_ARITHMETIC, *_CONTRASTS, *_TRANSFORMS])
_OPERATORS: dict[type[ast.AST], Callable[..., object]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def quoted_name(column: str) -> ast.Name:
    """A column in a tree. The backticks stay in the node, so that `ast.unparse` gives a parameter's name."""
    if not column:
        raise InputError("a formula has a pair of backticks with no name between them.")
    return ast.Name(f"`{column}`", ast.Load())


def column_of(node: ast.Name) -> str:
    return node.id.strip("`")


def read(text: str) -> ast.expr:
    """The tree of an expression. Refuses one that could do anything but arithmetic on columns."""
    # Python cannot parse backticks, so each such name has a stand-in until the tree is built.
    prefix = "quoted_"
    while prefix in text:
        prefix += "_"
    columns: dict[str, str] = {}

    def with_stand_in(quoted: re.Match[str]) -> str:
        if not quoted[0].startswith("`"):
            return quoted[0]
        stand_in = f"{prefix}{len(columns)}"
        columns[stand_in] = quoted[0].strip("`")
        return f" {stand_in} "

    source = re.sub(QUOTED, with_stand_in, text).strip()
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise InputError(f"cannot read '{text}' in a formula. Check its brackets and commas.") from None
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in ast.walk(tree):
        # A function keeps its bare name even if a column shares it, as in scale(`scale`).
        if node in functions and ast.unparse(node) not in columns:
            continue
        # A name that has backticks anywhere in the expression has them throughout, as in the names of saved fits.
        if isinstance(node, ast.Name) and (column := columns.get(node.id, node.id)) in columns.values():
            node.id = quoted_name(column).id
    _check(tree)
    return tree


def columns_in(node: ast.expr) -> list[str]:
    """The columns that a checked tree reads, from left to right."""
    if isinstance(node, ast.Name):
        return [column_of(node)]
    return [column for operand in _operands(node) for column in columns_in(operand)]


def _operands(node: ast.expr) -> list[ast.expr]:
    """What a node is computed from. Refuses every kind of node that `evaluate` does not know."""
    if isinstance(node, ast.Name | ast.Constant):
        return []
    if isinstance(node, ast.Attribute) and ast.unparse(node) in _CONTRASTS:
        return []
    if isinstance(node, ast.List | ast.Tuple):
        return node.elts
    if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
        return [node.operand]
    if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        return [node.left, node.right]
    if isinstance(node, ast.Compare) and all(type(comparison) in _OPERATORS for comparison in node.ops):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Call):
        called = ast.unparse(node.func)
        require_one_of(called, _CALLS, "a formula cannot call")
        # Arguments that begin with an underscore are formulaic's own, and would replace what a fit learnt.
        if all(option.arg and not option.arg.startswith("_") for option in node.keywords):
            return [*node.args, *(option.value for option in node.keywords)]
    raise InputError(f"'{ast.unparse(node)}' is not allowed in a formula. Make it a column.")


def _check(node: ast.expr) -> None:
    """Refuse a tree that holds anything that is not allowed, before any of it is computed."""
    for operand in _operands(node):
        _check(operand)
    # Python's whole numbers have no limit, so 9**9**9 would fill the memory.
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow) and not columns_in(node):
        raise InputError(f"'{ast.unparse(node)}' is not allowed in a formula. Write the number out.")


def evaluate(node: ast.expr, columns: Mapping[str, object], transform: Transform) -> object:
    """The value of a tree, for these columns."""
    values = [evaluate(operand, columns, transform) for operand in _operands(node)]
    if isinstance(node, ast.Name):
        return columns[column_of(node)]
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.List | ast.Tuple):
        return values
    if isinstance(node, ast.UnaryOp | ast.BinOp):
        # Python would repeat or pad a text or a list, to any length.
        if isinstance(node.op, ast.Mult | ast.Mod) and any(isinstance(each, str | bytes | list) for each in values):
            raise InputError(f"'{ast.unparse(node)}' does arithmetic on a text or a list")
        return _OPERATORS[type(node.op)](*values)
    if isinstance(node, ast.Compare):
        pairs = zip(node.ops, values, values[1:], strict=False)
        return reduce(operator.and_, [_OPERATORS[type(comparison)](left, right) for comparison, left, right in pairs])
    if isinstance(node, ast.Call):
        options = dict(zip([str(option.arg) for option in node.keywords], values[len(node.args) :], strict=True))
        return _call(node, values[: len(node.args)], options, transform)
    return _factor_function(ast.unparse(node))


def _call(node: ast.Call, arguments: list[object], options: dict[str, object], transform: Transform) -> object:
    called = ast.unparse(node.func)
    if called in _TRANSFORMS:
        if not arguments:
            if "data" not in options:
                raise InputError(f"{called} needs a column as its first argument")
            arguments = [options.pop("data")]
        return transform(node, arguments, options)
    if called not in _ARITHMETIC:
        return _factor_function(called)(*arguments, **options)
    # NumPy takes one argument more as the place for its answer, so maximum(a, b, c) would overwrite c.
    count = _ARITHMETIC[called].nin
    if len(arguments) != count or "out" in options:
        raise InputError(f"{called} takes {'one value' if count == 1 else 'two values'}")
    function: Callable[..., object] = _ARITHMETIC[called]
    return function(*arguments, **options)


def _factor_function(name: str) -> Callable[..., object]:
    """formulaic's function of this name. The import waits until here because it is slow."""
    from formulaic.transforms import C, ContrastsRegistry, identity

    contrasts = {"contr.sum": ContrastsRegistry.sum, "contr.treatment": ContrastsRegistry.treatment}
    return {"C": C, "I": identity, **contrasts}[name]
