"""Go-betweens that a test puts in front of its own agent, to watch or disturb its traffic."""

import re
import selectors
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import grpc
from rig import PATIENCE, free_port

from paracal_api.v1 import agent_pb2


def attempt_of(request):
    """The job, slot, polarisation and attempt that a serialised step belongs to."""
    solve_id = agent_pb2.CloseSolveRequest.FromString(request).solve_id
    return re.match(r"(\w+)/(\d+)\.(\d+)\.(\w{6})", solve_id).groups()


class CallRelay(grpc.GenericRpcHandler):
    """Passes calls on. `after(method, request)` runs once the agent has answered, and may block, or
    return true to lose the reply."""

    def __init__(self, target, after=lambda method, request: False):
        self.after = after
        self.calls = []
        """(method, request, replies), as bytes."""
        self._channel = grpc.insecure_channel(target, [("grpc.max_reconnect_backoff_ms", 200)])
        pings = [("grpc.keepalive_permit_without_calls", 1), ("grpc.http2.max_ping_strikes", 0)]
        self._server = grpc.server(ThreadPoolExecutor(8), [self], options=pings)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def service(self, details):
        method = details.method.rsplit("/", 1)[1]

        def relay(request, context):
            try:
                replies = list(self._channel.unary_stream(details.method)(request, PATIENCE))
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())
            self.calls.append((method, request, replies))
            if self.after(method, request):
                context.abort(grpc.StatusCode.UNAVAILABLE, "the reply was lost")
            yield from replies

        return grpc.unary_stream_rpc_method_handler(relay)

    def close(self):
        self._server.stop(0)
        self._channel.close()


class Gate:
    """An `after` that holds a job still, in the middle of its `solve`th solve, until opened."""

    def __init__(self, solve=1):
        self._solve, self._seen = solve, set()
        self._reached, self._opened = threading.Event(), threading.Event()

    def __call__(self, method, request):
        if method != "GainStep":
            return
        self._seen.add(attempt_of(request)[:3])
        if len(self._seen) == self._solve and not self._reached.is_set():
            self._reached.set()
            self._opened.wait(PATIENCE)

    def wait(self):
        assert self._reached.wait(PATIENCE)

    def open(self):
        self._opened.set()

    close = open


class Cable:
    """Passes bytes on until it is cut. After that they vanish, and nobody is told."""

    def __init__(self, target):
        host, port = target.split(":")
        self._target = (host, int(port))
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._cut = threading.Event()
        self._sockets = [self._listener]
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def _carry(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            while not self._cut.is_set():
                for key, _ in selector.select(0.05):
                    if key.data is None:
                        ends = self._listener.accept()[0], socket.create_connection(self._target)
                        self._sockets += ends
                        for near, far in (ends, ends[::-1]):
                            near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                            selector.register(near, selectors.EVENT_READ, far)
                        continue
                    with suppress(OSError):
                        if data := key.fileobj.recv(2**16):
                            key.data.sendall(data)
                            continue
                    selector.unregister(key.fileobj)

    def cut(self):
        self._cut.set()
        self._thread.join()

    def close(self):
        self.cut()
        for each in self._sockets:
            each.close()
