"""The documented limit on a direction's norm, for all nodes at once."""

import numpy as np


class Clip:
    """Call it once in each step that is not skipped. With a ``decay``, the limit gives way."""

    def __init__(self, size=None, decay=None):
        self.size, self.decay, self.mean = size, decay, 0.0

    def factor(self, norm):
        if self.size is None:
            return 1.0
        return np.minimum(1, self._limit() / (norm + 1e-6))

    def learn(self, norm):
        if self.size is not None and self.decay is not None:
            self.mean = self.decay * self.mean + (1 - self.decay) * np.minimum(norm, self._limit())

    def __call__(self, rows):
        norm = np.linalg.norm(rows, axis=1, keepdims=True)
        factor = self.factor(norm)
        self.learn(norm)
        return rows * factor

    @property
    def shrinkage(self):
        """What GTAdamW multiplies its momentum by, before Adam sees it."""
        return 1.0 if self.size is None else self.size / np.maximum(self.mean, self.size)

    def _limit(self):
        return self.size + 4 * np.maximum(self.mean - self.size / 2, 0)
