"""Quadratics for the nodes of an open network, and nodes that run in threads over real sockets."""

import concurrent.futures
import time
from datetime import timedelta

import torch
from _open.crew import free_ports

import torchgt

SECRET = "a secret that only the tests know, 42"
PLACES, SIZE = 12, 40
_draws = torch.Generator().manual_seed(0)
CURVATURES = 0.5 + 0.5 * torch.rand(PLACES, SIZE, generator=_draws, dtype=torch.float64)
TARGETS = torch.randn(PLACES, SIZE, generator=_draws, dtype=torch.float64)


def optimum(nodes):
    nodes = list(nodes)
    return (CURVATURES[nodes] * TARGETS[nodes]).sum(dim=0) / CURVATURES[nodes].sum(dim=0)


def error(results):
    """The largest squared distance of `{node: x}` to those nodes' optimum."""
    return max((x - optimum(results)).square().sum().item() for x in results.values())


class Node:
    """One that starts from its own number, and has not caught up yet."""

    def __init__(self, comm, kind=torchgt.GTSGD, lr=0.15, **options):
        self.comm = comm
        self.x = torch.full((SIZE,), float(comm.node), dtype=torch.float64, requires_grad=True)
        self.optimizer = kind([self.x], lr=lr, comm=comm, **options)
        self.state = {"x": self.x, "optimizer": self.optimizer}

    def catch_up(self):
        return torchgt.catch_up(self.state, self.comm)

    def step(self):
        self.x.grad = CURVATURES[self.comm.node] * (self.x.detach() - TARGETS[self.comm.node])
        self.optimizer.step()

    def train(self, steps, pause=0.0):
        self.catch_up()
        for _ in self.comm.steps(steps):
            time.sleep(pause)
            self.step()
        return self.x.detach().clone()


def addresses(count):
    return [f"127.0.0.1:{port}" for port in free_ports(count)]


def connect(node, num_nodes, seconds=20, **options):
    return torchgt.connect(
        node, num_nodes, **{"secret": SECRET, "timeout": timedelta(seconds=seconds), **options}
    )


def in_threads(*jobs):
    """Their results. Every wait inside has a timeout, so they all end."""
    with concurrent.futures.ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result(120) for future in [pool.submit(job) for job in jobs]]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.01)


def idle(comm, seconds):
    """In simulation, let time pass without a step."""
    driver = comm._network.member.driver
    driver.wait(lambda: False, seconds)


def loco(params, lr, comm, sync_every=4, inner=torch.optim.SGD, **options):
    """A `kind` for `Node`."""
    return torchgt.GTLoCo(inner(params, lr), sync_every, comm=comm, **options)


def random_events(nodes, draws):
    """Nothing follows a start for 2 s, as a node whose joining is cut short rightly raises."""
    events, away, when = [], {}, 0.5
    while (when := when + draws.uniform(0, 1.2)) < 8:
        node, kind = draws.randrange(nodes), draws.choice(["kill", "freeze", "cut"])
        if node in away:
            events += [(when, "cut", []), (when, kind := away.pop(node), node)]
            when += 2 * (kind == "start")
        elif len(away) < nodes - 2:
            events.append((when, kind, node))
            away.update({} if kind == "cut" else {node: "start" if kind == "kill" else "wake"})
    return [*events, (9.5, "cut", []), *((9.5, "wake", node) for node in away if away[node] == "wake")]
