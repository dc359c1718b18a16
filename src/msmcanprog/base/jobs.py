"""What the executor runs: a job, on a few items at a time, in whatever thread or process."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.parallel import stop_if_abandoned

Item = TypeVar("Item")
Job = Callable[[Item], ArrayLike]
Chunk = list[tuple[int, Item]]
"""Items, each with its position in the whole run."""


class Portable:
    """Leaves what it has cached behind when it is sent to a worker, which compiles its own."""

    def __getstate__(self) -> dict[str, object]:
        return {
            key: value
            for key, value in vars(self).items()
            if not isinstance(getattr(type(self), key, None), cached_property)
        }


class Fallible(Portable, Generic[Item]):
    """A job that may fail on some items without ending the run."""

    tolerated: type[Exception] = Exception

    def __call__(self, item: Item) -> Floats:
        raise NotImplementedError

    def blank(self) -> Floats:
        """What stands for the result of a failed item: all NaN."""
        raise NotImplementedError

    @cached_property
    def errors(self) -> dict[int, str]:
        """What was raised in the latest run, by the item's position. The executor fills it in."""
        return {}


class Attempt(NamedTuple):
    position: int
    value: ArrayLike
    error: str | None = None
    """It is taken down where it happens, because another thread or machine might not raise it again."""
    lacking: str | None = None
    """The module, if the error was that one could not be found."""


def described(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}".removesuffix(": ")


def attempt(job: Job[Item], item: Item, position: int = 0) -> Attempt:
    if not isinstance(job, Fallible):
        return Attempt(position, job(item))
    try:
        return Attempt(position, job(item))
    except job.tolerated as error:
        lacking = error.name if isinstance(error, ModuleNotFoundError) else None
        return Attempt(position, job.blank(), described(error), lacking)


def attempts(job: Job[Item], chunk: Chunk[Item]) -> Iterator[Attempt]:
    for position, item in chunk:
        stop_if_abandoned()
        yield attempt(job, item, position)
