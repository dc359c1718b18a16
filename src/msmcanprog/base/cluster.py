"""Jobs on a Dask cluster, and plain words for what goes wrong with one."""

import pickle
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import TYPE_CHECKING

import jax

from msmcanprog.base.errors import InputError, missing_extra
from msmcanprog.base.jobs import Attempt, Chunk, Item, Job, attempts, described
from msmcanprog.base.parallel import in_64_bits
from msmcanprog.base.progress import Progress

if TYPE_CHECKING:
    from distributed import Client, Future

_PATIENCE = 60.0
"""The seconds of silence after which a scheduler counts as lost."""
_SECONDS_BETWEEN_CHECKS = 2.0
_FEWEST_WAITING = 200
"""A cluster that grows with its queue needs to see one."""

Done = tuple[list[Attempt], float]
"""A chunk's results, and the seconds that they took."""


class ClusterError(InputError):
    """The cluster is at fault and not the inputs, so the work done so far is still good."""


@contextmanager
def client_at(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("A Dask scheduler", "dask") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ClusterError(f"Cannot reach a Dask scheduler at '{address}': {error}") from None
    try:
        yield client
    finally:
        # A lost scheduler never answers the farewell.
        with suppress(OSError, CancelledError):
            client.close(timeout=2)


@lru_cache(maxsize=2)
def _unpacked(name: str, packed: bytes) -> Job[object]:
    """A worker keeps the job between tasks, and with it whatever the job has compiled. The name tells jobs apart."""
    return pickle.loads(packed)


def on_worker(name: str, packed: bytes, precise: bool, chunk: Chunk[object]) -> Done:
    # The job is unpacked inside, or any JAX arrays that it holds would be cut to 32 bits.
    with jax.enable_x64(precise):
        job, began = _unpacked(name, packed), time.monotonic()
        found = list(attempts(job, chunk))
    for each in found:
        if each.lacking:
            raise ModuleNotFoundError(f"No module named '{each.lacking}'", name=each.lacking)
    return found, time.monotonic() - began


def _task() -> Callable[..., Done]:
    """An inner function is sent whole and not by name, so a worker without this package can run it and say so."""

    # The annotations travel with it, so those that name this package's types are in quotes.
    def msmcanprog_runs(name: str, packed: bytes, precise: bool, chunk: "Chunk[object]") -> "Done":
        from msmcanprog.base.cluster import on_worker

        return on_worker(name, packed, precise, chunk)

    return msmcanprog_runs


def _lost() -> ClusterError:
    return ClusterError(
        "The Dask scheduler stopped answering, or dropped the runs. Start it again, or do without it, and repeat this "
        "run. With --out or 'checkpoint', it resumes from what was done."
    )


def _explained(error: BaseException) -> BaseException:
    from distributed import KilledWorker

    if isinstance(error, ModuleNotFoundError):
        if (error.name or "").partition(".")[0] == "msmcanprog":
            return ClusterError("A Dask worker lacks this version of msmcanprog. Install it on each, and restart them.")
        return ClusterError(
            f"A Dask worker lacks a module that the runs need ({error}). Install it on every worker, or send its file "
            "with client.upload_file, or do without the scheduler."
        )
    if isinstance(error, KilledWorker):
        return ClusterError(
            "The same run killed several Dask workers. Give them more memory, or do without the scheduler to see why."
        )
    return error


class Cluster:
    def __init__(self, client: "Client", report: Progress) -> None:
        self._client, self._report = client, report
        self._sent: list[tuple[object, str, Future]] = []
        self._threads: int | None = None
        self._checked = 0.0

    @contextmanager
    def _talking(self) -> Iterator[None]:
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

    def _count_threads(self) -> int:
        """It also shows that the scheduler still answers: a cut cable closes no connection."""
        with self._talking():
            threads = sum(self._client.nthreads(callback_timeout=_PATIENCE).values())
        if not threads and self._threads != 0:
            self._report.now("The scheduler has no workers yet. Waiting for one.")
        self._threads, self._checked = threads, time.monotonic()
        return threads

    def _held(self, job: Job[Item]) -> tuple[str, "Future"]:
        """The job travels as bytes, which only a running task opens: Dask can hang on what it fails to open itself.

        As a task's result, and not scattered, it outlives any worker.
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
        with self._talking():
            name, future = secrets.token_hex(8), self._client.submit(bytes, packed, pure=False)
        self._sent.append((job, name, future))
        return name, future

    def _result(self, future: "Future") -> Done:
        pause = 0.001
        while not future.done():
            if time.monotonic() - self._checked > _SECONDS_BETWEEN_CHECKS:
                self._count_threads()
            time.sleep(pause)
            pause = min(2 * pause, 0.05)
        with self._talking():
            if future.status != "error":
                return future.result(timeout=_PATIENCE)
            error = future.exception(timeout=_PATIENCE)
        raise _explained(error) from None

    def in_order(self, job: Job[Item], chunks: Iterable[Chunk[Item]]) -> Iterator[Done]:
        self._count_threads()
        (name, held), task, precise = self._held(job), _task(), in_64_bits()
        waiting: deque[Future] = deque()
        try:
            for chunk in chunks:
                with self._talking():
                    waiting.append(self._client.submit(task, name, held, precise, chunk, pure=False))
                if len(waiting) >= max(_FEWEST_WAITING, 4 * (self._threads or 0)):
                    yield self._result(waiting.popleft())
            while waiting:
                yield self._result(waiting.popleft())
        finally:
            # This cancels them without waiting for an answer.
            for future in waiting:
                future.release()
