"""What the executor runs. A job is a function from an item, such as one draw, to an array."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Generic, NamedTuple

from numpy.typing import ArrayLike

from msmcanprog.base.arrays import Floats
from msmcanprog.base.errors import InputError
from msmcanprog.base.parallel import Item, stop_if_abandoned

Job = Callable[[Item], ArrayLike]
Chunk = list[tuple[int, Item]]
"""Items, each with its position in the whole run."""


class Portable:
    """A base for jobs that are pickled without their cached properties, because a worker compiles its own code."""

    def __getstate__(self) -> dict[str, object]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}


class Fallible(Portable, Generic[Item]):
    """A job whose `tolerated` errors fail only their own item, and do not end the run."""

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
    """What came of running a job on the item at `position`."""

    position: int
    value: ArrayLike
    error: str | None = None
    """The message is recorded where it happens, because another thread or machine might not raise it again."""
    missing_module: str | None = None
    """The module, if the error was that one could not be found."""


def described(error: BaseException) -> str:
    """An error's message, after its class unless it is our own."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}".removesuffix(": ")


def attempt(job: Job[Item], item: Item, position: int = 0) -> Attempt:
    """Run a job on one item. If a `Fallible` job fails, the value is its blank."""
    if not isinstance(job, Fallible):
        return Attempt(position, job(item))
    try:
        return Attempt(position, job(item))
    except job.tolerated as error:
        missing_module = error.name if isinstance(error, ModuleNotFoundError) else None
        return Attempt(position, job.blank(), described(error), missing_module)


def attempts(job: Job[Item], chunk: Chunk[Item]) -> Iterator[Attempt]:
    """Run a job on each item of a chunk, unless the run is abandoned meanwhile."""
    for position, item in chunk:
        stop_if_abandoned()
        yield attempt(job, item, position)
