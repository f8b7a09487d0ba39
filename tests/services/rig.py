"""Real agent and center processes on loopback, and small observations for them to solve."""

import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import paracal
from paracal.cli import main
from paracal.simulation import simulate
from paracal_common.inputs.readers.observation_file import write_observation

PARACAL = [sys.executable, "-m", "paracal"]
PATIENCE = 90


def small(**settings):
    """A simulation that solves in a tenth of a second a slot."""
    sizes = {"n_antennas": 20, "n_subbands": 6, "diameter_m": 80, "n_weak_sources": 0}
    return simulate(**sizes | {"sky_power": 0.5, "max_shift": 0.01} | settings)


def write_part(path, observation, subbands=slice(None)):
    """Write some of an observation's subbands, and return the folder."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = replace(
        observation,
        covariance=observation.covariance[:, :, subbands],
        frequency_hz=observation.frequency_hz[subbands],
        sky=replace(observation.sky, power=observation.sky.power[subbands]),
    )
    write_observation(path, part)
    return path.parent


def assert_same_answer(solution, expected):
    assert solution.verdict == expected.verdict == "good"
    np.testing.assert_array_equal(solution.frequency_hz, expected.frequency_hz)
    np.testing.assert_allclose(solution.gain, expected.gain, rtol=0, atol=1e-5)
    np.testing.assert_allclose(solution.noise_power, expected.noise_power, rtol=1e-5)
    np.testing.assert_allclose(solution.sources.shift_lm, expected.sources.shift_lm, atol=1e-6)


def run(*arguments, env=None, **settings):
    return subprocess.run(
        [*PARACAL, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        env=os.environ | (env or {}),
        **settings,
    )


def command(capsys, *arguments):
    """Run a command in this process, which is quicker. Return its status, output and messages."""
    with pytest.raises(SystemExit) as stopped:
        main(list(map(str, arguments)))
    return stopped.value.code, *capsys.readouterr()


def until(condition, seconds=PATIENCE):
    """Return the first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.02)
    return value


_given_out = set()


def free_port():
    """Below the ports of outgoing connections, so that it stays free while its server restarts.
    Each test worker has a range of its own."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 12
    for port in random.sample(range(20_000 + 1000 * worker, 21_000 + 1000 * worker), 1000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _given_out:
            _given_out.add(port)
            return port
    raise RuntimeError("no free port")


class Service:
    """A `paracal agent` or `paracal center` that can be killed and started again."""

    def __init__(self, arguments, log, address=None, env=None):
        self.address = address or f"127.0.0.1:{free_port()}"
        self._arguments = [*map(str, arguments), "--listen", self.address]
        self._log, self._env = log, os.environ | (env or {})
        self.start()

    def start(self):
        with self._log.open("ab") as log:
            self._log_start = log.tell()
            command = [*PARACAL, *self._arguments]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=self._env)
        return self

    def ready(self):
        def listening():
            assert self.process.poll() is None, self.log
            return b"listening on" in self._log.read_bytes()[self._log_start :]

        until(listening)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def peak_bytes(self):
        """Most memory that it has had resident. Linux only."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    @property
    def log(self):
        return self._log.read_text()

    def metrics(self):
        """By name with labels. The service needs `--metrics-listen`."""
        address = re.findall(r"metrics on (\S+)", self.log)[-1]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{address}/metrics", timeout=PATIENCE) as page:
            lines = page.read().decode().splitlines()
        pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {name: float(value) for name, value in pairs}


class Rig:
    """Starts services, and ends them all when it is left."""

    def __init__(self, folder):
        self.folder, self.state = Path(folder), Path(folder, "state")
        self._services, self._closing = [], []

    def agent(self, data, *flags, **settings):
        return self._start(["agent", "--data", data, "--threads", 1, *flags], **settings)

    def center(self, agents, *flags, state=None, **settings):
        """`agents` are services, relays or addresses. Returns once every service is ready."""
        addresses = [f"--agent={getattr(agent, 'address', agent)}" for agent in agents]
        arguments = ["center", "--state", state or self.state, *addresses, *flags]
        center = self._start(arguments, **settings)
        for service in self._services:
            if service.process.poll() is None:
                service.ready()
        return center

    def client(self, center, **settings):
        return self.keep(paracal.Client(getattr(center, "address", center), **settings))

    def keep(self, thing):
        self._closing.append(thing)
        return thing

    def _start(self, arguments, **settings):
        log = self.folder / f"{arguments[0]}-{len(self._services)}.log"
        self._services.append(Service(arguments, log, **settings))
        return self._services[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for service in self._services:
            service.kill()
        for thing in self._closing:
            thing.close()
