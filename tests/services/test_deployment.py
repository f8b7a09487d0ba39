"""The image, the Compose file and the Kubernetes manifests, run under Docker and Podman."""

import json
import os
import secrets
import shutil
import signal
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from containers import (
    SLOWEST_COMMAND_SECONDS,
    TOOLS,
    TOP,
    attempt,
    call,
    checkout,
    gather_wheels,
    inspect,
    own_name,
    private_docker,
    readable,
    succeeds,
    turns_healthy,
)
from rig import PARACAL, PATIENCE, assert_same_answer, free_port, run, small, until, write_part

import paracal
from paracal.simulation import measure_errors, simulate

pytestmark = pytest.mark.xdist_group("containers")

WITH_DOCKER = os.environ.get("PARACAL_TEST_WITH_DOCKER")
DEFAULT_BASE = "python:3.11-slim"
KUSTOMIZATIONS = sorted(path.parent for path in TOP.glob("deploy/**/kustomization.yaml"))
each_kustomization = pytest.mark.parametrize("folder", KUSTOMIZATIONS, ids=lambda path: path.name)


@pytest.fixture(scope="module")
def docker(tmp_path_factory):
    """An engine that has no registry, and so a stand-in for the Dockerfile's base image."""
    if not WITH_DOCKER:
        pytest.skip("PARACAL_TEST_WITH_DOCKER names no command that starts a private Docker engine")
    context = tmp_path_factory.mktemp("stand-in")
    gather_wheels(context / "wheels")
    with private_docker(WITH_DOCKER) as docker:
        (context / "Dockerfile").write_text(
            f"FROM {docker.base_image}\n"
            "COPY wheels /wheels\n"
            "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels\n"
        )
        docker("build", "--tag", DEFAULT_BASE, context)
        yield docker


@pytest.fixture(scope="module")
def first_run(docker, tmp_path_factory):
    """What a newcomer does: `docker-compose up` in a clone, a look around, and Ctrl-C."""
    folder = checkout(tmp_path_factory.mktemp("user") / "some clone")
    log = folder.with_name("log")
    with log.open("w") as output:
        up = subprocess.Popen(
            ["docker-compose", "up"], cwd=folder, env=docker.env, stdout=output, stderr=output
        )

    def has_finished():
        assert up.poll() is None, log.read_text()[-3000:]
        assert "first-job_1 exited" not in log.read_text(), log.read_text()[-3000:]
        return "Wrote results/report.html" in log.read_text()

    def first_job_is_healthy():
        state = docker.containers("paracal")["first-job_1"]["State"]
        return state["Health"]["Status"] == "healthy"

    try:
        until(has_finished, SLOWEST_COMMAND_SECONDS)
        until(first_job_is_healthy)
        running = docker.containers("paracal")
        jobs = call(*docker.enter, *PARACAL, "jobs", "list", "--center", "127.0.0.1:7400")
        up.send_signal(signal.SIGINT)
        up.wait(PATIENCE)
    finally:
        up.kill()
        up.wait()
    stopped = docker.containers("paracal")
    return SimpleNamespace(folder=folder, running=running, stopped=stopped, jobs=jobs)


def assert_first_job_is_right(results):
    solution = paracal.read_solution(results / "solution.h5")
    observation, truth = simulate(n_slots=4)
    assert_same_answer(solution, paracal.calibrate(observation))
    errors = measure_errors(solution, truth).gain
    assert np.sqrt(np.mean(errors**2) / np.mean(solution.gain_sigma**2)) < 1.5
    assert "calibration: good</title>" in (results / "report.html").read_text()
    assert {path.stat().st_uid for path in results.rglob("*")} == {results.stat().st_uid}


def test_docker_compose_up_leaves_a_good_solution_and_its_report(first_run):
    assert_first_job_is_right(first_run.folder / "results")
    assert "succeeded" in first_run.jobs


def test_docker_services_are_confined_and_their_logs_rotate(first_run):
    for name, container in first_run.running.items():
        assert container["HostConfig"]["LogConfig"]["Config"]["max-size"] == "10m"
        assert container["HostConfig"]["ReadonlyRootfs"]
        if name.startswith(("agent", "center")):
            assert container["Config"]["User"] == "10001:10001"
            assert not container["HostConfig"]["CapAdd"]
    center = first_run.running["center_1"]
    assert center["HostConfig"]["PortBindings"] == {
        "7400/tcp": [{"HostIp": "127.0.0.1", "HostPort": "7400"}]
    }
    # The released file called its volume so, and a user's jobs are in it.
    assert [mount["Name"] for mount in center["Mounts"]] == ["paracal_state"]


def test_every_service_reaches_the_state_that_up_wait_wants(first_run):
    """Compose v2 wants each one healthy, unless another waits for it to complete."""
    services = yaml.safe_load((TOP / "docker-compose.yml").read_text())["services"]
    may_exit = {
        name
        for service in services.values()
        for name, needed in service.get("depends_on", {}).items()
        if needed["condition"] == "service_completed_successfully"
    }
    assert {name.rpartition("_")[0] for name in first_run.running} == set(services)
    for name, container in first_run.running.items():
        state = container["State"]
        if name.rpartition("_")[0] in may_exit:
            assert (state["Status"], state["ExitCode"]) == ("exited", 0)
        else:
            assert (state["Status"], state["Health"]["Status"]) == ("running", "healthy")


def test_ctrl_c_stops_every_service_without_killing_it(first_run):
    states = [container["State"] for container in first_run.stopped.values()]
    assert {(state["Status"], state["ExitCode"]) for state in states} == {("exited", 0)}


def test_docker_compose_refuses_a_mistyped_data_folder(docker, first_run, tmp_path):
    env = docker.env | {"PARACAL_DATA": str(tmp_path / "mistyped")}
    done = attempt(
        "docker-compose", "up", "--no-deps", "-d", "agent", cwd=first_run.folder, env=env
    )
    assert done.returncode != 0
    assert f"does not exist: {tmp_path / 'mistyped'}" in done.stderr
    assert not (tmp_path / "mistyped").exists()


def test_the_first_job_says_that_a_data_folder_is_empty(docker, first_run, tmp_path):
    """podman-compose makes a mistyped folder, whatever the file says."""
    env = docker.env | {"PARACAL_DATA": str(readable(tmp_path))}
    command = ("docker-compose", "run", "--no-deps", "-T", "first-job")
    done = attempt(*command, cwd=first_run.folder, env=env, stdin=subprocess.DEVNULL)
    assert done.returncode == 2
    assert f"{tmp_path} is empty. Check PARACAL_DATA." in done.stderr


@pytest.fixture(scope="module")
def image(request, tmp_path_factory):
    """Podman's image, which is Docker's if there is one. With BASE_IMAGE set, it never skips."""
    base, name = os.environ.get("BASE_IMAGE"), f"localhost/paracal:{secrets.token_hex(4)}"
    if base is None:
        base = DEFAULT_BASE
        if not shutil.which("podman"):
            pytest.skip("there is no container engine: install Podman to test the deployments")
        if not succeeds("podman", "image", "exists", base):
            pytest.skip(f"Podman has no base image: `podman pull {base}`, or set BASE_IMAGE")
    if WITH_DOCKER:
        request.getfixturevalue("first_run")
        request.getfixturevalue("docker").send_to_podman("localhost/paracal:latest", name)
    else:
        wheels = gather_wheels(tmp_path_factory.mktemp("wheels"))
        arguments = {"BASE_IMAGE": base, "PIP_NO_INDEX": 1, "PIP_FIND_LINKS": "/wheels"}
        offline = f"--pull=never --network=none --layers=false --volume={wheels}:/wheels:ro"
        call(
            *(TOOLS / "podman-compose", f"--podman-build-args={offline}", "build"),
            *(f"--build-arg={key}={value}" for key, value in arguments.items()),
            cwd=TOP,
            env=os.environ | {"PARACAL_IMAGE": name},
        )
    yield name
    attempt("podman", "rmi", "--force", name)


def test_the_image_can_read_and_write_visibility_formats(image):
    program = "import casacore.tables, pyuvdata; pyuvdata.UVCal()"
    confined = ("--rm", "--network=none", "--read-only", "--entrypoint=python3")
    call("podman", "run", *confined, image, "-c", program)


@contextmanager
def podman_compose(image, folder, *flags, **variables):
    """Bring up the real file. Yield the project's name and a client on its published port."""
    port = free_port()
    env = os.environ | {"PARACAL_IMAGE": image, "PARACAL_PORT": str(port), **variables}
    with own_name() as project:
        command = (TOOLS / "podman-compose", "-p", project, "up", "--detach", "--no-build")
        call(*command, *flags, cwd=checkout(folder / "clone"), env=env)
        with paracal.Client(f"127.0.0.1:{port}") as client:
            yield project, client


def test_podman_compose_calibrates_its_sample(image, tmp_path):
    with podman_compose(image, tmp_path) as (project, client):
        for service in ("center_1", "agent_1", "agent_2", "agent_3", "first-job_1"):
            turns_healthy(f"{project}_{service}")
        assert "verdict     good" in call("podman", "logs", f"{project}_first-job_1")
        assert [agent.status.files[0].name for agent in client.agents()] == ["sample.h5"] * 3
    assert_first_job_is_right(tmp_path / "clone" / "results")


def test_podman_compose_takes_a_users_data_and_more_agents_and_survives_losing_one(image, tmp_path):
    observation = small(n_slots=40).observation
    data = write_part(tmp_path / "data" / "night.h5", observation)
    own_data = {"PARACAL_DATA": str(readable(data))}
    with podman_compose(image, tmp_path, "--scale", "agent=4", **own_data) as (project, client):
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
