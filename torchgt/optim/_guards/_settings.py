"""An optimizer's session, which also notices when the nodes' learning rates or momenta differ."""

import collections
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from ..._utils._arguments import name_nodes
from ...comm._errors import Disagreement
from ...comm._protocol._network import Network
from ...comm._protocol._session import Session
from .._interface._sharded import SHARDING_ADVICE
from .._interface._store import Store
from ._outliers import Outliers

_ADVICE = SHARDING_ADVICE | {
    "overlap": ("On NCCL it must be equal everywhere", ()),
    "ends of the parameter groups": ("Compact needs the same groups on every node", ()),
    "frozen parameters": (
        "Freeze, unfreeze and add parameters on all nodes at the same step. A lazy module is frozen until "
        "it is first called",
        ("shape", "dtype", "sharding", "ends of the parameter groups", "number of parameters just frozen"),
    ),
    "learning rate": (
        "This method needs the same learning rate on all nodes at every step; GTSGD does not",
        ("step", "steps taken"),
    ),
}

_DIFFERING = {
    "lr": "This method weights each node's data by its lr, so the run would converge to another point. Give "
    "all nodes the same schedule; feed one that reads the loss, such as ReduceLROnPlateau, "
    "comm.average(loss). GTSGD and GTAdamW reach the optimum with different rates",
    "momentum": "A node's data is weighted by (1 - dampening) / (1 - momentum), so the run would converge to "
    "another point. Give all nodes the same values",
}
_LAG = 20  # rounds by which a schedule may trail another node's, as after steps that GradScaler skipped
_STRIKES, _MEMORY = 10, 200  # so many rounds with other settings, among the last so many, stop the run


def checksum(numbers: Sequence[float]) -> int:
    """In single precision, as hosts may differ in the last bit of a scheduler's cosine."""
    return zlib.crc32(struct.pack(f"<{len(numbers)}f", *numbers))


class TrainingSession(Session):
    opening = "a first step (of a run, since a load, or since parameters were frozen or added)"
    reopening = " (due to a load, or to parameters frozen or added, on some node)"
    checksum, advice = "learning rate", _ADVICE
    mismatch = (
        "Take snapshots on all nodes at the same step, and give methods that need it the same learning rate "
        "on all"
    )

    def __init__(self, network: Network, name: str, local_steps: int, inner: str = "") -> None:
        super().__init__(network)
        self.outliers = Outliers(self, name, inner or name)
        self._name, self._local_steps = name, local_steps
        self._recent = [collections.deque[int](maxlen=2 * _LAG + 1) for _ in _DIFFERING]
        self._strikes: list[set[int]] = [set() for _ in _DIFFERING]

    def require_equal_settings(self, store: Store) -> None:
        """A collective, for the first step."""
        settings = _settings(store)
        if self.network.roll_call("step", {}, str([*map(checksum, settings)]).encode()):
            return
        gathered = self.network.gather(settings, "step")
        for number, option in enumerate(_DIFFERING):
            camps: dict[int, list[int]] = {}
            for rank, each in gathered.items():
                camps.setdefault(checksum(each[number]), []).append(rank)
            if len(camps) > 1:
                sides = [
                    f"{', '.join(f'{value:.7g}' for value in gathered[ranks[0]][number])} on "
                    f"{self.network.name_ranks(ranks)}"
                    for ranks in list(camps.values())[:6]
                ]
                what = "it is" if option == "lr" else "it multiplies the gradient by"
                raise self._differs(option, f"{what} {'; '.join(sides)}")

    def note_settings(self, store: Store) -> None:
        """Those that this round has used. Stops the run once a neighbor's have differed for long."""
        notes = self.notes
        notes.settings = tuple(map(checksum, _settings(store)))
        for recent, value in zip(self._recent, notes.settings, strict=True):
            recent.append(value)
        while notes.unlike and notes.unlike[0][0] <= notes.round - _LAG:
            round_, theirs = notes.unlike.pop(0)
            for number, option in enumerate(_DIFFERING):
                if theirs[number] not in self._recent[number]:
                    strikes = {each for each in self._strikes[number] if 0 < round_ - each < _MEMORY}
                    self._strikes[number] = strikes | {round_}
                    if len(strikes) + 1 >= _STRIKES:
                        self._strikes[number], notes.unlike = set(), []
                        since, here = (min(strikes) - 1) * self._local_steps, name_nodes(self.network.nodes)
                        self.stop_all(self._differs(option, f"{here} and a neighbor, since step {since}"))

    def compare_notes(self, all_notes: list[list[int]]) -> None:
        """In a collective all nodes are between the same two steps, so they can restart at once."""
        if any(history != self.notes.history for history, *_ in all_notes):
            self.notes.due = -(-self.step // self._local_steps)
        gathered = self.network.gather([list(each) for each in self._recent], "step").values()
        for number, option in enumerate(_DIFFERING):
            if not set.intersection(*(set(each[number][-_LAG:] or [0]) for each in gathered)):
                raise self._differs(option, f"by step {self.step}")

    def _differs(self, option: str, detail: str) -> Disagreement:
        return Disagreement(f"the nodes' {option} differs in {self._name} ({detail}). {_DIFFERING[option]}")

    def agree_to_stop(self, wanted: bool) -> bool:
        """Between steps, with no wait: once any node has `wanted` to, all get True after the same step."""
        notes, round_ = self.notes, self.step // self._local_steps
        if wanted:
            notes.stop = min(notes.stop, round_ + 1 + self.network.rounds_to_reach_all())
        return round_ >= notes.stop


def _settings(store: Store) -> list[list[float]]:
    """Those of `_DIFFERING`. Groups may be cut differently on each node, so repeats are left out."""
    groups = [segment.options for segment in store.layout.segments]
    rates = [float(group["lr"]) for group in groups] if store.rate_matters else []
    return [[*dict.fromkeys(rates)], [*dict.fromkeys(map(_gain, groups))]]


def _gain(group: Mapping[str, Any]) -> float:
    """What momentum multiplies a constant gradient by. At 1 or more it grows without bound."""
    momentum = float(group.get("momentum", 0))
    return (1 - float(group["dampening"])) / (1 - momentum) if 0 < momentum < 1 else 1.0
