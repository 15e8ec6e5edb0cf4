"""The consortium tutorial's job in torchgt and in Flower: accuracies, and the busiest machine's bytes.

Both take the tutorial's settings and keep the heads at their sites. Flower runs FedAvg, with a server on a
fourth host and its telemetry off. The kernel counts the bytes. It needs Linux, root and `pip install flwr`.
"""

import itertools
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from _harness import limited_links, measuring, processes
from _open.crew import Site, assembled
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchgt

SIZES, ROUND, MBIT = (1000, 400, 100), 10, 1000


class Member:
    def __init__(self, node: int, seed: int) -> None:
        pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
        self.images, self.labels = pixels.float() / 16, [digits, digits % 2, digits // 4][node]
        own = slice(sum(SIZES[:node]), sum(SIZES[: node + 1]))
        loader = DataLoader(TensorDataset(self.images[own], self.labels[own]), 32, shuffle=True)
        self.batches = itertools.chain.from_iterable(itertools.repeat(loader))
        torch.manual_seed(seed)
        self.body = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU())
        self.model = nn.Sequential(self.body, torchgt.keep_local(nn.Linear(64, int(self.labels.max()) + 1)))
        self.optimizer: Any = torch.optim.AdamW(self.model.parameters(), lr=0.003)

    def step(self) -> None:
        x, y = next(self.batches)
        self.optimizer.zero_grad()
        nn.functional.cross_entropy(self.model(x), y).backward()
        self.optimizer.step()

    def accuracy(self, model: nn.Module) -> float:
        return (model(self.images[1500:]).argmax(dim=1) == self.labels[1500:]).double().mean().item()


def report_bytes(site: Site) -> None:
    rows = (line.split(":") for line in Path("/proc/self/net/dev").read_text().splitlines()[2:])
    counters = [numbers.split() for name, numbers in rows if name.strip() != "lo"]
    site.report(bytes=sum(int(each[0]) + int(each[8]) for each in counters))


def with_torchgt(site: Site, seed: int, steps: int) -> None:
    member = Member(site.node, seed)
    with site.connect() as comm:
        member.optimizer = torchgt.GTLoCo(member.optimizer, ROUND, comm=comm, node_weight=SIZES[site.node])
        torchgt.catch_up({"model": member.model, "optimizer": member.optimizer}, comm)
        for _ in comm.steps(steps):
            member.step()
            time.sleep(0.03)
        site.report(accuracy=member.accuracy(torchgt.mean_model(member.model, comm)))
    report_bytes(site)


def with_flower(site: Site, seed: int, steps: int) -> None:
    os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_LOG_LEVEL="ERROR")
    os.environ["no_proxy"] = "*"
    import flwr

    rounds, sites, member = steps // ROUND, len(SIZES), Member(site.node % len(SIZES), seed)

    class Client(flwr.client.NumPyClient):
        def get_parameters(self, config: Any) -> Any:
            return [each.numpy() for each in member.body.state_dict().values()]

        def fit(self, parameters: Any, config: Any) -> Any:
            member.body.load_state_dict(
                dict(zip(member.body.state_dict(), map(torch.tensor, parameters), strict=True))
            )
            if config["round"] > rounds:  # which only hands out the last mean
                site.report(accuracy=member.accuracy(member.model))
            for _ in range(ROUND * (config["round"] <= rounds)):
                member.step()
            return self.get_parameters({}), SIZES[site.node], {}

    if site.node < sites:
        flwr.client.start_client(
            server_address=site.addresses[sites], client=Client().to_client(), insecure=True
        )
    else:
        strategy = flwr.server.strategy.FedAvg(
            fraction_evaluate=0,
            min_fit_clients=sites,
            min_available_clients=sites,
            on_fit_config_fn=lambda number: {"round": number},
        )
        config = flwr.server.ServerConfig(num_rounds=rounds + 1)
        flwr.server.start_server(server_address=site.addresses[sites], config=config, strategy=strategy)
    report_bytes(site)


def measure(worker: Callable[..., None], hosts: int, seed: int, steps: int) -> list[float]:
    with assembled(hosts, MBIT) as crew:
        for node in reversed(range(hosts)):
            crew.start(node, worker, seed, steps)
            time.sleep(5 * (node == len(SIZES)))  # Flower's clients give up if the server is not there yet
        crew.finish(300)
        accuracies = [
            100 * each["accuracy"] for each in sorted(crew.reports("accuracy"), key=lambda r: r["node"])
        ]
        return [*accuracies, max(each["bytes"] for each in crew.reports("bytes")) / 1e6]


def main() -> None:
    parser = measuring.parser("flower", __doc__)
    args = parser.parse_args()
    if note := limited_links.why_unavailable(MBIT):
        parser.error(note.partition(": ")[2])
    seeds, steps = (1, 50) if args.quick else (3, 1000)
    ways = {"Flower, FedAvg": (with_flower, 4), "GTLoCo": (with_torchgt, 3)}
    results = {name: [measure(*way, seed, steps) for seed in range(seeds)] for name, way in ways.items()}
    rows = [
        [
            name,
            *(f"{statistics.fmean(c):.1f} ({min(c):.1f} to {max(c):.1f})" for c in zip(*runs, strict=True)),
        ]
        for name, runs in results.items()
    ]
    text = measuring.table(["", "north, %", "south, %", "west, %", "MB at the busiest machine"], rows)
    measuring.report(args.out, "flower", text, results)


if __name__ == "__main__":
    processes.run_main(main)
