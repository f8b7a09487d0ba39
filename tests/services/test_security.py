"""Who gets in, on real processes. What a job may read is in `test_agent_protocol.py`."""

import stat
from types import SimpleNamespace

import grpc
import h5py
import pytest
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from rig import assert_same_answer, free_port, run, write_part

import paracal
from paracal_common.system.settings import ServerSettings
from paracal_common.wire.addresses import parse_address
from paracal_common.wire.security import Caller, server_credentials

pytestmark = pytest.mark.xdist_group("security")


def identity(folder, role):
    return "--tls-cert", folder / f"{role}.crt", "--tls-key", folder / f"{role}.key"


def operator(folder):
    return {"tls_cert": folder / "operator.crt", "tls_key": folder / "operator.key"}


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    """Ours, and beside them a stranger's."""
    top = tmp_path_factory.mktemp("certs")
    for name in ("ours", "stranger"):
        assert run("certs", top / name).returncode == 0
    return top / "ours"


@pytest.fixture(scope="module")
def secured(module_rig, certs, sample):
    """An agent that wants a certificate and the token; and a center for each of the two."""
    rig, ca = module_rig, certs / "ca.crt"
    debug, token = ("--log-level", "debug"), ("--token-file", certs / "token")
    data = write_part(rig.folder / "data" / "obs.h5", sample.observation)
    probe = f"127.0.0.1:{free_port()}"
    agent = rig.agent(data, *identity(certs, "agent"), "--tls-client-ca", ca, *token, *debug)
    own = (*identity(certs, "center"), "--tls-ca", ca, *debug)
    mutual = (
        "--tls-client-ca",
        ca,
        "--agent-token-file",
        certs / "token",
        "--health-listen",
        probe,
    )
    return SimpleNamespace(
        rig=rig,
        data=data,
        agent=agent,
        probe=probe,
        token=(certs / "token").read_text().strip(),
        by_certificate=rig.center([agent], *own, *mutual),
        by_token=rig.center([agent], *own, *token, state=rig.folder / "state2"),
    )


def test_trial_keys_are_private_and_never_overwritten(certs):
    before = {path.name: path.read_bytes() for path in certs.iterdir()}
    for name in ("center.key", "agent.key", "operator.key", "token"):
        assert stat.S_IMODE((certs / name).stat().st_mode) == 0o600
    assert run("certs", certs).returncode == 2
    assert {path.name: path.read_bytes() for path in certs.iterdir()} == before


def test_a_client_certificate_lets_an_operator_in(secured, certs, sample):
    client = secured.rig.client(secured.by_certificate, tls_ca=certs / "ca.crt", **operator(certs))
    assert_same_answer(paracal.calibrate("obs.h5", center=client), sample.answer)


def test_the_token_lets_an_operator_in_and_is_kept_nowhere(secured, certs, sample, tmp_path):
    env = {"PARACAL_TOKEN": secured.token, "PARACAL_TLS_CA": str(certs / "ca.crt")}
    output = tmp_path / "s.h5"
    done = run("calibrate", "obs.h5", "-o", output, "--center", secured.by_token.address, env=env)
    assert done.returncode == 0
    assert_same_answer(paracal.read_solution(output), sample.answer)

    kept = [output, *(path for path in secured.rig.folder.rglob("*") if path.is_file())]
    written = b"".join(path.read_bytes() for path in kept) + (done.stdout + done.stderr).encode()
    assert secured.token.encode() not in written
    assert (certs / "center.key").read_bytes().splitlines()[2] not in written


@pytest.mark.parametrize(
    "who", ["no TLS", "no certificate", "a stranger's", "distrusts the center"]
)
def test_a_client_without_our_certificate_is_turned_away(secured, certs, who):
    stranger = certs.with_name("stranger")
    settings = {
        "no TLS": {},
        "no certificate": {"tls_ca": certs / "ca.crt"},
        "a stranger's": {"tls_ca": certs / "ca.crt", **operator(stranger)},
        "distrusts the center": {"tls_ca": stranger / "ca.crt", **operator(certs)},
    }[who]
    client = secured.rig.client(secured.by_certificate, patience=0.5, **settings)
    with pytest.raises(paracal.RunError, match="TLS"):
        list(client.jobs())


@pytest.mark.parametrize("token", [None, "not-the-token-of-this-center"])
def test_a_client_without_the_token_is_turned_away(secured, certs, token, tmp_path):
    client = secured.rig.client(secured.by_token, tls_ca=certs / "ca.crt", token=token)
    for call in (
        lambda: client.submit("obs.h5"),
        lambda: client.wait("job"),
        lambda: client.download("job", tmp_path / "s.h5"),
        client.agents,
    ):
        with pytest.raises(paracal.RunError, match="wants its token"):
            call()
    assert "not-the-token" not in secured.by_token.log


def test_without_the_token_only_health_is_served(secured, certs):
    address = secured.by_token.address
    assert run("health", address, "--tls-ca", certs / "ca.crt").returncode == 0
    credentials = grpc.ssl_channel_credentials((certs / "ca.crt").read_bytes())
    with (
        grpc.secure_channel(address, credentials) as channel,
        pytest.raises(grpc.RpcError) as error,
    ):
        request = reflection_pb2.ServerReflectionRequest(list_services="")
        next(
            reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter([request]))
        )
    assert error.value.code() == grpc.StatusCode.UNAUTHENTICATED


def test_the_probe_port_serves_health_and_nothing_else(secured):
    assert run("health", secured.probe).returncode == 0
    with pytest.raises(paracal.RunError, match="not a paracal center"):
        list(secured.rig.client(secured.probe).jobs())


@pytest.mark.parametrize("lacks", ["certificate", "token"])
def test_an_agent_turns_away_a_center_that_lacks_its(secured, certs, rig, lacks):
    has = ("--agent-token-file", certs / "token")
    flags = has if lacks == "certificate" else identity(certs, "center")
    center = rig.center([secured.agent], "--tls-ca", certs / "ca.crt", *flags)
    client = rig.client(center, tls_ca=certs / "ca.crt" if lacks == "token" else None)
    (agent,) = client.agents()
    assert agent.status is None
    assert ("token" if lacks == "token" else "does not answer") in agent.problem


@pytest.mark.parametrize("has", ["nothing", "TLS alone", "a token alone"])
@pytest.mark.parametrize("service", ["agent", "center"])
def test_beyond_loopback_a_service_refuses_to_run_open(certs, tmp_path, service, has):
    flags = {
        "nothing": (),
        "TLS alone": identity(certs, service),
        "a token alone": ("--token-file", certs / "token"),
    }[has]
    own = {"agent": ("--data", tmp_path), "center": ("--state", tmp_path, "--agent=127.0.0.1:0")}
    done = run(service, "--listen", "0.0.0.0:0", *own[service], *flags)
    assert (done.returncode, done.stdout) == (2, "")
    assert "is not loopback, so it needs TLS" in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("address", "loopback"),
    [
        ("127.8.9.1:1", True),
        ("[::1]:1", True),
        ("localhost:1", True),
        ("[::]:1", False),
        ("localhost.example.test:1", False),
        ("127.0.0.1.example.test:1", False),
    ],
)
def test_only_loopback_passes_for_loopback(address, loopback):
    """Neither check opens a socket."""
    address = parse_address(address, "")
    for check in (
        lambda **s: server_credentials(ServerSettings(listen="", **s), address, None),
        lambda **s: Caller(token="a token for the test", **s).check(address),
    ):
        check(insecure=True)
        if loopback:
            check()
        else:
            with pytest.raises(paracal.InputError, match="--insecure"):
                check()


def test_credentials_that_cannot_work_are_named(certs, tmp_path):
    address, cert = parse_address("127.0.0.1:0", ""), certs / "agent.crt"
    for settings, message in (
        ({"tls_cert": cert}, "go together"),
        ({"tls_cert": cert, "tls_key": certs / "center.key"}, "its own, unencrypted key"),
        ({"tls_cert": cert, "tls_key": tmp_path / "absent"}, "absent: could not be read"),
        ({"tls_client_ca": certs / "ca.crt"}, "needs --tls-cert"),
        (
            {"tls_cert": cert, "tls_key": certs / "agent.key", "tls_client_ca": certs / "token"},
            "holds no PEM certificate",
        ),
    ):
        with pytest.raises(paracal.InputError, match=message):
            server_credentials(ServerSettings(listen="", **settings), address, None)
    done = run(
        "agent", "--data", tmp_path, "--listen=127.0.0.1:0", env={"PARACAL_TOKEN": "hunter2"}
    )
    assert done.returncode == 2
    assert "hunter2" not in done.stderr


@pytest.mark.parametrize("trick", ["external link", "symbolic link", "huge header"])
def test_a_job_is_refused_a_file_that_overreaches(secured, certs, sample, tmp_path, trick):
    outside = write_part(tmp_path / "secret.h5", sample.observation) / "secret.h5"
    path = secured.data / f"{trick}.h5"
    if trick == "symbolic link":
        path.symlink_to(outside)
    else:
        write_part(path, sample.observation)
        with h5py.File(path, "r+") as file:
            del file["covariance"]
            if trick == "external link":
                file["covariance"] = h5py.ExternalLink(str(outside), "covariance")
            else:
                shape = (1, 1, 6, 10**6, 10**6)
                file.create_dataset("covariance", shape, "c8", chunks=(1, 1, 1, 8, 8))
    client = secured.rig.client(secured.by_token, tls_ca=certs / "ca.crt", token=secured.token)
    with pytest.raises(paracal.InputError, match="limit" if trick == "huge header" else "folder"):
        paracal.calibrate(path.name, center=client)
