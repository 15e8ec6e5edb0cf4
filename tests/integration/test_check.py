"""The command that checks a user's hardware."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch

from tests.support import fusing
from tests.support.harness import run_script
from tests.support.strict_nccl import run_on_nccl
from torchgt import check
from torchgt.optim._engine import _cutting, _fusing

BRIEFLY_TIMED = """
import runpy
from torchgt import _step_times

_step_times._WARM_UP = _step_times._TIMED = 2
runpy.run_module("torchgt.check", run_name="__main__")
"""

BROKEN = """
import runpy
from torchgt.comm._transports import _gloo

staged = _gloo._staged

def spoiled(tensor, length):
    if tensor.is_floating_point():  # a payload that is overwritten on its way, as in a race between streams
        tensor = tensor.clone()
        tensor[:, 1000:9000] = 0
    return staged(tensor, length)

_gloo._staged = spoiled
runpy.run_module("torchgt.check", run_name="__main__")
"""


def test_it_passes_with_only_the_four_main_dependencies_and_says_what_it_skipped(tmp_path):
    absent = ["zmq", "charset_normalizer", "numba", "matplotlib", "tensorboard", "pandas", "sklearn"]
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({absent}))")
    job = subprocess.run(
        [sys.executable, "-c", BRIEFLY_TIMED, "--device=cpu"],
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        cwd=Path(check.__file__).parents[1],
        capture_output=True,
        text=True,
        timeout=500,
    )
    lines = job.stdout.splitlines()
    assert (job.returncode, lines[-5]) == (0, "All checks passed."), job.stdout + job.stderr
    ratios = {name: float(ratio) for ratio, name in (line.split(" times as long: ") for line in lines[-3:])}
    assert list(ratios) == ["GTLoCo", "GTAdamW", "GTAdamW with Compact()"] and min(ratios.values()) > 0
    assert {"ok  stacked nodes: GTAdamW", "ok  gloo with 2 processes: FSDP2's tensors"} <= set(lines)
    skipped = " ".join(line for line in lines if line.startswith("skipped"))
    assert all(word in skipped for word in ("GPU", "NCCL", "pyzmq"))


def test_it_fails_where_messages_arrive_damaged(tmp_path):
    (tmp_path / "broken.py").write_text(BROKEN)
    with pytest.raises(AssertionError, match=r"FAILED on rank .: GTSGD"):
        run_script(2, tmp_path / "broken.py", "--device=cpu")


@pytest.mark.parametrize(("gpus", "skips"), [(1, ["NCCL between processes, which needs two GPUs"]), (4, [])])
def test_what_it_runs_on_gpus(monkeypatch, gpus, skips):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    names = list(dict(check._everything(torch.device("cuda"), skipped := [])))
    assert {"simulated nodes: GTSGD", "stacked nodes: a step that never waits for the GPU"} <= set(names)
    assert names[-2:] == [
        "gloo with 2 processes",
        "nccl with 2 processes" if gpus > 1 else "nccl with 1 process",
    ]
    assert skipped == skips


def test_the_checks_for_one_gpu_pass_on_stand_ins(monkeypatch):
    cpu = torch.device("cpu")
    check._stacked(check._no_waiting, 1e-2, cpu)
    check._open_network(cpu)
    runs = fusing.interpret(monkeypatch)
    monkeypatch.setattr(_fusing, "FEWEST_TO_FUSE", _cutting.LARGE)
    check._fused(cpu, None, 1e-4)
    assert runs

    def lone_rank(group):
        check._to_itself(cpu, group)
        check._distributed(*check._FOR_ONE_NODE_EACH["collectives between steps"], cpu, group=group)
        return group.collectives

    assert run_on_nccl(monkeypatch, lone_rank, 1)[0] > 3


def test_a_failure_is_reported_after_the_other_checks_have_run(monkeypatch, capsys):
    checks = [("first", lambda: check._launch(torch.device("cpu"), "none such", 1)), ("second", lambda: None)]
    monkeypatch.setattr(check, "_everything", lambda *_: checks)
    monkeypatch.setattr(sys, "argv", ["check"])
    with pytest.raises(SystemExit, match=r"FAILED: first$"), warnings.catch_warnings():
        check._main()
    assert "ok  second" in capsys.readouterr().out
