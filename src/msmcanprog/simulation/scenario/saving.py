"""Writing a scenario to another folder, so that it still finds the tables that it names."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import pandas as pd

from msmcanprog.base.files import csv_text, write_text
from msmcanprog.base.toml import toml_text
from msmcanprog.simulation.scenario.schema import Scenario
from msmcanprog.tables.frames import as_pandas

_TABLES = (
    ("cohort", "covariates"),
    ("uncertainty", "recalibrate", "targets"),
    ("projection", "population"),
    ("projection", "standard"),
)
"""The keys that may hold a table, or the path of one."""


def _changed(
    content: Mapping[str, object], keys: tuple[str, ...], change: Callable[[object], object]
) -> dict[str, object]:
    """A copy in which the value under these nested keys, if there is one, has gone through `change`."""
    inner = content.get(keys[0])
    if len(keys) > 1 and isinstance(inner, Mapping):
        return {**content, keys[0]: _changed(inner, keys[1:], change)}
    return {**content, keys[0]: change(inner)} if len(keys) == 1 and inner is not None else dict(content)


def with_whole_paths(content: Mapping[str, object], path: str | None) -> dict[str, object]:
    """The scenario of the file at `path`, with paths that hold apart from that file."""

    def whole(keys: tuple[str, ...], given: object) -> object:
        if not isinstance(given, str) or path is None:
            return given
        beside = Path(path).parent / given
        # A standard population may be given by its name.
        return given if keys[-1] == "standard" and not beside.is_file() else str(beside)

    # The cohort's table was looked for beside the file as that was read.
    for keys in _TABLES[1:]:
        content = _changed(content, keys, partial(whole, keys))
    return dict(content)


def save_scenario(content: Mapping[str, object], path: Path) -> None:
    """Paths are written relative to the new file. A table in memory is saved beside it."""

    def beside(name: str, given: object) -> object:
        if isinstance(frame := as_pandas(given), pd.DataFrame):
            table = path.with_name(f"{path.stem}_{name}.csv")
            write_text(table, csv_text(frame))
            return table.name
        if isinstance(given, str | os.PathLike) and Path(given).is_file():
            try:
                return Path(os.path.relpath(Path(given).resolve(), path.parent.resolve())).as_posix()
            except ValueError:  # On Windows, no relative path leads to another drive.
                return str(Path(given).resolve())
        return given

    for keys in _TABLES:
        content = _changed(content, keys, partial(beside, keys[-1]))
    write_text(path, toml_text({"format_version": Scenario.FORMAT_VERSION, **content}) + "\n")
