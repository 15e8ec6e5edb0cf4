"""Keeping Opacus's guarantee against the other nodes, when its `DPOptimizer` wraps one of ours.

All that an optimizer sends derives from `.grad`, which Opacus has noised by then. But Opacus draws its noise
and its samples from torch's global generator, so a site with the same seed could repeat both.
"""

import functools
import inspect
import os
import sys
import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._utils._internals import count_writes
from ..._utils._owners import live_objects, models
from ..._utils._warn import warn
from ._networked import optimizers

_TWISTER = slice(24, 24 + 624 * 8)  # where the state of a CPU's generator has its 624 words
_WRAP_IT = "Give make_private the torchgt optimizer, and call step() on the one that it returns"

_watches: "weakref.WeakKeyDictionary[Any, _Watch]" = weakref.WeakKeyDictionary()


def private_generator(device: torch.device) -> torch.Generator:
    """A CPU's generator takes only 32 bits of a seed, which could all be tried, so its whole state is set."""
    generator = torch.Generator(device).manual_seed(int.from_bytes(os.urandom(8)))
    if device.type == "cpu":
        state, words = generator.get_state(), np.frombuffer(os.urandom(624 * 4), np.uint32).astype(np.uint64)
        state[_TWISTER] = torch.from_numpy(words.view(np.uint8))
        generator.set_state(state)
    return generator


@functools.cache
def adapt(kind: Any) -> None:
    build = kind.__init__

    @functools.wraps(build)
    def private(self: Any, *args: Any, **options: Any) -> None:
        build(self, *args, **options)
        if self.original_optimizer in optimizers:
            _watches[self] = _Watch(self)

    kind.__init__ = private


class _Watch:
    """Makes a `DPOptimizer`'s draws private, and sees that nothing else in its model learns from the data."""

    def __init__(self, wrapper: Any) -> None:
        if wrapper.original_optimizer._facts().calls_closure:  # noqa: SLF001
            raise ValueError(
                f"{type(wrapper.original_optimizer).__name__} takes gradients through a closure, where "
                "Opacus adds no noise to them. Use GTLoCo, GTAdamW or GTSGD"
            )
        if not wrapper.secure_mode and wrapper.params:
            if wrapper.generator is not None:
                warn(
                    "another site could repeat the draws of a given noise_generator, so it has been replaced"
                )
            wrapper.generator = private_generator(wrapper.params[0].device)
            for sampler in live_objects(
                sys.modules["opacus.utils.uniform_sampler"].UniformWithReplacementSampler
            ):
                sampler.generator = private_generator(torch.device("cpu"))
        self._models = [weakref.ref(each) for each in models.holding(wrapper.params, float("inf"))]
        self._seen, self._changed = self._others(wrapper), set[str]()

    def _others(self, wrapper: Any) -> dict[str, tuple[int, int]]:
        noised, found = set(wrapper.params), {}
        for model in filter(None, (reference() for reference in self._models)):
            for name, tensor in (*model.named_parameters(), *model.named_buffers()):
                if tensor not in noised:
                    found[name] = id(tensor), count_writes(tensor)
        return found

    def check(self, wrapper: Any) -> None:
        """One change may be a load. Changes at two steps in a row come from training."""
        now = self._others(wrapper)
        changed = {name for name, mark in now.items() if self._seen.get(name, mark) != mark}
        if lasting := sorted(changed & self._changed):
            raise ValueError(
                f"{lasting[0]} changes in training, but not by Opacus's noised step, so what this node sends "
                "would reveal its data. Give all trained parameters to the one private optimizer, and "
                "replace BatchNorm by GroupNorm or keep it in eval mode"
            )
        self._seen, self._changed = now, changed


def is_private(param: Tensor) -> bool:
    """Whether a `DPOptimizer` has been built on it, and its model is still wrapped."""
    return "summed_grad" in param.__dict__ and "grad_sample" in param.__dict__


def check(optimizer: Any, kind: Any) -> None:
    """Before a step, which only the `DPOptimizer` may call."""
    if not any(is_private(param) for group in optimizer.param_groups for param in group["params"]):
        return
    frame, wrapper = inspect.currentframe(), None
    while wrapper is None and (frame := frame and frame.f_back):
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "step" else None
        wrapper = caller if isinstance(caller, kind) else None
    if wrapper is None:
        raise ValueError(
            f"this step of {type(optimizer).__name__} would send gradients that Opacus has neither clipped "
            f"nor noised. {_WRAP_IT}"
        )
    if wrapper not in _watches:  # Opacus was imported after this optimizer was built
        _watches[wrapper] = _Watch(wrapper)
        for param in wrapper.params if wrapper.noise_multiplier and not wrapper.secure_mode else ():
            size = wrapper.expected_batch_size if wrapper.loss_reduction == "mean" else 1
            # Its first draws were not private, so this one step gets noise alone.
            param.grad.normal_(
                0, wrapper.noise_multiplier * wrapper.max_grad_norm / size, generator=wrapper.generator
            )
    _watches[wrapper].check(wrapper)
