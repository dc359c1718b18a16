"""Work that does not fit in memory: it is refused beforehand where that is clear, and explained if it fails later.

Inside the package this is a plain `MemoryError`, so that nothing takes it for a fault of one row or one replicate.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from msmcanprog.base.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_ON_A_CLUSTER = "fit a folder of Parquet files on a cluster, with --scheduler"
FEWER_PEOPLE = f"Use fewer people, or {_ON_A_CLUSTER}."
FEWER_STEPS = f"Use fewer people or a longer step, or {_ON_A_CLUSTER}."
SMALLER_FILE = f"Drop unused columns, use fewer people, or {_ON_A_CLUSTER}."
_ALWAYS_FITS = 10**8
_SIGNS_OF_FAILURE = ("resource_exhausted", "out of memory", "bad_alloc", "cannot allocate memory")
"""What the errors of XLA, of pandas' parser and of the system say, none of which is a `MemoryError`."""
_in_a_call: ContextVar[bool] = ContextVar("in_a_call", default=False)


class _ForeseenError(MemoryError):
    """Its message is already fit for users."""


class TooLargeError(InputError, MemoryError):
    """Input that does not fit in this machine's memory. Programs may catch it as either of its bases."""


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB"


def _container_limits(root: Path) -> list[int]:
    """The limits of the Linux control group that holds this process, and of those above it, in either version."""
    limits: list[int] = []
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                path = root / "sys/fs/cgroup" / controllers / folder.relative_to("/") / name
                with suppress(OSError, ValueError):  # A group without a limit has no such file, or says "max".
                    limits.append(int(path.read_text()))
    return limits


@cache
def _installed_bytes(root: Path = Path("/")) -> float:
    """The memory of the machine or its container, with any swap space. Only Linux has a fixed amount of that."""
    try:
        lines = (line.split() for line in (root / "proc/meminfo").read_text().splitlines())
        kilobytes = {name: int(amount) for name, amount, *_ in lines}
        limits = [1024 * kilobytes["MemTotal:"]]
    except (OSError, ValueError, KeyError):
        return float("inf")
    with suppress(OSError, ValueError):
        limits += _container_limits(root)
    return min(limits) + 1024 * kilobytes.get("SwapTotal:", 0)


def usable_bytes() -> float:
    """The most memory that this process could ever have, whatever else is running. It is infinite if unknown."""
    if sys.platform != "linux":
        return float("inf")
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min([_installed_bytes(), *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


def require_memory(n_bytes: float, what: str, mend: str) -> None:
    """Refuse work that needs more than there is, since Linux would sooner kill the process than fail an allocation.

    `n_bytes` must be a low estimate, so that nothing is refused that could be done. `what` is a sentence's subject.
    """
    if n_bytes > _ALWAYS_FITS and n_bytes > (usable := usable_bytes()):
        raise _ForeseenError(
            f"{what} would need at least {_size(n_bytes)} of memory, and there is {_size(usable)}. {mend}"
        )


def is_lack_of_memory(error: BaseException) -> bool:
    """Whether an error of any library means that an allocation failed. Ours may quote any text, and so never do."""
    if isinstance(error, MemoryError):
        return True
    is_of_a_library = isinstance(error, RuntimeError | OSError) or type(error).__name__ == "ParserError"
    return is_of_a_library and any(sign in str(error).lower() for sign in _SIGNS_OF_FAILURE)


def memory_message(error: BaseException, work: str) -> str:
    """What to tell the user of an error that `is_lack_of_memory`, which ended this `work`."""
    if isinstance(error, _ForeseenError | TooLargeError):
        return str(error)
    usable, detail = usable_bytes(), str(error).partition("\n")[0].rstrip(".")
    there_is = f", of which there is {_size(usable)}" if usable < float("inf") else ""
    return f"{work} ran out of memory{there_is}{f' ({detail})' if detail else ''}. {FEWER_STEPS}"


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Name the file in any failure to allocate memory while it is read."""
    try:
        yield
    except Exception as error:
        if not is_lack_of_memory(error):
            raise
        why = error if isinstance(error, _ForeseenError) else f"there is not enough memory to read it. {SMALLER_FILE}"
        raise _ForeseenError(f"{name}: {why}") from None


def explains_memory(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function raise `TooLargeError` if memory runs out. Where one calls another, the outer one does."""

    @wraps(function)
    def explaining(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        is_inner, token = _in_a_call.get(), _in_a_call.set(True)
        try:
            return function(*arguments, **options)
        except Exception as error:
            if is_inner or not is_lack_of_memory(error):
                raise
            message = memory_message(error, f"`{function.__name__}`")
        finally:
            _in_a_call.reset(token)
        # Raised out here, it keeps no hold on the arrays of the failed work, so a notebook gets its memory back.
        raise TooLargeError(message)

    return explaining
