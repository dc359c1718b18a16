"""Safe writing: a file is replaced whole or not at all, JSON is strict, and a CSV holds no formulas."""

import json
import math
import os
import secrets
import stat
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

FilePath: TypeAlias = str | os.PathLike[str]

FORMULA_SIGNS = ("=", "+", "-", "@")
"""A spreadsheet runs a cell that begins with one of these."""
_ROWS_AT_ONCE = 200_000
_ACCESS_LIST = "system.posix_acl_access"


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8 text, as `write_bytes` does."""
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_csv(path: FilePath, frame: "pd.DataFrame") -> None:
    """Write `csv_text` some rows at a time, since the text of a large trial takes several times its table's memory."""
    firsts = range(0, max(len(frame), 1), _ROWS_AT_ONCE)
    texts = (csv_text(frame.iloc[first : first + _ROWS_AT_ONCE], header=first == 0) for first in firsts)
    write_bytes(path, (text.encode("utf-8", "backslashreplace") for text in texts))


def write_bytes(path: FilePath, content: bytes | Iterable[bytes]) -> None:
    """Replace the file in one move, so that an interruption or a full disk leaves the old one whole."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    old = target.stat() if os.name == "posix" and target.exists() else None
    # Whoever opens the draft while it is empty can read it later, so it starts with no access for others.
    mode = 0o666 if old is None else old.st_mode & 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_access(target, old, file.fileno())
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(target: Path, old: os.stat_result, draft: int) -> None:
    """Give the draft the owner, group and permissions of the file, or less where the system refuses."""
    mode = stat.S_IMODE(old.st_mode) & 0o777
    with suppress(OSError):  # Only an administrator can give a file away.
        os.fchown(draft, old.st_uid, -1)
    try:
        os.fchown(draft, -1, old.st_gid)
        _copy_access_list(target, draft)
    except OSError:
        # The group's rights would go to other people, so it gets only those that everyone has.
        mode &= 0o707 | (mode & 0o007) << 3
    with suppress(OSError):  # Some shared drives have no modes.
        os.fchmod(draft, mode)


def _copy_access_list(target: Path, draft: int) -> None:
    """Linux can grant rights to named people, and the draft may have inherited such grants from its folder."""
    if sys.platform != "linux":
        return
    try:
        granted = os.getxattr(target, _ACCESS_LIST)
    except OSError:  # The file has no list, or the disk keeps none.
        with suppress(OSError):
            os.removexattr(draft, _ACCESS_LIST)
    else:
        os.setxattr(draft, _ACCESS_LIST, granted)


def json_text(content: object) -> str:
    """Strict JSON: numbers that are not finite become null."""
    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"


def plain(value: object, other: Callable[[object], object] = lambda value: value) -> Any:
    """Convert to what JSON can hold: arrays and tuples to lists, keys to text, and NaN or infinity to None.

    Anything else that JSON cannot hold goes through `other`, and by default stays as it is.
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item, other) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, other) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else other(value)


def _guarded(cell: object) -> object:
    return "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(FORMULA_SIGNS) else cell


def csv_text(frame: "pd.DataFrame", header: bool = True) -> str:
    """CSV in which text that a spreadsheet would run as a formula has an apostrophe in front."""
    guarded = frame.rename(columns=_guarded)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biuf":
            guarded.isetitem(position, frame.iloc[:, position].map(_guarded))
    return guarded.to_csv(index=False, header=header, lineterminator="\n")
