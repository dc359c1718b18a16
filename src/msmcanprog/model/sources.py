"""Where covariate columns come from: a formula, or the look-up of a person's group in a hazard's table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from msmcanprog.base.arrays import Floats
from msmcanprog.model import formulas
from msmcanprog.model.formulas import Encoding
from msmcanprog.model.tabulated import Tabulated


@dataclass(frozen=True)
class CovariateSource:
    """One supplier of covariate columns. A formula gives a column for each term, and a table one for the group."""

    name: str
    """The formula, or the key of the table."""
    table: Tabulated | None = field(default=None, compare=False)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return self.table.matched if self.table else formulas.variables(self.name)

    def encode(self, encodings: Mapping[str, Encoding], frame: formulas.CovariateValues) -> Floats:
        """(row, term): its columns for these rows."""
        if self.table:
            return self.table.group_of(frame)[:, None]
        return formulas.encode(self.name, encodings[self.name], frame)
