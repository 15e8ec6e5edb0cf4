"""What a link costs in memory, and what a newcomer costs in time."""

import itertools
import time
from pathlib import Path
from typing import Any

import networkx as nx
import torch
from _harness import limited_links, measuring

import torchgt
from _open.crew import Site, assembled, resources
from torchgt.compression import Compact, Compressor

DISTILGPT2 = 81_912_576


def _model(size: int, comm: torchgt.Communicator, compressor: Compressor | None = None) -> Any:
    x = torch.randn(size, requires_grad=True)
    x.grad = torch.randn(size)
    return torchgt.GTAdamW([x], comm=comm, compressor=compressor)


def _hub_or_leaf(site: Site, size: int, compressor: Compressor | None, step_time: float) -> None:
    places = len(site.addresses)
    with site.connect(min_nodes=places, topology=nx.star_graph(places - 1)) as comm:
        before = resources()["megabytes"] + 8 * size / 1e6  # with the parameters and their gradients
        optimizer = _model(size, comm, compressor)
        torchgt.catch_up({"optimizer": optimizer}, comm)
        for step in comm.steps(16, meet_every=1):
            time.sleep(step_time * (1 + (site.node > 0)))
            optimizer.step()
            if site.node == 0 and step > 8:
                site.report(copies=(resources()["megabytes"] - before) / (4 * size / 1e6))
        comm.average(0)


def memory(size: int, step_time: float) -> tuple[str, dict[str, Any]]:
    """The hub of a star, with 1 and with 4 links: the most that it holds between steps."""
    results: dict[str, list[float]] = {"float32": [], "Compact(4)": []}
    for (name, compressor), links in itertools.product(zip(results, (None, Compact(4)), strict=True), (1, 4)):
        with assembled(links + 1) as crew:
            for node in range(links + 1):
                crew.start(node, _hub_or_leaf, size, compressor, step_time)
            crew.finish(300)
            results[name].append(max(each["copies"] for each in crew.reports("copies")))
    rows = [
        [name, f"{one:.1f}", f"{four:.1f}", f"{(four - one) / 3:.1f}"]
        for name, (one, four) in results.items()
    ]
    return measuring.table(["GTAdamW's copies of the model", "1 link", "4 links", "each link"], rows), results


def _donor(site: Site, size: int) -> None:
    with site.connect(peers=()) as comm:
        optimizer = _model(size, comm)
        torchgt.catch_up({"optimizer": optimizer}, comm)
        for step in comm.steps(10**9):
            time.sleep(0.5)
            optimizer.step()
            site.report(step=step, sent=limited_links.bytes_carried())


def _newcomer(site: Site, size: int) -> None:
    with site.connect() as comm:
        optimizer, began = _model(size, comm), time.monotonic()
        torchgt.catch_up({"optimizer": optimizer}, comm)
        received = [
            line.split(":")[1].split()[0] for line in Path("/proc/self/net/dev").read_text().splitlines()[2:]
        ]
        site.report(began=began, received=max(map(int, received)))


def newcomer(size: int, mbit: int) -> tuple[str, dict[str, Any]]:
    if note := limited_links.why_unavailable(mbit):
        return note, {}
    with assembled(2, mbit) as crew:
        crew.start(0, _donor, size)
        crew.wait_for_step(3)
        crew.start(1, _newcomer, size)
        crew.wait(lambda: crew.reports("began"), 600)
        (report,), times = crew.reports("began"), [each["time"] for each in crew.reports("step")]
    seconds, on_link = (
        report["time"] - report["began"],
        3 * 4 * size * 8 / (mbit * 1e6 * limited_links.PAYLOAD_SHARE),
    )
    steps = [later - earlier for earlier, later in itertools.pairwise(times)]
    text = (
        f"At {size:,} parameters and {limited_links.link_name(mbit)}, catch_up took {seconds:.1f} s. The "
        f"model and two moments need {on_link:.1f} s on the link ({seconds / on_link:.2f} times), and "
        f"{report['received'] / 1e6:,.0f} MB came. The donor's steps took {steps[1]:.1f} s before, and up to "
        f"{max(steps[2:]):.1f} s meanwhile."
    )
    return text, {"seconds": seconds, "on_link": on_link, "received": report["received"], "steps": steps}
