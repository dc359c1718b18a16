"""JAX's cache of compiled code, which the commands turn on because compiling is most of a small job."""

import glob
import os
import re
import stat
from contextlib import suppress
from pathlib import Path

import platformdirs

UNREADABLE = "Error reading persistent compilation cache entry for '([^']+)'"
"""How JAX warns of a damaged entry."""


def _is_own_group(group: int) -> bool:
    """Whether the group is this user's alone.

    Many systems give each user a group of their own, and let that group write to all their files.
    """
    import grp
    import pwd

    try:
        found, user = grp.getgrgid(group), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return found.gr_name == user and set(found.gr_mem) <= {user}


def _others_can_write(found: os.stat_result) -> bool:
    if found.st_mode & stat.S_IWOTH:
        return True
    return bool(found.st_mode & stat.S_IWGRP) and not _is_own_group(found.st_gid)


def _open_to_others(folder: Path) -> Path | None:
    """The folder, or one above it, through which someone else could put code in the cache."""
    for path in (folder, *folder.parents):
        found = path.stat()
        # In a sticky folder such as /tmp, others can add their own files, but cannot replace ours.
        protected = path != folder and found.st_mode & stat.S_ISVTX
        if found.st_uid not in (os.geteuid(), 0) or (_others_can_write(found) and not protected):
            return path
    return None


def _drop_others_entries(folder: Path) -> None:
    """Delete the entries that others own or can write to. They may date from a time when the folder was open."""
    can_be_entered = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):
            found = entry.lstat()
            if found.st_uid not in (os.geteuid(), 0) or (can_be_entered and _others_can_write(found)):
                entry.unlink()


def keep_compiled_code() -> str | None:
    """Turn the cache on, or say why that is unsafe: whoever can write to it can run code as this user."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    # An empty name turns the cache off, and a remote store has its own rules of access.
    if not jax.config.values["jax_enable_compilation_cache"] or chosen == "" or "://" in (chosen or ""):
        return None
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        # With no home folder, older versions of platformdirs leave a "~" in the path, on which expanduser raises.
        folder = Path(chosen) if chosen else platformdirs.user_cache_path("msmcanprog", appauthor=False).expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        if os.name == "posix":
            if exposed := _open_to_others(folder):
                return (
                    f"compiled code is not kept in {folder}, because others own or can write to {exposed}. To start "
                    "faster, set JAX_COMPILATION_CACHE_DIR to a private folder."
                )
            _drop_others_entries(folder)
    except (OSError, RuntimeError):  # There is no home folder, or it is read-only.
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    return None


def drop_if_damaged(warning: str) -> bool:
    """If this warning is of a damaged entry, delete that, and say whether it worked.

    JAX never overwrites an entry, but it compiles the code after the warning, and stores it if the entry has gone. The
    warning names only the function, so all the entries for that function are deleted.
    """
    import jax

    named = re.match(UNREADABLE, warning)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not named or not folder:
        return False
    try:
        entries = list(Path(folder).glob(f"{glob.escape(named[1])}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
