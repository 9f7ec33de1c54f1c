"""The memory model. Each worker, or the one local process, peaks at

    base + held / workers + slack * (tasks at once) * (bytes of a task).

A job declares what it holds and what its tasks need. Chunk sizes, refusals and plans all solve this one equation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from daskcal.errors import OptionError
from daskcal.options.units import format_bytes
from daskcal.runtime.memory.turns import InTurn

# Python, the libraries, the compiled kernels and a graph.
BASE_BYTES = 330e6
# Gaps in the heap, and results that wait for the next task.
_SLACK = 1.25
# A budget that leaves less than this beside the base cannot bound the process.
_LEAST_ROOM = 20e6
# Such a budget refuses nothing that is small beside the base.
_SMALL_BYTES = 100e6
# Larger tasks gain nothing on one machine: their overhead is already below one per cent.
_PREFERRED_TASK_BYTES = 128e6
# A job that would have more tasks than this gets larger ones, as far as a worker has room.
_MANY_TASKS = 4000


def grown(usual: float, total: float) -> float:
    """The `usual` size of a chunk, or more if `total` is so large that their number would load the scheduler."""
    return max(usual, total / _MANY_TASKS)


@dataclass(frozen=True)
class Budget:
    """The memory and threads on which a job is planned.

    Parameters
    ----------
    memory : float
        Bytes of resident memory, over all workers.
    threads : int
        Threads, over all workers.
    workers : int
        The processes that share them equally. On local threads there is one.
    held : float
        Bytes that the job keeps while its tasks run, spread over the workers. See `holding`.
    worker_limit : float
        The most that a worker may take, whatever `memory` says.

    Examples
    --------
    >>> budget = Budget(memory=2e9, threads=4).holding(500e6)
    >>> format_bytes(budget.task_limit)
    '234MB'
    >>> budget.at_once(400e6)
    2
    """

    memory: float
    threads: int
    workers: int = 1
    held: float = 0.0
    worker_limit: float = math.inf

    @property
    def share(self) -> float:
        """The resident memory of one worker."""
        return min(self.memory / self.workers, self.worker_limit)

    @property
    def worker_threads(self) -> int:
        return math.ceil(self.threads / self.workers)

    @property
    def covers_base(self) -> bool:
        """False for a budget that no process could keep. It then counts only the job's own arrays."""
        return self.share >= BASE_BYTES + _LEAST_ROOM

    @property
    def room(self) -> float:
        """What the running tasks of one worker may declare together."""
        free = self.share - self.held / self.workers
        if not self.covers_base:
            return max(free, self.share / 2) / 3
        return max(free - BASE_BYTES, 1e6) / _SLACK

    @property
    def task_limit(self) -> float:
        """The most that a task may need if every thread is to run one."""
        return self.room / self.worker_threads

    @property
    def largest_task(self) -> float:
        """The most that a task may need if it runs alone."""
        if self.covers_base:
            return self.room
        return max(self.share, _SMALL_BYTES) - self.held / self.workers

    def limit_for(self, task_bytes: float) -> float:
        """As `task_limit`, with only so many tasks at once that each can have `task_bytes`."""
        return self.room / self.at_once(task_bytes)

    def task_target(self, total: float, limit: float | None = None) -> float:
        """The size at which to cut `total` bytes of work, so that every thread has some."""
        limit = self.task_limit if limit is None else limit
        return min(limit, grown(_PREFERRED_TASK_BYTES, total), max(total / self.threads, 1e6))

    def holding(self, size: float) -> "Budget":
        """What is left for tasks once the job keeps `size` more bytes, between rounds or until its end."""
        return replace(self, held=self.held + size)

    def can_hold(self, size: float) -> bool:
        """Whether to keep what could be read again: it may take half of the room that is left."""
        return size <= self.workers * self.room * (_SLACK / 2 if self.covers_base else 1)

    def at_once(self, task_bytes: float) -> int:
        """How many such tasks one worker may run at a time."""
        return int(max(1, min(self.worker_threads, self.room / max(task_bytes, 1))))

    def room_in_turns(self, task_bytes: float) -> float | None:
        """The room in which a job's tasks take turns if the largest needs `task_bytes`, or None if they need not."""
        return self.room if self.covers_base and task_bytes > self.task_limit else None

    def limited(self, function: Callable[..., Any], task_bytes: float) -> Callable[..., Any]:
        """`function` for a task that needs `task_bytes`. If that is over `task_limit`, such tasks take turns."""
        room = self.room_in_turns(task_bytes)
        return function if room is None else InTurn(function, task_bytes, room)

    def peak(self, task_bytes: float, tasks: float = math.inf) -> float:
        """The resident memory of one worker, in a job with `tasks` such tasks."""
        running = min(self.at_once(task_bytes), max(1, -(-min(tasks, self.threads) // self.workers)))
        return BASE_BYTES + self.held / self.workers + _SLACK * running * task_bytes

    def fits(self, task_bytes: float) -> bool:
        """Whether one worker can run one such task, beside what is held."""
        if self.covers_base:
            return self.peak(task_bytes, tasks=1) <= self.share
        return task_bytes <= self.largest_task

    def require(self, task_bytes: float, what: str, remedy: str) -> None:
        """Refuse a job whose smallest possible task does not fit, and name the budget that would do.

        Parameters
        ----------
        task_bytes : float
            What one task needs that cannot be cut further.
        what : str
            The work, as the subject of a sentence.
        remedy : str
            What the user could do, other than to give more memory.
        """
        refusal = self.refusal(task_bytes, what, remedy)
        if refusal:
            raise OptionError(refusal)

    def refusal(self, task_bytes: float, what: str, remedy: str) -> str | None:
        """The message with which `require` would refuse, if it would."""
        if self.fits(task_bytes):
            return None
        needed = max(self.peak(task_bytes, tasks=1), BASE_BYTES + _LEAST_ROOM)
        enough = 1.01 * needed  # printing rounds to three figures
        each = " on each worker" if self.workers > 1 else ""
        advice = f"give --memory {format_bytes(enough * self.workers)}"
        if needed > self.worker_limit:
            advice = f"start workers with --memory-limit {format_bytes(enough)} and {advice},"
        return (
            f"{what} needs {format_bytes(needed)}{each}, and the memory budget is {format_bytes(self.share)}{each}; "
            f"{advice} or {remedy}"
        )
