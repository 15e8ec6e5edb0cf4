"""The monitor reports what is true and changes nothing; a plot shows the links that there are."""

import contextlib
import io
import logging.handlers
import subprocess
import sys
import threading
from collections import defaultdict
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchgt
from tests.fixtures.checkpoints import RUNS, Node, simulate
from tests.support.checkpointed import bits, outcome, stateful
from tests.support.harness import run_ranks
from torchgt._models import _collectives
from torchgt._monitoring import _monitor
from torchgt.comm._protocol import _network
from torchgt.topology import geometric, one_peer_exponential, ring


class Writer:
    def __init__(self):
        self.scalars = defaultdict(dict)

    def add_scalar(self, tag, value, step):
        self.scalars[tag.removeprefix("torchgt/")][step] = value


def spread(rows):
    rows = np.array(rows)
    return sum(((row - sum(rows) / len(rows)) ** 2).sum() for row in rows) / len(rows)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors]).tolist()


def monitored(comm, folder):
    """Six steps with every second one logged, and what there was to see after each."""
    run, seen = stateful(comm, dtype=torch.float64), {}
    sent = []  # before the monitor's own averages, which count too
    run.optimizer.register_step_post_hook(lambda *_: sent.append(comm.bytes_sent))
    monitor = torchgt.Monitor(run.optimizer, folder, every=2)

    def look():
        params = list(run.model.parameters())
        trackers = [run.optimizer.state[param]["tracker"] for param in params]
        seen[run.steps] = flat(params), flat(trackers), sent[-1], comm.seconds_waited, monitor.latest

    return seen, bits(run.train(6, look))


def in_processes(rank, folder):
    unwatched = bits(stateful(torchgt.DistributedCommunicator(), dtype=torch.float64).train(6))
    return *monitored(torchgt.DistributedCommunicator(), folder), unwatched


def test_tensorboard_shows_the_true_figures_of_real_processes(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    seen, watched, unwatched = zip(*run_ranks(in_processes, 3, tmp_path, timeout=120), strict=True)
    assert watched == unwatched
    assert len(list(tmp_path.iterdir())) == 1
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}
    assert [list(values) for values in logged.values()] == [[2, 4, 6]] * 5
    for step in (2, 4, 6):
        params, trackers, sent, waited, latest = zip(*(node[step] for node in seen), strict=True)
        expected = {
            "consensus_error": spread(params),
            "tracker_disagreement": spread(trackers),
            "bytes_sent": sum(sent),
            "seconds_waited": sum(waited) / 3,
            "link_wait": latest[0]["link_wait"],
        }
        assert min(expected.values()) > 0
        assert list(latest) == [pytest.approx(expected, rel=1e-12)] * 3
        assert {name: logged[f"torchgt/{name}"][step] for name in expected} == pytest.approx(expected)


def told_of_the_link(rank):
    """On a clock that a step moves by 1,000 s, first one node holds the other up, and then both wait."""
    _monitor.time = SimpleNamespace(perf_counter=lambda: 1000.0 * len(seen))
    logging.getLogger("torchgt").addHandler(log := logging.handlers.BufferingHandler(10))
    comm, seen = torchgt.DistributedCommunicator(), []
    optimizer = torchgt.GTSGD([torch.zeros(3, requires_grad=True)], 0.1, comm=comm)
    monitor = torchgt.Monitor(optimizer, Writer(), every=1)
    for waits in ([900, 0], [600, 800], [500, 500]):
        comm.seconds_waited += waits[rank]
        seen.append(None)
        optimizer.step()
        seen[-1] = round(monitor.latest["link_wait"], 1), len(log.buffer)
    return seen, [record.getMessage() for record in log.buffer]


def test_it_says_once_that_the_link_is_the_limit_and_does_not_mistake_a_slow_node_for_that():
    (first, (message,)), (second, _) = run_ranks(told_of_the_link, 2)
    assert first == [(0.0, 0), (0.6, 1), (0.5, 1)] and second == [(0.0, 0), (0.6, 0), (0.5, 0)]
    assert "before step 2" in message and "Compact" in message


def printed_lines(rank):
    """On a clock that a step moves by 1,000 s: no waiting, then for node 1, and then for the links."""
    _monitor.time = SimpleNamespace(perf_counter=lambda: 1000.0 * len(seen))
    comm, seen, x = torchgt.DistributedCommunicator(), [], torch.zeros(4, requires_grad=True)
    optimizer = torchgt.DSGD([x], 0.5, comm=comm)
    torchgt.Monitor(optimizer, None, every=1)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for waits in ([0, 0], [800, 0], [600, 600]):
            comm.seconds_waited += waits[rank]
            seen.append(None)
            x.grad = torch.full((4,), [1.0, 3.0][rank])
            optimizer.step()
    return printed.getvalue().splitlines()


def test_without_a_writer_node_0_prints_numbers_with_a_scale_and_what_is_waited_for():
    # The mean gradient has norm 4, so the mean moves by 2. Each node ends a step 1 away from the mean.
    start = "moved 2, disagreement 0.5 of that, gradient 4, waiting"
    ends = "0%", "40% for node 1", "60% for the links"
    assert run_ranks(printed_lines, 2) == [[f"step {k}: {start} {end}" for k, end in enumerate(ends, 1)], []]


def test_the_line_estimates_a_large_models_norms_and_changes_nothing(capsys):
    def train(watched):
        torch.manual_seed(0)
        x = torch.zeros(3, 50_000, requires_grad=True)
        optimizer = torchgt.GTSGD([x], 0.1, comm=torchgt.MatrixCommunicator(ring(3)))
        monitor = watched and torchgt.Monitor(optimizer, None, every=2)
        for _ in range(2):
            x.grad = torch.randn_like(x)
            optimizer.step()
        return x, monitor

    (x, monitor), (unwatched, _) = train(True), train(False)
    assert torch.equal(x, unwatched) and capsys.readouterr().out.startswith("step 2: moved")
    expected = x.mean(dim=0).norm().item(), x.grad.mean(dim=0).norm().item()
    assert (monitor.latest["moved"], monitor.latest["gradient_norm"]) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("latency", [0, 3])
@pytest.mark.parametrize("stalls", [0, 0.05, 0.3])
def test_loaders_that_stall_now_and_then_are_not_taken_for_slow_links(monkeypatch, stalls, latency):
    """A step takes 1 s, or 11 s if its loader stalls, and needs what the node before it sent a step ago."""
    busy = 1 + 10 * (np.random.default_rng(0).random((60, 4)) < stalls)

    def ends(latency):
        times = [np.zeros(4)]
        for seconds in busy:
            times.append(np.maximum(times[-1] + seconds, np.roll(times[-1], 1) + latency))
        return np.array(times)

    def worker(comm):
        optimizer = torchgt.GTSGD([torch.zeros(1, requires_grad=True)], comm=comm)
        clock.now = 0.0
        monitor = torchgt.Monitor(optimizer, Writer(), every=len(busy))
        for end, seconds in zip(times[1:, comm.node], busy[:, comm.node], strict=True):
            comm.seconds_waited += end - clock.now - seconds
            clock.now = end
            optimizer.step()
        return monitor.latest["link_wait"]

    clock, times = threading.local(), ends(latency)
    monkeypatch.setattr(_monitor, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(_network, "time", SimpleNamespace(perf_counter=lambda: 0.0))
    share, saved = torchgt.simulate(worker, ring(4))[0], 1 - ends(0)[-1].mean() / times[-1].mean()
    assert share == pytest.approx(saved, abs=0.01) if not (stalls and latency) else share <= saved


@pytest.mark.parametrize("name", RUNS)
def test_logging_changes_no_bit_of_any_method(name):
    def worker(comm, watch):
        node = Node(comm, name)
        if watch:
            torchgt.Monitor(node.optimizer, writer if comm.node == 0 else None, every=2)
        return node.run(0, 5).tolist()

    writer = Writer()
    assert simulate(lambda comm: worker(comm, True), name) == simulate(lambda comm: worker(comm, False), name)
    assert list(writer.scalars["consensus_error"]) == [2, 4]
    if name.startswith(("GT", "DSGD")) and name != "GTLoCo":
        assert ("tracker_disagreement" in writer.scalars) == name.startswith("GT")


def stacked(nodes=4):
    x, frozen = torch.zeros(nodes, 3, dtype=torch.float64, requires_grad=True), torch.rand(nodes, 2)
    x.grad = torch.arange(3.0 * nodes, dtype=torch.float64).view(nodes, 3)
    return x, torchgt.GTSGD([x, frozen], 0.1, comm=torchgt.MatrixCommunicator(ring(nodes)))


def test_stacked_nodes_are_measured_and_frozen_parameters_are_not():
    x, optimizer = stacked()
    monitor = torchgt.Monitor(optimizer, Writer(), every=3)
    for _ in range(3):
        optimizer.step()
    assert monitor.latest["consensus_error"] == pytest.approx(spread(x.tolist()), rel=1e-12)
    assert monitor.latest["tracker_disagreement"] == pytest.approx(
        spread(optimizer.state[x]["tracker"].tolist())
    )
    assert monitor.latest["bytes_sent"] == 3 * (4 * 2) * (2 * 3 * 8)  # steps, links, two float64 vectors


def test_a_step_that_is_not_logged_does_no_more_work_on_tensors():
    class Recorder(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            calls.append(function)
            return function(*args, **(kwargs or {}))

    counts = {}
    for watch in (False, True):
        _, optimizer = stacked()
        if watch:
            torchgt.Monitor(optimizer, Writer(), every=3)
        for step in range(1, 5):
            calls = []
            with Recorder():
                optimizer.step()
            counts[watch, step] = len(calls)
    assert [counts[True, step] > counts[False, step] for step in range(1, 5)] == [False, False, True, False]


def test_nor_does_it_wait_for_anyone():
    def worker(comm):
        optimizer = torchgt.GTSGD([torch.zeros(1, requires_grad=True)], comm=comm)
        monitor = torchgt.Monitor(optimizer, Writer(), every=10)
        for _ in range(2 + comm.node):  # node 1's last step needs only what node 0 has sent already
            optimizer.step()
        return monitor.latest

    assert torchgt.simulate(worker, ring(2)) == [{}, {}]


def test_a_closed_monitor_logs_no_more():
    (_, optimizer), writer = stacked(), Writer()
    monitor = torchgt.Monitor(optimizer, writer, every=1)
    optimizer.step()
    monitor.close()
    optimizer.step()
    assert list(writer.scalars["bytes_sent"]) == [1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda node: None if node else {"writer": Writer()}, "disagree on the call (Monitor"),
        (lambda node: {"writer": Writer(), "every": 5 + node}, "`every` (5 on node 0; 6 on node 1)"),
        (lambda node: {"writer": 3}, "writer must be a folder or have add_scalar()"),
    ],
    ids=["on node 0 alone", "other intervals", "no writer"],
)
def test_a_mistake_raises_on_every_node_at_once(arguments, cause):
    def worker(comm):
        run = stateful(comm)
        if arguments(comm.node):
            torchgt.Monitor(run.optimizer, **arguments(comm.node))
        run.optimizer.step()

    for error in torchgt.simulate(lambda comm: outcome(worker, comm), ring(2)):
        assert cause in error


def test_bad_arguments_are_named():
    x, optimizer = stacked()
    with pytest.raises(TypeError, match="one of torchgt's optimizers, got SGD"):
        torchgt.Monitor(torch.optim.SGD([x]))
    with pytest.raises(ValueError, match="every must be at least 1"):
        torchgt.Monitor(optimizer, every=0)


@pytest.mark.parametrize("at_once", [1, 2**24])
def test_the_consensus_error_is_exact_for_any_dtype_and_in_pieces(monkeypatch, at_once):
    monkeypatch.setattr(_collectives, "_NUMBERS_AT_ONCE", at_once)
    tensors = [torch.tensor([256, 258]).bfloat16(), torch.tensor([2j, -2j]), torch.tensor([[0, 0], [6, 8]])]
    assert torchgt.consensus_error(tensors, torchgt.MatrixCommunicator(ring(2))) == 1 + 4 + 25


def test_the_package_works_without_its_extras_and_names_the_one_that_is_missing():
    code = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "tensorboard", "lightning", "accelerate", "transformers"]))
import torchgt
from torchgt._monitoring._monitor import _open
calls = lambda: torchgt.plot_topology([[1]]), lambda: _open("runs"), lambda: __import__("torchgt.lightning")
for call in calls:
    try:
        call()
    except ImportError as error:
        print(str(error).partition("pip install ")[2])
"""
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True
    )
    assert result.stdout.split() == ["matplotlib", "tensorboard", "'torchgt[lightning]'"]


def plot(topology, **options):
    """The axes, where the nodes are, and the links as pairs of the nodes nearest to their ends."""
    ax = torchgt.plot_topology(topology, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    *lines, dots = ax.collections
    places = np.asarray(dots.get_offsets())
    ends = [segment for each in lines for segment in each.get_segments()]
    ends += [arrow.get_path().vertices[[0, 2]] for arrow in ax.patches]  # the shaft, from tail to head
    links = {tuple(int(np.linalg.norm(places - end, axis=1).argmin()) for end in pair) for pair in ends}
    return ax, places, links


def test_a_plot_puts_nodes_at_their_positions_and_draws_each_link():
    graph = nx.path_graph(4)
    positions = {0: (0, 0), 1: (3, 1), 2: (1, 2), 3: (2, 5)}
    nx.set_node_attributes(graph, positions, "pos")
    ax, places, links = plot(graph)
    assert places.tolist() == list(map(list, positions.values()))
    assert links == {(0, 1), (1, 2), (2, 3)}
    assert [text.get_text() for text in ax.texts] == ["0", "1", "2", "3"]


@pytest.mark.parametrize("step", [0, 1, None])
def test_arrows_point_from_sender_to_receiver(step):
    topology = one_peer_exponential(5)
    weights = sum(topology.matrix(k) for k in (range(topology.period) if step is None else [step]))
    ax, _, links = plot(topology, step=step)
    assert links == {(j, i) for i in range(5) for j in range(5) if i != j and weights[i, j] > 0}
    assert ax.get_title() == f"5 nodes, {'all 3 steps' if step is None else f'step {step}'}"


def test_plots_of_one_node_and_of_many():
    pyplot.switch_backend("agg")
    ax = torchgt.plot_topology(ring(1))
    pyplot.close(ax.figure)
    assert ax.get_title() == "1 node"
    topology = geometric(100, radius=0.25, seed=0)
    ax, _, links = plot(topology)
    assert len(links) == (topology.matrix().triu(1) > 0).sum()
    assert not ax.texts
    with pytest.raises(ValueError, match="a plot shows at most 100,000"):
        torchgt.plot_topology(ring(60_000))
