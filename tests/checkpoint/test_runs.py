"""A save never costs a good checkpoint: not another run's, and not when this one has failed."""

import errno
import math
import resource
from pathlib import Path

import pytest
import torch
from torch import nn

import torchgt
from tests.support.checkpointed import outcome, plain
from torchgt.topology import ring

RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1" / "joint" / "checkpoint-000001"


def numbers(folder):
    return sorted({int(path.parent.name.removeprefix("checkpoint-")) for path in folder.glob("*/node*")})


def start(comm=None, wrap=lambda model: model):
    model = wrap(nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)))
    return {"model": model, "optimizer": torchgt.GTSGD(model.parameters(), 0.1, momentum=0.5, comm=comm)}


def train(state, folder=None, saves=1, what=lambda state: state, **options):
    for _ in range(saves):
        for param in state["model"].parameters():
            param.grad = param.detach() - 1
        state["optimizer"].step()
        if folder:
            torchgt.save_checkpoint(folder, what(state), **options)
    return state


def resume(folder, comm=None, **options):
    torchgt.load_checkpoint(folder, state := start(comm), **options)
    return state


SAVED = {
    "everything": lambda state: state,
    "the model": lambda state: {"model": state["model"]},
    "its state dict": lambda state: {"model": state["model"].state_dict()},
    "the mean model": lambda state: {"model": torchgt.mean_model(state["model"])},
    "the mean's state dict": lambda state: {"model": torchgt.average_state_dict(state["model"])},
}


@pytest.mark.parametrize("name", SAVED)
def test_a_new_run_prunes_its_own_checkpoints_and_says_where_the_others_are(tmp_path, caplog, name):
    def two_runs(comm):
        return [train(start(comm), tmp_path, 4, SAVED[name]) for _ in range(2)]

    torchgt.simulate(two_runs, ring(2))
    assert numbers(tmp_path) == [3, 4, 7, 8]
    (message,) = caplog.messages
    assert message.endswith(str(tmp_path / "checkpoint-000004"))


def test_restarts_are_one_run_in_all_its_folders_even_after_a_move(tmp_path, caplog):
    root = tmp_path / "0"
    for restart in range(1, 4):
        state = train(resume(root / "last"), root / "last", keep=2)
        torchgt.save_checkpoint(root / "best", SAVED["the mean model"](state), keep=1)
        root = root.rename(tmp_path / str(restart))
    assert (numbers(root / "last"), numbers(root / "best"), caplog.messages) == ([2, 3], [3], [])


def test_forks_spare_each_other_and_what_their_ancestor_saved_later(tmp_path):
    train(start(), tmp_path, 4, keep=None)
    first, second = (resume(tmp_path / "checkpoint-000002") for _ in range(2))
    train(first, tmp_path, 3)
    train(second, tmp_path, 3)
    assert numbers(tmp_path) == [3, 4, 6, 7, 9, 10]


def test_fine_tuning_a_runs_model_keeps_that_run(tmp_path):
    train(start(), tmp_path, 2)
    torchgt.load_checkpoint(tmp_path, {"model": (state := start())["model"]})
    train(state, tmp_path, 3)
    assert numbers(tmp_path) == [1, 2, 4, 5]


@pytest.mark.parametrize(("resumes", "kept"), [(False, [1, 2, 4]), (True, [4])])
def test_a_released_versions_checkpoints_go_only_once_they_are_resumed(tmp_path, resumes, kept):
    train(start(), tmp_path, 2)
    for path in tmp_path.glob("*/*.pt"):
        contents = torch.load(path)
        torch.save(
            {key: contents[key] for key in torch.load(RELEASED / "node-0.pt") if key in contents}, path
        )
    train(resume(tmp_path) if resumes else start(), tmp_path, 2, keep=1)
    assert numbers(tmp_path) == kept


@pytest.mark.parametrize(
    ("where", "value", "saved"),
    [
        (lambda state: state["model"][0].weight, math.nan, "everything"),
        (lambda state: state["model"][0].weight, -math.inf, "the model"),
        (lambda state: state["model"][0].bias, math.inf, "its state dict"),
        (lambda state: state["model"][1].running_var, math.nan, "everything"),
        (lambda state: state["optimizer"].state[state["model"][0].bias]["tracker"], math.nan, "everything"),
    ],
)
def test_a_node_that_has_diverged_is_named_and_nothing_is_saved(tmp_path, where, value, saved):
    def worker(comm):
        state = train(start(comm), tmp_path, 1, SAVED[saved], keep=1)
        if comm.node == 1:
            where(state).detach().view(-1)[0] = value
        return outcome(torchgt.save_checkpoint, tmp_path, SAVED[saved](state), keep=1)

    healthy, diverged = torchgt.simulate(worker, ring(2))
    assert diverged.startswith("FloatingPointError") and "failed on node 1" in healthy
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-000001"]


def test_masks_metrics_and_large_halves_are_no_sign_of_divergence(tmp_path):
    model = nn.Linear(64, 64).half()
    nn.init.constant_(model.weight, 60_000)  # their sum overflows
    model.bias.data[0] = -math.inf
    model.register_buffer("missing", torch.tensor(math.nan))
    model.limit = nn.Parameter(torch.tensor(math.inf), requires_grad=False)
    torchgt.save_checkpoint(tmp_path, {"model": model, "best": math.inf, "loss": torch.tensor(math.nan)})
    assert torchgt.load_checkpoint(tmp_path, {})["best"] == math.inf


@pytest.mark.parametrize("room", [0, 300, 100_000])
def test_a_disk_without_room_is_named_and_left_as_it_was(tmp_path, room):
    state = {"model": nn.Linear(200, 200)}
    torchgt.save_checkpoint(tmp_path, state, keep=1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError, match=r"node-0.*earlier checkpoints are kept. Free some space") as caught:
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            torchgt.save_checkpoint(tmp_path, state, keep=1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-000001"]


def compile_whole(model):
    return torch.compile(model, backend="eager")


def compile_parts(model):
    return nn.Sequential(*map(compile_whole, model))


@pytest.mark.parametrize("regroup", [False, True])
@pytest.mark.parametrize(
    "wraps",
    [(compile_whole, None), (None, compile_whole), (compile_parts, compile_whole)],
    ids=["from", "to", "parts"],
)
def test_a_checkpoint_loads_whichever_parts_are_compiled(tmp_path, wraps, regroup):
    before, after = (wrap or (lambda model: model) for wrap in wraps)
    saved = train(start(wrap=before), tmp_path)["model"].state_dict()

    def load(comm):
        torchgt.load_checkpoint(tmp_path, state := start(comm, after), regroup=regroup)
        return plain(list(state["model"].state_dict().values()))

    assert torchgt.simulate(load, ring(1 + regroup))[-1] == plain(list(saved.values()))


def test_the_count_of_bytes_goes_on_with_the_run_and_not_with_its_model(tmp_path):
    def save(comm):
        train(start(comm), tmp_path, 3)
        return comm.bytes_sent

    def load(comm, **options):
        torchgt.load_checkpoint(tmp_path, {"model": start(comm)["model"]}, **options)
        with_the_model = comm.bytes_sent
        resume(tmp_path, comm, **options)
        return with_the_model, comm.bytes_sent

    sent, _ = torchgt.simulate(save, ring(2))
    assert sent and torchgt.simulate(lambda comm: load(comm), ring(2)) == [(0, sent)] * 2
    assert torchgt.simulate(lambda comm: load(comm, regroup=True), ring(4)) == [(0, sent / 2)] * 4
