"""The one way in which work is spread over cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from threading import Event
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_TO_FINISH = 1.0
"""How long a stopped loop waits for the items under way. A thread cannot be killed, so slower ones are left to run."""
_stops: ContextVar[tuple[Event, ...]] = ContextVar("stops", default=())
"""A stop signal for each loop that this thread is working for, since an item may hold a loop of its own."""


class _Abandoned(BaseException):
    """Ends a thread whose loop has stopped. It is not an Exception, so that nothing takes it for a failed run."""


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_64_bits() -> bool:
    """Whether JAX computes in 64 bits in this thread."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def is_in_a_loop() -> bool:
    """Whether this thread is one of several that `in_order` keeps busy."""
    return bool(_stops.get())


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, so long work in any other calls this between its steps."""
    if any(stop.is_set() for stop in _stops.get()):
        raise _Abandoned


def _next_result(waiting: "deque[Future[Result]]") -> Result:
    """Wait in short spells, because a Ctrl-C that lands just before a wait begins does not end that wait."""
    while not waiting[0].done():
        wait([waiting[0]], timeout=0.1)
    return waiting.popleft().result()


def in_order(work: Callable[[Item], Result], items: Iterable[Item], workers: int | None = None) -> Iterator[Result]:
    """Yield `work(item)` for each item in order, with few enough under way at once that memory stays flat.

    Threads suffice, because NumPy and compiled JAX code release the interpreter while they run. They take the caller's
    precision. One worker means the calling thread itself, so the work then need not be safe in threads.
    """
    workers = workers or cores()
    if workers == 1:
        for item in items:
            stop_if_abandoned()
            yield work(item)
        return

    stop = Event()
    use_64_bits = in_64_bits()

    def in_thread(item: Item) -> Result:
        _stops.set((*_stops.get(), stop))
        stop_if_abandoned()
        with jax.enable_x64(use_64_bits):
            return work(item)

    pool = ThreadPoolExecutor(workers)
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(copy_context().run, in_thread, item))
            if len(waiting) > 2 * workers:
                yield _next_result(waiting)
        while waiting:
            yield _next_result(waiting)
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for future in waiting if not future.done()], _SECONDS_TO_FINISH)
