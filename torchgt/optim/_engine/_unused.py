"""Weight decay for a parameter that has no gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._utils._devices import upload
from .._interface._store import Store

_WINDOW = 30  # rounds


class Usage:
    """Under DDP, a parameter decays on all nodes in a step in which any node uses it, and otherwise on none.

    So messages say, for each parameter, in which recent rounds the sender knows that some node used it, and
    in how many earlier ones. A node that lacks a gradient makes up for the rounds in which only others did.

    Args:
        lasts: A parameter that was used once stays in use, as it does in a table or a snapshot.

    Attributes:
        sent: The steps in earlier rounds, and a bit for each recent round, `[2, parameters]`.
    """

    def __init__(self, store: Store, local_steps: int, lasts: bool, is_alone: bool) -> None:
        self._layout, self._local_steps, self._lasts = store.layout, local_steps, lasts
        self._is_kept, device = lasts or not is_alone, store.layout.device
        # What it knows of any node, and then what it has decayed for itself.
        self._record = torch.zeros(2, 2, len(store.layout.params), dtype=torch.int32, device=device)
        self.sent, (self._steps, self._bits) = self._record[0], self._record.unbind(1)
        self._ages = torch.arange(_WINDOW, dtype=torch.int32, device=device)
        self.values = {"usage_record": self._record}
        self._now: tuple[Tensor, Tensor] | None = None

    def hear(self, theirs: Tensor) -> None:
        """Whether a message has this round's bit depends on when it left, so that bit is passed over."""
        self._steps[0].clamp_(min=theirs[0])
        self._bits[0].bitwise_or_(theirs[1] & ~1)

    def idle(self, signs_of_use: Sequence[Tensor]) -> list[tuple[slice, Tensor]]:
        """The columns of each parameter that has no gradient, and whether it decays in this step even so.

        Args:
            signs_of_use: Where messages carry no record, flat tensors that are zero for an unused parameter.
        """
        layout, self._now = self._layout, None
        has_gradient = [param.grad is not None for param in layout.params]
        if all(has_gradient):
            return []
        missing = [number for number, has in enumerate(has_gradient) if not has]
        used = upload(torch.tensor(has_gradient, device="cpu"), layout.device)
        for flat in signs_of_use:
            for number in missing:
                used[number] |= flat[:, layout.columns[number]].any()
        recent = (self._bits[..., None] >> self._ages & 1).sum(dim=2)
        known, decayed = self._steps + self._local_steps * recent
        owed = ~used & (known > (0 if self._lasts else decayed))
        self._now, decays = (used, owed), used | owed
        return [(layout.columns[number], decays[number]) for number in missing]

    def commit(self, ends_round: bool) -> None:
        now, self._now = self._now, None
        if self._is_kept:
            self._bits.bitwise_or_(1 if now is None else now[0])
            if now is not None:
                self._steps[1].add_(now[1])
            if ends_round:
                self._steps.add_(self._bits.bitwise_left_shift_(1) >> _WINDOW & 1, alpha=self._local_steps)
