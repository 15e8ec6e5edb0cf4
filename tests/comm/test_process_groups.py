"""What only real processes can get wrong: subgroups, defaults, and exchanges left in flight."""

import gc
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support.harness import run_ranks
from tests.support.oracles import listings
from tests.support.problems import IRREGULAR, LeastSquares, assert_near, starts_apart
from tests.support.training import Case, Trace, Trainer, assert_same_bits, join, train

pytestmark = starts_apart


def test_a_distributed_communicator_needs_a_process_group():
    with pytest.raises(ValueError, match="init_process_group"):
        torchgt.DistributedCommunicator()


PAIR = Case("GTSGD", problem=LeastSquares([3, 2]), network=[np.array([[0.75, 0.25], [0.25, 0.75]])], steps=6)
LONG = replace(PAIR, problem=LeastSquares(), network=IRREGULAR)


def on_ranks_1_and_3(rank):
    group = dist.new_group([1, 3], timeout=timedelta(seconds=30))
    if rank not in (1, 3):
        return None
    comm = torchgt.DistributedCommunicator(PAIR.topology, group=group)
    trainer = Trainer(PAIR, comm)
    trace = trainer.run()
    torchgt.broadcast(trainer.model, comm)
    return comm.node, trace, float(comm.average(rank)), trainer.point()


def with_defaults(rank):
    """Each row of the identity, mixed once, is that node's row of the weights."""
    row = torch.eye(4, dtype=torch.float64)[rank]
    default, named = torchgt.DistributedCommunicator(), torchgt.DistributedCommunicator("star")
    x = row.clone().requires_grad_()
    x.grad = torch.zeros_like(x)
    torchgt.DSGD([x], lr=0.1, same_start=False).step()
    return [default.mix(row), default.mix(row), named.mix(row), x.detach()]


def with_the_wrong_size(rank):
    with pytest.raises(ValueError) as caught:
        torchgt.DistributedCommunicator(torchgt.topology.ring(5))
    return str(caught.value)


def with_one_node_paused(rank):
    """Node 3 pauses until node 0, two links away, has taken two more steps.

    Node 0 gets that far only if a step waits for neighbors alone, and sends before the next one begins.
    """
    trainer = Trainer(LONG, torchgt.DistributedCommunicator(LONG.topology, timeout=timedelta(seconds=20)))
    trainer.run(2)
    if rank == 3:
        dist.recv(torch.zeros(1), src=0)
    trainer.run(2)
    if rank == 0:
        dist.send(torch.zeros(1), dst=3)
    return trainer.run()


def after_dropping(rank, case):
    """Abandon runs with an exchange in flight, in several ways, and train again after each."""
    traces = []
    comm = torchgt.DistributedCommunicator(case.topology)
    for dropped in ("optimizer", "both", "closed", "both, early on even ranks"):
        trainer = Trainer(replace(case, lr=0.3), comm)
        # The worst order: the odd ranks post their last exchange when the even ones have dropped theirs.
        late = "early" in dropped and rank % 2 == 1
        trainer.run(2)
        if late:
            dist.barrier()
        trainer.step()
        if dropped == "closed":
            comm.close()
        del trainer
        if dropped != "optimizer":
            del comm
        gc.collect()
        if "early" in dropped and not late:
            dist.barrier()
        dist.barrier()
        if dropped != "optimizer":
            comm = torchgt.DistributedCommunicator(case.topology)
        traces.append(train(comm, case))
    return traces


def everything_on_four_ranks(rank):
    workers = (on_ranks_1_and_3, with_defaults, with_the_wrong_size, with_one_node_paused)
    return {worker.__name__: worker(rank) for worker in workers} | {"dropping": after_dropping(rank, LONG)}


@pytest.fixture(scope="module")
def ranks():
    results = run_ranks(everything_on_four_ranks, 4)
    return {name: [result[name] for result in results] for name in results[0]}


def listing(case):
    return Trace(*listings.gt_dsgd(case.problem, *case.network, case.lr * case.scales, case.samples))


def test_a_subgroup_numbers_its_nodes_from_zero_and_trains_by_itself(ranks):
    nodes, traces, means, broadcasts = zip(*ranks["on_ranks_1_and_3"][1::2], strict=True)
    assert (nodes, means) == ((0, 1), (2.0, 2.0))
    assert_near(join(traces).points, listing(PAIR).points)
    assert_near(broadcasts, [traces[0].points[-1]] * 2, 0)


def test_the_topology_defaults_to_one_peer_exponential_and_may_be_a_name(ranks):
    default, star = torchgt.topology.one_peer_exponential(4), torchgt.topology.star(4)
    expected = [default.matrix(0), default.matrix(1), star.matrix(), default.matrix(0)]
    assert_near(np.array(ranks["with_defaults"]).swapaxes(0, 1), expected)


def test_a_topology_of_the_wrong_size_is_refused_on_every_rank(ranks):
    assert all("5" in message and "4" in message for message in ranks["with_the_wrong_size"])


def test_a_node_runs_ahead_of_a_paused_one_that_is_not_its_neighbor(ranks):
    assert_near(join(ranks["with_one_node_paused"]).points, listing(LONG).points[4:])


def test_the_group_still_works_after_an_exchange_in_flight_is_dropped(ranks):
    for traces in zip(*ranks["dropping"], strict=True):
        assert_near(join(traces).points, listing(LONG).points)


KEPT_UNTIL_EXIT = []


def end_with_exchanges_in_flight(rank):
    trace = train(torchgt.DistributedCommunicator(PAIR.topology), PAIR)
    KEPT_UNTIL_EXIT.append(Trainer(PAIR, torchgt.DistributedCommunicator(PAIR.topology)))
    again = KEPT_UNTIL_EXIT[0].run()
    gc.collect()
    dist.barrier()
    dist.destroy_process_group()
    return trace, again


def test_a_script_ends_cleanly_with_exchanges_in_flight():
    # The launch itself fails if a rank hangs or crashes while the interpreter shuts down.
    dropped, kept = zip(*run_ranks(end_with_exchanges_in_flight, 2, fresh_interpreter=True), strict=True)
    assert_near(join(dropped).points, listing(PAIR).points)
    assert_same_bits(join(kept), join(dropped))
