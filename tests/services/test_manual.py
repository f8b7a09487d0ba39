"""The manual's examples, run as they stand, and clients that use nothing of paracal's."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import grpc
import pytest
from google.protobuf import descriptor_pool, message_factory
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from rig import PATIENCE, assert_same_answer, free_port, write_part

import paracal

pytestmark = pytest.mark.xdist_group("manual")

TOP = Path(__file__).resolve().parents[2]


def examples(page, language):
    blocks = re.findall(rf"```{language}\n(.*?)```", (TOP / "docs" / page).read_text(), re.DOTALL)
    assert blocks
    return "\n".join(blocks)


@pytest.fixture(scope="module")
def center(module_rig, sample):
    data = write_part(module_rig.folder / "data" / "night.h5", sample.observation)
    return module_rig.center([module_rig.agent(data)]).address


def test_the_operators_walk_through(tmp_path):
    ports = {port: str(free_port()) for port in ("7400", "7401", "7402")}
    script = re.sub("|".join(ports), lambda port: ports[port[0]], examples("operations.md", "sh"))
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with subprocess.Popen(
        ["bash", "-ec", script],
        cwd=tmp_path,
        env=env,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as shell:
        try:
            out = shell.communicate(timeout=3 * PATIENCE)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0
    assert len(re.findall(r"succeeded +good +1/1", out)) == 2
    assert out.count("night.h5  0.8 MB  observation") == 2
    assert paracal.read_solution(tmp_path / "solution.h5").verdict == "good"
    assert paracal.read_solution(tmp_path / "other.h5").slots.gain_model[0, 0] == "per-subband"
    assert len(list((tmp_path / "state/solutions").iterdir())) == 1


def test_the_python_examples(center, sample, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(write_part(tmp_path / "night.h5", sample.observation))
    monkeypatch.setenv("PARACAL_CENTER", center)
    names = {}
    exec(examples("python-api.md", "python"), names)
    assert capsys.readouterr().out.endswith("succeeded 4 of 4\n")
    assert_same_answer(names["solution"], sample.answer)
    assert paracal.read_solution("solution.h5").verdict == "good"


def test_a_client_generated_from_the_protos_alone(center, tmp_path):
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{TOP / 'protos'}"]
    sources = sorted(TOP.glob("protos/**/*.proto"))
    outputs = [f"--python_out={tmp_path}", f"--grpc_python_out={tmp_path}"]
    subprocess.run([*protoc, *outputs, *sources], check=True)
    (tmp_path / "paracal_api/__init__.py").touch()
    proof = f"assert center_pb2.__file__.startswith({str(tmp_path)!r})\n"
    (tmp_path / "client.py").write_text(examples("operations.md", "python") + proof)
    env = os.environ | {"PARACAL_CENTER": center}
    out = subprocess.check_output(
        [sys.executable, tmp_path / "client.py"], cwd=tmp_path, env=env, timeout=PATIENCE
    )
    assert out == b"good\n"
    assert paracal.read_solution(tmp_path / "solution.h5").options["max_weak_sources"] == 8


def test_a_client_built_from_reflection_alone(center, sample, tmp_path):
    with grpc.insecure_channel(center) as channel:
        database = ProtoReflectionDescriptorDatabase(channel)
        (name,) = (name for name in database.get_services() if "paracal" in name)
        service = descriptor_pool.DescriptorPool(database).FindServiceByName(name)

        def call(method_name, **fields):
            method = service.methods_by_name[method_name]
            request = message_factory.GetMessageClass(method.input_type)(**fields)
            reply = message_factory.GetMessageClass(method.output_type)
            replies = channel.unary_stream(f"/{name}/{method_name}")(request.SerializeToString())
            return list(map(reply.FromString, replies))

        job_id = call("SubmitJob", inputs=["*.h5"])[0].job.job_id
        assert call("WatchJob", job_id=job_id)[-1].job.result.verdict == "good"
        parts = call("DownloadSolution", job_id=job_id)
    (tmp_path / "s.h5").write_bytes(b"".join(part.data for part in parts))
    assert_same_answer(paracal.read_solution(tmp_path / "s.h5"), sample.answer)
