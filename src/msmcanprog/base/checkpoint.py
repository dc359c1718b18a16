"""The state of a long run, kept so that it can resume after being killed.

A file is known again by its identity: whatever the result depends on. Version 1 held one digest of it all. Version 2
holds the floats beside the digest, because their last digits change with the number of cores.
"""

import hashlib
import io
import json
import os
import threading
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.files import FilePath, plain, write_bytes

FORMAT_VERSION = 2
_ROUNDING = 1e-5
"""Relative. A covariance from differences, and so every draw from it, is good to about a millionth."""


@dataclass
class WatchedPath(os.PathLike[str]):
    """A checkpoint's path, for a caller that must know what the run does with the file."""

    path: Path
    on_resume: Callable[[], None]
    checkpoint: "Checkpoint | None" = None

    def __fspath__(self) -> str:
        return str(self.path)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(plain(content), default=str).encode()).hexdigest()


def _without_floats(value: object, floats: list[Floats]) -> object:
    """The value with a mark in place of each float. Those are added to `floats`, as rows with their scales."""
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
    """Named arrays in one file. With no path, it keeps nothing.

    An identity cannot cover a user's function. So whoever takes up stored work does a little of it again, and then
    calls `accept`, or raises `stale`. Until then the file is left as it is.

    Args:
        identity: Whatever the result depends on, as plain data.
        version_1: The identity as that version had it, if it was different.
        by_results: A version 1 digest that differs may only have met other rounding. If such a file holds just the
            array of this name, it is taken on trial. That suits a run whose every result depends on all the inputs.
        decisive: If the file has an array of this name, only the check of that one can accept it.
    """

    def __init__(
        self,
        path: FilePath | None,
        *identity: object,
        version_1: Sequence[object] | None = None,
        by_results: str | None = None,
        decisive: str | None = None,
        every_seconds: float = 5.0,
    ) -> None:
        self._path, self._every, self._saved = None if path is None else Path(path), every_seconds, -np.inf
        self._watcher = path if isinstance(path, WatchedPath) else None
        self._lock, self._changed = threading.Lock(), False
        self.arrays: dict[str, NDArray[Any]] = {}
        self.on_trial = self.resumed = self.written = False
        self.version = FORMAT_VERSION
        if self._path is not None:
            floats = [np.zeros((0, 2))]
            self._digest = _digest(_without_floats(identity, floats))
            self._floats, self._scales = np.vstack(floats).T
            if self._path.exists():
                self._read(self._path, version_1 or identity, by_results)
        self.loaded = frozenset(self.arrays)
        """The names of the arrays that came from the file."""
        self.decisive = decisive if decisive in self.loaded else None
        if self._watcher is not None:
            self._watcher.checkpoint = self

    def _read(self, path: Path, version_1: Sequence[object], by_results: str | None) -> None:
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            version, digest = int(arrays.pop("format_version")), str(arrays.pop("digest"))
            floats = np.asarray(arrays.pop("identity_floats") if version == FORMAT_VERSION else (), float)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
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
        if floats.shape != self._floats.shape:
            return False
        return np.allclose(floats, self._floats, rtol=0, atol=_ROUNDING * self._scales + 1e-12, equal_nan=True)

    def stale(self) -> InputError:
        return InputError(f"{self._path}: this checkpoint is of a run with other inputs. Delete it to start afresh.")

    def accept(self, checked: str | None = None) -> None:
        """Stored work has been done again, with the same result. `checked` names it, if it may be the decisive one."""
        if not self.resumed and self.decisive in (None, checked):
            self.resumed = True
            if self._watcher is not None:
                self._watcher.on_resume()

    @property
    def due(self) -> bool:
        return self._path is not None and time.monotonic() - self._saved >= self._every

    def keep(self, arrays: Mapping[str, ArrayLike], at_once: bool = False) -> None:
        self.arrays = self.arrays | {name: np.asarray(array) for name, array in arrays.items()}
        self._changed = True
        if at_once or self.due:
            self.save()

    def forget(self, name: str) -> None:
        self.arrays = {key: array for key, array in self.arrays.items() if key != name}

    def save(self) -> None:
        """Write whatever has been kept since the last time. Any thread may call it."""
        with self._lock:
            if self._path is None or not self._changed or (self.loaded and not self.resumed):
                return
            content, began = io.BytesIO(), time.monotonic()
            identity = {"format_version": FORMAT_VERSION, "digest": self._digest, "identity_floats": self._floats}
            named: dict[str, Any] = identity | self.arrays
            np.savez(content, **named)
            write_bytes(self._path, content.getvalue())
            self._saved, self._changed, self.written = time.monotonic(), False, True
            self._every = max(self._every, 20 * (self._saved - began))
