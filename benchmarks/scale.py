"""Rings of 1,000 to 100,000 nodes with 128 parameters each: time to build and to step, and peak memory."""

import multiprocessing
import resource
import sys

import torch
from _harness import measuring

import torchgt


def measure(nodes: int, rounds: int) -> dict[str, list[float]]:
    """Runs in a new process, whose peak memory is then this size's alone."""
    models = torchgt.StackedModule(torch.nn.Linear(127, 1), nodes)
    inputs, targets = torch.randn(nodes, 1, 127), torch.randn(nodes, 1, 1)
    optimizer = torchgt.GTSGD(
        models.parameters(), 1e-3, comm=torchgt.MatrixCommunicator(torchgt.topology.ring(nodes))
    )

    def step() -> None:
        optimizer.zero_grad()
        models.loss(torch.nn.functional.mse_loss, models(inputs), targets).backward()
        optimizer.step()

    result = measuring.compare({"build": lambda: torchgt.topology.ring(nodes), "step": step}, rounds)
    unit = 1 if sys.platform == "darwin" else 1024
    result["peak"] = [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit]
    result["gap"] = [measuring.seconds(lambda: torchgt.topology.ring(nodes).spectral_gap)]
    return result


def main() -> None:
    args = measuring.parser("scale", __doc__).parse_args()
    sizes, rounds = ((10, 100), 1) if args.quick else ((1_000, 10_000, 100_000), 7)
    data = {}
    for nodes in sizes:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            data[nodes] = pool.apply(measure, (nodes, rounds))
    rows = []
    for nodes, result in data.items():
        per_edge = [f"{measuring.Summary.of(result[what], 1e6 / nodes):.1f}" for what in ("build", "step")]
        rows.append([f"{nodes:,}", *per_edge, f"{result['peak'][0] / 1e9:.2f}", f"{result['gap'][0]:.1f}"])
    picture, (axes,) = measuring.figure()
    for what, label in (("build", "Building the topology"), ("step", "Forward, backward and GTSGD step")):
        axes.loglog(
            sizes, [measuring.Summary.of(data[nodes][what]).median for nodes in sizes], "o-", label=label
        )
    axes.set(xlabel="Nodes (and edges) of the ring", ylabel="Seconds")
    axes.legend(frameon=False)
    header = ["Nodes", "Build, us an edge", "Step, us an edge", "Peak GB", "Spectral gap, s"]
    measuring.report(args.out, "scale", measuring.table(header, rows), data, picture)


if __name__ == "__main__":
    main()
