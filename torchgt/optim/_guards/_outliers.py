"""Noticing that this node has broken, before the others take its values.

Judging what arrives does not work: an honest node with other data, or one that has been away, is as far off
as a broken one. But a node knows what moved its own parameters. So it watches for three causes, and asks
whether the other nodes have them too: a learning rate, edits between steps, and a gradient that explodes.
"""

import collections
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils._memory import holds_values
from ..._utils._sharding import is_sharded
from ...comm._errors import Disagreement
from ...comm._p2p.training._open_network import OpenNetwork
from ...comm._protocol._session import Session
from .._clipping import as_rows
from .._interface._local import shared

_IN_LOCKSTEP = "GTLoCo", "GTAdamW", "GTSGD"
_EDITS, _GRADIENT = "edits", "gradient"
_RATE, _EDIT, _JUMP, _EXPLOSION = 30, 10, 30, 100  # times the others', or for a jump, times its own
_EXCESS, _FORGETTING = 1.25, 0.1  # so one edit of 3.5 steps stands out, and so do many of 1.1
_MEMORY, _SETTLING = 100, 20  # steps
_UPSETS, _IN_A_ROW = 3, 4
_SAMPLES, _FEWEST_SAMPLES = 1024, 32  # in all, and of each tensor

_RATE_ADVICE = (
    "Its steps would ruin every node's model. Give it the others' rate; to weight its data, use node_weight"
)
_EDIT_ADVICE = "Check what writes to its parameters, and its hardware"

Groups = Sequence[Mapping[str, Any]]


class _Sample:
    """Evenly spaced numbers of each parameter."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.params, self._places, self._views = params, list[int](), list[Tensor]()
        self.rounding = 8 * max(torch.finfo(each.dtype).eps for each in params)

    def take(self) -> np.ndarray:
        if (places := [each.data_ptr() for each in self.params]) != self._places:
            count = max(_SAMPLES // len(places), _FEWEST_SAMPLES)
            rows = [as_rows(each.detach(), 1)[0] for each in self.params]
            is_view = all(row.data_ptr() == place for row, place in zip(rows, places, strict=True))
            self._places, self._views = places * is_view, [row[:: len(row) // count | 1] for row in rows]
        return torch.cat(self._views).cpu().double().numpy()


def _square(values: np.ndarray) -> float:
    return float(values @ values) / len(values)


class Outliers:
    """One optimizer's. Call `check` before each step, and `note_stride` after its update.

    Args:
        kind: Learning rates are compared only between nodes that have the same.
    """

    def __init__(self, session: Session, name: str, kind: str) -> None:
        self._session, self._network = session, (network := session.network)
        self._verdicts = network.training.verdicts if isinstance(network, OpenNetwork) else None
        in_lockstep = name in _IN_LOCKSTEP and network.control.size > 1 and not network.stacked
        self._is_on, self._compares_rates, self._lr = network.is_open or in_lockstep, True, f"lr of {kind}"
        self._levels: dict[str, float] = {}
        self._steps, self._edited, self._jumped = 0, 0, -math.inf
        self._upsets: collections.deque[int] = collections.deque(maxlen=_UPSETS)
        self._runs = [0, 0]  # in lockstep, the messages in a row in which its rate and its edits stood out
        self._sample: _Sample | None = None
        self._before = self._last = np.empty(0)  # the sample as the last step began, and as it ended
        self._usual = self._excess = 0.0  # means of a step's square, and of what edits have added to that
        self._rate = self._largest = self._leap = self._longest = 0.0

    def watch(self, params: Sequence[Tensor]) -> None:
        """These are the parameters, and torchgt or a step has left them as they are now."""
        params = [each for each in params if each.numel()]
        # In lockstep a step on an accelerator must not wait for it, and all ranks of a node must step alike.
        is_readable = all(
            holds_values(each) and not is_sharded(each) and (each.is_cpu or self._verdicts) for each in params
        )
        self._sample = _Sample(params) if self._is_on and params and is_readable else None
        self._before = self._last = self._sample.take() if self._sample else np.empty(0)

    def follow(self, params: Sequence[Tensor]) -> None:
        """At a new layout. If it has the parameters that are watched, what was done to them still counts."""
        if self._sample is None or [id(p) for p in params if p.numel()] != list(map(id, self._sample.params)):
            self.watch(params)

    def note_move(self) -> None:
        if self._sample:
            self._last = self._sample.take()

    def note_rates(self, groups: Groups) -> None:
        """A scheduler's peak counts from the start, so that nodes at other points of a warm-up agree."""
        if self._is_on:
            groups = [
                group
                for group in groups
                if "lr" in group and shared(group["params"][:1] + group["params"][-1:])
            ]
            rates: list[list[Any]] = [
                [group.get(key) for key in ("lr", "initial_lr", "max_lr")] for group in groups
            ]
            known = [[float(each) for each in own if _is_on_host(each)] for own in rates]
            self._rate = max((own[0] for own in known if own), default=0.0)
            self._raise(self._lr, max((each for own in known for each in own), default=0.0))

    def _raise(self, name: str, level: float) -> None:
        """A level is shown anew only once it has doubled, as each new one goes to all nodes."""
        if 2 * self._levels.get(name, 0.0) < level < math.inf:
            self._show(name, level)

    def _show(self, name: str, level: float) -> None:
        self._levels[name] = level
        if self._verdicts:
            self._verdicts.show({_EDITS: 0.0} | self._levels)

    def compare_first_rates(self) -> None:
        """In lockstep, a collective."""
        if not self._is_on:
            return
        network = self._network
        reports = network.gather([self._lr, self._levels.get(self._lr, 0.0)], "step")
        self._compares_rates = len({kind for kind, _ in reports.values()}) == 1
        rates = {rank: rate for rank, (_, rate) in reports.items() if rate and self._compares_rates}
        if len(rates) > 1:
            usual = statistics.median_high(sorted(rates.values())[:-1])
            if ranks := [rank for rank, rate in rates.items() if rate > _RATE * usual]:
                raise Disagreement(
                    f"the lr of {network.name_ranks(ranks)} is {rates[ranks[0]]:.3g}, where that of most "
                    f"others is {usual:.3g} at most. {_RATE_ADVICE}"
                )

    def check(self, groups: Groups) -> bool:
        """Return whether the step may be taken. It raises once this node must stop."""
        if not self._is_on:
            return True
        self._steps += 1
        self.note_rates(groups)
        edit = self._measure_edit()
        if (verdicts := self._verdicts) is None:
            self._check_in_lockstep(edit)
            return True
        if self._rate and (usual := verdicts.stands_out(self._lr, self._rate / _RATE)):
            verdicts.stop(
                f"its lr is {self._rate:.3g}, where that of most others is about {usual:.3g}", _RATE_ADVICE
            )
        return self._judge(edit, "between steps")

    def _measure_edit(self) -> float:
        """The size of the changes since the last step, if they stand out against its steps, and otherwise 0.

        A projection, such as a clamp, only takes back some of a step, and so never does.
        """
        if self._steps - self._edited > _MEMORY and self._levels.get(_EDITS):
            self._show(_EDITS, 0.0)
        if self._sample is None:
            return 0.0
        before, last, now = self._before, self._last, self._sample.take()
        self._before = now
        if now.shape != last.shape or np.array_equal(now, last):
            self._excess *= 1 - _FORGETTING
            return 0.0
        with np.errstate(all="ignore"):
            size, excess = math.sqrt(_square(now - last)), _square(now - before) - _square(last - before)
            if not self._sample.rounding * math.sqrt(_square(last)) < size or not np.isfinite(now).all():
                return 0.0  # what is not finite has a guard of its own
        size, self._edited = min(size, 1e300), self._steps
        self._raise(_EDITS, size)
        self._excess = max(self._excess + _FORGETTING * (excess - self._excess), 0.0)
        if self._excess <= _EXCESS * self._usual:
            return 0.0
        self._excess = 0.0
        return size

    def _is_upset_again(self) -> bool:
        self._upsets.append(self._steps)
        return len(self._upsets) == _UPSETS and self._steps - self._upsets[0] < _MEMORY

    def _judge(self, edit: float, when: str) -> bool:
        verdicts = self._verdicts
        assert verdicts is not None
        if not (verdicts.is_left_out or (edit and verdicts.stands_out(_EDITS, edit / _EDIT) is not None)):
            return True
        reason = f"its parameters changed {when} by far more than training moves them, unlike the others'"
        if self._is_upset_again():
            verdicts.stop(f"{reason}, {_UPSETS} times within {_MEMORY} steps", _EDIT_ADVICE)
        if not verdicts.is_left_out:
            verdicts.leave_out(reason)
        self._show(_EDITS, 0.0)  # or it would excuse the next node that breaks
        return False

    def _check_in_lockstep(self, edit: float) -> None:
        notes, here = self._session.notes, self._network.name(self._network.nodes)
        notes.levels = self._levels.get(self._lr, 0.0) * self._compares_rates, self._levels.get(_EDITS, 0.0)
        while notes.compared:
            (rate, edits), (their_rate, their_edits) = notes.compared.popleft()
            found = rate > _RATE * their_rate > 0, edits > _EDIT * their_edits
            self._runs = [(run + 1) * stands_out for run, stands_out in zip(self._runs, found, strict=True)]
        if self._runs[0] >= _IN_A_ROW:
            reason = f"the lr of {here} has risen to {notes.levels[0]:.3g}, over {_RATE} times its neighbors'"
            self._session.stop_all(Disagreement(f"{reason}. {_RATE_ADVICE}"))
        if edit and self._is_upset_again() and self._runs[1] >= _IN_A_ROW:
            reason = (
                f"the parameters of {here} keep changing between steps by far more than training moves them"
            )
            self._session.stop_all(Disagreement(f"{reason}, unlike its neighbors'. {_EDIT_ADVICE}"))

    def note_gradient(self, norms: Tensor, skipped: Tensor | None) -> None:
        """One jump may be new data. A second, soon after and beyond every other node's, is divergence."""
        if self._verdicts is None or self._sample is None:
            return
        norm = float(norms if skipped is None else norms.masked_fill(skipped, 0))
        self._leap, self._largest = max(norm / (self._largest or math.inf), 1), max(norm, self._largest)
        if norm > _JUMP * (level := self._levels.get(_GRADIENT, 0.0)):
            self._show(_GRADIENT, norm)
            is_second, self._jumped = (
                self._steps - self._jumped < _MEMORY,
                self._steps if level else -math.inf,
            )
            if is_second and self._verdicts.stands_out(_GRADIENT, norm / _EXPLOSION, of_all=True):
                reason = f"its gradient has grown to {norm:.3g}, over {_EXPLOSION} times any other node's"
                self._verdicts.stop(reason, "It is diverging: check its data, its loss and its lr")

    def note_stride(self, is_own: bool = False) -> bool:
        """Return whether the result may be sent.

        Args:
            is_own: No other node has had a part in the update, so its rate and gradient must explain it.
        """
        if self._sample is None:
            return True
        self._last = self._sample.take()
        with np.errstate(all="ignore"):
            square = (
                _square(self._last - self._before) if self._last.shape == self._before.shape else math.nan
            )
        if not math.isfinite(square):
            return True
        if is_own and self._verdicts and self._rate:
            length = math.sqrt(square) / self._rate
            if self._steps > _SETTLING and length > _EDIT * self._leap * self._longest > 0:
                self._raise(_EDITS, math.sqrt(square))
                self._edited = self._steps
                if not self._judge(math.sqrt(square), "in a step"):
                    return False
            self._longest = max(self._longest, length)
        # In lockstep a step also pulls a broken node back, which must not pass for its usual size.
        if not (self._upsets and self._upsets[-1] == self._steps):
            self._usual += (square - self._usual) * (_FORGETTING if self._usual else 1)
        return True


def _is_on_host(value: Any) -> bool:
    return value.is_cpu and holds_values(value) if isinstance(value, Tensor) else value is not None
