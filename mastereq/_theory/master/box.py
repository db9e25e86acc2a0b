"""The truncation of the state space: a range for each count of a well-mixed model, and for the mode."""

import numpy as np

from mastereq._theory.master.chain import Chain, Indices, Rows
from mastereq._theory.system import Vector

_MARGIN = 8
_GROWTH = 0.4


class Box:
    """Its faces are numbered: first the low end of each range, then the high end."""

    def __init__(self, chain: Chain) -> None:
        self._columns = slice(-1 if chain.spatial else 0, None)
        size = 1 if chain.spatial else len(chain.names) + 1
        self.low, self.high = np.full(size, 2**62), np.full(size, -1)
        self.faces = 2 * size

    def include(self, rows: Rows) -> None:
        """Widen it for rows that lie outside, with room for the spread of counts that large."""
        least, most = (ends(rows[:, self._columns], axis=0).astype(np.int64) for ends in (np.min, np.max))
        margin = _MARGIN + (3 * np.sqrt(most - least)).astype(np.int64)
        self.low = np.where(least < self.low, np.maximum(least - margin, 0), self.low)
        self.high = np.where(most > self.high, most + margin, self.high)
        self.low[-1] = 0

    def reach_extinction(self, laws: Vector) -> None:
        """Let each count fall to 0, and those that share a conserved total (rows of `laws`) take all of it."""
        self.low[:] = 0
        weights, counts = abs(laws), self.high[:-1]
        whole = (weights @ counts)[:, None] / np.where(weights > 0, weights, np.inf)
        counts[:] = np.maximum(counts, np.minimum(whole.max(axis=0, initial=0), 2.0**60))

    def crossed(self, rows: Rows) -> Indices:
        """For each row a face that it lies beyond, or -1."""
        beyond = np.hstack([rows[:, self._columns] < self.low, rows[:, self._columns] > self.high])
        return np.where(beyond.any(axis=1), beyond.argmax(axis=1), -1)

    def grow(self, leaks: Vector) -> None:
        """Move out the faces through which much of the probability left."""
        lower, higher = np.split(leaks >= 1e-3 * leaks.max(), 2)
        step = _MARGIN + (_GROWTH * (self.high - self.low)).astype(np.int64)
        self.low, self.high = np.maximum(self.low - lower * step, 0), self.high + higher * step
