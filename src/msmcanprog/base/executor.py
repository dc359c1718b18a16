"""The one seam through which long runs of independent jobs go: to this machine's cores, or to Dask."""

import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from msmcanprog.base.arrays import Floats
from msmcanprog.base.checkpoint import Checkpoint
from msmcanprog.base.cluster import Cluster, client_at
from msmcanprog.base.errors import InputError, check_whole
from msmcanprog.base.jobs import Attempt, Chunk, Fallible, Item, Job, Portable, attempt, attempts
from msmcanprog.base.parallel import in_order
from msmcanprog.base.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["Executor", "Portable", "Scheduler"]

Scheduler: TypeAlias = "str | Client | None"
"""The address of a Dask scheduler, or a client."""

_SECONDS_A_CHUNK = 0.5
"""Long enough that handing a chunk out costs little, and short enough that Ctrl-C loses little."""
_FEWEST_CHUNKS = 20


class _Results:
    """Those of one run, as they come in from any thread."""

    def __init__(self, stored: Iterable[Floats], errors: dict[int, str]) -> None:
        self._values, self._errors = dict(enumerate(stored)), errors
        self._done = len(self._values)

    def add(self, found: Attempt) -> None:
        if found.error is not None:
            self._errors[found.position] = found.error
        self._values[found.position] = np.asarray(found.value)

    def done(self) -> int:
        """How many there are before the first gap."""
        while self._done in self._values:
            self._done += 1
        return self._done

    def array(self) -> Floats:
        return np.array([self._values[position] for position in range(self.done())])


class Executor:
    def __init__(
        self,
        scheduler: Scheduler = None,
        workers: int | None = None,
        progress: bool = True,
        kept: Checkpoint | None = None,
    ) -> None:
        check_whole("workers", 1 if workers is None else workers, 1)
        if not (scheduler is None or isinstance(scheduler, str) or hasattr(scheduler, "submit")):
            raise InputError(f"'scheduler' must be an address or a Dask client, not {type(scheduler).__name__}.")
        self.scheduler, self.workers, self.progress = scheduler, workers, progress
        self.kept, self.report = kept or Checkpoint(None), Progress(progress)
        self._cluster: Cluster | None = None
        self._is_connected = False
        self._seconds_each = _SECONDS_A_CHUNK

    @contextmanager
    def connected(self) -> Iterator["Executor"]:
        """With one connection for all that is run inside. However that ends, the checkpoint is brought up to date."""
        if self._is_connected:
            yield self
            return
        with ExitStack() as stack:
            client = self.scheduler
            if isinstance(client, str):
                client = stack.enter_context(client_at(client))
            self._cluster = None if client is None else Cluster(client, self.report)
            self._is_connected = True
            try:
                yield self
            finally:
                self._cluster, self._is_connected = None, False
                self.kept.save()

    def run(self, job: Job[Item], items: Iterable[Item], noun: str, keep: bool = True) -> Floats:
        """The job's array for each item, in order. It must depend on the item alone, wherever it runs.

        With `keep`, finished items are checkpointed under `noun`, and not run again.
        """
        items = list(items)
        stored = self.kept.arrays.get(noun, np.zeros(0)) if keep else np.zeros(0)
        to_do = list(range(len(stored), len(items)))
        if len(stored) and noun in self.kept.loaded:
            failed = np.array([np.isnan(row).all() for row in stored[: len(items)]])
            self._require_same(job, items, stored, np.flatnonzero(~failed).tolist())
            if isinstance(job, Fallible):
                # The cause may have been mended since. If not, this finds out again what it is.
                to_do = np.flatnonzero(failed).tolist() + to_do
        errors = job.errors if isinstance(job, Fallible) else {}
        errors.clear()
        results = _Results(stored, errors)
        with self.connected():
            try:
                with closing(self._each(job, self._chunks(items, to_do), results)) as finished:
                    for count, seconds in finished:
                        self._seconds_each = max(seconds / count, self._seconds_each / 4, 1e-9)
                        if keep and self.kept.due:
                            self.kept.keep({noun: results.array()})
                        if keep:
                            self.report(f"{results.done():,} of {len(items):,} {noun}")
            finally:
                if keep and to_do and results.done():
                    self.kept.keep({noun: results.array()})
        return results.array()[: len(items)]

    def _require_same(self, job: Job[Item], items: list[Item], stored: Floats, usable: list[int]) -> None:
        """A user's function can change while its name and inputs do not, so the first and last item are run again."""
        if usable:
            # Another number of cores rounds differently, which matters nothing beside the spread between items.
            known = np.ma.masked_invalid(stored)
            slack = 1e-3 * np.ma.filled(np.ma.median(abs(known - np.ma.median(known, axis=0)), axis=0), 0.0)
            for position in {usable[0], usable[-1]}:
                again, before = np.asarray(attempt(job, items[position]).value), stored[position]
                if again.shape != before.shape or not np.allclose(again, before, 1e-6, slack, equal_nan=True):
                    raise self.kept.stale()
        elif self.kept.on_trial:
            raise self.kept.stale()
        self.kept.accept()

    def _chunks(self, items: list[Item], positions: list[int]) -> Iterator[Chunk[Item]]:
        """Each is cut when it is needed, to suit the pace of those before it."""
        first, most = 0, len(positions) // _FEWEST_CHUNKS
        while first < len(positions):
            size = max(1, min(most, int(_SECONDS_A_CHUNK / self._seconds_each)))
            yield [(position, items[position]) for position in positions[first : first + size]]
            first += size

    def _each(
        self, job: Job[Item], chunks: Iterator[Chunk[Item]], results: _Results
    ) -> Generator[tuple[int, float], None, None]:
        """Adds to the results, and gives each chunk's number of items and seconds."""

        def here(chunk: Chunk[Item]) -> tuple[int, float]:
            began = time.monotonic()
            for found in attempts(job, chunk):
                results.add(found)
            return len(chunk), time.monotonic() - began

        if self._cluster is None:
            yield from in_order(here, chunks, self.workers)
            return
        for part, seconds in self._cluster.in_order(job, chunks):
            for found in part:
                results.add(found)
            yield len(part), seconds
