"""What a model says of each person, row by row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msmcanprog.base.memory import explains_memory
from msmcanprog.base.result import BaseResult
from msmcanprog.model.model import ModelSource, as_model
from msmcanprog.prediction.prepared import PreparedVisits
from msmcanprog.tables.read import TableSource

_ROWS_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class HiddenStates(BaseResult):
    """The true state at each row, as `hidden_states` returns it.

    Each table has the rows of the visits as they were given. Rows that the model does not use are missing.

    Attributes
    ----------
    filtered : pandas.DataFrame
        A column for each state: its chance at the row, given this row and the earlier ones.
    smoothed : pandas.DataFrame
        The same, given all of the person's rows.
    path : pandas.Series
        The most likely sequence of states.
    warnings : tuple of str
        What the fit behind the model warned of, and what was dropped from the visits or is lacking in them.
    """

    filtered: pd.DataFrame
    smoothed: pd.DataFrame
    path: pd.Series
    warnings: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """Count the rows in each true state.

        Returns
        -------
        pandas.DataFrame
            Each `state`, with its `expected_rows`, which add up the smoothed chances, and its `rows_on_path`.
        """
        counts = {"expected_rows": self.smoothed.sum(), "rows_on_path": self.path.value_counts()}
        return pd.DataFrame(counts, self.smoothed.columns).reset_index(names="state")

    @property
    def _heading(self) -> str:
        return "The most likely path, and the chance of each state given all rows"

    def _shown(self) -> pd.DataFrame:
        return pd.concat([self.path, self.smoothed], axis=1).head(_ROWS_SHOWN).reset_index(allow_duplicates=True)

    def _content(self) -> dict[str, object]:
        rows = [label if isinstance(label, int) else str(label) for label in self.path.index]
        chances = {"filtered": self.filtered.to_dict("list"), "smoothed": self.smoothed.to_dict("list")}
        return super()._content() | {"rows": rows, "path": self.path, **chances}


@explains_memory
def hidden_states(model: ModelSource, visits: TableSource) -> HiddenStates:
    """Estimate the true state at each row of the visits.

    At a positive screen, this is the state in which the screen found the person.

    Parameters
    ----------
    model : Model, Fit or path
        A model with values, or a fit, or the file of either.
    visits : pandas.DataFrame or path
        A row for each visit, with the model's columns. They need not be the visits of the fit.

    Returns
    -------
    HiddenStates
        The `filtered` and `smoothed` chances of each state, and the most likely `path`.

    Examples
    --------
    >>> import pandas as pd
    >>> import msmcanprog as mcp
    >>> model = mcp.Model(
    ...     states={"well": 1, "ill": 2, "dead": 3},
    ...     transitions={"onset": {"from": "well", "to": "ill"}, "death": {"from": ["well", "ill"], "to": "dead"}},
    ...     misclassification={"missed": {"true": "ill", "observed": "well"}},
    ...     entry={"state": "well", "at": 0, "given": ["well", "ill"]},
    ...     parameters={"onset.rate": 0.2, "death.rate": 0.1, "missed.probability": 0.2},
    ... )
    >>> visits = pd.DataFrame({"id": 1, "age": [1, 2, 3], "state": [2, 1, 2]})
    >>> mcp.hidden_states(model, visits).path.tolist()  # Nobody recovers, so the second visit missed the illness.
    ['ill', 'ill', 'ill']
    """
    given = PreparedVisits(as_model(model), visits)
    index, names = given.panel.index, given.panel.design.model.states
    parts = given.filter.each(lambda histories: (histories.filtered, histories.smoothed(), histories.most_likely()))
    filtered, smoothed, path = (np.concatenate(each) for each in zip(*parts, strict=True))
    return HiddenStates(
        pd.DataFrame(given.aligned(filtered, given.unsure), index, names),
        pd.DataFrame(given.aligned(smoothed, given.unknown), index, names),
        pd.Series(pd.Categorical.from_codes(given.aligned(path, given.unknown, -1), names), index, name="path"),
        tuple(given.warnings),
    )
