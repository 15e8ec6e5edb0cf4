"""The language-model recipe: from scratch and fine-tuning, simulated and in real processes."""

import json
import os
import shutil

import language_model
import pytest
import torch
import torch.distributed as dist
from _common import corpora, gpt, language, pretrained
from _common.cli import InputError
from _common.jobs import Job

import torchgt
from tests.recipes.test_torchrun import launch
from tests.support.harness import run_ranks

CPU = torch.device("cpu")
SMALL = ["--steps", 10, "--batch-size", 2, "--context", 16]
TEXTS = {
    "english.txt": "The ferry leaves at noon, and comes back at night.\n" * 40,
    "german.txt": "Die Fähre fährt um zwölf über den Fluß.\n" * 40,
    "russian.txt": "Паром уходит в полдень и возвращается ночью.\n" * 40,
}


def write(folder, texts, encoding="utf-8"):
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding)
    return folder


@pytest.fixture
def data(tmp_path):
    return write(tmp_path / "data", TEXTS)


@pytest.fixture
def tiny_pretrained():
    """Imported late, as every rank imports this module, and Transformers takes seconds."""
    from tests.support import tiny_pretrained

    return tiny_pretrained


def curves(out):
    return torch.tensor(list(json.loads((out / "results.json").read_text())["validation_loss"].values()))


def run(out, *flags):
    """The validation losses, `[nodes, evaluations]`."""
    language_model.main(list(map(str, [*SMALL, "--out", out, *flags])))
    return curves(out)


def refusal(tmp_path, capsys, *flags):
    with pytest.raises(SystemExit, match="2"):
        run(tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()
    return capsys.readouterr().err.splitlines()[-1]


def losses_of(module, data, encode):
    """On the windows that the recipe validates on."""
    texts = [corpora.load(source, encode, 16) for source in corpora.find(data, Job(CPU))]
    windows = [corpora.validation_windows(text, 2 * language_model.VALIDATION_BATCHES, 16) for text in texts]
    return torch.tensor([language.validation_loss(module, each, 4) for each in windows])


def test_a_compressor_is_chosen_by_name(tmp_path, data, capsys):
    assert "compact-BITS" in refusal(tmp_path, capsys, "--compressor", "zip")
    assert "from 3 to 8" in refusal(tmp_path, capsys, "--compressor", "compact-2")
    plain = run(tmp_path / "plain", "--data", data)
    for name in ("compact-4", "quantize-8"):
        assert 0 < (run(tmp_path / name, "--data", data, "--compressor", name) - plain).abs().max() < 0.05


def with_muon(rank, flags):
    language_model.experiment(flags, Job(CPU, rank, rank, 3))


def test_sync_every_trains_with_gtloco_around_the_chosen_optimizer(tmp_path, data, capsys):
    assert "give --sync-every too" in refusal(tmp_path, capsys, "--inner", "muon")
    assert "torchrun" in refusal(tmp_path, capsys, "--sync-every", 2, "--inner", "muon")
    adamw = run(tmp_path / "adamw", "--data", data, "--sync-every", 2)
    flags = [*SMALL, "--data", data, "--sync-every", 2, "--inner", "muon", "--out", tmp_path / "muon"]
    language_model.complete(args := language_model.make_parser().parse_args(list(map(str, flags))))
    run_ranks(with_muon, 3, args)
    for losses in adamw, curves(tmp_path / "muon"):
        assert (losses[:, -1] < 0.95 * losses[:, 0]).all()
    assert not torch.allclose(adamw, curves(tmp_path / "muon"), atol=0.01)


def test_with_no_data_it_learns_the_standard_library(tmp_path, capsys):
    losses = run(tmp_path, "--steps", 41)
    assert losses.shape[0] == 4
    assert (losses[:, -1] < 0.75 * losses[:, 0]).all()
    results, printed = json.loads((tmp_path / "results.json").read_text()), capsys.readouterr()
    assert results["steps"][-1] == 41
    assert results["sample"] in printed.out
    assert "41/41" in printed.err
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")


def test_every_package_has_text_for_a_node(capsys):
    texts = {source.read() for source in corpora.standard_library(len(corpora.PACKAGES))}
    assert len(texts) == len(corpora.PACKAGES)
    assert min(map(len, texts)) > 10_000
    assert capsys.readouterr().err == ""


def test_torchrun_agrees_with_the_simulation_and_saves_the_mean_model(data, tmp_path):
    printed = launch(2, "language_model.py", *SMALL, "--data", data, "--out", tmp_path / "two")
    assert printed.count("trains on") == 3
    assert printed.count("validation loss") == 1
    simulated = run(tmp_path / "one", "--data", data)
    torch.testing.assert_close(curves(tmp_path / "two"), simulated, rtol=1e-3, atol=0)

    model = language.byte_gpt(gpt.Size(context=16), CPU)
    model.module.load_state_dict(torch.load(tmp_path / "two" / "model" / "gpt.pt"))
    torch.testing.assert_close(losses_of(model.module, data, model.encode), curves(tmp_path / "two")[:, -1])


def test_encodings_and_folders_do_not_change_the_run(data, tmp_path):
    other = tmp_path / "other"
    write(other, {"a/deep/text": TEXTS["english.txt"], ".DS_Store": "\0"}, "utf-16")
    write(other, {os.fsdecode(b"b $\\\xe4$"): TEXTS["german.txt"].replace("\n", "\r\n")}, "cp1252")
    write(other, {"c/text": TEXTS["russian.txt"], "c/empty": ""}, "koi8_r")
    assert torch.equal(run(tmp_path / "one", "--data", data), run(tmp_path / "two", "--data", other))


def run_on_own_machine(rank, layouts, out):
    """For each layout, which gives --data by rank: nothing, or the error."""
    errors = []
    for number, folders in enumerate(layouts):
        flags = [*SMALL, "--data", folders[rank], "--out", out / str(number)]
        args = language_model.make_parser().parse_args(list(map(str, flags)))
        language_model.complete(args)
        try:
            errors.append(language_model.experiment(args, Job(CPU, rank, rank, dist.get_world_size())))
        except InputError as error:
            errors.append(str(error))
    return errors


def test_machines_may_hold_only_their_own_text_and_share_their_mistakes(data, tmp_path):
    own = [write(tmp_path / name, {"corpus.txt": text}) for name, text in TEXTS.items()]
    pair = shutil.copytree(data, tmp_path / "pair", ignore=shutil.ignore_patterns("russian.txt"))
    empty = write(tmp_path / "empty", {"corpus.txt": ""})
    good = [own, [pair, pair, data / "russian.txt"]]
    bad = [[*own[:2], empty], [own[0], tmp_path / "missing", own[2]], [own[0], own[0], own[2]], [pair] * 3]
    first, *others = run_ranks(run_on_own_machine, 3, good + bad, tmp_path, timeout=200)

    assert others == [first, first]
    assert first[:2] == [None, None]
    simulated = run(tmp_path / "simulated", "--data", data)
    for number in "01":
        torch.testing.assert_close(curves(tmp_path / number), simulated, rtol=1e-3, atol=0)
    expected = [
        "on rank 2, ",
        "on rank 1, --data: cannot read",
        "ranks [0, 1] see the same",
        "2 node(s), but 3",
    ]
    for error, words in zip(first[2:], expected, strict=True):
        assert words in error


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ({"short.txt": "Too short."}, "short.txt has 10 tokens, but a node needs 170"),
        ({"photo.jpg": "\0\1\2" * 99}, "photo.jpg is binary"),
        ({"blank.txt": ""}, "blank.txt is empty"),
        ({"photos/1.jpg": "\0\1\2" * 99}, "found no text in"),
        ({f"{number}.txt": "text" for number in range(70)}, "has text for 73 node(s)"),
    ],
)
def test_a_node_without_enough_text_is_refused(texts, words, data, tmp_path, capsys):
    assert words in refusal(tmp_path, capsys, "--data", write(data, texts))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--data", "missing"], "cannot read missing"),
        (["--data", "."], "is empty"),
        (["--data", ".", "--nodes", 2], "not allowed with"),
        (["--nodes", 17], "give --data"),
        (["--lora", 4], "name one with --model"),
        (["--model", "out/model"], "would overwrite"),
        (["--model", "."], "cannot load --model"),
        (["--topology", "rung"], "neither a file nor"),
    ],
)
def test_bad_flags_end_in_one_line(flags, words, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert words in refusal(tmp_path, capsys, *flags)


def test_a_run_that_diverges_says_so_and_writes_nothing(data, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run(tmp_path / "out", "--data", data, "--lr", 1e30)
    assert "try an --lr below" in capsys.readouterr().err
    assert not list((tmp_path / "out").iterdir())


def test_a_node_resumes_only_its_own_run_and_says_if_that_is_over(data, tmp_path, capsys):
    def node(text, *flags):
        return run(tmp_path / "out", "--node", 0, "--listen", "127.0.0.1:0", "--data", data / text, *flags)

    first = node("english.txt")
    assert "trained nothing" not in capsys.readouterr().out
    for flags, words in (["german.txt"], "other text"), (["english.txt", "--lr", 1], "--lr 0.0035"):
        with pytest.raises(SystemExit, match="2"):
            node(*flags)
        assert words in capsys.readouterr().err
    assert torch.equal(node("english.txt"), first)
    assert "trained nothing" in capsys.readouterr().out
    assert node("english.txt", "--steps", 20)[0, -1] < first[0, -1]


def check_fine_tuning(name, data, out, *flags):
    """Check that the saved model is the trained one, and return the names of the weights that moved."""
    from transformers import AutoModelForCausalLM

    losses = run(out, "--data", data, "--model", name, *flags)
    assert losses[:, -1].mean() < losses[:, 0].mean()
    saved = pretrained.load(str(out / "model"), None, 16, CPU)
    torch.testing.assert_close(losses_of(saved.module, data, saved.encode), losses[:, -1], rtol=1e-4, atol=0)
    before, after = (
        AutoModelForCausalLM.from_pretrained(each).state_dict() for each in (name, out / "model")
    )
    return {key for key in before if not torch.equal(before[key], after[key])}


@pytest.mark.filterwarnings("error:StackedModule runs")
@pytest.mark.parametrize("kind", ["gpt2", "llama"])
@pytest.mark.parametrize("lora", [[], ["--lora", 2]], ids=["whole", "lora"])
def test_the_fine_tuned_mean_model_reloads(kind, lora, data, tmp_path, tiny_pretrained):
    moved = check_fine_tuning(tiny_pretrained.save(tmp_path / kind, kind), data, tmp_path / "out", *lora)
    assert any("attn" in name for name in moved)
    assert ("lm_head.weight" in moved) == (not lora)


def test_distilgpt2_is_fine_tuned_by_name(data, tmp_path):
    (data / "russian.txt").unlink()
    moved = check_fine_tuning("distilbert/distilgpt2", data, tmp_path / "out", "--lora", 4, "--steps", 1)
    assert len(moved) == 6 * 4  # blocks, and linear layers in each
    shutil.rmtree(tmp_path / "out")  # 330 MB, which pytest would keep


def test_with_lora_the_nodes_copy_only_the_adapters(tmp_path, tiny_pretrained):
    module = pretrained.load(str(tiny_pretrained.save(tmp_path)), 2, 16, CPU).module
    shapes = [tensor.shape for tensor in torchgt.StackedModule(module, 3).state_dict().values()]
    assert len(shapes) == 2 * 4
    assert all(shape[0] == 3 and 2 in shape[1:] for shape in shapes)


@pytest.mark.parametrize(
    ("options", "flags", "words"),
    [
        ({"kind": "bert"}, [], "sees the tokens that it should predict"),
        ({"tokenizer": False}, [], "tokenizer"),
        ({}, ["--context", 65], "reads at most 64 tokens"),
    ],
)
def test_a_model_that_would_train_wrongly_is_refused(
    options, flags, words, tmp_path, capsys, tiny_pretrained
):
    model = tiny_pretrained.save(tmp_path / "model", **options)
    assert words in refusal(tmp_path, capsys, "--model", model, *flags)
