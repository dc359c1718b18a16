"""The text of a formula, to its terms and the expressions that they multiply.

formulaic expands `arm * (age + sex)` into terms. It would also rewrite and run any Python in the text, some of it
while parsing. So it is shown only an outline, in which each name and expression is replaced by a stand-in.
"""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

from msmcanprog.base.errors import InputError
from msmcanprog.model import expressions

if TYPE_CHECKING:
    from formulaic import SimpleFormula

_PIECE = re.compile(r"(?P<kept>%in%|[0-9.]+(?![\w.])|[-+*/:^~|()\[\]\s])|`(?P<quoted>[^`]*)`|(?P<word>[\w.]+)|\{")
_BRACKET = re.compile(rf"{expressions.QUOTED}|(?P<opens>[(\[{{])|(?P<closes>[)\]}}])")


@dataclass(frozen=True)
class Parsed:
    terms: "SimpleFormula"
    """Each of its factors is a number, or a key of `factors` for formulaic to look up."""
    factors: dict[str, ast.expr]
    """Checked trees, by the names that they have in parameters."""


@lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    """Read a formula, and refuse one that could do anything but arithmetic on columns."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    try:
        outline, trees = _outline(formula)
    except RecursionError:
        raise InputError(f"the formula '{formula[:40]}...' is nested too deeply. Make part of it a column.") from None
    names = {_stand_in(position): name for position, name in enumerate(trees)}
    terms, factors = [], {}
    for term in _expanded(formula, outline, names):
        named = []
        for factor in term.factors:
            if factor.expr in names:
                name = names[factor.expr]
                factors[name] = trees[name]
                named.append(Factor(name, eval_method="lookup"))
            elif factor.expr in trees:
                raise InputError(f"'{factor.expr}' is both a number and a column in '{formula}'. Rename the column.")
            else:
                named.append(Factor(factor.expr, eval_method="literal"))
        terms.append(Term(named))
    _refuse_bare_power(formula)
    return Parsed(SimpleFormula(terms), factors)


def _stand_in(position: int) -> str:
    return f"factor_{position}"


def _outline(formula: str) -> tuple[str, dict[str, ast.expr]]:
    """The formula in stand-ins, numbers and operators alone; and what the stand-ins stand for, in order."""
    text = formula.strip().removeprefix("~")
    outline, start = "", 0
    trees: dict[str, ast.expr] = {}
    while start < len(text):
        piece = _PIECE.match(text, start)
        if piece is None:
            mend = "Put an unusual name in backticks, and arithmetic or a comparison in I()."
            raise InputError(f"cannot read the formula '{formula}' from '{text[start:]}' on. {mend}")
        end = piece.end()
        if piece["kept"]:
            outline += piece[0]
            start = end
            continue
        tree: ast.expr
        if piece[0] == "{":
            end = _after_brackets(text, start)
            tree = expressions.read(text[start + 1 : end].removesuffix("}"))
            name = ast.unparse(tree)
        elif piece["word"] and text.startswith(("(", "["), end):
            while text.startswith(("(", "["), end):
                end = _after_brackets(text, end)
            tree = expressions.read(text[start:end])
            name = ast.unparse(tree)
        else:
            name = piece["word"] or piece["quoted"]
            tree = expressions.quoted_name(name)
        if expressions.columns_in(trees.setdefault(name, tree)) != expressions.columns_in(tree):
            raise InputError(f"'{name}' is both an expression and a column in '{formula}'. Rename the column.")
        # Without the spaces, a bracket after a stand-in would make it a call.
        outline += f" {_stand_in(list(trees).index(name))} "
        start = end
    return outline, trees


def _after_brackets(text: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for mark in _BRACKET.finditer(text, start):
        if mark["opens"]:
            depth += 1
        elif mark["closes"]:
            depth -= 1
        if depth == 0:
            return mark.end()
    raise InputError(f"cannot read the formula '{text}': a bracket is never closed.")


def _expanded(formula: str, outline: str, names: dict[str, str]) -> "SimpleFormula":
    """The terms of an outline. `names` gives what each stand-in stands for, so that messages can use it."""
    from formulaic import Formula, SimpleFormula

    try:
        terms = Formula(outline)
    except Exception as error:  # formulaic has errors of its own, and passes on Python's.
        reason = re.sub(r"factor_\d+", lambda found: names[found[0]], str(error).partition("\n")[0])
        raise InputError(f"cannot read the formula '{formula}': {reason}") from None
    if not isinstance(terms, SimpleFormula):
        raise InputError(f"the formula '{formula}' must be a right-hand side alone, such as 'age + sex'.")
    if "1" not in map(str, terms):
        raise InputError(f"the formula '{formula}' drops the intercept. Keep it, and fix it at 0 if need be.")
    return terms


def _refuse_bare_power(formula: str) -> None:
    """Refuse `age^2`, which in a formula crosses age with itself, and so is just age."""
    outside_calls = formula
    while (shorter := re.sub(r"\([^()]*\)|\{[^{}]*\}|`[^`]*`", "#", outside_calls)) != outside_calls:
        outside_calls = shorter
    if power := re.search(r"(\w+)\s*(\^|\*\*)\s*(\d+)", outside_calls):
        name, _, exponent = power.groups()
        raise InputError(f"in a formula, '{power[0]}' is just {name}. For a power, write I({name}**{exponent}).")
