"""Keeping one node's NaN, or a number as ruinous, out of the network."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._utils._devices import copies_later, upload
from ..._utils._memory import holds_values
from ..._utils._warn import warn
from .._interface._store import Store
from ._settings import TrainingSession

POLICIES = ("skip", "raise")
_MOST_SKIPPED = 100  # more steps than were taken, lately
_ROOM = 1e3  # for what a step multiplies a gradient by, before Adam squares it
_ROUNDING = 1e-3  # the share of an ordinary gradient that a spike may leave in the corrections for good
_RECORD = "gradient_record"


class FiniteGuard:
    """Finds the nodes whose gradient must be skipped, and stops those that have diverged.

    A finite spike is skipped too. One that cannot be squared would turn Adam's moments to NaN. On a network
    a far smaller one passes through the corrections, and its rounding error stays in their sum, which moves
    the optimum. That limit is relative to the node's largest gradient, and rises with each skipped step.

    With "skip" on an accelerator the host never waits for an answer: the step masks those nodes on the
    device, and a warning or error comes at a later step, once a copy of the record has arrived by itself.
    """

    def __init__(self, policy: str, store: Store, session: TrainingSession, is_local: bool = False) -> None:
        self._policy, self._store, self._session = policy, store, session
        self._nodes, self._name = session.network.nodes, session.network.name
        self._has_neighbors = session.network.weights.num_nodes > 1 and not is_local
        limits = torch.finfo(store.layout.dtype)
        self._most, self._leap = math.sqrt(limits.max) / _ROOM, _ROUNDING / limits.eps
        self._reports = 0
        self._named: set[int] = set()
        self._warning = ""
        self._next: Tensor | None = None
        self._calm: Tensor | None = None  # on the host, the norms up to which nothing needs to be done
        self._of_gradients = _News(self._announce, at_once=policy == "raise")
        self._of_parameters = _News(self._stop, at_once=False)

    def inspect(self, norms: Tensor, step: int, found_inf: Any) -> Tensor | None:
        """Given the gradients' `[nodes, 1]` norms, the mask of nodes to skip, or None if known to be none."""
        skipped = self._inspect(norms, step, found_inf)
        if self._has_neighbors:
            self._session.outliers.note_gradient(norms, skipped)
        return skipped

    def _inspect(self, norms: Tensor, step: int, found_inf: Any) -> Tensor | None:
        self._next = None
        if shards := self._store.layout.shards:  # all must skip, or none
            norms = shards.sum(norms.square()).sqrt_()
        if self._calm is not None and (norms <= self._calm).all() and not found_inf:
            return None
        largest, skips = self._record(norms).split(1, dim=1)
        bad = ruinous = ~(norms <= self._most)
        if self._has_neighbors:
            bad = bad | ((norms > largest * self._leap ** (1 + skips)) & (largest > 0))
        unexpected = bad
        if found_inf is not None:
            # An overflow is routine under GradScaler. Its verdict covers the whole process, so it is needed
            # only where the gradients no longer show which node overflowed.
            overflow = upload(torch.as_tensor(found_inf), norms.device).bool().any()
            unexpected = unexpected & ~overflow
            bad = bad | (overflow & ~bad.any())
        skips = torch.where(bad, skips + 1, skips - 1).clamp_(min=0)
        self._next = torch.cat(
            [torch.where(bad, largest, largest.maximum(norms).clamp_(min=1)), skips], dim=1
        )
        found = [unexpected & ruinous, unexpected, skips > _MOST_SKIPPED]
        self._of_gradients.post(torch.cat(found, dim=1) * (step + 1), norms)
        return None if _on_host(norms) and not bad.any() else bad

    def _record(self, norms: Tensor) -> Tensor:
        """For each node, its largest norm, and how many more steps it has lately skipped than taken."""
        record = self._store.values.get(_RECORD)
        return norms.new_zeros(len(norms), 2) if record is None else record.to(norms.dtype)

    def commit(self) -> None:
        if (record := self._next) is not None:
            self._store.values[_RECORD], self._next = record, None
            self._calm = record[:, :1] if _on_host(record) and not record[:, 1].any() else None

    def count_taken(self, steps: int) -> None:
        """Steps whose gradients a compiled loop has found finite."""
        if (record := self._store.values.get(_RECORD)) is not None:
            record[:, 1].sub_(steps).clamp_(min=0)

    def check_parameters(self, values: Tensor, step: int) -> None:
        """Before they are sent. `values` are those of each node, or any that are finite only with them."""
        if not (self._has_neighbors and values.numel()) or (_on_host(values) and math.isfinite(values.sum())):
            return
        bad = ~torch.linalg.vector_norm(values, math.inf, dim=1, keepdim=True).isfinite()
        self._of_parameters.post(bad * (step + 1), values)

    def warn(self) -> None:
        """Call this once the step is whole, as a warning filter may turn it into an exception."""
        if self._warning:
            text, self._warning = self._warning, ""
            warn(text, RuntimeWarning)

    def _found(self, column: Tensor) -> dict[int, int]:
        return {node: step - 1 for node, step in zip(self._nodes, column.tolist(), strict=True) if step}

    def _stop(self, record: Tensor) -> None:
        steps = self._found(record[:, 0])
        self._session.stop_all(
            FloatingPointError(
                f"the parameters of {self._name(steps)} are not finite (NaN or inf) at step "
                f"{max(steps.values())}, and were kept from the other nodes. If the run has diverged, lower "
                "lr. Otherwise check what writes to them there, and resume from a checkpoint"
            )
        )

    def _announce(self, record: Tensor) -> None:
        ruinous, steps, left_out = map(self._found, record.T)
        advice = "Check that node's data. If it goes on, the run has diverged: lower lr"
        if left_out:
            self._session.stop_all(
                FloatingPointError(
                    f"the gradient of {self._name(left_out)} is not finite at step {max(left_out.values())}, "
                    f"as in {_MOST_SKIPPED} recent steps before it, so its data is being left out. Check "
                    "that node's data for NaN or inf. If it has none, the run has diverged: lower lr"
                )
            )
        flaw = "is not finite (NaN or inf)" if ruinous else "is thousands of times larger than any before"
        what = f"the gradient of {self._name(steps)} {flaw} at step {max(steps.values())}"
        if ruinous:
            advice = f"A norm above {self._most:.0e} counts as inf. {advice}"
        if ruinous and self._policy == "raise":
            raise FloatingPointError(f"{what}; nothing was changed. {advice}")
        self._reports += 1
        # Each node's first time, and the 10th, 100th, ... of all.
        if steps.keys() - self._named or math.log10(self._reports).is_integer():
            self._named.update(steps)
            times = f" ({self._reports} times so far)" * (self._reports > 1)
            self._warning = f"{what}, and was skipped{times}. {advice}"


class _News:
    """Hands `read` the largest of the integers posted since its last call, unless all are zero."""

    def __init__(self, read: Callable[[Tensor], None], at_once: bool) -> None:
        self._read, self._at_once = read, at_once
        self._unsent: Tensor | None = None
        self._copy: tuple[Tensor, Any] | None = None

    def post(self, news: Tensor, about: Tensor) -> None:
        if holds_values(news):
            now = self._at_once or about.is_cpu or not copies_later(about.device)
            if (arrived := news if now else self._swap(news)) is not None and arrived.any():
                self._read(arrived)

    def _swap(self, news: Tensor) -> Tensor | None:
        """Start a copy to the host, if the last one has arrived, and return that one."""
        self._unsent = news if self._unsent is None else news.maximum(self._unsent)
        arrived, event = self._copy or (None, None)
        if event is not None and not event.query():
            return None
        self._copy, self._unsent = (self._unsent.to("cpu", non_blocking=True), _mark(news.device)), None
        return arrived


def _on_host(values: Tensor) -> bool:
    return values.is_cpu and holds_values(values)


def _mark(device: torch.device) -> Any:
    """An event that completes with the work queued on `device` so far."""
    return torch.accelerator.current_stream(device).record_event()
