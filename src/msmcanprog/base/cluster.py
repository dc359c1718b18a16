"""Jobs on a Dask cluster, and messages that say what has gone wrong with one."""

import pickle
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import TYPE_CHECKING, TypeVar

import jax

from msmcanprog.base.errors import InputError, optional_module
from msmcanprog.base.jobs import Attempt, Chunk, Job, attempts, described
from msmcanprog.base.parallel import Item, in_64_bits
from msmcanprog.base.progress import Progress

if TYPE_CHECKING:
    from distributed import Client, Future

_PATIENCE = 60.0
"""The seconds of silence after which a scheduler counts as lost."""
_SECONDS_BETWEEN_CHECKS = 2.0
_FEWEST_WAITING = 200
"""So many tasks are queued at least, because an adaptive cluster adds workers only when it sees a queue."""

Result = TypeVar("Result")
ChunkResult = tuple[list[Attempt], float]
"""A chunk's results, and the seconds that they took."""


class ClusterError(InputError):
    """The cluster is at fault and not the inputs, so the work done so far is still good."""


@contextmanager
def client_at(address: str) -> Iterator["Client"]:
    """Connect to the scheduler at this address, and disconnect afterwards."""
    distributed = optional_module("distributed", "A Dask scheduler", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None
    try:
        yield client
    finally:
        # A lost scheduler never answers, so the wait is kept short.
        with suppress(OSError, CancelledError):
            client.close(timeout=2)


@lru_cache(maxsize=2)
def _unpacked(name: str, packed: bytes) -> Job[object]:
    """A worker keeps the job between tasks, and with it whatever the job has compiled. The name tells jobs apart."""
    return pickle.loads(packed)


def on_worker(name: str, packed: bytes, use_64_bits: bool, chunk: Chunk[object]) -> ChunkResult:
    """Run the pickled job on one chunk, in the caller's precision. A missing module ends the whole run."""
    # The job is unpacked inside, or any JAX arrays that it holds would be cut to 32 bits.
    with jax.enable_x64(use_64_bits):
        job, began = _unpacked(name, packed), time.monotonic()
        found = list(attempts(job, chunk))
    for each in found:
        if each.missing_module:
            raise ModuleNotFoundError(f"No module named '{each.missing_module}'", name=each.missing_module)
    return found, time.monotonic() - began


def _own_version() -> str:
    return sys.modules["msmcanprog"].__version__


def as_task(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function of this package in one that is sent whole, so that a worker with another version can say so.

    Every task checks, since a worker may join at any time.
    """
    module, name, expected = function.__module__, function.__name__, _own_version()

    # It may name nothing of this package, not even in an annotation that is not in quotes.
    def msmcanprog_runs(*arguments: object) -> "Result":
        from importlib import import_module

        home = import_module(module)
        if (found := import_module("msmcanprog").__version__) != expected:
            raise ImportError(f"has msmcanprog {found}, and this machine has {expected}", name="msmcanprog")
        return getattr(home, name)(*arguments)

    return msmcanprog_runs


def _lost() -> ClusterError:
    return ClusterError(
        "The Dask scheduler stopped answering, or dropped the runs. Start it again, or do without it, and repeat this "
        "run. With --out or 'checkpoint', it resumes from what was done."
    )


def _explained(error: BaseException) -> BaseException:
    """A task's error, reworded if it is the cluster's fault."""
    from distributed import KilledWorker

    if isinstance(error, ModuleNotFoundError):
        if (error.name or "").partition(".")[0] == "msmcanprog":
            return ClusterError("A Dask worker lacks this version of msmcanprog. Install it on each, and restart them.")
        return ClusterError(
            f"A Dask worker lacks a module that the runs need ({error}). Install it on every worker, or send its file "
            "with client.upload_file, or do without the scheduler."
        )
    if isinstance(error, ImportError) and error.name == "msmcanprog":
        return ClusterError(f"A Dask worker {error}. Install the same version on each, and restart them.")
    if isinstance(error, KilledWorker):
        return ClusterError(
            "The same run killed several Dask workers. Give them more memory, or do without the scheduler to see why."
        )
    return error


class Cluster:
    """A connected Dask client, which runs chunks of a job and notices if its scheduler is lost."""

    def __init__(self, client: "Client", report: Progress) -> None:
        self._client, self.report = client, report
        self._sent: list[tuple[object, str, Future]] = []
        self._threads: int | None = None
        self._last_checked = 0.0

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        """Turn a lost connection inside the block into a ClusterError."""
        if self._client.status != "running":
            raise _lost()
        try:
            yield
        except (OSError, CancelledError):
            raise _lost() from None
        except Exception:
            # Dask has no one class for what a client raises when its connection has just closed.
            if self._client.status != "running":
                raise _lost() from None
            raise

    def workers(self) -> list[str]:
        """The workers' addresses. Asking also tests the scheduler, since a cut cable closes no connection."""
        with self._noticing_loss():
            threads = self._client.nthreads(callback_timeout=_PATIENCE)
        if not threads and self._threads != 0:
            self.report.now("The scheduler has no workers yet. Waiting for one.")
        self._threads, self._last_checked = sum(threads.values()), time.monotonic()
        return sorted(threads)

    def submit_to(self, worker: str, task: Callable[..., object], *arguments: object) -> "Future":
        """Start a task that only this worker may run."""
        with self._noticing_loss():
            # Dask would search the arguments for its own keys, so they travel inside the function.
            return self._client.submit(partial(task, *arguments), workers=[worker], pure=False)

    def outcome_on(self, worker: str, future: "Future") -> bytes | None:
        """The result of such a task that is done, or None if the worker was lost before it could hand that over."""
        from distributed import KilledWorker

        while future.status == "finished" or worker in self.workers():
            with self._noticing_loss():
                try:
                    error = future.exception(timeout=_SECONDS_BETWEEN_CHECKS) if future.status == "error" else None
                    if error is None:
                        return future.result(timeout=_SECONDS_BETWEEN_CHECKS)
                except TimeoutError:
                    continue
            if isinstance(error, KilledWorker):
                break
            raise _explained(error) from None
        return None

    def _send(self, job: Job[Item]) -> tuple[str, "Future"]:
        """Send the job once, and give its name and the future that holds it.

        It travels as bytes that only a running task unpickles, because Dask can hang on what it fails to unpickle
        itself. It is held as a task's result, and is not scattered, so that it outlives any one worker.
        """
        import cloudpickle

        for sent, name, future in self._sent:
            if sent is job:
                return name, future
        try:
            packed = cloudpickle.dumps(job)
        except (TypeError, pickle.PicklingError) as error:
            raise ClusterError(
                f"The function cannot be sent to Dask workers ({described(error)}). Open any files, locks or "
                "connections inside it, or do without the scheduler."
            ) from None
        with self._noticing_loss():
            name, future = secrets.token_hex(8), self._client.submit(bytes, packed, pure=False)
        self._sent.append((job, name, future))
        return name, future

    def _result(self, future: "Future") -> ChunkResult:
        """Wait for a task, checking meanwhile that the scheduler still answers."""
        pause = 0.001
        while not future.done():
            if time.monotonic() - self._last_checked > _SECONDS_BETWEEN_CHECKS:
                self.workers()
            time.sleep(pause)
            pause = min(2 * pause, 0.05)
        with self._noticing_loss():
            if future.status != "error":
                return future.result(timeout=_PATIENCE)
            error = future.exception(timeout=_PATIENCE)
        raise _explained(error) from None

    def in_order(self, job: Job[Item], chunks: Iterable[Chunk[Item]]) -> Iterator[ChunkResult]:
        """Run the job on each chunk, and yield the results in the order of the chunks."""
        self.workers()
        name, held = self._send(job)
        task = as_task(on_worker)
        waiting: deque[Future] = deque()
        try:
            for chunk in chunks:
                with self._noticing_loss():
                    waiting.append(self._client.submit(task, name, held, in_64_bits(), chunk, pure=False))
                if len(waiting) >= max(_FEWEST_WAITING, 4 * (self._threads or 0)):
                    yield self._result(waiting.popleft())
            while waiting:
                yield self._result(waiting.popleft())
        finally:
            # This cancels them without waiting for an answer.
            for future in waiting:
                future.release()
