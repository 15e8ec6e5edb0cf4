"""The benchmarks still run, compare like with like, count rightly and clean up. Nothing is timed."""

import importlib
import json
import math
import multiprocessing.dummy
import multiprocessing.forkserver
import os
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import cost_model
import pytest
import torch
from _harness import contenders, limited_links, measuring, processes, relay
from _race import task

import torchgt
from tests.benchmarks.test_pretraining import corpora
from tests.support import ROOT, tiny_pretrained
from tests.support.harness import PRELOADED

BENCHMARKS = ROOT / "benchmarks"


@pytest.fixture(scope="module", autouse=True)
def fork_server():
    """A process has one fork server, so start it as the other tests' ranks need it."""
    multiprocessing.forkserver.set_forkserver_preload(PRELOADED)
    multiprocessing.forkserver.ensure_running()


def run(name, out, *flags, draws=True):
    """Run a benchmark, and return its data and its report. In this process, as imports take seconds."""
    argv = [f"{name}.py", "--quick", "--out", *map(str, (out, *flags))]
    with mock.patch.object(sys, "argv", argv), mock.patch.dict(os.environ):
        importlib.import_module(name).main()
    assert not draws or (out / f"{name}.png").stat().st_size
    return json.loads((out / f"{name}.json").read_text())["data"], (out / f"{name}.md").read_text()


@pytest.fixture
def threads_for_processes(monkeypatch):
    for name in ("simulation", "scale"):
        stand_in = SimpleNamespace(get_context=lambda method: multiprocessing.dummy)
        monkeypatch.setattr(importlib.import_module(name), "multiprocessing", stand_in)


def namespaces(pid):
    return list(Path("/var/run/netns").glob(f"torchgt-{pid}-*"))


@pytest.fixture
def privileged():
    if note := limited_links.why_unavailable():
        pytest.skip(note)


def test_every_contender_runs_and_the_link_carries_what_is_counted(tmp_path, privileged):
    runs, _ = run("link", tmp_path, "--contenders", "all", "--links", "loopback", 1000, "--stall", 0)
    results = runs[1]["results"]
    model = sum(param.nbytes for param in contenders.mlp(runs[1]["widths"]).parameters())
    for name, vectors in [("dsgd", 1), ("gtsgd", 2), ("gtsgd-blocking", 2)]:
        assert results[name]["counted"] == vectors * model
    # The link also carries headers, and whatever TCP sends again.
    for name, vectors in [("ddp", 1), ("ddp-fp16", 0.5), ("local-sgd", 0.25), ("dsgd", 1), ("gtsgd", 2)]:
        assert vectors * model <= results[name]["carried"] < 1.5 * vectors * model
    for name in ("8-bits", "3-bits", "4-bits-2-steps"):
        assert results[name]["counted"] <= results[name]["carried"] < 2 * results[name]["counted"]
    assert results["alone"]["carried"] < results["ddp-powersgd"]["carried"] < model / 2

    data, _ = run("cost_model", tmp_path, tmp_path / "link.json")
    assert [name for _, name, *_ in data["check"]] == ["DDP", "DSGD", "GTSGD", "GTSGD, no overlap"]


def test_without_the_tools_it_measures_loopback_and_says_so(tmp_path, monkeypatch):
    with mock.patch.dict(os.environ, PATH=str(tmp_path)):
        note = limited_links.why_unavailable()
    monkeypatch.setattr(limited_links, "why_unavailable", lambda: note)
    runs, report = run("link", tmp_path, "--contenders", "gtsgd")
    assert [(each["mbit"], each["stall_ms"]) for each in runs] == [(None, 0), (None, 1)]
    assert "Plain loopback only" in report
    assert run("link", tmp_path, "--contenders", "gtsgd", "--resume")[0] == runs  # no time repeats by chance


def test_a_missing_package_is_skipped_with_a_note(monkeypatch):
    monkeypatch.setitem(sys.modules, "decent_dp", None)
    names, (note,) = contenders.installed(["ddp", "decent-dp"])
    assert names == ["ddp"]
    assert "Decent-DP is skipped" in note


def test_an_error_removes_the_namespaces(privileged):
    with pytest.raises(ZeroDivisionError), limited_links.hosts(2, 100):
        assert len(namespaces(os.getpid())) == 3
        raise ZeroDivisionError
    assert not namespaces(os.getpid())


def test_ctrl_c_removes_the_namespaces(tmp_path, privileged):
    command = [sys.executable, BENCHMARKS / "link.py", "--quick", "--out", tmp_path, "--rounds", "1000"]
    with subprocess.Popen(command, start_new_session=True) as process:
        deadline = time.monotonic() + 200
        while len(namespaces(process.pid)) < 3 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        made = len(namespaces(process.pid))
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait(200) == 128 + signal.SIGINT
    assert made == 3
    assert not namespaces(process.pid)


def test_local_steps_counts_the_time_memory_and_bytes_of_each_row(tmp_path):
    results, _ = run("local_steps", tmp_path, draws=False)
    assert {len(each["seconds"]) for each in results.values()} == {2}
    assert (
        results["GTLoCo"]["sent"] > results["GTLoCo, sync_every=100"]["sent"] > results["fused AdamW"]["sent"]
    )
    assert results["GTLoCo"]["peak"] > results["fused AdamW"]["peak"]


def test_the_gpu_benchmark_trains_with_every_optimizer(tmp_path):
    samples, _ = run("gpu", tmp_path, draws=False)
    assert list(samples) == list(importlib.import_module("gpu").OPTIMIZERS)
    assert {len(each) for each in samples.values()} == {2}


def test_step_has_a_sample_for_each_rank_and_round(tmp_path):
    samples, _ = run("step", tmp_path)
    assert len(samples["GTSGD, one neighbor"]) == len(samples["torch SGD"]) == 2 * 3


def test_the_simulators_take_the_same_steps_or_are_not_compared(tmp_path, threads_for_processes, monkeypatch):
    simulation = importlib.import_module("simulation")
    monkeypatch.setattr(simulation, "_running", {})
    assert list(run("simulation", tmp_path, "--threads", 1)[0]["1"]) == list(simulation.CONTENDERS)
    del simulation._running["torchgt.linear"]  # it starts again, and so falls behind
    with pytest.raises(SystemExit, match="do not take the same steps"):
        run("simulation", tmp_path, "--threads", 1)


def test_sparse_features_approach_scikit_learns_optimum(tmp_path):
    (result,), _ = run("sparse_features", tmp_path, "--epochs", 60, draws=False)
    assert result["error"] < 1e-6


def test_scale_and_the_stacked_cnn_report_each_size(tmp_path, threads_for_processes):
    assert list(run("scale", tmp_path)[0]) == ["10", "100"]
    data, _ = run("stacked_cnn", tmp_path)
    assert {nodes: len(ways) for nodes, ways in data.items()} == {"2": 3, "3": 3}


def test_the_clock_is_compared_with_real_processes_and_a_sweep_with_its_bare_runs(tmp_path):
    parts = ["sweep", *["clock"] * (not limited_links.why_unavailable(relay.LongLink(100, 10)))]
    data, _ = run("watching", tmp_path, "--parts", *parts, "--fortunes", corpora(tmp_path), draws=False)
    assert len(data["sweep"]) == 3
    assert all(modelled >= 300 for *_, modelled, _ in data.get("clock", [])[1:])  # the slow host's pass


def test_two_nodes_each_need_fewer_gradients_than_one(tmp_path):
    data, _ = run("speedup", tmp_path)
    for method in ("gt-saga", "gt-svrg"):
        assert data[f"{method} on 2"][1][0] < data[f"{method} on 1"][1][0] < math.inf


def test_memory_is_as_documented_and_a_steady_step_allocates_no_vector(tmp_path):
    results, _ = run("memory", tmp_path)
    model = results["torch SGD"]["peak"]  # its momentum
    for name, vectors in [
        ("DSGD", 5),
        ("GTSGD", 8),
        ("GTAdam", 11),
        ("GTAdamW", 10),
        ("GTSAGA, 4 components", 14),
        ("GTSVRG", 11),
    ]:
        passing = torch.get_rng_state().nbytes * (name == "GTSVRG")  # kept across its second pass
        assert (results[name]["peak"] - passing) / model == pytest.approx(vectors, abs=0.2)
        assert results[name]["allocated"] - passing < model / 20
    assert results["GTSGD, 2 local steps"]["peak"] / model == pytest.approx(11, abs=0.2)
    assert results["GTSGD, 8 bits"]["peak"] / model == pytest.approx(12.5, abs=2)  # with temporaries


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_process_is_seen_to_grow_by_the_optimizers_state():
    import process_memory

    (grown, code), *_ = processes.launch(process_memory.growth, 2, None, [(2**23,)])
    assert 3 < (grown - code) / 2**25 < 6


def test_gtadamw_with_compact_holds_four_copies_at_most_and_allocates_none():
    import memory

    shapes = [(256, 256), (256,)] * 32
    (result, *_), model = (
        processes.launch(memory.allocations, 4, None, "GTAdamW, Compact, clipped", shapes),
        4 * 32 * 257 * 256,
    )
    assert 3 < result["peak"] / model <= 4
    assert result["allocated"] < model / 3  # in all, and a few kilobytes at a time


@pytest.fixture
def stripes(tmp_path):
    """Files in Fashion-MNIST's format, of classes that are easy to tell apart."""
    labels = torch.arange(200, dtype=torch.uint8) % 10
    images = 255 * (torch.arange(784) % 10 == labels[:, None]).byte()
    for part in ("train", "t10k"):
        header = struct.pack(">4I", 0x803, 200, 28, 28)
        (tmp_path / f"{part}-images-idx3-ubyte").write_bytes(header + images.numpy().tobytes())
        header = struct.pack(">2I", 0x801, 200)
        (tmp_path / f"{part}-labels-idx1-ubyte").write_bytes(header + labels.numpy().tobytes())
    return tmp_path


def test_accuracy_learns_classes_that_no_rank_holds_together(tmp_path, stripes):
    data, _ = run("accuracy", tmp_path, "--data", stripes, "--links", "loopback", "--target", 70)
    assert all(each["runs"][0]["reached"] for each in data["2 ranks, loopback"].values())


def test_three_bits_learn_with_a_tenth_of_the_bytes(tmp_path, stripes):
    data, _ = run("send_less", tmp_path, "--data", stripes, "--contenders", "gtsgd", "3-bits")
    plain, small = data
    assert 10 < plain["bytes"] / small["bytes"] < 32 / 3
    assert small["test_accuracy"] > 0.7


def test_batch_norm_compares_five_contenders_on_one_split(tmp_path, stripes):
    data, _ = run("batch_norm", tmp_path, "--data", stripes, draws=False)
    accuracies = {name: each["runs"][0]["mean_model with batches"] for name, each in data["label"].items()}
    assert len(accuracies) == 6 and accuracies["DDP, SyncBatchNorm"] > 30


def test_under_label_skew_every_contender_learns_all_the_classes(tmp_path, stripes):
    data, _ = run("label_skew", tmp_path, "--data", stripes, "--model", "mlp", draws=False)
    assert len(data) == 7 and all(each["accuracies"][0] > 70 for each in data.values())


def equal_bytes(out, name, *flags):
    with mock.patch.object(
        sys, "argv", ["equal_bytes.py", name, "--quick", "--out", *map(str, (out, *flags))]
    ):
        importlib.import_module("equal_bytes").main()
    return json.loads((out / f"{name}.json").read_text())["data"]


def test_at_equal_bytes_every_method_learns_two_languages(tmp_path):
    results = equal_bytes(tmp_path, "pretraining", "--fortunes", corpora(tmp_path), "--steps", 90)["results"]
    assert all(each["2"]["cost"] < math.log(256) - 0.5 for each in results.values())
    assert [each["2"]["bits"] for each in results.values()] == [None, *[pytest.approx(0.14, abs=0.01)] * 4]


def test_and_classes_that_no_node_holds_together(tmp_path, stripes):
    results = equal_bytes(tmp_path, "fashion", "--data", stripes)["results"]
    assert len(results) == 4 and all(each[0] > 70 for each in results.values())


def test_sites_that_fine_tune_together_all_improve_on_the_pretrained_model(tmp_path):
    model = tiny_pretrained.save(tmp_path / "model")
    data = equal_bytes(tmp_path, "fine-tuning", "--model", model, "--fortunes", corpora(tmp_path))
    losses = {name: each["cost"] for name, each in data["results"].items()}
    assert max(losses["all-reduce"], losses["gtloco"]) < losses["alone"] < data["before"]


def test_the_race_is_finished_and_nothing_crosses_a_long_link_sooner_than_it_can(tmp_path, monkeypatch):
    if note := limited_links.why_unavailable(relay.LongLink(100, 10)):
        pytest.skip(note)
    monkeypatch.setitem(sys.modules, "torchft", None)
    flags = "--fortunes", corpora(tmp_path), "--entrants", "ddp-fp16", "diloco", "compact-4", "gtloco"
    data, report = run("race", tmp_path, *flags, "--leaders", 3)
    (course,) = data["courses"]
    assert course["check"]["echo_ms"] >= 20 and course["check"]["ddp_ms"] >= 20
    assert "torchft is missing" in report
    for each, bits in zip(course["entrants"].values(), [16, 7, 0.13], strict=True):
        assert each["whole"]["step"] == pytest.approx(each["steps"], rel=0.05)
        assert bits <= 8 * each["pace"]["bytes"] / data["parameters"] < 3 * bits

    checked = run("cost_model", tmp_path, "--race", tmp_path / "race.json")[0]["check"]
    predicted = {name: seconds for _, name, _, seconds in checked}
    tiny = ["DDP, tiny model", "GTAdamW, tiny model"]
    assert list(predicted) == [*tiny, "DDP, fp16 hook", "GTAdamW, Compact(4)"]
    assert [predicted[name] for name in tiny] == pytest.approx([0.04, 0.01])


def test_the_finish_lies_between_the_last_two_marks():
    marks = [{"loss": loss, "step": step} for loss, step in [(5, 10), (3, 20), (2, 30)]]
    assert task.finish(marks, 2.25) == {"loss": 2.25, "step": 27.5}
    assert task.finish(marks, 1.9) is None
    assert task.finish([{"loss": math.nan, "step": 10}], 2) is None


def test_the_cost_model_hides_only_what_fits_behind_the_computation():
    link, size = (
        cost_model.Link(8, latency=0.5),
        1e6 * limited_links.PAYLOAD_SHARE,
    )  # a second for each vector
    sent = cost_model.traffic(nodes=4, ddp_hidden=0.5)
    seconds = {name: cost_model.step_seconds(each, link, size, compute=2) for name, each in sent.items()}
    assert seconds == pytest.approx({"ddp": 1 + 3 + 1.5, "dsgd": 2, "gtsgd": 2.5, "gtsgd-blocking": 4.5})


@pytest.mark.parametrize("bits", [1, 4])
def test_the_cost_model_charges_compact_the_bits_that_it_sends(bits):
    comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(2))
    x = torch.zeros(2, 13 * 2**12, requires_grad=True)
    x.grad = torch.ones_like(x)
    torchgt.GTAdamW([x], comm=comm, compressor=torchgt.compression.Compact(bits)).step()
    assert 8 * comm.bytes_sent / (2 * x.numel()) == pytest.approx(cost_model.RACERS[f"compact-{bits}"], 0.01)


def test_interleaving_moves_the_first_place_round():
    order = []
    measuring.interleave({name: lambda name=name: order.append(name) for name in "abc"}, 3)
    assert "".join(order) == "abc" + "bca" + "cab"
