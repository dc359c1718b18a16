"""The shards' warnings and errors, put together as those of one table."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from msmcanprog.base.errors import counted
from msmcanprog.panel.problems import Problems

MOST_ERRORS = 10
_EXAMPLES = 5
_COUNT = re.compile(r"\b(\d[\d,]*) (row|subject)s?\b(?: \((.*?)(?: and \d+ more)?\))?")
"""What `Rows.count` and `Rows.count_people` write."""
_STATISTIC = re.compile(r"\d+%|average [\d.e+]+")
_NONE_LEFT = "no rows are left to use"


class Messages(NamedTuple):
    """A shard's warnings, its first few errors, and the number of the rest."""

    warnings: list[str]
    errors: list[str]
    more_errors: int

    @classmethod
    def of(cls, problems: Problems) -> "Messages":
        # A shard may be left with nobody, as long as the table is not.
        errors = [message for message in problems.messages("error") if _NONE_LEFT not in message]
        return cls(problems.messages("warning"), errors[:MOST_ERRORS], len(errors[MOST_ERRORS:]))


def _added_up(alike: Sequence[str]) -> str:
    """The first of these messages, with the counts of them all."""
    places = zip(*(_COUNT.findall(message) for message in alike), strict=True)

    def total(_: re.Match[str]) -> str:
        numbers, nouns, lists = zip(*next(places), strict=True)
        count = sum(int(number.replace(",", "")) for number in numbers)
        examples = [example for each in lists if each for example in each.split(", ")][:_EXAMPLES]
        more = f" and {count - len(examples)} more" if count > len(examples) else ""
        return counted(count, nouns[0]) + (f" ({', '.join(examples)}{more})" if examples else "")

    return _COUNT.sub(total, alike[0])


def merged_warnings(messages: Iterable[Messages]) -> list[str]:
    """One warning for all that differ only in their figures."""
    kinds: dict[str, list[str]] = {}
    for warning in (warning for own in messages for warning in own.warnings):
        kinds.setdefault(_STATISTIC.sub("", _COUNT.sub(r"\2", warning)), []).append(warning)
    return [_added_up(alike) for alike in kinds.values()]


def merged_errors(messages: Sequence[Messages]) -> list[str]:
    errors = list(dict.fromkeys(error for own in messages for error in own.errors))
    if rest := len(errors[MOST_ERRORS:]) + sum(own.more_errors for own in messages):
        errors[MOST_ERRORS:] = [f"... and {counted(rest, 'more error')}. `check` on a file lists all of its own."]
    return errors
