"""The key under which a fit's `encodings` keep what each call learnt, such as `center(psa_level)`.

A key is the call, with each name in backticks respelt with underscores. Keys are only compared, never evaluated.
"""

import ast
import copy
import re
from collections.abc import Callable, Mapping, Sequence

from msmcanprog.base.errors import InputError
from msmcanprog.model.expressions import column_of

# Release 0.1.0 put ten random letters after a respelt name that was already taken, as by its own first use.
_RANDOM_ENDING = "_[a-z]{10}"


def key_of(call: ast.Call, columns: Sequence[str]) -> str:
    """The key of a call, in a formula that reads `columns`. Two that would be respelt alike keep their backticks."""
    respelt = [_respelt(column) for column in columns]

    def spelling(name: ast.Name) -> str:
        short = _respelt(column_of(name))
        return short if respelt.count(short) == 1 else name.id

    return _written(call, spelling)


def saved_state(call: ast.Call, columns: Sequence[str], saved: Mapping[str, object]) -> object:
    """What the fit learnt for this call. It is empty if there is nothing, as is right for `poly(x, raw=True)`."""
    key = key_of(call, columns)
    if key in saved:
        return saved[key]

    # `ast.unparse` never writes a null character, so one can mark each end of a quoted name.
    pattern = ""
    for position, part in enumerate(_written(call, lambda name: f"\0{column_of(name)}\0").split("\0")):
        if position % 2 == 0:
            pattern += re.escape(part)
        elif _respelt(part) in columns:
            pattern += re.escape(_respelt(part)) + _RANDOM_ENDING
        else:
            pattern += f"{re.escape(_respelt(part))}({_RANDOM_ENDING})?"
    states = [state for key, state in saved.items() if re.fullmatch(pattern, key)]
    if any(state != states[0] for state in states):
        raise InputError(f"the model's encodings do not say which values belong to {ast.unparse(call)}. Fit again")
    return states[0] if states else {}


def _respelt(column: str) -> str:
    """A column's name as a Python identifier."""
    if column.isidentifier():
        return column
    name = re.sub(r"\W", "_", column)
    return f"_{name}" if name[0].isdigit() else name


def _written(call: ast.Call, spelling: Callable[[ast.Name], str]) -> str:
    """The call as text, with this spelling of each name that needs its backticks."""
    call = copy.deepcopy(call)
    for node in ast.walk(call):
        if isinstance(node, ast.Name):
            node.id = column_of(node) if column_of(node).isidentifier() else spelling(node)
    return ast.unparse(call)
