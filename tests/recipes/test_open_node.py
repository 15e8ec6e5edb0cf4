"""The language-model recipe as the nodes of an open network."""

import json

import language_model
import pytest
import torch
from _open.crew import assembled

from tests.support.open_network import SECRET


def run(site, steps, *method):
    flags = ["--node", site.node, "--listen", site.addresses[site.node], "--peers", *site.addresses]
    flags += ["--steps", steps, "--batch-size", 2, "--context", 16, *method]
    language_model.main(list(map(str, [*flags, "--out", site.folder / str(site.node)])))


@pytest.mark.alone
@pytest.mark.parametrize(
    "method", [("--compressor", "compact-4"), ("--sync-every", 5)], ids=["GTAdamW", "GTLoCo"]
)
def test_start_join_kill_return(monkeypatch, method):
    monkeypatch.setenv("TORCHGT_SECRET", SECRET)

    def saves(node):
        return {path.parent.name for path in crew.folder.glob(f"{node}/checkpoints/*/*/*.pt")}

    with assembled(2) as crew:
        crew.start(0, run, 800, *method)
        crew.wait(lambda: saves(0))
        crew.start(1, run, 800, *method)
        crew.wait(lambda: saves(1))
        crew.kill(0), crew.start(0, run, 800, *method)
        crew.finish()
        models = [torch.load(crew.folder / f"{node}/model/gpt.pt") for node in range(2)]
        results = [json.loads((crew.folder / f"{node}/results.json").read_text()) for node in range(2)]
    torch.testing.assert_close(*models, rtol=0, atol=0)
    for result in results:
        (losses,) = result["validation_loss"].values()
        assert result["steps"][-1] == 800 and losses[-1] < 3


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--listen", "127.0.0.1:7000"], "give --node too"),
        (["--node", "0"], "needs --listen, --peers or both"),
        (["--node", "4", "--listen", "127.0.0.1:0"], "below --nodes"),
        (["--node", "0", "--listen", "7000"], "a host and a port"),
        (["--node", "0", "--listen", "0.0.0.0:7000"], "TORCHGT_SECRET"),
    ],
)
def test_a_mistake_ends_in_one_line(flags, words, tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("TORCHGT_SECRET", raising=False)
    with pytest.raises(SystemExit, match="2"):
        language_model.main([*flags, "--out", str(tmp_path)])
    assert words in capsys.readouterr().err.splitlines()[-1]
