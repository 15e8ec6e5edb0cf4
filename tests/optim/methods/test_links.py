"""Rules that see each neighbor, and exchanges that name their streams."""

import copy
import inspect
import io

import networkx as nx
import numpy as np
import pytest
import torch
from link_rules import ADMM, ClippedGossip, RelaySum

import torchgt
from tests.support.modes import MODES, launch
from torchgt.compose import Optimizer, PushSum, Rule

TREE = torchgt.Topology.from_graph(nx.Graph([(0, 1), (0, 2), (2, 3), (2, 4)]))
GRAPH = torchgt.Topology.from_graph(nx.Graph([(0, 1), (0, 2), (2, 3), (2, 4), (1, 4), (0, 4)]))
RANDOM = np.random.default_rng(0)
CURVATURES, TARGETS, START = 0.5 + RANDOM.random((5, 3)), 3 * RANDOM.normal(size=(5, 3)), np.ones(3)
LR, STEPS = 0.2, 12


class AugDGM(Rule):
    """x' = W (x - lr y),  y' = W (y + g' - g): two exchanges in a step, of one vector each."""

    def setup(self, work):
        self.parameters, self.tracker = (work.stream(name, blocking=True) for name in ("parameters", "y"))
        self.last = work.vector("last_gradient")

    def update(self, step, x, gradient):
        self.tracker.sent.add_(gradient - self.last)
        self.last.copy_(gradient)
        step.exchange(self.tracker)
        self.tracker.mix_into(self.tracker.sent)
        step.descend(x, self.tracker.sent)
        step.exchange(self.parameters)
        self.parameters.mix_into(x)


def gradient(node, x):
    return CURVATURES[node] * (x - TARGETS[node])


def admm(w, neighbors):
    """In the textbook's variables: a point z and multipliers for each link."""
    x, rho = [START] * 5, 0.7 * w / LR
    z = {(i, j): START for i in range(5) for j in neighbors[i]}
    multiplier = dict.fromkeys(z, 0)
    for _ in range(STEPS):
        x = [
            (
                x[i] / LR
                - gradient(i, x[i])
                + sum(rho[i, j] * z[i, j] - multiplier[i, j] for j in neighbors[i])
            )
            / (1 / LR + sum(rho[i, j] for j in neighbors[i]))
            for i in range(5)
        ]
        z = {(i, j): (x[i] + x[j]) / 2 for i, j in z}
        multiplier = {(i, j): multiplier[i, j] + rho[i, j] * (x[i] - z[i, j]) for i, j in z}
    return x


def relay_sum(w, neighbors):
    """Each node averages every node's model, which is a step older for each link beyond the first."""
    hops, x, history = dict(nx.shortest_path_length(nx.Graph(neighbors))), [START] * 5, []
    for step in range(STEPS):
        history.append([x[i] - LR * gradient(i, x[i]) for i in range(5)])
        ages = [{j: max(hops[i][j] - 1, 0) for j in range(5)} for i in range(5)]
        x = [np.mean([history[step - age][j] for j, age in each.items() if age <= step], 0) for each in ages]
    return x


def clipped(w, neighbors):
    x = [START] * 5
    for _ in range(STEPS):
        y = [x[i] - LR * gradient(i, x[i]) for i in range(5)]
        x = [
            y[i]
            + sum(w[i, j] * (y[j] - y[i]) * min(1, 1.5 / np.linalg.norm(y[j] - y[i])) for j in neighbors[i])
            for i in range(5)
        ]
    return x


def aug_dgm(w, neighbors):
    x, y, last = np.array([START] * 5), 0, 0
    for _ in range(STEPS):
        g = CURVATURES * (x - TARGETS)
        y, last = w @ (y + g - last), g
        x = w @ (x - LR * y)
    return x


# The rule, its topology, its oracle, and the numbers that it sends over a link in a step.
CASES = {
    "admm": (ADMM(0.7), GRAPH, admm, 3),
    "relay": (RelaySum(), TREE, relay_sum, 4),
    "clipped": (ClippedGossip(1.5), GRAPH, clipped, 3),
    "aug-dgm": (AugDGM(), GRAPH, aug_dgm, 6),
}


def build(comm, rule, **options):
    x = torch.ones((len(comm.nodes), 3) if comm.stacked else 3, dtype=torch.float64, requires_grad=True)
    return x, Optimizer([x], LR, rule=rule, comm=comm, **options)


def advance(x, optimizer, steps):
    for _ in range(steps):
        x.grad = torch.from_numpy(gradient(list(optimizer.comm.nodes), x.detach().numpy())).view_as(x)
        optimizer.step()
    return x.detach().view(-1, 3).numpy()


def train_with_a_restart(comm, rule):
    x, optimizer = build(comm, rule)
    advance(x, optimizer, 2)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    (again := Optimizer([x], LR, rule=rule, comm=comm)).load_state_dict(
        torch.load(io.BytesIO(file.getvalue()))
    )
    advance(x, again, 1)
    before = comm.bytes_sent
    return advance(x, again, STEPS - 3), comm.bytes_sent - before


@pytest.mark.parametrize("mode", MODES)
def test_each_rule_follows_its_oracle_across_a_restart_and_pays_for_what_it_sends(mode):
    results = launch(mode, {name: (case[1], train_with_a_restart, case[0]) for name, case in CASES.items()})
    for name, (_, topology, oracle, numbers) in CASES.items():
        points, sent = zip(*results[name], strict=True)
        graph = topology.graph()
        expected = oracle(topology.matrix().numpy(), {node: list(graph[node]) for node in range(5)})
        np.testing.assert_allclose(np.concatenate(points), expected, rtol=0, atol=1e-12, err_msg=name)
        assert sum(sent) == (STEPS - 3) * 2 * graph.number_of_edges() * numbers * 8, name


@pytest.mark.parametrize("rule", [ADMM, RelaySum, ClippedGossip])
def test_a_rule_is_short_and_runs_on_a_single_node_and_after_a_copy(rule):
    assert len(inspect.getsourcelines(rule)[0]) < 40
    x, optimizer = build(torchgt.MatrixCommunicator(torchgt.topology.path(1)), rule())
    advance(x, optimizer, 2)
    assert advance(*copy.deepcopy((x, optimizer)), 300)[0] == pytest.approx(TARGETS[0])


def test_admm_is_exact():
    points = advance(*build(torchgt.MatrixCommunicator(GRAPH), ADMM()), 600)
    assert np.abs(points - (CURVATURES * TARGETS).sum(0) / CURVATURES.sum(0)).max() < 1e-12


@pytest.mark.parametrize(
    ("topology", "options", "message"),
    [
        (torchgt.topology.one_peer_exponential(5), {}, "fixed and go both ways"),
        (torchgt.topology.exponential(5), {}, "fixed and go both ways"),
        (GRAPH, {"compressor": torchgt.compression.Quantize(8)}, "cannot take a compressor"),
        (GRAPH, {"gossip_rounds": 2}, "or gossip_rounds"),
    ],
)
def test_what_links_cannot_do_is_refused_and_changes_nothing(topology, options, message):
    x, optimizer = build(torchgt.MatrixCommunicator(topology), ClippedGossip(), **options)
    with pytest.raises(ValueError, match=message):
        advance(x, optimizer, 1)
    assert (x == 1).all()


def test_state_by_link_is_refused_on_another_topology_with_as_many_links():
    x, optimizer = build(torchgt.MatrixCommunicator(TREE), ADMM())
    advance(x, optimizer, 1)
    _, other = build(torchgt.MatrixCommunicator(torchgt.topology.path(5)), ADMM())
    with pytest.raises(ValueError, match="keeps state for each link"):
        other.load_state_dict(optimizer.state_dict())


def test_a_stream_that_was_not_named_cannot_be_mixed():
    class Forgetful(AugDGM):
        def update(self, step, x, gradient):
            step.exchange(self.tracker)
            self.parameters.mix_into(x)

    with pytest.raises(ValueError, match="'parameters' is blocking"):
        advance(*build(torchgt.MatrixCommunicator(GRAPH), Forgetful()), 1)


def test_push_sums_mass_travels_with_parameters_that_are_named():
    comm = torchgt.MatrixCommunicator(nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]))
    points = advance(*build(comm, PushSum(AugDGM())), 700)
    assert np.abs(points - (CURVATURES * TARGETS).sum(0) / CURVATURES.sum(0)).max() < 1e-9


def test_a_linear_solver_takes_a_rule_and_gives_the_iterates_of_autograd():
    features = torch.from_numpy(np.random.default_rng(1).normal(size=(5, 6, 2)))
    ours, theirs = (torchgt.linear.Logistic(features, features[..., 0] > 0.3, l2=0.1) for _ in range(2))
    torchgt.linear.fit(ours, "dgd", rule=ADMM(), lr=0.5, epochs=7, comm=torchgt.MatrixCommunicator(GRAPH))
    optimizer = Optimizer(theirs.parameters(), 0.5, rule=ADMM(), comm=torchgt.MatrixCommunicator(GRAPH))
    for _ in range(7):
        optimizer.zero_grad()
        theirs.loss().sum().backward()
        optimizer.step()
    torch.testing.assert_close(ours.coefficients, theirs.coefficients, rtol=0, atol=1e-14)
