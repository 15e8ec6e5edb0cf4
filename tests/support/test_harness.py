"""The multi-process tests mean something only if the harness notices a rank that goes wrong."""

import os
import signal
import threading

import pytest
import torch
import torch.distributed as dist

from tests.support.harness import RanksFailed, run_ranks


def add_up(rank, tensor):
    tensor += rank
    dist.all_reduce(tensor)
    return rank, os.getpid(), tensor.item()


def misbehave(rank, how):
    dist.barrier()
    fault = how.get(rank)
    if fault == "raise":
        raise KeyError("the reason")
    if fault == "exit":
        os._exit(3)
    if fault == "exit quietly":
        os._exit(0)
    if fault == "freeze":
        os.kill(os.getpid(), signal.SIGSTOP)
    if fault == "hang":
        threading.Event().wait()
    return rank


def test_ranks_are_separate_processes_in_one_group():
    ranks, process_ids, totals = zip(*run_ranks(add_up, 3, torch.tensor(10)), strict=True)
    assert ranks == (0, 1, 2)
    assert len({*process_ids, os.getpid()}) == 4
    assert totals == (33, 33, 33)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raise", r"(?s)rank 1.*in misbehave.*KeyError: 'the reason'"),
        ("exit", "rank 1 exited with code 3"),
        ("exit quietly", "rank 1 exited without returning a result"),
    ],
)
def test_a_failing_rank_fails_the_launch(fault, message):
    with pytest.raises(RanksFailed, match=message):
        run_ranks(misbehave, 2, {1: fault})


def test_a_hanging_rank_is_given_up_on():
    with pytest.raises(RanksFailed, match="did not finish"):
        run_ranks(misbehave, 1, {0: "hang"}, timeout=0.5)


def test_chosen_ranks_may_die_or_freeze():
    assert run_ranks(misbehave, 3, {1: "exit", 2: "freeze"}, may_fail=[1, 2]) == [0, None, None]
