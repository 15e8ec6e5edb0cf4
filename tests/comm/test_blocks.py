"""Several nodes a rank: the same iterates as in one process, and no row sent that is not needed."""

from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support.modes import launch, whole_network

NODES, STEPS = 8, 3
SIZE = 101  # two of them make a row long enough for `MatrixCommunicator` to pad
BLOCKS = [range(0, 3), range(3, 6), range(6, 8)]
TOPOLOGIES = {
    "ring": torchgt.topology.ring(NODES),
    "one peer": torchgt.topology.one_peer_exponential(NODES),
    "scattered rows": torchgt.Topology.from_matrix(
        0.5 * np.eye(NODES) + 0.5 * np.eye(NODES)[[5, 6, 1, 0, 7, 2, 4, 3]]
    ),
}


def train(comm, after_step=lambda: None):
    targets = torch.tensor(np.random.default_rng(0).normal(size=(NODES, SIZE))[comm.nodes])
    x = torch.zeros_like(targets, requires_grad=True)
    optimizer = torchgt.GTSGD([x], lr=0.3, momentum=0.5, comm=comm, overlap=False)
    for _ in range(2 * STEPS):
        x.grad = x.detach() - targets
        optimizer.step()
        after_step()
    return x.detach().numpy()


def train_and_record(comm):
    """The iterates, and each step's (peer, bytes) as gloo was handed them."""
    isend, steps = dist.isend, [[]]

    def recording(tensor, *, group_dst, **options):
        steps[-1].append((group_dst, tensor.nbytes))
        return isend(tensor, group_dst=group_dst, **options)

    with mock.patch.object(dist, "isend", recording):
        return train(comm, lambda: steps.append([])), steps[:-1]


@pytest.fixture(scope="module")
def by_rank():
    return launch("blocks", {name: (topology, train_and_record) for name, topology in TOPOLOGIES.items()})


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_eight_nodes_on_three_ranks_match_one_process(by_rank, name):
    expected = train(whole_network(TOPOLOGIES[name]))
    np.testing.assert_allclose(np.concatenate([x for x, _ in by_rank[name]]), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_a_rank_gets_one_message_with_only_the_rows_that_it_needs(by_rank, name):
    row_bytes = 2 * SIZE * 8  # parameters and tracker; a row's header is too small to make up another
    for rank, block in enumerate(BLOCKS):
        for step in range(STEPS, 2 * STEPS):  # the first step also holds the roll call
            weights = TOPOLOGIES[name].matrix(step).numpy()
            needed = [(peer, weights[rows][:, block].any(axis=0).sum()) for peer, rows in enumerate(BLOCKS)]
            sent = [(peer, size // row_bytes) for peer, size in by_rank[name][rank][1][step]]
            assert sorted(sent) == [(peer, count) for peer, count in needed if count and peer != rank]
