"""The processes of an open network, which can be killed, frozen and started again."""

import contextlib
import json
import logging
import os
import secrets
import signal
import socket
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from _harness import limited_links, processes
from _harness.relay import LongLink

import torchgt


def free_ports(count: int) -> list[int]:
    """From below the range that the kernel gives to outgoing connections, so that they stay free."""
    ports: set[int] = set()
    while len(ports) < count:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port := 10_000 + secrets.randbelow(20_000)))
            ports.add(port)
    return sorted(ports)


@dataclass(frozen=True)
class Site:
    """What a worker is given."""

    node: int
    addresses: list[str]
    secret: str
    folder: Path

    def connect(self, timeout: float = 60, **options: Any) -> torchgt.OpenCommunicator:
        options = {"listen": self.addresses[self.node], "peers": self.addresses, **options}
        seconds = timedelta(seconds=timeout)
        return torchgt.connect(self.node, len(self.addresses), secret=self.secret, timeout=seconds, **options)

    def report(self, **values: Any) -> None:
        line = json.dumps({"node": self.node, "pid": os.getpid(), "time": time.monotonic(), **values})
        with (self.folder / "reports").open("a") as file:
            file.write(line + "\n")


class Crew(processes.Job):
    """A worker is given its `Site` first."""

    def __init__(self, hosts: Sequence[limited_links.Host], folder: Path) -> None:
        super().__init__(hosts, folder)
        self._secret = secrets.token_urlsafe(32)
        self.addresses = [
            f"{limited_links.address_of(node) if host.namespace else '127.0.0.1'}:{port}"
            for node, (host, port) in enumerate(zip(hosts, free_ports(len(hosts)), strict=True))
        ]
        (folder / "reports").touch()

    def site(self, node: int) -> Site:
        return Site(node, self.addresses, self._secret, self.folder)

    def start(self, node: int, worker: Callable[..., None], *args: Any) -> None:
        super().start(node, _quietly, worker, self.site(node), *args)

    def kill(self, node: int) -> None:
        (process := self.running.pop(node)).kill()
        process.join(10)

    def freeze(self, node: int) -> None:
        os.kill(self.running[node].pid, signal.SIGSTOP)

    def wake(self, node: int) -> None:
        self.wait(lambda: True)
        os.kill(self.running[node].pid, signal.SIGCONT)

    def reports(self, having: str) -> list[dict[str, Any]]:
        lines = (self.folder / "reports").read_text().split("\n")[:-1]
        return [report for report in map(json.loads, lines) if having in report]

    def wait(self, until: Callable[[], Any], seconds: float = 120) -> None:
        """Raises if a process fails, or if the time runs out."""
        deadline = time.monotonic() + seconds
        while True:
            is_done = until()
            if failed := {node: each.exitcode for node, each in self.running.items() if each.exitcode}:
                raise RuntimeError(f"some nodes have failed, with the exit codes {failed}; see above")
            if is_done:
                return
            if time.monotonic() > deadline:
                raise TimeoutError(f"the nodes did not get there in {seconds:g} s")
            time.sleep(0.05)

    def wait_for_step(self, step: int, seconds: float = 120) -> None:
        self.wait(lambda: any(each["step"] >= step for each in self.reports("step")), seconds)

    def finish(self, seconds: float = 120) -> None:
        self.wait(lambda: not any(process.is_alive() for process in self.running.values()), seconds)


def assembled(places: int, mbit: int | LongLink | None = None) -> contextlib.AbstractContextManager[Crew]:
    return processes.on_hosts(Crew, places, mbit)


def _quietly(worker: Callable[..., None], *args: Any) -> None:
    logging.getLogger("torchgt").setLevel(logging.ERROR)
    worker(*args)


def sleep_until(moment: float) -> None:
    time.sleep(max(moment - time.monotonic(), 0))


def resources() -> dict[str, float]:
    """This process's megabytes, threads and file descriptors, by Linux's count."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    memory = {
        "megabytes": int(status["RssAnon"].split()[0]) / 1e3,
        "peak": int(status["VmHWM"].split()[0]) / 1e3,
    }
    return {**memory, "threads": int(status["Threads"]), "descriptors": len(os.listdir("/proc/self/fd"))}
