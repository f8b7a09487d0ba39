"""The threads and the memory that an agent's solves share."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Resources:
    """`memory_limit` bounds the bytes of covariances kept in memory; the rest are read again."""

    def __init__(self, threads: int, memory_limit: int | None = None) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(threads, "subbands") if threads > 1 else None
        self._memory_limit = memory_limit
        self.limited = memory_limit is not None
        self._lock = threading.Lock()
        self.held_bytes = 0

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self._pool is None or len(items) < 2:
            return [work(item) for item in items]
        return list(self._pool.map(work, items))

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
