"""What operators see of trouble: metrics, logs, exit statuses and expiry. Also retention."""

import json
import re
import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest
import yaml
from cryptography import x509
from rig import command, free_port, until
from test_alerts import RULES

import paracal
from paracal import _certificates
from paracal_center.service.server import CenterSettings
from paracal_common.checked_options import check_options

METRICS = ("--metrics-listen", "127.0.0.1:0")
TOKEN = "the-token-of-this-test"


def certificates(folder, seconds):
    """A trial set that expires in so many seconds."""
    folder.mkdir()
    for name, content in _certificates.trial_credentials([], seconds / 86400).items():
        (folder / name).write_bytes(content)
    return folder


def identity(folder, role):
    return "--tls-cert", folder / f"{role}.crt", "--tls-key", folder / f"{role}.key"


def test_metrics_and_logs_show_each_kind_of_trouble(rig, sample, capsys):
    certs, env = certificates(rig.folder / "certs", 86400), {"PARACAL_TOKEN": TOKEN}
    agent, absent = rig.agent(sample.folder, *METRICS, env=env), f"127.0.0.1:{free_port()}"
    flags = (*METRICS, *identity(certs, "center"), "--agent-wait", 0)
    center = rig.center([agent, absent], *flags, env=env)
    client = rig.client(center, tls_ca=certs / "ca.crt", token=TOKEN)
    for allow_partial in (True, False, False):
        client.wait(client.submit("obs.h5", select_times="0", allow_partial=allow_partial).job_id)
    with pytest.raises(paracal.InputError):
        client.get("unknown")
    for token in (None, "not-the-token-of-this-test"):
        with pytest.raises(paracal.RunError):
            rig.client(center, tls_ca=certs / "ca.crt", token=token).get("any")

    up = f'paracal_agent_up{{agent="{agent.address}"}}'
    until(lambda: center.metrics().get(up))
    seen = center.metrics()
    end = x509.load_pem_x509_certificate((certs / "center.crt").read_bytes()).not_valid_after_utc
    expiry = f'paracal_certificate_expiry_timestamp_seconds{{file="{certs}/center.crt"}}'
    expected = {
        'paracal_verdicts_total{verdict="good"}': 1,
        'paracal_verdicts_total{verdict="poor"}': 2,
        f'paracal_agent_up{{agent="{absent}"}}': 0,
        'paracal_rpcs_total{code="OK"}': pytest.approx(4.5, abs=1.5),  # a watcher may hang up first
        'paracal_rpcs_total{code="NOT_FOUND"}': 1,
        'paracal_rpcs_total{code="UNAUTHENTICATED"}': 2,
        'paracal_rpcs_total{code="INTERNAL"}': 0,
        "paracal_serving": 1,
        "paracal_state_size_bytes": shutil.disk_usage(rig.state).total,
        expiry: end.timestamp(),
    }
    assert {name: seen[name] for name in expected} == expected
    assert 0 < seen["paracal_state_free_bytes"] < seen["paracal_state_size_bytes"]
    assert agent.metrics()['paracal_rpcs_total{code="OK"}'] > 10
    rules = " ".join(r["expr"] for r in yaml.safe_load(RULES.read_text())["groups"][0]["rules"])
    assert set(re.findall(r"paracal_\w+", rules)) <= {name.split("{")[0] for name in seen}

    refusals = re.findall(r"refused \S+/GetJob from ipv4:127.0.0.1:\d+: (.*)", center.log)
    assert refusals == ["no token", "a wrong token"]
    assert "the-token" not in center.log
    assert f"center.crt: the certificate expires on {end:%F}" in center.log

    (rig.folder / "token").write_text(TOKEN)
    agents = ("agents", "--center", center.address, "--tls-ca", certs / "ca.crt")
    agents += ("--token-file", rig.folder / "token")
    assert command(capsys, *agents)[0] == 0
    agent.kill()
    status, out, said = command(capsys, *agents, "--json")
    assert (status, len(json.loads(out)), "No agent answers" in said) == (1, 2, True)
    until(lambda: center.metrics()[up] == 0)


def test_a_certificate_that_expires_in_use_is_called_expired(rig, capsys, monkeypatch):
    # Only the service's certificate is short-lived, as with an observatory's own authority.
    builder = x509.CertificateBuilder
    soon = datetime.now(UTC) + timedelta(seconds=12)

    def short_lived(**fields):
        if "agent" in fields["subject_name"].rfc4514_string():
            fields["not_valid_after"] = soon
        return builder(**fields)

    monkeypatch.setattr(x509, "CertificateBuilder", short_lived)
    certs, probe = certificates(rig.folder / "certs", 86400), f"127.0.0.1:{free_port()}"
    agent = rig.agent(rig.folder, *identity(certs, "agent"), "--health-listen", probe).ready()
    until(lambda: "not serving" in agent.log)
    time.sleep(1)  # TLS counts whole seconds

    assert "agent.crt: the certificate expired on" in agent.log
    assert command(capsys, "health", probe)[0] == 1
    status, _, said = command(capsys, "health", agent.address, "--tls-ca", certs / "ca.crt")
    assert (status, "its TLS certificate has expired" in said) == (1, True)
    with pytest.raises(paracal.RunError, match="its TLS certificate has expired"):
        rig.client(agent, tls_ca=certs / "ca.crt", patience=0.5).get("any")


def test_an_expired_file_is_refused_at_the_start(tmp_path, capsys):
    old, new = certificates(tmp_path / "old", -60), certificates(tmp_path / "new", 86400)
    agent = ("agent", "--data", tmp_path, "--listen", "127.0.0.1:0")
    center = ("center", "--state", tmp_path, "--agent", "127.0.0.1:0", "--listen", "127.0.0.1:0")
    jobs = ("jobs", "list", "--center", "127.0.0.1:0")
    for name, arguments in (
        ("agent", (*agent, *identity(old, "agent"))),
        ("ca", (*agent, *identity(new, "agent"), "--tls-client-ca", old / "ca.crt")),
        ("ca", (*center, "--tls-ca", old / "ca.crt")),
        ("ca", (*jobs, "--tls-ca", old / "ca.crt")),
        ("operator", (*jobs, "--tls-ca", new / "ca.crt", *identity(old, "operator"))),
    ):
        status, _, said = command(capsys, *arguments)
        assert (status, f"{old / name}.crt: the certificate expired on" in said) == (2, True)

    both = tmp_path / "both.crt"
    both.write_bytes((old / "ca.crt").read_bytes() + (new / "ca.crt").read_bytes())
    paracal.Client("127.0.0.1:0", tls_ca=both).close()


def test_trial_certificates_say_when_they_expire_and_are_renewed_by_force(tmp_path, capsys):
    old = certificates(tmp_path / "certs", -60)
    assert command(capsys, "certs", old)[0] == 2
    status, _, said = command(capsys, "certs", old, "--force")
    end = x509.load_pem_x509_certificate((old / "ca.crt").read_bytes()).not_valid_after_utc
    assert (end - datetime.now(UTC) + timedelta(hours=1)).days == 90
    assert (status, f"expire on {end:%F}" in said) == (0, True)
    assert (old / "agent.key").stat().st_mode & 0o777 == 0o600


def test_only_jobs_that_ended_long_enough_ago_are_forgotten(rig, sample):
    agent = rig.agent(sample.folder)
    center = rig.center([agent], "--keep", "2s", "--agent-wait", 600)
    client = rig.client(center)
    ended = client.wait(client.submit("obs.h5", select_times="0").job_id)
    agent.kill()
    waiting = client.submit("obs.h5").job_id
    until(lambda: [job.job_id for job in client.jobs()] == [waiting])
    assert datetime.now(UTC) - ended.ended > timedelta(seconds=2)
    assert not any((rig.state / "solutions").iterdir())
    time.sleep(2.5)
    assert client.get(waiting).state == "running"


def test_an_age_needs_a_unit():
    def keep(**given):
        return check_options(CenterSettings, {"state": ".", "agent": ["a:1"], **given}).keep

    assert keep() is None
    assert [keep(keep=age).total_seconds() for age in ("30d", "1.5h")] == [2_592_000, 5400]
    for age in ("30", "0d", "-1d", "30 years", "9" * 30 + "w", ""):
        with pytest.raises(paracal.InputError, match="as in 30d"):
            keep(keep=age)
