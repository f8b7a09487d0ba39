"""Container engines for the tests: Podman, and a private Docker engine."""

import json
import os
import secrets
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from rig import PATIENCE, until

TOP = Path(__file__).resolve().parents[2]
TOOLS = Path(sys.executable).parent
SLOWEST_COMMAND_SECONDS = 900
OWNER = 4321
"""The user who owns a checkout: neither root nor the image's user."""


def attempt(*command, **settings):
    return subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=SLOWEST_COMMAND_SECONDS,
        **settings,
    )


def call(*command, **settings):
    done = attempt(*command, **settings)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def succeeds(*command):
    return attempt(*command).returncode == 0


def readable(folder):
    """By the containers' user, who is not the test's."""
    for path in (folder, *folder.iterdir()):
        path.chmod(0o755 if path.is_dir() else 0o644)
    return folder


def checkout(folder):
    """Copy what a user's clone would hold, so that Compose writes nothing into this one."""
    shutil.copytree(TOP, folder, ignore=shutil.ignore_patterns(".venv*", ".git", ".*cache*"))
    for result in [*folder.glob("results/*.*"), *folder.glob("results/sample/*.h5")]:
        result.unlink()
    if os.geteuid() == 0:
        for path in (folder, *folder.rglob("*")):
            os.lchown(path, OWNER, OWNER)
    return folder


def gather_wheels(folder):
    """Everything that the image's build installs, since it has no network here."""
    pip = (sys.executable, "-m", "pip", "wheel", "--constraint", TOP / "constraints.txt")
    call(*pip, "--wheel-dir", folder, f"{TOP}[visibilities]", "hatchling")
    return readable(folder)


class Docker:
    """A Docker engine in a network namespace of its own. No other engine is ever called."""

    def __init__(self, host, base_image, process_id):
        self.base_image = base_image
        self.enter = ("nsenter", f"--net=/proc/{process_id}/ns/net")
        """Runs a command where the engine's published ports are."""
        kept = {key: value for key, value in os.environ.items() if key in ("PATH", "HOME")}
        self.env = kept | {"DOCKER_HOST": host}

    def __call__(self, *arguments):
        return call("docker", *arguments, env=self.env)

    def containers(self, project):
        """The engine's description of each container, by its name within the project."""
        label = f"label=com.docker.compose.project={project}"
        ids = self("ps", "--all", "--quiet", "--filter", label).split()
        found = json.loads(self("inspect", *ids)) if ids else []
        return {each["Name"].removeprefix(f"/{project}_"): each for each in found}

    def send_to_podman(self, image, name):
        self("tag", image, name)
        saving = ["docker", "save", name]
        with subprocess.Popen(saving, stdout=subprocess.PIPE, env=self.env) as archive:
            call("podman", "load", stdin=archive.stdout)


@contextmanager
def private_docker(wrapper):
    """`wrapper` runs a command beside a new engine. This command lasts until its input closes."""
    holding = [wrapper, "sh", "-c", 'echo "$DOCKER_HOST" "$BASE_IMAGE" $$; exec cat']
    with subprocess.Popen(
        holding, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as held:
        announced = held.stdout.readline().split()
        assert len(announced) == 3, "the Docker engine did not start"
        yield Docker(*announced)


def inspect(container):
    return json.loads(call("podman", "container", "inspect", container))[0]


def turns_healthy(container):
    """Podman has no timer to run health checks without systemd."""
    try:
        until(lambda: succeeds("podman", "healthcheck", "run", container), 2 * PATIENCE)
    except AssertionError:
        subprocess.run(["podman", "logs", container])
        print(inspect(container)["State"])
        raise


@contextmanager
def own_name():
    """A word for the names of all that a test makes in Podman, which is removed afterwards."""
    name = f"paracal{secrets.token_hex(6)}"
    try:
        yield name
    finally:
        for kind in ("pod", "volume", "network"):
            for each in call("podman", kind, "ls", "--format", "{{.Name}}").split():
                if name in each:
                    attempt("podman", kind, "rm", "--force", "--time=0", each)
