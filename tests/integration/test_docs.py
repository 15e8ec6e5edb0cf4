"""The documentation's code runs, and its links lead somewhere."""

import re
import subprocess
import sys

import pytest
import torch
import torch.distributed as dist

import torchgt
from tests.support import ROOT
from tests.support.harness import run_ranks, run_script, run_torchrun

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


EXAMPLES = {f"{page.name}-{i}": code for page in PAGES for i, code in enumerate(blocks(page, "python"))}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_and_checks_its_own_result(name, tmp_path, monkeypatch):
    assert "assert " in EXAMPLES[name]
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    exec(EXAMPLES[name], {"__name__": "example"})


def run_the_readme_diff(rank):
    (diff,) = blocks(ROOT / "README.md", "diff")
    code = "\n".join(line[1:] for line in diff.splitlines() if line[0] != "-" and "init_process" not in line)
    torch.manual_seed(rank)
    model, x = torch.nn.Linear(2, 1), torch.randn(16, 2) + rank / 2
    loader = [(x, x @ torch.tensor([[2.0], [-1.0]]))] * 400
    names = {"dist": dist, "torchgt": torchgt, "loss_fn": torch.nn.functional.mse_loss}
    exec(code, {**names, "model": model, "loader": loader})
    return model.weight.detach()


def test_the_readme_diff_trains_in_real_processes():
    for weight in run_ranks(run_the_readme_diff, 2):
        torch.testing.assert_close(weight, torch.tensor([[2.0, -1.0]]), atol=1e-3, rtol=0)


def test_the_first_tutorial_learns_all_classes_and_resumes(tmp_path, monkeypatch):
    (script,) = blocks(ROOT / "docs" / "from_ddp.md", "py")
    (tmp_path / "train.py").write_text(script)
    monkeypatch.chdir(tmp_path)
    assert re.search(r"epoch 3: accuracy 9[3-7]%", run_torchrun(4, "train.py"))
    assert run_script(4, "train.py") == ""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_fragments_parse(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for fragment in blocks(page, "py"):
        compile(fragment, page.name, "exec")


def test_importing_the_package_loads_no_extra():
    extras = {"torchvision", "tensorboard", "matplotlib", "mlxtend", "tqdm", "lightning", "accelerate"}
    extras |= {"transformers", "peft", "zmq", "numba", "sklearn"}
    # torch itself may import some of them.
    code = "import sys, torch; before = set(sys.modules); import torchgt; print(*set(sys.modules) - before)"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=True
    )
    loaded = set(result.stdout.split())
    assert "torchgt.optim" in loaded
    assert not loaded & {*extras, "torch.distributed.tensor", "torch.distributed.fsdp"}
