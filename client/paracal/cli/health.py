"""`paracal health`."""

from typing import Annotated, Any

import grpc
import typer
from grpc_health.v1 import health_pb2, health_pb2_grpc

from paracal.cli._flags import with_options
from paracal_common.errors import RunError
from paracal_common.system.settings import ClientSettings
from paracal_common.wire.addresses import parse_address
from paracal_common.wire.channels import cause_of, open_channel
from paracal_common.wire.security import Caller


@with_options(ClientSettings, "settings")
def command(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="A center or an agent.")],
    settings: ClientSettings,
) -> None:
    """Exit 0 if a center or an agent is serving, and 1 if not. No token is needed."""
    with open_channel(parse_address(address, "address"), Caller.of(settings, None)) as channel:
        try:
            stub: Any = health_pb2_grpc.HealthStub(channel)
            reply = stub.Check(health_pb2.HealthCheckRequest(), timeout=10)
        except grpc.RpcError as error:
            raise RunError(f"{address} does not answer ({cause_of(error)}).") from None
    if reply.status != health_pb2.HealthCheckResponse.SERVING:
        raise RunError(f"{address} is not serving. Its log says why, such as a full disk.")
    print("serving")
