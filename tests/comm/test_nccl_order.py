"""Training through the NCCL transport, on a stand-in that enforces NCCL's ordering rules."""

import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support.loops import (
    METHODS,
    accepted,
    assert_close,
    backward_of,
    build,
    flat,
    mlp,
    noise,
    representatives,
    train,
)
from tests.support.problems import IRREGULAR, ONE_WAY, SCHEDULE, assert_near, held, starts_apart
from tests.support.stepping import take_step
from tests.support.strict_nccl import Violation, batch_isend_irecv, operation, run_on_nccl
from tests.support.training import Case, Trainer

IDLE_NODES = torchgt.Topology.from_schedule(SCHEDULE)


def on_nccl(monkeypatch, worker, topology, ranks=4):
    def main(group):
        return worker(torchgt.DistributedCommunicator(topology, group=group, stacked=ranks < 4))

    return run_on_nccl(monkeypatch, main, ranks)


def post(group, *messages):
    return batch_isend_irecv([operation(op, tensor, group, 1 - group.rank()) for op, tensor in messages])[0]


def both_send_first(group):
    post(group, (dist.isend, torch.ones(1)))
    post(group, (dist.irecv, torch.ones(1))).wait()


def in_different_orders(group):
    for size in (1, 2) if group.rank() else (2, 1):
        post(group, (dist.isend, torch.ones(size)), (dist.irecv, torch.ones(size)))


def overwriting_a_send(group):
    work = post(group, (dist.isend, sent := torch.ones(1)), (dist.irecv, torch.ones(1)))
    sent.zero_()
    work.wait()


def never_answered(group):
    if group.rank():
        post(group, (dist.isend, torch.ones(1)))


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (both_send_first, "deadlock"),
        (never_answered, "deadlock"),
        (in_different_orders, "differ in size"),
        (overwriting_a_send, "changed in flight"),
        (post, "empty batch"),
    ],
)
def test_the_stand_in_catches(monkeypatch, mistake, complaint):
    def worker(group):
        group.allreduce([torch.zeros(1)]).wait()
        mistake(group)

    with pytest.raises(Violation, match=complaint):
        run_on_nccl(monkeypatch, worker, 2)


def test_the_stand_in_catches_a_batch_as_a_groups_first_call(monkeypatch):
    with pytest.raises(Violation, match="first call"):
        run_on_nccl(monkeypatch, both_send_first, 2)


@starts_apart
@representatives
@pytest.mark.parametrize(
    ("network", "options", "ranks"),
    [
        (IRREGULAR, {}, 4),
        (SCHEDULE, {}, 4),
        (SCHEDULE, {"adapt_then_combine": True}, 4),
        (ONE_WAY, {"overlap": False}, 4),
        (SCHEDULE, {}, 3),
    ],
    ids=["irregular", "idle nodes", "two rounds", "one way", "blocks"],
)
def test_the_iterates_are_those_of_the_mixing_matrix(monkeypatch, method, network, options, ranks):
    topology = torchgt.Topology.from_schedule(IRREGULAR if METHODS[method].symmetric else network)
    options = accepted(method, **options, anchor="average")  # such snapshots discard an exchange in flight

    def worker(comm):
        x = torch.nn.Parameter(held(comm, noise(0, 4, 5)))
        optimizer = build(method, [x], comm=comm, same_start=False, **options)
        train(optimizer, lambda: (x - held(comm, noise(1, 4, 5))).cosh().sum().backward(), 9)
        return x.detach().view(-1, 5)

    rows = torch.cat(on_nccl(monkeypatch, worker, topology, ranks))
    assert_close(rows, worker(torchgt.MatrixCommunicator(topology)))


@starts_apart
def test_a_step_is_one_batch_and_no_collective(monkeypatch):
    case, batches = Case("GTSGD", steps=6), []

    def worker(group):
        trainer = Trainer(case, torchgt.DistributedCommunicator(case.topology, group=group))
        trainer.step()
        before = group.collectives, batches.count(group.rank())
        trainer.run()
        return group.collectives - before[0], batches.count(group.rank()) - before[1]

    def counted(operations):
        batches.append(operations[0].group.rank())
        return batch_isend_irecv(operations)

    monkeypatch.setattr("tests.support.strict_nccl.batch_isend_irecv", counted)
    assert run_on_nccl(monkeypatch, worker, 4) == [(0, 5)] * 4


def test_mix_may_be_a_groups_first_call_though_a_node_is_idle(monkeypatch):
    topology = torchgt.Topology.from_schedule(SCHEDULE[1:])
    mixed = on_nccl(monkeypatch, lambda comm: comm.mix(torch.tensor(float(comm.node))).item(), topology)
    assert_near(mixed, SCHEDULE[1] @ [0, 1, 2, 3], 1e-6)


@representatives
def test_two_optimizers_and_every_other_call_share_a_group_with_exchanges_in_flight(monkeypatch, method):
    def worker(comm):
        first, second, seen = mlp(), mlp(), []  # of one size, so that only the values would show a mix-up
        optimizer = build(method, first.parameters(), comm=comm)
        other = build("GTSGD", second.parameters(), comm=comm, adapt_then_combine=True)
        for k in range(9):
            take_step(optimizer, backward_of(first, comm.node), k)
            seen.append(comm.mix(flat(first).repeat(2)))
            if k % 2:
                take_step(other, backward_of(second, comm.node + 4), k)
            if k == 1:
                seen.append(comm.average(flat(second)))
                torchgt.broadcast(first, comm)
            elif k == 2:
                first[0].requires_grad_(False)
                comm.wait()
            elif k == 4:
                optimizer.load_state_dict(optimizer.state_dict())
                seen.append(torchgt.average_state_dict(first, comm))
            elif k == 5:
                other = build("DSGD", second.parameters(), comm=comm)  # drops one in mid-exchange
                torchgt.broadcast(second, comm)
        comm.close()
        return flat(first), flat(second), seen

    topology = IRREGULAR[0] if METHODS[method].symmetric else IDLE_NODES
    assert_close(on_nccl(monkeypatch, worker, topology), torchgt.simulate(worker, topology))


def test_different_models_are_refused_before_any_payload(monkeypatch):
    def worker(comm):
        model = torch.nn.Linear(3, 2 if comm.node else 1).double()
        with pytest.raises(ValueError) as caught:
            train(build("GTSGD", model.parameters(), comm=comm), backward_of(model, 0))
        return str(caught.value)

    for message in on_nccl(monkeypatch, worker, IDLE_NODES):
        assert "(1, 3) on node 0" in message


def test_nodes_that_differ_in_overlap_are_refused_as_their_messages_would_pair_wrongly(monkeypatch):
    def worker(comm):
        model = mlp()
        optimizer = build("DSGD", model.parameters(), comm=comm, overlap=comm.node != 2)
        for k in range(3):
            take_step(optimizer, backward_of(model, comm.node), k)
            comm.mix(torch.zeros_like(flat(model)))

    with pytest.raises(ValueError, match=r"overlap.*False on node 2"):
        on_nccl(monkeypatch, worker, torchgt.topology.ring(4))


def test_an_error_from_nccl_names_the_neighbors(monkeypatch):
    def worker(comm):
        model = mlp()
        optimizer = build("GTSGD", model.parameters(), comm=comm)
        train(optimizer, backward_of(model, comm.node), 1)
        for transfer in comm._network.control.ledger.unfinished:
            transfer._works[0].wait = fail
        with pytest.raises(torchgt.CommunicationError) as caught:
            optimizer.step()
        return str(caught.value)

    def fail():
        raise dist.DistBackendError("NCCL communicator was aborted")

    assert "step 1: node 1 and node 3 could not" in on_nccl(monkeypatch, worker, torchgt.topology.ring(4))[0]
