"""Everything found wrong with the data, gathered so that it can all be mended in one go."""

from dataclasses import dataclass, field
from typing import Literal

from msmcanprog.base.errors import DataWarning, InputError, announced, counted

_MOST_SHOWN = 10


@dataclass(frozen=True)
class Problem:
    severity: Literal["error", "warning"]
    message: str
    subject: str | None = None
    row: int | str | None = None


@dataclass
class Problems:
    source: str
    found: list[Problem] = field(default_factory=list)
    agreed: dict[str, bool] | None = None
    """If the rows are only one shard of a table: what is known of the answers of `in_whole_table`."""
    evidence: dict[str, float] = field(default_factory=dict)
    """What these rows gave to each question of `in_whole_table`."""

    def in_whole_table(self, question: str, evidence: float) -> bool:
        """Whether the evidence, added up over all the table's shards, is above 0.

        Any rule that reads one person's rows by what other people's show must ask here. Otherwise the reading would
        depend on who shares a shard.
        """
        self.evidence[question] = float(evidence)
        return (self.agreed or {}).get(question, bool(evidence > 0))

    def error(self, subject: str | None, row: int | str, message: str) -> None:
        """A row of printed counts has no `subject`."""
        whose = "" if subject is None else f", subject {subject}"
        self.found.append(Problem("error", f"{self.source}{whose}, row {row}: {message}", subject, row))

    def warn(self, message: str) -> None:
        self.found.append(Problem("warning", f"{self.source}: {message}"))

    def messages(self, severity: str) -> list[str]:
        """The messages of one severity, in the order found."""
        return [problem.message for problem in self.found if problem.severity == severity]

    def announce(self) -> None:
        """Issue the warnings, then raise the errors."""
        announced(self.messages("warning"), DataWarning)
        if errors := self.messages("error"):
            if len(errors) > _MOST_SHOWN:
                rest = counted(len(errors) - _MOST_SHOWN, "more error")
                errors[_MOST_SHOWN:] = [f"... and {rest}. `check` lists them all."]
            raise InputError("\n".join(errors))
