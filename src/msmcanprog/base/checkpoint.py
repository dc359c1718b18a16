"""The state of a long run, kept so that it can resume after being killed.

A checkpoint is matched to a run by its identity, which is everything that the result depends on. Format version 1 has
one digest of all that. Version 2 leaves the floats out of the digest and compares them with a tolerance, because their
last digits change with the number of cores.
"""

import hashlib
import io
import json
import os
import threading
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.files import FilePath, plain, write_bytes

FORMAT_VERSION = 2
_ROUNDING = 1e-5
"""The relative tolerance. A covariance from finite differences, and so each draw from it, is good to about 1e-6."""
_SECONDS_BETWEEN_SAVES = 5.0
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
_BEGAN_IN_VERSION_1 = "began_in_version_1"


@dataclass
class WatchedPath(os.PathLike[str]):
    """A checkpoint's path, through which a command learns whether the run has resumed from the file or written it."""

    path: Path
    on_resume: Callable[[], None]
    checkpoint: "Checkpoint" = field(default_factory=lambda: Checkpoint(None))

    def __fspath__(self) -> str:
        return str(self.path)


def began_in_version_1(path: FilePath | None) -> bool:
    """Whether release 0.1.0 began the run in this file. It must then go on by that release's numerical methods."""
    if path is None:
        return False
    try:
        with np.load(path, allow_pickle=False) as file:
            return _BEGAN_IN_VERSION_1 in file or int(file["format_version"]) == 1
    except _UNREADABLE:
        return False


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(plain(content), default=str).encode()).hexdigest()


def _without_floats(value: object, floats: list[Floats]) -> object:
    """Put a mark in place of each float or array of floats, and append those to `floats` as (value, scale) rows."""
    if isinstance(value, dict):
        return {key: _without_floats(item, floats) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_floats(item, floats) for item in value]
    if isinstance(value, float | np.floating) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        # In a table, a cell that happens to be near 0 is no more exact than the rest of its column.
        table = np.atleast_2d(np.asarray(value, float))
        scale = np.abs(table).max(axis=0, where=np.isfinite(table), initial=0)
        floats.append(np.column_stack([table.ravel(), np.broadcast_to(scale, table.shape).ravel()]))
        return ["floats", np.shape(value)]
    return value


class Checkpoint:
    """Named arrays in one file, from which a run can resume.

    An identity cannot cover a user's function. So a run that finds stored work repeats a little of it, and then calls
    `accept` if it agrees, or raises `stale` if not. Until then the file is left as it is.

    Parameters
    ----------
    path : str, path or None
        The file. With None, the arrays are kept in memory only.
    *identity : plain data
        Everything that the result depends on.
    version_1 : sequence, optional
        The identity as format version 1 had it, if that was different.
    by_results : str, optional
        The name of an array. A version 1 digest may differ only because of rounding, so such a file is still taken on
        trial if it holds this array and no other. That suits a run whose every result depends on all the inputs.
    decisive : str, optional
        The name of an array. If the file has it, only a check of that array can accept the file.

    Attributes
    ----------
    arrays : dict of arrays
        What was read from the file, and what has been kept since.
    loaded : frozenset of str
        The names of the arrays that came from the file.
    version : int
        The file's format version.
    decisive : str or None
        The argument of that name, if the file has that array.
    on_trial : bool
        Whether the digest did not match, so that only repeating some work can show that the file is this run's.
    resumed, written : bool
        Whether this run has accepted the file, and whether it has written to it.
    """

    def __init__(
        self,
        path: FilePath | None,
        *identity: object,
        version_1: Sequence[object] | None = None,
        by_results: str | None = None,
        decisive: str | None = None,
    ) -> None:
        self._path = None if path is None else Path(path)
        self._watcher = path if isinstance(path, WatchedPath) else None
        self._lock = threading.Lock()
        self._next_save = -np.inf
        self._interval = _SECONDS_BETWEEN_SAVES
        self.arrays: dict[str, np.ndarray] = {}
        self.on_trial = self.resumed = self.written = self._changed = False
        self.version = FORMAT_VERSION
        self._origin = {_BEGAN_IN_VERSION_1: True} if began_in_version_1(path) else {}
        if self._path is not None:
            floats = [np.zeros((0, 2))]
            self._digest = _digest(_without_floats(identity, floats))
            self._floats, self._scales = np.vstack(floats).T
            if self._path.exists():
                self._read(self._path, version_1 or identity, by_results)
        self.loaded = frozenset(self.arrays)
        self.decisive = decisive if decisive in self.loaded else None
        if self._watcher is not None:
            self._watcher.checkpoint = self

    def _read(self, path: Path, version_1: Sequence[object], by_results: str | None) -> None:
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            version, digest = int(arrays.pop("format_version")), str(arrays.pop("digest"))
            arrays.pop(_BEGAN_IN_VERSION_1, None)
            floats = np.asarray(arrays.pop("identity_floats") if version == FORMAT_VERSION else (), float)
        except _UNREADABLE:
            raise InputError(f"{path}: not a checkpoint, or a damaged one. Delete it, or name another file.") from None
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: format_version {version} is newer than this msmcanprog reads. Upgrade it.")
        if version == FORMAT_VERSION:
            if digest != self._digest or not self._is_near(floats):
                raise self.stale()
        elif digest != _digest(version_1):
            if list(arrays) != [by_results]:
                raise self.stale()
            self.on_trial = True
        self.arrays, self.version = arrays, version

    def _is_near(self, floats: Floats) -> bool:
        slack = _ROUNDING * self._scales + 1e-12
        return floats.shape == slack.shape and np.allclose(floats, self._floats, rtol=0, atol=slack, equal_nan=True)

    def stale(self) -> InputError:
        """The error to raise if the file is another run's."""
        return InputError(f"{self._path}: this checkpoint is of a run with other inputs. Delete it to start afresh.")

    def accept(self, checked: str | None = None) -> None:
        """Note that some stored work was repeated and agreed. `checked` names its array, in case that is decisive."""
        if not self.resumed and self.decisive in (None, checked):
            self.resumed = True
            if self._watcher is not None:
                self._watcher.on_resume()

    @property
    def due(self) -> bool:
        """Whether it is time to write the file again."""
        return self._path is not None and time.monotonic() >= self._next_save

    def keep(self, arrays: Mapping[str, ArrayLike], at_once: bool = False) -> None:
        """Add or replace arrays, and write the file if that is due or wanted `at_once`."""
        self.arrays = self.arrays | {name: np.asarray(array) for name, array in arrays.items()}
        self._changed = True
        if at_once or self.due:
            self.save()

    def forget(self, name: str) -> None:
        """Leave an array out of the file from its next writing on."""
        self.arrays = {key: array for key, array in self.arrays.items() if key != name}

    def save(self) -> None:
        """Write whatever has been kept since the last time. Every thread may call it."""
        with self._lock:
            if self._path is None or not self._changed or (self.loaded and not self.resumed):
                return
            content, began = io.BytesIO(), time.monotonic()
            identity = {"format_version": FORMAT_VERSION, "digest": self._digest, "identity_floats": self._floats}
            named: dict[str, Any] = identity | self._origin | self.arrays
            np.savez(content, **named)
            write_bytes(self._path, content.getvalue())
            self._changed, self.written = False, True
            # A large file is written less often, so that saving takes at most a twentieth of the time.
            self._interval = max(self._interval, 20 * (time.monotonic() - began))
            self._next_save = time.monotonic() + self._interval
