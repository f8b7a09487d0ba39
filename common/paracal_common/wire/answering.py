"""What every RPC handler shares: errors become status codes, and calls are timed."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import grpc

from paracal_common.errors import InputError, ParacalError

logger = logging.getLogger(__name__)

Timer = Callable[[str, float], None]
"""Is told a method's name and the seconds that a call took."""

_MOST_DETAIL_BYTES = 2000
"""Details travel in headers, where gRPC allows 8 KiB and may triple each byte."""


class Answerer:
    def __init__(self, codes: Mapping[type[Exception], grpc.StatusCode], timer: Timer | None):
        """The first of `codes` that fits an error is used."""
        self._codes = {
            **codes,
            InputError: grpc.StatusCode.INVALID_ARGUMENT,
            ParacalError: grpc.StatusCode.FAILED_PRECONDITION,
        }
        self._timer = timer

    @contextmanager
    def __call__(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        except MemoryError:
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "Out of memory. Set --memory-limit.")
        except ParacalError as error:
            code = next(code for kind, code in self._codes.items() if isinstance(error, kind))
            context.abort(code, shortened(str(error)))
        except Exception as error:
            logger.exception("%s failed", method)
            context.abort(grpc.StatusCode.INTERNAL, shortened(f"Unexpected error: {error!r}"))
        finally:
            if self._timer is not None:
                self._timer(method, time.perf_counter() - started)


def shortened(text: str) -> str:
    return text.encode(errors="backslashreplace")[:_MOST_DETAIL_BYTES].decode(errors="ignore")
