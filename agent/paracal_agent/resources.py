"""The threads and the memory that an agent's solves share."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Resources:
    """`memory_limit` bounds the bytes of covariances kept in memory; the rest are read again."""

    def __init__(self, threads: int, memory_limit: int | None = None) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads - 1, "subbands") if threads > 1 else None
        self._memory_limit = memory_limit
        self.limited = memory_limit is not None
        self._lock = threading.Lock()
        self._free_threads = threading.Semaphore(threads)
        self.held_bytes = 0

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The caller does the work, with help from whichever threads other solves leave free.

        `work` must not call this itself: it would wait for the thread that it holds.
        """
        waiting, results = deque(enumerate(items)), dict[int, Result]()

        def do_one() -> bool:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return False
            try:
                results[index] = work(item)
            except BaseException:
                waiting.clear()
                raise
            return True

        def help_out() -> None:
            while waiting and self._free_threads.acquire(blocking=False):
                try:
                    do_one()
                finally:
                    self._free_threads.release()

        spare = min(self.threads, len(items)) - 1
        with self._free_threads:
            helpers = [self._pool.submit(help_out) for _ in range(spare) if self._pool]
            try:
                while do_one():
                    pass
            finally:
                errors = [helper.exception() for helper in helpers if not helper.cancel()]
        for error in filter(None, errors):
            raise error
        return [results[index] for index in range(len(items))]

    def reserve(self, size: int) -> bool:
        with self._lock:
            # Each thread needs room to read a block that is not held, and to convert it.
            needed = self.held_bytes + size * (1 + 2 * self.threads)
            if self._memory_limit is not None and needed > self._memory_limit:
                return False
            self.held_bytes += size
            return True

    def release(self, size: int) -> None:
        with self._lock:
            self.held_bytes -= size

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
