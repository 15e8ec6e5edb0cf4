"""Training with Hugging Face's Transformers, which `import torchgt` alone does not load."""

import importlib.util

if not all(map(importlib.util.find_spec, ("transformers", "accelerate"))):
    raise ImportError(
        "torchgt.transformers needs Transformers and Accelerate: pip install 'torchgt[transformers]'"
    )

from . import _launch
from ._trainer import GossipTrainer

_launch.use_cpus_when_launched_on_them()

__all__ = ["GossipTrainer"]
