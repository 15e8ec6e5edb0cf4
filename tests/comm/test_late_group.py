"""What was built before `init_process_group`, as it may be under mp.spawn or Slurm, never trains alone."""

import pickle

import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support.checkpointed import outcome
from tests.support.harness import run_ranks


def build(method, **options):
    return method([torch.zeros(1, requires_grad=True)], lr=0.1, **options)


def pull(optimizer, target, steps):
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        x.grad = x.detach() - target
        optimizer.step()
        if isinstance(optimizer, torchgt.GTSAGA):
            optimizer.set_index(0)
    return x.item()


def early_and_late(rank, store, from_the_parent):
    dist.destroy_process_group()
    early = [build(torchgt.GTSGD), build(torchgt.GTSAGA, num_components=1), pickle.loads(from_the_parent)]
    early[1].set_index(0)
    pull(begun := build(torchgt.GTSGD), 1, 1)
    by_choice = build(torchgt.GTSGD, comm=torchgt.MatrixCommunicator(torchgt.topology.complete(1)))
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    ends = [pull(optimizer, 10 * rank, 120) for optimizer in (*early, by_choice)]
    return ends, outcome(pull, begun, 1, 1)


def test_an_optimizer_joins_the_group_or_says_why_it_cannot(tmp_path):
    parents = pickle.dumps(build(torchgt.GTSGD))
    for rank, (ends, error) in enumerate(run_ranks(early_and_late, 2, (tmp_path / "s").as_uri(), parents)):
        assert ends == pytest.approx([5, 5, 5, 10 * rank], abs=1e-3)
        assert "before there was a process group" in error
