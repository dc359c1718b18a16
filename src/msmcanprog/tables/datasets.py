"""A table from a statistics package, whose columns have names, types and perhaps value labels."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd

from msmcanprog.tables.table import Table

ValueLabels: TypeAlias = dict[str, dict[float | str, str]]
"""By column, the label of each value. A column whose labels cannot be told apart is listed with none."""


@dataclass(frozen=True)
class Dataset:
    frame: pd.DataFrame
    value_labels: ValueLabels = field(default_factory=dict)
    unusable: Mapping[str, str] = field(default_factory=dict)
    """By column, why its cells cannot be read."""
    title: str = ""
    """Its name in a file that may hold several."""

    def as_table(self, name: str) -> Table:
        """Number the rows from 1, and make a factor of each column whose every value has a label."""
        frame = self.frame.set_axis(pd.RangeIndex(1, len(self.frame) + 1))
        for column in frame.select_dtypes("float32"):
            # This gives 55.3, and not 55.29999924. Whole numbers keep their type, which shows if ids were rounded.
            if (frame[column].dropna() % 1).any():
                frame[column] = frame[column].to_numpy().astype(str).astype(float)
        codes, partly_labelled = {}, set()
        for column, labels in self.value_labels.items():
            has_label = frame[column].dropna().isin(list(labels))
            if labels and has_label.all():
                codes[column] = frame[column].copy()
                levels = list(dict.fromkeys(labels[value] for value in sorted(labels)))
                frame[column] = pd.Categorical(frame[column].map(labels), levels)
            elif not labels or has_label.any():
                partly_labelled.add(column)
        return Table(frame, name, codes=codes, partly_labelled=frozenset(partly_labelled), unusable=self.unusable)
