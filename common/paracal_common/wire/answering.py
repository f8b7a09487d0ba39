"""What every RPC handler shares: errors become status codes, and calls are counted."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import grpc

from paracal_common.errors import InputError, ParacalError

logger = logging.getLogger(__name__)

RpcObserver = Callable[[str, grpc.StatusCode, float], None]
"""Is told a method's name, how a call ended, and the seconds that it took."""

_MOST_DETAIL_BYTES = 2000
"""Details travel in headers, where gRPC allows 8 KiB and may triple each byte."""


class Answerer:
    def __init__(
        self, codes: Mapping[type[Exception], grpc.StatusCode], observe: RpcObserver | None
    ):
        """The first of `codes` that fits an error is used."""
        self._codes = {
            **codes,
            InputError: grpc.StatusCode.INVALID_ARGUMENT,
            ParacalError: grpc.StatusCode.FAILED_PRECONDITION,
        }
        self._observe = observe

    @contextmanager
    def __call__(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        started, code = time.perf_counter(), grpc.StatusCode.CANCELLED  # if a stream is dropped
        try:
            yield
            code = grpc.StatusCode.OK
        except Exception as error:
            code, message = self._status(method, error)
            context.abort(code, shortened(message))
        finally:
            if self._observe is not None:
                self._observe(method, code, time.perf_counter() - started)

    def _status(self, method: str, error: Exception) -> tuple[grpc.StatusCode, str]:
        if isinstance(error, MemoryError):
            return grpc.StatusCode.RESOURCE_EXHAUSTED, "Out of memory. Set --memory-limit."
        for kind, code in self._codes.items():
            if isinstance(error, kind):
                return code, str(error)
        logger.error("%s failed", method, exc_info=error)
        return grpc.StatusCode.INTERNAL, f"Unexpected error: {error!r}"


def shortened(text: str) -> str:
    return text.encode(errors="backslashreplace")[:_MOST_DETAIL_BYTES].decode(errors="ignore")
