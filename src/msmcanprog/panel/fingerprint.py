"""Knowing a table of visits again: which person has which rows, and with which covariates."""

import hashlib
from dataclasses import fields

import numpy as np
import pandas as pd

from msmcanprog.panel.rows import Rows

# Names, and places in the file, change no result. Every other field of the rows counts.
_ONLY_LABELS = ("person", "cluster", "label", "position", "subjects")


def fingerprint(rows: Rows, in_order: bool = False) -> str:
    """A digest of the rows, by which a fit or a checkpoint knows its data again.

    With `in_order` it also covers the order of the people and their clusters, which resampling depends on.
    """
    firsts = np.flatnonzero(rows.first)
    own = {field.name: getattr(rows, field.name) for field in fields(rows) if field.name not in _ONLY_LABELS}
    own["time"] = rows.time.round(8)
    own["rank"] = np.arange(len(rows)) - firsts[np.cumsum(rows.first) - 1]
    if in_order:
        own["cluster"] = np.unique(rows.cluster, return_inverse=True)[1]
    cells = pd.concat([pd.DataFrame(each) for each in own.values()], axis=1, ignore_index=True)
    people = np.add.reduceat(pd.util.hash_pandas_object(cells, index=False).to_numpy(), firsts)
    return hashlib.sha256((people if in_order else np.sort(people)).astype("<u8").tobytes()).hexdigest()
