"""Writing files whole or not at all, with users' text kept as text."""

import json
import math
import os
import secrets
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import pandas as pd


FilePath: TypeAlias = str | os.PathLike[str]

_ACCESS_LIST = "system.posix_acl_access"


def write_text(path: str | os.PathLike[str], text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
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
            file.write(content)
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


def json_text(content: Any) -> str:
    """Strict JSON: numbers that are not finite become null."""
    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """Only what JSON can hold."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_text(frame: "pd.DataFrame") -> str:
    """CSV in which no text can be taken for a spreadsheet formula."""

    def cell(value: Any) -> Any:
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
            return "'" + value
        return value

    guarded = frame.rename(columns=cell)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind not in "biuf":
            guarded.isetitem(position, frame.iloc[:, position].map(cell))
    return guarded.to_csv(index=False, lineterminator="\n")
