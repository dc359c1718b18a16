"""Objects that stay on Dask workers between questions, such as the shards of a table.

Each lives on one worker. The client keeps only what it takes to make it again, and sends that to another worker if the
first is lost. Dask is not left to place them, since it would copy them between workers, or spill them to disk.
"""

import pickle
import secrets
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Concatenate, Generic, ParamSpec, TypeVar

from msmcanprog.base.cluster import Cluster, ClusterError, as_task
from msmcanprog.base.errors import InputError

if TYPE_CHECKING:
    from distributed import Future

Resident = TypeVar("Resident", covariant=True)
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")

_MOST_LOSSES = 3
_SECONDS_TO_FORGET = 3600.0
"""A client that is killed cannot clear up, so a worker drops whatever has not been asked for so long."""
_SECONDS_BETWEEN_ROLL_CALLS = 0.5

_held: dict[str, tuple[float, dict[int, object]]] = {}
"""On a worker, by the name of their owner: when its residents were last asked, and those by their number."""


def answer(owner: str, numbers: list[int], newcomers: dict[int, bytes], question: bytes) -> bytes | None:
    """On a worker: keep just these residents, and give what each answers. It is None if any is no longer here."""
    for other, (asked, _) in list(_held.items()):
        if time.monotonic() - asked > _SECONDS_TO_FORGET:
            _held.pop(other, None)
    own = _held.pop(owner, (0.0, {}))[1] | {number: pickle.loads(packed) for number, packed in newcomers.items()}
    if not numbers or not own.keys() >= set(numbers):
        return None
    own = {number: own[number] for number in numbers}
    work, arguments, options = pickle.loads(question)
    try:
        return pickle.dumps({number: work(resident, *arguments, **options) for number, resident in own.items()})
    except InputError as error:
        # As an answer, a fault of the input is not logged by the worker as one of its own.
        return pickle.dumps(error)
    finally:
        _held[owner] = time.monotonic(), own


class Residents(Generic[Resident]):
    """Spreads `originals` over a cluster's workers. They are light to pickle, and do their work when asked."""

    def __init__(self, cluster: Cluster, originals: Sequence[Resident]) -> None:
        self.originals, self._cluster, self._name = list(originals), cluster, secrets.token_hex(8)
        self._homes: dict[str, list[int]] = {}
        """By worker: the numbers of those that belong there."""
        self._arrived: dict[str, set[int]] = {}
        """By worker: those that it is known to hold."""
        self._losses: Counter[int] = Counter()
        self._last_roll_call = -float("inf")

    def ask(
        self,
        work: Callable[Concatenate[Resident, Arguments], Answer],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> list[Answer]:
        """What `work` gives for each resident, in their own order wherever they live. It takes one task a worker."""
        question, answers = pickle.dumps((work, args, kwargs)), dict[int, Answer]()
        while len(answers) < len(self.originals):
            self._settle()
            due = [worker for worker, own in self._homes.items() if not answers.keys() >= set(own)]
            futures = {worker: self._send(worker, self._homes[worker], question) for worker in due}
            try:
                for worker, future in futures.items():
                    answers |= self._receive(worker, future)
            finally:
                for future in futures.values():
                    future.release()
        self._losses.clear()
        return [answers[number] for number in range(len(self.originals))]

    def tell(
        self,
        change: Callable[Concatenate[Resident, Arguments], None],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        """Change each resident, and its original too, so that one that is made again is the same."""
        for original in self.originals:
            change(original, *args, **kwargs)
        self.ask(change, *args, **kwargs)

    def close(self) -> None:
        """Free the workers' memory, without waiting for a worker that is busy or gone."""
        with suppress(ClusterError):
            futures = [self._send(worker, [], b"") for worker in self._homes]
            deadline = time.monotonic() + 2
            while time.monotonic() < deadline and not all(future.done() for future in futures):
                time.sleep(0.005)

    def _is_time_for_roll_call(self) -> bool:
        if is_time := time.monotonic() - self._last_roll_call > _SECONDS_BETWEEN_ROLL_CALLS:
            self._last_roll_call = time.monotonic()
        return is_time

    def _settle(self) -> None:
        """Give everyone a home among the workers that there now are, evenly and with the fewest moves."""
        count = len(self.originals)
        if sum(map(len, self._homes.values())) == count and not self._is_time_for_roll_call():
            return
        while not (workers := self._cluster.workers()):
            time.sleep(_SECONDS_BETWEEN_ROLL_CALLS)
        self._homes = {worker: self._homes.get(worker, []) for worker in workers}
        homes = list(self._homes.values())
        for number in sorted(set(range(count)).difference(*homes)):
            min(homes, key=len).append(number)
        while len(fullest := max(homes, key=len)) > len(emptiest := min(homes, key=len)) + 1:
            emptiest.append(fullest.pop())

    def _send(self, worker: str, numbers: list[int], question: bytes) -> "Future":
        arrived = self._arrived.pop(worker, set())
        newcomers = {number: pickle.dumps(self.originals[number]) for number in numbers if number not in arrived}
        return self._cluster.submit_to(worker, as_task(answer), f"{self._name} {worker}", numbers, newcomers, question)

    def _receive(self, worker: str, future: "Future") -> dict[int, Answer]:
        """A worker's answers, or none if it was lost or no longer holds its residents."""
        began = time.monotonic()
        while not future.done():
            if self._is_time_for_roll_call() and worker not in self._cluster.workers():
                return self._lose(worker)
            time.sleep(min(0.0005 + (time.monotonic() - began) / 100, 0.05))
        if (packed := self._cluster.outcome_on(worker, future)) is None:
            return self._lose(worker)
        self._arrived[worker] = set(self._homes[worker])
        if isinstance(answers := pickle.loads(packed), InputError):
            raise answers
        return answers

    def _lose(self, worker: str) -> dict[int, Answer]:
        own = self._homes.pop(worker)
        self._losses.update(own)
        if max(self._losses.values()) >= _MOST_LOSSES:
            raise ClusterError(
                f"{_MOST_LOSSES} Dask workers in a row were lost while they held the same shard. They probably ran "
                "out of memory: give them more, add workers, or write the table as smaller files."
            )
        self._cluster.report.now(f"The worker at {worker} was lost. Its shards are being made again.")
        return {}
