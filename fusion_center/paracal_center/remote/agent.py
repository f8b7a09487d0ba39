"""An agent in another process: the `Agent` protocol over gRPC."""

import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

import grpc

from paracal_api.v1 import agent_pb2
from paracal_api.v1.status_pb2 import AgentStatus
from paracal_common.agent_errors import AgentLostError, NumericalError
from paracal_common.errors import InputError, RunError
from paracal_common.model.listing import Listing
from paracal_common.options import Options
from paracal_common.steps.messages import CloseSolveRequest, OpenSolveRequest
from paracal_common.steps.protocol import Reply, Step
from paracal_common.wire import chunks
from paracal_common.wire.channels import cause_of
from paracal_common.wire.convert import decode, encode, model_struct
from paracal_common.wire.steps import RELEASE, SERVICE, STEPS

CallObserver = Callable[[str, float, int, int], None]
"""Is told a call's method, its seconds, and the bytes sent and received."""

_CLOSED = "was disconnected."
_TRIES = 3
_RECONNECT_SECONDS = 1.5
_STATUS_SECONDS = 60.0
_BROKEN = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)


class RemoteAgent:
    """Once lost it stays lost, and fails at once; the fleet makes a new one to try again."""

    def __init__(
        self,
        name: str,
        channel: grpc.Channel,
        metadata: tuple[tuple[str, str], ...],
        timeout: float,
        observe: CallObserver,
    ) -> None:
        self.name = name
        self.lost: str | None = None
        self._channel, self._metadata, self._timeout = channel, (*metadata, RELEASE), timeout
        self._observe = observe
        # Calls take and give bytes, so that counting them is free.
        self._methods: dict[str, Any] = {
            method.name: (channel.unary_stream if method.server_streaming else channel.unary_unary)(
                f"/{SERVICE.full_name}/{method.name}"
            )
            for method in SERVICE.methods
        }
        # One agent reached under two names must still see two solves.
        self._suffix = f"@{secrets.token_hex(3)}"
        self._open: set[str] = set()
        self._renewal: Any = None
        self._closing = threading.Lock()

    def list_subbands(self, patterns: Sequence[str], options: Options) -> list[Listing]:
        request = agent_pb2.ListSubbandsRequest(patterns=patterns, options=model_struct(options))
        files: list[list[agent_pb2.ListSubbandsResponse]] = []
        for data in self._exchange("ListSubbands", request, self._timeout, tries=1):
            part = agent_pb2.ListSubbandsResponse.FromString(data)
            if part.listing.name:
                files.append([])
            files[-1].append(part)
        listings: list[Listing] = []
        for reply in map(chunks.join, files):
            known = {"station": listings[-1].station} if reply.same_station else {}
            listings.append(decode(reply.listing, Listing, **known))
        return listings

    def status(self, patterns: Sequence[str], options: Options) -> AgentStatus:
        request = agent_pb2.GetStatusRequest(patterns=patterns, options=model_struct(options))
        (data,) = self._exchange("GetStatus", request, _STATUS_SECONDS, tries=1)
        return agent_pb2.GetStatusResponse.FromString(data).status

    def call(self, solve_id: str, sequence: int, request: Step[Reply]) -> Reply:
        step, solve_id = STEPS[type(request)], solve_id + self._suffix
        if isinstance(request, OpenSolveRequest):
            self._open.add(solve_id)
        elif isinstance(request, CloseSolveRequest):
            self._open.discard(solve_id)
        message = step.request_message(solve_id=solve_id, sequence=sequence)
        encode(request, message, deflate=True)
        parts = self._exchange(step.name, message, self._timeout, _TRIES)
        reply = chunks.join(map(step.response_message.FromString, parts))
        return cast(Reply, decode(reply, step.response))

    def renew_leases(self) -> None:
        """Does not wait for the reply: the next step finds out if the agent is gone."""
        with self._closing:
            if self._open and self.lost is None:
                data = agent_pb2.RenewLeasesRequest(solve_ids=self._open.copy()).SerializeToString()
                self._observe("RenewLeases", 0.0, len(data), 0)
                # The call is cancelled when its future is dropped.
                self._renewal = self._methods["RenewLeases"].future(
                    data, timeout=10, metadata=self._metadata
                )

    def close(self) -> None:
        with self._closing:
            self.lost = self.lost or _CLOSED
            self._channel.close()

    def _exchange(self, method: str, message: Any, timeout: float, tries: int) -> list[bytes]:
        """Repeating is safe, because the agent does no step twice."""
        data = message.SerializeToString()
        while self.lost is None:
            started, parts, tries = time.perf_counter(), [], tries - 1
            try:
                reply = self._methods[method](data, timeout=timeout, metadata=self._metadata)
                parts = [reply] if isinstance(reply, bytes) else list(reply)
                return parts
            except grpc.RpcError as error:
                if not (error.code() in _BROKEN and tries and self._reconnects()):
                    self.lost = self.lost or self._loss(error, timeout)
            except ValueError:
                if self.lost is None:  # else another thread closed the channel
                    raise
            finally:
                seconds = time.perf_counter() - started
                self._observe(method, seconds, len(data), sum(map(len, parts)))
        if self.lost is _CLOSED:
            raise RunError("The job was stopped.")
        raise AgentLostError(self.name, self.lost)

    def _reconnects(self) -> bool:
        with suppress(grpc.RpcError, ValueError):
            self._methods["RenewLeases"](
                b"", timeout=_RECONNECT_SECONDS, metadata=self._metadata, wait_for_ready=True
            )
            return True
        return False

    def _loss(self, error: grpc.RpcError, timeout: float) -> str:
        """Say how the agent was lost; or raise, if it answered and the fault is the job's."""
        code, details = error.code(), error.details()
        if code in _BROKEN:
            return f"does not answer ({cause_of(error)})."
        match code:
            case grpc.StatusCode.DEADLINE_EXCEEDED:
                return f"did not finish a step within {timeout:g} s (--step-timeout)."
            case grpc.StatusCode.NOT_FOUND:
                return "forgot its solve, as after a restart."
            case grpc.StatusCode.DATA_LOSS:
                return f"has lost an input. {details}"
            case grpc.StatusCode.UNAUTHENTICATED:
                return "refuses the center's token."
            case grpc.StatusCode.UNIMPLEMENTED:
                return f"is not an agent of paracal {RELEASE[1]} ({details})."
            case grpc.StatusCode.INVALID_ARGUMENT:
                raise InputError(details) from None
            case grpc.StatusCode.OUT_OF_RANGE:
                raise NumericalError(details) from None
        raise RunError(f"Agent {self.name}: {details}") from None
