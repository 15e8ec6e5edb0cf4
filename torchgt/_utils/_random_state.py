"""The global random state of torch, NumPy and `random`, as one value."""

import random
from typing import Any

import numpy as np
import torch


def get_random_state() -> dict[str, Any]:
    return {
        "torch": torch.get_rng_state(),
        # Asking would start CUDA, in a program that may never use it.
        "cuda": torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else [],
        "numpy": np.random.get_state(legacy=False),
        "python": random.getstate(),
    }


def set_random_state(state: dict[str, Any]) -> None:
    torch.set_rng_state(state["torch"])
    if state["cuda"]:
        torch.cuda.set_rng_state_all(state["cuda"][: torch.cuda.device_count()])
    np.random.set_state(state["numpy"])
    random.setstate(state["python"])
