"""Resuming, executors, tables and figures."""

import csv
import io
import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pytest
import torch

import torchgt
from tests.experiments.test_runs import FEATURES, LABELS, linear, module, run
from torchgt.experiments import Clock, Problem, _running

RULE = """
import functools, torchgt
GAIN = 1.0
def gain(): return GAIN
class Mine(torchgt.compose.Rule):
    calls, SIGN = [], 1
    def __init__(self, scale): self.scale = scale
    def setup(self, work): self.parameters = work.stream("parameters")
    def update(self, step, x, gradient):
        self.calls.append(step.number)
        step.descend(x, self.SIGN * self.scale * gradient * 1.0)
        self.parameters.mix_into(x, gain())
method = functools.partial(torchgt.compose.Optimizer, rule=Mine(1.0), momentum=0.0)
"""


def own_method(source=RULE):
    """As in a notebook, where a class has no file."""
    exec(source, namespace := {"__name__": "__main__"})
    return namespace["method"]


@pytest.fixture
def made(monkeypatch):
    runs, train = [], _running.train
    monkeypatch.setattr(_running, "train", lambda *job: runs.append(job[2]) or train(*job))
    return runs


def test_a_second_call_makes_only_the_runs_that_are_missing(tmp_path, made):
    methods = {"mine": own_method(), "GTSGD": torchgt.GTSGD}
    first = run(linear(), methods, steps=5, folder=tmp_path)
    assert len(made) == len(first.search) + 2
    made.clear()
    assert run(linear(), methods, steps=5, folder=tmp_path).curves.equals(first.curves)
    assert run(linear(), {"renamed": own_method()}, steps=5, seeds=2, folder=tmp_path).runs["seed"].size == 2
    assert [setting.seed for setting in made] == [1]
    for path in (tmp_path / "runs").iterdir():
        path.write_bytes(path.read_bytes()[:20])
    assert run(linear(), methods, steps=5, folder=tmp_path).curves.equals(first.curves)


CHANGES = {
    **{
        new: lambda old=old, new=new: {"methods": {"m": own_method(RULE.replace(old, new))}}
        for old, new in [
            ("GAIN = 1.0", "GAIN = 0.5"),
            ("return GAIN", "return GAIN / 2"),
            ("[], 1", "[], 2"),
            ("gradient * 1.0", "gradient * 0.5"),
            ("Mine(1.0)", "Mine(0.5)"),
            ("momentum=0.0", "momentum=0.5"),
        ]
    },
    "data": lambda: {"problem": Problem.linear(FEATURES[::-1], LABELS, l2=0.1)},
    "batch": lambda: {"problem": linear(batch_size=2)},
    "graph": lambda: {"topologies": {"ring": torchgt.topology.path(4)}},
    "clock": lambda: {"clock": Clock(1, slow={0: 2})},
    "schedule": lambda: {"schedule": lambda step: 0.5},
    "split": lambda: {"splits": ["label"]},
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_never_answered_from_old_results(change, tmp_path):
    usual = {"problem": linear(), "methods": {"m": own_method()}, "steps": 5, "lr": 0.1, "clock": Clock(1)}
    old, changed = run(**usual, folder=tmp_path).curves, usual | CHANGES[change]()
    new = run(**changed, folder=tmp_path).curves
    assert new.equals(run(**changed).curves) and not new.equals(old)


SCRIPT = """
import pathlib, sys, time, torch, torchgt
class Stalls(torchgt.compose.Gossip):
    def update(self, step, x, gradient):
        if step.number == 0:
            print("run", torch.initial_seed(), flush=True)
            while torch.initial_seed() == 2 and pathlib.Path("stall").exists():
                time.sleep(0.1)
        super().update(step, x, gradient)
assert not {"pandas", "matplotlib"} & sys.modules.keys()
data = torch.utils.data.TensorDataset(torch.ones(8, 1), torch.ones(8, 1))
problem = torchgt.experiments.Problem(lambda: torch.nn.Linear(1, 1), data, torch.nn.MSELoss())
methods = {"m": lambda params, lr, comm: torchgt.compose.Optimizer(params, lr, rule=Stalls(), comm=comm)}
torchgt.experiments.run(problem, methods, num_nodes=2, seeds=3, steps=2, lr=0.1, folder="f")
"""


def test_a_killed_sweep_loses_only_the_run_under_way(tmp_path):
    (tmp_path / "sweep.py").write_text(SCRIPT)
    (tmp_path / "stall").touch()
    command, deadline = [sys.executable, "sweep.py"], time.monotonic() + 120
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        while (
            len([*tmp_path.glob("f/runs/*.json")]) < 2
            and process.poll() is None
            and time.monotonic() < deadline
        ):
            time.sleep(0.05)
        process.kill()
    (tmp_path / "stall").unlink()
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120, check=True)
    assert done.stdout == "run 2\n" and "100%" in done.stderr


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_an_executor_gives_the_same_results(kind):
    methods = {
        "mine": own_method(),
        "loco": lambda params, lr, comm: torchgt.GTLoCo(torch.optim.Adam(params, lr), 2, comm=comm),
    }
    sweep = partial(run, module(batch_size=4), methods, steps=6, seeds=2, points=2, lr={"loco": 0.1})
    if kind == "dask":
        client = pytest.importorskip("distributed").Client
        pool = client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    else:
        pool = (
            ThreadPoolExecutor(3)
            if kind == "threads"
            else ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        )
    with pool:
        results = sweep(executor=pool.get_executor() if kind == "dask" else pool)
    assert results.curves.equals(sweep().curves) and len(results.search) > 4


NAMES = ["=SUM(A1)", "_a $x_$ & 50% \\b", "two\nlines, \x1b[31m"]


@pytest.fixture(scope="module")
def results():
    rates = dict(zip(NAMES, [0.1, 0.05, 1e9], strict=True))
    options = {"topologies": {"$ring_": "ring"}, "splits": ["iid", "label"], "clock": Clock(0.1, 1e6)}
    return run(
        linear(), dict.fromkeys(NAMES, torchgt.GTSGD), steps=60, seeds=3, lr=rates, points=5, **options
    )


def test_tables_give_the_spread_and_keep_names_as_text(results):
    rows = list(csv.DictReader(io.StringIO(results.table("csv"))))
    assert [row["method"] for row in rows[:3]] == ["'=SUM(A1)", NAMES[1], r"two\nlines, \x1b[31m"]
    ends = torch.tensor(results.runs["loss"][:3].tolist(), dtype=torch.float64)
    assert [float(rows[0]["loss"]), float(rows[0]["loss_std"])] == pytest.approx(
        [ends.mean().item(), ends.std().item()]
    )
    assert (rows[2]["diverged"], rows[2]["loss"]) == ("3", "")
    text = results.table().splitlines()
    assert (
        len(text) == 7
        and len(set(map(len, text))) == 1
        and f"{ends.mean():.4f} ± {ends.std():.4f}" in text[1]
    )
    latex = results.table("latex")
    assert r"\_a \$x\_\$ \& 50\% \textbackslash{}b & \$ring\_ & iid & before & 0.05" in latex


@pytest.mark.parametrize("x", ["step", "gradients", "bytes", "seconds"])
def test_a_figure_draws_the_mean_of_the_seeds_and_keeps_names_as_text(results, x):
    figure = results.plot(x=x, y="loss")
    figure.savefig(io.BytesIO(), dpi=30)
    mean = (
        results.curves.query("split == 'iid' and lr == 0.1")
        .groupby(results.curves["step"])[[x, "loss"]]
        .mean()
    )
    assert figure.axes[0].lines[0].get_xydata() == pytest.approx(mean.to_numpy())
    assert figure.axes[0].get_ylim()[1] < 1 and "diverged: two" in figure.axes[0].get_title()
    assert [text.get_text() for text in figure.legends[0].get_texts()][:2] == NAMES[:2]
