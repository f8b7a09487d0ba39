"""`AgentService`: converts each call, and hands it to a `LocalAgent`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import grpc

from paracal_agent.local import LocalAgent
from paracal_agent.status import describe_agent
from paracal_api.v1 import agent_pb2
from paracal_common.agent_errors import (
    ChangedInputError,
    NumericalError,
    StaleStepError,
    UnknownSolveError,
)
from paracal_common.checked_options import check_options
from paracal_common.errors import InputError
from paracal_common.options import Options
from paracal_common.system.printable import check_sendable
from paracal_common.wire import chunks
from paracal_common.wire.answering import Answerer, RpcObserver
from paracal_common.wire.convert import decode, encode, struct_values
from paracal_common.wire.steps import RELEASE, SERVICE, STEPS, StepRpc

_CODES: dict[type[Exception], grpc.StatusCode] = {
    UnknownSolveError: grpc.StatusCode.NOT_FOUND,
    ChangedInputError: grpc.StatusCode.DATA_LOSS,
    NumericalError: grpc.StatusCode.OUT_OF_RANGE,
    StaleStepError: grpc.StatusCode.ABORTED,
}
_LONGEST_SOLVE_ID = 256


class AgentServicer:
    def __init__(self, agent: LocalAgent, observe: RpcObserver | None = None) -> None:
        self._agent = agent
        self._answering = Answerer(_CODES, observe)

    def add_to(self, server: grpc.Server) -> None:
        work: dict[str, Callable[[Any], Iterator[Any]]] = {
            "ListSubbands": self._list_subbands,
            "GetStatus": self._get_status,
            "RenewLeases": self._renew_leases,
            **{step.name: partial(self._step, step) for step in STEPS.values()},
        }
        handlers: dict[str, Any] = {}
        for method in SERVICE.methods:
            make: Any = grpc.unary_unary_rpc_method_handler
            answer: Any = self._answer
            if method.server_streaming:
                make, answer = grpc.unary_stream_rpc_method_handler, self._stream
            handlers[method.name] = make(
                partial(answer, method.name, work[method.name]),
                getattr(agent_pb2, method.input_type.name).FromString,
                getattr(agent_pb2, method.output_type.name).SerializeToString,
            )
        generic = grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)
        server.add_generic_rpc_handlers([generic])

    def _answer(
        self, method: str, work: Callable[[Any], Iterator[Any]], request: Any, context: Any
    ) -> Any:
        with self._answering(method, context):
            (reply,) = work(request)
        return reply

    def _stream(
        self, method: str, work: Callable[[Any], Iterator[Any]], request: Any, context: Any
    ) -> Iterator[Any]:
        key, release = RELEASE
        if dict(context.invocation_metadata()).get(key, release) != release:
            context.abort(grpc.StatusCode.UNIMPLEMENTED, f"it runs paracal {release}")
        with self._answering(method, context):
            for reply in work(request):
                yield from chunks.split(reply)

    def _step(self, step: StepRpc, request: Any) -> Iterator[Any]:
        if not 0 < len(request.solve_id) <= _LONGEST_SOLVE_ID:
            raise InputError(f"A solve id has 1 to {_LONGEST_SOLVE_ID} characters.")
        reply = self._agent.call(request.solve_id, request.sequence, decode(request, step.request))
        yield encode(reply, step.response_message(), deflate=True)

    def _list_subbands(self, request: agent_pb2.ListSubbandsRequest) -> Iterator[Any]:
        options = check_options(Options, struct_values(request.options))
        last = None
        for listing in self._agent.list_subbands(list(request.patterns), options):
            check_sendable([listing.name])
            reply = agent_pb2.ListSubbandsResponse()
            station = encode(listing, reply.listing, deflate=True).station.SerializeToString()
            reply.same_station, last = station == last, station
            if reply.same_station:
                reply.listing.ClearField("station")
            yield reply

    def _get_status(self, request: agent_pb2.GetStatusRequest) -> Iterator[Any]:
        options = check_options(Options, struct_values(request.options))
        status = describe_agent(self._agent, list(request.patterns), options)
        yield agent_pb2.GetStatusResponse(status=status)

    def _renew_leases(self, request: agent_pb2.RenewLeasesRequest) -> Iterator[Any]:
        self._agent.renew(request.solve_ids)
        yield agent_pb2.RenewLeasesResponse()
