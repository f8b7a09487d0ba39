"""The table that ties each step's dataclasses to its RPC in `agent.proto`."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from paracal_api.v1 import agent_pb2
from paracal_common.steps import messages

SERVICE = agent_pb2.DESCRIPTOR.services_by_name["AgentService"]
RELEASE = ("paracal-release", version("paracal"))
"""Metadata of the center's calls. Steps may change their meaning between releases."""


@dataclass(frozen=True)
class StepRpc:
    name: str
    streams: bool
    request: type[Any]
    response: type[Any]
    request_message: type[Any]
    response_message: type[Any]


STEPS = {
    getattr(messages, method.input_type.name): StepRpc(
        name=method.name,
        streams=method.server_streaming,
        request=getattr(messages, method.input_type.name),
        response=getattr(messages, method.output_type.name),
        request_message=getattr(agent_pb2, method.input_type.name),
        response_message=getattr(agent_pb2, method.output_type.name),
    )
    for method in SERVICE.methods
    if "sequence" in method.input_type.fields_by_name
}
"""By the request's dataclass."""
