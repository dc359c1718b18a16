"""The one seam through which long runs of independent jobs go: to this machine's cores, or to Dask."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msmcanprog.errors import InputError, check_whole, missing_extra
from msmcanprog.parallel import in_order
from msmcanprog.progress import Progress
from msmcanprog.tables.checkpoint import Checkpoint

_TASKS = 200


class Portable:
    """Leaves what it has cached behind when it is sent to a worker, which compiles its own."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(self).items()
            if not isinstance(getattr(type(self), key, None), cached_property)
        }


def _same(job: Any) -> Any:
    return job


def _run(job: Callable[[Any], Any], items: list[Any]) -> NDArray[Any]:
    return np.array([job(item) for item in items])


@dataclass(frozen=True)
class Executor:
    scheduler: Any = None
    """The address of a Dask scheduler, or a client."""
    workers: int | None = None
    progress: bool = True
    kept: Checkpoint = field(default_factory=lambda: Checkpoint(None))
    _sent: list[tuple[Any, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_whole("workers", 1 if self.workers is None else self.workers, 1)
        if not (self.scheduler is None or isinstance(self.scheduler, str) or hasattr(self.scheduler, "submit")):
            raise InputError(f"'scheduler' must be an address or a Dask client, not {type(self.scheduler).__name__}.")

    @cached_property
    def report(self) -> Progress:
        return Progress(self.progress)

    @contextmanager
    def connected(self) -> Iterator["Executor"]:
        """With one connection for all that is run inside."""
        if not isinstance(self.scheduler, str):
            yield self
            return
        try:
            from distributed import Client
        except ImportError:
            raise missing_extra("A Dask scheduler", "dask") from None
        try:
            client = Client(self.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at '{self.scheduler}': {error}") from None
        try:
            yield replace(self, scheduler=client, _sent=[])
        finally:
            client.close()

    def run(self, job: Callable[[Any], Any], items: Iterable[Any], noun: str, keep: bool = True) -> NDArray[Any]:
        """The job's array for each item, in order. It must depend on the item alone, wherever it runs.

        With `keep`, finished items are checkpointed under `noun`, and not run again.
        """
        items = list(items)
        parts = [self.kept.arrays[noun]] if keep and noun in self.kept.arrays else []
        if parts and self.kept.resumed:
            self._require_same(job, items, parts[0])
        done, size = sum(map(len, parts)), max(len(items) // (_TASKS if keep else _TASKS // 10), 1)
        chunks = [items[first : first + size] for first in range(done, len(items), size)]
        with self.connected() as here:
            try:
                for part in here._each(job, chunks):
                    parts.append(part)
                    done += len(part)
                    if keep and self.kept.due:
                        self.kept.keep({noun: np.concatenate(parts)})
                    if keep:
                        self.report(f"{done:,} of {len(items):,} {noun}")
            finally:
                if keep and parts and chunks:
                    self.kept.keep({noun: np.concatenate(parts)}, at_once=True)
        return np.concatenate(parts)[: len(items)]

    def _require_same(self, job: Callable[[Any], Any], items: list[Any], stored: NDArray[Any]) -> None:
        """A user's function can change while its name and inputs do not."""
        for index in {0, min(len(stored), len(items)) - 1}:
            if not np.allclose(job(items[index]), stored[index], rtol=1e-6, atol=0, equal_nan=True):
                raise self.kept.stale()

    def _each(self, job: Callable[[Any], Any], chunks: list[list[Any]]) -> Iterator[NDArray[Any]]:
        client = self.scheduler
        if client is None:
            yield from in_order(lambda chunk: _run(job, chunk), chunks, self.workers)
            return
        if not client.nthreads():
            self.report.now("The scheduler has no workers yet. Waiting for one.")
        # As a task's result, not scattered, the job outlives any worker, and each keeps what it has compiled.
        if not any(sent is job for sent, _ in self._sent):
            self._sent.append((job, client.submit(_same, job, pure=False)))
        held = next(future for sent, future in self._sent if sent is job)
        waiting = deque(client.submit(_run, held, chunk, pure=False) for chunk in chunks)
        try:
            while waiting:
                yield waiting[0].result()
                waiting.popleft()
        finally:
            client.cancel(list(waiting))
