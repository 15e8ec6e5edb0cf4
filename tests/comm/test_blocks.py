"""Several nodes a rank: the same iterates as in one process, and no row sent that is not needed."""

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support.harness import run_ranks

NODES, RANKS, STEPS = 8, 3, 3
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


def train_and_record(rank):
    """For each topology, the iterates, and each step's (peer, bytes) as gloo was handed them."""
    isend, results, steps = dist.isend, {}, []

    def recording(tensor, *, group_dst, **options):
        steps[-1].append((group_dst, tensor.nbytes))
        return isend(tensor, group_dst=group_dst, **options)

    dist.isend = recording
    for name, topology in TOPOLOGIES.items():
        steps[:] = [[]]
        comm = torchgt.DistributedCommunicator(topology, stacked=True)
        results[name] = train(comm, lambda: steps.append([])), steps[:-1]
    return results


@pytest.fixture(scope="module")
def by_rank():
    return run_ranks(train_and_record, RANKS)


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_eight_nodes_on_three_ranks_match_one_process(by_rank, name):
    expected = train(torchgt.MatrixCommunicator(TOPOLOGIES[name]))
    np.testing.assert_allclose(
        np.concatenate([each[name][0] for each in by_rank]), expected, rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_a_rank_gets_one_message_with_only_the_rows_that_it_needs(by_rank, name):
    row_bytes = 2 * SIZE * 8  # parameters and tracker; a row's header is too small to make up another
    for rank, block in enumerate(BLOCKS):
        for step in range(STEPS, 2 * STEPS):  # the first step also holds the roll call
            weights = TOPOLOGIES[name].matrix(step).numpy()
            needed = [(peer, weights[rows][:, block].any(axis=0).sum()) for peer, rows in enumerate(BLOCKS)]
            sent = [(peer, size // row_bytes) for peer, size in by_rank[rank][name][1][step]]
            assert sorted(sent) == [(peer, count) for peer, count in needed if count and peer != rank]
