"""The alert rules, as Prometheus itself reads and evaluates them."""

import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

RULES = Path(__file__).resolve().parents[2] / "deploy/alerts.yml"
DAY = 86400
HEALTHY = {
    'up{job="paracal-center"}': "1x30",
    'up{job="other"}': "0x30",
    "paracal_serving": "1x30",
    'paracal_agent_up{agent="a"}': "1x30",
    'paracal_agent_up{agent="b"}': "1x26 0x3",  # a restart, which must wake nobody
    'paracal_jobs_ended_total{state="failed"}': "3x30",
    'paracal_jobs_ended_total{state="succeeded"}': "0+1x30",
    'paracal_verdicts_total{verdict="poor"}': "0x30",
    'paracal_verdicts_total{verdict="good"}': "0+1x30",
    "paracal_state_free_bytes": "30x30",
    "paracal_state_size_bytes": "100x30",
    'paracal_rpcs_total{code="NOT_FOUND"}': "0+5x30",
    'paracal_rpcs_total{code="INTERNAL"}': "0x30",
    'paracal_rpcs_total{code="UNAUTHENTICATED"}': "0x25 2x4",
    'paracal_certificate_expiry_timestamp_seconds{file="c"}': f"{15 * DAY}x30",
}
TROUBLES = [
    ({}, []),
    ({'up{job="paracal-center"}': "0x30"}, ["ServiceDown"]),
    ({"paracal_serving": "0x30"}, ["NotServing"]),
    ({'paracal_agent_up{agent="b"}': "0x30"}, ["AgentDown"]),
    ({'paracal_agent_up{agent="a"}': "0x30"}, ["AgentDown", "AllAgentsDown"]),
    ({'paracal_jobs_ended_total{state="failed"}': "0x10 1x19"}, ["JobsFailed"]),
    ({'paracal_verdicts_total{verdict="poor"}': "0x10 1x19"}, ["PoorVerdicts"]),
    ({"paracal_state_free_bytes": "10x30"}, ["DiskLow"]),
    ({'paracal_rpcs_total{code="INTERNAL"}': "0x25 1x4"}, ["CallsFailing"]),
    ({'paracal_rpcs_total{code="UNAUTHENTICATED"}': "0+2x30"}, ["TokensRefused"]),
    (
        {'paracal_certificate_expiry_timestamp_seconds{file="c"}': f"{13 * DAY}x30"},
        ["CertificateExpiring"],
    ),
]


def promtool(*arguments):
    if not shutil.which("promtool"):
        pytest.skip("promtool is absent (Debian has it in the package prometheus)")
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_are_valid():
    promtool("check", "rules", "--lint-fatal", RULES)


def test_each_trouble_fires_its_own_alerts_and_no_others(tmp_path):
    rules = yaml.safe_load(RULES.read_text())["groups"][0]["rules"]
    covered = {f"Paracal{name}" for _, names in TROUBLES for name in names}
    assert covered == {rule["alert"] for rule in rules}
    cases = [
        {
            "interval": "1m",
            "input_series": [{"series": k, "values": v} for k, v in (HEALTHY | changes).items()],
            "promql_expr_test": [
                {
                    "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "30m",
                    "exp_samples": [
                        {"labels": f'{{alertname="Paracal{name}"}}', "value": 1} for name in names
                    ],
                }
            ],
        }
        for changes, names in TROUBLES
    ]
    path = tmp_path / "cases.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": cases}))
    promtool("test", "rules", path)
