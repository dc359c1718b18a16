"""Writing TOML."""

from collections.abc import Mapping

import numpy as np
import tomli_w


def _writable(value: object) -> object:
    """Only what TOML can hold. It has no null, so keys without a value are left out."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _writable(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return list(map(_writable, value))
    return value if isinstance(value, int | float) else str(value)


def toml_text(content: Mapping[str, object]) -> str:
    """Text that can be saved as a model, scenario or priors file."""
    tables = {key: _writable(value) for key, value in content.items() if value is not None}
    text = tomli_w.dumps({key: value for key, value in tables.items() if value != {}}, indent=0)
    # tomli-w gives each item of a list a line. Line breaks in strings are escaped, so those here are only in lists.
    return text.replace("[\n", "[").replace(",\n]", "]").replace(",\n", ", ").strip()
