"""The pretraining benchmark runs, its rivals follow their recursions, and its search ends inside its grid."""

import json
import math
import sys

import pretraining
import pytest
import torch
from _harness import adam_rivals, tuning

import torchgt


def corpora(folder):
    for name, line in [
        ("literature", "The ferry leaves at noon."),
        ("de/saetze", "Die Fähre fährt um zwölf."),
        ("ru/frazy", "Паром уходит в полдень."),
        ("pl/zdania", "Prom odpływa w południe."),
    ]:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(f"{line}\n".encode() * 1000)
    return folder


def test_every_contender_learns_both_languages(tmp_path, monkeypatch):
    flags = ["--quick", "--lr", "0.01", "--steps", "20", "--fortunes", corpora(tmp_path), "--out", tmp_path]
    monkeypatch.setattr(sys, "argv", ["pretraining.py", *map(str, flags)])
    pretraining.main()
    data = json.loads((tmp_path / "pretraining.json").read_text())["data"]
    assert [len(each["losses"]) for each in data.values()] == [2, 2, 1, 1, 1]
    assert all(loss < math.log(256) - 1 for each in data.values() for loss in each["losses"])


def stepped(make, steps):
    """With no momentum and a steady gradient, AdamW steps by lr: node 0 by +0.1, node 1 by -0.3."""
    x = torch.zeros(2, 1, dtype=torch.float64, requires_grad=True)
    comm = torchgt.MatrixCommunicator(torchgt.topology.one_peer_exponential(2))
    optimizer = make([x], comm, lr=0.4, betas=(0.0, 0.0), eps=3.0, weight_decay=0)
    for _ in range(steps):
        x.grad = torch.tensor([[-1.0], [9.0]], dtype=x.dtype)
        optimizer.step()
    return x.flatten().tolist()


def test_gossip_mixes_the_parameters_of_before_the_step():
    assert stepped(adam_rivals.gossip, 2) == pytest.approx([-0.1 + 0.1, -0.1 - 0.3])


@pytest.mark.parametrize("best", [1 / 8, 1, 16])
def test_the_search_goes_one_value_past_the_best_on_both_sides(best):
    losses = tuning.tune(lambda lr: abs(math.log(lr / best)), 1)
    assert tuning.best_of(losses) == best and {best / 2, best * 2} <= set(losses)


def test_the_descent_follows_a_valley_and_tries_nothing_twice():
    tried = []

    def cost(settings, to_beat):
        tried.append(tuple(settings.values()))
        value = (settings["a"] - 5) ** 2 + (settings["b"] - settings["a"]) ** 2 / 4
        return value if value < to_beat else math.inf

    assert tuning.descend(cost, {"a": 0, "b": 8}, {"a": range(9), "b": range(9)}) == {"a": 5, "b": 5}
    assert len(set(tried)) == len(tried) and {(4, 5), (6, 5), (5, 4), (5, 6)} <= set(tried)
