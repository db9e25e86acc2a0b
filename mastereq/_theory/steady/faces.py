"""Which compartments can be empty in a steady state. A face is a choice of those that are not."""

import numpy as np
from numpy.typing import NDArray

from mastereq._theory.steady.balance import Balance

Faces = NDArray[np.bool_]

_SAMPLES = 12
# What one call on arrays costs, in elements.
_OVERHEAD = 500


class FaceSearch:
    """A flow that runs in every one of some very different states of a face is taken to run in all of them."""

    def __init__(self, balance: Balance, work: float) -> None:
        self._balance, self._work = balance, work
        self._makes, self._takes = (balance.changes.T > 0).astype(float), (balance.changes.T < 0).astype(float)
        decades = np.random.default_rng(0).uniform(-4, 4, (_SAMPLES, len(balance.names)))
        decades[:3] = [[0], [-12], [12]]
        self._samples = balance.scale * 10**decades
        self.complete = True

    def candidates(self, most: int, hints: Faces) -> Faces:
        """The faces on which there may be a steady state. Unless the search is `complete`, there are more."""
        size = len(self._balance.names)
        singles = np.eye(size, dtype=bool)
        found = self._closed(np.zeros((1, size), bool) | self._always_present())
        newest = found
        while len(newest) and self.complete:
            larger = np.unique((newest[:, None] | singles).reshape(-1, size), axis=0)
            known = {face.tobytes() for face in found}
            closed = np.unique(self._closed(larger), axis=0)
            newest = closed[[face.tobytes() not in known for face in closed]]
            found = np.vstack([found, newest])
            self.complete &= len(found) <= most
        if not self.complete:
            # The small faces may all be parts of one large family.
            alone = self._closed(hints[:1] | singles)
            hints = np.vstack([hints, alone[self._may_balance(alone)].any(axis=0), np.ones(size, bool)])
        faces = np.vstack([hints, found[:most]])
        faces = faces[np.sort(np.unique(faces, axis=0, return_index=True)[1])]
        return faces[self._may_balance(faces) & self._may_hold_totals(faces)]

    def _always_present(self) -> Faces:
        laws, totals = self._balance.conserved.matrix, self._balance.totals
        return (laws[(np.count_nonzero(laws, axis=1) == 1) & (totals > 0)] != 0).any(axis=0)

    def _closed(self, faces: Faces) -> Faces:
        """Each face, with all that its flows are sure to fill."""
        faces, growing = faces.copy(), np.arange(len(faces))
        while len(growing):
            cost = self._balance.work * (_OVERHEAD + _SAMPLES * len(growing))
            if cost > self._work:
                self.complete = False
                break
            self._work -= cost
            filled = (self._running(faces[growing]).all(axis=1) @ self._makes > 0) & ~faces[growing]
            faces[growing] |= filled
            growing = growing[filled.any(axis=1)]
        return faces

    def _running(self, faces: Faces) -> Faces:
        """As (face, sample, flow)."""
        return self._balance.flows(faces[:, None] * self._samples) > 0

    def _may_balance(self, faces: Faces) -> Faces:
        """Nothing is sure to be made that nothing takes, nor the other way round."""
        sure = self._running(faces).all(axis=1)
        needs = np.zeros_like(self._makes)
        for row, flow in enumerate(self._balance.system.flows):
            needs[row, [self._balance.system.index[name] for name in flow.needs]] = 1
        possible = ~faces @ needs.T == 0
        fills = (sure @ self._makes > 0) & (possible @ self._takes == 0)
        drains = (sure @ self._takes > 0) & (possible @ self._makes == 0)
        return ~(fills | drains).any(axis=1)

    def _may_hold_totals(self, faces: Faces) -> Faces:
        laws, totals = self._balance.conserved.matrix.T, self._balance.totals
        above, below = faces @ (laws > 0) | (totals < 0), faces @ (laws < 0) | (totals > 0)
        return (above == below).all(axis=1)
