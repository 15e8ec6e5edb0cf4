"""Dynamic average consensus follows the network mean of a signal that keeps changing."""

import itertools

import numpy as np
import pytest
import torch

import torchgt
from tests.support.modes import MODES, launch
from tests.support.oracles import listings
from tests.support.problems import IRREGULAR, ONE_WAY, SCHEDULE, assert_near, held

SIGNALS = np.random.default_rng(0).normal(size=(15, 4, 2, 3))  # [step, node, ...]


def follow(comm, signals):
    """Reuse one tensor for the signal and spoil each estimate, as a careless caller may."""
    consensus, estimates = torchgt.DynamicConsensus(comm), []
    signal = held(comm, signals[0])
    for values in signals:
        estimate = consensus.update(signal.copy_(held(comm, values)))
        estimates.append((estimate if comm.stacked else estimate[None]).numpy().copy())
        estimate.fill_(torch.nan)
    return np.array(estimates)


def run(mode, network, signals):
    jobs = {"follow": (torchgt.Topology.from_schedule(network), follow, signals)}
    return np.concatenate(launch(mode, jobs)["follow"], axis=1)


@pytest.mark.parametrize("mode", MODES)
def test_estimates_follow_the_recursion(mode):
    expected = [list(SIGNALS[0])]
    for before, signal in itertools.pairwise(SIGNALS):
        expected.append(
            [listings.gossip(*ONE_WAY, expected[-1], i) + signal[i] - before[i] for i in range(4)]
        )
    assert_near(run(mode, ONE_WAY, SIGNALS), expected)


def test_the_mean_estimate_is_the_mean_signal_at_every_step():
    assert_near(run("matrix", SCHEDULE, SIGNALS).mean(axis=1), SIGNALS.mean(axis=1))


@pytest.mark.parametrize("network", [IRREGULAR, SCHEDULE], ids=["fixed", "schedule"])
def test_every_node_locks_on_to_a_mean_that_never_stops_moving(network):
    common = np.sin(np.arange(250.0)).reshape(-1, 1, 1, 1)
    signals = SIGNALS[0] + common
    assert_near(run("matrix", network, signals)[-5:], np.repeat(signals[-5:].mean(1, keepdims=True), 4, 1))


def test_a_loss_can_be_followed_without_keeping_its_graph():
    def worker(comm):
        consensus, x = torchgt.DynamicConsensus(comm), torch.tensor(float(comm.node), requires_grad=True)
        return [consensus.update(x**2) for _ in range(2)][-1]

    for estimate in torchgt.simulate(worker, torchgt.topology.complete(4)):
        assert not estimate.requires_grad
        assert_near(estimate, 3.5, 1e-6)


def test_a_signal_that_changes_shape_is_refused():
    consensus = torchgt.DynamicConsensus(torchgt.MatrixCommunicator(*IRREGULAR))
    consensus.update(torch.zeros(4, 3))
    with pytest.raises(ValueError, match="shape"):
        consensus.update(torch.zeros(4, 1))
