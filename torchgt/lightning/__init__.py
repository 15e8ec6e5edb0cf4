"""Training with Lightning, which `import torchgt` alone does not load."""

try:
    import lightning.pytorch  # noqa: F401
except ImportError as error:
    raise ImportError("torchgt.lightning needs Lightning: pip install 'torchgt[lightning]'") from error

from ._strategy import GossipStrategy

__all__ = ["GossipStrategy"]
