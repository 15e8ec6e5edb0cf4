"""The two-site tutorial over a long link, with one site killed and started again."""

import argparse
import json
import logging
import os
import time
from pathlib import Path
from typing import Any

from _harness import fortunes, limited_links, measuring
from _harness.recipes import two_sites
from _harness.relay import LongLink
from torch.optim.optimizer import register_optimizer_step_post_hook

import torchgt
from _open.crew import Site, assembled, resources

LINK = LongLink(20, 50)
_KILLED_AT = 0.25  # of the run


def _site(site: Site, flags: list[Any], pause: float) -> None:
    """A site that is alone sleeps for `pause` in each step, or a tiny model would end before the restart."""

    def on_step(optimizer: Any, *_: Any) -> None:
        if isinstance(optimizer, torchgt.GTLoCo):
            site.report(step=next(counts), sent=limited_links.bytes_carried(), **resources())
            time.sleep(pause * (len(optimizer.comm.present) == 1))

    counts = iter(range(10**9))
    os.environ["TORCHGT_SECRET"] = site.secret
    logging.getLogger("torchgt").setLevel(logging.INFO)
    register_optimizer_step_post_hook(on_step)
    flags += ["--node", site.node, "--listen", site.addresses[site.node], "--peers", *site.addresses]
    flags += ["--data", site.folder / f"{site.node}.txt", "--out", site.folder / str(site.node)]
    two_sites.main(list(map(str, flags)))
    site.report(has_ended=True, sent=limited_links.bytes_carried(), **resources())


def _local_folder(model: str) -> str:
    """A namespace has no route to the hub."""
    import huggingface_hub

    patterns = ["*.json", "merges.txt", "model.safetensors"]
    return (
        model if Path(model).is_dir() else huggingface_hub.snapshot_download(model, allow_patterns=patterns)
    )


def measure(args: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    if note := limited_links.why_unavailable(LINK):
        return note, {}
    steps, pause = (200, 0.5) if args.quick else (two_sites.make_parser().get_default("steps"), 0.0)
    flags = ["--model", _local_folder(args.model), "--steps", steps, *["--context", 16] * args.quick]
    with assembled(2, LINK) as crew:
        for node, corpus in enumerate(fortunes.load(args.fortunes, 2)):
            (crew.folder / f"{node}.txt").write_text(corpus.train.numpy().tobytes().decode(errors="ignore"))
            crew.start(node, _site, [*flags, "--min-nodes", 2], pause)
        began = time.monotonic()
        crew.wait_for_step(round(_KILLED_AT * steps), 1800)
        crew.kill(1)
        crew.start(1, _site, flags, pause)
        killed = time.monotonic()
        crew.finish(3600)
        sites = [_summary(crew.folder, node, crew.reports("sent"), began, killed) for node in range(2)]
        one, other = ((crew.folder / f"{node}/model/model.safetensors").read_bytes() for node in range(2))
    rows = [[name, *(f"{each[name]:.4g}" for each in sites)] for name in sites[0]]
    table = measuring.table([str(LINK), "site 0", "site 1, restarted"], rows)
    return f"{table}\n\nThe saved models are {'equal' if one == other else 'NOT equal'}.", {
        "sites": sites,
        "equal": one == other,
    }


def _summary(folder: Path, node: int, reports: list[Any], began: float, killed: float) -> dict[str, float]:
    *steps, end = own = [each for each in reports if each["node"] == node]
    calm = [each for each in steps if each["time"] < killed]
    first, last, losses = (
        calm[len(calm) // 3],
        calm[-1],
        json.loads((folder / f"{node}/results.json").read_text()),
    )
    return {
        "steps taken": len(steps),
        "seconds a step": (last["time"] - first["time"]) / (last["step"] - first["step"]),
        "MB a step": (last["sent"] - first["sent"]) / (last["step"] - first["step"]) / 1e6,
        "seconds from the kill to its next step": (steps[len(calm) :] or [end])[0]["time"] - killed,
        "seconds after the last step": end["time"] - steps[-1]["time"],
        "seconds in all": end["time"] - began,
        "MB in all": end["sent"] / 1e6,
        "GB of memory, in training": max(each["megabytes"] for each in calm) / 1e3,
        "GB of memory, at the peak": max(each["peak"] for each in own) / 1e3,
        "loss before": losses["before"],
        "loss after": losses["after"],
    }
