"""The image, the Compose file and the Kubernetes manifests, run under Podman."""

import json
import os
import secrets
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml
from rig import assert_same_answer, free_port, run, small, until, write_part

import paracal
from paracal.simulation import measure_errors, simulate

pytestmark = pytest.mark.xdist_group("containers")

TOP = Path(__file__).resolve().parents[2]
TOOLS = Path(sys.executable).parent
COMPOSE = (TOOLS / "podman-compose", "-f", TOP / "docker-compose.yml")
KUSTOMIZATIONS = sorted(path.parent for path in TOP.glob("deploy/**/kustomization.yaml"))
each_kustomization = pytest.mark.parametrize("folder", KUSTOMIZATIONS, ids=lambda path: path.name)


def call(*command, check=True, **settings):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=900, **settings
    )
    assert done.returncode == 0 or not check, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def succeeds(*command):
    return subprocess.run(command, capture_output=True, timeout=120).returncode == 0


def turns_healthy(container):
    """Podman has no timer to run health checks without systemd."""
    try:
        until(lambda: succeeds("podman", "healthcheck", "run", container))
    except AssertionError:
        subprocess.run(["podman", "logs", container])
        print(inspect(container)["State"])
        raise


def readable(folder):
    """By the containers' user, who is not the test's."""
    for path in (folder, *folder.iterdir()):
        path.chmod(0o755 if path.is_dir() else 0o644)
    return folder


def inspect(container):
    return json.loads(call("podman", "container", "inspect", container))[0]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """With BASE_IMAGE set, as in CI, these tests are never skipped."""
    base = os.environ.get("BASE_IMAGE")
    if base is None:
        base = "python:3.11-slim"
        if not shutil.which("podman"):
            pytest.skip("there is no container engine: install Podman to test the deployments")
        if not succeeds("podman", "image", "exists", base):
            pytest.skip(f"Podman has no base image: `podman pull {base}`, or set BASE_IMAGE")
    wheels, name = tmp_path_factory.mktemp("wheels"), f"localhost/paracal:{secrets.token_hex(4)}"
    pip = (sys.executable, "-m", "pip")
    call(*pip, "wheel", "-w", wheels, "-c", TOP / "constraints.txt", TOP, "hatchling")
    wheels.chmod(0o755)
    arguments = {"BASE_IMAGE": base, "PIP_NO_INDEX": 1, "PIP_FIND_LINKS": "/wheels"}
    offline = f"--pull=never --network=none --layers=false --volume={wheels}:/wheels:ro"
    call(
        *(*COMPOSE, f"--podman-build-args={offline}", "build"),
        *(f"--build-arg={key}={value}" for key, value in arguments.items()),
        env=os.environ | {"PARACAL_IMAGE": name},
    )
    yield name
    call("podman", "rmi", "--force", name, check=False)


@contextmanager
def own_name():
    """A word for the names of all that a test makes, which is removed afterwards."""
    name = f"paracal{secrets.token_hex(6)}"
    try:
        yield name
    finally:
        for kind in ("pod", "volume", "network"):
            for each in call("podman", kind, "ls", "--format", "{{.Name}}").split():
                if name in each:
                    call("podman", kind, "rm", "--force", "--time=0", each, check=False)


@contextmanager
def compose(image, *flags, **variables):
    """Bring up the real file. Yield the project's name and a client on its published port."""
    port = free_port()
    env = os.environ | {"PARACAL_IMAGE": image, "PARACAL_PORT": str(port), **variables}
    with own_name() as project:
        call(*COMPOSE, "-p", project, "up", "--detach", "--no-build", *flags, env=env)
        with paracal.Client(f"127.0.0.1:{port}") as client:
            yield project, client


def test_compose_calibrates_its_sample(image):
    with compose(image) as (project, client):
        for service in ("center_1", "agent_1", "agent_2", "agent_3"):
            turns_healthy(f"{project}_{service}")
            assert inspect(f"{project}_{service}")["Config"]["User"] == "10001:10001"
        ports = inspect(f"{project}_center_1")["HostConfig"]["PortBindings"]
        assert [binding["HostIp"] for each in ports.values() for binding in each] == ["127.0.0.1"]

        assert call("podman", "wait", f"{project}_first-job_1").strip() == "0"
        assert "verdict     good" in call("podman", "logs", f"{project}_first-job_1")
        assert [agent.status.files[0].name for agent in client.agents()] == ["sample.h5"] * 3
        (job,) = client.jobs()
        solution = client.solution(job.job_id)
    observation, truth = simulate(n_slots=4)
    assert_same_answer(solution, paracal.calibrate(observation))
    errors = measure_errors(solution, truth).gain
    assert np.sqrt(np.mean(errors**2) / np.mean(solution.gain_sigma**2)) < 1.5


def test_compose_takes_a_users_data_and_more_agents_and_survives_losing_one(image, tmp_path):
    observation = small(n_slots=40).observation
    data = write_part(tmp_path / "data" / "night.h5", observation)
    with compose(image, "--scale", "agent=4", PARACAL_DATA=str(readable(data))) as (
        project,
        client,
    ):
        turns_healthy(f"{project}_center_1")
        until(lambda: sum(agent.status is not None for agent in client.agents()) == 4)
        job_id = client.submit("night.h5").job_id
        until(lambda: client.get(job_id).solves_done)
        call("podman", "kill", f"{project}_agent_2")
        job = client.wait(job_id)
        assert "Its subbands were dealt again" in " ".join(job.warnings)
        assert_same_answer(client.solution(job_id), paracal.calibrate(observation))


def render(folder):
    return call(TOOLS / "kubectl", "kustomize", folder)


def workloads(documents):
    return {d["metadata"]["name"]: d for d in documents if d["kind"] in ("Deployment", "DaemonSet")}


@each_kustomization
def test_manifests_are_valid_and_hang_together(folder, tmp_path):
    (tmp_path / "all.yaml").write_text(render(folder))
    call(TOOLS / "kubernetes-validate", "--strict", tmp_path / "all.yaml")

    documents = list(yaml.safe_load_all((tmp_path / "all.yaml").read_text()))
    pods = [workload["spec"]["template"] for workload in workloads(documents).values()]

    def selected(labels):
        (pod,) = (pod for pod in pods if labels.items() <= pod["metadata"]["labels"].items())
        (container,) = pod["spec"]["containers"]
        settings = {entry["name"]: entry["value"] for entry in container["env"]}
        return settings, {port["name"]: port["containerPort"] for port in container["ports"]}

    services = {d["metadata"]["name"]: d["spec"] for d in documents if d["kind"] == "Service"}
    for service in services.values():
        (settings, ports), (port,) = selected(service["selector"]), service["ports"]
        assert settings["PARACAL_LISTEN"].endswith(f":{ports[port['targetPort']]}")
    host, port = selected(services["paracal-center"]["selector"])[0]["PARACAL_AGENT"].split(":")
    assert (services[host]["clusterIP"], services[host]["ports"][0]["port"]) == ("None", int(port))
    policies = [d["spec"] for d in documents if d["kind"] == "NetworkPolicy"]
    assert len(policies) == len(pods) == 2
    for policy in policies:
        ports = selected(policy["podSelector"]["matchLabels"])[1]
        opened = {port["port"] for rule in policy["ingress"] for port in rule["ports"]}
        assert opened == {ports["grpc"], ports["metrics"]}


def for_podman(workload, image, suffix, certs, data):
    """A rendered workload, with the least changes that Podman, which is no cluster, needs."""
    workload["kind"], workload["spec"]["replicas"] = "Deployment", 1
    workload["metadata"]["name"] += suffix
    pod = workload["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    container["image"] = image
    del container["ports"]  # it would publish them on the host
    container["resources"]["limits"]["cpu"] = container["resources"]["requests"]["cpu"]
    # It has no gRPC probes, so make the same call with a command.
    probes = [container.pop(f"{kind}Probe") for kind in ("startup", "readiness", "liveness")]
    (port,) = {probe["grpc"]["port"] for probe in probes}
    container["livenessProbe"] = {
        "exec": {"command": ["env", "PARACAL_TLS_CA=", "paracal", "health", f"127.0.0.1:{port}"]},
        "timeoutSeconds": 60,
        "failureThreshold": 100,
    }
    for volume in pod["volumes"]:
        if volume["name"] == "data":
            volume.pop("persistentVolumeClaim", None)
            volume["hostPath"] = {"path": str(readable(data)), "type": "Directory"}
        elif "persistentVolumeClaim" in volume:
            volume["persistentVolumeClaim"]["claimName"] += suffix
        elif "secret" in volume:
            # Podman 4.3 mounts a Secret without decoding it, so a folder holds its four files.
            folder, role = certs.with_name(volume.pop("secret")["secretName"]), container["name"]
            folder.mkdir()
            for name in ("ca.crt", "token", f"{role}.crt", f"{role}.key"):
                shutil.copyfile(certs / name, folder / name)
            volume["hostPath"] = {"path": str(readable(folder)), "type": "Directory"}
    return workload


@pytest.fixture
def pod_network():
    with own_name() as name:
        call("podman", "network", "create", "--internal", name)
        yield name


@each_kustomization
def test_rendered_pods_turn_healthy_and_calibrate_over_tls(
    folder, image, pod_network, sample, tmp_path
):
    certs, data = tmp_path / "certs", write_part(tmp_path / "data" / "obs.h5", sample.observation)
    assert run("certs", certs).returncode == 0
    rendered, hosts = workloads(yaml.safe_load_all(render(folder))), []
    for role, service in (("agent", "paracal-agents"), ("center", "paracal-center")):
        workload = rendered[f"paracal-{role}"]
        # It serves no Services either.
        workload["spec"]["template"]["spec"]["hostAliases"] = list(hosts)
        played = for_podman(workload, image, f"-{pod_network}", certs, data)
        (tmp_path / "pod.yaml").write_text(yaml.safe_dump(played))
        call("podman", "kube", "play", "--network", pod_network, tmp_path / "pod.yaml")
        names = call("podman", "ps", "--all", "--format", "{{.Names}}").split()
        (container,) = (n for n in names if pod_network in n and n.endswith(f"-{role}"))
        turns_healthy(container)
        ip = inspect(container)["NetworkSettings"]["Networks"][pod_network]["IPAddress"]
        hosts.append({"ip": ip, "hostnames": [service]})

    def operator(*arguments):
        return call(
            *("podman", "run", "--rm", "--user=0", "--network", pod_network),
            *(f"--add-host=paracal-center:{ip}", "-v", f"{tmp_path}:/work", image, *arguments),
            *("--center=paracal-center:7400", "--tls-ca=/work/certs/ca.crt", "--json"),
            *("--tls-cert=/work/certs/operator.crt", "--tls-key=/work/certs/operator.key"),
        )

    (agent,) = json.loads(operator("agents"))
    assert agent["status"]["threads"] == 1
    operator("calibrate", "obs.h5", "-o", "/work/s.h5")
    assert_same_answer(paracal.read_solution(tmp_path / "s.h5"), sample.answer)
